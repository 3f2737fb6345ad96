"""Computing a formula's expression from its syntax tree.

Nothing is handed to `eval`, so a comparison with a missing value can be missing, and a
saved formula cannot run code.
"""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from crsstat.columns import clean, is_dates, is_levels, numbers
from crsstat.formula.bases import State
from crsstat.formula.functions import FACTORS, PLAIN, STATEFUL, truth
from crsstat.rules import Condition

CONSTANTS: dict[str, Any] = {"TRUE": True, "FALSE": False, "T": True, "F": False, "pi": np.pi}
CONSTANTS |= {"NA": np.nan, "nan": np.nan, "Inf": np.inf, "inf": np.inf}
CONSTANTS |= {"int": "as_integer", "float": "as_numeric", "bool": "as_logical", "str": "factor"}
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: np.float_power,
}
_COMPARISONS = {
    ast.Eq: ("==", operator.eq),
    ast.NotEq: ("!=", operator.ne),
    ast.Lt: ("<", operator.lt),
    ast.LtE: ("<=", operator.le),
    ast.Gt: (">", operator.gt),
    ast.GtE: (">=", operator.ge),
}
_DATE_PARTS = {"year", "quarter", "month", "day", "dayofweek", "weekday", "dayofyear", "hour"}


@dataclass
class Interpreter:
    """Runs a tree on its columns. When `strict`, levels that it names must occur.

    `clocks` are the columns as their own clocks show them, for a date's parts and for comparing
    it with a written date. In `columns`, times of several zones share one clock.
    """

    columns: list[pd.Series]
    clocks: list[pd.Series]
    borrowed: Mapping[str, Any]
    state: State
    strict: bool

    def run(self, node: ast.AST) -> Any:
        match node:
            case ast.Constant(value=value):
                return np.nan if value is None else value
            case ast.Name(id=name) if re.fullmatch(r"_\d+", name):
                return self.columns[int(name[1:])]
            case ast.Name(id=name) if name in self.borrowed or name in CONSTANTS:
                return {**CONSTANTS, **self.borrowed}[name]
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self.run(item) for item in items]
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return truth(self.run(operand)) ^ True
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return numbers(self.run(operand)) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return _arithmetic(op, self.run(left), self.run(right))
            case ast.BoolOp(op=op, values=values):
                join = operator.and_ if isinstance(op, ast.And) else operator.or_
                return reduce(join, [truth(self.run(value)) for value in values])
            case ast.Compare(left=left, ops=ops, comparators=others):
                written = any(isinstance(side, ast.Constant) for side in (left, *others))
                run = self.on_clock if written else self.run
                sides = [run(side) for side in (left, *others)]
                return reduce(operator.and_, map(_compare, ops, sides, sides[1:]))
            case ast.Attribute(value=ast.Attribute(value=owner, attr="dt"), attr=part) if (
                part in _DATE_PARTS
            ):
                return getattr(self.on_clock(owner).dt, part)
            case ast.Call():
                return self.call(node)
        raise ValueError("it uses syntax that formulas do not support")

    def on_clock(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Name):
            return replace(self, columns=self.clocks).run(node)
        return self.run(node)

    def call(self, node: ast.Call) -> Any:
        args = [self.run(arg) for arg in node.args]
        options = {str(k.arg): self.run(k.value) for k in node.keywords}
        name = getattr(node.func, "id", "")
        if isinstance(node.func, ast.Attribute):
            name, args = node.func.attr, [self.run(node.func.value), *args]
            if name == "where":
                # pandas' x.where(test, other) keeps x where the test holds.
                args = [args[1], args[0], *(args[2:] or [np.nan])]
        if name == "isin":
            return _compare(ast.In(), *args)
        if name == "astype":
            name = CONSTANTS.get(args[1], "factor" if args[1] == "category" else args[1])
            args = args[:1]
        if name in FACTORS:
            return FACTORS[name](*args, _strict=self.strict, **options)
        if name in STATEFUL:
            learned = self.state.setdefault(f"{node.col_offset}:{node.end_col_offset}", {})
            return STATEFUL[name](*args, _state=learned, **options)
        function: Callable[..., Any] | None = PLAIN.get(name) or self.borrowed.get(name)
        if not callable(function):
            raise ValueError(
                f"{name}() is not built in, and a saved fit holds no function of yours"
            )
        value = function(*args, **options)
        if isinstance(value, (np.ndarray, pd.Categorical)) and value.ndim == 1:
            return pd.Series(value, index=self.columns[0].index)
        if isinstance(value, pd.Series) and not value.index.equals(self.columns[0].index):
            raise ValueError(f"{name}() does not keep the rows and their order")
        return value


def _arithmetic(op: ast.operator, left: Any, right: Any) -> Any:
    dated = all(isinstance(side, pd.Series) and is_dates(side) for side in (left, right))
    if dated and isinstance(op, ast.Sub):
        # Days since 1970 are rounded, which would put a follow-up just short of its horizon.
        elapsed = clean(left).to_numpy() - clean(right).to_numpy()
        return pd.Series(elapsed / np.timedelta64(1, "D"), index=left.index)
    return _ARITHMETIC[type(op)](numbers(left), numbers(right))


def _compare(op: ast.cmpop, left: Any, right: Any) -> pd.Series:
    if isinstance(op, (ast.In, ast.NotIn)):
        values = right if isinstance(right, list) else [right]
        return _test(left, "in" if isinstance(op, ast.In) else "not in", tuple(values))
    if type(op) not in _COMPARISONS:
        raise ValueError("it uses `is`; write is.na(x) or ==")
    symbol, compare = _COMPARISONS[type(op)]
    if not isinstance(left, pd.Series):
        left, right, symbol = right, left, symbol.translate(str.maketrans("<>", "><"))
    if not isinstance(right, pd.Series):
        return _test(left, symbol, right)
    left, right = clean(left), clean(right)
    if symbol in ("==", "!=") and is_levels(left) and is_levels(right):
        result = compare(left.astype(object), right.astype(object))
    else:
        result = compare(numbers(left), numbers(right))
    return result.astype("boolean").mask(left.isna() | right.isna())


def _test(column: pd.Series, op: str, value: Any) -> pd.Series:
    column, name = clean(column), str(column.name or "value")
    if isinstance(value, float) and np.isnan(value):
        raise ValueError("it compares with a missing value; write is.na(x)")
    if is_dates(column) and isinstance(value, float):
        column = numbers(column)
    passes = Condition(name, op, value).mask(column.to_frame(name))
    return pd.Series(passes, index=column.index, dtype="boolean").mask(column.isna())
