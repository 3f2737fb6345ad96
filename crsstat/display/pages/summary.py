"""The summary of a fit."""

from __future__ import annotations

import math

import pandas as pd

from crsstat.display import naming
from crsstat.display.document import formatting
from crsstat.display.document.formatting import MISSING, Scale, percent
from crsstat.display.document.table import Table
from crsstat.display.pages.breakdown import breakdown_notes, breakdown_tables
from crsstat.display.pages.certainty import summary_notes
from crsstat.display.pages.conclusion import conclusion, is_missed, p_is, ruled_out
from crsstat.display.pages.items import item_notes, item_tables
from crsstat.display.pages.offer import in_place_of_rules
from crsstat.display.panels import error_fits_stars, panels
from crsstat.display.summary import Summary
from crsstat.errors import count
from crsstat.inference.verdict import as_concluded, is_confirmed
from crsstat.records import Findings


def summarise(findings: Findings) -> Summary:
    """Lay out a fit: what was asked, the rules, the γ coefficients and the effects."""
    parts = [*item_tables(findings), *breakdown_tables(findings)]
    return Summary(
        "Causal Rule Set",
        [_rules_table(findings), _estimates_table(findings), *parts],
        _notes(findings),
        all_warnings(findings),
        facts=_facts(findings),
        conclusion=conclusion(findings),
    )


def all_warnings(findings: Findings) -> tuple[str, ...]:
    """The fit's warnings, and those of all rows if its verdict rests on them."""
    further = [w for w in as_concluded(findings).warnings if w not in findings.warnings]
    return (*findings.warnings, *(f"On all rows: {warning}" for warning in further))


def _facts(findings: Findings) -> list[tuple[str, str]]:
    asked, counts = findings.description, findings.counts
    parts = {"train": counts.train, "validation": counts.validation, "test": counts.test}
    rows = ", ".join(f"{number:,} {name}" for name, number in parts.items() if number)
    facts = [
        ("Outcome", naming.outcome(findings)),
        ("Treatment", naming.treatment(findings)),
        ("Rows", rows if naming.is_split(findings) else f"{counts.test:,}"),
        ("Method", f"{asked.method}, seed {asked.seed}"),
    ]
    if asked.direction == "lower":
        facts.append(("Seeking", "the lowest effect"))
    if asked.weights:
        facts.append(("Weights", naming.label(findings, asked.weights)))
    if asked.cluster:
        name = naming.label(findings, asked.cluster)
        if counts.test_clusters:
            name += f" ({counts.test_clusters:,}{' in test' if naming.is_split(findings) else ''})"
        facts.append(("Clusters", name))
    return [*facts, *naming.design_facts(asked)]


def _rules_table(findings: Findings) -> Table:
    asked, scale = findings.description, naming.effect_scale(findings)
    if findings.offer is not None:
        effect = findings.effects.loc["overall"]
        cells = [percent(findings.offer.chance), scale.estimate(effect.estimate, effect.std_error)]
        header = ["Offer", "Share", f"Test {asked.wording.estimand}"]
        return Table(header, [[in_place_of_rules(findings), *cells]])
    if not findings.rules:
        return Table(["Subgroup"], [[line] for line in _shortfall(findings)])
    heading = f"Subgroup ({'confirmed' if is_confirmed(findings) else 'not confirmed'})"
    if not naming.is_given(findings):
        heading += f", found on {naming.searched_rows(findings)}"
    texts = [rule.text(asked.labels) for rule in findings.rules]
    if len(texts) > 1:
        texts = [f"   {texts[0]}", *(f"or {text}" for text in texts[1:])]
    rows = [
        [text, percent(effect.support), scale.estimate(effect.estimate, effect.std_error)]
        for text, effect in zip(texts, findings.rule_effects.itertuples(), strict=True)
    ]
    breaks = []
    if len(rows) > 1:
        whole, breaks = findings.effects.loc["subgroup"], [len(rows)]
        rows.append(
            ["Any of them", percent(whole.support), scale.estimate(whole.estimate, whole.std_error)]
        )
    estimand = asked.wording.estimand
    header = [heading, "Support", f"Test {estimand}" if naming.is_split(findings) else estimand]
    return Table(header, rows, breaks=breaks)


def _shortfall(findings: Findings) -> list[str]:
    """What a search says although it reports no rules."""
    lines, test = ["No subgroup found"], findings.search_test
    if is_missed(findings):
        return ["No subgroup found on the training rows"]
    if test is not None and test.best:
        closest = test.best.text(findings.description.labels)
        lines.append(f"Closest candidate, unconfirmed ({p_is(test.p_value)}): {closest}")
    return [line for line in (*lines, ruled_out(as_concluded(findings))) if line]


def _estimates_table(findings: Findings) -> Table:
    """The γ coefficients and then the effects, under headings that name their rows."""
    estimand, scale = findings.description.wording.estimand, naming.effect_scale(findings)
    rows = [[f"  {label}", *cells] for label, *cells in _gamma_rows(findings)]
    sections, shown = {0: _gamma_heading(findings)}, panels(findings)
    for panel in shown:
        if "overall" in panel.effects.index:
            cells = _inference(panel.effects.loc["overall"], scale)
            rows.append([f"Overall {estimand}, {panel.rows}", *cells])
            continue
        sections[len(rows)] = f"{estimand}, {panel.title}"
        for group, row in panel.effects.iterrows():
            rows.append([f"  {group.capitalize()}", *_inference(row, scale, panel.adjusted)])
    references = {findings.reference, *(panel.reference for panel in shown)}
    header = _inference_header("t" if "t" in references else "z", findings)
    return Table(["", "coef", *header], rows, "lrrrrrl", sections=sections)


def gamma_table(findings: Findings) -> Table:
    """The γ coefficients with their inference."""
    name, rows = _gamma_heading(findings), _gamma_rows(findings)
    if findings.search_test and findings.rules:
        return Table([name, "coef"], [row[:2] for row in rows])
    header = [name, "coef", *_inference_header(findings.reference, findings)]
    return Table(header, rows, "lrrrrrl")


def _gamma_heading(findings: Findings) -> str:
    return f"{naming.gamma_model(findings)}, {naming.rows(findings)}"


def _gamma_rows(findings: Findings) -> list[list[str]]:
    gammas = naming.shown_gammas(findings)
    scale = Scale.of(gammas["estimate"], gammas["std_error"])
    return [[naming.GAMMAS[term], *_inference(row, scale)] for term, row in gammas.iterrows()]


def _inference_header(reference: str, findings: Findings) -> list[str]:
    level = formatting.confidence(findings.description.alpha)
    return ["std err", reference, f"P>|{reference}|", f"[{level} CI]", ""]


def _inference(row: pd.Series, scale: Scale, adjusted: bool = False) -> list[str]:
    if math.isnan(row["estimate"]) or math.isnan(row["std_error"]):
        return [scale.number(row["estimate"]), "", "", "", "", ""]
    # A standard error or a z would invite reading off a p-value that ignores the search.
    return [
        scale.number(row["estimate"]),
        scale.number(row["std_error"]) if error_fits_stars(row) and not adjusted else "",
        "" if adjusted else formatting.statistic(row["statistic"]),
        formatting.p_value(row["p_value"]),
        scale.interval(row["conf_low"], row["conf_high"]),
        formatting.stars(row["p_value"]),
    ]


def _notes(findings: Findings) -> list[str]:
    shown, scale = panels(findings), naming.effect_scale(findings)
    effects = findings.effects if findings.rules else shown[0].effects
    raw = effects["raw_difference"].drop("difference", errors="ignore")
    means = ", ".join(f"{group} {scale.number(value)}" for group, value in raw.items())
    notes = [
        *summary_notes(findings),
        f"{findings.description.wording.raw}, {shown[0].rows}: {means}.",
        *item_notes(findings),
        *breakdown_notes(findings),
        *findings.notes,
    ]
    if (joint := findings.joint) is not None:
        own = "" if joint.difference is None else f" The table's {naming.rows(findings)} do not."
        notes.append(
            f"The conclusion and any allowance for the search also allow for the other "
            f"{count(joint.members - 1, 'fit')} of this family.{own}"
        )
    parts = [*(panel.effects for panel in shown), naming.shown_gammas(findings)]
    if any(part["estimate"].isna().any() for part in (*parts, findings.rule_effects)):
        notes.append(f"{MISSING}: cannot be estimated from these rows.")
    return [*notes, " ".join([*findings.gamma_notes, formatting.star_legend()])]
