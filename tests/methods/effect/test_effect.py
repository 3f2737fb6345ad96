"""The default method against known subgroups and brute force."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from crsstat import Effect, crs, simulate
from crsstat.methods.bins import discretise
from crsstat.methods.effect.pool import Pool, pool_for
from crsstat.methods.effect.residuals import _shared_effect, contrast, residuals_of
from crsstat.methods.effect.search import Searcher
from crsstat.methods.effect.space import AMONG, CodedCondition
from crsstat.methods.paper.items import single_conditions
from crsstat.methods.protocol import Limits, Training
from crsstat.parallel import Runtime

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")


def experiment(covariates, effect, rng):
    """A fair-coin experiment whose nuisance models are known."""
    n = len(covariates)
    treated, zeros = rng.random(n) < 0.5, np.zeros(n)
    outcome = effect * (treated - 0.5) + rng.normal(size=n)
    design = np.empty((n, 0))
    return Training(
        covariates, design, (), outcome, treated, "gaussian", None, None, zeros + 0.5, zeros, zeros
    )


def uniform_trial(seed, chance, n=10_000):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 5))).add_prefix("x").assign(t=rng.integers(2, size=n))
    return data.assign(y=rng.random(n) < chance(data))


def mean_error(scenario, seeds, **options):
    errors = []
    for seed in seeds:
        truth = simulate(scenario, seed=seed, **options)
        fit = crs(truth.formula, truth.data, seed=seed)
        errors.append((fit.predict() != truth.subgroup)[fit.test_rows].mean())
    return np.mean(errors)


def test_it_recovers_the_papers_subgroup():
    assert mean_error("paper", range(3)) <= 0.015


@pytest.mark.slow
def test_it_recovers_the_field_subgroup():
    assert mean_error("field", range(10)) <= 0.05


def test_a_many_level_factor_gives_one_in_condition():
    truth = simulate("factor", 30_000)
    assert str(crs("y ~ x0 + x20 + x21 | treat", truth.data).rules) == truth.rules


@pytest.mark.slow
def test_noise_puts_a_rule_forward_in_at_most_a_quarter_of_studies():
    rng, found = np.random.default_rng(0), 0
    for seed in range(300):
        covariates = pd.DataFrame(rng.normal(size=(500, 3))).add_prefix("x")
        training = experiment(covariates, 0.3, rng)
        found += bool(Effect().find(training, Effect.default_limits, Runtime(seed)).rules)
    assert found <= 300 / 4


def test_many_cuts_or_levels_give_no_advantage_in_noise():
    rng, wins = np.random.default_rng(0), {"binary": 0, "levels": 0, "number": 0}
    for _ in range(400):
        binary, levels = rng.integers(2, size=1_500), rng.integers(20, size=1_500)
        covariates = pd.DataFrame(
            {"binary": 1.0 * binary, "levels": pd.Categorical(levels), "number": rng.random(1_500)}
        )
        training = experiment(covariates, 0, rng)
        space, scores = (
            pool_for(training, Limits(1, 1, 0.02), 120).space,
            residuals_of(training.contrasts),
        )
        (condition,) = Searcher(
            Pool(space, 120), scores, contrast(scores.information.sum()), 1
        ).extended((), ())
        wins[space.variables[condition.variable].name] += 1
    assert max(wins["levels"], wins["number"]) < 1.25 * wins["binary"]


def three_groups(effects, cuts):
    """In each of five trials, the share chosen of the lowest, the middle and the highest group."""

    def chance(d):
        return 0.4 + d.t * np.take(effects, np.digitize(d.x0, cuts))

    trials = [uniform_trial(seed, chance) for seed in range(5)]
    return np.array(
        [crs("y ~ . | t", d).predict().groupby(np.digitize(d.x0, cuts)).mean() for d in trials]
    )


@pytest.mark.parametrize(
    ("effects", "cuts"), [((-0.39, -0.08, 0.15), (0.3, 0.7)), ((-0.1, 0.1, 0.4), (0.25, 0.6))]
)
def test_of_three_groups_it_returns_the_helped(effects, cuts):
    assert np.abs(three_groups(effects, cuts) - [0, 0, 1]).mean(axis=0).max() < 0.1


def test_an_untouched_middle_group_stays_out():
    assert np.abs(three_groups((-0.3, 0, 0.3), (0.33, 0.67)) - [0, 0, 1]).mean() < 0.03


def test_people_who_merely_escape_a_harm_are_not_added_as_rules():
    for seed in range(12):
        data = uniform_trial(
            seed,
            lambda d: (
                0.45 + d.t * np.select([(d.x0 > 0.5) & (d.x1 > 0.5), d.x2 > 0.6], [0.2, -0.3])
            ),
            n=8_000,
        )
        helped = (data.x0 > 0.5) & (data.x1 > 0.5)
        assert crs("y ~ . | t", data).predict()[~helped].mean() < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_narrowing_keeps_people_who_gain_clearly_more_than_average(seed):
    rng, n = np.random.default_rng(seed), 10_000
    data = pd.DataFrame(rng.random((n, 3))).add_prefix("x").assign(t=rng.integers(2, size=n))
    effect = np.select([data.x0 < 0.3, data.x1 > 0.5], [-1, 1.2], 0.45)  # the mean is 0.28
    data["y"] = data.t * effect + rng.normal(0, 0.5, n)
    assert (crs("y ~ . | t", data).predict() != (data.x0 >= 0.3)).mean() < 0.02


@pytest.mark.parametrize("moves", ["treated", "controls"])
def test_a_group_that_only_predicts_the_outcome_stays_out(moves):
    def chance(d):
        gains, decoy = d.x0 > 0.6, (d.x1 > 0.5) & (d.x2 > 0.5)
        return 0.3 + 0.4 * decoy + 0.2 * gains * (d.t - (moves == "controls"))

    assert crs("y ~ . | t", uniform_trial(1, chance)).rules.columns == ("x0",)


@pytest.mark.parametrize("seed", range(5))
def test_a_gap_can_be_the_subgroup(seed):
    data = uniform_trial(seed, lambda d: 0.3 + 0.4 * d.t * (d.x1 > 0.75), n=4_000)
    data["x1"] = data["x4"].mask(data.x1 > 0.75)
    assert str(crs("y ~ x0 + x1 | t", data).rules) == "x1 is missing"


def test_limits_are_honoured():
    truth = simulate("paper", 3_000, covariates=10)
    fit = crs(truth.formula, truth.data, max_length=2, max_rules=2, min_support=0.3)
    training = truth.data[~fit.test_rows]
    assert 1 <= len(fit.rules) <= 2
    assert all(len(rule) <= 2 and rule.mask(training).mean() >= 0.3 for rule in fit.rules)


def test_a_stronger_prior_gives_fewer_conditions():
    truth = simulate("field", 3_000)
    sizes = [
        sum(map(len, crs(truth.formula, truth.data, method=Effect(strength=strength)).rules))
        for strength in (0.3, 1, 30)
    ]
    assert sizes[0] > sizes[1] >= sizes[2] == 0


def test_a_smaller_pool_holds_fewer_rules_and_still_finds_a_clear_pair():
    data = uniform_trial(0, lambda d: 0.2 + 0.6 * d.t * (d.x0 > 0.5) * (d.x1 > 0.5), n=3_000)
    small, usual = (crs("y ~ . | t", data, method=Effect(pool_size=size)) for size in (20, 120))
    assert small.search.pool["rules"] < usual.search.pool["rules"] / 2
    assert (small.predict() != ((data.x0 > 0.5) & (data.x1 > 0.5))).mean() < 0.05


def test_weights_steer_the_search():
    def chance(d):
        return 0.3 + 0.4 * d.t * np.where(d.x4 > 0.5, d.x0 > 0.5, d.x1 > 0.5)

    data = uniform_trial(3, chance, n=6_000)
    for half, modifier in ((data.x4 > 0.5, "x0"), (data.x4 <= 0.5, "x1")):
        fit = crs("y ~ x0 + x1 | t", data, weights=np.where(half, 100, 1))
        assert fit.rules.columns == (modifier,)


def test_clusters_do_not_pass_for_independent_evidence():
    found = {"site": 0, None: 0}
    for seed in range(6):
        rng = np.random.default_rng(seed)
        site = np.arange(3_000) % 60
        data = pd.DataFrame(rng.random((60, 3))[site]).add_prefix("x").assign(site=site)
        data["t"] = rng.integers(2, size=3_000)
        data["y"] = data.t * rng.normal(size=60)[site] + rng.normal(size=3_000)
        for cluster in found:
            found[cluster] += bool(crs("y ~ x0 + x1 + x2 | t", data, cluster=cluster).rules)
    assert found[None] == 6 and found["site"] <= 1


@pytest.mark.parametrize("assigned", ["rows", "sites"])
def test_few_large_clusters_do_not_hide_a_subgroup_within_them(assigned):
    for seed in range(3):
        rng, site = np.random.default_rng(seed), np.arange(4_000) % 20
        data = pd.DataFrame(rng.random((4_000, 6))).add_prefix("x").assign(site=site)
        data["t"] = site % 2 if assigned == "sites" else rng.integers(2, size=4_000)
        inside = (data.x0 > 0.4) & (data.x1 > 0.4)
        level, response = rng.normal(0, 0.5, (2, 20))[:, site]
        data["y"] = level + data.t * (inside + response) + rng.normal(size=4_000)
        fit = crs("y ~ . | t", data, cluster="site")
        assert (fit.predict() != inside).mean() < 0.05


def test_decorrelated_gains_add_up_within_clusters_like_independent_ones():
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(600), rng.integers(1, 40, 600))
    t = rng.integers(2, size=len(site)) - 0.5
    r, weights = t * rng.normal(size=600)[site] + rng.normal(size=len(t)), np.ones(len(t))

    def design_effect(gain):
        return (np.bincount(site, gain) ** 2).sum() / (gain**2).sum()

    assert design_effect(t * r) > 4
    left = r - t * _shared_effect(t, r, weights, site)
    assert design_effect(t * left) == pytest.approx(1, abs=0.1)
    assert not _shared_effect(t, r, weights, np.arange(len(t))).any()


def test_every_splits_sum_is_that_of_its_printed_condition():
    rng = np.random.default_rng(4)
    covariates = pd.DataFrame(
        {
            "count": pd.Series(rng.integers(6, size=300) * 1.0).mask(rng.random(300) < 0.2),
            "level": pd.Categorical(rng.choice(["a", "b", "c", "d", None], 300)),
            "real": rng.normal(size=300),
        }
    )
    space, values = (
        pool_for(experiment(covariates, 0, rng), Limits(3, 5, 0), 120).space,
        rng.random((300, 2)),
    )
    splits = space.splits(np.arange(300), values, 1.0)
    places = np.argwhere(np.isfinite(space.costs)).tolist()
    assert len(places) > 100
    for place in places:
        rows = space.rule_set(((space.condition_at(splits, *place),),)).mask(covariates)
        np.testing.assert_allclose(splits.sums[(slice(None), *place)], values[rows].sum(axis=0))


def test_the_search_reaches_the_brute_force_optimum():
    reached = delivered = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = pd.DataFrame(1.0 * rng.integers(2, size=(1_000, 4))).add_prefix("x")
        training = experiment(x, np.maximum(x.x0 * x.x1, x.x2 * (1 - x.x3)).to_numpy(), rng)
        space, scores = (
            pool_for(training, Limits(2, 2, 0.02), 120).space,
            residuals_of(training.contrasts),
        )
        searcher = Searcher(Pool(space, 120), scores, contrast(scores.information.sum()), 1.0)
        conditions = [CodedCondition(k, AMONG, (code,)) for k in range(4) for code in (0, 1)]
        assert len(conditions) == len(single_conditions(discretise(x)).conditions)
        rules = [
            rule for size in (1, 2) for rule in combinations(conditions, size) if space.allows(rule)
        ]
        best = searcher.best_of(sets for size in (0, 1, 2) for sets in combinations(rules, size))
        found = searcher.completed()
        reached += searcher.value(found) == pytest.approx(searcher.value(best))
        # A clear optimum must also survive the steps that follow the search.
        drawn = Effect().find(training, Limits(2, 2, 0.02), Runtime(seed)).rules
        delivered += (drawn.mask(x) == space.covered(best)).all()
    assert reached >= 19 and delivered >= 15
