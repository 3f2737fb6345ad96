"""One test of several estimates from the same rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, fdtrc

from crsstat.inference.estimates import Estimate
from crsstat.records import WaldTest

# A combination of the statistics with less variance than this repeats the others.
_ALIASED = 1e-8


def joint_test(estimates: Sequence[Estimate], reference: str) -> WaldTest:
    """Wald's test that all the estimates are zero, which is Hotelling's where they need a t."""
    if not estimates:
        return WaldTest(np.nan, 0, np.inf, np.nan)
    scaled = np.array([each.influence / each.std_error for each in estimates])
    correlation = scaled @ scaled.T
    np.fill_diagonal(correlation, 1)
    variances, axes = np.linalg.eigh(correlation)
    kept = variances > _ALIASED
    along = np.array([each.statistic for each in estimates]) @ axes[:, kept]
    wald = float((along**2 / variances[kept]).sum())
    size = int(kept.sum())
    if reference == "z":
        return WaldTest(wald, size, np.inf, float(chdtrc(size, wald)))
    df = float(min(each.df for each in estimates))
    if not (left := df - size + 1) >= 1:
        return WaldTest(np.nan, size, np.nan, np.nan)
    statistic = wald * left / (size * df)
    return WaldTest(statistic, size, left, float(fdtrc(size, left, statistic)))
