"""A panel's event study, as a figure and as a part of the brief."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from crsstat.analyses.pipeline import Analysis
from crsstat.designs.panel.cohorts import Cohorts
from crsstat.display import naming
from crsstat.display.figures.events import event_figure
from crsstat.display.section import Section
from crsstat.errors import CRSError
from crsstat.inference.estimates import effect_table
from crsstat.inference.verdict import as_concluded, rests_on_all_rows
from crsstat.records import Findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot(analysis: Analysis, findings: Findings, ax: Axes | None) -> Axes:
    """Draw the effects by exposure, on the rows that the conclusion rests on."""
    if rests_on_all_rows(findings):
        analysis, findings = analysis.pooled, as_concluded(findings)
    if not isinstance(test := analysis.test, Cohorts):
        raise CRSError('plot("event") needs long data. Give panel=, as in ("county", "year").')
    inside, tables = analysis.selected(findings.rules, analysis.study.test), {}
    groups = {"Subgroup": inside, "Rest": ~inside} if findings.rules else {"Everyone": ~inside}
    for name, rows in groups.items():
        effects = test.by_exposure(rows)
        listed = list(effects.values())
        table = effect_table(listed, findings.description.alpha, test.reference(listed))
        # Every change is measured from the last period before adoption.
        tables[name] = table.set_axis(list(effects)).reindex(sorted([*effects, -1]), fill_value=0)
    return event_figure(findings, tables, ax)


def sections(analysis: Analysis | None, findings: Findings) -> list[Section]:
    """The event study for a brief, if the data are a panel and the fit has its rows."""
    if analysis is None or not isinstance(analysis.test, Cohorts):
        return []
    sentence = (
        "Each point compares adopters with their controls so many periods after adoption, counting "
        f"from the period before it, on {naming.rows(findings)}. Points left of the dotted line "
        "should be near zero. Only early adopters reach the right, and only late ones the left."
    )
    if findings.rules and findings.search_test:
        sentence += " The intervals do not allow for the search."
    return [Section("Before and after adoption", sentence, draw=partial(plot, analysis, findings))]
