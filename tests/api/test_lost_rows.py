"""One account of rows: the counts, the budget and the bounds agree, whatever befell the rows."""

import numpy as np
import pandas as pd
import pytest

from crsstat import crs, policy
from crsstat.errors import AttritionWarning, DataWarning, DesignWarning

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")


def weakest_controls_leave(size, seed=0, rows=1_600):
    """Half of each site is treated, to no effect."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=rows), "site": np.arange(rows) // size})
    data["t"] = data.index % 2
    noise = rng.normal(size=rows)
    return data.assign(y=np.where((data.t == 0) & (noise < -0.7), np.nan, noise))


def lee(data):
    """The bounds by hand, where the controls lose more."""
    rates = data.y.notna().groupby(data.t).mean()
    treated = np.sort(data.y[data.t == 1].dropna())
    kept = round(len(treated) * rates[0] / rates[1])
    return np.array([treated[:kept].mean(), treated[-kept:].mean()]) - data.y[data.t == 0].mean()


@pytest.mark.parametrize(
    ("keywords", "size"),
    [("cluster", 20), ("blocks", 40), ("blocks", 2), ("strata", 40), ("cluster blocks", 20)],
)
def test_rows_that_also_lack_their_place_in_the_design_are_lost(keywords, size):
    known = weakest_controls_leave(size)
    data, lost = known.assign(site=known.site.where(known.y.notna())), known.y.isna().sum()
    with pytest.warns(AttritionWarning, match=f"{lost} of 800 control rows"):
        fit = crs("y ~ 1 | t", data, rules="x > 0", **dict.fromkeys(keywords.split(), "site"))
    assert f"missing outcome: {lost}" in " ".join(str(fit).split())
    check = fit.attrition()
    assert check.table.loc["overall", ["treated_lost", "control_lost"]].tolist() == [0, lost]
    assert check.bounds.loc["overall", ["low", "high"]].tolist() == pytest.approx(
        lee(known), abs=0.04
    )
    assert f"unknown for {lost} lost rows" in " ".join(str(check).split())


def test_a_lost_school_without_its_district_stays_in_one():
    data = weakest_controls_leave(10).assign(t=lambda d: d.site % 2, y=lambda d: d.x)
    data["district"] = (data.site // 4).where(data.site % 10 > 0)
    fit = crs("y ~ 1 | t", data, rules="", cluster="site", blocks="district")
    assigned = fit._analysis.study.sample.assigned
    assert pd.Series(assigned.blocks).groupby(assigned.clusters).nunique().max() == 1
    assert fit.attrition().table.at["overall", "control_lost"] == 160


def test_rows_that_lost_their_arm_too_are_not_called_no_loss():
    data = weakest_controls_leave(20)
    fit = crs("y ~ 1 | t", data.assign(t=data.t.where(data.y.notna())), rules="x > 0")
    sentence = fit.attrition().sentence
    assert "No outcome was lost" not in sentence
    assert f"missing treatment: {data.y.isna().sum()}" in sentence


def villages(arms):
    """Forty villages, in each of which people were sampled by age band."""
    rng = np.random.default_rng(6)
    data = pd.DataFrame({"village": np.arange(1_600) // 40, "band": rng.integers(6, size=1_600)})
    data["t"] = arms[data.village]
    return data.assign(y=rng.normal(rng.normal(0, 0.6, 40)[data.village]))


def overall_error(data, **options):
    return crs("y ~ 1 | t", data, rules="", **options).effects.std_error["overall"]


def test_villages_that_were_assigned_whole_stay_whole_across_strata():
    data = villages(np.random.default_rng(0).permutation(40) % 2)
    means = data.groupby(["t", "village"]).y.mean()
    welch = np.sqrt((means.groupby("t").var() / 20).sum())
    with pytest.warns(DesignWarning, match="40 labels of cluster=.* kept whole"):
        assert overall_error(data, cluster="village", strata="band") == pytest.approx(welch, 0.05)
    # Only the strata that villages span are merged.
    data["region"] = 10 * (data.village // 10) + data.band
    merged = overall_error(
        data.assign(region=data.village // 10), cluster="village", strata="region"
    )
    assert overall_error(data, cluster="village", strata="region") == pytest.approx(merged)


def test_units_that_may_be_numbered_by_arm_in_each_stratum_are_named():
    data = villages(np.arange(40) // 20)
    apart = overall_error(data, cluster=6 * data.village + data.band, strata="band")
    with pytest.warns(DesignWarning, match="count as different units in each stratum"):
        assert overall_error(data, cluster="village", strata="band") == pytest.approx(apart)


def test_a_stray_row_does_not_cut_the_villages_up():
    data = villages(np.random.default_rng(0).permutation(40) % 2)
    data.loc[[0, 500], "t"] = 1 - data.t
    whole = overall_error(data, cluster="village")
    assert overall_error(data, cluster="village", strata="band") == pytest.approx(whole, 0.05)


def test_each_lost_school_fills_one_broken_pair():
    data = weakest_controls_leave(20).assign(t=lambda d: d.site % 2, y=lambda d: d.x)
    data["pair"] = (data.site // 2).mask((data.t == 0) & (data.site < 30))
    fit = crs("y ~ 1 | t", data, rules="", cluster="site", blocks="pair")
    assigned = fit._analysis.study.sample.assigned
    assert set(pd.Series(assigned.clusters).groupby(assigned.blocks).nunique()) == {2}


def test_zero_weights_that_leave_out_a_part_of_a_survey_are_no_loss():
    data = weakest_controls_leave(20).assign(w=lambda d: 1.0 * (d.x > 0))
    table = crs("y ~ 1 | t", data, rules="", weights="w").attrition().table
    assert table.at["overall", "control_lost"] == data.y[data.w > 0].isna().sum()


def test_a_covariate_that_was_lost_with_the_outcome_makes_no_uneven_loss():
    data = weakest_controls_leave(20)
    fit = crs("y ~ x | t", data.assign(x=data.x.where(data.y.notna())), rules="x > 0")
    assert "Attrition differs by arm" in str(fit) and "differs across" not in str(fit)


def test_items_that_one_arm_or_one_group_lacks_warn():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1_000, 4)), columns=list("abcx")).assign(t=[0, 1] * 500)
    formula = "index(a, b, c, min_items=2) ~ x | t"
    by_arm = data.assign(c=data.c.mask((data.t == 1) & (data.c < 0)))
    with pytest.warns(AttritionWarning, match=r"'c' is missing in .* of the treated and 0.0"):
        sentence = crs(formula, by_arm, rules="x > 0").attrition().sentence
    assert f"missing in {by_arm.c.isna().sum()} kept rows" in sentence
    with pytest.warns(DataWarning, match="0% of the subgroup and 100% of the rest"):
        crs(formula, data.assign(c=data.c.where(data.x > 0)), rules="x > 0")


def test_rules_that_passed_through_a_replication_remember_who_chose_them():
    first, second = (spoilt(seed)[0].dropna().assign(x=lambda d: d.y**3) for seed in (1, 2))
    first, second = first.drop_duplicates(), second.drop_duplicates()
    fit = crs("y ~ young | t", first)
    replication = crs("y ~ young | t", second, rules=fit)
    assert crs("x ~ young | t", first, rules=replication).test_rows.equals(fit.test_rows)


def test_a_trait_after_the_bar_warns():
    data = weakest_controls_leave(20).assign(old=lambda d: 1 * (d.x > 0))
    with pytest.warns(DataWarning, match="If one is a trait, move it before the bar"):
        crs("y ~ 1 | t * old", data, rules="site > 40")


def spoilt(seed):
    """A trial of which rows are dropped, repeated and blanked at random, and its design."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"young": rng.integers(2, size=1_500), "t": rng.integers(2, size=1_500)})
    data["site"], data["w"] = 1.0 * rng.integers(30, size=1_500), rng.integers(1, 4, 1_500)
    data["y"] = rng.normal(data.t * data.young * 1.5)
    data = data.iloc[rng.integers(len(data), size=1_400)].astype(float).reset_index(drop=True)
    gone = rng.random(len(data)) < 0.1 * data.young + 0.25 * (1 - data.t)
    for name, with_outcome in {"y": 1, "site": rng.random(), "t": 0.1}.items():
        gaps = gone & (rng.random(len(data)) < with_outcome) | (rng.random(len(data)) < 0.02)
        data[name] = data[name].mask(gaps)
    options = [{}, {"cluster": "site"}, {"blocks": "site"}, {"strata": "site"}][seed % 4]
    return data, options | ({"weights": "w"} if seed % 3 == 0 else {})


def recoded(data, seed):
    """The same rows in another order, with other labels and other codes."""
    data = data.sample(frac=1, random_state=seed)
    return data.assign(
        t=data.t.map({0: "control", 1: "treated"}),
        site=data.site.map("s{}".format, na_action="ignore"),
        w=10 * data.w,
    ).set_axis(data.index % 700)


@pytest.mark.parametrize("seed", range(8))
def test_the_counts_the_budget_and_the_bounds_agree(seed):
    data, options = spoilt(seed)
    needed = data[["y", "t", *(name for name in options.values())]]
    usable, weights = needed.notna().all(axis=1), data.w if "weights" in options else 1 + 0 * data.w
    assigned = data.assign(y=data.y.where(usable))[data.t.notna()]
    for rows in (data, recoded(data, seed)):
        fit = crs("y ~ 1 | t", rows, rules="young == 1", **options)
        plan = policy("y ~ young | t", rows, budget=0.3, **options)
        assert fit.nobs == plan.nobs == usable.sum()
        assert fit.glance()["n_dropped"].item() == (~usable).sum()
        by_arm = assigned.y.isna().groupby(assigned.t).agg(["sum", "size"])
        for text in (str(fit), str(plan)):
            assert "{} of {} control rows".format(*by_arm.loc[0]) in " ".join(text.split())
        check = fit.attrition()
        counted = check.table.loc["overall", ["control_lost", "control", "treated_lost", "treated"]]
        assert counted.tolist() == by_arm.to_numpy().ravel().tolist()
        assert f"missing treatment: {data.t.isna().sum()}" in check.sentence
        by_hand = lee(assigned.loc[assigned.index.repeat(weights[assigned.index])])
        bounds = check.bounds.loc["overall", ["low", "high"]]
        assert bounds.tolist() == pytest.approx(by_hand, abs=0.08 if "blocks" in options else 0.005)
        chances = plan.predict(data, "chance").iloc[:, 1]
        assert np.average(chances, weights=weights) == pytest.approx(0.3)
