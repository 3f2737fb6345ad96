"""How the effect varies: as a sentence, tables and a figure."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from crsstat.display import naming
from crsstat.display.document import formatting
from crsstat.display.document.formatting import MISSING, Scale
from crsstat.display.document.table import Table
from crsstat.display.figures import style
from crsstat.display.pages.conclusion import conclude, on_spread, p_is, sentences
from crsstat.display.pages.diagnostics import compared_rows
from crsstat.display.pages.units import Units, units_of
from crsstat.display.section import Section
from crsstat.errors import count, listing
from crsstat.inference.verdict import CANNOT_TELL, VARIES, as_concluded, failed_check, verdict
from crsstat.records import HeterogeneityFindings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PROFILED = 6
_MOST_SLOPES = 12
_METHOD = (
    "The test of a constant effect combines the best simple subgroup with the trends in all the "
    "covariates, and compares both with redrawn assignments. Groups are sorted by predicted effect "
    "as in Chernozhukov, Demirer, Duflo and Fernández-Val (2018), each fold by a model of the "
    "earlier folds. Slopes are the best "
    "linear projection of Semenova and Chernozhukov (2021), adjusted as in Romano and Wolf "
    "(2005). AUTOC and Qini are from Yadlowsky and others (2025)."
)


def heterogeneity_section(findings: HeterogeneityFindings, units: Units | None = None) -> Section:
    """The test, the sorted groups and who is in them, the slopes and the ranking."""
    fit = findings.fit
    units = units or units_of(as_concluded(findings.fit))
    tables = [
        _groups_table(findings, units),
        _profile_table(findings),
        _slopes_table(findings, units),
    ]
    notes = [
        f"Effects are in {units.name}. A fifth of the rows only teach the model, and each further "
        "fifth is sorted by a model of those before it. The groups differ in their covariates "
        "even if the effect does not vary.",
        "AUTOC and Qini measure how far those ranked first gain more than the average. Both are "
        "zero if the ranking is worthless.",
        _on_what_is_left_out(findings),
        _on_slopes(findings),
        _on_rules(findings),
    ]
    is_clear = findings.groups.at["difference", "p_value"] <= fit.description.alpha
    return Section(
        "How the effect varies",
        _sentence(findings, units),
        [table for table in tables if table.rows],
        [note for note in notes if note],
        partial(groups_figure, findings, units),
        warnings=findings.warnings,
        passed=_ends(findings, units) if is_clear and verdict(fit) == VARIES else "",
        method=_METHOD,
    )


def _sentence(findings: HeterogeneityFindings, units: Units) -> str:
    fit = findings.fit
    variation = findings.variation
    difference = findings.groups.loc["difference"]
    test = "The rows are too few for a test of a constant effect."
    if not math.isnan(variation.p_value):
        answer = "rejected" if variation.p_value <= fit.description.alpha else "not rejected"
        family = "" if fit.joint is None else f", in a family of {fit.joint.members}"
        # Rules that the default search did not find were tested apart from this.
        is_apart = fit.rules and (fit.variation is None or fit.counts.validation)
        opening = "In a separate test of all the covariates, a" if is_apart else "A"
        test = f"{opening} constant effect is {answer} ({p_is(variation.p_value)}{family})."
    ends = ""
    if not math.isnan(difference["estimate"]):
        ends = f"Sorted by prediction, {_ends(findings, units)} ({p_is(difference['p_value'])})."
    clearest = np.fmin(difference["p_value"], findings.slopes["p_adjusted"].min())
    is_suggested = clearest <= fit.description.alpha or variation.spread_low > 0
    if is_suggested and variation.p_value > fit.description.alpha:
        ends += " As the first test does not reject, any clearer figure here is only a lead."
    doubt = conclude(fit).outlook if failed_check(fit) else fit.doubt.text
    return sentences(_headline(findings), test, on_spread(variation, units), ends, doubt)


def _headline(findings: HeterogeneityFindings) -> str:
    """The fit's own, unless it could not tell merely because it made no such test."""
    fit = findings.fit
    is_untested = verdict(fit) == CANNOT_TELL and not failed_check(fit) and fit.variation is None
    return "" if is_untested else conclude(fit).headline


def _ends(findings: HeterogeneityFindings, units: Units) -> str:
    bottom, *_, top = findings.groups["estimate"].drop("difference")
    return (
        f"the effect is {units.amount(bottom)} in the bottom of {len(findings.groups) - 1} groups, "
        f"and {units.amount(top, unit=False)} in the top one"
    )


def _inference(row: pd.Series, scale: Scale, factor: int) -> list[str]:
    if math.isnan(row["estimate"]):
        return [MISSING, "", ""]
    return [
        scale.number(factor * row["estimate"]),
        scale.number(factor * row["std_error"]),
        scale.interval(factor * row["conf_low"], factor * row["conf_high"]),
    ]


def _groups_table(findings: HeterogeneityFindings, units: Units) -> Table:
    def cells(row: pd.Series) -> list[str]:
        return _inference(row, units.scale, units.factor)

    groups = findings.groups.drop("difference")
    tests = findings.groups.loc[["difference"]]
    ends = {1: " (bottom)", len(groups): " (top)"}
    rows = [
        [f"Group {number}{ends.get(number, '')}", f"{row['n']:,.0f}", *cells(row), ""]
        for number, (_, row) in enumerate(groups.iterrows(), 1)
    ]
    tests = pd.concat([tests.set_axis(["Top less bottom"]), findings.ranking])
    rows += [[str(n), "", *cells(r), formatting.p_value(r["p_value"])] for n, r in tests.iterrows()]
    estimand = findings.fit.description.wording.estimand
    header = ["By predicted effect", "Rows", estimand, "std err", f"[{units.level} CI]", "p"]
    return Table(header, rows, breaks=[len(groups)])


def _profile_table(findings: HeterogeneityFindings) -> Table:
    profile = findings.profile.dropna(subset="std_difference")
    order = np.argsort(-profile["std_difference"].abs().to_numpy(), kind="stable")
    shown = profile.iloc[order[:_MOST_PROFILED]].rename(
        columns={"bottom": "first", "top": "second"}
    )
    header = ["Who is in them", "Bottom", "Top", "Std. difference"]
    return Table(header, compared_rows(findings.fit, shown, ["std_difference"]))


def _shown_slopes(findings: HeterogeneityFindings) -> pd.DataFrame:
    """All the terms in their order or, if they are many, the clearest."""
    slopes = findings.slopes
    return slopes[slopes["p_value"].fillna(1).rank(method="first") <= _MOST_SLOPES]


def _slopes_table(findings: HeterogeneityFindings, units: Units) -> Table:
    rows = []
    for term, row in _shown_slopes(findings).iterrows():
        name = naming.label(findings.fit.description, str(term))
        if level := row["column"].removeprefix(str(term)).removeprefix("[T.").removesuffix("]"):
            name = f"{name}: {level}" if row["column"].startswith(f"{term}[") else row["column"]
        # Each covariate has its own units, and so its own rounding.
        scale = Scale.by_error([units.factor * row["estimate"]], [units.factor * row["std_error"]])
        cells = _inference(row, scale.finer(), units.factor)
        if math.isnan(row["estimate"]) and row["df"] > 0:
            cells = ["", "", f"joint, {row['df']:.0f} df"]
        tests = (
            "" if math.isnan(p) else formatting.p_value(p) for p in row[["p_value", "p_adjusted"]]
        )
        rows.append([name, *cells, *tests])
    return Table(["Moderator", "Slope", "std err", f"[{units.level} CI]", "p", "Adj. p"], rows)


def _on_what_is_left_out(findings: HeterogeneityFindings) -> str:
    note = ""
    if rows := findings.fit.counts.without_overlap:
        note = f"These figures leave out {count(rows, 'row')} without overlap."
    if findings.left_out:
        note += f" The test and the groups make no use of {listing(findings.left_out)}."
    return note.strip()


def _on_slopes(findings: HeterogeneityFindings) -> str:
    if findings.slopes.empty:
        return ""
    note = (
        "A slope is the change in the effect for one more unit, with the other moderators held "
        "fixed. It does not show that the moderator causes the change."
    )
    if len(findings.slopes) > 1:
        note += f" The adjusted p allows for the {len(findings.slopes)} terms."
    if len(findings.slopes) > _MOST_SLOPES:
        note += f" The clearest {_MOST_SLOPES} are shown."
    if findings.slopes["p_value"].isna().any():
        note += " A term without a p-value repeats the others, or has too few rows."
    return note


def _on_rules(findings: HeterogeneityFindings) -> str:
    """Whether the rules are enough."""
    p = findings.variation.leftover_p
    share = findings.share
    note = ""
    if not math.isnan(p):
        answer = "still varies" if p <= findings.fit.description.alpha else "is not shown to vary"
        note = f"Once the rules are known, the effect {answer} ({p_is(p)})."
    if not math.isnan(share["estimate"]):
        estimate, low, high = (f"{value:z.0%}" for value in share)
        span = f"{low} to {high}" if math.isfinite(share["conf_high"]) else "unbounded"
        note += f" The rules capture {estimate} ({span}) of what a flexible model gains."
    return note.strip()


def groups_figure(findings: HeterogeneityFindings, units: Units, ax: Axes) -> Axes:
    """Draw each sorted group's effect with its interval, against the overall effect."""
    fit = findings.fit
    groups = findings.groups.drop("difference")
    factor = units.factor / 10.0**units.scale.exponent
    overall = (
        factor * as_concluded(fit).effects.loc["overall", ["estimate", "conf_low", "conf_high"]]
    )
    places = np.arange(1, len(groups) + 1)
    if np.isfinite(overall).all():
        ax.axhspan(overall["conf_low"], overall["conf_high"], color=style.PALE, linewidth=0)
    line = ax.axhline(overall["estimate"], color=style.GREY, linestyle="--", label="Everyone")
    ax.axhline(0, color=style.INK, linewidth=0.8)
    ax.vlines(places, factor * groups["conf_low"], factor * groups["conf_high"], style.BLUE)
    style.unbounded(ax.axvline, places, groups["conf_high"], style.BLUE)
    points = ax.plot(places, factor * groups["estimate"], "o", color=style.BLUE, label="Group")
    ticks = places if len(places) <= 12 else places[[0, -1]]
    ends = {1: "\nlowest", len(groups): "\nhighest"}
    ax.set_xticks(ticks, [f"{tick}{ends.get(tick, '')}" for tick in ticks])
    ax.set_xlim(0.5, len(groups) + 0.5)
    ax.set_xlabel("Groups of equal size, by predicted effect", fontsize=9)
    what = f"Effect on {naming.affected(fit.description)}"
    detail = f"with {units.level} intervals"
    ax.set_ylabel(style.effect_label(what, units.factor, units.scale.exponent, detail), fontsize=9)
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:z,.8g}")
    style.legend(ax, [*points, line], title=style.literal(_headline(findings), 80))
    return style.finish(ax)
