"""One variable of a formula, such as `age` or `I(log(inc)^2)`.

Expressions are interpreted, not handed to `eval`: `^`, `&` and `!` get R's meaning and
precedence, a comparison with a missing value is missing, and a saved formula cannot run code.
"""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from crsstat.errors import CRSError, suggestion
from crsstat.rules import Condition
from crsstat.rules.columns import clean, column_of, is_dates, is_levels, plain
from crsstat.rules.condition import PLAIN_NAME, quote_name
from crsstat.study.functions import PLAIN, STATEFUL, State, numbers, truth

STRING = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
TICKED = r"`(?:[^`]|``)*`"
_TOKEN = re.compile(
    rf"""(?P<quoted>\bQ\(\s*(?:{STRING})\s*\)) | (?P<string>{STRING}) | (?P<ticked>{TICKED})
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) | (?P<member>\.{PLAIN_NAME})
      | (?P<name>{PLAIN_NAME})(?P<after>\s*(?:\(|=(?!=)))?
      | (?P<operator>%in%|%%|%/%|!=|&&|\|\||[\^&|!~{{}}\n])""",
    re.VERBOSE,
)
_OPERATORS = {"^": "**", "%in%": " in ", "%%": "%", "%/%": "//", "!=": "!=", "{": "(", "}": ")"}
_OPERATORS |= {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "\n": " "}
_OPERATORS |= {"!": " not ", "~": " not "}
_CONSTANTS: dict[str, Any] = {"TRUE": True, "FALSE": False, "T": True, "F": False, "pi": np.pi}
_CONSTANTS |= {"NA": np.nan, "nan": np.nan, "Inf": np.inf, "inf": np.inf}
_CONSTANTS |= {"int": "as_integer", "float": "as_numeric", "bool": "as_logical", "str": "factor"}
_SYNTAX = {"and", "or", "not", "in", "True", "False", "None"}
_ARITHMETIC = {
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


@dataclass(frozen=True)
class Expression:
    """A column, or a computation on columns. Two are equal when they compute the same way."""

    text: str = field(compare=False)
    source: str
    columns: tuple[str, ...]
    borrowed: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @property
    def is_column(self) -> bool:
        """Whether this is a bare column."""
        return self.source == "_0"

    @property
    def is_factor(self) -> bool:
        """Whether this asks for one column to be treated as unordered levels."""
        pattern = r"(relevel\()?(C|factor|as_factor|as_character|relevel)\(_0[,)]"
        return len(self.columns) == 1 and re.match(pattern, self.source) is not None

    @property
    def may_be_missing(self) -> bool:
        """Whether the expression makes missing values on purpose."""
        return re.search(r"\b(NA|nan|None|cut)\b", self.source) is not None

    def evaluate(self, frame: pd.DataFrame, state: State | None = None) -> pd.Series | pd.DataFrame:
        """Compute a cleaned column, or a frame of numbers for a spline or polynomial.

        What a transform learns (knots, means) is put in `state`, and reused if already there.
        """
        columns = [column_of(frame, name) for name in self.columns]
        if self.is_column:
            return columns[0]
        interpreter = _Interpreter(columns, self.borrowed, {} if state is None else state)
        try:
            with np.errstate(all="ignore"):
                value = interpreter.run(ast.parse(self.source, mode="eval").body)
            if not isinstance(value, (pd.Series, pd.DataFrame)):
                raise ValueError("it does not give a value for each row")
        except (ValueError, TypeError, ArithmeticError, AttributeError, RecursionError) as error:
            reason = str(error).rstrip(".")
            raise CRSError(
                f"Cannot compute `{self.text}`: {reason}. Correct it, or compute it as a column."
            ) from None
        return clean(value) if isinstance(value, pd.Series) else value


def column_expression(name: str) -> Expression:
    """The expression for a bare column."""
    return Expression(name, "_0", (name,))


def compile_expression(text: str, columns: Collection[str], scope: Mapping[str, Any]) -> Expression:
    """Translate R or Python spelling, taking constants and functions of the user's from `scope`."""
    used: list[str] = []
    borrowed: dict[str, Any] = {}

    def column(name: str) -> str:
        if name not in columns:
            raise CRSError(f"The data has no column {name!r}. {suggestion(name, columns)}")
        if name not in used:
            used.append(name)
        return f"_{used.index(name)}"

    def name(word: str, after: str) -> str:
        called, parts = after.endswith("("), word.split(".")
        if after.endswith("=") or word in _SYNTAX:
            return word.replace(".", "_") + after
        for length in range(len(parts) - called, 0, -1):
            if ".".join(parts[:length]) in columns:
                return ".".join([column(".".join(parts[:length])), *parts[length:]]) + after
        known = re.sub(r"^(np|numpy|pd|math|splines)\.", "", word).replace(".", "_")
        known = {"contr_treatment": "Treatment"}.get(known, known)
        if known in ((*PLAIN, *STATEFUL) if called else _CONSTANTS):
            return known + after
        key = word.replace(".", "_")
        borrowed[key] = _borrow(word, called, scope, columns)
        return key + after

    def translate(match: re.Match[str]) -> str:
        if match["quoted"]:
            return column(ast.literal_eval(match["quoted"][2:-1].strip()))
        if match["ticked"]:
            return column(match["ticked"][1:-1].replace("``", "`"))
        if match["name"]:
            return name(match["name"], match["after"] or "")
        return _OPERATORS[match["operator"]] if match["operator"] else match[0]

    text = " ".join(text.split()) if "\n" in text else text.strip()
    if re.fullmatch(PLAIN_NAME, text):
        column(text)
        return column_expression(text)
    try:
        source = ast.unparse(ast.parse(_TOKEN.sub(translate, text).strip(), mode="eval"))
    except (SyntaxError, RecursionError):
        spaced = next((c for c in columns if c in text and quote_name(c) != c), None)
        remedy = f"Write that column as {quote_name(spaced)}." if spaced else "Check its spelling."
        raise CRSError(f"Cannot read `{text}` in the formula. {remedy}") from None
    if not used:
        raise CRSError(f"`{text}` in the formula uses no column of the data. Remove it.")
    if source == "_0":
        return column_expression(used[0])
    return Expression(text, source, tuple(used), borrowed)


def _borrow(word: str, called: bool, scope: Mapping[str, Any], columns: Collection[str]) -> Any:
    """A function or constant from where `crs` was called. Never a column: it would not align."""
    first, *rest = word.split(".")
    value = scope.get(word.replace(".", "_"), scope.get(first))
    if word.replace(".", "_") not in scope:
        value = reduce(lambda owner, part: getattr(owner, part, None), rest, value)
    if called:
        if not callable(value):
            known = suggestion(word, [*PLAIN, *STATEFUL], "functions")
            raise CRSError(f"The formula calls {word}(), which is not defined. {known}")
        return value
    if isinstance(value, (list, tuple)) and len(value) <= 1_000:
        return [plain(item) for item in value]
    if isinstance(value, (str, int, float, np.number)):
        return plain(value)
    raise CRSError(f"The data has no column {word!r}. {suggestion(word, columns)}")


@dataclass
class _Interpreter:
    columns: list[pd.Series]
    borrowed: Mapping[str, Any]
    state: State

    def run(self, node: ast.AST) -> Any:
        match node:
            case ast.Constant(value=value):
                return np.nan if value is None else value
            case ast.Name(id=name) if re.fullmatch(r"_\d+", name):
                return self.columns[int(name[1:])]
            case ast.Name(id=name) if name in self.borrowed or name in _CONSTANTS:
                return {**_CONSTANTS, **self.borrowed}[name]
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self.run(item) for item in items]
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return truth(self.run(operand)) ^ True
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return numbers(self.run(operand)) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                sides = [numbers(self.run(side)) for side in (left, right)]
                if any(isinstance(side, (str, list)) for side in sides):
                    raise ValueError("it does arithmetic on text or a list")
                return _ARITHMETIC[type(op)](*sides)  # type: ignore[operator]
            case ast.BoolOp(op=op, values=values):
                join = operator.and_ if isinstance(op, ast.And) else operator.or_
                return reduce(join, [truth(self.run(value)) for value in values])
            case ast.Compare(left=left, ops=ops, comparators=others):
                sides = [self.run(side) for side in (left, *others)]
                return reduce(operator.and_, map(_compare, ops, sides, sides[1:]))
            case ast.Attribute(value=ast.Attribute(value=owner, attr="dt"), attr=part) if (
                part in _DATE_PARTS
            ):
                return getattr(self.run(owner).dt, part)
            case ast.Call():
                return self.call(node)
        raise ValueError("it uses syntax that formulas do not support")

    def call(self, node: ast.Call) -> Any:
        args = [self.run(arg) for arg in node.args]
        options = {str(k.arg): self.run(k.value) for k in node.keywords}
        name = getattr(node.func, "id", "")
        if isinstance(node.func, ast.Attribute):
            name, args = node.func.attr, [self.run(node.func.value), *args]
        if name == "isin":
            return _compare(ast.In(), *args)
        if name == "astype":
            name = _CONSTANTS.get(args[1], "factor" if args[1] == "category" else args[1])
            args = args[:1]
        if name in STATEFUL:
            learned = self.state.setdefault(f"{node.col_offset}:{node.end_col_offset}", {})
            return STATEFUL[name](*args, _state=learned, **options)
        function: Callable[..., Any] | None = PLAIN.get(name) or self.borrowed.get(name)
        if not callable(function):
            raise ValueError(f"{name}() is not available here")
        value = function(*args, **options)
        if isinstance(value, (np.ndarray, pd.Categorical)) and value.ndim == 1:
            return pd.Series(value, index=self.columns[0].index)
        return value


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
