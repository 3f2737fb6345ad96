"""The effect's slope in each moderator, and a joint test for each factor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crsstat.designs.items import joint_test
from crsstat.errors import CRSError, listing
from crsstat.formula.matrix import Matrix, learn_matrix_spec
from crsstat.formula.terms import Term, columns_in, read_terms
from crsstat.inference.estimates import Estimate, effect_table, weighted_sum
from crsstat.inference.projection import slopes_on
from crsstat.inference.stepdown import romano_wolf
from crsstat.methods.effect.trends import varies_enough
from crsstat.methods.protocol import Training
from crsstat.pipeline import Analysis

COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
COLUMNS += ["df", "p_adjusted", "column"]
# A standardised column that the earlier ones predict this well repeats them.
_ALIASED = 1e-6


def moderator_terms(analysis: Analysis, on: Any, known: Sequence[str]) -> tuple[Term, ...]:
    """Read `on=` against the data's `known` columns. By default, the terms that rules may use."""
    study = analysis.study
    if on is None:
        terms = (term for term in study.sample.formula.terms if term in study.terms)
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

    All terms enter one projection. A term that the others determine, or that the rows are too
    few for, has no figures.
    """
    names = [":".join(factor.text for factor in term) for term in terms]
    table = pd.DataFrame(np.nan, pd.Index(names, name="term"), COLUMNS).assign(column="")
    if not terms:
        return table
    matrix = _matrix(analysis, terms)
    usable = _usable(matrix, rows)
    if not usable or 2 * len(usable) > len(analysis.test.overall().influence):
        return table
    sign = analysis.study.sample.sign
    tested: dict[str, list[Estimate]] = {}
    for column, slope in zip(usable, slopes_on(rows.scores, matrix.values[:, usable]), strict=True):
        if (name := matrix.terms[column]) in names:
            tested.setdefault(name, []).append(weighted_sum([sign], [slope]))
            table.at[name, "column"] = matrix.names[column]
    reference = analysis.test.reference([slope for own in tested.values() for slope in own])
    for name, slopes in tested.items():
        if len(slopes) == 1:
            row = effect_table(slopes, analysis.settings.alpha, reference).iloc[0]
            table.loc[name, COLUMNS[:6]] = row[COLUMNS[:6]]
        else:
            joint = joint_test(slopes, reference)
            table.loc[name, ["statistic", "p_value"]] = joint.statistic, joint.p_value
            table.at[name, "column"] = ""
        table.at[name, "df"] = len(slopes)
    p_values, rng = table.loc[list(tested), "p_value"].to_numpy(), analysis.settings.runtime.folds()
    table.loc[list(tested), "p_adjusted"] = romano_wolf(list(tested.values()), p_values, rng)
    return table


def _matrix(analysis: Analysis, terms: Sequence[Term]) -> Matrix:
    """The terms on the rows with overlap, with any imputations one below the other."""
    frames = [each.study.sample.frame for each in analysis.imputations()]
    frame = pd.concat([each[analysis.nuisance.has_overlap] for each in frames], ignore_index=True)
    matrix = learn_matrix_spec(terms, frame, np.ones(len(frame), dtype=bool)).matrix(frame)
    for name, rows in matrix.undefined.items():
        raise CRSError(
            f"on= has `{name}`, which is infinite or undefined in {rows.sum():,} rows. Transform "
            "the column in another way."
        )
    return replace(matrix, values=np.asarray(matrix.values, dtype=float))


def _usable(matrix: Matrix, rows: Training) -> list[int]:
    """The columns that have enough rows of both arms, and that repeat no earlier ones."""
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
    left, kept = np.atleast_2d(np.corrcoef(values[:, usable], rowvar=False)), []
    for place, column in enumerate(usable):
        if left[place, place] > _ALIASED:
            kept.append(column)
            left = left - np.outer(left[:, place], left[place]) / left[place, place]
    return kept
