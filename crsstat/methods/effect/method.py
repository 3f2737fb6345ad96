"""The default method: the rule set with the most evidence of a higher effect inside it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from crsstat.errors import check_integer, check_number
from crsstat.methods.effect.judge import Judge
from crsstat.methods.effect.pool import Pool
from crsstat.methods.effect.refine import refine_rules
from crsstat.methods.effect.residuals import contrast, residuals_of
from crsstat.methods.effect.search import Searcher
from crsstat.methods.effect.space import CodedRules, Space
from crsstat.methods.effect.sweep import sweep_thresholds
from crsstat.methods.protocol import Limits, Method, Search, Sweep, TestedSearch, Training
from crsstat.nuisance.cross_fitting import Learners
from crsstat.parallel import Runtime

# The whole prior decides whether there is a subgroup, and this share of it draws the rules:
# by then a missed rule costs as much as a false one.
_DRAWING_SHARE = 0.7
# Training rows put a rule set forward above this score, which a fifth of null studies reach.
_PROMISING = -1.5
# Finer rules that pass at this level on the training rows can expect to pass on all rows.
_SPLIT_ALPHA = 0.05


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

        def is_promising(judge: Judge, best: CodedRules) -> bool:
            return judge.score(best, self.strength) > _PROMISING

        selection = self._select(training, limits, is_promising, _SPLIT_ALPHA)
        return replace(selection.record(), retest=selection.retested)

    def find_and_test(
        self, training: Training, limits: Limits, alpha: float, runtime: Runtime
    ) -> TestedSearch:
        """Search all rows, and keep the rules if they beat the searches of redrawn studies."""

        def beats_chance(judge: Judge, best: CodedRules) -> bool:
            judge.simulate_null(judge.score(best), alpha, runtime)
            return judge.judged(best).p_value <= alpha

        selection = self._select(training, limits, beats_chance, alpha)
        return selection.tested(selection.judge, selection.best, alpha, runtime)

    def sweep(self, training: Training, limits: Limits, runtime: Runtime) -> Sweep:
        """Find the subgroup whose effect exceeds a threshold, for thresholds from high to low."""
        pool = Pool(Space(training, limits), self.pool_size)
        return Sweep(sweep_thresholds(training, pool, runtime, _DRAWING_SHARE * self.strength))

    def _select(
        self,
        training: Training,
        limits: Limits,
        gate: Callable[[Judge, CodedRules], bool],
        alpha: float,
    ) -> _Selection:
        """Find the rule set with the highest score and, if it passes the gate, draw it well."""
        pool, scores = Pool(Space(training, limits), self.pool_size), residuals_of(training.scores)
        objective = contrast(scores.information.sum())
        searcher = Searcher(pool, scores, objective, _DRAWING_SHARE * self.strength)
        searcher.completed()
        judge = Judge(pool, training, training)
        best = judge.best_of(searcher.visited, self.strength)
        rules: CodedRules = ()
        if gate(judge, best):
            start = searcher.best_of([searcher.visited[-1] or best, best])
            finer, is_graded = refine_rules(searcher, start, training.scores.contrasts[0].modelled)
            # Leaving the pool widens the intervals, so it must be worth it, and must pass too.
            is_free = not judge.candidate(best).is_pooled
            worth_it = is_free or is_graded or judge.is_finer(finer, best)
            rules = finer if worth_it and judge.judged(finer).p_value <= alpha else best
        return _Selection(training, searcher, judge, best, rules, self.strength)


@dataclass(frozen=True)
class _Selection:
    """A finished search: its `best` candidate, and the `rules` that it reports, if any."""

    training: Training
    searcher: Searcher
    judge: Judge
    best: CodedRules
    rules: CodedRules
    strength: float

    def record(self) -> Search:
        searcher, space, visited = self.searcher, self.searcher.space, self.searcher.visited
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
            path=tuple(space.rule_set(visited[int(np.argmax(values >= top))]) for top in best),
        )

    def tested(
        self, judge: Judge, best: CodedRules, alpha: float, runtime: Runtime
    ) -> TestedSearch:
        """The search with its test, once the judge has redrawn its rows."""
        search = replace(
            self.record(),
            p_value=judge.judged(best).p_value,
            best=self.searcher.space.rule_set(self.rules or best),
        )
        allowance = partial(judge.allowance, alpha=alpha, runtime=runtime)
        return TestedSearch(search, allowance, tuple(judge.widest()))

    def retested(self, everyone: Training, alpha: float, runtime: Runtime) -> TestedSearch:
        """The same pool and rules, tested on all rows."""
        judge = Judge(self.searcher.pool, self.training, everyone)
        best = judge.best_of([*self.searcher.visited, self.rules], self.strength)
        judge.simulate_null(judge.score(self.rules or best), alpha, runtime)
        return self.tested(judge, best, alpha, runtime)
