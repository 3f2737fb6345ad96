"""Rules in order, of which the first that fits a row decides, and the same in other languages."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from crsstat.columns import Value
from crsstat.rules.dialects import Dialect
from crsstat.rules.ruleset import RuleSet


def first_match(rules: RuleSet, frame: pd.DataFrame) -> np.ndarray:
    """The position of each row's first rule, or the number of rules if it satisfies none."""
    positions = np.full(len(frame), len(rules))
    for position in reversed(range(len(rules))):
        positions[rules[position].mask(frame)] = position
    return positions


def translate_list(
    rules: RuleSet, chances: np.ndarray, arms: Sequence[Value], draw: str, dialect: Dialect
) -> str:
    """An expression for each row's arm. A lottery reads a uniform number from the column `draw`."""

    def arm_of(line: np.ndarray) -> str:
        *first, last = np.flatnonzero(line)[::-1]
        drawn = [
            (f"{dialect.name(draw)} < {float(line[arm:].sum())!r}", dialect.literal(arms[arm]))
            for arm in first
        ]
        return dialect.cases(drawn, dialect.literal(arms[last]))

    tests = [RuleSet([rule])._translated(dialect) for rule in rules]
    *named, others = map(arm_of, chances)
    return dialect.cases(list(zip(tests, named, strict=True)), others)
