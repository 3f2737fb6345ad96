"""Files that store their columns' types and labels: Stata, SPSS and Parquet."""

from __future__ import annotations

import io
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from crsstat.errors import require
from crsstat.files.options import Notes, Options, parsing
from crsstat.files.variables import Variable, assemble


def read_stata(content: bytes, options: Options, notes: Notes) -> pd.DataFrame:
    """Read a .dta file."""
    frame, meta = _readstat("read_dta", "a Stata file", content, options)
    variables = []
    for name in frame:
        values = frame[name]
        if letters := meta.missing_user_values.get(name):
            extended = values.isin(letters)
            notes.add_missing("Stata's codes .a to .z", name, extended.sum())
            values = values.mask(extended).infer_objects()
        if meta.readstat_variable_types[name] == "float":
            values = _as_displayed(values)
        labels = meta.variable_value_labels.get(name, {})
        variables.append(Variable(name, values, meta.column_names_to_labels[name], labels))
    return assemble(variables, options, notes)


def read_spss(content: bytes, options: Options, notes: Notes) -> pd.DataFrame:
    """Read a .sav or .zsav file."""
    frame, meta = _readstat("read_sav", "an SPSS file", content, options)
    variables = [
        Variable(
            name,
            frame[name],
            meta.column_names_to_labels[name],
            meta.variable_value_labels.get(name, {}),
            [(span["lo"], span["hi"]) for span in meta.missing_ranges.get(name, [])],
            ordered=meta.variable_measure[name] == "ordinal",
        )
        for name in frame
    ]
    return assemble(variables, options, notes)


def read_parquet(content: bytes, options: Options, notes: Notes) -> pd.DataFrame:
    """Read a Parquet file. A named index becomes a column."""
    require("pyarrow", "files", "Reading a Parquet file")
    with parsing("a Parquet file"):
        frame = pd.read_parquet(io.BytesIO(content), engine="pyarrow")
    named = [name for name in frame.index.names if name is not None and name not in frame]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    labels = frame.attrs.get("labels")
    labels = labels if isinstance(labels, dict) else {}
    frame.attrs = {}
    variables = [Variable(str(name), values, labels.get(name)) for name, values in frame.items()]
    return assemble(variables, options, notes)


def _readstat(function: str, kind: str, content: bytes, options: Options) -> tuple[Any, Any]:
    pyreadstat = require("pyreadstat", "files", f"Reading {kind}")
    with tempfile.TemporaryDirectory() as folder, parsing(f"{kind}, or it needs encoding="):
        # The library wants a path, and the content may have come out of a gzip file.
        path = Path(folder, "data")
        path.write_bytes(content)
        reader = getattr(pyreadstat, function)
        return reader(str(path), user_missing=True, encoding=options.encoding)


def _as_displayed(values: pd.Series) -> pd.Series:
    """Read single precision's 0.100000001 as 0.1, so that a cut at 0.1 holds it."""
    if values.dtype.kind != "f":
        return values
    return values.where(values % 1 == 0, values.to_numpy("float32").astype(str).astype(float))
