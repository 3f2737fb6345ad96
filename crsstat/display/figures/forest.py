"""The forest plot of stated subgroups."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from crsstat.display.document import formatting
from crsstat.display.document.formatting import Scale
from crsstat.display.figures import style
from crsstat.records import SubgroupFindings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABEL_WIDTH = 32
# More lines of labels than this do not fit on a page.
_MOST_LINES = 45


def forest_figure(found: SubgroupFindings, factor: int, scale: Scale, what: str, ax: Axes) -> Axes:
    """Draw each subgroup's effect above the rest's, with the adjusted p-value of their gap."""
    shown = _shown(found)
    if not shown:
        return style.message(ax, "There are no subgroups to show.")
    heights = np.array([_lines(label) for label in shown.values()])
    places, drawn = heights.cumsum() - heights / 2, factor / 10.0**scale.exponent
    handles = []
    for name, table, shift, marker, colour in (
        ("Subgroup", found.inside, -0.22, "o", style.BLUE),
        ("Rest", found.rest, 0.22, "s", style.GREY),
    ):
        rows = drawn * table.iloc[list(shown)]
        ax.hlines(places + shift, rows["conf_low"], rows["conf_high"], colour, linewidth=1.3)
        style.unbounded(ax.axhline, places + shift, rows["conf_high"], colour)
        handles += ax.plot(
            rows["estimate"], places + shift, marker, color=colour, markersize=4, label=name
        )
    overall = drawn * found.overall["estimate"]
    handles.append(ax.axvline(overall, color=style.VERMILION, linewidth=1, label="Overall"))
    ax.axvline(0, color=style.INK, linewidth=0.8, linestyle="--")
    for edge in heights.cumsum()[:-1]:
        ax.axhline(edge, color=style.PALE, linewidth=0.7, zorder=0)
    ax.set_ylim(heights.sum(), 0)
    ax.set_yticks(places, list(shown.values()))
    ax.tick_params(axis="y", length=0)
    ax.locator_params(axis="x", nbins=5)
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:z,.8g}")

    beside = ax.secondary_yaxis("right")
    beside.set_ticks(places, [_verdict(p) for p in found.difference["p_adjusted"][list(shown)]])
    beside.tick_params(length=0, pad=8, labelsize=9)
    beside.spines["right"].set_visible(False)
    ax.annotate(
        "Adjusted p", (1, 1), (8, 6), "axes fraction", textcoords="offset points", fontsize=9
    )
    level = formatting.confidence(found.description.alpha)
    part = ""
    if len(shown) < len(found.labels):
        part = f"\nThe first {len(shown)} of {len(found.labels)} subgroups"
    ax.set_xlabel(
        style.literal(what, 44)
        + f"\n{style.unit_words(factor, scale.exponent)}with unadjusted {level} intervals"
        + part,
        fontsize=9,
    )
    style.legend(ax, handles)
    ax.spines["left"].set_visible(False)
    return style.finish(ax)


def forest_height(found: SubgroupFindings) -> float:
    """The inches that the plot needs, up to a page."""
    return min(1.2 + 0.19 * sum(map(_lines, _shown(found).values())), 8.5)


def _shown(found: SubgroupFindings) -> dict[int, str]:
    """The wrapped labels that fit on a page, by position."""
    labels = [style.literal(label, _LABEL_WIDTH) for label in found.labels]
    room = np.cumsum([label.count("\n") + 1 for label in labels]) <= _MOST_LINES
    return {position: label for position, label in enumerate(labels) if room[position]}


def _lines(label: str) -> float:
    return label.count("\n") + 1.5


def _verdict(p: float) -> str:
    return "not estimable" if math.isnan(p) else f"{formatting.p_value(p)} {formatting.stars(p)}"
