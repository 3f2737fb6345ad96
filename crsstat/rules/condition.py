"""One condition on one column: its text, and the rows that satisfy it."""

from __future__ import annotations

import json
import operator
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from crsstat.columns import Value, column_of, is_dates, is_levels, text_as_dates
from crsstat.errors import CRSError, listing, suggestion

COMPARISONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
OPERATORS = (*COMPARISONS, "==", "!=", "in", "not in", "is missing", "is not missing")
KEYWORDS = frozenset({"and", "or", "in", "not", "is", "missing", "true", "false"})
PLAIN_NAME = r"[^\W\d]\w*(?:\.\w+)*"
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")


def quote_name(name: str) -> str:
    """Put back-ticks round a name that needs them."""
    if re.fullmatch(PLAIN_NAME, name) and name.lower() not in KEYWORDS:
        return name
    return "`" + name.replace("`", "``") + "`"


def quote_value(value: Value) -> str:
    """Write a value so that it reads back exactly."""
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)


@dataclass(frozen=True)
class Condition:
    """A test of one column, which a missing value passes only for `is missing`.

    `value` is a tuple for `in` and `not in`, None for `is missing`, and ISO text for a
    date. `order` lists an ordered column's levels, so that `<=` works on plain text too.
    `dates` says that the column held dates, which the text of an equality does not show.
    `stored` says how the fitted file holds the column, for `export`.
    """

    column: str
    op: str
    value: Any = None
    order: tuple[Value, ...] | None = field(default=None, compare=False)
    dates: bool = field(default=False, compare=False)
    stored: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.op not in OPERATORS:
            raise CRSError(f"{self.op!r} is not an operator. Use one of {listing(OPERATORS, 10)}.")
        order = self.order
        if order and not isinstance(order[0], str) and list(order) == sorted(order):
            # Rising numbers need no list, and without one a new number finds its place.
            object.__setattr__(self, "order", None)

    @property
    def values(self) -> tuple[Value, ...]:
        """The one or many values that the column is compared with."""
        if self.value is None:
            return ()
        return self.value if isinstance(self.value, tuple) else (self.value,)

    @property
    def compares_dates(self) -> bool:
        """Whether this is an inequality on a date."""
        return (
            self.op in COMPARISONS
            and self.order is None
            and isinstance(self.value, str)
            and _ISO_DATE.fullmatch(self.value) is not None
        )

    def __str__(self) -> str:
        return self.text()

    def text(self, labels: Mapping[str, str] | None = None) -> str:
        """The condition as rule text, with a label in place of the name when one is given."""
        name = (labels or {}).get(self.column) or quote_name(self.column)
        shown = ", ".join(quote_value(value) for value in self.values)
        if self.op in ("in", "not in"):
            shown = f"[{shown}]"
        return f"{name} {self.op} {shown}".rstrip()

    def mask(self, frame: pd.DataFrame) -> np.ndarray:
        """Which rows of the frame satisfy the condition."""
        column = column_of(frame, self.column)
        present = column.notna().to_numpy()
        if self.op == "is missing":
            return ~present
        if self.op == "is not missing" or not present.any():
            return present.copy()
        if is_levels(column) and (self.dates or self.compares_dates) and not column.cat.ordered:
            column = text_as_dates(column)
        if is_levels(column):
            passes = np.append(self._passing_levels(column), False)
            return passes[column.cat.codes.to_numpy()]
        if self.order is not None and not is_dates(column):
            self._check_kind(text=False)
            return np.isin(column.to_numpy(), self.levels_passed(self.order))
        return self._passes(column.to_numpy(), self._comparable(column)) & present

    def respelt_levels(self, frame: pd.DataFrame) -> dict[str, str]:
        """Levels that the condition knows and the frame holds only in other case or spacing."""
        known = [level for level in self.order or self.values if isinstance(level, str)]
        column = column_of(frame, self.column)
        held = list(column.cat.categories) if known and is_levels(column) else []
        folded = {
            "".join(str(level).casefold().split()): level for level in held if level not in known
        }
        absent = {level: "".join(level.casefold().split()) for level in known if level not in held}
        return {level: folded[key] for level, key in absent.items() if key in folded}

    def bound_to(self, frame: pd.DataFrame) -> Condition:
        """Check a typed condition against the data, and record an ordered column's levels."""
        self.mask(frame)
        column = column_of(frame, self.column)
        if not is_levels(column) or self.dates:
            return replace(self, dates=True) if is_dates(column) else self
        levels = tuple(column.cat.categories)
        if self.op in COMPARISONS:
            ranked = column.cat.ordered and self.value in levels
            return replace(self, order=self.order or levels) if ranked else self
        for value in self.values:
            if value not in levels:
                raise CRSError(
                    f"The rule `{self}` names {value!r}, which column {self.column!r} never "
                    f"holds. {suggestion(value, levels, 'levels')}"
                )
        return self

    def _passes(self, data: np.ndarray, targets: list[Any]) -> np.ndarray:
        if self.op in COMPARISONS:
            return np.asarray(COMPARISONS[self.op](data, targets[0]), dtype=bool)
        named = np.zeros(len(data), dtype=bool)
        for target in targets:
            named |= data == target
        return named if self.op in ("==", "in") else ~named

    def _comparable(self, column: pd.Series) -> list[Any]:
        if not is_dates(column):
            self._check_kind(text=False)
            return [float(value) for value in self.values]
        if not all(isinstance(v, str) and _ISO_DATE.fullmatch(v) for v in self.values):
            raise CRSError(
                f"Column {self.column!r} holds dates, so `{self}` needs a date in quotes, "
                'such as "2020-12-31".'
            )
        try:
            return [np.datetime64(str(value), "us") for value in self.values]
        except ValueError:
            raise CRSError(f"`{self}` holds a date that does not exist. Correct it.") from None

    def _passing_levels(self, column: pd.Series) -> np.ndarray:
        levels = tuple(column.cat.categories)
        text = isinstance(levels[0], str)
        self._check_kind(text)
        if self.op not in COMPARISONS:
            return self._passes(np.array(levels, dtype=object), list(self.values))
        order = self.order
        if column.cat.ordered and self.value in levels:
            # The column's own order also places new levels, unless it contradicts ours.
            ours = [level for level in order or () if level in levels]
            if ours == [level for level in levels if level in ours]:
                order = levels
        if order is not None:
            passing = set(self.levels_passed(order))
            return np.array([level in passing for level in levels])
        if not text:
            return self._passes(np.array(levels, dtype=float), [self.value])
        if column.cat.ordered:
            raise CRSError(
                f"{self.value!r} in `{self}` is not a level of the column. "
                f"{suggestion(self.value, levels, 'levels')}"
            )
        raise CRSError(
            f"`{self}` needs an order, but the levels of {self.column!r} have none. Use "
            "`in [...]`, or make the column a pandas.Categorical with ordered=True."
        )

    def levels_passed(self, order: tuple[Value, ...]) -> list[Value]:
        """The levels that satisfy this inequality, given their order."""
        cut = order.index(self.value)
        return [level for rank, level in enumerate(order) if COMPARISONS[self.op](rank, cut)]

    def _check_kind(self, text: bool) -> None:
        if any(isinstance(value, str) != text for value in self.values):
            held, wanted = ("text", "a number") if text else ("numbers or booleans", "text")
            remedy = (
                "" if text else f" To keep codes as text, read the file with text={self.column!r}."
            )
            raise CRSError(
                f"Column {self.column!r} holds {held}, but `{self}` compares it with {wanted}. "
                f"Convert the column, or correct the comparison.{remedy}"
            )
