"""Whether the effect varies at all, by how much, with what, and whether some rules are enough."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from crsstat.inference.projection import Spread, spread_along
from crsstat.methods.effect.evidence import Evidence, evidence_of
from crsstat.methods.effect.redraws import Null, null_scores
from crsstat.methods.effect.tester import SearchTester
from crsstat.parallel import Runtime
from crsstat.records import Variation

# The covariates that are named are the clearest one, and the next whose z² is this large.
_NAMED_SQUARE = 5.0
_MOST_NAMED = 3


def variation_of(
    tester: SearchTester, null: Null, members: np.ndarray | None, alpha: float, runtime: Runtime
) -> Variation:
    """What the tested rows say, given the redraws that tested a constant effect.

    `members` marks the subgroup, if there is one.
    """
    if np.isnan(null.p_constant):
        return Variation(np.nan)
    spread = Spread()
    if len(tester.trends.weights):
        spread = spread_along(tester.contrasts, tester.trends.columns, alpha)
    return Variation(
        null.p_constant_in_family,
        *spread,
        covariates=_clearest_covariates(tester) if null.p_constant_in_family <= alpha else (),
        leftover_p=np.nan if members is None else _leftover_p(tester, members, alpha, runtime),
    )


def _single_conditions(tester: SearchTester, evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the pool's rules of one condition, and their z."""
    first, second = tester.pool.members.T
    which = np.flatnonzero((first == second) & np.isfinite(tester.costs[0]))
    return which, evidence.z_in_blocks(tester.pool.matrix[:, first[which]])


def _clearest_covariates(tester: SearchTester) -> tuple[str, ...]:
    """Those with the clearest trend or single cut."""
    pool = tester.pool
    which, of_cuts = _single_conditions(tester, tester.evidence)
    names = [pool.space.variables[pool.rule(position)[0].variable].name for position in which]
    cuts = pd.Series(of_cuts**2, dtype=float).groupby(np.array(names, dtype=str))
    trends = pd.Series(
        tester.evidence.z_in_blocks(tester.trends.columns) ** 2, tester.trends.covariates
    )
    # The best of many cuts would otherwise beat a trend by luck. Each is there from both sides.
    squares = pd.concat([cuts.max() - 2 * np.log((cuts.size() / 2).clip(1)), trends])
    clearest = squares.groupby(level=0).max().nlargest(_MOST_NAMED)
    return tuple(map(str, clearest.index[clearest >= min(_NAMED_SQUARE, clearest.max())]))


def _leftover_p(tester: SearchTester, members: np.ndarray, alpha: float, runtime: Runtime) -> float:
    """The test of a constant effect, on scores less their means inside and outside the rules.

    Pairs of conditions are left out, as they would double the time that a fit spends on redraws.
    """
    pairs = zip(tester.contrasts, np.split(members, len(tester.contrasts)), strict=True)
    evidence = evidence_of([contrast.levelled(rows) for contrast, rows in pairs])
    which, z = _single_conditions(tester, evidence)
    if not len(which):
        return np.nan
    costs = np.full_like(tester.costs, np.inf)
    costs[0, which] = tester.costs[0, which]
    best = float((evidence.of_z(z) - costs[0, which]).max())
    search = replace(tester.redrawable(best, best, evidence=evidence), costs=costs)
    return null_scores([search], alpha, runtime)[0].p_constant
