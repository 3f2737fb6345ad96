"""An index of several outcomes, and rating scales alone and inside one."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.weightstats import DescrStatsW

from crsstat import CRSError, crs, frontier, load, policy, read, subgroups
from crsstat.cli import main
from crsstat.errors import AttritionWarning, DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")

INDEX, RULE = "index(pay, job, -ill)", "x > 0"
SCALE = ["poor", "fair", "good", "great"]
FIGURES = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]


def trial(n=1200, seed=0, gain=1.0):
    """Where x > 0, treatment raises pay by 100 × gain, lowers ill by gain, and leaves job."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n).round(1), "z": rng.normal(size=n)})
    data["treat"], data["w"] = rng.integers(0, 2, n), rng.uniform(0.5, 2, n)
    data["site"], data["home"] = np.arange(n) % 8, np.arange(n) // 4
    data["took"] = data["treat"] * (rng.random(n) < 0.8)
    effect, shared = gain * data["treat"] * (data["x"] > 0), rng.normal(size=n) / 2 + data["z"] / 2
    data["pay"] = 500 + 100 * (effect + shared + rng.normal(size=n))
    data["job"] = 1 * (shared + rng.normal(size=n) > 0)
    data["ill"] = rng.normal(size=n) - effect - shared
    data["mood"] = pd.cut(data["pay"], [-np.inf, 420, 520, 620, np.inf], labels=SCALE)
    return data


def by_hand(data, weights=None):
    controls = data["treat"] == 0
    weights = np.ones(controls.sum()) if weights is None else data.loc[controls, weights]

    def standard(column):
        moments = DescrStatsW(column[controls], weights / weights.mean(), ddof=1)
        return (column - moments.mean) / moments.std

    return standard(standard(data["pay"]) + standard(data["job"]) - standard(data["ill"]))


def part(fit, group):
    return fit.tidy("parts").query("group == @group").set_index("term")


def text_of(result):
    return " ".join(result.summary(show=False).as_text().split())


@pytest.fixture(scope="module")
def data():
    return trial()


@pytest.fixture(scope="module")
def found(data):
    return crs(f"{INDEX} ~ . | treat", data[["x", "z", "treat", "pay", "job", "ill"]])


@pytest.mark.skipif("CRSSTAT_STUDIES" not in os.environ, reason="needs the Job Corps data")
def test_job_corps():
    study = read(Path(os.environ["CRSSTAT_STUDIES"]) / "jobcorps.csv.gz")
    formula = "index(earny3, earny4, pworky4, -health48) ~ 1 | assignment"
    fit = crs(formula, study, rules="age > 19")
    effects = fit.effects.loc[["overall", "difference"], ["estimate", "std_error"]]
    assert np.allclose(effects, [[0.095537, 0.021451], [0.098469, 0.049546]], atol=1e-6)
    gaps, joint = part(fit, "difference"), fit.tidy("joint").iloc[0]
    assert np.allclose(gaps["statistic"], [0.365, 2.882, 1.347, -1.189], atol=1e-3)
    assert np.allclose(gaps["p_adjusted"], [0.715, 0.014, 0.424, 0.424], atol=0.005)
    assert (round(joint["statistic"], 2), round(joint["p_value"], 4)) == (15.42, 0.0039)


def test_statsmodels_gives_the_same_differences_and_joint_test(data):
    fit = crs(f"{INDEX} ~ 1 | treat", data, rules=RULE)
    ours = {**part(fit, "difference").T, "hand": fit.effects.loc["difference"]}
    data, gaps, influences = data.assign(hand=by_hand(data), g=1 * (data["x"] > 0)), [], []
    for name, row in ours.items():
        ols = smf.ols(f"{name} ~ treat * g", data).fit(cov_type="HC2")
        assert row["estimate"] == pytest.approx(ols.params["treat:g"])
        assert row["std_error"] == pytest.approx(ols.bse["treat:g"])
        gaps.append(ols.params["treat:g"])
        influences.append(ols.model.pinv_wexog[-1] * np.sign(ols.resid) * ols.het_scale**0.5)
    wald = gaps[:3] @ np.linalg.solve(np.inner(influences[:3], influences[:3]), gaps[:3])
    assert fit.tidy("joint").at[0, "statistic"] == pytest.approx(wald)


@pytest.mark.parametrize(
    ("arms", "options"),
    [
        ("treat", {"weights": "w", "blocks": "site", "test": 0.5}),
        ("took ~ treat", {"cluster": "home", "weights": "w"}),
        ("treat", {"target": "treated", "cluster": "home", "direction": "lower"}),
    ],
)
def test_the_index_and_each_item_are_what_their_own_fits_give(data, arms, options):
    data = data[:600].assign(hand=by_hand(data[:600], options.get("weights")))

    def fit_of(outcome):
        return crs(f"{outcome} ~ x + z | {arms}", data, rules=RULE, propensity=0.5, **options)

    fit = fit_of(INDEX)
    assert np.allclose(fit.effects[FIGURES], fit_of("hand").effects[FIGURES], atol=1e-4)
    for name in ("job", "ill"):
        own = fit.tidy("parts").query("term == @name")
        assert np.allclose(own[FIGURES], fit_of(name).effects[FIGURES])
    assert ("take_up" in set(fit.tidy("parts")["term"])) == ("took" in arms)
    assert fit.tidy("joint").at[0, "df"] == 3


def test_a_search_finds_the_truth_and_says_which_items_hold_it(found):
    assert found.confirmed and list(found.rules.columns) == ["x"]
    assert found._findings.description.covariates == ("x", "z")
    gaps = part(found, "difference")
    assert (abs(gaps["estimate"] - [100, 0, -1]) < 3 * gaps["std_error"]).all()
    assert (gaps["p_adjusted"] < 0.05).tolist() == [True, False, True]
    assert "Items, test rows" in text_of(found) and "Joint test" in text_of(found)


def test_rows_that_chose_the_rules_give_no_tests(found):
    whole = found.all_rows
    assert part(whole, "difference").loc[:, "statistic":].isna().all(axis=None)
    assert "have no tests" in text_of(whole) and "Adj. p" not in text_of(whole)
    with pytest.raises(CRSError, match="chose the rules"):
        whole.tidy("joint")


def test_a_null_search_gives_overall_effects_on_all_rows():
    fit = crs(f"{INDEX} ~ x + z | treat", trial(600, gain=0))
    assert not fit.rules and set(fit.tidy("parts")["group"]) == {"overall"}
    assert fit.tidy("parts")["p_adjusted"].notna().all() and "Items, all rows" in text_of(fit)


def test_a_saved_fit_and_the_brief_repeat_it(found, tmp_path):
    again = load(found.save(tmp_path / "fit.json"))
    assert text_of(again) == text_of(found)
    pd.testing.assert_frame_equal(again.tidy("parts"), found.tidy("parts"))
    front = again.report(tmp_path / "brief.md").read_text("utf-8").split("Methods")[0]
    assert "standard deviations" in front and "“ill” (reversed)" in front and "index(" not in front
    assert "“ill” (lower in the subgroup)" in front
    with pytest.raises(CRSError, match="standard deviations"):
        again.report(tmp_path / "brief.md", unit="$")


def test_the_other_entry_points_take_an_index(data, tmp_path, capsys):
    formula, data = f"{INDEX} ~ x | treat", data[:600].assign(hand=by_hand(data[:600]))
    table, plain = (subgroups(f, data, [RULE]).table for f in (formula, "hand ~ x | treat"))
    assert table.at[0, "difference"] == pytest.approx(plain.at[0, "difference"])
    assert len(part(frontier(formula, data).pick(support=0.4), "difference")) == 3
    assert "standard deviations" in text_of(policy(formula, data, budget=0.5))
    data.to_csv(tmp_path / "trial.csv", index=False)
    assert not main(["fit", str(tmp_path / "trial.csv"), formula, "--rules", RULE])
    assert "Joint test" in capsys.readouterr().out


def test_an_index_can_be_a_member_of_a_family(data):
    data = data.loc[:599, ["x", "treat", "pay", "job", "ill"]]
    fits = crs("index(pay, -ill) + job ~ . | treat", data, rules=RULE)
    assert all(fit._findings.description.covariates == ("x",) for fit in fits.values())
    assert "not allow for the family's" in text_of(fits["index(pay, -ill)"])


def test_rows_that_lack_an_item_are_dropped_and_counted_by_arm(data):
    gappy = data.copy()
    gappy.loc[gappy.query("treat == 1").index[:90], "pay"] = np.nan
    gappy.loc[gappy.query("treat == 0").index[:5], "ill"] = np.nan
    with pytest.warns(AttritionWarning, match="differs by arm"):
        fit = crs(f"{INDEX} ~ 1 | treat", gappy, rules=RULE)
    assert "90 treated and 5 control rows" in text_of(fit) and "min_items=2" in text_of(fit)
    whole = crs(f"{INDEX} ~ 1 | treat", gappy.dropna(), rules=RULE)
    pd.testing.assert_frame_equal(fit.effects, whole.effects)


SOME = "index(pay, job, -ill, min_items=2)"


def with_gaps(data):
    rng = np.random.default_rng(3)
    items = data[["pay", "job", "ill"]]
    return data.assign(**items.mask(rng.random(items.shape) < 0.2))


def test_min_items_averages_the_items_that_a_row_has(data, tmp_path):
    gappy = with_gaps(data)
    fit = crs(f"{SOME} ~ 1 | treat", gappy, rules=RULE)
    kept = gappy.dropna(subset=["pay", "job", "ill"], thresh=2)
    items, controls = kept[["pay", "job", "ill"]] * [1, 1, -1], kept["treat"] == 0
    mean = ((items - items[controls].mean()) / items[controls].std()).mean(axis=1)
    kept = kept.assign(hand=mean / mean[controls].std(), g=1 * (kept["x"] > 0))
    ours = {**part(fit, "difference").T, "hand": fit.effects.loc["difference"]}
    gaps, influences = [], pd.DataFrame(0.0, kept.index, list(ours))
    for name, row in ours.items():
        ols = smf.ols(f"{name} ~ treat * g", kept).fit(cov_type="HC2")
        assert row["estimate"] == pytest.approx(ols.params["treat:g"])
        assert row["std_error"] == pytest.approx(ols.bse["treat:g"])
        gaps.append(ols.params["treat:g"])
        influences[name] = ols.model.pinv_wexog[-1] * np.sign(ols.resid) * ols.het_scale**0.5
    influences = influences.fillna(0).to_numpy()[:, :3]
    wald = gaps[:3] @ np.linalg.solve(influences.T @ influences, gaps[:3])
    assert fit.tidy("joint").at[0, "statistic"] == pytest.approx(wald)
    partial = kept["treat"][items.isna().any(axis=1)]
    again = load(fit.save(tmp_path / "fit.json"))
    assert f"others: {partial.sum()} treated and {(1 - partial).sum()} control" in text_of(again)
    assert f"missing item: {len(gappy) - len(kept)}" in text_of(again)
    assert "at least 2 of them" in again.report(tmp_path / "brief.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("arms", "options"),
    [
        ("treat", {"blocks": "site"}),
        ("treat", {"blocks": "home"}),
        ("treat", {"blocks": "site", "weights": "w"}),
        ("took ~ treat", {"cluster": "home", "weights": "w"}),
        ("treat", {"target": "treated", "cluster": "home"}),
    ],
)
def test_an_item_with_gaps_is_what_its_own_fit_gives(data, arms, options):
    kept = with_gaps(data).dropna(subset=["pay", "job", "ill"], thresh=2)
    fit = crs(f"{SOME} ~ 1 | {arms}", kept, rules=RULE, **options)
    for name in ("job", "ill"):
        own = crs(f"{name} ~ 1 | {arms}", kept, rules=RULE, **options).effects
        ours = fit.tidy("parts").query("term == @name").set_index("group")
        assert (abs(ours["estimate"] - own["estimate"]) < 0.05 * own["std_error"]).all()
        assert np.allclose(ours["std_error"], own["std_error"], rtol=0.02)
    assert part(fit, "difference")["p_adjusted"][["pay", "job", "ill"]].notna().all()
    assert np.isnan(fit.tidy("joint").at[0, "p_value"]) == (options.get("blocks") == "home")


def test_items_with_gaps_are_searched_and_pooled(data):
    gappy = with_gaps(data)
    for source in (gappy, [gappy, gappy.assign(z=gappy["z"].round(1))]):
        fit = crs(f"{SOME} ~ x + z | treat", source)
        gaps = part(fit, "difference")
        assert (abs(gaps["estimate"] - [100, 0, -1]) < 3 * gaps["std_error"]).all()
    assert len(part(fit.all_rows, "difference")) == 3


def test_an_item_that_was_not_turned_is_named(data):
    with pytest.warns(DataWarning, match="'ill' correlate negatively with 'pay', 'job'"):
        crs("index(pay, ill, job, w) ~ 1 | treat", data, rules=RULE)
    for index in (INDEX, "index(pay, w, site)"):
        assert "minus" not in text_of(crs(f"{index} ~ 1 | treat", data, rules=RULE))


def test_levels_and_expressions_count_by_their_scores(data):
    data = data.assign(
        said=data["job"].map({0: "No", 1: "Yes"}), score=data["mood"].cat.codes + 1
    ).assign(high=1 * (data["ill"] > 0))
    fit = crs("index(-mood, said, -(ill > 0)) ~ 1 | treat", data, rules=RULE)
    plain = crs("index(-score, job, -high) ~ 1 | treat", data, rules=RULE)
    assert np.allclose(fit.effects[FIGURES], plain.effects[FIGURES])
    assert np.allclose(fit.tidy("parts")[FIGURES], plain.tidy("parts")[FIGURES])
    assert "1 = poor" in text_of(fit) and "0 = No, 1 = Yes" in text_of(fit)


def test_a_rating_scale_keeps_its_name_and_label(data, tmp_path):
    path = tmp_path / "trial.dta"
    data.to_stata(path, write_index=False, variable_labels={"mood": "Mood today"})
    plain = crs("I(as.numeric(mood)) ~ 1 | treat", data, rules=RULE)
    for source, labels in ((data, {"mood": "Mood today"}), (path, None)):
        fit = crs("mood ~ 1 | treat", source, rules=RULE, family="gaussian", labels=labels)
        assert np.allclose(fit.effects[FIGURES], plain.effects[FIGURES])
        assert fit.model.endog_names == "mood" and "Outcome: Mood today" in text_of(fit)
        both = crs("index(mood, pay) ~ 1 | treat", source, rules=RULE, labels=labels)
        assert part(both, "subgroup").at["mood", "estimate"] == pytest.approx(plain.ate)
        assert "Mood today" in text_of(both)


def test_a_copy_of_an_item_is_set_aside(data):
    with pytest.warns(DataWarning, match="'wage' copies the index's item 1"):
        crs(f"{INDEX} ~ wage | treat", data.assign(wage=data["pay"] / 40), rules=RULE)


def test_the_users_own_function_comes_first(data):
    def index(first, second):
        return first - second

    fit = crs("index(pay, ill) ~ 1 | treat", data, rules=RULE)
    assert fit.ate == crs("I(pay - ill) ~ 1 | treat", data, rules=RULE).ate


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("index(pay + ill) ~ x", {}, "two or more"),
        ("index(pay, ill, weights=w) ~ x", {}, "equal weights"),
        ("index(pay, ill, min_items=3) ~ x", {}, "from 1 to 2"),
        ("index(pay, ill, min_items=0.5) ~ x", {}, "from 1 to 2"),
        ("index(pay, ifelse(I(z > 2.7), ill, NA), min_items=1) ~ x", {}, "index's item"),
        ("index(pay, -pay) ~ x", {}, "twice"),
        ("index(pay, -I(2 * pay)) ~ x", {}, "cancel"),
        ("index(pay, -ill + job) ~ x", {}, r"Write -\(ill \+ job\)"),
        ("index(pay, took) ~ x", {}, "constant among the usable controls"),
        ("index(pay, treat) ~ x", {}, "share a column"),
        ("index(pay, town) ~ x", {}, "without an order"),
        ("index(pay, ill) ~ x + ill", {}, "also among the covariates"),
        ("index(pay, ill) ~ x", {"rules": "ill > 0"}, "rules use the index's item 2"),
        ("index(pay, job) ~ x", {"blocks": "job"}, "made from the index's item 2"),
        ("index(pay, job) ~ x", {"family": "binomial"}, "An index is a number"),
        ("Surv(index(pay, ill), job) ~ x", {}, "whole outcome"),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(CRSError, match=message):
        crs(f"{formula} | treat", data.assign(town="a" + data["site"].astype(str)), **options)
