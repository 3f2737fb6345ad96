"""Plans for other designs, against the plain plan that each must equal and against the truth."""

import numpy as np
import pandas as pd
import pytest
from design_cases import offered

from crsstat import load, policy
from crsstat.errors import CRSError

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
    assert "whom to offer the treatment" in brief_of(plan, tmp_path)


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
