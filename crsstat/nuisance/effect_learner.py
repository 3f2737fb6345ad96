"""A flexible model of who gains most, which ranks people without rules."""

from __future__ import annotations

from typing import Any

import numpy as np

from crsstat.errors import CRSError
from crsstat.nuisance.user_learners import fitted_copy

_MOST_FOREST_ROWS = 20_000
# Candidates for the ridge's penalty, for each row.
_PENALTIES = np.geomspace(1e-3, 10, 9)


def predicted_effect(
    learner: Any,
    features: np.ndarray,
    target: np.ndarray,
    weights: np.ndarray,
    new: np.ndarray,
    seed: int,
) -> np.ndarray:
    """Predict for `new` rows by the user's regressor, or else by a ridge and a forest alike."""
    if learner is None:
        forest = forest_effect(features, target, weights, new, seed)
        return (_ridge_effect(features, target, weights, new) + forest) / 2
    name = type(learner).__name__
    remedy = (
        "learner must be a regressor, such as LinearRegression(). Leave it out for the default."
    )
    try:
        model = fitted_copy(learner, features.astype(float), target, weights, seed)
        predicted = np.ravel(model.predict(new.astype(float))).astype(float)
    except Exception as error:
        raise CRSError(f"The learner {name} failed: {error} {remedy}") from error
    if predicted.shape != (len(new),) or not np.isfinite(predicted).all():
        raise CRSError(f"The learner {name} did not predict one finite number a row. {remedy}")
    return predicted


def _ridge_effect(
    features: np.ndarray, target: np.ndarray, weights: np.ndarray, new: np.ndarray
) -> np.ndarray:
    from sklearn.linear_model import RidgeCV

    model = RidgeCV(_PENALTIES * len(target)).fit(features.astype(float), target, weights)
    return np.asarray(model.predict(new.astype(float)))


def forest_effect(
    features: np.ndarray, target: np.ndarray, weights: np.ndarray, new: np.ndarray, seed: int
) -> np.ndarray:
    """The predictions of extremely randomised trees, whose leaves grow with the rows."""
    from sklearn.ensemble import ExtraTreesRegressor

    rows = min(len(target), _MOST_FOREST_ROWS)
    forest = ExtraTreesRegressor(
        n_estimators=50,
        min_samples_leaf=max(10, int(rows**0.5 / 2.5)),
        max_features=min(-(-features.shape[1] // 3), 40),
        bootstrap=True,
        max_samples=rows,
        random_state=seed,
    )
    # Trees stop splitting below a fixed impurity, so the outcome's unit must not show.
    unit = float(np.sqrt(np.average(target**2, weights=weights))) or 1.0
    return np.asarray(unit * forest.fit(features, target / unit, weights).predict(new))
