"""Factors in a formula that have too many levels for a model to learn, and so act as blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from crsstat.columns import is_levels
from crsstat.formula.terms import Term, columns_in, ordered_terms
from crsstat.study.row_arguments import combined_codes
from crsstat.study.sample import Sample
from crsstat.study.set_aside import is_identifier

MANY_LEVELS = 20
# The residuals of a block with fewer units are too correlated to pass for independent.
SMALL_BLOCK = 10
# Folds keep clusters whole, so a level that lies in a few is unseen when it is predicted.
_FEW_CLUSTERS = 5
# With fewer rows in levels that hold both arms, no comparison within them is possible.
_ENOUGH_ROWS = 60


@dataclass(frozen=True)
class FixedEffect:
    """A term made of factors, and each row's level of it."""

    term: Term
    codes: np.ndarray

    @property
    def text(self) -> str:
        """The term as it was written."""
        return ":".join(factor.text for factor in self.term)

    @property
    def levels(self) -> int:
        """How many levels occur."""
        return int(self.codes.max()) + 1


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each inner group lies within one outer group. Both are codes from 0."""
    home = np.zeros(inner.max() + 1, dtype=outer.dtype)
    home[inner] = outer
    return bool((home[inner] == outer).all())


def has_every_arm(groups: np.ndarray, arms: np.ndarray) -> np.ndarray:
    """For each group, whether it holds rows of all the arms, which count from 0."""
    return np.asarray(counts_by_arm(groups, arms).all(axis=1))


def counts_by_arm(
    groups: np.ndarray, arms: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """The rows, or their weight, in each group and arm. There are at least two arms."""
    width = max(int(arms.max()) + 1, 2)
    return np.bincount(width * groups + arms, weights, width * (groups.max() + 1)).reshape(
        -1, width
    )


def units_per_level(codes: np.ndarray, clusters: np.ndarray | None) -> float:
    """The mean number of clusters, or else of rows, that a level reaches."""
    pairs = len(codes) if clusters is None else len(np.unique(clusters * (codes.max() + 1) + codes))
    return float(pairs / (codes.max() + 1))


def is_of_few_units(codes: np.ndarray, sample: Sample) -> bool:
    """Whether the comparison within a level rests on too few units for a survey's errors.

    Those take no account of the noise that a level's own mean hides. With two units to a level
    and a stratum, one in each arm, they would be zero.
    """
    units = np.arange(len(sample)) if sample.clusters is None else sample.clusters
    cells = pd.factorize(units * (codes.max() + 1) + codes)[0]
    sizes = np.bincount(codes)[codes]
    contrast = sample.treated - np.bincount(codes, sample.treated)[codes] / sizes
    hidden = contrast @ (np.bincount(cells, contrast)[cells] / sizes)
    return bool(hidden * SMALL_BLOCK > contrast @ contrast)


def fixed_effects(sample: Sample) -> list[FixedEffect]:
    """The terms that a shrinking model would partly ignore, the hardest to learn first."""
    candidates = []
    for term in ordered_terms(sample.formula.terms + sample.formula.adjust):
        values = [factor.evaluate(sample.frame) for factor in term]
        if all(isinstance(value, pd.Series) and is_levels(value) for value in values):
            effect = FixedEffect(term, combined_codes(values))
            spread = units_per_level(effect.codes, sample.clusters)
            unseen = sample.clusters is not None and spread < _FEW_CLUSTERS
            if effect.levels >= MANY_LEVELS or (unseen and effect.levels > 2):
                candidates.append((spread, -effect.levels, effect))
    return [effect for *_, effect in sorted(candidates, key=lambda entry: entry[:2])]


def can_be_blocks(effect: FixedEffect, sample: Sample) -> bool:
    """Whether to compare the arms within the term's levels, leaving out those with one arm.

    That loss is not accepted for an id that a dot swept in, or when the propensity is known
    and the term can therefore confound nothing.
    """
    both = has_every_arm(effect.codes, sample.arms)
    swept_in = [
        sample.frame[n].dropna() for n in columns_in([effect.term]) if n not in sample.formula.named
    ]
    is_id = any(is_identifier(str(column.name), column, column.nunique()) for column in swept_in)
    if is_id or sample.propensity is not None:
        return bool(both.all())
    return bool(both[effect.codes].sum() >= min(_ENOUGH_ROWS, len(sample) / 2))


def labels_of_small_groups(sample: Sample, absorbed: tuple[Term, ...]) -> list[str]:
    """The columns that name pairs, or blocks of a few clusters, and so can make no rule.

    A split keeps such groups whole, so no test row has a level that the search has seen.
    """
    names = []
    for (factor,) in (term for term in absorbed if len(term) == 1):
        if not factor.is_column and not factor.is_factor:
            continue
        name = factor.columns[0]
        codes = combined_codes([sample.frame[name]])
        nested = sample.clusters is not None and is_nested(sample.clusters, codes)
        size = units_per_level(codes, sample.clusters if nested else None)
        if codes.max() + 1 >= MANY_LEVELS and size < SMALL_BLOCK:
            names.append(name)
    return names
