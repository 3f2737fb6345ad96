"""The logit given each block's number of events, which needs no intercepts.

statsmodels' own loops over the blocks in Python, and takes neither weights nor large blocks.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from crsstat.nuisance.posterior import weighted_gram
from crsstat.nuisance.within import demeaned, with_intercepts

# In a larger block, fitting the intercept inflates the coefficients by under 1%.
_EXACT_ROWS = 100
# Points on the unit circle. Such a block's events have a standard deviation of at most 5.
_POINTS = 41
_STEPS = 40


@dataclass(frozen=True)
class ConditionalFit:
    """The coefficients, the curvature there, and each row's part of the gradient."""

    coefficients: np.ndarray
    curvature: np.ndarray
    scores: np.ndarray
    converged: bool


def conditional_chances(index: np.ndarray, outcome: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Each row's chance of the event, given how many rows of its block had it.

    The chance of that total, with and without the row, comes from its characteristic function.
    """
    chance = expit(with_intercepts(index, outcome, blocks, np.ones(len(index)), binary=True))
    sizes = np.bincount(blocks)
    rows = np.flatnonzero(sizes[blocks] <= _EXACT_ROWS)
    if not len(rows):
        return np.asarray(chance)
    points = min(int(sizes[blocks[rows]].max() + 1) | 1, _POINTS)
    # The other half of the circle holds the complex conjugates.
    angles = 2 * np.pi * np.arange(points // 2 + 1) / points
    counted = np.where(angles > 0, 2.0, 1.0)
    events = chance[rows, None] * np.exp(1j * angles)
    factors = 1 - chance[rows, None] + events
    members = csr_array((np.ones(len(rows)), (blocks[rows], np.arange(len(rows)))))
    whole = np.exp(members @ (np.log(factors) - 1j * np.outer(outcome[rows], angles)))[blocks[rows]]
    chance[rows] = (whole * events / factors).real @ counted / (whole.real @ counted)
    return np.asarray(chance.clip(0, 1))


def conditional_logit(
    matrix: np.ndarray,
    outcome: np.ndarray,
    blocks: np.ndarray,
    weights: np.ndarray,
    prior: np.ndarray,
) -> ConditionalFit:
    """Solve the conditional score equations, under a normal prior of this precision.

    They are Σ w x (y − P(y = 1 | the block's total)) = prior × β, for a `matrix` (n, p) and a
    `prior` (p, p). This is the conditional likelihood of Chamberlain (1980).
    """
    coefficients = np.zeros(matrix.shape[1])
    sizes = np.bincount(blocks)[blocks]
    for _ in range(_STEPS):
        chance = conditional_chances(matrix @ coefficients, outcome, blocks)
        spread = weights * chance * (1 - chance)
        centred = demeaned(matrix, blocks, spread)
        scores = centred * (weights * (outcome - chance))[:, None]
        # Hájek's approximation, which is exact for pairs.
        curvature = weighted_gram(centred, spread * sizes / np.maximum(sizes - 1, 1)) + prior
        gradient = scores.sum(axis=0) - prior @ coefficients
        step = np.linalg.lstsq(curvature, gradient, rcond=1e-14)[0]
        if np.abs(step).max() < 1e-7:
            determined = np.linalg.eigvalsh(curvature)[0] > 1e-5
            return ConditionalFit(coefficients, curvature, scores, bool(determined))
        coefficients = coefficients + step / max(np.abs(step).max() / 2, 1)
    return ConditionalFit(coefficients, curvature, scores, False)
