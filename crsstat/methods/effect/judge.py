"""The test of a search: each rule set's score, against the best that redrawn studies reach."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from crsstat.inference.selection import Allowance, NullScores
from crsstat.methods.effect.evidence import evidence_of
from crsstat.methods.effect.pool import Pool
from crsstat.methods.effect.redraws import BLOCK_CELLS, Redrawable
from crsstat.methods.effect.space import CodedRules, has_cut
from crsstat.methods.protocol import Training
from crsstat.parallel import Runtime
from crsstat.rules import RuleSet

# The leading rules among which the choice of the best is replayed, and how often.
_LEADERS = 200
# A cut that the data placed adds this much to z²: the log-likelihood on either side of a change
# point is a drifting random walk, and the higher of their two peaks averages 1.5.
_CUT_OPTIMISM = 3.0


def _cuts(rules: CodedRules) -> int:
    return sum(has_cut(condition) for rule in rules for condition in rule)


class Candidate(NamedTuple):
    """A rule set's rows among those being judged, and minus its log prior."""

    rows: np.ndarray
    cost: float
    is_pooled: bool
    cuts: int


class Judge:
    """Scores rule sets by their evidence plus their log prior, which sums to at most 1.

    The `pool` was built on the `searched` rows. The `judged` rows may hold further ones.
    """

    def __init__(self, pool: Pool, searched: Training, judged: Training) -> None:
        self.searched, self.covariates = searched.covariates, judged.covariates
        self.pool = pool if judged is searched else pool.applied_to(judged.covariates)
        self.evidence = evidence_of(judged.scores)
        self.sums = self.pool.sums(self.evidence.summed)
        self.costs = np.where(self.evidence.is_informative(self.sums), pool.costs, np.inf)
        self.null = NullScores()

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
        (order, most), step = self._ranking, max(BLOCK_CELLS // 16 // len(self.covariates), 8)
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
                best, score = self.pool.rule_set(int(side), which[place]), scores.max()
        return best

    def candidate(self, rules: CodedRules | RuleSet) -> Candidate:
        """Any rule set, priced as the pool's if one of the pool's holds the same searched rows."""
        space = self.pool.space
        if isinstance(rules, RuleSet):
            coded, searched = space.coded(rules, self.searched), rules.mask(self.searched)
        else:
            coded, searched = rules, space.covered(rules)
        rows = searched
        if self.covariates is not self.searched:
            named = rules if isinstance(rules, RuleSet) else space.rule_set(rules)
            rows = named.mask(self.covariates)
        if not coded or not self.evidence.is_informative((self.evidence.summed @ rows)[:, None])[0]:
            return Candidate(rows, np.inf, is_pooled=False, cuts=0)
        pooled = self.pool.cost_within(searched)
        cost = min(pooled, self.pool.cost_outside(coded))
        return Candidate(rows, cost, is_pooled=bool(np.isfinite(pooled)), cuts=_cuts(coded))

    def judged(self, rules: CodedRules | RuleSet) -> Allowance:
        """A rule set's evidence and cost."""
        return self._weighed(self.candidate(rules))

    def _weighed(self, candidate: Candidate) -> Allowance:
        rows, cost = candidate.rows, candidate.cost
        if np.isinf(cost):
            return Allowance(self.null, 0.0, np.inf)
        evidence = float(self.evidence.of_z(self.evidence.z(rows[:, None]))[0])
        return Allowance(self.null, evidence, cost)

    def score(self, rules: CodedRules | RuleSet, strength: float = 1.0) -> float:
        """The log posterior odds of a rule set against none."""
        judged = self.judged(rules)
        return judged.evidence - strength * judged.cost

    def best_of(self, held: Iterable[CodedRules], strength: float) -> CodedRules:
        """The rule set with the highest score, among the pool's and those that a search held."""
        candidates = dict.fromkeys([self.best_in_pool(), *held])
        return max(candidates, key=lambda rules: self.score(rules, strength))

    def allowance(self, rules: RuleSet, alpha: float, runtime: Runtime) -> Allowance:
        """What the search costs a rule set, with the optimism that it owes to being chosen."""
        candidate = self.candidate(rules)
        judged = self._weighed(candidate)
        if np.isinf(judged.cost):
            return judged
        if candidate.is_pooled:
            optimism = self._optimism(judged.evidence - judged.cost, alpha, runtime)
        else:
            optimism = _CUT_OPTIMISM * candidate.cuts / np.sqrt(2 * max(judged.evidence, 1))
        return replace(judged, optimism=optimism)

    def redrawable(self, score: float, keys: np.ndarray | None = None) -> Redrawable:
        """What it takes to redraw this search. Alone, its units need no `keys`."""
        keys = np.arange(self.evidence.n_units) if keys is None else keys
        return Redrawable(self.pool, self.evidence.redrawable, self.costs, score, keys)

    def _optimism(self, score: float, alpha: float, runtime: Runtime) -> float:
        """By how many standard errors the pool's choice overstates its own difference.

        Noise is added to the leading rules, and the choice is replayed.
        """
        which = self._ranking[0][: min(_LEADERS, max(16 * BLOCK_CELLS // len(self.covariates), 8))]
        parts, least = self.evidence.contrasts(self.pool.masks(which))
        covariance = (parts.T @ parts).astype(float)
        errors = np.sqrt(np.maximum(covariance.diagonal(), least))
        sizes, directions = np.linalg.eigh(covariance / np.outer(errors, errors))
        root = (directions * np.sqrt(sizes.clip(0))) @ directions.T
        noise = root @ runtime.rng("optimism").standard_normal((len(which), 5 * _LEADERS))
        # Opposite noises cancel exactly where the choice is beyond doubt.
        noise = np.hstack([noise, -noise])
        signed = self.evidence.of_z((parts.sum(axis=0) / errors)[:, None] + noise)
        scores = np.vstack([signed, -signed]) - self.costs[:, which].reshape(-1, 1)
        added = np.vstack([noise, -noise])[scores.argmax(axis=0), np.arange(noise.shape[1])]
        passed = scores.max(axis=0) >= min(self.null.threshold(alpha), score)
        return max(float(added[passed].mean()), 0.0) if passed.any() else 0.0

    def widest(self, count: int = 5) -> list[RuleSet]:
        """The pool's central splits whose difference could be the largest."""
        share = self.sums[1] / self.evidence.slope.sum()
        error = np.sqrt(self.evidence.least_variance(self.sums)) / (share * (1 - share) + 1e-12)
        central = (np.abs(self.pool.supports - 0.5) <= 0.25) & np.isfinite(self.costs[0])
        upper = np.where(central, (np.abs(self._z_bounds) + 2) * error, -np.inf)
        order = np.argsort(-upper, kind="stable")[: min(count, central.sum())]
        return [self.pool.space.rule_set((self.pool.rule(position),)) for position in order]
