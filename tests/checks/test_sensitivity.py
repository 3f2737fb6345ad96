import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from check_cases import FORMULA, LINEAR, study
from scipy.optimize import brentq
from statsmodels.stats.contingency_tables import Table2x2

from crsstat import CRSError, Effect, crs, datasets
from crsstat.checks.confounding import spread

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("outcome", ["nettfa", "saver"])
def test_agrees_with_doubleml_on_the_same_predictions(outcome):
    benchmark = runpy.run_path(str(ROOT / "benchmarks" / "doubleml_agreement.py"))
    reference = json.loads(benchmark["REFERENCE"].read_text())[outcome]
    found = benchmark["ours"](benchmark["with_regressions"](benchmark["default_fit"](outcome)))
    for group, expected in reference.items():
        assert found[group]["estimate"] == pytest.approx(expected["estimate"], rel=1e-6)
        assert found[group]["std_error"] == pytest.approx(expected["std_error"], rel=0.005)
        # Sensitivity's docstring says why the robustness values are not identical.
        for name in ("robustness_value", "robustness_value_interval"):
            assert found[group][name] == pytest.approx(expected[name], abs=0.003)


@pytest.mark.parametrize("target", ["all", "treated"])
def test_the_bounds_influence_is_the_jackknifes(target):
    data = study(300).assign(y=lambda d: np.exp(d.y / 2))
    rows = crs(FORMULA, data, rules="", method=LINEAR, target=target)._analysis.test.arms
    whole = spread(rows, rows.has_overlap)
    left_out = [spread(rows, np.arange(300) != row).scale for row in range(300)]
    slope = np.polyfit(whole.influence, whole.scale - np.array(left_out), 1)[0]
    assert slope == pytest.approx(1, abs=0.1)


def test_quitting_smoking_adds_the_textbooks_weight():
    squared = ("age", "smokeintensity", "smokeyrs", "wt71")
    terms = ["sex", "race", "factor(education)", "factor(exercise)", "factor(active)"]
    terms += [f"{name} + I({name}^2)" for name in squared]
    fit = crs(f"wt82_71 ~ {' + '.join(terms)} | qsmk", datasets.load("nhefs"), rules="")
    # The folds move the estimate by about 0.1 kg; without adjustment it is 2.54.
    assert fit.effects.at["overall", "estimate"] == pytest.approx(3.45, abs=0.25)


def test_in_a_linear_experiment_the_robustness_value_is_cinelli_and_hazletts():
    data = study(6000, gain=0).assign(treat=lambda d: d.village % 2 == 0)
    data["y"] = data.a + 0.3 * data.treat + np.random.default_rng(1).normal(size=6000)
    ols = sm.OLS(data.y, sm.add_constant(data[["treat", "a"]].astype(float))).fit()
    f2 = (np.array([0, -1.96]) + ols.tvalues["treat"]) ** 2 / ols.df_resid
    row = crs("y ~ a | treat", data, rules="", method=LINEAR).sensitivity([]).table.loc["overall"]
    found = row[["robustness_value", "robustness_value_interval"]].to_numpy()
    assert found == pytest.approx((np.sqrt(f2**2 + 4 * f2) - f2) / 2, rel=0.02)


@pytest.mark.parametrize("effect", ["subgroup", "difference"])
def test_a_hidden_confounder_that_is_the_whole_effect_has_the_robustness_value(effect):
    # u explains a fifth of the treatment's and of the outcome's variation, and biases the two
    # groups in opposite ways. There is no true effect, so the bound is attained.
    rng, n, share = np.random.default_rng(0), 60_000, 0.2
    u, inside = rng.choice([-1, 1], (2, n))
    treat = rng.random(n) < 0.5 + u * np.sqrt(share) / 2
    y = inside * u * np.sqrt(share) / (1 - share) + rng.normal(size=n)
    data = pd.DataFrame({"y": y, "treat": treat, "inside": inside})
    fit = crs("y ~ inside | treat", data, rules="inside > 0", method=LINEAR)
    assert fit.sensitivity([]).table.at[effect, "robustness_value"] == pytest.approx(
        share, abs=0.01
    )


@pytest.mark.parametrize("known", [None, "chance"])
def test_a_benchmark_recovers_a_covariates_true_shares(known):
    data = study(20_000, gain=0)
    data["y"] -= 0.7 * data.a
    method = Effect() if known else LINEAR
    fit = crs(FORMULA, data, rules="", method=method, propensity=known)
    table = fit.sensitivity(["a", ["b", "region"]]).benchmarks.set_index("covariate")
    left = 0.3**2 * data.a.groupby(data.treat).var().mean()
    assert table.at["a", "outcome_share"] == pytest.approx(left, rel=0.15)
    inverse = (1 / data.chance + 1 / (1 - data.chance)).mean()
    assert table.at["a", "treatment_share"] == pytest.approx(inverse / 4 - 1, rel=0.2)
    bias = 0.3 * data.a.groupby(data.treat).mean().diff().iloc[1]
    assert table.at["a", "shift"] == pytest.approx(bias, rel=0.15)
    assert table.at["a", "bound_high"] - table.at["a", "bound_low"] > 2 * 0.9 * bias
    assert table.at["b + region", "strength"] < 0.002


def from_ratio(ratio):
    return ratio + np.sqrt(ratio * (ratio - 1))


def test_e_values_match_the_two_by_two_tables():
    data = study(4000)
    table = crs("high ~ 1 | treat", data, rules="b > 0").sensitivity().table
    counts = Table2x2(pd.crosstab(~data.treat, ~data.high).to_numpy())
    expected = from_ratio(np.array([counts.riskratio, counts.riskratio_confint()[0]]))
    assert table.loc["overall"].to_numpy()[3:] == pytest.approx(expected, rel=2e-3)

    def bound(rows, factor):
        """Ding and VanderWeele's bound on a risk difference."""
        control, treated = rows.high.groupby(rows.treat).mean()
        share = rows.treat.mean()
        return (treated - control * factor) * (share + (1 - share) / factor)

    inside, outside = data[data.b > 0], data[data.b <= 0]
    factor = brentq(lambda factor: bound(inside, factor) - bound(outside, 1 / factor), 1, 9)
    assert table.at["difference", "e_value"] == pytest.approx(from_ratio(factor), rel=2e-3)


def test_a_continuous_e_value_uses_the_standardised_effect():
    data = study()
    row = crs(FORMULA, data, rules="b > 0", method=LINEAR).sensitivity([]).table.loc["subgroup"]
    ratio = np.exp(0.91 * row.estimate / data.y[data.b > 0].std())
    assert row.e_value == pytest.approx(from_ratio(ratio))


def test_weights_act_as_repeated_rows_and_clusters_undo_the_repeats():
    data = study()
    repeated = data.loc[data.index.repeat(data.w)].reset_index()
    options = {"rules": "b > 0", "propensity": "chance"}
    for outcome in ("y", "high"):
        weighted = crs(f"{outcome} ~ 1 | treat", data, weights="w", **options)
        clustered = crs(f"{outcome} ~ 1 | treat", repeated, cluster="index", **options)
        np.testing.assert_allclose(
            weighted.sensitivity().table, clustered.sensitivity().table, 3e-3
        )


def test_the_sign_is_immaterial_and_an_insignificant_effect_needs_no_confounder():
    data = study(gain=0)
    higher, lower = (
        crs(FORMULA, d, rules="b > 0", method=LINEAR, direction=way).sensitivity([]).table
        for d, way in ((data, "higher"), (data.assign(y=-data.y), "lower"))
    )
    np.testing.assert_allclose(higher.iloc[:, 1:], lower.iloc[:, 1:])
    limits = higher.loc["difference", ["robustness_value_interval", "e_value_interval"]]
    assert limits.tolist() == [0, 1]


@pytest.mark.parametrize(("benchmarks", "message"), [("regoin", "'region'"), (3, "must be a list")])
def test_bad_benchmarks_are_refused(benchmarks, message):
    with pytest.raises(CRSError, match=message):
        crs(FORMULA, study(200), rules="", method=LINEAR).sensitivity(benchmarks)
