"""A grid's columns into numbers, booleans, dates or text. Each distinct cell is read once."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from crsstat.errors import CRSError, count, listing
from crsstat.files.dates import dates, is_date
from crsstat.files.layout import Grid, find_table
from crsstat.files.numerals import Numerals, code_among, readings
from crsstat.files.options import Notes, Options
from crsstat.files.variables import whole_if_possible, without_declared
from crsstat.files.words import is_missing, levels, tidy

_DATE_NAME = re.compile(r"(?<![a-z])(date|datum|fecha|dob)|date$", re.IGNORECASE)
_BARE = re.compile(r"[-.0-9]*[0-9]").fullmatch
_MOST_CHECKED = 500


@dataclass
class _Column:
    """A column as its distinct cells, and each row's position among them."""

    name: str
    cells: np.ndarray
    rows: np.ndarray
    declared: np.ndarray  # cells that are empty, or that the user called missing
    present: np.ndarray  # cells that would be values in a column of numbers

    @classmethod
    def of(cls, name: str, written: np.ndarray, options: Options, notes: Notes) -> _Column:
        rows, distinct = pd.factorize(written.astype(object))
        # Most distinct cells are bare numbers, which need no second look.
        odd = np.array([isinstance(c, str) and not _BARE(c) for c in distinct])
        cells, usual = distinct.copy(), np.zeros(len(distinct), dtype=bool)
        cells[odd] = [tidy(cell) for cell in distinct[odd]]
        usual[odd] = [is_missing(cell) for cell in cells[odd]]
        if (cells != distinct).any():
            notes.add_column("Tidied stray spaces or split accents", name)
        listed = {"", *(str(value) for value in options.missing_in(name))}
        declared = pd.Index(cells, dtype=object).isin(listed)
        return cls(name, cells, rows, declared, ~(declared | usual))

    @property
    def values(self) -> list:
        return self.cells[self.present].tolist()

    def tally(self, which: np.ndarray) -> Counter[str]:
        """Count the rows that hold each of the chosen cells."""
        tally: Counter[str] = Counter()
        for cell, number in zip(self.cells[which], np.bincount(self.rows)[which], strict=True):
            tally[str(cell)] += int(number)
        return tally

    def spread(self, values: np.ndarray, present: np.ndarray, notes: Notes) -> pd.Series:
        """Give each row its cell's value, and record the cells that became missing."""
        for text, number in self.tally(~present & (self.cells != "")).items():
            notes.add_missing(repr(text), self.name, number)
        distinct = pd.Series(values, index=np.flatnonzero(present))
        return distinct.reindex(self.rows).reset_index(drop=True)


def to_frame(grid: Grid, options: Options, notes: Notes) -> pd.DataFrame:
    """Find the table in a grid and give each column its type."""
    positions, body = find_table(grid, options.header, notes)
    options.check_columns(positions)
    columns = [
        _Column.of(name, grid.cells[body, j], options, notes) for name, j in positions.items()
    ]
    lines = grid.lines[body]
    numbers = dict(_number_columns(columns, lines, grid.sep, options, notes))
    na_is_usual = any("NA" in column.cells for column in columns if column.name in numbers)
    typed = {}
    for column in columns:
        if column.name in numbers:
            series = _as_numbers(column, numbers[column.name], options, notes)
        elif options.is_text(column.name):
            written = ~column.declared
            series = column.spread(column.cells[written].astype(str), written, notes)
        else:
            series = _as_other(column, lines, na_is_usual, options, notes)
        typed[column.name] = series
    frame = pd.DataFrame(typed)
    _check_last_row(frame[list(numbers)], lines[-1], notes)
    return frame


def _number_columns(
    columns: list[_Column], lines: np.ndarray, sep: str | None, options: Options, notes: Notes
) -> Iterator[tuple[str, Numerals]]:
    """Read the numeric columns, letting those with a clear decimal mark settle the others."""
    marks = options.decimal or ".,".replace(options.thousands or " ", "")
    found = {}
    for column in columns:
        values = column.values
        if options.is_text(column.name) or not (ways := readings(values, marks, options.thousands)):
            continue
        if not values and "none" in {str(cell).lower() for cell in column.cells}:
            continue
        if code_among(values):
            notes.add_column("Kept as text, for leading zeros or very long numbers", column.name)
        else:
            found[column.name] = column, ways
    shown = {mark for _, ways in found.values() if len(ways) == 1 for mark in ways}
    for name, (column, ways) in found.items():
        mark = next(iter(ways))
        if len(ways) == 2 and (differ := ways["."].values != ways[","].values).any():
            cell = np.flatnonzero(column.present)[differ.argmax()]
            place = f"{column.cells[cell]!r} in {name!r} (line {lines[column.rows == cell][0]:,})"
            mark = _settle(place, ways, shown, sep, notes)
        if mark == "," and len(marks) == 2:
            if sep == "," or len(shown) == 2:
                notes.add(
                    f"Read the commas in {name!r} as decimal marks. Pass decimal=',' to confirm"
                    f" that, or text={name!r} if the values are lists.",
                    check=True,
                )
            else:
                notes.add_column("Read with a decimal comma", name)
        yield name, ways[mark]


def _settle(
    place: str, ways: dict[str, Numerals], shown: set[str], sep: str | None, notes: Notes
) -> str:
    """Choose the decimal mark for a column of values like 1.234 or 1,234."""
    has_points = not ways["."].grouped
    if has_points and sep == "," and "," not in shown:
        return "."
    # Elsewhere a comma may only separate the items of a list, which proves nothing about points.
    if shown == {"."} or (shown == {","} and sep == ";"):
        return next(iter(shown))
    problem = f"The mark in {place} could be a decimal or a thousands mark"
    if has_points and sep != ";" and not shown:
        notes.add(f"{problem}. It was read as decimal; if not, pass thousands='.'.", check=True)
        return "."
    raise CRSError(f"{problem}. Pass decimal='.' or decimal=','.")


def _as_numbers(column: _Column, numerals: Numerals, options: Options, notes: Notes) -> pd.Series:
    name, values = column.name, numerals.values
    if numerals.grouped:
        notes.add_column("Removed thousands marks", name)
    if numerals.unit:
        notes.add_column(f"Dropped the sign {numerals.unit!r} and kept the numbers", name)
    if numerals.accounting:
        notes.add(
            f"Read values like {numerals.accounting!r} in {name!r} as negative. If they are not,"
            f" pass text={name!r}.",
            check=True,
        )
    for text, number in column.tally(~column.present & ~column.declared).items():
        if text.lower() == "none" or text.startswith("#") and text != "#N/A":
            meaning = "a spreadsheet error" if text.startswith("#") else "perhaps meant as zero"
            notes.add(
                f"{text!r} in {count(number, 'row')} of {name!r} is {meaning}, and was read as"
                " missing. Mend the file, or confirm it with na_values=.",
                check=True,
            )
    if _look_like_day_counts(name, values):
        notes.add(
            f"{name!r} may hold a spreadsheet's day counts (45292 is 1 January 2024), and was read"
            " as numbers. If they are dates, format them as dates and save the file again.",
            check=True,
        )
    series = column.spread(values, column.present, notes)
    return whole_if_possible(without_declared(series, name, options, notes))


def _look_like_day_counts(name: str, values: np.ndarray) -> bool:
    # 1927 to 2036 under a name that says so; otherwise only 2009 to 2031.
    low, high, fewest = (10_000, 50_000, 1) if _DATE_NAME.search(name) else (40_000, 48_000, 5)
    return len(values) >= fewest and low < values.min() and values.max() < high


def _as_other(
    column: _Column, lines: np.ndarray, na_is_usual: bool, options: Options, notes: Notes
) -> pd.Series:
    texts = [str(value) for value in column.values]
    if texts and all(text.lower() in ("true", "false") for text in texts):
        truths = np.array([text.lower() == "true" for text in texts])
        series = column.spread(truths, column.present, notes)
        return series.astype("boolean") if series.hasnans else series
    if texts and (moments := dates(column.name, texts, options.dayfirst, notes)) is not None:
        return column.spread(moments, column.present, notes)
    _check_strays(column, lines, options, notes)
    level_of = levels(column.name, column.tally(~column.declared), na_is_usual, notes)
    kept = np.array([str(cell) in level_of for cell in column.cells])
    spelt = np.array([level_of[str(cell)] for cell in column.cells[kept]], dtype=object)
    return column.spread(spelt, kept, notes)


def _check_strays(column: _Column, lines: np.ndarray, options: Options, notes: Notes) -> None:
    """Point out the few cells that keep a column of numbers or dates from being one."""
    if not column.present.any() or code_among(column.values):
        return

    def is_number(cell: str | float) -> bool:
        return bool(readings([cell], options.decimal or ".,", options.thousands))

    candidates = np.flatnonzero(column.present)
    sample = candidates[:_MOST_CHECKED]
    sizes = np.bincount(column.rows)[sample]
    for kind, fits in (("numbers", is_number), ("dates", lambda cell: is_date(str(cell)))):
        if np.average([fits(cell) for cell in column.cells[sample]], weights=sizes) <= 0.5:
            continue
        strays = [cell for cell in candidates if not fits(column.cells[cell])]
        if strays:
            line = lines[column.rows == strays[0]][0]
            notes.add(
                f"{column.name!r} is mostly {kind} but was read as text, because of"
                f" {listing(column.cells[strays], 4)} (first on line {line:,}). Mend those values,"
                f" list them in na_values=, or confirm with text={column.name!r}.",
                check=True,
            )
        elif kind == "numbers":
            notes.add(
                f"{column.name!r} was read as text, because its numbers mix decimal marks or units:"
                f" {listing(column.values, 4)}. Write them all in one way.",
                check=True,
            )


def _check_last_row(numbers: pd.DataFrame, line: int, notes: Notes) -> None:
    """Point out a row of totals that has no label."""
    if len(numbers) < 5 or not numbers.shape[1]:
        return
    above, last = numbers.iloc[:-1], numbers.iloc[-1]
    totals = numbers.columns[np.isclose(above.sum(), last) & (last > above.max())]
    if len(totals) >= min(2, numbers.shape[1]):
        notes.add(
            f"The last row (line {line:,}) equals the sum of the others in {listing(totals)}."
            " It was kept; if it is a total, delete it.",
            check=True,
        )
