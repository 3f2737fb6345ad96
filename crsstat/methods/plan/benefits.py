"""What each person would gain from each arm, as far as the data clearly show it.

The model starts from the arms' means. It gains a term wherever the default method's search finds
people who respond differently to an arm, so the evidence of all the arms draws every boundary.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from crsstat.inference.arms import Arms
from crsstat.methods.effect.pool import Pool
from crsstat.methods.effect.residuals import Residuals, averaged, contrast, standardised
from crsstat.methods.effect.search import SEARCH_SHARE, Searcher
from crsstat.methods.effect.space import CodedRule
from crsstat.nuisance.within import demeaned
from crsstat.parallel import Runtime

# What a new rule or slope pays beyond its prior, so that chance seldom brings one in.
BAR = 1.0
_MOST_TERMS = 8


@dataclass(frozen=True)
class Term:
    """The arms' outcomes move by `direction` along a `feature`: a `rule`'s rows, or some ranks."""

    direction: np.ndarray
    feature: np.ndarray = field(repr=False)
    rule: CodedRule = ()
    merit: float = -np.inf


@dataclass(frozen=True)
class Benefits:
    """The modelled outcome of each row under each arm, turned so that more is better.

    `values` is (n, K): each arm's mean, plus Σ slope × centred feature × direction over the
    `terms`. `covariance` is that of their slopes. The model is this package's own heuristic, and
    only chooses a plan, which other rows then value.
    """

    values: np.ndarray
    terms: tuple[Term, ...]
    covariance: np.ndarray
    scores: Arms

    def std_error(self, change: np.ndarray) -> float:
        """The error of the modelled gain, when the rows' chances of each arm `change`.

        Its square is the variance of the arms' means under the mean change, plus L′ covariance L,
        where L is each term's loading on the gain. `change` is (n, K).
        """
        weights = self.scores.weights / self.scores.weights.sum()
        overall = self.scores.value(weights @ change).std_error
        loadings = np.array(
            [
                (weights * (t.feature - weights @ t.feature)) @ change @ t.direction
                for t in self.terms
            ]
        )
        return float(np.sqrt(overall**2 + loadings @ self.covariance @ loadings))


def stacked_arms(imputations: Sequence[Arms]) -> Arms:
    """The imputations one below the other, with all of a person's rows in one unit."""
    first = imputations[0]
    if len(imputations) == 1:
        return first
    names = ["arm", "outcome", "predicted", "chance", "weights", "has_overlap"]
    columns: dict[str, Any] = {
        n: np.concatenate([getattr(a, n) for a in imputations]) for n in names
    }
    return replace(first, variance=first.variance.stacked(len(first), len(imputations)), **columns)


def model_benefits(
    imputations: Sequence[Arms], sign: int, pool: Pool, runtime: Runtime
) -> Benefits:
    """Add the best term while one pays for itself, and then place each rule's cuts afresh."""
    modeller = _Modeller(imputations, sign, pool)
    scores = modeller.scores
    terms: list[Term] = []
    for _ in runtime.track(range(_MOST_TERMS), "Searching"):
        if (best := modeller.best_term(terms)).merit <= 0:
            break
        terms.append(best)
    for rule in dict.fromkeys(term.rule for term in terms if term.rule):
        terms = modeller.refitted(terms, rule)
    slopes, covariance, _ = modeller.fitted(terms)
    values = np.tile(sign * scores.arm_means(), (len(scores), 1))
    for slope, term in zip(slopes, terms, strict=True):
        centred = term.feature - np.average(term.feature, weights=scores.weights)
        values += slope * np.outer(centred, term.direction)
    return Benefits(values, tuple(terms), covariance, scores)


class _Modeller:
    """Regresses what the covariates leave of the outcome on the arms, and on terms."""

    def __init__(self, imputations: Sequence[Arms], sign: int, pool: Pool) -> None:
        scores = stacked_arms(imputations)
        self.imputations = imputations
        self.scores = scores
        self.pool = pool
        self.space = pool.space
        # The predicted outcome over all of a row's possible arms.
        self.levels = [(arms.chance * arms.predicted).sum(axis=1) for arms in imputations]
        self.left = sign * np.concatenate(
            [
                demeaned(arms.outcome - level, arms.variance.blocks, arms.weights)
                for arms, level in zip(imputations, self.levels, strict=True)
            ]
        )
        self.arms = np.eye(scores.n_arms)
        self.assigned = self.arms[scores.arm] - scores.chance
        # With two arms, a rise in the one is a fall in the other.
        self.singles = self.arms if scores.n_arms > 2 else self.arms[1:]

    def fitted(self, terms: list[Term]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms' slopes, their covariance, and the residuals.

        Weighted least squares of y − m(x) on the arms' indicators less their chances, and on those
        times each term (Robinson 1988). The covariance is the sandwich over independent units.
        """
        weights = self.scores.weights
        of_terms = slice(self.scores.n_arms - 1, None)
        columns = [self.assigned @ term.direction * term.feature for term in terms]
        matrix = np.column_stack([self.assigned[:, 1:], *columns])
        inverse = np.linalg.pinv((matrix.T * weights) @ matrix, hermitian=True)
        slopes = inverse @ ((weights * self.left) @ matrix)
        residual = self.left - matrix @ slopes
        parts = [self.scores.variance.totals(weights * residual * column) for column in matrix.T]
        influence = inverse @ np.array(parts)
        return slopes[of_terms], (influence @ influence.T)[of_terms, of_terms], residual

    def along(self, direction: np.ndarray, residual: np.ndarray) -> Residuals:
        """The scores of one comparison between the arms."""
        arms = self.imputations[0]
        split = (np.split(v, len(self.imputations)) for v in (self.assigned @ direction, residual))
        parts = [
            standardised(t, r, arms.weights, arms.binary, arms.variance, level)
            for t, r, level in zip(*split, self.levels, strict=True)
        ]
        return averaged(parts, arms.variance)

    def searcher(self, scores: Residuals) -> Searcher:
        return Searcher(self.pool, scores, contrast(scores.information.sum()), SEARCH_SHARE)

    def best_term(self, terms: list[Term]) -> Term:
        """The best further term, in which one arm stands out."""
        residual = self.fitted(terms)[2]
        candidates = []
        for direction in self.singles:
            scores = self.along(direction, residual)
            for signed, signed_scores in ((direction, scores), (-direction, scores.reversed())):
                candidates += [
                    *self.rule(signed, signed_scores),
                    *self.slope(signed, signed_scores),
                ]
                candidates += self.reused(signed, signed_scores, terms)
        best = max(candidates, key=lambda term: term.merit, default=Term(self.singles[0], residual))
        return replace(best, merit=best.merit - np.log(2 * len(self.singles)))

    def rule(self, direction: np.ndarray, scores: Residuals) -> Iterator[Term]:
        """The best rule, if any is allowed."""
        searcher = self.searcher(scores)
        for rule in searcher.grown():
            merit = searcher.value((rule,)) - BAR
            yield Term(direction, 1.0 * self.space.rule_rows(rule), rule, merit)

    def slope(self, direction: np.ndarray, scores: Residuals) -> Iterator[Term]:
        """The best steady rise along one covariate."""
        ranks = self.space.ranks
        evidence = _evidence(ranks, scores) - np.log(len(ranks)) - BAR
        yield Term(direction, ranks[evidence.argmax()].astype(float), merit=evidence.max())

    def reused(self, direction: np.ndarray, scores: Residuals, terms: list[Term]) -> Iterator[Term]:
        """Each feature that another arm's term has already paid for."""
        for term in terms:
            merit = _evidence(term.feature[None], scores)[0] - np.log(len(terms))
            yield replace(term, direction=direction, merit=merit)

    def refitted(self, terms: list[Term], rule: CodedRule) -> list[Term]:
        """The terms with one rule fitted again to all the arms that use it, at round cuts."""
        slopes, _, residual = self.fitted(terms)
        direction = np.sum(
            [s * t.direction for s, t in zip(slopes, terms, strict=True) if t.rule == rule], axis=0
        )
        residual = residual + self.assigned @ direction * self.space.rule_rows(rule)
        searcher = self.searcher(self.along(direction, residual))
        (better,) = searcher.centred((searcher.polished((), rule),))
        feature = 1.0 * self.space.rule_rows(better)
        return [replace(t, feature=feature, rule=better) if t.rule == rule else t for t in terms]


def _evidence(features: np.ndarray, scores: Residuals) -> np.ndarray:
    """Signed z²/2 of the effect's slope in each feature, which is a row.

    For a feature f centred by the information, z = Σ f gain / √Σ f² information.
    """
    information = scores.information
    spread = features**2 @ information - (features @ information) ** 2 / information.sum()
    sums = features @ scores.gain
    return np.asarray(sums * np.abs(sums) / (2 * np.maximum(spread, 1e-9 * information.sum())))
