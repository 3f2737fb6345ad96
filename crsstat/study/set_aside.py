"""Covariates that cannot serve: constants, identifiers, and copies of the outcome or treatment."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from crsstat.columns import holds_text, is_dates, is_levels
from crsstat.errors import DataWarning, Note, listing, quote
from crsstat.study.sample import Sample

ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uuid)$|^id[\W_]|^((case|person|hh|row)id|index)$)|[a-z]I[dD]$"
)
_ENOUGH_ROWS = 30
_EXPECTED_REPEATS = 10
_MANY_LEVELS = 15


@dataclass(frozen=True)
class SetAside:
    """Columns left out of the analysis, by reason. `copies` maps a column to what it copies.

    `controls` are the `identifiers` that stay out of the rules only, and still adjust.
    """

    constant: tuple[str, ...]
    identifiers: tuple[str, ...]
    copies: dict[str, str]
    controls: tuple[str, ...]


def screen(sample: Sample, names: list[str], rows: np.ndarray) -> SetAside:
    """Judge the named columns on the rows that the models learn from."""
    constant = []
    identifiers = []
    copies = {}
    targets = {"treatment": sample.treated[rows].astype(float), "outcome": sample.outcome[rows]}
    if sample.items is not None:
        targets |= zip(sample.formula.outcomes, sample.items.to_numpy()[rows].T, strict=True)
    for role in sample.formula.further:
        targets[role] = 1.0 * pd.factorize(sample.roles[role])[0][rows]
    for name, column in sample.frame.loc[rows, names].items():
        distinct = column.nunique()
        if distinct + column.hasnans <= 1:
            constant.append(name)
        elif role := next((r for r, t in targets.items() if _copies(column, distinct, t, r)), ""):
            copies[name] = role
        elif is_identifier(name, column.dropna(), distinct):
            identifiers.append(name)
    # Levels that never repeat can adjust for nothing. Those that do have become blocks.
    controls = [
        n for n in identifiers if n in sample.formula.named and not is_levels(sample.frame[n])
    ]
    return SetAside(tuple(constant), tuple(identifiers), copies, tuple(controls))


def row_ids(data: pd.DataFrame, used: np.ndarray) -> tuple[np.ndarray, ...]:
    """The used rows' codes in the index and in each column named like an id, where they repeat."""
    named = [column for name, column in data.items() if ID_NAME.search(str(name))]
    groupings = []
    for ids in (data.index.to_flat_index(), *named):
        with suppress(TypeError):
            codes = pd.factorize(ids[used])[0]
            if codes.max() + 1 < len(codes):
                groupings.append(codes)
    return tuple(groupings)


def numbers_as_text(frame: pd.DataFrame) -> Iterator[Note]:
    """A warning for each text column that is mostly numbers, as when one cell says "n/a"."""
    for name, column in frame.items():
        if not holds_text(column) or column.cat.ordered:
            continue
        levels = column.cat.remove_unused_categories().cat.categories
        words = levels[pd.to_numeric(levels, errors="coerce").isna()]
        if len(levels) >= _MANY_LEVELS and len(words) <= 0.2 * len(levels):
            cause = f", because of {listing(words, 3)}" if len(words) else ""
            yield DataWarning.note(
                f"{name!r} holds numbers as text{cause}, so its {len(levels):,} values count as "
                "unordered levels. If they are amounts, convert it with pandas.to_numeric.",
                plain=f"The values of {quote(name)} were treated as names, and not as amounts.",
            )


def is_identifier(name: str, column: pd.Series, distinct: int) -> bool:
    """Whether a column without gaps looks like a list of ids, not like a measurement."""
    if distinct < _ENOUGH_ROWS or is_dates(column):
        return False
    named = ID_NAME.search(name) is not None
    if is_levels(column):
        return not column.cat.ordered and distinct > (0.2 if named else 0.5) * len(column)
    values = column.to_numpy()
    if (values != np.round(values)).any():
        return False
    if named:
        return distinct > 0.2 * len(values)
    # Whole numbers that measured something would have repeated by now, if packed this closely.
    expected_repeats = len(values) ** 2 / (2 * np.ptp(values))
    return distinct == len(values) and bool(expected_repeats > _EXPECTED_REPEATS)


def _copies(column: pd.Series, distinct: int, target: np.ndarray, role: str) -> bool:
    known = column.notna().to_numpy() & ~np.isnan(target)
    if known.sum() < max(_ENOUGH_ROWS / 2, len(known) / 2) or is_dates(column):
        return False
    values = (column.cat.codes if is_levels(column) else column).to_numpy(float)[known]
    target = target[known]
    if distinct < 2 or np.ptp(target) == 0 or np.ptp(values) == 0:
        return False
    high = target == target.max()
    if not (high | (target == target.min())).all():
        return not is_levels(column) and abs(np.corrcoef(values, target)[0, 1]) > 1 - 1e-9
    # A covariate with more values that settles the treatment is a failure of overlap instead.
    if distinct > 2 and (role == "treatment" or min(high.sum(), (~high).sum()) < 10):
        return False
    if is_levels(column):
        return distinct <= 20 and not set(values[high]) & set(values[~high])
    ones = values[high]
    zeros = values[~high]
    return bool(ones.min() > zeros.max() or ones.max() < zeros.min())
