"""Weights by which each arm and the control stand for the people of all the arms.

A pair's rows are a sample of everyone, drawn with the chance P(arm or control | x). Weighting by
its inverse gives every arm's effect the same population (Imbens 2000).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from crsstat.designs.design import Design
from crsstat.errors import DesignWarning, Note
from crsstat.formula.terms import columns_in
from crsstat.methods.effect.trends import trend_matrix
from crsstat.mistakes.evidence import ArmContrast, critical_z
from crsstat.nuisance.retention import retention_weights
from crsstat.nuisance.within import group_means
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
        weights = _modelled(whole, in_pair, in_study, share, runtime)
        # Each block keeps the size that the design gave it.
        weights /= (group_means(weights, blocks, 1.0 * in_pair) * share).clip(1e-300)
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
    blocks = whole.sample.account.blocks
    if blocks is None:
        blocks = np.full(len(whole.sample.used), -1)
        if whole.assignment.blocks is not None:
            blocks[whole.sample.used] = whole.assignment.blocks
    return np.asarray(blocks + 1)


def _share_in_block(
    in_pair: np.ndarray, in_study: np.ndarray, blocks: np.ndarray, account: Account
) -> np.ndarray:
    """The pair's share of the rows in each row's block, or of the clusters that were assigned."""
    counts = 1.0 * in_study
    clusters = account.clusters
    if clusters is not None and is_nested(clusters[in_study] + 1, account.arms[in_study]):
        counts /= np.bincount(clusters + 1, counts)[clusters + 1].clip(1)
    return group_means(1.0 * in_pair, blocks, counts)


def _modelled(
    whole: Design, in_pair: np.ndarray, in_study: np.ndarray, share: np.ndarray, runtime: Runtime
) -> np.ndarray:
    """The inverse chance of being in the pair, as far as the covariates tell it within blocks."""
    account = whole.sample.account
    formula = whole.sample.formula
    terms = [t for t in formula.terms + formula.adjust if t not in whole.assignment.absorbed]
    matrix = trend_matrix(account.frame[columns_in(terms)])
    rows = in_study & (share > 0) & (share < 1)
    clusters = None if account.clusters is None else account.clusters[rows] + 1
    contrast = ArmContrast(in_pair[rows], account.population[rows], _blocks(whole)[rows], clusters)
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


def _different_people(cause: str) -> Note:
    return DesignWarning.about(
        f"{cause}, so the arms describe different people, and their effects cannot be compared. "
        "To compare arms, keep the blocks or groups that had them all.",
        plain=_PLAIN,
    )
