"""The summary of a plan, and the judgements that it shares with the brief."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from crsstat.display import naming
from crsstat.display.document import formatting
from crsstat.display.document.formatting import Scale, percent
from crsstat.display.document.table import Table
from crsstat.display.header import filled, header
from crsstat.display.pages.conclusion import p_is, sentences
from crsstat.display.pages.units import Units
from crsstat.display.summary import Summary
from crsstat.records import PlanFindings

_NO_RULE = "Targeting does not beat that: the training rows support no exception."


def leading_effects(plan: PlanFindings) -> pd.DataFrame:
    """The figures that set a plan's rounding."""
    effects = pd.DataFrame([plan.effect, plan.gain])
    # A plan that treats nobody has no effect with an error.
    return effects if (effects["std_error"] > 0).any() else plan.against.iloc[[1]]


def is_lottery(chances: np.ndarray) -> bool:
    """Whether these chances of each arm leave anything to luck."""
    return bool(np.count_nonzero(chances) > 1)


def offered(chances: np.ndarray, names: Sequence[str]) -> str:
    """One line's arm, or its lottery: 'letter (40% lottery), else none'."""
    arm, *other = np.flatnonzero(chances)[::-1]
    if not other:
        return names[arm]
    return f"{names[arm]} ({chance_text(chances[arm])} lottery), else {names[other[0]]}"


def chance_text(chance: float) -> str:
    """A lottery's chance, with a decimal where it is near either end."""
    return percent(chance, 0 if 0.095 < chance < 0.995 else 1)


def untargeted(plan: PlanFindings, names: Sequence[str]) -> str:
    """The best choice that ignores the covariates, to follow "beats"."""
    if not is_lottery(plan.untargeted):
        return f"giving everyone {offered(plan.untargeted, names)}"
    return f"the best lottery {'that spends as much' if plan.overspends else 'within the budget'}"


def is_better(plan: PlanFindings) -> bool:
    """Whether the test rows show that targeting beats the untargeted choice."""
    return bool(plan.gain["conf_low"] > 0)


def rivals(plan: PlanFindings) -> tuple[list[int], list[int]]:
    """The other arms within the budget that beat the plan, and those that it does not beat."""
    spends = plan.values["spend"].to_numpy()[1:]
    limit = np.inf if plan.budget is None else max(plan.budget, plan.spend["estimate"])
    affordable = np.flatnonzero(spends[: len(plan.arms)] <= limit * (1 + 1e-9))
    others = [int(arm) for arm in affordable if plan.untargeted[arm] < 1]
    ahead = [arm for arm in others if plan.against.at[arm, "conf_high"] < 0]
    return ahead, [k for k in others if k not in ahead and not plan.against.at[k, "conf_low"] > 0]


def spend_scale(plan: PlanFindings) -> Callable[[float], str]:
    """How to write a spend: as money, or as a share if the costs are a head count."""
    if not plan.costs:
        return lambda share: percent(round(share, 9))
    typical = max(plan.spend["estimate"], plan.budget or 0) or plan.values["spend"].max() or 1.0
    return Scale(2 if 0.1 <= typical < 100 else max(1 - math.floor(math.log10(typical)), 0)).number


def spend_range(plan: PlanFindings) -> tuple[float, ...]:
    """The interval of the plan's mean cost. Empty if that is the same in any sample."""
    if not plan.spend["std_error"] > 1e-9 * plan.spend["estimate"]:
        return ()
    return max(plan.spend["conf_low"], 0.0), plan.spend["conf_high"]


def over_budget(plan: PlanFindings) -> str:
    """The sentence for a plan that overspends on the test rows."""
    spend, budget = map(spend_scale(plan), (plan.spend["estimate"], plan.budget or 0.0))
    what = f"spends {spend} a person" if plan.costs else f"treats {spend} of people"
    return f"When tested, the plan is over its budget of {budget}: it {what}."


def summarise_plan(plan: PlanFindings) -> Summary:
    """Lay out a plan: its lines, its value beside its rivals', and whom it reaches."""
    effects = leading_effects(plan)
    units = Units(plan.description, effects)
    scale = naming.effect_scale(effects)
    # A bare 1 or 2 would not read as an arm.
    names = [arm if isinstance(arm, str) else f"arm {arm}" for arm in plan.arms]
    tables = [_lines_table(plan, names, scale), values_table(plan, names, scale)]
    if len(plan.reach):
        tables.append(reach_table(plan, names, scale.estimate))
    return Summary(
        "Treatment Plan",
        tables,
        [*remarks(plan, names), *plan.notes, formatting.star_legend()],
        [str(warning) for warning in plan.warnings],
        facts=_facts(plan),
        conclusion=sentences(_conclusion(plan, units, names), plan.doubt.text),
    )


def terms(plan: PlanFindings) -> dict[str, str]:
    """Those of the cost, the budget, the value and the protected columns that were given."""
    asked = plan.description
    given = {}
    if len(plan.costs) == 2:
        given["Cost"] = plan.costs[1]
    elif plan.costs:
        pairs = zip(plan.arms[1:], plan.costs[1:], strict=True)
        given["Cost"] = ", ".join(f"{arm}: {cost}" for arm, cost in pairs)
    if plan.budget is not None and plan.costs:
        given["Budget"] = f"{plan.budget:,.6g} a person"
    elif plan.budget is not None:
        given["Budget"] = f"{percent(plan.budget)} of people"
    if plan.value is not None:
        given["Value"] = f"{plan.value:,.6g} for a unit of the outcome"
    if plan.protected:
        given["Protected"] = ", ".join(naming.label(asked, name) for name in plan.protected)
    return given


def _facts(plan: PlanFindings) -> list[tuple[str, str]]:
    asked = plan.description
    counts = plan.counts
    lines = {
        "Outcome": f"{naming.outcome(asked)}, {asked.direction} is better",
        "Treatment": f"{naming.label(asked, asked.treatment)} (control: {asked.control})",
        "Rows": f"{counts.train:,} train, {counts.test:,} test, seed {asked.seed}",
        **terms(plan),
    }
    return filled(header(asked, lines, f"{counts.test_clusters or 0:,} in test"))


def _lines_table(plan: PlanFindings, names: list[str], scale: Scale) -> Table:
    texts = [rule.text(plan.description.labels) for rule in plan.rules]
    texts = [f"{number}. {text}" for number, text in enumerate(texts, 1)]
    texts.append("Everyone else" if texts else "Everyone")
    rows = [
        [
            text,
            offered(chances, names),
            percent(line.support),
            scale.estimate(line.effect, line.effect_std_error) if chances[0] < 1 else "",
        ]
        for text, chances, line in zip(texts, plan.chances, plan.lines.itertuples(), strict=True)
    ]
    heading = "Plan (first match)" if len(plan.rules) > 1 else "Plan"
    if not plan.rules:
        return Table([heading, "Arm", "Support"], [row[:3] for row in rows], "llr")
    if math.isnan(plan.overall_spend):
        # Older files have only each line's part in the gain.
        gains = map(scale.estimate, plan.lines["estimate"], plan.lines["std_error"])
        rows = [[*row[:3], gain] for row, gain in zip(rows, gains, strict=True)]
        return Table([heading, "Arm", "Support", "Targeting gain"], rows, "llrr")
    return Table([heading, "Arm", "Support", "Arm less control"], rows, "llrr")


def values_table(plan: PlanFindings, names: Sequence[str], scale: Scale) -> Table:
    """The mean outcome under the plan and its rivals, and the plan's lead over two of them."""
    spend = spend_scale(plan)
    rows = []
    labels = [
        "Plan",
        *(f"Everyone: {name}" for name in names),
        "Lottery, same shares",
        "Best lottery",
    ]
    shown = [
        True,
        *[True] * len(names),
        bool(plan.rules),
        bool(plan.rules) and is_lottery(plan.untargeted),
    ]
    for label, row, is_shown in zip(labels, plan.values.itertuples(), shown, strict=True):
        figures = [scale.number(row.estimate), scale.number(row.std_error), ""]
        if is_shown:
            rows.append(
                [
                    f"  {label}",
                    *figures,
                    scale.interval(row.conf_low, row.conf_high),
                    "",
                    spend(row.spend),
                ]
            )
    sections = {0: "Mean outcome, test rows"}
    if plan.effect["std_error"]:
        sections[len(rows)] = "Comparisons, test rows"
    net = "Gain" if plan.value is None else "Net gain"
    compared = {"Plan less control": plan.effect}
    if plan.value is not None:
        compared["Net gain over control"] = plan.against.iloc[0]
    for label, row in (compared | {f"{net} from targeting": plan.gain}).items():
        figures = [scale.number(row["estimate"]), scale.number(row["std_error"])]
        tested = [
            formatting.p_value(row["p_value"]),
            scale.interval(row["conf_low"], row["conf_high"]),
            formatting.stars(row["p_value"]),
        ]
        if row["std_error"]:
            rows.append([f"  {label}", *figures, *tested, ""])
    level = formatting.confidence(plan.description.alpha)
    header = ["", "coef", "std err", f"P>|{plan.reference}|", f"[{level} CI]", ""]
    return Table(
        [*header, "Spend" if plan.costs else "Treated"], rows, "lrrrrlr", sections=sections
    )


def reach_table(
    plan: PlanFindings, names: Sequence[str], estimate: Callable[[float, float], str]
) -> Table:
    """Each protected group's share in each arm that the plan uses, and what it gains."""
    used = [arm for arm in range(1, len(names)) if plan.chances[:, arm].any()]
    header = [
        "Reach",
        "Support",
        *(f"Gets {names[arm]}" for arm in used),
        "Less control",
    ]
    rows: list[list[str]] = []
    sections = {}
    for column, groups in plan.reach.groupby("column", sort=False):
        sections[len(rows)] = naming.label(plan.description, str(column))
        for _, group in groups.iterrows():
            shares = [percent(group[name]) for name in ("support", *(f"arm {k}" for k in used))]
            figures = [estimate(group["effect"], group["effect_std_error"])]
            figures += [estimate(group["gain"], group["std_error"])] if plan.rules else []
            rows.append([f"  {group['level']}", *shares, *figures])
    return Table([*header, "Targeting gain"] if plan.rules else header, rows, sections=sections)


def remarks(plan: PlanFindings, names: Sequence[str]) -> Iterator[str]:
    """What a gain is measured against, and how sure the spend is."""
    # Older files have no spend over all rows, and their lottery kept to the budget.
    has_spend = plan.budget is not None and not math.isnan(plan.overall_spend)
    if plan.rules:
        net = "" if plan.value is None else ", less the extra cost divided by the value"
        equal = ", with as much to spend" if has_spend else ""
        turned = "fall" if plan.description.direction == "lower" else "rise"
        yield (
            f"The training rows chose the plan. A gain is the {turned} in the outcome{net}, "
            f"against the best choice for everyone alike{equal}: {offered(plan.untargeted, names)}."
        )
    if has_spend:
        verb = "spends {} a person" if plan.costs else "treats {}"
        spend = verb.format(spend_scale(plan)(plan.overall_spend))
        rows = "weighted" if plan.description.weights else f"{plan.counts.given:,}"
        yield f"Over all {rows} rows of the data, the plan {spend}."
    if ends := " to ".join(map(spend_scale(plan), spend_range(plan))):
        what = "spend" if plan.costs else "share treated"
        level = formatting.confidence(plan.description.alpha)
        yield f"On the test rows, the plan's {what} has a {level} interval of {ends}."
    if plan.protected and plan.rules:
        yield "No rule names a protected column, but others can stand in for one."


def _conclusion(plan: PlanFindings, units: Units, names: list[str]) -> str:
    rival = untargeted(plan, names)
    kind = "gain" if plan.value is None else "net gain"
    gain = f"Its {kind} is {units.words(plan.gain['estimate'])} ({p_is(plan.gain['p_value'])})."
    if plan.untargeted[0] == 1 and not plan.rules:
        said = f"treat nobody. {_NO_RULE}"
    elif not plan.rules:
        choice = offered(plan.untargeted, names)
        said = f"give everyone {choice}. {_NO_RULE}"
    elif is_better(plan):
        said = f"targeting beats {rival}. {gain}"
    elif plan.gain["conf_high"] < 0:
        said = f"targeting does worse than {rival}, so do not use this plan. {gain}"
    else:
        said = f"the test rows do not show that targeting beats {rival}. {gain}"
    if plan.overspends:
        said += f" {over_budget(plan)}"
    ahead, level = (" or ".join(names[arm] for arm in arms) for arms in rivals(plan))
    if ahead:
        said += f" On the test rows it is clearly better to give everyone {ahead}."
    elif level and (is_better(plan) or not plan.rules):
        said += f" The test rows do not show that the plan beats giving everyone {level}."
    return f"Conclusion: {said}"
