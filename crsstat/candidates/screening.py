"""Screens that thin a pool of rules, for a binary outcome."""

from __future__ import annotations

import numpy as np

from crsstat.candidates import bitsets
from crsstat.candidates.items import Items
from crsstat.candidates.pool import Pool
from crsstat.effects.hotelling import hotelling


class Arms:
    """Compares the treated with the controls inside rules, on weighted rows if given weights.

    A table has a row for each rule, and totals of the controls without and with the event,
    and then of the treated.
    """

    def __init__(
        self, treated: np.ndarray, outcome: np.ndarray, weights: np.ndarray | None = None
    ) -> None:
        self._treated, self._weights = treated, weights
        self.cell = 2 * treated + (outcome == 1)
        self.overall = float(self.effect(np.bincount(self.cell, weights, 4)))

    def table(self, bits: np.ndarray) -> np.ndarray:
        """The table for these bit sets."""
        cells = self.cell == np.arange(4)[:, None]
        if self._weights is None:
            return np.column_stack([bitsets.size(bits & cell) for cell in bitsets.pack(cells)])
        return bitsets.totals(bits, (cells * self._weights).T)

    @staticmethod
    def sizes(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The totals of the controls and of the treated."""
        return table[..., 0] + table[..., 1], table[..., 2] + table[..., 3]

    def effect(self, table: np.ndarray) -> np.ndarray:
        """The treated mean less the control mean; NaN when an arm is empty."""
        control, treated = self.sizes(table)
        with np.errstate(invalid="ignore"):
            return table[..., 3] / treated - table[..., 1] / control

    def evidence(self, table: np.ndarray) -> np.ndarray:
        """The effect's excess over the overall effect, in proportion to its z statistic."""
        control, treated = self.sizes(table)
        with np.errstate(invalid="ignore"):
            precision = control * treated / (control + treated)
        return (self.effect(table) - self.overall) * np.sqrt(precision)

    def productive(self, pool: Pool, items: Items) -> np.ndarray:
        """Which rules have evidence, and more of it than with any one condition dropped."""
        evidence = self.evidence(self.table(pool.bits))
        kept = evidence > 0
        for place in range(pool.members.shape[1]):
            rules = np.flatnonzero(kept & (pool.members[:, place] >= 0))
            shorter = pool.members[rules]
            shorter[:, place] = -1
            distinct, which = np.unique(shorter, axis=0, return_inverse=True)
            rival = self.evidence(self.table(Pool.of(items, distinct).bits))
            kept[rules] = evidence[rules] > rival[which.ravel()]
        return kept

    def balanced(self, bits: np.ndarray, design: np.ndarray, level: float) -> bool:
        """Whether Hotelling's test on one bit set's rows has a p-value above `level`."""
        rows = np.flatnonzero(bitsets.unpack(bits, len(design)))
        inside, weights = design[rows], None if self._weights is None else self._weights[rows]
        test = hotelling(inside, self._treated[rows], weights)
        # Rows with the same covariates cannot be tested, and need not be.
        return bool(test.p_value > level if test.reason is None else (inside == inside[0]).all())
