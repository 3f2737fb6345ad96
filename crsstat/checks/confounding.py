"""How far an unmeasured confounder could move an effect.

The bound is that of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022). A confounder that
explains the shares `outcome` of the outcome's residual variance and `treatment` of the variance
of the inverse-propensity weights biases an effect by at most `strength(outcome, treatment)` σ ν.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from crsstat.inference import rubin
from crsstat.inference.arms import Arms
from crsstat.inference.estimates import Estimate
from crsstat.inference.score_set import ScoreSet
from crsstat.nuisance.within import demeaned


@dataclass(frozen=True)
class Spread:
    """A group's σ² and ν², and each independent unit's influence on σ ν.

    σ² is the residual variance of the outcome. ν² is the mean square of the Riesz representer,
    which for an average effect is the signed inverse propensity.
    """

    sigma2: float
    nu2: float
    influence: np.ndarray

    @property
    def scale(self) -> float:
        """σ ν, the bias that a confounder of unit strength can cause."""
        return math.sqrt(self.sigma2 * self.nu2)


def spread(arms: Arms, selected: np.ndarray) -> Spread:
    """Estimate σ² and ν² among the selected rows that have overlap.

    The representer is α = ±αₖ(x) in arm k, where αₖ is 1 / eₖ(x), or e₁(x) / eₖ(x) for the treated,
    scaled so that each arm's weights average 1. ν² is the mean of 2v(α₀ + α₁) − α², in which v is
    the row's relative weight in the population.
    """
    members = selected & arms.has_overlap
    arm = arms.arm[members]
    influence = np.zeros(len(arms))
    if arm.all() or not arm.any():
        return Spread(np.nan, np.nan, arms.by_unit(influence))
    share = arms.weights[members] / arms.weights[members].sum()
    relative = arms.population[members] / arms.population[members].sum() / share
    chance = arms.chance[members]
    inverse = (chance[:, 1:] if arms.on_treated else 1) / chance.clip(1e-300)
    in_arm = np.eye(2)[arm]
    inverse /= share @ (in_arm * inverse)
    # Membership is observed, so a group's own level is no part of the residual.
    residual = demeaned(arms.residual[members], arm, share)
    squared = (in_arm * inverse).sum(axis=1) ** 2
    terms = 2 * relative * inverse.sum(axis=1) - squared
    # Poor propensities pull the debiased estimate down, even below what any true ν² can be.
    # A constant propensity gives just that least value, and rounding must not decide its case.
    if share @ terms < (1 - 1e-9) * (1 / (share @ in_arm)).sum():
        terms = squared
    sigma2 = float(share @ residual**2)
    nu2 = float(share @ terms)
    if sigma2 > 0:
        log_changes = residual**2 / sigma2 + terms / nu2 - 2 * relative
        influence[members] = share * log_changes * math.sqrt(sigma2 * nu2) / 2
    return Spread(sigma2, nu2, arms.effect_variance.influence(influence))


def pooled_spread(scores: ScoreSet, selected: np.ndarray) -> Spread:
    """The same for any design's scores. Imputations are pooled by Rubin's rules."""
    spreads = [spread(imputation.arms, rows) for imputation, rows in scores.paired(selected)]
    return Spread(
        sigma2=float(np.mean([part.sigma2 for part in spreads])),
        nu2=float(np.mean([part.nu2 for part in spreads])),
        influence=rubin.pool_influences([s.scale for s in spreads], [s.influence for s in spreads]),
    )


def strength(outcome: float, treatment: float) -> float:
    """The multiple of σ ν by which a confounder with these two shares can bias an effect.

    It is √(outcome × treatment / (1 − treatment)).
    """
    if treatment >= 1:
        return math.inf if outcome else 0.0
    return math.sqrt(outcome * treatment / (1 - treatment))


def equal_share(multiple: float) -> float:
    """The share that, for both the outcome and the treatment, has this strength.

    >>> round(equal_share(strength(0.2, 0.2)), 9)
    0.2
    """
    return 2 / (1 + math.sqrt(1 + 4 / multiple**2)) if multiple else 0.0


def robustness_value(effect: Estimate, spreads: list[Spread], critical: float = 0.0) -> float:
    """The equal share at which the bound, less `critical` standard errors, reaches zero.

    With `critical` at zero, it is the r that solves r / √(1 − r) = |θ| / (σ ν) for the estimate θ
    (Cinelli and Hazlett 2020).

    A difference has two `spreads`: the confounder may push its groups in opposite directions.
    """
    from scipy.optimize import brentq

    scale = sum(part.scale for part in spreads)
    size = abs(effect.value)
    if not scale > 0 or math.isnan(size):
        return np.nan
    signed_influence = np.sign(effect.value) * effect.influence
    bias = sum(part.influence for part in spreads)

    def margin(used: float) -> float:
        influence = signed_influence - used * size / scale * bias
        error = math.sqrt(influence @ influence + effect.rare_variance)
        return float((1 - used) * size - critical * error)

    return equal_share(brentq(margin, 0, 1) * size / scale) if margin(0) > 0 else 0.0


def gains(long: Spread, short: Spread) -> tuple[float, float]:
    """The outcome and treatment shares of a covariate that `long` has and `short` lacks."""
    if not long.sigma2 > 0:
        return np.nan, np.nan
    shares = np.clip([short.sigma2 / long.sigma2 - 1, long.nu2 / short.nu2 - 1], 0, 1)
    return float(shares[0]), float(shares[1])
