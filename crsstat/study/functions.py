"""The functions that a formula may call. They follow R, and a missing value stays missing."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from crsstat.errors import CRSError, suggestion
from crsstat.rules.columns import as_levels, clean, is_dates, is_levels

State = dict[str, Any]


def numbers(value: Any) -> Any:
    """A value as floats. Dates count days from 1970, as in R."""
    if not isinstance(value, pd.Series):
        return value
    column = clean(value)
    if is_dates(column):
        return (column - pd.Timestamp(0)) / pd.Timedelta(days=1)
    if not is_levels(column):
        return column.astype(float)
    levels = list(column.cat.categories)
    if levels and isinstance(levels[0], str):
        raise ValueError(f"it does arithmetic on text such as {levels[0]!r}")
    values = np.array([*levels, np.nan], dtype=float)[column.cat.codes.to_numpy()]
    return pd.Series(values, index=column.index)


def truth(value: Any) -> Any:
    """A value as true, false or missing."""
    if not isinstance(value, pd.Series):
        return bool(value)
    value = numbers(value)
    return (value != 0).astype("boolean").mask(value.isna())


def _as_numeric(value: pd.Series) -> pd.Series:
    column = clean(value)
    if not is_levels(column) or not isinstance(column.cat.categories[0], str):
        return numbers(column)
    if column.cat.ordered:
        return (column.cat.codes + 1.0).mask(column.isna())
    return pd.to_numeric(column.astype(object)).astype(float)


def _ifelse(test: pd.Series, yes: Any, no: Any) -> pd.Series:
    test = truth(test)
    sides = [side.astype(object) if isinstance(side, pd.Series) else side for side in (yes, no)]
    chosen = np.where(test.fillna(False).to_numpy(bool), *(np.asarray(s, object) for s in sides))
    return clean(pd.Series(chosen, index=test.index, dtype=object).mask(test.isna()))


def _factor(
    value: pd.Series, reference: Any = None, *, levels: Any = None, ordered: bool = False
) -> pd.Series:
    column = as_levels(clean(value))
    if isinstance(reference, list):
        levels, reference = reference, None
    if levels is not None:
        left_out = [level for level in column.dropna().unique() if level not in levels]
        if left_out:
            raise ValueError(f"its levels leave out {left_out[0]!r}")
        column = column.cat.set_categories(pd.Index(levels, dtype=object))
    known = list(column.cat.categories)
    if reference is not None and reference in known:
        others = [level for level in known if level != reference]
        column = column.cat.reorder_categories(pd.Index([reference, *others], dtype=object))
    return column.cat.as_ordered() if ordered else column


def _relevel(value: pd.Series, ref: Any = None, *, _state: State, **options: Any) -> pd.Series:
    column = _factor(value, ref, **options)
    known = list(column.cat.categories)
    # New data need not hold the reference level, but the fitted data must.
    if not _state and ref is not None and not isinstance(ref, list) and ref not in known:
        raise CRSError(f"{ref!r} is not a level. {suggestion(ref, known, 'levels')}")
    _state["checked"] = True
    return column


def _cut(value: pd.Series, breaks: Any, right: bool = True) -> pd.Series:
    if not isinstance(breaks, list):
        raise ValueError("cut() needs its breaks listed, as in cut(x, c(0, 30, Inf))")
    return clean(pd.cut(numbers(value), breaks, right=right))


def _log(value: Any, base: float = np.e) -> Any:
    return np.log(numbers(value)) / np.log(base)


def _numeric(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values, **options: function(*map(numbers, values), **options)


def _statistic(method: str, value: pd.Series, *args: Any, _state: State, **_: Any) -> float:
    if "value" not in _state:
        _state["value"] = float(getattr(numbers(value), method)(*args))
    return float(_state["value"])


def _basis(name: str, value: pd.Series, *args: Any, _state: State, **options: Any) -> Any:
    """Apply one of formulaic's stateful transforms to the rows that have a value."""
    from formulaic.transforms import TRANSFORMS

    column = numbers(value)
    finite = np.isfinite(column.to_numpy())
    known = column.to_numpy()[finite] if finite.any() else np.zeros(1)
    if name == "bs":
        options.setdefault("extrapolation", "extend")
    if name == "ns":
        knots = options.get("knots")
        if knots is None:
            df = args[0] if args else options.get("df", 1)
            knots = np.quantile(known, np.linspace(0, 1, df + 1)[1:-1]).tolist()
        name, args = "cr", ()
        options = {"knots": _state.setdefault("inner", knots), "constraints": "center"}
    result = TRANSFORMS[name](known, *args, _state=_state, **options)
    result = getattr(result, "__wrapped__", result)
    matrix = np.column_stack(list(result.values())) if isinstance(result, dict) else result
    full = np.full((len(column), *matrix.shape[1:]), np.nan)
    full[finite] = matrix[: finite.sum()]
    kind = pd.Series if full.ndim == 1 else pd.DataFrame
    return kind(full, index=column.index)


_ELEMENTWISE = (
    "abs sqrt exp log2 log10 log1p expm1 floor ceil sign sin cos tan tanh arcsinh square "
    "cbrt power round clip minimum maximum"
)

PLAIN: dict[str, Callable[..., Any]] = {
    **{name: _numeric(getattr(np, name)) for name in _ELEMENTWISE.split()},
    "I": lambda value: value,
    "c": lambda *values: list(values),
    "log": _log,
    "ceiling": _numeric(np.ceil),
    "asinh": _numeric(np.arcsinh),
    "pmin": lambda *values: reduce(np.minimum, map(numbers, values)),
    "pmax": lambda *values: reduce(np.maximum, map(numbers, values)),
    "ifelse": _ifelse,
    "where": _ifelse,
    "cut": _cut,
    "ordered": partial(_factor, ordered=True),
    "as_numeric": _as_numeric,
    "as_integer": lambda value: np.trunc(_as_numeric(value)),
    "as_logical": truth,
    "fillna": lambda value, fill: clean(value.astype(object).where(value.notna(), fill)),
    "between": lambda value, low, high: truth(
        numbers(value).between(low, high).astype(float).mask(value.isna())
    ),
    "Treatment": lambda reference=None, base=None: base if reference is None else reference,
    **dict.fromkeys(("is_na", "isna", "isnan", "isnull"), lambda value: value.isna()),
    **dict.fromkeys(("notna", "notnull"), lambda value: value.notna()),
}

# These learn from the fitted rows, and apply what they learned to new rows.
STATEFUL: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("C", "factor", "as_factor", "as_character", "relevel"), _relevel),
    **{name: partial(_basis, name) for name in ("bs", "ns", "cr", "cc", "poly", "scale", "center")},
    **{name: partial(_statistic, name) for name in ("mean", "median", "min", "max", "quantile")},
    **dict.fromkeys(("sd", "std"), partial(_statistic, "std")),
}
