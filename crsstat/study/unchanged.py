"""The columns that two frames of the same people still share, after others were recoded.

Every column is a vector of codes: the `size` old rows, and then the new ones.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import bdtr, chdtr

# The orders in which columns are tried, and the most cells of the data that they may visit.
_ORDERS = 40
_MOST_CELLS = 5e7
# A column is passed over if it costs this share of the matches, and fewer count for nothing.
_SLACK = 0.05
_CLEARLY = 0.25
# How seldom two samples' counts may pass for the same people's.
_BY_CHANCE = 0.002


@dataclass(frozen=True)
class Cells:
    """Each row's combination of values in the columns that are `named`."""

    named: tuple[str, ...]
    codes: np.ndarray
    size: int

    def split_by(self, name: str, column: np.ndarray) -> Cells:
        """The cells with one more column."""
        codes = pd.factorize(self.codes * (column.max() + 1) + column)[0]
        return Cells((*self.named, name), codes, self.size)

    @cached_property
    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's old rows, and its new rows."""
        old = np.bincount(self.codes[: self.size], minlength=self.codes.max() + 1)
        return old, np.bincount(self.codes[self.size :], minlength=len(old))

    @property
    def twins(self) -> float:
        """The share of old rows that look like another old row, as a stranger's row would."""
        old = self.counts[0]
        return float(old[old > 1].sum() / old.sum())

    @property
    def matched(self) -> float:
        """The share of new rows that look like an old row."""
        old, new = self.counts
        return float(new[old > 0].sum() / new.sum())

    @property
    def excess(self) -> float:
        """How many more new rows match than strangers would."""
        return self.matched - self.twins

    @property
    def is_contained(self) -> bool:
        """Whether the smaller frame could be made of the larger one's rows."""
        fewer, more = sorted(self.counts, key=np.sum)
        return bool((fewer <= more).all())


def tried_cells(columns: Mapping[str, np.ndarray], size: int) -> list[Cells]:
    """The sets of columns that make the new rows match best, and that contain them most finely.

    A recoded column does its harm only once the cells are small, so several orders are tried.
    """
    length = len(next(iter(columns.values())))
    nothing = Cells((), np.zeros(length, dtype=int), size)
    names = [name for name in columns if nothing.split_by(name, columns[name]).matched > _SLACK]
    rng = np.random.default_rng(0)
    best = nothing
    finest = nothing
    for _ in range(int(np.clip(_MOST_CELLS / (length * len(columns)), 3, _ORDERS))):
        for cells in _narrowed(nothing, {str(n): columns[n] for n in rng.permutation(names)}):
            best = max(best, cells, key=lambda c: (round(c.excess, 2), len(c.named)))
            if cells.is_contained and cells.codes.max() > finest.codes.max():
                finest = cells
    return [best, finest]


def _narrowed(cells: Cells, columns: Mapping[str, np.ndarray]) -> Iterator[Cells]:
    for name, column in columns.items():
        narrower = cells.split_by(name, column)
        if narrower.excess > (1 - _SLACK) * cells.excess - _SLACK * cells.twins:
            cells = narrower
            yield cells
        if cells.matched < _SLACK:
            return


def rows_recur(cells: Cells, columns: Mapping[str, np.ndarray]) -> bool:
    """Whether far more new rows match an old row than strangers' would."""
    if not cells.named:
        return False
    # Strangers also match more often if they are all of a common kind, and then do so shuffled.
    size = cells.size
    richest = max(cells.named, key=lambda name: len(np.unique(columns[name][size:])))
    column = columns[richest].copy()
    np.random.default_rng(0).shuffle(column[size:])
    shuffled = Cells((), column, size)
    for name in cells.named:
        shuffled = shuffled if name == richest else shuffled.split_by(name, columns[name])
    chance = max(cells.twins, shuffled.matched)
    noise = 2.5 / np.sqrt(min(size, len(column) - size))
    return bool(cells.matched - chance > max(min(_CLEARLY, _SLACK + chance), noise))


def counts_recur(cells: Cells) -> bool:
    """Whether the cells' counts agree better than those of two samples could.

    That shows the same people where their values are too coarse to tell who is who.
    """
    fewer, more = sorted(cells.counts, key=np.sum)
    # Quotas and blocks give any two studies the same counts: equal ones, or round ones.
    is_planned = np.bincount(more)[2:].max(initial=0) >= np.count_nonzero(more) / 2
    is_planned |= np.gcd.reduce(more) >= 5
    if is_planned or not cells.is_contained:
        return False
    both = fewer + more
    if np.prod(bdtr(both // 2, both, fewer.sum() / both.sum())) < _BY_CHANCE:
        return True
    # A filter empties some cells, and small ones are held by chance.
    held = (fewer > 0) & (both * fewer.sum() >= 3 * both.sum())
    if held.sum() < 2:
        return False
    share = fewer[held].sum() / both[held].sum()
    gaps = (fewer - share * both)[held] ** 2 / (share * (1 - share) * both[held])
    return bool(chdtr(held.sum() - 1, gaps.sum()) < _BY_CHANCE)
