"""Two arms compared within blocks whose units differ in weight."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from crsstat.designs.blocks.even import EvenBlocks, cells_of
from crsstat.inference.arms import Arms, both_chances
from crsstat.inference.contrast import Contrast
from crsstat.inference.estimates import Estimate
from crsstat.nuisance.leave_out import OtherUnits, predicted_by_others
from crsstat.nuisance.posterior import logistic_mode
from crsstat.nuisance.within import demeaned, group_means


def once_each(weights: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Weights with which every unit counts as one."""
    return np.asarray(weights / np.maximum(np.bincount(units, weights), 1e-300)[units])


def among_weighted(chance: np.ndarray, rows: OtherUnits, covariates: np.ndarray) -> np.ndarray:
    """Turn the units' chances of treatment into those of the people whom the weights stand for.

    They differ when the weights follow the arm, as after matching or oversampling. One small
    block cannot tell that from luck, so the shift is learned from all the blocks together.
    """
    index = logit(chance.clip(1e-9, 1 - 1e-9))
    level = group_means(index, rows.blocks, rows.weights)
    shift = _weight_gap(rows, np.column_stack([level, covariates]))
    columns = np.column_stack([np.ones(len(index)), level, index - level, shift])
    mode = logistic_mode(
        columns,
        1.0 * rows.treated,
        # The last slope is held, or it would magnify what the shift owes to a block's own luck.
        np.diag([1e-6, 1e-3, 1, 1e12]),
        mean=np.array([0.0, 1, 1, 1]),
        weights=rows.weights / rows.weights.mean(),
    )
    return np.asarray(expit(columns @ mode.coefficients))


def _weight_gap(rows: OtherUnits, covariates: np.ndarray) -> np.ndarray:
    """The log ratio of the treated units' weights to the controls' in other blocks like a row's."""
    _, first, blocks = np.unique(rows.blocks, return_index=True, return_inverse=True)
    once = once_each(rows.weights, rows.units)
    mass = np.bincount(rows.units, rows.weights)
    logs = np.log(mass[rows.units])
    treated, control = (group_means(logs, blocks, once * a) for a in (rows.treated, ~rows.treated))
    means = group_means(np.column_stack([logs, covariates]), blocks, once)
    return np.asarray(predicted_by_others(means[first], (treated - control)[first])[blocks])


@dataclass(frozen=True)
class UnevenBlocks(EvenBlocks):
    """AIPW in which each unit keeps its own weight, and its block's level comes from the others.

    An intercept fitted to the whole block would share the weight out: in a pair, both members
    would count alike.
    """

    @cached_property
    def _others(self) -> OtherUnits:
        return self._other_units(self.balancing)

    def _other_units(self, weights: np.ndarray) -> OtherUnits:
        units = cells_of(self.treated, self.variance.clusters, self.blocks)
        return OtherUnits(units, self.blocks, self.treated, weights)

    @cached_property
    def _levelled(self) -> Arms:
        levels = np.column_stack([self._others.level(self.residual, arm) for arm in (0, 1)])
        return replace(self, predicted=self.predicted + levels)

    def levelled(self, selected: np.ndarray) -> Arms:
        return self._levelled

    @cached_property
    def contrast(self) -> Contrast:
        return self._levelled.as_contrast()

    def _shares(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each member's share of the population, and of its arm: negative for the controls."""
        weights = self.balancing * members
        signed = once_each(weights, 1 * self.treated) * np.where(self.treated, 1, -1)
        return self.population * members / (self.population @ members), signed

    def _loadings(self, members: np.ndarray, others: OtherUnits) -> np.ndarray:
        """The multiple of each row's outcome in the members' effect."""
        share, signed = self._shares(members)
        treated = others.loadings(share - signed * self.treated, 1)
        return np.asarray(signed + treated - others.loadings(share + signed * ~self.treated, 0))

    def _estimate(self, members: np.ndarray) -> Estimate:
        """A whole block's influence is its scores' sum. A stratum's comes from within its arms.

        The effect is Σ share × (μ₁ − μ₀) + Σ signed × (y − μ), with the weights of `_shares`, where
        each μ includes the level from the block's other units.
        """
        assert self.units is not None
        arms = self.contrast
        fixed = self._in_stratum
        cells = 2 * members + self.treated
        share, signed = self._shares(members)
        loadings = self._loadings(members, self._others)
        value = float(share @ arms.modelled + signed @ arms.residual)
        scores = share * (arms.modelled - share @ arms.modelled)
        scores += signed * demeaned(arms.residual, cells, self.balancing)
        leverage = self.by_unit(~fixed * np.abs(signed)) / 2
        influence = self.effect_variance.influence(~fixed * scores, leverage)
        if fixed.any():
            means = group_means(arms.residual, cells, self.balancing)
            noise = loadings * self._others.deviations(self.residual - means)
            influence += self.by_unit(fixed * (noise + self._composition(share)))
        return self._with_df(value, influence, loadings, members)

    def _as_in_estimatr(self, overall: Estimate) -> Estimate:
        """Counting the units would overlook that the heavy ones carry the estimate."""
        return overall

    def _composition(self, share: np.ndarray) -> np.ndarray:
        """Each row's influence through who happens to be in the group, and with what weight.

        That moves the estimate as far as the covariates and the strata truly differ in effect. The
        strata's effects are therefore shrunk by √(1 − their error variance / their observed
        variance), which is this package's own heuristic.
        """
        assert self.units is not None
        blocks = self.blocks
        rows = self._in_stratum & self.has_overlap
        once = once_each(1.0 * rows, self.units)
        modelled = self.modelled
        spread = share * (modelled - share @ modelled)
        spread -= once * _per_unit(spread, once, 2 * blocks + self.treated)
        excess = share - once * _per_unit(share, once, 2 * blocks + self.treated)
        block_effects = group_means(self.contrast.modelled - modelled, blocks, self.population)
        block_effects -= share @ block_effects
        arm_share = once_each(self.balancing, 2 * blocks + self.treated)
        errors = self.by_unit(arm_share * self._others.deviations(self.residual))[self.units]
        error_variance = np.bincount(blocks, once * errors**2)[blocks]
        seen = (rows * excess**2) @ block_effects**2
        by_chance = (rows * excess**2) @ error_variance
        real = np.sqrt(1 - by_chance / seen) if seen > by_chance else 0.0
        return np.asarray(spread + real * excess * block_effects)

    def as_designed(self) -> Arms:
        rows = self.has_overlap
        chance = np.full(len(self), 0.5)
        units = self._others.units[rows]
        treated = self.treated[rows]
        weights = self.weights[rows]
        share = group_means(1.0 * treated, self.blocks[rows], once_each(weights, units))
        compared = OtherUnits(units, self.blocks[rows], treated, weights)
        chance[rows] = among_weighted(share, compared, covariates=np.empty((len(units), 0)))
        return replace(self, chance=both_chances(chance))

    def gap_weights(self, members: np.ndarray, known: np.ndarray) -> np.ndarray | None:
        rows = members & self.has_overlap
        if not (self.treated[rows].any() and (~self.treated[rows]).any()):
            return None
        return self._loadings(members, self._other_units(self.balancing * known))

    def deviations(self, matrix: np.ndarray, members: np.ndarray) -> np.ndarray:
        within = super().deviations(matrix, members)
        return np.where(self._in_stratum[:, None], within, Arms.deviations(self, matrix, members))


def _per_unit(values: np.ndarray, once: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each row, the mean over its group's units of their totals."""
    return np.asarray(np.bincount(groups, values) / np.maximum(np.bincount(groups, once), 1))[
        groups
    ]
