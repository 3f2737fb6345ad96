"""A frame as CSV, TSV or .xlsx, in which text stays text when a spreadsheet opens it."""

from __future__ import annotations

import codecs
import datetime
import io
import numbers
import os
import re
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from crsstat.errors import CRSError, count, require, warn
from crsstat.files.excel import as_text
from crsstat.files.writing import temporary_space, writable_path, write_atomically

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_FORMULA = re.compile(r"\s*[-+=@]\s*\S")
_SIGNED_NUMBER = re.compile(r"[-+][$€£]?[\d.,' ]+(?:[eE][-+]?\d+)?%?")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = 1_048_575, 16_384, 32_767


@dataclass(frozen=True)
class Formatted:
    """A sheet's value with its number format."""

    value: Any
    shown: str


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


def write_table(
    frame: pd.DataFrame,
    path: str | os.PathLike[str],
    verbatim: bool = False,
    decimal_commas: bool = False,
) -> Path:
    """Write the file whole, or leave what was there."""
    target = table_path(path)
    if target.suffix.lower() == ".xlsx":
        others = [import_module("lxml.etree").SerialisationError] if _openpyxl().LXML else []
        with temporary_space(repr(target.name), *others):
            content = _workbook(frame)
        return write_atomically(target, content)
    sep = _SEPARATORS[target.suffix.lower()]
    content = delimited(frame, ";" if decimal_commas and sep == "," else sep, verbatim)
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
            frame[name] = pd.Series(list(map(guard, frame[name])), frame.index, dtype=object)
        frame = frame.set_axis([guard(name) for name in frame.columns], axis="columns")
    if guarded:
        warn(
            f"Put an apostrophe before the text of {count(guarded, 'cell')}, which a spreadsheet "
            "would run as a formula. An .xlsx file, or --verbatim, keeps the text as it is."
        )
    mark = "," if sep == ";" else "."
    return frame.to_csv(sep=sep, decimal=mark, index=False, lineterminator="\n").encode()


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
        for text in (cell.value if isinstance(cell, Formatted) else cell for cell in values):
            if isinstance(text, str) and (len(text) > _CELL_CHARACTERS or _NOT_IN_XML.search(text)):
                raise CRSError(
                    f"A sheet cannot hold {text[:30]!r} in {values[0]!r}: it is too long, or has "
                    "a control character. Write a .csv file."
                )
    openpyxl = _openpyxl()
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("data")

    def cell(given: Any) -> Any:
        value = given.value if isinstance(given, Formatted) else given
        if not isinstance(given, str | float | Formatted):
            return value
        # openpyxl would take text for a formula, and write a number with one digit too few.
        is_number = isinstance(value, float)
        written = openpyxl.cell.WriteOnlyCell(sheet, as_text(value) if is_number else value)
        if isinstance(value, str | float):
            written.data_type = "n" if is_number else "s"
        if isinstance(given, Formatted):
            written.number_format = given.shown
        return written

    for row in zip(*columns, strict=True):
        sheet.append([cell(value) for value in row])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _sheet_values(column: pd.Series) -> list[Any]:
    """Numbers and dates where a sheet holds them exactly, and text otherwise."""

    def held(value: Any) -> Any:
        if isinstance(value, Formatted):
            return Formatted(held(value.value), value.shown)
        if isinstance(value, bool | np.bool_):
            return bool(value)
        if isinstance(value, numbers.Integral):
            return int(value) if abs(int(value)) < 10**15 else str(value)
        if isinstance(value, float):
            return float(value) if abs(value) < 1e308 else str(value)
        if isinstance(value, datetime.date) and (
            value.year < 1900 or getattr(value, "tzinfo", None)
        ):
            return as_text(value)
        is_time = isinstance(value, datetime.date | datetime.time | datetime.timedelta)
        return value if is_time else str(value) or None

    cells = zip(column.astype(object), column.notna(), strict=True)
    return [held(value) if present else None for value, present in cells]
