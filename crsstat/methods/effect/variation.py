"""Whether the effect varies at all, by how much, with what, and whether some rules are enough."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from crsstat.inference.projection import Spread, spread_along
from crsstat.methods.effect.evidence import Evidence, evidence_of
from crsstat.methods.effect.judge import Judge
from crsstat.methods.effect.redraws import Null, null_scores
from crsstat.parallel import Runtime
from crsstat.records import Variation

# The covariates that are named are the clearest one, and the next whose z² is this large.
_NAMED_SQUARE = 5.0
_MOST_NAMED = 3


def variation_of(
    judge: Judge, null: Null, members: np.ndarray | None, alpha: float, runtime: Runtime
) -> Variation:
    """What the judged rows say, given the redraws that tested a constant effect.

    `members` marks the subgroup, if there is one.
    """
    if np.isnan(null.p_constant):
        return Variation(np.nan)
    spread = Spread()
    if len(judge.trends.weights):
        spread = spread_along(judge.contrasts, judge.trends.columns, alpha)
    return Variation(
        null.p_constant_in_family,
        *spread,
        covariates=_clearest_covariates(judge) if null.p_constant_in_family <= alpha else (),
        leftover_p=np.nan if members is None else _leftover_p(judge, members, alpha, runtime),
    )


def _single_conditions(judge: Judge, evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the pool's rules of one condition, and their z."""
    first, second = judge.pool.members.T
    which = np.flatnonzero((first == second) & np.isfinite(judge.costs[0]))
    return which, evidence.z_in_blocks(judge.pool.matrix[:, first[which]])


def _clearest_covariates(judge: Judge) -> tuple[str, ...]:
    """Those with the clearest trend or single cut."""
    pool = judge.pool
    which, of_cuts = _single_conditions(judge, judge.evidence)
    names = [pool.space.variables[pool.rule(position)[0].variable].name for position in which]
    cuts = pd.Series(of_cuts**2, dtype=float).groupby(np.array(names, dtype=str))
    trends = pd.Series(
        judge.evidence.z_in_blocks(judge.trends.columns) ** 2, judge.trends.covariates
    )
    # The best of many cuts would otherwise beat a trend by luck. Each is there from both sides.
    squares = pd.concat([cuts.max() - 2 * np.log((cuts.size() / 2).clip(1)), trends])
    clearest = squares.groupby(level=0).max().nlargest(_MOST_NAMED)
    return tuple(map(str, clearest.index[clearest >= min(_NAMED_SQUARE, clearest.max())]))


def _leftover_p(judge: Judge, members: np.ndarray, alpha: float, runtime: Runtime) -> float:
    """The test of a constant effect, on scores less their means inside and outside the rules.

    Pairs of conditions are left out, as they would double the time that a fit spends on redraws.
    """
    pairs = zip(judge.contrasts, np.split(members, len(judge.contrasts)), strict=True)
    evidence = evidence_of([contrast.levelled(rows) for contrast, rows in pairs])
    which, z = _single_conditions(judge, evidence)
    if not len(which):
        return np.nan
    costs = np.full_like(judge.costs, np.inf)
    costs[0, which] = judge.costs[0, which]
    best = float((evidence.of_z(z) - costs[0, which]).max())
    search = replace(judge.redrawable(best, best, evidence=evidence), costs=costs)
    return null_scores([search], alpha, runtime)[0].p_constant
