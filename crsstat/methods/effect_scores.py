"""What the default method maximises. A subgroup's score needs only two sums over its rows.

With t = T - e(x) and r = y - m(x) - τ̄t, each row has a `gain` of tr and an `information`
of t². Over any set of rows, their ratio estimates how far its effect lies above average.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from crsstat.methods.protocol import Training

Objective = Callable[[np.ndarray, np.ndarray], np.ndarray]

_WINSOR = 0.995


@dataclass(frozen=True)
class Scores:
    """Each row's gain and information, scaled so that a sum of gains has that variance.

    `average` is τ̄, in the outcome's units.
    """

    gain: np.ndarray
    information: np.ndarray
    average: float
    clusters: np.ndarray | None

    def excess(self, rows: np.ndarray) -> float:
        """How far the effect among the rows lies above average."""
        return float(self.gain @ rows / max(self.information @ rows, 1e-300))

    def shifted(self, change: np.ndarray) -> Scores:
        """The scores if each row's effect were larger by `change`."""
        mean = float(np.average(change, weights=self.information))
        gain = self.gain + self.information * (change - mean)
        return replace(self, gain=gain, average=self.average + mean)

    def z(self, inside: np.ndarray, outside: np.ndarray) -> float:
        """The lesser of the model-based and the robust z for a higher effect inside."""
        if not inside.any() or not outside.any():
            return 0.0
        contrast = inside / (self.information @ inside) - outside / (self.information @ outside)
        terms = contrast * (self.gain - self.information * self.excess(inside | outside))
        units = terms if self.clusters is None else np.bincount(self.clusters, terms)
        return float(terms.sum() / np.sqrt(max(units @ units, contrast**2 @ self.information)))


def residual_scores(training: Training) -> Scores:
    """Take what the covariates predict out of both the treatment and the outcome."""
    weights = np.ones(len(training)) if training.weights is None else training.weights
    e = training.propensity
    t = training.treated - e
    r = training.outcome - (e * training.treated_mean + (1 - e) * training.control_mean)
    information = weights * t**2
    average = float((weights * t) @ r / information.sum())
    r = r - average * t
    if training.family == "gaussian":
        # A handful of extreme outcomes would otherwise choose the rules.
        limit = np.quantile(np.abs(r), _WINSOR) or np.inf
        r = np.clip(r, -limit, limit)
    gain = weights * t * r
    gain -= information * gain.sum() / information.sum()
    variance = gain @ gain
    if training.clusters is not None:
        variance = max(variance, (np.bincount(training.clusters, gain) ** 2).sum())
    dispersion = max(variance / information.sum(), 1e-200)
    return Scores(gain / dispersion, information / dispersion, average, training.clusters)


def contrast(scores: Scores) -> Objective:
    """Signed z²/2 for the effect inside against outside: a log-likelihood ratio."""
    total = scores.information.sum()

    def value(gain: np.ndarray, information: np.ndarray) -> np.ndarray:
        variance = np.maximum(information * (1 - information / total), 1e-9 * total)
        return np.asarray(gain * np.abs(gain) / (2 * variance))

    return value


def surplus(
    scores: Scores, threshold: float, scale: float, share: float = 0.0, slope: float = 0.0
) -> Objective:
    """The sum of (effect - threshold) over the subgroup, where `threshold` is above average.

    `scale` turns that into a log-likelihood ratio. With a `slope`, the threshold rises as the
    subgroup outgrows `share` of the rows, so that a flat effect still gives every size.
    """
    total = scores.information.sum()

    def value(gain: np.ndarray, information: np.ndarray) -> np.ndarray:
        rise = slope * (information / (2 * total) - share)
        return np.asarray(scale * (gain - (threshold + rise) * information))

    return value
