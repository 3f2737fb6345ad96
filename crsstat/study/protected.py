"""Columns that only restate a protected one, or that give it away."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from crsstat.columns import is_levels
from crsstat.study.row_arguments import combined_codes

# Neighbours may disagree this share as often as by chance, which forgives a few slips of the pen.
_SLIPS = 0.05
# Fewer disagreements than this could all be absent by luck.
_LEAST_EXPECTED = 20
_MOST_VALUES = 20
# A cell with more rows than this is taken to be a group, and not one person.
_MOST_ROWS_EACH = 20


def copies_of(protected: Collection[str], frame: pd.DataFrame) -> frozenset[str]:
    """The columns that protected ones determine, so that a rule on them is a rule on those."""
    sources = [frame[name] for name in sorted(protected)]
    if sources[1:]:
        cells = pd.Series(combined_codes(sources), dtype="category")
        distinct_rows = len(np.unique(combined_codes([column for _, column in frame.items()])))
        # Cells that single out people who have a few rows each would determine all their traits.
        if cells.nunique() <= max(_MOST_VALUES, distinct_rows / 2, len(frame) / _MOST_ROWS_EACH):
            sources.append(cells)
    return frozenset(
        str(name)
        for name, column in frame.items()
        if any(determines(source, column) for source in sources)
    )


def determines(source: pd.Series, target: pd.Series) -> bool:
    """Whether rows that are alike in the `source` nearly always agree in the `target`.

    Rows are alike if they have the same value or, where values seldom repeat, the nearest.
    """
    # Shuffled, since the file's own order may follow the target.
    rows = np.random.default_rng(0).permutation(np.flatnonzero(target.notna()))
    keys = pd.factorize(source.iloc[rows], sort=True)[0]
    order = np.argsort(keys, kind="stable")
    values = _coarse(target.iloc[rows])[order]
    neighbours = np.diff(keys[order]) == 0
    if not is_levels(source) and neighbours.sum() < len(rows) / 2:
        neighbours[:] = True
    shares = np.bincount(values) / max(len(values), 1)
    expected = neighbours.sum() * (1 - shares @ shares)
    disagreements = (np.diff(values) != 0)[neighbours].sum()
    return bool(expected >= _LEAST_EXPECTED and disagreements <= _SLIPS * expected)


def _coarse(column: pd.Series) -> np.ndarray:
    """A number for each level or value or, if the values are many, for each quarter of them."""
    if is_levels(column) or column.nunique() <= _MOST_VALUES:
        return np.asarray(pd.factorize(column)[0])
    return np.asarray(np.ceil(4 * column.rank(pct=True)), dtype=int)
