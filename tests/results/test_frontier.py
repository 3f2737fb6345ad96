"""The frontier against known effects, and its choices against the rows they may not see."""

import re
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from design_cases import DESIGNS

from crsstat import CRSError, CRSWarning, Paper, RuleSet, VirtualTwins, crs, etable, frontier, load
from crsstat.analyses.candidates import Candidate, non_dominated
from crsstat.cli import main
from crsstat.inference.area import frontier_area
from crsstat.inference.estimates import Estimate
from crsstat.inference.freedom import Noise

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


@pytest.mark.parametrize("options", [{}, {"weights": "w"}])
def test_a_pick_keeps_its_budget_over_everyone_whoever_was_lost(data, options):
    data = data.assign(y=data.y.mask((data.x > 0.5) & (data.index % 3 > 0)), w=0.5 + data.x)
    curve, weights = frontier(FORMULA, data, **options), data.w if options else None
    for fit, low, high in [(curve.pick(budget=0.4), 0.1, 0.41), (curve.pick(0.5), 0.4, 0.6)]:
        share = np.average(fit.predict(data), weights=weights)
        stated = re.search(r"it covers ([\d.]+)% of everyone", " ".join(str(fit).split()))
        assert low < share < high and float(stated[1]) == pytest.approx(100 * share, abs=1)


@pytest.mark.parametrize(
    ("young", "old", "lost", "picked"),
    [(1, -0.5, "old", "young == 1"), (2, 0.3, "young", "everyone")],
)
def test_a_pick_competes_with_everyone_fairly_whoever_was_lost(young, old, lost, picked):
    rng, n = np.random.default_rng(0), 8_000
    data = pd.DataFrame({"young": rng.integers(2, size=n), "t": rng.integers(2, size=n)})
    data["y"] = rng.normal(data.t * np.where(data.young, young, old), 0.5)
    data.loc[(data.young == (lost == "young")) & (data.index % 3 > 0), "y"] = np.nan
    assert str(frontier("y ~ young | t", data).pick(cost=0).rules) == picked


@pytest.mark.parametrize(("weight", "has_gap"), [(0, False), (4, True)])
def test_a_panels_dropped_units_count_in_a_budget_by_their_weights(weight, has_gap):
    rng, n = np.random.default_rng(0), 2_000
    units = pd.DataFrame({"id": range(n), "x": rng.random(n), "adopts": rng.integers(2, size=n)})
    data = units.merge(pd.DataFrame({"year": range(3)}), how="cross")
    data["t"] = data.adopts * (data.year == 2)
    is_dropped = ((data.x > 0.5) == has_gap) & (data.id % 2 == 0)
    data["y"] = rng.normal(2 * data.t * (data.x > 0.5), 0.5)
    data["w"] = np.where(is_dropped, weight, 1)
    data.loc[is_dropped & has_gap & (data.year == 1), "y"] = np.nan
    fit = frontier("y ~ x | t", data, panel=("id", "year"), weights="w").pick(budget=0.55, cost=1.7)
    assert 0.2 < np.average(fit.predict(data), weights=data.w) < 0.57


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
    assert curve.pick(cost=-1).rules == RuleSet("everyone")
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


def trial(seed, effect, n=3_000):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(n), "z": rng.random(n), "t": rng.integers(2, size=n)})
    return data.assign(y=data.t * effect(data.x) + rng.normal(size=n))


def words(result):
    return " ".join(str(result).split())


@pytest.fixture(scope="module")
def alike():
    data = trial(0, lambda x: 0.4)
    return data, frontier(FORMULA, data)


def test_a_constant_effect_is_offered_to_everyone():
    picks = [frontier(FORMULA, trial(seed, lambda x: 0.2)).pick(cost=0) for seed in range(5)]
    assert sum(pick.predict().all() for pick in picks) >= 4


@pytest.mark.parametrize("sign", [1, -1])
def test_a_harmed_third_is_left_out(sign):
    for seed in range(2):
        data = trial(seed, lambda x: sign * np.where(x < 1 / 3, -0.5, 0.5))
        curve = frontier(FORMULA, data, direction="higher" if sign > 0 else "lower")
        assert (curve.pick(cost=0).predict() == (data.x > 1 / 3)).mean() > 0.85
        assert curve.pick(cost=-2).predict().all() and not curve.pick(cost=2).predict().any()


def test_every_output_says_everyone(alike, tmp_path, capsys):
    data, curve = alike
    picked = curve.pick(cost=0)
    for fit in picked, load(picked.save(tmp_path / "fit.json")):
        assert fit.rules == fit.search.rules == RuleSet(str(fit.rules)) == RuleSet("everyone")
        assert fit.predict(data).all() and fit.augment(data)[".subgroup"].all()
        assert (fit.support, fit.ate) == (1, fit.effects.estimate.overall)
        assert fit.glance().ate[0] == fit.tidy("rules").estimate[0] == fit.ate
        assert fit.predict(data, type="effect").to_numpy() == pytest.approx(fit.params.gamma0)
        assert "offer the treatment to everyone" in words(fit) and "guess" not in words(fit)
        assert "Offer the treatment to everyone" in fit.report(tmp_path / "a.md").read_text("utf-8")
        assert "Everyone" in etable([fit]).as_text()
        with pytest.raises(CRSError, match="picked from a frontier"):
            fit.predict(data, type="probability")
    assert picked.augment()[".subgroup"].all() and picked.plot().get_title() == "Everyone"
    assert (picked.rules.to_r(), picked.rules.to_stata()) == ("TRUE", "1")
    with closing(sqlite3.connect(":memory:")) as database:
        assert database.execute(f"SELECT {picked.rules.to_sql()}").fetchone() == (1,)
    data.to_csv(tmp_path / "data.csv", index=False)
    assert main(["predict", str(tmp_path / "fit.json"), str(tmp_path / "data.csv")]) == 0
    assert "3,000 of 3,000" in capsys.readouterr().err
    assert crs(FORMULA, data, rules=picked).ate == pytest.approx(picked.ate, abs=0.02)


def test_everyone_absorbs_other_rules_and_can_still_name_a_column():
    assert RuleSet([*RuleSet("x > 1"), *RuleSet(" Everyone ")]) == RuleSet("everyone")
    assert RuleSet("everyone > 1").columns == ("everyone",)


def test_a_lottery_is_advised_and_selects_nobody(alike, tmp_path):
    data, curve = alike
    picked = curve.pick(budget=0.025)
    for fit in picked, load(picked.save(tmp_path / "fit.json")):
        advice = "the treatment by lottery, with a chance of 2.5%"
        assert advice in words(fit) and advice in fit.report(tmp_path / "a.md").read_text("utf-8")
        for use in (fit.predict, fit.augment):
            with pytest.warns(CRSWarning, match=r"policy\(..., budget=0.025\)"):
                use(data)
        with pytest.warns(CRSWarning, match="lottery"):
            assert fit.rules.to_r() == "FALSE"
    for nobody in curve.pick(budget=0), curve.pick(budget=0.2, cost=2):
        assert not nobody.rules and "lottery" not in words(nobody)


def test_an_offer_that_may_not_repay_its_cost_says_so(alike):
    assert "do not confirm that the treatment repays" in words(
        alike[1].pick(budget=0.01, cost=0.39)
    )


@pytest.mark.parametrize("name", DESIGNS)
def test_everyone_competes_in_every_design(name):
    make, formula, options = DESIGNS[name]
    data = make(0, 1_500, gap=0)
    curve = frontier(formula, data, blocks="site", weights="w", **options)
    overall = curve._findings.overall
    cheap, dear = (curve.pick(cost=overall.estimate + k * overall.std_error) for k in (-8, 8))
    assert cheap.predict().all() and cheap.ate == overall.estimate and not dear.rules
    assert cheap.predict(type="effect").to_numpy() == pytest.approx(cheap.ate)
