"""The functions that a formula may call. They follow R, and a missing value stays missing."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from crsstat.columns import as_levels, clean, holds_text, numbers
from crsstat.errors import suggestion
from crsstat.formula.bases import BASES, State


def truth(value: Any) -> Any:
    """A value as true, false or missing."""
    if not isinstance(value, pd.Series):
        return pd.NA if pd.isna(value) is True else bool(value)
    value = numbers(value)
    return (value != 0).astype("boolean").mask(value.isna())


def _as_numeric(value: pd.Series, *, _state: State) -> pd.Series:
    """Ordered levels count from 1, in the order that they had when fitted."""
    column = clean(value)
    if not holds_text(column):
        return numbers(column)
    levels = _state.setdefault("levels", list(column.cat.categories) if column.cat.ordered else [])
    if not levels:
        return pd.to_numeric(column.astype(object)).astype(float)
    ranks = {level: rank for rank, level in enumerate(levels, start=1)}
    return column.astype(object).map(ranks).astype(float)


def _ifelse(test: pd.Series, yes: Any, no: Any) -> pd.Series:
    test = truth(test)
    sides = [side.astype(object) if isinstance(side, pd.Series) else side for side in (yes, no)]
    chosen = np.where(test.fillna(False).to_numpy(bool), *(np.asarray(s, object) for s in sides))
    return clean(pd.Series(chosen, index=test.index, dtype=object).mask(test.isna()))


def _factor(
    value: pd.Series, ref: Any = None, *, levels: Any = None, ordered: bool = False, _strict: bool
) -> pd.Series:
    column = as_levels(clean(value))
    if isinstance(ref, list):
        levels, ref = ref, None
    # R writes every level as text, so "2" names the level 2.
    spelt = {str(level): level for level in column.cat.categories}
    if levels is not None:
        levels = [spelt.get(str(level), level) for level in levels]
        left_out = [level for level in column.dropna().unique() if level not in levels]
        if left_out and _strict:
            raise ValueError(f"its levels leave out {left_out[0]!r}")
        column = column.cat.set_categories(pd.Index(levels + left_out, dtype=object))
    known, ref = list(column.cat.categories), spelt.get(str(ref), ref) if ref is not None else None
    if ref is not None and ref in known:
        first_ref = sorted(known, key=lambda level: level != ref)
        column = column.cat.reorder_categories(pd.Index(first_ref, dtype=object))
    elif ref is not None and _strict:
        raise ValueError(f"{ref!r} is not a level. {suggestion(ref, known, 'levels')}")
    return column.cat.as_ordered() if ordered else column


def _cut(
    value: pd.Series, breaks: Any, *, right: bool = True, include_lowest: bool = False
) -> pd.Series:
    if not isinstance(breaks, list):
        raise ValueError("cut() needs its breaks listed, as in cut(x, c(0, 30, Inf))")
    column, edges = numbers(value), sorted(map(float, breaks))
    spans = [f"{low:.15g},{high:.15g}" for low, high in pairwise(edges)]
    labels = [f"({span}]" if right else f"[{span})" for span in spans]
    if include_lowest:
        end = 0 if right else -1
        labels[end] = f"[{spans[end]}]"
        edges[end] = np.nextafter(edges[end], -np.inf if right else np.inf)
    return clean(pd.cut(column, edges, right=right, labels=labels))


def _log(value: Any, base: float = np.e) -> Any:
    exact = {2.0: np.log2, 10.0: np.log10}.get(base)
    return exact(numbers(value)) if exact else np.log(numbers(value)) / np.log(base)


def _clip(value: Any, lower: Any = np.nan, upper: Any = np.nan) -> Any:
    for bound, limit in ((lower, np.maximum), (upper, np.minimum)):
        if isinstance(bound, pd.Series) or not np.isnan(bound):
            value = limit(numbers(value), numbers(bound))
    return value


def _round(value: Any, digits: int = 0, decimals: int = 0) -> Any:
    return np.round(numbers(value), digits or decimals)


def _combine(*values: Any) -> list[Any]:
    return [item for value in values for item in (value if isinstance(value, list) else [value])]


def _unary(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda value: function(numbers(value))


def _statistic(method: str, value: pd.Series, *, na_rm: bool = True, _state: State) -> float:
    if "value" not in _state:
        _state["value"] = float(numbers(value).agg(method))
    return float(_state["value"])


def _std(value: pd.Series, *, ddof: int = 1, na_rm: bool = True, _state: State) -> float:
    return float(_state.setdefault("value", float(numbers(value).std(ddof=ddof))))


def _quantile(
    value: pd.Series, probs: Any = None, *, q: Any = None, na_rm: bool = True, _state: State
) -> Any:
    share = q if probs is None else probs
    if share is None:
        raise ValueError("quantile() needs a share, as in quantile(x, 0.9)")
    if "value" not in _state:
        _state["value"] = np.nanquantile(numbers(value), share).tolist()
    return _state["value"]


def _basis(name: str, value: pd.Series, *args: Any, _state: State, **options: Any) -> Any:
    """Apply a spline, polynomial or scaling to the rows that have a value."""
    column = numbers(value)
    finite = np.isfinite(column.to_numpy())
    known = column.to_numpy()[finite] if finite.any() else np.zeros(1)
    matrix = BASES[name](_state, known, *args, **options)
    full = np.full((len(column), *matrix.shape[1:]), np.nan)
    full[finite] = matrix[: finite.sum()]
    kind = pd.Series if full.ndim == 1 else pd.DataFrame
    return kind(full, index=column.index)


_ELEMENTWISE = (
    "abs sqrt exp log2 log10 log1p expm1 floor ceil trunc sign sin cos tan tanh arcsinh square cbrt"
)

PLAIN: dict[str, Callable[..., Any]] = {
    **{name: _unary(getattr(np, name)) for name in _ELEMENTWISE.split()},
    "I": lambda value: value,
    "c": _combine,
    "log": _log,
    "ceiling": _unary(np.ceil),
    "asinh": _unary(np.arcsinh),
    "power": lambda value, exponent: np.float_power(numbers(value), numbers(exponent)),
    "round": _round,
    "clip": _clip,
    **dict.fromkeys(("pmin", "minimum"), lambda *values: reduce(np.minimum, map(numbers, values))),
    **dict.fromkeys(("pmax", "maximum"), lambda *values: reduce(np.maximum, map(numbers, values))),
    "ifelse": _ifelse,
    "where": _ifelse,
    "cut": _cut,
    "as_logical": truth,
    "fillna": lambda value, fill: clean(value.astype(object).where(value.notna(), fill)),
    "between": lambda value, low, high: truth(
        numbers(value).between(low, high).astype(float).mask(value.isna())
    ),
    "Treatment": lambda reference=None, base=None: base if reference is None else reference,
    **dict.fromkeys(("is_na", "isna", "isnan", "isnull"), lambda value: value.isna()),
    **dict.fromkeys(("notna", "notnull"), lambda value: value.notna()),
}

# These check the levels that they name against all the data, but not against a part of it.
FACTORS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("C", "factor", "as_factor", "as_character", "relevel"), _factor),
    "ordered": partial(_factor, ordered=True),
}

# These learn from the fitted rows, and apply what they learned to new rows.
STATEFUL: dict[str, Callable[..., Any]] = {
    **{name: partial(_basis, name) for name in BASES},
    **{name: partial(_statistic, name) for name in ("mean", "median", "min", "max")},
    "sd": _std,
    "std": _std,
    "np_std": partial(_std, ddof=0),
    "quantile": _quantile,
    "as_numeric": _as_numeric,
    "as_integer": lambda value, _state: np.trunc(_as_numeric(value, _state=_state)),
}

FUNCTIONS = (*PLAIN, *FACTORS, *STATEFUL)
