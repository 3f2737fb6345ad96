"""What is independent in a study, from which every error and every redraw follows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from crsstat.inference.estimates import Estimate
from crsstat.inference.freedom import Noise
from crsstat.nuisance.within import demeaned, group_means
from crsstat.study.strata import Strata


def renumbered(codes: np.ndarray | None, rows: np.ndarray) -> np.ndarray | None:
    """The marked rows' codes, counted from 0 again."""
    return None if codes is None else pd.factorize(codes[rows])[0]


@dataclass(frozen=True)
class Variance:
    """How some rows hang together. All codes count from 0, and None means that there are none.

    Attributes
    ----------
    units : ndarray or None
        The independent groups of rows: clusters and small blocks. None when each row is one.
    clusters : ndarray or None
        The groups whose members' outcomes move together.
    blocks : ndarray or None
        The groups within which treatment was assigned.
    divisor_n : bool
        Gives independent rows the variance of Greenwood's formula and of HC0, not Welch's.
    strata : Strata, optional
        A survey's strata, within which the units were drawn.
    """

    units: np.ndarray | None = None
    clusters: np.ndarray | None = None
    blocks: np.ndarray | None = None
    divisor_n: bool = False
    strata: Strata | None = None

    @cached_property
    def _unit_strata(self) -> Strata | None:
        return self.strata and self.strata.of_units(self.units)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sum a value over each independent unit."""
        return values if self.units is None else np.bincount(self.units, values)

    def influence(self, parts: np.ndarray, leverage: np.ndarray | float = 0.0) -> np.ndarray:
        """From each row's part of an error, each unit's: their squares add up to its variance."""
        return self.from_totals(self.totals(parts), leverage)

    def from_totals(self, totals: np.ndarray, leverage: np.ndarray | float) -> np.ndarray:
        """The same from parts that are already summed over each unit."""
        totals = totals / self.unhidden(leverage)
        return totals if self._unit_strata is None else self._unit_strata.centred(totals)

    def unhidden(self, leverage: np.ndarray | float) -> np.ndarray:
        """√(1 − leverage): the share of its residual that a unit shows, as it pulls on a mean.

        Dividing by it is HC2, or for clusters a scalar form of CR2 (Bell and McCaffrey 2002). The
        usual variance of a whole survey makes no such allowance.
        """
        allowed = self.strata is None or self.strata.is_split
        return np.asarray(np.sqrt(np.maximum(1 - leverage * allowed, 1e-12)))

    def among(self, rows: np.ndarray) -> Variance:
        """The same for the rows of some whole units, which keep their order."""
        units = self.units
        return replace(
            self,
            units=None if units is None else np.unique(units[rows], return_inverse=True)[1],
            clusters=renumbered(self.clusters, rows),
            blocks=renumbered(self.blocks, rows),
            strata=self.strata and self.strata.among(rows),
        )

    def stacked(self, rows: int, imputations: int) -> Variance:
        """The same for imputations one below the other. All of a person's rows share a unit."""
        if imputations == 1:
            return self
        return Variance(np.tile(np.arange(rows) if self.units is None else self.units, imputations))

    def mean(self, values: np.ndarray, weights: np.ndarray) -> Estimate:
        """A weighted mean, with each unit's influence on it.

        With shares s = w / Σw, a unit's influence is Σ s (value − mean) / √(1 − Σ s) over its rows.
        For independent rows of equal weight, the squares add up to the sample variance over n.
        """
        share = weights / weights.sum()
        mean = float(share @ values)
        leverage = self.totals(share)
        influence = self.influence(share * (values - mean), leverage)
        units = np.count_nonzero(leverage)
        if self.divisor_n and self.units is None and self.strata is None:
            influence *= np.sqrt(1 - 1 / units)
        return Estimate(mean, influence, self.noise(share, values, peers=max(int(units), 2)))

    def noise(self, loadings: np.ndarray, values: np.ndarray, peers: np.ndarray | int) -> Noise:
        """That of a sum of the values, in which each unit is compared with so many `peers`."""
        if_correlated = self.totals(np.abs(loadings)) ** 2
        inflated = if_correlated * np.sqrt(peers / (peers - 1))
        if self.clusters is None:
            return Noise(if_correlated, if_correlated, inflated, strata=self._unit_strata)
        rows = 1.0 * (loadings != 0)
        if_independent = self.totals(loadings**2)
        gaps = demeaned(values, self.clusters, rows)
        room = rows.sum() - np.count_nonzero(np.bincount(self.clusters, rows))
        within = if_independent.sum() * (rows @ gaps**2) / max(room, 1)
        return Noise(
            if_independent, if_correlated, inflated, float(within), strata=self._unit_strata
        )

    def redrawn(
        self, treated: np.ndarray, propensity: np.ndarray, uniform: np.ndarray
    ) -> np.ndarray:
        """What each unit's score is multiplied by when treatment is drawn again: a column a draw.

        A unit with one arm is assigned afresh, by its `uniform` number, and gets
        (T* − e) / (T − e), where T* − e is centred within any blocks. One that holds both arms gets
        ±1. `uniform` and the result are (units, draws).
        """
        sizes = self.totals(np.ones(len(treated)))
        share = self.totals(1.0 * treated) / sizes
        single = (share == 0) | (share == 1)
        chance = np.where(single, self.totals(propensity) / sizes, 0.5).astype(np.float32)
        assigned = (uniform < chance[:, None]) - chance[:, None]
        if self.blocks is not None:
            # A block's number of treated is fixed.
            units = np.arange(len(sizes)) if self.units is None else self.units
            unit_blocks = np.zeros(len(sizes), dtype=int)
            unit_blocks[units] = self.blocks
            if (unit_blocks[units] == self.blocks).all():
                assigned -= single[:, None] * group_means(assigned, unit_blocks, 1.0 * single)
        seen = np.where(single, share - chance, 0.5).astype(np.float32)
        return np.asarray(assigned / seen[:, None])
