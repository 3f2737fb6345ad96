"""The summary of a family: its members side by side, with one correction."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from crsstat.display import naming
from crsstat.display.document import formatting
from crsstat.display.document.table import Table
from crsstat.display.pages.conclusion import conclude, p_is, sentences
from crsstat.display.pages.etable import attributed
from crsstat.display.pages.subgroups import subgroups_section
from crsstat.display.section import Section
from crsstat.display.summary import Summary
from crsstat.inference.verdict import as_concluded, headline_p_value, is_confirmed, verdict
from crsstat.records import Description, Findings, Key, SubgroupFindings


def member_names(members: Sequence[Description]) -> list[str]:
    """Each member by what tells it from the others: its outcome's label, its arm, or both."""
    outcomes = [each.labels.get(each.outcome) or each.outcome for each in members]
    if len({each.outcome for each in members}) > len(set(outcomes)):
        outcomes = [each.outcome for each in members]
    arms = [
        each.wording.instrument.detail if each.wording.instrument else each.treated
        for each in members
    ]
    if len(set(arms)) == 1:
        return outcomes
    if len(set(outcomes)) == 1:
        return arms
    return [f"{outcome} ({arm})" for outcome, arm in zip(outcomes, arms, strict=True)]


def summarise_family(members: Mapping[Key, Findings]) -> Summary:
    """A row for each member with its effects and its tests, and then their rules."""
    fits = list(members.values())
    names, first = member_names([fit.description for fit in fits]), fits[0]
    estimand = first.description.wording.estimand
    header = ["", f"Overall {estimand}", "Subgroup", "Rest", "p", "Adjusted p", "Verdict"]
    rules = [_rules_row(name, fit) for name, fit in zip(names, fits, strict=True) if fit.rules]
    tables = [Table(header, list(map(_row, names, fits)), "lrrrrrl")]
    if rules:
        tables.append(Table(["", "Rules", "Support", "Rows", "Confirmed"], rules, "llrrr"))
    legend = (
        "p tests the subgroup against the rest or, where there is none, the search for one. The "
        f"adjusted p allows for the {len(fits)} fits and their correlation. The overall effects "
        "are from all rows, and their standard errors are not adjusted."
    )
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
        each = "; ".join(f"{name}: {own}" for name, own in zip(names, lost, strict=True) if own)
        common.insert(0, f"Rows dropped of {fits[0].counts.given:,}. {each}.")
    if any(note not in common for fit in fits for note in fit.notes):
        common.append("Each member's own summary has further notes.")
    return common


def _facts(fits: Sequence[Findings]) -> list[tuple[str, str]]:
    first, asked = fits[0], fits[0].description
    sizes = sorted({fit.counts.used for fit in fits})
    rows = " to ".join(f"{size:,}" for size in dict.fromkeys([sizes[0], sizes[-1]]))
    if naming.is_split(first):
        rows += f", {formatting.percent(first.counts.test / first.counts.used, 0)} to test"
    facts = {"Treatment": naming.treatment(first), "Rows": rows}
    if len({fit.description.treated for fit in fits}) > 1:
        facts["Treatment"] = f"{naming.label(first, asked.treatment)} (each vs {asked.control})"
    if len({fit.description.outcome for fit in fits}) == 1:
        facts = {"Outcome": naming.outcome(first), **facts}
    facts["Method"] = f"{asked.method}, seed {asked.seed}"
    facts["Seeking"] = "the lowest effect" if asked.direction == "lower" else ""
    facts["Weights"] = naming.label(first, asked.weights or "")
    facts["Clusters"] = naming.label(first, asked.cluster or "")
    shared = [
        p
        for p in naming.design_facts(asked)
        if all(p in naming.design_facts(f.description) for f in fits)
    ]
    return [*((name, text) for name, text in facts.items() if text), *shared]


def _row(name: str, fit: Findings) -> list[str]:
    effects, scale, joint = as_concluded(fit).effects, naming.effect_scale(fit), fit.joint
    assert joint is not None
    sides = [
        scale.number(effects.at[side, "estimate"]) if fit.rules else ""
        for side in ("subgroup", "rest")
    ]
    tests = [
        "" if math.isnan(p) else formatting.p_value(p) for p in (joint.p_value, joint.p_adjusted)
    ]
    overall = scale.estimate(*effects.loc["overall", ["estimate", "std_error"]])
    return [name, overall, *sides, *tests, verdict(fit)]


def _rules_row(name: str, fit: Findings) -> list[str]:
    found = as_concluded(fit)
    return [
        name,
        fit.rules.text(fit.description.labels),
        formatting.percent(found.effects.at["subgroup", "support"]),
        "test" if naming.is_split(found) else "all",
        "yes" if is_confirmed(fit) else "no",
    ]


def _conclusion(names: Sequence[str], fits: Sequence[Findings]) -> str:
    """Each member's own finding, with what a null leaves open."""
    said = [f"Conclusion, allowing for the family of {len(fits)}."]
    for name, fit in zip(names, fits, strict=True):
        own, p = conclude(fit), headline_p_value(fit)
        evidence = "" if math.isnan(p) else f" ({p_is(p)})"
        said += [f"For {name}, {own.finding}{evidence}.", own.left_open]
    doubts = attributed([["" if fit.failed_check else fit.doubt] for fit in fits], names)
    return sentences(*said, *doubts)


def summarise_tables(members: Mapping[Key, SubgroupFindings]) -> Summary:
    """Each member's table of subgroups under its name."""
    names = member_names([found.description for found in members.values()])
    sections = [subgroups_section(found) for found in members.values()]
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
    names, tables = member_names(members), []
    for name, section in zip(names, sections, strict=True):
        tables += [replace(section.tables[0], title=name), *section.tables[1:]]
    return Summary(
        sections[0].title,
        tables,
        attributed([section.notes for section in sections], names),
        attributed([section.warnings for section in sections], names),
        lead=" ".join(f"{name}: {s.sentence}" for name, s in zip(names, sections, strict=True)),
    )
