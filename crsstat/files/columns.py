"""A grid's columns into numbers, booleans, dates or text. Each distinct cell is read once."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from crsstat.errors import CRSError, count, listing
from crsstat.files.codes import extremes
from crsstat.files.dates import dates, is_date
from crsstat.files.distinct import Distinct, row_by_row, seldom_repeats
from crsstat.files.grid import Cells
from crsstat.files.layout import Table
from crsstat.files.numerals import (
    Numerals,
    are_dotted_codes,
    code_among,
    could_be_lists,
    equal_decimals,
    readings,
)
from crsstat.files.options import Notes, Options
from crsstat.files.summaries import check_last_rows
from crsstat.files.variables import whole_if_possible, without_declared
from crsstat.files.words import levels

_DATE_NAME = re.compile(r"(?<![a-z])(date|datum|fecha|dob)|date$", re.IGNORECASE)
_is_time = re.compile(r"\d+:\d\d(:\d\d(\.\d+)?)?").fullmatch
_MOST_CHECKED = 200


def to_frame(table: Table, options: Options, notes: Notes) -> pd.DataFrame:
    """Give each of the table's columns its type."""
    options.check_columns(table.positions)
    # A listed value with a comma can be recognised only as it is written.
    as_text = {
        j
        for name, j in table.positions.items()
        if options.is_text(name) or any("," in str(value) for value in options.missing_in(name))
    }
    found = table.grid.columns(table.body, list(table.positions.values()), as_text)
    ready, columns, long = {}, {}, {}
    for name, j in table.positions.items():
        if isinstance(found[j].values, np.ndarray):
            ready[name] = found.pop(j)
        elif j not in as_text and seldom_repeats(found[j].values):
            long[name] = found.pop(j)
        else:
            columns[name] = Distinct.of(name, found.pop(j), options, notes)
    lines = table.grid.lines[table.body]
    marks = {name: cells.mark for name, cells in ready.items() if cells.mark}
    numbers = _number_columns(columns.values(), marks, lines, table.grid.sep, options, notes)
    na_is_usual = any("NA" in cells.gaps for cells in ready.values()) or any(
        (columns[name].cells == "NA").any() for name in numbers
    )
    typed = {}
    for name in table.positions:
        if name in ready:
            series = _as_ready(name, ready.pop(name), options, notes)
        elif name in long:
            series = row_by_row(name, long[name].values, na_is_usual, options, notes)
            if series is None:
                column = Distinct.of(name, long[name], options, notes)
                series = _as_other(column, lines, na_is_usual, options, notes)
        elif name in numbers:
            series = _as_numbers(columns.pop(name), numbers[name], options, notes)
        elif options.is_text(name):
            column = columns.pop(name)
            column.record_spellings({text: text for text in column.cells[~column.declared]}, notes)
            series = column.spread(column.cells[~column.declared], ~column.declared, notes)
        else:
            series = _as_other(columns.pop(name), lines, na_is_usual, options, notes)
        if name in table.unnamed:
            if series.isna().all():
                continue
            notes.add_column("Named the columns that had no name", name)
        typed[name] = series
    numeric = {name: s.to_numpy() for name, s in typed.items() if s.dtype.kind in "if"}
    check_last_rows(numeric, lines, notes)
    return pd.DataFrame(typed, copy=False)


def _number_columns(
    columns: Iterable[Distinct],
    marks: dict[str, str],
    lines: np.ndarray,
    sep: str | None,
    options: Options,
    notes: Notes,
) -> dict[str, Numerals]:
    """Read the numeric columns, letting those with a clear decimal mark settle the others."""
    found = {c.name: (c, ways) for c in columns if (ways := _ways(c, options, notes))}
    shown = {
        *marks.values(),
        *(mark for _, ways in found.values() if len(ways) == 1 for mark in ways),
    }
    for name, (column, ways) in found.items():
        marks[name] = next(iter(ways))
        if len(ways) == 2 and (differ := ways["."].values != ways[","].values).any():
            cell = np.flatnonzero(column.present)[differ.argmax()]
            place = f"{column.cells[cell]!r} in {name!r} (line {lines[column.first_row(cell)]:,})"
            marks[name] = _settle(name, place, ways, shown, sep, notes)
    for name in marks if len(options.marks) == 2 else ():
        if marks[name] != ",":
            continue
        notes.decimal_mark = ","
        if (
            sep == ","
            or len(shown) == 2
            or name in found
            and could_be_lists(found[name][0].values())
        ):
            notes.add(
                f"Read the commas in {name!r} as decimal marks. Pass decimal=',' to confirm"
                f" that, or text={name!r} if the values are lists.",
                check=True,
                column=name,
            )
        else:
            notes.add_column("Read with a decimal comma", name)
    return {name: ways[marks[name]] for name, (_, ways) in found.items()}


def _ways(column: Distinct, options: Options, notes: Notes) -> dict[str, Numerals]:
    """Read a column under each decimal mark that suits it, unless numbers would damage it."""
    name, marks = column.name, options.marks
    if options.is_text(name) or not readings(column.values(20), marks, options.thousands):
        return {}
    values = column.values()
    if not values and "none" in map(str.lower, column.cells):
        return {}
    if (ways := readings(values, marks, options.thousands)) and code_among(values):
        notes.add_column("Kept as text, for leading zeros or very long numbers", name)
        notes.stored[name]["digits"] = True
        return {}
    if ways and options.decimal is None and _are_codes(name, values, ways, notes):
        column.is_codes = True
        return {}
    grouped = any(way.grouped for way in ways.values())
    if grouped and options.thousands is None and could_be_lists(values):
        lists = [str(value) for value in values if not str(value).isdigit()]
        # Few amounts are all in the hundreds of thousands, whereas codes are of one length.
        are_lists = all(text[:3].isdigit() for text in lists)
        if are_lists or " " in lists[0] or len(ways) == 1:
            notes.add(
                f"{name!r} has values like {lists[0]!r}, which may be lists of codes or have"
                f" thousands marks, and was read as {'text' if are_lists else 'numbers'}. Pass"
                f" text={name!r} for lists, or thousands={lists[0][-4]!r} for numbers.",
                check=True,
                column=name,
            )
        if are_lists:
            column.is_codes = True
            return {}
    return ways


def _are_codes(
    name: str, values: list[str | float], ways: dict[str, Numerals], notes: Notes
) -> bool:
    """Say whether 1.1 and 1.10 must stay apart, and warn wherever both occur."""
    marks = [mark for mark, way in ways.items() if not way.grouped]
    if not marks or (pair := equal_decimals(values, marks[0])) is None:
        return False
    are_codes = are_dotted_codes(values)
    taken = "text, since they count like codes" if are_codes else "the same number"
    notes.add(
        f"{name!r} has both {pair[0]} and {pair[1]}, which were read as {taken}. Pass"
        f" text={name!r} for codes, or decimal={marks[0]!r} for numbers.",
        check=True,
        column=name,
    )
    return are_codes


def _settle(
    name: str, place: str, ways: dict[str, Numerals], shown: set[str], sep: str | None, notes: Notes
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
        notes.add(
            f"{problem}. It was read as decimal; if not, pass thousands='.'.",
            check=True,
            column=name,
        )
        return "."
    raise CRSError(f"{problem}. Pass decimal='.' or decimal=','.")


def _as_numbers(column: Distinct, numerals: Numerals, options: Options, notes: Notes) -> pd.Series:
    name = column.name
    if numerals.grouped:
        notes.add_column("Removed thousands marks", name)
    if numerals.unit:
        notes.add_column(f"Dropped the sign {numerals.unit!r} and kept the numbers", name)
    if numerals.accounting:
        notes.add(
            f"Read values like {numerals.accounting!r} in {name!r} as negative. If they are not,"
            f" pass text={name!r}.",
            check=True,
            column=name,
        )
    signs = set("".join(column.cells[column.present])) - set("+-")
    if numerals.accounting:
        signs.add("(")
    extras = sorted(sign for sign in signs if not sign.isalnum() and sign != numerals.mark)
    if extras or "," in signs:
        notes.stored[name] |= {"decimal": numerals.mark, "extras": "".join(extras)}
    series = column.spread(numerals.values, column.present, notes)
    return _checked(name, series, column.tally(~column.present), options, notes)


def _as_ready(name: str, cells: Cells, options: Options, notes: Notes) -> pd.Series:
    if cells.mark == ",":
        notes.stored[name]["decimal"] = ","
    for text, number in cells.gaps.items():
        notes.add_blanked(text, name, number)
    return _checked(name, pd.Series(cells.values, copy=False), cells.gaps, options, notes)


def _checked(
    name: str, numbers: pd.Series, gaps: Counter[str], options: Options, notes: Notes
) -> pd.Series:
    for text, number in gaps.items():
        is_doubtful = text.lower() == "none" or text.startswith("#") and text != "#N/A"
        if is_doubtful and text not in options.missing_in(name):
            meaning = "a spreadsheet error" if text.startswith("#") else "perhaps meant as zero"
            notes.add(
                f"{text!r} in {count(number, 'row')} of {name!r} is {meaning}, and was read as"
                " missing. Mend the file, or confirm it with na_values=.",
                check=True,
                column=name,
            )
    numbers = whole_if_possible(without_declared(numbers, name, options, notes))
    if numbers.dtype.kind in "if" and _look_like_day_counts(name, numbers.to_numpy()):
        notes.add(
            f"{name!r} may hold a spreadsheet's day counts (45292 is 1 January 2024), and was read"
            " as numbers. If they are dates, format them as dates and save the file again.",
            check=True,
            column=name,
        )
    return numbers


def _look_like_day_counts(name: str, values: np.ndarray) -> bool:
    # 1927 to 2036 under a name that says so; otherwise only 2009 to 2031.
    low, high, fewest = (10_000, 50_000, 1) if _DATE_NAME.search(name) else (40_000, 48_000, 5)
    if not all(low < end < high for end in extremes(values)):
        return False
    return len(np.unique(values[~np.isnan(values)])) >= fewest


def _as_other(
    column: Distinct, lines: np.ndarray, na_is_usual: bool, options: Options, notes: Notes
) -> pd.Series:
    texts = column.cells[column.present]
    if len(texts) and all(text.lower() in ("true", "false") for text in texts):
        truths = np.array([text.lower() == "true" for text in texts])
        spellings = notes.stored[column.name]["spellings"] = {"True": [], "False": []}
        for text, truth in zip(np.array(column.written)[column.present], truths, strict=True):
            spellings[str(truth)].append(str(text))
        series = column.spread(truths, column.present, notes)
        return series.astype("boolean") if series.hasnans else series
    if (moments := dates(column.name, texts, options.dayfirst, notes)) is not None:
        return column.spread(moments, column.present, notes)
    _check_strays(column, lines, options, notes)
    if 2 * sum(map(bool, map(_is_time, texts[:_MOST_CHECKED]))) > len(texts[:_MOST_CHECKED]):
        notes.add_column("Kept times as text (pandas.to_timedelta makes durations)", column.name)
    words, gaps = column.tally(column.present), column.tally(~column.present & ~column.declared)
    level_of = levels(column.name, words, gaps, na_is_usual, notes)
    kept = np.array([cell in level_of for cell in column.cells])
    spelt = np.array([level_of[cell] for cell in column.cells[kept]], dtype=object)
    column.record_spellings(level_of, notes)
    if spelt.tolist() == column.written:
        return column.source
    return column.spread(spelt, kept, notes)


def _check_strays(column: Distinct, lines: np.ndarray, options: Options, notes: Notes) -> None:
    """Point out the few cells that keep a column of numbers or dates from being one."""
    sample = column.values(_MOST_CHECKED)
    if column.is_codes or not re.search(r"\d", "".join(map(str, sample))):
        return

    def is_number(cell: str | float) -> bool:
        return bool(readings([cell], options.decimal or ".,", options.thousands))

    candidates = np.flatnonzero(column.present)
    sizes = column.sizes[candidates[:_MOST_CHECKED]]
    for kind, fits in (("numbers", is_number), ("dates", lambda cell: is_date(str(cell)))):
        if np.average([fits(cell) for cell in sample], weights=sizes) <= 0.5:
            continue
        if code_among(values := column.values()):
            return
        if strays := [k for k, cell in enumerate(values) if not fits(cell)]:
            line = lines[column.first_row(candidates[strays[0]])]
            notes.add(
                f"{column.name!r} is mostly {kind} but was read as text, because of"
                f" {listing(dict.fromkeys(values[k] for k in strays), 4)} (first on line {line:,})."
                f" Mend those values, list them in na_values=, or confirm with"
                f" text={column.name!r}.",
                check=True,
                column=column.name,
            )
        elif kind == "numbers":
            notes.add(
                f"{column.name!r} was read as text, because its numbers mix decimal marks or units:"
                f" {listing(values, 4)}. Write them all in one way.",
                check=True,
                column=column.name,
            )
