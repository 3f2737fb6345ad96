"""Degrees of freedom: how far an estimate's own standard error can be trusted.

They are few when a few units carry the estimate, or when a skewed outcome rests on a small arm.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crsstat.study.strata import Strata

# Candidates for the variance that a cluster's rows share, as multiples of their own.
_SHARED = np.geomspace(1e-4, 1e3, 36)
# What the square of an estimate's skewness adds to one over its degrees of freedom.
_SKEWNESS_COST = 0.5


def barnard_rubin(share: np.ndarray | float, imputations: int, complete: float) -> np.ndarray:
    """Those of a pooled estimate that owes this `share` of its variance to the imputations."""
    observed = (1 - 2 / (complete + 3)) * complete * np.maximum(1 - share, 1e-12)
    return np.asarray(np.maximum(1 / (share**2 / (imputations - 1) + 1 / observed), 1))


@dataclass(frozen=True)
class Noise:
    """Where the error of a weighted sum of outcomes comes from.

    Attributes
    ----------
    apart, together : ndarray
        Each unit's variance if outcomes had a variance of one, and its rows were independent or
        were all alike.
    wobble : ndarray
        `together`, enlarged for the mean that the unit's peers have to estimate.
    within : float
        The variance that the differences inside clusters account for.
    second, third : float
        The error's moments, if each row were as skewed as its whole arm.
    strata : Strata, optional
        The units' strata in a survey, whose degrees of freedom are counted.
    imputations : int
        How many imputations these are the means of. 0 for complete data.
    """

    apart: np.ndarray
    together: np.ndarray
    wobble: np.ndarray
    within: float = 0.0
    second: float = 0.0
    third: float = 0.0
    strata: Strata | None = None
    imputations: int = 0

    @classmethod
    def none(cls, units: int) -> Noise:
        """That of a sum with no outcome in it."""
        return cls(*np.zeros((3, units)))

    @classmethod
    def of_sum(cls, terms: Sequence[tuple[float, Noise]]) -> Noise:
        """That of a sum of multiples of estimates from different rows."""
        return cls(
            apart=np.sum([k**2 * each.apart for k, each in terms], axis=0),
            together=np.sum([k**2 * each.together for k, each in terms], axis=0),
            wobble=np.sum([k**2 * each.wobble for k, each in terms], axis=0),
            within=sum(k**2 * each.within for k, each in terms),
            second=sum(k**2 * each.second for k, each in terms),
            third=sum(k**3 * each.third for k, each in terms),
            strata=next((each.strata for _, each in terms if each.strata), None),
            imputations=max(each.imputations for _, each in terms),
        )

    def freedom(self, influence: np.ndarray) -> float:
        """Satterthwaite's degrees of freedom, or a survey's. A side of its split gets the fewer."""
        if self.strata is None:
            return self.of_units(influence)
        counted = self.strata.freedom(self.together > 0)
        return min(counted, self.of_units(influence)) if self.strata.is_split else counted

    def of_units(self, influence: np.ndarray) -> float:
        """Satterthwaite's degrees of freedom, for an estimate with this influence of each unit.

        Bell and McCaffrey's take a cluster's rows as independent, and are too many if they are
        not. Imbens and Kolesár's estimate the correlation, and are far too few when one cluster
        dominates. Their geometric mean holds its level in both cases.
        """
        used = self.together > 1e-20 * self.together.max()
        if not used.any():
            return 1.0
        apart = self.apart[used]
        together = self.together[used]
        wobble = self.wobble[used] / together
        likeliest = together
        if self.within > 0:
            squares = influence[used] ** 2 * apart.sum() / self.within
            candidates = (apart + shared * together for shared in (0, *_SHARED))
            likeliest = min(candidates, key=lambda v: float((np.log(v) + squares / v).sum()))
        both = [v.sum() ** 2 / ((v * wobble) ** 2).sum() for v in (apart, likeliest)]
        return float(max(np.sqrt(np.prod(both)), 1))

    def with_skewness(self, df: float, variance: float) -> float:
        """Fewer, as a group that misses the outcome's long tail has a low mean and a low error."""
        if not self.third or np.isnan(df):
            return df
        skewness = self.third / max(self.second, variance) ** 1.5
        return float(max(1 / (1 / df + _SKEWNESS_COST * skewness**2), 1))
