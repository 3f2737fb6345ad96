"""The default method: the rule set with the most evidence of a higher effect inside it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from crsstat.errors import check_integer, check_number
from crsstat.inference.contrast import stacked
from crsstat.inference.selection import SelectionAdjustment
from crsstat.methods.effect.certainty import certainty_of
from crsstat.methods.effect.pool import pool_for
from crsstat.methods.effect.redraws import Null, Redrawable, null_scores
from crsstat.methods.effect.refine import ALLOWANCE, refine_rules
from crsstat.methods.effect.residuals import contrast, residuals_of
from crsstat.methods.effect.search import SEARCH_SHARE, Searcher
from crsstat.methods.effect.space import CodedRules, variables_in
from crsstat.methods.effect.sweep import sweep_thresholds
from crsstat.methods.effect.tester import SearchTester
from crsstat.methods.effect.variation import variation_of
from crsstat.methods.protocol import Limits, Method, Search, Sweep, TestedSearch, Training
from crsstat.nuisance.cross_fitting import Learners
from crsstat.parallel import Runtime
from crsstat.records import CertaintyFindings, Variation
from crsstat.rules import RuleSet

# Training rows put a rule set forward above this score, which up to a fifth of null ones reach.
_PROMISING = -1.2
# Rules from a split are seldom confirmed by chance, which leaves the trends more room to speak.
_P_CAP_AFTER_SPLIT = 0.05
# With this much evidence on the training rows, a z above 6, the test rows can confirm any rules.
_STRONG_EVIDENCE = 20.0


class _Threshold(ABC):
    """What a rule set must show on the searched rows."""

    @abstractmethod
    def is_met(self, tester: SearchTester, best: CodedRules) -> bool:
        """Whether the best rule set is good enough for any to be reported."""

    @abstractmethod
    def admits(self, tested: SelectionAdjustment) -> bool:
        """Whether a rule set may then be reported in its place."""

    @abstractmethod
    def is_strong(self, tested: SelectionAdjustment) -> bool:
        """Whether a rule set can afford to leave the pool, which makes its test more cautious."""


@dataclass(frozen=True)
class _WorthTesting(_Threshold):
    """Training rows need only find a promising rule set, since other rows will test it."""

    strength: float

    def is_met(self, tester: SearchTester, best: CodedRules) -> bool:
        return tester.score(best, self.strength) > _PROMISING

    def admits(self, tested: SelectionAdjustment) -> bool:
        return tested.evidence >= 0

    def is_strong(self, tested: SelectionAdjustment) -> bool:
        return tested.evidence > _STRONG_EVIDENCE


@dataclass(frozen=True)
class _Significant(_Threshold):
    """Without test rows, a rule set must beat the searches of redrawn studies."""

    alpha: float

    def is_met(self, tester: SearchTester, best: CodedRules) -> bool:
        return self.admits(tester.evidence_for(best))

    def admits(self, tested: SelectionAdjustment) -> bool:
        return tested.p_value <= self.alpha

    def is_strong(self, tested: SelectionAdjustment) -> bool:
        return tested.p_value <= self.alpha / 10


@dataclass(frozen=True)
class Effect(Method):
    """Options of the default method.

    Parameters
    ----------
    strength : float
        Multiplies the log prior. Higher gives fewer and shorter rules. Below 1, a split fit
        reports subgroups on weaker evidence. The inference stays valid either way.
    iterations : int
        Has no effect, since the search needs no annealing.
    pool_size : int
        The most conditions that the pool pairs. A wider study gets coarser cuts in its pairs.
    outcome_learner, propensity_learner : scikit-learn estimator, optional
        The same as the keywords of `crs`.

    Examples
    --------
    >>> from sklearn.linear_model import LogisticRegression
    >>> Effect(strength=1.5, propensity_learner=LogisticRegression()).name
    'effect'
    """

    strength: float = 1.0
    iterations: int = 10
    pool_size: int = 120
    outcome_learner: Any = None
    propensity_learner: Any = None

    default_limits: ClassVar[Limits] = Limits(max_length=3, max_rules=5, min_support=0.02)

    def __post_init__(self) -> None:
        check_number("strength", self.strength, 0)
        check_integer("iterations", self.iterations, 0)
        check_integer("pool_size", self.pool_size, 1, 10_000)
        Learners(self.outcome_learner, self.propensity_learner)

    @property
    def name(self) -> str:
        """The word that `method=` takes."""
        return "effect"

    def find(self, training: Training, limits: Limits, runtime: Runtime) -> Search:
        """Search the training rows, and return rules if they are worth putting to the test."""
        selection = self._searched(training, limits).refined(_WorthTesting(self.strength))
        return replace(selection.record(), retest=selection.retested)

    def find_and_test(
        self, training: Training, limits: Limits, alpha: float, runtime: Runtime
    ) -> TestedSearch:
        """Search all rows, and keep the rules if they beat the searches of redrawn studies."""
        return self.trial(training, limits).tested(alpha, runtime)

    def trial(self, training: Training, limits: Limits) -> PendingTest:
        """Search all rows, and leave the test for later."""
        selection = self._searched(training, limits)
        return PendingTest(selection, selection.tester, selection.best, is_refined=False)

    def sweep(self, training: Training, limits: Limits, runtime: Runtime) -> Sweep:
        """Find the subgroup whose effect exceeds a threshold, for thresholds from high to low."""
        pool = pool_for(training, limits, self.pool_size)
        return Sweep(sweep_thresholds(training, pool, runtime, SEARCH_SHARE * self.strength))

    def _searched(self, training: Training, limits: Limits) -> _Selection:
        """Find the rule set with the highest score."""
        pool = pool_for(training, limits, self.pool_size)
        scores = residuals_of(training.contrasts, level=training.control_mean)
        objective = contrast(scores.information.sum())
        searcher = Searcher(pool, scores, objective, SEARCH_SHARE * self.strength)
        searcher.completed()
        tester = SearchTester(pool, training, training)
        best = tester.best_of(searcher.visited, self.strength)
        return _Selection(training, searcher, tester, best, self.strength)


def _by_caution(searcher: Searcher, rules: CodedRules) -> list[CodedRules]:
    """The rules and their nearest in the pool. That costs less to test, so it leads if it fits."""
    if not (plain := searcher.pool.nearest(rules)):
        return [rules]
    fits = searcher.fit(plain) > searcher.fit(rules) - ALLOWANCE
    return [plain, rules] if fits and variables_in(plain) == variables_in(rules) else [rules, plain]


@dataclass(frozen=True)
class _Selection:
    """A finished search: its `best` candidate, and the `rules` that it reports, if any."""

    training: Training
    searcher: Searcher
    tester: SearchTester
    best: CodedRules
    strength: float
    rules: CodedRules = ()
    certainty: CertaintyFindings | None = None
    optimism: float = 0.0

    def refined(self, threshold: _Threshold) -> _Selection:
        """The search with its rules refined, if its best meets the threshold."""
        searcher = self.searcher
        tester = self.tester
        best = self.best
        if not best or not threshold.is_met(tester, best):
            return self
        starts = [best, searcher.visited[-1] or best]
        contrasts = self.training.contrasts
        refinements = refine_rules(
            searcher, starts, residuals_of(contrasts), stacked(contrasts, "predicted_effect")
        )
        strong = [r for r in refinements if threshold.is_strong(tester.evidence_for(r.rules))]
        refinement = strong[0] if strong else refinements[-1]
        options = [refinement.rules] if strong else _by_caution(searcher, refinement.rules)
        rules = next((r for r in options if threshold.admits(tester.evidence_for(r))), best)
        certainty = certainty_of(rules, refinement, refinements, searcher.scores)
        optimism = tester.optimism(rules, refinement.posterior.draws)
        return replace(self, rules=rules, certainty=certainty, optimism=optimism)

    def record(self) -> Search:
        searcher = self.searcher
        space = searcher.space
        visited = searcher.visited
        values = np.array([searcher.value(held) for held in visited])
        best = np.maximum.accumulate(values)
        trace = {"step": np.arange(len(values)), "objective": values, "best": best}
        return Search(
            rules=space.rule_set(self.rules),
            trace=pd.DataFrame({**trace, "n_rules": [len(held) for held in visited]}),
            pool={
                "conditions": int(np.isfinite(space.costs).sum()),
                "screened conditions": len(searcher.pool.conditions),
                "rules": len(searcher.pool),
            },
            objective=searcher.value(self.rules),
            certainty=self.certainty,
            path=tuple(space.rule_set(visited[int(np.argmax(values >= top))]) for top in best),
        )

    def retested(self, everyone: Training) -> PendingTest:
        """The same pool and rules, to be tested on all rows."""
        tester = SearchTester(self.searcher.pool, self.training, everyone)
        best = tester.best_of([*self.searcher.visited, self.rules], self.strength)
        return PendingTest(self, tester, best, is_refined=True)


@dataclass(frozen=True)
class PendingTest:
    """A search whose `tester` awaits the redrawn studies. Its rules may be refined only then."""

    selection: _Selection
    tester: SearchTester
    best: CodedRules
    is_refined: bool

    def redrawable(self, keys: np.ndarray | None = None) -> Redrawable:
        """What is redrawn, with the score that is to be tested."""
        score = self.tester.score(self.selection.rules or self.best)
        search = self.tester.redrawable(score, max(score, self.tester.score(self.best)), keys)
        return replace(search, p_cap=_P_CAP_AFTER_SPLIT) if self.is_refined else search

    def tested(self, alpha: float, runtime: Runtime) -> TestedSearch:
        """The search with its test, when it is the only one."""
        (null,) = null_scores([self.redrawable()], alpha, runtime)
        return self.against(null, alpha, runtime)

    def against(self, null: Null, alpha: float, runtime: Runtime) -> TestedSearch:
        """The search, tested against these best scores of redrawn studies."""
        tester = self.tester
        selection = self.selection
        tester.null = null.rivals
        if not self.is_refined:
            selection = selection.refined(_Significant(alpha))
        search = replace(
            selection.record(),
            p_value=np.nan if np.isnan(null.p_constant) else tester.evidence_for(self.best).p_value,
            best=selection.searcher.space.rule_set(selection.rules or self.best),
        )
        # Luck on the searched rows weighs less among more rows.
        optimism = selection.optimism * np.sqrt(len(selection.training) / len(tester.covariates))

        def allowance(rules: RuleSet) -> SelectionAdjustment:
            return replace(tester.evidence_for(rules), optimism=float(optimism))

        def variation(rules: RuleSet) -> Variation:
            members = rules.mask(tester.covariates) if rules else None
            return variation_of(tester, null, members, alpha, runtime)

        return TestedSearch(search, allowance, tuple(tester.widest()), variation)


def variation_without_search(
    training: Training, members: np.ndarray | None, alpha: float, runtime: Runtime
) -> Variation:
    """The test of a constant effect on the pool alone, for `members` that were chosen elsewhere."""
    tester = SearchTester(
        pool_for(training, Effect.default_limits, Effect.pool_size), training, training
    )
    score = tester.score(tester.best_in_pool())
    (null,) = null_scores([tester.redrawable(score, score)], alpha, runtime)
    return variation_of(tester, null, members, alpha, runtime)
