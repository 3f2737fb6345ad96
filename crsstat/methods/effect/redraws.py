"""What chance gives a search, or any of several searches of the same people.

A redraw simulates the null of a constant effect: treatment is assigned again and the residuals are
kept. The pool's best score in each is the maximum statistic of Westfall and Young (1993).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crsstat.inference.selection import OVERWHELMING, NullScores, constant_effect_p_values
from crsstat.methods.effect.evidence import BLOCK_CELLS, Evidence
from crsstat.methods.effect.pool import Pool
from crsstat.methods.effect.trends import Trends
from crsstat.parallel import Runtime

# The first batch settles most studies. Together they are 999 draws.
_BATCHES = 99, 300, 300, 300
# The first batch is enough when the p-value is this many times alpha.
_HOPELESS = 3
# A verdict is clear when its p-value is this many simulation errors from alpha.
_CLEAR = 2.5
# More units would hardly change the best score's distribution.
_MOST_UNITS_ROWS = 20_000


@dataclass(frozen=True)
class Redrawable:
    """A search whose rules have this `score`. Units with the same key share their luck.

    `best_score` is the highest of any rule set, and `trend_statistic` is the `trends`' Q. In the
    test of a constant effect, the best score's p-value counts only below `p_cap`.
    """

    pool: Pool
    evidence: Evidence
    costs: np.ndarray
    score: float
    keys: np.ndarray
    best_score: float
    trends: Trends
    trend_statistic: float
    p_cap: float = 1.0


class Null(NamedTuple):
    """What chance gives a search `alone`, and the best that it gives any of its `rivals`.

    The p-values test a constant effect. They are NaN if the search had nothing to try.
    """

    alone: NullScores
    rivals: NullScores
    p_constant: float
    p_constant_in_family: float


@dataclass(frozen=True)
class _Part:
    """The `rows` of a search that are redrawn, and each of their units' place in the draws."""

    search: Redrawable
    evidence: Evidence
    rows: np.ndarray
    places: np.ndarray

    def statistics(self, uniform: np.ndarray) -> np.ndarray:
        """The pool's best score in each redrawn study, and in a second row the trends' Q.

        With multipliers fᵤ, z = Σ Gᵤfᵤ / √max(Σ Gᵤ²fᵤ², V₀), in the terms of `Evidence`. A score is
        of_z(±z) − cost. `uniform` is (units, draws), and the result (2, draws).
        """
        evidence = self.evidence
        costs = self.search.costs
        factors = self.evidence.redrawn(uniform)
        squares = factors**2
        best = np.full(factors.shape[1], -np.inf)

        def redrawn_z(masks: np.ndarray) -> np.ndarray:
            parts, least = evidence.contrasts(masks)
            totals = parts.T @ factors
            variances = np.maximum(
                np.square(parts, out=parts).T @ squares, least[:, None].astype(np.float32)
            )
            return np.asarray(totals / np.sqrt(variances))

        usable = np.flatnonzero(np.isfinite(costs[0]))
        step = max(BLOCK_CELLS // len(self.rows), 64)
        for which in (usable[start : start + step] for start in range(0, len(usable), step)):
            signed = evidence.of_z(redrawn_z(self.search.pool.masks(which, self.rows)))
            for side, cost in zip((1, -1), costs[:, which, None].astype(np.float32), strict=True):
                best = np.maximum(best, (side * signed - cost).max(axis=0))
        trends = self.search.trends
        return np.array([best, trends.statistic(redrawn_z(trends.columns[self.rows]))])


def _batch(shared: tuple[list[_Part], Runtime], batch: int) -> np.ndarray:
    """A batch of draws, as searches by statistics by draws."""
    parts, runtime = shared
    size = max(int(part.places.max()) for part in parts) + 1
    uniform = runtime.rng("draws", batch).random((size, _BATCHES[batch]), np.float32)
    return np.array([part.statistics(uniform[part.places]) for part in parts])


def _parts(searches: Sequence[Redrawable], runtime: Runtime) -> list[_Part]:
    """Each search's rows, or in a large study those of the same random units."""
    keys = np.unique(np.concatenate([search.keys for search in searches]))
    rank = runtime.rng("drawn units").permutation(len(keys))
    share = min(
        max(_MOST_UNITS_ROWS / len(search.evidence.units), 500 / search.evidence.n_units)
        for search in searches
    )
    sampled = keys[rank < share * len(keys)]
    parts = []
    for search in searches:
        is_sampled = np.isin(search.keys, sampled)
        rows = np.flatnonzero(is_sampled[search.evidence.units])
        places = np.searchsorted(sampled, search.keys[is_sampled])
        parts.append(_Part(search, search.evidence.among(rows), rows, places))
    return parts


def null_scores(searches: Sequence[Redrawable], alpha: float, runtime: Runtime) -> list[Null]:
    """What chance gives each search.

    A search that passes is no rival to those with lower scores (Westfall and Young's stepdown).
    The studies are redrawn only as often as it takes to tell which pass.
    """
    left = sorted(range(len(searches)), key=lambda k: -searches[k].score)
    nulls = {k: _bounded(searches[k], len(left)) for k in left}
    while left and NullScores(searches=len(left)).p_value(searches[left[0]].score) < min(
        OVERWHELMING, alpha
    ):
        nulls[left[0]] = _bounded(searches[left[0]], len(left))
        del left[0]
    left = [k for k in left if np.isfinite(searches[k].costs).any()]
    if left:
        undecided = [searches[k] for k in left]
        nulls |= dict(zip(left, _simulated(undecided, alpha, runtime), strict=True))
    return [nulls[k] for k in range(len(searches))]


def _bounded(search: Redrawable, rivals: int) -> Null:
    """Bonferroni's bound, which needs no draws."""
    nulls = NullScores(), NullScores(searches=rivals)
    if np.isinf(search.best_score):
        return Null(*nulls, np.nan, np.nan)
    return Null(*nulls, *(null.p_value(search.best_score) for null in nulls))


def _simulated(searches: Sequence[Redrawable], alpha: float, runtime: Runtime) -> list[Null]:
    """The same for searches in order of their scores, the highest first."""
    shared = _parts(searches, runtime), runtime
    draws = _batch(shared, 0)
    nulls = _stepped_down(draws, searches, alpha)
    is_hopeless = np.mean(draws[:, 0].max(axis=0) >= searches[0].score) >= _HOPELESS * alpha
    if is_hopeless and min(null.p_constant_in_family for null in nulls) >= _HOPELESS * alpha:
        return nulls
    batches = range(1, len(_BATCHES))
    if len(searches) > 1:
        # Every draw costs a family dearly, so it stops once no verdict is in doubt.
        draws = np.dstack([draws, _batch(shared, 1)])
        batches = batches[1:]
        nulls = _stepped_down(draws, searches, alpha)
        p_values = [null.rivals.p_value(s.score) for null, s in zip(nulls, searches, strict=True)]
        p_values += [null.p_constant_in_family for null in nulls]
        if np.abs(np.array(p_values) - alpha).min() > _CLEAR * np.sqrt(alpha / draws.shape[2]):
            return nulls
    draws = np.dstack([draws, *runtime.map(_batch, shared, batches, "Draws")])
    return _stepped_down(draws, searches, alpha)


def _stepped_down(draws: np.ndarray, searches: Sequence[Redrawable], alpha: float) -> list[Null]:
    """Each search's null, from `draws` (searches, 2, draws), without rivals that have passed."""
    observed = np.array([(search.best_score, search.trend_statistic) for search in searches])
    constant = constant_effect_p_values(observed, draws, [search.p_cap for search in searches])
    maxima = draws[:, 0]
    nulls = []
    first = 0
    for place, search in enumerate(searches):
        rivals = NullScores(maxima[first:].max(axis=0), searches=len(searches) - first)
        nulls.append(Null(NullScores(maxima[place]), rivals, *constant[place].tolist()))
        if first == place and rivals.p_value(search.score) <= alpha:
            first += 1
    return nulls
