"""The short list of rules that makes the most of the modelled benefits, within a budget.

It starts from the best choice that ignores the covariates. A linear programme gives each line its
arm, and says what the last unit of the budget buys. At that price the default method's search
proposes a further rule, which stays if it pays for its length and for the doubt about its gain.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from crsstat.methods.effect.pool import Pool
from crsstat.methods.effect.residuals import Residuals, surplus
from crsstat.methods.effect.search import Searcher, without
from crsstat.methods.effect.space import CodedRules
from crsstat.methods.plan.benefits import Benefits
from crsstat.study.fixed_effects import counts_by_arm

# A change must gain this many of its own standard errors.
CAUTION = 0.7
# A nat of the prior, of which a condition costs about seven, must buy this share of the stake.
PARSIMONY = 0.005
# The stake is all that targeting could gain, and this share of what the arms gain without it.
_UNTARGETED = 0.1


@dataclass(frozen=True)
class Allocation:
    """Rules in order, and each line's `chances` of each arm. The last line is everyone else.

    `lines` has each row's line, `worth` is the mean net benefit, and `price` is what the last unit
    of the budget buys. `benefits` is each line's mean net benefit from each arm that it may have.
    """

    rules: CodedRules
    chances: np.ndarray
    lines: np.ndarray = field(repr=False)
    worth: float
    price: float
    benefits: np.ndarray = field(repr=False)

    @property
    def given(self) -> np.ndarray:
        """Each row's chance of each arm."""
        return np.asarray(self.chances[self.lines])


def line_totals(by_arm: np.ndarray, lines: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """What each line's rows add to the mean of each arm's column."""
    return np.column_stack([np.bincount(lines, shares * column) for column in by_arm.T])


def share_out(gains: np.ndarray, spends: np.ndarray, budget: float) -> tuple[np.ndarray, float]:
    """Each line's chances of each arm that gain most within the budget, and the budget's price.

    `gains` and `spends` are what each line would add to the mean under each arm. Lines move up to
    dearer arms in the order of gain for the money, so only the last to move can be a lottery.
    """
    lines = np.arange(len(gains))
    left = budget
    held = np.where(spends == 0, gains, -np.inf).argmax(axis=1)
    chances = np.eye(gains.shape[1])[held]
    while True:
        more, dearer = (totals - totals[lines, held, None] for totals in (gains, spends))
        pays = (more > 0) & (dearer > 0)
        if not pays.any():
            return chances, 0.0
        ratios = np.divide(more, dearer, out=np.zeros(more.shape), where=pays)
        line, arm = np.unravel_index(ratios.argmax(), ratios.shape)
        moved = round(min(left / dearer[line, arm], 1.0), 9)
        chances[line, [held[line], arm]] = round(1 - moved, 9), moved
        if moved < 1:
            return chances, float(ratios[line, arm])
        held[line] = arm
        left = max(left - dearer[line, arm], 0.0)


class Lister:
    """Finds the list for some rows' `benefits` and `costs`. `rate` is a cost's worth in outcome."""

    def __init__(
        self, pool: Pool, benefits: Benefits, costs: np.ndarray, rate: float, budget: float
    ) -> None:
        self.pool = pool
        self.space = pool.space
        self.benefits = benefits
        self.costs = costs
        self.budget = budget
        self.arms = benefits.scores.arm
        self.net = benefits.values - benefits.values[:, :1] - rate * costs
        self.share = benefits.scores.weights / benefits.scores.weights.sum()
        self.untargeted = self._allocated((), np.zeros(len(costs), dtype=int), True)
        self.person_price = self._price_by_person()
        most = self.share @ (self.net - self.person_price * costs).max(axis=1)
        most += self.person_price * budget if self.person_price else 0.0
        self.potential = most - self.untargeted.worth
        self.nat = PARSIMONY * (self.potential + _UNTARGETED * self.untargeted.worth)

    def best(self) -> Allocation:
        """Make the best change while one pays."""
        held = self.untargeted
        for _ in range(2 * self.space.max_rules if self.potential > self.nat > 0 else 0):
            options = [self._pruned(option) for option in self._changes(held)]
            leads = [
                (self._lead(option, held), -self._spend_on_others(option), position)
                for position, option in enumerate(options)
                if len(option.rules) <= self.space.max_rules
            ]
            if not leads or max(leads)[0] <= 0:
                break
            held = options[max(leads)[2]]
        return held

    def _merit(self, allocation: Allocation) -> float:
        return allocation.worth / self.nat - self.space.cost(allocation.rules)

    def _lead(self, option: Allocation, held: Allocation) -> float:
        """By how many nats one list beats another, rounded so that mirror images tie.

        That is (the gain in worth − CAUTION × its standard error) / nat, less the added prior cost.
        The rule and its constants are this package's own.
        """
        doubt = CAUTION * self.benefits.std_error(option.given - held.given) / self.nat
        return round(self._merit(option) - self._merit(held) - doubt, 6)

    def _spend_on_others(self, allocation: Allocation) -> float:
        """Of two lists that do the same, the one whose rules name those who get more reads best."""
        return float(allocation.chances[-1] @ (self.share @ self.costs))

    def _price_by_person(self) -> float:
        """The budget's price if every row could have an arm of its own."""

        def spend(price: float) -> float:
            best = (self.net - price * self.costs).argmax(axis=1)
            return float(self.share @ self.costs[np.arange(len(best)), best])

        if spend(0.0) <= self.budget:
            return 0.0
        low = 0.0
        high = self.untargeted.price or 1e-12
        while spend(high) > self.budget:
            low = high
            high = 4 * high
        for _ in range(16):
            middle = (low + high) / 2
            if spend(middle) > self.budget:
                low = middle
            else:
                high = middle
        return high

    def _allocated(
        self, rules: CodedRules, lines: np.ndarray, allowed: np.ndarray | bool
    ) -> Allocation:
        gains = line_totals(self.net, lines, self.share)
        possible = np.where(allowed, gains, -np.inf)
        chances, price = share_out(
            possible, line_totals(self.costs, lines, self.share), self.budget
        )
        benefits = possible / np.bincount(lines, self.share)[:, None]
        return Allocation(rules, chances, lines, float((chances * gains).sum()), price, benefits)

    def allocated(self, rules: CodedRules) -> Allocation | None:
        """The best arms for these rules. None if a line has too few rows to compare its arms."""
        lines = np.full(len(self.arms), len(rules))
        for position in reversed(range(len(rules))):
            lines[self.space.rule_rows(rules[position])] = position
        weights = np.bincount(lines, self.space.weights, len(rules) + 1)
        if weights.min() < max(self.space.least_weight, 1e-300):
            return None
        allowed = counts_by_arm(lines, self.arms) >= self.space.least_arm
        if not allowed[:, [0, *np.flatnonzero(self.untargeted.chances[0])]].all():
            return None
        return self._allocated(rules, lines, allowed)

    def _pruned(self, held: Allocation) -> Allocation:
        """The list without the rules that no longer pay."""
        shorter = (self.allocated(without(held.rules, k)) for k in range(len(held.rules)))
        best = max(filter(None, shorter), key=self._merit, default=held)
        return self._pruned(best) if self._merit(best) > self._merit(held) else held

    def _changes(self, held: Allocation) -> Iterator[Allocation]:
        """The list with the best rule for each arm put first, or put last."""
        candidates: dict[CodedRules, None] = {}
        for price in dict.fromkeys([held.price, self.person_price]):
            values = (self.net - price * self.costs) / self.nat
            leads = values - (values * held.given).sum(axis=1, keepdims=True)
            for lead in leads.T:
                candidates |= {rule + held.rules: None for rule in self._rules_for(lead)}
                if held.rules:
                    others = lead * (held.lines == len(held.rules))
                    candidates |= {held.rules + rule: None for rule in self._rules_for(others)}
        return filter(None, map(self.allocated, candidates))

    def _rules_for(self, lead: np.ndarray) -> Iterator[CodedRules]:
        """The rule that holds the largest total of an arm's `lead`, if it could pay at all."""
        if self.share @ lead.clip(0) <= self.space.cost_of_lengths([1]) / 2:
            return
        mean = float(self.share @ lead)
        scores = Residuals(np.ones(len(lead)), lead, self.share, average=mean)
        searcher = Searcher(self.pool, scores, surplus(scores, -mean, 1.0), 1.0)
        if rules := searcher.grown():
            yield searcher.centred(rules)
