"""The stability check's sentence, tables and figure."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from crsstat.display import naming
from crsstat.display.document import formatting
from crsstat.display.document.formatting import MISSING, percent
from crsstat.display.document.table import Table
from crsstat.display.figures import style
from crsstat.display.pages.conclusion import sentences
from crsstat.display.pages.units import EFFECTS, Units, units_of
from crsstat.display.section import Section
from crsstat.records import StabilityFindings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 8
_NEARLY_ALWAYS = 0.8
# Subgroups that overlap less than this are different findings.
_ALIKE = 0.5


def stability_section(findings: StabilityFindings, units: Units | None = None) -> Section:
    """The stability as a sentence, the medians, the frequencies and a figure of the splits."""
    fit = findings.fit
    units = units or units_of(findings.fit)
    tables = [_medians_table(findings, units)]
    held = "clusters" if fit.description.cluster else "rows"
    on_this_fit = "this fit's own test rows play no special part"
    if fit.search_test:
        on_this_fit = "this fit held out none, and so has more power than a split"
    share = percent(findings.test_share, 0)
    notes = [
        f"Each split holds out a fresh random {share} of the {held}; {on_this_fit}."
        if not naming.is_given(fit)
        else "The same rows estimate the effects in every split.",
        f"Effects are in {units.name}. Each split is tested at half the level, so that the "
        "medians' intervals and p-values hold across splits. They err on the side of caution.",
    ]
    if not naming.is_given(fit):
        notes.append("A split that finds no subgroup counts as no evidence; it is not left out.")
        tables += _frequency_tables(findings, units)
        notes += _on_membership(findings)
    sentence = sentences(_on_search(findings), _on_effect(findings, units))
    draw = partial(stability_figure, findings)
    return Section(
        "Stability", sentence, tables, notes, draw, warnings=findings.warnings, height=3.2
    )


def splits_confirm(findings: StabilityFindings) -> bool:
    """Whether the splits together confirm a difference in the direction sought."""
    asked = findings.fit.description
    row = findings.table.loc["difference"]
    return bool(row.p_value < asked.alpha and (row.estimate > 0) == (asked.direction == "higher"))


def _main_effect(findings: StabilityFindings) -> str:
    return "difference" if findings.with_subgroup else "overall"


def _medians_table(findings: StabilityFindings, units: Units) -> Table:
    has_groups = findings.with_subgroup or findings.fit.rules
    shown = findings.table if has_groups else findings.table.loc[["overall"]]
    rows = [
        [
            str(name).capitalize(),
            units.number(findings.fit.effects.at[name, "estimate"]),
            units.number(row.estimate),
            MISSING if math.isnan(row.estimate) else units.interval(row.conf_low, row.conf_high),
            formatting.p_value(row.p_value),
            f"{row.splits:,.0f} of {findings.repeats:,}",
        ]
        for name, row in shown.iterrows()
    ]
    return Table(["Effect", "This fit", "Median", f"{units.level} CI", "p-value", "Splits"], rows)


def _frequency_tables(findings: StabilityFindings, units: Units) -> list[Table]:
    def listed(table: pd.DataFrame) -> pd.DataFrame:
        common = (np.arange(len(table)) < _MOST_ROWS) & (table["frequency"] > 0)
        return table[common | table["in_fit"]]

    fit = findings.fit
    variables = [
        [
            naming.label(fit.description, str(name)),
            percent(row.frequency, 0),
            "yes" if row.in_fit else "",
        ]
        for name, row in listed(findings.variables).iterrows()
    ]
    rules = [
        [
            units.rules(row.rule),
            *(percent(share, 0) for share in (row.frequency, row.exact)),
            "yes" if row.in_fit else "",
        ]
        for row in listed(findings.rules).itertuples()
    ]
    if not rules:
        return []
    return [
        Table(["Commonest variables", "Splits", "In this fit"], variables),
        Table(["Commonest rules", "Any cuts", "These cuts", "In this fit"], rules),
    ]


def _overlaps(findings: StabilityFindings) -> tuple[np.ndarray, np.ndarray]:
    """The overlaps of the subgroups found: with the fit's, and with each other."""
    among = findings.overlap.to_numpy()
    some = np.flatnonzero(~np.isnan(among.diagonal()[1:])) + 1
    return among[0, some], among[np.ix_(some, some)][np.triu_indices(len(some), 1)]


def _on_membership(findings: StabilityFindings) -> list[str]:
    if not findings.with_subgroup:
        return []
    shares = findings.inclusion
    pairs = _overlaps(findings)[1]
    inside = shares[shares.index >= _NEARLY_ALWAYS].sum()
    outside = shares[shares.index <= round(1 - _NEARLY_ALWAYS, 9)].sum()
    note = (
        f"{percent(inside, 0)} of people are in the subgroup in at least {_NEARLY_ALWAYS:.0%} of "
        f"the splits, and {percent(outside, 0)} in at most {1 - _NEARLY_ALWAYS:.0%}."
    )
    if len(pairs):
        note += f" Two of the subgroups found typically overlap by {percent(np.median(pairs), 0)}."
    return [f"{note} Overlap is the people in both subgroups over the people in either."]


def _on_search(findings: StabilityFindings) -> str:
    fit = findings.fit
    splits = f"{findings.repeats:,} fresh splits"
    if naming.is_given(fit):
        return f"The rules were given, so the {splits} only redraw the nuisance models' folds."
    if not findings.with_subgroup:
        chance = ", so this fit's may be an accident of its split" if fit.rules else ""
        return f"None of {splits} found a subgroup{chance}."
    some = "All" if findings.with_subgroup == findings.repeats else f"{findings.with_subgroup:,} of"
    overlaps = _overlaps(findings)[0]
    if not fit.rules or not len(overlaps):
        return (
            f"{some} {splits} found a subgroup{'' if fit.rules else ', though this fit did not'}."
        )
    typical = percent(float(np.median(overlaps)), 0)
    return f"{some} {splits} found a subgroup, typically overlapping this fit's by {typical}."


def _on_effect(findings: StabilityFindings, units: Units) -> str:
    asked = findings.fit.description
    name = _main_effect(findings)
    row = findings.table.loc[name]
    if math.isnan(row.estimate):
        return (
            f"Only {row.splits:,.0f} could estimate {EFFECTS[name]}, which is no majority, so the "
            "splits together do not confirm it."
        )
    low, high = (units.words(bound, unit=False) for bound in (row.conf_low, row.conf_high))
    median = (
        f"At the median, {EFFECTS[name]} is {units.words(row.estimate)} "
        f"({units.level} interval across splits: {low} to {high})"
    )
    if name == "overall":
        return f"{median}."
    if row.p_value >= asked.alpha:
        return f"{median}, so the splits together do not confirm a difference."
    if (row.estimate > 0) != (asked.direction == "higher"):
        return f"{median}, which is the opposite of what was sought."
    if naming.is_given(findings.fit):
        return f"{median}, so the difference does not rest on lucky folds."
    confirmed = f"{median}, so the difference does not rest on a lucky split."
    if np.median(_overlaps(findings)[0]) >= _ALIKE:
        return confirmed
    return f"{confirmed} That speaks for the subgroups usually found more than for this fit's."


def stability_figure(findings: StabilityFindings, ax: Axes) -> Axes:
    """Draw each split's estimate in order of size, against the interval across splits."""
    from matplotlib.ticker import MaxNLocator

    units = units_of(findings.fit)
    name = _main_effect(findings)
    splits = findings.splits[findings.splits["effect"] == name].sort_values("estimate")
    estimate, low, high = units.factor * splits[["estimate", "conf_low", "conf_high"]].to_numpy().T
    places = np.arange(1, len(splits) + 1)
    median = units.factor * findings.table.loc[name]
    ax.axhline(0, color=style.INK, linewidth=0.8)
    ax.vlines(places, low, high, color=style.BLUE, linewidth=0.8, alpha=0.6)
    style.unbounded(ax.axvline, places, high, style.BLUE)
    ax.plot(places, estimate, "o", color=style.BLUE, markersize=3.5, label="One split")
    if (none := np.isnan(estimate)).any():
        ax.plot(places[none], 0 * places[none], "x", color=style.INK, label="Nothing to estimate")
    if not math.isnan(median.estimate):
        label = f"Median, with {units.level} interval"
        ends = median[["conf_low", "conf_high"]]
        band = np.where(np.isinf(ends), ax.get_ylim(), ends)
        ax.axhspan(*band, color=style.SKY, alpha=0.2, linewidth=0)
        ax.axhline(median.estimate, color=style.BLUE, linewidth=1.2, label=label)
    if not math.isnan(fitted := units.factor * findings.fit.effects.at[name, "estimate"]):
        label = f"This fit, {naming.rows(findings.fit)}"
        ax.axhline(fitted, color=style.VERMILION, linewidth=1.2, linestyle="--", label=label)
    level = formatting.confidence(findings.fit.description.alpha / 2)
    what = "Subgroup minus rest" if name == "difference" else "Overall effect"
    ax.set_ylabel(f"{what}\nin {style.literal(units.name)}", fontsize=9)
    ax.set_xlabel(f"Splits in order of their estimate, with {level} intervals", fontsize=9)
    ax.set_xlim(0.4, len(splits) + 0.6)
    ax.xaxis.set_major_locator(MaxNLocator(10, integer=True))
    style.legend(ax, columns=2 if none.any() else 3)
    return style.finish(ax, grid="y")
