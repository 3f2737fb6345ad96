"""The forest plot of stated subgroups."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from crsstat.display.document import formatting
from crsstat.display.document.formatting import Scale
from crsstat.display.figures import style
from crsstat.display.figures.outline import Outline
from crsstat.records import SubgroupFindings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More lines of labels than this do not fit on a page.
_MOST_LINES = 60


def forest_figure(
    findings: SubgroupFindings, outline: Outline, factor: int, scale: Scale, what: str, ax: Axes
) -> Axes:
    """Draw each subgroup's effect above the rest's, with the adjusted p-value of their gap."""
    places = outline.places
    drawn = factor / 10.0**scale.exponent
    if not (shown := len(places)):
        return style.message(ax, "There are no subgroups to show.")
    handles = []
    for name, table, shift, marker, colour in (
        ("Subgroup", findings.inside, -0.22, "o", style.BLUE),
        ("Rest", findings.rest, 0.22, "s", style.GREY),
    ):
        rows = drawn * table.iloc[:shown]
        ax.hlines(places + shift, rows["conf_low"], rows["conf_high"], colour, linewidth=1.3)
        style.unbounded(ax.axhline, places + shift, rows["conf_high"], colour)
        handles += ax.plot(
            rows["estimate"], places + shift, marker, color=colour, markersize=4, label=name
        )
    overall = drawn * findings.overall["estimate"]
    handles.append(ax.axvline(overall, color=style.VERMILION, linewidth=1, label="Overall"))
    ax.axvline(0, color=style.INK, linewidth=0.8, linestyle="--")
    for place in places[::2]:
        ax.axhspan(place - 0.65, place + 0.65, color="#F4F4F4", linewidth=0, zorder=0)
    ax.locator_params(axis="x", nbins=5)
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:z,.8g}")
    outline.beside(ax, [_verdict(p) for p in findings.difference["p_adjusted"].iloc[:shown]])
    ax.annotate(
        "Adjusted p", (1, 1), (8, 6), "axes fraction", textcoords="offset points", fontsize=9
    )
    level = formatting.confidence(findings.description.alpha)
    detail = f"with unadjusted {level} intervals, all rows"
    if shown < len(findings.labels):
        detail += f"\nThe first {shown} of {len(findings.labels)} subgroups"
    ax.set_xlabel(style.effect_label(what, factor, scale.exponent, detail), fontsize=9)
    style.legend(ax, handles)
    return outline.finish(ax)


def forest_outline(rows: Sequence[tuple[str, str]]) -> Outline:
    """The labels of as many rows as fit on a page."""
    return Outline(rows[: int((Outline(rows).places <= _MOST_LINES).sum())])


def forest_height(outline: Outline) -> float:
    """The inches that the plot needs, up to a page."""
    return min(1.3 + outline.inches, 8.5)


def _verdict(p: float) -> str:
    return "not estimable" if math.isnan(p) else f"{formatting.p_value(p)} {formatting.stars(p)}"
