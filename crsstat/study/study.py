"""A sample, split, with the covariates that its training rows allow."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from crsstat.columns import as_levels
from crsstat.errors import CRSError
from crsstat.formula.terms import Term, columns_in, ordered_terms
from crsstat.study.fixed_effects import labels_of_small_groups
from crsstat.study.sample import Sample
from crsstat.study.set_aside import SetAside, screen
from crsstat.study.split import check_part


@dataclass(frozen=True)
class Study:
    """Who trains, who tests, and on which covariates.

    `train`, `validation` and `test` mark rows of the sample. Without a split, every row is a
    test row. `terms` adjust for confounding through the models, and `absorbed` through the
    design's blocks. `covariates` are the columns that rules may use.
    """

    sample: Sample
    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray
    terms: tuple[Term, ...]
    covariates: tuple[str, ...]
    set_aside: SetAside
    absorbed: tuple[Term, ...]

    @property
    def learning(self) -> np.ndarray:
        """The rows that nuisance models learn from: the training rows, or else all rows."""
        return self.train if self.train.any() else self.test

    @property
    def parts(self) -> np.ndarray:
        """Each row's part of the split: 0 for training, 1 for validation and 2 for the test."""
        return np.asarray(self.validation + 2 * self.test)

    def as_rules_see(self, covariates: pd.DataFrame) -> pd.DataFrame:
        """Cleaned covariates as rules see them: a column written as `factor(x)` has levels."""
        factors = [factor for term in self.sample.formula.terms for factor in term]
        plain = {name for factor in factors if not factor.is_factor for name in factor.columns}
        frame = covariates.reset_index(drop=True)
        for name in self.covariates:
            if name not in plain and frame[name].dtype.kind == "f":
                frame[name] = as_levels(frame[name])
        return frame


def plan_study(
    sample: Sample,
    absorbed: tuple[Term, ...],
    test: np.ndarray,
    validation: np.ndarray | None = None,
    *,
    searched: bool = True,
    split: bool = True,
) -> Study:
    """Check the split, and set aside the covariates that cannot serve."""
    held = np.zeros(len(sample), dtype=bool) if validation is None else validation
    train = ~test & ~held
    if searched and not sample.formula.terms:
        raise CRSError(
            "The formula has no covariates to build rules from. Add some, or give rules=."
        )
    if searched or train.any():
        check_part(sample, train if split else test, "training")
    check_part(sample, test, "test")
    if validation is not None:
        check_part(sample, validation, "validation")

    formula = sample.formula
    every_term = ordered_terms(formula.terms + formula.adjust)
    aside = screen(sample, columns_in(every_term), train if train.any() else test)
    small = [n for n in labels_of_small_groups(sample, absorbed) if n not in aside.identifiers]
    aside = replace(aside, identifiers=(*aside.identifiers, *small))
    constant = set(aside.constant)
    barred = {*aside.identifiers, *aside.copies}
    terms = tuple(
        term
        for term in every_term
        if term not in absorbed
        and not (barred - set(aside.controls)) & set(columns_in([term]))
        and not set(columns_in([term])) <= constant
    )
    unusable = barred | constant | formula.protected
    covariates = tuple(name for name in columns_in(formula.terms) if name not in unusable)
    in_blocks = [name for name in aside.identifiers if name in columns_in(absorbed)]
    aside = replace(aside, controls=tuple(sorted({*aside.controls, *in_blocks})))
    return Study(sample, train, held, test, terms, covariates, aside, absorbed)
