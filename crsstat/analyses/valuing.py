"""What the test rows make of a plan: its value, its spend, and its gain over a lottery."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from crsstat.columns import as_levels, is_levels
from crsstat.inference.arms import Arms
from crsstat.inference.estimates import NORMAL_DF, Estimate, effect_table
from crsstat.methods.plan.lists import share_out
from crsstat.mistakes.costs import is_over_budget

_COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
# A protected column with more values is shown in quarters, or by its commonest levels.
_MOST_LEVELS = 12


@dataclass(frozen=True)
class Choice:
    """A plan's `chances` of each arm in each line, and what the training rows say of its rivals.

    `arm_gains` is what each arm would gain if everyone had it. The plan `uses_up` its `budget`
    if more would buy more.
    """

    chances: np.ndarray
    arm_gains: np.ndarray
    budget: float
    uses_up: bool


@dataclass(frozen=True)
class Valuation:
    """A choice on the test rows, which have these `scores`, `lines` and `costs` of each arm.

    `sign` turns an outcome into a benefit, and `rate` is the outcome that a unit of cost is worth.
    The test rows are a `test_share` of the rows that were used.
    """

    choice: Choice
    scores: Arms
    lines: np.ndarray
    costs: np.ndarray
    sign: int
    rate: float
    alpha: float
    test_share: float

    @cached_property
    def given(self) -> np.ndarray:
        """Each row's chance of each arm."""
        return np.asarray(self.choice.chances[self.lines])

    @cached_property
    def control(self) -> np.ndarray:
        """The chances that give everyone the control."""
        return np.asarray(np.eye(self.scores.n_arms)[0])

    @cached_property
    def _mean_costs(self) -> np.ndarray:
        return np.asarray(np.average(self.costs, axis=0, weights=self.scores.weights))

    @cached_property
    def overspends(self) -> bool:
        """Whether the plan is clearly over its budget on these rows."""
        spend = self.spend(self.given)
        # The training rows, on which the budget was met, are a sample too.
        std_error = spend.std_error / np.sqrt(1 - self.test_share)
        return is_over_budget(spend.value, std_error, spend.df, self.choice.budget)

    @cached_property
    def _follows_spend(self) -> bool:
        """Whether the rival may spend just what the plan does, and not what the budget says."""
        return self.choice.uses_up or self.spend(self.given).value > self.choice.budget

    @cached_property
    def untargeted(self) -> np.ndarray:
        """The best chances that ignore the covariates, for as much money as the plan has here."""
        if len(self.choice.chances) == 1:
            return np.asarray(self.choice.chances[0])
        limit = self.spend(self.given).value if self._follows_spend else self.choice.budget
        gains, costs = self.choice.arm_gains, self._mean_costs
        best = share_out(gains[None], costs[None], limit)[0][0]
        if not self.overspends:
            return np.asarray(best)
        # A bounty on spending keeps the arms' order, and makes a rival use all the money.
        gains = gains + costs * (1 + np.ptp(gains)) / np.diff(np.unique(costs)).min()
        spender = share_out(gains[None], costs[None], limit)[0][0]
        # Spending can do harm, so the plan must beat the stronger of the two.
        return np.asarray(min(best, spender, key=lambda rival: self.gain_over(rival).value))

    def spend(self, given: np.ndarray) -> Estimate:
        """The mean cost of these chances."""
        return self.scores.variance.mean((given * self.costs).sum(axis=1), self.scores.weights)

    def effect(self, given: np.ndarray, among: np.ndarray | None = None) -> Estimate:
        """The mean outcome under these chances, less that under the control."""
        return self.scores.value(given - self.control, among=among)

    def gain_over(self, rival: np.ndarray, among: np.ndarray | None = None) -> Estimate:
        """What the plan gains over a rival's chances, net of what it costs."""
        return self._net(self.given - rival, self.rate, among)

    def gain(self) -> Estimate:
        """The gain from targeting: the mean of (π − λ)′Γ − r (π − λ)′c, for scores Γ and costs c.

        Where the lottery λ spends what the plan π does, the second term has mean zero. With r as
        the lottery's own return on money, it then allows for λ having been fitted to these rows.
        """
        arms = np.flatnonzero(self.untargeted)
        rate = self.rate
        if len(arms) == 2 and self._follows_spend:
            step = np.diff(np.eye(self.scores.n_arms)[arms], axis=0)[0]
            rate = self.scores.value(self.sign * step).value / (step @ self._mean_costs)
        return self._net(self.given - self.untargeted, rate)

    def _net(self, change: np.ndarray, rate: float, among: np.ndarray | None = None) -> Estimate:
        spent = (change * self.costs).sum(axis=1)
        return self.scores.value(self.sign * change, rate * spent, among)

    @cached_property
    def reference(self) -> str:
        """The distribution behind the tables."""
        scores = self.scores
        few = np.bincount(scores.arm).min() < NORMAL_DF * scores.n_arms
        return "t" if few or scores.variance.units is not None or scores.variance.strata else "z"

    def table(self, estimates: list[Estimate]) -> pd.DataFrame:
        """A row for each estimate."""
        table = effect_table(estimates, self.alpha, self.reference)[_COLUMNS]
        # Where a plan does the same as its rival, the gain is exactly nothing.
        table.loc[(table["estimate"] == 0) & (table["std_error"] == 0), "p_value"] = 1.0
        return table

    def row(self, estimate: Estimate) -> pd.Series:
        """One estimate with its interval."""
        return self.table([estimate]).iloc[0].rename(None)

    def by_line(self) -> pd.DataFrame:
        """Each line's gain over the untargeted choice, its support, and its arm's own effect."""
        members = [self.lines == line for line in range(len(self.choice.chances))]
        arms = np.eye(self.scores.n_arms)
        effects = [
            self.effect(arms[np.flatnonzero(chances)[-1]], rows)
            for chances, rows in zip(self.choice.chances, members, strict=True)
        ]
        return self.table([self.gain_over(self.untargeted, rows) for rows in members]).assign(
            support=[np.average(rows, weights=self.scores.weights) for rows in members],
            effect=[effect.value for effect in effects],
            effect_std_error=[effect.std_error for effect in effects],
        )

    def values(self) -> pd.DataFrame:
        """The plan, each arm for all, a lottery with its shares, and the untargeted choice."""
        shares = np.average(self.given, axis=0, weights=self.scores.weights)
        options = [self.given, *np.eye(self.scores.n_arms), shares, self.untargeted]
        table = self.table([self.scores.value(option) for option in options])
        return table.assign(spend=[self.spend(option).value for option in options])

    def reach(
        self, protected: pd.DataFrame, lines: np.ndarray, weights: np.ndarray, test_rows: np.ndarray
    ) -> pd.DataFrame:
        """A row for each level of each protected column.

        The shares need no outcome, so they are of all rows of the data, which have these `lines`
        and `weights`. The effects are of those at the positions `test_rows`.
        """
        given, rows = self.choice.chances[lines], []
        for name, column in protected.items():
            for level, members in _groups(column):
                if not (support := np.average(members, weights=weights)):
                    continue
                inside = members[test_rows]
                effect = self.effect(self.given, inside)
                gain = self.row(self.gain_over(self.untargeted, inside))
                chances = np.average(given, axis=0, weights=weights * members)
                limits = gain[["estimate", "std_error", "conf_low", "conf_high"]]
                rows.append(
                    [name, level, support, *chances, *limits, effect.value, effect.std_error]
                )
        shares = [f"arm {arm}" for arm in range(self.scores.n_arms)]
        figures = ["gain", "std_error", "conf_low", "conf_high", "effect", "effect_std_error"]
        return pd.DataFrame(rows, columns=["column", "level", "support", *shares, *figures])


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
