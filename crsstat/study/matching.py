"""Finding an earlier frame's rows in another, though sorted, filtered or measured again since."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from crsstat.columns import column_of, holds_text, is_dates, is_levels, numbers
from crsstat.errors import CRSError
from crsstat.study.set_aside import is_identifier

# A key identifies rows, and a column agrees, if it does so in this share of them.
_NEARLY_ALL = 0.95
# Two samples can agree on a few rows by chance.
_ENOUGH_PAIRS = 30
# How much better the paired rows must correlate than those of any shifted pairing.
_CLEARLY = 0.25


@dataclass(frozen=True)
class _Pairing:
    """Each new row's position in the old frame by one `key`, or -1.

    A key is `trusted` if equal values are no coincidence, and `named` if it is a column.
    """

    key: np.ndarray
    found: np.ndarray
    trusted: bool
    named: bool

    @property
    def paired(self) -> np.ndarray:
        return np.flatnonzero(self.found >= 0)

    def sides(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A column's old and new values in the paired rows, in the order of the key."""
        size, paired = len(codes) - len(self.found), self.paired
        paired = paired[np.argsort(self.key[size + paired], kind="stable")]
        return codes[self.found[paired]], codes[size + paired]


def find_rows(
    old: pd.DataFrame, new: pd.DataFrame, lasting: Collection[str], baseline: Collection[str]
) -> np.ndarray | None:
    """Each new row's position in the old frame, or -1. None if the frames cannot tell.

    Rows are paired by index, by position, by an identifying column, by their `baseline` columns
    or by all their values. A pairing counts if most other columns bear it out, or all the
    `lasting` ones do. Failing that, it counts if some column follows it, as in a later wave.
    """
    named, size = dict(_shared_codes(old, new)), len(old)
    if not named:
        return None
    labels = pd.factorize(np.array([*old.index, *new.index, None], dtype=object)[:-1])[0]
    places = np.append(np.arange(size), np.arange(len(new)))
    whole = _hashed(list(named.values()))
    before = _hashed([codes for name, codes in named.items() if name in baseline] or [whole])
    keys = [(None, labels), (None, places), (None, whole), *named.items()]
    pairings = [
        _pair(key, size, old[name] if name else None) for name, key in keys if _is_key(key[:size])
    ]
    pairings = [each for each in pairings if len(each.paired) >= _ENOUGH_PAIRS]
    pairings.sort(key=lambda each: -len(each.paired))
    exact = next((each for each in pairings if _is_borne_out(each, named, lasting)), None)
    found = np.full(len(new), -1) if exact is None else exact.found
    # A key that pairs more rows may also reach those whose values have changed.
    wider = [each for each in pairings if each.trusted and len(each.paired) > (found >= 0).sum()]
    followed = [(*_best_follower(each, named), each) for each in wider]
    if followed := [each for each in followed if each[0] > 0]:
        _, correlation, pairing = max(followed, key=lambda each: (each[2].named, each[0]))
        # Positions that agree loosely may hold for only some rows, before the first dropout.
        if pairing.named or correlation >= _NEARLY_ALL:
            return pairing.found
    if _recur(before[:size], before[size:][found < 0]):
        return _pair(before, size, None).found if _is_key(before[:size]) else None
    if exact is None and (followed or not _is_key(whole[:size])):
        return None
    return found


def _hashed(columns: list[np.ndarray]) -> np.ndarray:
    table = pd.DataFrame(np.array(columns).T)
    return pd.factorize(pd.util.hash_pandas_object(table, index=False))[0]


def _is_key(codes: np.ndarray) -> bool:
    return len(np.unique(codes)) >= _NEARLY_ALL * len(codes)


def _pair(key: np.ndarray, size: int, column: pd.Series | None) -> _Pairing:
    distinct, first = np.unique(key[:size], return_index=True)
    found = np.append(first, -1)[pd.Index(distinct).get_indexer(key[size:])]
    if column is None:
        return _Pairing(key, found, trusted=True, named=False)
    # Two incomes can be equal by chance, and their taxes then are too.
    most = (found >= 0).sum() >= min(size, len(found)) / 2
    values = column_of(column.to_frame(), str(column.name)).dropna()
    trusted = most or is_identifier(str(column.name), values, values.nunique())
    return _Pairing(key, found, trusted=bool(trusted), named=True)


def _is_borne_out(
    pairing: _Pairing, named: dict[str, np.ndarray], lasting: Collection[str]
) -> bool:
    agree = {
        name: np.equal(*pairing.sides(codes)).mean() >= _NEARLY_ALL
        for name, codes in named.items()
        if codes is not pairing.key
    }
    telling = [agree[name] for name in lasting if name in agree]
    return 2 * sum(agree.values()) > len(agree) or not agree or bool(telling and all(telling))


def _best_follower(pairing: _Pairing, named: dict[str, np.ndarray]) -> tuple[float, float]:
    """The most by which a column's old and new values correlate beyond chance, and how well.

    A sorted or repeating column correlates in any two samples, but then also when shifted.
    """
    best = 0.0, 0.0
    for codes in named.values():
        old, new = (side - side.mean() for side in pairing.sides(codes))
        if codes is pairing.key or not old.any() or not new.any():
            continue
        products = np.fft.irfft(np.fft.rfft(old) * np.fft.rfft(new).conj(), len(old))
        by_shift = np.abs(products) / (np.linalg.norm(old) * np.linalg.norm(new))
        excess = by_shift[0] - by_shift[1:].max() - max(_CLEARLY, 3 / np.sqrt(len(old)))
        best = max(best, (float(excess), float(by_shift[0])))
    return best


def _recur(old: np.ndarray, new: np.ndarray) -> bool:
    """Whether far more new rows have an old row's code than old rows have each other's."""
    twins, again = pd.Series(old).duplicated(keep=False).mean(), np.isin(new, old)
    return bool(again.sum() >= _ENOUGH_PAIRS and again.mean() > twins + _CLEARLY)


def _shared_codes(old: pd.DataFrame, new: pd.DataFrame) -> Iterator[tuple[str, np.ndarray]]:
    """For each column of both frames that varies, ranks of its old and then its new values."""
    for name in old.columns.intersection(new.columns):
        try:
            both = [column_of(frame, name) for frame in (old, new)]
        except CRSError:
            continue
        codes = pd.factorize(_comparable(both), sort=True)[0] + 1
        if np.bincount(codes[: len(old)]).max() < _NEARLY_ALL * len(old):
            yield name, codes


def _comparable(both: list[pd.Series]) -> np.ndarray:
    """Two columns end to end, in a form that survives a trip through a text or Stata file."""
    if all(map(holds_text, both)):
        return np.concatenate([column.to_numpy(object) for column in both])
    values = np.concatenate([_as_numbers(column) for column in both])
    if any(map(is_dates, both)) or not (np.floor(values) < values).any():
        # Long ids would merge in single precision.
        return values
    with np.errstate(over="ignore"):
        return values.astype(np.float32)


def _as_numbers(column: pd.Series) -> np.ndarray:
    if is_levels(column):
        return np.asarray(pd.to_numeric(column.astype(object), errors="coerce"), dtype=float)
    return np.asarray(numbers(column))
