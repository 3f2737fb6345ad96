"""Carrying an earlier fit's rules to another question, away from the rows that chose them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crsstat.analyses.analysis import Analysis, Settings
from crsstat.designs.design import Design
from crsstat.errors import CRSError, Note, ReusedRowsWarning, count
from crsstat.records import CARRIED, PRE_SPECIFIED, REUSED, Findings
from crsstat.rules import RuleSet
from crsstat.study.matching import find_rows
from crsstat.study.split import completed_split, held_out_rows

_UNKNOWN_ROWS = ReusedRowsWarning.note(
    "The rules were found by an earlier fit, and there is no telling whether it used these rows. "
    "The intervals and p-values hold only if it did not.",
    plain="If these cases also helped to choose the subgroup, the gap is overstated.",
)


@dataclass(frozen=True, eq=False)
class Origin:
    """The fit that some rules came from. It has no `data` if that fit was saved.

    `sides` is 1 for its test rows, 0 for the others that it used, and NaN for the remainder.
    The fit `searched` for the rules, or else they were stated beforehand. `baseline` holds its
    covariates and treatment, by which a later wave's rows may be known.
    """

    outcome: str
    searched: bool
    data: pd.DataFrame | None = None
    sides: np.ndarray | None = None
    rule_columns: tuple[str, ...] = ()
    baseline: tuple[str, ...] = ()

    def __deepcopy__(self, memo: object) -> Origin:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # Whoever pickles a rule does not mean to hand over the data.
        return Origin, (self.outcome, self.searched)

    def sides_in(self, data: pd.DataFrame) -> np.ndarray | None:
        """The side of each row of some other data. None if that cannot be told."""
        if self.data is None or self.sides is None:
            return None
        # A row that looks like several counts as one that chose the rules, if any of them did.
        positions = find_rows(self.data, data, self.rule_columns, self.baseline, self.sides == 0)
        return None if positions is None else np.append(self.sides, np.nan)[positions]


def origin_of(findings: Findings, analysis: Analysis | None, data: pd.DataFrame | None) -> Origin:
    """Where a fit's rules came from, which for carried rules is the fit that found them."""
    asked = findings.description
    origin = Origin(asked.outcome, asked.method != PRE_SPECIFIED)
    if analysis is None:
        return origin
    sample = analysis.study.sample
    test = analysis.study.test
    sides = np.full(len(sample.used), np.nan) if sample.marks is None else sample.marks.copy()
    # A search on all rows leaves none that could test its rules.
    sides[sample.covered] = sample.spread(test & (not origin.searched or not test.all()))
    baseline = (*sample.frame, *sample.formula.treatment.columns)
    return replace(
        origin, data=data, sides=sides, rule_columns=findings.rules.columns, baseline=baseline
    )


def origins_in(rule_sets: Iterable[RuleSet]) -> list[Origin]:
    """The distinct fits that the rules came from."""
    return list(dict.fromkeys(r.origin for rules in rule_sets for r in rules if r.origin))


def judge_given(
    origins: Sequence[Origin], test: Any, design: Design, data: pd.DataFrame, settings: Settings
) -> tuple[np.ndarray, Settings]:
    """Choose the rows that test given rules, and say how far they can be trusted.

    `test` is the user's choice of rows: None for none, and 0 for all.
    """
    sample = design.sample
    rng = settings.runtime.rng("test")
    matched = [origin.sides_in(data) for origin in origins]
    known = [sides for sides in matched if sides is not None]
    # A row that chose any of the rules cannot test them.
    sides = sample.least(np.fmin.reduce([np.full(len(data), np.nan), *known]))
    rows = np.ones(len(sample), dtype=bool)
    if test is None and (sides == 0).any() and (sides == 1).any():
        rows = completed_split(sides, design.assignment.hold_out, design.assignment.nests(), rng)
    elif test is not None and not (np.isscalar(test) and test == 0):
        rows = held_out_rows(
            test, sample, design.assignment.hold_out, rng, design.assignment.nests(), sides
        )
    if not any(origin.searched for origin in origins):
        return rows, settings

    method = CARRIED
    notes = list[str]()
    warnings = list[Note]()
    outcomes = dict.fromkeys(origin.outcome for origin in origins if origin.searched)
    found_for = " and ".join(settings.labels.get(name) or name for name in outcomes)
    if reused := int((rows & (sides == 0)).sum()):
        method = REUSED
        warning = ReusedRowsWarning.note(
            f"The rules were found (for {found_for}) on {reused:,} of the "
            f"{count(int(rows.sum()), 'row')} that estimate them here. The difference is "
            "therefore overstated and its p-value too small, also for a related outcome. Judge "
            "them on that fit's test rows, or on new data.",
            plain="Some of the cases that tested the subgroup also helped to choose it, so the "
            "gap is overstated.",
        )
        warnings.append(warning)
    elif len(known) < len(matched):
        warnings.append(_UNKNOWN_ROWS)
    elif np.isnan(sides).all():
        notes.append(
            f"The rules were found for {found_for}. No row here matches one of that fit's by its "
            "index, an id or its values, so all count as new. If some are the same people, keep "
            "an id in both."
        )
    elif unknown := int((rows & np.isnan(sides)).sum()):
        notes.append(
            f"The rules were found for {found_for}. Of the rows that estimate them here, "
            f"{unknown:,} match no row of that fit, and count as new. Any others were its test "
            "rows."
        )
    else:
        notes.append(
            f"The rules were found for {found_for}, on none of the rows that estimate them here."
        )
    return rows, replace(
        settings,
        given_as=method,
        data_notes=(*settings.data_notes, *map(Note, notes), *warnings),
    )


def require_test_rows(origin: Origin, data: pd.DataFrame) -> None:
    """Refuse `rules=fit` where that fit's test rows are unknown, or it had none."""
    if not origin.searched:
        return
    sides = origin.sides_in(data)
    new = "For rows that it never saw, pass rules=str(fit.rules)."
    if sides is None:
        cause = "A saved fit does not know its test rows. Run it again"
        if origin.data is not None:
            cause = "The fit's test rows cannot be found in this data. Keep its index or an id"
        raise CRSError(f"{cause}, or mark them with test=. {new}")
    if (sides == 0).any() and not (sides == 1).any():
        raise CRSError(
            "All the rows that this data shares with the fit helped to choose its rules, as "
            "happens with test=0, so none can judge them. Find the rules with test rows held "
            f"out, and pass that fit. {new}"
        )
