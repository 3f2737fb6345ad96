"""How a file holds a column, as `read` noted it or as the column itself suggests."""

from __future__ import annotations

from typing import Any, Literal, TypedDict, cast

import numpy as np
import pandas as pd

from crsstat.columns import Value, column_of, holds_text, is_dates, is_levels, number_in
from crsstat.rules.periods import could_count_time, period_limits

# What pandas reads as missing, and other programs keep as text.
GAP_WORDS = ("NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "NaN", "nan", "<NA>")
_TRUTHS = {"t": "TRUE", "true": "TRUE", "f": "FALSE", "false": "FALSE"}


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
    widened: bool  # whether `read` gave those in double precision
    boolean: bool
    categorical: Literal["text", "numbers"]  # the levels of one whose codes are unknown
    periods: dict[str, int]  # what Stata may count, if the unit is unknown: see `period_limits`
    time_counts: bool  # whether numbers could be Stata's dates, which pyreadstat may leave so
    blanks: list[str | None]  # levels that may be read as gaps, and None if it also has real gaps
    gap_words: list[str]  # the text that a frame's reader may have made into gaps among levels
    worded: bool  # whether numbers have gaps, which a file may hold as such text or as blanks
    spaced: bool  # whether some levels have spaces round them
    alike: bool  # whether some levels are the same to a reader that trims, or finds booleans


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
    """Collect what `read` knew of a column, less whatever the user has changed since.

    For the rest, and for a frame that `read` never saw, note what a file might plausibly hold.
    """
    noted, values = recorded(data, column), column_of(data, column).dropna()
    stored, dtype = noted or Stored(), data[column].dtype
    is_needed = "missing" in stored or values.dtype == "category"
    held = set(values.unique()) if is_needed else set()
    if not held or not held <= stored.get("codes", {}).keys():
        stored.pop("codes", None)
        stored.pop("labels", None)
    stored.pop("digits", None)
    gaps, has_gaps = stored.get("missing", []), len(values) < len(data)
    if holds_text(values):
        stored.pop("words", None)
        has_blank = any(not level.strip() for level in held)
        if not has_blank and all(isinstance(c, str) for c in stored.get("codes", {}).values()):
            # Blank text is missing in a later batch too, though this file may have had none.
            gaps = ["", *gaps]
        if "codes" not in stored:
            stored.pop("labelled", None)
            stored |= _as_others_read(held, stored, has_gaps)
        if noted is None and has_gaps:
            trimmed = {level.strip() for level in held}
            stored["gap_words"] = [word for word in GAP_WORDS if word not in trimmed]
    elif is_levels(values) and all(isinstance(level, bool) for level in values.cat.categories):
        stored["boolean"] = True
    elif has_gaps and "words" not in stored and not is_dates(values):
        stored["worded"] = True
    if isinstance(dtype, pd.CategoricalDtype) and "codes" not in stored:
        stored["categorical"] = "text" if holds_text(values) else "numbers"
    stored["missing"] = [value for value in dict.fromkeys(gaps) if value not in held]
    if not is_dates(values):
        stored.pop("formats", None)
    elif stored["missing"]:
        stored["dates"] = True
    if is_dates(values) and "unit" not in stored and (limits := period_limits(values)):
        stored["periods"] = limits
    if noted is None and values.dtype.kind == "f" and could_count_time(values):
        stored["time_counts"] = True
    if isinstance(dtype, pd.DatetimeTZDtype):
        stored["zone"] = str(dtype.tz)
    if dtype.kind == "m":
        stored["duration"] = True
    if values.dtype == "float32":
        stored["single"] = True
    elif stored.get("single"):
        stored["widened"] = True
    elif values.dtype == "float64" and "single" not in stored:
        # Floats that were widened before the fit keep their long tails, in Stata too.
        numbers = values.to_numpy().clip(-1e38, 1e38)
        if (numbers.astype("float32") == numbers).all():
            stored["single"] = False
    return {key: fact for key, fact in stored.items() if fact != []}


def _as_others_read(levels: set[str], stored: Stored, has_gaps: bool) -> Stored:
    """Allow for readers that trim text, or take it for gaps, numbers or booleans."""
    blanks = {level for level in levels if level.strip() in ("", "NA")}
    words, facts = sorted(levels - blanks), Stored()
    if blanks:
        facts["blanks"] = [*sorted(blanks), *([None] if has_gaps else [])]
    forms = [word.strip() for word in words]
    if forms != words:
        facts["spaced"] = True
    if all(form.lower() in _TRUTHS for form in forms):
        forms = [_TRUTHS[form.lower()] for form in forms]
        if len(set(forms)) == len(forms):
            others = stored.get("spellings", {})
            facts["spellings"] = {
                word: [*others.get(word, []), form] for word, form in zip(words, forms, strict=True)
            }
    elif all(number_in(word) is not None for word in words):
        facts["digits"] = len(np.unique([number_in(word) for word in words])) == len(words)
    if len(set(forms)) < len(forms):
        facts["alike"] = True
    return facts
