"""Rules (conditions joined by `and`) and rule sets (rules joined by `or`)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import pandas as pd

from crsstat.columns import as_frame
from crsstat.errors import CRSError, Note, warn
from crsstat.rules import export, parser
from crsstat.rules.condition import OPERATORS, Condition
from crsstat.rules.stored import Stored


@dataclass(frozen=True, init=False)
class Rule:
    """Conditions that must all hold. They are kept in order of column name.

    A rule without conditions holds for everyone.

    `origin` is the fit that found the rule, so that it cannot later pass for pre-specified.
    """

    conditions: tuple[Condition, ...]
    origin: Any = field(default=None, compare=False)

    def __init__(self, conditions: Iterable[Condition], origin: Any = None) -> None:
        object.__setattr__(self, "origin", origin or getattr(conditions, "origin", None))
        ordered = sorted(set(conditions), key=lambda c: (c.column, OPERATORS.index(c.op), str(c)))
        object.__setattr__(self, "conditions", tuple(ordered))

    def __len__(self) -> int:
        return len(self.conditions)

    def __iter__(self) -> Iterator[Condition]:
        return iter(self.conditions)

    def __str__(self) -> str:
        return self.text()

    def __repr__(self) -> str:
        return f"Rule({str(self)!r})"

    def text(self, labels: Mapping[str, str] | None = None) -> str:
        """The rule as text, with labels in place of names when they are given."""
        return " and ".join(condition.text(labels) for condition in self) or parser.EVERYONE

    def mask(self, frame: pd.DataFrame) -> np.ndarray:
        """Which rows of the frame satisfy every condition."""
        if not self.conditions:
            return np.ones(len(frame), dtype=bool)
        return np.logical_and.reduce([condition.mask(frame) for condition in self])


@dataclass(frozen=True, init=False)
class RuleSet:
    """A subgroup: everyone who satisfies at least one rule.

    Parameters
    ----------
    rules : str or iterable of rules
        Rule text, which is parsed and never evaluated. Blank text is the empty set, and
        "everyone" selects every row.

    Notes
    -----
    `str(rules)` reads back as the same rules. Iteration gives the rules, and each rule gives its
    conditions, which have `column`, `op` and `value`.

    Exported code turns an inequality on ordered levels into the list of levels that pass. The
    rules of a fit also allow for what `read` did, so that they select the same rows in the file:

    - Values that were read as missing are missing, and merged spellings are all named.
    - Value labels become codes in Stata. R and SQL take either, except that SQL takes only labels
      if they are digits that clash with the codes.
    - A code such as ``07`` may also be the number 7, as R reads it.
    - A single-precision 0.3 stays on its side of a cut.
    - R converts decimal commas, thousands marks, dates, durations and time zones. `to_sql` warns,
      and says what the table must hold.
    - Stata and R convert Stata's weeks, months, quarters and half-years. SQL needs dates.

    For a fit of a frame, the code allows for the usual ways to store booleans, blank text, gaps
    and dates, and warns where no one code suits them all.

    Examples
    --------
    >>> import pandas as pd
    >>> rules = RuleSet('(age <= 45 and region == "South") or (kids == True)')
    >>> [len(rule) for rule in rules]
    [2, 1]
    >>> people = pd.DataFrame({"age": [30, None], "region": "South", "kids": False})
    >>> rules.mask(people).tolist()
    [True, False]
    """

    rules: tuple[Rule, ...]
    # What a fit wants said whenever its rules are exported.
    _cautions: tuple[Note | str, ...] = field(default=(), compare=False)

    def __init__(self, rules: str | Iterable[Iterable[Condition]] = ()) -> None:
        conjunctions = parser.parse(rules) if isinstance(rules, str) else rules
        try:
            distinct = dict.fromkeys(Rule(conditions) for conditions in conjunctions)
        except (TypeError, AttributeError):
            raise CRSError(
                "A RuleSet is made from one text, such as 'age > 45 or kids == True', or from "
                f"the rules of another; got {type(rules).__name__}."
            ) from None
        # A rule that holds for everyone leaves the others nothing to add.
        kept = [rule for rule in distinct if not rule.conditions] or distinct
        object.__setattr__(self, "rules", tuple(kept))

    def __len__(self) -> int:
        return len(self.rules)

    def __iter__(self) -> Iterator[Rule]:
        return iter(self.rules)

    def __getitem__(self, position: int) -> Rule:
        return self.rules[position]

    def __str__(self) -> str:
        return self.text()

    def __repr__(self) -> str:
        return f"RuleSet({str(self)!r})"

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the rules read, in order of first use."""
        return tuple(dict.fromkeys(condition.column for rule in self for condition in rule))

    def text(self, labels: Mapping[str, str] | None = None) -> str:
        """Write the rules, with labels in place of column names when they are given.

        Examples
        --------
        >>> RuleSet("inc > 30").text({"inc": "Income"})
        'Income > 30'
        """
        if len(self) == 1:
            return self[0].text(labels)
        return " or ".join(f"({rule.text(labels)})" for rule in self)

    def mask(self, data: Any) -> np.ndarray:
        """Say which rows of a pandas or polars frame are in the subgroup.

        Examples
        --------
        >>> import pandas as pd
        >>> RuleSet("x > 1").mask(pd.DataFrame({"x": [1, 2]})).tolist()
        [False, True]
        """
        frame = as_frame(data)
        selected = np.zeros(len(frame), dtype=bool)
        for rule in self:
            selected |= rule.mask(frame)
        return selected

    def to_sql(self) -> str:
        """Write a standard SQL condition, which is true or false and never NULL.

        Examples
        --------
        >>> print(RuleSet("age > 45").to_sql())
        ("age" IS NOT NULL AND "age" > 45)
        """
        return self._translated(export.Sql())

    def to_stata(self) -> str:
        """Write a Stata expression that is 0 or 1.

        Examples
        --------
        >>> print(RuleSet("age > 45").to_stata())
        (!missing(age) & age > 45)
        """
        return self._translated(export.Stata())

    def to_r(self) -> str:
        """Write an R expression for `with(data, ...)`, which is never NA.

        Examples
        --------
        >>> print(RuleSet("age > 45").to_r())
        (!is.na(age) & age > 45)
        """
        return self._translated(export.R())

    def _cautioned(self, *cautions: Note | str) -> RuleSet:
        cautioned = RuleSet(self)
        object.__setattr__(cautioned, "_cautions", tuple(filter(None, cautions)))
        return cautioned

    def _translated(self, dialect: export.Dialect) -> str:
        for caution in self._cautions:
            warn(caution)
        return export.translate(self.rules, dialect, stored_in(self))


def stored_in(rules: RuleSet) -> dict[str, Stored]:
    """How the fitted file holds each column that the rules read."""
    return {c.column: cast(Stored, c.stored) for rule in rules for c in rule}
