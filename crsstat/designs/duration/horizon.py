"""The time up to which durations are compared, which the follow-up must support."""

from __future__ import annotations

import math

import numpy as np

from crsstat.designs.duration.censoring import FollowUp
from crsstat.errors import CRSError, check_number
from crsstat.formula.parts import EVENT
from crsstat.study.sample import Sample

# The chance of being followed to the horizon that is comfortable, and the least that will do.
_WELL_FOLLOWED = 0.2
BARELY_FOLLOWED = 0.05


def follow_up_of(sample: Sample, horizon: float) -> FollowUp:
    """The sample's durations, cut off at the horizon."""
    event = sample.roles[EVENT].to_numpy() == 1
    return FollowUp.until(horizon, sample.outcome, event, sample.weights)


def checked_horizon(sample: Sample, horizon: float | None, chance: bool) -> float:
    """Refuse a horizon that is missing or that the follow-up cannot support, and suggest one."""
    name = sample.formula.outcome.text
    time = sample.outcome
    if time.min() < 0 or not time.max():
        raise CRSError(
            f"The time `{name}` runs from {time.min():g} to {time.max():g}. Count it upwards from "
            "zero at the assignment, and make any code for unknown a missing value."
        )
    whole = follow_up_of(sample, np.inf)
    arms = [whole[sample.arms == arm] for arm in np.unique(sample.arms)]

    def last_time(least: float) -> float:
        return min(arm.times[arm.followed < least].min(initial=np.inf) for arm in arms)

    # Without censoring, the last tenth of the rows still leaves an outcome that varies.
    good = min(last_time(_WELL_FOLLOWED), np.quantile(time[time > 0], 0.9)) or time.max()
    step = 10.0 ** (math.floor(math.log10(good)) - 1)
    advice = f"These data support horizon={math.floor(good / step + 1e-9) * step:.10g}."
    if horizon is None:
        raise CRSError(
            f"Surv() needs horizon=, the value of `{name}` up to which the arms are compared. "
            f"Choose it before seeing any effect. {advice}"
        )
    check_number("horizon", horizon, 0)
    if horizon > last_time(BARELY_FOLLOWED):
        raise CRSError(
            f"horizon={horizon:g} is beyond the follow-up: one arm has less than a "
            f"{BARELY_FOLLOWED:.0%} chance of being followed past "
            f"{last_time(BARELY_FOLLOWED):g}. {advice}"
        )
    if not (whole.event & ((time <= horizon) if chance else (time < horizon))).any():
        raise CRSError(f"No event comes before horizon={horizon:g}. {advice}")
    if chance and (whole.event | (time < horizon)).all() and horizon >= time.max():
        raise CRSError(f"Nobody is without the event at horizon={horizon:g}. {advice}")
    return float(horizon)
