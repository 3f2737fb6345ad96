"""Page one, which stands alone. What does not fit on it is left to the appendix."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from functools import partial

from crsstat.display import naming
from crsstat.display.brief import finding
from crsstat.display.brief.cautions import caveat, for_reader
from crsstat.display.brief.voice import Voice
from crsstat.display.document import formatting
from crsstat.display.document.blocks import Block, Facts, Picture, Text
from crsstat.display.document.table import Table
from crsstat.display.document.wrapping import width_of, wrap
from crsstat.display.figures import levels, style
from crsstat.display.pages.subgroups import group_names, with_group_names
from crsstat.display.pages.units import THOUSANDS, is_currency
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
# From the fullest page to the tersest: whether stated subgroups get their table, the most
# warnings, and the most rules.
_CUTS = (
    (True, 9, 9),
    *((False, 9, rules) for rules in (9, 5, 3)),
    *((False, warnings, 2) for warnings in (6, 3)),
    *((False, warnings, 0) for warnings in (3, 0)),
)


def front_page(
    voice: Voice,
    title: str,
    checks: Sequence[Section],
    stated: SubgroupFindings | None,
) -> list[Block]:
    """The fullest first page that fits."""
    found = voice.fit
    box = [finding.headline(voice), caveat(voice), for_reader(found.doubt, voice)]
    opening: list[Block] = [Text("title", title), Facts(_facts(voice))]
    opening.append(Text("lead", " ".join(filter(None, box))))
    picture = _picture(voice)
    sure: list[Block] = [Text("heading", "How sure we are")]
    sure += [Text("item", point) for point in finding.certainty(voice)]
    sure += [Text("item", point) for point in _on_checks(checks)]
    plain = [check.failure for check in checks] + [for_reader(w, voice) for w in found.warnings]
    plain = [warning for warning in dict.fromkeys(plain) if warning and warning not in box]
    for tabled, warnings, rules in _CUTS:
        page = [*opening, *_members(voice, rules), *picture]
        if stated is not None and stated.labels and not is_confirmed(found):
            page += _stated(voice, stated, tabled)
        page += [*sure, *warning_blocks(plain, warnings)]
        if fits_page(page):
            break
    return page


def alerts(voice: Voice, checks: Sequence[Section]) -> list[str]:
    """The failed checks, and then the fit's warnings."""
    return [*(check.failure for check in checks if check.failure), *map(str, voice.fit.warnings)]


def fits_page(blocks: Sequence[Block]) -> bool:
    """Whether the blocks take one page at most, in every format."""
    return sum(map(_height, blocks)) <= _PAGE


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
    return 8 + 482 * block.aspect


def _facts(voice: Voice) -> list[tuple[str, str]]:
    asked, counts = voice.asked, voice.fit.counts
    treatment = voice.label(asked.treatment)
    if arms := _arms(voice):
        treatment += f" ({arms[0]}, compared with {arms[1]})"
    cases = count(counts.used, "case")
    if sum(counts.dropped.values()):
        cases += f" of the {counts.given:,} given"
    if blocks := asked.wording.blocks:
        cases += f", compared within each {voice.quoted(blocks.column)}"
    if asked.wording.imputations:
        cases += f", with missing values filled in {asked.wording.imputations} times"
    if panel := asked.wording.panel:
        cases += f", each one {voice.quoted(panel.column)} ({panel.detail})"
    outcome = naming.label(voice.fit, asked.outcome)
    if voice.unit:
        outcome = voice.label(asked.outcome)
        if not re.search(rf"(?<!\w){re.escape(voice.unit)}(?!\w)", outcome, re.IGNORECASE):
            outcome += f" ({voice.unit})"
    facts = [("Treatment", treatment), ("Outcome", outcome)]
    if asked.items:
        facts.append(("Made of", f"{voice.items}, with equal weights"))
    for name, part in (("Event", asked.wording.event), ("Prompt", asked.wording.instrument)):
        if part is not None:
            is_plain = part.detail.lower() in ("", "1", "true", "1 vs 0", "true vs false")
            label = voice.label(part.column)
            facts.append((name, label if is_plain else f"{label} ({part.detail})"))
    return [*facts, ("Data", f"{cases}, weighted" if asked.weights else cases)]


def _arms(voice: Voice) -> tuple[str, str] | None:
    """The treated and the control arm's names, unless they only say yes and no."""
    asked = voice.asked
    answers = tuple(voice.answer(asked.treatment, arm) for arm in (asked.treated, asked.control))
    if answers == ("yes", "no") and "other arms" not in voice.fit.counts.dropped:
        return None
    return asked.treated, asked.control


def _members(voice: Voice, most: int) -> list[Block]:
    found = voice.fit
    if not found.rules.columns:
        return []
    share = formatting.percent(found.effects.at["subgroup", "support"], 0)
    sample = "cases that tested it" if naming.is_split(found) else "cases"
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
    group = "subgroup" if naming.subgroup(found) == "Subgroup" else "candidate subgroup"
    return [
        Text("heading", f"Who is in the {group}"),
        Text("body", f"The {group} is {share} of the {sample}. It is everyone who meets {which}."),
        *(Text("item", item) for item in items),
    ]


def _picture(voice: Voice) -> list[Block]:
    found = voice.fit
    names = {"overall": "Overall" if voice.whom else "Everyone"}
    if finding.is_featured(found):
        names = {"subgroup": "Subgroup", "rest": "Rest"}
    # The picture's axis must be in the same money as its labels.
    worth = 1000 if is_currency(voice.unit) and voice.unit.endswith(THOUSANDS) else 1
    groups = []
    for group, name in names.items():
        row, pair = found.effects.loc[group], voice.levels(group)
        if not math.isfinite(row["estimate"] + row["conf_high"]):
            groups.append(levels.Group(name, (), (), "Effect: unknown"))
            continue
        sign = "+" if voice.scale.rounded(voice.factor * row["estimate"]) > 0 else ""
        effect = sign + voice.words(
            row["estimate"], unit=len(voice.unit) < 9 and not voice.is_share
        )
        if voice.is_share:
            effect += " point" if effect[1:] == "1" else " points"
        note = f"Effect: {effect}\n({voice.span(row['conf_low'], row['conf_high'])})"
        values = [worth * value for value in pair or ()]
        groups.append(levels.Group(name, values, [*map(voice.outcome, pair or ())], note))
    heading = Text("heading", "The outcome with and without treatment")
    if not any(group.values for group in groups):
        # A saved fit may lack the levels, and a weak instrument leaves them unknown.
        rows = [[group.name, group.note.removeprefix("Effect: ")] for group in groups]
        header = ["Group", f"Effect ({voice.level} interval)"]
        return [Text("heading", "The effects"), Table(header, rows)] if len(rows) > 1 else []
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
    is_spelt = len(voice.unit) > 1 and not (voice.horizon or is_currency(voice.unit))
    unit = f", in {voice.unit}" if is_spelt else ""
    tested = naming.is_split(found) and not (len(groups) == 1 and found.all_rows)
    caption = (
        f"The picture shows {voice.measure}{voice.scope}{unit}, as estimated from "
        f"{'the cases set aside for testing' if tested else 'all cases'}. In parentheses is the "
        f"{voice.level} interval: the range of effects that fit the data."
    )
    return [heading, Picture(png, style.WIDTH, described), Text("note", caption)]


def _stated(voice: Voice, stated: SubgroupFindings, tabled: bool) -> list[Block]:
    """All of the groups stated in advance, or none: the largest of many gaps are mostly luck."""
    voice, sentence = voice.knowing(stated.description), finding.on_stated(voice, stated)
    if stated.doubt.text not in voice.fit.doubt.text:
        sentence += f" {for_reader(with_group_names(stated.doubt, stated, voice), voice)}"
    heading = Text("heading", "The effect group by group")
    if not (tabled and stated.stated):
        return [heading, Text("body", f"{sentence} The appendix has the table.")]
    rows = []
    for position, name in enumerate(group_names(stated, voice)):
        p = stated.difference.at[position, "p_adjusted"]
        sides = stated.inside.iloc[position], stated.rest.iloc[position]
        rows.append(
            [
                name,
                formatting.percent(sides[0]["support"], 0),
                *(
                    f"{voice.number(s.estimate)} {voice.interval(s.conf_low, s.conf_high)}"
                    for s in sides
                ),
                "unknown" if math.isnan(p) else "yes" if p < stated.description.alpha else "no",
            ]
        )
    level = formatting.confidence(stated.description.alpha)
    return [
        heading,
        Text("body", f"{sentence} Effects are in {voice.name}, with {level} intervals."),
        Table(["Group", "Share", "Effect", "In the rest", "Clear gap?"], rows),
    ]


def _on_checks(checks: Sequence[Section]) -> list[str]:
    passed = [check.passed for check in checks if check.passed]
    return [f"Checks in the appendix find that {', and that '.join(passed)}."] if passed else []


def warning_blocks(warnings: Sequence[str], most: int) -> list[Block]:
    shown = list(warnings[:most])
    if len(shown) < len(warnings):
        shown.append("Before relying on this, read all the warnings in the appendix.")
    return [Text("warning", warning) for warning in shown]
