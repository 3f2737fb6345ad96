"""One fold of the default nuisance learner: a ridge regression, then trees on what it misses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from crsstat.nuisance.posterior import logistic_mode, weighted_gram
from crsstat.nuisance.within import demeaned, with_intercepts

_TREE_BINS = 254
_TREE_COLUMNS = 100
_MAX_TREE_ROWS = 200_000
_RATE = 0.25
_MOST_TREES = 400
# Boosting goes on while this many trees remove this share of the error that the ridge left.
_PATIENCE = 10
_PAYS = 0.002
# How many slopes' worth of evidence the common penalty counts for against a slope's own.
_COMMON_WEIGHT = 0.3
_SKEWED = 1.0
_MANY_VALUES = 16


@dataclass(frozen=True)
class Features:
    """The matrix for every row: standardised for the ridge, and binned for the trees."""

    scaled: np.ndarray
    binned: np.ndarray

    @property
    def width(self) -> int:
        """The matrix's number of columns."""
        return int(self.binned.shape[1])


def make_features(matrix: np.ndarray, learning: np.ndarray) -> Features:
    """Scale and bin the matrix by what the learning rows show."""
    scaled = np.ones((len(matrix), matrix.shape[1] + 1), dtype=np.float32)
    binned = np.empty(matrix.shape, dtype=np.uint8)
    ranks = []
    for position in range(matrix.shape[1]):
        column = matrix[:, position]
        seen = np.sort(column[learning])
        edges = seen[np.flatnonzero(np.append(seen[1:] != seen[:-1], True))]
        if len(edges) > _TREE_BINS:
            edges = np.unique(seen[np.arange(_TREE_BINS) * len(seen) // _TREE_BINS])
        binned[:, position] = np.searchsorted(edges, column)
        spread = seen.std()
        standard = (np.clip(column, seen[0], seen[-1]) - seen.mean()) / (spread or 1.0)
        # One wild value must not drive a linear prediction.
        scaled[:, position + 1] = np.clip(standard, -6, 6)
        # A line through a long tail, such as income's, overshoots. Its ranks let it bend.
        if len(edges) >= _MANY_VALUES and abs(np.mean(standard[learning] ** 3)) > _SKEWED:
            rank = np.searchsorted(seen, column) / len(seen)
            ranks.append(((rank - 0.5) * np.sqrt(12)).astype(np.float32))
    return Features(np.column_stack([scaled, *ranks]) if ranks else scaled, binned)


def posterior_mode(
    matrix: np.ndarray,
    target: np.ndarray,
    weights: np.ndarray,
    binary: bool,
    mean: np.ndarray,
    precision: np.ndarray,
    start: np.ndarray | None = None,
    tolerance: float = 0.05,
    blocks: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mode and curvature of a logistic or linear regression.

    Each of the `blocks` has a free intercept, which uses up one of its rows.
    """
    left = (
        1.0 if blocks is None else max(1 - np.count_nonzero(np.bincount(blocks)) / len(blocks), 0)
    )
    if binary:
        mode = logistic_mode(
            matrix,
            target,
            np.diag(precision),
            mean=mean,
            weights=weights * left,
            start=start,
            tolerance=tolerance,
            blocks=blocks,
        )
        return mode.coefficients, mode.curvature
    matrix = demeaned(matrix, blocks, weights)
    target = demeaned(target, blocks, weights)
    residual = target - matrix @ (mean if start is None else start).astype(matrix.dtype)
    weights = left * weights / max(np.average(residual**2, weights=weights), 1e-4)
    curvature = weighted_gram(matrix, weights) + np.diag(precision + 1e-6 * weights.sum())
    gap = weights * (target - matrix @ mean.astype(matrix.dtype))
    return mean + np.linalg.solve(curvature, gap.astype(matrix.dtype) @ matrix), curvature


class FoldFitter:
    """Fits one fold after another. The first fold settles the number of trees."""

    def __init__(
        self,
        features: Features,
        target: np.ndarray,
        binary: bool,
        weights: np.ndarray,
        arms: np.ndarray,
        n_arms: int,
        seed: int,
        blocks: np.ndarray | None,
        with_ridge: bool,
    ) -> None:
        self.features = features
        self.target = target
        self.binary = binary
        self.weights = weights
        self.arms = arms
        self.n_arms = n_arms
        self.seed = seed
        self.blocks = blocks
        self.with_ridge = with_ridge
        self.trees: int | None = None

    def predict(self, fitted: np.ndarray, held_out: np.ndarray, scored: np.ndarray) -> np.ndarray:
        """The linear part and the trees' part of the index, for the scored rows and each arm."""
        slopes = self.ridge_by_arm(fitted) if self.with_ridge else self.arm_means(fitted)
        index = self.features.scaled @ slopes.astype(np.float32)
        observed = index[np.arange(len(index)), self.arms]
        if self.blocks is not None:
            parts = 3 * self.blocks + fitted + 2 * held_out
            observed = with_intercepts(observed, self.target, parts, self.weights, self.binary)
        # The stack refits the intercepts. A fold's own would be anti-correlated with its rows.
        linear = index[scored] - slopes[0]
        return np.stack([linear, self.boost(observed, fitted, held_out, scored)])

    def arm_means(self, rows: np.ndarray) -> np.ndarray:
        """Coefficients like the ridge's, with an intercept for each arm and no slopes."""
        slopes = np.zeros((self.features.scaled.shape[1], self.n_arms))
        levels = np.eye(self.n_arms)[self.arms[rows]]
        blocks = None if self.blocks is None else self.blocks[rows]
        slopes[0] = posterior_mode(
            levels,
            target=self.target[rows],
            weights=self.weights[rows],
            binary=self.binary,
            mean=slopes[0],
            precision=np.full(self.n_arms, 0.05),
            blocks=blocks,
        )[0]
        return slopes

    def ridge_by_arm(self, rows: np.ndarray) -> np.ndarray:
        """Slopes common to the arms, then each arm's own, shrunk towards the common ones."""
        matrix = self.features.scaled[rows]
        width = self.features.scaled.shape[1]
        if self.n_arms == 1:
            return self.ridge(matrix, rows, np.zeros(width), [0])[:, None]
        both = np.column_stack([matrix, np.eye(self.n_arms, dtype=np.float32)[self.arms[rows], 1:]])
        free = [0, *range(width, both.shape[1])]
        common = self.ridge(both, rows, np.zeros(both.shape[1]), free)
        by_arm = []
        for arm, shift in enumerate([0.0, *common[width:]]):
            mean = common[:width] + shift * (np.arange(width) == 0)
            members = rows & (self.arms == arm)
            by_arm.append(self.ridge(matrix[members[rows]], members, mean, [0]))
        return np.column_stack(by_arm)

    def ridge(
        self, matrix: np.ndarray, rows: np.ndarray, mean: np.ndarray, free: list[int]
    ) -> np.ndarray:
        """Ridge regression whose penalties maximise the evidence (MacKay's updates).

        Each slope β has its own, pulled towards the common one, so that a few strong confounders
        are not shrunk for the sake of many idle covariates. With g = 1 − penalty × Var(β), MacKay's
        (1992) update is g / (β − mean)². The pull, by `_COMMON_WEIGHT`, is this package's own.
        """
        if not rows.any():
            return mean
        shrunk = ~np.isin(np.arange(len(mean)), free)
        precision = np.where(shrunk, 30.0, 0.05)
        coefficients = None
        for _ in range(4):
            coefficients, curvature = posterior_mode(
                matrix,
                self.target[rows],
                self.weights[rows],
                self.binary,
                mean,
                precision,
                coefficients,
                blocks=None if self.blocks is None else self.blocks[rows],
            )
            effective = (1 - precision * np.diag(np.linalg.inv(curvature)))[shrunk].clip(0)
            squares = (coefficients - mean)[shrunk] ** 2
            common = max(squares.sum(), 1e-12) / max(effective.sum(), 1e-6)
            updated = (effective + _COMMON_WEIGHT) / (squares + _COMMON_WEIGHT * common)
            precision[shrunk] = np.clip(updated, 0.3, 1e6)
        return np.asarray(coefficients)

    def likeliest_columns(self, rows: np.ndarray) -> np.ndarray:
        """The columns across whose ranges the target differs most. The ridge sees them all."""
        binned = self.features.binned[rows]
        arms = self.arms[rows]
        weights = self.weights[rows]
        if binned.shape[1] <= _TREE_COLUMNS:
            return np.arange(binned.shape[1])
        means = np.bincount(arms, weights * self.target[rows]) / np.bincount(arms, weights).clip(
            1e-300
        )
        gaps = weights * (self.target[rows] - means[arms])
        noise = gaps @ gaps / weights.sum()
        evidence = []
        for column in binned.T:
            cells = (column // (1 + column.max() // 8)).astype(np.intp) * self.n_arms + arms
            sums = np.bincount(cells, gaps)
            sizes = np.bincount(cells, weights)
            evidence.append((sums[sizes > 0] ** 2 / sizes[sizes > 0] - noise).sum())
        return np.sort(np.argsort(evidence, kind="stable")[-_TREE_COLUMNS:])

    def boost(
        self, index: np.ndarray, fitted: np.ndarray, held_out: np.ndarray, scored: np.ndarray
    ) -> np.ndarray:
        """Boosted trees on the working residual of the linear index."""
        from sklearn import config_context
        from sklearn.ensemble import HistGradientBoostingRegressor

        if self.trees == 0 or fitted.sum() < 100:
            return np.zeros((scored.sum(), self.n_arms))
        mean = expit(index) if self.binary else index
        curvature = np.maximum(mean * (1 - mean), 0.02) if self.binary else np.ones(len(index))
        residual = (self.target - mean) / curvature
        weights = self.weights * curvature

        def inputs(rows: np.ndarray, arm: Any) -> np.ndarray:
            binned = self.features.binned[rows][:, columns]
            flags = np.eye(self.n_arms, dtype=np.uint8)[np.broadcast_to(arm, len(binned))]
            # Among several arms, the control needs a column of its own to be split off at once.
            matrix = np.column_stack([binned, flags if self.n_arms > 2 else flags[:, 1:]])
            # scikit-learn sorts and bins one column at a time, which is quicker in this order.
            return np.asfortranarray(matrix, dtype=float)

        def thinned(rows: np.ndarray) -> np.ndarray:
            positions = np.flatnonzero(rows)
            chosen = np.random.default_rng(self.seed).permutation(len(positions))[:_MAX_TREE_ROWS]
            return positions[np.sort(chosen)]

        rows = thinned(fitted)
        checks = thinned(held_out)
        columns = self.likeliest_columns(rows)
        model = HistGradientBoostingRegressor(
            learning_rate=_RATE,
            max_iter=self.trees or _MOST_TREES,
            max_leaf_nodes=int(np.clip(len(rows) ** 0.25 + 1, 3, 10)),
            min_samples_leaf=20,
            l2_regularization=5 * float(weights[rows].mean()),
            early_stopping=self.trees is None,
            n_iter_no_change=_PATIENCE,
            tol=_PAYS
            * float(np.average(residual[checks] ** 2, weights=weights[checks] + 1e-300))
            / 2,
            random_state=self.seed,
        )
        validation = {}
        if self.trees is None:
            validation = {"X_val": inputs(checks, self.arms[checks]), "y_val": residual[checks]}
            validation["sample_weight_val"] = weights[checks]
        with config_context(assume_finite=True, skip_parameter_validation=True):
            model.fit(inputs(rows, self.arms[rows]), residual[rows], weights[rows], **validation)
        if self.trees is None:
            losses = -np.asarray(model.validation_score_)
            # On the chi-squared scale, an improvement below 2 is what noise gives.
            useful = (losses[0] - losses.min()) * len(checks) > 2 * losses[0]
            self.trees = int(losses.argmin()) + 2 if useful else 0
            if not useful:
                return np.zeros((scored.sum(), self.n_arms))
        return np.column_stack([model.predict(inputs(scored, arm)) for arm in range(self.n_arms)])
