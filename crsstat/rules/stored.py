"""How a file holds a column, where `read` gave it another form."""

from __future__ import annotations

from typing import Any, TypedDict, cast

import numpy as np
import pandas as pd

from crsstat.columns import Value, column_of, holds_text, is_dates, number_in


class Stored(TypedDict, total=False):
    """What is known of one column. It is saved with the rules, so it holds no one's own value."""

    missing: list[Value]  # values that were read as missing
    dates: bool  # whether the text among those is dates
    nan: bool  # whether some gaps are stored as NaN
    words: list[str]  # the text that stands for a gap among numbers or dates
    spellings: dict[str, list[str]]  # for a level, the other ways in which the file writes it
    padded: bool  # whether too many levels had spaces round them to be listed so
    codes: dict[str, Value]  # the code behind each level
    labels: dict[str, list[Value]]  # the codes under each label that is not a level as it stands
    labelled: bool  # whether the file has value labels for it, used or not
    digits: bool  # if every level reads as a number, whether those numbers all differ
    decimal: str  # the decimal mark of numbers that are not written plainly
    extras: str  # the signs and thousands marks that those numbers have
    formats: list[str]  # of dates that are written as text, as R's strptime has them
    zone: str
    unit: str  # what Stata's dates or durations count
    duration: bool
    single: bool  # whether numbers are in single precision


def recorded(data: pd.DataFrame, column: str) -> Stored | None:
    """What `read` noted of a column, or None if the frame did not come from `read`."""
    facts, codes = data.attrs.get("stored"), data.attrs.get("codes")
    if not isinstance(facts, dict):
        return None
    found = dict(facts.get(column, {}))
    if isinstance(codes, dict) and column in codes:
        found["codes"] = dict(codes[column])
    return cast(Stored, found)


def levels_by_code(stored: Stored) -> dict[Value, str]:
    """The level behind each code that does not mean missing."""
    gaps = stored.get("missing", [])
    return {code: level for level, code in stored.get("codes", {}).items() if code not in gaps}


def as_stored(data: pd.DataFrame, column: str) -> dict[str, Any]:
    """Collect what `read` knew of a column, less whatever the user has changed since."""
    noted, values = recorded(data, column), column_of(data, column).dropna()
    stored, dtype = noted or Stored(), data[column].dtype
    is_needed = "missing" in stored or values.dtype == "category"
    held = set(values.unique()) if is_needed else set()
    if not held or not held <= stored.get("codes", {}).keys():
        stored.pop("codes", None)
        stored.pop("labels", None)
    stored.pop("digits", None)
    gaps = stored.get("missing", [])
    if holds_text(values):
        stored.pop("words", None)
        if noted is not None and all(isinstance(c, str) for c in stored.get("codes", {}).values()):
            # Blank text is missing in a later batch too, though this file may have had none.
            gaps = ["", *gaps]
        if "codes" not in stored:
            stored.pop("labelled", None)
            stored |= _as_other_types(held, stored)
    stored["missing"] = [value for value in dict.fromkeys(gaps) if value not in held]
    if not is_dates(values):
        stored.pop("formats", None)
    elif stored["missing"]:
        stored["dates"] = True
    if isinstance(dtype, pd.DatetimeTZDtype):
        stored["zone"] = str(dtype.tz)
    if dtype.kind == "m":
        stored["duration"] = True
    if values.dtype == "float32":
        stored["single"] = True
    elif values.dtype == "float64" and "single" not in stored:
        # Floats that were widened before the fit keep their long tails, in Stata too.
        numbers = values.to_numpy().clip(-1e38, 1e38)
        if (numbers.astype("float32") == numbers).all():
            stored["single"] = False
    return {key: fact for key, fact in stored.items() if fact != []}


def _as_other_types(levels: set[Any], stored: Stored) -> Stored:
    """Allow for readers that take text such as 07 for a number, or T and F for booleans."""
    if levels <= {"T", "F"}:
        others = stored.get("spellings", {})
        truths = {"T": "TRUE", "F": "FALSE"}
        return {"spellings": {k: [*others.get(k, []), word] for k, word in truths.items()}}
    if any(number_in(level) is None for level in levels):
        return {}
    return {"digits": len(np.unique([number_in(level) for level in levels])) == len(levels)}
