"""A panel's further models: the untreated outcome in each period, and who adopts when.

Each is a penalised regression, whose penalty is the one that best predicts rows that it has not
seen. If none beats a constant, the covariates get no weight.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from crsstat.nuisance.ensemble import Task

_RIDGES = (3.0, 30.0, 300.0)
_LOGIT_RIDGES = (1.0, 20.0)
# Each cohort keeps this much of its overall share, so that every control can stand for it.
_FLOOR = 0.02
# Learns from the marked rows with a penalty, and predicts every row.
_Fit = Callable[[np.ndarray, float], np.ndarray]


def standardised(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The columns that vary in the marked rows, with mean 0 and variance 1 there."""
    varied = matrix[:, np.ptp(matrix[rows], axis=0) > 0]
    return np.asarray((varied - varied[rows].mean(axis=0)) / varied[rows].std(axis=0))


def _cross_fitted(
    fit: _Fit, penalties: tuple[float, ...], folds: np.ndarray
) -> Iterator[np.ndarray]:
    """Predictions with each penalty. Rows outside the folds get the mean of the folds'."""
    numbers = np.unique(folds[folds >= 0])
    for penalty in penalties if len(numbers) > 1 else ():
        parts = [
            np.where(folds < 0, 1 / len(numbers), folds == fold)[:, None]
            * fit((folds >= 0) & (folds != fold), penalty)
            for fold in numbers
        ]
        yield np.sum(parts, axis=0)


def predicted_paths(features: np.ndarray, task: Task, controls: np.ndarray) -> np.ndarray:
    """How far each row's untreated outcome departs from the common path: a column a period."""
    learning = controls & (task.folds >= 0)
    weights = task.weights
    paths = task.target - task.target.mean(axis=1, keepdims=True)
    paths = paths - np.average(paths[learning], axis=0, weights=weights[learning])
    nothing = np.zeros(paths.shape)

    def fit(rows: np.ndarray, penalty: float) -> np.ndarray:
        if not (rows := rows & controls).any():
            return nothing
        centred = features - np.average(features[rows], axis=0, weights=weights[rows])
        weighted = centred[rows].T * weights[rows]
        gram = weighted @ centred[rows] + penalty * np.eye(features.shape[1])
        return np.asarray(features @ np.linalg.solve(gram, weighted @ paths[rows]))

    def loss(predicted: np.ndarray) -> float:
        errors = (paths - predicted)[learning]
        errors -= np.average(errors, axis=0, weights=weights[learning])
        return float(weights[learning] @ (errors**2).sum(axis=1))

    return min([nothing, *_cross_fitted(fit, _RIDGES, task.folds)], key=loss)


def cohort_chances(features: np.ndarray, task: Task, cohorts: int) -> np.ndarray:
    """Each row's chance of each cohort, if it adopts. A control's target is -1."""
    from sklearn.linear_model import LogisticRegression

    cohort = task.target
    weights = task.weights
    learning = (cohort >= 0) & (task.folds >= 0)
    # A cohort may lie wholly among the test rows.
    sizes = np.bincount(cohort[learning], weights[learning], cohorts).clip(0.5)
    shares = np.tile(sizes / sizes.sum(), (len(cohort), 1))

    def fit(rows: np.ndarray, penalty: float) -> np.ndarray:
        rows = rows & learning
        if len(seen := np.unique(cohort[rows])) < 2 or not features.shape[1]:
            return shares
        model = LogisticRegression(C=1 / penalty, max_iter=1_000)
        model.fit(features[rows], cohort[rows], weights[rows])
        chances = shares.copy()
        chances[:, seen] = model.predict_proba(features) * shares[0, seen].sum()
        return np.asarray((1 - _FLOOR) * chances + _FLOOR * shares)

    def loss(chances: np.ndarray) -> float:
        return -float(weights[learning] @ np.log(chances[learning, cohort[learning]]))

    rivals = _cross_fitted(fit, _LOGIT_RIDGES if features.shape[1] else (), task.folds)
    return min([shares, *rivals], key=loss)
