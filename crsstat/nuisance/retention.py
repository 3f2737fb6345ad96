"""Weights by which the rows that were kept stand for those that were dropped too."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from crsstat.nuisance.cross_fitting import FOLDS, learning_weights
from crsstat.nuisance.ensemble import Ensemble, Task
from crsstat.nuisance.learners import make_features
from crsstat.parallel import Runtime

# No row stands for more than this many times as many people as the usual one.
_MOST_WEIGHT = 10.0


class Retention(NamedTuple):
    """Each row's weight, and the share of everyone whose like was hardly ever kept."""

    weights: np.ndarray
    unmatched_share: float = 0.0


def retention_weights(
    matrix: np.ndarray,
    kept: np.ndarray,
    weights: np.ndarray,
    clusters: np.ndarray | None,
    runtime: Runtime,
) -> Retention:
    """P(kept) / P(kept | x) for each kept row, and 0 for the others.

    These are inverse probability weights (Robins, Rotnitzky and Zhao 1994). The chances are
    cross-fitted on the `matrix`, among the rows that have `weights`. Where the covariates do not
    predict the loss they are constant, and every kept row counts as 1.
    """
    counted = weights > 0
    if kept[counted].all() or not matrix.shape[1]:
        return Retention(1.0 * kept)
    units = np.arange(len(kept))
    if clusters is not None:
        # A row whose cluster is unknown is a unit by itself.
        units = np.unique(np.where(clusters < 0, -1 - units, clusters), return_inverse=True)[1]
    folds = runtime.folds().permutation(units.max() + 1)[units] % FOLDS
    task = Task(
        target=1.0 * kept,
        binary=True,
        weights=learning_weights(weights, counted),
        units=units,
        folds=np.where(counted, folds, -1),
    )
    model = Ensemble(make_features(matrix, counted), task, runtime)
    if model.has_learned():
        # Without these, a sixth of the bias is left where two covariates together decide the loss.
        model.add_trees_alone(task.folds)
    chance = model.predict()[:, 0]
    if np.ptp(chance) == 0:
        return Retention(1.0 * kept)
    inverse = np.average(kept, weights=weights) / chance
    unmatched_share = float(np.average(inverse > _MOST_WEIGHT, weights=weights))
    return Retention(kept * np.minimum(inverse, _MOST_WEIGHT), unmatched_share)
