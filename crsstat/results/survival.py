"""A duration's curves, as a figure and as a part of the brief."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from crsstat.analyses.pipeline import Analysis
from crsstat.designs.duration.design import Survivors
from crsstat.display import naming
from crsstat.display.figures.survival import survival_figure
from crsstat.display.section import Section
from crsstat.errors import CRSError
from crsstat.records import Findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot(analysis: Analysis, findings: Findings, ax: Axes | None) -> Axes:
    """Draw the curves of the rows that estimated the effects."""
    if analysis.nuisance.imputations:
        raise CRSError('plot("survival") cannot pool imputations. Draw it from a fit of one frame.')
    if not isinstance(test := analysis.test, Survivors):
        raise CRSError('plot("survival") needs a duration. Write the outcome as Surv(time, event).')
    selected = analysis.selected(findings.rules, analysis.study.test)
    groups = (
        {"Subgroup": selected, "Rest": ~selected} if findings.rules else {"Everyone": ~selected}
    )
    return survival_figure(findings, {name: test.curves(rows) for name, rows in groups.items()}, ax)


def sections(analysis: Analysis | None, findings: Findings) -> list[Section]:
    """The curves for a brief, if the outcome is a duration and the fit has its rows."""
    if analysis is None or not isinstance(analysis.test, Survivors):
        return []
    search = " or the search" if findings.rules and findings.search_test else ""
    sentence = (
        f"Each line is the share of {'the test' if naming.is_split(findings) else 'all'} rows "
        "still without the event: a Kaplan-Meier curve, weighted for the chances of treatment and "
        "of censoring. The area under it is the restricted mean, before any adjustment for the "
        f"outcome's model{search}."
    )
    draw = partial(plot, analysis, findings)
    return [Section("Survival curves", sentence, draw=draw)]
