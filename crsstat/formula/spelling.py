"""R's and Python's spellings of an expression, translated into one.

`^`, `&`, `|`, `!`, `%in%` and `%%` get R's meaning and precedence.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Mapping
from functools import reduce
from typing import Any

import numpy as np

from crsstat.columns import plain
from crsstat.errors import CRSError, suggestion
from crsstat.formula.expression import Expression, column_expression
from crsstat.formula.functions import FUNCTIONS
from crsstat.formula.interpreter import CONSTANTS
from crsstat.rules.condition import PLAIN_NAME, quote_name

STRING = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
TICKED = r"`(?:[^`]|``)*`"
_TOKEN = re.compile(
    rf"""(?P<quoted>\bQ\(\s*(?:{STRING})\s*\)) | (?P<string>{STRING}) | (?P<ticked>{TICKED})
      | (?P<sequence>-?\d{{1,15}}\s*:\s*-?\d{{1,15}})
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L? | (?P<member>\.{PLAIN_NAME})
      | (?P<name>{PLAIN_NAME})(?P<after>\s*(?:\(|=(?!=)))?
      | (?P<operator>%in%|%%|%/%|!=|&&|\|\||[\^&|!~{{}}\n])""",
    re.VERBOSE,
)
_OPERATORS = {"^": "**", "!=": "!=", "{": "(", "}": ")"}
_OPERATORS |= {op: f" @ {op!r} @ " for op in ("%in%", "%%", "%/%")}
_OPERATORS |= {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "\n": " "}
_OPERATORS |= {"!": " not ", "~": " not "}
_SYNTAX = {"and", "or", "not", "in", "True", "False", "None"}
_RENAMED = {"contr.treatment": "Treatment", "np.std": "np_std", "numpy.std": "np_std"}
# What other packages write as a term.
_ELSEWHERE = {
    "Surv": "Surv(time, event) can only be the whole outcome.",
    "index": "index(a, b, -c) can only be the whole outcome.",
    "strata": "Give the strata as blocks= or, if they are a survey's sampling strata, as strata=.",
    "cluster": "Give the clusters as cluster=.",
    "i": "Write factor(x) for a column of codes.",
    "s": "Write ns(x, 3) for a smooth curve.",
}
_MAX_LISTED = 1_000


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
        known = _RENAMED.get(word, known)
        if known in (FUNCTIONS if called else CONSTANTS):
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
        if match["sequence"]:
            return _sequence(match["sequence"])
        return _OPERATORS[match["operator"]] if match["operator"] else match["number"] or match[0]

    text = " ".join(text.split()) if "\n" in text else text.strip()
    if re.fullmatch(PLAIN_NAME, text) and (text in columns or ".dt." not in text):
        column(text)
        return column_expression(text)
    try:
        tree = ast.parse(_TOKEN.sub(translate, text).strip(), mode="eval")
        source = ast.unparse(_Percent().visit(tree))
    except CRSError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError):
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
            known = _ELSEWHERE.get(word) or suggestion(word, FUNCTIONS, "functions")
            raise CRSError(f"The formula calls {word}(), which is not defined. {known}")
        return value
    if isinstance(value, (list, tuple)) and len(value) <= _MAX_LISTED:
        return [plain(item) for item in value]
    if isinstance(value, (str, int, float, np.number)):
        return plain(value)
    raise CRSError(f"The data has no column {word!r}. {suggestion(word, columns)}")


class _Percent(ast.NodeTransformer):
    """Turns `a @ 'op' @ b` into R's `a %op% b`, which binds tighter than `*` and `/`."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        match self.generic_visit(node):
            case ast.BinOp(
                ast.BinOp(left, ast.MatMult(), ast.Constant(op)) as marked, ast.MatMult(), right
            ):
                match left:
                    # Brackets leave no node, but they make the product start later.
                    case ast.BinOp(first, ast.Mult() | ast.Div() as outer, second) if (
                        left.col_offset == marked.col_offset
                    ):
                        joined: ast.expr = ast.BinOp(first, outer, _joined(second, op, right))
                    case _:
                        joined = _joined(left, op, right)
                return ast.copy_location(joined, node)
        return node


def _joined(left: ast.expr, op: object, right: ast.expr) -> ast.expr:
    if op == "%in%":
        return ast.Compare(left, [ast.In()], [right])
    return ast.BinOp(left, ast.Mod() if op == "%%" else ast.FloorDiv(), right)


def _sequence(text: str) -> str:
    """R's `1:3` as a list."""
    first, last = map(int, text.split(":"))
    if abs(last - first) >= _MAX_LISTED:
        raise CRSError(f"`{text}` lists more than {_MAX_LISTED:,} numbers. Use >= and <=.")
    step = 1 if first <= last else -1
    return str(list(range(first, last + step, step)))
