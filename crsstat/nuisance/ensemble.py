"""Cross-fitting and stacking the default nuisance learner.

Each part is kept only as far as it predicts rows that it has not seen. In an experiment the
propensity therefore shrinks to a constant.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from crsstat.nuisance.learners import Features, FoldFitter, posterior_mode
from crsstat.nuisance.within import demeaned, with_intercepts
from crsstat.parallel import Runtime

# The z that a model's own part needs, and one borrowed by a model that has kept nothing.
_EVIDENCE_TO_KEEP = 1.5
_EVIDENCE_TO_BORROW = 2.5


@dataclass(frozen=True)
class Task:
    """What to predict. `folds` numbers the rows to learn from, and is -1 for the others.

    With `arms`, which count from 0, the target is predicted under each. With `blocks`, each has an
    intercept of its own, which the predictions leave out, and has treated `shares` of its
    units. `units` numbers the independent groups of rows. `refolds` are further divisions of the
    same rows, over which the default learner's predictions are averaged.
    """

    target: np.ndarray
    binary: bool
    weights: np.ndarray
    units: np.ndarray | None
    folds: np.ndarray
    arms: np.ndarray | None = None
    blocks: np.ndarray | None = None
    shares: np.ndarray | None = None
    refolds: tuple[np.ndarray, ...] = ()

    @property
    def n_arms(self) -> int:
        """Under how many arms the target is predicted."""
        return 1 if self.arms is None else max(int(self.arms.max()) + 1, 2)


class Ensemble:
    """The cross-fitted `parts` of one task's index, for each row and arm.

    They are a ridge regression, trees on what it misses, and trees alone. The last suit steps
    and thresholds, where the ridge's slopes only get in the way.
    """

    def __init__(self, features: Features, task: Task, runtime: Runtime) -> None:
        self.task = task
        learning = task.folds >= 0
        self.arms = np.zeros(len(learning), int) if task.arms is None else task.arms.astype(int)
        self.features = features
        self.runtime = runtime
        self.centre = 0.0
        self.spread = 1.0
        if not task.binary:
            self.centre = task.target[learning].mean()
            self.spread = task.target[learning].std() or 1.0
        self.target = (task.target - self.centre) / self.spread
        # Weighted rows carry less information than their number suggests.
        weights = task.weights[learning]
        self.weights = task.weights * weights.sum() / (weights @ weights)

        self.parts = np.zeros((3, len(learning), task.n_arms))
        self._has_trees_alone = False
        for folds in (task.folds, *task.refolds):
            self._cross_fit(folds, with_ridge=True)

    def add_trees_alone(self, folds: np.ndarray) -> None:
        """Fit the third part on these folds, unless another user of the model already has."""
        if not self._has_trees_alone:
            for division in (folds, *self.task.refolds):
                self._cross_fit(division, with_ridge=False)
        self._has_trees_alone = True

    def _cross_fit(self, folds: np.ndarray, with_ridge: bool) -> None:
        """Add one division's share of the first two parts, or else of the third."""
        folds = np.where(self.task.folds >= 0, folds, -1)
        task = self.task
        learning = folds >= 0
        n_folds = folds.max() + 1
        seed = self.runtime.child("nuisance").seed
        fitter = FoldFitter(
            self.features,
            target=self.target,
            binary=task.binary,
            weights=self.weights,
            arms=self.arms,
            n_arms=self.parts.shape[2],
            seed=seed,
            blocks=task.blocks,
            with_ridge=with_ridge,
        )
        parts = self.parts[:2] if with_ridge else self.parts[2:]
        for fold in self.runtime.track(range(n_folds if self.features.width else 0), "Modelling"):
            held_out = folds == fold
            scored = held_out | ~learning
            share = np.where(held_out[scored], 1.0, 1 / n_folds)[:, None] / (1 + len(task.refolds))
            parts[:, scored] += (
                share * fitter.predict(learning & ~held_out, held_out, scored)[-len(parts) :]
            )

    def has_learned(self) -> bool:
        """Whether the covariates clearly predict the target."""
        rows = np.flatnonzero(self.task.folds >= 0)
        n_arms = self.parts.shape[2]
        levels = np.eye(n_arms)[self.arms[rows]]
        means = self._weigh(levels, [0.0] * n_arms, rows)
        both = self.parts[:2].sum(axis=0)[rows, self.arms[rows]]
        return self._evidence(both, levels, means, rows) > _EVIDENCE_TO_BORROW

    def predict(
        self, others: Sequence[Ensemble] = (), chances: np.ndarray | None = None
    ) -> np.ndarray:
        """Weigh the parts by how well they predict held-out rows: a column for each arm.

        The `others`' parts are offered too. A doubly robust estimate is biased by what both
        models miss, so whatever one has learned should reach the other. `chances` has each row's
        chance of each arm, for a task with arms.
        """
        rows = np.flatnonzero(self.task.folds >= 0)
        n_arms = self.parts.shape[2]
        arms = self.arms[rows]
        matrix = np.eye(n_arms)[arms]
        prior_mean = [0.0] * n_arms
        coefficients = self._weigh(matrix, prior_mean, rows)
        kept: list[np.ndarray] = []
        borrowed = [part for other in others for part in other.parts.mean(axis=2, keepdims=True)]
        own_parts = self._own_parts(chances)
        for position, part in enumerate([*own_parts, *borrowed]):
            observed = np.broadcast_to(part, self.parts.shape[1:])[rows, arms]
            is_own = position < len(own_parts)
            z = self._evidence(observed, matrix, coefficients, rows)
            if z > _EVIDENCE_TO_KEEP if is_own else abs(z) > _EVIDENCE_TO_BORROW * (not kept):
                kept.append(part)
                matrix = np.column_stack([matrix, observed])
                prior_mean.append(float(is_own and position % len(self.parts) < 2))
                coefficients = self._weigh(matrix, prior_mean, rows)
        index = np.zeros(self.parts.shape[1:]) + coefficients[:n_arms]
        for slope, part in zip(coefficients[n_arms:], kept, strict=True):
            index += slope * part
        return expit(index) if self.task.binary else self.centre + self.spread * index

    def _own_parts(self, chances: np.ndarray | None) -> list[np.ndarray]:
        """Each part's level, and then each part's effect, so that they are weighed separately.

        Otherwise a good model of the level would bring along its noise about the effect.
        """
        if self.task.arms is None:
            return list(self.parts)
        learning = self.task.folds >= 0
        if chances is None:
            chances = np.eye(self.task.n_arms)[self.arms[learning]].mean(axis=0)
        gaps = self.parts - self.parts[:, :, :1]
        gaps -= gaps[:, learning].mean(axis=1, keepdims=True)
        effects = gaps - (gaps * chances).sum(axis=2, keepdims=True)
        return [*(self.parts - effects), *effects]

    def _weigh(self, matrix: np.ndarray, mean: list[float], rows: np.ndarray) -> np.ndarray:
        precision = np.where(np.arange(len(mean)) < self.parts.shape[2], 0.01, 4.0)
        return posterior_mode(
            matrix,
            target=self.target[rows],
            weights=self.weights[rows],
            binary=self.task.binary,
            mean=np.array(mean),
            precision=precision,
            tolerance=1e-9,
            blocks=self._blocks(rows),
        )[0]

    def _blocks(self, rows: np.ndarray) -> np.ndarray | None:
        return None if self.task.blocks is None else self.task.blocks[rows]

    def _evidence(
        self, part: np.ndarray, matrix: np.ndarray, coefficients: np.ndarray, rows: np.ndarray
    ) -> float:
        """The robust z of the part against what the stack still misses.

        z = Σ sᵤ / √Σ sᵤ², where sᵤ is a unit's Σ weight × residual × the centred part.
        """
        index = matrix @ coefficients
        arms = self.arms[rows]
        weights = self.weights[rows]
        blocks = self._blocks(rows)
        index = with_intercepts(index, self.target[rows], blocks, weights, self.task.binary)
        residual = self.target[rows] - (expit(index) if self.task.binary else index)
        means = np.bincount(arms, weights * part) / np.maximum(np.bincount(arms, weights), 1e-300)
        score = weights * residual * demeaned(part - means[arms], blocks, weights)
        units = score if self.task.units is None else np.bincount(self.task.units[rows], score)
        return float(units.sum() / max(np.sqrt(units @ units), 1e-300))
