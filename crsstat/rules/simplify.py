"""Removing the rules and conditions that select nobody new."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd

from crsstat.rules.condition import Condition
from crsstat.rules.ruleset import Rule, RuleSet


def simplify(rules: RuleSet, frame: pd.DataFrame) -> RuleSet:
    """Return rules that select the same rows of the frame, with nothing redundant.

    The widest rule comes first.
    """
    satisfied = cache(lambda condition: condition.mask(frame))

    def rows(conditions: list[Condition]) -> np.ndarray:
        return np.logical_and.reduce([satisfied(condition) for condition in conditions])

    subgroup = rules.mask(frame)
    kept = [_merge_exclusions(rule) for rule in rules]
    for conditions in kept:
        for condition in list(conditions):
            others = [other for other in conditions if other != condition]
            if others and not (rows(others) & ~subgroup).any():
                conditions.remove(condition)
    kept.sort(key=lambda conditions: (-int(rows(conditions).sum()), str(Rule(conditions))))
    times_covered = np.zeros(len(frame), dtype=np.int32)
    for conditions in kept:
        times_covered += rows(conditions)
    for position in reversed(range(len(kept))):
        covered = rows(kept[position])
        if (times_covered[covered] > 1).all():
            times_covered -= covered
            del kept[position]
    return RuleSet(kept)


def _merge_exclusions(rule: Rule) -> list[Condition]:
    """Join `x != "a" and x != "b"` into one `not in`."""
    merged = [condition for condition in rule if condition.op not in ("!=", "not in")]
    excluded: dict[str, dict[object, None]] = {}
    for condition in rule:
        if condition.op in ("!=", "not in"):
            excluded.setdefault(condition.column, {}).update(dict.fromkeys(condition.values))
    for column, distinct in excluded.items():
        values = tuple(distinct)
        single = len(values) == 1
        merged.append(Condition(column, *(("!=", values[0]) if single else ("not in", values))))
    return merged
