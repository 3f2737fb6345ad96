"""An event study: the effect in each period before and after adoption, by group."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from crsstat.display import naming
from crsstat.display.document.formatting import confidence
from crsstat.display.figures import style
from crsstat.records import Findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def event_figure(
    findings: Findings, tables: Mapping[str, pd.DataFrame], ax: Axes | None = None
) -> Axes:
    """Draw each group's effects with their intervals. The index counts periods since adoption."""
    from matplotlib.ticker import MaxNLocator

    ax = style.axes(ax)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.axvline(-0.5, color=style.GREY, linewidth=0.8, linestyle=":")
    for place, (group, table) in enumerate(tables.items()):
        colour, times = style.COLOURS[place], table.index + 0.16 * (place - (len(tables) - 1) / 2)
        ax.vlines(times, table["conf_low"], table["conf_high"], color=colour, linewidth=1.2)
        look, values = style.MARKERS[place] + style.LINES[place], table["estimate"].to_numpy()
        ax.plot(times, values, look, color=colour, label=group, linewidth=1, markersize=4.5)
    level = confidence(findings.description.alpha)
    ax.set_xlabel(f"Periods since adoption, with {level} intervals, {naming.rows(findings)}")
    ax.set_ylabel(style.literal(f"Effect on {naming.outcome(findings)}", 40))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend(ax)
    return style.finish(ax, grid="y")
