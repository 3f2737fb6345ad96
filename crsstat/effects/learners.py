"""The default nuisance learner: a ridge regression, with boosted trees on what it misses.

Each part is cross-fitted, and is kept only as far as it predicts rows that it has not seen.
In an experiment the propensity therefore shrinks to a constant.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from crsstat.effects.posterior import logistic_mode

_TREE_BINS = 32
_MAX_TREE_ROWS = 200_000
_EVIDENCE_TO_KEEP = 1.5


@dataclass(frozen=True)
class Features:
    """The design for every row: standardised for the ridge, and binned for the trees."""

    scaled: np.ndarray
    binned: np.ndarray


@dataclass(frozen=True)
class Task:
    """What to predict. `folds` numbers the rows to learn from, and is -1 for the others.

    With `arms`, the target is predicted under each of the two arms.
    """

    target: np.ndarray
    binary: bool
    weights: np.ndarray
    clusters: np.ndarray | None
    folds: np.ndarray
    arms: np.ndarray | None = None


def make_features(design: np.ndarray, learning: np.ndarray) -> Features:
    """Scale and bin the design by what the learning rows show."""
    scaled = np.ones((len(design), design.shape[1] + 1), dtype=np.float32)
    binned = np.empty(design.shape, dtype=np.uint8)
    for position in range(design.shape[1]):
        column = design[:, position]
        seen = np.sort(column[learning])
        edges = np.unique(seen[np.arange(_TREE_BINS) * len(seen) // _TREE_BINS])
        if len(edges) < _TREE_BINS / 2:
            edges = np.union1d(edges, seen[:1] if len(np.unique(seen)) > 64 else np.unique(seen))
        binned[:, position] = np.searchsorted(edges, column)
        spread = seen.std()
        standard = (np.clip(column, seen[0], seen[-1]) - seen.mean()) / (spread or 1.0)
        # One wild value must not drive a linear prediction.
        scaled[:, position + 1] = np.clip(standard, -6, 6)
    return Features(scaled, binned)


def cross_predict(features: Features, task: Task, seed: int) -> np.ndarray:
    """Predict every row from models that did not learn from it: a column for each arm."""
    learning = task.folds >= 0
    arms = np.zeros(len(learning), dtype=int) if task.arms is None else task.arms.astype(int)
    n_arms, n_folds = 1 + (task.arms is not None), task.folds.max() + 1
    centre, spread = 0.0, 1.0
    if not task.binary:
        centre, spread = task.target[learning].mean(), task.target[learning].std() or 1.0
    target = (task.target - centre) / spread
    # Weighted rows carry less information than their number suggests.
    mass = task.weights * task.weights[learning].sum() / (task.weights[learning] ** 2).sum()

    parts = np.zeros((2, len(learning), n_arms))
    fitter = _FoldFitter(features, target, task.binary, mass, arms, n_arms, seed)
    for fold in range(n_folds if features.binned.shape[1] else 0):
        own = task.folds == fold
        scored = own | ~learning
        share = np.where(own[scored], 1.0, 1 / n_folds)[:, None]
        parts[:, scored] += share * fitter.predict(learning & ~own, own, scored)

    index = _stack(parts, target, task, mass, arms)
    return expit(index) if task.binary else centre + spread * index


def _solve(
    design: np.ndarray,
    target: np.ndarray,
    mass: np.ndarray,
    binary: bool,
    mean: np.ndarray,
    precision: np.ndarray,
    start: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mode and curvature of a logistic or linear regression."""
    if binary:
        mode = logistic_mode(
            design, target, np.diag(precision), mean=mean, weights=mass, start=start, tolerance=0.05
        )
        return mode.coefficients, mode.curvature
    residual = target - design @ (mean if start is None else start).astype(design.dtype)
    mass = mass / max(np.average(residual**2, weights=mass), 1e-4)
    scaled = design * np.sqrt(mass).astype(design.dtype)[:, None]
    curvature = scaled.T @ scaled + np.diag(precision + 1e-6 * mass.sum())
    gap = mass * (target - design @ mean.astype(design.dtype))
    return mean + np.linalg.solve(curvature, gap.astype(design.dtype) @ design), curvature


class _FoldFitter:
    """Fits one fold after another. The first fold settles the number of trees."""

    def __init__(
        self,
        features: Features,
        target: np.ndarray,
        binary: bool,
        mass: np.ndarray,
        arms: np.ndarray,
        n_arms: int,
        seed: int,
    ) -> None:
        self.features, self.target, self.binary, self.mass = features, target, binary, mass
        self.arms, self.n_arms, self.seed = arms, n_arms, seed
        self.trees: int | None = None

    def predict(self, fitted: np.ndarray, own: np.ndarray, scored: np.ndarray) -> np.ndarray:
        """The linear part and the trees' part of the index, for the scored rows and each arm."""
        slopes = self.ridge_by_arm(fitted)
        index = self.features.scaled @ slopes.astype(np.float32)
        observed = index[np.arange(len(index)), self.arms]
        # The stack refits the intercepts. A fold's own would be anti-correlated with its rows.
        linear = index[scored] - slopes[0]
        return np.stack([linear, self.boost(observed, fitted, own, scored)])

    def ridge_by_arm(self, rows: np.ndarray) -> np.ndarray:
        """Slopes common to both arms, then each arm's own, shrunk towards the common ones."""
        design, width = self.features.scaled[rows], self.features.scaled.shape[1]
        if self.n_arms == 1:
            return self.ridge(design, rows, np.zeros(width), [0])[:, None]
        arm = self.arms[rows].astype(np.float32)
        common = self.ridge(np.column_stack([design, arm]), rows, np.zeros(width + 1), [0, width])
        by_arm = []
        for level in (0, 1):
            mean = common[:-1] + level * common[-1] * (np.arange(width) == 0)
            members = rows & (self.arms == level)
            by_arm.append(self.ridge(design[arm == level], members, mean, [0]))
        return np.column_stack(by_arm)

    def ridge(
        self, design: np.ndarray, rows: np.ndarray, mean: np.ndarray, free: list[int]
    ) -> np.ndarray:
        """Ridge regression whose penalty maximises the evidence (MacKay's updates)."""
        if not rows.any():
            return mean
        shrunk = ~np.isin(np.arange(len(mean)), free)
        penalty, coefficients = 30.0, None
        for _ in range(4):
            precision = np.where(shrunk, penalty, 0.05)
            coefficients, curvature = _solve(
                design,
                self.target[rows],
                self.mass[rows],
                self.binary,
                mean,
                precision,
                coefficients,
            )
            effective = (1 - penalty * np.diag(np.linalg.inv(curvature))[shrunk]).sum()
            size = ((coefficients - mean)[shrunk] ** 2).sum()
            penalty = float(np.clip(effective / max(size, 1e-12), 0.3, 1e6))
        return np.asarray(coefficients)

    def boost(
        self, index: np.ndarray, fitted: np.ndarray, own: np.ndarray, scored: np.ndarray
    ) -> np.ndarray:
        """Boosted trees on the working residual of the linear index."""
        from sklearn.ensemble import HistGradientBoostingRegressor

        if self.trees == 0 or fitted.sum() < 100:
            return np.zeros((scored.sum(), self.n_arms))
        mean = expit(index) if self.binary else index
        curvature = np.maximum(mean * (1 - mean), 0.02) if self.binary else np.ones(len(index))
        residual, mass = (self.target - mean) / curvature, self.mass * curvature

        def inputs(rows: np.ndarray, arm: Any) -> np.ndarray:
            binned = self.features.binned[rows]
            arm = np.broadcast_to(arm, len(binned)).astype(np.uint8)
            return np.column_stack([binned, arm]) if self.n_arms == 2 else binned

        def thinned(rows: np.ndarray) -> np.ndarray:
            positions = np.flatnonzero(rows)
            chosen = np.random.default_rng(self.seed).permutation(len(positions))[:_MAX_TREE_ROWS]
            return positions[np.sort(chosen)]

        rows, checks = thinned(fitted), thinned(own)
        model = HistGradientBoostingRegressor(
            learning_rate=0.3,
            max_iter=self.trees or int(40 * max(len(rows) / 5_000, 1) ** 0.4),
            max_leaf_nodes=6,
            min_samples_leaf=20,
            l2_regularization=30 * float(mass[rows].mean()),
            early_stopping=self.trees is None,
            n_iter_no_change=6,
            random_state=self.seed,
        )
        validation = {}
        if self.trees is None:
            validation = {"X_val": inputs(checks, self.arms[checks]), "y_val": residual[checks]}
            validation["sample_weight_val"] = mass[checks]
        model.fit(inputs(rows, self.arms[rows]), residual[rows], mass[rows], **validation)
        if self.trees is None:
            losses = -np.asarray(model.validation_score_)
            # On the chi-squared scale, an improvement below 2 is what noise gives.
            useful = (losses[0] - losses.min()) * len(checks) > 2 * losses[0]
            self.trees = int(losses.argmin()) + 2 if useful else 0
            if not useful:
                return np.zeros((scored.sum(), self.n_arms))
        return np.column_stack([model.predict(inputs(scored, arm)) for arm in range(self.n_arms)])


def _stack(
    parts: np.ndarray, target: np.ndarray, task: Task, mass: np.ndarray, arms: np.ndarray
) -> np.ndarray:
    """Weigh the parts by how well they predict held-out rows, dropping those that do not."""
    rows, n_arms = np.flatnonzero(task.folds >= 0), parts.shape[2]
    target, mass = target[rows], mass[rows]
    design = np.eye(n_arms)[arms[rows]]
    kept: list[np.ndarray] = []

    def fit(design: np.ndarray) -> np.ndarray:
        slopes = np.arange(design.shape[1]) >= n_arms
        prior = np.where(slopes, 4.0, 0.01)
        if task.binary:
            mode = logistic_mode(design, target, np.diag(prior), mean=1.0 * slopes, weights=mass)
            return mode.coefficients
        return _solve(design, target, mass, False, 1.0 * slopes, prior)[0]

    coefficients = fit(design)
    for part in parts:
        observed = part[rows, arms[rows]]
        index = design @ coefficients
        means = np.bincount(arms[rows], mass * observed, n_arms) / (mass @ design[:, :n_arms])
        score = mass * (target - (expit(index) if task.binary else index))
        score *= observed - means[arms[rows]]
        totals = score if task.clusters is None else np.bincount(task.clusters[rows], score)
        if totals.sum() > _EVIDENCE_TO_KEEP * np.sqrt(totals @ totals):
            kept.append(part)
            design = np.column_stack([design, observed])
            coefficients = fit(design)
    index = np.zeros(parts.shape[1:]) + coefficients[:n_arms]
    for slope, part in zip(coefficients[n_arms:], kept, strict=True):
        index += slope * part
    return index
