"""Two arms compared within blocks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from crsstat.inference.arms import Arms, both_chances
from crsstat.inference.contrast import Contrast
from crsstat.inference.estimates import Estimate
from crsstat.nuisance.within import demeaned, group_means
from crsstat.study.fixed_effects import counts_by_arm, is_nested

# Treated less control, among the cells (outside, control) to (inside, treated).
_CONTRAST = np.array([0, 0, -1.0, 1.0])


def assigned_units(
    arms: np.ndarray, clusters: np.ndarray | None, blocks: np.ndarray
) -> np.ndarray | None:
    """The rows or clusters that were assigned within blocks. None if the clusters were not."""
    if clusters is None:
        return np.arange(len(arms))
    return clusters if is_nested(clusters, arms) and is_nested(clusters, blocks) else None


def cells_of(arms: np.ndarray, clusters: np.ndarray | None, blocks: np.ndarray) -> np.ndarray:
    """Number what got one treatment within one block: parts of clusters, or else rows."""
    if clusters is None or not is_nested(clusters, arms):
        return np.arange(len(arms))
    return np.asarray(pd.factorize(clusters * (blocks.max() + 1) + blocks)[0])


def arm_sizes(units: np.ndarray, arms: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Each block's units in each arm, the control first."""
    one_row = np.zeros(units.max() + 1, dtype=int)
    one_row[units] = np.arange(len(units))
    return counts_by_arm(blocks[one_row], arms[one_row])


def kept_whole(units: np.ndarray, blocks: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Number the units afresh, with each block that `whole` marks as a single one."""
    return np.asarray(pd.factorize(np.where(whole[blocks], -1 - blocks, units))[0])


@dataclass(frozen=True)
class EvenBlocks(Arms):
    """AIPW with an intercept for each of the `blocks`, which count from 0.

    A block with two or more units in each arm shows its own noise, so it is a stratum and is
    held fixed. Any other block is one independent unit. In a survey with `strata`, the blocks are
    only fixed effects, and the errors come from its primary units.
    """

    @property
    def blocks(self) -> np.ndarray:
        """Each row's block, counted from 0."""
        assert self.variance.blocks is not None
        return self.variance.blocks

    @cached_property
    def contrast(self) -> Contrast:
        return replace(self.as_contrast(), blocks=self.blocks)

    @cached_property
    def _assigned(self) -> np.ndarray | None:
        return (
            None
            if self.variance.strata
            else assigned_units(self.treated, self.variance.clusters, self.blocks)
        )

    @cached_property
    def _arm_sizes(self) -> np.ndarray:
        """Each block's units with overlap, by arm. Zero when clusters were not assigned in it."""
        sizes = np.zeros((self.blocks.max() + 1, 2), dtype=int)
        rows = self.has_overlap
        if self._assigned is not None and rows.any():
            units = pd.factorize(self._assigned[rows])[0]
            counted = arm_sizes(units, self.treated[rows], self.blocks[rows])
            sizes[: len(counted)] = counted
        return sizes

    @cached_property
    def _in_stratum(self) -> np.ndarray:
        return np.asarray(self._arm_sizes.min(axis=1) >= 2)[self.blocks]

    @cached_property
    def units(self) -> np.ndarray | None:
        if self._assigned is None:
            return (
                np.arange(len(self)) if self.variance.clusters is None else self.variance.clusters
            )
        return kept_whole(self._assigned, self.blocks, self._arm_sizes.min(axis=1) < 2)

    @property
    def unit_name(self) -> str:
        return f"{super().unit_name}, or two pairs"

    def _estimate(self, members: np.ndarray) -> Estimate:
        """The mean modelled effect, plus a weighted regression of the residuals.

        The regression has a mean for each arm inside and outside the group, and an intercept for
        each block. With X those four indicators demeaned within blocks, (n, 4), and W the balancing
        weights, the effect is mean(μ₁ − μ₀) + c′(X′WX)⁻X′W(y − μ), for c = `_CONTRAST`. Without
        covariates, the overall effect is the blocks' differences, by size.
        """
        weights = self.balancing / self.balancing.sum()
        blocks = self.blocks
        cells, inverse, loading = self._regression(members, weights)
        if inverse is None:
            return Estimate.unknown(len(self.by_unit(weights)))
        residual = demeaned(self.residual, blocks, weights)
        means = inverse @ ((weights * residual) @ cells)
        residual = residual - cells @ means
        share = self.population * members / (self.population @ members)
        modelled = self.modelled
        value = float(share @ modelled + _CONTRAST @ means)
        spread = share * (modelled - share @ modelled)
        leverage = self.by_unit(~self._in_stratum * weights * loading**2) / (weights @ loading**2)

        # What a stratum's arm shares as a whole is fixed by the design, and is not noise.
        arms = 2 * blocks + self.treated
        fixed = self._in_stratum
        common = fixed * group_means(loading, arms, weights)
        influence = self._totals(common, demeaned(residual, arms, weights), weights, arms)
        totals = self._totals(loading - common, residual, weights, blocks)
        per_weight = np.bincount(blocks, spread) / np.maximum(np.bincount(blocks, weights), 1e-300)
        totals += self.by_unit(spread - fixed * weights * per_weight[blocks])
        influence += self.effect_variance.from_totals(totals, leverage)
        return self._with_df(value, influence, weights * loading, members)

    def _with_df(
        self, value: float, influence: np.ndarray, loadings: np.ndarray, members: np.ndarray
    ) -> Estimate:
        """The members' estimate, in which each row's outcome has this loading."""
        sizes = self.by_unit(np.abs(loadings))
        fixed = self._in_stratum
        peers = np.full(len(sizes), max(np.count_nonzero(sizes > 1e-10 * sizes.max()), 2))
        if self.units is not None:
            peers[self.units[fixed]] = self._arm_sizes[self.blocks, 1 * self.treated][fixed]
        estimate = Estimate(
            value, influence, self.effect_variance.noise(loadings, self.residual, peers)
        )
        return self._as_in_estimatr(estimate) if (members == self.has_overlap).all() else estimate

    def levelled(self, selected: np.ndarray) -> Arms:
        weights = self.balancing / self.balancing.sum()
        cells = self._columns(selected)
        within = demeaned(cells, self.blocks, weights)
        root = np.sqrt(weights)
        means = np.linalg.lstsq(root[:, None] * within, root * self.residual, rcond=1e-6)[0]
        level = group_means(self.residual - cells @ means, self.blocks, weights)
        return replace(self, predicted=self.predicted + level[:, None])

    def _columns(self, members: np.ndarray) -> np.ndarray:
        """An indicator of each arm, outside the group and inside it."""
        return np.asarray(np.eye(len(_CONTRAST))[2 * members + self.treated])

    def _regression(
        self, members: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """The columns within blocks, their Gram matrix's inverse, and each row's loading.

        The members' contrast is the sum of weight × loading × outcome. The inverse is None
        when the blocks leave that contrast undetermined.
        """
        cells = demeaned(self._columns(members), self.blocks, weights)
        gram = (cells.T * weights) @ cells
        inverse = np.linalg.pinv(gram, 1e-11, hermitian=True)
        determined = np.allclose(gram @ inverse @ _CONTRAST, _CONTRAST, atol=1e-6)
        return cells, inverse if determined else None, cells @ (inverse @ _CONTRAST)

    def _totals(
        self, loading: np.ndarray, residual: np.ndarray, weights: np.ndarray, groups: np.ndarray
    ) -> np.ndarray:
        """Each unit's total, enlarged for the part that its groups' means have hidden (CR2).

        It is Σ weight × loading × residual / √(1 − h), for the unit's leverage h on those means.
        This is a scalar form of Bell and McCaffrey's (2002) correction.
        """
        assert self.units is not None
        pairs = pd.factorize(self.units * (groups.max() + 1) + groups)[0]
        pulled = np.bincount(pairs, weights * loading)[pairs] * weights * loading
        hidden = self.by_unit(pulled / np.maximum(np.bincount(groups, weights), 1e-300)[groups])
        leverage = hidden / np.maximum(self.by_unit(weights * loading**2), 1e-300)
        return self.by_unit(weights * loading * residual) / np.sqrt(np.maximum(1 - leverage, 1e-12))

    def _as_in_estimatr(self, overall: Estimate) -> Estimate:
        """The usual degrees of freedom for strata, and Imai, King and Nall's error for pairs.

        B strata of U units have U − 2B degrees of freedom. J pairs have J − 1, and the variance
        Σ (Jsⱼτⱼ − τ)² / (J (J − 1)), for pairs of clusters with shares sⱼ and effects τⱼ (Imai,
        King and Nall 2009).
        """
        sizes = self._arm_sizes[self._arm_sizes.any(axis=1)]
        if len(sizes) and sizes.min() >= 2:
            return replace(overall, counted_df=float(sizes.sum() - sizes.size))
        if not len(sizes) or sizes.max() > 1:
            return overall
        share = self.by_unit(self.population / self.population.sum())
        pairs = len(sizes)
        totals = overall.influence * np.sqrt(1 - share)
        if self.variance.clusters is not None:
            totals += overall.value * (share - (share > 0) / pairs)
        return replace(
            overall, influence=totals * np.sqrt(pairs / (pairs - 1)), counted_df=pairs - 1.0
        )

    def as_designed(self) -> Arms:
        share = group_means(1.0 * self.treated, self.blocks, self.weights * self.has_overlap)
        return replace(self, chance=both_chances(share))

    def gap_weights(self, members: np.ndarray, known: np.ndarray) -> np.ndarray | None:
        weights = self.balancing * known / self.balancing.sum()
        _, inverse, loading = self._regression(members, weights)
        return None if inverse is None else weights * loading

    def deviations(self, matrix: np.ndarray, members: np.ndarray) -> np.ndarray:
        weights = self.balancing / self.balancing.sum()
        groups = demeaned(1.0 * members, self.blocks, weights)
        matrix = demeaned(matrix, self.blocks, weights)
        slopes = (weights * groups) @ matrix / max(weights @ groups**2, 1e-12)
        return np.asarray(matrix - np.outer(groups, slopes))
