"""The summary of a fit."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from crsstat.display import naming
from crsstat.display.document import formatting
from crsstat.display.document.formatting import MISSING, Scale, percent
from crsstat.display.document.table import Table
from crsstat.display.header import filled, header
from crsstat.display.pages.breakdown import breakdown_notes, breakdown_tables
from crsstat.display.pages.certainty import summary_notes
from crsstat.display.pages.conclusion import conclusion, p_is
from crsstat.display.pages.effects import effects_notes, effects_table
from crsstat.display.pages.items import item_notes, item_tables
from crsstat.display.pages.offer import in_place_of_rules
from crsstat.display.pages.units import Units, units_of
from crsstat.display.summary import Summary
from crsstat.errors import count
from crsstat.inference.verdict import NOTHING_FOUND, VARIES, as_concluded, verdict
from crsstat.records import Findings


def summarise(findings: Findings) -> Summary:
    """Lay out a fit: what was asked, the conclusion, the rules, the effects and γ."""
    parts = [*item_tables(findings), *breakdown_tables(findings, units_of(findings))]
    return Summary(
        "Causal Rule Set",
        [_rules_table(findings), effects_table(findings), gamma_table(findings), *parts],
        _notes(findings),
        all_warnings(findings),
        facts=_facts(findings),
        conclusion=conclusion(findings),
    )


def all_warnings(findings: Findings) -> tuple[str, ...]:
    """The fit's warnings, and those of all rows if its verdict rests on them."""
    further = [w for w in as_concluded(findings).warnings if w not in findings.warnings]
    return (*map(str, findings.warnings), *(f"On all rows: {warning}" for warning in further))


def _facts(findings: Findings) -> list[tuple[str, str]]:
    asked = findings.description
    counts = findings.counts
    parts = {"training": counts.train, "validation": counts.validation, "test": counts.test}
    rows = ", ".join(f"{number:,} {name}" for name, number in parts.items() if number)
    lines = {
        "Rows": rows if naming.is_split(findings) else f"{counts.test:,}",
        "Method": f"{asked.method}, seed {asked.seed}",
        "Seeking": "the lowest effect" if asked.direction == "lower" else "",
    }
    where = " in test" if naming.is_split(findings) else ""
    clusters = f"{counts.test_clusters:,}{where}" if counts.test_clusters else ""
    return filled(header(asked, lines, clusters))


def _rules_table(findings: Findings) -> Table:
    asked = findings.description
    units = units_of(findings)
    effect = ("Test " if naming.is_split(findings) else "") + asked.wording.estimand

    def row(text: str, support: float, figures: pd.Series) -> list[str]:
        if findings.rules and findings.search_test:
            return [text, percent(support), units.number(figures["estimate"])]
        return [text, percent(support), units.estimate(figures["estimate"], figures["std_error"])]

    overall = findings.effects.loc["overall"]
    if findings.offer is not None:
        offer = row(in_place_of_rules(findings), findings.offer.chance, overall)
        return Table(["Offer", "Share", effect], [offer])
    if not findings.rules:
        return Table(["Rule", "Support", effect], [row("None: everyone", 1.0, overall)])
    texts = [rule.text(asked.labels) for rule in findings.rules]
    if len(texts) > 1:
        texts = [f"   {texts[0]}", *(f"or {text}" for text in texts[1:])]
    rows = [
        row(text, figures["support"], figures)
        for text, (_, figures) in zip(texts, findings.rule_effects.iterrows(), strict=True)
    ]
    breaks = []
    if len(rows) > 1:
        whole = findings.effects.loc["subgroup"]
        breaks = [len(rows)]
        rows.append(row("Any of them", whole["support"], whole))
    heading = "Rule" if naming.subgroup(findings) == "Subgroup" else "Candidate rule, not confirmed"
    return Table([heading, "Support", effect], rows, breaks=breaks)


def gamma_table(findings: Findings) -> Table:
    """The γ coefficients with their inference."""
    model = naming.gamma_model(findings)
    gammas = naming.shown_gammas(findings)
    heading = f"{model} on {naming.rows(findings)}{', log-odds' * ('logit' in model.lower())}"
    scale = Scale.of(gammas["estimate"], gammas["std_error"])
    rows = [[naming.GAMMAS[term], *_inference(row, scale)] for term, row in gammas.iterrows()]
    if findings.search_test and findings.rules:
        return Table([heading, "coef"], [row[:2] for row in rows])
    level = formatting.confidence(findings.description.alpha)
    reference = findings.reference
    return Table([heading, "coef", "std err", reference, f"P>|{reference}|", f"[{level} CI]"], rows)


def _inference(row: pd.Series, scale: Scale) -> list[str]:
    if math.isnan(row["estimate"]) or math.isnan(row["std_error"]):
        return [scale.number(row["estimate"]), "", "", "", ""]
    return [
        scale.number(row["estimate"]),
        scale.number(row["std_error"]),
        formatting.statistic(row["statistic"]),
        formatting.p_value(row["p_value"]),
        scale.interval(row["conf_low"], row["conf_high"]),
    ]


def _notes(findings: Findings) -> list[str]:
    notes = [
        " ".join(findings.gamma_notes),
        *effects_notes(findings),
        _on_no_rules(findings),
        *summary_notes(findings),
        *item_notes(findings),
        *breakdown_notes(findings),
        *findings.notes,
    ]
    effects = naming.shown_effects(findings)
    if np.allclose(effects["estimate"], effects["raw_difference"], rtol=1e-6, atol=0):
        notes.append(on_raw_effects(findings, units_of(findings)))
    if (joint := findings.joint) is not None:
        others = count(joint.members - 1, "fit")
        notes.append(f"The tests of a difference allow for the other {others} of this family.")
    parts = [effects, naming.shown_gammas(findings), findings.rule_effects]
    if any(part["estimate"].isna().any() for part in parts):
        notes.append(f"{MISSING}: cannot be estimated from these rows.")
    return [note for note in notes if note]


def _on_no_rules(findings: Findings) -> str:
    if findings.rules:
        return ""
    note = "γ1 and γ2 need a subgroup."
    test = as_concluded(findings).search_test
    if test is not None and verdict(findings) == NOTHING_FOUND:
        note += " A large group holds 25% to 75% of the people."
    if findings.search_test and test and test.best and verdict(findings) in (NOTHING_FOUND, VARIES):
        closest = test.best.text(findings.description.labels)
        note += f" Closest candidate, unconfirmed ({p_is(test.p_value)}): {closest}."
    return note


def on_raw_effects(findings: Findings, units: Units) -> str:
    """Each group's effect before any adjustment."""
    raw = naming.shown_effects(findings)["raw_difference"].drop("difference", errors="ignore")
    means = ", ".join(f"{group} {units.number(value)}" for group, value in raw.items())
    return f"{findings.description.wording.raw}, {naming.rows(findings)}: {means}."
