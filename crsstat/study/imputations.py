"""Several imputations of the same rows: finding them in `data=`, and checking that they line up."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from crsstat.columns import is_levels
from crsstat.errors import CRSError, DataWarning, DuplicateRowsWarning, count, listing
from crsstat.formula.parts import EVENT, TAKE_UP
from crsstat.study.sample import Sample

# What mice, Stata, SPSS and SAS call the column that numbers the imputations, and its like.
_NUMBERING = {".imp", "imp", "_mi_m", "_mj", "imputation", "imputation_", "_imputation_", "impid"}
# With fewer kinds of row than this, two imputations could trade values by chance.
_ENOUGH_KINDS = 6
_ENOUGH_VALUES = 10
_SORT = "Sort every frame by the person's id, and then call reset_index(drop=True)."


def unstacked(
    groups: Sequence[tuple[object, pd.DataFrame]],
) -> tuple[list[pd.DataFrame], list[str]]:
    """The groups of a stacked frame as imputations, and a note if the original was among them."""
    frames, notes = [frame.reset_index(drop=True) for _, frame in groups], []
    if len(frames) > 1 and str(groups[0][0]) in ("0", "0.0", "(0,)"):
        original, filled = (int(frame.isna().to_numpy().sum()) for frame in frames[:2])
        if original > filled:
            rows = count(len(frames.pop(0)), "row")
            notes.append(f"Imputation 0 ({rows}) is the data before imputing, and was left out.")
    return frames, notes


def distinct(frames: Sequence[pd.DataFrame]) -> tuple[tuple[pd.DataFrame, ...], list[str]]:
    """The frames, which must line up. If there is nothing to pool, one of them and a warning."""
    first = frames[0]
    for number, frame in enumerate(frames[1:], start=2):
        _check_layout(first, frame, f"Frames 1 and {number}")
    codes = [_codes(first, frame) for frame in frames[1:]]
    for number, pairs in enumerate(codes, start=2):
        if moved := _shuffled(pairs):
            raise CRSError(
                f"Frames 1 and {number} do not hold the same people in the same order: the values "
                f"of {listing(moved, 4)} stand in other rows. {_SORT} Drop any column that is "
                "meant to move, such as a rank."
            )
    if any((ours != theirs).any() for pairs in codes for ours, theirs in pairs.values()):
        return tuple(frames), []
    cause = f"The {len(frames)} frames are identical" if codes else "There is only one frame"
    warning = DataWarning.about(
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
    ours, theirs = Counter(first.columns), Counter(other.columns)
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
    kept, unrelated, changed = {}, [], []
    for name, (ours, theirs) in columns.items():
        tallies = [np.bincount(each, minlength=2 * len(ours)) for each in (ours, theirs)]
        differs, single = ours != theirs, tallies[0][ours] == 1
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


def on_stacked(data: pd.DataFrame) -> Iterator[str]:
    """A warning of a column that seems to number imputations in what is taken as one sample."""
    for name, column in data.items():
        if str(name).lower() in _NUMBERING:
            sizes = column.value_counts()
            if len(sizes) < 2 or not sizes.min() == sizes.max() > 1:
                continue
            pair = _codes(*(data[column.isin([value])] for value in sizes.index[:2]))
            if any((ours == theirs).all() for ours, theirs in pair.values()):
                yield DuplicateRowsWarning.about(
                    f"The column {name!r} seems to number {len(sizes)} stacked imputations, whose "
                    "rows count here as different people. The intervals are then too narrow. Pass "
                    f"a list of frames, or data.groupby({name!r}). On the command line, add "
                    f"--imputation {name}.",
                    plain="Each case seems to be counted several times, so the results may look "
                    "surer than they are.",
                )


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
        fixed[role] = tuple(pd.factorize(each.roles[role])[0] for each in (first, other))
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
                "type in each, and merge any level that only some imputations have."
            )


def agreed(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The rows with the values on which all imputations agree, and gaps for the others."""
    first = frames[0].copy()
    for name, codes in _coded(frames):
        if (differs := np.ptp(codes, axis=0) > 0).any():
            first[name] = first[name].mask(differs)
    return first
