"""Cohorts of adopters, each compared with the controls over its own periods.

The effect is Callaway and Sant'Anna's (2021) average over cohorts, computed within any group.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from crsstat.designs.breakdown import tabulate_parts
from crsstat.designs.comparison import Comparison
from crsstat.inference.estimates import GROUPS, Estimate, effect_table, weighted_sum
from crsstat.records import Breakdown


def windows(starts: np.ndarray, periods: int) -> np.ndarray:
    """Turns outcomes by period into each cohort's change: its mean after, less the last before."""
    time = np.arange(periods)[:, None]
    return np.asarray((time >= starts) / (periods - starts) - (time == starts - 1))


def column_means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each column's mean under its own weights, or 0 if it has none."""
    return np.asarray((values * weights).sum(axis=0) / weights.sum(axis=0).clip(1e-300))


@dataclass(frozen=True)
class Guarded(Estimate):
    """A difference that counts as shown only as far as it also holds among `like` units."""

    like: Estimate = field(kw_only=True)

    @property
    def statistic(self) -> float:
        own, like = super().statistic, self.like.statistic
        if np.isnan(own):
            return own
        return min(own, like, key=abs) if own * like > 0 else 0.0

    def interval(self, critical: float) -> tuple[float, float]:
        low, high = super().interval(critical)
        if abs(self.statistic) > critical or not (low > 0 or high < 0):
            return low, high
        # The interval must not exclude a zero that the test accepts.
        near = abs(self.value) * (1 - critical / max(abs(self.statistic), critical / 2))
        return (near, high) if low > 0 else (low, -near)


@dataclass(frozen=True, kw_only=True)
class Cohorts(Comparison):
    """Units whose `outcome` is their change, with the cohorts levelled.

    Attributes
    ----------
    starts : ndarray
        The period in which each cohort adopts.
    member, chances : ndarray
        Units by cohorts: whether it is in the cohort, and its chance of that if it adopts.
    changes : ndarray
        Units by cohorts: its change over the cohort's window, less the predicted one.
    levels, paths : ndarray
        Units by periods: its outcomes, and the same less what the covariates predict.
    """

    starts: np.ndarray
    member: np.ndarray
    chances: np.ndarray
    changes: np.ndarray
    levels: np.ndarray
    paths: np.ndarray

    @cached_property
    def _adopters(self) -> np.ndarray:
        return np.asarray(self.population[:, None] * self.member)

    @cached_property
    def _controls(self) -> np.ndarray:
        """The weights that make the controls stand for each cohort."""
        return np.asarray((self.balancing * ~self.treated)[:, None] * self.chances)

    def _arms(
        self, values: np.ndarray, members: np.ndarray, mix: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """The adopters' and the controls' values and weights, where each cohort counts by `mix`.

        The values are measured from the mean of the cohort's controls among the members.
        """
        arms = [weights * members[:, None] for weights in (self._adopters, self._controls)]
        centred, found = values - column_means(values, arms[1]), []
        for weights in arms:
            shares = weights * (mix / mix.sum() / weights.sum(axis=0).clip(1e-300))
            found.append((column_means(centred.T, shares.T), shares.sum(axis=1)))
        return found

    @property
    def _unknown(self) -> Estimate:
        return Estimate.unknown(len(self.by_unit(self.weights)))

    def _sizes(self, members: np.ndarray) -> np.ndarray:
        return np.asarray(members @ self._adopters)

    def _average(self, values: np.ndarray, members: np.ndarray, mix: np.ndarray) -> Estimate:
        arms = self._arms(values, members, mix) if mix.any() else []
        if min((np.count_nonzero(self.by_unit(weights)) for _, weights in arms), default=0) < 2:
            return self._unknown
        return weighted_sum([1, -1], [self.variance.mean(*arm) for arm in arms])

    def _estimate(self, members: np.ndarray) -> Estimate:
        return self._average(self.changes, members, self._sizes(members))

    def effect(self, selected: np.ndarray) -> Estimate:
        changes = self.levels @ windows(self.starts, self.levels.shape[1])
        adopters = (self.weights * selected)[:, None] * self.member
        controls, raw = (self.weights * selected * ~self.treated)[:, None], np.nan
        if adopters.any() and controls.any():
            gaps = column_means(changes, adopters) - column_means(changes, controls)
            raw = np.average(gaps, weights=adopters.sum(axis=0))
        return replace(super().effect(selected), raw_difference=float(raw))

    def within_cohorts(self, sides: Sequence[np.ndarray]) -> tuple[Estimate, Estimate]:
        """The effects on two sides, if both had the same mix of cohorts.

        A cohort counts as far as it holds both sides, as with a fixed effect for each.
        """
        inside, outside = map(self._sizes, sides)
        total = (inside + outside).clip(1e-300)
        mix, values = inside * outside / total, self.changes
        if not mix.any():
            return self._unknown, self._unknown
        own, other = (
            column_means(values, self._adopters * side[:, None])
            - column_means(values, self._controls * side[:, None])
            for side in sides
        )
        # What a cohort's two sides share cancels in their difference, and is no part of its error.
        shared = (inside * (own - np.average(own - other, weights=mix)) + outside * other) / total
        values = values - self.member * (shared - np.average(shared, weights=mix))
        cells = sum(int((self.by_unit(self._adopters @ mix * side) > 0).sum()) for side in sides)
        factor = np.sqrt(max(cells - 2, 1) / max(cells - 1 - int((mix > 0).sum()), 1))
        first, second = (self._average(values, side, mix) for side in sides)
        return (
            replace(first, influence=factor * first.influence),
            replace(second, influence=factor * second.influence),
        )

    def searched_difference(self, sides: Sequence[np.ndarray], plain: Estimate) -> Estimate:
        if len(self.starts) == 1:
            return plain
        inside, outside = self.within_cohorts(sides)
        return Guarded(**vars(plain), like=inside - outside)

    def earlier_trend(self, selected: np.ndarray) -> Estimate:
        """A placebo: the change up to the last untreated period, from the mean of those before."""
        time, last = np.arange(self.paths.shape[1])[:, None], self.starts - 1
        contrasts = (time == last) - (time < last) / last.clip(1)
        return self._average(self.paths @ contrasts, selected, self._sizes(selected) * (last > 0))

    def by_exposure(self, selected: np.ndarray) -> dict[int, Estimate]:
        """The effect so many periods after adoption, in the cohorts that are seen then."""
        periods, found = self.paths.shape[1], {}
        for exposure in range(-self.starts.max(), periods - self.starts.min()):
            time = self.starts + exposure
            values = self.paths[:, time.clip(0, periods - 1)] - self.paths[:, self.starts - 1]
            mix = self._sizes(selected) * ((time >= 0) & (time < periods))
            if exposure != -1:
                found[exposure] = self._average(values, selected, mix)
        return found

    def p_value(self, estimate: Estimate) -> float:
        """That of the test that an estimate from these units is zero."""
        return float(effect_table([estimate], 0.05, self.reference([estimate])).at[0, "p_value"])

    def breakdown(self, selected: np.ndarray, alpha: float) -> Breakdown | None:
        columns, headings, notes = [], {}, []
        if self.starts.max() > 1:
            inside, outside = self.earlier_trend(selected), self.earlier_trend(~selected)
            overall = self.earlier_trend(np.ones(len(self), dtype=bool))
            columns.append((inside, outside, overall, inside - outside))
            headings["earlier_trend"] = "Earlier trend"
            tests = {"overall": self.p_value(overall), "difference": self.p_value(inside - outside)}
            said = [f"{name} {_p_is(p)}" for name, p in tests.items() if np.isfinite(p)]
            notes.append(
                "The earlier trend is a placebo effect before adoption, which should be near zero"
                + (f" ({', '.join(said)})." if said else ".")
            )
        if len(self.starts) > 1 and selected.any():
            inside, outside = self.within_cohorts((selected, ~selected))
            columns.append((inside, outside, self.overall(), inside - outside))
            headings["same_cohorts"] = "Same cohorts"
            notes.append("Same cohorts gives both groups one mix of adoption dates and exposures.")
        if not columns:
            return None
        groups = dict(zip(GROUPS, zip(*columns, strict=True), strict=True))
        return tabulate_parts("Timing", headings, groups, " ".join(notes))

    def untreated_mean(self, selected: np.ndarray) -> Estimate:
        after = self.levels @ windows(self.starts, self.levels.shape[1]).clip(0)
        weights = (self._adopters * selected[:, None]).sum(axis=1)
        seen = self.variance.mean((after * self.member).sum(axis=1), weights)
        return seen - self.effect(selected)

    def row_scores(self, selected: np.ndarray) -> np.ndarray:
        scores = np.full(len(self), np.nan)
        for side in (selected & self.has_overlap, ~selected & self.has_overlap):
            if self._sizes(side).any() and self._controls[side].any():
                adopters, controls = self._arms(self.changes, side, self._sizes(side))
                parts = np.prod(adopters, axis=0) - np.prod(controls, axis=0)
                scores[side] = (parts * self.weights[side].sum() / self.weights)[side]
        return scores


def _p_is(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"
