"""The rules drawn as regions over two covariates."""

from __future__ import annotations

import math
from itertools import combinations, cycle, product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crsstat.display import naming
from crsstat.display.figures import style
from crsstat.display.figures.dimension import Dimension
from crsstat.display.pages.conclusion import conclude
from crsstat.display.pages.offer import in_place_of_rules
from crsstat.display.pages.units import units_of
from crsstat.errors import CRSError, suggestion
from crsstat.inference.verdict import as_concluded
from crsstat.records import Findings
from crsstat.rules import Rule

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The probability from which a row counts as surely in the subgroup, or surely out.
SURELY = 0.9
_IN = {"marker": "o", "color": style.BLUE, "markeredgewidth": 0}
_IN_DOUBT = {"marker": "^", "color": style.ORANGE, "markeredgewidth": 0}
_OUT = {"marker": "x", "color": "#999999", "markeredgewidth": 0.6}
_MOST_POINTS = 1500
_MOST_OUTLINES = 4
_OUTLINES = list(
    zip(
        (style.VERMILION, style.GREEN, style.PURPLE, style.INK),
        ("--", ":", "-.", (0, (8, 3))),
        strict=True,
    )
)


def subgroup_figure(
    findings: Findings,
    covariates: pd.DataFrame,
    x: str | None = None,
    y: str | None = None,
    ax: Axes | None = None,
    chances: np.ndarray | None = None,
) -> Axes:
    """Draw the rows over two covariates, with the rules as regions.

    Each point shows whether its row is in the subgroup by all the rules or, given the rows'
    `chances` of belonging, whether it is surely in, surely out or in doubt. A region is shaded
    only where everyone is in it. A rule that also needs other covariates is an outline, and
    the legend says what else it needs. By default the covariates are those that show most.
    """
    names = _choose(findings, covariates, x, y)
    remarks = _remarks(findings, len(covariates), with_effects=chances is None)
    ax = style.axes(ax, height=4.8 + 0.16 * remarks.count("\n"))
    if not names or covariates.empty:
        return style.message(ax, "There are no covariates to draw.")
    conditions = [condition for rule in findings.rules for condition in rule]
    across, *others = (
        Dimension(covariates, name, [c for c in conditions if c.column == name]) for name in names
    )
    # With one covariate, the rows spread over a single unnamed slot.
    up = others[0] if others else Dimension(pd.DataFrame({"": [""] * len(covariates)}), "", [])
    inside = findings.rules.mask(covariates)
    groups = [(~inside, "Rows", _OUT)]
    if findings.rules:
        groups = [
            (inside, _with_effect(findings, "subgroup"), _IN),
            (~inside, _with_effect(findings, "rest"), _OUT),
        ]
    if chances is not None:
        inside = chances >= SURELY
        outside = 1 - chances >= SURELY
        groups = [
            (inside, "Surely in", _IN),
            (~inside & ~outside, "In doubt", _IN_DOUBT),
            (outside, "Surely out", _OUT),
        ]
    handles = _draw_rows(ax, groups, across, up)
    handles += _draw_rules(ax, findings, across, up)
    ax.set(xlim=(across.low, across.end), ylim=(up.low, up.end))
    across.mark(ax.xaxis, naming.label(findings.description, across.name))
    up.mark(ax.yaxis, naming.label(findings.description, up.name))
    for dimension, draw_line in ((across, ax.axvline), (up, ax.axhline)):
        if dimension.missing.any():
            draw_line(dimension.high, color=style.GREY, linewidth=0.6)
    style.legend(ax, handles, columns=1, title=remarks)
    ax.tick_params(left=bool(others))
    return style.finish(ax)


def _remarks(findings: Findings, rows: int, with_effects: bool) -> str:
    """The rules, and the rows behind the effects and the points."""
    lines = naming.numbered_rules(findings) if findings.rules else [in_place_of_rules(findings)]
    if findings.rules and with_effects:
        concluded = as_concluded(findings)
        allowing = ", allowing for the search" if concluded.search_test else ""
        lines.append(f"Effects on {naming.affected(concluded.description)}")
        lines.append(f"From {naming.rows(concluded)}{allowing}")
    if with_effects:
        lines.insert(0, conclude(findings).headline)
    drawn = f"a random {_MOST_POINTS:,} of all" if rows > _MOST_POINTS else "all"
    return "\n".join(style.literal(x, 68) for x in [*lines, f"Points: {drawn} {rows:,} rows"])


def _with_effect(findings: Findings, group: str) -> str:
    """A group's name, with the effect that the conclusion gives it."""
    concluded = as_concluded(findings)
    units = units_of(concluded)
    row = concluded.effects.loc[group]
    name = naming.subgroup(findings) if group == "subgroup" else "Rest"
    if math.isnan(row["estimate"]):
        return f"{name}: not estimable"
    span = " to ".join(units.words(row[end], unit=False) for end in ("conf_low", "conf_high"))
    span = "unbounded" if math.isinf(row["conf_high"]) else span
    effect = f"{units.words(row['estimate'])} ({units.level} interval {span})"
    return style.literal(f"{name}: {effect}", 68)


def _choose(findings: Findings, frame: pd.DataFrame, x: str | None, y: str | None) -> list[str]:
    """Fill in the axes that were not given, so as to draw as much of the rules as possible."""
    given = [name for name in (x, y) if name is not None]
    for name in given:
        if not isinstance(name, str) or name not in frame.columns:
            hint = suggestion(name, frame.columns, "covariates")
            raise CRSError(f"{name!r} is not a covariate of this fit. {hint}")
    if len(given) == 2 and x == y:
        raise CRSError(f"x and y are both {x!r}. Name two different covariates.")
    offered = dict.fromkeys([*findings.rules.columns, *findings.description.covariates])
    ranked = [name for name in offered if name in frame.columns and name not in given]
    supports = findings.rule_effects["support"].fillna(0) + 0.01

    def shown(extra: tuple[str, ...]) -> float:
        shares = [np.mean([c.column in (*given, *extra) for c in rule]) for rule in findings.rules]
        return float(np.dot(np.square(shares), supports))

    candidates = ranked[: len(findings.rules.columns) + 2]
    extra = list(max(combinations(candidates, min(2 - len(given), len(candidates))), key=shown))
    if not given:
        # Names of levels are easier to read down the side.
        return sorted(extra, key=lambda name: isinstance(frame[name].dtype, pd.CategoricalDtype))
    return given + extra if x is not None else extra + given


def _draw_rows(
    ax: Axes, groups: list[tuple[np.ndarray, str, dict[str, Any]]], across: Dimension, up: Dimension
) -> list[Any]:
    random = np.random.default_rng(0)
    drawn = random.permutation(len(groups[0][0])) < _MOST_POINTS
    xs = across.scattered(random)
    ys = up.scattered(random)
    handles: list[Any] = []
    for rows, label, look in groups:
        if rows.any():
            points = xs[rows & drawn], ys[rows & drawn]
            handles += ax.plot(*points, linestyle="", markersize=3.5, label=label, **look)
    return handles


def _draw_rules(ax: Axes, findings: Findings, across: Dimension, up: Dimension) -> list[Any]:
    from matplotlib.patches import Patch, Rectangle

    shading: dict[str, Any] = {
        "facecolor": "#CFE6F5",
        "edgecolor": style.BLUE,
        "linewidth": 1,
        "zorder": 0.5,
    }
    shaded = []
    undrawn = []
    outlines: list[Patch] = []
    looks = cycle(_OUTLINES)
    for number, rule in enumerate(findings.rules, 1):
        further = [c for c in rule if c.column not in (across.name, up.name)]
        if len(further) == len(rule) or (further and len(outlines) == _MOST_OUTLINES):
            undrawn.append(number)
            continue
        look: dict[str, Any] = shading
        if further:
            colour, line = next(looks)
            look = {
                "fill": False,
                "edgecolor": colour,
                "linestyle": line,
                "linewidth": 1.6,
                "zorder": 3,
            }
            needs = Rule(further).text(findings.description.labels)
            needs = needs if len(needs) <= 100 else "further conditions hold"
            outlines.append(Patch(label=style.literal(f"Rule {number}, only if {needs}"), **look))
        else:
            shaded.append(number)
        spans = (d.spans([c for c in rule if c.column == d.name]) for d in (across, up))
        for (left, right), (bottom, top) in product(*spans):
            ax.add_patch(
                Rectangle((left, bottom), right - left, top - bottom, clip_on=False, **look)
            )
    whose = f"In the {naming.subgroup(findings).lower()}"
    if len(findings.rules) > 1:
        whose = _numbered(shaded)
    legend = [Patch(label=f"{whose}: everyone here", **shading)] if shaded else []
    if undrawn:
        label = f"{_numbered(undrawn)}: on other covariates, so shown by the points alone"
        outlines.append(Patch(label=style.literal(label), fill=False, linewidth=0))
    return legend + outlines


def _numbered(numbers: list[int]) -> str:
    return f"Rule{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"
