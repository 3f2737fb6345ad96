"""The steps of a plan: choose it on the training rows, and value it on the test rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from crsstat.analyses import pipeline
from crsstat.analyses.analysis import Analysis
from crsstat.analyses.describing import count_rows, describe, remarks
from crsstat.analyses.pipeline import with_storage
from crsstat.analyses.valuing import Choice, Valuation
from crsstat.columns import Value
from crsstat.errors import DesignWarning, Note, PrecisionWarning, count, listing, quote
from crsstat.inference import notes
from crsstat.inference.arms import FEW_EVENTS, Arms, effective_size, rarer_outcomes
from crsstat.inference.cautions import FEW_ROWS
from crsstat.methods.effect.method import Effect
from crsstat.methods.effect.pool import Pool, pool_for
from crsstat.methods.effect.trends import trend_columns
from crsstat.methods.plan.benefits import Benefits, model_benefits
from crsstat.methods.plan.lists import Lister, line_totals, share_out
from crsstat.mistakes.attrition import across_lines
from crsstat.mistakes.costs import (
    on_borrowing,
    on_costs,
    on_outlying,
    on_overspending,
    on_unmatched,
    on_unweighted,
)
from crsstat.nuisance.retention import Retention, retention_weights
from crsstat.records import PlanFindings
from crsstat.rules import RuleSet, simplify
from crsstat.rules.ordered import first_match
from crsstat.study.costs import Costs
from crsstat.study.protected import determines

_BUDGETS = (0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8)


@dataclass(frozen=True)
class Planner:
    """An analysis of several arms, with their costs and the columns that no rule may use."""

    analysis: Analysis
    costs: Costs
    protected: tuple[str, ...]

    @property
    def _levels(self) -> tuple[Value, ...]:
        assert self.analysis.study.sample.arm_levels is not None
        return self.analysis.study.sample.arm_levels.levels

    @cached_property
    def _train(self) -> np.ndarray:
        return np.asarray(self.analysis.study.train & self.analysis.nuisance.has_overlap)

    @cached_property
    def _test(self) -> np.ndarray:
        return np.asarray(self.analysis.study.test & self.analysis.nuisance.has_overlap)

    @cached_property
    def _training(self) -> Arms:
        return self.analysis.scores(self._train).arms

    @cached_property
    def _scores(self) -> Arms:
        return self.analysis.scores(self._test).arms

    @cached_property
    def _costs(self) -> np.ndarray:
        """The costs of the sample's rows."""
        return np.asarray(self.costs.amounts[self.analysis.study.sample.used])

    @cached_property
    def _budget_shares(self) -> np.ndarray:
        """What each row of the data counts for in the budget.

        The training rows stand for everyone, unless some rows were dropped or lack overlap.
        """
        sample = self.analysis.study.sample
        weights = sample.account.population
        if sample.used.all() and self.analysis.nuisance.has_overlap.all():
            weights = weights * self._train
        return np.asarray(weights / weights.sum())

    @cached_property
    def _retention(self) -> Retention:
        """For how many people each row of the data stands, whichever plan is being valued."""
        sample, account = self.analysis.study.sample, self.analysis.study.sample.account
        if sample.used.all():
            return Retention(np.ones(len(sample)))
        modelled = RuleSet()
        if self.analysis.study.covariates:
            pool, benefits = self._model
            modelled = pool.space.rule_set(tuple(term.rule for term in benefits.terms if term.rule))
        # A gap along which the effect differs is a trait, by which the loss must be judged too.
        frame = account.read_by(modelled)
        columns = [trend for _, column in frame.items() for trend in trend_columns(column)]
        return retention_weights(
            matrix=np.reshape(columns, (len(columns), len(frame))).T,
            kept=sample.used,
            weights=account.population,
            clusters=account.clusters,
            runtime=self.analysis.settings.runtime,
        )

    @cached_property
    def _model(self) -> tuple[Pool, Benefits]:
        settings = self.analysis.settings
        pool = pool_for(self.analysis.training(), settings.limits, Effect.pool_size)
        return pool, model_benefits(
            self._training, self.analysis.study.sample.sign, pool, settings.runtime
        )

    def _search(self, rate: float, budget: float) -> tuple[RuleSet, np.ndarray, np.ndarray]:
        """The training rows' rules, and each arm's net benefit in each line and for everyone."""
        costs = self._costs[self._train]
        if not self.analysis.study.covariates:
            spends = np.average(costs, axis=0, weights=self._training.weights)
            gains = self.analysis.study.sample.sign * self._training.arm_means() - rate * spends
            return RuleSet(), gains[None], gains
        pool, benefits = self._model
        lister = Lister(pool, benefits, costs, rate, budget)
        best, frame = lister.best(), self.analysis.study.rule_frame(self._train)
        rules = [simplify(pool.space.rule_set((rule,)), frame)[0] for rule in best.rules]
        return RuleSet(rules), best.benefits, lister.untargeted.benefits[0]

    def choose(self, rate: float, budget: float | None) -> tuple[RuleSet, Choice]:
        """The plan of the training rows, when a unit of cost is worth `rate` of the outcome."""
        limit = np.inf if budget is None else budget
        rules, benefits, arm_gains = self._search(rate, limit)
        shares, amounts = self._budget_shares, self.costs.amounts

        def shared_out(lines: np.ndarray) -> tuple[np.ndarray, float]:
            gains = benefits * np.bincount(lines, shares)[:, None]
            return share_out(gains, line_totals(amounts, lines, shares), limit)

        chances, price = shared_out(self._lines(rules))
        # The budget must also hold if nobody fills in the covariates that were borrowed.
        unfilled = first_match(rules, self.analysis.study.sample.account.frame)
        if self._spend(chances[unfilled], shares) > limit:
            chances, price = shared_out(unfilled)
        # Among everyone, the money can run out before the last rules make any difference.
        while rules and (chances[-2] == chances[-1]).all():
            rules, chances = RuleSet(list(rules)[:-1]), chances[:-1]
        return rules, Choice(chances, arm_gains, limit, uses_up=price > 0)

    def _spend(self, chances: np.ndarray, weights: np.ndarray) -> float:
        """The mean cost, if each row of the data has these chances."""
        return float(np.average((chances * self.costs.amounts).sum(axis=1), weights=weights))

    def _lines(self, rules: RuleSet) -> np.ndarray:
        """The line of every row of the data, once dropped rows have borrowed what they lack."""
        return first_match(rules, self.analysis.study.sample.account.read_by(rules))

    def _valuation(self, rules: RuleSet, choice: Choice, rate: float) -> Valuation:
        """The choice on the test rows, weighted to stand for the dropped rows too.

        The weights are then scaled so that each line has just its share of everyone.
        """
        sample, lines = self.analysis.study.sample, self._lines(rules)
        everyone, test_lines = sample.account.population, lines[sample.used][self._test]

        def growth(by_arm: np.ndarray) -> np.ndarray:
            """For each test row, its line's total over everyone divided by that over kept rows."""
            whole = line_totals(by_arm, lines, everyone)[test_lines]
            kept = line_totals(by_arm, lines, everyone * self._retention.weights)[test_lines]
            return np.asarray(np.divide(whole, kept, out=np.ones(whole.shape), where=kept > 0))

        people = growth(np.ones((len(lines), 1)))
        stands_for = self._retention.weights[sample.used][self._test] * people[:, 0]
        return Valuation(
            choice=choice,
            scores=replace(self._scores, weights=self._scores.weights * stands_for),
            lines=test_lines,
            costs=self._costs[self._test] * (growth(self.costs.amounts) / people).round(9),
            sign=sample.sign,
            rate=rate,
            alpha=self.analysis.settings.alpha,
            test_share=float(self.analysis.study.test.mean()),
        )

    def findings(self) -> PlanFindings:
        """Choose the plan, and say what the test rows make of it."""
        analysis, sample, costs = self.analysis, self.analysis.study.sample, self.costs
        rules, choice = self.choose(costs.rate, costs.budget)
        valuation = self._valuation(rules, choice, costs.rate)
        lines, population = self._lines(rules), sample.account.population
        unfilled = first_match(rules, sample.account.frame)
        borrowing = list(
            on_borrowing(
                moved=(choice.chances[lines] != choice.chances[unfilled]).any(axis=1),
                population=population,
                lacking=sample.account.frame[list(rules.columns)].isna(),
                spend=self._spend(choice.chances[unfilled], population),
                is_share=not costs.sources,
            )
        )
        spend = valuation.row(valuation.spend(valuation.given))
        overspending = []
        if valuation.overspends:
            overspending = [on_overspending(spend["estimate"], choice.budget, not costs.sources)]
        first = [*overspending, *across_lines(sample, rules), *(n for n in borrowing if n.kind)]
        last: list[Note | str] = [*self._notes(), *(n for n in borrowing if not n.kind)]
        said = remarks(analysis, first, [*last, *self._mistakes(rules), *self._cautions(valuation)])
        return PlanFindings(
            description=replace(describe(analysis), method="plan"),
            counts=count_rows(analysis),
            arms=self._levels,
            rules=with_storage(rules, analysis.settings),
            chances=choice.chances,
            untargeted=valuation.untargeted,
            lines=valuation.by_line().assign(
                share=np.bincount(lines, population) / population.sum()
            ),
            values=valuation.values(),
            gain=valuation.row(valuation.gain()),
            effect=valuation.row(valuation.effect(valuation.given)),
            spend=spend,
            against=valuation.table([*map(valuation.gain_over, np.eye(self._scores.n_arms))]),
            reach=valuation.reach(
                protected=sample.account.frame[list(self.protected)],
                lines=lines,
                weights=population,
                test_rows=np.flatnonzero(sample.used)[self._test],
            ),
            reference=valuation.reference,
            costs=costs.sources,
            value=costs.value,
            budget=costs.budget,
            protected=self.protected,
            notes=said.notes,
            warnings=said.warnings,
            doubt=said.doubt,
            overall_spend=self._spend(choice.chances[lines], population),
            overspends=valuation.overspends,
        )

    def curve(self) -> pd.DataFrame:
        """For a range of budgets, what its plan and its best lottery gain over the control."""
        sign, rows = self.analysis.study.sample.sign, []
        means = self._budget_shares @ self.costs.amounts
        # The lottery's line bends where one arm for everyone spends the budget.
        most, corners = means.max(), {float(f"{mean:.9g}") for mean in means}
        budgets = corners | {float(f"{share * most:.3g}") for share in _BUDGETS}
        if self.costs.budget is not None and self.costs.budget < most:
            budgets.add(self.costs.budget)
        for budget in self.analysis.settings.runtime.track(sorted(budgets), "Budgets"):
            valuation = self._valuation(*self.choose(0.0, budget), rate=0.0)
            gain = valuation.row(valuation.gain_over(valuation.control))
            lottery = sign * valuation.effect(valuation.untargeted).value
            limits = gain[["estimate", "std_error", "conf_low", "conf_high"]]
            rows.append([budget, valuation.spend(valuation.given).value, *limits, lottery])
        figures = ["gain", "std_error", "conf_low", "conf_high", "lottery"]
        return pd.DataFrame(rows, columns=["budget", "spend", *figures])

    def _notes(self) -> Iterator[str]:
        sample, labels = self.analysis.study.sample, self.analysis.settings.labels
        if not self.analysis.study.covariates:
            yield pipeline.NO_COVARIATES.text
        if copies := sorted(sample.formula.protected - set(self.protected)):
            names = notes.labelled(copies, labels, 20)
            yield f"Kept out of the rules, as a protected column determines them: {names}."
        if (sample.account.population * ~sample.used).any():
            yield "The test rows are weighted to stand for dropped rows with like covariates too."
        if self.costs.unknown:
            yield f"The mean cost stands in for that of {count(self.costs.unknown, 'dropped row')}."

    def _mistakes(self, rules: RuleSet) -> Iterator[Note]:
        """Costs or a budget that cannot be meant, and rules that give a protected column away."""
        sample, costs = self.analysis.study.sample, self.costs
        if costs.sources and costs.budget is not None and costs.budget > costs.amounts.max() > 0:
            yield DesignWarning.about(
                f"budget={costs.budget:g} is more than any arm costs, so it sets no limit. It is a "
                "mean for each person: divide a total by the number of people.",
                plain="The budget is more than any option costs, so it set no limit on the plan.",
            )
        if costs.budget is not None:
            yield from on_unweighted(sample.account)
        yield from on_outlying(costs)
        yield from on_unmatched(self._retention.unmatched_share)
        rows = self.analysis.nuisance.has_overlap
        scores = self.analysis.scores(rows).arms
        yield from on_costs(self._costs[rows], costs.sources, scores)
        for name in self.protected:
            column = sample.frame[name]
            if proxies := [c for c in rules.columns if determines(sample.frame[c], column)]:
                yield DesignWarning.about(
                    f"The rules use {listing(proxies)}, from which the protected {name!r} can be "
                    "told. Read plan.reach, or add it to protected=.",
                    plain="The plan uses a characteristic that gives away a protected one.",
                )

    def _cautions(self, valuation: Valuation) -> Iterator[Note]:
        """A gain that rests on too little."""
        scores, change = valuation.scores, valuation.given - valuation.untargeted
        has_rules = len(valuation.choice.chances) > 1
        clusters = count_rows(self.analysis).test_clusters
        yield from notes.on_clusters(clusters, split=True)
        # Without rules there is no gain, and the arms' own means are the finding.
        loadings = np.abs(scores.loadings(change if has_rules else np.ones(scores.n_arms)))
        for arm in np.flatnonzero(np.any(change != 0, axis=0) | (not has_rules)):
            rows = (scores.arm == arm) & (loadings > 0)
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
                    f"The intervals may be too narrow: the arm {self._levels[arm]!r} "
                    f"has only {fault}. A larger test= share helps.",
                    plain=f"The figures for {quote(self._levels[arm])} rest on few "
                    "cases, so they are less sure than their intervals suggest.",
                )
                return
