"""Imputations as Stata, SPSS, SAS and mice save them, taken apart into one frame for each."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.core.groupby import DataFrameGroupBy

from crsstat.columns import as_frame, column_of
from crsstat.errors import CRSError, DataWarning, Note, count, listing
from crsstat.study.imputations import agreed
from crsstat.study.set_aside import ID_NAME

# The column that numbers the imputations, in lower case, and the program that calls it so.
_PROGRAMS = {
    "_mi_m": "Stata",
    "_mj": "Stata",
    ".imp": "mice",
    "imputation_": "SPSS",
    "_imputation_": "SAS",
}
_PERSON_COLUMNS = ("_mi_id", "_mi", ".id")
_INCOMPLETE = "_mi_miss"
_WIDE_NAME = re.compile(r"_(?P<number>[1-9]\d*)_(?P<column>.+)")
# Draws of a category can agree, so not every incomplete person differs between imputations.
_NEARLY_ALL = 0.8


@dataclass(frozen=True)
class Completed:
    """A frame for each imputation, or the one frame of other data, and what to tell the user.

    `is_plain` marks one frame that holds no imputations to pool.
    """

    frames: Sequence[pd.DataFrame]
    notes: tuple[str, ...] = ()
    warnings: tuple[Note, ...] = ()
    is_plain: bool = False


def from_frame(data: pd.DataFrame, formula: str) -> Completed:
    """The imputations that one frame holds below each other. Else the frame itself."""
    levels = [name for name in data.index.names if name not in data.columns]
    numbering = next((n for n in (*data.columns, *levels) if _numbers_imputations(data, n)), None)
    if numbering is None:
        words = set(re.findall(r"[\w.]+", formula))
        if words and words.isdisjoint(data.columns):
            _refuse_broad(data)
        # A formula that names one imputation's own columns asks for that one alone.
        names_one = any(map(_WIDE_NAME.fullmatch, words))
        wide = () if names_one else _on_wide(data)
        return Completed([data], warnings=(*wide, *_on_one_of_mlong(data)), is_plain=True)
    stacked = data.reset_index([n for n in levels if n in (numbering, *_PERSON_COLUMNS)])
    person = _person_column([stacked])
    if person and stacked[person].is_unique:
        return Completed([data], is_plain=True)
    return _unstacked(stacked.groupby(numbering, observed=True))


def from_groups(groups: DataFrameGroupBy) -> Completed:
    """The imputations that the user has grouped, with their people numbered from 0."""
    completed = _unstacked(groups)
    return replace(completed, frames=[frame.reset_index(drop=True) for frame in completed.frames])


def from_list(frames: Sequence[pd.DataFrame]) -> Completed:
    """Listed imputations, without the original data if a program has marked them as such."""
    numbering = next((name for name in frames[0].columns if name.lower() in _PROGRAMS), None)
    if numbering and all(numbering in f and column_of(f, numbering).nunique() == 1 for f in frames):
        return _numbered(frames, [frame[numbering].iloc[0] for frame in frames], numbering)
    if all("_mi_id" in frame for frame in frames):
        gaps = np.array([_gaps(frame) for frame in frames])
        marked = np.array([_INCOMPLETE in f and f[_INCOMPLETE].notna().any() for f in frames])
        for is_original in (marked, gaps > gaps.min()):
            if is_original.sum() == 1 < len(frames):
                place = int(is_original.argmax())
                note = (
                    f"Frame {place + 1} ({count(len(frames[place]), 'row')}) is the data before "
                    "imputing, in Stata's flongsep style, and was left out."
                )
                imputed = [*frames[:place], *frames[place + 1 :]]
                return Completed(_lined_up(imputed, frames[place]), (note,))
    return Completed(_lined_up(frames, None))


def _numbers_imputations(data: pd.DataFrame, name: Any) -> bool:
    if str(name).lower() not in _PROGRAMS:
        return False
    numbers = column_of(data, name) if name in data else data.index.get_level_values(name)
    return bool(numbers.nunique() > 1)


def _unstacked(groups: DataFrameGroupBy) -> Completed:
    frames = {label: as_frame(frame) for label, frame in groups if len(frame)}
    if (lacking := len(groups.obj) - sum(map(len, frames.values()))) > 0:
        raise CRSError(f"{count(lacking, 'row')} belong to no imputation. Number or drop them.")
    if not frames:
        raise CRSError("The data has 0 rows. Check the file or the filter.")
    key = groups.keys if groups.level is None else groups.level
    key = key[0] if isinstance(key, list) else key
    labels = [label[0] if isinstance(label, tuple) else label for label in frames]
    return _numbered(list(frames.values()), labels, str(getattr(key, "name", key)))


def _numbered(frames: Sequence[pd.DataFrame], labels: Sequence[Any], numbering: str) -> Completed:
    """Frames that each have a label in the column `numbering`."""
    program = _PROGRAMS.get(numbering.lower())
    place = _place_of_original(frames, labels, numbering)
    original = None if place is None else frames[place]
    imputed = [frame for position, frame in enumerate(frames) if position != place]
    notes = []
    if program and imputed[1:]:
        notes.append(
            f"The column {numbering!r} numbers {len(imputed)} imputations, as {program} saves them."
        )
    if original is not None and len(complete := _complete_rows(original, imputed)):
        imputed = [_below(complete, frame, numbering) for frame in imputed]
        notes.append(
            "Stata's mlong style repeats only the incomplete people, so each imputation was "
            f"completed with the original's {count(len(complete), 'complete row')}. Its other "
            f"{count(len(original) - len(complete), 'row')} were left out."
        )
    elif original is not None:
        rows = count(len(original), "row")
        notes.append(f"Imputation 0 ({rows}) is the data before imputing, and was left out.")
    imputed = _lined_up(imputed, original)
    if len(sizes := sorted(set(map(len, imputed)))) > 1:
        raise _different_people(f"those in {numbering!r} have {sizes[0]:,} to {sizes[-1]:,} rows")
    imputed = [frame.set_axis(imputed[0].index) for frame in imputed]
    return Completed(imputed, tuple(notes), tuple(_on_lost_people(imputed, original)))


def _place_of_original(
    frames: Sequence[pd.DataFrame], labels: Sequence[Any], numbering: str
) -> int | None:
    """Which frame has the number 0, or alone has a label such as "Original data"."""
    codes = frames[0].attrs.get("codes", {}).get(numbering, {})
    digits = [re.search(r"\d+", str(codes.get(label, label))) for label in labels]
    zeros = [place for place, number in enumerate(digits) if not number or not int(number[0])]
    if len(zeros) != 1 or len(frames) == 1:
        return None
    zero = frames[zeros[0]]
    other = frames[zeros[0] - 1]
    program = _PROGRAMS.get(numbering.lower())
    # Imputations that were stacked in Python may themselves be numbered from 0.
    is_original = program in ("Stata", "SPSS") or _gaps(zero) > _gaps(other)
    return zeros[0] if is_original or (program and len(zero) != len(other)) else None


def _gaps(frame: pd.DataFrame) -> int:
    return int(frame.drop(columns=_INCOMPLETE, errors="ignore").isna().to_numpy().sum())


def _complete_rows(original: pd.DataFrame, imputed: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The people whom Stata's mlong style holds only once, since nothing of theirs was imputed."""
    if "_mi_id" not in original:
        return original[:0]
    repeated = original["_mi_id"].isin(pd.concat([frame["_mi_id"] for frame in imputed]))
    incomplete = original[_INCOMPLETE].isin([1]) if _INCOMPLETE in original else False
    return original[~(repeated | incomplete)]


def _below(complete: pd.DataFrame, imputed: pd.DataFrame, numbering: str) -> pd.DataFrame:
    frame = pd.concat([complete, imputed]).sort_values("_mi_id", kind="stable")
    if numbering in frame:
        frame[numbering] = imputed[numbering].iloc[0]
    frame.attrs = imputed.attrs
    return frame


def _on_lost_people(imputed: Sequence[pd.DataFrame], original: pd.DataFrame | None) -> list[Note]:
    """A warning that these may be mlong's incomplete people, without the complete ones."""
    first = imputed[0]
    if original is not None and "_mi_id" not in original and len(original) > len(first):
        sign = f"The original has {len(original):,} rows, and each imputation only {len(first):,}"
    elif original is None and _all_seem_incomplete(imputed):
        sign = "Nearly everyone has imputed values, and some '_mi_id' are absent"
    else:
        return []
    return [_mlong_warning(sign)]


def _on_one_of_mlong(data: pd.DataFrame) -> list[Note]:
    """The same warning for the rows of a single imputation, which a filter could also explain."""
    if "_mi_m" in data and not column_of(data, "_mi_m").isin([0]).any() and _skips_ids(data):
        return [_mlong_warning("These rows are one imputation, and some '_mi_id' are absent")]
    return []


def _mlong_warning(sign: str) -> Note:
    return DataWarning.note(
        f"{sign}. If this is Stata's mlong style, the complete people have been left out. Keep "
        "the column '_mi_id' and the rows with _mi_m == 0, or run `mi convert flong` first.",
        plain="The people with complete records may have been left out.",
    )


def _skips_ids(frame: pd.DataFrame) -> bool:
    """Whether some people are absent, given that Stata numbers them from 1."""
    if "_mi_id" not in frame:
        return False
    ids = column_of(frame, "_mi_id")
    return bool(ids.dtype.kind in "iuf" and ids.max() > len(ids))


def _all_seem_incomplete(imputed: Sequence[pd.DataFrame]) -> bool:
    if not _skips_ids(imputed[0]):
        return False
    disputed = agreed(imputed).isna() & imputed[0].notna()
    return bool(disputed.drop(columns="_mi_m", errors="ignore").any(axis=1).mean() >= _NEARLY_ALL)


def _person_column(frames: Sequence[pd.DataFrame]) -> str | None:
    """A program's own id of the people, or else any id that lists the same ones in every frame."""
    shared = [n for n in frames[0] if all(list(f.columns).count(n) == 1 for f in frames)]
    for name in filter(shared.__contains__, _PERSON_COLUMNS):
        # R's tidyverse also gives the name ".id" to the number of each frame in a list.
        if frames[0][name].notna().all() and frames[0][name].isin(frames[-1][name]).any():
            return name
    for name in filter(ID_NAME.search, shared):
        ids = frames[0][name].astype(str)
        others = (frame[name].astype(str) for frame in frames[1:])
        if ids.is_unique and all(len(o) == len(ids) and ids.isin(o).all() for o in others):
            return str(name) if frames[1:] else None
    return None


def _lined_up(frames: Sequence[pd.DataFrame], original: pd.DataFrame | None) -> list[pd.DataFrame]:
    """The frames in one order of people, where an id tells it, under the original's row labels."""
    frames = [frame.drop(columns=_INCOMPLETE, errors="ignore") for frame in frames]
    if (person := _person_column(frames)) is None:
        if original is not None and len(original) == len(frames[0]):
            frames[0] = frames[0].set_axis(original.index)
        return frames
    if not _same_values(frames, person) and len(set(map(len, frames))) == 1:
        # The first frame keeps its order, which any array of weights or clusters follows.
        ranks = _order(frames[0][person]).argsort()
        frames = [frame.iloc[_order(frame[person])[ranks]] for frame in frames]
    if not _same_values(frames, person):
        raise _different_people(f"they differ in {person!r}")
    labels = frames[0].index
    if original is not None and person in original and original[person].is_unique:
        places = pd.Index(original[person]).get_indexer(frames[0][person])
        labels = original.index[places] if (places >= 0).all() else labels
    return [frame.set_axis(labels) for frame in frames]


def _order(ids: pd.Series) -> np.ndarray:
    """The positions that sort ids by value, whatever the order of their levels, with gaps last."""
    return np.asarray(pd.Series(ids.to_numpy()).sort_values(kind="stable").index)


def _same_values(frames: Sequence[pd.DataFrame], name: str) -> bool:
    return all(pd.Index(frame[name]).equals(pd.Index(frames[0][name])) for frame in frames)


def _different_people(sign: str) -> CRSError:
    return CRSError(
        f"The imputations must hold the same people, but {sign}. A filter on an imputed column "
        "does that. Filter only on columns that were not imputed, or state the group in rules=. "
        "If the rows are not imputations, give one frame without the column that numbers them."
    )


def _refuse_broad(data: pd.DataFrame) -> None:
    """Refuse mice's forms in which `income.2` is the second imputation of `income`."""
    first = [name for name in data.columns if name.endswith(".1")]
    if any(data[name].equals(data.get(name[:-1] + "2")) for name in first):
        raise CRSError(
            f"The formula names no column of the data, which has {listing(first, 3)}. If these are "
            'imputations in mice\'s "broad" or "repeated" form, save complete(imp, "long") instead.'
        )


def _on_wide(data: pd.DataFrame) -> tuple[Note, ...]:
    """A warning of Stata's wide style, in which `_2_income` is the second imputation of `income`.

    It holds each person once, so a fit of it is a valid one of the data with their gaps.
    """
    matches = [m for m in map(_WIDE_NAME.fullmatch, data.columns) if m and m["column"] in data]
    numbers = {int(match["number"]) for match in matches}
    if len(numbers) < 2:
        return ()
    columns = list(dict.fromkeys(match["column"] for match in matches))
    warning = DataWarning.note(
        f"Columns such as {matches[0][0]!r} hold {len(numbers)} imputations in Stata's wide style, "
        "which are not pooled: the fit is of the data with their gaps. To pool them, run `mi "
        'convert flong` first, or pass [data.assign(**{c: data[f"_{m}_{c}"] for c in '
        f"{columns}}}) for m in range(1, {max(numbers) + 1})].",
        plain="The file holds filled-in values for missing information, which were not used.",
    )
    return (warning,)
