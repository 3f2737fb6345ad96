"""The table of stated subgroups, against single fits, the normal distribution and known truths."""

import numpy as np
import pandas as pd
import pytest
from arms_cases import two_arms
from block_cases import blocked
from scipy import stats

from crsstat import CRSError, CRSWarning, crs, load, subgroups
from crsstat.cli import commands
from crsstat.inference import stepdown
from crsstat.inference.estimates import Estimate
from crsstat.inference.freedom import Noise

FORMULA = "y ~ x + z | t"


@pytest.fixture(scope="module")
def data():
    rows = blocked(0, 30, 24, gain=0.8)
    return rows.assign(w=1 + rows.index % 3)


def adjusted(influences, z):
    estimates = [Estimate(1.0, np.array(each), Noise.none(len(each))) for each in influences]
    p = 2 * stats.norm.sf(z)
    return p, stepdown.romano_wolf(estimates, p, np.random.default_rng(0))


def test_independent_tests_get_sidaks_stepdown():
    p, found = adjusted(np.eye(3), [1.0, 2.5, 2.0])
    assert found == pytest.approx(1 - (1 - p) ** np.array([1, 3, 2]), abs=0.003)


def test_correlated_tests_follow_the_joint_normal():
    _, found = adjusted([[1, 0], [0.9, np.sqrt(0.19)]], [2.0, 0.5])
    joint = stats.multivariate_normal(cov=[[1, 0.9], [0.9, 1]])
    assert found[0] == pytest.approx(1 - joint.cdf([2, 2], lower_limit=[-2, -2]), abs=0.003)


def test_a_repeated_test_costs_nothing_and_a_missing_one_does_not_count():
    p, found = adjusted([[1, 2], [-1, -2], [0, 0]], [2.0, 2.0, np.nan])
    assert found == pytest.approx(p, abs=0.002, nan_ok=True)


def test_p_values_beyond_the_draws_are_holms():
    p, found = adjusted(np.eye(2), [7.0, 1.0])
    assert found[0] == 2 * p[0]


def test_a_null_table_seldom_has_a_star_with_few_clusters(monkeypatch):
    monkeypatch.setattr(stepdown, "_BATCHES", 1)
    rng, site, starred = np.random.default_rng(0), np.arange(240) // 20, 0
    for _ in range(200):
        y, treated = rng.normal(size=240) + rng.normal(size=12)[site], site % 2 == 0
        arms = two_arms(y, treated, site)
        gaps = [arms.effect(g) - arms.effect(~g) for g in rng.random((6, 240)) < 0.5]
        p = np.array([2 * stats.t.sf(abs(g.value / g.std_error), g.df) for g in gaps])
        starred += stepdown.romano_wolf(gaps, p, rng).min() < 0.05
    assert starred <= stats.binom.ppf(0.99, 200, 0.05)


@pytest.mark.parametrize(
    "options", [{"blocks": "block"}, {"propensity": "p", "cluster": "block", "weights": "w"}]
)
def test_each_row_is_the_fit_with_those_rules(data, options):
    table = subgroups(FORMULA, data, {"High": "x > 0", "Odd": "z < 0 or x > 1"}, **options).table
    assert list(table["label"]) == ["High", "Odd"]
    for row in table.itertuples():
        effects = crs(FORMULA, data, rules=row.rules, **options).effects
        inside, gap = effects.loc["subgroup"], effects.loc["difference"]
        expected = [inside.support, inside.estimate, inside.std_error, effects.estimate["rest"]]
        assert row[3:-1] == pytest.approx([*expected, gap.estimate, gap.std_error, gap.p_value])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x | took ~ t", {}),
        (FORMULA, {"target": "treated"}),
        ("Surv(exp(y / 3), z < 1) ~ x | t", {"horizon": 3}),
    ],
)
def test_every_design_gives_its_own_effect(data, formula, options):
    more, options = data.assign(took=data.t * (data.z < 1)), {"blocks": "block", **options}
    row = subgroups(formula, more, "x > 0", **options).table.iloc[0]
    gap = crs(formula, more, rules="x > 0", **options).effects.loc["difference"]
    assert [row.difference, row.p_adjusted] == pytest.approx([gap.estimate, gap.p_value])


def test_the_default_splits_each_covariate_and_stars_the_real_one(data):
    rng, n = np.random.default_rng(1), len(data)
    more = data.assign(
        kind=rng.choice(["a", "b", "c", "rare"], n, p=[0.33, 0.33, 0.33, 0.01]),
        girl=rng.random(n) < 0.5,
        grade=pd.Categorical(rng.choice(["lo", "mid", "hi"], n, p=[0.3, 0.2, 0.5])),
        z=data.z.mask(data.index % 9 == 0),
    )
    more["grade"] = more.grade.cat.reorder_categories(["lo", "mid", "hi"], ordered=True)
    found = subgroups("y ~ z + x + kind + girl + grade | t", more, blocks="block")
    table, text = found.table, " ".join(str(found).split())
    levels = [f'kind == "{level}"' for level in "abc"]
    assert list(table["rules"][3:]) == [*levels, "girl == True", 'grade > "mid"']
    assert list(table["support"][:3]) == pytest.approx([4 / 9, 1 / 9, 0.5], abs=0.01)
    assert list(table.index[table["p_adjusted"] < 0.05]) == [2]
    assert "rare" in text
    assert "lacks a value ('z') is on neither side" in text


def test_a_group_without_an_estimate_is_named_and_not_counted(data):
    with pytest.warns(CRSWarning, match="No effect can be estimated for 'x > 9'"):
        found = subgroups(FORMULA, data, ["x > 9", "z > 0"], blocks="block")
    assert np.isnan(found.table["p_adjusted"][0])
    assert found.table["p_adjusted"][1] == found.table["p_value"][1]
    assert [t.get_text() for t in found.plot().get_yticklabels()] == ["x > 9", "z > 0"]


def test_the_brief_holds_the_table_on_all_rows(data, tmp_path):
    fit, found = crs(FORMULA, data, blocks="block"), subgroups(FORMULA, data, blocks="block")
    brief = fit.report(tmp_path / "a.md", subgroups=True).read_text(encoding="utf-8")
    assert len(found.table) == 2
    for row in found.table.itertuples():
        assert f"{row.difference:.2f} ({row.difference_std_error:.2f})" in brief
    loaded = load(fit.save(tmp_path / "fit.json"))
    with pytest.raises(CRSError, match="needs the fitted rows"):
        loaded.report(tmp_path / "b.md", subgroups=True)
    with pytest.raises(CRSError, match="another question: its outcome is 'z'"):
        fit.report(tmp_path / "b.md", subgroups=subgroups("z ~ x | t", data))


def test_labels_stay_text(data):
    summary = subgroups(FORMULA, data, {"<b>50% & $x$": "x > 0"}).summary(show=False)
    assert "<b>50%" not in summary.as_html()
    assert r"50\% \& \$x\$" in summary.as_latex()


def test_the_command_gives_the_same_table(data, tmp_path, capsys):
    data.to_csv(tmp_path / "d.csv", index=False)
    groups = ["--groups", "Men's top: x > 0", "--groups", "z>0", "--blocks", "block"]
    out = ["--table", str(tmp_path / "t.csv")]
    assert commands.main(["subgroups", str(tmp_path / "d.csv"), FORMULA, *groups, *out]) == 0
    same = subgroups(FORMULA, data, {"Men's top": "x > 0", "z > 0": "z>0"}, blocks="block")
    assert capsys.readouterr().out.strip() == str(same).strip()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "t.csv"), same.table, check_dtype=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": []}, "got none"),
        ({"groups": [""]}, "blank"),
        ({"groups": [3]}, "got int"),
        ({"groups": ["xx > 0"]}, "Did you mean 'x'"),
        ({"groups": ["y > 0"]}, "use the outcome"),
        ({"test": 0.3}, "all rows are used"),
        ({"clusters": "block"}, "Did you mean 'cluster'"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(CRSError, match=message):
        subgroups(FORMULA, data, **options)
