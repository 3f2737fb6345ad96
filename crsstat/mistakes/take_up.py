"""A take-up column that does not say who took the treatment."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from crsstat.errors import DataWarning
from crsstat.formula.parts import TAKE_UP
from crsstat.mistakes.evidence import critical_z, given_covariates
from crsstat.study.sample import Sample

_AS_ASSIGNED = re.compile(r"compl[iy]|adher|protocol|as_?assigned", re.IGNORECASE)
_MEANING = "It must mark who took the treatment, in either arm, and not who did as assigned."
_PLAIN = (
    "Who took the treatment may have been recorded the wrong way, which would make every effect "
    "wrong."
)


def on_take_up(sample: Sample, propensity: np.ndarray, blocks: np.ndarray | None) -> Iterator[str]:
    """A warning of a negative share of compliers, or of a flag for following the assignment."""
    if TAKE_UP not in sample.roles:
        return
    column = sample.roles[TAKE_UP]
    took = 1.0 * (column.cat.codes.to_numpy() == 1)
    offered, others = (
        np.average(took[arm], weights=sample.weights[arm])
        for arm in (sample.treated, ~sample.treated)
    )
    shares = (
        f"`{column.name}` is {column.cat.categories[1]!r} for {offered:.0%} of those offered the "
        f"treatment and {others:.0%} of the others"
    )
    if given_covariates(sample, propensity, blocks).test(took)[0] < -critical_z(1):
        yield DataWarning.about(
            f"The instrument lowers take-up, so the share of compliers is negative: {shares}. "
            f"If the take-up is coded the wrong way, every effect has the wrong sign. {_MEANING} "
            "If it is right, name the arm that raises take-up with treated=.",
            plain=_PLAIN,
        )
    elif others > 0.5 and _AS_ASSIGNED.search(str(column.name)):
        yield DataWarning.about(
            f"The take-up {shares}. {_MEANING} Otherwise every effect is wrong.",
            plain=_PLAIN,
        )
