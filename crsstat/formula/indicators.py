"""Arms that are written as yes/no columns, as in `| letter + visit` or `| email * advert`."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from crsstat.columns import as_levels, clean, holds_text
from crsstat.errors import CRSError, DataWarning, Note, listing
from crsstat.formula.bases import State
from crsstat.formula.expression import Expression
from crsstat.formula.parts import CHANGE, indicator_texts, outline_of
from crsstat.formula.spelling import compile_expression

YES = {"1", "1.0", "true", "yes", "y"}
NO = {"0", "0.0", "false", "no", "n"}
TREATED = YES | {"treated", "treatment", "treat", "intervention"}
CONTROL = NO | {"control", "untreated", "not treated", "placebo", "comparison"}
NO_ARM = "none"


@dataclass(frozen=True)
class Indicators(Expression):
    """A treatment with a level for each combination of its `parts` that occurs.

    `swapped` is the formula with its two sides of the bar exchanged, if that could be meant.
    """

    parts: tuple[Expression, ...] = ()
    swapped: str = field(default="", compare=False)

    def evaluate(self, frame: pd.DataFrame, state: State | None = None) -> pd.Series:
        """Each row's arm, named by the parts that it got. A gap in any part is a gap."""
        got = np.column_stack([self._got(part, frame) for part in self.parts])
        known = ~np.isnan(got).any(axis=1)
        combinations, codes = np.unique(got[known, ::-1] == 1, axis=0, return_inverse=True)
        texts = np.array([part.text for part in self.parts])
        names = [" + ".join(texts[each[::-1]]) or NO_ARM for each in combinations]
        arms = np.full(len(frame), None)
        arms[known] = np.array(names, dtype=object)[codes.ravel()]
        return clean(pd.Series(pd.Categorical(arms, list(dict.fromkeys(names))), frame.index))

    def on_combinations(self, frame: pd.DataFrame) -> list[Note]:
        """A warning if rows have several parts, as they also would with a trait or a period."""
        if not (sum(self._got(part, frame) for part in self.parts) > np.ones(len(frame))).any():
            return []
        warning = DataWarning.note(
            f"Each of {listing(part.text for part in self.parts)} counts as a treatment that was "
            "assigned, and each combination as an arm. No effect here is an interaction. If one "
            "is a trait, move it before the bar. If one is a period, for a difference in "
            f"differences, {CHANGE}. To fit a factorial without this warning, give one column of "
            "arms.",
            plain="",
        )
        return [warning]

    def _got(self, part: Expression, frame: pd.DataFrame) -> np.ndarray:
        column = part.evaluate(frame)
        if isinstance(column, pd.DataFrame):
            raise CRSError(f"The treatment `{part.text}` gives several columns. It must give one.")
        column = as_levels(column).cat.remove_unused_categories()
        words = [str(level).strip().casefold() for level in column.cat.categories]
        if not set(words) <= TREATED | CONTROL | {NO_ARM}:
            raise CRSError(
                f"After the bar comes the one treatment, or a yes/no column for each arm (not "
                f"covariates or fixed effects), but `{part.text}` has "
                f"{listing(column.cat.categories, 4)}. {self._remedy(part, column)}"
            )
        return np.array([*(word in TREATED for word in words), np.nan])[column.cat.codes]

    def _remedy(self, part: Expression, column: pd.Series) -> str:
        is_amount = not holds_text(column) and len(column.cat.categories) > 2
        is_product = "+" not in outline_of(self.text)
        if is_amount and not is_product and self.swapped and part == self.parts[0]:
            return f'Did you mean "{self.swapped}"?'
        remedy = (
            f"If it is a covariate, move it before the bar. Otherwise say who got it by a "
            f"comparison, as in I({part.text} == ...). Or make each "
            f'combination an arm, with data["arm"] = data[{list(self.columns)}].dropna()'
            '.astype(str).agg(", ".join, axis=1), and give `| arm` with its control=. Give any '
            "fixed effects as blocks=."
        )
        if is_amount and is_product:
            remedy += f" If it is a period, for a difference in differences, {CHANGE}."
        return remedy


def compile_treatment(
    text: str, outcome: str, covariates: str, columns: Collection[str], scope: Mapping[str, Any]
) -> Expression:
    """The treatment: one variable, or the arms that several indicators make."""
    if not (texts := indicator_texts(text)):
        return compile_expression(text, columns, scope)
    parts = tuple(dict.fromkeys(compile_expression(each, columns, scope) for each in texts))
    used = tuple(dict.fromkeys(name for part in parts for name in part.columns))
    is_lone = not re.search(r"[+*:]|^[.1]$", outline_of(covariates))
    swapped = f"{outcome} ~ {text} | {covariates}" if is_lone else ""
    return Indicators(" ".join(text.split()), "", used, parts=parts, swapped=swapped)
