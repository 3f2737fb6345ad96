"""What a plan gains at each budget, beside what a lottery would."""

from __future__ import annotations

from typing import TYPE_CHECKING

from crsstat.display import naming
from crsstat.display.document import formatting
from crsstat.display.figures import style
from crsstat.records import PlanFindings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def budget_figure(
    plan: PlanFindings, ax: Axes | None = None, currency: str = "", label: str = ""
) -> Axes:
    """Draw the test rows' gain over the control against the budget. `label` is the gain's."""
    from matplotlib.ticker import PercentFormatter

    ax = style.axes(ax)
    asked = plan.description
    curve = plan.curve
    if curve is None or len(curve) < 2:
        return style.message(ax, "Every arm is free, so the budget changes nothing.")
    factor = 100 if asked.family == "binomial" else 1
    sign = -1 if asked.direction == "lower" else 1
    ends = factor * curve["conf_low"], factor * curve["conf_high"]
    level = formatting.confidence(asked.alpha)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.plot(
        curve["budget"],
        factor * curve["gain"],
        "o-",
        color=style.BLUE,
        markersize=3,
        label="Each budget's plan",
    )
    ax.fill_between(
        curve["budget"], *ends, color=style.BLUE, alpha=0.13, linewidth=0, label=f"{level} interval"
    )
    ax.plot(
        curve["budget"],
        factor * curve["lottery"],
        "--",
        color=style.VERMILION,
        label="Best lottery",
    )
    # Where money is left over, the plan stands at what it spends.
    binds = plan.value is None and plan.budget in set(curve["budget"])
    place = plan.budget if binds and plan.budget is not None else plan.spend["estimate"]
    height = sign * factor * plan.effect["estimate"]
    ax.plot(
        place,
        height,
        "D",
        color=style.INK,
        markersize=7,
        clip_on=False,
        zorder=3,
        label="This plan",
    )
    if plan.costs:
        ax.set_xlabel(style.literal(f"Budget for each person{currency and f' ({currency})'}"))
    else:
        ax.set_xlabel("Budget (share of people who can be treated)")
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    points = "percentage points, " if factor == 100 else ""
    change = f"{naming.measure(asked)}: {'fall' if sign < 0 else 'rise'} over the control"
    ax.set_ylabel(style.literal(label or f"{change} ({points}test rows)", 38))
    ax.set_xlim(left=0)
    style.legend(ax, columns=4)
    return style.finish(ax, grid="y")
