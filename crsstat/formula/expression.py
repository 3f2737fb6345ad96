"""One variable of a formula, such as `age` or `I(log(inc)^2)`."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from crsstat.columns import clean, column_of
from crsstat.errors import CRSError
from crsstat.formula.bases import State
from crsstat.formula.interpreter import Interpreter
from crsstat.formula.zones import on_one_clock

_FAILURES = (
    ValueError, TypeError, ArithmeticError, AttributeError, LookupError, SyntaxError, RecursionError
)  # fmt: skip


@dataclass(frozen=True)
class Expression:
    """A column, or a computation on columns. Two are equal when they compute the same way.

    `source` is in Python's syntax, with `_0`, `_1` ... for the `columns`.
    """

    text: str = field(compare=False)
    source: str
    columns: tuple[str, ...]
    borrowed: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @property
    def is_column(self) -> bool:
        """Whether this is a bare column."""
        return self.source == "_0"

    @property
    def is_factor(self) -> bool:
        """Whether this asks for one column to be treated as unordered levels."""
        pattern = r"(relevel\()?(C|factor|as_factor|as_character|relevel)\(_0[,)]"
        return len(self.columns) == 1 and re.match(pattern, self.source) is not None

    @property
    def may_be_missing(self) -> bool:
        """Whether the expression makes missing values on purpose."""
        return (
            re.search(r"\b(NA|nan|cut)\b|\.where\(|(where|ifelse)\(.*None", self.source) is not None
        )

    def evaluate(self, frame: pd.DataFrame, state: State | None = None) -> pd.Series | pd.DataFrame:
        """Compute a cleaned column, or a frame of numbers for a spline or polynomial.

        What a transform learns (knots, means) is put in `state`, and reused if already there.
        Without a state the frame is all the data, so any level that is named must occur in it,
        and its times still have their zones.
        """
        columns = [column_of(frame, name) for name in self.columns]
        if self.is_column:
            return columns[0]
        if state is None:
            shared = on_one_clock(self.text, columns, frame)
            interpreter = Interpreter(shared, columns, self.borrowed, {}, strict=True)
        else:
            interpreter = Interpreter(columns, columns, self.borrowed, state, strict=False)
        try:
            with np.errstate(all="ignore"):
                value = interpreter.run(ast.parse(self.source, mode="eval").body)
            if not isinstance(value, (pd.Series, pd.DataFrame)) or len(value) != len(frame):
                raise ValueError("it does not give a value for each row")
        except _FAILURES as error:
            # Python names the private function that a wrong argument reached.
            reason = re.sub(r"^\S*(<lambda>|\b_\w+)\(\)", "its function", str(error)).rstrip(".")
            reason += "" if reason.endswith("?") else "."
            if not reason.endswith("correct the comparison."):
                reason += " Correct it, or compute it as a column."
            raise CRSError(f"Cannot compute `{self.text}`: {reason}") from None
        return clean(value) if isinstance(value, pd.Series) else value

    def undefined(self, values: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        """The rows of a table of results that are infinite, or NaN though no input is missing."""
        wrong = np.isinf(values).any(axis=1)
        if not self.may_be_missing:
            complete = frame[list(self.columns)].notna().all(axis=1).to_numpy()
            wrong |= np.isnan(values).any(axis=1) & complete
        return np.asarray(wrong)


def column_expression(name: str) -> Expression:
    """The expression for a bare column."""
    return Expression(name, "_0", (name,))
