"""The chance of no event over time, by arm, inside and outside the subgroup."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from crsstat.display import naming
from crsstat.display.figures import style
from crsstat.records import Findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = {"Subgroup": style.BLUE, "Rest": style.ORANGE, "Everyone": style.INK}


def survival_figure(
    findings: Findings, curves: Mapping[str, Sequence[pd.Series]], ax: Axes | None = None
) -> Axes:
    """Draw each group's control and treated curve, whose index is time."""
    from matplotlib.ticker import PercentFormatter

    ax = style.axes(ax)
    for group, (control, treated) in curves.items():
        for arm, curve, line in (("treated", treated, "-"), ("control", control, "--")):
            steps, label = ([0, *curve.index], [1, *curve]), f"{group}, {arm}"
            ax.step(*steps, line, where="post", label=label, color=_COLOURS[group], linewidth=1.4)
    ax.set_xlabel(style.literal(f"{naming.outcome(findings)}, {naming.rows(findings)}"))
    ax.set_ylabel("Chance of no event")
    ax.margins(x=0)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    style.legend(ax, columns=2)
    return style.finish(ax, grid="y")
