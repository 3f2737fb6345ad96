"""A family as a brief: one page on all its members, and then some members' own briefs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from crsstat.display import naming
from crsstat.display.brief import finding
from crsstat.display.brief.cautions import caveat, for_reader
from crsstat.display.brief.methods import methods_part
from crsstat.display.brief.skeleton import first_page, reader_header
from crsstat.display.brief.voice import Voice
from crsstat.display.document.blocks import Block, Text
from crsstat.display.document.table import Table
from crsstat.display.header import in_common
from crsstat.display.pages.etable import attributed
from crsstat.display.pages.family import (
    family_findings,
    member_names,
    outcome_facts,
    summarise_family,
)
from crsstat.display.section import Section
from crsstat.errors import count
from crsstat.inference.verdict import (
    CANNOT_TELL,
    NOTHING_FOUND,
    SUBGROUP,
    VARIES,
    as_concluded,
    difference_left_open,
    is_confirmed,
    verdict,
)
from crsstat.records import Findings, Key

_MOST_DESCRIBED = 3
_ANSWERS = {
    SUBGROUP: "Yes",
    VARIES: "Yes, but no subgroup is confirmed",
    NOTHING_FOUND: "Not shown",
    CANNOT_TELL: "Cannot tell",
}


def family_brief(
    members: Mapping[Key, Findings],
    units: Mapping[Key, str],
    briefs: Mapping[Key, Sequence[Block]],
    losses: Mapping[Key, Sequence[Section]],
    title: str | None,
) -> list[Block]:
    """The brief, before it is put in any format. `briefs` are of members whose effect varies."""
    voices = [Voice(as_concluded(fit), units[key]) for key, fit in members.items()]
    fits = list(members.values())
    first = voices[0]
    bare = [replace(v.asked, labels={v.asked.outcome: v.label(v.asked.outcome)}) for v in voices]
    names = member_names(bare)
    title = (
        title or f"Does the effect of {first.quoted(first.asked.treatment)} differ between groups?"
    )
    plain = [[for_reader(w, v) for w in (v.fit.doubt, *v.fit.warnings)] for v in voices]
    for failures, key in zip(plain, members, strict=True):
        failures[1:1] = [section.failure for section in losses[key]]
    warnings = attributed([list(filter(None, failures)) for failures in plain], names)
    summary = summarise_family(members)
    overall = f"Overall effect ({first.level} interval)"
    header = ["Comparison", overall, "Does it differ between groups?"]
    table = Table(header, list(map(_row, names, voices)), "lll")
    body = [*_described(names, voices), Text("heading", "Every comparison"), table]
    said = [_headline(names, fits, first), caveat(first)]
    blocks = first_page(title, _facts(voices), said, [(body, 4)], _certainty(fits), warnings)
    for name, key in zip(names, members, strict=True):
        if key in briefs:
            blocks += [Text("part", f"In detail: {name}"), *briefs[key][1:]]
    if not briefs:
        methods = methods_part(fits[0], first, next(filter(None, losses.values()), ()))
        direction = ", in its own direction" * (len({v.asked.direction for v in voices}) > 1)
        alike = f"Each comparison was made like that for {names[0]}{direction}."
        blocks += [methods[0], Text("body", alike), *methods[1:]]
    for name, key in zip(names, members, strict=True):
        for section in () if key in briefs else losses[key]:
            blocks += replace(section, title=f"{section.title}: {name}").blocks()
    blocks += [Text("heading", "Appendix: the whole family"), *summary.tables]
    blocks += [Text("note", note) for note in summary.notes]
    return blocks + [Text("warning", warning) for warning in summary.warnings]


def _facts(voices: Sequence[Voice]) -> dict[str, str]:
    first = voices[0]
    treatment = first.label(first.asked.treatment)
    if len({voice.asked.treated for voice in voices}) > 1:
        treatment += f" (each option compared with {first.asked.control})"
    outcomes = list(dict.fromkeys(voice.label(voice.asked.outcome) for voice in voices))
    sizes = {voice.fit.counts.used for voice in voices}
    cases = f"{'Up to ' * (len(sizes) > 1)}{count(max(sizes), 'case')} in each comparison"
    outcome = {"Outcomes": str(len(outcomes))} if outcomes[1:] else {"Outcome": outcomes[0]}
    common = in_common([reader_header(voice, voice.fit.counts) for voice in voices])
    lines = {"Treatment": treatment, **outcome}
    lines |= {name: text for name, text in common.items() if name not in ("Treatment", "Outcome")}
    return lines | {"Data": cases} | outcome_facts([voice.asked for voice in voices])


def _headline(names: Sequence[str], fits: Sequence[Findings], voice: Voice) -> str:
    said = [family_findings([voice.mention(name) for name in names], fits)]
    if any(verdict(fit) == NOTHING_FOUND for fit in fits):
        said.append("That does not show that everyone is affected alike.")
    return " ".join(said)


def _described(names: Sequence[str], voices: Sequence[Voice]) -> list[Block]:
    confirmed = [(n, v) for n, v in zip(names, voices, strict=True) if is_confirmed(v.fit)]
    items: list[Block] = [
        Text("item", f"{voice.mention(name)} has a subgroup. {finding.subgroup_and_sizes(voice)}")
        for name, voice in confirmed[:_MOST_DESCRIBED]
    ]
    if confirmed[_MOST_DESCRIBED:]:
        items.append(Text("item", "The later pages describe the other subgroups."))
    return [Text("heading", "Who gains most"), *items] if confirmed else []


def _row(name: str, voice: Voice) -> list[str]:
    fit = voice.fit
    row = voice.fit.effects.loc["overall"]
    overall = "Unknown"
    if math.isfinite(row["estimate"] + row["conf_high"]):
        overall = (
            f"{voice.words(row['estimate'])} ({voice.span(row['conf_low'], row['conf_high'])})"
        )
    answer = _ANSWERS[verdict(fit)]
    limit = difference_left_open(fit)
    if verdict(fit) == NOTHING_FOUND and math.isfinite(limit):
        answer += f": differences of up to {voice.words(limit)} remain possible"
    return [name, overall, answer]


def _certainty(fits: Sequence[Findings]) -> list[str]:
    alpha = fits[0].description.alpha
    what = "tested" if naming.is_given(fits[0]) else "sought"
    return [
        f"Subgroups were {what} in {len(fits)} comparisons, which gives luck {len(fits)} chances. "
        "The test allows for that. If every effect were the same for everyone, it would report "
        f"any difference at all in about {100 * alpha:g} of 100 studies.",
        "Each overall effect's interval holds for that comparison alone.",
    ]
