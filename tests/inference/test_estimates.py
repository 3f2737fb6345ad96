"""The held-out estimator against textbook formulas, and the nuisance models against known truth."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from arms_cases import scores_of
from scipy import stats
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

from crsstat import CRSError, CRSWarning, Effect, crs, simulate

quiet = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")


def test_without_covariates_it_is_welchs_comparison():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": rng.random(900) < 0.3, "g": rng.integers(2, size=900)})
    data["y"] = rng.normal(data.t * data.g, 1 + data.t)
    effects = crs("y ~ 1 | t", data, rules="g == 1").effects
    for name, part in {"subgroup": data[data.g == 1], "overall": data}.items():
        welch = stats.ttest_ind(part.y[part.t], part.y[~part.t], equal_var=False)
        assert effects.loc[name, "statistic"] == pytest.approx(welch.statistic)
        assert effects.loc[name, "estimate"] == pytest.approx(effects.loc[name, "raw_difference"])


def test_with_equal_assigned_clusters_it_is_the_t_test_of_their_means():
    rng = np.random.default_rng(1)
    clusters = np.repeat(np.arange(12), 20)
    y = rng.normal(size=12)[clusters] + rng.normal(size=240)
    estimate = scores_of(y, clusters < 6, clusters=clusters).overall()
    means = y.reshape(12, 20).mean(axis=1)
    textbook = stats.ttest_ind(means[:6], means[6:])
    assert estimate.value / estimate.std_error == pytest.approx(textbook.statistic)
    assert estimate.df == pytest.approx(textbook.df)


@pytest.mark.parametrize("clustered", [False, True])
def test_errors_agree_with_the_jackknife(clustered):
    rng, n = np.random.default_rng(2), 600
    x, units = rng.normal(size=n), np.arange(n) // (5 if clustered else 1)
    e = 1 / (1 + np.exp(-0.5 * x))
    treated, w, inside = rng.random(n) < e, rng.uniform(0.5, 2, n), x > 0
    y = x + treated * (1 + inside) + rng.normal(size=n)[units]
    given = {"weights": w, "propensity": e, "control_mean": 0.7 * x, "treated_mean": 1.2 * x + 1}
    found = scores_of(y, treated, clusters=units, **given).subgroup_effects(inside)["difference"]

    def by_hand(keep):
        def aipw(g):
            return (
                np.average(0.5 * x + 1, weights=w * g)
                + np.average(y - 1.2 * x - 1, weights=w * g * treated / e)
                - np.average(y - 0.7 * x, weights=w * g * ~treated / (1 - e))
            )

        return aipw(keep & inside) - aipw(keep & ~inside)

    left_out = np.array([by_hand(units != unit) for unit in np.unique(units)])
    assert found.value == pytest.approx(by_hand(np.ones(n, bool)))
    assert found.std_error == pytest.approx(left_out.std() * np.sqrt(len(left_out) - 1), rel=0.03)


@pytest.mark.parametrize("wrong", ["propensity", "outcome"])
def test_one_right_model_is_enough_for_coverage(wrong):
    rng, held = np.random.default_rng(3), []
    for _ in range(400):
        x = rng.uniform(-1, 1, 800)
        e = 0.5 + 0.3 * x
        treated = rng.random(800) < e
        y = 2 * x + treated + rng.normal(size=800)
        right = {"control_mean": 2 * x, "treated_mean": 2 * x + 1}
        rows = scores_of(y, treated, **(right if wrong == "propensity" else {"propensity": e}))
        estimate = rows.effect(x > -0.5)
        held.append(abs(estimate.value - 1) < 1.96 * estimate.std_error)
    assert 0.92 < np.mean(held) < 0.98


def test_a_group_without_events_gets_a_real_interval_and_a_warning():
    data = pd.DataFrame({"t": np.arange(400) % 2, "g": np.arange(400) < 100})
    data["y"] = ~data.g & (np.arange(400) % 7 == 0)
    with pytest.warns(CRSWarning, match="only 0 test rows with the rarer outcome"):
        row = crs("y ~ 1 | t", data, rules="g == True").effects.loc["subgroup"]
    # By the rule of three, 0 events in 50 allow a rate of up to 6%.
    assert row.conf_high == pytest.approx(3 / 50, rel=0.15)


def test_few_clusters_and_extreme_outcomes_are_warned_of():
    data = simulate("field", 600).data.assign(site=np.arange(600) % 12)
    with pytest.warns(CRSWarning, match="only 12 clusters"):
        crs("y ~ x0 | treat", data, rules="x0 > 0", cluster="site")
    data["pay"] = np.where(np.arange(600) == 5, 1e5, data.x1)
    with pytest.warns(CRSWarning, match="a few extreme outcomes"):
        crs("pay ~ x0 | treat", data, rules="x0 > 0")


@quiet
def test_confounding_is_removed():
    truth = simulate("field", 20_000, confounded=True)
    fit = crs(truth.formula, truth.data, rules=truth.rules)
    overall = fit.effects.loc["overall"]
    assert overall.raw_difference - truth.effect.mean() > 5 * overall.std_error
    assert abs(overall.estimate - truth.effect.mean()) < 3 * overall.std_error
    assert np.corrcoef(fit.augment()[".propensity"], truth.propensity)[0, 1] > 0.95


@quiet
def test_in_an_experiment_the_propensity_is_nearly_constant():
    truth = simulate("field", 4_000, treated_share=0.3)
    propensity = crs(truth.formula, truth.data, rules="x0 > 0").augment()[".propensity"]
    assert propensity.mean() == pytest.approx(truth.data.treat.mean(), abs=0.002)
    assert propensity.std() < 0.03


@quiet
def test_the_outcomes_unit_changes_nothing_but_the_scale():
    data = simulate("field", 3_000).data
    data["pay"] = data.y + data.x3 + 2.0 * data.treat * (data.x1 > 0)
    formula = "pay ~ x0 + x1 + x3 | treat"
    dollars, cents = crs(formula, data), crs(formula, data.assign(pay=data.pay * 1024 + 4096))
    assert str(dollars.rules) == str(cents.rules) == "x1 > 0"
    assert cents.ate == pytest.approx(1024 * dollars.ate, rel=1e-4)


@quiet
def test_own_learners_are_used_and_left_unfitted():
    truth = simulate("field", 4_000, confounded=True)
    blind = Effect(outcome_learner=DummyRegressor(), propensity_learner=DummyClassifier())
    overall = crs(truth.formula, truth.data, rules="", method=blind).effects.loc["overall"]
    assert overall.estimate == pytest.approx(overall.raw_difference, abs=0.002)

    logit = make_pipeline(StandardScaler(), LogisticRegression())
    method = Effect(outcome_learner=LinearRegression(), propensity_learner=logit)
    fit = crs(truth.formula, truth.data, rules="", method=method, weights=np.full(4_000, 2.0))
    assert np.corrcoef(fit.augment()[".propensity"], truth.propensity)[0, 1] > 0.85
    assert not hasattr(logit[-1], "coef_")


def test_unsuitable_learners_are_refused():
    data = simulate("field", 400).data.assign(w=np.linspace(1, 2, 400))
    with pytest.raises(CRSError, match="must be a scikit-learn estimator"):
        Effect(outcome_learner=LinearRegression)
    for method, options, message in [
        (Effect(propensity_learner=LinearSVC()), {}, "classes, not probabilities"),
        (Effect(propensity_learner=LogisticRegression()), {"propensity": 0.5}, "Keep one"),
    ]:
        with pytest.raises(CRSError, match=message):
            crs("y ~ x0 | treat", data, method=method, **options)


@quiet
def test_a_long_tailed_confounder_does_not_overshoot():
    rng = np.random.default_rng(5)
    income = rng.lognormal(size=3_000)
    chance = 0.15 + 0.5 * income / (1 + income)
    data = pd.DataFrame(
        {"inc": income, "t": rng.random(3_000) < chance, "y": rng.normal(size=3_000)}
    )
    propensity = crs("y ~ inc | t", data, rules="").augment()[".propensity"]
    assert abs(propensity - chance)[income > 5].mean() < 0.06


@quiet
@pytest.mark.parametrize("options", [{}, {"target": "treated"}, {"blocks": "site"}])
def test_a_note_says_when_the_covariates_got_no_weight(options):
    data = pd.DataFrame(product(range(2), range(2), range(4), range(20)), columns=[*"txy", "site"])
    idle = crs("y ~ x | t", data, rules="", **options)
    assert idle.effects.estimate.overall == pytest.approx(0, abs=1e-9)
    assert "got no weight" in " ".join(idle.summary(show=False).notes)
    for formula in ("y ~ 1 | t", "I(y + 3 * z) ~ x | t"):
        fit = crs(formula, data.assign(z=data.x), rules="", **options)
        assert "got no weight" not in " ".join(fit.summary(show=False).notes)
