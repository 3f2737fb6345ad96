"""Cohorts of adopters, each compared with the controls over its own periods.

The effect is Callaway and Sant'Anna's (2021) average over cohorts, computed within any group.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from crsstat.designs.treated import TreatedScores
from crsstat.errors import Note
from crsstat.inference.cautions import on_thin_group
from crsstat.inference.estimates import Estimate, effect_table, groups_of, weighted_sum
from crsstat.inference.scores import Parts, tabulate_parts, with_difference
from crsstat.records import Breakdown


def windows(starts: np.ndarray, periods: int) -> np.ndarray:
    """Turns outcomes by period into each cohort's change: its mean after, less the last before.

    The result is (P, G), for the G cohorts' `starts` among P periods.
    """
    time = np.arange(periods)[:, None]
    return np.asarray((time >= starts) / (periods - starts) - (time == starts - 1))


def column_means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each column's mean under its own weights, or 0 if it has none."""
    return np.asarray((values * weights).sum(axis=0) / weights.sum(axis=0).clip(1e-300))


@dataclass(frozen=True, kw_only=True)
class Cohorts(TreatedScores):
    """n units in G cohorts over P periods. The `arms` hold one change a unit, for the search.

    A group's effect is Σ_g n_g ATT(g) / Σ_g n_g, for its n_g adopters in cohort g. ATT(g) is their
    mean of `changes`[:, g], less the controls' mean with weights P(g | x) / P(control | x).

    Attributes
    ----------
    starts : (G,)
        The period in which each cohort adopts.
    member, chances : (n, G)
        Whether the unit is in the cohort, and its chance of that if it adopts.
    changes : (n, G)
        Its change over the cohort's window, less the predicted one.
    levels, paths : (n, P)
        Its outcomes, and the same less what the covariates predict.
    """

    starts: np.ndarray
    member: np.ndarray
    chances: np.ndarray
    changes: np.ndarray
    levels: np.ndarray
    paths: np.ndarray

    @cached_property
    def _adopters(self) -> np.ndarray:
        return np.asarray(self.arms.population[:, None] * self.member)

    @cached_property
    def _controls(self) -> np.ndarray:
        """The weights that make the controls stand for each cohort."""
        return np.asarray((self.arms.balancing * ~self.arms.treated)[:, None] * self.chances)

    def _by_arm(
        self, values: np.ndarray, members: np.ndarray, mix: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """The adopters' and the controls' values and weights, where each cohort counts by `mix`.

        The values are measured from the mean of the cohort's controls among the members.
        """
        adopters = self._adopters * members[:, None]
        controls = self._controls * members[:, None]
        centred = values - column_means(values, controls)
        by_arm = []
        for weights in (adopters, controls):
            shares = weights * (mix / mix.sum() / weights.sum(axis=0).clip(1e-300))
            by_arm.append((column_means(centred.T, shares.T), shares.sum(axis=1)))
        return by_arm

    def _sizes(self, members: np.ndarray) -> np.ndarray:
        return np.asarray(members @ self._adopters)

    def _average(self, values: np.ndarray, members: np.ndarray, mix: np.ndarray) -> Estimate:
        """Σ mix × (the adopters' mean − their controls') / Σ mix, for `values` (n, G)."""
        by_arm = self._by_arm(values, members, mix) if mix.any() else []
        units = (np.count_nonzero(self.arms.by_unit(weights)) for _, weights in by_arm)
        if min(units, default=0) < 2:
            return self.arms.unknown()
        return weighted_sum([1, -1], [self.arms.effect_variance.mean(*arm) for arm in by_arm])

    def _estimate(self, members: np.ndarray) -> Estimate:
        return self._average(self.changes, members, self._sizes(members))

    def effect(self, selected: np.ndarray) -> Estimate:
        changes = self.levels @ windows(self.starts, self.levels.shape[1])
        weights = (self.arms.weights * selected)[:, None]
        adopters = weights * self.member
        controls = weights * ~self.arms.treated[:, None]
        raw = np.nan
        if adopters.any() and controls.any():
            gaps = column_means(changes, adopters) - column_means(changes, controls)
            raw = np.average(gaps, weights=adopters.sum(axis=0))
        estimate = self.arms_for(selected).effect(selected, self._estimate)
        return replace(estimate, raw_difference=float(raw))

    def ranked_outcome(self, selected: np.ndarray) -> np.ndarray:
        """Each unit's change, beyond the predicted one and that of its cohort's controls."""
        values = np.full(len(selected), np.nan)
        if (sizes := self._sizes(selected)).any():
            for changes, weights in self._by_arm(self.changes, selected, sizes):
                values[weights > 0] = changes[weights > 0]
        return values

    def cautions(self, selected: np.ndarray, name: str, row: str) -> Iterator[Note]:
        return on_thin_group(self.arms_for(selected), selected, name, row, self.effect(selected))

    def within_cohorts(self, inside: np.ndarray, outside: np.ndarray) -> list[Estimate]:
        """The effects on two sides, if both had the same mix of cohorts.

        A cohort with a and b adopters on the two sides counts by ab / (a + b), as with a fixed
        effect for each.
        """
        sides = inside, outside
        size_inside, size_outside = map(self._sizes, sides)
        total = (size_inside + size_outside).clip(1e-300)
        mix = size_inside * size_outside / total
        if not mix.any():
            return [self.arms.unknown()] * 2
        effect_inside, effect_outside = (
            column_means(self.changes, self._adopters * side[:, None])
            - column_means(self.changes, self._controls * side[:, None])
            for side in sides
        )
        # What a cohort's two sides share cancels in their difference, and is no part of its error.
        gap = np.average(effect_inside - effect_outside, weights=mix)
        shared = (size_inside * (effect_inside - gap) + size_outside * effect_outside) / total
        values = self.changes - self.member * (shared - np.average(shared, weights=mix))
        units = sum(
            int((self.arms.by_unit(self._adopters @ mix * side) > 0).sum()) for side in sides
        )
        # Each cohort's shared effect has used up a degree of freedom.
        factor = np.sqrt(max(units - 2, 1) / max(units - 1 - int((mix > 0).sum()), 1))
        effects = [self._average(values, side, mix) for side in sides]
        return [replace(effect, influence=factor * effect.influence) for effect in effects]

    def guard(self, inside: np.ndarray, outside: np.ndarray) -> Estimate | None:
        if len(self.starts) == 1:
            return None
        first, second = self.within_cohorts(inside, outside)
        return first - second

    def earlier_trend(self, selected: np.ndarray) -> Estimate:
        """A placebo: the change up to the last untreated period, from the mean of those before."""
        time = np.arange(self.paths.shape[1])[:, None]
        last = self.starts - 1
        contrasts = (time == last) - (time < last) / last.clip(1)
        return self._average(self.paths @ contrasts, selected, self._sizes(selected) * (last > 0))

    def by_exposure(self, selected: np.ndarray) -> dict[int, Estimate]:
        """The effect so many periods after adoption, in the cohorts that are seen then."""
        periods = self.paths.shape[1]
        effects = {}
        for exposure in range(-self.starts.max(), periods - self.starts.min()):
            time = self.starts + exposure
            values = self.paths[:, time.clip(0, periods - 1)] - self.paths[:, self.starts - 1]
            mix = self._sizes(selected) * ((time >= 0) & (time < periods))
            if exposure != -1:
                effects[exposure] = self._average(values, selected, mix)
        return effects

    def p_value(self, estimate: Estimate) -> float:
        """That of the test that an estimate from these units is zero."""
        table = effect_table([estimate], 0.05, self.arms.reference([estimate]))
        return float(table.at[0, "p_value"])

    def parts(self, selected: np.ndarray) -> Parts:
        groups = groups_of(selected)
        parts = {}
        if self.starts.max() > 1:
            parts["earlier_trend"] = {g: self.earlier_trend(rows) for g, rows in groups.items()}
        if len(self.starts) > 1 and selected.any():
            effects = [*self.within_cohorts(selected, ~selected), self.effect(groups["overall"])]
            parts["same_cohorts"] = dict(zip(groups, effects, strict=True))
        return parts

    def breakdown(self, parts: Parts, alpha: float) -> Breakdown:
        parts = {name: with_difference(part) for name, part in parts.items()}
        sentences = []
        if trends := parts.get("earlier_trend"):
            tests = {name: self.p_value(trends[name]) for name in ("overall", "difference")}
            said = [f"{name} {_p_is(p)}" for name, p in tests.items() if np.isfinite(p)]
            sentences.append(
                "The earlier trend is a placebo effect before adoption, which should be near zero"
                + (f" ({', '.join(said)})." if said else ".")
            )
        if "same_cohorts" in parts:
            sentences.append(
                "Same cohorts gives both groups one mix of adoption dates and exposures."
            )
        headings = {name: name.replace("_", " ").capitalize() for name in parts}
        return tabulate_parts("Timing", headings, parts, " ".join(sentences))

    def untreated_mean(self, selected: np.ndarray) -> Estimate:
        after = self.levels @ windows(self.starts, self.levels.shape[1]).clip(0)
        weights = (self._adopters * selected[:, None]).sum(axis=1)
        seen = self.arms.effect_variance.mean((after * self.member).sum(axis=1), weights)
        return seen - self.effect(selected)

    def row_values(self, selected: np.ndarray) -> dict[str, np.ndarray]:
        weights = self.arms.weights
        scores = np.full(len(weights), np.nan)
        for side in (selected & self.arms.has_overlap, ~selected & self.arms.has_overlap):
            if self._sizes(side).any() and self._controls[side].any():
                adopters, controls = self._by_arm(self.changes, side, self._sizes(side))
                parts = np.prod(adopters, axis=0) - np.prod(controls, axis=0)
                scores[side] = (parts * weights[side].sum() / weights)[side]
        return super().row_values(selected) | {".score": scores}


def _p_is(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"
