"""The effect's slope in each moderator, and a joint test for each factor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import orth

from crsstat.analyses.analysis import Analysis
from crsstat.errors import CRSError, listing
from crsstat.formula.matrix import NO_LEVEL, Matrix, learn_matrix_spec
from crsstat.formula.terms import Term, columns_in, read_terms
from crsstat.inference.estimates import Estimate, effect_table, weighted_sum
from crsstat.inference.projection import slopes_on
from crsstat.inference.stepdown import romano_wolf
from crsstat.inference.wald import joint_test
from crsstat.methods.effect.trends import varies_enough
from crsstat.methods.protocol import Training

COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
COLUMNS += ["df", "p_adjusted", "column"]
# A standardised column that the earlier ones predict this well repeats them.
_ALIASED = 1e-6


def moderator_terms(analysis: Analysis, on: Any, known: Sequence[str]) -> tuple[Term, ...]:
    """Read `on=` against the data's `known` columns. By default, the terms that rules may use."""
    study = analysis.study
    if on is None:
        terms = (
            term for term in study.sample.formula.terms if term in study.terms + study.absorbed
        )
        return tuple(term for term in terms if set(columns_in([term])) <= set(study.covariates))
    parts = list(on) if isinstance(on, (list, tuple)) else [on]
    if not parts or not all(isinstance(part, str) and part.strip() for part in parts):
        raise CRSError(
            f'on must be terms such as "age + C(region)", or a list of them; got {on!r}.'
        )
    moderators = read_terms(on, known, list(study.covariates))
    formula = study.sample.formula
    used = columns_in(formula.terms + formula.adjust)
    if outside := [name for name in columns_in(moderators) if name not in used]:
        raise CRSError(
            f"on= uses {listing(outside)}, which is not among the fit's covariates, so the effects "
            "are not adjusted for it. If it was fixed before treatment, add it to the formula or "
            "to adjust=, and fit again."
        )
    return moderators


def moderator_slopes(analysis: Analysis, rows: Training, terms: Sequence[Term]) -> pd.DataFrame:
    """A row for each term: its slope, or the joint test of its several columns.

    All terms enter one best linear projection: the b that minimises E[(τ(X) − a − X′b)²]
    (Semenova and Chernozhukov 2021). A term that the others determine, or that the rows are too
    few for, has no figures.
    """
    names = [":".join(factor.text for factor in term) for term in terms]
    slopes = _slopes_by_term(analysis, rows, terms) if terms else {}
    index = pd.Index(list(dict.fromkeys([*names, *slopes])), name="term")
    table = pd.DataFrame(np.nan, index, COLUMNS).assign(column="")
    if not slopes:
        return table
    tests = [list(by_column.values()) for by_column in slopes.values()]
    reference = analysis.test.reference([slope for test in tests for slope in test])
    for (name, by_column), test in zip(slopes.items(), tests, strict=True):
        table.at[name, "df"] = len(test)
        if len(test) == 1:
            row = effect_table(test, analysis.settings.alpha, reference).iloc[0]
            table.loc[name, COLUMNS[:6]] = row[COLUMNS[:6]]
            table.at[name, "column"] = next(iter(by_column))
        else:
            df = _joint_df(test)
            joint = joint_test([replace(slope, counted_df=df) for slope in test], "t")
            table.loc[name, ["statistic", "p_value"]] = joint.statistic, joint.p_value
    p_values = table.loc[list(slopes), "p_value"].to_numpy()
    rng = analysis.settings.runtime.folds()
    table.loc[list(slopes), "p_adjusted"] = romano_wolf(tests, p_values, rng)
    return table


def _slopes_by_term(
    analysis: Analysis, rows: Training, terms: Sequence[Term]
) -> dict[str, dict[str, Estimate]]:
    """Each term's slopes, by the names of its columns."""
    matrix = _matrix(analysis, terms)
    usable = _usable(matrix, rows)
    if not usable or 2 * len(usable) > len(analysis.test.overall().influence):
        return {}
    sign = analysis.study.sample.sign
    slopes: dict[str, dict[str, Estimate]] = {}
    for column, slope in zip(
        usable, slopes_on(rows.contrasts, matrix.values[:, usable]), strict=True
    ):
        term = matrix.terms[column]
        name = matrix.names[column]
        # A factor must not seem to matter merely because those who lack it differ.
        if name == f"{term}[T.{NO_LEVEL}]":
            term = name = f"{term}[missing]"
        slopes.setdefault(term, {})[name] = weighted_sum([sign], [slope])
    return slopes


def _joint_df(slopes: Sequence[Estimate]) -> float:
    """The degrees of freedom of the covariance of k slopes: k(k + 2) / Σh².

    h is each unit's leverage among the influences. This matches the total variance of a Wishart
    matrix, so the test is Hotelling's T². Levels that rest on different units each add to it.
    """
    basis = orth(np.array([slope.influence / slope.std_error for slope in slopes]).T)
    leverage = (basis**2).sum(axis=1).reshape(-1, slopes[0].noise.imputations or 1).sum(axis=1)
    size = basis.shape[1]
    matched = size * (size + 2) / float(leverage @ leverage)
    return max(min(matched, np.count_nonzero(leverage) - 1.0), min(slope.df for slope in slopes))


def _matrix(analysis: Analysis, terms: Sequence[Term]) -> Matrix:
    """The terms on the rows with overlap, with any imputations one below the other."""
    has_overlap = analysis.nuisance.has_overlap
    frames = [imputation.study.sample.frame[has_overlap] for imputation in analysis.imputations()]
    frame = pd.concat(frames, ignore_index=True)
    matrix = learn_matrix_spec(terms, frame, np.ones(len(frame), dtype=bool)).matrix(frame)
    for name, rows in matrix.undefined.items():
        raise CRSError(
            f"on= has `{name}`, which is infinite or undefined in {rows.sum():,} rows. Transform "
            "the column in another way."
        )
    return replace(matrix, values=np.asarray(matrix.values, dtype=float))


def _usable(matrix: Matrix, rows: Training) -> list[int]:
    """The columns that have enough rows of both arms, and that repeat no others."""
    values = matrix.values
    usable = [k for k, column in enumerate(values.T) if varies_enough(column, rows)]
    for term in dict.fromkeys(matrix.terms):
        levels = [k for k in usable if matrix.terms[k] == term]
        # A factor's rare levels join its first. If they are still too few, so does its largest.
        is_factor = len(levels) > 1 and np.isin(values[:, levels].sum(axis=1), (0, 1)).all()
        if is_factor and not varies_enough(values[:, levels].sum(axis=1), rows):
            usable.remove(max(levels, key=lambda k: values[:, k].sum()))
    if not usable:
        return usable
    # What a wider term determines has no slope of its own, as a region has none beside its towns.
    usable.sort(key=lambda column: -matrix.terms.count(matrix.terms[column]))
    left = np.atleast_2d(np.corrcoef(values[:, usable], rowvar=False))
    kept = []
    for place, column in enumerate(usable):
        if left[place, place] > _ALIASED:
            kept.append(column)
            left = left - np.outer(left[:, place], left[place]) / left[place, place]
    return sorted(kept)
