"""What a text file and a sheet have in common: rows and columns of cells."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from crsstat.files.words import is_missing

SAMPLE_ROWS = 100
is_figure = re.compile(r"[-+−($€£]*[.,]?\d[\d\s.,:/'T-]*(?:[eE][-+]?\d+)?[%)]?").fullmatch


@dataclass(frozen=True)
class Cells:
    """One column: a series of text as written, or an array where the type is beyond doubt."""

    values: pd.Series | np.ndarray
    gaps: Counter[str] = field(default_factory=Counter)  # the words behind an array's NaNs
    mark: str = ""  # the decimal mark that an array's numbers were seen to have
    stored: Mapping[str, float] = field(default_factory=dict)  # text that a sheet held as a number


class Grid(ABC):
    """A file's cells. Single rows are read to find the table, and then whole columns."""

    lines: np.ndarray  # each row's line in the file, counting from 1
    widths: np.ndarray  # each row's number of fields
    holds: np.ndarray  # whether each row has anything but spaces
    width: int
    sep: str | None = None  # None for a sheet
    starts_quoted = False

    @abstractmethod
    def row(self, index: int) -> list[str]:
        """Return one row as tidy text, padded to the grid's width."""

    @abstractmethod
    def copies(self, index: int) -> list[int]:
        """Find the rows that equal this one."""

    @abstractmethod
    def columns(
        self, rows: np.ndarray, positions: Sequence[int], as_text: Collection[int]
    ) -> dict[int, Cells]:
        """Read columns over rows of one width. Those in `as_text` are never arrays."""

    def texts(self, rows: np.ndarray, positions: Sequence[int]) -> list[pd.Series]:
        """Read columns as they are written."""
        found = self.columns(rows, positions, positions)
        return [found[position].values for position in positions]

    def sample(self, rows: np.ndarray) -> np.ndarray:
        """Return the first of these rows, as an array of tidy text."""
        cells = [self.row(index) for index in rows[:SAMPLE_ROWS].tolist()]
        return np.array(cells, dtype=object).reshape(-1, self.width)

    def quote(self, index: int) -> str:
        """Name a row for a message."""
        text = " ".join(filter(None, self.row(index)))
        shown = f"{text[:40]}..." if len(text) > 40 else text
        return f"line {self.lines[index]:,} ({shown!r})"


def figures(cells: np.ndarray) -> np.ndarray:
    """Mark the cells that look like numbers or dates."""
    return np.vectorize(is_figure, otypes=[bool])(cells)


def gaps(cells: np.ndarray) -> np.ndarray:
    """Mark the cells that are empty or say that they are."""
    return np.vectorize(is_missing, otypes=[bool])(cells)


def figure_columns(cells: np.ndarray) -> np.ndarray:
    """Mark the columns that hold numbers or dates and nothing else."""
    marks = figures(cells)
    return marks.any(axis=0) & (marks | gaps(cells)).all(axis=0)
