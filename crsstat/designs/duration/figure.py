"""The chance of no event over time, by arm, inside and outside the subgroup."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from crsstat.designs.design import DesignFigure
from crsstat.designs.duration.scores import Survivors
from crsstat.display import naming
from crsstat.display.figures import style
from crsstat.inference.score_set import ScoreSet
from crsstat.records import Findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = {"Subgroup": style.BLUE, "Rest": style.ORANGE, "Everyone": style.INK}


def _draw(
    findings: Findings, scores: ScoreSet, groups: dict[str, np.ndarray], ax: Axes | None
) -> Axes:
    """Draw each group's control and treated curve."""
    from matplotlib.ticker import PercentFormatter

    ax = style.axes(ax)
    for group, selected in groups.items():
        control, treated = _mean_curves(scores, selected)
        for arm, curve, line in (("treated", treated, "-"), ("control", control, "--")):
            steps = [0, *curve.index], [1, *curve]
            label = f"{group}, {arm}"
            ax.step(*steps, line, where="post", label=label, color=_COLOURS[group], linewidth=1.4)
    ax.set_xlabel(style.literal(f"{naming.outcome(findings.description)}, {naming.rows(findings)}"))
    ax.set_ylabel("Chance of no event")
    ax.margins(x=0)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    style.legend(ax, columns=2)
    return style.finish(ax, grid="y")


def _mean_curves(scores: ScoreSet, selected: np.ndarray) -> list[pd.Series]:
    """Each arm's chance of no event by each time, as a mean over the imputations."""
    curves = [s.curves(rows) for s, rows in scores.paired(selected) if isinstance(s, Survivors)]
    tables = (pd.concat(of_arm, axis=1).sort_index() for of_arm in zip(*curves, strict=True))
    return [table.ffill().fillna(1).mean(axis=1) for table in tables]


def _caption(findings: Findings) -> str:
    search = " or the search" if findings.rules and findings.search_test else ""
    return (
        f"Each line is the share of {'the test' if naming.is_split(findings) else 'all'} rows "
        "still without the event: a Kaplan-Meier curve, weighted for the chances of treatment and "
        "of censoring. The area under it is the restricted mean, before any adjustment for the "
        f"outcome's model{search}."
    )


SURVIVAL_CURVES = DesignFigure(
    kind="survival",
    title="Survival curves",
    needs="a duration. Write the outcome as Surv(time, event).",
    caption=_caption,
    draw=_draw,
    follows_conclusion=False,
)
