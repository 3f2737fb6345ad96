import numpy as np
import pandas as pd
import pytest
from arms_cases import two_arms
from check_cases import FORMULA, LINEAR, study
from scipy import stats
from statsmodels.stats import multivariate
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.weightstats import DescrStatsW

from crsstat import crs
from crsstat.checks.balance import joint_test
from crsstat.checks.diagnostics import holm

RULES = "b > 0 or a > 1 or region == 'east'"


@pytest.fixture(scope="module")
def fit():
    return crs(FORMULA, study(), rules=RULES, test=0.6, method=LINEAR)


def test_balance_and_sizes_match_a_weighted_calculation_on_the_subgroups_test_rows():
    data = study()
    data.loc[data.index[:200], "b"] = np.nan
    fit = crs(FORMULA, data, rules="a > -0.5", test=0.5, weights="w", propensity="chance")
    found = fit.diagnostics()
    rows = data[fit.test_rows & fit.predict()].assign(north=lambda d: 1.0 * (d.region == "north"))
    rows["ipw"] = rows.w / rows.chance.where(rows.treat, 1 - rows.chance)
    for term, column in (("a", "a"), ("b", "b"), ("region[north]", "north")):
        arms = [rows[rows.treat == arm].dropna(subset=column) for arm in (True, False)]
        sd = np.sqrt(np.mean([np.cov(arm[column], aweights=arm.w) for arm in arms]))
        for when, weight in (("before", "w"), ("after", "ipw")):
            one, two = (DescrStatsW(arm[column], arm[weight]).mean for arm in arms)
            assert found.table.at[term, when] == pytest.approx((one - two) / sd)
    assert "b[missing]" in found.table.index
    ipw = rows.ipw[rows.treat]
    assert found.overlap.at["subgroup", "treated"] == len(ipw)
    effective = len(ipw) / (1 + stats.variation(ipw) ** 2)
    assert found.overlap.at["subgroup", "effective_treated"] == pytest.approx(effective)
    rest = data[fit.test_rows & ~fit.predict()]
    assert found.profile.at["a", "rest_mean"] == pytest.approx(np.average(rest.a, weights=rest.w))


def test_hotelling_matches_statsmodels(fit):
    rows = study()[fit.test_rows & fit.predict()]
    x = pd.get_dummies(rows[["a", "b", "region"]], drop_first=True, dtype=float)
    expected = multivariate.test_mvmean_2indep(x[rows.treat], x[~rows.treat])
    found = fit.diagnostics()
    assert found.hotelling.at["before", "t2"] == pytest.approx(expected.t2)
    assert found.hotelling.at["before", "p_value"] < 1e-6


def test_weighting_removes_a_confounders_gap_unless_the_propensity_is_wrong():
    data = study(10_000)
    right = crs(FORMULA, data, rules="b > 0", method=LINEAR).diagnostics()
    assert abs(right.table.at["a", "after"]) < 0.05 < 0.4 < right.table.at["a", "before"]
    wrong = crs(FORMULA, data, rules="b > 0", propensity=0.5).diagnostics()
    assert "within the usual limit" in right.sentence and "leans on the model" in wrong.sentence


def test_the_joint_test_keeps_its_size_when_clusters_are_assigned():
    rng, clusters, rejected = np.random.default_rng(0), np.arange(400) // 10, []
    for _ in range(300):
        x = rng.normal(size=(40, 3))[clusters] + rng.normal(size=(400, 3))
        treated = (rng.permutation(40) < 20)[clusters]
        ones, everyone = np.ones(400), np.ones(400, dtype=bool)
        arms = (two_arms(ones, treated, ids) for ids in (clusters, None))
        tests = (joint_test(x, rows, everyone) for rows in arms)
        rejected.append([test.p_value < 0.05 for test in tests])
    clustered, naive = np.mean(rejected, axis=0)
    assert 0.02 < clustered < 0.085 and naive > 0.4


def test_a_rules_unique_part_is_the_effect_of_the_rows_only_it_covers(fit):
    table = fit.diagnostics().rules
    alone = "b > 0 and a <= 1 and region != 'east'"
    expected = crs(FORMULA, study(), rules=alone, test=0.6, method=LINEAR).effects.loc["subgroup"]
    row = table.set_index(["rule", "part"]).loc["b > 0", "unique"]
    assert (row.estimate, row.n) == pytest.approx((expected.estimate, expected.n))
    assert row.difference == pytest.approx(row.estimate - fit.effects.at["rest", "estimate"])
    for _, part in table.groupby("part"):
        assert part.p_holm.to_numpy() == pytest.approx(
            multipletests(part.p_value, method="holm")[1]
        )


def test_holm_counts_a_test_that_could_not_be_run():
    np.testing.assert_allclose(holm(np.array([0.02, np.nan, 0.015])), [0.045, np.nan, 0.045])


def test_the_detectable_difference_has_eighty_percent_power(fit):
    z = fit.diagnostics().detectable["difference"] / fit.effects.at["difference", "std_error"]
    assert stats.norm.sf(1.959964 - z) == pytest.approx(0.8, abs=0.005)


def test_with_no_subgroup_it_is_the_difference_between_two_halves():
    data = study(gain=0)
    none, halves = (crs(FORMULA, data, rules=r, method=LINEAR).diagnostics() for r in ("", "b > 0"))
    assert none.detectable["difference"] == pytest.approx(halves.detectable["difference"], rel=0.05)
    assert none.profile.empty and none.rules.empty and "two halves" in none.sentence
