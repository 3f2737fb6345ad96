"""Blocks as fixed-width text."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import zip_longest

from tabulate import DataRow, TableFormat, tabulate

from crsstat.display.blocks import Block, Facts, Text
from crsstat.display.table import Table
from crsstat.display.wrapping import width_of, wrap

WIDTH = 80
_STAND_INS = {"γ": "gamma", "Γ": "Gamma", "×": "x", "≤": "<=", "≥": ">=", "−": "-", "–": "-"}
_STAND_INS |= {"²": "2", "±": "+/-", "’": "'", "“": '"', "”": '"', "…": "..."}
_PREFIXES = {"item": "- ", "warning": "Warning: "}


def write(blocks: Iterable[Block], encoding: str | None = None) -> str:
    """Lay blocks out in 80 columns, using only characters that the encoding has."""

    def encodable(text: str) -> str:
        return "".join(_encodable(c, encoding) for c in text) if encoding else text

    lines: list[str] = []
    framed = False
    for block in blocks:
        if isinstance(block, Text):
            if framed:
                lines.append("=" * WIDTH)
            lines += _paragraph(block.role, encodable(block.text))
            framed = False
        elif isinstance(block, (Facts, Table)):
            table = (block.as_table() if isinstance(block, Facts) else block).map(encodable)
            for panel in table.panels(WIDTH, gap=1):
                lines.append(("-" if framed else "=") * WIDTH)
                lines += _facts(panel) if isinstance(block, Facts) else _table(panel)
                framed = True
    return "\n".join(line.rstrip() for line in lines + ["=" * WIDTH] * framed)


def _encodable(character: str, encoding: str) -> str:
    try:
        character.encode(encoding)
    except (UnicodeEncodeError, LookupError):
        return _STAND_INS.get(character) or character.encode("ascii", "backslashreplace").decode()
    return character


def _paragraph(role: str, text: str) -> list[str]:
    if role == "title":
        return [_pad(line, WIDTH, "c") for line in wrap(text, WIDTH)]
    indent = "  " if role in ("item", "note", "warning") else ""
    return wrap(_PREFIXES.get(role, "") + text, WIDTH, indent)


def _facts(table: Table) -> list[str]:
    """Set the pairs in two columns when they fit."""
    half = (len(table.rows) + 1) // 2
    sides = zip_longest(table.rows[:half], table.rows[half:], fillvalue=("", ""))
    paired = Table([""] * 4, [[*left, *right] for left, right in sides], "llll")
    widths = paired.natural_widths()
    spare = WIDTH - sum(widths) - 3
    if spare < 2:
        return _lines(table, table.widths(WIDTH, 1), 1, "")
    widths[1] += spare
    return _lines(paired, widths, 1, "")


def _table(table: Table) -> list[str]:
    table = _hang_stars(table)
    joints = len(table.header) - 1
    natural = sum(table.natural_widths())
    gap = 2 if sum(table.least_widths()) + 2 * joints <= WIDTH else 1
    if natural + joints <= WIDTH:
        gap = min(3, (WIDTH - natural) // max(joints, 1))
    widths = table.widths(WIDTH, gap)
    widths[max(table.align.find("l"), 0)] += max(0, WIDTH - sum(widths) - gap * joints)
    title = wrap(table.title, WIDTH) if table.title else []
    return title + _lines(table, widths, gap, "    " if table.has_header else "")


def _hang_stars(table: Table) -> Table:
    """In centred columns, line up the last digits, leaving stars and brackets to the right."""
    columns = [list(column) for column in zip(*table.rows, strict=True)]
    for cells, align in zip(columns, table.align, strict=False):
        if align == "c":
            tails = [len(cell) - len(re.sub(r"(?<=\d)(\*+|[)%])$", "", cell)) for cell in cells]
            cells[:] = [c + " " * (max(tails) - t) for c, t in zip(cells, tails, strict=True)]
            cells[:] = [_pad(cell, max(map(width_of, cells)), "r") for cell in cells]
    hung = Table(
        table.header, list(zip(*columns, strict=True)), table.align, table.title, table.breaks
    )
    return hung if sum(hung.least_widths()) + len(table.header) - 1 <= WIDTH else table


def _lines(table: Table, widths: Sequence[int], gap: int, indent: str) -> list[str]:
    # Cells are padded here: tabulate counts wide characters only when wcwidth is installed.
    plain = DataRow("", " " * gap, "")
    style = TableFormat(None, None, None, None, plain, plain, 0, None)

    def lay_out(row: Sequence[str], order: Callable[[list], list] = list) -> list[str]:
        cells = [
            order(
                [cell] if width_of(cell) <= width else wrap(cell, width, indent[: width // 8 * 2])
            )
            for cell, width in zip(row, widths, strict=True)
        ]
        padded = [
            list(map(_pad, line, widths, table.align)) for line in zip_longest(*cells, fillvalue="")
        ]
        return tabulate(order(padded), tablefmt=style, stralign=None, disable_numparse=True).split(
            "\n"
        )

    # Headings of several lines sit on the bottom line.
    lines = lay_out(table.header, lambda items: items[::-1]) if table.has_header else []
    for position, row in enumerate(table.rows):
        lines += ["-" * WIDTH] * (position in table.breaks) + lay_out(row)
    return lines


def _pad(text: str, width: int, align: str) -> str:
    spare = max(0, width - width_of(text))
    left = {"l": 0, "c": spare // 2, "r": spare}[align]
    return " " * left + text + " " * (spare - left)
