"""Files that store their columns' types and labels: Stata, SPSS, SAS and Parquet."""

from __future__ import annotations

import dataclasses
import json
import re
import shutil
import tempfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from crsstat.errors import CRSError, count, require
from crsstat.files.clocks import Clock, sas_clock, spss_clock, stata_clock
from crsstat.files.options import Notes, Options, parsing
from crsstat.files.variables import Variable
from crsstat.files.writing import temporary_space

_CUT_SHORT = "It is cut short. Get a new copy."
_Read = list[tuple[Variable, str]]


def read_stata(file: IO[bytes], options: Options, notes: Notes) -> list[Variable]:
    """Read a .dta file."""
    found, meta = _readstat("read_dta", "a Stata file", file, options, notes, user_missing=True)
    variables = []
    for variable, display in found:
        values = _without_letters(variable, meta, "Stata's codes .a to .z", notes)
        is_single = meta.readstat_variable_types[variable.name] == "float"
        clock = stata_clock(display, values) if values.dtype.kind in "iuf" else None
        if re.match("%-?tb", display):
            notes.add(
                f"{variable.name!r} counts the days of a business calendar, which the file does"
                " not hold, and was read as numbers. For dates, convert it in Stata with dofb().",
                check=True,
                column=variable.name,
            )
        if clock:
            notes.stored[variable.name]["unit"] = clock.unit if clock.origin else "duration"
        elif values.dtype.kind == "f" and (np.floor(values) < values).any():
            notes.stored[variable.name]["single"] = is_single
            values = _as_displayed(values) if is_single else values
        variables.append(dataclasses.replace(variable, values=values, clock=clock))
    return variables


def read_spss(file: IO[bytes], options: Options, notes: Notes) -> list[Variable]:
    """Read a .sav or .zsav file."""
    found, _ = _readstat("read_sav", "an SPSS file", file, options, notes, user_missing=True)
    return [dataclasses.replace(variable, clock=spss_clock(shown)) for variable, shown in found]


def read_portable(file: IO[bytes], options: Options, notes: Notes) -> list[Variable]:
    """Read a .por file. The library applies its missing codes itself."""
    if not file.read().rstrip(b"\r\n \x1a").endswith(b"Z"):
        raise CRSError(_CUT_SHORT)
    found, _ = _readstat("read_por", "an SPSS portable file", file, options, notes)
    return [dataclasses.replace(variable, clock=spss_clock(shown)) for variable, shown in found]


def read_sas(file: IO[bytes], options: Options, notes: Notes) -> list[Variable]:
    """Read a .sas7bdat file."""
    found, meta = _readstat("read_sas7bdat", "a SAS file", file, options, notes, user_missing=True)
    return [
        dataclasses.replace(
            variable,
            values=_without_letters(variable, meta, "SAS's codes .A to .Z", notes),
            clock=sas_clock(shown),
        )
        for variable, shown in found
    ]


def read_transport(file: IO[bytes], options: Options, notes: Notes) -> list[Variable]:
    """Read a SAS .xpt file."""
    content = file.read()
    starts = [found.end() for found in re.finditer(rb"HEADER RECORD\*{7}OBS.{57}", content)]
    if len(starts) > 1:
        raise CRSError(f"It holds {len(starts)} data sets. Export each from SAS by itself.")
    found, meta = _readstat("read_xport", "a SAS transport file", file, options, notes)
    # The format does not count its rows, but pads the last with spaces to a multiple of 80 bytes.
    rest = (len(content) - sum(starts)) % max(1, sum(meta.variable_storage_width.values()))
    if len(content) % 80 or content[len(content) - rest :].strip(b" \0"):
        raise CRSError(_CUT_SHORT)
    return [dataclasses.replace(variable, clock=sas_clock(shown)) for variable, shown in found]


def read_parquet(file: IO[bytes], options: Options, notes: Notes) -> list[Variable]:
    """Read a Parquet file. A named index becomes a column."""
    parquet = require("pyarrow.parquet", "files", "Reading a Parquet file")
    with parsing("a Parquet file"):
        table = parquet.read_table(file)
        # As floats, whole numbers with gaps would lose a long identifier's last digits.
        frame = table.to_pandas(date_as_object=False, integer_object_nulls=True)
        labels = json.loads((table.schema.metadata or {}).get(b"PANDAS_ATTRS", "{}")).get("labels")
    named = [name for name in frame.index.names if name is not None and name not in frame]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    labels = labels if isinstance(labels, dict) else {}
    frame.attrs, variables = {}, []
    for name, values in frame.items():
        if isinstance(values.dtype, np.dtype) and values.dtype.kind == "M":
            if values.dt.year.dropna().between(1, 9999).all():
                values = values if values.dt.unit == "ns" else values.dt.as_unit("us")
            else:
                seconds = (values.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")
                values = Clock("second", "1970-01-01").read(pd.Series(seconds), str(name), notes)
        elif values.dtype == object and pd.api.types.infer_dtype(values) == "integer":
            is_long = values.dropna().map(abs).max() >= 2**53
            values = pd.Series(pd.array(values.tolist())) if is_long else values
        variables.append(Variable(str(name), values, labels.get(name)))
    return variables


def _readstat(
    function: str, kind: str, file: IO[bytes], options: Options, notes: Notes, **how: Any
) -> tuple[_Read, Any]:
    """Return each variable with its display format, and all that the file says of itself."""
    pyreadstat = require("pyreadstat", "files", f"Reading {kind}")
    # Its own dates know only some formats, and fail on one bad value.
    how |= {"disable_datetime_conversion": True}
    how |= {"encoding": options.encoding} if options.encoding else {}
    mended: list[str] = []
    with tempfile.TemporaryDirectory() as folder, parsing(f"{kind}, or it needs encoding="):
        # The library wants a path, and the content may have come out of an archive.
        path, reader, is_raw = Path(folder, "data"), getattr(pyreadstat, function), False
        with temporary_space("reading it"), path.open("wb") as copy:
            file.seek(0)
            shutil.copyfileobj(file, copy)
        try:
            frame, meta = reader(str(path), **how)
        except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
            if options.encoding or not re.search("decode|encoding", str(error)):
                raise
            (frame, meta), is_raw = reader(str(path), **how, encoding="latin1"), True

    def text(value: Any) -> Any:
        if not (is_raw and isinstance(value, str)):
            return value
        try:
            return value.encode("latin1").decode()
        except UnicodeDecodeError as error:
            is_cut = "end of data" in error.reason and not value[: error.start].isascii()
            mended.append(value.encode("latin1").decode("utf-8" if is_cut else "cp1252", "replace"))
            return mended[-1]

    found = []
    for name, values in frame.items():
        labels, ranges = meta.variable_value_labels.get(name, {}), meta.missing_ranges.get(name, [])
        variable = Variable(
            text(name),
            values.map(text) if is_raw else values,
            text(meta.column_names_to_labels[name]),
            {text(code): text(label) for code, label in labels.items()},
            [(text(span["lo"]), text(span["hi"])) for span in ranges],
            ordered=meta.variable_measure.get(name) == "ordinal",
        )
        found.append((variable, meta.original_variable_types[name] or ""))
    meta.missing_user_values = {text(k): codes for k, codes in meta.missing_user_values.items()}
    meta.readstat_variable_types = {text(k): t for k, t in meta.readstat_variable_types.items()}
    if mended:
        notes.add(
            f"Text that is not UTF-8 was read as Western European (cp1252) in"
            f" {count(len(mended), 'place')}, such as {mended[0][:40]!r}. If that looks wrong,"
            " pass encoding=.",
            check=True,
        )
    return found, meta


def _without_letters(variable: Variable, meta: Any, what: str, notes: Notes) -> pd.Series:
    """Blank the lettered kinds of missing value."""
    if not (letters := meta.missing_user_values.get(variable.name)):
        return variable.values
    lettered = variable.values.isin(letters)
    notes.add_missing(what, variable.name, lettered.sum())
    return variable.values.astype(object).mask(lettered).astype(float)


def _as_displayed(values: pd.Series) -> pd.Series:
    """Read single precision's 0.100000001 as 0.1, so that a cut at 0.1 holds it."""
    return values.where(values % 1 == 0, values.to_numpy("float32").astype(str).astype(float))
