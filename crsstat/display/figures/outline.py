"""The labels down the side of a plot, set like a table's: a heading once, its rows indented."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from crsstat.display.figures import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The characters of a label, of a heading and of a remark. The last two run across the plot.
_LABEL = 36
_HEADING = 68
_REMARK = 84
_POINTS = 8.5
_INCHES_A_LINE = 0.14


class Outline:
    """`rows` are each row's heading, which may be blank, and its label. `remarks` go on top.

    Heights are in lines of text, and `gap` is the room between two rows.
    """

    def __init__(
        self, rows: Sequence[tuple[str, str]], gap: float = 0.3, remarks: Sequence[str] = ()
    ) -> None:
        self.labels: list[str] = []
        self._across: list[tuple[float, str, str]] = []
        self.lines = 0.0
        places = []

        def place(text: str, around: float) -> float:
            height = text.count("\n") + 1 + around
            self.lines += height
            return self.lines - height / 2

        for remark in (style.literal(remark, _REMARK) for remark in remarks):
            self._across.append((place(remark, 0.3), remark, "normal"))
        for position, (heading, label) in enumerate(rows):
            if heading and (not position or heading != rows[position - 1][0]):
                text = style.literal(heading, _HEADING)
                self._across.append((place(text, 0.4), text, "bold"))
            lines = style.literal(label, _LABEL).split("\n")
            self.labels.append("\n".join("   " * bool(heading) + line for line in lines))
            places.append(place(self.labels[-1], gap))
        self.places = np.array(places)

    @property
    def inches(self) -> float:
        """The height that the labels need."""
        return _INCHES_A_LINE * self.lines

    def finish(self, ax: Axes, grid: str | None = None) -> Axes:
        """Label the vertical axis, and finish the figure."""
        ax.set_ylim(self.lines, 0)
        ax.set_yticks(self.places, self.labels, ha="left")
        style.finish(ax, grid)
        ax.tick_params(axis="y", length=0, labelsize=_POINTS)
        pixels = max(label.get_window_extent().width for label in ax.get_yticklabels())
        margin = 72 * pixels / ax.figure.dpi + 8
        ax.tick_params(axis="y", pad=margin)
        ax.spines["left"].set_visible(False)
        for place, text, weight in self._across:
            ax.annotate(
                text,
                (0, place),
                (-margin, 0),
                ax.get_yaxis_transform(),
                "offset points",
                va="center",
                fontsize=_POINTS,
                fontweight=weight,
                bbox={"facecolor": "white", "linewidth": 0, "pad": 1.5},
                in_layout=False,
            )
        return style.with_fonts(ax)

    def beside(self, ax: Axes, texts: Sequence[str]) -> None:
        """Put a text for each row on the right."""
        side = ax.secondary_yaxis("right")
        side.set_ticks(self.places, texts)
        side.tick_params(length=0, pad=8, labelsize=_POINTS)
        side.spines["right"].set_visible(False)
