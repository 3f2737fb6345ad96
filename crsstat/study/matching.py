"""Finding an earlier frame's rows in another, though sorted, filtered or measured again since."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, product

import numpy as np
import pandas as pd

from crsstat.columns import as_levels, column_of, holds_text, is_dates, is_levels, numbers
from crsstat.errors import CRSError
from crsstat.study.set_aside import is_identifier
from crsstat.study.unchanged import Cells, counts_recur, rows_recur, tried_cells

# A key identifies rows, and a column agrees, if it does so in this share of them.
_NEARLY_ALL = 0.95
# Two samples can agree on a few rows by chance.
_ENOUGH_PAIRS = 30
# How much better the paired rows must correlate than those of any shifted pairing.
_CLEARLY = 0.25
# The most values of a column that was given other labels, and the most columns with other names.
_MOST_RELABELLED = 100
_MOST_RENAMED = 100


@dataclass(frozen=True)
class _Pairing:
    """Each new row's position in the old frame by one `key`, or -1.

    A key is `trusted` if equal values are no coincidence, and `named` if it is a column.
    """

    key: np.ndarray
    matches: np.ndarray
    trusted: bool
    named: bool

    @property
    def paired(self) -> np.ndarray:
        return np.flatnonzero(self.matches >= 0)

    def sides(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A column's old and new values in the paired rows, in the order of the key."""
        size = len(codes) - len(self.matches)
        paired = self.paired
        paired = paired[np.argsort(self.key[size + paired], kind="stable")]
        return codes[self.matches[paired]], codes[size + paired]


def find_rows(
    old: pd.DataFrame,
    new: pd.DataFrame,
    lasting: Collection[str],
    baseline: Collection[str],
    preferred: np.ndarray,
) -> np.ndarray | None:
    """Each new row's position in the old frame, or -1. None if the frames cannot tell.

    Rows are paired by index, by position, by an identifying column or by all their values. A
    pairing counts if most other columns bear it out, or all the `lasting` ones do. Failing that,
    it counts if some column follows it, as in a later wave. Other rows are sought by the columns
    that did not change. Of old rows that look alike, a `preferred` one is taken.
    """
    named = dict(_shared_codes(old, new))
    size = len(old)
    if not named:
        return None
    labels = pd.factorize(np.array([*old.index, *new.index, None], dtype=object)[:-1])[0]
    places = np.append(np.arange(size), np.arange(len(new)))
    keys = [(None, labels), (None, places), (None, _hashed(list(named.values()))), *named.items()]
    pairings = [
        _pair(key, preferred, old[name] if name else None)
        for name, key in keys
        if _is_key(key[:size])
    ]
    pairings = [pairing for pairing in pairings if len(pairing.paired) >= _ENOUGH_PAIRS]
    pairings = [pairing for pairing in pairings if pairing.named or not _slips(pairing, named)]
    pairings.sort(key=lambda pairing: -len(pairing.paired))
    exact = next((pairing for pairing in pairings if _is_borne_out(pairing, named, lasting)), None)
    matches = np.full(len(new), -1) if exact is None else exact.matches
    # A key that pairs more rows may also reach those whose values have changed.
    wider = [p for p in pairings if p.trusted and len(p.paired) > (matches >= 0).sum()]
    followed = [(*_best_follower(pairing, named), pairing) for pairing in wider]
    if followed := [entry for entry in followed if entry[0] > 0]:
        _, correlation, pairing = max(followed, key=lambda entry: (entry[2].named, entry[0]))
        # Positions that agree loosely may hold for only some rows, before the first dropout.
        if pairing.named or correlation >= _NEARLY_ALL:
            return _completed(pairing.matches, named, lasting, baseline, preferred)
    completed = _completed(matches, named, lasting, baseline, preferred)
    return None if followed and completed is not None and (completed < 0).all() else completed


def _completed(
    matches: np.ndarray,
    named: dict[str, np.ndarray],
    lasting: Collection[str],
    baseline: Collection[str],
    preferred: np.ndarray,
) -> np.ndarray | None:
    """Seek the rows that are unpaired, or unlike their pair, by whichever columns are unchanged."""
    size = len(preferred)
    paired = matches >= 0
    doubtful = ~paired
    for codes in named.values() if paired.any() else ():
        differs = codes[matches.clip(0)] != codes[size:]
        doubtful |= differs & (differs[paired].mean() <= 1 - _NEARLY_ALL)
    rows = np.append(np.ones(size, dtype=bool), doubtful)
    columns = {name: codes[rows] for name, codes in named.items() if not _is_key(codes[:size])}
    if not doubtful.any() or not columns:
        return matches
    best, finest = tried_cells(columns, size)

    def is_personal(cells: Cells) -> bool:
        """Any study may repeat a layout, such as schools and their pupils' numbers."""
        return any(
            np.mean([name in cells.named for name in among if name in named] or [False]) > least
            for among, least in ((lasting, _NEARLY_ALL), (baseline, 0.5))
        )

    again = _pair(best.codes, preferred, None)
    others = {name: codes[rows] for name, codes in named.items() if name not in best.named}
    recurs = rows_recur(best, columns) and (
        is_personal(best) or _best_follower(again, others)[0] > 0
    )
    # Beside rows that are known to be the same, a few matches need no proof.
    is_few = paired.any() and doubtful.sum() < _ENOUGH_PAIRS
    if (recurs or is_few) and best.named and _is_key(best.codes[:size]):
        other = _pair(_hashed([named[name] for name in best.named]), preferred, None).matches
        # Rows that were paired by all their values may have met a twin, by a column that changed.
        other[~doubtful & (paired.all() or not recurs)] = -1
        return np.where((other >= 0) & (~paired | preferred[other]), other, matches)
    if paired.all():
        return matches
    return None if recurs or (counts_recur(finest) and is_personal(finest)) else matches


def _hashed(columns: list[np.ndarray]) -> np.ndarray:
    table = pd.DataFrame(np.array(columns).T)
    return pd.factorize(pd.util.hash_pandas_object(table, index=False))[0]


def _is_key(codes: np.ndarray) -> bool:
    return len(np.unique(codes)) >= _NEARLY_ALL * len(codes)


def _pair(key: np.ndarray, preferred: np.ndarray, column: pd.Series | None) -> _Pairing:
    size = len(preferred)
    order = np.argsort(~preferred, kind="stable")
    distinct, first = np.unique(key[order], return_index=True)
    matches = np.append(order[first], -1)[pd.Index(distinct).get_indexer(key[size:])]
    if column is None:
        return _Pairing(key, matches, trusted=True, named=False)
    # Two incomes can be equal by chance, and their taxes then are too.
    most = (matches >= 0).sum() >= min(size, len(matches)) / 2
    values = column_of(column.to_frame(), str(column.name)).dropna()
    trusted = most or is_identifier(str(column.name), values, values.nunique())
    return _Pairing(key, matches, trusted=bool(trusted), named=True)


def _is_borne_out(
    pairing: _Pairing, named: dict[str, np.ndarray], lasting: Collection[str]
) -> bool:
    agree = {
        name: np.equal(*pairing.sides(codes)).mean() >= _NEARLY_ALL
        for name, codes in named.items()
        if codes is not pairing.key
    }
    if 2 * sum(agree.values()) > len(agree) or not agree:
        return True
    telling = {name: named[name] for name in lasting if name in agree}
    # A column by which both frames are sorted agrees whoever is in them.
    return all(map(agree.get, telling)) and _best_follower(pairing, telling)[0] > 0


def _slips(pairing: _Pairing, named: dict[str, np.ndarray]) -> bool:
    """Whether rows agree until nearly the end, as positions do when a late row was dropped."""
    agreements = [np.equal(*pairing.sides(codes)) for codes in named.values()]
    ends = [same[-10:].mean() for same in agreements if same.mean() >= _NEARLY_ALL]
    return 2 * sum(end < 0.8 for end in ends) > len(ends)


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


def _shared_codes(old: pd.DataFrame, new: pd.DataFrame) -> Iterator[tuple[str, np.ndarray]]:
    """For each column of both frames that varies, ranks of its old and then its new values."""
    before = _readable(old)
    after = _readable(new)
    names = {name: name for name in before if name in after} | _renamed(before, after)
    for name, new_name in names.items():
        both = [before[name], after[new_name]]
        codes = pd.factorize(_comparable(both), sort=True)[0] + 1
        distinct = both[0].nunique()
        is_foreign = np.isin(codes[len(old) :], codes[: len(old)]).mean() < 0.5
        if is_foreign and both[1].nunique() == distinct <= _MOST_RELABELLED:
            # Other labels or units often leave the order as it was.
            levels = [as_levels(column).cat.remove_unused_categories() for column in both]
            codes = np.concatenate([level.cat.codes.to_numpy(int) for level in levels]) + 1
        if np.bincount(codes[: len(old)]).max() < _NEARLY_ALL * len(old):
            yield name, codes


def _readable(frame: pd.DataFrame) -> dict[str, pd.Series]:
    columns = {}
    for name in frame.columns:
        with suppress(CRSError):
            columns[name] = column_of(frame, name)
    return columns


def _renamed(before: dict[str, pd.Series], after: dict[str, pd.Series]) -> dict[str, str]:
    """For old columns that are gone, the added ones that hold their values most nearly as often."""
    gone, added = ([n for n in a if n not in b] for a, b in ((before, after), (after, before)))
    if not gone or not added:
        return {}
    old, new = (
        {name: side[name].value_counts(normalize=True).to_dict() for name in names[:_MOST_RENAMED]}
        for side, names in ((before, gone), (after, added))
    )
    distances = {}
    for (name, shares), (new_name, new_shares) in product(old.items(), new.items()):
        common = list(islice(new_shares.items(), _MOST_RELABELLED))
        if common and np.mean([value in shares for value, _ in common]) >= _NEARLY_ALL:
            gaps = sum(abs(share - shares.get(value, 0)) for value, share in common)
            distances[name, new_name] = gaps
    names: dict[str, str] = {}
    for name, new_name in sorted(distances, key=distances.__getitem__):
        if name not in names and new_name not in names.values():
            names[name] = new_name
    return names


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
