"""Each person's number in a plan's lottery, which depends only on who they are and on the seed."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from crsstat.errors import CRSError
from crsstat.study import row_arguments

# The same draws for so many row numbers miss a lottery's share by 1.6 points or less, typically.
_ENOUGH_ROWS = 1_000
_CROWD_ROWS = 20
_CROWD_SHARE = 0.05
_WHOLE_NUMBER = re.compile(r"([-+]?)0*(\d+)(\.0*)?", re.ASCII)


def draws_by_label(index: pd.Index, seed: int) -> np.ndarray:
    """A uniform number for each label. A label that repeats gets a fresh one each time."""
    labels = pd.Series([str(_whole(label)) for label in index.to_flat_index()], dtype=object)
    return _uniform(seed, labels, labels.groupby(labels).cumcount())


def draws_by_id(given: Any, data: pd.DataFrame, seed: int) -> np.ndarray:
    """A uniform number for each id, however it is stored and however often. NaN without one."""
    if isinstance(given, str) and given not in data and given in data.index.names:
        given = data.index.get_level_values(given)
    stored = row_arguments.as_given("id", given, data)
    texts = pd.Series([_id_text(value) for value in stored.dropna().to_numpy()], dtype=object)
    draws = np.full(len(data), np.nan)
    draws[stored.notna()] = np.where(texts == "", np.nan, _uniform(seed, texts, [0] * len(texts)))
    return draws


def crowd_sharing(draws: np.ndarray) -> int:
    """How many rows share the commonest draw, if they are enough to move the share treated."""
    most = int(np.unique(draws[~np.isnan(draws)], return_counts=True)[1].max(initial=0))
    return most if most >= max(_CROWD_ROWS, _CROWD_SHARE * len(draws)) else 0


def are_row_numbers(index: pd.Index) -> bool:
    """Whether these labels are few, and likely to come again in the next batch."""
    labels = index.get_level_values(-1)
    if any(name is not None for name in index.names) or not 0 < len(labels) < _ENOUGH_ROWS:
        return False
    numbers = [_WHOLE_NUMBER.fullmatch(str(label)) for label in labels]
    return all(number and int(number[2]) < _ENOUGH_ROWS for number in numbers)


def _whole(label: Any) -> Any:
    """A label with 1001 in place of 1001.0."""
    if isinstance(label, tuple):
        return tuple(map(_whole, label))
    is_whole = isinstance(label, (float, np.floating)) and float(label).is_integer()
    return int(label) if is_whole else label


def _id_text(value: Any) -> str:
    """One spelling for 1001, 1001.0 and " 001001", since reading a file turns one into another."""
    if isinstance(value, (float, np.floating)) and not np.spacing(np.abs(value)) <= 1:
        raise CRSError(
            f"id= holds numbers such as {value:.6g}, which are too long to be stored with "
            "decimals, and have lost their last digits. Read that column as text."
        )
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(_whole(value))
    if number := _WHOLE_NUMBER.fullmatch(text.strip()):
        return number[1].strip("+") + number[2]
    return text.strip()


def _uniform(seed: int, texts: pd.Series, repeats: Iterable[int]) -> np.ndarray:
    keys = [f"{seed}:{text}:{repeat}" for text, repeat in zip(texts, repeats, strict=True)]
    hashes = pd.util.hash_array(np.array(keys, dtype=object), categorize=False)
    return np.asarray((hashes >> 11) / 2.0**53)
