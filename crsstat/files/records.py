"""Where the rows and fields of delimited UTF-8 begin and end, found a block at a time."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from crsstat.files.words import INVISIBLE

NEWLINE, RETURN, QUOTE, SPACE = b'\n\r" '
BLOCK = 1 << 19
_NOWHERE = np.empty(0, dtype=int)


class Irregular(Exception):
    """The text has stray quotation marks, old line ends or padding bytes."""


@dataclass(frozen=True)
class Records:
    """An index of a file's rows."""

    file: IO[bytes]
    ends: list[tuple[int, np.ndarray]]  # for each block, its number of rows and a bit for each byte
    offsets: np.ndarray  # where each row starts, and where the last ends
    lines: np.ndarray
    widths: np.ndarray
    initials: np.ndarray  # each row's first byte, after any quotation mark
    holds: np.ndarray
    joined: np.ndarray  # whether quotation marks seem to have swallowed a row

    def read(self, start: int, stop: int) -> bytes:
        """Return a range of rows, each with its line end."""
        size = int(self.offsets[stop] - self.offsets[start])
        self.file.seek(int(self.offsets[start]))
        return self.file.read(size).ljust(size, b"\n")

    def blocks(self, rows: np.ndarray) -> Iterator[tuple[bytes, np.ndarray]]:
        """Yield the chosen rows, many at a time, with a mark on each byte that ends a field."""
        start = 0
        for size, bits in self.ends:
            stop = start + size
            if len(some := rows[rows.searchsorted(start) : rows.searchsorted(stop)]):
                block = self.read(start, stop)
                is_end = np.unpackbits(bits, count=len(block)).view(bool)
                if len(some) < size:
                    wanted = np.zeros(size, dtype=bool)
                    wanted[some - start] = True
                    kept = np.repeat(wanted, np.diff(self.offsets[start : stop + 1]))
                    block, is_end = np.frombuffer(block, np.uint8)[kept].tobytes(), is_end[kept]
                yield block, is_end
            start = stop


def _places_of(mark: int, block: bytes) -> np.ndarray:
    return np.flatnonzero(np.frombuffer(block, np.uint8) == mark) if mark in block else _NOWHERE


def index_rows(file: IO[bytes], sep: str) -> Records:
    """Index the rest of the file, or raise `Irregular`."""
    spaces = b"|".join(re.escape(mark.encode()) for mark in INVISIBLE + sep + '"')
    is_blank = re.compile(b"(?:%s)*+" % spaces).fullmatch
    offset, line = file.tell(), 1
    parts: list[tuple[np.ndarray, ...]] = []
    packed = []
    for block, quotes in _whole_rows(file, sep):
        data = np.frombuffer(block, np.uint8)
        is_end = data == NEWLINE
        breaks = np.flatnonzero(is_end)
        is_end |= data == ord(sep)
        if len(quotes):
            stretches = np.diff(np.concatenate([[0], quotes, [len(data)]]))
            is_end &= np.repeat(np.arange(len(stretches)) & 1 == 0, stretches)
        ends = np.flatnonzero(is_end)
        bounds = np.concatenate([[0], breaks[is_end[breaks]] + 1])
        starts, stops, widths = bounds[:-1], bounds[1:], np.diff(ends.searchsorted(bounds))

        first = data[starts + (data[starts] == QUOTE)]
        holds = (first > QUOTE) & (first < 128) & (first != ord(sep))
        unsure = zip(starts[~holds].tolist(), stops[~holds].tolist(), strict=True)
        holds[~holds] = [not is_blank(block, start, stop) for start, stop in unsure]

        lines, joined = line + np.arange(len(starts)), np.zeros(len(starts), dtype=bool)
        if len(breaks) > len(starts):
            lines = line + breaks.searchsorted(starts)
            # A field that spans lines and holds a whole row's separators is hardly one answer.
            spans, seps = (_inside_fields(data, ends, mark) for mark in (NEWLINE, ord(sep)))
            odd = (spans > 0) & (seps >= np.repeat(np.maximum(widths - 1, 1), widths))
            joined[stops.searchsorted(ends[odd], side="right")] = True
        sizes = lines.astype("int32"), widths.astype("int32")
        parts.append((starts + offset, *sizes, first, holds, joined))
        packed.append((len(starts), np.packbits(is_end)))
        offset, line = offset + len(block), line + len(breaks)
    parts.append((np.array([offset]), *(np.empty(0, kind) for kind in "iiB??")))
    return Records(file, packed, *map(np.concatenate, zip(*parts, strict=True)))


def _inside_fields(data: np.ndarray, ends: np.ndarray, mark: int) -> np.ndarray:
    """Count a character within each field."""
    before_end = np.flatnonzero(data == mark).searchsorted(ends + 1)
    return np.diff(before_end, prepend=0) - (data[ends] == mark)


def _whole_rows(file: IO[bytes], sep: str) -> Iterator[tuple[bytes, np.ndarray]]:
    """Yield blocks that end outside any quotation, with the places of their quotation marks."""
    while block := file.read(BLOCK) + file.readline():
        quotes, pieces = _places_of(QUOTE, block), [block]
        is_open = len(quotes) % 2
        while is_open and (line := file.readline()):
            pieces.append(line)
            is_open ^= line.count(b'"') % 2
        if len(pieces) > 1:
            block = b"".join(pieces)
            quotes = _places_of(QUOTE, block)
        # Old Windows programs end a file with Ctrl-Z.
        if is_open or b"\0" in block or block.endswith(b"\x1a"):
            raise Irregular
        block += b"" if block.endswith(b"\n") else b"\n"
        _check_marks(block, quotes, sep)
        yield block, quotes


def _check_marks(block: bytes, quotes: np.ndarray, sep: str) -> None:
    """Quotation marks must enclose whole fields, and only they may hold a lone carriage return."""
    data, returns = np.frombuffer(block, np.uint8), _places_of(RETURN, block)
    outside = data.take(np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])).tobytes()
    lone = returns[data[returns + 1] != NEWLINE]
    if (
        outside.translate(None, f'{sep}\r\n"'.encode())
        or (quotes.searchsorted(lone) % 2 == 0).any()
    ):
        raise Irregular
