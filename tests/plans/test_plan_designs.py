"""Plans for other designs, against the plain plan that each must equal and against the truth."""

import numpy as np
import pandas as pd
import pytest
from design_cases import offered, people, timed
from statsmodels.duration.survfunc import SurvfuncRight

from crsstat import load, policy
from crsstat.errors import CRSError, CRSWarning

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")


def brief_of(plan, folder):
    return plan.report(folder / "plan.md").read_text(encoding="utf-8")


def test_with_an_instrument_the_plan_allots_the_offer(tmp_path):
    data = offered(0, gap=2.0)
    plan = policy("y ~ x + z | took ~ t", data, budget=0.3)
    plain = policy("y ~ x + z | t", data, budget=0.3)
    pd.testing.assert_frame_equal(plan.rules, plain.rules)
    pd.testing.assert_frame_equal(plan.values, plain.values)
    text = " ".join(load(plan.save(tmp_path / "plan.json")).summary(show=False).as_text().split())
    assert f"{data.took[data.t == 1].mean():.0%} in 1" in text and "among compliers" not in text
    assert "get the offer" in brief_of(plan, tmp_path)


@pytest.mark.parametrize("family", ["auto", "binomial"])
def test_a_durations_values_are_those_of_the_uncensored_times(family, tmp_path):
    """The treated are censored sooner where their times are short, so raw means would mislead."""
    data = timed(0, 6_000, gap=1.5)
    terms = {"horizon": 1, "family": family, "cost": 0.1, "value": 1}
    plan = policy("Surv(time, died) ~ x + z | t", data, **terms)
    assert ((plan.predict() == 1) == (data.x > 0)).mean() > 0.85
    outcome = data.full > 1 if family == "binomial" else data.full.clip(upper=1)
    for arm, truth in outcome.groupby(data.t).mean().items():
        assert abs(plan.values.estimate[arm] - truth) < 2.5 * plan.values.std_error[arm]
    assert "without the event" in brief_of(plan, tmp_path)


def test_with_three_arms_and_no_covariates_the_values_are_kaplan_meiers():
    rng, data = people(0, 1_500)
    data["arm"] = rng.choice(["none", "letter", "visit"], len(data))
    full = rng.exponential(data.arm.map({"none": 1, "letter": 2, "visit": 3}))
    lost = rng.exponential(data.arm.map({"none": 4, "letter": 1, "visit": 2}))
    data = data.assign(time=np.minimum(full, lost), died=1 * (full <= lost))
    plan = policy("Surv(time, died) ~ 1 | arm", data, horizon=1, family="binomial", control="none")
    for arm, rows in data[plan.test_rows].groupby("arm"):
        curve = SurvfuncRight(rows.time, rows.died)
        assert plan.values.estimate[arm] == pytest.approx(
            curve.surv_prob[curve.surv_times <= 1][-1]
        )


def test_a_horizon_that_an_arms_test_rows_do_not_reach_is_refused():
    data = timed(0)
    held = data.index % 3 == 0
    cut = held & (data.t == 1) & (data.time > 0.5)
    data.loc[cut, ["time", "died"]] = 0.5, 0
    with pytest.raises(CRSError, match="No test row of the arm 1 was followed to the horizon"):
        policy("Surv(time, died) ~ x | t", data, horizon=1, test=held)


def imputations(m=4):
    rng, data = people(0, 2_000)
    data["y"] = rng.normal(data.z + data.t * np.where(data.x > 0, 1, -1))
    gaps = rng.random(len(data)) < 0.2
    frames = [data.assign(y=data.y.mask(gaps, rng.normal(size=len(data)))) for _ in range(m)]
    return data, frames


def test_imputations_values_follow_rubins_rules():
    frames = imputations()[1]
    pooled = policy("y ~ 1 | t", frames).values.loc[[0, 1]]
    alone = [policy("y ~ 1 | t", frame).values.loc[[0, 1]] for frame in frames]
    estimates = np.array([table.estimate for table in alone])
    within = np.mean([table.std_error**2 for table in alone], axis=0)
    assert pooled.estimate.tolist() == pytest.approx(estimates.mean(axis=0))
    total = within + (1 + 1 / 4) * estimates.var(axis=0, ddof=1)
    assert pooled.std_error.tolist() == pytest.approx(np.sqrt(total))


@pytest.mark.parametrize("options", [{}, {"blocks": "site"}, {"cluster": "site", "weights": "w"}])
def test_an_imputed_moderator_and_cost_with_lost_rows_keep_the_budget(options, tmp_path):
    data = imputations()[0]
    rng = np.random.default_rng(1)
    data["y"] = data.y.mask(rng.random(len(data)) < 0.1)
    gaps = rng.random(len(data)) < 0.2
    drawn = (data.x.mask(gaps, rng.normal(data.x, 0.5)) for _ in range(4))
    frames = [data.assign(x=x, price=1 + (x > 1), old=x > 1.5) for x in drawn]
    terms = {"cost": "price", "budget": 0.3, "protected": "old"}
    plan = policy("y ~ x + z | t", frames, **terms, **options)
    weights = data.w if options.get("weights") else None
    spends = [np.average(plan.predict(f, "chance")[1] * f.price, weights=weights) for f in frames]
    assert np.mean(spends) == pytest.approx(0.3)
    assert plan.gain.conf_low > 0 and (data.x[plan.predict() == 1] > 0).mean() > 0.9
    assert plan.reach.support.iloc[1] == pytest.approx(
        np.average(data.x > 1.5, weights=weights), abs=0.02
    )
    assert "4 imputations" in brief_of(load(plan.save(tmp_path / "plan.json")), tmp_path)


def test_the_fitted_peoples_arms_keep_the_budget_whatever_was_imputed():
    rng, data = people(0, 4_000)
    data["y"] = rng.normal(data.t * np.where(data.x > 0.6, 2, 0.1))
    gaps = rng.random(len(data)) < 0.4
    frames = [data.assign(x=data.x.mask(gaps, rng.normal(size=len(data)))) for _ in range(5)]
    plan = policy("y ~ x | t", frames, budget=0.25)
    assert len(plan.rules) > 1
    assert plan.predict(type="chance")[1].mean() == pytest.approx(plan._findings.overall_spend)
    assert (plan.predict() == 1).mean() == pytest.approx(0.25, abs=0.02)


def test_a_line_that_nobody_follows_to_the_horizon_gets_no_number():
    rng, data = people(0, 6_000)
    data["late"] = 1 * (rng.random(len(data)) < 0.2)
    time = rng.exponential(np.where(data.late & data.t, 20, 2))
    followed = np.where(data.late, 1, 9)
    data = data.assign(time=np.minimum(time, followed), died=1 * (time <= followed))
    with pytest.warns(CRSWarning) as raised:
        plan = policy("Surv(time, died) ~ late | t", data, horizon=4, budget=0.15)
    assert any("for line 1 of the plan: nobody" in str(warning.message) for warning in raised)
    assert plan.rules.effect.isna().tolist() == [True, False]
    assert "may be far off" in " ".join(plan.summary(show=False).as_text().split())


@pytest.mark.parametrize(("direction", "words"), [("higher", "avoided"), ("lower", "added")])
def test_a_value_is_that_of_the_event_that_the_plan_seeks(direction, words, tmp_path):
    options = {"horizon": 1, "family": "binomial", "direction": direction, "cost": 1, "value": 50}
    plan = policy("Surv(time, died) ~ x | t", timed(0), **options)
    assert f"each event {words} by time 1 as worth 50" in brief_of(plan, tmp_path)


def test_an_offers_plan_keeps_rows_whose_take_up_is_unknown():
    rng, data = people(0, 3_000)
    data["took"] = 1.0 * data.t * (rng.random(len(data)) < 0.5)
    data["y"] = rng.normal(data.took)
    data["took"] = data.took.mask((data.t == 1) & (data.took == 0) & (data.index % 3 > 0))
    plan = policy("y ~ x | took ~ t", data)
    pd.testing.assert_frame_equal(plan.values, policy("y ~ x | t", data).values)
    share = data.took[data.t == 1].mean()
    assert f"{share:.0%} in" in " ".join(plan.summary(show=False).as_text().split())


def test_a_plan_advises_no_bounds():
    rng, data = people(0, 2_000)
    data["y"] = np.where(rng.random(len(data)) < 0.3 * data.t, np.nan, rng.normal(size=len(data)))
    with pytest.warns(CRSWarning, match=r"Find out why they are missing\.$"):
        policy("y ~ x | t", data)
