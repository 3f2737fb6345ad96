"""Stata's weeks, months, quarters, half-years and years, which pandas reads as their first days."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

import pandas as pd

INSTANT = pd.Timedelta(1, "us").as_unit("us")
_MONTHS = {"half-year": 6, "quarter": 3, "month": 1}


def period_count(dates: Any, unit: str) -> Any:
    """Stata's number for the period in which a date, or each of an index of dates, falls."""
    if unit == "year":
        return dates.year
    if unit == "week":
        # A year has 52 weeks, and the last is a long one.
        week = (dates.day_of_year - 1) // 7
        return (dates.year - 1960) * 52 + week - week // 52
    return ((dates.year - 1960) * 12 + dates.month - 1) // _MONTHS[unit]


def could_count_time(numbers: pd.Series) -> bool:
    """Whether these could all be Stata's days or milliseconds from about 1970 to 2040."""
    low, high = numbers.min(), numbers.max()
    is_in_range = 3_650 < low <= high < 30_000 or 3e11 < low <= high < 2.6e12
    return bool(is_in_range and (numbers % 1 == 0).all())


def period_limits(column: pd.Series) -> dict[str, int]:
    """The periods that these dates could count, each with a size that its counts stay below.

    July 2020 is month 726 and day 22,097, so a count's size tells its unit. Near 1960 it does
    not, and the limits are then 0.
    """
    dates = pd.DatetimeIndex(column.unique())
    units = [
        unit
        for unit in ("year", *_MONTHS, "week")
        if (period_count(dates - INSTANT, unit) != period_count(dates, unit)).all()
    ]
    if not units or dates.empty:
        return {}
    # Nobody counts whole years in weeks or in halves.
    units = ["year", "quarter", "month"] if "year" in units else units
    sizes = {unit: abs(period_count(dates, unit)) for unit in units}
    sizes["day"] = abs((dates - pd.Timestamp("1960-01-01")).days)
    limits = {}
    for unit, larger in pairwise(sorted(sizes, key=lambda unit: sizes[unit].max())):
        low, high = int(sizes[unit].max()) + 1, int(sizes[larger].min())
        if low > high or unit == "day":
            return dict.fromkeys(units, 0)
        limits[unit] = math.isqrt(low * high)
    return limits
