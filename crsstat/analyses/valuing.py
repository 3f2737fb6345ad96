"""What the test rows make of a plan: its value, its spend, and its gain over a lottery."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from crsstat.columns import as_levels, is_levels
from crsstat.inference import rubin
from crsstat.inference.arms import Arms
from crsstat.inference.estimates import NORMAL_DF, Estimate, effect_table
from crsstat.methods.plan.lists import share_out
from crsstat.mistakes.plans import is_over_budget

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


class Tested(NamedTuple):
    """One imputation's n test rows: their `arms`, their `lines`, and their (n, K) `costs`.

    `blind_spot` is that of their scores.
    """

    arms: Arms
    lines: np.ndarray
    costs: np.ndarray
    blind_spot: Callable[[np.ndarray], str]

    def given(self, chances: np.ndarray) -> np.ndarray:
        """Each row's chance of each arm, from each line's or from everyone's."""
        return chances[self.lines] if chances.ndim == 2 else chances


@dataclass(frozen=True)
class Valuation:
    """A choice on the test rows of each of the `imputations`, pooled by Rubin's rules.

    Chances of each arm are given for each line, or alike for everyone. `sign` turns an outcome
    into a benefit, and `rate` is the outcome that a unit of cost is worth. The test rows are a
    `test_share` of the rows that were used.
    """

    choice: Choice
    imputations: tuple[Tested, ...]
    sign: int
    rate: float
    alpha: float
    test_share: float

    @cached_property
    def arms(self) -> np.ndarray:
        """The chances that give everyone one arm, as a row for each. The control comes first."""
        return np.eye(self.choice.chances.shape[1])

    def _mean(self, values: Callable[[Tested], np.ndarray]) -> np.ndarray:
        means = [np.average(values(t), axis=0, weights=t.arms.weights) for t in self.imputations]
        return np.asarray(np.mean(means, axis=0))

    @cached_property
    def _mean_costs(self) -> np.ndarray:
        return self._mean(lambda tested: tested.costs)

    @cached_property
    def overspends(self) -> bool:
        """Whether the plan is clearly over its budget on these rows."""
        spend = self.spend(self.choice.chances)
        # The training rows, on which the budget was met, are a sample too.
        std_error = spend.std_error / np.sqrt(1 - self.test_share)
        return is_over_budget(spend.value, std_error, spend.df, self.choice.budget)

    @cached_property
    def _follows_spend(self) -> bool:
        """Whether the rival may spend just what the plan does, and not what the budget says."""
        return self.choice.uses_up or self.spend(self.choice.chances).value > self.choice.budget

    @cached_property
    def untargeted(self) -> np.ndarray:
        """The best chances that ignore the covariates, for as much money as the plan has here."""
        choice = self.choice
        if len(choice.chances) == 1:
            return np.asarray(choice.chances[0])
        limit = self.spend(choice.chances).value if self._follows_spend else choice.budget
        costs = self._mean_costs
        best = share_out(choice.arm_gains[None], costs[None], limit)[0][0]
        if not self.overspends:
            return np.asarray(best)
        # A bounty on spending keeps the arms' order, and makes a rival use all the money.
        bounty = (1 + np.ptp(choice.arm_gains)) / np.diff(np.unique(costs)).min()
        spender = share_out((choice.arm_gains + bounty * costs)[None], costs[None], limit)[0][0]
        # Spending can do harm, so the plan must beat the stronger of the two.
        return np.asarray(min(best, spender, key=lambda rival: self.gain_over(rival).value))

    def spend(self, chances: np.ndarray) -> Estimate:
        """The mean cost of these chances."""
        return rubin.pool(
            [
                t.arms.variance.mean((t.given(chances) * t.costs).sum(axis=1), t.arms.weights)
                for t in self.imputations
            ]
        )

    def value(
        self, chances: np.ndarray, rate: float = 0.0, among: np.ndarray | None = None
    ) -> Estimate:
        """The mean outcome under these chances, less their cost at this `rate`.

        `among` marks a group, as imputations by rows.
        """
        values = []
        for place, tested in enumerate(self.imputations):
            given = tested.given(chances)
            cost = rate * (given * tested.costs).sum(axis=1)
            values.append(tested.arms.value(given, cost, None if among is None else among[place]))
        return rubin.pool(values)

    def effect(self, chances: np.ndarray, among: np.ndarray | None = None) -> Estimate:
        """The mean outcome under these chances, less that under the control."""
        return self.value(chances - self.arms[0], among=among)

    def gain_over(self, rival: np.ndarray, among: np.ndarray | None = None) -> Estimate:
        """What the plan gains over a rival's chances, net of what it costs."""
        return self.value(self.sign * (self.choice.chances - rival), self.sign * self.rate, among)

    def gain(self) -> Estimate:
        """The gain from targeting: the mean of (π − λ)′Γ − r (π − λ)′c, for scores Γ and costs c.

        Where the lottery λ spends what the plan π does, the second term has mean zero. With r as
        the lottery's own return on money, it then allows for λ having been fitted to these rows.
        """
        drawn = self.arms[np.flatnonzero(self.untargeted)]
        rate = self.rate
        if len(drawn) == 2 and self._follows_spend:
            step = drawn[1] - drawn[0]
            rate = self.value(self.sign * step).value / (step @ self._mean_costs)
        return self.value(self.sign * (self.choice.chances - self.untargeted), self.sign * rate)

    @cached_property
    def reference(self) -> str:
        """The distribution behind the tables."""
        arms = self.imputations[0].arms
        is_small = np.bincount(arms.arm).min() < NORMAL_DF * arms.n_arms
        is_grouped = arms.variance.units is not None or arms.variance.strata
        return "t" if is_small or is_grouped or self.imputations[1:] else "z"

    def table(self, estimates: list[Estimate]) -> pd.DataFrame:
        """A row for each estimate."""
        table = effect_table(estimates, self.alpha, self.reference)[_COLUMNS]
        # Where a plan does the same as its rival, the gain is exactly nothing.
        table.loc[(table["estimate"] == 0) & (table["std_error"] == 0), "p_value"] = 1.0
        return table

    def row(self, estimate: Estimate) -> pd.Series:
        """One estimate with its interval."""
        return self.table([estimate]).iloc[0].rename(None)

    @cached_property
    def blind_spots(self) -> dict[int, str]:
        """The lines whose rows cannot show an effect in the arms that bear on them, and why."""
        reasons = {}
        for line, chances in enumerate(self.choice.chances):
            bears = chances + self.untargeted + self.arms[0] > 0
            for tested in self.imputations:
                if reason := tested.blind_spot((tested.lines == line) & bears[tested.arms.arm]):
                    reasons[line] = reason
        return reasons

    def by_line(self) -> pd.DataFrame:
        """Each line's gain over the untargeted choice, its support, and its arm's own effect."""
        lines = np.array([tested.lines for tested in self.imputations])
        members = [lines == line for line in range(len(self.choice.chances))]
        effects = [
            self.effect(self.arms[np.flatnonzero(chances)[-1]], rows)
            for chances, rows in zip(self.choice.chances, members, strict=True)
        ]
        table = self.table([self.gain_over(self.untargeted, rows) for rows in members]).assign(
            support=self._mean(lambda tested: tested.given(np.eye(len(members)))),
            effect=[effect.value for effect in effects],
            effect_std_error=[effect.std_error for effect in effects],
        )
        table.loc[list(self.blind_spots), table.columns != "support"] = np.nan
        return table

    def values(self) -> pd.DataFrame:
        """The plan, each arm for all, a lottery with its shares, and the untargeted choice."""
        shares = self._mean(lambda tested: tested.given(self.choice.chances))
        options = [self.choice.chances, *self.arms, shares, self.untargeted]
        table = self.table([self.value(option) for option in options])
        return table.assign(spend=[self.spend(option).value for option in options])

    def reach(
        self, protected: pd.DataFrame, lines: np.ndarray, weights: np.ndarray, test_rows: np.ndarray
    ) -> pd.DataFrame:
        """A row for each level of each protected column.

        The shares need no outcome, so they are of all rows of all imputations, which have these
        `lines` and `weights`. The effects are of each one's rows at the positions `test_rows`.
        """
        given = self.choice.chances[lines]
        rows = []
        for name, column in protected.items():
            for level, members in _groups(column):
                if not (support := np.average(members, weights=weights)):
                    continue
                inside = members.reshape(len(self.imputations), -1)[:, test_rows]
                effect = self.effect(self.choice.chances, inside)
                gain = self.row(self.gain_over(self.untargeted, inside))
                chances = np.average(given, axis=0, weights=weights * members)
                limits = gain[["estimate", "std_error", "conf_low", "conf_high"]]
                rows.append(
                    [name, level, support, *chances, *limits, effect.value, effect.std_error]
                )
        shares = [f"arm {arm}" for arm in range(len(self.arms))]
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
