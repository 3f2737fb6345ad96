"""The test of a search: each rule set's score, against the best that redrawn studies reach."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from crsstat.inference.selection import OVERWHELMING, POOL_SHARE, Allowance, NullScores
from crsstat.methods.effect.evidence import Evidence, evidence_of
from crsstat.methods.effect.pool import Pool
from crsstat.methods.effect.space import HIGH, LOW, CodedRules
from crsstat.methods.protocol import Training
from crsstat.parallel import Runtime
from crsstat.rules import RuleSet

# The first batch settles most studies. Together they are 999 draws.
_BATCHES = 99, 300, 300, 300
# The first batch is enough when the p-value is this many times alpha.
_HOPELESS = 3
# More units would hardly change the best score's distribution.
_MOST_UNITS_ROWS = 20_000
_BLOCK_CELLS = 2**21
# The leading rules among which the choice of the best is replayed, and how often.
_LEADERS = 200
# A cut that the data placed adds this much to z²: the log-likelihood on either side of a change
# point is a drifting random walk, and the higher of their two peaks averages 1.5.
_CUT_OPTIMISM = 3.0


def _best_scores(
    shared: tuple[Pool, Evidence, np.ndarray, np.ndarray, Runtime], batch: int
) -> np.ndarray:
    """The pool's best score in each of a batch of redrawn studies."""
    pool, evidence, rows, costs, runtime = shared
    factors = evidence.redrawn(runtime.rng("draws", batch), _BATCHES[batch])
    squares, best = factors**2, np.full(factors.shape[1], -np.inf)
    usable, step = np.flatnonzero(np.isfinite(costs[0])), max(_BLOCK_CELLS // len(rows), 64)
    for which in (usable[start : start + step] for start in range(0, len(usable), step)):
        parts, least = evidence.contrasts(pool.masks(which, rows))
        totals = parts.T @ factors
        variances = np.maximum(
            np.square(parts, out=parts).T @ squares, least[:, None].astype(np.float32)
        )
        signed = evidence.of_z(totals / np.sqrt(variances))
        for side, cost in zip((1, -1), costs[:, which, None].astype(np.float32), strict=True):
            best = np.maximum(best, (side * signed - cost).max(axis=0))
    return best


def _cuts(rules: CodedRules) -> int:
    return sum(condition.kind in (LOW, HIGH) for rule in rules for condition in rule)


class Judge:
    """Residuals rule sets by their evidence plus their log prior, which sums to at most 1."""

    def __init__(self, training: Training, pool: Pool) -> None:
        self.covariates, self.pool, self.evidence = (
            training.covariates,
            pool,
            evidence_of(training.scores),
        )
        self.sums = pool.sums(self.evidence.summed)
        informative = self.evidence.is_informative(self.sums)
        self.costs = np.where(informative, pool.costs - np.log(POOL_SHARE), np.inf)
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
        (order, most), step = self._ranking, max(_BLOCK_CELLS // 16 // len(self.covariates), 8)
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

    def _pool_cost(self, rows: np.ndarray) -> float:
        """The cost of the pool's likeliest rule set that holds just these rows, if there is one."""
        inside, total, cost = self.evidence.summed @ rows, self.evidence.summed.sum(axis=1), np.inf
        for side, (sums, mask) in enumerate(((inside, rows), (total - inside, ~rows))):
            near = np.flatnonzero(np.isclose(self.sums, sums[:, None], 1e-3, 1e-2).all(axis=0))
            same = near[(self.pool.masks(near) == mask[:, None]).all(axis=0)]
            cost = min(cost, self.costs[side, same].min(initial=np.inf))
        return float(cost)

    def judged(self, rules: CodedRules | None, rows: np.ndarray | None = None) -> Allowance:
        """A rule set's evidence and cost. `rows` are its own, if the codes are only near them."""
        if not rules:
            return Allowance(self.null, 0.0, np.inf)
        rows = self.pool.space.covered(rules) if rows is None else rows
        if not self.evidence.is_informative((self.evidence.summed @ rows)[:, None])[0]:
            return Allowance(self.null, 0.0, np.inf)
        evidence = float(self.evidence.of_z(self.evidence.z(rows[:, None]))[0])
        cost = min(self._pool_cost(rows), self.pool.space.cost(rules) - np.log(1 - POOL_SHARE))
        return Allowance(self.null, evidence, float(cost))

    def score(self, rules: CodedRules, strength: float = 1.0) -> float:
        """The log posterior odds of a rule set against none."""
        judged = self.judged(rules)
        return judged.evidence - strength * judged.cost

    def is_finer(self, rules: CodedRules, plainer: CodedRules) -> bool:
        """Whether rules add more evidence than placing their cuts freely would add by chance."""
        added = self.judged(rules).evidence - self.judged(plainer).evidence
        return added > _CUT_OPTIMISM * _cuts(rules) / 2

    def draw(self, score: float, alpha: float, runtime: Runtime) -> None:
        """Redraw the study as often as it takes to tell whether this score passes."""
        if self.null.p_value(score) < min(OVERWHELMING, alpha) or not np.isfinite(self.costs).any():
            return
        units = self.evidence.units
        chosen = runtime.rng("drawn units").permutation(self.evidence.n_units)
        rows = np.flatnonzero(chosen[units] < max(_MOST_UNITS_ROWS * len(chosen) / len(units), 500))
        shared = self.pool, self.evidence.among(rows), rows, self.costs, runtime
        maxima = [_best_scores(shared, 0)]
        if np.mean(maxima[0] >= score) < _HOPELESS * alpha:
            maxima += runtime.map(_best_scores, shared, range(1, len(_BATCHES)), "Draws")
        self.null = NullScores(np.concatenate(maxima))

    def optimism(
        self, rules: CodedRules, rows: np.ndarray, alpha: float, runtime: Runtime
    ) -> float:
        """By how many standard errors a chosen rule set overstates its own difference.

        For the pool's choice, noise is added to the leading rules, and the choice is replayed.
        """
        if not np.isfinite(self._pool_cost(rows)):
            return (
                _CUT_OPTIMISM
                * _cuts(rules)
                / np.sqrt(2 * max(self.judged(rules, rows).evidence, 1))
            )
        which = self._ranking[0][: min(_LEADERS, max(16 * _BLOCK_CELLS // len(rows), 8))]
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
        passed = scores.max(axis=0) >= min(self.null.threshold(alpha), self.score(rules))
        return max(float(added[passed].mean()), 0.0) if passed.any() else 0.0

    def widest(self, count: int = 5) -> list[RuleSet]:
        """The pool's central splits whose difference could be the largest."""
        share = self.sums[1] / self.evidence.slope.sum()
        error = np.sqrt(self.evidence.least_variance(self.sums)) / (share * (1 - share) + 1e-12)
        central = (np.abs(self.pool.supports - 0.5) <= 0.25) & np.isfinite(self.costs[0])
        upper = np.where(central, (np.abs(self._z_bounds) + 2) * error, -np.inf)
        order = np.argsort(-upper, kind="stable")[: min(count, central.sum())]
        return [self.pool.space.rule_set((self.pool.rule(position),)) for position in order]
