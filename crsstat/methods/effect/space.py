"""The rules that the default method can write, their prior, and every one-condition change."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csc_array
from scipy.special import gammaln

from crsstat.methods.bins import Bins
from crsstat.methods.prior import BetaBinomial
from crsstat.methods.protocol import Limits
from crsstat.rules import Condition, RuleSet

LOW, HIGH, MISSING, AMONG = range(4)
MIN_ARM_ROWS = 10
_BLOCK_CELLS = 200_000
# A rounder cut is preferred unless it is expected to misplace this many times more rows.
_ROUNDING_PRICE = 1.2
# The correlation of ranks above which one variable can stand in for another.
_NEAR_COPY = 0.9


class CodedCondition(NamedTuple):
    """A condition on codes: LOW or HIGH of the cut above `codes[0]`, MISSING, or AMONG `codes`."""

    variable: int
    kind: int
    codes: tuple[int, ...] = ()


CodedRule = tuple[CodedCondition, ...]
CodedRules = tuple[CodedRule, ...]


def has_cut(condition: CodedCondition) -> bool:
    """Whether the condition compares an ordered variable with a cut."""
    return condition.kind in (LOW, HIGH)


def variables_in(rules: CodedRules) -> set[int]:
    """The variables that the rules name."""
    return {condition.variable for rule in rules for condition in rule}


@dataclass(frozen=True)
class ConditionSums:
    """Sums for every condition at once, indexed by sum, side, variable and cut.

    The sides are LOW and HIGH, and LOW's last cut, which no variable needs, stands for
    MISSING. An unordered variable's levels are ranked by `order`, and then cut like a number.
    """

    sums: np.ndarray
    order: np.ndarray


class Space:
    """The binned training rows, with the limits and the prior on rules over them.

    With imputations, each person has so many `copies` among the rows.
    """

    def __init__(
        self,
        bins: Bins,
        treated: np.ndarray,
        weights: np.ndarray | None,
        limits: Limits,
        copies: int = 1,
    ) -> None:
        self.variables = bins.variables
        self.limits = limits
        self.max_rules = limits.max_rules or 50
        self.sizes = np.array([variable.size for variable in self.variables])
        self.ordered = np.array([variable.ordered for variable in self.variables])
        self.width = int(self.sizes.max()) + 1
        self.columns = np.ascontiguousarray(bins.codes.T)
        # Missing values all go to the last cell, so that it lines up across variables.
        cells = np.where(bins.codes == self.sizes.astype(np.uint8), self.width - 1, bins.codes)
        self.cells = cells + np.arange(len(self.sizes), dtype=np.int32) * np.int32(self.width)
        self.weights = np.ones(len(treated)) if weights is None else weights
        self.treated = treated
        self.least_arm = MIN_ARM_ROWS * copies
        self.least_weight = limits.min_support * self.weights.sum() * (1 - 1e-9)
        self.costs = self._condition_costs()
        lengths = range(1, limits.max_length + 1)
        choices = np.array([float(math.comb(len(self.sizes) + n - 1, n)) for n in lengths])
        # Each further condition halves the prior, which then sums to under 1 over all rule sets.
        odds = 1.5 * 2.0 ** np.array(lengths)
        self.prior = BetaBinomial(choices, np.ones(len(choices)), choices * odds)
        self.rows = lru_cache(maxsize=64)(self._rows)
        self._length_costs: dict[tuple[int, ...], float] = {}
        self._order = np.tile(np.arange(self.width - 1), (len(self.sizes), 1))

    def __len__(self) -> int:
        return len(self.weights)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "rows"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, rows=lru_cache(maxsize=64)(self._rows))

    def _condition_costs(self) -> np.ndarray:
        """Minus the log prior of a condition given its variable, indexed like `ConditionSums`.

        Every variable has the same prior mass, however many cuts or levels share it.
        """
        costs = np.full((2, len(self.sizes), self.width - 1), np.inf)
        for position, variable in enumerate(self.variables):
            size = variable.size
            if not size:  # It has values only in rows that are not searched.
                continue
            inside = np.arange(1, size)
            if variable.ordered:
                prior = np.ones(size - 1)
            else:
                named = np.minimum(inside, size - inside)
                subsets = gammaln(size + 1) - gammaln(inside + 1) - gammaln(size - inside + 1)
                prior = 1 / named
            share = 1 - variable.has_missing / 3
            cost = -np.log(share * prior / prior.sum())
            costs[:, position, : size - 1] = cost + (np.log(2) if variable.ordered else subsets)
            if variable.has_missing:
                costs[LOW, position, -1] = np.log(3)
        return costs

    def _rows(self, condition: CodedCondition) -> np.ndarray:
        column = self.columns[condition.variable]
        size = self.variables[condition.variable].size
        if condition.kind == AMONG:
            passes = np.zeros(size + 1, dtype=bool)
            passes[list(condition.codes)] = True
            return passes[column]
        if condition.kind == MISSING:
            return column == size
        below = column <= condition.codes[0]
        return below if condition.kind == LOW else ~below & (column < size)

    def rule_rows(self, rule: CodedRule) -> np.ndarray:
        """The rows that satisfy every condition."""
        rows = np.ones(len(self), dtype=bool)
        for condition in rule:
            rows &= self.rows(condition)
        return rows

    def covered(self, rules: CodedRules) -> np.ndarray:
        """The rows that satisfy at least one rule."""
        rows = np.zeros(len(self), dtype=bool)
        for rule in rules:
            rows |= self.rule_rows(rule)
        return rows

    def opposite(self, condition: CodedCondition) -> CodedCondition | None:
        """The condition that all other rows satisfy. Gaps satisfy neither, so they rule one out."""
        variable = self.variables[condition.variable]
        if variable.has_missing:
            return None
        if condition.kind != AMONG:
            return condition._replace(kind=LOW + HIGH - condition.kind)
        return condition._replace(codes=tuple(sorted({*range(variable.size)} - {*condition.codes})))

    @cached_property
    def ranks(self) -> np.ndarray:
        """Each variable's codes in standard deviations, as a row. Zero if they have no order."""
        present = self.columns < self.sizes[:, None]
        present &= (self.ordered | (self.sizes == 2))[:, None]
        codes = self.columns.astype(np.float32)
        codes -= ((codes * present).sum(axis=1) / present.sum(axis=1).clip(1))[:, None]
        codes *= present
        return np.asarray(codes / codes.std(axis=1, keepdims=True).clip(1e-9))

    def near_copies(self, variable: int) -> list[int]:
        """The variable, and those that rank the rows almost as it does, or in reverse."""
        likeness = np.abs(self.ranks @ self.ranks[variable]) / len(self)
        return sorted({variable, *np.flatnonzero(likeness >= _NEAR_COPY).tolist()})

    def centred(self, condition: CodedCondition, chances: np.ndarray) -> CodedCondition:
        """The condition at a round cut near the median of its cuts' `chances`."""
        below = np.bincount(self.columns[condition.variable], minlength=len(chances)).cumsum()
        loss = np.abs(below[: len(chances), None] - below[: len(chances)]) @ chances
        loss[chances < chances.max() / 20] = np.inf
        near = np.flatnonzero(loss <= _ROUNDING_PRICE * loss.min())
        roundness = self.variables[condition.variable].roundness or (0.0,) * len(loss)
        cut = max(near.tolist(), key=lambda k: (roundness[k], -loss[k]))
        return condition._replace(codes=(cut,))

    def allows(self, rule: CodedRule) -> bool:
        """Whether a rule has the least support, and enough rows in both arms."""
        rows = self.rule_rows(rule)
        treated = np.count_nonzero(rows & self.treated)
        enough = min(treated, np.count_nonzero(rows) - treated) >= self.least_arm
        return bool(enough and self.weights @ rows >= self.least_weight)

    def condition_cost(self, condition: CodedCondition) -> float:
        """Minus the log prior of one condition, given its variable."""
        if condition.kind == AMONG:
            cut = len(condition.codes) - 1
        else:
            cut = -1 if condition.kind == MISSING else condition.codes[0]
        return float(self.costs[LOW, condition.variable, cut])

    def cost(self, rules: CodedRules) -> float:
        """Minus the log prior of a rule set, relative to the empty set.

        It is `cost_of_lengths` plus each `condition_cost`. The first is Wang and Rudin's (2022)
        Beta-Binomial prior, but on each rule's choice of variables among all possible ones. The
        paper's is on the mined rules, which have already been picked for looking good.
        """
        conditions = sum(self.condition_cost(condition) for rule in rules for condition in rule)
        return self.cost_of_lengths([len(rule) for rule in rules]) + conditions

    def cost_of_lengths(self, lengths: list[int]) -> float:
        """Minus the log prior of the rules' variables, which depends only on their lengths."""
        counts = tuple(map(lengths.count, range(1, self.limits.max_length + 1)))
        if counts not in self._length_costs:
            self._length_costs[counts] = -self.prior.log_odds(np.array(counts))
        return self._length_costs[counts]

    def splits(self, rows: np.ndarray, values: np.ndarray, threshold: float) -> ConditionSums:
        """Sum the rows' `values` (gain and information first) under every condition."""
        variables = len(self.sizes)
        totals = np.zeros((values.shape[1], variables * self.width))
        step = max(_BLOCK_CELLS // variables, 1)
        for start in range(0, len(rows), step):
            cells = self.cells.take(rows[start : start + step], axis=0).ravel()
            starts = np.arange(0, len(cells) + 1, variables, dtype=np.int32)
            shape = (totals.shape[1], len(starts) - 1)
            members = csc_array((np.ones(len(cells)), cells, starts), shape=shape)
            totals += (members @ values[start : start + step]).T
        histogram = totals.reshape(-1, variables, self.width)
        present = histogram[:, :, :-1]
        order = self._order
        if not self.ordered.all():
            most = self.sizes[~self.ordered].max()
            levels = present[:, ~self.ordered, :most]
            order = order.copy()
            promise = (levels[0] - threshold * levels[1]) / np.sqrt(levels[1] + 1e-300)
            promise[np.arange(most) >= self.sizes[~self.ordered, None]] = -np.inf
            ranks = np.argsort(-promise, axis=1, kind="stable")
            order[~self.ordered, :most] = ranks
            present[:, ~self.ordered, :most] = np.take_along_axis(levels, ranks[None], axis=2)
        sums = np.empty((len(present), 2, *present.shape[1:]))
        np.cumsum(present, axis=2, out=sums[:, LOW])
        np.subtract(sums[:, LOW, :, -1:], sums[:, LOW], out=sums[:, HIGH])
        sums[:, LOW, :, -1] = histogram[:, :, -1]
        return ConditionSums(sums, order)

    def condition_at(
        self, splits: ConditionSums, side: int, variable: int, cut: int
    ) -> CodedCondition:
        """The condition at one position of `ConditionSums`."""
        if cut == self.width - 2:
            return CodedCondition(variable, MISSING)
        if self.ordered[variable]:
            return CodedCondition(variable, side, (cut,))
        ranked = splits.order[variable, : self.sizes[variable]].tolist()
        codes = ranked[: cut + 1] if side == LOW else ranked[cut + 1 :]
        return CodedCondition(variable, AMONG, tuple(sorted(codes)))

    def coded(self, rules: RuleSet, covariates: pd.DataFrame) -> CodedRules | None:
        """The nearest rules in this space, if it has their columns and allows their length."""
        names = [variable.name for variable in self.variables]
        coded = []
        if set(rules.columns) - set(names) or max(map(len, rules)) > self.limits.max_length:
            return None
        for rule in rules:
            conditions = []
            for condition in rule:
                position = names.index(condition.column)
                rows = condition.mask(covariates)
                codes = self.columns[position][rows]
                size = self.variables[position].size
                if (codes == size).all():
                    conditions.append(CodedCondition(position, MISSING))
                elif not self.ordered[position]:
                    conditions.append(
                        CodedCondition(position, AMONG, tuple(np.unique(codes).tolist()))
                    )
                elif condition.op in (">", ">="):
                    conditions.append(
                        CodedCondition(position, HIGH, (max(int(codes.min()) - 1, 0),))
                    )
                else:
                    conditions.append(
                        CodedCondition(position, LOW, (min(int(codes.max()), size - 2),))
                    )
            coded.append(tuple(sorted(conditions)))
        return tuple(coded)

    def rule_set(self, rules: CodedRules) -> RuleSet:
        """The rules as rules on the user's columns."""
        return RuleSet([self.condition(condition) for condition in rule] for rule in rules)

    def condition(self, condition: CodedCondition) -> Condition:
        """The condition on the user's column."""
        variable = self.variables[condition.variable]
        if condition.kind == MISSING:
            return variable.missing()
        if condition.kind == AMONG:
            return variable.among(condition.codes)
        return (variable.at_most if condition.kind == LOW else variable.above)(condition.codes[0])
