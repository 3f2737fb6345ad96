"""The arguments that give each row a value: weights, clusters and known propensities."""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from crsstat.columns import Value, as_levels, clean, column_of
from crsstat.errors import CRSError, check_number, count, listing
from crsstat.formula.finite import finite_numbers
from crsstat.study.coding import by_arm


def per_row(argument: str, given: Any, data: pd.DataFrame) -> pd.Series:
    """A cleaned value for each row of the data, from a column name or an array."""
    return clean(as_given(argument, given, data))


def as_given(argument: str, given: Any, data: pd.DataFrame) -> pd.Series:
    """The same values as they are stored."""
    if isinstance(given, str):
        try:
            column_of(data, given)
        except CRSError as error:
            raise CRSError(f"{argument}={given!r}: {error}") from None
        return data[given].reset_index(drop=True)
    if isinstance(given, pd.Series) and not given.index.equals(data.index):
        given = _aligned(argument, given, data.index)
    if hasattr(given, "to_list") and not isinstance(given, (pd.Series, pd.Index)):
        given = given.to_list()
    if not isinstance(given, (pd.Series, pd.api.extensions.ExtensionArray, pd.Index, np.ndarray)):
        given = np.asarray(given, dtype=object)
    if given.ndim != 1 or len(given) != len(data):
        got = count(len(given), "value") if given.ndim == 1 else f"shape {given.shape}"
        raise CRSError(
            f"{argument} must be one column name, or have one value for each of the "
            f"{count(len(data), 'row')}; got {got}."
        )
    given = given.to_flat_index() if isinstance(given, pd.Index) else given
    return pd.Series(given, name=argument).reset_index(drop=True)


def _aligned(argument: str, given: pd.Series, index: pd.Index) -> pd.Series:
    """Match by label, unless the labels may only be positions that happen to fit."""
    renumbered = len(given) != len(index) and index.equals(pd.RangeIndex(len(index)))
    comparable = given.index.nlevels == index.nlevels and given.index.is_unique and index.is_unique
    if renumbered or not comparable or not index.isin(given.index).all():
        raise CRSError(
            f"{argument} is a Series whose index differs from the data's. Make it a column of "
            "the data, or pass its .to_numpy() to match rows by position."
        )
    return given.reindex(index)


def columns_behind(argument: str, given: Any, data: pd.DataFrame) -> list[str]:
    """The column that an argument names, or those that hold just the values that it gives."""
    if isinstance(given, Mapping) and argument == "propensity":
        return [name for part in given.values() for name in columns_behind(argument, part, data)]
    if given is None or isinstance(given, (str, numbers.Real)):
        return [given] if isinstance(given, str) else []
    if _is_test_rows(given) and len(given) < len(data):
        return []
    values = as_given(argument, given, data)
    head = list(map(str, values[:5]))
    return [
        str(name)
        for name, column in data.items()
        if list(map(str, column.iloc[:5])) == head
        and clean(column).astype(object).reset_index(drop=True).equals(clean(values).astype(object))
    ]


def _is_test_rows(given: Any) -> bool:
    """Whether this is a result's `test_rows`, which leaves out the rows that were dropped."""
    return isinstance(given, pd.Series) and given.name == "test" and given.dtype == bool


def read_marks(given: Any, data: pd.DataFrame, used: np.ndarray) -> np.ndarray | None:
    """A `test=` that marks rows, as 1 or 0 for each row of the data, and NaN where it is silent."""
    if given is None or isinstance(given, numbers.Real):
        return None
    marks = np.full(len(data), np.nan)
    if _is_test_rows(given) and len(given) < len(data):
        if given.index.equals(data.index[used]):
            marks[used] = given
            return marks
        if data.index.is_unique and given.index.is_unique and given.index.isin(data.index).all():
            marks[data.index.get_indexer(given.index)] = given
            return marks
    values = per_row("test", given, data).astype(object)
    valid = values.isin([0, 1, False, True]).to_numpy()
    if not valid[used].all():
        raise CRSError(
            "test must be a share between 0 and 1, or mark every row True or False; got "
            f"{listing(values[used].unique(), 4)}."
        )
    marks[valid] = values[valid]
    return marks


def source(given: Any) -> str | None:
    """Where an argument's values came from, in words."""
    if given is None or isinstance(given, str):
        return given
    if isinstance(given, Mapping):
        return ", ".join(f"{arm}: {source(value)}" for arm, value in given.items())
    return f"{float(given):g}" if isinstance(given, numbers.Real) else "an array"


def read_weights(given: Any, data: pd.DataFrame) -> np.ndarray:
    """Each row's weight, which may be zero or missing."""
    name = f"weights ({source(given)})"
    weights = finite_numbers(name, per_row("weights", given, data))
    if negative := int((weights < 0).sum()):
        raise CRSError(
            f"{name} is negative in {count(negative, 'row')}, down to {np.nanmin(weights):g}. "
            "Sampling weights must be zero or more."
        )
    return weights


def mean_one(weights: np.ndarray) -> np.ndarray:
    """Rescale positive weights, without overflow."""
    relative = weights / weights.max()
    return np.asarray(relative / relative.mean())


def read_ids(argument: str, given: Any, data: pd.DataFrame) -> pd.Series:
    """Each row's cluster or block. Ids stay as they are: long ones would merge as floats."""
    return as_levels(as_given(argument, given, data))


def several_columns(argument: str, given: Any, data: pd.DataFrame) -> list[Any]:
    """The names or arrays in a list or a frame of them. Anything else is one column."""
    if isinstance(given, pd.DataFrame) and given.shape[1]:
        return [column for _, column in given.items()]
    listed = isinstance(given, (list, tuple, pd.Index)) and 0 < len(given) != len(data)
    if listed and all(isinstance(part, str) or np.ndim(part) == 1 for part in given):
        return list(given)
    if isinstance(given, str) and given not in data:
        names = [name.strip("~ ") for name in re.split(r"[+:^*]", given)]
        if len(names) > 1 and all(name in data for name in names):
            raise CRSError(
                f"{argument}= takes no formula. For each combination of these columns, "
                f"write {argument}={names!r}."
            )
    return [given]


def refuse_two_way(cluster: Any, data: pd.DataFrame) -> None:
    """Refuse a `cluster=` that names or holds several columns."""
    listed = isinstance(cluster, (list, tuple)) and len(cluster) != len(data)
    names = cluster.split("+") if isinstance(cluster, str) and cluster not in data else ()
    columns = [n for n in (cluster if listed else names) if str(n).strip("~ ") in data]
    if len(columns) > 1 or getattr(cluster, "shape", ())[1:] > (1,):
        raise CRSError(
            "Two-way clusters are not supported. Give cluster= one column name: the level at "
            "which treatment was assigned, or the larger of two nested levels."
        )


def combined_codes(columns: Iterable[pd.Series]) -> np.ndarray:
    """Number the combinations of levels by first appearance. A gap is a level of its own."""
    codes: Any = 0
    for column in columns:
        column_codes, levels = pd.factorize(column, use_na_sentinel=False)
        codes, combinations = pd.factorize(codes * len(levels) + column_codes)
        if len(combinations) == len(codes):
            break
    return np.asarray(codes)


def cluster_codes(ids: pd.Series) -> np.ndarray:
    """Number the clusters by first appearance, so that renaming them changes nothing."""
    codes, distinct = pd.factorize(ids)
    if len(distinct) < 2:
        raise CRSError(
            f"All rows are in a single cluster ({listing(distinct)}), so no standard error "
            "exists. Check cluster=, or leave it out."
        )
    return np.asarray(codes)


def read_propensity(given: Any, data: pd.DataFrame, used: np.ndarray) -> np.ndarray:
    """The known probability of treatment in the rows that are used."""
    if isinstance(given, Mapping):
        raise CRSError(
            "propensity= takes a dict only where there are several arms. Give the chance of being "
            "treated among the two arms compared."
        )
    if isinstance(given, numbers.Real):
        check_number("propensity", given, 0, 1)
        return np.full(used.sum(), float(given))
    name = f"propensity ({source(given)})"
    values = finite_numbers(name, per_row("propensity", given, data)[used])
    if wrong := int((~((values >= 0) & (values <= 1))).sum()):
        raise CRSError(
            f"{name} is missing or outside 0 to 1 in {count(wrong, 'row')}. Give each row's "
            "probability of treatment, or leave it out to have it estimated."
        )
    return values


def read_chances(
    given: Any, arms: Sequence[Value], data: pd.DataFrame, used: np.ndarray
) -> np.ndarray:
    """Each used row's known chance of each arm, among the arms that are compared.

    One arm may be left to take the rest. A single number is the chance of each but the control.
    """
    example = "{" + ", ".join(f"{arm!r}: {1 / len(arms):.2g}" for arm in arms) + "}"
    remedy = f"Give each arm's chance as a number or a column, as in propensity={example}."
    if isinstance(given, Mapping):
        stated = by_arm("propensity", given, arms)
    elif isinstance(given, numbers.Real) or len(arms) == 2:
        stated = dict.fromkeys(range(1, len(arms)), given)
    else:
        raise CRSError(f"One column cannot hold the chances of {len(arms)} arms. {remedy}")
    lacking = [position for position in range(len(arms)) if position not in stated]
    if len(lacking) > 1:
        raise CRSError(f"propensity= lacks {listing(arms[k] for k in lacking)}. {remedy}")
    chances = np.zeros((used.sum(), len(arms)))
    for position, chance in stated.items():
        chances[:, position] = read_propensity(chance, data, used)
    total = chances.sum(axis=1)
    # Thirds are often written as 0.33 or 0.34.
    if total.max() > 1.025 or (lacking and total.min() >= 1 - 1e-9):
        raise CRSError(f"The chances in propensity= add up to {total.max():.3g}. {remedy}")
    chances[:, lacking] = (1 - total[:, None]).clip(0)
    return np.asarray(chances / chances.sum(axis=1, keepdims=True).clip(1e-300))
