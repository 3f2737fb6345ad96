"""Blocks against R, and against studies whose effect is known."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from arms_cases import two_arms
from block_cases import blocked, is_near
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from study_cases import REFERENCE

from crsstat import CRSError, CRSWarning, Effect, crs, frontier, load
from crsstat.designs.blocks.even import EvenBlocks
from crsstat.designs.blocks.uneven import UnevenBlocks
from crsstat.inference.conditional_logit import conditional_chances
from crsstat.inference.score_set import ScoreSet
from crsstat.inference.scores import Scores

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")
DATA = pd.read_csv(REFERENCE / "blocks_data.csv")
R = pd.read_csv(REFERENCE / "blocks.csv").set_index(["study", "what"])


def text_of(printable):
    return " ".join(str(printable).split())


@pytest.mark.parametrize(
    ("study", "what", "options"),
    [
        ("blocks", "overall", {}),
        ("pairs", "overall", {}),
        ("blocked clusters", "overall", {"cluster": "class"}),
        ("paired clusters", "overall", {"cluster": "class"}),
    ],
)
def test_the_overall_effect_is_estimatrs(study, what, options):
    fit = crs("y ~ 1 | t", DATA[DATA.study == study], blocks="block", rules="x > 0", **options)
    found, expected = fit.effects.loc["overall"], R.loc[(study, what)]
    assert found.estimate == pytest.approx(expected.estimate, rel=1e-6)
    assert found.std_error == pytest.approx(expected.std_error, rel=1e-6)
    width = (found.conf_high - found.estimate) / found.std_error
    assert width == pytest.approx(stats.t.ppf(0.975, expected.df))


@pytest.mark.parametrize("study", ["blocks", "pairs"])
@pytest.mark.parametrize(("y", "model"), [("y", "linear"), ("high", "clogit")])
def test_gamma_is_rs_fixed_effects_or_conditional_logit(study, y, model):
    fit = crs(f"{y} ~ x | t", DATA[DATA.study == study], blocks="block", rules="x > 0")
    expected = R.loc[study].loc[[f"{model} {term}" for term in ("t", "A", "t:A", "x")]]
    assert_allclose(fit.params.dropna(), expected.estimate, rtol=1e-4)
    # clogit's errors trust its model, and ours are robust.
    assert_allclose(fit.bse.dropna(), expected.std_error, rtol=1e-6 if y == "y" else 0.25)


def test_conditional_chances_equal_enumeration():
    rng = np.random.default_rng(0)
    for size in (2, 5, 9, 14):
        index, events = rng.normal(0, 2, size), int(rng.integers(1, size))
        sets = np.array([np.isin(range(size), s) for s in combinations(range(size), events)])
        expected = np.average(sets, axis=0, weights=np.exp(sets @ index))
        found = conditional_chances(index, 1.0 * sets[0], np.zeros(size, dtype=int))
        assert_allclose(found, expected, atol=1e-9)


def test_project_star(studies):
    data = pd.read_csv(studies / "star.csv.gz")
    options = {"treated": "small", "control": "regular", "cluster": "gktchid", "rules": ""}
    row = crs("gktmathss ~ 1 | gkclasstype", data, blocks="gkschid", **options).effects.iloc[2]
    assert row.estimate == pytest.approx(8.962, abs=0.001)
    # In R, the regression with school dummies has a CR2 error of 2.69, and the pairs formula 2.90.
    assert row.std_error == pytest.approx(2.69, abs=0.1)


def compared(data, weighted):
    """The effects inside and outside x > 0 without any model, which is quicker than a fit."""
    weights = np.where(data.z > 0, 3.0 if weighted else 1.0, 1.0)
    y, treated, block = data.y.to_numpy(), data.t.to_numpy() == 1, data.block.to_numpy()
    kind = UnevenBlocks if weighted else EvenBlocks
    mean = np.full((len(data), 2), y.mean())
    arms = two_arms(y, treated, None, kind, block, weights=weights, predicted=mean).as_designed()
    effects = ScoreSet((Scores(arms),)).subgroup_effects(data.x.to_numpy() > 0)
    return np.array([(effect.value, effect.std_error) for effect in effects.values()]), weights


@pytest.mark.parametrize(
    ("size", "weighted"), [(2, False), (4, False), (40, False), (2, True), (8, True)]
)
def test_intervals_cover_for_a_subgroup_within_blocks(size, weighted):
    held = []
    for seed in range(120):
        data = blocked(seed, 400 // size, size, gain=1)
        found, weights = compared(data, weighted)
        held.append(((found[:, 0] - [1.3, 0.3, 0.8, 1]) / found[:, 1])[[0, 1, 3]])
    fit = crs("y ~ 1 | t", data, blocks="block", weights=weights, rules="x > 0")
    assert_allclose(fit.effects[["estimate", "std_error"]], found, rtol=0.02 if weighted else 1e-5)
    assert np.abs(np.mean(held, axis=0)).max() < 0.3
    assert np.std(held, axis=0) == pytest.approx(1, abs=0.17)


@pytest.mark.parametrize("size", [2, 4, 40])
@pytest.mark.parametrize("cluster", [None, "block", "district"])
def test_the_search_finds_a_subgroup_and_no_confounding(size, cluster):
    data = blocked(1, 4000 // size, size, gain=1).assign(district=lambda d: d.block // 2)
    fit = crs("y ~ x + z | t", data, blocks="block", cluster=cluster)
    assert (fit.predict() != (data.x > 0)).mean() < 0.06
    assert is_near(fit.effects.loc["overall"], 0.8)
    assert fit.params.gamma0 == pytest.approx(0.3, abs=3 * fit.bse.gamma0)


@pytest.mark.parametrize("size", [2, 6, 60])
@pytest.mark.parametrize("learner", ["default", "linear"])
def test_covariates_adjust_within_blocks(size, learner):
    from sklearn.linear_model import LinearRegression, LogisticRegression

    rng, n = np.random.default_rng(size), 6_000
    block = np.arange(n) // size
    level = rng.normal(size=n // size)[block]
    data = pd.DataFrame({"block": block, "x": level + rng.normal(size=n)})
    data["t"] = rng.random(n) < expit(0.7 * data.x - level / 3)
    data["y"] = 0.3 * data.t + data.x - 3 * level + rng.normal(size=n)
    own = Effect(outcome_learner=LinearRegression(), propensity_learner=LogisticRegression())
    fit = crs(
        "y ~ x | t",
        data,
        blocks="block",
        rules="",
        method="effect" if learner == "default" else own,
    )
    assert is_near(fit.effects.loc["overall"], 0.3) and fit.effects.std_error.overall < 0.06
    balance = fit.diagnostics().table.loc["x"]
    assert abs(balance.after) < 0.08 < 0.3 < balance.before


def test_a_split_keeps_small_blocks_whole_and_divides_each_arm_of_large_ones():
    small, large = blocked(0, 100, 4), blocked(0, 10, 40).assign(block=lambda d: d.block + 100)
    data = pd.concat([small, large], ignore_index=True)
    held = crs("y ~ x | t", data, blocks="block").test_rows
    assert set(held[:400].groupby(data.block).mean()) == {0, 1}
    assert_allclose(held[400:].groupby([data.block, data.t]).mean(), 0.3)


def test_blocks_with_one_arm_are_counted_and_left_out():
    data = blocked(0, 60, 4)
    data.loc[data.block < 5, ["t", "y"]] = 1, 1e4
    with pytest.warns(CRSWarning, match=r"5 of 60 blocks \(20 rows\) had only one arm"):
        fit = crs("y ~ 1 | t", data, blocks="block", rules="")
    rest = crs("y ~ 1 | t", data[20:], blocks="block", rules="")
    columns = ["estimate", "std_error", "p_value", "n"]
    assert_allclose(fit.effects[columns], rest.effects[columns])


def test_every_way_to_give_blocks_agrees_and_gaps_are_counted():
    data = blocked(0, 60, 4).assign(site=lambda d: d.block // 10, wave=lambda d: d.block % 10)
    fits = [
        crs("y ~ x | t", data, blocks=blocks, rules="x > 0")
        for blocks in (
            *("block", data.block.astype(str).tolist(), -data.block),
            *(["site", "wave"], data[["site", "wave"]], [data.site, "wave"]),
        )
    ]
    for fit in fits:
        assert_allclose(fit.effects, fits[0].effects)
    data["site"] = data.site.mask(data.block == 3)
    assert "missing block: 4" in text_of(
        crs("y ~ . | t", data[["y", "t", "x", "site", "wave"]], blocks=["site", "wave"])
    )
    with pytest.raises(CRSError, match="give them as cluster="):
        crs("y ~ x | t", data, blocks="t")
    with pytest.raises(CRSError, match="Did you mean 'block'"):
        crs("y ~ x | t", data, blocks="blok")
    with pytest.raises(CRSError, match=r"write blocks=\['site', 'wave'\]"):
        crs("y ~ x | t", data, blocks="site + wave")
    with pytest.raises(CRSError, match="blocks are made from the outcome"):
        crs("wave ~ x | t", data, blocks="wave")


@pytest.mark.parametrize("target", ["all", "treated"])
@pytest.mark.parametrize(("size", "treated_weight"), [(2, 1), (2, 3), (4, 1)])
def test_weights_that_differ_within_small_blocks_stay_with_their_rows(size, treated_weight, target):
    data = blocked(0, 4_000 // size, size)
    heavy = data.z > 0
    data["w"] = np.where(heavy, 4, 1) * treated_weight**data.t
    data["y"] += 3 * heavy + 3 * heavy * data.t * (data.x > 0)
    fit = crs("y ~ x | t", data, blocks="block", weights="w", target=target, rules="x > 0")
    # Four fifths of the population are heavy, and gain 3 more where x > 0.
    assert is_near(fit.effects.loc["subgroup"], 2.7) and is_near(fit.effects.loc["rest"], 0.3)
    assert fit.effects.std_error.subgroup < 0.15


def test_large_clusters_that_do_better_anyway_are_no_effect_on_the_treated():
    villages = blocked(0, 400, 2, effect=0).rename_axis("village").reset_index()
    sizes = np.where(villages.z > 0, 6, 2)
    data = villages.assign(y=villages.y + sizes).loc[villages.index.repeat(sizes)]
    fit = crs("y ~ 1 | t", data, blocks="block", cluster="village", target="treated", rules="")
    assert is_near(fit.effects.loc["overall"], 0) and fit.effects.std_error.overall < 0.15


def test_a_known_propensity_varies_within_blocks():
    rng, data = np.random.default_rng(0), blocked(0, 50, 80)
    data["p"] = np.where(data.z > 0, 0.8, 0.2)
    data["t"] = rng.random(len(data)) < data.p
    data["y"] = data.block % 7 + 3 * data.p + 0.3 * data.t + rng.normal(size=len(data))
    fit = crs("y ~ x | t", data, blocks="block", propensity="p", rules="")
    assert is_near(fit.effects.loc["overall"], 0.3)
    assert fit.params.gamma0 == pytest.approx(0.3, abs=3 * fit.bse.gamma0)


def test_ten_thousand_blocks_make_no_columns():
    data = blocked(0, 10_000, 2).assign(high=lambda d: d.y > 2)
    for options in ({"blocks": "block"}, {"adjust": "factor(block)"}):
        fit = crs("high ~ x | t", data, rules="x > 0", **options)
        assert list(fit.params.dropna().index) == ["gamma0", "gamma1", "gamma2", "x"]
        assert list(fit.diagnostics().table.index) == ["x"]


def test_balance_is_judged_within_blocks():
    rejected = 0
    for seed in range(30):
        data = blocked(seed, 100, 4).assign(z=lambda d: d.z + 5 * d.p)
        checked = crs("y ~ z + p | t", data, blocks="block", rules="").diagnostics()
        assert checked.table.before["p"] == pytest.approx(0, abs=1e-9)
        rejected += checked.hotelling.p_value["before"] < 0.05
    assert rejected <= 5 and "within blocks" in text_of(checked)


def test_the_checks_the_frontier_and_saving_all_work(tmp_path):
    data = blocked(2, 400, 4, gain=2).assign(high=lambda d: d.y > 3)
    fit = crs("high ~ x + z | t", data, blocks="block")
    fit.report(tmp_path / "brief.md", stability=fit.stability(2), sensitivity=True)
    assert "within blocks" in (tmp_path / "brief.md").read_text()
    loaded = load(fit.save(tmp_path / "fit.json"))
    assert str(loaded) == str(fit) and "Blocks: block (400)" in text_of(fit)
    assert set(loaded.predict(data, type="effect")) == set(fit.effects.estimate[:2])
    picked = frontier("y ~ x + z | t", data, blocks="block").pick(support=0.5)
    assert picked.effects.p_value["difference"] < 0.001
