"""A plan as a brief: a first page that states the decision, and then the method and the tables."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from crsstat.display.brief.appendix import provenance
from crsstat.display.brief.cautions import caveat, for_reader
from crsstat.display.brief.methods import assumptions
from crsstat.display.brief.references import cited_in
from crsstat.display.brief.skeleton import first_page, reader_header
from crsstat.display.brief.voice import Words
from crsstat.display.document.blocks import Block, Facts, Picture, Text
from crsstat.display.document.formatting import percent
from crsstat.display.document.table import Table
from crsstat.display.figures import style
from crsstat.display.figures.budget import budget_figure
from crsstat.display.pages import plan as page
from crsstat.display.pages.units import with_unit
from crsstat.errors import count, joined
from crsstat.records import PlanFindings
from crsstat.rules import RuleSet

_METHOD = (
    "Each person's outcome under every option was estimated by the doubly robust scores of Robins, "
    "Rotnitzky and Zhao (1994), with their models cross-fitted as in Chernozhukov and others "
    "(2018). The search started from the best choice that ignores people's characteristics. It "
    "looked for groups that respond differently to an option, with rules like those of Wang and "
    "Rudin (2022), and kept a rule only if its modelled gain paid for its length and its doubt."
)


class _Speaker:
    """A plan's figures in a reader's words."""

    def __init__(self, plan: PlanFindings, unit: str, currency: str) -> None:
        self.plan = plan
        self.currency = currency
        # The rounding follows the plan's effect alone.
        self.voice = Words(plan.description, page.leading_effects(plan)[:1], unit)
        answers = [self.voice.answer(plan.description.treatment, str(arm)) for arm in plan.arms]
        self.names = [self.voice.mention(str(arm)) for arm in plan.arms]
        if answers == ["no", "yes"]:
            allotted = plan.description.wording.allotted or "treatment"
            self.names = [f"no {allotted}", f"the {allotted}"]

    def money(self, amount: float) -> str:
        return with_unit(page.spend_scale(self.plan)(amount), self.currency)

    def offer(self, chances: np.ndarray) -> str:
        """What one line's people get."""
        arm, *other = np.flatnonzero(chances)[::-1]
        if not other:
            return self.names[arm]
        chance = page.chance_text(chances[arm])
        article = "an" if chance.startswith(("8", "11", "18")) else "a"
        return f"{article} {chance} chance of {self.names[arm]}, by lottery" + (
            f", and otherwise {self.names[other[0]]}" if other[0] else ""
        )

    def change(self, row: pd.Series, sign: int = 1) -> str:
        """An estimate's size, with its interval."""
        low, high = sorted(sign * row[["conf_low", "conf_high"]])
        size = self.voice.amount(sign * row["estimate"])
        return f"{size} ({self.voice.level} interval: {self.voice.span(low, high)})"

    def facts(self) -> dict[str, str]:
        plan = self.plan
        asked = plan.description
        options = [*self.names]
        for arm, cost in list(enumerate(plan.costs))[1:]:
            mean = self.money(plan.values["spend"].iloc[1 + arm])
            options[arm] += f" ({mean}{'' if cost[0].isdigit() else ' on average'})"
        listed = joined(options, "or") if plan.costs or len(options) > 2 else ""
        return reader_header(self.voice, plan.counts, listed, self.budget() or "No limit") | {
            "Treatment": self.voice.label(asked.treatment),
            "Outcome": f"{self.voice.label(asked.outcome)} ({asked.direction} is better)",
        }

    def budget(self) -> str:
        if (budget := self.plan.budget) is None:
            return ""
        return (
            f"{self.money(budget)} a person"
            if self.plan.costs
            else f"Places for {percent(budget, 0)} of people"
        )

    def decision(self) -> str:
        plan = self.plan
        rival = page.untargeted(self.plan, self.names)
        if not plan.rules:
            return (
                f"The best plan found gives everyone {self.offer(plan.untargeted)}. The data give "
                "no good reason to treat different groups differently."
            )
        action = "The best plan found gives different groups different options, as listed below."
        if len(plan.rules) == 1:
            first, others = map(self.offer, plan.chances)
            action = (
                f"Under the best plan found, {self.voice.members(plan.rules[0])} gets {first}. "
                f"Everyone else gets {others}."
            )
        sign = -1 if plan.gain["estimate"] < 0 else 1
        net = "" if plan.value is None else ", after allowing for cost,"
        estimate = f"{'better' if sign > 0 else 'worse'}{net} by {self.change(plan.gain, sign)}"
        if page.is_better(plan):
            return f"{action} This beats {rival}: it does {estimate}."
        if plan.gain["conf_high"] < 0:
            return f"{action} It should not be used: against {rival}, it did {estimate}."
        return f"{action} But it is not shown to beat {rival}: when tested, it did {estimate}."

    def result(self) -> str:
        """What the plan costs and does, beside the control."""
        plan = self.plan
        if (plan.chances[:, 0] == 1).all():
            return "That costs nothing."
        sign = -1 if plan.effect["estimate"] < 0 else 1
        spend = plan.spend["estimate"] if np.isnan(plan.overall_spend) else plan.overall_spend
        cost = f"The plan costs {self.money(spend)} a person on average."
        if not plan.costs:
            cost = f"The plan treats {percent(spend, 0)} of people."
        if plan.overspends:
            cost = page.over_budget(plan)
        return (
            f"{cost} Compared with giving everyone {self.names[0]}, it "
            f"{'raises' if sign > 0 else 'lowers'} {self.voice.measure} by an estimated "
            f"{self.change(plan.effect, sign)}."
        )

    def lines(self) -> list[Block]:
        plan = self.plan
        if len(plan.rules) < 2:
            return []
        people = [*map(self.voice.rules, plan.rules), "Everyone else"]
        items = [
            Text("item", f"{who} ({percent(share, 0)} of people). They get {self.offer(chances)}.")
            for who, share, chances in zip(people, plan.lines["share"], plan.chances, strict=True)
        ]
        order = Text("body", "Each person belongs to the first group in this list that fits them.")
        return [Text("heading", "Who gets what"), order, *items]

    def reach(self, tabled: bool) -> list[Block]:
        plan = self.plan
        shares = self.plan.lines["share"].to_numpy() @ self.plan.chances
        parts = [f"{percent(s, 0)} get {n}" for s, n in zip(shares, self.names, strict=True) if s]
        said = f"Of all people, {joined(parts[::-1])}."
        if plan.protected and plan.rules:
            names = joined([self.voice.quoted(name) for name in plan.protected], "or")
            said += f" No rule uses {names}, but groups can still be reached unevenly."
        if not plan.rules:
            said += " That is the same in every group."
        blocks: list[Block] = [Text("heading", "Who is reached")]
        if not plan.protected or not plan.rules:
            return [*blocks, Text("body", said)]
        if not tabled:
            return [*blocks, Text("body", f"{said} The appendix gives each group's figures.")]
        used = [arm for arm in range(1, len(plan.arms)) if shares[arm]]
        points = " (points)" if self.voice.is_share else ""
        header = ["Group", *(f"Get {self.names[arm]}" for arm in used), f"Plan's effect{points}"]
        rows = [
            [
                f"{self.voice.label(group['column'])}: {self.level(group)}",
                *(percent(group[f"arm {arm}"], 0) for arm in used),
                self.voice.words(group["effect"], unit=False),
            ]
            for _, group in plan.reach.iterrows()
        ]
        return [*blocks, Text("body", said), Table(header, rows)]

    def level(self, group: pd.Series) -> str:
        is_answer = group["column"] in self.voice.asked.yes_no
        return (
            self.voice.answer(group["column"], str(group["level"]))
            if is_answer
            else str(group["level"])
        )

    def certainty(self) -> list[str]:
        plan = self.plan
        counts = self.plan.counts
        points = [
            f"The plan was chosen on {count(counts.train, 'case')}. The figures come from "
            f"{counts.test:,} others, which played no part in that choice. An interval is the "
            "range of values that fit those cases."
        ]
        ahead, level = ([self.names[arm] for arm in arms] for arms in page.rivals(plan))
        if ahead:
            points.append(f"There, giving everyone {joined(ahead, 'or')} clearly beat the plan.")
        elif level:
            points.append(f"The plan is not shown to beat giving everyone {joined(level, 'or')}.")
        if ends := page.spend_range(plan):
            low, high = map(self.money, ends)
            allotted = plan.description.wording.allotted
            share = f"share who get the {allotted}" if allotted else "share treated"
            what = "cost for each person" if plan.costs else share
            points.append(f"Among new people like these, the {what} could be from {low} to {high}.")
        if plan.value is not None:
            is_higher = plan.description.direction == "higher"
            one = "one unit of the outcome"
            if self.voice.is_share and self.voice.horizon:
                # The outcome is the chance of no event.
                one = f"each event {'avoided' if is_higher else 'added'} by {self.voice.horizon}"
            elif self.voice.is_share:
                one = f"each {'added' if is_higher else 'avoided'} case of the outcome"
            worth = with_unit(f"{plan.value:,.6g}", self.currency)
            points.append(f"Costs are weighed by counting {one} as worth {worth}.")
        return points

    def picture(self) -> list[Block]:
        voice = self.voice
        unit = "points" if voice.is_share else voice.unit
        draw = partial(
            budget_figure, self.plan, currency=self.currency, label=f"Gain{unit and f' ({unit})'}"
        )
        change = "fall" if voice.asked.direction == "lower" else "rise"
        caption = (
            f"The gain is the {change} in {voice.measure}, against giving everyone "
            f"{self.names[0]}. Where the solid line is above the dashed one, choosing people did "
            "better than a lottery."
        )
        picture = Picture(style.render(draw, 2.1), style.WIDTH, caption)
        return [Text("heading", "What other budgets would achieve"), picture, Text("note", caption)]


def plan_brief(plan: PlanFindings, title: str | None, unit: str, currency: str) -> list[Block]:
    """The brief, before it is put in any format. What page one has no room for comes later."""
    speaker = _Speaker(plan, unit, currency)
    voice = speaker.voice
    picture = speaker.picture()
    cuts = [(True, picture), (True, []), (False, [])]
    front = first_page(
        title or f"Who should get what? A plan for {voice.quoted(voice.asked.treatment)}",
        speaker.facts(),
        [speaker.decision(), speaker.result(), caveat(voice), for_reader(plan.doubt, voice)],
        (([*speaker.lines(), *speaker.reach(tabled), *shown], 3) for tabled, shown in cuts),
        speaker.certainty(),
        [for_reader(warning, voice) for warning in plan.warnings],
    )
    return [*front, *_methods(voice), *_appendix(plan, [] if picture[0] in front else picture)]


def _methods(voice: Words) -> list[Block]:
    return [
        Text("part", "Methods"),
        Text("body", _METHOD),
        Text("heading", "Assumptions"),
        *(Text("item", assumption) for assumption in assumptions(voice, has_rules=False)),
        Text("item", "Costs. They are known, and would be the same at full scale."),
        Text("heading", "References"),
        *(Text("note", reference) for reference in cited_in(_METHOD)),
    ]


def _appendix(plan: PlanFindings, picture: Sequence[Block]) -> list[Block]:
    summary = page.summarise_plan(plan)
    return [
        Text("heading", "Technical appendix"),
        *summary.tables,
        *(Text("note", note) for note in summary.notes),
        *(Text("warning", warning.text) for warning in plan.warnings),
        *picture,
        Text("heading", "To repeat the analysis"),
        Facts([*provenance(plan.description, RuleSet()), *page.terms(plan).items()]),
    ]
