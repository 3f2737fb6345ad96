"""Degrees of freedom, against Bell and McCaffrey's matrices and in simulations."""

import numpy as np
import pytest
from arms_cases import scores_of
from scipy import stats

from crsstat.designs.blocks.even import EvenBlocks

SITES = np.repeat(np.arange(31), [100] + [10] * 30)


def bell_mccaffrey(treated, clusters):
    matrix = np.column_stack([np.ones(len(treated)), treated])
    bread = np.linalg.inv(matrix.T @ matrix)
    rest, parts = np.eye(len(matrix)) - matrix @ bread @ matrix.T, []
    for rows in (clusters == each for each in np.unique(clusters)):
        values, vectors = np.linalg.eigh(rest[np.ix_(rows, rows)])
        root = vectors / np.sqrt(values) @ vectors.T
        parts.append(rest[:, rows] @ root @ matrix[rows] @ bread[:, 1])
    roots = np.linalg.eigvalsh(np.array(parts) @ np.array(parts).T)
    return roots.sum() ** 2 / (roots**2).sum()


@pytest.mark.parametrize("more", [{}, {"kind": EvenBlocks, "blocks": SITES}])
def test_a_level_that_both_arms_of_a_cluster_share_costs_no_freedom(more):
    rng, treated = np.random.default_rng(0), np.arange(400) % 2 == 1
    found = [
        scores_of(rng.normal(size=31)[SITES] + rng.normal(size=400), treated, SITES, **more)
        for _ in range(21)
    ]
    df = np.median([each.overall().df for each in found])
    assert df == pytest.approx(bell_mccaffrey(treated, SITES), rel=0.2)


@pytest.mark.parametrize("whole", [False, True])
def test_one_large_cluster_with_its_own_effect_is_covered_without_a_huge_interval(whole):
    rng, held, critical = np.random.default_rng(1), [], []
    for _ in range(400):
        treated = (rng.permutation(31) % 2 == 1)[SITES] if whole else rng.random(400) < 0.5
        level, effect = rng.normal(0, 0.5, (2, 31))[:, SITES]
        found = scores_of(level + effect * treated + rng.normal(size=400), treated, SITES).overall()
        critical.append(stats.t.ppf(0.975, found.df))
        held.append(abs(found.statistic) < critical[-1])
    assert 0.93 < np.mean(held) < 0.99 and np.median(critical) < 2.7


def test_a_skewed_outcome_in_a_small_arm_keeps_its_level():
    rng, missed = np.random.default_rng(2), []
    treated, inside = np.arange(1_000) < 100, np.arange(1_000) % 10 == 0
    for _ in range(600):
        found = scores_of(rng.lognormal(size=1_000), treated).effect(inside)
        df = [found.df, found.satterthwaite_df]
        missed.append(abs(found.statistic) > stats.t.ppf(0.975, df))
    ours, welchs = np.mean(missed, axis=0)
    assert ours < 0.065 < welchs


def test_equal_arms_cancel_their_skewness():
    y = np.tile(np.random.default_rng(3).lognormal(size=40), 2)
    assert scores_of(y, np.arange(80) < 40).overall().df == pytest.approx(78)
