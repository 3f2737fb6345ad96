"""Blocks whose units differ in weight."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from arms_cases import two_arms
from block_cases import blocked, is_near
from numpy.testing import assert_allclose

from crsstat import crs
from crsstat.designs.blocks.uneven import UnevenBlocks
from crsstat.nuisance.leave_out import OtherUnits, predicted_by_others

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")


@pytest.mark.parametrize(("size", "treated"), [(2, 1), (3, 1), (4, 3), (4, 2), (7, 3)])
def test_over_every_assignment_the_scores_average_to_each_rows_own_effect(size, treated):
    rng = np.random.default_rng(size)
    units = np.repeat(np.arange(size), rng.integers(1, 4, size))
    weights, untreated, effect = rng.lognormal(size=(3, len(units)))
    zero, scores = np.zeros(len(units)), []
    for chosen in combinations(range(size), treated):
        t = np.isin(units, chosen)
        given = {"weights": weights, "propensity": zero + treated / size}
        arms = two_arms(untreated + t * effect, t, units, UnevenBlocks, 0 * units, **given).contrast
        scores.append(arms.modelled + arms.signed * arms.residual / weights)
    assert_allclose(np.mean(scores, axis=0), effect)


@pytest.mark.parametrize("arm", [0, 1])
def test_the_loadings_give_the_levels_sum(arm):
    rng, units = np.random.default_rng(0), np.arange(120) // 2
    blocks, treated = rng.integers(15, size=60)[units], (rng.random(60) < 0.5)[units]
    others = OtherUnits(units, blocks, treated, rng.random(120) * (rng.random(120) < 0.9))
    values, factors = rng.normal(size=(2, 120))
    assert others.loadings(factors, arm) @ values == pytest.approx(
        factors @ others.level(values, arm)
    )


def test_a_pairs_own_outcome_hardly_moves_its_level():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(50, 3))
    target = matrix[:, 0] + rng.normal(size=50) / 3
    found = predicted_by_others(matrix, target)
    assert np.corrcoef(found, matrix[:, 0])[0, 1] > 0.95
    assert predicted_by_others(matrix, target + np.eye(50)[0] / 10)[0] == pytest.approx(found[0])


def test_the_covariates_on_which_pairs_were_matched_take_out_their_levels():
    data = blocked(0, 500, 2).assign(w=lambda d: np.exp(d.z))
    data["matched"] = np.random.default_rng(1).normal(size=500)[data.block]
    plain, steep = (
        crs(f"{y} ~ matched | t", data, blocks="block", weights="w", rules="").effects.loc[
            "overall"
        ]
        for y in ("y", "I(y + 10 * matched)")
    )
    assert is_near(steep, 0.3) and steep.std_error < 1.1 * plain.std_error


@pytest.mark.parametrize("test", [0, 0.3])
@pytest.mark.parametrize(("size", "by_block"), [(2, False), (4, True), (12, False)])
def test_a_group_whose_heavy_rows_gain_more_is_no_subgroup_if_its_mean_is_the_same(
    size, by_block, test
):
    rng, data = np.random.default_rng(1), blocked(0, 4_800 // size, size, effect=0)
    if by_block:
        data["x"] = data.groupby("block").x.transform("first")
    heavy = rng.random(len(data)) < 0.2
    data["w"] = np.where(data.x > 0, 3, np.where(heavy, 12, 1))
    data["y"] += data.t * np.where(data.x > 0, 3, 4 * heavy)
    options = {"blocks": "block", "weights": "w", "test": test}
    null = crs("y ~ x + z | t", data, **options)
    assert not null.confirmed and not null.all_rows.confirmed
    data["y"] += 1.5 * data.t * (data.z > 0)
    found = crs("y ~ x + z | t", data, **options)
    assert list(found.rules.columns) == ["z"] and found.effects.conf_low.difference > 0


@pytest.mark.parametrize("surveyed", [False, True])
@pytest.mark.parametrize("target", ["all", "treated"])
def test_matching_weights_with_their_sets_give_the_effect_on_the_treated(surveyed, target):
    rng = np.random.default_rng(0)
    sizes = np.array([(1, 1), (1, 4), (3, 1), (2, 3)])[rng.integers(4, size=600)]
    rows = [(k, t, *each) for k, each in enumerate(sizes) for t in np.repeat([1, 0], each)]
    data = pd.DataFrame(rows, columns=["set", "t", "treated", "controls"])
    survey = np.where(surveyed & (rng.random(len(data)) < 0.3), 4, 1)
    data["w"] = survey * np.where(data.t, 1, 2.5 * data.treated / data.controls)
    effect = data.treated + survey / 2
    data["y"] = 2 * data.treated - data.controls + data.t * effect + rng.normal(size=len(data))
    fit = crs("y ~ 1 | t", data, blocks="set", weights="w", target=target, rules="")
    row = fit.effects.loc["overall"]
    assert is_near(row, np.average(effect, weights=data.t * data.w)) and row.std_error < 0.2


@pytest.mark.parametrize(("odds", "terms"), [(True, "1"), (True, "x"), (False, "x")])
def test_propensity_weights_in_matched_pairs_leave_the_pairs_levels_out(odds, terms):
    data = blocked(0, 1_000, 2).assign(x=lambda d: d.groupby("block").x.transform("first"))
    chance = 1 / (1 + np.exp(-data.x))
    data["w"] = (chance if odds else 1) / chance.where(data.t == 1, 1 - chance)
    data["y"] += 4 * np.sign(data.x)
    fit = crs(f"y ~ {terms} | t", data, blocks="block", weights="w", rules="")
    assert is_near(fit.effects.loc["overall"], 0.3) and fit.effects.std_error.overall < 0.07
    assert_allclose(fit.predict(type="effect"), fit.effects.estimate.overall)


def test_large_blocks_may_each_sample_their_arms_in_their_own_way():
    rng, data = np.random.default_rng(1), blocked(0, 8, 2_000, effect=0)
    chance = rng.uniform(0.1, 0.9, (8, 2, 2))[data.block, data.t, 1 * (data.y > 2)]
    data = data.assign(w=1 / chance)[rng.random(len(data)) < chance]
    fit = crs("y ~ 1 | t", data, blocks="block", weights="w", rules="")
    assert is_near(fit.effects.loc["overall"], 0) and fit.effects.std_error.overall < 0.05


def test_large_clusters_that_do_better_anyway_are_no_effect_when_one_in_four_is_treated():
    villages = blocked(0, 300, 4, effect=0).query("p < 0.5").rename_axis("village").reset_index()
    sizes = np.where(villages.z > 0, 8, 2)
    data = villages.assign(y=villages.y + sizes).loc[villages.index.repeat(sizes)]
    fit = crs("y ~ 1 | t", data, blocks="block", cluster="village", rules="")
    assert is_near(fit.effects.loc["overall"], 0) and fit.effects.std_error.overall < 0.3


@pytest.mark.parametrize("size", [2, 4, 20])
def test_balance_is_judged_with_each_rows_own_weight(size):
    rejected = 0
    for seed in range(8):
        data = blocked(seed, 600 // size, size).assign(w=lambda d: np.exp(d.z / 2))
        data["x"] = (data.x + 5 * data.p).mask(data.index % 7 == 0)
        checked = crs("y ~ x + z | t", data, blocks="block", weights="w", rules="").diagnostics()
        assert checked.table.before.abs().max() < 0.4
        rejected += checked.hotelling.p_value["before"] < 0.05
    assert rejected <= 2
