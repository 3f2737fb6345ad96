"""An event study: the effect in each period before and after adoption, by group."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from crsstat.designs.design import DesignFigure
from crsstat.designs.panel.cohorts import Cohorts
from crsstat.display import naming
from crsstat.display.document.formatting import confidence
from crsstat.display.figures import style
from crsstat.inference.estimates import effect_table
from crsstat.inference.score_set import ScoreSet
from crsstat.records import Findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _draw(
    findings: Findings, scores: ScoreSet, groups: dict[str, np.ndarray], ax: Axes | None
) -> Axes:
    """Draw each group's effects with their intervals, by periods since adoption."""
    from matplotlib.ticker import MaxNLocator

    ax = style.axes(ax)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.axvline(-0.5, color=style.GREY, linewidth=0.8, linestyle=":")
    for place, (group, selected) in enumerate(groups.items()):
        table = _by_exposure(scores, selected, findings.description.alpha)
        colour = style.COLOURS[place]
        times = table.index + 0.16 * (place - (len(groups) - 1) / 2)
        ax.vlines(times, table["conf_low"], table["conf_high"], color=colour, linewidth=1.2)
        look = style.MARKERS[place] + style.LINES[place]
        values = table["estimate"].to_numpy()
        ax.plot(times, values, look, color=colour, label=group, linewidth=1, markersize=4.5)
    level = confidence(findings.description.alpha)
    ax.set_xlabel(f"Periods since adoption, with {level} intervals, {naming.rows(findings)}")
    ax.set_ylabel(style.literal(f"Effect on {naming.outcome(findings.description)}", 40))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend(ax)
    return style.finish(ax, grid="y")


def _by_exposure(scores: ScoreSet, selected: np.ndarray, alpha: float) -> pd.DataFrame:
    ((cohorts, members),) = scores.paired(selected)
    assert isinstance(cohorts, Cohorts)
    effects = cohorts.by_exposure(members)
    listed = list(effects.values())
    table = effect_table(listed, alpha, scores.reference(listed)).set_axis(list(effects))
    # Every change is measured from the last period before adoption.
    return table.reindex(sorted([*effects, -1]), fill_value=0)


def _caption(findings: Findings) -> str:
    searched = findings.rules and findings.search_test
    return (
        "Each point compares adopters with their controls so many periods after adoption, counting "
        f"from the period before it, on {naming.rows(findings)}. Points left of the dotted line "
        "should be near zero. Only early adopters reach the right, and only late ones the left."
    ) + (" The intervals do not allow for the search." if searched else "")


EVENT_STUDY = DesignFigure(
    kind="event",
    title="Before and after adoption",
    needs='long data. Give panel=, as in ("county", "year").',
    caption=_caption,
    draw=_draw,
)
