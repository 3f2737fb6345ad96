"""A text file's columns, parsed by pandas.

pandas would take 007 for 7 and 1.234 for a fraction without saying so. So it converts only
the columns in which a look at each field's first and last bytes finds nothing of the kind.
The others come back as text. Reading every column as text would need none of this, but pandas
takes up to four times as long over that alone, and pyarrow is too large to require.
"""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from crsstat.files.codes import extremes
from crsstat.files.grid import Cells, Grid
from crsstat.files.numerals import could_be_lists
from crsstat.files.records import QUOTE, RETURN, SPACE, Records
from crsstat.files.words import INVISIBLE, LONGEST_GAP, is_missing

_SAMPLE_ROWS, _CELLS_AT_ONCE = 30, 1 << 19
_ZERO, _TAB = b"0\t"
_MOST_PLACES = 3
_CONVERTIBLE = re.compile(r"[-+]?[.,\d]*(e[-+]?\d+)?|true|false", re.IGNORECASE).fullmatch
# Before version 3.1, pandas' usual converter can miss the last digit.
_EXACT = {"float_precision": "round_trip"}
if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1):
    _EXACT = {}


class TextGrid(Grid):
    """Regularly quoted UTF-8, which stays in its file until the columns are wanted."""

    def __init__(self, records: Records, sep: str, written_sep: str, marks: str) -> None:
        self.lines, self.widths, self.holds = records.lines, records.widths, records.holds
        self.width, self.sep = int(records.widths.max(initial=1)), written_sep
        self._records, self._sep, self._marks = records, sep, marks
        self.starts_quoted = bool(self.holds[:1].any()) and self._line(0).startswith(b'"')
        self._rows: dict[int, list[str]] = {}
        self._field = re.compile(rf'(?:"((?:[^"]++|"")*+)"|([^{re.escape(sep)}]*+)).', re.DOTALL)

    def row(self, index: int) -> list[str]:
        if index not in self._rows:
            self._rows[index] = self._split(
                unicodedata.normalize("NFC", self._line(index).decode())
            )
        return self._rows[index]

    def _split(self, text: str) -> list[str]:
        if '"' in text:
            fields = self._field.findall(text + self._sep)
            cells = [bare or quoted.replace('""', '"') for quoted, bare in fields]
        else:
            cells = text.split(self._sep)
        return [cell.strip(INVISIBLE) for cell in cells] + [""] * (self.width - len(cells))

    def _line(self, index: int) -> bytes:
        return self._records.read(index, index + 1).rstrip(b"\r\n")

    def copies(self, index: int) -> list[int]:
        names, line, initials = self.row(index), self._line(index), self._records.initials
        # A copy may differ by a byte order mark, and by its line end.
        extra = np.diff(self._records.offsets) - len(line)
        begins_so = (initials == initials[index]) | (initials == codecs.BOM_UTF8[0])
        suspects = np.flatnonzero(begins_so & (extra >= 0) & (extra <= 5)).tolist()
        return [row for row in suspects if line in self._line(row) and self.row(row) == names]

    def columns(
        self, rows: np.ndarray, positions: Sequence[int], as_text: Collection[int]
    ) -> dict[int, Cells]:
        sample = self.sample(rows[:: 1 + len(rows) // _SAMPLE_ROWS]).T.tolist()
        free = {j: sample[j] for j in positions if j not in as_text}
        has_commas = any("," in "".join(cells) for cells in free.values())
        marks = self._marks if has_commas else self._marks[:1]
        plain_under = {mark: _plain_columns(free, mark) for mark in marks}
        mark, numeric = max(plain_under.items(), key=lambda found: len(found[1]))
        survey = _Survey(numeric, int(self.widths[rows[0]]), self._sep, mark)
        for block, is_end in self._records.blocks(rows) if numeric else ():
            survey.look(block, is_end)
        plain = set(np.flatnonzero(survey.is_plain).tolist())
        # Naming a type slows pandas down, so it is named only where pandas might choose another.
        named = {
            j: str
            for j in positions
            if j not in plain and (j in numeric or all(map(_CONVERTIBLE, sample[j])))
        }
        gaps = {j: ["", *survey.gaps[j]] for j in plain}
        found = {}
        parsed = self._parse(rows, positions, dtype=named or None, na_values=gaps, decimal=mark)
        for j, values in parsed.items():
            if j not in plain:
                if pd.api.types.infer_dtype(values) == "string":
                    found[j] = Cells(values)
            elif cells := survey.cells(j, values, is_settled=len(self._marks) == 1):
                found[j] = cells
        if rest := [j for j in positions if j not in found]:
            found |= {j: Cells(values) for j, values in self._parse(rows, rest, dtype=str).items()}
        return found

    def _parse(
        self, rows: np.ndarray, positions: Sequence[int], **how: Any
    ) -> dict[int, pd.Series]:
        """Parse columns, leaving out any that came as numbers in one part and text in another."""
        # Left to join the chunks itself, pandas would warn of a column whose type varies.
        chunks = pd.read_csv(
            _Stream(block for block, _ in self._records.blocks(rows)),
            sep=self._sep,
            header=None,
            usecols=positions,
            keep_default_na=False,
            skip_blank_lines=False,
            low_memory=False,
            chunksize=max(1000, _CELLS_AT_ONCE // self.width),
            **_EXACT,
            **how,
        )
        numbers: dict[int, np.ndarray] = {}
        texts: defaultdict[int, list[pd.Series]] = defaultdict(list)
        for chunk in chunks:
            for j, values in chunk.items():
                if values.dtype.kind not in "if":
                    texts[j].append(values)
                    continue
                if j not in numbers:
                    numbers[j] = np.empty(len(rows), values.dtype)
                elif numbers[j].dtype.kind == "i" and values.dtype.kind == "f":
                    numbers[j] = numbers[j].astype(float)
                numbers[j][chunk.index.start : chunk.index.stop] = values.to_numpy()
        found = {j: pd.Series(numbers[j], copy=False) for j in numbers.keys() - texts.keys()}
        for j in texts.keys() - numbers.keys():
            found[j] = pd.concat(texts[j], ignore_index=True)
        return found


class _Stream:
    """Blocks of rows, as the file that pandas reads."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = blocks

    def __iter__(self) -> Iterator[bytes]:
        return self._blocks

    def read(self, size: int = -1) -> bytes:
        return next(self._blocks, b"")


def _plain_columns(sample: dict[int, list[str]], mark: str) -> list[int]:
    """Find the columns whose sampled cells are all gaps or numbers as programs write them."""
    is_number = re.compile(rf"[-+]?\d*[{mark}]?\d+(?:[eE][-+]?\d+)?", re.ASCII).fullmatch
    return [
        j
        for j, cells in sample.items()
        if all(is_number(cell) or is_missing(cell) for cell in set(cells))
        and not (mark == "," and could_be_lists(cells))
    ]


class _Survey:
    """What the bytes show about columns that seem to be numbers."""

    def __init__(self, columns: list[int], width: int, sep: str, mark: str) -> None:
        self.is_plain = np.isin(np.arange(width), columns)
        self.gaps: defaultdict[int, Counter[str]] = defaultdict(Counter)
        self._width, self._sep, self._mark = width, sep, mark
        # For each column and number of decimal places, whether it occurs, and ending in a zero.
        self._places, self._padded = np.zeros((2, width, _MOST_PLACES + 1), dtype=bool)

    def look(self, block: bytes, is_end: np.ndarray) -> None:
        """Drop the columns that have padding, leading zeros or words, and count the gaps."""
        data = np.frombuffer(block, np.uint8)
        # An empty field or a lone digit, which most answers are, needs no second look.
        is_start = np.concatenate([[True], is_end[:-1]])
        is_long = ~is_start
        is_long[1:] &= ~(is_start & _is_digit(data))[:-1]
        ends = np.flatnonzero(is_end)
        fields = np.flatnonzero(is_long.take(ends).reshape(-1, self._width) & self.is_plain)
        starts = np.where(fields > 0, ends[fields - 1] + 1, 0)
        columns, ends = fields % self._width, ends[fields]
        if b"\r" in block:
            ends -= data.take(ends - 1) == RETURN
        if (quoted := data.take(starts) == QUOTE).any():
            starts, ends = starts + quoted, ends - quoted
        first, last, sizes = data.take(starts), data.take(ends - 1), ends - starts

        is_led = (first == _ZERO) & _is_digit(data.take(starts + 1, mode="clip"))
        self.is_plain[columns[is_led | (first == SPACE) | (first == _TAB) & (sizes > 0)]] = False
        is_number = _is_digit(last)
        words = np.flatnonzero(~is_number & (sizes > 0))
        for column, word, number in _tally(data, starts[words], sizes[words], columns[words]):
            self.gaps[column][word] += number
            self.is_plain[column] &= is_missing(word)
        for places in range(1, _MOST_PLACES + 1):
            has_them = (data.take(ends - places - 1, mode="clip") == ord(self._mark)) & is_number
            found = np.flatnonzero(has_them & (sizes > places))
            self._places[columns[found], places] = True
            self._padded[columns[found[last[found] == _ZERO]], places] = True

    def cells(self, column: int, values: pd.Series, is_settled: bool) -> Cells | None:
        """Accept pandas' numbers, unless only the text can show what they are."""
        if values.dtype.kind not in "if":
            return None
        numbers = values.to_numpy()
        largest = max(map(abs, extremes(numbers)))
        if largest >= 1e15 or (np.isnan(largest) and self.gaps[column]):
            return None
        sizes = np.abs(numbers[:1000])
        fractions = sizes[np.floor(sizes) < sizes]
        fewest = self._places[column].argmax()
        # Neither 0.123 nor 1234.567 nor 1.2345 can have a thousands mark.
        is_plain = (fractions < 1) | (fractions > 1000) | (fractions.round(3) != fractions)
        if fewest == 3 and not (is_settled or is_plain.any()):
            return None
        # 1.10 beside 1.1 may be a code.
        if self._padded[column, fewest + 1 :].any():
            return None
        is_float = numbers.dtype.kind == "f"
        shown = len(fractions) > 0 or is_float and bool((np.floor(numbers) < numbers).any())
        return Cells(numbers, self.gaps[column], self._mark if shown else "")


def _is_digit(characters: np.ndarray) -> np.ndarray:
    return characters - np.uint8(_ZERO) < 10


def _tally(
    data: np.ndarray, starts: np.ndarray, sizes: np.ndarray, columns: np.ndarray
) -> Iterator[tuple[int, str, int]]:
    """Count each column's words by their first eight bytes, which is more than any gap has."""
    if not len(starts):
        return
    letters = np.zeros((len(starts), LONGEST_GAP + 1), dtype=np.uint8)
    for place in range(min(sizes.max(), LONGEST_GAP + 1)):
        letters[:, place] = data.take(starts + place, mode="clip") * (sizes > place)
    codes, words = pd.factorize(letters.view(np.uint64).ravel())
    codes, pairs = pd.factorize(columns * len(words) + codes)
    texts = [word.decode(errors="replace") for word in words.view("S8").tolist()]
    for pair, number in zip(pairs.tolist(), np.bincount(codes).tolist(), strict=True):
        yield pair // len(words), texts[pair % len(words)], number
