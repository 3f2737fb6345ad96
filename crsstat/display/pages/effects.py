"""A summary's table of effects: all rows beside the test rows, with the control means."""

from __future__ import annotations

import math
from dataclasses import dataclass

import pandas as pd

from crsstat.display import naming
from crsstat.display.document import formatting
from crsstat.display.document.table import Table
from crsstat.display.pages.units import Units, units_of
from crsstat.display.panels import error_fits_stars
from crsstat.inference.verdict import effects_in_family, quoted
from crsstat.records import Findings


@dataclass(frozen=True)
class _Side:
    """The effects from one set of rows. Those that are `corrected` have no standard errors."""

    heading: str
    effects: pd.DataFrame
    corrected: bool
    shown: tuple[str, ...]


def effects_table(findings: Findings) -> Table:
    """A row for each group. Only the difference is tested or, without rules, the overall effect."""
    units = units_of(findings)
    figures = quoted(findings)
    groups = ["subgroup", "rest", "difference", "overall"] if findings.rules else ["overall"]
    tested = "difference" if findings.rules else "overall"
    names = {"subgroup": naming.subgroup(findings), "overall": "Everyone"}
    headings = {
        "estimate": findings.description.wording.estimand,
        "std_error": "std err",
        "interval": f"[{units.level} CI]",
        "p_value": "p",
    }
    columns = [
        ("", "In points" if units.factor == 100 else "", [names.get(g, g.title()) for g in groups]),
        ("Control", "mean", [_control_mean(figures.loc[group], units) for group in groups]),
    ]
    for side in _sides(findings, figures.at[tested, "rows"]):
        rows = [_cells(side, group, group == tested, units) for group in groups]
        columns += [(side.heading, headings[n], [row[n] for row in rows]) for n in side.shown]
    spans, header, cells = zip(*(column for column in columns if any(column[2])), strict=True)
    return Table(header, list(zip(*cells, strict=True)), spans=spans)


def effects_notes(findings: Findings) -> list[str]:
    """Which figures are corrected, and which rows to quote for everyone."""
    whole = findings.all_rows
    notes = []
    if whole is not None and whole.rules:
        notes.append("All-rows figures are corrected for the search, so have no standard errors.")
    if findings.rules and quoted(findings)["rows"].nunique() > 1:
        notes.append("For everyone, quote the effect on all rows.")
    return notes


def _sides(findings: Findings, rows_quoted: str) -> list[_Side]:
    in_family = effects_in_family(findings)
    whole = findings.all_rows
    everything = "estimate", "std_error", "interval", "p_value"
    if whole is None:
        return [_Side("All rows", in_family, findings.search_test is not None, everything)]
    effects = whole.effects if whole.rules else whole.effects.loc[["overall"]]
    if rows_quoted == "all":
        return [
            _Side("All rows (quote these)", effects, True, ("estimate", "interval", "p_value")),
            _Side("Test rows", in_family, False, ("estimate", "std_error", "p_value")),
        ]
    return [
        _Side("All rows", effects, True, ("estimate", "interval")),
        _Side("Test rows (quote these)", in_family, False, everything),
    ]


def _cells(side: _Side, group: str, is_tested: bool, units: Units) -> dict[str, str]:
    cells = dict.fromkeys(("estimate", "std_error", "interval", "p_value"), "")
    if group not in side.effects.index:
        return cells
    row = side.effects.loc[group]
    cells["estimate"] = units.number(row["estimate"])
    if math.isnan(row["estimate"]):
        return cells
    # A standard error would invite reading off a p-value that the row's own test does not give.
    if error_fits_stars(row) and (group == "overall" or not side.corrected):
        cells["std_error"] = units.number(row["std_error"])
    cells["interval"] = units.interval(row["conf_low"], row["conf_high"])
    cells["p_value"] = formatting.p_value(row["p_value"]) if is_tested else ""
    return cells


def _control_mean(row: pd.Series, units: Units) -> str:
    level = row["control_mean"]
    # A weak instrument can leave the level without bounds, or put a share where none can be.
    is_impossible = units.factor == 100 and not -1e-9 <= level <= 1 + 1e-9
    if is_impossible or not math.isfinite(level + row["conf_high"]):
        return ""
    return units.number(level)
