"""The formula's terms as a matrix of finite numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from crsstat.columns import Value, as_levels, column_of, is_dates, is_levels, numbers, text_as_dates
from crsstat.errors import CRSError, count
from crsstat.formula.bases import BASES, State
from crsstat.formula.expression import Expression
from crsstat.formula.memory import memory_limit
from crsstat.formula.terms import Term

MAX_COLUMNS = 3_000
MAX_CELLS = 1_000_000_000
# Measured copies of the matrix at a fit's peak. Without a split, γ is fitted to every row.
_COPIES, _COPIES_UNSPLIT = 5, 14
NO_LEVEL = "(missing)"
_BASIS, _FEW_ROWS = re.compile(rf"({'|'.join(BASES)})\("), 2_000


@dataclass(frozen=True)
class Encoding:
    """What one variable learned from the fitted rows.

    `levels` is None for numbers, whose gaps take the means in `fill`. For levels, `fill`
    holds the code of the commonest one, which stands in for any that was not seen.
    """

    expression: Expression
    levels: tuple[Value, ...] | None
    fill: tuple[float, ...]
    dates: bool = False
    state: State = field(default_factory=dict)

    @property
    def width(self) -> int:
        """The most columns that the variable can take."""
        return len(self.fill if self.levels is None else self.levels)


@dataclass(frozen=True)
class Matrix:
    """A model matrix without its intercept.

    `unseen` counts, for each variable, the rows with a level or a gap that the fitted rows
    lacked. `undefined` marks, for each variable, the rows where it is infinite or impossible.
    `terms` names each column's term.
    """

    values: np.ndarray
    names: tuple[str, ...]
    unseen: dict[str, int]
    undefined: dict[str, np.ndarray] = field(default_factory=dict)
    terms: tuple[str, ...] = ()


@dataclass(frozen=True)
class MatrixSpec:
    """A recipe that turns any frame into the same columns.

    `terms` index into `encodings`. Each column in `gaps` gets an indicator of being missing.
    """

    encodings: tuple[Encoding, ...]
    terms: tuple[tuple[int, ...], ...]
    gaps: tuple[str, ...]

    def __post_init__(self) -> None:
        # The positions are written into a formula, which formulaic would run as code.
        for term in self.terms:
            if not all(type(p) is int and 0 <= p < len(self.encodings) for p in term):
                raise ValueError("a term names no encoding")

    def matrix(self, frame: pd.DataFrame) -> Matrix:
        """Build the matrix, with formulaic's contrasts and interactions."""
        import formulaic

        data: dict[str, Any] = {}
        bases: dict[str, Any] = {}
        unseen: dict[str, int] = {}
        undefined: dict[str, np.ndarray] = {}
        for position, encoding in enumerate(self.encodings):
            expression = encoding.expression
            value = expression.evaluate(frame, encoding.state)
            if encoding.levels is not None:
                data[f"v{position}"], new = _level_codes(value, encoding)
                unseen |= {expression.text: new} if new else {}
                continue
            table = _read_numbers(value, encoding)
            if not np.isfinite(table).all():
                wrong = expression.undefined(table, frame)
                undefined |= {expression.text: wrong} if wrong.any() else {}
                lacking = int((np.isnan(table).any(axis=1) & ~wrong).sum())
                if (
                    lacking
                    and not expression.may_be_missing
                    and not set(expression.columns) & set(self.gaps)
                ):
                    unseen[expression.text] = lacking
                table = np.where(np.isfinite(table), table, encoding.fill)
            if isinstance(value, pd.DataFrame):
                bases[f"v{position}"] = dict(enumerate(table.T, start=1))
            else:
                data[f"v{position}"] = table[:, 0]
        if not bases and all(len(term) == 1 for term in self.terms) and self._all_numbers():
            # Nothing to code or multiply, and formulaic would only copy the columns twice.
            values = np.array(list(data.values())).reshape(len(data), len(frame)).T
            coded = list(data)
        else:
            terms = ["1", *(":".join(f"v{position}" for position in term) for term in self.terms)]
            table = pd.DataFrame(data, index=pd.RangeIndex(len(frame)), copy=False)
            built: Any = formulaic.Formula(" + ".join(terms)).get_model_matrix(
                table, context=bases, output="numpy", na_action="ignore"
            )
            values = np.asarray(built, dtype=float)[:, 1:]
            coded = list(built.model_spec.column_names[1:])
        names = [self._name(name) for name in coded]
        owners = [self._term(name) for name in coded]
        if self.gaps:
            absent = [column_of(frame, name).isna().to_numpy() for name in self.gaps]
            values = np.column_stack([values, *absent])
            names += [f"{name}[missing]" for name in self.gaps]
        return Matrix(values, tuple(names), unseen, undefined, (*owners, *names[len(owners) :]))

    def _term(self, coded: str) -> str:
        """The term that a column belongs to. An interaction's column may omit a factor."""
        held = {int(position) for position in re.findall(r"v(\d+)", coded)}
        term = min((term for term in self.terms if held <= set(term)), key=len)
        return ":".join(self.encodings[position].expression.text for position in term)

    def _all_numbers(self) -> bool:
        return all(encoding.levels is None for encoding in self.encodings)

    def _name(self, coded: str) -> str:
        def restore(match: re.Match[str]) -> str:
            encoding = self.encodings[int(match[1])]
            if match[3] is None:
                return encoding.expression.text
            part = match[3] if encoding.levels is None else encoding.levels[int(match[3])]
            return f"{encoding.expression.text}[{match[2] or ''}{part}]"

        return re.sub(r"v(\d+)(?:\[(T\.)?(\d+)\])?", restore, coded)


def learn_matrix_spec(terms: Sequence[Term], frame: pd.DataFrame, rows: np.ndarray) -> MatrixSpec:
    """Learn levels, knots and fill values from some rows of a frame."""
    expressions = list(dict.fromkeys(factor for term in terms for factor in term))
    encodings, gaps, subset = [], set(), frame[rows]
    for expression in expressions:
        encoding, has_gaps = _learn(expression, subset)
        encodings.append(encoding)
        if has_gaps:
            gaps |= {name for name in expression.columns if subset[name].hasnans}
    position = {expression: index for index, expression in enumerate(expressions)}
    indexed = tuple(tuple(position[factor] for factor in term) for term in terms)
    widths = [math.prod(encodings[index].width for index in term) for term in indexed]
    _check_size(terms, widths, rows)
    return MatrixSpec(tuple(encodings), indexed, tuple(sorted(gaps)))


def check_basis_size(terms: Sequence[Term], frame: pd.DataFrame) -> None:
    """Refuse splines that are too large before computing them. A few rows show their width."""
    wide = [term for term in terms if any(_BASIS.match(factor.source) for factor in term)]
    if wide and len(frame) > 10 * _FEW_ROWS:
        learn_matrix_spec(wide, frame, np.arange(len(frame)) % (len(frame) // _FEW_ROWS) == 0)


def _check_size(terms: Sequence[Term], widths: list[int], rows: np.ndarray) -> None:
    """Refuse a matrix that is too large, before any of it is built."""
    cells = sum(widths) * len(rows)
    needed = 8 * cells * (_COPIES_UNSPLIT if rows.all() else _COPIES)
    if sum(widths) > MAX_COLUMNS or cells > MAX_CELLS:
        cause = f"the limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells"
    elif needed > (limit := memory_limit()):
        cause = (
            f"that takes about {needed / 1e9:,.1f} GB, with only {limit / 1e9:,.1f} GB of memory"
        )
    else:
        return
    widest = ":".join(factor.text for factor in terms[int(np.argmax(widths))])
    remedy = f"The widest is `{widest}` ({max(widths):,}): group its levels, or leave it out."
    raise CRSError(
        f"The terms need {sum(widths):,} columns for {count(len(rows), 'row')}, and {cause}. "
        + (remedy if max(widths) > 1 else "Use fewer terms, or a sample of the rows.")
    )


def _learn(expression: Expression, frame: pd.DataFrame) -> tuple[Encoding, bool]:
    state: State = {}
    value = expression.evaluate(frame, state)
    if isinstance(value, pd.Series) and is_levels(value):
        tally = np.bincount(value.cat.codes.to_numpy().astype(int) + 1)
        seen = [code for code in (*range(1, len(tally)), 0) if tally[code]]
        if tally[0] and NO_LEVEL in value.cat.categories:
            seen = [code for code in seen if not code or value.cat.categories[code - 1] != NO_LEVEL]
        levels = tuple(value.cat.categories[code - 1] if code else NO_LEVEL for code in seen)
        return Encoding(expression, levels, (int(np.argmax(tally[seen])),), state=state), False
    table = _as_numbers(value)
    known = np.isfinite(table)
    means = np.where(known, table, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    dates = isinstance(value, pd.Series) and value.dtype.kind == "M"
    return Encoding(expression, None, tuple(means.tolist()), dates, state), not known.all()


def _as_numbers(value: pd.Series | pd.DataFrame) -> np.ndarray:
    if isinstance(value, pd.Series) and value.dtype == np.float64:
        return value.to_numpy()[:, None]
    return (
        value.to_numpy() if isinstance(value, pd.DataFrame) else numbers(value).to_numpy()[:, None]
    )


def _read_numbers(value: pd.Series | pd.DataFrame, encoding: Encoding) -> np.ndarray:
    if encoding.dates and is_levels(value):
        value = text_as_dates(value)
    if isinstance(value, pd.Series) and is_dates(value) != encoding.dates and value.notna().any():
        raise _changed_kind(
            encoding, *(("dates", "numbers") if encoding.dates else ("numbers", "dates"))
        )
    try:
        return _as_numbers(value)
    except ValueError:
        raise _changed_kind(encoding, "numbers", "text") from None


def _level_codes(value: pd.Series, encoding: Encoding) -> tuple[pd.Categorical, int]:
    levels = encoding.levels or ()
    value = as_levels(value).cat.remove_unused_categories()
    held = list(value.cat.categories)
    if held and levels[0] != NO_LEVEL and isinstance(held[0], str) != isinstance(levels[0], str):
        kinds = ("numbers", "text") if isinstance(held[0], str) else ("text", "numbers")
        raise _changed_kind(encoding, *kinds)
    position = {level: code for code, level in enumerate(levels)}
    codes = np.array([position.get(level, -1) for level in (*held, NO_LEVEL)])
    codes = codes[value.cat.codes.to_numpy()]
    known = np.where(codes < 0, int(encoding.fill[0]), codes)
    return pd.Categorical.from_codes(known, range(len(levels))), int((codes < 0).sum())


def _changed_kind(encoding: Encoding, before: str, now: str) -> CRSError:
    return CRSError(
        f"`{encoding.expression.text}` held {before} when the model was fitted and holds {now} "
        "here. Convert the column."
    )
