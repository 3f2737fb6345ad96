"""Cross-fitting the user's own scikit-learn estimator."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np

from crsstat.errors import CRSError
from crsstat.nuisance.ensemble import Task
from crsstat.nuisance.within import group_means
from crsstat.parallel import Runtime


def check_learner(argument: str, learner: Any, example: str = "LogisticRegression()") -> None:
    """Refuse what is not an estimator."""
    # A stack gains its predict only when fitted, so ask its class too.
    predicts = any(hasattr(owner, "predict") for owner in (learner, type(learner)))
    suits = predicts and all(hasattr(learner, name) for name in ("fit", "get_params"))
    if learner is not None and (not suits or isinstance(learner, type)):
        raise CRSError(
            f"{argument} must be a scikit-learn estimator, such as {example}; got {learner!r}."
        )


def cross_predict_with(
    learner: Any, matrix: np.ndarray, task: Task, runtime: Runtime
) -> np.ndarray:
    """Cross-fit the user's scikit-learn estimator, separately in each arm."""
    if task.blocks is not None and task.shares is not None:
        # Given its block's means, a row's own values tell what differs within blocks (Mundlak).
        means = group_means(matrix, task.blocks, task.weights)
        matrix = np.column_stack([matrix, means, task.shares])
    learning = task.folds >= 0
    n_folds = task.folds.max() + 1
    arms = (
        [learning]
        if task.arms is None
        else [learning & (task.arms == k) for k in range(task.n_arms)]
    )
    predictions = np.zeros((len(matrix), len(arms)))
    name = type(learner).__name__
    seed = runtime.child("nuisance").seed
    for fold in runtime.track(range(n_folds), "Modelling"):
        held_out = task.folds == fold
        scored = held_out | ~learning
        for position, arm in enumerate(arms):
            rows = arm & ~held_out
            target = task.target[rows]
            try:
                # Classifiers refuse a single class, which a rare outcome can leave in a fold.
                values = target[:1]
                if np.ptp(target):
                    model = fitted_copy(learner, matrix[rows], target, task.weights[rows], seed)
                    values = _expected_value(model, matrix[scored], target, task.binary)
            except (TypeError, ValueError, AttributeError) as error:
                raise CRSError(
                    f"The learner {name} failed: {error} It must suit the outcome's family."
                ) from error
            predictions[scored, position] += np.where(held_out[scored], 1, 1 / n_folds) * values
    if not np.isfinite(predictions).all():
        raise CRSError(f"The learner {name} predicted missing or infinite values. Use another.")
    return predictions


def fitted_copy(
    learner: Any, matrix: np.ndarray, target: np.ndarray, weights: np.ndarray, seed: int
) -> Any:
    """A seeded copy of the learner, fitted with the weights."""
    from sklearn import config_context
    from sklearn.base import clone

    model = clone(copy.deepcopy(learner))
    options = {}
    for part in _parts(model):
        if getattr(part, "random_state", 0) is None:
            part.random_state = seed
    if np.ptp(weights) and (keyword := _weight_keyword(model)):
        options = {keyword: weights}
    elif np.ptp(weights):
        # Evenly spaced draws repeat each row in proportion to its weight, with little noise.
        draws = (np.arange(len(weights)) + np.random.default_rng(seed).random()) / len(weights)
        rows = np.searchsorted(weights.cumsum()[:-1] / weights.sum(), draws)
        matrix = matrix[rows]
        target = target[rows]
    with config_context(enable_metadata_routing=False):
        model.fit(matrix, target, **options)
    return model


def _children(part: Any) -> list[Any]:
    if hasattr(part, "get_params") and not isinstance(part, type):
        return list(part.get_params(deep=False).values())
    if isinstance(part, dict):
        return list(part.values())
    return list(part) if isinstance(part, (list, tuple)) else []


def _parts(whole: Any) -> Iterator[Any]:
    """An estimator and all within it, such as its splitter and the candidates in its grid."""
    if not isinstance(whole, type):
        yield whole
        for child in _children(whole):
            yield from _parts(child)


def _weight_keyword(model: Any) -> str:
    """The keyword by which `fit` hands weights to every predictor within. Blank if none does."""
    if hasattr(model, "steps"):
        name, last = model.steps[-1]
        return (keyword := _weight_keyword(last)) and f"{name}__{keyword}"
    inner = [part for part in _parts(_children(model)) if hasattr(type(part), "predict")]
    if hasattr(model, "refit") or hasattr(model, "regressor"):
        # A search, or a transformed target, passes its keywords on as they are.
        wrapped = getattr(model, "estimator", getattr(model, "regressor", None))
        keyword = "sample_weight" if wrapped is None else _weight_keyword(wrapped)
        return keyword if all(map(_takes_weights, inner)) else ""
    plain = all(_takes_weights(part) and not hasattr(part, "steps") for part in inner)
    return "sample_weight" if plain and _takes_weights(model) else ""


def _takes_weights(model: Any) -> bool:
    parameters = inspect.signature(model.fit).parameters.values()
    return any(p.name == "sample_weight" or p.kind is p.VAR_KEYWORD for p in parameters)


def _expected_value(model: Any, matrix: np.ndarray, target: np.ndarray, binary: bool) -> np.ndarray:
    from sklearn.base import ClassifierMixin, is_classifier

    # scikit-learn's own test misses a class that lists its mixin last, so go by what it can do.
    if hasattr(model, "predict_proba"):
        classes = np.asarray(getattr(model, "classes_", np.unique(target)), dtype=float)
        return np.asarray(model.predict_proba(matrix) @ classes)
    if isinstance(model, ClassifierMixin) or hasattr(model, "classes_") or is_classifier(model):
        raise TypeError("it gives classes, not probabilities.")
    values = np.ravel(model.predict(matrix))
    return np.clip(values, 0, 1) if binary else values
