"""The search: add the pool's best rules, and change single conditions while that pays."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from crsstat.methods.effect.pool import Pool
from crsstat.methods.effect.residuals import Objective, Residuals, contrast
from crsstat.methods.effect.space import (
    CodedCondition,
    CodedRule,
    CodedRules,
    ConditionSums,
    has_cut,
    variables_in,
)

# A search holds each rule at one cut, and gives it no credit for the others. So it charges only
# this share of the prior's cost.
SEARCH_SHARE = 0.7
_TOLERANCE = 1e-6
# The rough rules from which each new rule is polished.
_STARTS = 3
_PAIRED = 100
_MOST_PROPOSING_ROWS = 30_000


def with_condition(rule: CodedRule, condition: CodedCondition) -> CodedRule:
    """The rule with one more condition."""
    return tuple(sorted({*rule, condition}))


def without(items: tuple, position: int) -> tuple:
    """The rules, or a rule's conditions, less the one at a position."""
    return items[:position] + items[position + 1 :]


class Searcher:
    """Maximises the objective less `strength` times the prior's cost.

    `visited` lists each rule set that the search held. No rule may name a `barred` variable.
    """

    def __init__(
        self,
        pool: Pool,
        scores: Residuals,
        objective: Objective,
        strength: float,
        barred: frozenset[int] = frozenset(),
    ) -> None:
        self.pool = pool
        self.space = pool.space
        self.scores = scores
        self.objective = objective
        self.strength = strength
        self.scored = np.stack([scores.gain, scores.information])
        self.by_row = np.ascontiguousarray(self.scored.T)
        self.barred = barred
        self.charges = strength * self.space.costs
        self.charges[:, sorted(barred)] = np.inf
        self.visited: list[CodedRules] = [()]
        self._values: dict[CodedRules, float] = {}
        self._extensions: dict[tuple[CodedRules, CodedRule], CodedRule | None] = {}

    def fit(self, rules: CodedRules) -> float:
        """The objective, without the prior."""
        return float(self.objective(*(self.scored @ self.space.covered(rules))))

    def value(self, rules: CodedRules) -> float:
        """The log posterior of a rule set, against that of the empty set."""
        key = tuple(sorted(rules))
        if self.barred and self.barred & variables_in(rules):
            return -np.inf
        if key not in self._values:
            self._values[key] = self.fit(key) - self.strength * self.space.cost(key)
        return self._values[key]

    def best_of(self, candidates: Iterable[CodedRules]) -> CodedRules:
        """The first of the best."""
        return max(candidates, key=self.value)

    def scan(
        self, others: CodedRules, rule: CodedRule, checked: bool
    ) -> tuple[np.ndarray, ConditionSums]:
        """The value, up to a constant, of adding each possible condition to a rule.

        Only a `checked` scan, which is slower, rules out conditions that leave too few rows.
        """
        space = self.space
        covered = space.covered(others)
        inside = space.rule_rows(rule)
        rows = np.flatnonzero(inside if checked else inside & ~covered)
        values = self.by_row.take(rows, axis=0)
        if checked:
            values[covered[rows]] = 0
            arms = space.treated[rows], ~space.treated[rows]
            values = np.column_stack([values, space.weights[rows], *arms])
        base = self.scored @ covered
        whole = self.scored @ (inside & ~covered)
        splits = space.splits(rows, values, self._threshold(base + whole / 2, whole))
        gain, information, *counts = splits.sums
        value = self.objective(base[0] + gain, base[1] + information) - self.charges
        value[information <= 1e-9 * whole[1]] = -np.inf
        if checked:
            weights, treated, control = counts
            value[
                (weights < space.least_weight) | (np.minimum(treated, control) < space.least_arm)
            ] = -np.inf
        return value, splits

    def _threshold(self, sums: np.ndarray, whole: np.ndarray) -> float:
        """The effect at which a further row neither helps nor harms, to rank levels by."""
        gain, information = sums
        step = 1e-3 * max(information, 1e-300)
        nudge = np.sqrt(step)
        gains = np.array([gain, gain + nudge, gain])
        here, richer, wider = self.objective(gains, information + np.array([0, 0, step]))
        if richer <= here or gain <= 0:
            return float(whole[0] / max(whole[1], 1e-300))
        return float((here - wider) / step * nudge / (richer - here))

    def extended(self, others: CodedRules, rule: CodedRule) -> CodedRule | None:
        """The rule with its best further condition, if any is allowed."""
        key = (tuple(sorted(others)), rule)
        if key not in self._extensions:
            longer = self._best_extension(others, rule, checked=False)
            if longer and not self.space.allows(longer):
                longer = self._best_extension(others, rule, checked=True)
            self._extensions[key] = longer
        return self._extensions[key]

    def _best_extension(
        self, others: CodedRules, rule: CodedRule, checked: bool
    ) -> CodedRule | None:
        value, splits = self.scan(others, rule, checked)
        side, variable, cut = map(int, np.unravel_index(value.argmax(), value.shape))
        if value[side, variable, cut] == -np.inf:
            return None
        return with_condition(rule, self.space.condition_at(splits, side, variable, cut))

    def polished(self, others: CodedRules, rule: CodedRule) -> CodedRule:
        """Add, drop, swap and move the conditions of one rule until nothing helps."""
        improved = True
        while improved:
            improved = False
            stems = [without(rule, position) for position in range(len(rule))]
            if len(rule) < self.space.limits.max_length:
                stems.append(rule)
            for stem in stems:
                options = [option for option in (stem, self.extended(others, stem)) if option]
                best = self.best_of([(*others, option) for option in (rule, *options)])
                if self.value(best) > self.value((*others, rule)) + _TOLERANCE:
                    rule = best[-1]
                    improved = True
                    break
        return rule

    def settled(self, rules: CodedRules) -> CodedRules:
        """Polish or drop each rule in turn until nothing helps."""
        unchanged = 0
        while unchanged < len(rules):
            others = rules[1:]
            rule = self.polished(others, rules[0])
            if self.value(others) >= self.value((*others, rule)) - _TOLERANCE:
                rules = others
                unchanged = 0
            else:
                unchanged = unchanged + 1 if rule == rules[0] else 1
                rules = (*others, rule)
        return rules

    def rescored(self, scores: Residuals, share: float = 1.0) -> Searcher:
        """A search for the sharpest contrast in other scores, at `share` times the prior's cost."""
        objective = contrast(scores.information.sum())
        return Searcher(self.pool, scores, objective, share * self.strength, self.barred)

    def proposals(self, others: CodedRules) -> list[CodedRule]:
        """The pairs of coarse conditions that stand out most among the rows still uncovered."""
        free = ~self.space.covered(others)
        if not self.scores.information @ free > 0 or not self.pool.conditions:
            return []
        local = self.rescored(self.scores.among(free))
        rows = np.flatnonzero(free)[:: -(-int(free.sum()) // _MOST_PROPOSING_ROWS)]
        held = self.pool.matrix[rows].astype(np.float32)
        scored = local.scored[:, rows].astype(np.float32)
        merit = contrast(float(scored[1].sum()))
        # A condition of a narrow rule hardly stands out alone, so many get to pair up.
        ranked = np.argsort(-merit(*(scored @ held)), kind="stable")
        is_open = np.array([c.variable not in self.barred for c in self.pool.conditions])
        likeliest = ranked[is_open[ranked]][:_PAIRED]
        held = held[:, likeliest]
        pairs = np.triu(merit(*((held.T * values) @ held for values in scored)))
        by_variables: dict[frozenset[int], CodedRule] = {}
        for position in np.argsort(-pairs, axis=None, kind="stable")[: 20 * _STARTS]:
            members = likeliest[list(divmod(position, len(likeliest)))][
                : self.space.limits.max_length
            ]
            rule = tuple(sorted({self.pool.conditions[member] for member in members}))
            # Other cuts on the same variables would be polished into the same rule.
            key = frozenset(c.variable for c in rule)
            if key not in by_variables and self.space.allows(rule):
                by_variables[key] = rule
            if len(by_variables) == _STARTS:
                break
        starts = list(by_variables.values())
        # A rough rule seldom pays beside good ones, so it is first polished on its own merit.
        return (
            list(dict.fromkeys(local.polished((), rule) for rule in starts)) if others else starts
        )

    def grown(self, rules: CodedRules = ()) -> CodedRules:
        """The rules with the best further one, whether or not it pays, if any is allowed."""
        starts = self.proposals(rules) or filter(None, [self.extended(rules, ())])
        return self.best_of([(*rules, self.polished(rules, rule)) for rule in starts] or [rules])

    def completed(self, rules: CodedRules = ()) -> CodedRules:
        """Add polished rules while they pay, and then settle them all.

        The set may first exceed its limit by one: an early rule that straddles two true ones
        only looks redundant once both are in.
        """
        while len(rules) <= self.space.max_rules:
            larger = self.grown(rules)
            if self.value(larger) <= self.value(rules) + _TOLERANCE:
                break
            rules = larger
            if len(rules) <= self.space.max_rules:
                self.visited.append(rules)
        rules = self.settled(rules)
        if len(rules) > self.space.max_rules:
            rules = self.settled(self.trimmed(rules))
        self.visited.append(rules)
        return rules

    def trimmed(self, rules: CodedRules) -> CodedRules:
        """Drop the least useful rules until the set is within its limit."""
        while len(rules) > self.space.max_rules:
            rules = self.best_of(without(rules, position) for position in range(len(rules)))
        return rules

    def centred(self, rules: CodedRules) -> CodedRules:
        """Move each cut from its noisy peak to a round number near its posterior median."""
        for _ in range(len(rules)):
            others = rules[1:]
            rule = rules[0]
            for condition in rule:
                if not has_cut(condition) or condition not in rule:
                    continue
                stem = without(rule, rule.index(condition))
                value = self.scan(others, stem, checked=True)[0][condition.kind, condition.variable]
                value = value[: self.space.sizes[condition.variable] - 1]
                if value.max() > -np.inf:
                    chances = np.exp(value - value.max())
                    rule = with_condition(stem, self.space.centred(condition, chances))
            rules = (*others, rule)
        return rules
