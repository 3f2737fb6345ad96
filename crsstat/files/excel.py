"""Excel workbooks into a grid of cells."""

from __future__ import annotations

import datetime
import io
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd

from crsstat.errors import CRSError, count, listing, require, suggestion
from crsstat.files.grid import Cells, Grid
from crsstat.files.options import Notes, Options, parsing
from crsstat.files.words import is_missing, tidy
from crsstat.files.workbook import Workbook, open_workbook

_ARRAY_TYPES = {
    frozenset([float]): "float64",
    frozenset([float, int]): "float64",
    frozenset([int]): "float64",
    frozenset([datetime.date]): "datetime64[us]",
    frozenset([datetime.datetime]): "datetime64[us]",
    frozenset([datetime.date, datetime.datetime]): "datetime64[us]",
    frozenset([datetime.timedelta]): "timedelta64[us]",
}
# In the 1900 and the 1904 calendar: the count after the last day, and the day that 0 stands for.
_END_OF_9999 = (2_958_466, 2_957_004)
_DAY_ZERO = {1900: datetime.datetime(1899, 12, 31), 1904: datetime.datetime(1904, 1, 1)}


class SheetGrid(Grid):
    """A sheet's values, with empty text for an empty cell."""

    def __init__(
        self, cells: np.ndarray, formats: Callable[[], Mapping[tuple[int, int], str]]
    ) -> None:
        self.cells, self.formats = cells, formats  # number formats are slow to get
        rows, self.width = cells.shape
        self.lines, self.widths = np.arange(1, rows + 1), np.full(rows, self.width)
        self.holds = (cells != "").any(axis=1)
        for index in np.flatnonzero(self.holds).tolist():
            self.holds[index] = any(type(c) is not str or tidy(c) for c in cells[index])

    def row(self, index: int) -> list[str]:
        return [tidy(as_text(cell)) for cell in self.cells[index]]

    def copies(self, index: int) -> list[int]:
        suspects = np.flatnonzero(self.cells[:, -1] == self.cells[index, -1])
        return suspects[(self.cells[suspects] == self.cells[index]).all(axis=1)].tolist()

    def columns(
        self, rows: np.ndarray, positions: Sequence[int], as_text: Collection[int]
    ) -> dict[int, Cells]:
        return {j: _column(self.cells[rows, j], j in as_text) for j in positions}


def _column(cells: np.ndarray, wants_text: bool) -> Cells:
    filled, gaps = cells != "", Counter[str]()
    held = cells[filled]
    types = frozenset(map(type, held))
    if not types.isdisjoint([datetime.time, datetime.timedelta]):
        gaps.update(cell for cell in held if isinstance(cell, str) and is_missing(cell))
        filled &= [cell not in gaps for cell in cells]
        held = np.array(list(map(_as_duration, cells[filled])), dtype=object)
        types = frozenset(map(type, held))
    if types in _ARRAY_TYPES and not wants_text:
        values = np.full(len(cells), None, dtype=_ARRAY_TYPES[types])
        values[filled] = held
        return Cells(values, gaps)
    # No decimal mark may reinterpret a number that the sheet holds as one.
    stored = {as_text(c): c for c in cells if type(c) is float and not (c % 1 == 0 and c < 1e15)}
    return Cells(pd.Series(list(map(as_text, cells))), stored=stored)


def _as_duration(cell: object) -> object:
    """Under a format such as hh:mm, 9 hours come as a time of day, and 25 as a date in 1900."""
    if isinstance(cell, datetime.time):
        return datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.date) and cell.year in _DAY_ZERO and cell.month < 3:
        return pd.Timestamp(cell).to_pydatetime() - _DAY_ZERO[cell.year]
    return cell


def as_text(value: object) -> str:
    """Write a sheet's value as a text file would have it."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, datetime.datetime) and value.timetz() == datetime.time():
        return str(value.date())
    return str(value)


def read_xlsx(file: IO[bytes], options: Options, notes: Notes) -> SheetGrid:
    """Read a workbook of Excel 2007 or later."""
    calamine = require("python_calamine", "files", "Reading an Excel file")
    with parsing("an .xlsx workbook"):
        book = open_workbook(file)
        sheets, wanted = {}, _wanted(book.sheets, options)
        with calamine.CalamineWorkbook.from_filelike(book.packed()) as opened:
            for name in wanted:
                book.check_extent(name)
                sheets[name] = opened.get_sheet_by_name(name)
        tables = {n: _array(sheet.to_python(skip_empty_area=False)) for n, sheet in sheets.items()}
        name = _choose(tables, notes)
        merged = sheets[name].merged_cell_ranges or []
    cells = tables[name]
    if b"v>-" in book.sheets[name] and datetime.time in set(map(type, cells.flat)):
        # calamine makes a time of day of any date before 1900.
        with parsing("an .xlsx workbook"):
            for (i, j), _, number in book.styled_cells(name):
                if number.startswith("-") and type(cells[i, j]) is datetime.time:
                    cells[i, j] = _early_date(float(number), book.counts_from_1904)
    if uncalculated := book.uncalculated(name):
        notes.add(
            f"The workbook stores no result for {count(uncalculated, 'formula')}, so those cells"
            " are empty or 0. Open it in a spreadsheet program and save it again.",
            check=True,
        )
    _fill_down(cells, [(top, end + 1, left) for (top, left), (end, _) in merged], notes)
    return SheetGrid(cells, partial(_number_formats, book, name))


def _early_date(days: float, counts_from_1904: bool) -> datetime.datetime:
    zero = _DAY_ZERO[1904] if counts_from_1904 else datetime.datetime(1899, 12, 30)
    return zero + datetime.timedelta(milliseconds=round(days * 86_400_000))


def _number_formats(book: Workbook, name: str) -> dict[tuple[int, int], str]:
    built_in = require("openpyxl", "files", "Copying an Excel file").styles.numbers.BUILTIN_FORMATS
    with parsing("an .xlsx workbook"):
        formats = book.number_formats(built_in)
        return {place: formats.get(style, "General") for place, style, _ in book.styled_cells(name)}


def read_xls(file: IO[bytes], options: Options, notes: Notes) -> SheetGrid:
    """Read a workbook of Excel 2003 or earlier."""
    xlrd = require("xlrd", "files", "Reading an .xls file")

    def shown(cell: Any) -> str:
        return book.format_map[book.xf_list[cell.xf_index].format_key].format_str or "General"

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            if re.search(r"(?i)\[(h+|m+|s+)\]", shown(cell)):
                return datetime.timedelta(milliseconds=round(cell.value * 86_400_000))
            if not 0 <= cell.value < _END_OF_9999[book.datemode]:
                return cell.value
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    with parsing("an .xls workbook"):
        book = xlrd.open_workbook(
            file_contents=file.read(),
            encoding_override=options.encoding,
            formatting_info=True,
            logfile=io.StringIO(),
        )
        tables = {
            name: _array([list(map(value, row)) for row in book[name].get_rows()])
            for name in _wanted(book.sheet_names(), options)
        }
    sheet = book[_choose(tables, notes)]
    _fill_down(tables[sheet.name], [merged[:3] for merged in sheet.merged_cells], notes)
    places = np.ndindex(sheet.nrows, sheet.ncols)
    return SheetGrid(
        tables[sheet.name], lambda: {(i, j): shown(sheet.cell(i, j)) for i, j in places}
    )


def _array(rows: list[list[Any]]) -> np.ndarray:
    return np.array(rows, dtype=object, ndmin=2)


def _wanted(names: Collection[str], options: Options) -> Collection[str]:
    if not names:
        raise CRSError("It holds no values. Export it again.")
    if options.sheet is not None and options.sheet not in names:
        hint = suggestion(options.sheet, names, "sheets")
        raise CRSError(f"It has no sheet {options.sheet!r}. {hint}")
    return names if options.sheet is None else [options.sheet]


def _fill_down(cells: np.ndarray, merged: list[tuple[int, int, int]], notes: Notes) -> None:
    """Repeat merged cells, given as (first row, end row, first column) and counting from 0."""
    merged = [(top, end, left) for top, end, left in merged if end - top > 1 and top < len(cells)]
    for top, end, left in merged:
        cells[top:end, left : left + 1] = cells[top : top + 1, left : left + 1]
    if merged:
        notes.add(f"Repeated the value of {count(len(merged), 'merged cell')} down their rows.")


def _choose(tables: dict[str, np.ndarray], notes: Notes) -> str:
    """Find the one sheet that holds data, or ask."""
    filled = {name: cells != "" for name, cells in tables.items()}
    sizes = {name: int(cells.sum()) for name, cells in filled.items()}
    largest, *others = sorted(sizes, key=sizes.__getitem__, reverse=True)
    others = [name for name in others if sizes[name]]
    tabular = [name for name in sizes if (filled[name].sum(axis=1) > 1).sum() > 1]
    if len(tabular) == 1:
        if others:
            notes.add(f"Read the sheet {tabular[0]!r}, the only one that holds a table.")
        return tabular[0]
    if others and sizes[largest] < 10 * sizes[others[0]]:
        raise CRSError(
            f"Several sheets could hold the data: {listing(tabular or sizes)}."
            f" Choose one, as in sheet={largest!r}."
        )
    if others:
        notes.add(
            f"Read the sheet {largest!r}, which is far larger than {listing(others)}."
            " Pass sheet= to confirm it or to choose another.",
            check=True,
        )
    return largest
