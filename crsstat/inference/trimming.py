"""Lee's bounds on an effect when some outcomes are lost, and the bootstrap for their errors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from crsstat.inference.contrast import STRONG_F
from crsstat.inference.estimates import critical_value

_BATCH_CELLS = 2**20


class Figures(NamedTuple):
    """The bounds, the arms' rates of loss, and the weight of those who are seen in either arm.

    The last axis is the bootstrap's draws, of which the first is the study itself.
    """

    low: np.ndarray
    high: np.ndarray
    control_rate: np.ndarray
    treated_rate: np.ndarray
    always_seen: np.ndarray


@dataclass(frozen=True)
class Trimmed:
    """A group's `members` among the n assigned rows, some of which were `lost` (Lee 2009).

    If arm k keeps a share qₖ of its rows, then min(q) / qₖ of those would be seen in either arm.
    Their mean lies between that of the arm's lowest such share and that of its highest. The
    `counted` rows give the shares, and those whose `outcome` is not NaN give the means.
    """

    outcome: np.ndarray
    treated: np.ndarray
    members: np.ndarray
    lost: np.ndarray
    counted: np.ndarray

    @cached_property
    def _by_arm(self) -> list[np.ndarray]:
        return [self.members & ~self.treated, self.members & self.treated]

    @cached_property
    def _ranked(self) -> list[np.ndarray]:
        by_arm = (np.flatnonzero(rows & ~np.isnan(self.outcome)) for rows in self._by_arm)
        return [rows[np.argsort(self.outcome[rows], kind="stable")] for rows in by_arm]

    def figures(self, weights: np.ndarray, unseen: np.ndarray | None = None) -> Figures:
        """The figures in each draw, from `weights` that are draws by rows.

        Further rows may be lost from an arm that is unknown. `unseen` has their number relative to
        each arm's, as arms by draws. The bounds are widest if all were in one arm.
        """
        sizes = np.array([weights @ (rows & self.counted) for rows in self._by_arm])
        losses = np.array([weights @ (rows & self.counted & self.lost) for rows in self._by_arm])
        with np.errstate(divide="ignore", invalid="ignore"):
            rates = losses / sizes
            growths = [0] if unseen is None else [unseen * arm[:, None] for arm in np.eye(2)]
            lows, highs = zip(
                *(self._bounds(weights, (1 - rates) / (1 + g)) for g in growths), strict=True
            )
        low = np.min(lows, axis=0)
        high = np.max(highs, axis=0)
        return Figures(low, high, rates[0], rates[1], (1 - rates.max(axis=0)) * sizes.mean(axis=0))

    def _bounds(self, weights: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        control, treated = (
            self._extreme_means(ranked, weights, kept.min(axis=0) / share)
            for ranked, share in zip(self._ranked, kept, strict=True)
        )
        return treated[0] - control[1], treated[1] - control[0]

    def _extreme_means(
        self, ranked: np.ndarray, weights: np.ndarray, share: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means of the lowest and of the highest `share` of the weight.

        The row at the edge counts in part. A quantile would keep or drop all its ties.
        """
        values = self.outcome[ranked]
        weights = weights[:, ranked]
        total = weights.sum(axis=1)
        kept = share * total
        below = weights.cumsum(axis=1) - weights
        lowest = np.clip(kept[:, None] - below, 0, weights)
        highest = weights - np.clip((total - kept)[:, None] - below, 0, weights)
        return lowest @ values / kept, highest @ values / kept


@dataclass(frozen=True)
class Resampler:
    """Each row's unit, each unit's group, and each group's size, which counts any absent units."""

    units: np.ndarray
    groups: np.ndarray
    sizes: np.ndarray

    def batches(self, draws: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """The `multipliers` of the study itself, and then those of a few draws at a time."""
        yield np.ones((1, len(self.units)))
        step = int(np.clip(_BATCH_CELLS // len(self.units), 1, draws))
        for done in range(0, draws, step):
            yield self.multipliers(min(step, draws - done), rng)

    def multipliers(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """How much each row counts in each draw, as a row.

        Drawing n − 1 of a group's n units and scaling up (Rao and Wu 1988) gives the right
        variance even for two. A group's only unit counts twice or not at all.
        """
        sizes = self.sizes
        starts = self.sizes.cumsum() - self.sizes
        picking = np.repeat(np.arange(len(sizes)), (sizes - 1).clip(0))
        picks = starts[picking] + (rng.random((draws, len(picking))) * sizes[picking]).astype(int)
        picks += sizes.sum() * np.arange(draws)[:, None]
        times = np.bincount(picks.ravel(), minlength=draws * sizes.sum()).reshape(draws, -1)
        places = starts[self.groups] + pd.Series(self.groups).groupby(self.groups).cumcount()
        group_sizes = sizes[self.groups]
        counts = times[:, places.to_numpy()] * (group_sizes / np.maximum(group_sizes - 1, 1))
        counts[:, group_sizes == 1] = 2 * rng.integers(
            2, size=(draws, int((group_sizes == 1).sum()))
        )
        return np.asarray(counts[:, self.units])


def bootstrap_errors(values: np.ndarray) -> np.ndarray:
    """Each row's spread over the draws in which it exists. The first column is the study."""
    return pd.DataFrame(values[:, 1:]).std(axis=1).to_numpy()


def divided(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Bounds on a ratio, from those on its two parts. All are ends by groups by draws.

    They are NaN for a group whose `bottom` is not clearly on one side of zero.
    """
    errors = np.array([bootstrap_errors(end) for end in bottom])
    signs = np.sign(bottom[..., 0]) * (bottom[..., 0] ** 2 > STRONG_F * errors**2)
    ratios = top[:, None] / np.where((signs.prod(axis=0) > 0)[:, None], bottom, np.nan)
    return np.array([ratios.min(axis=(0, 1)), ratios.max(axis=(0, 1))])


def critical_for_bounds(width: float, error: float, df: float, alpha: float) -> float:
    """Imbens and Manski's: two-sided for bounds that meet, and one-sided for those far apart.

    It solves F(c + width / error) − F(−c) = 1 − alpha (Imbens and Manski 2004), where F is
    Student's t in place of their normal.
    """
    from scipy.optimize import brentq

    two_sided = float(critical_value(df, alpha))
    if not (width > 0 and error > 0 and df > 0):
        return two_sided

    def excess(critical: float) -> float:
        return float(stdtr(df, -critical) + stdtr(df, -critical - width / error) - alpha)

    return float(brentq(excess, -10, two_sided + 1))
