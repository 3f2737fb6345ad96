"""Blocks as fixed-width text."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import zip_longest

from tabulate import SEPARATING_LINE, Line, TableFormat, tabulate

from crsstat.display.document.blocks import Block, Facts, Text
from crsstat.display.document.table import Table
from crsstat.display.document.wrapping import width_of, wrap

WIDTH = 80
_STAND_INS = {"γ": "gamma", "Γ": "Gamma", "×": "x", "≤": "<=", "≥": ">=", "−": "-", "–": "-"}
_STAND_INS |= {"²": "2", "±": "+/-", "’": "'", "“": '"', "”": '"', "…": "..."}
_NUMBER = re.compile(r"(\(?-?\d[\d,.e-]*)(\**|[)%])")
_PREFIXES = {"item": "- ", "warning": "Warning: "}


def write(blocks: Iterable[Block], encoding: str | None = None) -> str:
    """Lay blocks out in 80 columns, using only characters that the encoding has."""

    def encodable(text: str) -> str:
        return "".join(_encodable(c, encoding) for c in text) if encoding else text

    lines: list[str] = []
    framed = False
    for block in blocks:
        if isinstance(block, Text):
            # A conclusion stands within the frame.
            stays = framed and block.role == "lead"
            if framed:
                lines.append(("-" if stays else "=") * WIDTH)
            lines += _paragraph(block.role, encodable(block.text))
            framed = stays
        elif isinstance(block, (Facts, Table)):
            table = (block.as_table() if isinstance(block, Facts) else block).map(encodable)
            for panel in table.panels(WIDTH, gap=1):
                lines.append(("-" if framed else "=") * WIDTH)
                lines += _facts(panel) if isinstance(block, Facts) else _table(panel)
                framed = True
    if framed:
        lines.append("=" * WIDTH)
    return "\n".join(line.rstrip() for line in lines)


def _encodable(character: str, encoding: str) -> str:
    try:
        character.encode(encoding)
    except (UnicodeEncodeError, LookupError):
        return _STAND_INS.get(character) or character.encode("ascii", "backslashreplace").decode()
    return character


def _paragraph(role: str, text: str) -> list[str]:
    if role == "title":
        return [" " * ((WIDTH - width_of(line)) // 2) + line for line in wrap(text, WIDTH)]
    indent = "  " if role in ("item", "note", "warning") else ""
    return wrap(_PREFIXES.get(role, "") + text, WIDTH, indent)


def _facts(table: Table) -> list[str]:
    """Set the pairs in two columns when they fit."""
    half = (len(table.rows) + 1) // 2
    sides = zip_longest(table.rows[:half], table.rows[half:], fillvalue=("", ""))
    paired = Table([""] * 4, [[*left, *right] for left, right in sides], "llll")
    widths = paired.natural_widths()
    if sum(widths) + 5 > WIDTH:
        return _lines(table, table.widths(WIDTH, 1), 1)
    return _lines(paired, widths, 1, [1])


def _table(table: Table) -> list[str]:
    joints = len(table.header) - 1
    natural = sum(table.natural_widths())
    gap = 2 if sum(table.least_widths()) + 2 * joints <= WIDTH else 1
    if natural + joints <= WIDTH:
        gap = min(3, (WIDTH - natural) // max(joints, 1))
    widths = table.widths(WIDTH, gap)
    stretching = [c for c, letter in enumerate(table.align) if letter == "c"]
    stretching = stretching or [max(len(table.align) - len(table.align.lstrip("l")) - 1, 0)]
    spare = max(0, WIDTH - sum(widths) - gap * joints) // len(stretching)
    widths = [width + spare * (column in stretching) for column, width in enumerate(widths)]
    title = wrap(table.title, WIDTH) if table.title else []
    return (
        title
        + _spans(table, widths, gap)
        + _lines(_hang_stars(table, widths), widths, gap, stretching)
    )


def _spans(table: Table, widths: Sequence[int], gap: int) -> list[str]:
    """The headings above several columns, each centred between dashes."""
    columns = []
    for heading, start, stop in table.spanned():
        room = sum(widths[start:stop]) + gap * (stop - start - 1)
        if heading and stop > start + 1 and width_of(heading) + 4 <= room:
            columns.append([f" {heading} ".center(room, "-")])
        else:
            columns.append([line.rjust(room) for line in wrap(heading, room)] or [" " * room])
    depth = max(map(len, columns), default=0)
    padded = ([" " * len(lines[0])] * (depth - len(lines)) + lines for lines in columns)
    return [(" " * gap).join(cells) for cells in zip(*padded, strict=True)]


def _hang_stars(table: Table, widths: Sequence[int]) -> Table:
    """In centred columns, line up the last digits, leaving stars and brackets to the right."""
    rows = [list(row) for row in table.rows]
    for column, letter in enumerate(table.align):
        numbers = [(row, match) for row in rows if (match := _NUMBER.fullmatch(row[column]))]
        body, tail = (max((len(match[part]) for _, match in numbers), default=0) for part in (1, 2))
        if letter == "c" and body + tail <= widths[column]:
            for row, match in numbers:
                row[column] = match[1].rjust(body) + match[2].ljust(tail)
    return replace(table, rows=rows)


def _lines(
    table: Table, widths: Sequence[int], gap: int, stretching: Sequence[int] = ()
) -> list[str]:
    """Wrap the cells for tabulate to set. The `stretching` columns take the spare room."""
    indent = "    " if table.has_header else ""

    def wrapped(row: Sequence[str], step: int = 1) -> list[tuple[str, ...]]:
        cells = [
            wrap(cell, width, indent[: width // 8 * 2] if letter == "l" else "")
            if width_of(cell) > width
            else [cell]
            for cell, width, letter in zip(row, widths, table.align, strict=True)
        ]
        return [*zip_longest(*(cell[::step] for cell in cells), fillvalue="")][::step]

    def joined(cells: list[str], taken: list[int], sides: list[str]) -> str:
        spare = max(0, WIDTH - sum(taken) - gap * (len(taken) - 1)) // max(len(stretching), 1)
        for column in stretching:
            before = spare // 2 * (sides[column] == "center")
            cells[column] = " " * before + cells[column] + " " * (spare - before)
        return (" " * gap).join(cells)

    # Headings go in as rows, since tabulate would widen their columns beyond the 80.
    rows: list[Sequence[str]] = [*wrapped(table.header, step=-1)] if table.has_header else []
    headings = {}
    for position, row in enumerate(table.rows):
        if position in table.breaks:
            rows.append(SEPARATING_LINE)
        if position in table.sections:
            headings[len(rows)] = wrap(table.sections[position], WIDTH)
        rows += wrapped(row)
    style = TableFormat(None, Line("-" * WIDTH, "", "", ""), None, None, None, joined, 0, None)
    lines = tabulate(
        rows, (), style, colalign=table.sides, disable_numparse=True, preserve_whitespace=True
    ).split("\n")
    return [text for place, line in enumerate(lines) for text in (*headings.get(place, ()), line)]
