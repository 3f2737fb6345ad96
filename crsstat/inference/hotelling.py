"""Hotelling's two-sample test that the arms have the same covariate means."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.special import fdtrc

_NAN = float("nan")
# A column is aliased when the others leave less than this share of its variance.
_ALIASED = 1e-10


@dataclass(frozen=True)
class HotellingTest:
    """T², its F statistic with `df`, and the p-value: NaN when `reason` says why not."""

    t2: float = _NAN
    statistic: float = _NAN
    df: tuple[float, float] = (_NAN, _NAN)
    p_value: float = _NAN
    reason: str | None = None


def hotelling(
    matrix: np.ndarray, treated: np.ndarray, weights: np.ndarray | None = None
) -> HotellingTest:
    """Test whether treated and control rows differ in the means of the matrix's columns.

    With R² from regressing the treatment on the `matrix`, (n, p), T² = (n − 2) R² / (1 − R²), and
    F = T² (n − p − 1) / (p (n − 2)) on p and n − p − 1 degrees of freedom (Hotelling 1931).

    Constant and aliased columns use no degree of freedom. With weights, means and the
    pooled covariance are weighted, and each arm counts as its effective size, (Σw)² / Σw².
    Rows are taken as independent.

    Examples
    --------
    >>> x = np.array([[1.0, 5], [2, 5], [3, 5], [3, 5], [4, 5], [5, 5]])
    >>> test = hotelling(x, np.arange(6) >= 3)
    >>> round(test.t2, 6), test.df, round(test.p_value, 4)
    (6.0, (1.0, 4.0), 0.0705)
    """
    matrix = np.asarray(matrix, dtype=float)
    treated = np.asarray(treated, dtype=bool)
    mass = np.ones(len(treated)) if weights is None else np.array(weights, dtype=float)
    if not np.isfinite(mass).all():
        return HotellingTest(reason="some weights are not finite")
    if not (mass > 0).all():
        matrix = matrix[mass > 0]
        treated = treated[mass > 0]
        mass = mass[mass > 0]
    if treated.all() or not treated.any():
        return HotellingTest(reason="one arm has no rows")
    if weights is not None:
        for arm in (treated, ~treated):
            mass[arm] *= mass[arm].sum() / (mass[arm] @ mass[arm])
    size = mass.sum()
    size_treated = mass @ treated

    # Measuring from the first row turns a constant column into exact zeros.
    shifted = matrix - matrix[0]
    total, treated_total = np.array([mass, mass * treated]) @ shifted
    if not np.isfinite(total).all():
        return HotellingTest(reason="some covariates are not finite")
    if weights is not None:
        shifted *= np.sqrt(mass)[:, None]
    scatter = shifted.T @ shifted - np.outer(total, total / size)
    scale = np.sqrt(np.maximum(scatter.diagonal(), 0))
    if not scale.any():
        return HotellingTest(reason="no covariate varies")
    scale[scale == 0] = 1
    factor, pivots, rank, _ = lapack.dpstrf(scatter / np.outer(scale, scale), _ALIASED, lower=1)
    df = float(rank), float(size - rank - 1)
    if df[1] < 1:
        return HotellingTest(reason="there are too few rows for so many covariates")

    # T² follows from the R² of the treatment on the covariates, which also holds when a
    # covariate is constant within each arm.
    excess = ((treated_total - total * size_treated / size) / scale)[pivots[:rank] - 1]
    whitened, _ = lapack.dtrtrs(factor[:rank, :rank], excess, lower=1)
    r2 = float(whitened @ whitened * size / (size_treated * (size - size_treated)))
    odds = r2 / (1 - r2) if r2 < 1 - _ALIASED else float("inf")
    statistic = odds * df[1] / df[0]
    return HotellingTest(float(odds * (size - 2)), statistic, df, float(fdtrc(*df, statistic)))
