"""The summary of a fit, and the class that shows any tables in four formats."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import pandas as pd

from crsstat.display import echo, formatting, naming, to_html, to_latex, to_markdown, to_text
from crsstat.display.blocks import Block, Facts, Text
from crsstat.display.findings import Findings
from crsstat.display.formatting import MISSING, Scale, percent
from crsstat.display.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Tables with their notes, which print as text and show as HTML in a notebook.

    Parameters
    ----------
    title : str
        The heading, which may be blank.
    tables : sequence of Table
    notes, warnings : sequence of str
        Whole sentences for under the tables.
    lead : str
        A sentence for above the tables.
    facts : sequence of (str, str)
        Named values for above the tables.

    Examples
    --------
    >>> summary = Summary("", [Table(["Group", "Rows"], [["Subgroup", "1,204"]])])
    >>> print(summary.as_markdown())
    | Group    |   Rows |
    |:---------|-------:|
    | Subgroup |  1,204 |
    """

    title: str
    tables: Sequence[Table] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    _: KW_ONLY
    lead: str = ""
    facts: Sequence[tuple[str, str]] = ()

    def as_text(self) -> str:
        """Plain text of at most 80 columns."""
        return to_text.write(self._blocks())

    def as_html(self) -> str:
        """An HTML fragment that suits light and dark pages."""
        return to_html.write(self._blocks())

    def as_latex(self) -> str:
        """A LaTeX fragment that needs only the booktabs package."""
        return to_latex.write(self._blocks())

    def as_markdown(self) -> str:
        """Markdown with pipe tables."""
        return to_markdown.write(self._blocks())

    def show(self) -> Summary:
        """Print once, as HTML in a notebook and as text elsewhere, and return the summary."""
        self._display()
        echo.remember_shown(self)
        return self

    def __str__(self) -> str:
        return to_text.write(self._blocks(), getattr(sys.stdout, "encoding", None))

    def __repr__(self) -> str:
        return "" if echo.is_echo(self) else str(self)

    def _repr_html_(self) -> str:
        return self.as_html()

    def _ipython_display_(self) -> None:
        if not echo.is_echo(self):
            self._display()

    def _display(self) -> None:
        if echo.in_notebook():
            bundle = {"text/html": self.as_html(), "text/plain": self.as_text()}
            sys.modules["IPython"].display.display(bundle, raw=True)
        else:
            print(self)

    def _blocks(self) -> list[Block]:
        return [
            *([Text("title", self.title)] if self.title else []),
            *([Text("body", self.lead)] if self.lead else []),
            *([Facts(self.facts)] if self.facts else []),
            *self.tables,
            *(Text("note", note) for note in self.notes),
            *(Text("warning", warning) for warning in self.warnings),
        ]


def summarise(findings: Findings) -> Summary:
    """Lay out a fit: what was asked, the rules, the γ coefficients and the effects."""
    return Summary(
        "Causal Rule Set",
        [_rules_table(findings), gamma_table(findings), _effects_table(findings)],
        _notes(findings),
        findings.warnings,
        facts=_facts(findings),
    )


def _facts(findings: Findings) -> list[tuple[str, str]]:
    asked, counts = findings.description, findings.counts
    parts = {"train": counts.train, "validation": counts.validation, "test": counts.test}
    rows = ", ".join(f"{number:,} {name}" for name, number in parts.items() if number)
    seed = "" if naming.is_prespecified(findings) else f", seed {asked.seed}"
    facts = [
        ("Outcome", naming.outcome(findings)),
        ("Treatment", naming.treatment(findings)),
        ("Rows", rows if naming.is_split(findings) else f"{counts.test:,}"),
        ("Method", asked.method + seed),
    ]
    if asked.direction == "lower":
        facts.append(("Seeking", "the lowest effect"))
    if asked.weights:
        facts.append(("Weights", naming.label(findings, asked.weights)))
    if asked.cluster:
        number = (
            f" ({counts.test_clusters:,}{' in test' * naming.is_split(findings)})"
            if counts.test_clusters
            else ""
        )
        facts.append(("Clusters", naming.label(findings, asked.cluster) + number))
    return facts


def _rules_table(findings: Findings) -> Table:
    if not findings.rules:
        return Table(["Subgroup"], [["No subgroup found"]])
    scale = naming.effect_scale(findings)
    several = len(findings.rules) > 1
    rows = [
        [
            ("or " if position else "   " * several) + rule.text(findings.description.labels),
            percent(effect.support),
            scale.estimate(effect.estimate, effect.std_error),
        ]
        for position, (rule, effect) in enumerate(
            zip(findings.rules, findings.rule_effects.itertuples(), strict=True)
        )
    ]
    return Table(["Subgroup", "Support", "Test ATE" if naming.is_split(findings) else "ATE"], rows)


def gamma_table(findings: Findings) -> Table:
    """The γ coefficients with their inference."""
    gammas = naming.shown_gammas(findings)
    scale = Scale.of(gammas["estimate"], gammas["std_error"])
    model = "Logit" if findings.description.family == "binomial" else "Linear"
    name = f"{model}, {'test set' if naming.is_split(findings) else 'all rows'}"
    header = [name, "coef", *_inference_header(findings.reference, findings)]
    rows = [[naming.GAMMAS[term], *_inference(row, scale)] for term, row in gammas.iterrows()]
    return Table(header, rows, "lrrrrrl")


def _effects_table(findings: Findings) -> Table:
    scale = naming.effect_scale(findings)
    name = "Test-set effect" if naming.is_split(findings) else "Effect"
    header = [name, "Support", "ATE", *_inference_header(findings.effect_reference, findings)]
    rows = [
        [
            group.capitalize(),
            "" if group == "difference" else percent(row["support"]),
            *_inference(row, scale),
        ]
        for group, row in naming.shown_effects(findings).iterrows()
    ]
    return Table(header, rows, "lrrrrrrl")


def _inference_header(reference: str, findings: Findings) -> list[str]:
    level = formatting.confidence(findings.description.alpha)
    return ["std err", reference, f"P>|{reference}|", f"[{level} CI]", ""]


def _inference(row: pd.Series, scale: Scale) -> list[str]:
    if math.isnan(row["estimate"]):
        return [MISSING, "", "", "", "", ""]
    return [
        scale.number(row["estimate"]),
        scale.number(row["std_error"]),
        formatting.statistic(row["statistic"]),
        formatting.p_value(row["p_value"]),
        scale.interval(row["conf_low"], row["conf_high"]),
        formatting.stars(row["p_value"]),
    ]


def _notes(findings: Findings) -> list[str]:
    effects, scale = naming.shown_effects(findings), naming.effect_scale(findings)
    raw = effects["raw_difference"].drop("difference", errors="ignore")
    means = ", ".join(f"{group} {scale.number(value)}" for group, value in raw.items())
    notes = [f"Raw difference in means: {means}.", *findings.notes]
    parts = (effects, naming.shown_gammas(findings), findings.rule_effects)
    if any(part["estimate"].isna().any() for part in parts):
        notes.append(f"{MISSING}: cannot be estimated from these rows.")
    return [*notes, formatting.star_legend()]
