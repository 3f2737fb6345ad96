"""Treatment assigned within blocks or pairs, or fixed effects in observational data."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit, logit, softmax

from crsstat.designs.assignment import Assignment
from crsstat.designs.blocks.even import EvenBlocks, arm_sizes, assigned_units, cells_of, kept_whole
from crsstat.designs.blocks.uneven import UnevenBlocks, among_weighted, once_each
from crsstat.designs.overlap import left_out
from crsstat.errors import DesignWarning, Note, count, listing
from crsstat.formula.matrix import Matrix
from crsstat.formula.terms import Term, columns_in, ordered_terms
from crsstat.inference.arms import Arms, both_chances
from crsstat.nuisance.leave_out import OtherUnits, level_of_others, predicted_by_others
from crsstat.nuisance.positivity import propensity_bounds
from crsstat.nuisance.posterior import logistic_mode
from crsstat.nuisance.record import Nuisance
from crsstat.nuisance.within import group_means, with_intercepts
from crsstat.records import Part
from crsstat.study.fixed_effects import (
    MANY_LEVELS,
    SMALL_BLOCK,
    FixedEffect,
    counts_by_arm,
    has_every_arm,
    units_per_level,
)
from crsstat.study.split import shuffled_positions
from crsstat.study.study import Study

# A factor keeps its dummies in γ if a logit can estimate them and a table can hold them.
_ROWS_PER_DUMMY = 30
_MOST_DUMMIES = 100


@dataclass(frozen=True)
class Blocks(Assignment):
    """The arms are compared within the blocks that `codes` numbers.

    The blocks are `implied` by a term of the formula, or were given. They are constant in the
    formula's `covered` fixed effects, which leaves the `others` to the models. They are `uneven`
    if their units differ in weight. With `drops_strata`, they stand in for a survey's strata.
    """

    codes: np.ndarray
    name: str
    implied: bool
    covered: tuple[FixedEffect, ...]
    others: tuple[FixedEffect, ...]
    uneven: bool
    drops_strata: bool

    @property
    def blocks(self) -> np.ndarray:
        return self.codes

    @property
    def absorbed(self) -> tuple[Term, ...]:
        return tuple(effect.term for effect in self.covered)

    @property
    def is_within_blocks(self) -> bool:
        return assigned_units(self.sample.arms, self.sample.clusters, self.codes) is not None

    def _layout(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The marked rows' assigned units and blocks, and each block's units in each arm."""
        arms = self.sample.arms[rows]
        blocks = pd.factorize(self.codes[rows])[0]
        units = assigned_units(arms, super().units(rows), blocks)
        return None if units is None else (units, blocks, arm_sizes(units, arms, blocks))

    def units(self, rows: np.ndarray) -> np.ndarray | None:
        if self.sample.strata or (layout := self._layout(rows)) is None:
            return super().units(rows)
        units, blocks, sizes = layout
        small = sizes.sum(axis=1) < SMALL_BLOCK
        return kept_whole(units, blocks, small) if small.any() else super().units(rows)

    def positions(self, rows: np.ndarray, smallest: float, rng: np.random.Generator) -> np.ndarray:
        """Split a block within each arm if every part gets two of each, or else keep it whole."""
        layout = self._layout(rows)
        if layout is None or len(layout[2]) == 1:
            return super().positions(rows, smallest, rng)
        units, blocks, sizes = layout
        whole = sizes.min(axis=1) * smallest < 2 - 1e-9
        split_units = kept_whole(units, blocks, whole)
        strata = np.zeros(split_units.max() + 1, dtype=int)
        one_arm = sizes.min(axis=1)[blocks] == 0
        strata[split_units] = np.where(
            whole[blocks], -1 - one_arm, sizes.shape[1] * blocks + self.sample.arms[rows]
        )
        return shuffled_positions(split_units, strata, rng)

    @cached_property
    def _cells(self) -> np.ndarray:
        return cells_of(self.sample.arms, self.sample.clusters, self.codes)

    def _parts(self, study: Study) -> np.ndarray:
        """Number each block's training, validation and test rows apart."""
        return np.asarray(3 * self.codes + study.parts)

    def comparable(self, study: Study, rows: np.ndarray) -> np.ndarray:
        parts = self._parts(study)
        rows = super().comparable(study, rows)
        return np.asarray(
            rows & (counts_by_arm(parts, self.sample.arms, rows).min(axis=1) > 0)[parts]
        )

    def chance(self, rows: np.ndarray) -> np.ndarray:
        counts = once_each(np.ones(rows.sum()), self._cells[rows])
        return group_means(1.0 * self.sample.treated[rows], self.codes[rows], counts)

    def completed(self, study: Study, nuisance: Nuisance) -> Nuisance:
        """Give each block its own level in every prediction, in each part of the split.

        The propensity then averages to the block's treated share, and varies around it only
        as far as the covariates predict treatment within blocks.
        """
        sample = self.sample
        parts = self._parts(study)
        possible = nuisance.has_overlap
        index = logit(nuisance.propensity.clip(1e-6, 1 - 1e-6))
        propensity = 1.0 * sample.treated
        for part in (study.train, study.validation, study.test):
            if (rows := part & possible).any():
                propensity[rows] = self._conditional_propensity(index[rows], nuisance, rows)
        weights = sample.weights * possible
        low, high = propensity_bounds(group_means(propensity, parts, weights))
        # A design that sets no lower bound needs no treated rows to match its controls.
        low = low * (nuisance.bounds[0] > 0)
        within_reach = (sample.propensity is not None) | (
            (propensity >= low) & (propensity <= high)
        )
        has_overlap = self.comparable(study, possible & within_reach)
        residual = nuisance.outcome - nuisance.predicted[np.arange(len(sample)), sample.arms]
        level = group_means(residual, parts, sample.weights)
        if self.uneven:
            in_pair = np.bincount(parts, once_each(1.0 * has_overlap, self._cells)).round() == 2
            for part in (study.train, study.validation, study.test):
                if (rows := part & in_pair[parts]).any():
                    level[rows] = self._pair_levels(residual, nuisance.matrix, rows)
        return replace(
            nuisance,
            has_overlap=has_overlap,
            chance=both_chances(propensity),
            predicted=nuisance.predicted + level[:, None],
        )

    def arm_chances(self, study: Study, learned: Nuisance) -> np.ndarray:
        """Each arm's odds are first those that it would get beside the control alone."""
        sample = self.sample
        parts = self._parts(study)
        log_odds = np.log(learned.chance / learned.chance[:, :1])
        for arm in range(1, log_odds.shape[1]):
            pair = learned.has_overlap & np.isin(sample.arms, (0, arm))
            two_arms = replace(self, sample=replace(sample, treated=sample.arms == arm))
            in_pair = np.zeros(len(sample))
            for rows in filter(np.any, (study.train & pair, study.test & pair)):
                chance = two_arms._conditional_propensity(log_odds[rows, arm], learned, rows)
                in_pair[rows] = logit(chance.clip(1e-9, 1 - 1e-9))
            shift = group_means(in_pair - log_odds[:, arm], parts, 1.0 * pair)
            log_odds[:, arm] = np.where(pair, in_pair, log_odds[:, arm] + shift)
        return np.asarray(softmax(log_odds, axis=1))

    def _pair_levels(self, residual: np.ndarray, matrix: Matrix, rows: np.ndarray) -> np.ndarray:
        """What other pairs with like covariates tell. A pair's own level would bias its weights."""
        _, first, pairs = np.unique(self.codes[rows], return_index=True, return_inverse=True)
        counts = once_each(self.sample.weights[rows], self._cells[rows])
        means = group_means(np.column_stack([residual[rows], matrix.values[rows]]), pairs, counts)
        return np.asarray(predicted_by_others(means[first, 1:], means[first, 0])[pairs])

    def _conditional_propensity(
        self, index: np.ndarray, nuisance: Nuisance, rows: np.ndarray
    ) -> np.ndarray:
        """The chance of treatment given how many in the block were treated.

        It is expit(a + b × index), with an intercept a for each block that reproduces its treated
        share. In a small block that knowledge steepens the index, so b is fitted again, under a
        N(1, 1) prior.
        """
        treated = 1.0 * self.sample.treated[rows]
        weights = self.sample.weights[rows]
        blocks = pd.factorize(self.codes[rows])[0]
        counts = once_each(weights, self._cells[rows]) if self.uneven else weights
        slope = logistic_mode(
            index[:, None], treated, np.eye(1), mean=np.ones(1), weights=counts, blocks=blocks
        )
        chance = expit(with_intercepts(slope.coefficients * index, treated, blocks, counts, True))
        if not self.uneven:
            return np.asarray(chance)
        compared = OtherUnits(self._cells[rows], blocks, self.sample.treated[rows], weights)
        return among_weighted(chance, compared, nuisance.matrix.values[rows])

    def arms(self, nuisance: Nuisance, rows: np.ndarray, outcome: np.ndarray | None = None) -> Arms:
        plain = super().arms(nuisance, rows, outcome)
        if self.sample.arm_levels is None:
            return (UnevenBlocks if self.uneven else EvenBlocks)(**vars(plain))
        # A plan's value fits no intercepts, so the block's other units give each row its level.
        cells = pd.factorize(self._cells[rows])[0]
        level = level_of_others(plain.residual, cells, pd.factorize(self.codes[rows])[0], plain.arm)
        return replace(plain, predicted=plain.predicted + level[:, None])

    def regression_weights(self, rows: np.ndarray) -> np.ndarray:
        known = self.sample.propensity
        if known is None or np.allclose(known, group_means(known, self.codes, self.sample.weights)):
            return self.sample.weights[rows]
        return super().regression_weights(rows)

    def regression_terms(self, study: Study) -> tuple[tuple[Term, ...], np.ndarray | None]:
        levels = len(np.unique(self.codes[study.test]))
        if self.implied and levels <= min(study.test.sum() / _ROWS_PER_DUMMY, _MOST_DUMMIES):
            return ordered_terms(study.terms + self.absorbed), None
        return study.terms, self.codes

    @property
    def regression_holds(self) -> bool:
        return not self.uneven

    def without(self, columns: Collection[str]) -> Assignment:
        assignment = super().without(columns)
        lost = self.implied and set(columns) & set(columns_in(self.absorbed))
        return Assignment(assignment.sample, on_treated=self.on_treated) if lost else assignment

    @property
    def propensity_source(self) -> str:
        return "within blocks"

    def named_blocks(self) -> Part:
        return Part(self.name, f"{self.codes.max() + 1:,}")

    def review(self, study: Study) -> Iterator[Note]:
        if self.implied:
            yield Note(f"The arms are compared within the levels of {self.name}, as with blocks=.")
        if self.drops_strata:
            yield Note(
                "Each level has so few units to compare that a survey's errors would be too "
                "small. They come from the levels and any clusters instead, without strata=."
            )
        if self.uneven:
            yield Note(
                "The rows or clusters of a block differ in weight, and each keeps its own in the "
                "effects. γ's fixed effects even them out, so in small blocks rely on the effects."
            )
        yield from super().review(study)
        lacking = ~has_every_arm(self.codes, self.sample.arms)
        if lacking.any():
            fault = "lacked an arm" if self.sample.arms.max() > 1 else "had only one arm"
            rows = int(lacking[self.codes].sum())
            yield DesignWarning.note(
                f"{lacking.sum():,} of {count(len(lacking), 'block')} "
                f"({count(rows, 'row')}) {fault}. The search "
                "and the estimates leave such blocks out, and therefore say nothing about them.",
                plain=left_out(rows),
            )
        everyone = np.ones(len(self.codes), dtype=bool)
        if parted := int((~self.comparable(study, everyone) & ~lacking[self.codes]).sum()):
            yield DesignWarning.note(
                f"The split leaves {count(parted, 'row')} without the other arm of their block, "
                "so they are left out. Give test= a mask that keeps small blocks whole.",
                plain=left_out(parted),
            )
        thin = [
            effect.text
            for effect in self.others
            if units_per_level(effect.codes, self.sample.clusters) < MANY_LEVELS
            and set(columns_in([effect.term])) <= self.sample.formula.named
        ]
        if thin and self.sample.propensity is None:
            yield DesignWarning.note(
                f"The arms are compared within {self.name}, so {listing(thin)} enters only the "
                "models, which shrink levels this small. If it confounds, part of its bias "
                "remains: give both to blocks= to compare within their combinations.",
                plain="One characteristic could be allowed for only in part.",
            )
