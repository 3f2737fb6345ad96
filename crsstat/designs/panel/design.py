"""A panel whose units adopt a treatment at different times, and keep it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from crsstat.designs.comparison import Comparison
from crsstat.designs.panel.cohorts import Cohorts, column_means, windows
from crsstat.designs.panel.paths import cohort_chances, predicted_paths, standardised
from crsstat.designs.protocol import Doubts, Nuisance
from crsstat.designs.treated import OnTreated
from crsstat.errors import AttritionWarning, DesignWarning, count, listing
from crsstat.formula.matrix import Matrix, MatrixSpec
from crsstat.inference.estimates import Estimate
from crsstat.inference.gamma import Rows
from crsstat.inference.model import Model
from crsstat.nuisance.cross_fitting import Learners, learning_weights
from crsstat.nuisance.ensemble import Task
from crsstat.parallel import Runtime
from crsstat.records import Part, Wording
from crsstat.rules import RuleSet
from crsstat.study.long_form import GAPS, Panel
from crsstat.study.study import Study

# The level of each test of earlier trends. A fit makes two.
_TREND_LEVEL = 0.025
# The share of a difference that timing must explain, and of the units that gaps must remove.
_MATERIAL_TIMING, _MATERIAL_GAPS = 0.25, 0.1
# The main model's predicted change is one column among many, and is penalised this much less.
_TRUST_IN_MODEL = 5

DIVERGED = "the treated and their controls were already diverging before adoption"
GROUPS_DIVERGED = "the subgroup and the rest already had different trends before adoption"


@dataclass(frozen=True)
class Staggered(OnTreated):
    """Each unit is one row, and those that never adopt within the `panel` are the controls.

    The search sees each adopter's change less its cohort's mean. A group that differs only in
    when it adopted, and so in how long it was exposed, then does not stand out.
    """

    panel: Panel
    shares_models = False
    assumes = "parallel trends"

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
        treated, levelled = self.sample.treated[:, None], np.zeros(len(changes))
        sizes = weights @ self._member
        for parts in (self._member, chances * ~treated):
            means = column_means(changes, parts * weights[:, None])
            common = sizes @ means / max(sizes.sum(), 1e-300)
            levelled += (parts * (changes - means + common)).sum(axis=1)
        return levelled

    def predictions(
        self, study: Study, matrix: Matrix, rows: np.ndarray, learners: Learners, runtime: Runtime
    ) -> dict[str, np.ndarray]:
        sample, outcomes = self.sample, self.panel.outcomes
        weights = learning_weights(sample.weights, rows)
        mix = (weights * rows) @ self._member
        mix, change = mix / mix.sum(), outcomes @ self._windows
        change = change[:, 0] if len(mix) == 1 else self._levelled(change, mix, weights * rows)
        plain = OnTreated(replace(sample, outcome=change), self.assignment)
        predicted = plain.predictions(study, matrix, rows, learners, runtime)

        features = standardised(matrix.values, rows)
        task = Task(outcomes, False, weights, None, self.assignment.folds(rows, runtime.folds()))
        modelled = _TRUST_IN_MODEL * standardised(predicted["outcome"][:, :1], rows)
        paths = predicted_paths(np.hstack([features, modelled]), task, ~sample.treated)
        cohort = np.where(sample.treated, self._member.argmax(axis=1), -1)
        return predicted | {
            "paths": paths,
            # The main model is for a mix of the cohorts' windows. These adapt it to each.
            "departures": paths @ (self._windows - (self._windows @ mix)[:, None]),
            "cohorts": cohort_chances(features, replace(task, target=cohort), len(mix)),
        }

    def _changes(self, nuisance: Nuisance) -> np.ndarray:
        """Each unit's change over each cohort's window, less the predicted one."""
        predicted = nuisance.control_mean[:, None] + nuisance.further["departures"]
        return np.asarray(self.panel.outcomes @ self._windows - predicted)

    def comparison(self, nuisance: Nuisance, rows: np.ndarray) -> Comparison:
        plain, weights = super().comparison(nuisance, rows), np.zeros(len(rows))
        if len(self._starts) == 1:
            return replace(plain, outcome=(self.panel.outcomes @ self._windows)[rows, 0])
        weights[rows] = plain.balancing
        levelled = self._levelled(self._changes(nuisance), nuisance.further["cohorts"], weights)
        return replace(plain, outcome=(levelled + nuisance.control_mean)[rows])

    def estimator(self, nuisance: Nuisance, rows: np.ndarray) -> Cohorts:
        plain, outcomes = self.comparison(nuisance, rows), self.panel.outcomes
        # Two periods keep the errors of I(after - before). Longer panels have those of R's did.
        plain = replace(plain, treated_mean=plain.control_mean, divisor_n=outcomes.shape[1] > 2)
        return Cohorts(
            **{each.name: getattr(plain, each.name) for each in fields(plain)},
            starts=self._starts,
            member=self._member[rows],
            chances=nuisance.further["cohorts"][rows],
            changes=self._changes(nuisance)[rows],
            levels=outcomes[rows],
            paths=(outcomes - nuisance.further["paths"])[rows],
        )

    def regression_rows(self, nuisance: Nuisance, rows: np.ndarray, selected: np.ndarray) -> Rows:
        plain = super().regression_rows(nuisance, rows, selected)
        return replace(plain, outcome=self.comparison(nuisance, rows).outcome)

    def model(
        self, study: Study, nuisance: Nuisance, rules: RuleSet, spec: MatrixSpec | None = None
    ) -> Model:
        return replace(super().model(study, nuisance, rules, spec), baseline=self.panel.baseline)

    @property
    def _is_change(self) -> bool:
        return True

    @property
    def is_non_negative(self) -> bool:
        return bool(self.panel.outcomes.min() >= 0)

    @property
    def _controls(self) -> str:
        return "the not yet treated" if self.panel.later else "the never treated"

    def wording(self) -> Wording:
        plain, periods, base = super().wording(), self.panel.periods, self.panel.baseline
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

    def notes(self, study: Study, nuisance: Nuisance) -> Iterator[str]:
        panel, base = self.panel, self.panel.baseline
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
        yield from super().notes(study, nuisance)

    def warnings(self, study: Study, nuisance: Nuisance) -> Iterator[str]:
        everyone = np.ones(len(self.sample), dtype=bool)
        whole = self.estimator(nuisance, everyone)
        if whole.p_value(trend := whole.earlier_trend(everyone)) < _TREND_LEVEL:
            yield DesignWarning.about(
                "Trends were not parallel before adoption: on all rows, the treated changed by "
                f"{_figure(trend)} more than their controls. If that went on, it biases every "
                'effect. See plot("event"), and adjust for what sets the adopters apart.',
                plain="The treated were already changing differently before treatment, so the "
                "effects may not be due to it.",
            )
        lost = self.sample.dropped.get(GAPS, 0)
        if lost > _MATERIAL_GAPS * (lost + len(self.sample)):
            yield AttritionWarning.about(
                f"Gaps in the panel remove {lost:,} of {lost + len(self.sample):,} units. The "
                "effects describe only those seen in every period, and are biased if treatment "
                "affects who stays. Fewer periods may keep more units.",
                plain=f"{lost:,} cases were not seen in every period and are left out, which can "
                "distort the figures.",
            )
        yield from super().warnings(study, nuisance)

    def failed_check(self, nuisance: Nuisance, rules: RuleSet) -> str:
        everyone = np.ones(len(self.sample), dtype=bool)
        whole = self.estimator(nuisance, everyone)
        if rules:
            trend, reason = _trend_gap(whole, self.members(rules)), GROUPS_DIVERGED
        else:
            trend, reason = whole.earlier_trend(everyone), DIVERGED
        return reason if whole.p_value(trend) < _TREND_LEVEL else ""

    def doubts(
        self, nuisance: Nuisance, groups: Mapping[str, RuleSet], alpha: float
    ) -> Iterator[Doubts]:
        whole = self.estimator(nuisance, np.ones(len(self.sample), dtype=bool))
        for name, rules in groups.items():
            selected = rules.mask(self.sample.frame)
            trend = _trend_gap(whole, selected)
            if whole.p_value(trend) < _TREND_LEVEL:
                yield _on_trend(name, trend)
            if len(self._starts) > 1:
                yield from _on_timing(whole, selected, name, alpha)


def _trend_gap(whole: Cohorts, selected: np.ndarray) -> Estimate:
    return whole.earlier_trend(selected) - whole.earlier_trend(~selected)


def _figure(estimate: Estimate) -> str:
    return f"{estimate.value:.3g} (standard error {estimate.std_error:.2g})"


def _on_trend(name: str, trend: Estimate) -> Doubts:
    plain = (
        f"The gap between {name} and the rest was already moving before treatment, so it may not "
        "be due to it."
    )
    return Doubts(
        DesignWarning.about(
            f"Earlier trends differ between {name} and the rest: on all rows, a placebo before "
            f'adoption gives a difference of {_figure(trend)}. See plot("event").',
            plain=plain,
        ),
        DesignWarning.about(
            f"Beware that earlier trends differ across {name}, which alone can make the effects "
            "differ.",
            plain=plain,
        ),
    )


def _on_timing(whole: Cohorts, selected: np.ndarray, name: str, alpha: float) -> Iterator[Doubts]:
    """A difference that fades within cohorts, or that the mix of cohorts clearly changes."""
    gap, sides = whole.effect(selected) - whole.effect(~selected), (selected, ~selected)
    inside, outside = whole.within_cohorts(sides)
    like = inside - outside
    timing = gap - like
    fades = whole.p_value(gap) <= alpha < whole.p_value(whole.searched_difference(sides, gap))
    is_material = abs(timing.value) > _MATERIAL_TIMING * abs(gap.value)
    if not (fades or (is_material and whole.p_value(timing) < alpha / 5)):
        return
    within = "cannot be estimated" if np.isnan(like.value) else f"is {_figure(like)}"
    plain = (
        f"The gap between {name} and the rest may {'only' if fades else 'partly'} reflect when "
        "their cases began the treatment, and so how long they had it."
    )
    yield Doubts(
        DesignWarning.about(
            f"Timing may explain how {name} differs from the rest. On all rows the difference is "
            f"{_figure(gap)}, but among units that adopted together it {within}.",
            plain=plain,
        ),
        DesignWarning.about(
            f"Beware that the difference across {name} may {'only' if fades else 'partly'} reflect "
            "when units adopted, and so how long they were exposed.",
            plain=plain,
        ),
    )
