"""What `subgroups` returns: stated subgroups, each tested against the rest on all rows."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from crsstat.analyses.analysis import Analysis
from crsstat.analyses.subgroups import tabulate
from crsstat.checks.base import Presentable, refuse_other_question
from crsstat.display.pages.subgroups import subgroups_section
from crsstat.display.section import Section
from crsstat.errors import CRSError
from crsstat.parallel import one_thread
from crsstat.records import Findings, SubgroupFindings
from crsstat.rules import RuleSet


class Subgroups(Presentable):
    """Stated subgroups with their effects. It is read-only: frames come as copies.

    Examples
    --------
    >>> from crsstat import datasets, subgroups
    >>> subgroups("saver ~ inc + male | e401k", datasets.load("k401")).table["label"].tolist()
    ['Income ($1,000s) > 33.5', 'Male == 1']
    """

    __slots__ = ("_findings",)

    def __init__(self, findings: SubgroupFindings) -> None:
        self._findings = findings

    @property
    def table(self) -> pd.DataFrame:
        """A row for each subgroup: its effect, the rest's, and the test of their difference.

        `estimate` is the subgroup's effect, `rest` everyone else's, and `support` its weighted
        share of the rows. `p_value` tests the `difference` alone, and `p_adjusted` allows for the
        whole table or family. Each row has the numbers that `crs(..., rules=)` gives.
        """
        findings = self._findings
        return pd.DataFrame(
            {
                "label": pd.Series(findings.labels, dtype=str),
                "rules": pd.Series(map(str, findings.rules), dtype=str),
                "support": findings.inside["support"],
                "estimate": findings.inside["estimate"],
                "std_error": findings.inside["std_error"],
                "rest": findings.rest["estimate"],
                "difference": findings.difference["estimate"],
                "difference_std_error": findings.difference["std_error"],
                "p_value": findings.difference["p_value"],
                "p_adjusted": findings.difference["p_adjusted"],
            }
        )

    def _section(self) -> Section:
        return subgroups_section(self._findings)


def default_subgroups(analysis: Analysis) -> Subgroups:
    """Split each covariate in turn, on all rows. An analysis with test rows is fitted again."""
    if not analysis.study.learning.all():
        with one_thread():
            analysis = analysis.refitted_on_all_rows(replace(analysis.settings, given=RuleSet()))
    return Subgroups(tabulate([analysis], [])[0])


def for_brief(given: object, fit: Findings) -> SubgroupFindings | None:
    """The table as part of a fit's report, without the remarks that the report makes itself."""
    if given is None or given is False:
        return None
    if not isinstance(given, Subgroups):
        raise CRSError(
            f"subgroups must be True, or what subgroups() returned; got {type(given).__name__}."
        )
    subgroups = given._findings
    refuse_other_question("table of subgroups", subgroups.description, fit.description)
    return replace(
        subgroups,
        notes=tuple(note for note in subgroups.notes if note not in fit.notes),
        warnings=tuple(warning for warning in subgroups.warnings if warning not in fit.warnings),
    )
