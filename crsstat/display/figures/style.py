"""The look that all figures share. Nothing here changes matplotlib's global settings.

A figure function starts with `ax = axes(ax)`, draws, and ends with `return finish(ax)`.
Users' text goes through `literal`. Series differ in marker, line or hatch as well as in colour.
"""

from __future__ import annotations

import io
import math
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

from crsstat.display.document.wrapping import printable, wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WIDTH = 6.5
HEIGHT = 3.6
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = COLOURS = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9",
)  # fmt: skip
INK = "#222222"
GREY = "#767676"
PALE = "#E4E4E4"
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
LINES = ("-", "--", "-.", ":")
_PREFERRED_FONTS = ("Noto Sans", "Arial Unicode", "Microsoft YaHei", "PingFang", "Nirmala")


def axes(ax: Axes | None = None, height: float = HEIGHT) -> Axes:
    """Return the given axes, or new ones of the usual width."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(WIDTH, height), layout="constrained")[1]


def literal(text: object, width: int = 60) -> str:
    """Wrap text for a figure, and keep its dollar signs from starting mathematics."""
    return "\n".join(wrap(printable(text), width)).replace("$", r"\$")


def effect_label(what: str, factor: int, exponent: int, detail: str) -> str:
    """An axis's label in two lines: `what` it shows, and then its unit and some `detail`."""
    unit = f"× 1e{exponent}, " if exponent else ""
    return f"{literal(what, 44)}\n{'percentage points, ' if factor == 100 else unit}{detail}"


def legend(ax: Axes, handles: list[Any] | None = None, columns: int = 3, title: str = "") -> None:
    """Put a legend above the axes, where it hides nothing."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    ax.legend(
        handles,
        [str(handle.get_label()) for handle in handles],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        title=title,
        title_fontsize=9,
        alignment="left",
        frameon=False,
        fontsize=9,
        borderaxespad=0.2,
    )


def message(ax: Axes, text: str) -> Axes:
    """Say on blank axes why there is nothing to draw."""
    ax.text(0.5, 0.5, literal(text), ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()
    return finish(ax)


def unbounded(draw: Callable[..., object], places: Any, highs: Any, colour: str) -> None:
    """Mark with dotted lines the intervals that have no end, which matplotlib would leave out.

    `draw` is the axes' `axhline` or `axvline`.
    """
    for place, high in zip(places, highs, strict=True):
        if math.isinf(high):
            draw(place, color=colour, linewidth=1.2, linestyle=":")


def finish(ax: Axes, grid: str | None = None) -> Axes:
    """Quieten the frame, add grid lines along "x" or "y", and find fonts for other scripts."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(labelsize=9, color=GREY)
    ax.set_axisbelow(True)
    if grid in ("x", "y"):
        (ax.xaxis if grid == "x" else ax.yaxis).grid(True, color=PALE, linewidth=0.7)
    return with_fonts(ax)


def with_fonts(ax: Axes) -> Axes:
    """Give each text fonts that have its letters."""
    from matplotlib.text import Text

    for text in ax.findobj(Text):
        unusual = {character for character in text.get_text() if ord(character) > 0x24F}
        if families := {family for family in map(font_with, unusual) if family}:
            text.set_fontfamily([*text.get_fontfamily(), *sorted(families)])
    return ax


def render(draw: Callable[[Axes], object], height: float = HEIGHT) -> bytes:
    """Draw a figure for a document and return it as PNG, leaving pyplot alone."""
    import matplotlib.style
    from matplotlib.figure import Figure

    png = io.BytesIO()
    with matplotlib.style.context("default"):
        figure = Figure(figsize=(WIDTH, height), layout="constrained")
        draw(figure.add_subplot())
        figure.savefig(png, format="png", dpi=200, metadata={"Software": None})
    return png.getvalue()


@cache
def font_with(character: str) -> str | None:
    """Name an installed font that has the character."""
    from matplotlib import font_manager

    fonts = [f for f in font_manager.fontManager.ttflist if not f.name.startswith("Last Resort")]
    fonts.sort(
        key=lambda f: (f.name != "DejaVu Sans", not f.name.startswith(_PREFERRED_FONTS), f.name)
    )
    for font in fonts:
        try:
            if font_manager.get_font(font.fname).get_char_index(ord(character)):
                return font.name
        except (OSError, RuntimeError):
            continue
    return None
