"""The time until an event, which for some rows is not seen."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from crsstat.designs import refusals
from crsstat.designs.blocks.choosing import read_assignment
from crsstat.designs.design import Design
from crsstat.designs.duration.censoring import FollowUp
from crsstat.designs.duration.figure import SURVIVAL_CURVES
from crsstat.designs.duration.frailty import with_frailties
from crsstat.designs.duration.hazards import BaselineHazard, log_risks
from crsstat.designs.duration.horizon import BARELY_FOLLOWED, checked_horizon, follow_up_of
from crsstat.designs.duration.mistakes import on_durations
from crsstat.designs.duration.scores import Survivors, few_endings, pseudo_outcomes
from crsstat.designs.learning import Learning
from crsstat.errors import CRSError, DesignWarning, Note, count
from crsstat.formula.parts import EVENT, split_formula
from crsstat.inference.cautions import too_narrow
from crsstat.inference.scores import Scores
from crsstat.inference.variance import renumbered
from crsstat.nuisance.learners import make_features
from crsstat.nuisance.record import Nuisance
from crsstat.records import Description, Part, Wording
from crsstat.study.durations import horizon_as_number
from crsstat.study.sample import Request
from crsstat.study.study import Study


@dataclass(frozen=True)
class Durations(Design):
    """The effect on the mean time up to the `horizon` or, `as_chance`, on no event by then."""

    horizon: float
    as_chance: bool

    name = refusals.DURATION
    gamma_name = "Pseudo-values"
    searched_name = "a pseudo-outcome that allows for censoring"
    shares_models = False
    figure = SURVIVAL_CURVES

    @classmethod
    def is_asked(cls, request: Request) -> bool:
        return EVENT in split_formula(request.formula)[1]

    @classmethod
    def read(cls, data: pd.DataFrame, request: Request) -> Design:
        assignment = read_assignment(data, request)
        sample = assignment.sample
        as_chance = request.family == "binomial"
        horizon = horizon_as_number(request.horizon, sample.formula.outcome, data)
        return cls(assignment, checked_horizon(sample, horizon, as_chance), as_chance)

    @cached_property
    def _follow_up(self) -> FollowUp:
        return follow_up_of(self.sample, self.horizon)

    def _with_risks(self, further: Mapping[str, np.ndarray]) -> FollowUp:
        event_risk, censoring_risk = further["risks"].T
        return replace(self._follow_up, event_risk=event_risk, censoring_risk=censoring_risk)

    def predict(self, learning: Learning) -> dict[str, np.ndarray]:
        """Model both hazards, and then treat the pseudo-outcomes as any other outcome."""
        if hasattr(learning.learners.outcome, "predict_proba"):
            raise CRSError(
                "With Surv(), outcome_learner= predicts a continuous pseudo-outcome, even for a "
                "chance. Give a regressor, not a classifier."
            )
        study = learning.study
        follow_up = self._follow_up
        features = make_features(learning.matrix.values, study.learning)
        task = replace(learning.task(1.0 * follow_up.event, study.learning), arms=self.sample.arms)
        tasks = [task, replace(task, target=1.0 * follow_up.censored)]
        risks = np.column_stack(
            [log_risks(features, t, follow_up.time, study.parts, learning.runtime) for t in tasks]
        )
        further = self._with_frailties(risks, study.parts, learning.runtime.folds(2))
        return further | learning.cross_fit(self.outcome(study, further))

    def _with_frailties(
        self, risks: np.ndarray, parts: np.ndarray, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Add the blocks' own risks, which no part of the split learns from another."""
        follow_up = self._follow_up
        hidden = np.zeros(len(risks))
        ended = 1.0 * np.column_stack([follow_up.event, follow_up.censored])
        order = follow_up.untied(rng)
        for rows in (parts == part for part in np.unique(parts)):
            # A block's rows tell of its risks whatever their sampling weights.
            baseline = BaselineHazard(order[rows], np.ones(rows.sum()), self.sample.arms[rows])
            blocks = renumbered(self.assignment.blocks, rows)
            clusters = renumbered(self.sample.clusters, rows)
            frailties = with_frailties(baseline, ended[rows], risks[rows], blocks, clusters, rng)
            risks[rows] = frailties.risks
            hidden[rows] = frailties.hidden
        return {"risks": risks, "hidden": hidden}

    def outcome(self, study: Study, further: Mapping[str, np.ndarray]) -> np.ndarray:
        """Pseudo-outcomes, from baselines that no part of the split shares with another."""
        cells = 3 * self.sample.arms + study.parts
        return pseudo_outcomes(self._with_risks(further), cells, self.as_chance)

    def scores(self, nuisance: Nuisance, rows: np.ndarray) -> Scores:
        follow_up = self._with_risks(nuisance.further)[rows]
        cells = 2 * self.sample.arms[rows] + nuisance.has_overlap[rows]
        outcome = pseudo_outcomes(follow_up, cells, self.as_chance)
        arms = replace(self.assignment.arms(nuisance, rows, outcome), divisor_n=True)
        return Survivors(arms, follow_up=follow_up, as_chance=self.as_chance)

    def wording(self) -> Wording:
        plain = super().wording()
        horizon = f"{self.horizon:,.10g}"
        measure = f"the restricted mean of {{outcome}} up to {horizon}"
        if self.as_chance:
            measure = f"the chance that {{outcome}} exceeds {horizon}"
        endings = self.sample.endings
        censoring = (
            "Those lost before the horizon are taken to have the same prospects as those who "
            "stayed, given their arm and covariates."
        )
        return replace(
            plain,
            estimand="ATE" if self.as_chance else "RMST diff.",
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

    def review(self, study: Study, nuisance: Nuisance, labels: Mapping[str, str]) -> Iterator[Note]:
        yield from on_durations(self.sample, labels)
        yield from super().review(study, nuisance, labels)
        follow_up = self._with_risks(nuisance.further)
        yield Note(
            f"Of {count(len(self.sample), 'row')}, {follow_up.event.sum():,} had the event by the "
            f"horizon and {follow_up.censored.sum():,} were censored before it."
        )
        yield from self._on_planned_arms(study.test & nuisance.has_overlap)
        arms = self.sample.arms
        chances = np.concatenate([follow_up[arms == k].chance_followed() for k in np.unique(arms)])
        if (rare := np.mean(chances < BARELY_FOLLOWED)) > BARELY_FOLLOWED:
            yield DesignWarning.note(
                f"{rare:.0%} of the rows have less than a {BARELY_FOLLOWED:.0%} chance of being "
                "followed to the horizon, so the effects lean on the model of the event. An "
                "earlier horizon is safer.",
                plain="Some kinds of case were rarely followed to the end, so their outcomes are "
                "largely predicted and not observed.",
            )
        # Above one, about half a standard error of the effect rests on the frailties' model.
        hidden = nuisance.further["hidden"].mean() * follow_up.censored.mean()
        if abs(hidden) * np.sqrt(len(arms)) > 1:
            yield DesignWarning.note(
                "Censoring and the event both depend on the block or cluster, and those are too "
                "small to show their own risks. The effects allow for that with a model of the "
                "risks (normal frailties), and are biased if it is wrong. Add the covariates on "
                "which they differ, or choose an earlier horizon, before which fewer are censored.",
                plain="Who left the study early depends on the group that they were in. The "
                "allowance made for that may be wrong.",
            )

    def _on_planned_arms(self, tested: np.ndarray) -> Iterator[Note]:
        """A plan's values need every arm's tested rows to reach the horizon, with enough events."""
        if self.sample.arm_levels is None:
            return
        for arm, level in enumerate(self.sample.arm_levels.levels):
            follow_up = self._follow_up[tested & (self.sample.arms == arm)]
            if not follow_up.reaches_horizon:
                raise CRSError(
                    f"No test row of the arm {level!r} was followed to the horizon, so a plan "
                    "cannot be valued. Choose an earlier horizon=, or a larger test= share."
                )
            for reason in few_endings([follow_up], self.as_chance):
                yield too_narrow(f"the arm {level!r}", f"its test rows have {reason}")

    def describe(self, asked: Description) -> Description:
        return super().describe(replace(asked, family="binomial" if self.as_chance else "gaussian"))

    @property
    def effects_are(self) -> str:
        kind = (
            "the chance of no event by" if self.as_chance else "mean time without the event up to"
        )
        return f"differences in {kind} {self.horizon:,.10g}, allowing for censoring"
