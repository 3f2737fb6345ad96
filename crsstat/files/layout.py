"""Finding the table in a grid of cells: its header, its rows and what surrounds them."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from crsstat.errors import CRSError, count, listing
from crsstat.files.options import Notes
from crsstat.files.words import is_missing, tidy

_SAMPLE_ROWS = 100
_FIGURE = re.compile(r"[-+−($€£]*[.,]?\d[\d\s.,:/'T-]*(?:[eE][-+]?\d+)?[%)]?")
_TOTAL = re.compile(r"(grand |sub)?totale?s?|sum|summe|gesamt|mean|average", re.IGNORECASE)


@dataclass(frozen=True)
class Grid:
    """A file's cells, padded to a rectangle with empty text."""

    cells: np.ndarray
    lines: np.ndarray  # each row's line in the file, counting from 1
    widths: np.ndarray  # each row's number of fields before padding
    sep: str | None = None  # None for a spreadsheet

    def row(self, index: int) -> list[str]:
        """Return one row as tidy text."""
        return [tidy(str(cell)) for cell in self.cells[index]]

    def quote(self, index: int) -> str:
        """Name a row for a message."""
        text = " ".join(filter(None, self.row(index)))
        return f"line {self.lines[index]:,} ({text[:40] + '...' * (len(text) > 40)!r})"


def find_table(grid: Grid, header: int | None, notes: Notes) -> tuple[dict[str, int], np.ndarray]:
    """Return each column's name and position, and the positions of the rows of data."""
    filled = grid.cells != ""
    rows = np.flatnonzero(_without_blanks(grid, filled))
    if not len(rows):
        raise CRSError("It holds no values. Export it again.")
    if header is False:
        top, body = None, rows
    else:
        top = _guess_header(grid, rows, filled) if header is None else _at_line(grid, rows, header)
        body = rows[rows > top]
        if header is None and top > rows[0]:
            _note_titles(grid, rows[rows < top], top, filled, notes)
    body = _without_footer(grid, body, filled, notes)
    if not len(body):
        raise CRSError("It has column names but no rows of data. Export it again.")
    if blank := int(body[-1] - body[0] + 1 - len(body)):
        notes.add(f"Skipped {count(blank, 'blank row')} between rows of data.")
    _check_widths(grid, top, body, filled)
    if top is not None:
        body = _without_repeated_header(grid, top, body, notes)
        if header is None:
            body = _without_labels(grid, body, notes)
            _check_header(grid, top, body)
    names = [""] * filled.shape[1] if top is None else grid.row(top)
    return _name_columns(names, filled[body].any(axis=0), notes), body


def _without_blanks(grid: Grid, filled: np.ndarray) -> np.ndarray:
    """Mark the rows that hold something other than spaces."""
    holds = np.asarray(filled.any(axis=1))
    if filled.size:
        first = grid.cells[np.arange(len(filled)), filled.argmax(axis=1)]
        for index in np.flatnonzero(holds & [not str(cell).strip() for cell in first]).tolist():
            holds[index] = any(grid.row(index))
    return holds


def _figures(grid: Grid, rows: np.ndarray) -> np.ndarray:
    """Mark the cells that look like numbers or dates."""
    marks = [[bool(_FIGURE.fullmatch(cell)) for cell in grid.row(index)] for index in rows]
    return np.array(marks, dtype=bool).reshape(len(rows), grid.cells.shape[1])


def _figure_columns(grid: Grid, rows: np.ndarray) -> np.ndarray:
    """Mark the columns that hold only numbers or dates in the first of these rows."""
    sample = rows[:_SAMPLE_ROWS]
    figures = _figures(grid, sample)
    gaps = np.array([[is_missing(cell) for cell in grid.row(index)] for index in sample], bool)
    return figures.any(axis=0) & (figures | gaps.reshape(figures.shape)).all(axis=0)


def _at_line(grid: Grid, rows: np.ndarray, line: int) -> int:
    found = rows[grid.lines[rows] == line]
    if not len(found):
        raise CRSError(f"header={line} points at no text. Count the file's lines from 1.")
    return int(found[0])


def _guess_header(grid: Grid, rows: np.ndarray, filled: np.ndarray) -> int:
    """Take the first row that spans the table, unless a better header follows it."""
    sample = rows[:_SAMPLE_ROWS]
    usual = Counter(grid.widths[sample].tolist()).most_common(1)[0][0]
    sizes = filled[sample].sum(axis=1)
    is_comment = [grid.row(i)[0].startswith("#") and grid.widths[i] != usual for i in sample]
    # pandas and R leave the first column without a name.
    complete = filled[sample][:, 1:][:, filled[sample[len(sample) // 2 :], 1:].any(axis=0)]
    complete = complete.all(axis=1)
    spans = (complete | (sizes > np.median(sizes) / 2) & (sizes > 1)) & ~np.array(is_comment)
    first = int(spans.argmax())
    fuller = int((spans & complete).argmax())
    if fuller > first:
        figures = _figures(grid, sample[fuller : fuller + 2]).any(axis=1)
        if figures.tolist() == [False, True]:
            first = fuller
    return int(sample[first])


def _note_titles(
    grid: Grid, titles: np.ndarray, top: int, filled: np.ndarray, notes: Notes
) -> None:
    doubtful = bool((filled[titles].sum(axis=1) > 1).any())
    notes.add(
        f"Took the column names from line {grid.lines[top]:,} and skipped"
        f" {count(len(titles), 'row')} above it, starting with {grid.quote(titles[0])}."
        + " If the names are on another line, pass its number as header=."
        * doubtful,
        check=doubtful,
    )


def _without_footer(grid: Grid, body: np.ndarray, filled: np.ndarray, notes: Notes) -> np.ndarray:
    """Drop remarks set apart below the table, and rows of totals."""
    if len(body) < 2 or filled.shape[1] < 2:
        return body
    end = len(body)
    while (
        end > 1 and filled[body[end - 1]].sum() == 1 and not _figures(grid, body[[end - 1]]).any()
    ):
        end -= 1
    while end < len(body) and body[end] == body[end - 1] + 1:
        if grid.row(body[end])[0].startswith(("#", "```")):
            break
        end += 1
    while end > 1 and _is_total(grid, body[: end - 1], body[end - 1], filled):
        end -= 1
    if end < len(body):
        notes.add(
            f"Left out {count(len(body) - end, 'row')} of totals or remarks below the data, from"
            f" {grid.quote(body[end])}. If that is data, move it up the file.",
            check=True,
        )
    return body[:end]


def _is_total(grid: Grid, above: np.ndarray, index: int, filled: np.ndarray) -> bool:
    column = int(filled[index].argmax())
    label = grid.cells[index, column]
    named = _TOTAL.fullmatch(tidy(str(label)).rstrip(": "))
    return bool(named) and not (grid.cells[above, column] == label).any()


def _check_widths(grid: Grid, top: int | None, body: np.ndarray, filled: np.ndarray) -> None:
    """Refuse rows whose fields may have slipped into the wrong columns."""
    first = body[0] if top is None else top
    expected, widths = grid.widths[first], grid.widths[body]
    # A separator at the end of the header alone, or of every row alone, harms nothing.
    shared = min(expected, widths[0])
    if (widths == widths[0]).all() and not filled[np.r_[first, body], shared:].any():
        return
    odd = body[widths != expected]
    if len(odd):
        cut_short = odd[0] == body[-1] and grid.widths[odd[0]] < expected
        raise CRSError(
            f"Line {grid.lines[first]:,} has {count(expected, 'field')}, but {grid.quote(odd[0])}"
            f" has {grid.widths[odd[0]]:,}"
            + (f", and {len(odd):,} rows differ in all" if len(odd) > 1 else "")
            + (
                ". The file may be cut short: get a new copy, or delete that line."
                if cut_short
                else f". Put quotes round values that hold {grid.sep!r}, or pass sep= or header=."
            )
        )


def _without_repeated_header(grid: Grid, top: int, body: np.ndarray, notes: Notes) -> np.ndarray:
    """Drop the headers left inside files that were joined end to end."""
    suspects = body[grid.cells[body, 0] == grid.cells[top, 0]]
    repeats = suspects[(grid.cells[suspects] == grid.cells[top]).all(axis=1)]
    if len(repeats) in (0, len(body)) or _figures(grid, repeats[:1]).any():
        return body
    notes.add(
        f"Left out {count(len(repeats), 'repeat')} of the column names, starting with"
        f" {grid.quote(repeats[0])}. If the file has no names, pass header=False.",
        check=True,
    )
    return np.setdiff1d(body, repeats)


def _without_labels(grid: Grid, body: np.ndarray, notes: Notes) -> np.ndarray:
    """Drop the units or question wordings that survey tools put under the names."""
    for depth in (2, 1):
        numeric = _figure_columns(grid, body[depth:])
        if numeric.sum() < 2 or _figures(grid, body[:depth])[:, numeric].any():
            continue
        rows = [np.array(grid.row(index), dtype=object) for index in body[:depth]]
        if all(
            set(row) <= {"", "-"}
            or sum(not is_missing(c) for c in row[numeric]) > numeric.sum() / 2
            for row in rows
        ):
            notes.add(
                f"Left out {count(depth, 'row')} of units or labels under the column names,"
                f" from {grid.quote(body[0])}. If that is data, pass header= with the names' line.",
                check=True,
            )
            return body[depth:]
    return body


def _check_header(grid: Grid, top: int, body: np.ndarray) -> None:
    """Refuse to turn a row of data into column names."""
    numeric = _figure_columns(grid, body)
    names = [name for name in np.array(grid.row(top))[numeric] if not is_missing(name)]
    are_years = len(set(names)) > 1 and all(re.fullmatch(r"(19|20)\d\d", name) for name in names)
    if names and all(map(_FIGURE.fullmatch, names)) and not are_years:
        raise CRSError(
            f"The first row, {grid.quote(top)}, looks like data. Pass header=False if the file"
            f" has no column names, or header={grid.lines[top]} if these are the names."
        )


def _name_columns(names: list[str], used: np.ndarray, notes: Notes) -> dict[str, int]:
    """Give every column that has a name or values a name of its own."""
    columns: dict[str, int] = {}
    renamed = []
    for position, written in enumerate(names):
        name = stem = " ".join(written.split()) or f"V{position + 1}"
        if not written and not used[position]:
            continue
        copy = 1
        while name in columns or (name != written and name in names):
            copy += 1
            name = f"{stem}_{copy}"
        columns[name] = position
        if not written:
            notes.add_column("Named the columns that had no name", name)
        elif name != stem:
            renamed.append(name)
    if renamed:
        notes.add(
            f"Some columns share a name; the later ones are now {listing(renamed)}."
            " Make sure that your formula names the one you mean.",
            check=True,
        )
    return columns
