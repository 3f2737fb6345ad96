"""The paper's two greedy baselines."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from crsstat.errors import check_choice
from crsstat.methods.paper import bitsets
from crsstat.methods.paper.candidates import MIN_ARM_ROWS, Candidates, PoolMethod, doubts
from crsstat.methods.paper.screening import ArmComparison
from crsstat.methods.protocol import Limits, Search, Sweep, Training, warning_fields
from crsstat.parallel import Runtime
from crsstat.rules import RuleSet


@dataclass(frozen=True)
class Greedy(PoolMethod):
    """Add, again and again, the rule with the largest effect on the rows not yet covered.

    It stops at `max_rules`, or when no rule has ten new rows in each arm.

    Parameters
    ----------
    kind : {"hard", "soft"}
        The effect is the difference in the arms' means, or the mean of the forests' estimates.
    bins, trees, pool_size, ranking, balance, screen, beam
        How the candidate rules are made, as in `Paper`.

    Notes
    -----
    As in the paper, it goes on to 15 rules by default, even when further rules do harm. The paper
    does not say which candidates it chooses from, so here it gets those of `Paper`.

    Examples
    --------
    >>> Greedy(kind="soft").name
    'greedy-soft'
    """

    kind: str = "hard"

    default_limits: ClassVar[Limits] = Limits(max_length=3, max_rules=15, min_support=0.05)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kind", self.kind, ("hard", "soft"))

    @property
    def name(self) -> str:
        """The word that `method=` takes."""
        return f"greedy-{self.kind}"

    def search(
        self, candidates: Candidates, training: Training, limits: Limits, runtime: Runtime
    ) -> Search:
        """Build the rule set. Its objective is its own effect, by the same estimate."""
        pool, arms = candidates.pool, ArmComparison(training.treated, training.outcome)

        def effects(bits: np.ndarray) -> np.ndarray:
            table = arms.table(bits)
            usable = np.minimum(*arms.sizes(table)) >= MIN_ARM_ROWS
            if self.kind == "hard":
                return np.where(usable, arms.effect(table), -np.inf)
            means = bitsets.totals(bits, candidates.effects) / np.maximum(table.sum(axis=1), 1)
            return np.where(usable, means, -np.inf)

        chosen: list[int] = []
        path, objectives = [RuleSet()], [np.nan]
        for _ in range(min(limits.max_rules or len(pool), len(pool))):
            gains = effects(pool.bits & ~pool.cover(chosen))
            if gains.max() == -np.inf:
                break
            chosen.append(int(gains.argmax()))
            path.append(pool.rule_set(chosen))
            objectives.append(float(effects(pool.cover(chosen)[None])[0]))
        steps = range(len(path))
        trace = {"step": steps, "objective": objectives, "best": objectives, "n_rules": steps}
        return Search(
            rules=path[-1],
            trace=pd.DataFrame(trace),
            pool=candidates.sizes,
            objective=objectives[-1],
            path=tuple(path),
            notes=candidates.notes,
            **warning_fields(candidates.warnings + doubts(path[-1], training)),
        )

    def sweep(self, training: Training, limits: Limits, runtime: Runtime) -> Sweep:
        """The rule set after each addition."""
        candidates = self.candidates(training, limits, runtime)
        path = self.search(candidates, training, limits, runtime).path
        return Sweep(list(path[1:]), candidates.notes, **warning_fields(candidates.warnings))
