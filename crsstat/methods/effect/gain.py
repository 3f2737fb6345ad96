"""Searching for the largest total gain, with a model of the effect to steady the rows' scores."""

from __future__ import annotations

import numpy as np

from crsstat.methods.effect.pool import Pool
from crsstat.methods.effect.residuals import Residuals, surplus
from crsstat.methods.effect.search import Searcher

# The weight of a row's own score beside the model's.
_SCORE_WEIGHT = 0.3
# That blend is less noisy than the scores, and needs only this share of the prior.
_PRIOR_SHARE = 0.1
# Below this much modelled signal the prior fades, or it would leave hardly any rule.
_FAINT = 4.0
# However much data there is, a nat of prior must buy this share of the modelled variation.
_PARSIMONY = 0.001
# How fast a frontier's threshold rises with support, in standard deviations of the effect.
_SLOPE = 8.0


def gain_searcher(
    pool: Pool,
    scores: Residuals,
    effect: np.ndarray,
    threshold: float,
    strength: float,
    share: float | None = None,
) -> Searcher:
    """A search for the largest total of effect less `threshold`, both measured from the average.

    `effect` is a model's, (n,). With a `share`, the threshold rises as the subgroup outgrows it.
    The objective is `surplus`. Its scale and the prior's strength are this package's own
    heuristics.
    """
    blended = scores.blended(effect, _SCORE_WEIGHT)
    total = scores.information.sum()
    spread = max(float(effect.std()), 0.1 * total**-0.5)
    signal = spread**2 * total
    strength *= _PRIOR_SHARE * signal / (signal + _FAINT) + _PARSIMONY * signal
    objective = surplus(blended, threshold, 2 * spread, share or 0, _SLOPE * spread if share else 0)
    return Searcher(pool, blended, objective, strength)
