"""Finding the table in a grid of cells: its header, its rows and what surrounds them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from crsstat.errors import CRSError, count, listing
from crsstat.files.grid import SAMPLE_ROWS, Grid, figure_columns, figures, gaps, is_figure
from crsstat.files.options import Notes
from crsstat.files.summaries import without_footer
from crsstat.files.words import is_missing

# What SurveyMonkey writes under a question that has one column.
_ANSWER_TYPES = frozenset(["Response", "Open-Ended Response"])


@dataclass(frozen=True)
class Table:
    """The part of a grid that holds the data."""

    grid: Grid
    positions: dict[str, int]  # of the columns, by name
    body: np.ndarray
    unnamed: list[str]  # columns that are kept only if they hold something


def find_table(grid: Grid, header: int | None, notes: Notes) -> Table:
    """Find the column names and the rows of data."""
    body = np.flatnonzero(grid.holds)
    if not len(body):
        raise CRSError("It holds no values. Export it again.")
    top, names = None, [""] * grid.width
    if header is not False:
        top = _guess_header(grid, body) if header is None else _at_line(grid, body, header)
        if header is None and top > body[0]:
            _note_titles(grid, body[body < top], top, notes)
        names, body = grid.row(top), body[body.searchsorted(top) + 1 :]
    body = without_footer(grid, body, notes)
    if not len(body):
        raise CRSError("It has column names but no rows of data. Export it again.")
    if blank := int(body[-1] - body[0] + 1 - len(body)):
        notes.add(f"Skipped {count(blank, 'blank row')} between rows of data.")
    if top is not None and header is None and _has_row_names(grid, top, body, notes):
        names = ["row_name", *names]
    else:
        _check_widths(grid, top, body)
    if top is not None:
        body = _without_repeated_header(grid, top, body, notes)
    if top is not None and header is None:
        if depth := _label_rows(grid, names, body, notes):
            names, body = _with_subnames(names, grid.row(body[0])), body[depth:]
        _check_header(grid, top, body)
    _check_identifiers(grid, body, notes)
    positions = _name_columns(names[: grid.widths[body[0]]], notes)
    return Table(grid, positions, body, [name for name, j in positions.items() if not names[j]])


def _at_line(grid: Grid, rows: np.ndarray, line: int) -> int:
    found = rows[grid.lines[rows] == line]
    if not len(found):
        raise CRSError(f"header={line} points at no text. Count the file's lines from 1.")
    return int(found[0])


def _guess_header(grid: Grid, rows: np.ndarray) -> int:
    """Take the first row that spans the table, unless a better header follows it."""
    sample, cells = rows[:SAMPLE_ROWS], grid.sample(rows)
    widths, filled = grid.widths[sample], cells != ""
    usual = Counter(widths.tolist()).most_common(1)[0][0]
    sizes = filled.sum(axis=1)
    is_comment = np.array([cell.startswith("#") for cell in cells[:, 0]]) & (widths != usual)
    # pandas and R leave the first column without a name.
    complete = filled[:, 1:][:, filled[len(sample) // 2 :, 1:].any(axis=0)].all(axis=1)
    spans = (complete | (sizes > np.median(sizes) / 2) & (sizes > 1)) & ~is_comment
    first = int(spans.argmax())
    fuller = int((spans & complete).argmax())
    if fuller > first and figures(cells[fuller : fuller + 2]).any(axis=1).tolist() == [False, True]:
        first = fuller
    if first and sizes[first - 1] > 1 and _are_subnames(cells[first - 1 :]):
        first -= 1
    return int(sample[first])


def _are_subnames(cells: np.ndarray) -> bool:
    """Whether the first row names groups of columns, and the second each group's members."""
    filled = cells != ""
    if not (filled[0] | filled[1])[filled.any(axis=0)].all():
        return False
    # Names would be neither blank over the identifiers nor the same over several columns.
    is_nameless = filled[0, 0] and not filled[1, 0] and filled[2:, 0].all()
    members = cells[1][filled[1]].tolist()
    is_grid = len(set(members)) < len(members) or _is_answer_type(cells[1][filled[0]])
    return bool(is_nameless or (is_grid and filled[0, 2:].any() and not figures(cells[0]).any()))


def _is_answer_type(row: Iterable[str]) -> bool:
    return not _ANSWER_TYPES.isdisjoint(row)


def _note_titles(grid: Grid, titles: np.ndarray, top: int, notes: Notes) -> None:
    doubtful = bool(((grid.sample(titles) != "").sum(axis=1) > 1).any())
    notes.add(
        f"Took the column names from line {grid.lines[top]:,} and skipped"
        f" {count(len(titles), 'row')} above it, starting with {grid.quote(titles[0])}."
        + (" If the names are on another line, pass its number as header=." if doubtful else ""),
        check=doubtful,
    )


def _has_row_names(grid: Grid, top: int, body: np.ndarray, notes: Notes) -> bool:
    """Recognise the header of R's write.table, which is one name short."""
    width = grid.width
    if width < 3 or grid.widths[top] != width - 1 or (grid.widths[body] != width).any():
        return False
    first, last = grid.texts(body, [0, width - 1])
    if not grid.starts_quoted or not first.is_unique or (last == "").any():
        return False
    notes.add(
        "The header is one name short, so the first column was taken for R's row names and"
        " called 'row_name'. If another name is missing, add it to the file.",
        check=True,
    )
    return True


def _check_widths(grid: Grid, top: int | None, body: np.ndarray) -> None:
    """Refuse rows whose fields may have slipped into the wrong columns."""
    first = body[0] if top is None else top
    expected, widths = grid.widths[first], grid.widths[body]
    # A separator at the end of the header alone, or of every row alone, harms nothing.
    if (widths == widths[0]).all() and not any(grid.row(first)[widths[0] :]):
        extra = grid.texts(body, range(expected, widths[0])) if widths[0] > expected else []
        if not any((cells.str.strip() != "").any() for cells in extra):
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
    repeats = np.array([row for row in grid.copies(top) if body[0] <= row <= body[-1]])
    if len(repeats) in (0, len(body)) or any(map(is_figure, grid.row(top))):
        return body
    notes.add(
        f"Left out {count(len(repeats), 'repeat')} of the column names, starting with"
        f" {grid.quote(repeats[0])}. If the file has no names, pass header=False.",
        check=True,
    )
    return np.setdiff1d(body, repeats)


def _label_rows(grid: Grid, names: list[str], body: np.ndarray, notes: Notes) -> int:
    """Count the rows of units, wordings or answer options that survey tools put under the names."""
    first = grid.sample(body[:4])
    if first[0, 0] and figures(first).all(axis=0).any():
        return 0
    sample = grid.sample(body)
    if (sample[2:] == first[0]).any(axis=0).all():
        return 0
    for depth in (2, 1):
        data = sample[depth:]
        if len(data) and all(_is_label_row(row, names, data) for row in first[:depth]):
            notes.add(
                f"Left out {count(depth, 'row')} of units or labels under the column names,"
                f" from {grid.quote(body[0])}. If that is data, pass header= with the names' line.",
                check=True,
            )
            return depth
    return 0


def _is_label_row(row: np.ndarray, names: list[str], data: np.ndarray) -> bool:
    numeric, is_word = figure_columns(data), ~gaps(row) & ~figures(row)
    fits, strange = figures(row) & numeric, is_word & numeric
    for j in np.flatnonzero(is_word & ~numeric):
        levels = Counter(filter(None, data[:, j]))
        fits[j] = row[j] in levels
        # Where every answer has been given twice, a new one is unlikely.
        strange[j] = not fits[j] and levels.total() >= 4 and min(levels.values()) > 1
    may_be_data = row[0] and (fits & numeric).any()
    if _is_answer_type(row) and not _is_answer_type(data.flat) and not may_be_data:
        return True
    is_full = (data != "").all(axis=0)
    if is_full[0] and not row[0] and len(data) > 2:
        # Every respondent has an identifier, and this row has none.
        is_named = np.array([bool(name) for name in names[: len(row)]])
        signs = strange.sum() + 2 * (row != "")[~is_named].sum()
        if signs > (fits & is_full & is_named).sum():
            return True
    if (fits & numeric).any():
        return False
    if set(row) <= {"", "-"}:
        return bool(numeric.sum() > 1)
    return bool(strange.sum() > max(1, fits.sum()))


def _with_subnames(names: list[str], subnames: list[str]) -> list[str]:
    """Name the columns that share a question after it and their own label."""
    question, pairs = "", []
    for name, subname in zip(names, subnames, strict=False):
        question = name or question
        pairs.append((question, subname))
    sizes = Counter(question for question, subname in pairs if subname)
    # What stands under a question's only column says how it is answered, here and elsewhere.
    kinds = _ANSWER_TYPES | {subname for question, subname in pairs if sizes[question] == 1}
    joined = []
    for name, (question, subname) in zip(names, pairs, strict=False):
        if not subname or (name and subname in kinds and names.count(name) == 1):
            joined.append(name)
        else:
            joined.append(f"{question} - {subname}" if question else subname)
    return joined


def _check_header(grid: Grid, top: int, body: np.ndarray) -> None:
    """Refuse to turn a row of data into column names."""
    row = grid.row(top)
    if not any(map(is_figure, row)):
        return
    numeric = figure_columns(grid.sample(body))
    names = [name for name in np.array(row, dtype=object)[numeric] if not is_missing(name)]
    are_years = len(set(names)) > 1 and all(re.fullmatch(r"(19|20)\d\d", name) for name in names)
    if names and all(map(is_figure, names)) and not are_years:
        raise CRSError(
            f"The first row, {grid.quote(top)}, looks like data. Pass header=False if the file"
            f" has no column names, or header={grid.lines[top]} if these are the names."
        )


def _check_identifiers(grid: Grid, body: np.ndarray, notes: Notes) -> None:
    """Point out a first or last row that may hold labels or means, and no respondent."""
    for index in {body[0], body[-1]} if len(body) > 8 else ():
        if grid.row(index)[0]:
            continue
        others = grid.sample(body[1:-4])[:, 0].tolist()
        if all(re.fullmatch(r"[\w-]+", text) for text in others) and len({*others}) == len(others):
            notes.add(
                f"Kept {grid.quote(index)}, which has no identifier in the first column. If it"
                " holds labels or a summary, delete it and any rows like it.",
                check=True,
            )


def _name_columns(names: list[str], notes: Notes) -> dict[str, int]:
    """Give every column a name of its own."""
    columns: dict[str, int] = {}
    renamed = []
    for position, written in enumerate(names):
        name = stem = " ".join(written.split()) or f"V{position + 1}"
        copy = 1
        while name in columns or (name != written and name in names):
            copy += 1
            name = f"{stem}_{copy}"
        columns[name] = position
        if written and name != stem:
            renamed.append(name)
    if renamed:
        notes.add(
            f"Some columns share a name; the later ones are now {listing(renamed)}."
            " Make sure that your formula names the one you mean.",
            check=True,
        )
    return columns
