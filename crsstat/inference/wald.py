"""One test of several estimates from the same rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, fdtrc

from crsstat.inference.estimates import Estimate, correlation_of
from crsstat.records import WaldTest

# A combination of the statistics with less variance than this repeats the others.
_ALIASED = 1e-8


def joint_test(estimates: Sequence[Estimate], reference: str) -> WaldTest:
    """Wald's test that all the estimates are zero, which is Hotelling's where they need a t.

    W = z′R⁻z is χ² on k degrees of freedom, for the statistics z and their correlation R of rank k.
    With ν the least of their degrees of freedom, W (ν − k + 1) / (kν) is F on k and ν − k + 1.
    """
    if not estimates:
        return WaldTest(np.nan, 0, np.inf, np.nan)
    variances, axes = np.linalg.eigh(correlation_of(estimates))
    kept = variances > _ALIASED
    along = np.array([estimate.statistic for estimate in estimates]) @ axes[:, kept]
    wald = float((along**2 / variances[kept]).sum())
    size = int(kept.sum())
    if reference == "z":
        return WaldTest(wald, size, np.inf, float(chdtrc(size, wald)))
    df = float(min(estimate.df for estimate in estimates))
    if not (left := df - size + 1) >= 1:
        return WaldTest(np.nan, size, np.nan, np.nan)
    statistic = wald * left / (size * df)
    return WaldTest(statistic, size, left, float(fdtrc(size, left, statistic)))
