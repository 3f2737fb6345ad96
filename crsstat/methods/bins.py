"""Covariates as small integer codes, cut at round numbers."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crsstat.columns import Value, is_dates, is_levels, plain
from crsstat.rules import Condition
from crsstat.rules.cuts import round_between, roundest, roundest_date

MAX_BINS = 100
# A cut may stray this far from its quantile, as a share of the rows, to become rounder.
_SLACK = 0.005


@dataclass(frozen=True)
class BinnedVariable:
    """How one covariate is coded.

    Codes run from 0 to `size - 1`, and `size` marks a missing value. An ordered variable
    has a cut above each code but the last. An unordered one has a level for each code,
    and when `has_other` is set its last code pools the rare levels. A code of one that
    `is_binned` can hold several values.
    """

    name: str
    ordered: bool
    values: tuple[Value, ...]
    size: int
    has_missing: bool
    has_other: bool = False
    order: tuple[Value, ...] | None = None
    roundness: tuple[float, ...] = ()
    is_binned: bool = False

    def at_most(self, code: int) -> Condition:
        """The condition for codes up to and including `code`."""
        return Condition(self.name, "<=", self.values[code], self.order)

    def above(self, code: int) -> Condition:
        """The condition for codes above `code`."""
        return Condition(self.name, ">", self.values[code], self.order)

    def missing(self) -> Condition:
        """The condition for a missing value."""
        return Condition(self.name, "is missing")

    def among(self, codes: Iterable[int]) -> Condition:
        """The shorter of `in` and `not in` for these codes of an unordered variable."""
        inside = sorted(set(codes))
        outside = [code for code in range(self.size) if code not in inside]
        negated = self.size - 1 in inside if self.has_other else 0 < len(outside) < len(inside)
        named = tuple(self.values[code] for code in (outside if negated else inside))
        if len(named) == 1:
            return Condition(self.name, "!=" if negated else "==", named[0])
        return Condition(self.name, "not in" if negated else "in", named)


@dataclass(frozen=True)
class Bins:
    """The coded covariates: `codes` has a row for each person and a column for each variable."""

    variables: tuple[BinnedVariable, ...]
    codes: np.ndarray


def discretise(covariates: pd.DataFrame, bins: int = MAX_BINS) -> Bins:
    """Code cleaned covariates, with at most `bins` ranges for each number or date."""
    codes = np.empty(covariates.shape, dtype=np.uint8)
    variables = []
    for position, (_, column) in enumerate(covariates.items()):
        variable, coded = _code_levels(column) if is_levels(column) else _code_range(column, bins)
        codes[:, position] = coded
        variables.append(variable)
    return Bins(tuple(variables), codes)


def _code_range(column: pd.Series, bins: int) -> tuple[BinnedVariable, np.ndarray]:
    name, data = str(column.name), column.to_numpy()
    absent = column.isna().to_numpy()
    ranked = np.sort(data[~absent])
    steps = np.flatnonzero(ranked[1:] != ranked[:-1])
    if len(steps) <= 1 and not is_dates(column):
        distinct = np.unique(ranked)
        levels = tuple(plain(value) for value in distinct)
        variable = BinnedVariable(name, False, levels, len(levels), bool(absent.any()))
        return variable, np.where(absent, len(levels), np.searchsorted(distinct, data))

    first, last = _windows(steps, len(ranked), bins)
    low, high = ranked[first], ranked[last + 1]
    cuts: Any
    if is_dates(column):
        dated = [roundest_date(*window) for window in zip(low, high, strict=True)]
        cuts, roundness = [cut for cut, _ in dated], np.array([rank for _, rank in dated])
    else:
        # Through text, so that a single-precision 0.1 is 0.1.
        ends = [
            (end if end.itemsize == 8 else end.astype(str)).astype(float) for end in (low, high)
        ]
        cuts, roundness = roundest(*ends)
        cuts = [plain(_precise_cut(cut, ranked)) for cut in cuts.tolist()]
    edges = np.array(cuts, dtype=data.dtype)
    # Neighbouring windows can settle on cuts that part the same rows.
    _, keep = np.unique(np.searchsorted(ranked, edges, side="right"), return_index=True)
    variable = BinnedVariable(
        name,
        ordered=True,
        values=tuple(cuts[k] for k in keep.tolist()),
        size=len(keep) + 1,
        has_missing=bool(absent.any()),
        roundness=tuple(roundness[keep].tolist()),
        is_binned=len(steps) >= bins,
    )
    return variable, np.where(absent, variable.size, np.searchsorted(edges[keep], data))


def _precise_cut(cut: float, ranked: np.ndarray) -> float:
    """A cut that parts the same rows in single precision and, as in SQL or Stata, in double."""
    if ranked.dtype != np.float32:
        return cut
    after = int(np.searchsorted(ranked, np.float32(cut), side="right"))
    if not 0 < after < len(ranked) or float(ranked[after - 1]) <= cut:
        return cut
    below_next = np.nextafter(ranked[after], -np.inf, dtype=np.float32)
    return round_between(float(ranked[after - 1]), float(below_next))


def _windows(steps: np.ndarray, rows: int, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """For each cut, the first and last rank after which it may fall."""
    if len(steps) < bins:
        return steps, steps
    targets = np.arange(1, bins) / bins * rows - 0.5
    after = np.clip(np.searchsorted(steps, targets), 1, len(steps) - 1)
    nearest = after - (targets - steps[after - 1] < steps[after] - targets)
    first = np.minimum(np.searchsorted(steps, targets - _SLACK * rows), nearest)
    last = np.maximum(np.searchsorted(steps, targets + _SLACK * rows) - 1, nearest)
    return steps[first], steps[last]


def _code_levels(column: pd.Series) -> tuple[BinnedVariable, np.ndarray]:
    name, levels = str(column.name), tuple(column.cat.categories)
    raw = column.cat.codes.to_numpy()
    counts = np.bincount(raw[raw >= 0], minlength=len(levels))
    seen = np.flatnonzero(counts)
    has_missing = bool((raw < 0).any())
    if column.cat.ordered and len(seen) > 2:
        tops = seen[np.unique(np.linspace(0, len(seen) - 1, MAX_BINS).round().astype(int))]
        recode = np.searchsorted(tops, np.arange(len(levels)))
        cuts = tuple(levels[top] for top in tops[:-1])
        variable = BinnedVariable(name, True, cuts, len(tops), has_missing, order=levels)
    else:
        has_other = len(seen) > MAX_BINS
        if has_other:
            seen = np.sort(np.argsort(-counts, kind="stable")[: MAX_BINS - 1])
        recode = np.full(len(levels), len(seen))
        recode[seen] = np.arange(len(seen))
        named = tuple(levels[code] for code in seen)
        variable = BinnedVariable(name, False, named, len(seen) + has_other, has_missing, has_other)
    return variable, np.append(recode, variable.size)[raw]
