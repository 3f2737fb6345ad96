"""Dropping the rows that lack something, and counting them by reason."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from crsstat.errors import CRSError, count
from crsstat.formula.expression import Expression
from crsstat.formula.finite import check_defined


class Rows:
    """Which rows are still in, and why the others went."""

    def __init__(self, size: int) -> None:
        self.kept = np.ones(size, dtype=bool)
        self.dropped: dict[str, int] = {}

    def __str__(self) -> str:
        return ", ".join(f"{reason}: {rows:,}" for reason, rows in self.dropped.items())

    def spread(self, marks: Any) -> np.ndarray:
        """Marks on the kept rows, as marks on all rows."""
        everywhere = np.zeros(len(self.kept), dtype=bool)
        everywhere[self.kept] = np.asarray(marks)
        return everywhere

    def drop(self, marks: Any, reason: str) -> None:
        """Drop the marked rows, and count those that were still in under this reason."""
        going = self.kept & np.asarray(marks)
        if going.any():
            self.dropped[reason] = int(going.sum())
            self.kept = self.kept & ~going
        if not self.kept.any():
            raise CRSError(f"No rows are left ({self}). Check those columns.")


def read_variable(expression: Expression, data: pd.DataFrame, rows: Rows, role: str) -> pd.Series:
    """A variable such as the outcome on the kept rows, after dropping those that lack it."""
    value = values_on(expression, data, rows.kept, role)
    rows.drop(rows.spread(value.isna()), f"missing {role}")
    return value.dropna()


def values_on(expression: Expression, data: pd.DataFrame, kept: np.ndarray, role: str) -> pd.Series:
    """A variable on the `kept` rows, gaps and all."""
    inputs = data[list(expression.columns)][kept]
    try:
        # A median or a mean in it is that of all rows, whichever arms are compared.
        value = expression.evaluate(data)[kept]
    except CRSError:
        # Rows that are not used may hold anything.
        value = expression.evaluate(inputs)
    if isinstance(value, pd.DataFrame):
        raise CRSError(f"The {role} `{expression.text}` gives several columns. It must give one.")
    check_defined(expression, value, inputs)
    return value


def apply_missing_policy(frame: pd.DataFrame, policy: str, rows: Rows) -> None:
    """Keep, drop or refuse the rows that lack a covariate."""
    if policy == "keep":
        return
    gaps = frame.isna().to_numpy() & rows.kept[:, None]
    if policy == "raise" and gaps.any():
        tally = [f"{c} ({n:,})" for c, n in zip(frame, gaps.sum(axis=0), strict=True) if n]
        raise CRSError(
            f"Covariates are missing in {count(int(gaps.any(axis=1).sum()), 'row')}: "
            f'{", ".join(tally[:10])}. Pass missing="keep" or missing="drop".'
        )
    rows.drop(gaps.any(axis=1), "missing covariate")
