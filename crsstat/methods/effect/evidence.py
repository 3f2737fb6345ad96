"""The evidence that a group's effect is above the rest's, and its redrawing under the design.

It rests on the estimator's own doubly robust scores, so the test and the table speak of the same
difference.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from crsstat.inference.scores import STRONG_F, Scores
from crsstat.inference.variance import Variance


@dataclass(frozen=True)
class Evidence:
    """Each row's `gain`, whose sum over a group is zero on average if the effect is constant.

    `slope` is what a unit more of effect adds to the gain, and `noise` is the gain's variance if
    all outcomes were equally noisy.
    """

    gain: np.ndarray
    slope: np.ndarray
    noise: np.ndarray
    treated: np.ndarray
    propensity: np.ndarray
    variance: Variance

    @cached_property
    def units(self) -> np.ndarray:
        """Each row's independent unit."""
        units = self.variance.units
        return np.arange(len(self.gain)) if units is None else units

    @cached_property
    def n_units(self) -> int:
        """How many independent units there are."""
        return int(self.units.max()) + 1

    @cached_property
    def _membership(self) -> Any:
        rows = np.arange(len(self.units))
        return csr_array((np.ones(len(rows), dtype=np.float32), (self.units, rows)))

    @cached_property
    def summed(self) -> np.ndarray:
        """What `least_variance` and `is_informative` need summed over each group."""
        return np.stack([self.gain, self.slope, self.noise, self.slope**2])

    def is_informative(self, sums: np.ndarray) -> np.ndarray:
        """Whether the effect's denominator is clearly positive on both sides of each group."""
        sides = np.stack([sums, self.summed.sum(axis=1)[:, None] - sums])
        strong = sides[:, 1] > np.sqrt(STRONG_F * sides[:, 3].clip(1e-9))
        return np.asarray(strong.all(axis=0))

    def least_variance(self, sums: np.ndarray) -> np.ndarray:
        """The variance of each group's gain if rows were independent and equally noisy."""
        share = sums[1] / self.slope.sum()
        return np.asarray((1 - 2 * share) * sums[2] + share**2 * self.noise.sum()).clip(1e-30)

    def contrasts(self, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's part of each mask's gain, as a column, and the masks' least variances."""
        masks = masks.astype(np.float32)
        sums = self.summed.astype(np.float32) @ masks
        masks -= sums[1] / np.float32(self.slope.sum())
        masks *= self.gain.astype(np.float32)[:, None]
        parts = masks if self.n_units == len(self.units) else self._membership @ masks
        return parts, self.least_variance(sums.astype(float))

    def z(self, masks: np.ndarray) -> np.ndarray:
        """Each group's z, by the larger of its robust and its least variance."""
        parts, least = self.contrasts(masks)
        robust = np.einsum("ij,ij->j", parts, parts, dtype=float)
        return np.asarray(parts.sum(axis=0, dtype=float) / np.sqrt(np.maximum(robust, least)))

    def of_z(self, z: np.ndarray) -> np.ndarray:
        """Signed z²/2, in the form of a t test's likelihood ratio, as few units hold z down."""
        explained = np.minimum(z * z / self.n_units, 1 - 1e-6)
        return np.asarray(np.sign(z) * np.log1p(-explained) * -max(self.n_units - 1.5, 0) / 2)

    def redrawn(self, uniform: np.ndarray) -> np.ndarray:
        """What each unit's gain is multiplied by in each draw, the residuals being kept."""
        factors = self.variance.redrawn(self.treated, self.propensity, uniform)
        # If the arms differ in noise, a draw is more or less noisy than the study as a whole,
        # and the least variances would bind differently.
        squares = self.variance.totals(self.gain).astype(np.float32) ** 2
        return np.asarray(
            factors * np.sqrt((squares.sum() + 1e-20) / (squares @ factors**2 + 1e-20))
        )

    def among(self, rows: np.ndarray) -> Evidence:
        """The evidence of the rows of some whole units."""
        return Evidence(
            gain=self.gain[rows],
            slope=self.slope[rows],
            noise=self.noise[rows],
            treated=self.treated[rows],
            propensity=self.propensity[rows],
            variance=self.variance.among(rows),
        )


def evidence_of(scores: Scores, which: int = 0) -> Evidence:
    """The evidence in one of the contrasts, in units that suit single precision."""
    arms, gain, slope = scores.contrasts[which], scores.gains[:, which], scores.slopes[:, which]
    e = arms.propensity
    noise = (arms.signed / (arms.treated - e)) ** 2 * e * (1 - e)
    return Evidence(
        gain=gain / (gain.std() or 1.0),
        slope=slope / slope.mean(),
        noise=noise / noise.mean(),
        treated=arms.treated,
        propensity=e,
        variance=scores.variance,
    )
