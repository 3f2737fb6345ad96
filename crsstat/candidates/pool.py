"""A pool of candidate rules, each with its rows as a bit set."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from crsstat.candidates import bitsets
from crsstat.candidates.items import Items
from crsstat.rules import Condition, RuleSet


@dataclass(frozen=True)
class Pool:
    """Rules as rows of `members` (positions in `conditions`, padded with -1) and of `bits`."""

    conditions: tuple[Condition, ...]
    members: np.ndarray
    bits: np.ndarray
    rows: int

    @classmethod
    def of(cls, items: Items, members: np.ndarray) -> Pool:
        """The pool of these itemsets."""
        rows = items.matrix.shape[1]
        # The padding, -1, picks a last item that every row satisfies.
        packed = bitsets.pack(np.vstack([items.matrix, np.ones(rows, dtype=bool)]))
        bits = packed[members[:, 0]]
        for column in members.T[1:]:
            bits &= packed[column]
        return cls(items.conditions, members, bits, rows)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def lengths(self) -> np.ndarray:
        """How many conditions each rule has."""
        return (self.members >= 0).sum(axis=1)

    def take(self, which: np.ndarray) -> Pool:
        """The pool of the rules at these positions."""
        return Pool(self.conditions, self.members[which], self.bits[which], self.rows)

    def distinct(self) -> Pool:
        """Keep the first of any rules that select the same rows."""
        first: dict[bytes, int] = {}
        for position, words in enumerate(self.bits):
            first.setdefault(words.tobytes(), position)
        return self.take(np.fromiter(first.values(), dtype=int))

    def cover(self, chosen: Iterable[int]) -> np.ndarray:
        """The bit set of the rows that satisfy any chosen rule."""
        return np.bitwise_or.reduce(self.bits[list(chosen)], axis=0)

    def mask(self, chosen: Iterable[int]) -> np.ndarray:
        """Which rows satisfy any chosen rule."""
        return bitsets.unpack(self.cover(chosen), self.rows)

    def rule_set(self, chosen: Iterable[int]) -> RuleSet:
        """The chosen rules."""
        return RuleSet(
            [self.conditions[item] for item in self.members[rule] if item >= 0] for rule in chosen
        )
