"""The evidence that a group's effect is above the rest's, and its redrawing under the design.

It rests on the estimator's own doubly robust scores, so the test and the table speak of the same
difference.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri, stdtr

from crsstat.inference.contrast import STRONG_F, Contrast, stacked
from crsstat.inference.rubin import between
from crsstat.inference.variance import Variance

# The cells of the largest matrix of masks that is built at once.
BLOCK_CELLS = 2**21


@dataclass(frozen=True)
class Evidence:
    """Each row's `gain`, whose sum over a group is zero on average if the effect is constant.

    Each array is (n,). With g, s and v for these three, a group A has the share p = Σ Aᵢsᵢ / Σ sᵢ
    and the score statistic G = Σ (Aᵢ − p) gᵢ.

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
        """Whether the effect's denominator is clearly positive on both sides of each group.

        That is Σs > √(STRONG_F × Σs²), for `sums` of `summed` over M groups, which are (4, M).
        """
        sides = np.stack([sums, self.summed.sum(axis=1)[:, None] - sums])
        strong = sides[:, 1] > np.sqrt(STRONG_F * sides[:, 3].clip(1e-9))
        return np.asarray(strong.all(axis=0))

    def least_variance(self, sums: np.ndarray) -> np.ndarray:
        """The variance of each group's gain if rows were independent and equally noisy.

        V₀ = Σ (Aᵢ − p)² vᵢ, from `sums` (4, M).
        """
        share = sums[1] / self.slope.sum()
        return np.asarray((1 - 2 * share) * sums[2] + share**2 * self.noise.sum()).clip(1e-30)

    def contrasts(self, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's part of each mask's gain, as a column, and the masks' least variances.

        From `masks` (n, M) come Gᵤ = Σ (Aᵢ − p) gᵢ over each of the U units, as (U, M), and V₀ as
        (M,). A mask may also be a trend, which gives each row any number.
        """
        are_groups = masks.dtype == bool
        masks = masks.astype(np.float32)
        sums = self.summed.astype(np.float32) @ masks
        masks -= sums[1] / np.float32(self.slope.sum())
        least = self.least_variance(sums.astype(float)) if are_groups else self.noise @ masks**2
        masks *= self.gain.astype(np.float32)[:, None]
        parts = masks if self.n_units == len(self.units) else self._membership @ masks
        return parts, least

    def z(self, masks: np.ndarray) -> np.ndarray:
        """Each group's z, by the larger of its robust and its least variance.

        z = Σ Gᵤ / √max(Σ Gᵤ², V₀), as (M,). The floor V₀ is this package's own guard against a
        group that has a small variance by luck.
        """
        parts, least = self.contrasts(masks)
        robust = np.einsum("ij,ij->j", parts, parts, dtype=float)
        return np.asarray(parts.sum(axis=0, dtype=float) / np.sqrt(np.maximum(robust, least)))

    def z_in_blocks(self, masks: np.ndarray) -> np.ndarray:
        """The same for any number of masks, a few at a time."""
        step = max(BLOCK_CELLS // len(masks), 1)
        blocks = (masks[:, start : start + step] for start in range(0, masks.shape[1], step))
        return np.concatenate([np.empty(0), *map(self.z, blocks)])

    def of_z(self, z: np.ndarray) -> np.ndarray:
        """Signed z²/2, in the form of a t test's likelihood ratio, as few units hold z down.

        For U units it is −sign(z) log(1 − z² / U) (U − 1.5) / 2. The 1.5 is this package's own
        choice.
        """
        explained = np.minimum(z * z / self.n_units, 1 - 1e-6)
        return np.asarray(np.sign(z) * np.log1p(-explained) * -max(self.n_units - 1.5, 0) / 2)

    def redrawn(self, uniform: np.ndarray) -> np.ndarray:
        """What each unit's gain is multiplied by in each draw, the residuals being kept.

        These are the factors f of `Variance.redrawn`, (U, draws), scaled in each draw so that
        Σ gᵤ²fᵤ² = Σ gᵤ² for the units' gains gᵤ.
        """
        factors = self.variance.redrawn(self.treated, self.propensity, uniform)
        # If the arms differ in noise, a draw is more or less noisy than the study as a whole,
        # and the least variances would bind differently.
        squares = self.variance.totals(self.gain).astype(np.float32) ** 2
        return np.asarray(
            factors * np.sqrt((squares.sum() + 1e-20) / (squares @ factors**2 + 1e-20))
        )

    @property
    def redrawable(self) -> Evidence:
        """The evidence whose redraws show what chance gives. Its rows are the first of these."""
        return self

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


@dataclass(frozen=True)
class PooledEvidence(Evidence):
    """The evidence of several `imputations`, one below the other, with Rubin's variance.

    The variance of a person's mean gain would leave out what the imputations do not know. A pooled
    z is made standard normal, and so can be held against the redraws of one complete study.
    """

    imputations: tuple[Evidence, ...]

    @cached_property
    def summed(self) -> np.ndarray:
        return np.hstack([part.summed for part in self.imputations]) / len(self.imputations)

    def contrasts(self, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Parts that add up to the mean gain, and whose squares add up to Rubin's variance."""
        return self._pooled(masks)[:2]

    def _pooled(self, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those parts, each mask's variance, and the share of that between imputations.

        The variance is W + (1 + 1/m) B (Rubin 1987), for `masks` (m × n, M). This package adds a
        floor under B: the sum over units of Gᵤ's variance between the imputations.
        """
        m = len(self.imputations)
        by_imputation = [
            e.contrasts(rows) for e, rows in zip(self.imputations, np.split(masks, m), strict=True)
        ]
        parts = np.array([unit_parts for unit_parts, _ in by_imputation])
        robust = np.einsum("kij,kij->j", parts, parts, dtype=float) / m
        within = np.maximum(robust, np.mean([least for _, least in by_imputation], axis=0))
        mean = parts.mean(axis=0)
        gaps = between(parts.sum(axis=1, dtype=float))
        spread = (parts - mean).reshape(-1, masks.shape[1]) / np.float32(np.sqrt(m))
        # Among thousands of rules, a few imputations agree on some by luck, and a search would
        # pick those. The units' own disagreement is well known, and the whole is never less.
        least = np.einsum("ij,ij->j", spread, spread, dtype=float) * (m + 1) / (m - 1)
        added = np.maximum((gaps**2).sum(axis=0), least)
        total = within + added
        return np.vstack([mean, spread, gaps.astype(np.float32)]), total, added / total

    def z(self, masks: np.ndarray) -> np.ndarray:
        """The normal quantile of t = mean G / √variance, on (m − 1) / share² degrees of freedom."""
        parts, variance, share = self._pooled(masks)
        t = parts.sum(axis=0, dtype=float) / np.sqrt(variance)
        tail = stdtr((len(self.imputations) - 1) / share.clip(1e-4) ** 2, -np.abs(t))
        return np.asarray(np.where(tail > 0, -np.sign(t) * ndtri(tail), t))

    @property
    def redrawable(self) -> Evidence:
        return self.imputations[0]


def evidence_of(contrasts: Sequence[Contrast]) -> Evidence:
    """The evidence in each imputation's contrast, in units that suit single precision."""
    spreads = np.array([contrast.gains.std() or 1.0 for contrast in contrasts])
    # The imputations' gains are averaged, so they need one unit.
    unit = np.sqrt(np.mean(spreads**2))
    parts = tuple(map(_evidence, contrasts, spreads, spreads / unit))
    if (m := len(parts)) == 1:
        return parts[0]
    return PooledEvidence(
        gain=np.concatenate([part.gain for part in parts]) / m,
        slope=np.concatenate([part.slope for part in parts]) / m,
        noise=np.concatenate([part.noise for part in parts]) / m,
        treated=stacked(contrasts, "treated"),
        propensity=stacked(contrasts, "propensity"),
        variance=parts[0].variance.stacked(len(parts[0].gain), m),
        imputations=parts,
    )


def _evidence(contrast: Contrast, spread: float, scale: float) -> Evidence:
    e = contrast.propensity
    noise = (contrast.signed / (contrast.treated - e)) ** 2 * e * (1 - e)
    return Evidence(
        gain=contrast.gains / spread * scale,
        slope=contrast.slopes / contrast.slopes.mean(),
        noise=noise / noise.mean() * scale**2,
        treated=contrast.treated,
        propensity=e,
        variance=contrast.variance,
    )
