"""A block's level in each arm, predicted for each unit from the block's other units.

A unit's own outcome would pull the level towards itself, and the more so the more it weighs. Left
out, it cannot: a prediction then has the same mean whichever arm the unit is assigned to. With
these levels, inverse-propensity weighting is Mickey's (1959) unbiased ratio estimator.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_TINY = 1e-300
_PENALTIES = np.array([np.inf, 10, 1, 0.1, 0.01])


@dataclass(frozen=True)
class OtherUnits:
    """Rows in `units`, each of which lies in one arm of one block. A zero weight is no row."""

    units: np.ndarray
    blocks: np.ndarray
    treated: np.ndarray
    weights: np.ndarray

    @cached_property
    def _arms(self) -> np.ndarray:
        return np.asarray(2 * self.blocks + self.treated)

    def _by_arm(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._arms, values, 2 * self.blocks.max() + 2)

    def _unit_total(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.bincount(self.units, values)[self.units])

    def _others(self, values: np.ndarray) -> np.ndarray:
        """For each row, the total over the other units of its arm and block."""
        return np.asarray(self._by_arm(values)[self._arms] - self._unit_total(values))

    @cached_property
    def _part(self) -> np.ndarray:
        """Each row's share of its unit."""
        return np.asarray(self.weights / np.maximum(self._unit_total(self.weights), _TINY))

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.asarray(self._by_arm(self._part).round())

    @cached_property
    def _per_weight(self) -> np.ndarray:
        """One over the other units' weight, or zero where the arm has no two units."""
        others = self._others(self.weights)
        some = (self._sizes[self._arms] >= 2) & (others > 0)
        return np.asarray(np.divide(1, others, out=np.zeros(len(others)), where=some))

    def _source(self, arm: int) -> np.ndarray:
        """The arm whose units predict this one's level. A lone unit borrows the other arm's."""
        wanted = 2 * self.blocks + arm
        return np.where(self._sizes[wanted] >= 2, wanted, wanted ^ 1)

    def means(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean over the other units of a row's own arm, or zero if there are none."""
        return np.asarray(self._others(self.weights * values) * self._per_weight)

    def level(self, values: np.ndarray, arm: int) -> np.ndarray:
        """Each row's block's level in this arm. In a pair nothing is left to show it: it is zero.

        A row of the other arm gets the average of what this arm's units get.
        """
        means = self.means(values)
        source = self._source(arm)
        averages = self._by_arm(self._part * means) / np.maximum(self._sizes, 1)
        return np.where(source == self._arms, means, averages[source])

    def loadings(self, factors: np.ndarray, arm: int) -> np.ndarray:
        """The multiple of each row's value in the sum of `factors` × `level`."""
        source = self._source(arm)
        is_source = source == self._arms
        lent = np.bincount(source, factors * ~is_source, len(self._sizes)) / np.maximum(
            self._sizes, 1
        )
        on_means = factors * is_source + lent[self._arms] * self._part
        return np.asarray(self.weights * self._others(on_means * self._per_weight))

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """The values less their arm's level, as variable as if that level were known."""
        unit_means = self._unit_total(self._part * values)
        level_variance = (
            self._others(self.weights * self._unit_total(self.weights)) * self._per_weight**2
        )
        return np.asarray(
            values
            - unit_means
            + (unit_means - self.means(values)) / np.sqrt(1 + level_variance.clip(0, 1))
        )


def level_of_others(
    values: np.ndarray, units: np.ndarray, blocks: np.ndarray, arms: np.ndarray
) -> np.ndarray:
    """One level for all of several arms: the arms' mean levels, as far as they predict the values.

    An arm with a lone unit is left out, since the unit would count in some assignments only.
    """
    one_row = np.zeros(units.max() + 1, dtype=int)
    one_row[units] = np.arange(len(units))
    unit_means = np.bincount(units, values) / np.bincount(units)
    unit_blocks = blocks[one_row]
    cells = unit_blocks * (arms.max() + 1) + arms[one_row]
    peers = np.bincount(cells)[cells] - 1
    shown = 1.0 * (peers > 0)
    # Leaving a unit out moves its own arm's mean, which counts once for each of the arm's units.
    moved = (np.bincount(cells, unit_means)[cells] - (peers + 1) * unit_means) / np.maximum(
        peers, 1
    )
    level = (np.bincount(unit_blocks, shown * unit_means)[unit_blocks] + moved) / np.bincount(
        unit_blocks, shown
    )[unit_blocks].clip(1)
    return np.asarray(np.clip(level @ unit_means / max(level @ level, _TINY), 0, 1) * level)[units]


def predicted_by_others(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Each target from a ridge regression on the other rows, with the penalty that does best."""
    if len(target) < 3:
        return np.full(len(target), target.mean())
    spread = matrix.std(axis=0)
    varying = spread > 1e-9 * np.abs(matrix).max(axis=0)
    scaled = ((matrix - matrix.mean(axis=0))[:, varying] / spread[varying]).clip(-6, 6)
    directions, sizes, _ = np.linalg.svd(scaled - scaled.mean(axis=0), full_matrices=False)
    centred = target - target.mean()
    errors = []
    for penalty in len(target) * _PENALTIES:
        kept = sizes**2 / (sizes**2 + penalty)
        leverage = 1 / len(target) + directions**2 @ kept
        errors.append((centred - directions @ (kept * (centred @ directions))) / (1 - leverage))
    return np.asarray(target - min(errors, key=lambda error: error @ error))
