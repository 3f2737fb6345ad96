"""Excel workbooks into a grid of cells."""

from __future__ import annotations

import datetime
import io
import re
import zipfile
from typing import Any

import numpy as np
import pandas as pd

from crsstat.errors import CRSError, count, listing, require, suggestion
from crsstat.files.columns import to_frame
from crsstat.files.layout import Grid
from crsstat.files.options import Notes, Options, parsing

# A sheet's rows, and its merged ranges as (first row, end row, first column), counting from 0.
_Sheet = tuple[list[Any], list[tuple[int, int, int]]]
_UNCALCULATED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')


def read_xlsx(content: bytes, options: Options, notes: Notes) -> pd.DataFrame:
    """Read a workbook of Excel 2007 or later."""
    openpyxl = require("openpyxl", "files", "Reading an Excel file")
    with parsing("an .xlsx workbook"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [part for part in archive.namelist() if part.startswith("xl/worksheets/")]
        if not parts:
            raise CRSError("It is a zip archive but no .xlsx workbook. Unpack it or export CSV.")
        uncalculated = sum(len(_UNCALCULATED.findall(archive.read(part))) for part in parts)
        sheets = {
            sheet.title: (
                list(sheet.values),
                [(r.min_row - 1, r.max_row, r.min_col - 1) for r in sheet.merged_cells.ranges],
            )
            for sheet in openpyxl.load_workbook(io.BytesIO(content), data_only=True).worksheets
        }
    if uncalculated:
        notes.add(
            f"The workbook stores no result for {count(uncalculated, 'formula')}, so those cells"
            " are empty. Open it in a spreadsheet program and save it again.",
            check=True,
        )
    return _read_sheet(sheets, options, notes)


def read_xls(content: bytes, options: Options, notes: Notes) -> pd.DataFrame:
    """Read a workbook of Excel 2003 or earlier."""
    xlrd = require("xlrd", "files", "Reading an .xls file")

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    with parsing("an .xls workbook"):
        book = xlrd.open_workbook(
            file_contents=content,
            encoding_override=options.encoding,
            formatting_info=True,
            logfile=io.StringIO(),
        )
        sheets = {
            sheet.name: (
                [list(map(value, row)) for row in sheet.get_rows()],
                [merged[:3] for merged in sheet.merged_cells],
            )
            for sheet in book.sheets()
        }
    return _read_sheet(sheets, options, notes)


def _read_sheet(sheets: dict[str, _Sheet], options: Options, notes: Notes) -> pd.DataFrame:
    tables = {
        name: np.array([list(map(_cell, row)) for row in rows], dtype=object, ndmin=2)
        for name, (rows, _) in sheets.items()
    }
    name = _choose(tables, notes) if options.sheet is None else options.sheet
    if name not in tables:
        raise CRSError(f"It has no sheet {name!r}. {suggestion(name, tables, 'sheets')}")
    cells = tables[name]
    merged = [(top, end, left) for top, end, left in sheets[name][1] if end - top > 1]
    for top, end, left in merged:
        cells[top:end, left : left + 1] = cells[top : top + 1, left : left + 1]
    if merged:
        notes.add(f"Repeated the value of {count(len(merged), 'merged cell')} down their rows.")
    rows, width = cells.shape
    return to_frame(Grid(cells, np.arange(1, rows + 1), np.full(rows, width)), options, notes)


def _cell(value: object) -> str | float:
    """Write a cell as text, except a fraction, which no decimal mark may reinterpret."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else value
    if isinstance(value, datetime.date):
        return value.isoformat()
    return "" if value is None else str(value)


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
