"""The steps of a plan: choose it on the training rows, and value it on the test rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from crsstat.analyses.analysis import Analysis
from crsstat.analyses.describing import count_rows, describe, remarks
from crsstat.analyses.pipeline import with_storage
from crsstat.analyses.training import rule_frame
from crsstat.analyses.valuing import Choice, Tested, Valuation
from crsstat.errors import Note, PrecisionWarning, Remarks, count, quote
from crsstat.inference import notes
from crsstat.inference.arms import FEW_EVENTS, Arms, effective_size, rarer_outcomes
from crsstat.inference.cautions import FEW_ROWS, no_effect
from crsstat.inference.scores import Scores
from crsstat.methods.effect.method import Effect
from crsstat.methods.effect.pool import Pool, pool_for
from crsstat.methods.effect.trends import trend_matrix
from crsstat.methods.plan.benefits import Benefits, model_benefits, stacked_arms
from crsstat.methods.plan.lists import Lister, line_totals, share_out
from crsstat.mistakes.attrition import across_lines
from crsstat.mistakes.plans import (
    on_borrowing,
    on_costs,
    on_overspending,
    on_proxies,
    on_terms,
    on_unmatched,
)
from crsstat.nuisance.retention import Retention, retention_weights
from crsstat.records import PlanFindings
from crsstat.rules import RuleSet, simplify
from crsstat.rules.ordered import first_match
from crsstat.study.account import Account
from crsstat.study.costs import Costs
from crsstat.study.sample import Sample

_BUDGETS = (0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8)


@dataclass(frozen=True)
class Planner:
    """An analysis of several arms, with each imputation's costs and the columns barred from rules.

    The budget is met over everyone: all rows of the data, with the imputations one below the other.
    """

    analysis: Analysis
    costs: tuple[Costs, ...]
    protected: tuple[str, ...]

    @property
    def _sample(self) -> Sample:
        return self.analysis.study.sample

    @property
    def _accounts(self) -> list[Account]:
        return [design.sample.account for design in self.analysis.designs]

    @cached_property
    def _train(self) -> np.ndarray:
        return np.asarray(self.analysis.study.train & self.analysis.nuisance.has_overlap)

    @cached_property
    def _test(self) -> np.ndarray:
        return np.asarray(self.analysis.study.test & self.analysis.nuisance.has_overlap)

    @cached_property
    def _training_arms(self) -> list[Arms]:
        return [scores.arms for scores in self.analysis.searched.scores(self._train).imputations]

    @cached_property
    def _test_scores(self) -> tuple[Scores, ...]:
        return self.analysis.scores(self._test).imputations

    @cached_property
    def _amounts(self) -> np.ndarray:
        """Everyone's cost under each arm."""
        return np.vstack([costs.amounts for costs in self.costs])

    @cached_property
    def _population(self) -> np.ndarray:
        """Everyone's weight."""
        return np.tile(self._sample.account.population, len(self.costs))

    @cached_property
    def _budget_shares(self) -> np.ndarray:
        """What everyone counts for in the budget.

        The training rows stand for all, unless some rows were dropped or lack overlap.
        """
        weights = self._population
        if self._sample.used.all() and self.analysis.nuisance.has_overlap.all():
            weights = weights * np.tile(self._train, len(self.costs))
        return np.asarray(weights / weights.sum())

    def _lines(self, rules: RuleSet) -> np.ndarray:
        """Everyone's line, once dropped rows have borrowed what they lack."""
        return np.concatenate([first_match(rules, a.read_by(rules)) for a in self._accounts])

    def _recorded(self, columns: Iterable[str]) -> pd.DataFrame:
        """Everyone's values, with their gaps."""
        frames = [account.frame[list(columns)] for account in self._accounts]
        return pd.concat(frames, ignore_index=True)

    def _spend(self, chances: np.ndarray, weights: np.ndarray) -> float:
        """The mean cost, if everyone has these chances."""
        return float(np.average((chances * self._amounts).sum(axis=1), weights=weights))

    @cached_property
    def _retentions(self) -> list[Retention]:
        """For how many people each row of the data stands, whichever plan is being valued."""
        used = self._sample.used
        if used.all():
            return [Retention(np.ones(len(used)))] * len(self.costs)
        modelled = RuleSet()
        if self.analysis.study.covariates:
            pool, benefits = self._model
            modelled = pool.space.rule_set(tuple(term.rule for term in benefits.terms if term.rule))
        runtime = self.analysis.settings.runtime
        # A gap along which the effect differs is a trait, by which the loss must be judged too.
        return [
            retention_weights(
                trend_matrix(a.read_by(modelled)), used, a.population, a.clusters, runtime
            )
            for a in self._accounts
        ]

    @cached_property
    def _model(self) -> tuple[Pool, Benefits]:
        settings = self.analysis.settings
        pool = pool_for(self.analysis.training(), settings.limits, Effect.pool_size)
        return pool, model_benefits(self._training_arms, self._sample.sign, pool, settings.runtime)

    def _search(self, rate: float, budget: float) -> tuple[RuleSet, np.ndarray, np.ndarray]:
        """The training rows' rules, and each arm's net benefit in each line and for everyone."""
        study = self.analysis.study
        designs = self.analysis.searched.designs
        rows = np.flatnonzero(self._sample.used)[self._train]
        costs = np.vstack([costs.amounts[rows] for costs in self.costs[: len(designs)]])
        if not study.covariates:
            training = stacked_arms(self._training_arms)
            spends = np.average(costs, axis=0, weights=training.weights)
            gains = self._sample.sign * training.arm_means() - rate * spends
            return RuleSet(), gains[None], gains
        pool, benefits = self._model
        lister = Lister(pool, benefits, costs, rate, budget)
        best = lister.best()
        frame = rule_frame(study, designs, self._train)
        rules = [simplify(pool.space.rule_set((rule,)), frame)[0] for rule in best.rules]
        return RuleSet(rules), best.benefits, lister.untargeted.benefits[0]

    def choose(self, rate: float, budget: float | None) -> tuple[RuleSet, Choice]:
        """The plan of the training rows, when a unit of cost is worth `rate` of the outcome."""
        limit = np.inf if budget is None else budget
        rules, benefits, arm_gains = self._search(rate, limit)
        shares = self._budget_shares

        def shared_out(lines: np.ndarray) -> tuple[np.ndarray, float]:
            gains = benefits * np.bincount(lines, shares)[:, None]
            return share_out(gains, line_totals(self._amounts, lines, shares), limit)

        chances, price = shared_out(self._lines(rules))
        # The budget must also hold if nobody fills in the covariates that were borrowed.
        unfilled = first_match(rules, self._recorded(rules.columns))
        if self._spend(chances[unfilled], shares) > limit:
            chances, price = shared_out(unfilled)
        # Among everyone, the money can run out before the last rules make any difference.
        while rules and (chances[-2] == chances[-1]).all():
            rules = RuleSet(list(rules)[:-1])
            chances = chances[:-1]
        return rules, Choice(chances, arm_gains, limit, uses_up=price > 0)

    def _valuation(self, rules: RuleSet, choice: Choice, rate: float) -> Valuation:
        lines = np.split(self._lines(rules), len(self.costs))
        return Valuation(
            choice=choice,
            imputations=tuple(
                map(self._tested, self._test_scores, lines, self.costs, self._retentions)
            ),
            sign=self._sample.sign,
            rate=rate,
            alpha=self.analysis.settings.alpha,
            test_share=float(self.analysis.study.test.mean()),
        )

    def _tested(
        self, scores: Scores, lines: np.ndarray, costs: Costs, retention: Retention
    ) -> Tested:
        """One imputation's test rows, weighted to stand for the dropped rows too.

        The weights are then scaled so that each line has just its share of everyone.
        """
        arms = scores.arms
        everyone = self._sample.account.population
        rows = np.flatnonzero(self._sample.used)[self._test]

        def growth(by_arm: np.ndarray) -> np.ndarray:
            """For each test row, its line's total over everyone divided by that over kept rows."""
            whole = line_totals(by_arm, lines, everyone)[lines[rows]]
            kept = line_totals(by_arm, lines, everyone * retention.weights)[lines[rows]]
            return np.asarray(np.divide(whole, kept, out=np.ones(whole.shape), where=kept > 0))

        people = growth(np.ones((len(lines), 1)))
        weighted = replace(arms, weights=arms.weights * (retention.weights[rows] * people[:, 0]))
        amounts = costs.amounts[rows] * (growth(costs.amounts) / people).round(9)
        return Tested(weighted, lines[rows], amounts, scores.blind_spot)

    def findings(self) -> PlanFindings:
        """Choose the plan, and say what the test rows make of it."""
        analysis = self.analysis
        costs = self.costs[0]
        population = self._population
        assert self._sample.arm_levels is not None
        rules, choice = self.choose(costs.rate, costs.budget)
        valuation = self._valuation(rules, choice, costs.rate)
        lines = self._lines(rules)
        said = self._remarks(rules, valuation)
        return PlanFindings(
            description=replace(describe(analysis), method="plan"),
            counts=count_rows(analysis),
            arms=self._sample.arm_levels.levels,
            rules=with_storage(rules, analysis.settings),
            chances=choice.chances,
            untargeted=valuation.untargeted,
            lines=valuation.by_line().assign(
                share=np.bincount(lines, population) / population.sum()
            ),
            values=valuation.values(),
            gain=valuation.row(valuation.gain()),
            effect=valuation.row(valuation.effect(choice.chances)),
            spend=valuation.row(valuation.spend(choice.chances)),
            against=valuation.table([*map(valuation.gain_over, valuation.arms)]),
            reach=valuation.reach(
                protected=self._recorded(self.protected),
                lines=lines,
                weights=population,
                test_rows=np.flatnonzero(self._sample.used)[self._test],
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
        means = self._budget_shares @ self._amounts
        given = self.costs[0].budget
        # The lottery's line bends where one arm for everyone spends the budget.
        budgets = {float(f"{mean:.9g}") for mean in means}
        budgets |= {float(f"{share * means.max():.3g}") for share in _BUDGETS}
        if given is not None and given < means.max():
            budgets.add(given)
        rows = []
        for budget in self.analysis.settings.runtime.track(sorted(budgets), "Budgets"):
            rules, choice = self.choose(0.0, budget)
            valuation = self._valuation(rules, choice, rate=0.0)
            gain = valuation.row(valuation.gain_over(valuation.arms[0]))
            lottery = self._sample.sign * valuation.effect(valuation.untargeted).value
            limits = gain[["estimate", "std_error", "conf_low", "conf_high"]]
            rows.append([budget, valuation.spend(choice.chances).value, *limits, lottery])
        figures = ["gain", "std_error", "conf_low", "conf_high", "lottery"]
        return pd.DataFrame(rows, columns=["budget", "spend", *figures])

    def _remarks(self, rules: RuleSet, valuation: Valuation) -> Remarks:
        analysis = self.analysis
        costs = self.costs[0]
        choice = valuation.choice
        recorded = self._recorded(rules.columns)
        unfilled = choice.chances[first_match(rules, recorded)]
        borrowing = on_borrowing(
            moved=(choice.chances[self._lines(rules)] != unfilled).any(axis=1),
            population=self._population,
            lacking=recorded.isna(),
            spend=self._spend(unfilled, self._population),
            is_share=not costs.sources,
        )
        first = [*_on_blind_lines(valuation), *across_lines(self._sample, rules)]
        if valuation.overspends:
            spend = valuation.spend(choice.chances).value
            first.insert(0, on_overspending(spend, choice.budget, not costs.sources))
        last = [*on_terms(analysis.study, costs, self.protected, analysis.settings.labels)]
        for note in borrowing:
            (first if note.kind else last).append(note)
        last += on_unmatched(max(retention.unmatched_share for retention in self._retentions))
        rows = analysis.nuisance.has_overlap
        amounts = costs.amounts[self._sample.used][rows]
        last += on_costs(
            amounts, costs.sources, analysis.design.scores(analysis.nuisance, rows).arms
        )
        last += on_proxies(self._sample.frame, rules, self.protected)
        last += notes.on_clusters(count_rows(analysis).test_clusters, split=True)
        last += _on_thin_arm(valuation, self._sample)
        return remarks(analysis, first, last)


def _on_blind_lines(valuation: Valuation) -> Iterator[Note]:
    """Lines whose outcomes were not seen, though the plan's value and gain count them."""
    for line, reason in valuation.blind_spots.items():
        yield no_effect(f"line {line + 1} of the plan", reason)
    if valuation.blind_spots:
        yield Note(
            "A line's outcomes were not seen in full, so the plan's figures may be far off.",
            is_doubt=True,
        )


def _on_thin_arm(valuation: Valuation, sample: Sample) -> Iterator[Note]:
    """A gain that rests on too few of an arm's test rows."""
    assert sample.arm_levels is not None
    tested = valuation.imputations[0]
    arms = tested.arms
    chances = valuation.choice.chances
    # Without rules there is no gain, and the arms' own means are the finding.
    change = chances - valuation.untargeted if len(chances) > 1 else np.ones_like(chances)
    loadings = np.abs(arms.loadings(tested.given(change)))
    for arm in np.flatnonzero(tested.given(change).any(axis=0)):
        rows = (arms.arm == arm) & (loadings > 0)
        level = sample.arm_levels.levels[arm]
        fault = ""
        if (worth := effective_size(loadings[rows])) < FEW_ROWS:
            fault = f"{count(int(rows.sum()), 'test row')} that bear on it"
            if worth < rows.sum() - 1:
                fault += f", which count as {worth:.0f} after weighting"
        elif arms.binary and (events := rarer_outcomes(arms.outcome[rows])) < FEW_EVENTS:
            fault = f"{count(events, 'such test row')} with the rarer outcome"
        if fault:
            yield PrecisionWarning.note(
                f"The intervals may be too narrow: the arm {level!r} has only {fault}. A larger "
                "test= share helps.",
                plain=f"The figures for {quote(level)} rest on few cases, so they are less sure "
                "than their intervals suggest.",
            )
            return
