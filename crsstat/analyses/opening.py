"""Opening `data=`, and taking from it what an analysis needs beyond its rows."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, ValuesView
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from pandas.core.groupby import DataFrameGroupBy

from crsstat.analyses.analysis import Settings
from crsstat.columns import as_frame
from crsstat.errors import CRSError, DataWarning, Note, memory_errors_named
from crsstat.files import read
from crsstat.files.codes import on_codes
from crsstat.files.remarks import remarks_on, sentences
from crsstat.formula.indicators import Indicators
from crsstat.rules import Rule, RuleSet, export
from crsstat.study import imputations, imputed_layouts, imputed_memory
from crsstat.study.sample import Sample
from crsstat.study.set_aside import numbers_as_text, row_ids


@dataclass(frozen=True)
class Opened:
    """The data: one frame, or one for each imputation. `read` has warned of files' odd codes."""

    frames: tuple[pd.DataFrame, ...]
    from_files: bool
    notes: tuple[str, ...] = ()
    warnings: tuple[Note, ...] = ()


def open_data(data: Any, formula: str = "") -> Opened:
    """Read `data=`: a frame or a file, or several imputations, listed, grouped or as saved."""
    with memory_errors_named():
        return _opened(data, formula)


def _opened(data: Any, formula: str) -> Opened:
    if isinstance(data, Mapping) and all(map(_is_data, data.values())):
        data = list(data.values())
    if isinstance(data, DataFrameGroupBy):
        completed = imputed_layouts.from_groups(data)
        from_files = False
    elif isinstance(data, (list, tuple, Iterator, ValuesView)):
        listed, from_files = _open_frames(data)
        completed = imputed_layouts.from_list(listed)
    else:
        completed = imputed_layouts.from_frame(_open_frame(data), formula)
        from_files = _is_path(data)
        if completed.is_plain:
            (frame,) = completed.frames
            warnings = [*completed.warnings, *imputations.on_stacked(frame)]
            return Opened((frame,), from_files, warnings=tuple(warnings))
    frames, warnings = imputations.distinct(completed.frames)
    warnings += [*completed.warnings, *imputations.on_stacked(frames[0])]
    return Opened(frames, from_files, completed.notes, tuple(warnings))


def _open_frames(data: Iterable[Any]) -> tuple[list[pd.DataFrame], bool]:
    """Each listed frame or file, and whether they all were files."""
    wanted = "The data must be a DataFrame or a file, or a list with one for each imputation"
    listed = []
    from_files = True
    for table in data:
        if not _is_data(table):
            raise CRSError(
                f"{wanted}; got a list of {type(table).__name__}. Wrap rows or columns in "
                "pandas.DataFrame(...)."
            )
        # Each is copied as it comes, since a sampler may yield the same frame again, refilled.
        listed.append(_open_frame(table))
        from_files &= _is_path(table)
    if not listed:
        raise CRSError(f"{wanted}; got an empty one.")
    return listed, from_files


def _is_path(data: Any) -> bool:
    return isinstance(data, (str, os.PathLike))


def _is_data(data: Any) -> bool:
    """Whether this is a file or a frame, pandas' or polars'."""
    return _is_path(data) or hasattr(type(data), "columns")


def _open_frame(data: Any) -> pd.DataFrame:
    """The data as a pandas frame that the user's later changes cannot reach."""
    frame = read(data) if _is_path(data) else as_frame(data)
    copies_on_write = int(pd.__version__.split(".")[0]) >= 3
    return frame.copy(deep=not copies_on_write)


def with_data_details(settings: Settings, sample: Sample, opened: Opened, fits: int) -> Settings:
    """Add what the data says: its labels, how it was read, and its levels' order.

    Every fit comes here before its slow work, so this also refuses too many imputations for the
    call's number of `fits`.
    """
    data = opened.frames[0]
    formula = sample.formula
    given = settings.given
    if len(opened.frames) > 1:
        imputed_memory.check_memory(sample, len(opened.frames), given is None, fits)
    if given is not None:
        given = bound(given, data)
    stored = data.attrs.get("labels")
    stored = stored if isinstance(stored, dict) else {}
    labels = {k: str(v) for k, v in stored.items() if k in sample.columns} | settings.labels
    outcome = data[list(formula.outcome.columns)][sample.covered]
    suspects = tuple(dict.fromkeys(on_codes(outcome) + on_codes(sample.frame)))
    factors = [f for term in formula.terms + formula.adjust for f in term]
    bare = sorted({factor.text for factor in factors if factor.is_column})
    warnings = [
        *opened.warnings,
        *suspects,
        *map(DataWarning.note, numbers_as_text(sample.frame[bare])),
    ]
    if isinstance(formula.treatment, Indicators):
        warnings += formula.treatment.on_combinations(data[sample.covered])
    notes = [*opened.notes, *sentences(remarks_on(data, sample.columns), labels)]
    return replace(
        settings,
        given=given,
        labels=labels,
        data_notes=(*map(Note, notes), *warnings),
        row_ids=row_ids(data, sample.used),
        stored={name: export.as_stored(data, name) for name in sample.frame},
        already_raised=suspects if opened.from_files else (),
    )


def bound(rules: RuleSet, data: pd.DataFrame) -> RuleSet:
    """Check typed rules against the data, whose levels give them their order."""
    return RuleSet(Rule((c.bound_to(data) for c in rule), rule.origin) for rule in rules)
