"""The table of stated subgroups."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import pandas as pd

from crsstat.display import naming
from crsstat.display.document import formatting
from crsstat.display.document.formatting import MISSING, Scale
from crsstat.display.document.table import Table
from crsstat.display.figures.forest import forest_figure, forest_height, forest_outline
from crsstat.display.pages.units import Units, row_of
from crsstat.display.section import Section
from crsstat.errors import Note, count, quote
from crsstat.records import SubgroupFindings

_MOST_NAMED = 4


def subgroups_section(findings: SubgroupFindings, units: Units | None = None) -> Section:
    """Each subgroup's effect beside the rest's, with the forest plot. A brief gives its `units`."""
    both = pd.concat([findings.inside, findings.overall.to_frame().T])
    # The table is wide, so it spares a decimal where the errors still show two figures.
    digits = 2 if 0.1 <= findings.overall["std_error"] < 10 else 3
    scale = Scale.of(both["estimate"], both["std_error"], digits)
    factor = 1
    if findings.description.family == "binomial":
        scale = naming.in_points(scale)
        factor = 100
    unit = "percentage points" if factor == 100 else "the outcome's own units"
    definitions = _definitions(findings, units)
    names = _outlined(findings, units)
    outline = forest_outline(names)
    what = f"Effect on {naming.affected(findings.description)}"
    if units is not None:
        findings = _in_words(findings, units)
        scale = units.scale
        unit = units.name
        what = "Effect"
        what += f", in {units.unit}" if units.unit and factor == 1 else ""
    return Section(
        "Stated subgroups" if findings.stated else "Each covariate in turn",
        f"{_sentence(findings, named=units is None)} {findings.doubt}".strip(),
        [_table(findings, names, factor, scale), *definitions],
        [*_legend(findings, unit), *findings.table_notes, *findings.notes],
        partial(forest_figure, findings, outline, factor, scale, what),
        warnings=[*findings.warnings, *findings.table_warnings],
        height=forest_height(outline),
        method=(
            "The table of subgroups compares each with the rest on all rows, and adjusts its "
            "p-values for the whole table as in Romano and Wolf (2005)."
        ),
    )


def group_names(findings: SubgroupFindings, units: Units) -> tuple[str, ...]:
    """The user's own label for each subgroup, or else its rules as the `units` word them."""
    return tuple(
        units.rules(rules) if label == rules.text(findings.description.labels) else label
        for label, rules in zip(findings.labels, findings.rules, strict=True)
    )


def _outlined(findings: SubgroupFindings, units: Units | None) -> list[tuple[str, str]]:
    """Each row's heading and label. Only a lone condition that names itself can have a heading."""
    rows = []
    names = group_names(findings, units) if units else findings.labels
    for name, label, rules in zip(names, findings.labels, findings.rules, strict=True):
        parts = "", ""
        if sum(map(len, rules)) == 1 and label == rules.text(findings.description.labels):
            (condition,) = rules[0]
            default_parts = naming.label(findings.description, condition.column), row_of(condition)
            parts = units.parts(condition) if units else default_parts
        rows.append((*parts, name))
    return naming.outlined(rows)


def with_group_names(warning: Note, findings: SubgroupFindings, units: Units) -> Note:
    """A warning, with the subgroups that it quotes named as the `units` word them."""
    text = warning.text
    plain = warning.plain
    for label, name in zip(findings.labels, group_names(findings, units), strict=True):
        text = text.replace(quote(label), units.mention(name))
        plain = plain and plain.replace(quote(label), units.mention(name))
    return replace(warning, text=text, plain=plain)


def _in_words(findings: SubgroupFindings, units: Units) -> SubgroupFindings:
    names = group_names(findings, units)
    doubt = with_group_names(findings.doubt, findings, units)
    warnings = tuple(with_group_names(note, findings, units) for note in findings.table_warnings)
    # A brief gives the design's caveat on its first page.
    asked = replace(findings.description, wording=replace(findings.description.wording, caveat=""))
    return replace(findings, description=asked, labels=names, table_warnings=warnings, doubt=doubt)


def _sentence(findings: SubgroupFindings, named: bool) -> str:
    asked = findings.description
    gaps = findings.difference
    effect = "the effect"
    if named:
        effect += f" of {naming.treatment(asked)} on {naming.affected(asked)}"
    tested = int(gaps["p_adjusted"].notna().sum())
    if not tested:
        return f"There is no subgroup in which {effect} can be compared with that in the rest."
    opening = (
        f"Allowing for {findings.comparisons:,} comparisons, "
        if findings.comparisons > 1
        else "In these data, "
    )
    clear = gaps[gaps["p_adjusted"] < asked.alpha].sort_values("p_value", kind="stable")
    if clear.empty:
        return (
            f"{opening}{effect} does not differ clearly between any of these subgroups and the "
            "rest. A difference may still be too small to detect."
        )
    names = [
        f"{findings.labels[position]} ({'higher' if gap > 0 else 'lower'})"
        for position, gap in zip(clear.index, clear["estimate"], strict=True)
    ]
    more = f"; and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return (
        f"{opening}{effect} differs from the rest's in {count(len(names), 'subgroup')}: "
        f"{'; '.join(names[:_MOST_NAMED])}{more}."
    )


def _table(
    findings: SubgroupFindings, names: list[tuple[str, str]], factor: int, scale: Scale
) -> Table:
    def with_error(row: pd.Series) -> str:
        return scale.estimate(factor * row["estimate"], factor * row["std_error"])

    rows = []
    sections = {}
    for position, (heading, label) in enumerate(names):
        if heading and (not position or heading != names[position - 1][0]):
            sections[position] = heading
        inside = findings.inside.iloc[position]
        gap = findings.difference.iloc[position]
        known = not math.isnan(gap["p_value"])
        rows.append(
            [
                f"  {label}" if heading else label,
                formatting.percent(inside["support"], 0),
                with_error(inside),
                scale.number(factor * findings.rest["estimate"].iloc[position]),
                with_error(gap),
                *(formatting.p_value(gap[p]) if known else "" for p in ("p_value", "p_adjusted")),
                formatting.stars(gap["p_adjusted"]),
            ]
        )
    rows.append(["Overall", "100%", with_error(findings.overall), *[""] * 5])
    estimand = findings.description.wording.estimand
    header = ["Subgroup", "Share", estimand, "Rest", "Difference", "p", "Adj. p", ""]
    breaks = [len(rows) - 1] if findings.labels else []
    return Table(header, rows, "lrrrrrrl", breaks=breaks, sections=sections)


def _definitions(findings: SubgroupFindings, units: Units | None) -> list[Table]:
    """The rules behind the user's own labels."""
    rows = [
        [label, units.rules(rules) if units else text]
        for label, rules in zip(findings.labels, findings.rules, strict=True)
        if label != (text := rules.text(findings.description.labels))
    ]
    return [Table(["Subgroup", "Rules"], rows, "ll")] if rows else []


def _legend(findings: SubgroupFindings, unit: str) -> list[str]:
    asked = findings.description
    used = findings.counts.given - sum(findings.counts.dropped.values())
    chosen = (
        "The p-values hold only if the subgroups were chosen without looking at these outcomes."
        if findings.stated
        else "Numbers, dates and ordered levels are cut near their medians."
    )
    lines = [
        f"Effects are in {unit}, with standard errors in parentheses, from {used:,} "
        f"rows (seed {asked.seed}). {chosen}",
        "Each p-value tests the difference from the rest. The adjusted one (Romano-Wolf) allows "
        f"for the whole table, and gives the stars. {formatting.star_legend()}",
        asked.wording.caveat,
    ]
    if findings.difference["estimate"].isna().any():
        lines.append(f"{MISSING}: cannot be estimated from these rows.")
    return [line for line in lines if line]
