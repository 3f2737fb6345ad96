"""The scores and the sharing out of a budget, against other software and brute force."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from plan_cases import ARMS, FORMULA, trial
from scipy.linalg import sqrtm
from scipy.optimize import linprog
from sklearn.linear_model import LinearRegression

from crsstat import datasets, policy
from crsstat.inference.arms import Arms
from crsstat.inference.variance import Variance
from crsstat.methods.plan.lists import share_out
from crsstat.nuisance.leave_out import level_of_others

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")


def plain_scores(arms, outcome, clusters=None):
    shares = np.bincount(arms) / len(arms)
    return Arms(
        arm=arms,
        outcome=outcome,
        predicted=np.zeros((len(arms), len(shares))),
        chance=np.tile(shares, (len(arms), 1)),
        weights=np.ones(len(arms)),
        has_overlap=np.ones(len(arms), dtype=bool),
        variance=Variance(units=clusters, clusters=clusters),
        binary=False,
    )


def thornton(*needed):
    data = datasets.load("thornton").dropna(subset=["got", "tinc", "villnum", "distvct", *needed])
    return data, np.digitize(data.tinc, [0, 1, 2], right=True)


def test_the_best_arm_is_worth_what_policytree_says():
    data, arms = thornton("age")
    assert plain_scores(arms, data.got.to_numpy()).arm_means().max() == pytest.approx(0.8624642)


@pytest.mark.parametrize("budget, gain", [(0.2, 0.167558), (0.5, 0.392106), (1, 0.460151)])
def test_a_budget_buys_what_maq_says(budget, gain):
    data, arms = thornton()
    means = plain_scores(arms, data.got.to_numpy()).arm_means()
    costs = (data.tinc * data.got).groupby(arms).mean().to_numpy()
    chances, _ = share_out(means[None], costs[None], budget)
    assert chances[0] @ means - means[0] == pytest.approx(gain, abs=1e-6)


@pytest.mark.parametrize("seed", range(25))
def test_sharing_out_solves_the_linear_programme_with_one_lottery(seed):
    rng = np.random.default_rng(seed)
    lines, arms = rng.integers(1, 6), rng.integers(2, 6)
    gains, spends = rng.normal(size=(lines, arms)), rng.integers(0, 4, (lines, arms)) * 1.0
    spends[:, 0], budget = 0, rng.uniform(0, 2 * lines)
    chances, price = share_out(gains, spends, budget)
    each_line = np.kron(np.eye(lines), np.ones(arms))
    best = linprog(-gains.ravel(), spends.reshape(1, -1), [budget], each_line, np.ones(lines))
    assert (chances * gains).sum() == pytest.approx(-best.fun, abs=1e-7)
    assert price == pytest.approx(-best.ineqlin.marginals[0], abs=1e-7)
    assert (chances * spends).sum() <= budget + 1e-8
    assert np.allclose(chances.sum(axis=1), 1) and np.count_nonzero(chances) <= lines + 1


def test_without_covariates_the_values_are_a_regressions():
    data = trial().assign(w=lambda d: 1 + d.female, village=lambda d: d.index // 10)
    plan = policy("y ~ 1 | arm", data, weights="w", cluster="village")
    held = data[plan.test_rows]
    fitted = smf.wls("y ~ 0 + arm", held, weights=held.w).fit(
        cov_type="cluster", cov_kwds={"groups": held.village}
    )
    values = plan.values.loc[["letter", "none", "visit"]]
    assert values.estimate.to_numpy() == pytest.approx(fitted.params.to_numpy())
    assert values.std_error.to_numpy() == pytest.approx(fitted.bse.to_numpy(), rel=0.01)


def test_a_small_trials_values_have_hc2_errors():
    data = trial(n=150)
    plan = policy("y ~ 1 | arm", data)
    ols = smf.ols("y ~ 0 + arm", data[plan.test_rows]).fit(cov_type="HC2")
    values = plan.values.loc[["letter", "none", "visit"]]
    assert values.estimate.tolist() == pytest.approx(ols.params.tolist())
    assert values.std_error.tolist() == pytest.approx(ols.bse.tolist())


def test_the_values_of_a_few_uneven_clusters_have_cr2_errors():
    rng = np.random.default_rng(0)
    village = np.repeat(np.arange(60), rng.integers(2, 20, 60))
    data = pd.DataFrame({"village": village, "arm": np.array(ARMS)[village % 3]})
    data["y"] = rng.normal(rng.normal(size=60)[village])
    plan = policy("y ~ 1 | arm", data, cluster="village", test=data.village < 24)
    held = data[plan.test_rows]
    ols = smf.ols("y ~ 0 + arm", held).fit()
    # Bell and McCaffrey's residuals: each cluster's, times the inverse root of its part of I - H.
    projection = ols.model.pinv_wexog
    influences = []
    for rows in held.groupby("village").indices.values():
        hat = ols.model.exog[rows] @ projection[:, rows]
        residuals = np.linalg.solve(sqrtm(np.eye(len(rows)) - hat), ols.resid.iloc[rows])
        influences.append(projection[:, rows] @ residuals)
    values = plan.values.loc[["letter", "none", "visit"]]
    assert values.estimate.tolist() == pytest.approx(ols.params.tolist())
    assert values.std_error.tolist() == pytest.approx(np.linalg.norm(influences, axis=0))


def test_the_gain_is_the_mean_difference_of_scores():
    plan = policy(FORMULA, data := trial(), cost={"letter": 1, "visit": "distance"}, value=20)
    held = data[plan.test_rows]
    arms = plan._planner.analysis.test.arms
    inverse = np.eye(3)[arms.arm] / arms.chance
    inverse /= inverse.mean(axis=0)
    errors = arms.outcome[:, None] - arms.predicted
    predicted = arms.predicted + (inverse * errors).mean(axis=0)
    scores = predicted + inverse * (arms.outcome[:, None] - predicted)
    net = scores - np.column_stack([0 * held.distance, 0 * held.distance + 1, held.distance]) / 20
    parts = ((plan.predict(held, "chance") - plan._findings.untargeted) * net).sum(axis=1)
    assert plan.gain.estimate == pytest.approx(parts.mean())
    assert plan.gain.std_error == pytest.approx(parts.sem(), rel=0.01)


def test_a_blocks_level_is_the_same_on_average_whichever_arm_a_unit_gets():
    rng, layout = np.random.default_rng(0), (0, 0, 1, 1, 1, 2)
    # A large level in common makes the others' word count in full.
    potential = 1e4 + rng.normal(size=(6, 3)) * [1, 5, 20]
    assignments = np.array(sorted(set(permutations(layout))))
    levels = np.array(
        [
            level_of_others(potential[np.arange(6), arms], np.arange(6), np.zeros(6, int), arms)
            for arms in assignments
        ]
    )
    levels /= (
        levels.mean(axis=1, keepdims=True)
        / np.array([potential[np.arange(6), arms][arms < 2].mean() for arms in assignments])[
            :, None
        ]
    )
    for unit in range(6):
        by_arm = pd.Series(levels[:, unit]).groupby(assignments[:, unit]).mean()
        assert np.ptp(by_arm) < 1e-2


def test_the_turnout_trial_has_its_published_value(studies):
    data = pd.read_csv(studies / "social_pressure.csv.gz")
    turnouts = "primary_00 + general_00 + primary_02 + general_02 + primary_04"
    plan = policy(
        f"primary_06 ~ sex + age + hh_size + {turnouts} | treatment",
        data,
        control="No Postcard",
        cluster="hh_id",
        test=data.hh_id % 10 < 3,
        propensity=1 / 9,
        outcome_learner=LinearRegression(),
    )
    assert plan.rules.arm.tolist() == ["Neighbors"]
    value = plan.values.loc["plan", ["estimate", "std_error"]]
    assert value.tolist() == pytest.approx([0.374756, 0.005480], abs=3e-5)
