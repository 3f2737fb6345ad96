"""Blocks as Markdown with pipe tables."""

from __future__ import annotations

import re
from collections.abc import Iterable

from tabulate import tabulate

from crsstat.display.document.blocks import Block, Facts, Picture, Text
from crsstat.display.document.table import Table
from crsstat.display.document.wrapping import printable
from crsstat.display.writers.to_html import data_address

_FORMS = {
    "title": "# {}",
    "part": "## {}",
    "heading": "### {}",
    "item": "- {}",
    "warning": "> **Warning:** {}",
}
# Entities where a backslash would start mathematics in some viewers.
_ENTITIES = {"<": "&lt;", "&": "&amp;", "\\": "&#92;", "[": "&#91;", "]": "&#93;"}
_MARKUP = re.compile(r"[\\`*_|$~^#@{&]|<(?!=? |\d[\d.]*%?$)|\](?=[(\[:])|(?<=!)\[")


def escape(text: str) -> str:
    """Escape whatever could be read as markup, and leave the rest legible."""
    return _MARKUP.sub(lambda match: _ENTITIES.get(match[0], "\\" + match[0]), text)


def write(blocks: Iterable[Block]) -> str:
    """Write a document, with any pictures inside it."""
    return "\n\n".join(_block(block) for block in blocks) + "\n"


def _block(block: Block) -> str:
    if isinstance(block, Text):
        return _FORMS.get(block.role, "{}").format(_paragraph(block.text))
    if isinstance(block, Picture):
        description = re.sub(r"[\[\]]", "", escape(printable(block.description)))
        return f"![{description}]({data_address(block)})"
    if isinstance(block, Facts):
        return "\n".join(f"- {_paragraph(' '.join(row))}" for row in block.as_table().rows)
    return _table(block.map(escape))


def _paragraph(text: str) -> str:
    """Also escape what would start a list or a quotation."""
    return re.sub(r"^(\d+(?=[.)](?: |$))|(?=[-+>=]))", r"\1\\", escape(text.strip()))


def _table(table: Table) -> str:
    rows = [
        [f"**{first.strip()}**" if is_section else re.sub("^  +", "&emsp;", first), *others]
        for (first, *others), is_section, _ in table.lines()
    ] or [[""] * len(table.align)]
    # Markdown has one row of headings, so each takes in the one above it.
    header = list(table.header)
    for heading, start, stop in table.spanned():
        for column in range(start, stop if heading else start):
            header[column] = f"{heading}{':' * (stop > start + 1)} {header[column]}"
    written = tabulate(rows, header, "pipe", colalign=table.sides, disable_numparse=True)
    return f"**{table.title.strip()}**\n\n{written}" if table.title else written
