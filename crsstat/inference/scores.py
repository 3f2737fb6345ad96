"""What a design hands over: each row's word on each effect, and what is independent.

The estimators, the search and its test all start from these, so they speak of the same effect.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from crsstat.inference.estimates import Estimate, weighted_sum
from crsstat.inference.freedom import Noise
from crsstat.inference.variance import Variance
from crsstat.nuisance.within import demeaned

# Staiger and Stock's rule of thumb for the F statistic of an effect's denominator.
STRONG_F = 10
# Student's t copes with an outcome that is no more skewed than this.
_MILD_SKEWNESS = 1.0


@dataclass(frozen=True)
class Contrast:
    """One arm against another, on one outcome. Each array has a value for each row.

    Attributes
    ----------
    modelled : ndarray
        The predicted effect.
    residual : ndarray
        The outcome less its prediction under the row's own arm.
    treated, propensity : ndarray
        Whether the row is in the first arm, and its chance of being there.
    weights : ndarray
        Sampling weights.
    population, balancing : ndarray
        The row's weight among the people whose effect is sought, and the weight that makes its
        arm stand for them.
    slopes : ndarray
        Its weighted part of the effect's denominator: the population, or the compliers in it.
    binary : bool
        Whether the outcome is 0 or 1.
    blocks : ndarray or None
        The groups whose own mean is still to be taken out of the residuals.
    uptake : ndarray or float
        The predicted share of compliers, relative to its mean: how much of the row's effect shows.
    taken_out : float
        The overall effect, where the outcome is given without it.
    """

    modelled: np.ndarray
    residual: np.ndarray
    treated: np.ndarray
    propensity: np.ndarray
    weights: np.ndarray
    population: np.ndarray
    balancing: np.ndarray
    slopes: np.ndarray
    binary: bool
    blocks: np.ndarray | None = None
    uptake: np.ndarray | float = 1.0
    taken_out: float = 0.0

    def effect(self, members: np.ndarray, variance: Variance) -> Estimate:
        """The members' mean modelled effect, plus each arm's mean residual.

        The weights are normalised within the group and arm, so an error in the propensity's
        level there does no harm. With no covariates this is Welch's comparison.
        """
        modelled = variance.mean(self.modelled, self.population * members)
        modelled = replace(modelled, noise=Noise.none(len(modelled.influence)))
        arms = members & self.treated, members & ~self.treated
        residuals = [variance.mean(self.residual, self.balancing * arm) for arm in arms]
        return weighted_sum([1, 1, -1], [modelled, *residuals])

    def with_moments(self, estimate: Estimate, members: np.ndarray) -> Estimate:
        """The members' estimate, knowing how skewed its arms are.

        A small group's own rows would hide that just when it matters, so all rows are asked.
        """
        second, third = 0.0, 0.0
        for arm, (variance, skewness) in zip(
            (~self.treated, self.treated), self._shapes, strict=True
        ):
            rows = members & arm
            loadings = self.signed[rows] / self.balancing[rows].sum()
            second += variance * float(loadings @ loadings)
            third += variance**1.5 * skewness * float(loadings**2 @ loadings)
        return replace(estimate, noise=replace(estimate.noise, second=second, third=third))

    @cached_property
    def _shapes(self) -> list[tuple[float, float]]:
        """The variance and the skewness of the controls' residuals, and of the treated's."""
        residual, shapes = demeaned(self.residual, self.blocks, self.balancing), []
        for arm in (~self.treated, self.treated):
            values = residual[arm & (self.balancing > 0)]
            spread = float(values.std())
            skewness = float(np.mean(((values - values.mean()) / (spread or 1)) ** 3))
            shapes.append((spread**2, skewness if abs(skewness) > _MILD_SKEWNESS else 0.0))
        return shapes

    @cached_property
    def signed(self) -> np.ndarray:
        """The balancing weights, negative for the controls."""
        return np.where(self.treated, self.balancing, -self.balancing)

    def gain(self) -> np.ndarray:
        """Each row's weighted doubly robust score, less its part of the overall effect."""
        excess = self.modelled - np.average(self.modelled, weights=self.population)
        residual = self.residual + self.population / self.signed * excess
        residual = demeaned(residual, self.blocks, self.balancing)
        return np.asarray(self.signed * demeaned(residual, 1 * self.treated, self.balancing))

    @cached_property
    def represented(self) -> np.ndarray:
        """Each row's weight among those whose effect is estimated, such as the compliers."""
        return np.asarray(self.population * self.uptake)

    def response(self, effects: np.ndarray) -> np.ndarray:
        """What each column of effects would add to the rows' gains."""
        excess = effects - self.slopes @ effects / self.slopes.sum()
        shown = demeaned((self.slopes / self.signed)[:, None] * excess, self.blocks, self.balancing)
        return np.asarray(self.signed[:, None] * demeaned(shown, 1 * self.treated, self.balancing))

    def levelled(self, members: np.ndarray) -> Contrast:
        """The same without the difference between the members' effect and the rest's."""
        excess = members - self.slopes @ members / self.slopes.sum()
        response = float(excess @ self.response(excess[:, None])[:, 0])
        difference = excess @ self.gain() / response if response else 0.0
        return replace(
            self, residual=self.residual - difference * self.slopes / self.signed * excess
        )

    def turned(self, sign: int) -> Contrast:
        """The same with the effect's sign changed, where a lower outcome is the better one."""
        return replace(self, modelled=sign * self.modelled, residual=sign * self.residual)


@dataclass(frozen=True)
class Scores:
    """Some rows' contrasts, which share one variance. Two arms on one outcome make one.

    The rows may be those of several `imputations`, one below the other.
    """

    contrasts: tuple[Contrast, ...]
    variance: Variance
    imputations: tuple[Scores, ...] = ()

    @cached_property
    def gains(self) -> np.ndarray:
        """The centred numerators, as rows by contrasts.

        Their sum over a group is zero on average if everyone has the same effect.
        """
        return np.column_stack([contrast.gain() for contrast in self.contrasts])

    @cached_property
    def slopes(self) -> np.ndarray:
        """The denominators, as rows by contrasts: what a unit more of effect adds to a gain."""
        return np.column_stack([contrast.slopes for contrast in self.contrasts])

    def levelled(self, members: np.ndarray) -> Scores:
        """The scores that are left once the members and the rest each have their own effect."""
        if not self.imputations:
            return replace(self, contrasts=tuple(c.levelled(members) for c in self.contrasts))
        pairs = zip(self.imputations, np.split(members, len(self.imputations)), strict=True)
        return stacked([scores.levelled(rows) for scores, rows in pairs])


def stacked(each: Sequence[Scores]) -> Scores:
    """The imputations' scores of one contrast, with all of a person's rows in the same unit."""
    first, variance = each[0].contrasts[0], each[0].variance
    size = len(first.treated)
    columns: dict[str, Any] = {
        name: np.concatenate([np.broadcast_to(getattr(s.contrasts[0], name), size) for s in each])
        for name, value in vars(first).items()
        if name in Contrast.__annotations__ and isinstance(value, np.ndarray)
    }
    units = np.tile(np.arange(size) if variance.units is None else variance.units, len(each))
    return Scores((replace(first, **columns),), Variance(units=units), tuple(each))
