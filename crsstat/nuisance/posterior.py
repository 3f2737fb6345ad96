"""Logistic regression under a normal prior, by Newton's method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from crsstat.nuisance.within import demeaned, with_intercepts

_BLOCK_ROWS = 20_000


@dataclass(frozen=True)
class Mode:
    """The MAP coefficients, the log posterior there (up to a constant), and its curvature."""

    coefficients: np.ndarray
    log_posterior: float
    curvature: np.ndarray


def weighted_gram(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """X'WX, a block of rows at a time so that a large matrix is never copied whole."""
    gram = np.zeros((matrix.shape[1], matrix.shape[1]))
    for start in range(0, len(matrix), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        scaled = matrix[rows] * np.sqrt(weights[rows]).astype(matrix.dtype)[:, None]
        gram += scaled.T @ scaled
    return gram


def logistic_mode(
    matrix: np.ndarray,
    outcome: np.ndarray,
    precision: np.ndarray,
    *,
    mean: np.ndarray | None = None,
    weights: np.ndarray | None = None,
    start: np.ndarray | None = None,
    tolerance: float = 1e-9,
    blocks: np.ndarray | None = None,
) -> Mode:
    """Maximise the weighted log-likelihood less (w - mean)' precision (w - mean) / 2.

    The search stops when a further step promises a gain below `tolerance`. Each of the `blocks`
    has a free intercept.
    """
    centre = np.zeros(matrix.shape[1]) if mean is None else mean
    weights = np.ones(len(outcome)) if weights is None else weights

    def evaluate(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        index = (matrix @ coefficients.astype(matrix.dtype)).astype(float)
        index = with_intercepts(index, outcome, blocks, weights, binary=True)
        gap = coefficients - centre
        softplus = np.maximum(index, 0) + np.log1p(np.exp(-np.abs(index)))
        return float(weights @ (outcome * index - softplus) - gap @ precision @ gap / 2), index

    coefficients = centre if start is None else start
    value, index = evaluate(coefficients)
    for _ in range(100):
        fitted = expit(index)
        residual = (weights * (outcome - fitted)).astype(matrix.dtype)
        gradient = residual @ matrix - precision @ (coefficients - centre)
        spread = weights * fitted * (1 - fitted)
        curvature = weighted_gram(demeaned(matrix, blocks, spread), spread) + precision
        step = np.linalg.solve(curvature, gradient)
        if gradient @ step / 2 < tolerance:
            break
        for _ in range(30):
            trial, trial_index = evaluate(coefficients + step)
            if trial > value:
                break
            step = step / 2
        else:
            break
        coefficients = coefficients + step
        value = trial
        index = trial_index
    return Mode(coefficients, value, curvature)
