"""A frame as CSV, TSV or .xlsx, in which text stays text when a spreadsheet opens it."""

from __future__ import annotations

import codecs
import io
import os
import re
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd
from pandas.api import types

from crsstat.errors import CRSError, count, require, warn
from crsstat.files.writing import writable_path, write_atomically

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_FORMULA = re.compile(r"\s*[-+=@]\s*\S")
_SIGNED_NUMBER = re.compile(r"[-+][$€£]?[\d.,' ]+(?:[eE][-+]?\d+)?%?")
# A sheet keeps 15 digits, and would drop the zeros of 007 and 1.10.
_EXACT_NUMBER = re.compile(r"(?=.{1,15}\Z)(?:0|-?[1-9][0-9]*|-?(?:0|[1-9][0-9]*)\.[0-9]*[1-9])")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = 1_048_575, 16_384, 32_767


def table_path(path: str | os.PathLike[str]) -> Path:
    """Check that a table can be written there. Call it before any slow work."""
    target = writable_path(path)
    if target.suffix.lower() == ".xlsx":
        _openpyxl()
    elif target.suffix.lower() not in _SEPARATORS:
        raise CRSError(
            f"Cannot tell a table's format from the name {target.name!r}. "
            "End it with .csv, .tsv or .xlsx."
        )
    return target


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str], verbatim: bool = False) -> Path:
    """Write the file whole, or leave what was there."""
    target = table_path(path)
    if target.suffix.lower() == ".xlsx":
        return write_atomically(target, _workbook(frame))
    content = delimited(frame, _SEPARATORS[target.suffix.lower()], verbatim)
    # Without the mark, Excel takes UTF-8 for a legacy code page.
    return write_atomically(target, content if content.isascii() else codecs.BOM_UTF8 + content)


def delimited(frame: pd.DataFrame, sep: str = ",", verbatim: bool = False) -> bytes:
    """UTF-8 text, with an apostrophe before whatever a spreadsheet would run as a formula."""
    guarded = 0

    def guard(cell: Any) -> Any:
        nonlocal guarded
        if not isinstance(cell, str) or not _FORMULA.match(cell) or _SIGNED_NUMBER.fullmatch(cell):
            return cell
        guarded += 1
        return "'" + cell

    if not verbatim:
        words = [name for name, column in frame.items() if not types.is_numeric_dtype(column)]
        frame = frame.copy()
        for name in words:
            frame[name] = frame[name].astype(object).map(guard)
        frame = frame.set_axis([guard(name) for name in frame.columns], axis="columns")
    if guarded:
        warn(
            f"Put an apostrophe before the text of {count(guarded, 'cell')}, which a spreadsheet "
            "would run as a formula. An .xlsx file, or --verbatim, keeps the text as it is."
        )
    return frame.to_csv(sep=sep, index=False, lineterminator="\n").encode()


def _openpyxl() -> ModuleType:
    return require("openpyxl", "files", "Writing an Excel file")


def _workbook(frame: pd.DataFrame) -> bytes:
    if len(frame) > _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise CRSError(
            f"A sheet cannot hold {len(frame):,} rows of {frame.shape[1]:,} columns. "
            "Write a .csv file."
        )
    columns = [[name, *_sheet_values(column)] for name, column in frame.items()]
    for values in columns:
        for text in (value for value in values if isinstance(value, str)):
            if len(text) > _CELL_CHARACTERS or _NOT_IN_XML.search(text):
                raise CRSError(
                    f"A sheet cannot hold {text[:30]!r} in {values[0]!r}: it is too long, or has "
                    "a control character. Write a .csv file."
                )
    openpyxl = _openpyxl()
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("data")

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        text = openpyxl.cell.WriteOnlyCell(sheet, value)
        text.data_type = "s"
        return text

    for row in zip(*columns, strict=True):
        sheet.append([cell(value) for value in row])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _sheet_values(column: pd.Series) -> list[Any]:
    """Numbers and dates where a sheet holds them exactly, and text otherwise."""
    is_dates = types.is_datetime64_dtype(column) and not (column.dt.year < 1900).any()

    def held(value: Any) -> Any:
        if is_dates or isinstance(value, bool) or (isinstance(value, float) and abs(value) < 1e308):
            return value
        return float(value) if _EXACT_NUMBER.fullmatch(str(value)) else str(value)

    cells = zip(column.astype(object), column.notna(), strict=True)
    return [held(value) if present else None for value, present in cells]
