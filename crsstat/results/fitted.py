"""What a result holds, and the parts that it computes only when they are first needed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from crsstat.all_rows import (
    Searched,
    all_rows_block,
    infer_on_all_rows,
    refusal,
    search_all_rows,
    without_split,
)
from crsstat.display.pages.conclusion import rests_on_all_rows
from crsstat.errors import CRSError
from crsstat.inference.model import Model
from crsstat.methods.protocol import Search
from crsstat.parallel import one_thread
from crsstat.pipeline import Analysis, infer
from crsstat.records import Findings
from crsstat.results.coefficients import Coefficients
from crsstat.results.subgroups import with_yes_no
from crsstat.rules import RuleSet


class Fitted(Coefficients):
    """A fit's findings, with its rows unless it was loaded from a file."""

    __slots__ = ("_analysis", "_data", "_search", "_unsplit")

    def __init__(
        self,
        findings: Findings,
        model: Model,
        search: Search,
        analysis: Analysis | None = None,
        data: pd.DataFrame | None = None,
    ) -> None:
        self._findings, self._model, self._search = findings, model, search
        self._analysis, self._data = analysis, data
        self._unsplit: tuple[Analysis, Searched | None] | None = None

    def _rows(self, purpose: str) -> tuple[Analysis, pd.DataFrame]:
        if self._analysis is None or self._data is None:
            raise CRSError(
                f"{purpose} needs the fitted rows, and a saved fit holds none. Run crs() again "
                "on the data, or pass newdata where that is possible."
            )
        return self._analysis, self._data

    def _without_split(self) -> tuple[Analysis, Searched | None]:
        if self._unsplit is None:
            split = self._rows("all_rows")[0]
            with one_thread():
                analysis = without_split(split)
                searches = analysis.searches_all_rows and not refusal(split)
                searched = search_all_rows(analysis, self._findings.rules) if searches else None
            self._unsplit = analysis, searched
        return self._unsplit

    def _with_all_rows(self) -> Findings:
        """The findings with their block on all rows, which only tables and files need."""
        if (
            self._analysis is not None
            and self._analysis.study.train.any()
            and not self._findings.all_rows
        ):
            with one_thread():
                block = all_rows_block(self._findings, *self._without_split())
            self._findings = replace(self._findings, all_rows=block)
        return self._findings

    def _in_full(self) -> Findings:
        """The findings with all that a brief needs, so that a saved fit can write one too."""
        findings = self._with_all_rows()
        if self._analysis is None or findings.control_levels:
            return findings
        with one_thread():
            findings = _with_levels(findings, self._analysis)
            if (whole := findings.all_rows) is not None:
                analysis = self._without_split()[0]
                overall = {"overall": _levels(analysis, RuleSet())["overall"]}
                findings = replace(findings, control_levels=findings.control_levels | overall)
                if rests_on_all_rows(findings):
                    unsplit = self._on_all_rows(whole.rules)
                    findings = replace(findings, unsplit=_with_levels(unsplit, analysis))
        self._findings = findings
        return findings

    def _on_all_rows(self, rules: RuleSet) -> Findings:
        """The findings of these rules on all rows, with their own notes and warnings."""
        analysis, searched = self._without_split()
        if searched is None:
            return infer(analysis, self._search)[0]
        search = replace(searched.search, rules=rules)
        return infer_on_all_rows(analysis, replace(searched, search=search))[0]


def _with_levels(findings: Findings, analysis: Analysis) -> Findings:
    asked = with_yes_no(findings.description, analysis.study.sample.frame)
    return replace(findings, description=asked, control_levels=_levels(analysis, findings.rules))


def _levels(analysis: Analysis, rules: RuleSet) -> dict[str, float]:
    selected = analysis.selected(rules, analysis.study.test)
    groups = {"subgroup": selected, "rest": ~selected} if rules else {}
    groups["overall"] = np.ones(len(selected), dtype=bool)
    test = analysis.test
    return {
        name: test.control_level(rows) if np.isfinite(test.effect(rows).value) else np.nan
        for name, rows in groups.items()
    }
