"""The brief's technical appendix."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import pandas as pd

from crsstat.display import naming
from crsstat.display.brief.voice import Voice
from crsstat.display.document import formatting
from crsstat.display.document.blocks import Block, Facts, Text
from crsstat.display.document.table import Table
from crsstat.display.header import design_facts
from crsstat.display.pages.breakdown import breakdown_notes, breakdown_tables
from crsstat.display.pages.items import item_notes, item_tables
from crsstat.display.pages.summary import gamma_table
from crsstat.display.section import Section
from crsstat.records import Description, Findings
from crsstat.rules import RuleSet

# A design's parts that the table of effects already gives, with any allowance for the search.
_RESTATED = ("ratio", "treated", "control")


def appendix(
    fit: Findings, voice: Voice, sections: Sequence[Section], warnings: Sequence[str]
) -> list[Block]:
    """Every table. `warnings` are those that page one does not give as they were raised."""
    blocks: list[Block] = [Text("part", "Technical appendix")]
    blocks += [Text("warning", warning) for warning in warnings]
    blocks += _effects(voice).blocks()
    if fit.items is not None:
        sentence = "These are the effects on each outcome that the index is made of."
        blocks += Section("The index's items", sentence, item_tables(fit), item_notes(fit)).blocks()
    blocks += [block for section in sections for block in section.blocks()]
    if not any(section.title == "Diagnostics" for section in sections):
        reason = "Balance and overlap are not checked, because a saved fit lacks the rows."
        blocks += [Text("heading", "Checks"), Text("body", reason)]
    blocks += _regression(fit).blocks()
    blocks += [
        Text("heading", "To repeat the analysis"),
        Facts(provenance(voice.asked, voice.fit.selection)),
    ]
    # One paragraph, so that no last note has a page to itself.
    return blocks + [Text("note", " ".join(voice.fit.notes))] * bool(voice.fit.notes)


def _effects(voice: Voice) -> Section:
    fit = voice.fit
    sign = "%" if voice.is_share else ""

    def cells(name: str, row: pd.Series, pair: tuple[float, float] | None = None) -> list[str]:
        sizes = [formatting.percent(row["support"], 0), formatting.fixed(row["n"], 0)]
        inference = [
            voice.estimate(row["estimate"], row["std_error"]),
            voice.interval(row["conf_low"], row["conf_high"]),
            formatting.p_value(row["p_value"]),
        ]
        return [
            name,
            *(["", ""] if name == "Difference" else sizes),
            *([voice.number(x) + sign for x in pair] if pair else ["", ""]),
            *(["not estimable", "", ""] if math.isnan(row["estimate"]) else inference),
        ]

    several = list(fit.rule_effects.iterrows()) if len(fit.rules) > 1 else []
    rows = [cells(f"Rule {number}", row) for number, (_, row) in enumerate(several, 1)]
    shown = naming.shown_effects(fit)
    rows += [cells(g.capitalize(), row, voice.levels(g)) for g, row in shown.iterrows()]
    header = ["Group", "Share", "Rows", "Without", "With", "Effect", f"{voice.level} CI", "p-value"]
    kept = [c for c in range(len(header)) if any(row[c] for row in rows)]
    table = Table(
        [header[c] for c in kept],
        [[row[c] for c in kept] for row in rows],
        breaks=[len(several)] if several else [],
    )
    notes = ["Rows are those behind each estimate."]
    if header.index("Without") in kept:
        notes.append("Without and With are the outcome without and with treatment.")
    if fit.rules:
        notes.append("The difference is the subgroup's effect minus the rest's, before rounding.")
    if fit.all_rows and naming.is_split(fit):
        notes.append("The overall row is from all rows, and the others from the test rows.")
    elif fit.all_rows:
        notes.append("The figures are from all rows.")
    if several:
        notes.append("A case can meet several rules.")
    if fit.rules and fit.search_test:
        notes.append(
            "All but the overall row allow for the search, so their intervals are wider than the "
            "standard errors imply, and need not be centred on the estimates."
        )
    notes = [" ".join(notes)]
    notes += [
        f"{f'Rule {number}' if several else 'Subgroup'}. {voice.rules(rule)}."
        for number, rule in enumerate(fit.rules, 1)
    ]
    if not fit.rules and not fit.all_rows and fit.search_test and fit.search_test.best:
        notes.append(
            f"The closest candidate ({voice.rules(fit.search_test.best)}) is not confirmed."
        )
    tables = [table]
    parts = fit.breakdown
    if parts is not None and (is_new := [c not in _RESTATED for c in parts.estimates]).count(True):
        headings = tuple(compress(parts.headings, is_new))
        parts = replace(parts, headings=headings, estimates=parts.estimates.loc[:, is_new])
        tables += breakdown_tables(replace(fit, breakdown=parts), voice)
        notes += breakdown_notes(fit)
    sentence = f"Effects are in {voice.name}, with standard errors in parentheses."
    return Section("The effects", sentence, tables, notes)


def _regression(fit: Findings) -> Section:
    sentence = "γ0 is the treatment's coefficient in a regression with the covariates."
    if fit.rules:
        sentence = (
            "In a regression with the covariates, γ0 is the treatment's coefficient outside the "
            "subgroup, and γ2 is how much higher it is inside."
        )
    model = naming.gamma_model(fit).lower()
    scale = "in log-odds" if "logit" in model else "from a simpler model"
    sentence += f" The coefficients are {scale}, so they need not agree with the effects above."
    return Section("The γ regression", sentence, [gamma_table(fit)], fit.gamma_notes)


def provenance(asked: Description, rules: RuleSet) -> list[tuple[str, str]]:
    """All that it takes to repeat the analysis."""
    facts = {
        "Formula": asked.formula,
        "Rules": str(rules),
        "Estimand": f"{asked.wording.estimand}, on {naming.measure(replace(asked, labels={}))}",
        "Adjusted for": asked.adjust,
        "Weights": asked.weights,
        "Clusters": asked.cluster,
        "Propensity": asked.propensity,
        **design_facts(replace(asked, labels={})),
    }
    named = " ".join(filter(None, facts.values()))
    facts |= {
        "Labels": "; ".join(
            f"{name} is “{label}”"
            for name, label in asked.labels.items()
            if name in asked.covariates or re.search(rf"(?<!\w){re.escape(name)}(?!\w)", named)
        ),
        "Method": asked.method,
        "Options": asked.options,
        "Seed": str(asked.seed),
        "Data fingerprint": asked.fingerprint,
        "Versions": ", ".join(f"{name} {version}" for name, version in asked.versions.items()),
    }
    return [(name, value) for name, value in facts.items() if value]
