"""What each arm costs, what the outcome is worth, and how much may be spent."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crsstat.errors import CRSError, check_number, count, listing
from crsstat.formula.finite import finite_numbers
from crsstat.study import row_arguments
from crsstat.study.coding import by_arm
from crsstat.study.sample import ArmLevels, Sample

_FAR_BEYOND = 10


@dataclass(frozen=True)
class Costs:
    """The cost under each arm for every row of the data, dropped ones too.

    `sources` names them, and is empty if none was given. So many dropped rows had `unknown` costs.
    Those include the `outlying` amounts, which were taken for codes.
    """

    amounts: np.ndarray
    sources: tuple[str, ...]
    value: float | None
    budget: float | None
    unknown: int
    outlying: tuple[float, ...]

    @property
    def rate(self) -> float:
        """The outcome that a unit of cost is worth. Without a `value`, money only has a limit."""
        return 0.0 if self.value is None else 1 / self.value


def check_terms(cost: Any, value: float | None, budget: float | None) -> None:
    """Refuse, before any data is opened, a cost that cannot be weighed against anything."""
    if value is not None:
        check_number("value", value, 0)
    if budget is not None:
        check_number("budget", budget, 0, closed=True)
    if cost is not None and value is None and budget is None:
        raise CRSError(
            "cost= needs something to be weighed against. Give value=, what one unit of the "
            "outcome is worth in the cost's units, or budget=, the most to spend for each person."
        )
    if cost is None and budget is not None and budget > 1:
        raise CRSError(
            f"Without cost=, budget= is the share of people to treat; got {budget:g}. Give a share "
            "such as 0.2, or say what each arm costs with cost=."
        )


def read_costs(
    cost: Any, value: float | None, budget: float | None, data: pd.DataFrame, sample: Sample
) -> Costs:
    """Read `cost=`: a number or a column for all arms but the control, or a dict of either."""
    arms = sample.arm_levels
    assert arms is not None
    used = sample.used
    others = range(1, len(arms.levels))
    stated = dict.fromkeys(others, 1 if cost is None else cost)
    if isinstance(cost, Mapping):
        stated = by_arm("cost", cost, arms.levels)
    if lacking := [arms.levels[arm] for arm in others if arm not in stated]:
        raise CRSError(
            f"cost= has no cost for {listing(lacking)}. Give one for each arm but the control, or "
            "name the arms to consider with treated=."
        )
    amounts = np.zeros((len(data), len(arms.levels)))
    for arm, given in stated.items():
        amounts[:, arm] = _amounts(given, data, used, arms, stated)
    # A lost row may hold a code for unknown, such as 9999.
    is_outlying = amounts > _FAR_BEYOND * amounts[used].max(axis=0)
    outlying = tuple(
        np.unique(amounts[is_outlying & (sample.account.population > 0)[:, None]]).tolist()
    )
    amounts[is_outlying] = np.nan
    unknown = np.isnan(amounts)
    amounts = np.where(unknown, np.nanmean(amounts, axis=0), amounts)
    if amounts[used, 0].any():
        raise CRSError(
            f"The control, {arms.levels[0]!r}, must cost 0. Give the other arms' costs beyond it."
        )
    sources = () if cost is None else ("0", *(str(row_arguments.source(stated[k])) for k in others))
    value, budget = (None if number is None else float(number) for number in (value, budget))
    amounts[:, 0] = 0
    return Costs(amounts, sources, value, budget, int(unknown.any(axis=1).sum()), outlying)


def _amounts(
    given: Any, data: pd.DataFrame, used: np.ndarray, arms: ArmLevels, arm_costs: Mapping[int, Any]
) -> np.ndarray | float:
    if given is None or isinstance(given, numbers.Real):
        if given is None or isinstance(given, bool) or not 0 <= float(given) < np.inf:
            raise CRSError(
                f"A cost must be a number of 0 or more, or a column; got {given!r}. Count any "
                "saving in the outcome instead."
            )
        return float(given)
    name = f"cost ({row_arguments.source(given)})"
    stated = row_arguments.per_row("cost", given, data)
    amounts = finite_numbers(name, stated[used])
    known = ~np.isnan(amounts)
    controls = amounts[arms.codes == 0]
    if amounts[known].any() and not np.nan_to_num(controls).any():
        means = pd.Series(amounts).groupby(arms.codes).mean()
        # Arms that have a cost of their own keep it.
        example = ", ".join(
            f"{arms.levels[arm]!r}: {cost if isinstance(cost, numbers.Real) else means[arm]:.3g}"
            for arm, cost in arm_costs.items()
            if arm and (isinstance(cost, numbers.Real) or means[arm] >= 0)
        )
        raise CRSError(
            f"{name} is nothing for every control, so it seems to hold what was spent. A plan "
            "needs what an arm would cost for each person, whether or not they got it. Give that, "
            f"or each arm's mean, as in cost={{{example}}}."
        )
    if not known.all():
        raise CRSError(
            f"{name} is missing in {count(int((~known).sum()), 'row')}. Fill in what the arm would "
            "cost for them, or drop those rows."
        )
    if amounts.min() < 0:
        raise CRSError(
            f"{name} is negative in {count(int((amounts < 0).sum()), 'row')}, down to "
            f"{amounts.min():g}. Make any code for unknown a real cost, and count any saving in "
            "the outcome instead."
        )
    everyone = valid_costs(stated)
    everyone[used] = amounts
    return everyone


def valid_costs(column: pd.Series) -> np.ndarray:
    """A column's costs, with NaN for whatever is no cost."""
    amounts = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float)
    return np.where(np.isfinite(amounts) & (amounts >= 0), amounts, np.nan)
