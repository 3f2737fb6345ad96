"""Covariates that seem to follow from the treatment."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from crsstat.errors import Note, PostTreatmentWarning, listing
from crsstat.formula.parts import TAKE_UP
from crsstat.mistakes.evidence import ArmContrast, critical_z, features, ranges, strata_of
from crsstat.study.study import Study

_HARM = "If it was measured after the treatment, remove it: using it biases the effects."
_OTHERWISE = "Keep it if it decided who was treated."
_FOLLOWS = (
    "A characteristic in the analysis may be a result of the treatment, which would distort the "
    "effects."
)
# A gap of a tenth of a standard deviation between equal arms, the usual limit of balance.
_LEAST_CORRELATION = 0.05
# A gap of over two standard deviations, which hardly any confounder reaches.
_NEAR_COPY = 0.75
# These many rows already show any such gap.
_ENOUGH_ROWS = 30_000
# A rare value that only one arm has is an ordinary lack of overlap.
_COMMON = 0.1
_BEYOND_CHANCE = 1e-6


def on_post_treatment(study: Study, blocks: np.ndarray | None) -> Iterator[Note]:
    """Covariates that vary only if treated, or that a known assignment should have balanced.

    Without a known propensity, only a near copy of the treatment can be told from a confounder.
    """
    sample = study.sample
    aside = study.set_aside
    rows = np.sort(np.random.default_rng(0).permutation(len(sample))[:_ENOUGH_ROWS])
    unused = {*aside.constant, *aside.identifiers, *aside.copies}
    frame = sample.frame.drop(columns=list(unused)).iloc[rows]
    treated = sample.treated[rows]
    clusters = None if sample.clusters is None else sample.clusters[rows]
    units = np.arange(len(rows)) if clusters is None else clusters
    # The reverse, a group in which nobody is treated, usually just shows who was eligible.
    exposed = {"the treated rows": treated}
    if TAKE_UP in sample.roles:
        took = sample.roles[TAKE_UP].cat.codes.to_numpy()[rows] == 1
        exposed = {"those who took the treatment": took, "those who got the offer": treated}
    for who, arm in exposed.items():
        if names := [c for c, column in frame.items() if _varies_only_in(arm, column, units)]:
            frame = frame.drop(columns=names)
            yield PostTreatmentWarning.note(
                f"Only {who} vary in {listing(names)}, which therefore seems to follow from the "
                f"treatment. {_HARM} {_OTHERWISE}",
                plain=_FOLLOWS,
            )
    known = sample.propensity is not None
    stated = np.zeros(len(rows)) if sample.propensity is None else sample.propensity[rows]
    strata = strata_of(len(rows), ranges(stated), None if blocks is None else blocks[rows])
    contrast = ArmContrast(treated - stated, sample.weights[rows], strata, clusters)
    tests = [(c, *contrast.test(f)) for c, column in frame.items() for f in features(column)]
    critical = critical_z(len(tests))
    least = _LEAST_CORRELATION if known else _NEAR_COPY
    apart = listing(dict.fromkeys(c for c, z, r in tests if abs(z) > critical and abs(r) > least))
    if apart and known:
        yield PostTreatmentWarning.note(
            f"The arms differ in {apart} by more than the stated propensity allows. {_HARM} "
            "Otherwise the chance of treatment depends on it, so correct propensity= or leave "
            "it out.",
            plain="One characteristic differs between {arms} by more than chance. It may be a "
            "result of the treatment, or have steered who got it. Either can distort the "
            "effects.",
        )
    elif apart:
        yield PostTreatmentWarning.note(
            f"The arms are almost wholly apart in {apart}, which therefore seems to follow from "
            f"the treatment. {_HARM} {_OTHERWISE}",
            plain=_FOLLOWS,
        )


def _varies_only_in(arm: np.ndarray, column: pd.Series, units: np.ndarray) -> bool:
    if column.iloc[np.flatnonzero(~arm)[:10]].nunique() > 1:
        return False
    codes = pd.factorize(column, use_na_sentinel=False)[0]
    if arm.all() or not arm.any() or np.ptp(codes[~arm]):
        return False
    differs = codes != codes[~arm][0]
    in_arm, other, differing = (len(np.unique(units[rows])) for rows in (arm, ~arm, differs))
    by_chance = (in_arm / (in_arm + other)) ** differing
    return bool(differs[arm].mean() >= _COMMON and by_chance < _BEYOND_CHANCE)
