"""The effect's best linear projection on some columns, and what follows from it.

All of it is computed from a design's scores, so it speaks of the design's own effect.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, chndtr, chndtrinc, ndtri

from crsstat.inference import rubin
from crsstat.inference.contrast import Contrast, stacked
from crsstat.inference.estimates import Estimate, weighted_sum

# A combination of standardised columns with less variance than this repeats the others.
_ALIASED = 1e-7
# A unit that fixes its own fitted value shows no residual, and must not be divided by zero.
_MOST_LEVERAGE = 0.9


class Spread(NamedTuple):
    """The standard deviation of the effect, with its interval."""

    estimate: float = np.nan
    conf_low: float = np.nan
    conf_high: float = np.nan


@dataclass(frozen=True)
class _Projection:
    """One imputation's slopes, each row's loading on them and its residual, and units' leverage."""

    contrast: Contrast
    slopes: np.ndarray
    loadings: np.ndarray
    residual: np.ndarray
    leverage: np.ndarray

    def influence(self, column: int, power: int) -> np.ndarray:
        """Each unit's influence on a slope. A `power` of 1 gives HC2, and one of 2 gives HC3.

        It is the unit's Σ loading × residual / √(1 − leverage)^power (MacKinnon and White 1985).
        """
        hidden = 1 - (1 - self.leverage) ** power
        return self.contrast.variance.influence(self.loadings[:, column] * self.residual, hidden)

    def estimate(self, column: int) -> Estimate:
        """One slope, with HC3 errors or their clustered form."""
        loadings = self.loadings[:, column] * self.contrast.signed
        peers = max(len(self.leverage) - len(self.slopes), 2)
        noise = self.contrast.variance.noise(loadings, self.contrast.residual, peers)
        return Estimate(float(self.slopes[column]), self.influence(column, power=2), noise)


def _project(contrast: Contrast, columns: np.ndarray) -> _Projection:
    """Solve B′(g − Rβ) = 0, where R is how the gains g respond to an effect of each column B.

    The `columns` are (n, p), and β = (B′R)⁻¹B′g. Between two plain arms R is B, and this is least
    squares of the doubly robust scores on B. In a pair, a row's gain also holds its partner's
    effect. With an instrument, R is B × compliance.
    """
    gain = contrast.gains
    weights = contrast.represented / contrast.represented.sum()
    centred = columns - weights @ columns
    response = contrast.response(centred)
    loadings = centred @ np.linalg.pinv(centred.T @ response, _ALIASED).T
    slopes = gain @ loadings
    # The leverage of a unit's mean row. Controls count, although they may stand for nobody.
    share = contrast.balancing / contrast.balancing.sum()
    inverse = np.linalg.pinv((centred.T * share) @ centred, _ALIASED)
    sizes = contrast.variance.totals(share)
    sums = np.column_stack([contrast.variance.totals(share * column) for column in centred.T])
    leverage = sizes + np.einsum("ij,ij->i", sums @ inverse, sums) / sizes.clip(1e-300)
    residual = gain - response @ slopes
    return _Projection(contrast, slopes, loadings, residual, leverage.clip(max=_MOST_LEVERAGE))


def slopes_on(contrasts: Sequence[Contrast], columns: np.ndarray) -> list[Estimate]:
    """The change in the effect for one more unit of each column, holding the others fixed.

    This is the best linear projection of Semenova and Chernozhukov (2021). The `columns` must have
    full rank beside an intercept.
    """
    units = columns.std(axis=0)
    fitted = list(map(_project, contrasts, np.split(columns / units, len(contrasts))))
    slopes = []
    for column, unit in enumerate(units):
        by_imputation = [projection.estimate(column) for projection in fitted]
        slope = rubin.pool(by_imputation)
        slopes.append(weighted_sum([1 / unit], [slope]))
    return slopes


def spread_along(contrasts: Sequence[Contrast], columns: np.ndarray, alpha: float) -> Spread:
    """The standard deviation of the effect's projection on the columns.

    With b the slopes on an orthonormal basis, C their covariance and t its trace, the estimate is
    √(b′b − t). The limits invert k b′b / t as a noncentral χ² on k = t² / ΣC² degrees of freedom.
    A value below that distribution's null median still gets the median's upper limit.
    """
    weights = stacked(contrasts, "represented").reshape(len(contrasts), -1)
    weights = weights / weights.sum()
    blocks = np.split(columns, len(contrasts))
    mean = sum(w @ block for w, block in zip(weights, blocks, strict=True))
    centred = (block - mean for block in blocks)
    variances, axes = np.linalg.eigh(
        sum((c.T * w) @ c for w, c in zip(weights, centred, strict=True))
    )
    kept = variances > _ALIASED * variances.max()
    is_grouped = len(contrasts) > 1 or contrasts[0].variance.units is not None
    slopes = []
    within = []
    for contrast, block in zip(contrasts, blocks, strict=True):
        fitted = _project(contrast, block @ (axes[:, kept] / np.sqrt(variances[kept])))
        if 2 * kept.sum() > len(fitted.leverage) * (2 if is_grouped else 1):
            return Spread()
        influence = np.array([fitted.influence(k, power=1) for k in range(kept.sum())])
        slopes.append(fitted.slopes)
        within.append(influence @ influence.T)
    errors = np.mean(within, axis=0)
    if len(contrasts) > 1:
        gaps = rubin.between(np.array(slopes))
        errors += gaps.T @ gaps
    squares = float(np.sum(np.mean(slopes, axis=0) ** 2))
    noise = float(np.trace(errors))
    if not noise > 1e-12 * squares:
        return Spread(*[float(np.sqrt(squares))] * 3)
    df = noise**2 / float(np.sum(errors**2))
    statistic = df * squares / noise
    low = _noncentrality(statistic, df, 1 - alpha / 2)
    high = _noncentrality(max(statistic, float(chdtri(df, 0.5))), df, alpha / 2)
    return Spread(*np.sqrt([max(squares - noise, 0), low * noise / df, high * noise / df]).tolist())


def _noncentrality(statistic: float, df: float, below: float) -> float:
    """That of the χ² which has this chance of lying below the statistic. 0 if none has."""
    if statistic > 1e4:
        # scipy's search gives up here, where the statistic's root is as good as normal.
        return float((np.sqrt(statistic - df) - ndtri(below)) ** 2)
    if chndtr(statistic, df, 0) <= below:
        return 0.0
    return float(chndtrinc(statistic, df, below))


def priority_weights(priority: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    """Each row's multiplier in AUTOC and in Qini (Yadlowsky and others 2025).

    TOC(j) is the mean effect of the first j in order of falling `priority`, less everyone's. AUTOC
    is its mean, and Qini the mean of TOC(j) times the share j / n. Both are therefore weighted
    means of multiplier × effect. Tied rows share their multipliers.
    """
    order = np.argsort(-priority, kind="stable")
    # A row that stands for nobody, as a control may, still needs its place's multiplier.
    share = weights[order] + 1e-12 * (weights.mean() or 1)
    share /= share.sum()
    reached = share.cumsum()
    ties = np.unique(priority[order], return_inverse=True)[1]
    multipliers = {}
    for name, steps in (("AUTOC", share / reached), ("Qini", share)):
        tail = steps[::-1].cumsum()[::-1]
        tail = (np.bincount(ties, share * tail) / np.bincount(ties, share))[ties]
        multipliers[name] = (tail - share @ tail)[np.argsort(order)]
    return multipliers


def weighted_effect(
    contrasts: Sequence[Contrast], multiplier: np.ndarray, rows: np.ndarray
) -> Estimate:
    """The marked rows' mean of multiplier × effect, for a multiplier that averages zero.

    That is the effect's slope on the multiplier, times the multiplier's variance.
    """
    if not np.ptp(multiplier * rows) > 1e-9:
        return Estimate.unknown(1)
    (slope,) = slopes_on(contrasts, (multiplier * rows)[:, None])
    variance = np.average(multiplier**2, weights=stacked(contrasts, "represented") * rows)
    return weighted_sum([variance], [slope])
