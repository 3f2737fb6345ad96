"""Treatment assigned within blocks or pairs, or fixed effects in observational data."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from crsstat.designs.assignment import Assignment
from crsstat.designs.blocks.even import (
    BlockComparison,
    arm_sizes,
    assigned_units,
    cells_of,
    kept_whole,
)
from crsstat.designs.blocks.uneven import UnevenBlocks, among_weighted, once_each
from crsstat.designs.blocks.unevenness import is_uneven
from crsstat.designs.comparison import Comparison
from crsstat.designs.protocol import Nuisance, left_out
from crsstat.errors import CRSError, DesignWarning, count, listing
from crsstat.formula.matrix import Matrix
from crsstat.formula.terms import Term, columns_in, ordered_terms
from crsstat.nuisance.leave_out import OtherUnits, level_of_others, predicted_by_others
from crsstat.nuisance.positivity import propensity_bounds
from crsstat.nuisance.posterior import logistic_mode
from crsstat.nuisance.within import group_means, with_intercepts
from crsstat.records import Part
from crsstat.study import row_arguments
from crsstat.study.fixed_effects import (
    MANY_LEVELS,
    SMALL_BLOCK,
    FixedEffect,
    can_be_blocks,
    counts_by_arm,
    fixed_effects,
    has_every_arm,
    is_nested,
    is_of_few_units,
    units_per_level,
)
from crsstat.study.panels import refuse_panel
from crsstat.study.sample import Request, Role, Sample
from crsstat.study.split import shuffled_positions
from crsstat.study.study import Study

# A factor keeps its dummies in γ if a logit can estimate them and a table can hold them.
_ROWS_PER_DUMMY, _MOST_DUMMIES = 30, 100


def block_roles(request: Request, data: pd.DataFrame) -> dict[str, Role]:
    """Read `blocks=`: a column, several columns or an array."""
    given = request.blocks
    if given is None:
        return {}
    parts = row_arguments.several_columns("blocks", given, data)
    ids = [row_arguments.read_ids("blocks", part, data) for part in parts]
    known = pd.concat(ids, axis=1).notna().all(axis=1)
    name = " × ".join(str(row_arguments.source(part)) for part in parts)
    values = pd.Series(1.0 * row_arguments.combined_codes(ids), name=name).where(known)
    behind = (row_arguments.columns_behind("blocks", part, data) for part in parts)
    return {"block": Role(values, tuple(column for columns in behind for column in columns))}


def assignment_for(sample: Sample, on_treated: bool) -> Assignment:
    """The blocks that were given, or else those that a many-level factor implies, or else none."""
    effects = fixed_effects(sample)
    if sample.propensity is None:
        for effect in effects:
            refuse_panel(sample, effect.text, effect.codes)
    if "block" in sample.roles:
        given = sample.roles["block"]
        codes, name, implied = pd.factorize(given)[0], str(given.name), False
        if not has_every_arm(codes, sample.arms).any():
            arms = "every arm" if sample.arms.max() > 1 else "both arms"
            raise CRSError(
                f"No block of blocks= ({name}) holds {arms}, so nothing can be compared within "
                "them. If whole groups were assigned together, give them as cluster= instead."
            )
        refuse_panel(sample, name, codes)
    elif chosen := next((effect for effect in effects if can_be_blocks(effect, sample)), None):
        codes, name, implied = chosen.codes, chosen.text, True
    else:
        return Assignment(sample)
    if sample.strata is not None and not implied:
        raise CRSError(
            "strata= cannot be combined with comparing the arms within blocks (blocks=), whose "
            "errors come from the blocks and not from a survey's strata. Leave out strata=, and "
            "give cluster= an id that differs between strata. On average that errs on the wide "
            "side. Or leave out the blocks, and give each row's chance as propensity=."
        )
    if drops_strata := sample.strata is not None and is_of_few_units(codes, sample):
        sample = replace(sample, strata=None)
    covered = tuple(effect for effect in effects if is_nested(codes, effect.codes))
    others = tuple(effect for effect in effects if not is_nested(codes, effect.codes))
    uneven = is_uneven(sample, codes, on_treated)
    return Blocks(sample, codes, name, implied, covered, others, uneven, drops_strata)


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

    def _layout(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The marked rows' assigned units and blocks, and each block's units in each arm."""
        arms, blocks = self.sample.arms[rows], pd.factorize(self.codes[rows])[0]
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
        together = kept_whole(units, blocks, whole)
        strata = np.zeros(together.max() + 1, dtype=int)
        one_arm = sizes.min(axis=1)[blocks] == 0
        strata[together] = np.where(
            whole[blocks], -1 - one_arm, sizes.shape[1] * blocks + self.sample.arms[rows]
        )
        return shuffled_positions(together, strata, rng)

    @cached_property
    def _cells(self) -> np.ndarray:
        return cells_of(self.sample.arms, self.sample.clusters, self.codes)

    def _parts(self, study: Study) -> np.ndarray:
        """Number each block's training, validation and test rows apart."""
        return np.asarray(3 * self.codes + study.validation + 2 * study.test)

    def comparable(self, study: Study, rows: np.ndarray) -> np.ndarray:
        parts = self._parts(study)
        rows = super().comparable(study, rows)
        return np.asarray(
            rows & (counts_by_arm(parts, self.sample.arms, rows).min(axis=1) > 0)[parts]
        )

    def chance(self, rows: np.ndarray) -> np.ndarray:
        counts = once_each(np.ones(rows.sum()), self._cells[rows])
        return group_means(1.0 * self.sample.treated[rows], self.codes[rows], counts)

    def bounds(self, rows: np.ndarray) -> tuple[float, float]:
        return 1e-6, 1 - 1e-6

    def completed(self, study: Study, nuisance: Nuisance) -> Nuisance:
        """Give each block its own level in every prediction, in each part of the split.

        The propensity then averages to the block's treated share, and varies around it only
        as far as the covariates predict treatment within blocks.
        """
        sample, parts, possible = self.sample, self._parts(study), nuisance.has_overlap
        index, propensity = logit(nuisance.propensity.clip(1e-6, 1 - 1e-6)), 1.0 * sample.treated
        for part in (study.train, study.validation, study.test):
            if (rows := part & possible).any():
                propensity[rows] = self._conditional_propensity(index[rows], nuisance.matrix, rows)
        weights = sample.weights * possible
        low, high = propensity_bounds(group_means(propensity, parts, weights))
        # A design that sets no lower bound needs no treated rows to match its controls.
        low = low * (nuisance.bounds[0] > 0)
        within_reach = (sample.propensity is not None) | (
            (propensity >= low) & (propensity <= high)
        )
        has_overlap = self.comparable(study, possible & within_reach)
        fitted = np.where(sample.treated, nuisance.treated_mean, nuisance.control_mean)
        level = group_means(sample.outcome - fitted, parts, sample.weights)
        if self.uneven:
            in_pair = np.bincount(parts, once_each(1.0 * has_overlap, self._cells)).round() == 2
            for part in (study.train, study.validation, study.test):
                if (rows := part & in_pair[parts]).any():
                    level[rows] = self._pair_levels(sample.outcome - fitted, nuisance.matrix, rows)
        return replace(
            nuisance,
            has_overlap=has_overlap,
            propensity=propensity,
            control_mean=nuisance.control_mean + level,
            treated_mean=nuisance.treated_mean + level,
        )

    def arm_chances(
        self, study: Study, odds: np.ndarray, matrix: Matrix, possible: np.ndarray
    ) -> np.ndarray:
        """Each arm's odds are first those that it would get beside the control alone."""
        sample, parts, odds = self.sample, self._parts(study), odds.copy()
        for arm in range(1, odds.shape[1]):
            pair = possible & np.isin(sample.arms, (0, arm))
            two = replace(self, sample=replace(sample, treated=sample.arms == arm))
            own = np.zeros(len(sample))
            for rows in filter(np.any, (study.train & pair, study.test & pair)):
                chance = two._conditional_propensity(odds[rows, arm], matrix, rows)
                own[rows] = logit(chance.clip(1e-9, 1 - 1e-9))
            shift = group_means(own - odds[:, arm], parts, 1.0 * pair)
            odds[:, arm] = np.where(pair, own, odds[:, arm] + shift)
        return super().arm_chances(study, odds, matrix, possible)

    def levels(self, residual: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return level_of_others(
            residual,
            units=pd.factorize(self._cells[rows])[0],
            blocks=pd.factorize(self.codes[rows])[0],
            arms=self.sample.arms[rows],
        )

    def _pair_levels(self, residual: np.ndarray, matrix: Matrix, rows: np.ndarray) -> np.ndarray:
        """What other pairs with like covariates tell. A pair's own level would bias its weights."""
        _, first, pairs = np.unique(self.codes[rows], return_index=True, return_inverse=True)
        counts = once_each(self.sample.weights[rows], self._cells[rows])
        means = group_means(np.column_stack([residual[rows], matrix.values[rows]]), pairs, counts)
        return np.asarray(predicted_by_others(means[first, 1:], means[first, 0])[pairs])

    def _conditional_propensity(
        self, index: np.ndarray, matrix: Matrix, rows: np.ndarray
    ) -> np.ndarray:
        """The chance of treatment given how many in the block were treated.

        In a small block that knowledge steepens the index, so its slope is fitted again.
        """
        treated, weights = 1.0 * self.sample.treated[rows], self.sample.weights[rows]
        blocks = pd.factorize(self.codes[rows])[0]
        counts = once_each(weights, self._cells[rows]) if self.uneven else weights
        slope = logistic_mode(
            index[:, None], treated, np.eye(1), mean=np.ones(1), weights=counts, blocks=blocks
        )
        chance = expit(with_intercepts(slope.coefficients * index, treated, blocks, counts, True))
        if not self.uneven:
            return np.asarray(chance)
        compared = OtherUnits(self._cells[rows], blocks, self.sample.treated[rows], weights)
        return among_weighted(chance, compared, matrix.values[rows])

    def comparison(self, rows: np.ndarray, **values: Any) -> Comparison:
        kind = UnevenBlocks if self.uneven else BlockComparison
        plain = super().comparison(rows, **values)
        return kind(**vars(plain), blocks=pd.factorize(self.codes[rows])[0])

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
        return Assignment(assignment.sample) if lost else assignment

    @property
    def propensity_source(self) -> str:
        return "within blocks"

    def named_blocks(self) -> Part:
        return Part(self.name, f"{self.codes.max() + 1:,}")

    def notes(self, study: Study) -> Iterator[str]:
        if self.implied:
            yield f"The arms are compared within the levels of {self.name}, as with blocks=."
        if self.drops_strata:
            yield (
                "Each level has so few units to compare that a survey's errors would be too "
                "small. They come from the levels and any clusters instead, without strata=."
            )
        if self.uneven:
            yield (
                "The rows or clusters of a block differ in weight, and each keeps its own in the "
                "effects. γ's fixed effects even them out, so in small blocks rely on the effects."
            )

    def warnings(self, study: Study) -> Iterator[str]:
        yield from super().warnings(study)
        lacking = ~has_every_arm(self.codes, self.sample.arms)
        if lacking.any():
            fault = "lacked an arm" if self.sample.arms.max() > 1 else "had only one arm"
            rows = int(lacking[self.codes].sum())
            yield DesignWarning.about(
                f"{lacking.sum():,} of {count(len(lacking), 'block')} "
                f"({count(rows, 'row')}) {fault}. The search "
                "and the estimates leave such blocks out, and therefore say nothing about them.",
                plain=left_out(rows),
            )
        everyone = np.ones(len(self.codes), dtype=bool)
        if parted := int((~self.comparable(study, everyone) & ~lacking[self.codes]).sum()):
            yield DesignWarning.about(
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
            yield DesignWarning.about(
                f"The arms are compared within {self.name}, so {listing(thin)} enters only the "
                "models, which shrink levels this small. If it confounds, part of its bias "
                "remains: give both to blocks= to compare within their combinations.",
                plain="One characteristic could be allowed for only in part.",
            )
