"""Blocks as HTML, for a notebook or as a page of its own."""

from __future__ import annotations

import base64
import html
import re
from collections.abc import Iterable, Sequence
from itertools import groupby
from pathlib import Path

from tabulate import tabulate

from crsstat.display.document.blocks import Block, Facts, Picture, Text
from crsstat.display.document.table import Table
from crsstat.display.document.wrapping import printable

_TAGS = {"title": "h1", "part": "h2", "heading": "h3", "item": "li"}
_LONG_CELL = 24


def escape(text: str) -> str:
    """Escape text. MathJax does not pair delimiters that sit in different elements."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(text))


def write(blocks: Iterable[Block]) -> str:
    """Write a fragment that takes its colours from the page round it."""
    return f"<style>{_style('summary.css')}</style>\n{_body(blocks, {'item': 'li'})}"


def write_page(blocks: Sequence[Block], title: str) -> str:
    """Write a whole page that needs no other file."""
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(printable(title))}</title>\n"
        f"<style>{_style('summary.css')} {_style('report.css')}</style>\n"
        f"</head>\n<body>\n{_body(blocks, _TAGS)}\n</body>\n</html>\n"
    )


def data_address(picture: Picture) -> str:
    """The picture itself, as an address."""
    return "data:image/png;base64," + base64.b64encode(picture.png).decode()


def _style(name: str) -> str:
    return " ".join(Path(__file__).with_name(name).read_text(encoding="utf-8").split())


def _body(blocks: Iterable[Block], tags: dict[str, str]) -> str:
    parts = ['<div class="crs tex2jax_ignore mathjax_ignore">']
    for listed, run in groupby(blocks, lambda b: isinstance(b, Text) and b.role == "item"):
        written = [_block(block, tags) for block in run]
        parts += ["<ul>", *written, "</ul>"] if listed else written
    return "\n".join([*parts, "</div>"])


def _block(block: Block, tags: dict[str, str]) -> str:
    if isinstance(block, Text):
        tag = tags.get(block.role, "p")
        prefix = "<strong>Warning:</strong> " if block.role == "warning" else ""
        return f'<{tag} class="crs-{block.role}">{prefix}{escape(block.text)}</{tag}>'
    if isinstance(block, Picture):
        description = html.escape(printable(block.description))
        return f'<figure><img alt="{description}" src="{data_address(block)}"></figure>'
    if isinstance(block, Facts):
        return _table(block.as_table(), "crs-table crs-facts")
    return _table(block, "crs-table")


def _table(table: Table, classes: str) -> str:
    def cells(row: Sequence[str], heading: bool = False, ruled: bool = False) -> list[str]:
        written = []
        for column, (cell, side) in enumerate(zip(row, table.sides, strict=True)):
            kind = "crs-long" if len(cell) > _LONG_CELL else "crs-short"
            if ruled and not column:
                kind += " crs-break"
            # tabulate leaves left unsaid, and notebooks then align to the right.
            box = f'<div class="{kind}" style="text-align: {side}">{escape(cell)}</div>'
            is_text = side == "left" or heading or len(cell) > 2 * _LONG_CELL
            written.append(box if is_text or "break" in kind else escape(cell))
        return written

    # A row that follows a section's indented ones would otherwise seem to be one of them.
    inset = [bool(table.sections) and row[0].startswith("  ") for row in table.rows]
    ends = [p for p in range(1, len(inset)) if inset[p - 1] and not inset[p]]
    written = tabulate(
        [
            cells(row, ruled=position in (*table.breaks, *ends))
            for position, row in enumerate(table.rows)
        ],
        cells(table.header, heading=True) if table.has_header else (),
        tablefmt="unsafehtml",
        colalign=table.sides,
        disable_numparse=True,
    )
    if table.sections:
        written = _with_sections(written, table)
    if table.spans:
        written = written.replace("<thead>", f"<thead>\n<tr>{_spans(table)}</tr>", 1)
    title = f'<p class="crs-caption">{escape(table.title)}</p>' if table.title else ""
    return f'{title}<div class="{classes}">{written}</div>'


def _spans(table: Table) -> str:
    cells = []
    for heading, start, stop in table.spanned():
        kind = "crs-span" if heading and stop > start + 1 else "crs-above"
        cells.append(f'<th class="{kind}" colspan="{stop - start}">{escape(heading)}</th>')
    return "".join(cells)


def _with_sections(written: str, table: Table) -> str:
    """Put in the headings that span the table. tabulate gives each row a line of its own."""
    head, start, body = written.partition("<tbody>\n")
    lines = body.split("\n")
    for position, heading in table.sections.items():
        cell = f'<td class="crs-section" colspan="{len(table.header)}">{escape(heading)}</td>'
        lines[position] = f"<tr>{cell}</tr>\n{lines[position]}"
    return head + start + "\n".join(lines)
