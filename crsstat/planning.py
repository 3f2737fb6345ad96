"""The steps of a plan: choose it on the training rows, and value it on the test rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from crsstat import pipeline
from crsstat.columns import as_levels, is_levels
from crsstat.designs.comparison import FEW_EVENTS, FEW_ROWS, effective_size, rarer_outcomes
from crsstat.designs.several_arms import SeveralArms
from crsstat.errors import CRSError, DesignWarning, PrecisionWarning, count, quote
from crsstat.inference import notes
from crsstat.inference.arm_scores import ArmScores
from crsstat.inference.estimates import NORMAL_DF, Estimate, effect_table
from crsstat.methods.effect.method import Effect
from crsstat.methods.effect.pool import Pool, pool_for
from crsstat.methods.plan.benefits import Benefits, model_benefits
from crsstat.methods.plan.lists import Lister, share_out
from crsstat.mistakes.attrition import across_lines
from crsstat.pipeline import Analysis
from crsstat.records import PlanFindings
from crsstat.rules import RuleSet, simplify
from crsstat.rules.ordered import first_match
from crsstat.study.costs import Costs
from crsstat.study.sample import Sample
from crsstat.study.split import MIN_HELD_OUT_ROWS, MIN_TRAINING_ROWS

_COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
# A protected column with more values is shown in quarters, or by its commonest levels.
_MOST_LEVELS = 12
_BUDGETS = (0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8)


@dataclass(frozen=True)
class Choice:
    """Rules in order with each line's `chances` of each arm, and the best `untargeted` chances."""

    rules: RuleSet
    chances: np.ndarray
    untargeted: np.ndarray


def check_arms(sample: Sample, held_out: np.ndarray) -> None:
    """Refuse an arm that has too few rows, or clusters, to be judged."""
    assert sample.apart is not None
    units = np.arange(len(sample)) if sample.clusters is None else sample.clusters
    for arm, level in enumerate(sample.apart.levels):
        rows = sample.arms == arm
        train, test = rows & ~held_out, rows & held_out
        fault = ""
        if train.sum() < MIN_TRAINING_ROWS or test.sum() < MIN_HELD_OUT_ROWS:
            fault = f"rows: {train.sum():,} to train and {test.sum():,} to test, where it needs "
            fault += f"{MIN_TRAINING_ROWS} and {MIN_HELD_OUT_ROWS}"
        elif min(len(set(units[train])), len(set(units[test]))) < 2:
            fault = f"clusters: {len(set(units[rows]))}, where it needs 2 to train and 2 to test"
        if fault:
            raise CRSError(
                f"The arm {level!r} has too few {fault}. Merge it with a similar arm, leave it out "
                "by naming the others in treated=, or change test=."
            )


@dataclass(frozen=True)
class Planner:
    """An analysis of several arms, with their costs and the columns that no rule may use."""

    analysis: Analysis
    design: SeveralArms
    costs: Costs
    protected: tuple[str, ...]

    @cached_property
    def _train(self) -> np.ndarray:
        return np.asarray(self.analysis.study.train & self.analysis.nuisance.has_overlap)

    @cached_property
    def _test(self) -> np.ndarray:
        return np.asarray(self.analysis.study.test & self.analysis.nuisance.has_overlap)

    @cached_property
    def _training(self) -> ArmScores:
        return self.design.arm_scores(self.analysis.nuisance, self._train)

    @cached_property
    def _scores(self) -> ArmScores:
        return self.design.arm_scores(self.analysis.nuisance, self._test)

    @cached_property
    def _model(self) -> tuple[Pool, Benefits]:
        settings = self.analysis.settings
        pool = pool_for(self.analysis.training(), settings.limits, Effect.pool_size)
        return pool, model_benefits(self._training, self.design.sample.sign, pool, settings.runtime)

    def choose(self, rate: float, budget: float | None) -> Choice:
        """The plan of the training rows, when a unit of cost is worth `rate` of the outcome."""
        costs, limit = self.costs.amounts[self._train], np.inf if budget is None else budget
        if not self.analysis.study.covariates:
            spends = np.average(costs, axis=0, weights=self._training.weights)
            gains = self.design.sample.sign * self._training.arm_means() - rate * spends
            chances = share_out(gains[None], spends[None], limit)[0]
            return Choice(RuleSet(), chances, chances[0])
        pool, benefits = self._model
        lister = Lister(pool, benefits, costs, rate, limit)
        best, frame = lister.best(), self.analysis.study.rule_frame(self._train)
        rules = [simplify(pool.space.rule_set((rule,)), frame)[0] for rule in best.rules]
        return Choice(RuleSet(rules), best.chances, lister.untargeted.chances[0])

    def _lines(self, choice: Choice) -> np.ndarray:
        return first_match(choice.rules, self.design.sample.frame)

    def _gain(self, change: np.ndarray, among: np.ndarray | None = None) -> Estimate:
        """What a change in the test rows' chances gains, net of what it costs."""
        spent = self.costs.rate * (change * self.costs.amounts[self._test]).sum(axis=1)
        return self._scores.value(self.design.sample.sign * change, spent, among)

    def _spend(self, given: np.ndarray) -> Estimate:
        spent = (given * self.costs.amounts[self._test]).sum(axis=1)
        return self._scores.variance.mean(spent, self._scores.weights)

    def _table(self, estimates: list[Estimate]) -> pd.DataFrame:
        table = effect_table(estimates, self.analysis.settings.alpha, self._reference)[_COLUMNS]
        # Where a plan does the same as its rival, the gain is exactly nothing.
        table.loc[(table["estimate"] == 0) & (table["std_error"] == 0), "p_value"] = 1.0
        return table

    @cached_property
    def _reference(self) -> str:
        scores = self._scores
        few = np.bincount(scores.arms).min() < NORMAL_DF * scores.n_arms
        return "t" if few or scores.variance.units is not None or scores.variance.strata else "z"

    def findings(self) -> PlanFindings:
        """Choose the plan, and say what the test rows make of it."""
        analysis, scores, costs = self.analysis, self._scores, self.costs
        choice = self.choose(costs.rate, costs.budget)
        lines = self._lines(choice)[self._test]
        given, arms = choice.chances[lines], np.eye(scores.n_arms)
        options = [
            given,
            *arms,
            np.average(given, axis=0, weights=scores.weights),
            choice.untargeted,
        ]
        values = self._table([scores.value(each) for each in options])
        members = [lines == line for line in range(len(choice.chances))]
        change = given - choice.untargeted
        by_line = self._table([self._gain(change, rows) for rows in members])
        study_notes, study_warnings = pipeline.remarks_on_study(analysis)
        losses = across_lines(self.design.sample, choice.rules)
        stored = analysis.settings.stored
        return PlanFindings(
            description=replace(pipeline.describe(analysis), method="plan"),
            counts=pipeline.count_rows(analysis),
            arms=self.design.apart.levels,
            rules=RuleSet([replace(c, stored=stored[c.column]) for c in r] for r in choice.rules),
            chances=choice.chances,
            untargeted=choice.untargeted,
            lines=by_line.assign(support=[np.average(m, weights=scores.weights) for m in members]),
            values=values.assign(spend=[self._spend(each).value for each in options]),
            gain=self._table([self._gain(change)]).iloc[0].rename(None),
            effect=self._table([scores.value(given - arms[0])]).iloc[0].rename(None),
            spend=self._table([self._spend(given)]).iloc[0].rename(None),
            against=self._table([self._gain(given - arm) for arm in arms]),
            reach=self._reach(given, choice.untargeted),
            reference=self._reference,
            costs=costs.sources,
            value=costs.value,
            budget=costs.budget,
            protected=self.protected,
            notes=(*study_notes, *self._notes(choice)),
            warnings=(*losses.warnings, *study_warnings, *self._cautions(choice, change)),
            doubt=losses.doubt,
        )

    def _reach(self, given: np.ndarray, untargeted: np.ndarray) -> pd.DataFrame:
        scores, rows = self._scores, []
        shares = [f"arm {arm}" for arm in range(scores.n_arms)]
        for name in self.protected:
            for level, members in _groups(self.design.sample.frame[name]):
                if not (inside := members[self._test]).any():
                    continue
                effect = scores.value(given - np.eye(scores.n_arms)[0], among=inside)
                gain = self._table([self._gain(given - untargeted, inside)]).iloc[0]
                chances = np.average(given, axis=0, weights=scores.weights * inside)
                support = np.average(inside, weights=scores.weights)
                limits = gain[["estimate", "std_error", "conf_low", "conf_high"]]
                rows.append(
                    [name, level, support, *chances, *limits, effect.value, effect.std_error]
                )
        figures = ["gain", "std_error", "conf_low", "conf_high", "effect", "effect_std_error"]
        return pd.DataFrame(rows, columns=["column", "level", "support", *shares, *figures])

    def curve(self) -> pd.DataFrame:
        """For a range of budgets, what its plan and its best lottery gain over the control."""
        scores, sign, rows = self._scores, self.design.sample.sign, []
        means = np.average(self.costs.amounts[self._train], 0, self._training.weights)
        # The lottery's line bends where one arm for everyone spends the budget.
        most, corners = means.max(), {float(f"{mean:.9g}") for mean in means}
        budgets = corners | {float(f"{share * most:.3g}") for share in _BUDGETS}
        if self.costs.budget is not None and self.costs.budget < most:
            budgets.add(self.costs.budget)
        for budget in self.analysis.settings.runtime.track(sorted(budgets), "Budgets"):
            choice, control = self.choose(0.0, budget), np.eye(scores.n_arms)[0]
            given = choice.chances[self._lines(choice)[self._test]]
            gain = self._table([scores.value(sign * (given - control))]).iloc[0]
            lottery = scores.value(sign * (choice.untargeted - control)).value
            limits = gain[["estimate", "std_error", "conf_low", "conf_high"]]
            rows.append([budget, self._spend(given).value, *limits, lottery])
        figures = ["gain", "std_error", "conf_low", "conf_high", "lottery"]
        return pd.DataFrame(rows, columns=["budget", "spend", *figures])

    def _notes(self, choice: Choice) -> Iterator[str]:
        if not self.analysis.study.covariates:
            yield pipeline.NO_COVARIATES
        spent = (choice.chances[self._lines(choice)] * self.costs.amounts).sum(axis=1)
        if self.costs.budget is not None and not self.analysis.nuisance.has_overlap.all():
            everyone = np.average(spent, weights=self.design.sample.weights)
            yield f"With the rows that lack overlap, the plan would spend {everyone:.3g} a person."

    def _cautions(self, choice: Choice, change: np.ndarray) -> Iterator[str]:
        """A budget that cannot be meant, and a gain that rests on too little."""
        scores, costs = self._scores, self.costs
        if costs.sources and costs.budget is not None and costs.budget > costs.amounts.max() > 0:
            yield DesignWarning.about(
                f"budget={costs.budget:g} is more than any arm costs, so it sets no limit. It is a "
                "mean for each person: divide a total by the number of people.",
                plain="The budget is more than any option costs, so it set no limit on the plan.",
            )
        clusters = pipeline.count_rows(self.analysis).test_clusters
        yield from notes.on_clusters(clusters, split=True)
        # Without rules there is no gain, and the arms' own means are the finding.
        loadings = np.abs(scores.loadings(change if choice.rules else np.ones(scores.n_arms)))
        for arm in np.flatnonzero(np.any(change != 0, axis=0) | (not choice.rules)):
            rows = (scores.arms == arm) & (loadings > 0)
            fault = ""
            if (worth := effective_size(loadings[rows])) < FEW_ROWS:
                fault = f"{count(int(rows.sum()), 'test row')} that bear on it"
                fault += (
                    f", which count as {worth:.0f} after weighting"
                    if worth < rows.sum() - 1
                    else ""
                )
            elif scores.binary and (events := rarer_outcomes(scores.outcome[rows])) < FEW_EVENTS:
                fault = f"{count(events, 'such test row')} with the rarer outcome"
            if fault:
                yield PrecisionWarning.about(
                    f"The intervals may be too narrow: the arm {self.design.apart.levels[arm]!r} "
                    f"has only {fault}. A larger test= share helps.",
                    plain=f"The figures for {quote(self.design.apart.levels[arm])} rest on few "
                    "cases, so they are less sure than their intervals suggest.",
                )
                return


def _groups(column: pd.Series) -> Iterator[tuple[object, np.ndarray]]:
    """A protected column's levels or ranges, each with its rows."""
    levels = as_levels(column).cat.remove_unused_categories()
    if len(levels.cat.categories) > _MOST_LEVELS and not is_levels(column):
        ranks = column.rank(method="min", pct=True)
        for _, values in column.groupby(np.ceil(4 * ranks)):
            low, high = as_levels(values).cat.categories[[0, -1]]
            yield low if low == high else f"{low} to {high}", column.index.isin(values.index)
    else:
        common = levels.value_counts().index[:_MOST_LEVELS]
        for level in (level for level in levels.cat.categories if level in common):
            yield level, (levels == level).to_numpy()
        yield "other levels", (levels.notna() & ~levels.isin(common)).to_numpy()
    yield "missing", column.isna().to_numpy()
