"""What can go wrong with a plan: its costs, its budget, its dropped rows and its proxies."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from crsstat.columns import column_of
from crsstat.errors import DataWarning, DesignWarning, Note, count, listing, quote
from crsstat.inference import notes
from crsstat.inference.arms import Arms, effective_size
from crsstat.inference.estimates import critical_value
from crsstat.mistakes.evidence import FALSE_ALARM, ArmContrast, critical_z, ranges
from crsstat.records import PlanFindings
from crsstat.rules import RuleSet
from crsstat.study.account import Account
from crsstat.study.costs import Costs, valid_costs
from crsstat.study.protected import determines
from crsstat.study.study import Study

# A cost that is out by less than this share is not worth a warning.
_MATERIAL = 0.05


def is_over_budget(spend: float, std_error: float, df: float, budget: float) -> bool:
    """Whether a mean cost is above the budget by more than chance, and by enough to matter."""
    margin = float(critical_value(df, FALSE_ALARM)) * std_error
    return spend - budget > max(margin, _MATERIAL * budget)


def _amount(spend: float, is_share: bool) -> str:
    """A mean cost in words."""
    return f"{spend:.1%} of people" if is_share else f"{spend:.3g} a person"


def on_overspending(spend: float, budget: float, is_share: bool) -> Note:
    """The warning of a plan whose `spend` on the test rows is clearly over its budget."""
    return DesignWarning.note(
        f"On the test rows the plan is over its budget: {_amount(spend, is_share)}, "
        f"for a budget of {_amount(budget, is_share)}. They differ from the rows that chose it. "
        "Choose it on people like those whom it will serve, or lower budget=.",
        plain="",
    )


def on_new_rows(plan: PlanFindings, data: pd.DataFrame, chances: np.ndarray) -> Iterator[str]:
    """The same for new rows with these `chances`. An unknown cost is the arm's mean."""
    if plan.budget is None or not len(data):
        return
    costs = np.tile(plan.values["spend"].to_numpy()[1 : 1 + len(plan.arms)], (len(data), 1))
    for name in dict.fromkeys(source for source in plan.costs if source in data):
        column = column_of(data, name)
        amounts = valid_costs(column)
        yield from _on_unreadable(name, column, amounts)
        known = ~np.isnan(amounts)
        arms = np.array(plan.costs) == name
        costs[np.ix_(known, arms)] = amounts[known, None]
    weights = _weights_of(data, plan.description.weights)
    spend = float(np.average((chances * costs).sum(axis=1), weights=weights))
    # The most that costs can vary if their mean is the budget (Bhatia and Davis 2000).
    variance = plan.budget * max(costs[chances > 0].max() - plan.budget, 0)
    if not is_over_budget(spend, np.sqrt(variance / effective_size(weights)), np.inf, plan.budget):
        return
    yield (
        f"On these rows the plan is over its budget: {_amount(spend, not plan.costs)}, for a "
        f"budget of {_amount(plan.budget, not plan.costs)}. They differ from the rows that chose "
        "it. Choose it on people like these, or lower budget=."
    )


def _on_unreadable(name: str, column: pd.Series, amounts: np.ndarray) -> Iterator[str]:
    """A warning if too many of a column's values gave no `amounts` to check the budget by."""
    unreadable = column[column.notna() & np.isnan(amounts)]
    if len(unreadable) / len(column) >= _MATERIAL:
        yield (
            f"The cost {name!r} is not a number of 0 or more in {count(len(unreadable), 'row')}, "
            f"such as {quote(unreadable.iloc[0])}. The mean cost stands in, so the plan may be "
            "over its budget unseen. Make them numbers."
        )


def _weights_of(data: pd.DataFrame, name: str | None) -> np.ndarray:
    """New rows' weights, with 0 for an unknown one. If they have none, all count alike."""
    if name is None or name not in data:
        return np.ones(len(data))
    weights = np.nan_to_num(valid_costs(column_of(data, name)))
    return weights if weights.any() else np.ones(len(data))


def on_borrowing(
    moved: np.ndarray, population: np.ndarray, lacking: pd.DataFrame, spend: float, is_share: bool
) -> Iterator[Note]:
    """That a borrowed covariate `moved` some dropped rows to other arms than `predict` gives them.

    `lacking` marks the gaps in the rules' columns, and `spend` is the plan's with those gaps.
    """
    share_moved = np.average(moved, weights=population)
    if not share_moved:
        return
    names = listing(list(lacking.columns[lacking[moved].any()]))
    text = (
        f"Dropped rows that also lack {names} borrow it from others, so the figures are for a plan "
        "that knows it. Fill it in before giving them their arms. With the gaps, the plan comes "
        f"to {_amount(spend, is_share)}, and may gain less."
    )
    plain = "The figures assume that what the plan needs to know will be recorded for more people."
    yield Note(text) if share_moved < _MATERIAL else DataWarning.note(text, plain=plain)


def _on_outlying(costs: Costs) -> Iterator[Note]:
    """A warning that some dropped rows' costs were taken for codes, though they may be real."""
    if costs.outlying:
        yield DataWarning.note(
            f"Some dropped rows cost far more than any row that was used: {listing(costs.outlying)}"
            ". That was taken as a code for unknown, and the mean cost stands in. If such costs "
            "are real, the plan spends more than it says: plan for those people apart. If they "
            "are codes, make them missing.",
            plain="Some very high costs were taken to be errors. If they are real, the plan costs "
            "more than it says.",
        )


def _on_unweighted(account: Account) -> Iterator[Note]:
    """A warning if the budget leaves out many rows, for lack of their weights."""
    if (lacking := account.having("missing weight")).mean() >= _MATERIAL:
        yield DesignWarning.note(
            f"The budget leaves out {count(int(lacking.sum()), 'row')} without a weight. It holds "
            "only if the other rows' weights stand for them too. If not, fill in their weights.",
            plain="Some people had no weight, so the plan's cost may not hold for them.",
        )


def on_unmatched(share: float) -> Iterator[Note]:
    """A warning if, for this share of everyone, hardly any row that was kept is like them."""
    if share >= _MATERIAL:
        yield DesignWarning.note(
            f"About {share:.0%} of people are of a kind whose rows were nearly all dropped, as "
            "when a whole site lacks its outcomes. The plan's figures assume that they respond as "
            "the others do. Find their records, or leave them out and plan for them apart.",
            plain=f"For about {share:.0%} of people, the study has almost no results from anyone "
            "like them. The plan's figures assume that they respond as the others do.",
        )


def on_costs(costs: np.ndarray, sources: tuple[str, ...], arms: Arms) -> Iterator[Note]:
    """A warning if an arm's cost is not the same for those who got it, as if it was recorded."""
    clusters = arms.variance.clusters
    varying = np.flatnonzero(np.ptp(costs, axis=0) > 0)
    for arm in varying:
        in_arm = arms.arm == arm
        chance = arms.chance[:, arm]
        contrast = ArmContrast(in_arm - chance, arms.weights, ranges(chance), clusters)
        arm_mean = np.average(costs[in_arm, arm], weights=(arms.weights / chance)[in_arm])
        overall_mean = np.average(costs[:, arm], weights=arms.weights)
        is_material = abs(arm_mean - overall_mean) > _MATERIAL * overall_mean
        if is_material and abs(contrast.test(costs[:, arm])[0]) > critical_z(len(varying)):
            yield DataWarning.note(
                f"The cost ({sources[arm]}) follows the arm: it averages {arm_mean:.3g} among "
                f"those who got one arm, and {overall_mean:.3g} over everyone. If it holds what "
                "was spent, the plan's costs are wrong and its budget will not hold. Give what "
                "each arm would cost for each person, or each arm's mean in a dict. If it was "
                "known beforehand, it helped to decide the arms, so put it in adjust=.",
                plain="The costs seem to be what was spent on each person, and not what an option "
                "would cost. The plan could then cost far more than is stated.",
            )
            return


def on_terms(
    study: Study, costs: Costs, protected: Collection[str], labels: Mapping[str, str]
) -> Iterator[Note]:
    """What stood in for missing columns and rows, and costs or a budget that cannot be meant."""
    sample = study.sample
    if not study.covariates:
        yield Note("No covariate is left to build rules from.")
    if copies := sorted(sample.formula.protected - set(protected)):
        names = notes.labelled(copies, labels, 20)
        yield Note(f"Kept out of the rules, as a protected column determines them: {names}.")
    if (sample.account.population * ~sample.used).any():
        yield Note("The test rows are weighted to stand for dropped rows with like covariates too.")
    if costs.unknown:
        yield Note(f"The mean cost stands in for that of {count(costs.unknown, 'dropped row')}.")
    if costs.sources and costs.budget is not None and costs.budget > costs.amounts.max() > 0:
        yield DesignWarning.note(
            f"budget={costs.budget:g} is more than any arm costs, so it sets no limit. It is a "
            "mean for each person: divide a total by the number of people.",
            plain="The budget is more than any option costs, so it set no limit on the plan.",
        )
    if costs.budget is not None:
        yield from _on_unweighted(sample.account)
    yield from _on_outlying(costs)


def on_proxies(frame: pd.DataFrame, rules: RuleSet, protected: Iterable[str]) -> Iterator[Note]:
    """A warning of rules that give a protected column away."""
    for name in protected:
        if proxies := [c for c in rules.columns if determines(frame[c], frame[name])]:
            yield DesignWarning.note(
                f"The rules use {listing(proxies)}, from which the protected {name!r} can be told. "
                "Read plan.reach, or add it to protected=.",
                plain="The plan uses a characteristic that gives away a protected one.",
            )
