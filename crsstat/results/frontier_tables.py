"""What a frontier shows: its table, its areas and its section in a report."""

from __future__ import annotations

import pandas as pd

from crsstat.checks.base import Presentable, refuse_other_question
from crsstat.display.brief.voice import Voice
from crsstat.display.pages.frontier import frontier_section
from crsstat.display.section import Section
from crsstat.errors import CRSError
from crsstat.inference.verdict import verdict
from crsstat.records import Findings, FrontierFindings


class FrontierTables(Presentable):
    """The part of a frontier that needs no rows."""

    _findings: FrontierFindings

    @property
    def table(self) -> pd.DataFrame:
        """A row for each non-dominated rule set, with its test-set support and effect.

        `validation_support` and `validation_estimate` put it on the frontier, so that estimate is
        optimistic.
        """
        return self._findings.table.copy()

    @property
    def verdict(self) -> str:
        """Whether the effect varies, as in `Result.verdict`. Only a pick can be a subgroup."""
        return verdict(self._findings.unpicked)

    @property
    def area(self) -> pd.DataFrame:
        """For each method, the mean height of its test frontier over supports of 10% to 70%."""
        return self._findings.area.copy()

    def _section(self) -> Section:
        return frontier_section(self._findings)


def frontier_sections(
    frontier: FrontierTables | None, fit: Findings, voice: Voice
) -> list[Section]:
    """The section of a frontier, if one is given and is of the same outcome and treatment."""
    if frontier is None:
        return []
    if not isinstance(frontier, FrontierTables):
        raise CRSError(f"frontier must be what frontier() returned; got {type(frontier).__name__}.")
    refuse_other_question("frontier", frontier._findings.description, fit.description, "direction")
    return [frontier_section(frontier._findings, voice.knowing(frontier._findings.description))]
