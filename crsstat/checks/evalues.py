"""E-values: the risk ratio by which a confounder must be tied to both treatment and outcome.

Each function gives the E-value of the estimate, and that of the confidence limit nearest zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from crsstat.inference.arms import Arms
from crsstat.inference.estimates import Estimate, weighted_sum
from crsstat.inference.score_set import ScoreSet

# VanderWeele and Ding's conversion: an effect of d standard deviations is a ratio of exp(0.91 d).
_LOG_RATIO_PER_SD = 0.91
_UNKNOWN = np.nan, np.nan


def e_value(log_ratio: float) -> float:
    """The E-value of a bias factor, given as its logarithm. It is 1 when no bias is needed.

    For a factor B, it is B + √(B (B − 1)) (VanderWeele and Ding 2017).

    >>> round(e_value(math.log(3.9)), 2)
    7.26
    """
    ratio = math.exp(min(max(log_ratio, 0.0), 300.0))
    return ratio + math.sqrt(ratio * (ratio - 1))


def _sizes(effect: Estimate, critical: float) -> tuple[float, float]:
    return abs(effect.value), max(abs(effect.value) - critical * effect.std_error, 0.0)


def for_means(
    scores: ScoreSet, groups: list[np.ndarray], effect: Estimate, critical: float
) -> tuple[float, float]:
    """For a continuous outcome, in one group or as the difference between two."""
    deviations = sum(_mean(scores, selected, _deviation) for selected in groups)
    if not deviations:
        return _UNKNOWN
    whole, limit = (_LOG_RATIO_PER_SD * size / deviations for size in _sizes(effect, critical))
    return e_value(whole), e_value(limit)


def _mean(
    scores: ScoreSet, selected: np.ndarray, figure: Callable[[Arms, np.ndarray], float]
) -> float:
    """A figure of the group's rows with overlap, as a mean over the imputations."""
    pairs = scores.paired(selected & scores.arms.has_overlap)
    return float(np.mean([figure(imputation.arms, members) for imputation, members in pairs]))


def _deviation(arms: Arms, members: np.ndarray) -> float:
    return math.sqrt(np.cov(arms.outcome[members], aweights=arms.weights[members]).item())


def _seen_risk(arms: Arms, members: np.ndarray, arm: int) -> float:
    """The arm's events, for each person in the population."""
    events = arms.weights @ (arms.outcome * (members & (arms.arm == arm)))
    return float(events / (arms.population @ members))


def _risks(scores: ScoreSet, selected: np.ndarray) -> tuple[Estimate, Estimate]:
    """The risk under treatment and under control."""
    control = scores.estimate(lambda s, rows: s.arms_for(rows).untreated_mean(rows), selected)
    return weighted_sum([1, 1], [control, scores.effect(selected)]), control


def for_risks(scores: ScoreSet, selected: np.ndarray, critical: float) -> tuple[float, float]:
    """For a binary outcome in one group, from the doubly robust risk ratio."""
    events = [_mean(scores, selected, partial(_seen_risk, arm=arm)) for arm in (0, 1)]
    treated, control = _risks(scores, selected)
    if min(treated.value, control.value, *events) <= 0:
        return _UNKNOWN
    size = abs(math.log(treated.value / control.value))
    error = np.linalg.norm(treated.influence / treated.value - control.influence / control.value)
    return e_value(size), e_value(size - critical * float(error))


def for_risk_gap(
    scores: ScoreSet, selected: np.ndarray, effect: Estimate, critical: float
) -> tuple[float, float]:
    """For the gap between two groups' risk differences, biased in opposite directions.

    A bias factor B can divide or multiply by B the part of each risk that was not observed:
    the treated risk among controls, and the control risk among the treated.
    """
    unobserved = []
    for group in (selected, ~selected) if effect.value > 0 else (~selected, selected):
        for risk, arm in zip(_risks(scores, group), (1, 0), strict=True):
            # The effect on the treated leaves no treated risk unobserved, and all of the control's.
            is_in_population = arm == 1 or not scores.arms.on_treated
            seen = _mean(scores, group, partial(_seen_risk, arm=arm)) * is_in_population
            unobserved.append(max(risk.value - seen, 0.0))
    divided = unobserved[0] + unobserved[3]
    multiplied = unobserved[1] + unobserved[2]
    if multiplied <= 0:
        return _UNKNOWN

    def needed(size: float) -> float:
        # B solves size = divided (1 - 1 / B) + multiplied (B - 1).
        middle = size + multiplied - divided
        factor = (middle + math.sqrt(middle**2 + 4 * multiplied * divided)) / (2 * multiplied)
        return e_value(math.log(factor)) if size else 1.0

    whole, limit = _sizes(effect, critical)
    return needed(whole), needed(limit)
