"""How sure the rules are: their covariates, their cuts, their rivals and their members."""

from __future__ import annotations

import numpy as np
import pandas as pd

from crsstat.checks.base import Check
from crsstat.display import naming
from crsstat.display.pages.certainty import certainty_section
from crsstat.display.section import Section
from crsstat.errors import CRSError, listing
from crsstat.records import CertaintyFindings, Findings
from crsstat.rules import RuleSet


class Certainty(Check):
    """What the rows that chose the rules say of them, given that there is a subgroup.

    Whether there is one is a matter for `Result.confirmed`.

    Notes
    -----
    A person's probability is the share of 200 likely rule sets that hold them. Two covariates
    whose ranks correlate by 0.9 or more are near copies, and share their probability. Where a
    slope fits about as well as a step, a cut's range reaches to the covariate's median.

    Without rules the tables are empty, and every probability is 0. A loaded fit has no rows, so
    its `plot` draws `variables`.

    Examples
    --------
    >>> from crsstat import crs, datasets
    >>> found = crs("saver ~ inc + age | e401k", datasets.load("k401"))
    >>> list(found.certainty().cuts.columns)
    ['column', 'cut', 'low', 'high']
    """

    __slots__ = ("_findings", "_frame")

    def __init__(self, fit: Findings, frame: pd.DataFrame | None) -> None:
        super().__init__(fit)
        self._findings = findings_of(fit)
        self._frame = frame

    @property
    def variables(self) -> pd.Series:
        """Each covariate's probability of belonging in the rules, from the highest down."""
        ranked = self._findings.variables.sort_values(ascending=False, kind="stable")
        return ranked.rename("probability").rename_axis("variable")

    @property
    def cuts(self) -> pd.DataFrame:
        """A row for each condition on a number or a date: its cut, and a 95% range for that."""
        rows = [
            (cut.condition.column, cut.condition.value, cut.low, cut.high)
            for cut in self._findings.cuts
            if cut.condition.order is None
        ]
        return pd.DataFrame(rows, columns=["column", "cut", "low", "high"])

    @property
    def rivals(self) -> pd.DataFrame:
        """The likeliest rule sets. Each stands for all that differ from it only in their cuts."""
        certainty = self._findings
        return pd.DataFrame(
            {
                "rules": pd.Series(map(str, certainty.rivals), dtype=object),
                "probability": pd.Series(certainty.rival_chances, dtype=float),
            }
        )

    def _section(self) -> Section:
        frame = self._frame
        chances = None if frame is None else membership(self._findings, frame)
        return certainty_section(self._fit, self._findings, frame, chances)


def findings_of(fit: Findings) -> CertaintyFindings:
    """A fit's certainty. Without rules, nothing belongs in them."""
    if fit.certainty is not None:
        return fit.certainty
    if naming.is_given(fit):
        raise CRSError(
            "These rules were given, so no search weighed them against others. Call certainty() "
            "on the fit that found them, or leave out rules=."
        )
    if not fit.rules and fit.offer is None:
        nothing = pd.Series(0.0, index=list(fit.description.covariates))
        return CertaintyFindings(nothing, (), (), (), (), (), ())
    cause = "This fit was saved without its certainty. Run crs() again"
    if fit.counts.validation:
        cause = "A subgroup picked from a frontier has no certainty. Call crs()"
    elif fit.description.method != "effect":
        cause = f'method="{fit.description.method}" weighs no rivals. Use method="effect"'
    raise CRSError(f"{cause}, or see stability().")


def likely_conditions(certainty: CertaintyFindings) -> RuleSet:
    """Every condition that a probability reads, each as a rule of its own."""
    return RuleSet([condition] for condition in certainty.conditions)


def require_columns(certainty: CertaintyFindings, data: pd.DataFrame) -> None:
    """Refuse new data that has the rules' own columns, but not their rivals'."""
    needed = likely_conditions(certainty).columns
    if lacking := [name for name in needed if name not in data.columns]:
        raise CRSError(
            f"A probability also reads the rival rules' columns, and the data lacks "
            f'{listing(lacking)}. Add them, or use type="subgroup".'
        )


def membership(certainty: CertaintyFindings, data: pd.DataFrame) -> np.ndarray:
    """The share of the likely rule sets that hold each row."""
    met = [np.packbits(condition.mask(data)) for condition in certainty.conditions]
    held = np.zeros(len(data))
    for rules in certainty.draws:
        by_rule = [np.bitwise_and.reduce([met[place] for place in rule]) for rule in rules]
        held += np.unpackbits(np.bitwise_or.reduce(by_rule), count=len(data))
    return held / max(len(certainty.draws), 1)
