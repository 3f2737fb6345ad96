"""Survey strata, against R's survey and against the textbook formula."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from crsstat import CRSError, crs, frontier, load, policy, subgroups
from crsstat.cli import main
from crsstat.errors import PrecisionWarning

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")
REFERENCE = Path(__file__).parents[1] / "reference"
DESIGN = {"weights": "w", "cluster": "psu", "strata": "stratum"}
# svyglm's errors for t in y ~ t, and for t:old in y ~ t * old and in a logit that adds race. Then
# that logit's p-value on degf(design), under survey.lonely.psu = "adjust".
SURVEY = {
    "units": (0.007483024298, 0.025103258759, 0.21238142532, 0.001291613227, 16),
    "rows": (0.009369796651, 0.022921677551, 0.2076952620, 6.912150133e-05, 8576),
    "thinned": (0.006939879458, 0.022976161818, 0.17759682083, 6.132447936e-05, 15),
}


@pytest.mark.skipif("CRSSTAT_STUDIES" not in os.environ, reason="needs CRSSTAT_STUDIES")
@pytest.mark.parametrize("case", SURVEY)
def test_nhanes_matches_survey(case):
    data = pd.read_csv(Path(os.environ["CRSSTAT_STUDIES"]) / "nhanes.csv.gz")
    data.columns = ["psu", "stratum", "w", "y", "race", "age", "sex"]
    data["t"], data["old"] = 1 * (data.sex == 2), 1 * (data.age == "(59,Inf]")
    if case == "thinned":
        # A stratum with one unit, a unit with no outcomes, and one with nobody from the subgroup.
        unit = 10 * data.stratum + data.psu
        data = data.assign(y=data.y.mask(unit == 762), old=data.old * (unit != 771))[unit != 751]
    options = {**DESIGN, "rules": "old == 1", "cluster": None if case == "rows" else "psu"}
    overall, difference, gamma, p_value, df = SURVEY[case]
    effects = crs("y ~ 1 | t", data, **options).effects.loc[["overall", "difference"]]
    assert effects.std_error.tolist() == pytest.approx([overall, difference], rel=1e-6)
    margin = (effects.conf_high - effects.estimate) / effects.std_error
    assert margin.tolist() == pytest.approx([stats.t.isf(0.025, df)] * 2, rel=1e-4)
    logit = crs("y ~ factor(race) | t", data, **options)
    assert logit.bse["gamma2"] == pytest.approx(gamma, rel=1e-5)
    assert logit.pvalues["gamma2"] == pytest.approx(p_value, rel=1e-3)


def surveyed(case):
    """A case's rows, the options that describe its design, and svyglm's figures."""
    data = pd.read_csv(REFERENCE / "strata_data.csv")
    if case == "thinned":
        # A stratum with one unit, a unit with no outcomes, and one with nobody from the subgroup.
        unit = 10 * data.stratum + data.psu
        data = data.assign(y=data.y.mask(unit == 62), old=data.old * (unit != 71))[unit != 51]
    options = {**DESIGN, "rules": "old == 1", "cluster": None if case == "rows" else "psu"}
    return data, options, pd.read_csv(REFERENCE / "strata.csv", index_col=[0, 1]).loc[case]


@pytest.mark.parametrize("case", SURVEY)
def test_the_effects_match_svyglm(case):
    data, options, survey = surveyed(case)
    survey = survey.loc[["overall", "difference"]]
    effects = crs("y ~ 1 | t", data, **options).effects.loc[survey.index]
    np.testing.assert_allclose(effects.estimate, survey.estimate, rtol=1e-6)
    np.testing.assert_allclose(effects.std_error, survey.std_error, rtol=1e-6)
    margin = (effects.conf_high - effects.estimate) / effects.std_error
    np.testing.assert_allclose(margin, stats.t.isf(0.025, survey.df), rtol=1e-4)


@pytest.mark.parametrize("case", SURVEY)
@pytest.mark.parametrize("factor", ["race", "state"])
def test_a_logit_matches_svyglm_with_few_levels_or_fixed_effects(case, factor):
    data, options, survey = surveyed(case)
    fit = crs(f"y ~ factor({factor}) | t", data, **options)
    assert fit.params["gamma2"] == pytest.approx(survey.estimate[factor], rel=1e-5)
    assert fit.bse["gamma2"] == pytest.approx(survey.std_error[factor], rel=1e-5)
    assert fit.pvalues["gamma2"] == pytest.approx(survey.p_value[factor], rel=1e-3)


@pytest.fixture(scope="module")
def data():
    rng, unit = np.random.default_rng(0), np.arange(960) // 20
    frame = pd.DataFrame({"stratum": unit // 3, "psu": unit % 3, "x": rng.normal(size=960)})
    frame["w"], frame["t"] = rng.uniform(1, 3, 960), rng.integers(2, size=960)
    gain = 2 * (frame.stratum % 2) + 2 * (frame.x > 0)
    return frame.assign(y=rng.normal(size=960) + frame.t * gain, y2=rng.normal(size=960))


def by_formula(data, members):
    """The error of a difference in weighted means, with every unit of the data kept."""
    parts = pd.Series(0.0, data.index)
    for arm, sign in ((1, 1), (0, -1)):
        rows = data[members & (data.t == arm)].dropna()
        parts[rows.index] = sign * rows.w * (rows.y - np.average(rows.y, weights=rows.w))
        parts[rows.index] /= rows.w.sum()
    totals = parts.groupby([data.stratum, data.psu]).sum().groupby(level=0)
    return np.sqrt((totals.size() * totals.var()).sum())


def test_units_without_members_or_outcomes_still_count(data):
    unit = 3 * data.stratum + data.psu
    data = data.assign(x=data.x.mask(unit % 7 == 0, -1), y=data.y.mask(unit == 4))
    expected = by_formula(data, data.x > 0)
    fit = crs("y ~ 1 | t", data, rules="x > 0", **DESIGN)
    assert fit.effects.at["subgroup", "std_error"] == pytest.approx(expected)
    assert fit.bse["gamma0"] == pytest.approx(by_formula(data, data.x <= 0))
    table = subgroups("y ~ 1 | t", data, {"high": "x > 0"}, **DESIGN).table
    assert np.isclose(table.select_dtypes("number"), expected).any()
    family = crs("y + y2 ~ 1 | t", data, rules="x > 0", **DESIGN)
    assert family["y"].effects.at["subgroup", "std_error"] == pytest.approx(expected)


def test_a_plan_is_valued_with_the_strata(data):
    held = data.stratum >= 4
    plans = [
        policy("y ~ x | t", data, test=held, propensity=0.5, **options)
        for options in (DESIGN, {"weights": "w", "cluster": 3 * data.stratum + data.psu})
    ]
    errors = [plan.values.at["plan", "std_error"] for plan in plans]
    assert errors[0] < 0.7 * errors[1]


def test_a_search_keeps_units_whole_and_says_what_it_did(data, tmp_path):
    fit = crs("y ~ . - y2 | t", data, **DESIGN)
    assert fit.confirmed and set(fit.rules.columns) == {"x"}
    assert (fit.test_rows.groupby([data.stratum, data.psu]).nunique() == 1).all()
    text = " ".join(str(fit).split())
    assert "Strata: stratum (16)" in text and "Use test=0" in text
    assert str(load(fit.save(tmp_path / "fit.json"))) == str(fit)
    assert "16 strata" in fit.report(tmp_path / "brief.md").read_text()
    assert len(frontier("y ~ x | t", data, **DESIGN).table)


def test_lonely_units_and_missing_strata_are_reported(data):
    thin = data[(data.stratum != 5) | (data.psu == 0)]
    with pytest.warns(PrecisionWarning, match="1 stratum has only one primary unit.*adjust"):
        fit = crs(
            "y ~ 1 | t",
            thin.assign(stratum=thin.stratum.mask(thin.index < 3)),
            rules="x > 0",
            **DESIGN,
        )
    assert "missing stratum: 3" in str(fit)


@pytest.fixture(scope="module")
def states():
    """24 states of two strata each. A state's level raises both the outcome and the treatment."""
    rng, unit = np.random.default_rng(1), np.arange(2880) // 30
    frame = pd.DataFrame({"state": unit // 4, "stratum": unit // 2, "psu": unit % 2})
    frame["x"], frame["w"] = rng.normal(size=2880), rng.uniform(1, 3, 2880)
    level = rng.normal(size=24)[frame.state]
    frame["t"] = 1 * (rng.random(2880) < 0.5 + 0.2 * np.tanh(level))
    frame["y"] = level + frame.t * 4 * (frame.stratum % 2) + rng.normal(size=2880)
    return frame


def by_regression(data, formula, term):
    """A coefficient of weighted least squares, and its error by Taylor linearisation."""
    fit = smf.wls(formula, data, weights=data.w).fit()
    parts = pd.DataFrame(fit.model.pinv_wexog.T, columns=fit.params.index)[term] * fit.wresid
    totals = parts.groupby([data.stratum, data.psu]).sum().groupby(level=0)
    return fit.params[term], np.sqrt((totals.size() * totals.var()).sum())


@pytest.mark.parametrize("weights", ["w", None])
def test_fixed_effects_keep_the_surveys_errors(states, weights, tmp_path):
    options = {**DESIGN, "weights": weights}
    fit = crs("y ~ factor(state) | t", states, rules="x > 0", **options)
    states = states.assign(w=states.w if weights else 1.0, g=1 * (states.x > 0))
    gamma = by_regression(states, "y ~ t * g + C(state)", "t:g")
    assert (fit.params["gamma2"], fit.bse["gamma2"]) == pytest.approx(gamma)
    # Weights that even out each state's arms make the regression estimate the average effect.
    chance = states.groupby(["state", "t"]).w.transform("sum")
    chance /= states.groupby("state").w.transform("sum")
    value, error = by_regression(states.assign(w=states.w / chance), "y ~ t + C(state)", "t")
    overall = fit.effects.loc["overall"]
    assert overall.estimate == pytest.approx(value, abs=0.2 * error)
    assert overall.std_error == pytest.approx(error, rel=0.1)
    assert overall.conf_high - overall.estimate == pytest.approx(
        stats.t.isf(0.025, 48) * overall.std_error, rel=0.01
    )
    assert "Strata: stratum (48)" in " ".join(str(load(fit.save(tmp_path / "a.json"))).split())


def test_levels_of_few_assigned_units_give_the_errors_themselves(states):
    """With one unit in each arm of a stratum that has its own mean, a survey's error is zero."""
    paired, formula = states.assign(t=states.psu), "y ~ factor(stratum) | t"
    fit = crs(formula, paired, rules="x > 0", **DESIGN)
    units = 2 * paired.stratum + paired.psu
    plain = crs(formula, paired, rules="x > 0", weights="w", cluster=units)
    pd.testing.assert_frame_equal(fit.effects, plain.effects)
    assert "without strata=" in " ".join(str(fit).split())


def test_refusals(data):
    with pytest.raises(CRSError, match="Every stratum"):
        crs("y ~ x | t", data, strata="stratum", cluster="stratum")
    with pytest.raises(CRSError, match="cannot be combined"):
        crs("y ~ x | t", data, blocks="stratum", **DESIGN)


def test_the_command_line(data, tmp_path, capsys):
    data.to_csv(tmp_path / "survey.csv", index=False)
    flags = ["--rules", "x > 0", "--cluster", "psu", "--strata", "stratum"]
    assert main(["fit", str(tmp_path / "survey.csv"), "y ~ 1 | t", *flags]) == 0
    assert "48 units (psu) within 16 strata" in " ".join(capsys.readouterr().out.split())
