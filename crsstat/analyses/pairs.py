"""Weights by which each arm and the control stand for the people of all the arms.

A pair's rows are a sample of everyone, drawn with the chance P(arm or control | x). Weighting by
its inverse gives every arm's effect the same population (Imbens 2000).
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from crsstat.designs.design import Design
from crsstat.errors import DesignWarning, Note
from crsstat.formula.terms import Term, columns_in
from crsstat.methods.effect.trends import trend_columns
from crsstat.mistakes.evidence import FALSE_ALARM, ArmContrast, critical_z, strata_of
from crsstat.nuisance.retention import retention_weights
from crsstat.nuisance.within import demeaned, group_means
from crsstat.parallel import Runtime
from crsstat.study.account import Account
from crsstat.study.fixed_effects import is_nested

# With this share of everyone out of an arm's reach, its people are no longer the other arms'.
_MATERIAL = 0.05
_PLAIN = "The options were tried on different people, so their effects cannot be compared."
_WEIGHTED = Note(
    "The arms' chances differ between people, so each arm and the control are weighted to stand "
    "for the people of all the arms."
)
_OWN_TREATED = Note(
    "Each arm's effect is on its own treated, so the arms describe different people."
)


class Pair(NamedTuple):
    """For how many people each row of the data stands, unless all are alike, and what to say."""

    weights: np.ndarray | None
    notes: tuple[Note, ...] = ()


def pair_of(whole: Design | None, arm: int, known: np.ndarray | None, runtime: Runtime) -> Pair:
    """One arm and the control within the `whole`. `known` has each row's chance of each arm."""
    if whole is None:
        return Pair(None, (_different_people("No block holds every arm"),))
    if whole.assignment.on_treated:
        return Pair(None, (_OWN_TREATED,))
    account = whole.sample.account
    in_study = (account.arms >= 0) & (account.population > 0)
    in_pair = in_study & np.isin(account.arms, (0, arm))
    blocks = _blocks(whole)
    if known is None:
        share = _share_in_block(in_pair, in_study, blocks, account)
        weights = _modelled(whole, in_pair, in_study, blocks, share, runtime)
        # Each block keeps the size that the design gave it.
        weights /= (group_means(weights, blocks, in_pair * account.population) * share).clip(1e-300)
        within_reach = np.bincount(blocks, in_study & (account.arms == arm))[blocks] > 0
    else:
        weights = 1 / (known[:, 0] + known[:, arm]).clip(1e-300)
        within_reach = ~(known[:, arm] == 0)
    notes = []
    if (beyond := np.average(~within_reach, weights=account.population * in_study)) >= _MATERIAL:
        notes.append(_different_people(f"{beyond:.0%} of the study could not have had this arm"))
    is_known = in_pair & np.isfinite(weights)
    weights = np.where(is_known, weights / weights[is_known].mean(), 1.0)
    if np.allclose(weights, 1):
        return Pair(None, tuple(notes))
    return Pair(weights, (_WEIGHTED, *notes))


def _blocks(whole: Design) -> np.ndarray:
    """Each row's block. Rows whose block is unknown share one, and so do all if there are none."""
    account = whole.sample.account
    if account.blocks is not None:
        return np.asarray(account.blocks + 1)
    blocks = pd.Series(0, index=account.frame.index)
    if whole.assignment.blocks is not None:
        # The formula's factors imply the blocks, so they tell those of dropped rows too.
        blocks[whole.sample.used] = whole.assignment.blocks + 1
        factors = [account.frame[name] for name in columns_in(whole.assignment.absorbed)]
        known = blocks.groupby(factors, dropna=False, observed=True).transform("max")
        blocks = blocks.where(whole.sample.used, known)
    return blocks.to_numpy()


def _share_in_block(
    in_pair: np.ndarray, in_study: np.ndarray, blocks: np.ndarray, account: Account
) -> np.ndarray:
    """The pair's share of the rows in each row's block, or of the clusters that were assigned.

    Where the arms' units weigh differently by design, and not by luck, it is the share of weight.
    """
    units = np.arange(len(blocks))
    clusters = account.clusters
    if clusters is not None and is_nested(clusters[in_study] + 1, account.arms[in_study]):
        units = strata_of(len(blocks), blocks, clusters)
    counts = in_study / np.bincount(units, in_study)[units].clip(1)
    weights = account.population * in_study
    share = group_means(1.0 * in_pair, blocks, counts)
    # The weight that each block's pair has beyond its share, and its variance over all assignments.
    unit_weights = np.bincount(units, weights)[units]
    centred = demeaned(unit_weights, blocks, counts)
    sizes = np.bincount(blocks, counts)
    excess = np.bincount(blocks, counts * centred * in_pair)
    variance = np.bincount(blocks, counts * centred**2 * share * (1 - share))
    varies = variance > 1e-12 * np.bincount(blocks, counts * unit_weights**2)
    statistic = np.sum(excess[varies] ** 2 / variance[varies] * (1 - 1 / sizes[varies]))
    if varies.any() and chdtrc(varies.sum(), statistic) < FALSE_ALARM:
        return group_means(1.0 * in_pair, blocks, weights)
    return share


def _modelled(
    whole: Design,
    in_pair: np.ndarray,
    in_study: np.ndarray,
    blocks: np.ndarray,
    share: np.ndarray,
    runtime: Runtime,
) -> np.ndarray:
    """The inverse chance of being in the pair, as far as the covariates tell it within blocks."""
    account = whole.sample.account
    formula = whole.sample.formula
    terms = [t for t in formula.terms + formula.adjust if t not in whole.assignment.absorbed]
    matrix = _trends(account.frame, terms)
    rows = in_study & (share > 0) & (share < 1)
    clusters = None if account.clusters is None else account.clusters[rows] + 1
    contrast = ArmContrast(in_pair[rows], account.population[rows], blocks[rows], clusters)
    # Weights that follow luck cost precision, and in small blocks a great deal.
    shapes = [*matrix[rows].T, *(matrix[rows] ** 2).T]
    if not any(abs(contrast.test(shape)[0]) > critical_z(len(shapes)) for shape in shapes):
        return np.ones(len(rows))
    # With these weights every block has the same share in the pair, so none can lend it a trend.
    usual = in_pair.sum() / in_study.sum()
    evened = np.where(in_pair, usual / share.clip(1e-9), (1 - usual) / (1 - share).clip(1e-9))
    weights = account.population * evened * rows
    modelled = retention_weights(matrix, in_pair, weights, account.clusters, runtime).weights
    return np.where(rows, modelled, 1.0)


def _trends(frame: pd.DataFrame, terms: Sequence[Term]) -> np.ndarray:
    """Each covariate's trends, and their products wherever a term joins two covariates."""
    trends = {name: list(trend_columns(frame[name])) for name in columns_in(terms)}
    joined = {pair for term in terms for pair in combinations(sorted(columns_in([term])), 2)}
    columns = [column for columns in trends.values() for column in columns]
    columns += [x * z for a, b in sorted(joined) for x in trends[a] for z in trends[b]]
    return np.reshape(columns, (len(columns), len(frame))).T


def _different_people(cause: str) -> Note:
    return DesignWarning.note(
        f"{cause}, so the arms describe different people, and their effects cannot be compared. "
        "To compare arms, keep the blocks or groups that had them all.",
        plain=_PLAIN,
    )
