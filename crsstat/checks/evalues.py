"""E-values: the risk ratio by which a confounder must be tied to both treatment and outcome.

Each function gives the E-value of the estimate, and that of the confidence limit nearest zero.
"""

from __future__ import annotations

import math

import numpy as np

from crsstat.inference.arms import Arms
from crsstat.inference.estimates import Estimate, weighted_sum

# VanderWeele and Ding's conversion: an effect of d standard deviations is a ratio of exp(0.91 d).
_LOG_RATIO_PER_SD = 0.91
_UNKNOWN = np.nan, np.nan


def e_value(log_ratio: float) -> float:
    """The E-value of a bias factor, given as its logarithm. It is 1 when no bias is needed.

    >>> round(e_value(math.log(3.9)), 2)
    7.26
    """
    ratio = math.exp(min(max(log_ratio, 0.0), 300.0))
    return ratio + math.sqrt(ratio * (ratio - 1))


def _sizes(effect: Estimate, critical: float) -> tuple[float, float]:
    return abs(effect.value), max(abs(effect.value) - critical * effect.std_error, 0.0)


def for_means(
    rows: Arms, groups: list[np.ndarray], effect: Estimate, critical: float
) -> tuple[float, float]:
    """For a continuous outcome, in one group or as the difference between two."""
    deviations = 0.0
    for selected in groups:
        members = selected & rows.has_overlap
        deviations += math.sqrt(
            np.cov(rows.outcome[members], aweights=rows.weights[members]).item()
        )
    if not deviations:
        return _UNKNOWN
    whole, limit = (_LOG_RATIO_PER_SD * size / deviations for size in _sizes(effect, critical))
    return e_value(whole), e_value(limit)


def _risks(rows: Arms, selected: np.ndarray) -> tuple[Estimate, Estimate]:
    """The risk under treatment and under control."""
    control = rows.untreated_mean(selected)
    return weighted_sum([1, 1], [control, rows.effect(selected)]), control


def for_risks(rows: Arms, selected: np.ndarray, critical: float) -> tuple[float, float]:
    """For a binary outcome in one group, from the doubly robust risk ratio."""
    members = selected & rows.has_overlap
    events = [rows.outcome[members & arm].sum() for arm in (rows.treated, ~rows.treated)]
    treated, control = _risks(rows, selected)
    if min(treated.value, control.value, *events) <= 0:
        return _UNKNOWN
    size = abs(math.log(treated.value / control.value))
    error = np.linalg.norm(treated.influence / treated.value - control.influence / control.value)
    return e_value(size), e_value(size - critical * float(error))


def for_risk_gap(
    rows: Arms, selected: np.ndarray, effect: Estimate, critical: float
) -> tuple[float, float]:
    """For the gap between two groups' risk differences, biased in opposite directions.

    A bias factor B can divide or multiply by B the part of each risk that was not observed:
    the treated risk among controls, and the control risk among the treated.
    """
    unobserved = []
    for group in (selected, ~selected) if effect.value > 0 else (~selected, selected):
        members = group & rows.has_overlap
        for risk, arm in zip(_risks(rows, group), (rows.treated, ~rows.treated), strict=True):
            seen = np.average((rows.outcome * arm)[members], weights=rows.weights[members])
            unobserved.append(max(risk.value - float(seen), 0.0))
    divided, multiplied = unobserved[0] + unobserved[3], unobserved[1] + unobserved[2]
    if multiplied <= 0:
        return _UNKNOWN

    def needed(size: float) -> float:
        # B solves size = divided (1 - 1 / B) + multiplied (B - 1).
        middle = size + multiplied - divided
        factor = (middle + math.sqrt(middle**2 + 4 * multiplied * divided)) / (2 * multiplied)
        return e_value(math.log(factor)) if size else 1.0

    whole, limit = _sizes(effect, critical)
    return needed(whole), needed(limit)
