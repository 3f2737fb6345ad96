"""The frontier against known effects, and its choices against the rows they may not see."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from crsstat import CRSError, CRSWarning, Paper, RuleSet, VirtualTwins, frontier
from crsstat.inference.area import frontier_area
from crsstat.inference.estimates import Estimate
from crsstat.inference.freedom import Noise
from crsstat.results.frontier import Candidate, non_dominated

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")
FORMULA = "y ~ x + z | t"


@pytest.fixture(scope="module")
def data():
    """The effect is x, so the best share s of people have a mean effect of 1 - s/2."""
    rng, n = np.random.default_rng(0), 8_000
    data = pd.DataFrame({"x": rng.random(n), "z": rng.random(n), "t": rng.integers(2, size=n)})
    return data.assign(
        y=data.z + data.t * data.x + rng.normal(0, 0.2, n), held=np.arange(n) < 1_600
    )


@pytest.fixture(scope="module")
def curve(data):
    return frontier(FORMULA, data, ["effect", "vtr"], test="held")


def test_it_follows_the_true_frontier(curve):
    ours = curve.table.query("method == 'effect'")
    assert ours.support.min() < 0.15 and ours.support.max() > 0.65
    assert (abs(ours.estimate - (1 - ours.support / 2)) < 3.5 * ours.std_error).all()
    assert curve.area.loc["effect", "estimate"] == pytest.approx(0.8, abs=0.04)
    assert "Rule sets: vtr" in curve.summary(show=False).as_text()
    assert {"effect", "vtr"} <= {line.get_label() for line in curve.plot().lines}


def test_rows_are_non_dominated_and_parse_back(curve, data):
    for _, rows in curve.table.groupby("method"):
        assert rows.validation_support.is_monotonic_increasing
        assert rows.validation_estimate.is_monotonic_decreasing
    for row in curve.table.itertuples():
        assert RuleSet(row.rules).mask(data[data.held]).mean() == pytest.approx(row.support)


def test_picks_meet_their_aims(curve, data):
    fit = curve.pick(support=0.3)
    row = curve.table[curve.table.rules == str(fit.rules)].iloc[0]
    assert (fit.ate, fit.support) == pytest.approx((row.estimate, row.support))
    assert fit.support == pytest.approx(0.3, abs=0.06)
    assert 0.15 < curve.pick(budget=0.25).predict()[~data.held].mean() <= 0.25
    assert (curve.pick(cost=0.6).predict() != (data.x > 0.6)).mean() < 0.08
    assert curve.pick(cost=0.1, budget=0.2).predict()[~data.held].mean() <= 0.2
    assert not curve.pick(cost=2).rules and not curve.pick(budget=0.001).rules
    assert "Treating everyone" in curve.pick(cost=-1).summary(show=False).as_markdown()
    assert curve.pick(0.3, method="vtr").glance().method[0] == "vtr"


def test_the_test_rows_choose_nothing(curve, data):
    spoiled = data.assign(y=data.y.mask(data.held, -data.y))
    other = frontier(FORMULA, spoiled, ["effect", "vtr"], test="held")
    assert other.table.rules.tolist() == curve.table.rules.tolist()
    for aim in ({"support": 0.4}, {"budget": 0.3}, {"cost": 0.5}):
        assert other.pick(**aim).rules == curve.pick(**aim).rules


def test_a_lower_direction_mirrors_a_higher_one(curve, data):
    lower = frontier(FORMULA, data.assign(y=-data.y), direction="lower", test="held")
    assert lower.area.estimate["effect"] == pytest.approx(-curve.area.estimate["effect"], abs=0.02)
    assert (lower.pick(cost=0.6).predict() != (data.x > 0.6)).mean() < 0.08


def test_the_split_is_60_20_20_and_methods_can_be_named(data):
    named = frontier(FORMULA, data[:1_000], {"trees": VirtualTwins(tree="regression")})
    glance = named.pick(0.5).glance().iloc[0]
    assert (glance.n_train, glance.n_test) == pytest.approx((600, 200), abs=2)
    assert list(named.area.index) == ["trees"]


def test_the_pareto_set_is_brute_forces():
    rng = np.random.default_rng(0)
    points = [Candidate(None, RuleSet(), 0, *pair) for pair in rng.random((60, 2)).tolist()]
    expected = [
        p for p in points if not any(q.reach > p.reach and q.benefit > p.benefit for q in points)
    ]
    assert non_dominated(points) == sorted(expected, key=lambda point: point.reach)


def test_the_area_is_the_integral_worked_by_hand():
    overall = Estimate(0.2, np.ones(4), Noise(*np.ones((3, 4))), 4, 1.0, 0.2)
    assert frontier_area([], [], overall).value == pytest.approx(0.2)
    # Up to 0.4 the effect is 0.5. Beyond it the total stays 0.2, so the effect is 0.2 / s.
    area = frontier_area([0.4], [replace(overall, value=0.5)], overall).value
    assert area == pytest.approx((0.3 * 0.5 + 0.2 * np.log(0.7 / 0.4)) / 0.6, abs=0.001)


def test_bad_arguments_are_explained(curve, data):
    for call, message in [
        (lambda: curve.pick(), "either support="),
        (lambda: curve.pick(0.3, budget=0.2), "either support="),
        (lambda: curve.pick(budget=30), "budget must be"),
        (lambda: curve.pick(0.3, method="paper"), "method must be one of"),
        (lambda: frontier(FORMULA, data, []), "methods must be a list"),
        (lambda: frontier(FORMULA, data, method="vtr"), "Did you mean 'methods'"),
        (lambda: frontier(FORMULA, data, validation=0.9), "validation must be"),
        (lambda: frontier(FORMULA, data, ["effect", Paper()]), "cannot use"),
    ]:
        with pytest.raises(CRSError, match=message):
            call()


def test_what_a_method_says_of_its_sweep_reaches_the_frontier_and_the_pick():
    rng, n = np.random.default_rng(1), 3_000
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"])
    data["t"] = rng.random(n) < 1 / (1 + np.exp(-0.7 * data.sum(axis=1)))
    data["y"] = rng.random(n) < 0.2 + 0.5 * data.t * (data.a > 0)
    data["site"] = np.arange(n) // 5
    with pytest.warns(CRSWarning, match="paper: Fewer than 10% of the candidate rules"):
        curve = frontier("y ~ . | t", data, [Paper(iterations=10, trees=10)], cluster="site")
    for result in curve, curve.pick(support=0.4):
        text = " ".join(result.summary(show=False).as_text().split())
        assert "pass the balance test" in text and "treats rows as independent" in text


def test_a_few_clusters_own_traits_do_not_crowd_out_the_true_modifier():
    wrong = []
    for seed in range(4):
        rng, site = np.random.default_rng(seed), np.arange(6_000) % 30
        data = pd.DataFrame(rng.random((30, 4))[site]).add_prefix("trait")
        data = data.assign(x=rng.random(6_000), t=site % 2, site=site)
        data["y"] = rng.normal(0, 0.4, 30)[site] + 0.5 * data.t * (data.x > 0.5)
        data["y"] += rng.normal(size=6_000)
        fit = frontier("y ~ . | t", data, cluster="site").pick(support=0.5)
        wrong.append((fit.predict() != (data.x > 0.5)).mean())
    assert np.mean(wrong) < 0.2


def test_a_binary_effect_is_also_said_in_percentage_points(data):
    curve = frontier("I(y > 0.7) ~ x + z | t", data)
    everyone = curve._findings.overall.estimate
    text = " ".join(curve.summary(show=False).as_text().split())
    assert f"{everyone:.3f}, or {100 * everyone:.1f} percentage points" in text
