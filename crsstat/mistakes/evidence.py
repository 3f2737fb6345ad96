"""The tests that the checks for mistakes share."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri

from crsstat.columns import is_levels
from crsstat.nuisance.within import demeaned, group_means
from crsstat.study.row_arguments import combined_codes
from crsstat.study.sample import Sample

# The most that a check's chance of a false alarm can be. Few checks apply to any one study.
FALSE_ALARM = 0.003
_RANGES = 10
_MOST_LEVELS = 100


def critical_z(tests: int) -> float:
    """The size that a check's largest z-score must reach (Bonferroni)."""
    return float(-ndtri(FALSE_ALARM / 2 / max(tests, 1)))


def ranges(values: np.ndarray) -> np.ndarray:
    """Number each distinct value if there are few, and otherwise each tenth of the rows."""
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) <= 2 * _RANGES:
        return codes
    edges = np.quantile(values, np.arange(1, _RANGES) / _RANGES)
    return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]


def strata_of(size: int, *parts: np.ndarray | None) -> np.ndarray:
    """Number the combinations of whichever codes there are."""
    return combined_codes(pd.Series(p) for p in (np.zeros(size), *parts) if p is not None)


class ArmContrast:
    """Tests whether a value differs between the arms within strata.

    `assigned` is the treatment, less any part of it that a known propensity explains.
    """

    def __init__(
        self,
        assigned: np.ndarray,
        weights: np.ndarray,
        strata: np.ndarray,
        clusters: np.ndarray | None,
    ) -> None:
        self.weights = weights
        self.strata = strata
        self.clusters = clusters
        self.residual = demeaned(1.0 * assigned, strata, weights)
        # A stratum's own mean hides part of its spread: half, in a pair.
        rows = np.bincount(strata)
        self.variance = group_means(self.residual**2, strata, weights) * _unhidden(rows)[strata]
        if clusters is not None:
            first = np.unique(strata_of(len(strata), strata, clusters), return_index=True)[1]
            rows = np.bincount(strata[first])
        self.enlarged = np.sqrt(_unhidden(rows))[strata]

    def test(self, values: np.ndarray) -> tuple[float, float]:
        """The z-score, and the values' correlation with the treatment."""
        centred = demeaned(1.0 * values, self.strata, self.weights)
        spread = (self.weights @ centred**2) * (self.weights @ self.residual**2)
        if not np.ptp(values) or spread < 1e-12:
            return 0.0, 0.0
        terms = self.weights * centred * self.residual
        seen = terms * self.enlarged
        seen = seen if self.clusters is None else np.bincount(self.clusters, seen)
        # Either variance alone is too small in one tail when a value or an arm is rare.
        variance = max(seen @ seen, (self.weights * centred) ** 2 @ self.variance, 1e-12)
        return float(terms.sum() / np.sqrt(variance)), float(terms.sum() / np.sqrt(spread))


def _unhidden(sizes: np.ndarray) -> np.ndarray:
    return np.asarray(sizes / np.maximum(sizes - 1, 1))


def given_covariates(
    sample: Sample, propensity: np.ndarray, blocks: np.ndarray | None
) -> ArmContrast:
    """The contrast of the arms among rows of one block that were alike in their `propensity`."""
    strata = strata_of(len(sample), ranges(propensity)) if blocks is None else blocks
    return ArmContrast(sample.treated - propensity, sample.weights, strata, sample.clusters)


def features(column: pd.Series) -> Iterator[np.ndarray]:
    """What could differ between the arms: gaps, each level, or the ranks and their spread."""
    if column.hasnans:
        yield column.isna().to_numpy(float)
    if is_levels(column):
        codes = column.cat.codes.to_numpy()
        common = pd.Series(codes[codes >= 0]).value_counts().index[:_MOST_LEVELS]
        yield from (1.0 * (codes == code) for code in common)
        return
    known = column.notna().to_numpy()
    centred = np.zeros(len(column))
    _, codes, tied = np.unique(column.to_numpy()[known], return_inverse=True, return_counts=True)
    centred[known] = ((tied.cumsum() - tied / 2) / len(codes) - 0.5)[codes]
    yield centred
    if len(tied) > 2:
        yield np.abs(centred)
