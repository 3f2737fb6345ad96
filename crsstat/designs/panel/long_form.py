"""Long data, with a row for each unit and period, as a sample with one row for each unit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crsstat.columns import as_levels, column_of, holds_text
from crsstat.errors import CRSError, count, listing, quote
from crsstat.formula.terms import columns_in
from crsstat.study import row_arguments
from crsstat.study.account import OTHER_ARMS, Account
from crsstat.study.baseline import Baseline, panel_ids
from crsstat.study.index import index_of
from crsstat.study.reading import usable_rows
from crsstat.study.rows import Rows, apply_missing_policy
from crsstat.study.sample import Request, Role, Sample
from crsstat.study.split import MIN_HELD_OUT_ROWS

GAPS = "gaps in the panel"
ALWAYS = "treated from the start"
# Where everyone adopts, the analysis ends while this share of the units has yet to.
_LEAST_WAITING = 0.1


@dataclass(frozen=True)
class Panel:
    """Each unit's `outcomes` in the `periods`, and the position of the one in which it adopts.

    Controls have a `start` past the last. Where they are only not yet treated, the `later`
    periods are left out. The data had so many `rows`, of which the `unplaced` lacked an id.
    An index has its `items` by period too.
    """

    baseline: Baseline
    periods: tuple[str, ...]
    outcomes: np.ndarray
    items: dict[str, np.ndarray]
    start: np.ndarray
    later: tuple[str, ...]
    skipped: tuple[str, ...]
    rows: int
    unplaced: int
    weights_vary: bool


def read_panel(data: pd.DataFrame, request: Request) -> tuple[Sample, Panel]:
    """Check the long rows, and gather them by unit. The sample's drops count units."""
    unit, period = _names(request.panel, data)
    ids = panel_ids(data, unit)
    dates = _periods(data, period)
    roles = {"unit": Role(ids, (unit,)), "period": Role(dates, (period,))}
    # Only the first period's covariates count, so gaps in them are judged below.
    long = usable_rows(data, replace(request, missing="keep"), roles)
    if repeated := {unit, period} & set(columns_in(long.formula.terms + long.formula.adjust)):
        raise CRSError(
            "panel= already takes out each unit's level and each period's. Remove "
            f"{listing(sorted(repeated))} from the covariates."
        )
    if OTHER_ARMS in long.dropped:
        raise CRSError(
            "panel= takes one treatment, which is off and then on. Keep the units of one arm and "
            "the untreated, or pool levels with treated=."
        )
    units, names = pd.factorize(ids)
    places = _layout(units, dates, names, (unit, period))
    labels = np.array(dates.cat.categories.astype(str))
    # Each cell's row of the long sample, or -1.
    cells = np.append(np.where(long.used, np.cumsum(long.used) - 1, -1), -1)[places]
    state = np.append(_states(long), np.nan)[places]
    _check_adoption(state, names, labels, long.formula.treatment.text, (unit, period))
    held = (cells >= 0).any(axis=0)
    skipped = labels[~held]
    labels = labels[held]
    cells = cells[:, held]
    state = state[:, held]
    start = np.where((state == 1).any(axis=1), (state == 1).argmax(axis=1), len(labels))
    end = _end(start, state, cells >= 0)
    later = labels[end:]
    labels = labels[:end]
    cells = cells[:, :end]
    state = state[:, :end]

    kept = Rows(len(names))
    kept.drop(start == 0, ALWAYS)
    complete = (cells >= 0).all(axis=1)
    _check_left(start[kept.kept & complete], end, cells, labels, period)
    kept.drop(~complete, GAPS)
    first = places[:, held][:, 0]
    columns = {name: column_of(data, name).array for name in long.frame}
    frame = pd.DataFrame(columns, index=range(len(data))).reindex(first).reset_index(drop=True)
    apply_missing_policy(frame, request.missing, kept)
    used = kept.kept
    cells = cells[kept.kept]
    unit_frame = frame[used].reset_index(drop=True)
    start = np.minimum(start[used], end)
    _refuse_adoption_dates(unit_frame, start)

    outcomes = long.outcome[cells]
    items = {}
    if long.items is not None:
        items = {str(name): item.to_numpy()[cells] for name, item in long.items.items()}
        outcomes = _index(long, cells[start >= end, 0], f"{period} {labels[0]}")[cells]
    # An item counts for a unit only if every period has it.
    first_items = {
        name: np.where(np.isnan(v).any(axis=1), np.nan, v[:, 0]) for name, v in items.items()
    }
    owners = np.append(np.where(used, np.cumsum(used) - 1, -1), -1)[units]
    leading = (owners >= 0) & ~pd.Series(units).duplicated().to_numpy()
    clusters = _clusters(long, cells, unit)
    varying = [str(n) for n, c in long.frame.items() if _varies(pd.factorize(c)[0][cells])]
    baseline = Baseline(unit, period, str(labels[0]), tuple(varying))
    sample = replace(
        long,
        used=leading,
        owners=owners,
        baseline=baseline,
        items=pd.DataFrame(first_items) if items else None,
        frame=unit_frame,
        outcome=outcomes[:, -1] - outcomes[:, 0],
        treated=start < end,
        family="gaussian",
        weights=row_arguments.mean_one(long.weights[cells[:, 0]]),
        clusters=clusters,
        sources=long.sources | ({"cluster": None} if clusters is None else {}),
        roles={"start": pd.Series(start), **dict(pd.DataFrame(outcomes, columns=labels).items())},
        marks=_marks(long.marks, units, unit),
        account=_account(kept, state, frame, long.account, units, places[:, held]),
    )
    return sample, Panel(
        baseline=baseline,
        periods=tuple(map(str, labels)),
        outcomes=outcomes,
        items=items,
        start=start,
        later=tuple(map(str, later)),
        skipped=tuple(map(str, skipped)),
        rows=len(data),
        unplaced=int((ids.isna() | dates.isna()).sum()),
        weights_vary=_varies(long.weights[cells]),
    )


def _index(long: Sample, first_controls: np.ndarray, first_period: str) -> np.ndarray:
    """The index on one scale for all periods, which no trend has widened: the first period's."""
    assert long.items is not None
    reference = np.isin(np.arange(len(long)), first_controls)
    try:
        return index_of(long.formula, long.items, reference, long.weights)
    except CRSError as error:
        raise CRSError(f"In {first_period}, which sets the scale: {error}") from None


def _varies(by_period: np.ndarray) -> bool:
    return bool((by_period != by_period[:, :1]).any())


def _names(given: Any, data: pd.DataFrame) -> tuple[str, str]:
    is_pair = isinstance(given, (tuple, list)) and len(given) == 2
    if not is_pair or not all(isinstance(name, str) for name in given) or given[0] == given[1]:
        raise CRSError(
            'panel must name the unit\'s column and then the period\'s, as in ("county", "year"); '
            f"got {quote(given)}."
        )
    for name in given:
        if name in data.index.names and name not in data:
            raise CRSError(f"panel= names {name!r}, which is in the index. Use data.reset_index().")
    return given[0], given[1]


def _periods(data: pd.DataFrame, name: str) -> pd.Series:
    """The periods as levels in order of time, which the alphabet cannot tell."""
    periods = panel_ids(data, name)
    column = column_of(data, name)
    if periods.cat.ordered:
        return periods
    if holds_text(column) and pd.api.types.infer_dtype(data[name]) != "period":
        raise CRSError(
            f"The periods in {name!r} are text ({listing(periods.cat.categories, 3)}), so their "
            "order is unknown. Make them numbers, dates or an ordered categorical. In panel=, the "
            "unit comes first and the period second."
        )
    return periods.cat.reorder_categories(periods.cat.categories.sort_values())


def _layout(
    units: np.ndarray, periods: pd.Series, names: pd.Index, columns: tuple[str, str]
) -> np.ndarray:
    """Each unit's row of the data in each period, or -1."""
    times = periods.cat.codes.to_numpy()
    labels = periods.cat.categories
    rows = np.flatnonzero((units >= 0) & (times >= 0))
    repeats = rows[pd.Series(units[rows] * len(labels) + times[rows]).duplicated()]
    if len(repeats):
        raise CRSError(
            f"A unit and period occur again in {count(len(repeats), 'row')}, such as {columns[0]} "
            f"{quote(names[units[repeats[0]]])} in {labels[times[repeats[0]]]}. panel= needs one "
            "row for each. Drop the copies, average them, or name a finer unit and give this one "
            "as cluster=."
        )
    if len(labels) < 2 or len(rows) < 0.1 * len(names) * len(labels) or len(rows) == len(names):
        raise CRSError(
            f"The {len(names):,} units of {columns[0]!r} are not followed over the same periods of "
            f"{columns[1]!r}: there are {count(len(labels), 'period')} and "
            f"{count(len(rows), 'row')}. panel= needs long data that measure each unit in every "
            "period. Number the waves, or average repeated cross-sections by place and period."
        )
    places = np.full((len(names), len(labels)), -1)
    places[units[rows], times[rows]] = rows
    return places


def _states(long: Sample) -> np.ndarray:
    """For each row of the data, 1 if treated and 0 if not, even where the outcome is missing."""
    states = np.full(len(long.used), np.nan)
    states[long.used] = long.treated
    if long.assigned is not None:
        states[long.assigned.rows] = long.assigned.treated
    return states


def _check_adoption(
    state: np.ndarray, names: pd.Index, labels: np.ndarray, treatment: str, columns: tuple[str, str]
) -> None:
    """Refuse a treatment that is not off at first and then on for good."""
    begun = np.maximum.accumulate(state == 1, axis=1)
    if (off := begun & (state == 0)).any():
        unit, period = np.argwhere(off)[0]
        how_many = count(int(off.any(axis=1).sum()), "unit")
        raise CRSError(
            f"The treatment `{treatment}` switches off in {how_many}, "
            f"such as {columns[0]} {quote(names[unit])} in {labels[period]}. An effect may "
            "outlast its treatment, so those periods are neither treated nor untreated. Code it 1 "
            "from the first adoption on, for the effect of ever adopting, or end the data before "
            "the first switch. Check too that panel= names the unit first and the period second."
        )
    if not (begun[:, -1] & (state == 0).any(axis=1)).any():
        raise CRSError(
            f"No unit is seen both before and after its treatment `{treatment}` begins. With "
            "panel=, it must be 0 before adoption and 1 from then on, as in "
            f"I((start > 0) & ({columns[1]} >= start)), and not mark the treated in every period."
        )


def _end(start: np.ndarray, state: np.ndarray, usable: np.ndarray) -> int:
    """How many periods have controls: all of them, or those before the last units adopt."""
    periods = state.shape[1]
    if ((start == periods) & usable.all(axis=1)).sum() >= MIN_HELD_OUT_ROWS:
        return int(periods)
    adopting = np.sort(start[(start > 0) & (start < periods)])
    later = adopting[adopting > adopting[:1]]
    if not len(later):
        return int(periods)
    return int(max(adopting[-int(np.ceil(_LEAST_WAITING * len(adopting)))], later[0]))


def _check_left(
    start: np.ndarray, end: int, cells: np.ndarray, labels: np.ndarray, period: str
) -> None:
    """Refuse a panel whose complete units, with these `start`s, are all on one side."""
    if (start < end).any() and (start >= end).any():
        return
    if (cells >= 0).all():
        raise CRSError(
            "All units adopt in the same period, so the treatment cannot be told from whatever "
            "else changed then. Add units that adopt later or never."
        )
    lacking = (cells < 0).sum(axis=0)
    raise CRSError(
        f"No {'untreated' if (start < end).any() else 'adopting'} unit has a complete row in every "
        f"period: {period} {labels[lacking.argmax()]} lacks {lacking.max():,} of the "
        f"{len(cells):,} units. Keep the periods that most units share, with some that adopt "
        "later or never."
    )


def _refuse_adoption_dates(frame: pd.DataFrame, start: np.ndarray) -> None:
    """Refuse a covariate that only renames the cohorts, as a dot brings in."""
    cohorts = len(np.unique(start))
    for name, column in frame.items():
        pairs = row_arguments.combined_codes([column, pd.Series(start)]).max() + 1
        # The controls may hold several values, if they adopt after the last period.
        among_adopters = column[start < start.max()].nunique(dropna=False)
        if 1 < among_adopters == cohorts - 1 and column.nunique(dropna=False) == pairs:
            raise CRSError(
                f"The covariate {name!r} only says when each unit adopts, so no untreated unit "
                "resembles a treated one in it. Leave it out of the formula and the rules."
            )


def _clusters(long: Sample, cells: np.ndarray, unit: str) -> np.ndarray | None:
    """Each unit's cluster. None if that is the unit itself, which errors allow for anyway."""
    if long.clusters is None:
        return None
    if _varies(long.clusters[cells]):
        raise CRSError(
            f"cluster= ({long.sources['cluster']}) changes over time within {unit!r}. A cluster "
            "must hold whole units, so give each the one that it had in the first period."
        )
    codes = row_arguments.cluster_codes(as_levels(pd.Series(long.clusters[cells[:, 0]])))
    return None if codes.max() + 1 == len(codes) else codes


def _marks(marks: np.ndarray | None, units: np.ndarray, unit: str) -> np.ndarray | None:
    """A `test=` that marks rows, for all of each unit's."""
    if marks is None:
        return None
    low, high = (pd.Series(marks).groupby(units).transform(side) for side in ("min", "max"))
    if (low < high)[units >= 0].any():
        raise CRSError(
            f"test= parts the periods of some units of {unit!r}. Mark all of a unit's rows alike."
        )
    return np.asarray(low.to_numpy())


def _account(
    kept: Rows,
    state: np.ndarray,
    frame: pd.DataFrame,
    of_rows: Account,
    units: np.ndarray,
    places: np.ndarray,
) -> Account:
    """The account of the units, whose rows of the data are at `places`, as units by periods.

    A unit that left early has no arm, even if it had adopted. No control that left can be known
    for one, so counting those adopters would make even random losses look one-sided.
    """

    def by_unit(values: np.ndarray | None) -> np.ndarray | None:
        if values is None:
            return None
        return np.asarray(pd.Series(values[units >= 0]).groupby(units[units >= 0]).max())

    weights = None
    if of_rows.weights is not None:
        # As in the effects, it is the first period's weight. A lost unit may only have a later one.
        by_period = pd.DataFrame(np.append(of_rows.weights, np.nan)[places])
        weights = by_period.where(by_period > 0).bfill(axis=1)[0].fillna(by_period[0]).to_numpy()
    known = (state[:, 0] == 0) & ~np.isnan(state[:, -1])
    return Account(
        reasons=kept.reasons,
        arms=np.where(known, state[:, -1], -1).astype(int),
        frame=frame,
        weights=weights,
        clusters=by_unit(of_rows.clusters),
        left=kept.reasons.get(GAPS, False) & ~known & ~kept.reasons.get(ALWAYS, np.False_),
        marks=by_unit(of_rows.marks),
    )
