"""The brief's picture: each group's outcome without and with treatment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from crsstat.display.figures import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = "#B4B4B4", style.BLUE
# Bars start at zero, so they hide an effect that is less than this share of the longest.
_LEAST_VISIBLE = 0.06


@dataclass(frozen=True)
class Group:
    """A row of the picture. `values` and their `texts` are without and with treatment, or empty."""

    name: str
    values: Sequence[float]
    texts: Sequence[str]
    note: str


def levels_figure(groups: Sequence[Group], arms: Sequence[str], ax: Axes) -> Axes:
    """Draw two labelled bars for each group, or two dots where bars would look alike."""
    from matplotlib.patches import Patch

    values = np.array([group.values for group in groups if group.values])
    gap = np.ptp(values, axis=1).max()
    size = np.abs(values).max()
    # Dots would make much of a small change in a rate, or of none.
    is_rate = any(text.endswith("%") for group in groups for text in group.texts)
    bars = is_rate or not 0 < gap < _LEAST_VISIBLE * size
    for place, group in enumerate(groups):
        for arm, (value, text) in enumerate(zip(group.values, group.texts, strict=True)):
            height = place + 0.38 * (arm - 0.5)
            side = -1 if bars and value < 0 else 1
            if bars:
                ax.barh(height, value, 0.34, color=_COLOURS[arm])
            else:
                ax.hlines(height, values.min() - np.ptp(values), value, style.PALE)
                ax.plot(value, height, "o", color=_COLOURS[arm], markersize=9)
            ax.annotate(
                style.literal(text),
                (value, height),
                (side * (4 if bars else 8), 0),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="center",
                fontsize=9,
            )
    low, high = (
        (min(values.min(), 0), max(values.max(), 0)) if bars else (values.min(), values.max())
    )
    width = high - low or 1.0
    room = width * (0.06 + 0.028 * max(len(text) for group in groups for text in group.texts))
    if bars:
        ax.set_xlim(low - room * (low < 0), high + room * (values.max() >= 0))
        ax.axvline(0, color=style.INK, linewidth=0.8)
    else:
        ax.set_xlim(low - 0.5 * width, high + 0.3 * width + room)
    ax.set_ylim(len(groups) - 0.5, -0.5)
    ax.set_yticks(range(len(groups)), [group.name for group in groups], fontweight="bold")
    beside = ax.secondary_yaxis("right")
    notes = ["\n".join(map(style.literal, group.note.split("\n"))) for group in groups]
    beside.set_ticks(range(len(groups)), notes)
    beside.tick_params(length=0, pad=8, labelsize=9)
    beside.spines["right"].set_visible(False)
    handles = [
        Patch(color=c, label=style.literal(arm)) for c, arm in zip(_COLOURS, arms, strict=True)
    ]
    style.legend(ax, handles)
    style.finish(ax, grid=None if bars else "x")
    ax.spines["left"].set_visible(False)
    ax.spines["bottom"].set_visible(not bars)
    ax.tick_params(length=0, labelbottom=not bars)
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:z,.10g}")
    ax.locator_params(axis="x", nbins=5)
    return ax
