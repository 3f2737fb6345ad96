"""Robustness values and E-values in other designs, against known truths."""

import numpy as np
import pandas as pd
import pytest

from crsstat import crs

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")

FIGURES = ["robustness_value", "robustness_value_interval", "e_value", "e_value_interval"]


def people(n=4_000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.integers(2, size=n)})
    data["chance"] = np.where(data.z == 1, 0.7, 0.2)
    data["t"] = 1 * (rng.random(n) < data.chance)
    data["y"] = rng.normal(data.z + data.t * (0.3 + 0.4 * (data.x > 0)), 2)
    return rng, data


def test_for_the_treated_the_bound_has_the_population_formula():
    """σ is 2, and ν² is E[e / (1 − e)] / P(treated)²."""
    data = people(40_000)[1]
    row = crs("y ~ z | t", data, rules="", target="treated").sensitivity([]).table.loc["overall"]
    multiple = row.estimate / (2 * np.sqrt((0.7 / 0.3 + 0.2 / 0.8) / 2) / 0.45)
    share = row.robustness_value
    assert share / np.sqrt(1 - share) == pytest.approx(multiple, rel=0.02)


def test_for_the_treated_a_risk_ratio_is_among_the_treated():
    rng, data = people()
    data["ill"] = 1 * (rng.random(len(data)) < 0.1 + 0.1 * data.z + 0.3 * data.t * data.z)
    fit = crs("ill ~ z | t", data, rules="x > 0", target="treated")
    ratio = fit.tidy("ratios").set_index("term").estimate["overall"]
    table = fit.sensitivity(["z"]).table
    assert table.e_value["overall"] == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))
    # Only the risks without treatment are unobserved. The bias raises one and lowers the other.
    bias = table.e_value["difference"] ** 2 / (2 * table.e_value["difference"] - 1)
    higher, lower = fit.quoted.iloc[:2].sort_values("estimate", ascending=False).control_mean
    removed = higher * (bias - 1) + lower * (1 - 1 / bias)
    assert removed == pytest.approx(abs(table.estimate["difference"]))


@pytest.mark.parametrize(("family", "plain"), [("auto", "capped"), ("binomial", "lasted")])
def test_without_censoring_a_duration_is_a_plain_outcome(family, plain):
    rng, data = people()
    data["time"] = rng.exponential(np.exp(data.t * (0.3 + 0.5 * (data.x > 0)) - data.z / 2))
    data = data.assign(ended=1, capped=data.time.clip(upper=1), lasted=1 * (data.time > 1))
    data.loc[data.time > 2, ["time", "ended"]] = 2, 0
    timed = crs("Surv(time, ended) ~ z | t", data, rules="x > 0", horizon=1, family=family)
    check = timed.sensitivity(["z"])
    expected = crs(f"{plain} ~ z | t", data, rules="x > 0").sensitivity(["z"])
    assert check.table[FIGURES].to_numpy() == pytest.approx(expected.table[FIGURES], abs=0.01)
    assert check.benchmarks.strength.tolist() == pytest.approx(
        expected.benchmarks.strength, abs=0.01
    )


def test_imputations_that_agree_give_the_complete_datas_figures():
    rng, data = people()
    frames = [data.assign(unused=rng.normal(size=len(data))) for _ in range(3)]
    pooled, single = (crs("y ~ z | t", d, rules="x > 0").sensitivity(["z"]) for d in (frames, data))
    assert pooled.table[FIGURES].to_numpy() == pytest.approx(single.table[FIGURES], abs=1e-3)
    assert pooled.benchmarks.strength.tolist() == pytest.approx(single.benchmarks.strength)


def test_imputations_that_disagree_leave_the_estimate_robust_but_not_its_interval():
    data = people()[1]
    frames = [data.assign(y=data.y + shift * data.t) for shift in (-0.4, 0, 0.4)]
    pooled, single = (
        crs("y ~ z | t", d, rules="x > 0").sensitivity([]).table.loc["overall"]
        for d in (frames, data)
    )
    assert pooled.robustness_value == pytest.approx(single.robustness_value, abs=1e-3)
    assert pooled.robustness_value_interval == 0 < single.robustness_value_interval
