"""New rows in the form that the fitted file had.

`read` types a column by the cells it finds, so a batch can come out otherwise than the study:
codes become numbers when none starts with a zero, and another spelling may be the commonest.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

import pandas as pd

from crsstat.columns import Value, clean, column_of, holds_text, is_dates, number_in, plain
from crsstat.errors import CRSError, NewDataWarning, listing, warn
from crsstat.files.dates import dates
from crsstat.files.options import Notes
from crsstat.rules.stored import Stored, levels_by_code, recorded


def as_fitted(
    data: pd.DataFrame, known: Mapping[str, Sequence[Value]], stored: Mapping[str, Stored]
) -> pd.DataFrame:
    """Recode columns by the values that the fit knew in each, and how its file held them."""
    changed = {}
    for name, values in known.items():
        column, ours = column_of(data, name), stored.get(name, Stored())
        theirs = recorded(data, name) or Stored()
        examples = [*values, *ours.get("codes", {}), *ours.get("missing", [])]
        if "formats" in ours or ours.get("dates"):
            recoded = _dates(column, ours)
        elif is_dates(column):
            continue
        elif examples and isinstance(examples[0], str):
            recoded = _levels(column, values, ours, theirs)
        else:
            recoded = _numbers(column, ours, theirs)
        if recoded is not column:
            changed[name] = recoded
    if not changed:
        return data
    data = data.copy()
    for name, recoded in changed.items():
        data[name] = recoded.array
    return data


def _replaced(column: pd.Series, new: Mapping[Value, Value | None]) -> pd.Series:
    if not new:
        return column
    codes, held = pd.factorize(column)
    values = [new.get(value, value) for value in map(plain, held.to_numpy())]
    return clean(pd.Series([*values, None], dtype=object, name=column.name).take(codes))


def _held(column: pd.Series) -> list[Value]:
    return list(map(plain, column.dropna().drop_duplicates().to_numpy()))


def _dates(column: pd.Series, ours: Stored) -> pd.Series:
    if holds_text(column) and "formats" in ours:
        words = ours.get("words", [])
        texts = [str(text) for text in _held(column) if str(text).strip() not in ("", *words)]
        orders = (re.match("%d.%m|%m.%d", form) for form in ours["formats"])
        dayfirst = next((order[0].startswith("%d") for order in orders if order), None)
        trimmed = pd.Series([text.strip() for text in texts], dtype=object)
        if (moments := dates(str(column.name), trimmed, dayfirst, Notes())) is not None:
            found = pd.Series(moments, index=texts).reindex(column.astype(object))
            column = found.set_axis(column.index)
    gaps = [pd.Timestamp(gap) for gap in ours.get("missing", []) if isinstance(gap, str)]
    if is_dates(column) and "zone" not in ours and (is_gap := column.isin(gaps)).any():
        return column.mask(is_gap)
    return column


def _numbers(column: pd.Series, ours: Stored, theirs: Stored) -> pd.Series:
    if holds_text(column):
        # Labels on all of the batch's values, or a leading zero, kept them from being numbers.
        codes = theirs.get("codes", {})
        if "digits" in theirs:
            codes = {str(v): n for v in _held(column) if (n := number_in(v)) is not None}
        if not all(value in codes for value in _held(column)):
            return column
        column = _replaced(column, dict(codes.items()))
    gaps = [] if ours.get("duration") else ours.get("missing", [])
    return column.mask(is_gap) if (is_gap := column.isin(gaps)).any() else column


def _levels(column: pd.Series, known: Sequence[Value], ours: Stored, theirs: Stored) -> pd.Series:
    name, by_code = column.name, levels_by_code(ours)
    levels = {*map(str, known), *by_code.values()}
    blanked = {*theirs.get("words", []), *theirs.get("missing", [])} - {"", *_held(column)}
    if lost := levels & blanked:
        warn(
            f"{listing(sorted(lost))} in {name!r} was read as missing here, but is a level in the "
            f"fit. To keep it, read the file with text={name!r}.",
            NewDataWarning,
        )
    if holds_text(column):
        new = _respellings(levels, ours, theirs)
        if ours.get("padded"):
            new = {value: str(value).strip() or None for value in _held(column)} | new
        respelt = {v: new[v] for v in _held(column) if v not in levels and new.get(v, v) != v}
        return _replaced(column, respelt)
    if not (level_of := by_code or _by_value(levels, column, ours)):
        return column
    gaps = {number_in(gap) for gap in ours.get("missing", [])}
    return _replaced(
        column, {v: level_of.get(v, None if v in gaps else str(v)) for v in _held(column)}
    )


def _respellings(levels: set[str], ours: Stored, theirs: Stored) -> dict[Value, Value | None]:
    """The level that a text stood for in the fitted file, or that the batch merged into it."""
    by_code, new = levels_by_code(ours), dict[Value, Value | None]()
    for merged, texts in theirs.get("spellings", {}).items():
        new[merged] = next((text for text in texts if text in levels), merged)
    for level, texts in ours.get("spellings", {}).items():
        new |= dict.fromkeys(texts, level)
    # Codes that share a label are levels of their own only where the batch has them both.
    new |= {
        label: by_code[code]
        for label, code in theirs.get("codes", {}).items()
        if code in by_code and label in ours.get("labels", {})
    }
    for label, codes in ours.get("labels", {}).items():
        if len(codes) == 1 or by_code.keys().isdisjoint(codes):
            new[label] = new[label.strip()] = by_code.get(codes[0])
    return new | dict.fromkeys(ours.get("missing", []))


def _by_value(levels: set[str], column: pd.Series, ours: Stored) -> dict[Value, str]:
    """The levels that a reader would have made numbers or booleans of."""
    found: defaultdict[Value, list[str]] = defaultdict(list)
    for level in levels:
        value = {"true": True, "false": False}.get(level.lower(), number_in(level))
        if value is not None:
            found[value].append(level)
    held = _held(column)
    if held and ours.get("digits") is False or any(len(found.get(v, ())) > 1 for v in held):
        raise CRSError(
            f"{column.name!r} holds numbers here, but the fit has codes that are equal as numbers, "
            f"as 1.1 and 1.10 are. Read the file with text={column.name!r}."
        )
    return {value: texts[0] for value, texts in found.items()}
