"""Columns that define a stated subgroup and confound the effect, but that nothing adjusts for."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from crsstat.columns import is_levels
from crsstat.errors import DataWarning, Note, listing
from crsstat.formula.parts import EVENT
from crsstat.formula.terms import columns_in
from crsstat.mistakes.evidence import (
    ArmContrast,
    critical_z,
    features,
    given_covariates,
    ranges,
    strata_of,
)
from crsstat.nuisance.record import Nuisance
from crsstat.study.sample import Sample

# The link to the treatment keeps false alarms rare, so that to the outcome needs less evidence.
_PREDICTS = 2.0


def on_omitted(sample: Sample, nuisance: Nuisance, blocks: np.ndarray | None) -> Iterator[Note]:
    """A warning of such columns as predict both the arm and the outcome, beyond the covariates.

    With a known propensity, the check of the arms' balance covers them.
    """
    adjusted = columns_in(sample.formula.terms + sample.formula.adjust)
    omitted = [name for name in sample.frame if name not in adjusted]
    if not omitted or sample.propensity is not None:
        return
    arms = given_covariates(sample, nuisance.propensity, blocks)
    tests = [(name, shape) for name in omitted for shape in _shapes(sample.frame[name])]
    names = dict.fromkeys(
        name
        for name, values in tests
        if abs(arms.test(values)[0]) > critical_z(len(tests))
        and _predicts_outcome(values, sample, nuisance)
    )
    if names:
        yield DataWarning.note(
            f"The formula omits {listing(names)}, which the rules use and which predicts both the "
            "treatment and the outcome. Left out, a confounder biases the effects. If it was "
            "measured before the treatment, add it to the formula or to adjust=.",
            plain=f"The analysis does not allow for {listing(names)}, which goes with both the "
            "treatment and the outcome, and may distort the effects.",
        )


def _shapes(column: pd.Series) -> Iterator[np.ndarray]:
    """The column's features, and each side of the cuts at which a rule might part it."""
    yield from features(column)
    if not is_levels(column) and column.nunique() > 2:
        codes = ranges(column.rank().fillna(0).to_numpy())
        yield from (1.0 * (codes > cut) for cut in range(codes.max()))


def _predicts_outcome(values: np.ndarray, sample: Sample, nuisance: Nuisance) -> bool:
    expected = nuisance.predicted[np.arange(len(sample)), sample.arms]
    strata = strata_of(len(sample), sample.treated, ranges(expected))
    contrast = ArmContrast(values, sample.weights, strata, None)
    outcomes = [sample.outcome]
    if EVENT in sample.roles:
        outcomes.append(sample.roles[EVENT].to_numpy())
    return any(abs(contrast.test(outcome)[0]) > _PREDICTS for outcome in outcomes)
