"""CSV, TSV and their relatives into a grid of cells."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from crsstat.errors import CRSError
from crsstat.files.columns import to_frame
from crsstat.files.decoding import decode
from crsstat.files.layout import Grid
from crsstat.files.options import Notes, Options

_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_SAMPLE_LINES = 200
_BLOCK_ROWS = 2000


def read_delimited(content: bytes, options: Options, notes: Notes) -> pd.DataFrame:
    """Read delimited text."""
    # Old Windows programs end a file with Ctrl-Z.
    text = decode(content, options.encoding, notes).removesuffix("\x1a")
    if re.match(r'\s*(<[?!a-zA-Z][^\n]*>|[\[{]\s*["{\[])', text) and options.sep is None:
        raise CRSError("It holds HTML, XML or JSON, not a table. Export the data as CSV.")
    declared = re.match(r'"?sep=(.)"?(?=[\r\n])', text)
    if declared:
        text = text[declared.end() :]
    sep = options.sep or (declared[1] if declared else _separator(text, notes))
    grid = _grid(text, sep, notes)
    if text.startswith('"') and options.header is None:
        _name_r_rows(grid, notes)
    return to_frame(grid, options, notes)


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in _LINE.finditer(text))


def _separator(text: str, notes: Notes) -> str:
    """Choose the character that splits most lines into the same number of fields."""
    sample = list(itertools.islice(filter(str.strip, _lines(text)), _SAMPLE_LINES))
    fits = {sep: fit for sep in "\t;,|" if (fit := _fit(sample, sep))[1] > 1}
    if not fits:
        share, width = _fit(sample, " ")
        if share < 1 or width < 2:
            return ","
        notes.add("Split the lines at spaces. For a single column, pass sep=','.")
        return " "
    best, *others = sorted(fits, key=fits.__getitem__, reverse=True)
    if others and fits[others[0]] == fits[best]:
        notes.add(
            f"Both {best!r} and {others[0]!r} could separate the fields, and {best!r} was used."
            " If that is wrong, pass sep=.",
            check=True,
        )
    return best


def _fit(sample: list[str], sep: str) -> tuple[float, int]:
    """Return the share of rows that have the commonest number of fields, and that number."""
    try:
        widths = [len(row) for row in csv.reader(sample, delimiter=sep, skipinitialspace=True)]
    except csv.Error:
        return 0, 0
    if not widths:
        return 0, 0
    rows, width = max((rows, width) for width, rows in Counter(widths).items())
    # R leaves the column of row names out of the header.
    rows += widths[0] == width - 1 and sample[0].startswith('"')
    return rows / len(widths), width


def _grid(text: str, sep: str, notes: Notes) -> Grid:
    lines: list[int] = []
    widths: list[int] = []
    blocks = []
    rows = _rows(text, sep, lines, notes)
    # Packing block by block needs a fraction of the memory that Python's strings do.
    while block := list(itertools.islice(rows, _BLOCK_ROWS)):
        widths += map(len, block)
        width = max(1, *widths[-len(block) :])
        padded = [row if len(row) == width else row + [""] * (width - len(row)) for row in block]
        blocks.append(np.array(padded, dtype=np.dtypes.StringDType()))
    cells = np.zeros((len(widths), max([1, *widths])), dtype=np.dtypes.StringDType())
    for start in range(0, len(widths), _BLOCK_ROWS):
        packed = blocks.pop(0)
        cells[start : start + len(packed), : packed.shape[1]] = packed
    return Grid(cells, np.array(lines), np.array(widths), sep)


def _rows(text: str, sep: str, lines: list[int], notes: Notes) -> Iterator[list[str]]:
    """Yield each row's fields, appending the number of its first line to `lines`."""
    reader = csv.reader(_lines(text), delimiter=sep, skipinitialspace=True, strict=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and _holds_rows(row, sep):
                notes.add(
                    f"Quotation marks join lines {line:,} to {reader.line_num:,} into one row."
                    " If they are separate rows, remove the stray mark.",
                    check=True,
                )
            lines.append(line)
            line = reader.line_num + 1
            yield row
    except csv.Error as error:
        raise CRSError(
            f"A quotation mark on line {line:,} is not closed, or has text after it ({error})."
            f" Mend that line, or pass sep= if {sep!r} is not the separator. If it is the last"
            " line, the file may be cut short."
        ) from error


def _holds_rows(row: list[str], sep: str) -> bool:
    return any("\n" in field and field.count(sep) >= max(len(row) - 1, 1) for field in row)


def _name_r_rows(grid: Grid, notes: Notes) -> None:
    """Mend the header of R's write.table, which is one name short."""
    width, body = grid.cells.shape[1], grid.cells[1:]
    one_short = grid.widths[0] == width - 1 and (grid.widths[1:] == width).all()
    if one_short and width > 2 and (body[:, -1] != "").all() and len(set(body[:, 0])) == len(body):
        grid.cells[0] = ["row_name", *grid.cells[0, :-1]]
        grid.widths[0] = width
        notes.add(
            "The header is one name short, so the first column was taken for R's row names and"
            " called 'row_name'. If another name is missing, add it to the file.",
            check=True,
        )
