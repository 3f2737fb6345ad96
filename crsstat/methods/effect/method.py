"""The default method: the rule set with the most evidence of a higher effect inside it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from crsstat.errors import check_integer, check_number
from crsstat.inference.selection import Allowance
from crsstat.methods.effect import refine
from crsstat.methods.effect.judge import Judge
from crsstat.methods.effect.pool import Pool
from crsstat.methods.effect.residuals import contrast, residuals_of
from crsstat.methods.effect.search import Searcher
from crsstat.methods.effect.space import CodedRules, Space
from crsstat.methods.effect.sweep import sweep_thresholds
from crsstat.methods.protocol import Limits, Method, Search, Sweep, TestedSearch, Training
from crsstat.nuisance.cross_fitting import Learners
from crsstat.parallel import Runtime
from crsstat.rules import RuleSet

# The whole prior decides whether there is a subgroup, and this share of it draws the rules:
# by then a missed rule costs as much as a false one.
_DRAWING_SHARE = 0.7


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
        """Search for one subgroup, and return none unless its evidence outweighs the prior."""
        searcher, judge, best = self._search(training, limits)
        found = judge.score(best, self.strength) > 0
        return _record(searcher, _drawn(searcher, training, best)[0] if found else ())

    def find_and_test(
        self, training: Training, limits: Limits, alpha: float, runtime: Runtime
    ) -> TestedSearch:
        """Search all rows, and keep the rules if they beat the searches of redrawn studies."""
        searcher, judge, best = self._search(training, limits)
        judge.draw(judge.score(best), alpha, runtime)
        p_value, rules = judge.judged(best).p_value, best
        if p_value <= alpha:
            drawn, is_graded = _drawn(searcher, training, best)
            # Finer rules widen the intervals, so they must be worth it, and must pass too.
            worth_it = judge.is_finer(drawn, best) or is_graded
            rules = drawn if worth_it and judge.judged(drawn).p_value <= alpha else best
        space = searcher.space

        def allowance(given: RuleSet) -> Allowance:
            coded, rows = space.coded(given, training.covariates), given.mask(training.covariates)
            judged = judge.judged(coded, rows)
            if coded is None or not np.isfinite(judged.cost):
                return judged
            return replace(judged, optimism=judge.optimism(coded, rows, alpha, runtime))

        search = _record(searcher, rules if p_value <= alpha else ())
        search = replace(search, p_value=p_value, best=space.rule_set(rules))
        return TestedSearch(search, allowance, tuple(judge.widest()))

    def sweep(self, training: Training, limits: Limits, runtime: Runtime) -> Sweep:
        """Find the subgroup whose effect exceeds a threshold, for thresholds from high to low."""
        pool = Pool(Space(training, limits), self.pool_size)
        return Sweep(sweep_thresholds(training, pool, runtime, _DRAWING_SHARE * self.strength))

    def _search(self, training: Training, limits: Limits) -> tuple[Searcher, Judge, CodedRules]:
        """The rule set with the highest score, among the pool's and those that the search held."""
        pool, scores = Pool(Space(training, limits), self.pool_size), residuals_of(training.scores)
        objective, judge = contrast(scores.information.sum()), Judge(training, pool)
        searcher = Searcher(pool, scores, objective, _DRAWING_SHARE * self.strength)
        searcher.completed()
        held = dict.fromkeys([judge.best_in_pool(), *searcher.visited])
        return searcher, judge, max(held, key=lambda rules: judge.score(rules, self.strength))


def _drawn(searcher: Searcher, training: Training, best: CodedRules) -> tuple[CodedRules, bool]:
    """The subgroup as well as the data can draw it, and whether its effect is graded."""
    rules = searcher.best_of([searcher.visited[-1] or best, best])
    modelled = training.scores.contrasts[0].modelled
    return refine.drawn(searcher, rules, modelled)


def _record(searcher: Searcher, rules: CodedRules) -> Search:
    space, visited = searcher.space, searcher.visited
    values = np.array([searcher.value(held) for held in visited])
    best = np.maximum.accumulate(values)
    trace = {"step": np.arange(len(values)), "objective": values, "best": best}
    return Search(
        rules=space.rule_set(rules),
        trace=pd.DataFrame({**trace, "n_rules": [len(held) for held in visited]}),
        pool={
            "conditions": int(np.isfinite(space.costs).sum()),
            "screened conditions": len(searcher.pool.conditions),
            "rules": len(searcher.pool),
        },
        objective=searcher.value(rules),
        path=tuple(space.rule_set(visited[int(np.argmax(values >= top))]) for top in best),
    )
