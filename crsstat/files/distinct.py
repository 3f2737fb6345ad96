"""A column of text as its distinct cells, so that each is looked at once."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from crsstat.files.dates import dates, is_date
from crsstat.files.grid import Cells
from crsstat.files.numerals import readings
from crsstat.files.options import Notes, Options
from crsstat.files.origins import record_spellings
from crsstat.files.words import INVISIBLE, LONGEST_GAP, is_missing, levels, tidy

_TIDIED = "Tidied stray spaces or split accents"
_SAMPLE = 2000


@dataclass
class Distinct:
    """The distinct cells, and each row's position among them."""

    name: str
    source: pd.Series
    written: list[str]
    cells: np.ndarray  # tidied
    rows: np.ndarray
    stored: Mapping[str, float]
    declared: np.ndarray  # cells that are empty, or that the user called missing
    present: np.ndarray  # cells that would be values in a column of numbers
    is_codes: bool = False  # though they read as numbers

    @classmethod
    def of(cls, name: str, cells: Cells, options: Options, notes: Notes) -> Distinct:
        written: pd.Series = cells.values
        rows, uniques = written.array.factorize()
        distinct = np.asarray(uniques, dtype=object).tolist()
        if (texts := list(map(tidy, distinct))) != distinct:
            notes.add_column(_TIDIED, name)
        listed = {"", *map(str, options.missing_in(name))}
        declared = np.array([text in listed for text in texts], dtype=bool)
        present = ~(declared | np.array(list(map(is_missing, texts)), dtype=bool))
        rows = rows.astype(np.min_scalar_type(len(texts)))
        tidied = np.array(texts, dtype=object)
        return cls(name, written, distinct, tidied, rows, cells.stored, declared, present)

    def values(self, most: int | None = None) -> list[str | float]:
        """Return the cells that are present."""
        texts = self.cells[self.present][:most].tolist()
        return [self.stored.get(text, text) for text in texts] if self.stored else texts

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of rows that hold each cell."""
        return np.bincount(self.rows)

    def first_row(self, cell: int) -> int:
        """Find the first row that holds a cell."""
        return int((self.rows == cell).argmax())

    def tally(self, which: np.ndarray) -> Counter[str]:
        """Count the rows that hold each of the chosen cells, other than empty ones."""
        tally: Counter[str] = Counter()
        for cell in np.flatnonzero(which & (self.cells != "")).tolist():
            tally[self.cells[cell]] += int(self.sizes[cell])
        return tally

    def record_spellings(self, level_of: Mapping[str, str], notes: Notes) -> None:
        """Record the level that each cell became."""
        levels = map(level_of.get, self.cells)
        record_spellings(self.name, dict(zip(self.written, levels, strict=True)), notes)

    def spread(self, values: np.ndarray, kept: np.ndarray, notes: Notes) -> pd.Series:
        """Give each row its cell's value, and record the cells that became missing."""
        for text, number in self.tally(~kept).items():
            notes.add_blanked(text, self.name, number)
        if values.dtype.kind in "bM" and (self.cells == "").any():
            notes.blanked[self.name].append("")
        distinct = pd.Index(values).array
        if not kept.all():
            distinct = distinct.take(np.where(kept, np.cumsum(kept) - 1, -1), allow_fill=True)
        return pd.Series(distinct.take(self.rows), copy=False)


def seldom_repeats(written: pd.Series) -> bool:
    """Recognise a long column of identifiers, comments or time stamps."""
    texts = written.array
    if len(texts) < 2 * _SAMPLE:
        return False
    # The first few cells rule most columns out.
    for is_spread in (False, True):
        some = texts[:: len(texts) // _SAMPLE] if is_spread else texts[:50]
        sample = list(filter(None, np.asarray(some, dtype=object)))
        if len(set(sample)) <= 0.9 * len(sample):
            return False
    return not any(readings([tidy(text)], ".,", None) for text in sample[:20])


def row_by_row(
    name: str, raw: pd.Series, na_is_usual: bool, options: Options, notes: Notes
) -> pd.Series | None:
    """Read such a column whole, which is quicker than finding its distinct cells.

    Dates with other words among them give None.
    """
    texts = raw.str.strip(INVISIBLE)
    is_ascii = texts.str.isascii() if hasattr(texts.str, "isascii") else texts.map(str.isascii)
    if not is_ascii.all():
        texts = texts.where(is_ascii, texts[~is_ascii].map(tidy))
    is_tidy = bool((texts == raw).all())
    texts = raw if is_tidy else texts
    listed = ["", *map(str, options.missing_in(name))]
    short = texts[texts.str.len() <= max(LONGEST_GAP, *map(len, listed))]
    short = short[short.isin(listed) | short.map(is_missing).astype(bool)]
    gaps = Counter(short.value_counts().to_dict())
    words = texts.drop(short.index) if gaps else texts

    if (moments := dates(name, words, options.dayfirst, notes)) is not None:
        column = pd.Series(moments, index=words.index).reindex(texts.index)
        notes.blanked[name] += [""] if "" in gaps else []
    elif any(map(is_date, words.head(20))):
        return None
    else:
        maybe = Counter({text: number for text, number in gaps.items() if text not in listed})
        kept = levels(
            name, Counter(words.head(_SAMPLE // 2).tolist()), maybe, na_is_usual, notes, True
        )
        gaps = Counter({text: number for text, number in gaps.items() if text not in kept})
        column = texts.mask(texts.isin(list(gaps))) if gaps else texts
    if not is_tidy:
        notes.add_column(_TIDIED, name)
        notes.stored[name]["padded"] = column.dtype.kind != "M"
    for text in filter(None, gaps):
        notes.add_blanked(text, name, gaps[text])
    return column
