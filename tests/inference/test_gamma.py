import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit
from study_cases import REFERENCE, given, people

from crsstat.formula.matrix import Matrix
from crsstat.inference.gamma import Rows, fit_gamma

R = pd.read_csv(REFERENCE / "gamma.csv")
DESIGNS = {
    "plain": {},
    "weighted": {"weights": "w"},
    "clustered": {"cluster": "school"},
    "weighted clustered": {"weights": "w", "cluster": "school"},
}
GAMMAS = ["gamma0", "gamma1", "gamma2"]


@pytest.fixture
def data():
    return people()


def held_rows(data):
    return data[data.held == 1].assign(A=lambda d: 1.0 * (d.inc > 35), TA=lambda d: d.treat * d.A)


def from_r(y, terms, design, source):
    rows = R[(R.y == y) & (R.terms == terms) & (R.design == design) & (R.source == source)]
    names = {"treat": "gamma0", "A": "gamma1", "TA": "gamma2", "(Intercept)": "Intercept"}
    return rows.set_index("term").rename(index=names)


def as_in_r(values):
    return values.rename(lambda name: name.replace("[T.", "").replace("[", "").replace("]", ""))


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("y", ["y", "score"])
def test_gamma_equals_r_and_statsmodels(data, y, design):
    import statsmodels.api as sm

    terms, options = "age + log(inc) + region", DESIGNS[design]
    fit = given(f"{y} ~ {terms} | treat", data, test="held", **options)
    rows = held_rows(data)
    n, k, groups = len(rows), len(fit.params), rows.school.nunique()
    # survey corrects for the number of sampled units alone.
    for source, factor in (("sandwich", 1), ("survey", (n - 1) / (n - k))):
        expected = from_r(y, terms, design, source).loc[as_in_r(fit.params).index]
        assert_allclose(fit.params, expected.estimate, rtol=1e-7)
        assert_allclose(fit.bse, expected.std_error * factor**0.5, rtol=1e-6)

    columns = [rows.treat, rows.A, rows.TA, np.ones(n), rows.age, np.log(rows.inc)]
    columns += [rows.region == "north", rows.region == "south"]
    family = sm.families.Binomial() if y == "y" else sm.families.Gaussian()
    weights = rows.w if "weights" in options else None
    model = sm.GLM(rows[y], np.column_stack(columns), family, var_weights=weights)
    if "cluster" in options:
        with pytest.warns() if weights is not None else np.errstate():
            hand = model.fit(cov_type="cluster", cov_kwds={"groups": rows.school}, use_t=True)
        assert_allclose(fit.pvalues, 2 * stats.t.sf(abs(hand.tvalues), groups - 1), rtol=1e-5)
    else:
        hand = model.fit(cov_type="HC0", cov_kwds={"scaling_factor": n / (n - k)})
    assert_allclose(fit.cov_params(), hand.cov_params(), rtol=1e-5, atol=1e-10)
    assert_allclose(fit.pvalues, hand.pvalues, rtol=1e-5)
    assert_allclose(fit.conf_int(0.1), hand.conf_int(0.1), rtol=1e-5)
    assert (fit.df_resid, fit.nobs) == (n - k, len(data))


@pytest.mark.parametrize("terms", ["joined + I(inc * 1e9)", "age * region + ns(inc, 3)", "wild"])
def test_dates_huge_scales_splines_and_an_outlier_equal_r(data, terms):
    data["wild"] = data.age.astype(float)
    data.loc[data.query("held == 1 and y == 1").index[0], "wild"] = 1e7
    fit = given(f"y ~ {terms} | treat", data, test="held")
    expected = from_r("y", terms, "plain", "sandwich")
    expected = expected.rename(lambda name: name.replace("1e+09", "1e9"))
    expected = expected.loc[as_in_r(fit.params).index]
    assert_allclose(fit.params, expected.estimate, rtol=1e-5)
    assert_allclose(fit.bse, expected.std_error, rtol=1e-3)


def test_nearly_collinear_terms_are_not_taken_for_separation(data):
    data["year"] = 2000 + data["edu.years"]
    raw = given("y ~ year + I(year^2) | treat", data, test="held")
    centred = given("y ~ edu.years + I(edu.years^2) | treat", data, test="held")
    assert raw.params.notna().all()
    assert_allclose(raw.params[[*GAMMAS, "I(year^2)"]], centred.params.iloc[[0, 1, 2, 4]], 1e-6)
    assert_allclose(raw.bse[[*GAMMAS, "I(year^2)"]], centred.bse.iloc[[0, 1, 2, 4]], 1e-6)


def test_a_separated_level_has_no_coefficient_and_leaves_the_others_as_in_r(data):
    data["pure"] = data.region.mask((data.y == 0) & (data.k == 1) & (data.age > 50), "z")
    fit = given("y ~ pure | treat", data, test="held")
    assert list(fit.params.index[fit.params.isna()]) == ["pure[T.z]"]
    assert "through separation: 'pure[T.z]'" in " ".join(str(fit).split())
    expected = from_r("y", "pure", "plain", "sandwich").loc[as_in_r(fit.params.dropna()).index]
    assert_allclose(fit.params.dropna(), expected.estimate, rtol=1e-6)
    assert_allclose(fit.bse.dropna(), expected.std_error, rtol=1e-5)

    as_reference = given("y ~ relevel(pure, ref='z') | treat", data, test="held")
    assert list(as_reference.params.dropna().index) == GAMMAS
    assert_allclose(as_reference.bse[GAMMAS], fit.bse[GAMMAS], rtol=1e-5)


def test_a_pure_cell_gets_the_mode_under_the_prior(data):
    data.loc[(data.inc > 35) & (data.treat == 1), "y"] = 1
    fit = given("y ~ age | treat", data, test="held")
    rows = held_rows(data)
    standard = (rows.age - rows.age.mean()) / rows.age.std(ddof=0)
    x = np.column_stack([rows.treat, rows.A, rows.TA, np.ones(len(rows)), standard])
    mode = optimize.root(lambda b: x.T @ (rows.y - expit(x @ b)) - b, np.zeros(5)).x
    assert_allclose(fit.params[GAMMAS], mode[:3], rtol=1e-4)
    assert 0.2 < fit.bse["gamma2"] < 1
    assert "separation" in str(fit)


@pytest.mark.parametrize("y", ["y", "score"])
def test_aliased_terms_change_nothing_else(data, y):
    data = data.assign(months=12 * data.age, rich=data.inc > 35)
    plain = given(f"{y} ~ age | treat", data, test="held")
    fit = given(f"{y} ~ age + months + rich | treat", data, test="held")
    assert list(fit.params.index[fit.params.isna()]) == ["months", "rich[T.True]"]
    assert_allclose(fit.params.dropna(), plain.params)
    assert_allclose(fit.bse.dropna(), plain.bse)
    assert "'months', 'rich[T.True]'" in " ".join(str(fit).split())


def test_a_covariate_named_like_a_gamma_keeps_its_own_row(data):
    fit = given("y ~ gamma0 | treat", data.rename(columns={"age": "gamma0"}))
    assert_allclose(fit.params, given("y ~ age | treat", data).params)
    assert fit.params.index.is_unique


def test_the_modelled_effect_is_the_difference_of_the_two_predictions(data):
    fit = given("y ~ age | treat", data, test="held")
    b, inside = fit.params, data.inc > 35
    base = b.Intercept + b.age * data.age + b.gamma1 * inside
    expected = expit(base + b.gamma0 + b.gamma2 * inside) - expit(base)
    assert_allclose(fit.predict(type="effect"), expected)


def test_no_effect_is_modelled_for_a_side_that_lacks_an_arm(data):
    data.loc[data.inc > 110, "treat"] = 1
    fit = given("score ~ age | treat", data, rules="inc > 110")
    effects = fit.predict(type="effect")
    assert (effects.isna() == (data.inc > 110)).all()
    assert_allclose(effects.dropna(), fit.params.gamma0)
    everyone = given("score ~ age | treat", data, rules="inc > 0")
    assert_allclose(everyone.predict(type="effect"), everyone.params.gamma0)


@pytest.mark.parametrize("binary", [False, True])
def test_no_warning_is_raised_or_filtered_since_filters_are_shared_by_threads(binary, monkeypatch):
    rng = np.random.default_rng(0)
    treated, selected, certain = rng.random((3, 200)) < [[0.5], [0.5], [0.1]]
    outcome = 1.0 * (certain | (rng.random(200) < 0.4))
    rows = Rows(outcome, treated, selected, binary, np.ones(200), None)
    with warnings.catch_warnings(action="error"), monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")
        found = fit_gamma(Matrix(1.0 * certain[:, None], ("certain",), {}), rows)
    assert found.separated == (("certain",) if binary else ())
