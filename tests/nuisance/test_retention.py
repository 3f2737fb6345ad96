"""Retention weights, against the true chances of being kept."""

import numpy as np
import pytest

from crsstat.nuisance.retention import retention_weights
from crsstat.parallel import Runtime

N = 6_000


def weighted(chance_of, seed, clusters=None):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(N, 4))
    chance = np.broadcast_to(chance_of(matrix), N)
    kept = rng.random(N) < chance
    weights = retention_weights(matrix, kept, np.ones(N), clusters, Runtime(seed=seed)).weights
    assert not weights[~kept].any()
    return weights[kept], (chance.mean() / chance)[kept]


@pytest.mark.parametrize("seed", range(3))
def test_loss_at_random_leaves_the_weights_all_but_even(seed):
    assert weighted(lambda _: 0.7, seed)[0].std() < 0.03


@pytest.mark.parametrize("clusters", [None, np.arange(N) % 61 - 1])
def test_loss_where_two_covariates_meet_is_made_up_for(clusters):
    weights, truth = weighted(lambda x: np.where((x[:, :2] > 0).all(axis=1), 0.4, 0.9), 0, clusters)
    for true_weight in np.unique(truth):
        assert weights[truth == true_weight].mean() == pytest.approx(true_weight, rel=0.1)


def test_no_row_stands_for_more_than_ten():
    assert weighted(lambda x: np.where(x[:, 0] > 0.5, 0.01, 0.99), 0)[0].max() == 10
