"""Several imputations of the same rows: checking that they line up."""

from __future__ import annotations

import re
from collections import ChainMap, Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain

import numpy as np
import pandas as pd

from crsstat.columns import column_of, is_levels
from crsstat.errors import CRSError, DataWarning, DuplicateRowsWarning, Note, count, listing
from crsstat.formula.parts import EVENT, TAKE_UP
from crsstat.study.sample import Sample

# Names that a column which numbers the imputations may have, but that do not prove it.
_NUMBERING = re.compile(r"(?i)x?[._]?(mi_m|mj|imp(utation|licate)?[._ ]?(id|no|num|number)?)")
_ENOUGH_ROWS = 20
# With fewer kinds of row than this, two imputations could trade values by chance.
_ENOUGH_KINDS = 6
_ENOUGH_VALUES = 10
_SORT = "Sort every frame by the person's id, and then call reset_index(drop=True)."


def distinct(frames: Sequence[pd.DataFrame]) -> tuple[tuple[pd.DataFrame, ...], list[Note]]:
    """The frames, which must line up. If there is nothing to pool, one of them and a warning."""
    first = frames[0]
    for number, frame in enumerate(frames[1:], start=2):
        _check_layout(first, frame, f"Frames 1 and {number}")
    differs = False
    for number, frame in enumerate(frames[1:], start=2):
        pairs = _codes(first, frame)
        differs = differs or any((ours != theirs).any() for ours, theirs in pairs.values())
        if moved := _shuffled(pairs):
            raise CRSError(
                f"Frames 1 and {number} do not hold the same people in the same order: the values "
                f"of {listing(moved, 4)} stand in other rows. {_SORT} Drop any column that is "
                "meant to move, such as a rank."
            )
    if differs:
        return tuple(_with_common_levels(frames)), []
    cause = f"The {len(frames)} frames are identical" if frames[1:] else "There is only one frame"
    warning = DataWarning.note(
        f"{cause}, so the data count as complete. If values were imputed, the intervals are too "
        "narrow. Give several different imputations.",
        plain="Any values that were filled in count as known, so the results may look surer than "
        "they are.",
    )
    return (first,), [warning]


def _check_layout(first: pd.DataFrame, other: pd.DataFrame, both: str) -> None:
    if len(first) != len(other):
        raise CRSError(
            f"{both} have {len(first):,} and {len(other):,} rows. Several frames are taken as "
            "imputations of the same people, so give each the same rows, and filter on no imputed "
            "column. To join different people, use pandas.concat."
        )
    ours = Counter(first.columns)
    theirs = Counter(other.columns)
    if odd := sorted((ours - theirs) + (theirs - ours)):
        raise CRSError(f"{both} do not both have {listing(odd)}. Give each the same columns.")
    if not first.index.equals(other.index):
        raise CRSError(f"{both} have different indexes, so their rows may not line up. {_SORT}")


def _codes(first: pd.DataFrame, other: pd.DataFrame) -> dict[str, np.ndarray]:
    """For each column that varies, both frames' values in common codes, a row for each frame."""
    columns = _coded([first, other])
    return {name: codes for name, codes in columns if codes.size and np.ptp(codes, axis=1).any()}


def _coded(frames: Sequence[pd.DataFrame]) -> Iterator[tuple[str, np.ndarray]]:
    """Each column as codes, with a row for each frame. They count in order of first appearance."""
    names = frames[0].columns
    for name in names[~names.duplicated(keep=False)]:
        columns = [frame[name] for frame in frames]
        if any(column.dtype != columns[0].dtype for column in columns):
            columns = [column.astype(object) for column in columns]
        try:
            codes = pd.factorize(pd.concat(columns, ignore_index=True), use_na_sentinel=False)[0]
        except TypeError:  # Lists and the like, which no formula can read.
            continue
        yield name, codes.reshape(len(frames), len(frames[0]))


def _shuffled(columns: dict[str, np.ndarray]) -> list[str]:
    """The columns that show another order of rows. Imputing leaves each known value in its row."""
    kept = {}
    unrelated = []
    changed = []
    for name, (ours, theirs) in columns.items():
        tallies = [np.bincount(codes, minlength=2 * len(ours)) for codes in (ours, theirs)]
        differs = ours != theirs
        single = tallies[0][ours] == 1
        moved = int((differs & single & (tallies[1][ours] == 1)).sum())
        if moved >= max(_ENOUGH_VALUES, single.sum() / 2):
            return [name]
        if (tallies[0] == tallies[1]).all():
            if moved and single.all():
                return [name]
            kept[name] = columns[name]
        if differs.any():
            changed.append(name)
            by_chance = tallies[0] @ tallies[1] / len(ours) ** 2
            # Continuous plausible values differ in every row, so only categories can tell.
            if by_chance > 0.05 and differs.mean() > 0.8 * (1 - by_chance):
                unrelated.append(name)
    if len(changed) > 1 and unrelated == changed:
        return changed
    if not (traded := [name for name in changed if name in kept]):
        return []
    rows = np.column_stack([codes.ravel() for codes in kept.values()])
    ours, theirs = np.unique(rows, axis=0, return_inverse=True)[1].reshape(2, -1)
    differs = ours != theirs
    is_telling = len(set(ours[differs])) >= _ENOUGH_KINDS or differs.mean() > 1 / 3
    return traded if is_telling and (np.sort(ours) == np.sort(theirs)).all() else []


def _with_common_levels(frames: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    """The frames, with any level that only some imputations drew as a level in all of them."""
    common = {}
    for name, codes in _coded(frames):
        if frames[0][name].dtype.kind in "iufcmM" or not np.ptp(codes, axis=0).any():
            continue
        columns = [column_of(frame, name) for frame in frames]
        if not all(map(is_levels, columns)):
            continue
        listed = sorted((list(column.cat.categories) for column in columns), key=len, reverse=True)
        if all(levels == listed[0] for levels in listed):
            continue
        levels = list(dict.fromkeys(chain(*listed)))
        stored = ChainMap(*(frame.attrs.get("codes", {}).get(name, {}) for frame in frames))
        if all(level in stored for level in levels):
            levels.sort(key=stored.__getitem__)
        elif not is_levels(frames[0][name]):
            levels.sort(key=str)
        elif columns[0].cat.ordered and any(
            levels != [level for level in listed[0] if level in levels] for levels in listed
        ):
            continue  # No frame gives the whole order, which `check_alike` reports if it matters.
        common[name] = [c.cat.set_categories(pd.Index(levels, dtype=object)) for c in columns]
    return [
        _with_columns(frame, {name: columns[place] for name, columns in common.items()})
        for place, frame in enumerate(frames)
    ]


def _with_columns(frame: pd.DataFrame, columns: Mapping[str, pd.Series]) -> pd.DataFrame:
    """The frame with these columns replaced. `assign` cannot take one that is called "self"."""
    frame = frame.copy(deep=False)
    for name, column in columns.items():
        frame[name] = column.array
    return frame


def on_stacked(data: pd.DataFrame) -> Iterator[Note]:
    """A warning of a column that seems to number imputations in what is taken as one sample."""
    plain = (
        "Each case seems to be counted several times, so the results may look surer than they are."
    )
    for name, column in data.items():
        if _NUMBERING.fullmatch(str(name)) and _repeats_people(data, column):
            yield DuplicateRowsWarning.note(
                f"The column {name!r} seems to number {column.nunique()} stacked imputations, "
                "whose rows count here as different people. The intervals are then too narrow. "
                f"Pass a list of frames, or data.groupby({name!r}). On the command line, add "
                f"--imputation {name}.",
                plain=plain,
            )
            return
    if "_mi_id" in data and "_mi_m" not in data and not column_of(data, "_mi_id").is_unique:
        yield DuplicateRowsWarning.note(
            "'_mi_id' repeats, so Stata's imputations count here as different people. The "
            "intervals are then too narrow. Keep the column '_mi_m', which lets them be pooled.",
            plain=plain,
        )


def _repeats_people(data: pd.DataFrame, numbers: pd.Series) -> bool:
    """Whether the rows of two numbers hold the same people, in the same order or in any other."""
    sizes = numbers.value_counts().loc[lambda rows: rows > 0]
    if len(sizes) < 2:
        return False
    # The original data may be the largest part or the smallest.
    first, second = (data[numbers.isin([n])] for n in sizes.index[len(sizes) > 2 :][:2])
    is_large = len(second) >= _ENOUGH_ROWS
    is_even = len(first) == len(second) and (is_large or sizes.min() == sizes.max() > 1)
    if is_even and any((ours == theirs).all() for ours, theirs in _codes(first, second).values()):
        return True
    # Values that tell one part's people apart would not recur among other people.
    for _, (codes,) in _coded([pd.concat([first, second])]) if is_large else ():
        ours = np.unique(codes[: len(first)])
        theirs = np.unique(codes[len(first) :])
        if len(ours) > 0.9 * len(first) and np.isin(theirs, ours).sum() > 0.7 * len(second):
            return True
    return False


def check_alike(first: Sample, other: Sample, number: int) -> None:
    """Refuse an imputation whose usable rows, or whose design, are not the first one's."""
    both = f"Frames 1 and {number}"
    if differing := int((first.used != other.used).sum()):
        raise CRSError(
            f"{both} differ in whether {count(differing, 'row')} can be used. Leave out the "
            "original, incomplete data, and check that the rows are in the same order and that the "
            "treatment was not imputed."
        )
    fixed = {
        name: (getattr(first, field), getattr(other, field))
        for name, field in {
            "treatment": "arms",
            "weights": "weights",
            "clusters": "clusters",
            "known propensity": "propensity",
            "test rows": "marks",
        }.items()
    }
    if first.strata and other.strata:
        fixed["strata"] = first.strata.codes, other.strata.codes
    for role in sorted(first.roles.keys() - {TAKE_UP, EVENT}):
        fixed[role] = tuple(pd.factorize(sample.roles[role])[0] for sample in (first, other))
    for name, (ours, theirs) in fixed.items():
        if ours is not None and not np.array_equal(ours, theirs, equal_nan=True):
            raise CRSError(
                f"{both} differ in the {name}, which must be the same in every imputation. If the "
                f"rows are in another order: {_SORT} If it was imputed, drop the rows that lacked "
                "it from every frame."
            )
    if (first.family, first.event_name) != (other.family, other.event_name):
        raise CRSError(f"{both} code the outcome differently. Give it the same values in each.")
    for name, ours in first.frame.items():
        theirs = other.frame[name]
        if (ours.isna() != theirs.isna()).any():
            raise CRSError(
                f"{both} lack {name!r} in different rows. Leave out the original, incomplete data, "
                "and check that the rows are in the same order."
            )
        is_alike = ours.dtype == theirs.dtype
        if not is_alike or (
            is_levels(ours) and not ours.cat.categories.equals(theirs.cat.categories)
        ):
            raise CRSError(
                f"{both} hold different levels or kinds of value in {name!r}. Give it the same "
                "type in each, and any ordered levels in the same order."
            )


def agreed(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The rows with the values on which all imputations agree, and gaps for the others."""
    first = frames[0].copy()
    for name, codes in _coded(frames):
        if (differs := np.ptp(codes, axis=0) > 0).any():
            first[name] = first[name].mask(differs)
    return first
