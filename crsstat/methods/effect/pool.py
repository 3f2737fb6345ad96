"""The pool: simple rules on coarse cuts, mined from the covariates alone.

The search starts from its best rules, and the test redraws the study on all of them.
"""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from crsstat.inference.selection import POOL_SHARE
from crsstat.methods.bins import Bins, discretise
from crsstat.methods.effect.space import (
    AMONG,
    HIGH,
    LOW,
    MISSING,
    CodedCondition,
    CodedRule,
    CodedRules,
    Space,
    has_cut,
    variables_in,
)
from crsstat.methods.mining import frequent_itemsets
from crsstat.methods.protocol import Limits, Training
from crsstat.rules.condition import COMPARISONS

# The shares of the rows below each cut. Wide studies pair only some of them.
_GRIDS = ((0.2, 0.35, 0.5, 0.65, 0.8), (0.2, 0.5, 0.8), (0.5,))
# A cut may stray this far to become rounder.
_SLACK = 0.04
# A smaller group could only show a huge difference, which the search finds without the pool.
_LEAST_SHARE = 0.05
# The prior's shares for one condition, for two joined by "and", and for two joined by "or".
_SHARES = 0.55, 0.35, 0.1
_FEW_LEVELS = 6
_MINED_ROWS = 250
_BLOCK_CELLS = 2**22


def _conditions(space: Space, grid: tuple[float, ...]) -> Iterator[CodedCondition]:
    """Each variable's coarse conditions."""
    for position, variable in enumerate(space.variables):
        counts = np.bincount(space.columns[position], minlength=variable.size + 1)
        if variable.has_missing:
            yield CodedCondition(position, MISSING)
        if not variable.ordered:
            for level in np.flatnonzero(counts[:-1] >= _LEAST_SHARE * len(space)).tolist():
                yield CodedCondition(position, AMONG, (level,))
                others = tuple(code for code in range(variable.size) if code != level)
                if others:
                    yield CodedCondition(position, AMONG, others)
            continue
        below = counts[: variable.size - 1].cumsum() / counts[:-1].sum()
        roundness = np.clip(variable.roundness or 0 * below, -99, 99)
        for share in grid if len(below) else ():
            distance = np.abs(below - share)
            cut = int(np.lexsort([distance, -roundness, distance > max(distance.min(), _SLACK)])[0])
            yield from (CodedCondition(position, side, (cut,)) for side in (LOW, HIGH))


def _groups_of_levels(space: Space) -> Iterator[CodedCondition]:
    """Every other way to part the levels of a variable that has only a few."""
    for position, variable in enumerate(space.variables):
        if not variable.ordered and variable.size <= _FEW_LEVELS:
            for size in range(2, variable.size - 1):
                for levels in combinations(range(variable.size), size):
                    yield CodedCondition(position, AMONG, levels)


class Pool:
    """Rules of one or two `conditions`, as rows of `members` in which a single one is repeated.

    `costs` has minus the log prior of each rule, and in a second row that of its complement,
    where that is a rule set of two conditions. At most `size` conditions are paired.
    """

    def __init__(self, space: Space, size: int) -> None:
        self.space = space
        grids = [list(dict.fromkeys(_conditions(space, grid))) for grid in _GRIDS]
        paired = next((grid for grid in grids if len(grid) <= size), [])
        paired = paired if space.limits.max_length > 1 else []
        self.conditions = list(dict.fromkeys([*paired, *grids[0], *_groups_of_levels(space)]))
        self.matrix = np.empty((len(space), len(self.conditions)), dtype=bool)
        for position, condition in enumerate(self.conditions):
            self.matrix[:, position] = space.rows(condition)
        self._paired = len(paired)
        singles = np.arange(len(self.conditions)).repeat(2).reshape(-1, 2)
        self.members = np.vstack([singles, self._frequent_pairs()])
        self._keep_usable()

    def _keep_usable(self) -> None:
        """Keep the rules with enough of both arms on either side, and give them their prior."""
        space = self.space
        values = np.stack([space.weights, space.treated, ~space.treated])
        self._values = values
        sums = self.sums(values)
        sides = np.stack([sums, values.sum(axis=1)[:, None] - sums])
        enough = (sides[:, 1:] >= space.least_arm).all(axis=(0, 1))
        large = (sides[:, 0] >= _LEAST_SHARE * space.weights.sum()).all(axis=0)
        kept = enough & large & (sums[0] >= space.least_weight)
        self.members = self.members[kept]
        self.supports = sums[0, kept] / space.weights.sum()
        self.costs = self._costs()
        self._sums = sums[:, kept]
        self._matrix = self.matrix

    def __len__(self) -> int:
        return len(self.members)

    def among(self, rows: np.ndarray, training: Training) -> Pool:
        """The same cuts and rules for the rows at these positions, which `training` holds."""
        part = copy.copy(self)
        space = self.space
        bins = Bins(space.variables, space.columns[:, rows].T)
        part.space = Space(bins, training.treated, training.weights, space.limits)
        part.matrix = self.matrix[rows]
        part._keep_usable()
        return part

    def applied_to(self, covariates: pd.DataFrame) -> Pool:
        """The same rules and prior, with `masks` and `sums` over other rows."""
        applied = copy.copy(self)
        numbers = {name: c.to_numpy() for name, c in covariates.items() if c.dtype.kind == "f"}
        applied.matrix = np.empty((len(covariates), len(self.conditions)), dtype=bool)
        for position, condition in enumerate(self.conditions):
            named = self.space.condition(condition)
            if has_cut(condition) and named.column in numbers:
                # Hundreds of masks through pandas would take longer than the whole test.
                rows = COMPARISONS[named.op](numbers[named.column], named.value)
            else:
                rows = named.mask(covariates)
            applied.matrix[:, position] = rows
        return applied

    def cost_within(self, rows: np.ndarray) -> float:
        """The cost of the pool's likeliest rule set that holds just these of the space's rows."""
        inside = self._values @ rows
        total = self._values.sum(axis=1)
        cost = np.inf
        for side, (sums, mask) in enumerate(((inside, rows), (total - inside, ~rows))):
            near = np.flatnonzero(np.isclose(self._sums, sums[:, None], 1e-3, 1e-2).all(axis=0))
            masks = self._matrix[:, self.members[near]].all(axis=2)
            same = near[(masks == mask[:, None]).all(axis=0)]
            cost = min(cost, self.costs[side, same].min(initial=np.inf))
        return float(cost)

    def nearest(self, rules: CodedRules) -> CodedRules:
        """The pool's rule set on the same variables that parts the rows most as these rules do."""
        named = variables_in(rules)
        is_named = np.array([condition.variable in named for condition in self.conditions], bool)
        which = np.flatnonzero(is_named[self.members].all(axis=1))
        if not len(which):
            return ()
        inside = self.space.weights * self.space.covered(rules)
        total = self.space.weights.sum()
        misplaced = self._sums[0, which] + inside.sum() - 2 * self.sums(inside[None])[0, which]
        misplaced = np.where(
            np.isfinite(self.costs[:, which]), [misplaced, total - misplaced], np.inf
        )
        side, place = np.unravel_index(misplaced.argmin(), misplaced.shape)
        return self.rule_set(int(side), which[place])

    def cost_outside(self, rules: CodedRules) -> float:
        """The cost of any rule set, on the small share of the prior that the pool leaves."""
        return float(self.space.cost(rules) - np.log(1 - POOL_SHARE))

    def _frequent_pairs(self) -> np.ndarray:
        """Mine on evenly spaced rows, and leniently: supports are then counted on all rows."""
        sample = self.matrix[:: -(-len(self.matrix) // _MINED_ROWS), : self._paired].T
        if not len(sample):
            return np.empty((0, 2), dtype=int)
        groups = [2 * c.variable + (c.kind == HIGH) for c in self.conditions[: self._paired]]
        least = int(max(_LEAST_SHARE, self.space.limits.min_support) * sample.shape[1] / 2)
        mined = frequent_itemsets(sample, np.array(groups), least, 2)
        return mined.members[mined.lengths == 2]

    def _costs(self) -> np.ndarray:
        """Every variable has the same share of the prior, which its conditions divide.

        The result is (2, rules): −log(POOL_SHARE × prior) of each rule, and of its complement.
        Single conditions, "and" pairs and "or" pairs divide the prior by `_SHARES`, which are this
        package's own.
        """
        variables = [condition.variable for condition in self.conditions]
        tallies = Counter(variables), Counter(variables[: self._paired])
        alone, paired = (np.array([1 / max(tally[v], 1) for v in variables]) for tally in tallies)
        single = self.members[:, 0] == self.members[:, 1]
        pairs = np.where(single, 0, paired[self.members].prod(axis=1))
        rules = [self.space.opposite(condition) for condition in self.conditions]
        allowed = np.array(
            [rule is not None and self.space.allows((rule,)) for rule in rules], dtype=bool
        )
        either = pairs * allowed[self.members].all(axis=1) * (self.space.max_rules > 1)
        kinds = single * alone[self.members[:, 0]], pairs, either
        priors = [
            share * kind / (kind.sum() or 1) for share, kind in zip(_SHARES, kinds, strict=True)
        ]
        prior = np.stack([priors[0] + priors[1], priors[2]])
        with np.errstate(divide="ignore"):
            return np.asarray(-np.log(POOL_SHARE * prior / (prior.sum() or 1)))

    def sums(self, values: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Sum each row of `values` over every rule, perhaps among some rows of the data only."""
        rows = np.arange(len(self.matrix)) if rows is None else rows
        totals = np.zeros((len(values), *[len(self.conditions)] * 2))
        singles = np.zeros(totals.shape[:2])
        step = _BLOCK_CELLS // max(len(self.conditions), 1)
        for block in (rows[start : start + step] for start in range(0, len(rows), step)):
            held = self.matrix[block].astype(np.float32)
            paired = np.ascontiguousarray(held[:, : self._paired])
            weights = values[:, block].astype(np.float32)
            singles += weights @ held
            for total, weight in zip(totals, weights, strict=True):
                total[: self._paired, : self._paired] += (paired.T * weight) @ paired
        first, second = self.members.T
        return np.where(first == second, singles[:, first], totals[:, first, second])

    def masks(self, which: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The rows of the rules at these positions: a column for each."""
        matrix = self.matrix[rows]
        return np.asarray(
            matrix.take(self.members[which, 0], 1) & matrix.take(self.members[which, 1], 1)
        )

    def rule(self, position: int) -> CodedRule:
        """The rule at one position."""
        return tuple(sorted({self.conditions[k] for k in self.members[position]}))

    def rule_set(self, complement: int, position: int) -> CodedRules:
        """The rule at one position, or its complement."""
        rule = self.rule(position)
        if not complement:
            return (rule,)
        return tuple((opposite,) for c in rule if (opposite := self.space.opposite(c)))


def pool_for(training: Training, limits: Limits, size: int) -> Pool:
    """The pool that the training rows came with, or else one of their own."""
    if isinstance(training.pool, Pool):
        return training.pool
    bins = discretise(training.covariates)
    copies = len(training.contrasts)
    return Pool(Space(bins, training.treated, training.weights, limits, copies), size)
