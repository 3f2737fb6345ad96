"""Doubly robust scores for several arms, and the value of any way to share the arms out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crsstat.inference.estimates import Estimate
from crsstat.inference.variance import Variance
from crsstat.nuisance.within import group_means

_FEW_UNITS = 3


@dataclass(frozen=True)
class ArmScores:
    """Rows that could have been in any arm. `means` and `chances` have a column for each.

    A row's score for arm k is Γ = μ + 1{T = k}(y − μ)/e. The weights 1/e are normalised within
    each arm. `means` are the μ, and `chances` the e.
    """

    arms: np.ndarray
    outcome: np.ndarray
    means: np.ndarray
    chances: np.ndarray
    weights: np.ndarray
    variance: Variance
    binary: bool

    def __len__(self) -> int:
        return len(self.arms)

    @property
    def n_arms(self) -> int:
        """How many arms there are, the control among them."""
        return int(self.means.shape[1])

    def own(self, by_arm: np.ndarray) -> np.ndarray:
        """Each row's value under the arm that it is in."""
        return np.asarray(by_arm[np.arange(len(self)), self.arms])

    @cached_property
    def _balancing(self) -> np.ndarray:
        """Each row's share of its arm, which then stands for everyone."""
        weights = self.weights / self.own(self.chances)
        return np.asarray(weights / np.bincount(self.arms, weights)[self.arms])

    @cached_property
    def _modelled(self) -> np.ndarray:
        """The predictions, shifted so that each arm's residuals average zero."""
        errors = self.outcome - self.own(self.means)
        return np.asarray(self.means + np.bincount(self.arms, self._balancing * errors))

    @cached_property
    def _residual(self) -> np.ndarray:
        return np.asarray(self.outcome - self.own(self._modelled))

    @cached_property
    def _hidden(self) -> np.ndarray:
        """What makes up for the pull of each unit on its arm's mean (as in CR2)."""
        units = np.arange(len(self)) if self.variance.units is None else self.variance.units
        cells = units * self.n_arms + self.arms
        leverage = np.bincount(cells, self._balancing)[cells]
        return np.asarray(1 / self.variance.unhidden(leverage))

    def arm_means(self) -> np.ndarray:
        """The mean outcome if everyone had each arm."""
        return np.asarray(np.average(self._modelled, axis=0, weights=self.weights))

    def scores(self) -> np.ndarray:
        """Γ, as rows by arms."""
        part = self._residual * self._balancing * self.weights.sum() / self.weights
        return np.asarray(self._modelled + np.eye(self.n_arms)[self.arms] * part[:, None])

    def loadings(self, given: np.ndarray) -> np.ndarray:
        """The multiple of each row's residual in the value of what is `given`."""
        return np.asarray(self._balancing * self.own(np.broadcast_to(given, self.means.shape)))

    def value(
        self, given: np.ndarray, less: np.ndarray | float = 0.0, among: np.ndarray | None = None
    ) -> Estimate:
        """The mean score when each row has the `given` chance of each arm, `less` a known amount.

        It is linear in those chances, so the difference of two plans gives the gain of the one.
        """
        if among is None:
            among = np.ones(len(self), dtype=bool)
        elif not self._can_compare(given, among):
            return Estimate.unknown(len(self.variance.totals(self.weights)))
        share = self.weights * among / (self.weights @ among)
        loadings = self.loadings(given) * among * self.weights.sum() / (self.weights @ among)
        modelled = (given * self._modelled).sum(axis=1) - less
        mean = float(share @ modelled + loadings @ self._residual)
        parts = share * (modelled - mean) + loadings * self._residual * self._hidden
        peers = max(int(np.count_nonzero(self.variance.totals(np.abs(loadings)))), 2)
        noise = self.variance.noise(loadings, self._residual, peers)
        return Estimate(mean, self.variance.influence(parts), noise, n=int(among.sum()))

    def _can_compare(self, given: np.ndarray, among: np.ndarray) -> bool:
        """Whether a group has a few units in each arm that bears on its value."""
        bearing = np.broadcast_to(given, self.means.shape)[among].any(axis=0)
        units = (
            self.variance.totals(1.0 * among * (self.arms == k)) for k in np.flatnonzero(bearing)
        )
        return bool(among.any()) and all(np.count_nonzero(each) >= _FEW_UNITS for each in units)

    def unexplained(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's predicted outcome over all its possible arms, and what that leaves."""
        level = (self.chances * self.means).sum(axis=1)
        left, blocks = self.outcome - level, self.variance.blocks
        return level, left if blocks is None else left - group_means(left, blocks, self.weights)
