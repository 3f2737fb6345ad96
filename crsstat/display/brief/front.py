"""Page one, which stands alone. What does not fit on it is left to the appendix."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from functools import partial

from crsstat.display import naming
from crsstat.display.brief import finding
from crsstat.display.brief.voice import Voice
from crsstat.display.document import formatting
from crsstat.display.document.blocks import Block, Facts, Picture, Text
from crsstat.display.document.table import Table
from crsstat.display.document.wrapping import width_of, wrap
from crsstat.display.figures import levels, style
from crsstat.display.pages.subgroups import group_names, with_group_names
from crsstat.display.section import Section
from crsstat.errors import count
from crsstat.inference.verdict import is_confirmed
from crsstat.records import SubgroupFindings

# An A4 page's height in points. Then, in the roomiest format, each kind of paragraph's
# characters in a line, its points for a line, and the points around it.
_PAGE = 735
_SET = {
    "title": (56, 20, 10),
    "heading": (70, 15, 14),
    "lead": (84, 14, 18),
    "body": (102, 12.2, 5),
    "item": (97, 12.2, 3),
    "note": (118, 10.4, 3),
    "warning": (106, 11.6, 8),
}
_FACT, _ROW = (92, 10.4, 4), (40, 10.4, 5)
# From the fullest page to the tersest: the most rows of stated subgroups, whether warnings are
# whole, the most warnings, and the most rules.
_CUTS = (
    *((rows, True, 9, 9) for rows in (16, 12, 10, 8, 6)),
    *((rows, False, 9, 9) for rows in (6, 3, 0)),
    *((0, False, 9, rules) for rules in (5, 3)),
    *((0, False, warnings, 2) for warnings in (6, 3)),
    *((0, False, warnings, 0) for warnings in (3, 0)),
)


def front_page(
    voice: Voice, title: str, checks: Sequence[Section], stated: SubgroupFindings | None
) -> list[Block]:
    """The fullest first page that fits."""
    found = voice.fit
    opening: list[Block] = [Text("title", title), Facts(_facts(voice))]
    opening.append(Text("lead", f"{finding.headline(voice)} {found.doubt}".strip()))
    picture = _picture(voice)
    sure: list[Block] = [Text("heading", "How sure we are")]
    sure += [Text("item", point) for point in finding.certainty(voice, stated)]
    sure += [Text("item", point) for point in _on_checks(checks)]
    for rows, whole, warnings, rules in _CUTS:
        page = [*opening, *_members(voice, rules), *picture]
        if stated is not None and stated.labels and not is_confirmed(found):
            page += _stated(voice, stated, rows)
        page += [*sure, *_warnings(alerts(voice, checks), whole, warnings)]
        if sum(map(_height, page)) <= _PAGE:
            break
    return page


def alerts(voice: Voice, checks: Sequence[Section]) -> list[str]:
    """The failed checks, and then the fit's warnings."""
    return [*(check.failure for check in checks if check.failure), *voice.fit.warnings]


def _height(block: Block) -> float:
    def points(text: str, characters: int, line: float, around: float) -> float:
        return len(wrap(text, characters)) * line + around

    if isinstance(block, Text):
        text = f"Warning: {block.text}" if block.role == "warning" else block.text
        return points(text, *_SET[block.role])
    if isinstance(block, Facts):
        return 8 + sum(points(value, *_FACT) for _, value in block.pairs)
    if isinstance(block, Table):
        return 22 + sum(points(row[0], *_ROW) for row in (block.header, *block.rows))
    # A PNG's header holds its width and its height.
    wide, high = (int.from_bytes(block.png[start : start + 4]) for start in (16, 20))
    return 8 + 482 * high / wide


def _facts(voice: Voice) -> list[tuple[str, str]]:
    asked, counts = voice.asked, voice.fit.counts
    treatment = voice.label(asked.treatment)
    if arms := _arms(voice):
        treatment += f" ({arms[0]}, compared with {arms[1]})"
    rows = count(counts.used, "row")
    if sum(counts.dropped.values()):
        rows += f" of the {counts.given:,} given"
    if blocks := asked.wording.blocks:
        rows += f", compared within blocks ({voice.label(blocks.column)})"
    facts = [("Treatment", treatment), ("Outcome", voice.label(asked.outcome))]
    if voice.unit and (voice.horizon or not voice.is_share):
        facts[1] = ("Outcome", f"{facts[1][1]} ({voice.unit})")
    for name, part in (("Event", asked.wording.event), ("Instrument", asked.wording.instrument)):
        if part is not None:
            is_plain = part.detail.lower() in ("", "1", "true", "1 vs 0", "true vs false")
            label = voice.label(part.column)
            facts.append((name, label if is_plain else f"{label} ({part.detail})"))
    return [*facts, ("Data", f"{rows}, weighted" if asked.weights else rows)]


def _arms(voice: Voice) -> tuple[str, str] | None:
    """The treated and the control arm's names, unless they only say yes and no."""
    asked = voice.asked
    answers = tuple(voice.answer(asked.treatment, arm) for arm in (asked.treated, asked.control))
    if answers == ("yes", "no") and "other arms" not in voice.fit.counts.dropped:
        return None
    return asked.treated, asked.control


def _members(voice: Voice, most: int) -> list[Block]:
    found = voice.fit
    if not found.rules:
        return []
    share = formatting.percent(found.effects.at["subgroup", "support"], 0)
    sample = "test sample" if naming.is_split(found) else "sample"
    if voice.asked.weights:
        sample = f"weighted {sample}"
    items = [f"Rule {number}. {voice.rules(rule)}" for number, rule in enumerate(found.rules, 1)]
    which = f"at least one of these {len(items)} rules"
    if len(items) > 1 and len(items) > most:
        items = [*items[:most], f"The appendix gives all {len(items)} rules."]
    elif len(items) == 1:
        items = voice.conditions(found.rules[0])
        which = {1: "this condition", 2: "both of these conditions"}.get(
            len(items), "all of these conditions"
        )
        if not most and sum(map(width_of, items)) > 200:
            items = ["The appendix gives the conditions."]
    return [
        Text("heading", "Who is in the subgroup"),
        Text("body", f"The subgroup is {share} of the {sample}. It is everyone who meets {which}."),
        *(Text("item", item) for item in items),
    ]


def _picture(voice: Voice) -> list[Block]:
    found = voice.fit
    everyone = voice.asked.wording.scope.removeprefix(" among ").capitalize() or "Everyone"
    names = {"subgroup": "Subgroup", "rest": "Rest"} if found.rules else {"overall": everyone}
    groups = []
    for group, name in names.items():
        row, pair = found.effects.loc[group], voice.levels(group)
        if not math.isfinite(row["estimate"] + row["conf_high"]):
            groups.append(levels.Group(name, (), (), "Effect: unknown"))
            continue
        sign = "+" if voice.scale.rounded(voice.factor * row["estimate"]) > 0 else ""
        effect = sign + voice.words(row["estimate"], unit=False)
        if voice.is_share:
            effect += " points"
        note = f"Effect: {effect}\n({voice.span(row['conf_low'], row['conf_high'])})"
        groups.append(levels.Group(name, pair or (), [*map(voice.outcome, pair or ())], note))
    heading = Text("heading", "The outcome with and without treatment")
    if not any(group.values for group in groups):
        # A saved fit may lack the levels, and a weak instrument leaves them unknown.
        rows = [[group.name, group.note.removeprefix("Effect: ")] for group in groups]
        header = ["Group", f"Effect ({voice.level} interval)"]
        return [Text("heading", "The effects"), Table(header, rows)] if found.rules else []
    arms = _arms(voice)
    legend = ["Without treatment", "With treatment"]
    if arms and sum(map(width_of, arms)) <= 24:
        legend = [f"{words} ({arm})" for words, arm in zip(legend, arms[::-1], strict=True)]
    height = 0.4 + 0.6 * len(groups)
    png = style.render(partial(levels.levels_figure, groups, legend), height)
    described = " ".join(
        f"{g.name}: {g.texts[0]} without treatment and {g.texts[1]} with it."
        for g in groups
        if g.texts
    )
    unit = f", in {voice.unit}" if len(voice.unit) > 1 and not voice.horizon else ""
    caption = (
        f"The picture shows {voice.measure}{voice.asked.wording.scope}{unit}, as estimated on "
        f"{'the test' if naming.is_split(found) else 'all'} rows. In parentheses is the "
        f"{voice.level} interval: the range of effects that fit the data."
    )
    return [heading, Picture(png, style.WIDTH, described), Text("note", caption)]


def _stated(voice: Voice, stated: SubgroupFindings, most: int) -> list[Block]:
    voice, gaps = voice.knowing(stated.description), stated.difference
    names, sentence = group_names(stated, voice), finding.on_stated(voice, stated)
    if stated.doubt not in voice.fit.doubt:
        sentence += f" {with_group_names(stated.doubt, stated, voice)}"
    shown = sorted(gaps.sort_values("p_value", kind="stable").index[:most])
    if not shown:
        sentence += " The appendix has the table."
    elif len(shown) < len(names):
        sentence += f" These {len(shown)} stand out most, and the appendix has the others."
    blocks: list[Block] = [Text("heading", "The effect group by group"), Text("body", sentence)]
    rows = []
    for position in shown:
        inside, p = stated.inside.iloc[position], gaps.at[position, "p_adjusted"]
        rows.append(
            [
                names[position],
                formatting.percent(inside["support"], 0),
                voice.words(inside["estimate"], unit=False),
                voice.words(stated.rest["estimate"].iloc[position], unit=False),
                "unknown" if math.isnan(p) else "yes" if p < stated.description.alpha else "no",
            ]
        )
    header = [
        "Group",
        "Share",
        "Effect (points)" if voice.is_share else "Effect",
        "In the rest",
        "Clear gap?",
    ]
    return [*blocks, Table(header, rows)] if rows else blocks


def _on_checks(checks: Sequence[Section]) -> list[str]:
    passed = [check.passed for check in checks if check.passed]
    return [f"Checks in the appendix find that {', and that '.join(passed)}."] if passed else []


def _warnings(warnings: Sequence[str], whole: bool, most: int) -> list[Block]:
    shown = [w if whole else re.split(r"(?<=\.) (?=[A-Z])", w)[0] for w in warnings[:most]]
    blocks: list[Block] = [Text("warning", warning) for warning in shown]
    if len(shown) < len(warnings):
        pointer = (
            f"Before relying on this, read the {count(len(warnings), 'warning')} in the appendix."
        )
        return [*blocks, Text("warning", pointer)]
    pointer = "The appendix gives each warning in full."
    return blocks if shown == list(warnings) else [*blocks, Text("note", pointer)]
