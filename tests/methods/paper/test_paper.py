"""The paper's method and its greedy baselines, from training rows to rules."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from crsstat import crs, load
from crsstat.errors import CRSError
from crsstat.inference.hotelling import hotelling
from crsstat.methods.paper.candidates import doubts
from crsstat.methods.paper.forests import forest_effects
from crsstat.methods.paper.greedy import Greedy
from crsstat.methods.paper.method import Paper
from crsstat.methods.protocol import Limits, Training
from crsstat.parallel import Runtime
from crsstat.rules import RuleSet
from crsstat.simulation import simulate

QUICK = Paper(trees=10, pool_size=500, iterations=150)
LIMITS = Paper.default_limits


@cache
def study(seed=0, rows=3000, covariates=8, **options):
    """Training rows of the paper's simulation, and the error of a rule set on new rows."""
    truth = simulate("paper", rows + 3000, seed, covariates=covariates, **options)
    data, baseline = truth.data[:rows], truth.baseline.to_numpy()[:rows]
    frame = data.filter(like="x")
    training = Training(
        frame,
        frame.to_numpy(),
        tuple(frame),
        data.y.to_numpy(float),
        data.treat.to_numpy(bool),
        "binomial",
        None,
        None,
        truth.propensity.to_numpy()[:rows],
        baseline,
        baseline + truth.effect.to_numpy()[:rows],
    )
    return training, lambda rules: (rules.mask(truth.data) != truth.subgroup)[rows:].mean()


@cache
def candidates(seed):
    return QUICK.candidates(study(seed)[0], LIMITS, Runtime(seed))


def searched(method, seed):
    return method.search(candidates(seed), study(seed)[0], method.default_limits, Runtime(seed))


def raw_effect(training, rows):
    outcome, treated = training.outcome[rows], training.treated[rows]
    return outcome[treated].mean() - outcome[~treated].mean()


@pytest.mark.slow
def test_recovers_the_subgroup_at_the_papers_size_better_than_the_baselines():
    training, error = study(rows=7000, covariates=50)
    paper = Paper(trees=10, iterations=150)
    made = paper.candidates(training, LIMITS, Runtime())
    ours, *others = (
        error(method.search(made, training, method.default_limits, Runtime()).rules)
        for method in (paper, Greedy("hard"), Greedy("soft"))
    )
    assert ours <= 0.05 and ours < min(others)


def test_the_printed_add_probability_never_gets_past_one_rule():
    assert searched(replace(QUICK, add_probability="printed", C=5), 0).trace.n_rules.max() == 1


@pytest.mark.parametrize("ablation", [{"actions": "random"}, {"q": 1}, {"substitute": "Q"}])
def test_each_option_changes_the_chain_which_still_climbs(ablation):
    short = replace(QUICK, iterations=30)
    trace = searched(replace(short, **ablation), 0).trace
    assert trace.best.iloc[-1] > trace.best.iloc[0]
    assert not trace.objective.equals(searched(short, 0).trace.objective)


def test_the_search_is_recorded_and_repeatable():
    search = searched(QUICK, 0)
    assert len(search.trace) == len(search.path) == 151
    assert search.trace.best.is_monotonic_increasing
    assert (search.path[-1], search.trace.best.iloc[-1]) == (search.rules, search.objective)
    assert search.coefficients["gamma2"] > 0 and search.pool["pool"] <= 500
    assert search.warnings == search.notes == ()
    assert QUICK.find(study()[0], LIMITS, Runtime()).rules == search.rules


def test_printed_ranking_keeps_the_balanced_rules_with_the_largest_effects():
    training, limits = study(rows=600, covariates=3)[0], Limits(2, None, 0.1)
    everything = replace(QUICK, screen=False).candidates(training, limits, Runtime()).pool
    masks = [rule.mask(training.covariates) for rule in everything.rule_set(range(len(everything)))]
    effects = [
        raw_effect(training, rows)
        for rows in masks
        if hotelling(training.matrix[rows], training.treated[rows]).p_value > 0.3
    ]
    options = replace(QUICK, ranking="effect", pool_size=20, balance=0.3)
    pool = options.candidates(training, limits, Runtime()).pool
    kept = [raw_effect(training, pool.mask([rule])) for rule in range(len(pool))]
    assert kept == pytest.approx(sorted(effects, reverse=True)[:20])
    assert len(effects) < len(masks) and min(rows.mean() for rows in masks) >= 0.1


def test_a_small_pool_has_no_rule_with_an_idle_condition():
    training = study()[0]
    pool = replace(QUICK, pool_size=100).candidates(training, LIMITS, Runtime()).pool

    def evidence(conditions):
        rows = RuleSet([conditions]).mask(training.covariates)
        treated = training.treated[rows]
        excess = raw_effect(training, rows) - raw_effect(training, slice(None))
        return excess / np.sqrt(1 / treated.sum() + 1 / (~treated).sum())

    for rule in pool.rule_set(range(0, len(pool), 2)):
        shorter = [set(rule) - {condition} for condition in rule if len(rule) > 1]
        assert evidence(rule) > max([0, *map(evidence, shorter)])


def test_runs_under_confounding_and_says_what_it_did():
    training, error = study(confounded=True)
    search = QUICK.find(replace(training, clusters=np.arange(3000)), LIMITS, Runtime())
    assert error(search.rules) < error(RuleSet()) / 2
    assert "propensity-weighted rows." in search.warnings[0] and "clusters" in search.notes[0]
    unaware = replace(training, propensity=np.full(3000, 0.5))
    assert "without it" in QUICK.candidates(unaware, LIMITS, Runtime()).warnings[0].text


def test_warns_of_rules_that_fail_definition_1():
    training, rules = study()[0], searched(QUICK, 0).rules
    means = {name: 1 - getattr(training, name) for name in ("control_mean", "treated_mean")}
    turned = replace(training, outcome=1 - training.outcome, **means)
    assert "not a causal rule set" in doubts(rules, turned)[0].text


@pytest.mark.parametrize("method", [QUICK, Greedy(trees=5)], ids=lambda method: method.name)
def test_no_candidates_is_an_empty_result(method):
    search = method.find(study(rows=15)[0], LIMITS, Runtime())
    assert len(search.rules) == 0 and "min_support" in search.notes[0]


def test_sweeps_span_the_supports():
    training = study(rows=800)[0]
    for method, widest in (replace(QUICK, iterations=30), 0.6), (Greedy(trees=10), 0.25):
        found = method.sweep(training, Limits(2, 6, 0.05), Runtime()).rule_sets
        supports = [rules.mask(training.covariates).mean() for rules in found]
        assert 0 < min(supports) < 0.15 and max(supports) > widest
        assert max(map(len, found)) <= 6 and max(len(r) for rules in found for r in rules) <= 2


@pytest.mark.parametrize("kind", ["hard", "soft"])
def test_greedy_takes_the_best_rule_on_uncovered_rows(kind):
    training, made = study()[0], candidates(0)
    masks = [made.pool.mask([rule]) for rule in range(len(made.pool))]

    def effect(rows):
        if min((rows & training.treated).sum(), (rows & ~training.treated).sum()) < 10:
            return -np.inf
        return raw_effect(training, rows) if kind == "hard" else made.effects[rows].mean()

    covered = np.zeros(3000, dtype=bool)
    for rules in searched(Greedy(kind), 0).path[1:4]:
        covered = covered | max((rows & ~covered for rows in masks), key=effect)
        np.testing.assert_array_equal(rules.mask(training.covariates), covered)


@pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")
def test_through_crs_in_either_direction_and_saved(tmp_path):
    data = simulate("paper", 1200, covariates=4).data
    method = Paper(trees=5, pool_size=100, iterations=20, beta=[5, 50], sigma=np.eye(8))
    options = {"method": method, "max_length": 2, "test": data.index >= 800, "propensity": 0.5}
    higher = crs("y ~ . | treat", data, **options)
    lower = crs("y ~ . | treat", data.assign(y=1 - data.y), direction="lower", **options)
    assert lower.rules == higher.rules and higher.ate > higher.effects.estimate["overall"]
    higher.save(tmp_path / "fit.json")
    assert load(tmp_path / "fit.json").rules == higher.rules


@pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")
def test_the_papers_coupon_rule_set(studies):
    data = pd.read_csv(studies / "in-vehicle-coupon-recommendation.csv")
    rules = (
        '(weather == "Snowy" and destination != "No Urgent Place"'
        ' and age not in ["46", "50plus"]) or (weather == "Snowy" and passanger != "Friend(s)")'
    )
    fit = crs("Y ~ weather + destination + age + passanger | direction_same", data, rules=rules)
    assert round(fit.support, 3) == 0.090
    assert round(fit.effects.raw_difference["subgroup"], 3) == 0.300


def test_forests_do_not_echo_a_rows_own_outcome():
    noise = np.random.default_rng(0).integers(2, size=800).astype(float)
    training = replace(study(rows=800)[0], outcome=noise)
    effects = forest_effects(training, 20, Runtime())
    assert abs(np.corrcoef(effects, training.treated == noise)[0, 1]) < 0.12


@pytest.mark.parametrize("method", [Paper(), Greedy()], ids=lambda method: method.name)
def test_refuses_what_it_cannot_honour(method):
    method.check(family="binomial", weighted=False, clustered=True)
    with pytest.raises(CRSError, match="continuous outcome"):
        method.check(family="gaussian", weighted=False, clustered=False)
    with pytest.raises(CRSError, match="weights"):
        method.check(family="binomial", weighted=True, clustered=False)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("iterations", 0),
        ("q", 1.5),
        ("temperature", 0.5),
        ("C", 0),
        ("actions", "best"),
        ("alpha", [1, -1]),
        ("beta", "big"),
        ("beta", []),
        ("mu", float("nan")),
        ("sigma", [[1, 2], [2, 1]]),
        ("sigma", [[1, 0], [0]]),
        ("screen", "no"),
        ("bins", 1),
        ("alpha", [1, 1]),
        ("mu", [0, 0]),
    ],
)
def test_bad_options_are_named(name, value):
    with pytest.raises(CRSError, match=f"^{name} "):
        Paper(**{name: value}).find(study()[0], LIMITS, Runtime())
