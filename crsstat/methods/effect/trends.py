"""The covariates as plain trends, along which an effect can vary without any subgroup."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from crsstat.columns import is_levels, numbers
from crsstat.methods.effect.space import MIN_ARM_ROWS
from crsstat.methods.protocol import Training

# A factor with many rare levels would otherwise bring a column of noise for each.
_LEAST_SHARE = 0.01


@dataclass(frozen=True)
class Trends:
    """`columns` has each number's ranks, and an indicator of each level and of missing values.

    Each column belongs to one of the `covariates`. The `weights` make every covariate's part of Q
    equally variable under a constant effect, however many columns it has.
    """

    columns: np.ndarray
    covariates: np.ndarray
    weights: np.ndarray

    def statistic(self, z: np.ndarray) -> np.ndarray:
        """Q = Σ wⱼzⱼ² over the p columns, for `z` that is (p,) or (p, draws)."""
        return np.asarray(self.weights @ z**2)


def trends_of(training: Training) -> Trends:
    """The trends that have enough rows of both arms on either side."""
    columns = []
    covariates = []
    weights = []
    for name, covariate in training.covariates.items():
        usable = [c for c in trend_columns(covariate) if varies_enough(c, training)]
        columns += usable
        covariates += [str(name)] * len(usable)
        weights += _weights(usable)
    matrix = np.array(columns, dtype=np.float32).reshape(len(columns), len(training)).T
    return Trends(matrix, np.array(covariates), np.array(weights))


def _weights(columns: list[np.ndarray]) -> list[float]:
    """Weights w in proportion to the variances, with Σ wᵢwⱼrᵢⱼ² = 1 for the correlations r."""
    if not columns:
        return []
    covariance = np.atleast_2d(np.cov(columns))
    return list(np.diag(covariance) / np.linalg.norm(covariance))


def trend_columns(covariate: pd.Series) -> Iterator[np.ndarray]:
    """A number's ranks, or an indicator of each common level, and one of missing values."""
    absent = covariate.isna().to_numpy()
    if absent.any():
        yield absent.astype(np.float32)
    if is_levels(covariate) and not covariate.cat.ordered:
        codes = covariate.cat.codes.to_numpy()
        for code in np.flatnonzero(np.bincount(codes[~absent]) >= _LEAST_SHARE * len(codes)):
            yield (codes == code).astype(np.float32)
        return
    values = covariate.cat.codes.mask(absent) if is_levels(covariate) else numbers(covariate)
    ranks = values.rank(pct=True)
    # Scaled to weigh as much as an even split does. A missing value lies in the middle.
    yield np.sqrt(3) * (ranks - ranks.mean()).fillna(0).to_numpy(np.float32)


def trend_matrix(frame: pd.DataFrame) -> np.ndarray:
    """All the trends of some covariates, as rows by trends."""
    columns = [trend for _, column in frame.items() for trend in trend_columns(column)]
    return np.reshape(columns, (len(columns), len(frame))).T


def varies_enough(column: np.ndarray, training: Training) -> bool:
    """Whether enough rows of each arm differ from the column's median."""
    differs = column != np.quantile(column, 0.5, method="lower")
    fewer = min((differs & training.treated).sum(), (differs & ~training.treated).sum())
    return bool(fewer >= MIN_ARM_ROWS * len(training.contrasts))
