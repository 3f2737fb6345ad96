"""How sure the rules are: as a page, as a line of the summary, and as a figure."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from crsstat.display import naming
from crsstat.display.document.formatting import fixed, percent
from crsstat.display.document.table import Table
from crsstat.display.figures import style
from crsstat.display.figures.regions import SURELY, subgroup_figure
from crsstat.display.section import Section
from crsstat.errors import joined
from crsstat.records import CUT_LEVEL, CertaintyFindings, CutRange, Findings
from crsstat.rules.condition import quote_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 8
_MOST_SUMMARISED = 6
_NO_RULES = "No subgroup was found, so there are no rules to be sure or unsure of."


def certainty_section(
    fit: Findings,
    certainty: CertaintyFindings,
    frame: pd.DataFrame | None,
    chances: np.ndarray | None,
) -> Section:
    """The covariates, the cuts and the rivals. `chances` are those of the `frame`'s rows."""
    if not fit.rules:
        return Section("Certainty", _NO_RULES, draw=partial(style.message, text=_NO_RULES))
    labels = fit.description.labels
    named = fit.rules.columns
    variables = [
        [naming.label(fit.description, name), _chance(chance), "yes" if name in named else ""]
        for name, chance in _shown(fit, certainty).items()
    ]
    tables = [Table(["Covariate", "Probability", "In the rules"], variables)]
    if certainty.cuts:
        cuts = [[cut.condition.text(labels), _span(cut)] for cut in certainty.cuts]
        tables.append(Table(["Condition", f"{CUT_LEVEL:.0%} range of its cut"], cuts))
    rivals = [
        [rules.text(labels), _chance(chance)]
        for rules, chance in zip(certainty.rivals, certainty.rival_chances, strict=True)
    ]
    if rivals:
        tables.append(Table(["Likeliest rule sets", "Probability"], rivals[:_MOST_ROWS]))
    notes = [
        f"The probabilities come from {'the training' if naming.is_split(fit) else 'all'} rows, "
        "which chose the rules, and take it that there is a subgroup. Each rule set stands for "
        "all that differ from it only in their cuts.",
        *on_near_copies(fit),
    ]
    sentence = _on_variables(fit, certainty)
    if frame is None or chances is None:
        bars = partial(_bars, fit, certainty)
        return Section("Certainty", sentence, tables, notes, bars, height=2.8)
    inside = float(np.mean(chances >= SURELY))
    outside = float(np.mean(1 - chances >= SURELY))
    sentence += (
        f" Of all rows, {percent(inside, 0)} are surely in the subgroup, {percent(outside, 0)} "
        f"are surely out, and {percent(1 - inside - outside, 0)} are in doubt."
    )
    notes.append(f"Surely means with a probability of {SURELY:g} or more.")

    def draw(ax: Axes) -> Axes:
        return subgroup_figure(fit, frame, ax=ax, chances=chances)

    return Section("Certainty", sentence, tables, notes, draw, height=5.0)


def summary_notes(fit: Findings) -> list[str]:
    """The cuts' ranges in a line, and any covariate that could take another's place."""
    if fit.certainty is None:
        return []
    cuts = fit.certainty.cuts
    spans = [f"{naming.label(fit.description, cut.condition.column)} {_span(cut)}" for cut in cuts]
    if len(spans) > _MOST_SUMMARISED:
        spans[_MOST_SUMMARISED - 1 :] = ["certainty() has the others"]
    ranges = [f"The cuts' {CUT_LEVEL:.0%} ranges: {', '.join(spans)}."] if spans else []
    return [*ranges, *on_near_copies(fit)]


def on_near_copies(fit: Findings) -> list[str]:
    """A sentence for each covariate of the rules that the data can hardly tell from another."""
    pairs = fit.certainty.near_copies if fit.certainty else ()
    return [
        f"{joined([naming.label(fit.description, name) for name in pair])} are near copies, so "
        "either could be the one that matters."
        for pair in pairs
    ]


def _span(cut: CutRange) -> str:
    return f"{quote_value(cut.low)} to {quote_value(cut.high)}"


def _chance(chance: float) -> str:
    """No probability is printed as 0 or 1, which a posterior cannot vouch for."""
    return ">0.99" if chance > 0.99 else "<0.01" if chance < 0.01 else fixed(chance, 2)


def _shown(fit: Findings, certainty: CertaintyFindings) -> pd.Series:
    ranked = certainty.variables.sort_values(ascending=False, kind="stable")
    return ranked[(np.arange(len(ranked)) < _MOST_ROWS) | ranked.index.isin(fit.rules.columns)]


def _on_variables(fit: Findings, certainty: CertaintyFindings) -> str:
    in_rules = certainty.variables[list(fit.rules.columns)]
    name = naming.label(fit.description, str(in_rules.idxmin()))
    chance = _chance(in_rules.min())
    if len(in_rules) == 1:
        return f"The probability that {name} belongs in the rules is {chance}."
    return f"The least sure covariate in the rules is {name}, whose probability is {chance}."


def _bars(fit: Findings, certainty: CertaintyFindings, ax: Axes) -> Axes:
    """A saved fit has no rows to shade, so it shows the covariates' probabilities."""
    shown = _shown(fit, certainty)
    colours = [style.BLUE if name in fit.rules.columns else style.GREY for name in shown.index]
    ax.barh(range(len(shown)), shown, color=colours)
    names = [style.literal(naming.label(fit.description, name), 32) for name in shown.index]
    ax.set_yticks(range(len(shown)), names)
    ax.set(xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5))
    rows = "training rows" if naming.is_split(fit) else "all rows"
    ax.set_xlabel(f"Probability of belonging in the rules, {rows}")
    return style.finish(ax, grid="x")
