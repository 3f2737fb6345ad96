"""Lee's bounds on an effect when some outcomes are lost, and the bootstrap for their errors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import stdtr

from crsstat.inference.estimates import critical_value

# What `Trimmed.figures` gives, in order.
FIGURES = ("low", "high", "control_rate", "treated_rate", "always_seen")


@dataclass(frozen=True)
class Trimmed:
    """Assigned rows, whose `outcome` is NaN if it was lost.

    The `counted` rows give the rates of loss, and the `judged` ones the outcomes.
    """

    outcome: np.ndarray
    treated: np.ndarray
    counted: np.ndarray
    judged: np.ndarray

    @cached_property
    def _ranked(self) -> np.ndarray:
        rows = np.flatnonzero(self.judged & ~np.isnan(self.outcome))
        return rows[np.argsort(self.outcome[rows], kind="stable")]

    def figures(self, members: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A row for each of the members' `FIGURES`, and a column for each row of `weights`."""
        arms, lost = (members & ~self.treated, members & self.treated), np.isnan(self.outcome)
        sizes = np.array([weights @ (arm & self.counted) for arm in arms])
        with np.errstate(divide="ignore", invalid="ignore"):
            rates = np.array([weights @ (arm & self.counted & lost) for arm in arms]) / sizes
            always = 1 - rates.max(axis=0)
            control, treated = (
                self._extreme_means(self._ranked[arm[self._ranked]], weights, always / (1 - rate))
                for arm, rate in zip(arms, rates, strict=True)
            )
        ends = treated[0] - control[1], treated[1] - control[0]
        return np.array([*ends, *rates, always * sizes.mean(axis=0)])

    def _extreme_means(
        self, ranked: np.ndarray, weights: np.ndarray, share: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means of the lowest and of the highest `share` of the weight.

        The row at the edge counts in part. A quantile would keep or drop all its ties.
        """
        values, own = self.outcome[ranked], weights[:, ranked]
        total = own.sum(axis=1)
        kept, below = share * total, own.cumsum(axis=1) - own
        lowest = np.clip(kept[:, None] - below, 0, own)
        highest = own - np.clip((total - kept)[:, None] - below, 0, own)
        return lowest @ values / kept, highest @ values / kept


@dataclass(frozen=True)
class Resampler:
    """Each row's unit, each unit's group, and each group's size, which counts any absent units."""

    units: np.ndarray
    groups: np.ndarray
    sizes: np.ndarray

    def multipliers(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """How much each row counts in each draw, as a row.

        Drawing n − 1 of a group's n units and scaling up (Rao and Wu) gives the right variance
        even for two. A group's only unit counts twice or not at all.
        """
        sizes, starts = self.sizes, self.sizes.cumsum() - self.sizes
        picking = np.repeat(np.arange(len(sizes)), (sizes - 1).clip(0))
        picks = starts[picking] + (rng.random((draws, len(picking))) * sizes[picking]).astype(int)
        picks += sizes.sum() * np.arange(draws)[:, None]
        times = np.bincount(picks.ravel(), minlength=draws * sizes.sum()).reshape(draws, -1)
        places = starts[self.groups] + pd.Series(self.groups).groupby(self.groups).cumcount()
        own = sizes[self.groups]
        found = times[:, places.to_numpy()] * (own / np.maximum(own - 1, 1))
        found[:, own == 1] = 2 * rng.integers(2, size=(draws, int((own == 1).sum())))
        return np.asarray(found[:, self.units])


def critical_for_bounds(width: float, error: float, df: float, alpha: float) -> float:
    """Imbens and Manski's: two-sided for bounds that meet, and one-sided for those far apart."""
    from scipy.optimize import brentq

    two_sided = float(critical_value(df, alpha))
    if not (width > 0 and error > 0 and df > 0):
        return two_sided

    def excess(critical: float) -> float:
        return float(stdtr(df, -critical) + stdtr(df, -critical - width / error) - alpha)

    return float(brentq(excess, -10, two_sided + 1))
