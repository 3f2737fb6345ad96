"""Positivity, or overlap: rows for which only one arm could occur."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from crsstat.columns import is_dates, is_levels, plain
from crsstat.rules import Condition, RuleSet
from crsstat.rules.cuts import date_between, round_between

# An arm is out of reach when it is this many times as likely as in the whole sample.
RELATIVE_FLOOR = 0.05
# A group lacks an arm by design when, at the overall rate, this many were expected and none came.
_EXPECTED_UNITS = 20
_MOST_CONDITIONS = 12


def propensity_bounds(treated_share: Any) -> tuple[Any, Any]:
    """The propensities between which both arms are within reach."""
    return RELATIVE_FLOOR * treated_share, 1 - RELATIVE_FLOOR * (1 - treated_share)


def one_arm_groups(
    frame: pd.DataFrame,
    treated: np.ndarray,
    clusters: np.ndarray | None,
    chance: np.ndarray | None = None,
) -> RuleSet:
    """Find, largest first, the levels and ranges in which an arm never occurs.

    `chance` is each row's chance of treatment by design, and otherwise the overall share.
    """
    chance = np.full(len(frame), treated.mean()) if chance is None else chance
    by_cluster = clusters is not None and bool(
        (np.bincount(clusters, treated) * np.bincount(clusters, ~treated) == 0).all()
    )
    assigned = clusters if by_cluster else None
    left = np.ones(len(frame), dtype=bool)
    conditions: list[Condition] = []
    while len(conditions) < _MOST_CONDITIONS and left.any():
        remaining = frame if left.all() else frame[left]
        candidates = []
        for arm, share in ((treated, chance[left]), (~treated, 1 - chance[left])):
            for _, column in remaining.items():
                for condition in _lacking(column, arm[left], _EXPECTED_UNITS / share.max()):
                    rows = condition.mask(remaining)
                    units = rows.sum() if assigned is None else len(np.unique(assigned[left][rows]))
                    if units * share[rows].mean() >= _EXPECTED_UNITS:
                        candidates.append((int(rows.sum()), condition, rows))
        if not candidates:
            break
        _, condition, rows = max(candidates, key=lambda candidate: candidate[0])
        conditions.append(condition)
        left[left] = ~rows
    return RuleSet([condition] for condition in conditions)


def _lacking(column: pd.Series, arm: np.ndarray, least: float) -> Iterator[Condition]:
    """Conditions on one column that select at least `least` rows, none of them in the arm."""
    name = str(column.name)
    absent = column.isna().to_numpy()
    if absent.sum() >= least and not arm[absent].any():
        yield Condition(name, "is missing")
    if is_levels(column):
        codes = column.cat.codes.to_numpy()[~absent]
        levels = column.cat.categories
        rows = np.bincount(codes, minlength=len(levels))
        pure = (rows >= least) & (np.bincount(codes, arm[~absent], len(levels)) == 0)
        named = tuple(levels[pure])
        if named:
            yield Condition(name, "in", named) if named[1:] else Condition(name, "==", named[0])
        return
    values = column.to_numpy()
    reached = values[arm & ~absent]
    if not len(reached):
        return
    above = values[values > reached.max()]
    below = values[values < reached.min()]
    for op, outside in ((">", above), ("<=", below)):
        if len(outside) >= least:
            low = reached.max() if op == ">" else below.max()
            high = above.min() if op == ">" else reached.min()
            if is_dates(column):
                yield Condition(name, op, date_between(low, high))
            else:
                yield Condition(name, op, plain(round_between(float(str(low)), float(str(high)))))
