"""The test of a search: each rule set's score, against the best that redrawn studies reach."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from crsstat.inference.selection import NullScores, SelectionAdjustment
from crsstat.methods.effect.evidence import BLOCK_CELLS, Evidence, evidence_of
from crsstat.methods.effect.pool import Pool
from crsstat.methods.effect.redraws import Redrawable
from crsstat.methods.effect.space import CodedRules
from crsstat.methods.effect.trends import Trends, trends_of
from crsstat.methods.protocol import Training
from crsstat.rules import RuleSet


class Candidate(NamedTuple):
    """A rule set's rows among those being tested, and minus its log prior."""

    rows: np.ndarray
    cost: float


class SearchTester:
    """Scores rule sets by their evidence plus their log prior, which sums to at most 1.

    The `pool` was built on the `searched` rows. The `tested` rows may hold further ones.
    """

    def __init__(self, pool: Pool, searched: Training, tested: Training) -> None:
        self.searched = searched.covariates
        self.covariates = tested.covariates
        self.pool = pool if tested is searched else pool.applied_to(tested.covariates)
        self._tested = tested
        self.contrasts = tested.contrasts
        self.evidence = evidence_of(tested.contrasts)
        self.sums = self.pool.sums(self.evidence.summed)
        self.costs = np.where(self.evidence.is_informative(self.sums), pool.costs, np.inf)
        self.null = NullScores()

    @cached_property
    def trends(self) -> Trends:
        """The tested rows' covariates as trends."""
        return trends_of(self._tested)

    @cached_property
    def _z_bounds(self) -> np.ndarray:
        """No rule's z is further from zero than this, which is quick to compute for all."""
        return np.asarray(self.sums[0] / np.sqrt(self.evidence.least_variance(self.sums)))

    @cached_property
    def _ranking(self) -> tuple[np.ndarray, np.ndarray]:
        """The pool's rules by the most that they can score, and those scores."""
        signed = self.evidence.of_z(self._z_bounds)
        most = np.maximum(
            np.maximum(signed, 0) - self.costs[0], np.maximum(-signed, 0) - self.costs[1]
        )
        order = np.argsort(-most, kind="stable")[: np.isfinite(most).sum()]
        return order, most[order]

    def best_in_pool(self) -> CodedRules:
        """The pool's highest-scoring rule set."""
        order, most = self._ranking
        step = max(BLOCK_CELLS // 16 // len(self.covariates), 8)
        best: CodedRules = ()
        score = -np.inf
        for start in range(0, len(order), step):
            if most[start] <= score:
                break
            which = order[start : start + step]
            signed = self.evidence.of_z(self.evidence.z(self.pool.masks(which)))
            scores = np.stack([signed, -signed]) - self.costs[:, which]
            side, place = np.unravel_index(scores.argmax(), scores.shape)
            if scores.max() > score:
                best = self.pool.rule_set(int(side), which[place])
                score = scores.max()
        return best

    def candidate(self, rules: CodedRules | RuleSet) -> Candidate:
        """Any rule set, priced as the pool's if one of the pool's holds the same searched rows."""
        space = self.pool.space
        if isinstance(rules, RuleSet):
            coded = space.coded(rules, self.searched)
            searched = rules.mask(self.searched)
        else:
            coded = rules
            searched = space.covered(rules)
        rows = searched
        if self.covariates is not self.searched:
            named = rules if isinstance(rules, RuleSet) else space.rule_set(rules)
            rows = named.mask(self.covariates)
        if not coded or not self.evidence.is_informative((self.evidence.summed @ rows)[:, None])[0]:
            return Candidate(rows, np.inf)
        return Candidate(rows, min(self.pool.cost_within(searched), self.pool.cost_outside(coded)))

    def evidence_for(self, rules: CodedRules | RuleSet) -> SelectionAdjustment:
        """A rule set's evidence and cost."""
        rows, cost = self.candidate(rules)
        if np.isinf(cost):
            return SelectionAdjustment(self.null, 0.0, np.inf)
        evidence = float(self.evidence.of_z(self.evidence.z(rows[:, None]))[0])
        return SelectionAdjustment(self.null, evidence, cost)

    def score(self, rules: CodedRules | RuleSet, strength: float = 1.0) -> float:
        """The log posterior odds of a rule set against none: evidence − strength × cost."""
        adjustment = self.evidence_for(rules)
        return adjustment.evidence - strength * adjustment.cost

    def best_of(self, held: Iterable[CodedRules], strength: float) -> CodedRules:
        """The rule set with the highest score, among the pool's and those that a search held."""
        candidates = dict.fromkeys([self.best_in_pool(), *held])
        return max(candidates, key=lambda rules: self.score(rules, strength))

    def optimism(self, rules: CodedRules, likely: Iterable[CodedRules]) -> float:
        """By how many standard errors these searched rows overstate the rules' difference.

        If a rival B among the equally `likely` rule sets is the true subgroup, the rules' true
        difference is B's times the slope of B's membership on theirs. The mean of that over the
        rivals is the rules' posterior difference, and the rest of their estimate is luck. So the
        result is z (1 − posterior difference / estimate), kept between 0 and z. This is the
        package's own heuristic.
        """
        space = self.pool.space
        gain = self.evidence.gain
        slope = self.evidence.slope

        def centred(rule_set: CodedRules) -> np.ndarray:
            rows = space.covered(rule_set)
            return np.asarray(rows - slope @ rows / slope.sum())

        printed = centred(rules)
        rivals = Counter(likely)
        expected = 0.0
        for rival, copies in rivals.items():
            members = centred(rival)
            if (size := slope @ members**2) > 0:
                expected += copies * (gain @ members) * (slope @ (members * printed)) / size
        z = float(np.sqrt(2 * max(self.evidence_for(rules).evidence, 0)))
        return z and z * float(np.clip(1 - expected / rivals.total() / (gain @ printed), 0, 1))

    def redrawable(
        self,
        score: float,
        best_score: float,
        keys: np.ndarray | None = None,
        evidence: Evidence | None = None,
    ) -> Redrawable:
        """What it takes to redraw this search, or its pool on other `evidence`.

        Alone, its units need no `keys`.
        """
        evidence = evidence or self.evidence
        return Redrawable(
            pool=self.pool,
            evidence=evidence.redrawable,
            costs=self.costs,
            score=score,
            keys=np.arange(evidence.n_units) if keys is None else keys,
            best_score=best_score,
            trends=self.trends,
            trend_statistic=float(self.trends.statistic(evidence.z_in_blocks(self.trends.columns))),
        )

    def widest(self, count: int = 5) -> list[RuleSet]:
        """The pool's central splits whose difference could be the largest."""
        share = self.sums[1] / self.evidence.slope.sum()
        error = np.sqrt(self.evidence.least_variance(self.sums)) / (share * (1 - share) + 1e-12)
        central = (np.abs(self.pool.supports - 0.5) <= 0.25) & np.isfinite(self.costs[0])
        upper = np.where(central, (np.abs(self._z_bounds) + 2) * error, -np.inf)
        order = np.argsort(-upper, kind="stable")[: min(count, central.sum())]
        return [self.pool.space.rule_set((self.pool.rule(position),)) for position in order]
