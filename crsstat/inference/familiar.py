"""What a fit saw of each covariate, so that new data in other codes or zones is noticed."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from crsstat.columns import Value, column_of, is_dates, is_levels, plain
from crsstat.errors import NewDataWarning, count, listing, warn
from crsstat.rules.cuts import round_between

# More levels than this may be names, which a saved fit must not hold.
_MOST_LEVELS = 100
# Numbers are a closed set of codes when they are this few, and each is this common.
_MOST_CODES = 12
_COMMON = 20
# Rows outside the fitted range matter when they are this many, and chance gives them this seldom.
_SELDOM = 1e-4
_MANY = 0.05
_OFFSET = r":\d\d(?:\.\d+)?(?:Z|[-+]\d\d:?\d\d)$"


@dataclass(frozen=True)
class Seen:
    """A column in the `rows` that were fitted.

    It has `values` if they are levels or codes, rounded `limits` if it holds other numbers, and
    a `zone` if it holds dates: blank when they had none.
    """

    column: str
    rows: int
    values: tuple[Value, ...] | None = None
    limits: tuple[float, float] | None = None
    zone: str | None = None


def remember(frame: pd.DataFrame, data: pd.DataFrame) -> tuple[Seen, ...]:
    """Describe the fitted rows' cleaned columns. `data` still has their time zones."""
    return tuple(_seen(str(name), c.dropna(), data[name]) for name, c in frame.items())


def _seen(name: str, column: pd.Series, raw: pd.Series) -> Seen:
    seen = Seen(name, len(column))
    if is_dates(column):
        return replace(seen, zone=_zone(raw))
    if column.empty:
        return seen
    # The first rows of a measurement already hold too many values, and counting all is slow.
    first = column.iloc[: 4 * _MOST_CODES]
    is_measured = not is_levels(column) and first.nunique() > _MOST_CODES
    tally = (first if is_measured else column).value_counts()
    tally = tally[tally > 0]
    if is_levels(column) or (len(tally) <= _MOST_CODES and tally.min() >= _COMMON):
        few = len(tally) <= _MOST_LEVELS
        return replace(
            seen, values=tuple(sorted(map(plain, np.asarray(tally.index)))) if few else None
        )
    low = float(column.min())
    high = float(column.max())
    # Round limits give away nobody's own value.
    slack = 0.05 * (high - low) or 1.0
    return replace(
        seen, limits=(-round_between(-low, slack - low) + 0.0, round_between(high, high + slack))
    )


def _zone(column: pd.Series) -> str:
    known = column.dropna()
    return str(getattr(known.iloc[0], "tzinfo", None) or "") if len(known) else ""


def checked(data: pd.DataFrame, seen: Iterable[Seen], columns: Collection[str]) -> pd.DataFrame:
    """New data with its times in the fitted zones, and a warning of whatever is unfamiliar."""
    for fitted in seen:
        if fitted.column not in columns:
            continue
        column = column_of(data, fitted.column).dropna()
        if column.empty:
            continue
        if fitted.zone is not None:
            data = _in_zone(data, fitted.column, fitted.zone)
        elif message := _unfamiliar(fitted, column):
            warn(message, NewDataWarning)
    return data


def _in_zone(data: pd.DataFrame, name: str, zone: str) -> pd.DataFrame:
    raw = data[name]
    first = raw.dropna().iloc[0]
    offset = isinstance(first, str) and re.search(_OFFSET, first)
    theirs = "with an offset from UTC" if offset else _zone(raw) and f"in {_zone(raw)}"
    if theirs == (zone and f"in {zone}"):
        return data
    if theirs and zone:
        try:
            instants = pd.to_datetime(raw.astype(object), utc=True, format="ISO8601")
            return data.assign(**{name: instants.dt.tz_convert(zone)})
        except (ValueError, LookupError):
            pass
    warn(
        f"{name!r} holds times {theirs or 'without a time zone'}, but the fit had them "
        f"{f'in {zone}' if zone else 'without a time zone'}. They are compared by the clock. If "
        "the clocks differ, convert the column.",
        NewDataWarning,
    )
    return data


def _unfamiliar(seen: Seen, column: pd.Series) -> str:
    tally = column.value_counts()
    tally = tally[tally > 0]
    text = isinstance(tally.index[0], str)
    if is_dates(column):
        return ""
    if seen.values is not None and text == isinstance(seen.values[0], str):
        new = tally[[plain(value) not in seen.values for value in np.asarray(tally.index)]]
        knew = f"only {listing(seen.values)}"
    elif seen.limits is not None and not text:
        new = _out_of_range(tally, seen.limits, seen.rows)
        knew = "values from about {:,.10g} to {:,.10g}".format(*seen.limits)
    else:
        return ""
    if new.empty:
        return ""
    return (
        f"{seen.column!r} has {listing(map(plain, new.index), 4)} in "
        f"{count(int(new.sum()), 'row')}, but the fit saw {knew}. They are taken as they stand. "
        "If the codes, spelling or units differ, or these mean missing, recode the column."
    )


def _out_of_range(tally: pd.Series, limits: tuple[float, float], fitted: int) -> pd.Series:
    """The values beyond the limits if there are many, and otherwise those that look like codes."""
    values = tally.index.to_numpy(float)
    low, high = limits
    outside = tally[(values < low) | (values > high)]
    rows = int(outside.sum())
    total = int(tally.sum())
    # The share of a population outside the range of a sample is seldom above 10 / n.
    if rows >= _MANY * total and bdtrc(rows - 1, total, min(10 / fitted, 1)) < _SELDOM:
        return outside
    return outside[[_is_code(float(value), low, high) for value in outside.index]]


def _is_code(value: float, low: float, high: float) -> bool:
    """Whether a value beyond the limits is one that surveys write for "no answer"."""
    if value < 0 <= low:
        return value.is_integer()
    # A count reaches 9 by chance far more readily than anything reaches 99.
    clear = (0.5 if abs(value) < 10 else 0.1) * (high - low)
    nines = re.fullmatch(r"-?9+[6-9]?", str(plain(value)))
    return nines is not None and max(low - value, value - high) >= clear
