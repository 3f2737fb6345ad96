"""The rows that an analysis can use, checked, with every other row counted."""

from __future__ import annotations

import hashlib
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from crsstat.errors import CRSError, check_choice, check_number, count, listing
from crsstat.rules.columns import as_levels, clean, column_of, is_dates, is_levels
from crsstat.study.coding import code_arms, code_outcome
from crsstat.study.expression import Expression
from crsstat.study.formula import Formula, columns_in, parse_formula
from crsstat.study.functions import numbers as as_numbers


@dataclass(frozen=True)
class Request:
    """The arguments of `crs` that say what the data mean."""

    formula: str
    treated: Any = None
    control: Any = None
    event: Any = None
    family: str = "auto"
    direction: str = "higher"
    adjust: str | Sequence[str] | None = None
    weights: Any = None
    cluster: Any = None
    propensity: Any = None
    test: Any = None
    missing: str = "keep"
    scope: Mapping[str, Any] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class Sample:
    """The usable rows. `used` marks them in the data; everything else has a row for each.

    `frame` holds the cleaned columns that the terms and rules read. `weights` have mean 1,
    `clusters` count from 0, and `propensity` is the known one. `sources` says in words
    where those three came from.
    """

    formula: Formula
    used: np.ndarray
    frame: pd.DataFrame
    outcome: np.ndarray
    treated: np.ndarray
    family: str
    direction: str
    weights: np.ndarray | None
    clusters: np.ndarray | None
    propensity: np.ndarray | None
    event_name: str | None
    treated_name: str
    control_name: str
    sources: dict[str, str | None]
    dropped: dict[str, int]

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def mass(self) -> np.ndarray:
        """The weights, or ones when there are none."""
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def sign(self) -> int:
        """What turns an effect into a benefit: -1 when a lower outcome is sought."""
        return 1 if self.direction == "higher" else -1

    def fingerprint(self) -> str:
        """A short hash of every value that the analysis reads."""
        digest = hashlib.sha256()
        for name, column in self.frame.items():
            digest.update(str(name).encode())
            if is_levels(column):
                digest.update(repr(list(column.cat.categories)).encode())
                column = column.cat.codes
            values = (as_numbers(column) if is_dates(column) else column).to_numpy(float)
            digest.update(np.where(np.isnan(values), np.inf, values).astype("<f8").tobytes())
        for part in (self.outcome, self.treated, self.weights, self.clusters, self.propensity):
            digest.update(b"-" if part is None else part.astype("<f4").tobytes())
        return digest.hexdigest()[:16]


def usable_rows(data: pd.DataFrame, request: Request, rule_columns: Sequence[str] = ()) -> Sample:
    """Read the formula, code the outcome and the arms, and drop what cannot be used."""
    check_choice("family", request.family, ("auto", "binomial", "gaussian"))
    check_choice("direction", request.direction, ("higher", "lower"))
    check_choice("missing", request.missing, ("keep", "drop", "raise"))
    if data.empty:
        raise CRSError(f"The data has {count(len(data), 'row')}. Check the file or the filter.")
    design_columns = (request.weights, request.cluster, request.propensity, request.test)
    reserved = [name for given in design_columns for name in _columns_behind(given, data)]
    columns = dict.fromkeys(data.columns)
    formula = parse_formula(request.formula, request.adjust, columns, reserved, request.scope)
    _check_rule_columns(formula, rule_columns)
    names = sorted({*columns_in(formula.terms + formula.adjust), *rule_columns})
    positional = data.reset_index(drop=True)
    # pandas would deep-copy a file's labels at every step.
    positional.attrs = {}
    frame = pd.DataFrame(
        {name: column_of(positional, name) for name in names}, index=positional.index, copy=False
    )

    rows = _Rows(len(data))
    weights = _weights(request.weights, data, rows)
    clusters = None
    if request.cluster is not None:
        clusters = per_row("cluster", request.cluster, data)
        rows.drop(clusters.isna(), "missing cluster")
    treatment = _variable(formula.treatment, positional, rows, "treatment")
    treated_level = request.treated
    if treated_level is None and request.control is None:
        treated_level = _coded_one(data, formula.treatment, treatment)
    arms = code_arms(
        treatment, formula.treatment.text, treated_level, request.control, _swap_hint(formula)
    )
    treated = rows.spread(arms.treated)
    rows.drop(rows.spread(~arms.treated & ~arms.control), "other arms")
    before = rows.kept.copy()
    outcome = _variable(formula.outcome, positional, rows, "outcome")
    before &= rows.kept
    _apply_missing_policy(frame, request.missing, rows)
    used = rows.kept
    if treated[used].all() or not treated[used].any():
        raise CRSError(f"Only one arm is left after dropping rows ({rows}). Both are needed.")

    outcome = outcome[used[before]]
    event = _coded_one(data, formula.outcome, outcome) if request.event is None else request.event
    values, family, event = code_outcome(outcome, formula.outcome.text, event, request.family)
    frame = frame if used.all() else frame[used].reset_index(drop=True)
    _check_terms(formula, frame)
    return Sample(
        formula=formula,
        used=used,
        frame=frame,
        outcome=values,
        treated=treated[used],
        family=family,
        direction=request.direction,
        weights=None if weights is None else _mean_one(weights[used]),
        clusters=None if clusters is None else _cluster_codes(clusters[used]),
        propensity=_propensity(request.propensity, data, used),
        event_name=event,
        treated_name=arms.treated_name,
        control_name=arms.control_name,
        sources={n: _source(getattr(request, n)) for n in ("weights", "cluster", "propensity")},
        dropped=rows.dropped,
    )


def per_row(argument: str, given: Any, data: pd.DataFrame) -> pd.Series:
    """A cleaned value for each row of the data, from a column name or an array."""
    if isinstance(given, str):
        try:
            return column_of(data, given).reset_index(drop=True)
        except CRSError as error:
            raise CRSError(f"{argument}={given!r}: {error}") from None
    if isinstance(given, pd.Series) and not given.index.equals(data.index):
        if not (given.index.is_unique and data.index.isin(given.index).all()):
            raise CRSError(
                f"{argument} is a Series whose index differs from the data's. Align it, or pass "
                "its .to_numpy() to match rows by position."
            )
        given = given.reindex(data.index)
    if not isinstance(given, (pd.Series, pd.Categorical, pd.Index)):
        given = given if isinstance(given, list) else np.asarray(given)
    if np.ndim(given) != 1 or len(given) != len(data):
        got = count(len(given), "value") if np.ndim(given) == 1 else f"shape {np.shape(given)}"
        raise CRSError(
            f"{argument} must be a column name or have one value for each of the "
            f"{count(len(data), 'row')}; got {got}."
        )
    return clean(pd.Series(given, name=argument).reset_index(drop=True))


class _Rows:
    """Which rows are still in, and why the others went."""

    def __init__(self, size: int) -> None:
        self.kept = np.ones(size, dtype=bool)
        self.dropped: dict[str, int] = {}

    def __str__(self) -> str:
        return ", ".join(f"{reason}: {rows:,}" for reason, rows in self.dropped.items())

    def spread(self, marks: Any) -> np.ndarray:
        """Marks on the kept rows, as marks on all rows."""
        everywhere = np.zeros(len(self.kept), dtype=bool)
        everywhere[self.kept] = np.asarray(marks)
        return everywhere

    def drop(self, marks: Any, reason: str) -> None:
        going = self.kept & np.asarray(marks)
        if going.any():
            self.dropped[reason] = int(going.sum())
            self.kept = self.kept & ~going
        if not self.kept.any():
            raise CRSError(f"No rows are left ({self}). Check those columns.")


def _columns_behind(given: Any, data: pd.DataFrame) -> list[str]:
    """The column that an argument names, or that it was taken from."""
    name = given if isinstance(given, str) else getattr(given, "name", None)
    if isinstance(given, str) or (name in list(data.columns) and data[name].equals(given)):
        return [str(name)]
    return []


def _source(given: Any) -> str | None:
    if given is None or isinstance(given, str):
        return given
    return f"{float(given):g}" if isinstance(given, numbers.Real) else "an array"


def _coded_one(data: pd.DataFrame, expression: Expression, column: pd.Series) -> Any:
    """The label of code 1, for a column that a Stata or SPSS file coded as 0 and 1."""
    ones = data.attrs.get("ones")
    level = ones.get(expression.text) if isinstance(ones, dict) else None
    held = list(column.unique()) if level is not None else []
    return level if len(held) == 2 and level in held else None


def _swap_hint(formula: Formula) -> str:
    if len(formula.terms) != 1:
        return ""
    only = formula.terms[0][0].text
    return (
        f' If `{only}` is the treatment, write "{formula.outcome.text} ~ '
        f'{formula.treatment.text} | {only}".'
    )


def _check_rule_columns(formula: Formula, rule_columns: Sequence[str]) -> None:
    for role, expression in (("outcome", formula.outcome), ("treatment", formula.treatment)):
        if set(expression.columns) <= set(rule_columns):
            raise CRSError(
                f"The rules use the {role} ({listing(expression.columns)}). A subgroup must be "
                "defined by what was known before treatment."
            )


def _finite_numbers(argument: str, column: pd.Series) -> np.ndarray:
    if is_dates(column) or (is_levels(column) and isinstance(column.cat.categories[0], str)):
        raise CRSError(f"{argument} must hold numbers; got {listing(column.dropna()[:3])}.")
    values = as_numbers(column).to_numpy()
    if infinite := int(np.isinf(values).sum()):
        raise CRSError(f"{argument} is infinite in {count(infinite, 'row')}. Correct or drop them.")
    return np.asarray(values)


def _weights(given: Any, data: pd.DataFrame, rows: _Rows) -> np.ndarray | None:
    if given is None:
        return None
    weights = _finite_numbers(f"weights ({_source(given)})", per_row("weights", given, data))
    if negative := int((weights < 0).sum()):
        raise CRSError(
            f"weights ({_source(given)}) is negative in {count(negative, 'row')}, down to "
            f"{np.nanmin(weights):g}. Sampling weights must be zero or more."
        )
    rows.drop(np.isnan(weights), "missing weight")
    rows.drop(weights == 0, "zero weight")
    return weights


def _mean_one(weights: np.ndarray) -> np.ndarray:
    relative = weights / weights.max()
    return np.asarray(relative / relative.mean())


def _cluster_codes(ids: pd.Series) -> np.ndarray:
    # By first appearance, so that renaming the clusters changes nothing.
    codes, distinct = pd.factorize(ids)
    if len(distinct) < 2:
        raise CRSError(
            f"All rows are in a single cluster ({listing(distinct)}), so no standard error "
            "exists. Check cluster=, or leave it out."
        )
    return np.asarray(codes)


def _propensity(given: Any, data: pd.DataFrame, used: np.ndarray) -> np.ndarray | None:
    if given is None:
        return None
    if isinstance(given, numbers.Real):
        check_number("propensity", given, 0, 1)
        return np.full(used.sum(), float(given))
    name = f"propensity ({_source(given)})"
    values = _finite_numbers(name, per_row("propensity", given, data)[used])
    if wrong := int((~((values >= 0) & (values <= 1))).sum()):
        raise CRSError(
            f"{name} is missing or outside 0 to 1 in {count(wrong, 'row')}. Give each row's "
            "probability of treatment, or leave it out to have it estimated."
        )
    return values


def _variable(expression: Expression, data: pd.DataFrame, rows: _Rows, role: str) -> pd.Series:
    """The outcome or the treatment on the kept rows, after dropping those that lack it."""
    inputs = data[list(expression.columns)][rows.kept]
    value = expression.evaluate(inputs)
    if isinstance(value, pd.DataFrame):
        raise CRSError(f"The {role} `{expression.text}` gives several columns. It must give one.")
    _check_defined(expression, value, inputs)
    rows.drop(rows.spread(value.isna()), f"missing {role}")
    value = value.dropna()
    return as_levels(value) if role == "treatment" else value


def _apply_missing_policy(frame: pd.DataFrame, policy: str, rows: _Rows) -> None:
    if policy == "keep":
        return
    gaps = frame.isna().to_numpy() & rows.kept[:, None]
    if policy == "raise" and gaps.any():
        tally = [f"{c} ({n:,})" for c, n in zip(frame, gaps.sum(axis=0), strict=True) if n]
        raise CRSError(
            f"Covariates are missing in {count(int(gaps.any(axis=1).sum()), 'row')}: "
            f'{", ".join(tally[:10])}. Pass missing="keep" or missing="drop".'
        )
    rows.drop(gaps.any(axis=1), "missing covariate")


def _check_terms(formula: Formula, frame: pd.DataFrame) -> None:
    for name, column in frame.items():
        if column.dtype.kind == "f" and np.isinf(column.to_numpy()).any():
            _finite_numbers(f"Column {name!r}", column)
    factors = dict.fromkeys(f for term in formula.terms + formula.adjust for f in term)
    for factor in factors:
        if not factor.is_column:
            _check_defined(factor, factor.evaluate(frame), frame[list(factor.columns)])


def _check_defined(
    expression: Expression, value: pd.Series | pd.DataFrame, inputs: pd.DataFrame
) -> None:
    """Refuse log(0) and its like, which would otherwise pass for missing values."""
    table = pd.DataFrame(value)
    wrong = np.isinf(table.select_dtypes("float").to_numpy(float)).any(axis=1)
    if not expression.may_be_missing:
        wrong |= (table.isna().any(axis=1) & inputs.notna().all(axis=1)).to_numpy()
    if wrong.any():
        first = inputs[wrong].iloc[0]
        where = ", ".join(f"{name} = {listing([held])}" for name, held in first.items())
        remedy = "Shift it, as in log(x + 1), or drop" if "log" in expression.text else "Correct"
        raise CRSError(
            f"`{expression.text}` is infinite or undefined in {count(int(wrong.sum()), 'row')}, "
            f"first where {where}. {remedy} those rows."
        )
