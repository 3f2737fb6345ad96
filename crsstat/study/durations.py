"""Durations as people record them: blank flags, blank times, and horizons as lengths of time."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crsstat.errors import CRSError, count
from crsstat.formula.expression import Expression

# Fewer rows than this may all lack a time by chance.
_ENOUGH = 10
_NEARLY_ALL = 0.95
GIVE_TIME = (
    "Give each censored row the time for which it was followed, as in "
    "Surv(ifelse(died, days_to_death, days_followed), died)."
)


@dataclass(frozen=True)
class Endings:
    """How the durations of both arms ended, before any row was dropped for a gap.

    `time` and `event` (1 or 0) are NaN where unknown. `blanks` counts the blank flags that were
    read as censored. `flagged` says, for each column of the event, what its rows hold there.
    The event was `stated` if the user named its level or wrote a comparison, and `levels` names
    those that count as the event.
    """

    time: np.ndarray
    event: np.ndarray
    blanks: int
    flagged: dict[str, str]
    stated: bool
    levels: str = ""


def read_endings(
    time: np.ndarray, flag: pd.Series, events: list[Any], inputs: pd.DataFrame, stated: bool
) -> Endings:
    """Code the flag. One that holds nothing but the `events` is blank for the censored."""
    blank = flag.isna().to_numpy()
    timed = ~np.isnan(time)
    event = np.where(blank, np.nan, 1.0 * flag.isin(events).to_numpy())
    censored = blank & timed & (event[~blank] == 1).all()
    event[censored] = 0
    held = {str(name): column[event == 1].unique() for name, column in inputs.items()}
    flagged = {name: str(values[0]) for name, values in held.items() if len(values) == 1}
    return Endings(time, event, int(censored.sum()), flagged, stated)


def check_censored_have_time(endings: Endings, name: str) -> None:
    """Refuse a time that is blank or zero for the censored, as only the events would count."""
    timeless = np.isnan(endings.time) | (endings.time == 0)
    censored = endings.event == 0
    lacking = int(timeless[censored].sum())
    if lacking >= max(_ENOUGH, _NEARLY_ALL * censored.sum()) and not timeless.all():
        raise CRSError(
            f"The time `{name}` is missing or zero in {lacking:,} of the "
            f"{count(int(censored.sum()), 'censored row')}. Without them, the effects would "
            f"describe only those who had the event. {GIVE_TIME}"
        )


def horizon_as_number(horizon: Any, time: Expression, data: pd.DataFrame) -> Any:
    """A length of time as days, which is what dates and durations in a formula count."""
    if not isinstance(horizon, (datetime.timedelta, np.timedelta64)):
        return horizon
    if re.search(r"[*/]|log|\.dt\.", time.source) or not _holds_times(data, time):
        raise CRSError(
            f"horizon= is a length of time, but the unit of `{time.text}` is not known. Give it "
            "as a number in that unit."
        )
    if isinstance(horizon, np.timedelta64) and np.datetime_data(horizon.dtype)[0] in ("Y", "M"):
        raise CRSError("horizon= is in months or years, whose lengths vary. Give it in days.")
    return pd.Timedelta(horizon) / pd.Timedelta(days=1)


def _holds_times(data: pd.DataFrame, time: Expression) -> bool:
    kinds = ("date", "datetime", "datetime64", "timedelta", "timedelta64", "period")
    columns = (data[name] for name in time.columns)
    return any(c.dtype.kind in "mM" or pd.api.types.infer_dtype(c) in kinds for c in columns)
