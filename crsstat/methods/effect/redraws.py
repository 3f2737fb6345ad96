"""The best score that chance gives a search, or any of several searches of the same people."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crsstat.inference.selection import OVERWHELMING, NullScores
from crsstat.methods.effect.evidence import Evidence
from crsstat.methods.effect.pool import Pool
from crsstat.parallel import Runtime

# The first batch settles most studies. Together they are 999 draws.
_BATCHES = 99, 300, 300, 300
# The first batch is enough when the p-value is this many times alpha.
_HOPELESS = 3
# A verdict is clear when its p-value is this many simulation errors from alpha.
_CLEAR = 2.5
# More units would hardly change the best score's distribution.
_MOST_UNITS_ROWS = 20_000
BLOCK_CELLS = 2**21


@dataclass(frozen=True)
class Redrawable:
    """A search whose rules have this `score`. Units with the same key share their luck."""

    pool: Pool
    evidence: Evidence
    costs: np.ndarray
    score: float
    keys: np.ndarray


@dataclass(frozen=True)
class _Part:
    """The `rows` of a search that are redrawn, and each of their units' place in the draws."""

    search: Redrawable
    evidence: Evidence
    rows: np.ndarray
    places: np.ndarray

    def best_scores(self, uniform: np.ndarray) -> np.ndarray:
        """The pool's best score in each redrawn study."""
        evidence, costs, factors = self.evidence, self.search.costs, self.evidence.redrawn(uniform)
        squares, best = factors**2, np.full(factors.shape[1], -np.inf)
        usable, step = np.flatnonzero(np.isfinite(costs[0])), max(BLOCK_CELLS // len(self.rows), 64)
        for which in (usable[start : start + step] for start in range(0, len(usable), step)):
            parts, least = evidence.contrasts(self.search.pool.masks(which, self.rows))
            totals = parts.T @ factors
            variances = np.maximum(
                np.square(parts, out=parts).T @ squares, least[:, None].astype(np.float32)
            )
            signed = evidence.of_z(totals / np.sqrt(variances))
            for side, cost in zip((1, -1), costs[:, which, None].astype(np.float32), strict=True):
                best = np.maximum(best, (side * signed - cost).max(axis=0))
        return best


def _batch(shared: tuple[list[_Part], Runtime], batch: int) -> np.ndarray:
    """Each search's best scores in a batch of draws, as a row."""
    parts, runtime = shared
    size = max(int(part.places.max()) for part in parts) + 1
    uniform = runtime.rng("draws", batch).random((size, _BATCHES[batch]), np.float32)
    return np.array([part.best_scores(uniform[part.places]) for part in parts])


def _parts(searches: Sequence[Redrawable], runtime: Runtime) -> list[_Part]:
    """Each search's rows, or in a large study those of the same random units."""
    keys = np.unique(np.concatenate([search.keys for search in searches]))
    rank = runtime.rng("drawn units").permutation(len(keys))
    share = min(
        max(_MOST_UNITS_ROWS / len(each.evidence.units), 500 / each.evidence.n_units)
        for each in searches
    )
    drawn, parts = keys[rank < share * len(keys)], []
    for search in searches:
        is_drawn = np.isin(search.keys, drawn)
        rows = np.flatnonzero(is_drawn[search.evidence.units])
        places = np.searchsorted(drawn, search.keys[is_drawn])
        parts.append(_Part(search, search.evidence.among(rows), rows, places))
    return parts


def null_scores(
    searches: Sequence[Redrawable], alpha: float, runtime: Runtime
) -> list[tuple[NullScores, NullScores]]:
    """For each search, what chance gives it alone, and the best that it gives any of its rivals.

    A search that passes is no rival to those with lower scores (Westfall and Young's stepdown).
    The studies are redrawn only as often as it takes to tell which pass.
    """
    left = sorted(range(len(searches)), key=lambda k: -searches[k].score)
    found = {k: (NullScores(), NullScores(searches=len(left))) for k in left}
    while left and NullScores(searches=len(left)).p_value(searches[left[0]].score) < min(
        OVERWHELMING, alpha
    ):
        found[left[0]] = NullScores(), NullScores(searches=len(left))
        del left[0]
    left = [k for k in left if np.isfinite(searches[k].costs).any()]
    if left:
        own = [searches[k] for k in left]
        found |= dict(zip(left, _simulated(own, alpha, runtime), strict=True))
    return [found[k] for k in range(len(searches))]


def _simulated(
    searches: Sequence[Redrawable], alpha: float, runtime: Runtime
) -> list[tuple[NullScores, NullScores]]:
    """The same for searches in order of their scores, the highest first."""
    shared, scores = (_parts(searches, runtime), runtime), [each.score for each in searches]
    maxima = _batch(shared, 0)
    if np.mean(maxima.max(axis=0) >= scores[0]) >= _HOPELESS * alpha:
        return _stepped_down(maxima, scores, alpha)
    batches = range(1, len(_BATCHES))
    if len(searches) > 1:
        # Every draw costs a family dearly, so it stops once no verdict is in doubt.
        maxima, batches = np.hstack([maxima, _batch(shared, 1)]), batches[1:]
        found = _stepped_down(maxima, scores, alpha)
        p_values = np.array([null.p_value(s) for (_, null), s in zip(found, scores, strict=True)])
        if np.abs(p_values - alpha).min() > _CLEAR * np.sqrt(alpha / maxima.shape[1]):
            return found
    maxima = np.hstack([maxima, *runtime.map(_batch, shared, batches, "Draws")])
    return _stepped_down(maxima, scores, alpha)


def _stepped_down(
    maxima: np.ndarray, scores: Sequence[float], alpha: float
) -> list[tuple[NullScores, NullScores]]:
    found, first = [], 0
    for place, score in enumerate(scores):
        rivals = NullScores(maxima[first:].max(axis=0), searches=len(scores) - first)
        found.append((NullScores(maxima[place]), rivals))
        if first == place and rivals.p_value(score) <= alpha:
            first += 1
    return found
