"""The default method: the rule set with the most evidence of a higher effect inside it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from crsstat.errors import CRSError, check_integer, check_number
from crsstat.methods.effect_pool import Pool, mine_pool
from crsstat.methods.effect_scores import Scores, contrast, residual_scores
from crsstat.methods.effect_search import Searcher
from crsstat.methods.effect_space import Boxes, Space
from crsstat.methods.effect_sweep import sweep_thresholds
from crsstat.methods.protocol import Limits, Method, Search, Training
from crsstat.parallel import Runtime
from crsstat.rules import RuleSet

# Once the full prior has been overcome, this share of it decides the subgroup's shape: a
# missed rule then costs more than a spurious one.
_SHAPING = 0.8
# People are "merely average" below this share of the way from the average to the best.
_MERELY_AVERAGE = 0.25


@dataclass(frozen=True)
class Effect(Method):
    """Options of the default method.

    Parameters
    ----------
    strength : float
        Multiplies the log prior. Higher gives fewer and shorter rules. Below 1, subgroups
        are reported on weaker evidence; the test-set inference stays valid.
    iterations : int
        Annealing steps. Each adds or replaces a rule and then tunes every condition.
    pool_size : int
        Mined rules from which new ones start.
    outcome_learner, propensity_learner : scikit-learn estimator, optional
        Replace the default ridge and boosted trees. They are cloned and cross-fitted on the
        formula's design matrix, the outcome's separately in each arm.

    Examples
    --------
    >>> from sklearn.linear_model import LogisticRegression
    >>> Effect(strength=1.5, propensity_learner=LogisticRegression()).name
    'effect'
    """

    strength: float = 1.0
    iterations: int = 10
    pool_size: int = 300
    outcome_learner: Any = None
    propensity_learner: Any = None

    default_limits: ClassVar[Limits] = Limits(max_length=3, max_rules=5, min_support=0.02)

    def __post_init__(self) -> None:
        check_number("strength", self.strength, 0)
        check_integer("iterations", self.iterations, 0)
        check_integer("pool_size", self.pool_size, 1, 10_000)
        for argument in ("outcome_learner", "propensity_learner"):
            learner = getattr(self, argument)
            suits = all(hasattr(learner, name) for name in ("fit", "predict", "get_params"))
            if learner is not None and (not suits or isinstance(learner, type)):
                raise CRSError(
                    f"{argument} must be a scikit-learn estimator, such as LogisticRegression(); "
                    f"got {learner!r}."
                )

    @property
    def name(self) -> str:
        """The word that `method=` takes."""
        return "effect"

    def find(self, training: Training, limits: Limits, runtime: Runtime) -> Search:
        """Search for one subgroup, and return none unless its evidence outweighs the prior."""
        space, scores = Space(training, limits), residual_scores(training)
        pool = mine_pool(space, scores, self.pool_size, runtime.rng("pool"))
        searcher = self._searcher(space, pool, scores)
        boxes = self._anneal(searcher, searcher.completed(), runtime)
        visited, notes = searcher.visited, ()
        if not any(self._is_credible(space, scores, held) for held in dict.fromkeys(visited)):
            boxes = ()
        elif narrowed := self._narrowed(space, pool, scores, boxes, runtime):
            boxes = narrowed
            notes = ("The best split also held people with a merely average effect, who were "
                     "then left out.",)  # fmt: skip
        else:
            boxes = searcher.centred(boxes)

        values = np.array([searcher.value(held) for held in visited])
        best = np.maximum.accumulate(values)
        trace = {"step": np.arange(len(values)), "objective": values, "best": best}
        return Search(
            rules=space.rule_set(boxes),
            trace=pd.DataFrame({**trace, "n_rules": [len(held) for held in visited]}),
            pool=pool.sizes,
            objective=searcher.value(boxes),
            path=tuple(space.rule_set(visited[int(np.argmax(values >= top))]) for top in best),
            notes=notes,
        )

    def sweep(self, training: Training, limits: Limits, runtime: Runtime) -> list[RuleSet]:
        """Find the subgroup whose effect exceeds a threshold, for thresholds from high to low."""
        return sweep_thresholds(training, limits, runtime, self.strength, self.pool_size)

    def _searcher(self, space: Space, pool: Pool, scores: Scores) -> Searcher:
        return Searcher(space, pool, scores, contrast(scores), _SHAPING * self.strength)

    def _anneal(self, searcher: Searcher, start: Boxes, runtime: Runtime) -> Boxes:
        heats = runtime.track(np.linspace(1, 0, self.iterations).tolist(), "Searching")
        return searcher.annealed(start, heats, runtime.rng("anneal"))

    def _is_credible(self, space: Space, scores: Scores, boxes: Boxes) -> bool:
        inside = space.covered(boxes)
        return max(scores.z(inside, ~inside), 0) ** 2 / 2 > self.strength * space.cost(boxes)

    def _narrowed(
        self, space: Space, pool: Pool, scores: Scores, boxes: Boxes, runtime: Runtime
    ) -> Boxes:
        """The helped group, if the best split only parts a harmed group from everyone else.

        The search runs again as if those outside had an ordinary effect: the average, or
        none if that is higher.
        """
        inside = space.covered(boxes)
        helps = scores.excess(inside) + scores.average > 0
        ordinary = max(0.0, -scores.average) if helps else 0.0
        lifted = scores.shifted((ordinary - scores.excess(~inside)) * ~inside)
        searcher = self._searcher(space, pool, lifted)

        def leaves_out_the_ordinary(narrower: Boxes) -> bool:
            top = space.covered(narrower)
            left_out = inside & ~top
            if not narrower or not left_out.any():
                return False
            price = max(space.cost(narrower) - space.cost(boxes), 0) + min(
                space.cost(((clause,),)) for box in narrower for clause in box
            )
            distinct = max(scores.z(top & inside, left_out), 0) ** 2 / 2 > _SHAPING * price
            error = (scores.information @ left_out) ** -0.5
            margin = _MERELY_AVERAGE * (scores.excess(top) - ordinary) + error
            return distinct and scores.excess(left_out) - ordinary < margin

        narrower = searcher.best_of([searcher.settled(boxes), searcher.completed()])
        if not leaves_out_the_ordinary(narrower):
            return ()
        annealed = self._anneal(searcher, narrower, runtime)
        return searcher.centred(annealed if leaves_out_the_ordinary(annealed) else narrower)
