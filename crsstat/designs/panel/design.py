"""A panel whose units adopt a treatment at different times, and keep it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from crsstat.designs import refusals
from crsstat.designs.assignment import Assignment
from crsstat.designs.design import Design
from crsstat.designs.learning import Learning
from crsstat.designs.panel.cohorts import Cohorts, column_means, windows
from crsstat.designs.panel.figure import EVENT_STUDY
from crsstat.designs.panel.long_form import GAPS, Panel, read_panel
from crsstat.designs.panel.paths import cohort_chances, predicted_paths, standardised
from crsstat.designs.treated import OnTreated
from crsstat.errors import AttritionWarning, DesignWarning, Note, count, listing, quote
from crsstat.inference.estimates import Estimate, Guarded
from crsstat.inference.variance import renumbered
from crsstat.mistakes.evidence import ArmContrast, critical_z, strata_of
from crsstat.nuisance.cross_fitting import learning_weights
from crsstat.nuisance.ensemble import Task
from crsstat.nuisance.record import Nuisance
from crsstat.records import DIVERGED, GROUPS_DIVERGED, Part, Wording
from crsstat.rules import RuleSet
from crsstat.study.sample import Request
from crsstat.study.study import Study

# The level of each test of earlier trends. A fit makes two.
_TREND_LEVEL = 0.025
# The share of a difference that timing must explain, and of the units that gaps must remove.
_MATERIAL_TIMING = 0.25
_MATERIAL_GAPS = 0.1
# The main model's predicted change is one column among many, and is penalised this much less.
_TRUST_IN_MODEL = 5


@dataclass(frozen=True)
class Staggered(OnTreated):
    """Each unit is one row, and those that never adopt within the `panel` are the controls.

    The search sees each adopter's change less its cohort's mean. A group that differs only in
    when it adopted, and so in how long it was exposed, then does not stand out.
    """

    panel: Panel

    name = refusals.PANEL
    assumes = "parallel trends"
    shares_models = False
    figure = EVENT_STUDY

    @classmethod
    def is_asked(cls, request: Request) -> bool:
        return request.panel is not None

    @classmethod
    def read(cls, data: pd.DataFrame, request: Request) -> Design:
        units, panel = read_panel(data, request)
        return cls(Assignment(units, on_treated=True), panel)

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.unique(self.panel.start[self.sample.treated])

    @cached_property
    def _member(self) -> np.ndarray:
        return np.asarray(self.panel.start[:, None] == self._starts)

    @cached_property
    def _windows(self) -> np.ndarray:
        return windows(self._starts, len(self.panel.periods))

    def _levelled(
        self, changes: np.ndarray, chances: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """One change for each unit, after giving all cohorts one mean, and their controls too.

        A control stands for each cohort by its `chances`. The means use the `weights`.
        """
        treated = self.sample.treated[:, None]
        levelled = np.zeros(len(changes))
        sizes = weights @ self._member
        for parts in (self._member, chances * ~treated):
            means = column_means(changes, parts * weights[:, None])
            common = sizes @ means / max(sizes.sum(), 1e-300)
            levelled += (parts * (changes - means + common)).sum(axis=1)
        return levelled

    def predict(self, learning: Learning) -> dict[str, np.ndarray]:
        treated = self.sample.treated
        rows = learning.rows
        weights = learning_weights(self.sample.weights, rows)
        sizes = (weights * rows) @ self._member
        mix = sizes / sizes.sum()
        changes = self.panel.outcomes @ self._windows
        change = changes[:, 0] if len(mix) == 1 else self._levelled(changes, mix, weights * rows)
        predicted = learning.cross_fit(change)

        features = standardised(learning.matrix.values, rows)
        folds = self.assignment.folds(rows, learning.runtime.folds())
        task = Task(self.panel.outcomes, False, weights, None, folds)
        modelled = _TRUST_IN_MODEL * standardised(predicted["outcome"][:, :1], rows)
        paths = predicted_paths(np.hstack([features, modelled]), task, ~treated)
        cohort = np.where(treated, self._member.argmax(axis=1), -1)
        return predicted | {
            "paths": paths,
            # The main model is for a mix of the cohorts' windows. These adapt it to each.
            "departures": paths @ (self._windows - (self._windows @ mix)[:, None]),
            "cohorts": cohort_chances(features, replace(task, target=cohort), len(mix)),
        }

    def scores(self, nuisance: Nuisance, rows: np.ndarray) -> Cohorts:
        outcomes = self.panel.outcomes
        chances = nuisance.further["cohorts"]
        untreated = nuisance.predicted[:, :1]
        changes = outcomes @ self._windows - (untreated + nuisance.further["departures"])
        arms = self.assignment.arms(nuisance, rows)
        change = (outcomes @ self._windows)[:, 0]
        if len(self._starts) > 1:
            weights = np.zeros(len(rows))
            weights[rows] = arms.balancing
            change = self._levelled(changes, chances, weights) + untreated[:, 0]
        # Two periods keep the errors of I(after - before). Longer panels have those of R's did.
        return Cohorts(
            replace(arms, outcome=change[rows], divisor_n=outcomes.shape[1] > 2),
            starts=self._starts,
            member=self._member[rows],
            chances=chances[rows],
            changes=changes[rows],
            levels=outcomes[rows],
            paths=(outcomes - nuisance.further["paths"])[rows],
        )

    @property
    def _is_change(self) -> bool:
        return True

    @property
    def is_non_negative(self) -> bool:
        return bool(self.panel.outcomes.min() >= 0)

    def for_item(self, name: str, as_event: bool) -> Self:
        # Units that lack the item are not compared, so any value can fill its gaps.
        panel = replace(self.panel, outcomes=np.nan_to_num(self.panel.items[name]), items={})
        return replace(super().for_item(name, as_event=False), panel=panel)

    @property
    def _controls(self) -> str:
        return "the not yet treated" if self.panel.later else "the never treated"

    def wording(self) -> Wording:
        plain = super().wording()
        periods = self.panel.periods
        base = self.panel.baseline
        return replace(
            plain,
            panel=Part(base.unit, f"{base.period} {periods[0]} to {periods[-1]}"),
            estimator=(
                "Effects are doubly robust differences in differences among the treated (ATT). "
                "Units that adopt together form a cohort, whose change from its last untreated "
                f"period to the mean of all later ones is compared with that of {self._controls} "
                "in the same group. Cohorts count by their size. A search, and γ's linear "
                "regression, compare units within cohorts."
            ),
            caveat=(
                "As differences in differences, these are causal effects only if the treated would "
                "otherwise have changed as similar controls did. Parallel earlier trends support "
                "that, but cannot prove it."
            ),
            assumptions=(
                "Parallel trends. Without treatment, each cohort would have changed as controls "
                "with the same covariates did, both in the subgroup and in the rest. A group whose "
                "adopters have a trend of their own looks like one with a larger effect.",
                "No anticipation. Treatment did not affect the period before adoption.",
                plain.assumptions[-1],
            ),
            references=("Callaway and Sant'Anna (2021)", *plain.references),
            raw="Unadjusted difference in differences",
        )

    def _on_layout(self) -> Iterator[str]:
        panel = self.panel
        base = panel.baseline
        sizes = zip(self._starts, self._member.sum(axis=0), strict=True)
        cohorts = [f"{size:,} in {panel.periods[start]}" for start, size in sizes]
        shown = cohorts if len(cohorts) <= 6 else [*cohorts[:2], "...", cohorts[-1]]
        yield (
            f"Each unit ({base.unit}) counts as one row, made from its {len(panel.periods)} "
            f"periods: {panel.outcomes.size:,} of the data's {panel.rows:,} rows. Adopters "
            f"({', '.join(shown)}) are compared with {self._controls} "
            f"({(~self.sample.treated).sum():,}), over all their periods since adoption."
        )
        if panel.later:
            yield (
                f"Too few units, if any, are never treated, so {base.period} {panel.later[0]} and "
                "any later periods are left out, and those who adopt in them are the controls."
            )
        if panel.skipped:
            yield f"Left out, as no row is complete: {base.period} {', '.join(panel.skipped)}."
        if panel.unplaced:
            yield f"Left out for lack of a unit or a period: {count(panel.unplaced, 'row')}."
        changing = [listing(base.varying)] * bool(base.varying) + ["weights"] * panel.weights_vary
        if changing:
            yield (
                f"What varies over time ({' and '.join(changing)}) is taken for every unit from "
                f"{base.period} {base.first}, before any adoption."
            )
        if self._starts.max() == 1:
            yield "With only one period before adoption, earlier trends cannot be tested."
        if len(self._starts) > 1:
            yield (
                "Groups can differ merely in how long they were exposed. Where a search chose the "
                "rules, their difference's p-value also requires it to hold in the same cohorts."
            )

    def review(self, study: Study, nuisance: Nuisance, labels: Mapping[str, str]) -> Iterator[Note]:
        yield from map(Note, self._on_layout())
        everyone = np.ones(len(self.sample), dtype=bool)
        whole = self.scores(nuisance, everyone)
        if whole.p_value(trend := whole.earlier_trend(everyone)) < _TREND_LEVEL:
            yield Note(
                "Trends were not parallel before adoption: on all rows, the treated changed by "
                f"{_figure(trend)} more than their controls. If that went on, it biases every "
                'effect. See plot("event"), and adjust for what sets the adopters apart.',
                DesignWarning,
                plain="The treated were already changing differently before treatment, so the "
                "effects may not be due to it.",
                failure=DIVERGED,
            )
        lost = self.sample.dropped.get(GAPS, 0)
        if lost > _MATERIAL_GAPS * (lost + len(self.sample)):
            yield AttritionWarning.note(
                f"Gaps in the panel remove {lost:,} of {lost + len(self.sample):,} units. The "
                "effects describe only those seen in every period, and are biased if treatment "
                "affects who stays. Fewer periods may keep more units.",
                plain=f"{lost:,} cases were not seen in every period and are left out, which can "
                "distort the figures.",
            )
        yield from self._on_changing_items()
        yield from super().review(study, nuisance, labels)

    def _on_changing_items(self) -> Iterator[Note]:
        """An index changes with the items that it has, so their gaps must keep parallel too."""
        sample = self.sample
        gappy = {n: np.isnan(v) for n, v in self.panel.items.items() if np.isnan(v).any()}
        critical = critical_z(len(gappy) * len(self._starts))
        for name, gaps in gappy.items():
            for members, changes in zip(self._member.T, (gaps @ self._windows).T, strict=True):
                rows = members | ~sample.treated
                clusters = renumbered(sample.clusters, rows)
                strata = strata_of(int(rows.sum()))
                contrast = ArmContrast(members[rows], sample.weights[rows], strata, clusters)
                if abs(contrast.test(changes[rows])[0]) > critical:
                    yield AttritionWarning.note(
                        f"The item {quote(name)} goes missing in other periods for the adopters "
                        "than for their controls, which changes the index as an effect would. "
                        "Leave it out, or fit without min_items=.",
                        plain="The index is not made of the same outcomes throughout for {arms}, "
                        "which can distort every figure.",
                    )
                    return

    def doubts(
        self, nuisance: Nuisance, groups: Mapping[str, RuleSet], alpha: float
    ) -> Iterator[Note]:
        whole = self.scores(nuisance, np.ones(len(self.sample), dtype=bool))
        for name, rules in groups.items():
            selected = rules.mask(self.sample.frame)
            trend = whole.earlier_trend(selected) - whole.earlier_trend(~selected)
            if whole.p_value(trend) < _TREND_LEVEL:
                yield from _on_trend(name, trend)
            yield from _on_timing(whole, selected, name, alpha)


def _figure(estimate: Estimate) -> str:
    return f"{estimate.value:.3g} (standard error {estimate.std_error:.2g})"


def _on_trend(name: str, trend: Estimate) -> Iterator[Note]:
    plain = (
        f"The gap between {name} and the rest was already moving before treatment, so it may not "
        "be due to it."
    )
    yield Note(
        f"Earlier trends differ between {name} and the rest: on all rows, a placebo before "
        f'adoption gives a difference of {_figure(trend)}. See plot("event").',
        DesignWarning,
        plain=plain,
        failure=GROUPS_DIVERGED,
    )
    yield Note(
        f"Beware that earlier trends differ across {name}, which alone can make the effects "
        "differ.",
        plain=plain,
        is_doubt=True,
    )


def _on_timing(whole: Cohorts, selected: np.ndarray, name: str, alpha: float) -> Iterator[Note]:
    """A difference that fades within cohorts, or that the mix of cohorts clearly changes."""
    if (in_cohorts := whole.guard(selected, ~selected)) is None:
        return
    gap = whole.effect(selected) - whole.effect(~selected)
    timing = gap - in_cohorts
    fades = whole.p_value(gap) <= alpha < whole.p_value(Guarded(**vars(gap), guard=in_cohorts))
    is_material = abs(timing.value) > _MATERIAL_TIMING * abs(gap.value)
    if not (fades or (is_material and whole.p_value(timing) < alpha / 5)):
        return
    within = "cannot be estimated" if np.isnan(in_cohorts.value) else f"is {_figure(in_cohorts)}"
    extent = "only" if fades else "partly"
    plain = (
        f"The gap between {name} and the rest may {extent} reflect when their cases began the "
        "treatment, and so how long they had it."
    )
    yield DesignWarning.note(
        f"Timing may explain how {name} differs from the rest. On all rows the difference is "
        f"{_figure(gap)}, but among units that adopted together it {within}.",
        plain=plain,
    )
    yield Note(
        f"Beware that the difference across {name} may {extent} reflect "
        "when units adopted, and so how long they were exposed.",
        plain=plain,
        is_doubt=True,
    )
