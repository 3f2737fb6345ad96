"""The figures of a fit. Each draws on the axes it is given, or on new ones, and returns them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crsstat.display import naming
from crsstat.display.figures import style
from crsstat.display.figures.outline import Outline
from crsstat.display.figures.regions import subgroup_figure
from crsstat.display.pages.conclusion import conclude
from crsstat.display.pages.offer import in_place_of_rules
from crsstat.display.pages.units import units_of
from crsstat.display.panels import panels
from crsstat.errors import count
from crsstat.records import Findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["effects_figure", "effects_height", "overlap_figure", "subgroup_figure", "trace_figure"]

_MARKS = {
    "rule": ("o", style.BLUE, "white"),
    "subgroup": ("o", style.BLUE, style.BLUE),
    "rest": ("s", style.GREY, style.GREY),
    "overall": ("^", style.INK, style.INK),
    "difference": ("D", style.VERMILION, style.VERMILION),
}


def effects_figure(findings: Findings, ax: Axes | None = None) -> Axes:
    """Draw a forest plot: the effect and its interval for each rule and each group."""
    ax = style.axes(ax, effects_height(findings))
    units = units_of(findings)
    factor_drawn = units.factor / 10.0**units.scale.exponent
    outline, rows = _forest_rows(findings)
    numbers = []
    for (kind, row), place in zip(rows, outline.places, strict=True):
        values = row[["estimate", "conf_low", "conf_high"]].to_numpy(float)
        estimate, low, high = values
        shown = f"{units.number(estimate)}  {units.interval(low, high)}"
        numbers.append("not estimable" if math.isnan(estimate) else shown)
        marker, colour, face = _MARKS[kind]
        ax.plot(factor_drawn * values[1:], [place, place], color=colour, linewidth=1.6)
        style.unbounded(ax.axhline, [place], [high], colour)
        ax.plot(factor_drawn * values[0], place, marker, color=colour, markerfacecolor=face)
    ax.axvline(0, color=style.INK, linewidth=0.8, linestyle="--")
    ax.locator_params(axis="x", nbins=4 if np.abs(ax.get_xlim()).max() >= 1e4 else 6)
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:z,.8g}")
    outline.beside(ax, numbers)
    what = f"Effect on {naming.affected(findings.description)}"
    detail = f"with {units.level} intervals"
    ax.set_xlabel(style.effect_label(what, units.factor, units.scale.exponent, detail), fontsize=9)
    if findings.offer is not None:
        ax.set_title(in_place_of_rules(findings), fontsize=10)
    return outline.finish(ax, grid="x")


def effects_height(findings: Findings) -> float:
    """The inches that the forest plot needs, up to a page."""
    return min(max(0.9 + _forest_rows(findings)[0].inches, 1.6), 8.5)


def _forest_rows(findings: Findings) -> tuple[Outline, list[tuple[str, pd.Series]]]:
    """The labels, under headings that name the rows used, and each line's kind and effect."""
    labels: list[tuple[str, str]] = []
    rows: list[tuple[str, pd.Series]] = []
    names = {"subgroup": naming.subgroup(findings)}
    for panel in panels(findings):
        if "overall" in panel.effects.index:
            labels.append(("", f"Overall, {panel.rows}"))
            rows.append(("overall", panel.effects.loc["overall"]))
            break
        lines = [(g, names.get(g, g.capitalize()), row) for g, row in panel.effects.iterrows()]
        if not rows and len(findings.rules) > 1:
            numbered = enumerate(findings.rule_effects.iterrows(), 1)
            lines[:0] = [("rule", f"Rule {number}", row) for number, (_, row) in numbered]
        labels += [(panel.title.capitalize(), name) for _, name, _ in lines]
        rows += [(kind, row) for kind, _, row in lines]
    remarks = [conclude(findings).headline, *naming.numbered_rules(findings)]
    return Outline(labels, gap=0.8, remarks=remarks), rows


def trace_figure(trace: pd.DataFrame, ax: Axes | None = None, rows: str = "training rows") -> Axes:
    """Draw the search: the objective at each step, the best so far, and the number of rules."""
    ax = style.axes(ax)
    if trace.empty:
        return style.message(ax, "There is no step-by-step search to show.")
    from matplotlib.ticker import MaxNLocator

    step = trace["step"]
    marker = "o" if len(trace) < 30 else ""
    lines = ax.step(
        step, trace["objective"], where="post", color=style.SKY, linewidth=0.8, label="Current"
    )
    lines += ax.step(
        step,
        trace["best"],
        where="post",
        color=style.INK,
        marker=marker,
        markersize=3,
        label="Best so far",
    )
    ax.set(xlabel=f"Step of the search, on {rows}", ylabel="Objective (higher is better)")
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    sizes = ax.twinx()
    lines += sizes.step(
        step,
        trace["n_rules"],
        ":",
        where="post",
        color=style.VERMILION,
        linewidth=1,
        label="Rules (right axis)",
    )
    # The count keeps to the foot of the figure, clear of the objective.
    most = max(int(trace["n_rules"].fillna(0).max()), 1)
    sizes.set(ylim=(-0.1 * most, 4 * most), yticks=sorted({0, most // 2, most}))
    sizes.set_ylabel("Rules", loc="bottom")
    low, high = ax.get_ylim()
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    ax.set_ylim(low - 0.4 * (high - low), high)
    style.finish(sizes)
    style.legend(ax, lines)
    return style.finish(ax, grid="y")


def overlap_figure(
    propensity: np.ndarray,
    treated: np.ndarray,
    has_overlap: np.ndarray,
    bounds: tuple[float, float],
    ax: Axes | None = None,
) -> Axes:
    """Draw the probability of treatment in each arm, and the rows left out for lack of overlap."""
    ax = style.axes(ax)
    propensity = np.asarray(propensity, dtype=float)
    treated = np.asarray(treated, dtype=bool)
    has_overlap = np.asarray(has_overlap, dtype=bool)
    known = np.isfinite(propensity)
    if not known.any():
        return style.message(ax, "There are no probabilities of treatment to show.")
    # A rare treatment would otherwise fill one bar.
    top = 1.0 if propensity[known].max() > 0.25 else 2 * max(propensity[known].max(), 1e-6)
    edges = np.linspace(0, top, 42)
    arms = (("Treated", treated, 1, style.BLUE), ("Control", ~treated, -1, style.ORANGE))
    bars = []
    left_out = []
    for name, arm, sign, colour in arms:
        used, unused = (
            sign * np.histogram(propensity[arm & known & rows], edges)[0] / max(arm.sum(), 1)
            for rows in (has_overlap, ~has_overlap)
        )
        shape = {"width": edges[1], "align": "edge", "linewidth": 0.4}
        label = f"{name}, {'above' if sign > 0 else 'below'} ({count(int(arm.sum()), 'row')})"
        bars.append(ax.bar(edges[:-1], used, color=colour, edgecolor="white", label=label, **shape))
        if unused.any():
            label = f"Left out ({count(int((~has_overlap).sum()), 'row')})"
            look: dict[str, Any] = {
                "color": "white",
                "edgecolor": style.INK,
                "hatch": "////",
                "label": label,
            }
            some = unused != 0
            left_out = [ax.bar(edges[:-1][some], unused[some], bottom=used[some], **look, **shape)]
    limits = [
        ax.axvline(bound, color=style.INK, linestyle="--", linewidth=1, label="Limits of overlap")
        for bound in bounds
        if 0 < bound < top
    ]
    ax.axhline(0, color=style.INK, linewidth=0.8)
    ax.use_sticky_edges = False
    ax.set(
        xlim=(-0.01 * top, 1.01 * top),
        xlabel="Probability of treatment, all rows",
        ylabel="Share of the arm",
    )
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * abs(share):.3g}%")
    style.legend(ax, [*bars, *left_out, *limits[:1]], columns=2)
    return style.finish(ax, grid="y")
