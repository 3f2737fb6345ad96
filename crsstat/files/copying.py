"""A file's table with its cells as they were, to be written out again."""

from __future__ import annotations

import dataclasses
import os
import re
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crsstat.files.excel import SheetGrid, as_text
from crsstat.files.layout import Table
from crsstat.files.options import Notes, Options
from crsstat.files.reading import checked_frame, opened
from crsstat.files.spreadsheet import Formatted
from crsstat.files.variables import Variable, assemble

# A sheet keeps 15 digits, and would drop the zeros of 007.
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}").fullmatch
_NUMBER = re.compile(r"-?[0-9.,' \xa0\u202f]*[0-9](?:[eE][-+]?[0-9]+)?").fullmatch
_PADDED = re.compile(r"0+(?:[-. ]0{2,})*").fullmatch


class Copy(NamedTuple):
    """A file's table twice over."""

    data: pd.DataFrame  # as `read` gives it
    cells: pd.DataFrame  # before any was converted, respelt or taken for missing
    has_decimal_commas: bool = False  # between semicolons, as much of Europe writes CSV


def read_twice(path: str | os.PathLike[str], for_sheet: bool, **keywords: Any) -> Copy:
    """Read a file, with `read`'s keywords, and copy its cells for a sheet or a text file."""
    options, notes = Options(**keywords), Notes()
    with opened(path, options, notes) as found:
        data = checked_frame(found, path, options, notes)
        if not isinstance(found, Table):
            return Copy(data, _frame(data, _stored_cells(found, options, for_sheet)))
        positions = [found.positions[name] for name in data.columns]
        if isinstance(found.grid, SheetGrid):
            return Copy(
                data, _frame(data, _sheet_cells(found.grid, found.body, positions, for_sheet))
            )
        texts = found.grid.texts(found.body, positions)
    pairs = list(zip(texts, (values for _, values in data.items()), strict=True))
    if for_sheet:
        typed = [_typed(text, values, options.is_text(str(values.name))) for text, values in pairs]
        return Copy(data, _frame(data, typed))
    has_commas = found.grid.sep == ";" and "," in (options.marks, notes.decimal_mark)
    return Copy(data, _frame(data, texts), has_commas)


def _frame(data: pd.DataFrame, columns: Iterable[Any]) -> pd.DataFrame:
    named = zip(data.columns, columns, strict=True)
    return pd.DataFrame({name: pd.Series(cells, dtype=object) for name, cells in named})


def _stored_cells(variables: list[Variable], options: Options, for_sheet: bool) -> list[Any]:
    """Labels and dates are applied, since the output has no other way to hold them."""
    frame = assemble(variables, dataclasses.replace(options, na_values=None), Notes())
    frame.attrs, columns = {}, []
    for variable in variables:
        values = frame[variable.name]
        if values.dtype == "float32":
            values = values.astype(str).astype(float)
        if values.dtype != "category" and pd.api.types.infer_dtype(values) == "string":
            values = variable.values.where(values.notna())
        write: Callable[[Any], Any] = (lambda value: value) if for_sheet else as_text
        cells = zip(values.astype(object), values.notna(), strict=True)
        columns.append([write(value) if present else None for value, present in cells])
    return columns


def _sheet_cells(
    grid: SheetGrid, body: np.ndarray, positions: list[int], for_sheet: bool
) -> list[Any]:
    formats = grid.formats()
    write = _with_format if for_sheet else _as_shown
    return [
        [write(grid.cells[i, j], formats.get((i, j), "General")) for i in body.tolist()]
        for j in positions
    ]


def _with_format(value: Any, shown: str) -> Any:
    return value if shown == "General" or value == "" else Formatted(value, shown)


def _as_shown(value: Any, shown: str) -> str:
    """Keep the zeros that a postcode's or an identifier's format adds, and round nothing."""
    text, pattern = as_text(value), re.sub(r'[\\"]|;@$', "", shown)
    if isinstance(value, str) or not text.isdigit() or not _PADDED(pattern):
        return text
    if re.fullmatch(r"0+\.0+", pattern) or len(text) > pattern.count("0"):
        return text
    digits = iter(text.zfill(pattern.count("0")))
    return "".join(next(digits) if mark == "0" else mark for mark in pattern)


def _typed(texts: pd.Series, values: pd.Series, is_text: bool) -> list[Any]:
    """Make numbers of a text file's numbers, so that a sheet can add them up."""
    if is_text:
        return texts.tolist()
    if values.dtype.kind in "if":
        return list(map(cache(_as_number), texts.tolist(), values.tolist()))
    if values.dropna().astype(str).str.isdigit().all():
        return texts.tolist()
    return list(map(cache(partial(_as_number, value=np.nan)), texts.tolist()))


def _as_number(text: str, value: float) -> Any:
    """`value` is how the text was read. A unit or a plus sign would be lost, and stays text."""
    written = text.strip()
    if _WHOLE(written):
        return int(written)
    if value != value or not _NUMBER(written):
        return text
    places = len(re.sub(r"\D", "", written)) - len(str(int(abs(value))))
    is_grouped = len(re.findall(r"[^-\d]", written)) > (places > 0)
    if "e" in written.lower() or not (is_grouped or places > 0 and written.endswith("0")):
        return value
    whole = "#,##0" if is_grouped else "0"
    return Formatted(value, f"{whole}.{'0' * places}" if places > 0 else whole)
