"""The time until an event, which for some rows is not seen."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from crsstat.designs.breakdown import tabulate_parts
from crsstat.designs.comparison import FEW_EVENTS, Comparison
from crsstat.designs.duration.censoring import FollowUp
from crsstat.designs.duration.frailty import Frailties, with_frailties
from crsstat.designs.duration.hazards import Baseline, log_risks
from crsstat.designs.protocol import Caution, Estimator, Nuisance
from crsstat.designs.two_arm import TwoArms
from crsstat.errors import CRSError, DesignWarning, check_number, count
from crsstat.formula.matrix import learn_matrix_spec
from crsstat.formula.parts import EVENT
from crsstat.inference.estimates import Estimate, weighted_sum
from crsstat.inference.gamma import Rows
from crsstat.inference.variance import renumbered
from crsstat.nuisance.cross_fitting import Learners, learning_weights
from crsstat.nuisance.ensemble import Task
from crsstat.nuisance.learners import make_features
from crsstat.parallel import Runtime
from crsstat.records import Breakdown, Description, Part, Wording
from crsstat.study.sample import Sample
from crsstat.study.study import Study

# The chance of being followed to the horizon that is comfortable, and the least that will do.
_WELL_FOLLOWED, _BARELY_FOLLOWED = 0.2, 0.05
_REMEMBERED = 4


def _follow_up(sample: Sample, horizon: float) -> FollowUp:
    event = sample.roles[EVENT].to_numpy() == 1
    return FollowUp.until(horizon, sample.outcome, event, sample.weights)


def checked_horizon(sample: Sample, horizon: float | None, chance: bool) -> float:
    """Refuse a horizon that is missing or that the follow-up cannot support, and suggest one."""
    name, time = sample.formula.outcome.text, sample.outcome
    if time.min() < 0 or not time.max():
        raise CRSError(
            f"The time `{name}` runs from {time.min():g} to {time.max():g}. Count it upwards from "
            "zero at the assignment, and make any code for unknown a missing value."
        )
    whole = _follow_up(sample, np.inf)
    arms = whole[sample.treated], whole[~sample.treated]

    def last_time(least: float) -> float:
        return min(arm.times[arm.followed < least].min(initial=np.inf) for arm in arms)

    # Without censoring, the last tenth of the rows still leaves an outcome that varies.
    good = min(last_time(_WELL_FOLLOWED), np.quantile(time[time > 0], 0.9)) or time.max()
    step = 10.0 ** (math.floor(math.log10(good)) - 1)
    advice = f"These data support horizon={math.floor(good / step + 1e-9) * step:.10g}."
    if horizon is None:
        raise CRSError(
            f"Surv() needs horizon=, the value of `{name}` up to which the arms are compared. "
            f"Choose it before seeing any effect. {advice}"
        )
    check_number("horizon", horizon, 0)
    if horizon > last_time(_BARELY_FOLLOWED):
        raise CRSError(
            f"horizon={horizon:g} is beyond the follow-up: one arm has less than a "
            f"{_BARELY_FOLLOWED:.0%} chance of being followed past "
            f"{last_time(_BARELY_FOLLOWED):g}. {advice}"
        )
    if not (whole.event & ((time <= horizon) if chance else (time < horizon))).any():
        raise CRSError(f"No event comes before horizon={horizon:g}. {advice}")
    if chance and (whole.event | (time < horizon)).all() and horizon >= time.max():
        raise CRSError(f"Nobody is without the event at horizon={horizon:g}. {advice}")
    return float(horizon)


def _pseudo_outcomes(follow_up: FollowUp, groups: np.ndarray, chance: bool) -> np.ndarray:
    values = np.empty(len(groups))
    for group in np.unique(groups):
        values[groups == group] = follow_up[groups == group].pseudo_outcomes(chance)
    return values


@dataclass(frozen=True)
class Survivors(Estimator):
    """Two arms' pseudo-outcomes, made afresh from each group's own baseline hazards."""

    arms: Comparison
    follow_up: FollowUp
    chance: bool
    weights: np.ndarray
    has_overlap: np.ndarray
    _recent: dict[bytes, Comparison] = field(default_factory=dict, init=False, repr=False)

    @property
    def always_t(self) -> bool:
        return self.arms.always_t

    @property
    def units(self) -> np.ndarray | None:
        return self.arms.units

    def within(self, selected: np.ndarray) -> Comparison:
        """The comparison whose baselines are those of each arm, inside and outside the group."""
        # A table asks for the same division many times, from either side.
        sides = np.where(self.has_overlap, selected ^ selected[self.has_overlap.argmax()], 2)
        key = sides.astype(np.int8).tobytes()
        if (arms := self._recent.get(key)) is None:
            pseudo = _pseudo_outcomes(self.follow_up, 2 * sides + self.arms.treated, self.chance)
            if len(self._recent) >= _REMEMBERED:
                self._recent.clear()
            arms = self._recent[key] = replace(self.arms, outcome=pseudo)
        return arms

    def _arm_rows(self, selected: np.ndarray) -> list[np.ndarray]:
        return [selected & self.has_overlap & a for a in (~self.arms.treated, self.arms.treated)]

    def _falls_short(self, selected: np.ndarray) -> bool:
        arms = [self.follow_up[rows] for rows in self._arm_rows(selected) if rows.any()]
        return not all(arm.reaches_horizon for arm in arms)

    def effect(self, selected: np.ndarray) -> Estimate:
        estimate = self.within(selected).effect(selected)
        if self._falls_short(selected):
            return replace(estimate, value=np.nan, raw_difference=np.nan)
        return estimate

    def reach(self, selected: np.ndarray) -> float:
        return self.arms.reach(selected)

    def untreated_mean(self, selected: np.ndarray) -> Estimate:
        return self.within(selected).untreated_mean(selected)

    def cautions(self, selected: np.ndarray, name: str, row: str) -> Iterator[Caution]:
        if self._falls_short(selected):
            yield Caution.no_effect(
                name, "nobody in one of its arms was followed to the horizon. Choose an earlier one"
            )
            return
        # Pseudo-outcomes are skewed by design. What counts is the number of events.
        yield from replace(self.arms, outcome=np.zeros(len(self))).cautions(selected, name, row)
        event, arms = self.follow_up.event, self._arm_rows(selected)
        kinds = {"an event": event}
        if self.chance:
            kinds["no event by the horizon"] = ~event & ~self.follow_up.censored
        for kind, marked in kinds.items():
            if all(map(np.any, arms)) and (few := min(marked[a].sum() for a in arms)) < FEW_EVENTS:
                rows = f"only {count(int(few), 'row')}" if few else "no row"
                yield Caution.too_narrow(name, f"one arm has {rows} with {kind}")

    def breakdown(self, selected: np.ndarray, alpha: float) -> Breakdown:
        groups = {"subgroup": selected, "rest": ~selected, "overall": np.ones(len(self), bool)}
        levels = {}
        for name, rows in groups.items():
            control = effect = self.effect(rows)
            if np.isfinite(effect.value):
                control = self.within(rows).levelled(rows).control_estimate(rows)
            levels[name] = weighted_sum([1, 1], [control, effect]), control
        title = "Chance of no event" if self.chance else "Restricted mean time"
        note = "Treated and Control are what a group would have if all of it were in that arm."
        return tabulate_parts(title, {"treated": "Treated", "control": "Control"}, levels, note)

    def row_values(self, selected: np.ndarray) -> dict[str, np.ndarray]:
        arms = self.within(selected)
        columns = {".pseudo_outcome": arms.outcome, **arms.row_values(selected)}
        for side in filter(self._falls_short, (selected, ~selected)):
            columns[".score"][side] = np.nan
        return columns

    def curves(self, selected: np.ndarray) -> list[pd.Series]:
        """The selected rows' chance of no event over time, under control and under treatment."""
        curves = []
        for rows in self._arm_rows(selected):
            arm = self.follow_up[rows]
            chances = arm.survival(self.arms.balancing[rows]) if rows.any() else np.empty(0)
            curves.append(pd.Series(chances, index=arm.times, dtype=float))
        return curves


@dataclass(frozen=True)
class Durations(TwoArms):
    """The effect on the mean time up to the `horizon` or on the `chance` of no event by it."""

    horizon: float
    chance: bool
    shares_models = False

    @cached_property
    def _follow_up(self) -> FollowUp:
        return _follow_up(self.sample, self.horizon)

    def _with_risks(self, risks: np.ndarray) -> FollowUp:
        return replace(self._follow_up, event_risk=risks[:, 0], censoring_risk=risks[:, 1])

    def fit(self, study: Study, learners: Learners, runtime: Runtime) -> Nuisance:
        """Model both hazards, and then treat the pseudo-outcomes as any other outcome."""
        if hasattr(learners.outcome, "predict_proba"):
            raise CRSError(
                "With Surv(), outcome_learner= predicts a continuous pseudo-outcome, even for a "
                "chance. Give a regressor, not a classifier."
            )
        sample, assignment, seen = self.sample, self.assignment, self._follow_up
        matrix = learn_matrix_spec(study.terms, sample.frame, study.learning).matrix(sample.frame)
        features, parts = (
            make_features(matrix.values, study.learning),
            study.validation + 2 * study.test,
        )
        events = Task(
            target=1.0 * seen.event,
            binary=True,
            weights=learning_weights(sample.weights, study.learning),
            units=assignment.units(np.ones(len(sample), dtype=bool)),
            folds=assignment.folds(study.learning, runtime.folds()),
            arms=sample.treated,
        )
        tasks = events, replace(events, target=1.0 * seen.censored)
        risks = np.column_stack([log_risks(features, t, seen.time, parts, runtime) for t in tasks])
        frailties = self._with_blocks(risks, parts, runtime.folds(2))
        fitted = self._completed(frailties.risks, parts).fit(study, learners, runtime)
        return replace(fitted, further={"risks": frailties.risks, "hidden": frailties.hidden})

    def _with_blocks(
        self, risks: np.ndarray, parts: np.ndarray, rng: np.random.Generator
    ) -> Frailties:
        """Add the blocks' own risks, which no part of the split learns from another."""
        seen, risks, hidden = self._follow_up, risks.copy(), np.zeros(len(risks))
        ended = 1.0 * np.column_stack([seen.event, seen.censored])
        order = seen.untied(rng)
        for rows in (parts == part for part in np.unique(parts)):
            # A block's rows tell of its risks whatever their sampling weights.
            baseline = Baseline(order[rows], np.ones(rows.sum()), self.sample.treated[rows])
            blocks, clusters = renumbered(self.blocks, rows), renumbered(self.sample.clusters, rows)
            found = with_frailties(baseline, ended[rows], risks[rows], blocks, clusters, rng)
            risks[rows], hidden[rows] = found.risks, found.hidden
        return Frailties(risks, hidden)

    def pooled(self, study: Study, nuisance: Nuisance) -> Nuisance:
        one_part = np.zeros(len(self.sample), dtype=int)
        return self._completed(nuisance.further["risks"], one_part).pooled(study, nuisance)

    def _completed(self, risks: np.ndarray, parts: np.ndarray) -> TwoArms:
        """The plain design whose outcomes are each part's own pseudo-outcomes."""
        cells = 2 * parts + self.sample.treated
        pseudo = _pseudo_outcomes(self._with_risks(risks), cells, self.chance)
        complete = replace(self.sample, outcome=pseudo)
        return TwoArms(complete, replace(self.assignment, sample=complete))

    def estimator(self, nuisance: Nuisance, rows: np.ndarray) -> Survivors:
        arms = replace(super().comparison(nuisance, rows), divisor_n=True)
        follow_up = self._with_risks(nuisance.further["risks"])[rows]
        return Survivors(arms, follow_up, self.chance, arms.weights, arms.has_overlap)

    def comparison(self, nuisance: Nuisance, rows: np.ndarray) -> Comparison:
        return self.estimator(nuisance, rows).within(np.ones(rows.sum(), dtype=bool))

    def regression_rows(self, nuisance: Nuisance, rows: np.ndarray, selected: np.ndarray) -> Rows:
        pseudo = self.estimator(nuisance, rows).within(selected[rows]).outcome
        return replace(super().regression_rows(nuisance, rows, selected), outcome=pseudo)

    @property
    def searched_name(self) -> str:
        return "a pseudo-outcome that allows for censoring"

    @property
    def gamma_name(self) -> str:
        return "Pseudo-values"

    @property
    def effects_are(self) -> str:
        kind = "the chance of no event by" if self.chance else "mean time without the event up to"
        return f"differences in {kind} {self.horizon:,.10g}, allowing for censoring"

    def described(self, asked: Description) -> Description:
        return super().described(replace(asked, family="binomial" if self.chance else "gaussian"))

    def wording(self) -> Wording:
        plain, horizon = super().wording(), f"{self.horizon:,.10g}"
        measure = f"the restricted mean of {{outcome}} up to {horizon}"
        if self.chance:
            measure = f"the chance that {{outcome}} exceeds {horizon}"
        endings = self.sample.endings
        censoring = (
            "Those lost before the horizon are taken to have the same prospects as those who "
            "stayed, given their arm and covariates."
        )
        return replace(
            plain,
            estimand="ATE" if self.chance else "RMST diff.",
            measure=measure,
            estimator=(
                f"{plain.estimator} Each duration is replaced by a pseudo-outcome from "
                "proportional-hazards models of the event and of censoring, and γ is their linear "
                "regression."
            ),
            caveat=f"{plain.caveat} {censoring}".strip(),
            plain_caveat=f"{plain.plain_caveat} Those who left the study early are assumed to "
            "have fared like similar cases who stayed.",
            assumptions=(*plain.assumptions, f"Independent censoring. {censoring}"),
            references=("Kaplan and Meier (1958)", "Robins and Rotnitzky (1992)"),
            event=Part(self.sample.formula.further[EVENT].text, endings.levels if endings else ""),
            horizon=horizon,
            raw="Difference allowing only for censoring",
        )

    def notes(self, study: Study, nuisance: Nuisance) -> Iterator[str]:
        yield from super().notes(study, nuisance)
        seen = self._follow_up
        yield (
            f"Of {count(len(self.sample), 'row')}, {seen.event.sum():,} had the event by the "
            f"horizon and {seen.censored.sum():,} were censored before it."
        )

    def warnings(self, study: Study, nuisance: Nuisance) -> Iterator[str]:
        yield from super().warnings(study, nuisance)
        follow_up, treated = self._with_risks(nuisance.further["risks"]), self.sample.treated
        chances = np.concatenate([follow_up[a].chance_followed() for a in (treated, ~treated)])
        if (rare := np.mean(chances < _BARELY_FOLLOWED)) > _BARELY_FOLLOWED:
            yield DesignWarning.about(
                f"{rare:.0%} of the rows have less than a {_BARELY_FOLLOWED:.0%} chance of being "
                "followed to the horizon, so the effects lean on the model of the event. An "
                "earlier horizon is safer.",
                plain="Some kinds of case were rarely followed to the end, so their outcomes are "
                "largely predicted and not observed.",
            )
        # Above one, about half a standard error of the effect rests on the frailties' model.
        hidden = nuisance.further["hidden"].mean() * follow_up.censored.mean()
        if abs(hidden) * np.sqrt(len(treated)) > 1:
            yield DesignWarning.about(
                "Censoring and the event both depend on the block or cluster, and those are too "
                "small to show their own risks. The effects allow for that with a model of the "
                "risks (normal frailties), and are biased if it is wrong. Add the covariates on "
                "which they differ, or choose an earlier horizon, before which fewer are censored.",
                plain="Who left the study early depends on the group that they were in. The "
                "allowance made for that may be wrong.",
            )
