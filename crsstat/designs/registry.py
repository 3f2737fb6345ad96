"""From the arguments of `crs` to a sample and its design."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from crsstat.designs.assignment import Assignment
from crsstat.designs.blocks.assignment import assignment_for, block_roles
from crsstat.designs.duration.design import Durations, checked_horizon
from crsstat.designs.instrument import Instrument
from crsstat.designs.panel.design import Staggered
from crsstat.designs.protocol import Design
from crsstat.designs.several_arms import SeveralArms
from crsstat.designs.treated import OnTreated
from crsstat.designs.two_arm import TwoArms
from crsstat.errors import CRSError
from crsstat.formula.parts import EVENT, TAKE_UP
from crsstat.study.durations import horizon_as_number
from crsstat.study.long_form import read_panel
from crsstat.study.sample import Request, usable_rows


def read_design(data: pd.DataFrame, request: Request, rule_columns: Sequence[str] = ()) -> Design:
    """Gather the columns that the design needs, drop the unusable rows, and choose the design."""
    if request.panel is not None:
        units, panel = read_panel(data, request, rule_columns)
        return Staggered(units, Assignment(units), panel)
    sample = usable_rows(data, request, block_roles(request, data), rule_columns)
    assignment = assignment_for(sample, request.target == "treated")
    sample = assignment.sample
    further = sample.formula.further
    asked = {
        "an instrument": TAKE_UP in further,
        "Surv()": EVENT in further,
        'target="treated"': request.target == "treated",
    }
    if sample.apart is not None and not any(asked.values()) and request.horizon is None:
        return SeveralArms(sample, assignment)
    if sum(asked.values()) > 1:
        raise CRSError(
            f"Combining {' with '.join(name for name in asked if asked[name])} is not supported: "
            "each defines the effect in its own way. Keep one."
        )
    if EVENT in further:
        chance = request.family == "binomial"
        horizon = horizon_as_number(request.horizon, sample.formula.outcome, data)
        horizon = checked_horizon(sample, horizon, chance)
        return Durations(sample, assignment, horizon, chance)
    if request.horizon is not None:
        raise CRSError("horizon= is for a duration. Write the outcome as Surv(time, event).")
    if TAKE_UP in further:
        return Instrument(sample, assignment)
    return (OnTreated if request.target == "treated" else TwoArms)(sample, assignment)
