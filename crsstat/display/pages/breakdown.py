"""A design's own table, for the summary and the brief."""

from __future__ import annotations

from crsstat.display import naming
from crsstat.display.document.formatting import Scale
from crsstat.display.document.table import Table
from crsstat.display.pages.units import Units
from crsstat.records import Findings


def breakdown_tables(findings: Findings, units: Units | None = None) -> list[Table]:
    """The parts of each group's effect with their errors, or nothing if the design has none.

    They are in the `units` of a brief, or else in those of the summary.
    """
    if (parts := findings.breakdown) is None:
        return []
    groups = [name for name in naming.shown_effects(findings).index if name in parts.errors.index]
    usual = (units.factor, units.scale) if units else (1, naming.effect_scale(findings.effects))
    columns = []
    for name in parts.estimates:
        values = parts.estimates.loc[groups, name]
        errors = parts.errors.loc[groups, name]
        factor, scale = (1, Scale()) if name in parts.shares else usual
        columns.append(list(map(scale.estimate, factor * values, factor * errors)))
    rows = [[group.capitalize(), *cells] for group, *cells in zip(groups, *columns, strict=True)]
    return [Table([f"{parts.title}, {naming.rows(findings)}", *parts.headings], rows)]


def breakdown_notes(findings: Findings) -> list[str]:
    """How to read that table."""
    parts = findings.breakdown
    return [] if parts is None else [f"{parts.note} Standard errors are in parentheses."]
