"""The summary of a family: its members side by side, with one correction."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from crsstat.display import naming
from crsstat.display.document import formatting
from crsstat.display.document.table import Table
from crsstat.display.header import filled, header, in_common
from crsstat.display.pages.conclusion import conclude, sentences
from crsstat.display.pages.etable import attributed
from crsstat.display.pages.subgroups import subgroups_section
from crsstat.display.pages.units import units_of
from crsstat.display.section import Section
from crsstat.display.summary import Summary
from crsstat.errors import joined
from crsstat.formula.indicators import YES
from crsstat.inference.verdict import (
    NOTHING_FOUND,
    as_concluded,
    difference_left_open,
    failed_check,
    headline_p_value,
    is_confirmed,
    rules_out_little,
    verdict,
)
from crsstat.records import Description, Findings, Key, SubgroupFindings


def member_names(members: Sequence[Description]) -> list[str]:
    """Each member by what tells it from the others: its outcome's label, its arm, or both."""
    outcomes = [naming.label(member, member.outcome) for member in members]
    if len({member.outcome for member in members}) > len(set(outcomes)):
        outcomes = [member.outcome for member in members]
    arms = [
        member.wording.instrument.detail if member.wording.instrument else member.treated
        for member in members
    ]
    if len(set(arms)) == 1:
        return outcomes
    if len(set(outcomes)) == 1:
        return arms
    return [f"{outcome} ({arm})" for outcome, arm in zip(outcomes, arms, strict=True)]


def summarise_family(members: Mapping[Key, Findings]) -> Summary:
    """A row for each member with its effects and its tests, and then their rules."""
    fits = list(members.values())
    names = member_names([fit.description for fit in fits])
    first = fits[0]
    estimand = first.description.wording.estimand
    header = ["", f"Overall {estimand}", "Verdict", "Adjusted p", "Not ruled out"]
    rows = list(map(_row, names, fits))
    shown = len(header) - (not any(row[-1] for row in rows))
    tables = [Table(header[:shown], [row[:shown] for row in rows], "lrlrr"[:shown])]
    if rules := [_rules_row(name, fit) for name, fit in zip(names, fits, strict=True) if fit.rules]:
        tables.append(Table(["", "Rules", "Support", "Inside", "Rest", "Rows"], rules, "llrrrr"))
    legend = (
        f"Each p-value is its verdict's, and allows for the {len(fits)} fits and their "
        "correlation. The overall effects are from all rows, and are not adjusted."
    )
    if any(fit.description.family == "binomial" for fit in fits):
        legend += " Effects on a yes/no outcome are in percentage points."
    return Summary(
        "Causal Rule Sets: a family",
        tables,
        [legend, *_notes(names, fits)],
        attributed([as_concluded(fit).warnings for fit in fits], names),
        facts=_facts(fits),
        conclusion=_conclusion(names, fits),
    )


def _notes(names: Sequence[str], fits: Sequence[Findings]) -> list[str]:
    """The rows that each member lost, and the notes that hold for all."""
    common = [note for note in fits[0].notes if all(note in fit.notes for fit in fits)]
    lost = [
        ", ".join(f"{rows:,} ({why})" for why, rows in fit.counts.dropped.items()) for fit in fits
    ]
    if len(set(lost)) > 1:
        by_member = "; ".join(
            f"{name}: {reasons}" for name, reasons in zip(names, lost, strict=True) if reasons
        )
        common.insert(0, f"Rows dropped of {fits[0].counts.given:,}. {by_member}.")
    if any(note not in common for fit in fits for note in fit.notes):
        common.append("Each member's own summary has further notes.")
    return common


def _facts(fits: Sequence[Findings]) -> list[tuple[str, str]]:
    first = fits[0]
    asked = first.description
    sizes = sorted({fit.counts.used for fit in fits})
    rows = " to ".join(f"{size:,}" for size in dict.fromkeys([sizes[0], sizes[-1]]))
    if naming.is_split(first):
        rows += f", {formatting.percent(first.counts.test / first.counts.used, 0)} to test"
    lines = {"Rows": rows, "Method": f"{asked.method}, seed {asked.seed}"}
    lines |= outcome_facts([fit.description for fit in fits])
    if len({fit.description.treated for fit in fits}) > 1:
        lines["Treatment"] = f"{naming.label(asked, asked.treatment)} (each vs {asked.control})"
    return filled(in_common([header(fit.description, lines) for fit in fits]))


def outcome_facts(members: Sequence[Description]) -> dict[str, str]:
    """Where the lowest effect is sought, and the events that do not go without saying."""
    outcomes = {naming.label(member, member.outcome): member for member in members}
    lower = [name for name, member in outcomes.items() if member.direction == "lower"]
    higher = [name for name in outcomes if name not in lower]
    seeking = "the lowest effect" if lower else ""
    if lower and higher:
        seeking += f" on {joined(lower)}; the highest on {joined(higher)}"
    events = [
        f"{name} ({member.event})"
        for name, member in outcomes.items()
        if member.event is not None and member.event.casefold() not in YES and len(outcomes) > 1
    ]
    return {"Seeking": seeking, "Events": ", ".join(events)}


def _row(name: str, fit: Findings) -> list[str]:
    overall = as_concluded(fit).effects.loc["overall"]
    units = units_of(fit)
    p = headline_p_value(fit)
    limit = difference_left_open(fit)
    return [
        name,
        units.estimate(overall["estimate"], overall["std_error"]),
        verdict(fit),
        "" if math.isnan(p) else formatting.p_value(p),
        units.number(limit) if verdict(fit) == NOTHING_FOUND else "",
    ]


def _rules_row(name: str, fit: Findings) -> list[str]:
    concluded = as_concluded(fit)
    return [
        name,
        naming.rules_text(fit),
        formatting.percent(concluded.effects.at["subgroup", "support"]),
        *map(units_of(fit).number, concluded.effects.loc[["subgroup", "rest"], "estimate"]),
        "test" if naming.is_split(concluded) else "all",
    ]


def family_findings(names: Sequence[str], fits: Sequence[Findings]) -> str:
    """Each finding once, with the members for which it holds. Confirmed ones come first."""
    members: dict[str, list[str]] = {}
    for name, fit in sorted(zip(names, fits, strict=True), key=lambda p: not is_confirmed(p[1])):
        members.setdefault(conclude(fit).finding, []).append(name)
    if len(members) == 1:
        return f"In each of the {len(fits)} comparisons, {next(iter(members))}."
    return " ".join(f"For {joined(named)}, {finding}." for finding, named in members.items())


def _conclusion(names: Sequence[str], fits: Sequence[Findings]) -> str:
    said = [f"Conclusion, allowing for the family of {len(fits)}.", family_findings(names, fits)]
    nulls = {n: fit for n, fit in zip(names, fits, strict=True) if verdict(fit) == NOTHING_FOUND}
    if nulls:
        said.append("The table gives the differences that remain possible where nothing is found.")
    if weak := [name for name, fit in nulls.items() if rules_out_little(fit)]:
        said.append(f"For {joined(weak)}, they exceed the overall effect, so little is ruled out.")
    doubts = attributed([["" if failed_check(fit) else fit.doubt] for fit in fits], names)
    return sentences(*said, *doubts)


def summarise_tables(members: Mapping[Key, SubgroupFindings]) -> Summary:
    """Each member's table of subgroups under its name."""
    names = member_names([findings.description for findings in members.values()])
    sections = [subgroups_section(findings) for findings in members.values()]
    tables = [
        replace(section.tables[0], title=name)
        for name, section in zip(names, sections, strict=True)
    ]
    return Summary(
        sections[0].title,
        [*tables, *sections[0].tables[1:]],
        attributed([section.notes for section in sections], names),
        attributed([section.warnings for section in sections], names),
        conclusion=" ".join(section.sentence for section in sections),
    )


def summarise_sections(members: Sequence[Description], sections: Sequence[Section]) -> Summary:
    """Each member's sentence, and then its tables under its name."""
    names = member_names(members)
    tables = []
    for name, section in zip(names, sections, strict=True):
        tables += [replace(section.tables[0], title=name), *section.tables[1:]]
    return Summary(
        sections[0].title,
        tables,
        attributed([section.notes for section in sections], names),
        attributed([section.warnings for section in sections], names),
        lead=" ".join(f"{name}: {s.sentence}" for name, s in zip(names, sections, strict=True)),
    )
