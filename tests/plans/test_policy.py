"""Plans against known truths, alone and with each design."""

import numpy as np
import pandas as pd
import pytest
from plan_cases import ARMS, FORMULA, effects, people, trial
from scipy.special import softmax

from crsstat import CRSError, CRSWarning, policy
from crsstat.errors import AttritionWarning, DesignWarning, PropensityWarning

FRESH = people(20_000, np.random.default_rng(99))
COSTS = {"letter": 1, "visit": 5}


def worth(plan, gap=1.0):
    return (plan.predict(FRESH, "chance") * effects(FRESH, gap)).sum(axis=1).mean()


def holds(row, truth):
    return abs(row["estimate"] - truth) < 3 * row["std_error"]


@pytest.fixture(scope="module")
def data():
    return trial()


@pytest.fixture(scope="module")
def plan(data):
    return policy(FORMULA, data)


def test_each_group_gets_its_best_arm(plan):
    best = effects(FRESH).idxmax(axis=1)
    assert (plan.predict(FRESH) == best).mean() > 0.95
    assert len(plan.rules) == 2 and plan.gain.conf_low > 0
    assert holds(plan.values.loc["plan"], worth(plan))
    assert "targeting beats giving everyone" in plan.summary(show=False).conclusion


def test_the_tables_agree_with_each_other(plan, data):
    values, held = plan.values.estimate, plan.predict(data[plan.test_rows])
    rival = ARMS[plan._findings.untargeted.argmax()]
    assert plan.gain.estimate == pytest.approx(values["plan"] - values[rival])
    assert plan.gain.estimate == pytest.approx(plan.rules.support @ plan.rules.gain)
    shares = held.value_counts(normalize=True)
    assert values["lottery"] == pytest.approx(shares @ values[shares.index])
    assert list(plan.values.columns) == ["estimate", "std_error", "conf_low", "conf_high", "spend"]


def test_the_test_rows_choose_nothing(plan, data):
    held = plan.test_rows
    noise = np.random.default_rng(1).normal(size=len(data))
    spoilt = data.assign(y=data.y.mask(held, 9 * noise), age=data.age.mask(held, 99 - data.age))
    options = {"test": held, "cost": COSTS, "budget": 2}
    plans = [policy(FORMULA, each, **options).rules.iloc[:, :4] for each in (data, spoilt)]
    pd.testing.assert_frame_equal(*plans)


def test_one_arm_for_all_is_an_answer_even_where_the_effect_varies():
    data = trial(gap=0.0)
    data["y"] += (data.arm == "letter") * (data.score > 0) * 0.8
    plan = policy(FORMULA, data)
    assert plan.rules[["rule", "arm"]].to_numpy().tolist() == [["everyone", "letter"]]
    assert plan.gain[["estimate", "p_value"]].tolist() == [0, 1]
    assert "Targeting does not beat that" in plan.summary(show=False).conclusion


def test_nobody_is_an_answer(data):
    plan = policy(FORMULA, data, cost=COSTS, value=1)
    assert set(plan.predict(FRESH)) == {"none"} and plan.values.spend["plan"] == 0
    assert "treat nobody" in plan.summary(show=False).conclusion


def test_a_lottery_spends_a_budget_when_everyone_gains_alike():
    plan = policy(FORMULA, trial(gap=0.0), budget=0.2)
    assert plan.rules.iloc[0, :4].tolist() == ["everyone", "letter", 0.2, "none"]
    assert (plan.predict(FRESH) == "letter").mean() == pytest.approx(0.2, abs=0.01)


def test_a_budget_goes_where_it_buys_most(data):
    plan = policy(FORMULA, data, cost=COSTS, budget=2)
    spent = plan.predict(FRESH, "chance") @ [0, 1, 5]
    assert spent.mean() == pytest.approx(2, rel=0.04)
    # Letters for all cost 1, and the rest turns a quarter of them into visits for the old.
    assert worth(plan) == pytest.approx(0.4 + 0.25 * 0.6, abs=0.02)


def test_the_cheap_come_first_when_everyone_gains_alike():
    plan = policy(
        FORMULA, trial(gap=0.0), treated="letter", control="none", cost="distance", budget=1
    )
    chance = plan.predict(FRESH, "chance")["letter"]
    most = (FRESH.distance.sort_values().cumsum() <= len(FRESH)).mean()
    assert chance.mean() > 0.95 * most > 1.5 / FRESH.distance.mean()
    assert chance @ FRESH.distance / len(FRESH) == pytest.approx(1, rel=0.1)


def test_a_lower_outcome_and_other_units_give_the_same_plan(data):
    plan = policy(FORMULA, data, cost=COSTS, value=20)
    costs = {arm: 100 * cost for arm, cost in COSTS.items()}
    turned = policy(FORMULA, data.assign(y=-1e3 * data.y), cost=costs, value=2, direction="lower")
    assert turned.predict(FRESH).equals(plan.predict(FRESH)) and len(plan.rules) > 1
    assert turned.gain.estimate == pytest.approx(1e3 * plan.gain.estimate, rel=1e-3)
    assert turned.values.estimate["plan"] == pytest.approx(
        -1e3 * plan.values.estimate["plan"], 1e-3
    )


def test_a_protected_column_is_in_no_rule_and_its_stand_in_shows(data):
    plan = policy("y ~ age + score + retired | arm", data, protected=["age", "female"])
    assert plan._findings.rules.columns == ("retired",)
    by_age = plan.reach.loc["age"]
    assert by_age["visit"].iloc[0] < 0.02 and by_age["visit"].iloc[-1] > 0.98
    women = plan.predict(data[data.female == 1]).value_counts(normalize=True)
    assert plan.reach.loc[("female", 1), "visit"] == pytest.approx(women["visit"])
    quarters = np.ceil(4 * data.age.rank(method="min", pct=True))
    for name, levels in (("age", quarters), ("female", data.female)):
        groups = plan.reach.loc[name]
        in_all, in_test = (
            rows.value_counts(normalize=True).sort_index().to_numpy()
            for rows in (levels, levels[plan.test_rows])
        )
        assert groups.support.to_numpy() == pytest.approx(in_all)
        assert in_test @ groups.gain == pytest.approx(plan.gain.estimate)


def biased_trial(blocked, clustered, weighted, confounded):
    """A study in which ignoring any of the features that it has would bias the values."""
    rng, n = np.random.default_rng([blocked, clustered, weighted, confounded]), 5_400
    data = people(4 * n, rng)
    data["w"] = np.where(weighted & (data.age <= 50), 4, 1)
    data = data[rng.random(4 * n) < 1 / data.w][:n].reset_index(drop=True)
    data["site"], data["home"] = data.index // 90, data.index // 3
    rich = blocked * (2 * (data.site % 2) - 1)
    pull = np.outer(0.7 * rich + confounded * 0.6 * data.score, [-1, 0, 1])
    arm = (rng.random((n, 1)) > softmax(pull, axis=1).cumsum(axis=1)).sum(axis=1)
    if clustered:
        data["score"], arm = data.score.to_numpy()[3 * data.home], arm[3 * data.home]
    noise = rng.normal(size=n) + clustered * rng.normal(size=n)[data.home] / 2
    own = effects(data).to_numpy()[np.arange(n), arm]
    options = {"blocks": "site"} if blocked else {}
    options |= {"cluster": "home"} if clustered else {}
    options |= {"weights": "w"} if weighted else {}
    return data.assign(arm=np.array(ARMS)[arm], y=data.score + rich + own + noise), options


@pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")
@pytest.mark.parametrize("features", ["1000", "0110", "0011", "1101", "1010", "1111"])
def test_the_designs_combine(features):
    data, options = biased_trial(*map(int, features))
    plan = policy(FORMULA, data, cost=COSTS, budget=2.5, **options)
    assert worth(plan) > 0.58
    assert holds(plan._findings.effect, worth(plan))
    untargeted = plan._findings.untargeted @ effects(FRESH).mean()
    assert holds(plan.gain, worth(plan) - untargeted)
    assert (plan.predict(FRESH, "chance") @ [0, 1, 5]).mean() == pytest.approx(2.5, rel=0.07)


def test_known_chances_may_differ_by_arm_and_person():
    rng, data = np.random.default_rng(0), trial(n=9_000)
    hidden = rng.random(len(data)) < 0.5
    data = data.assign(y=data.y + 2 * hidden, chance=np.where(hidden, 1 / 3, 1 / 9))
    data = data[hidden | (data.arm != "visit") | (rng.random(len(data)) < 0.25)]
    chances = {"visit": "chance", "letter": (1 - data.chance) / 2}
    values = policy(FORMULA, data, propensity=chances).values
    lead = values.estimate["visit"] - values.estimate["none"]
    assert lead == pytest.approx(effects(FRESH).visit.mean(), abs=0.25)
    with pytest.warns(PropensityWarning, match="For the arm '(letter|visit)'"):
        policy(FORMULA, data, propensity=1 / 3)


def test_people_who_could_not_get_an_arm_are_left_out_and_counted(data):
    kept = data[(data.region != "west") | (data.arm != "visit")]
    with pytest.warns(DesignWarning, match='out of reach where region == "west"'):
        plan = policy(FORMULA, kept, budget=0.5)
    assert plan._findings.counts.without_overlap == (kept.region == "west").sum()
    assert 1 - plan.predict(kept, "chance")["none"].mean() == pytest.approx(0.5)


def test_one_arms_losses_do_not_hide_behind_anothers(data):
    chance = data.arm.map({"none": 0.15, "letter": 0.0, "visit": 0.3})
    lost = np.random.default_rng(0).random(len(data)) < chance
    with pytest.warns(AttritionWarning, match="For the arm '(letter|visit)'"):
        plan = policy(FORMULA, data.assign(y=data.y.mask(lost)))
    assert f"missing outcome: {lost.sum()}" in " ".join(str(plan).split())


def test_a_total_given_as_the_budget_is_noticed(data):
    with pytest.warns(CRSWarning, match="mean for each person"):
        policy("y ~ 1 | arm", data, cost=COSTS, budget=50_000)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"cost": 2}, "value=.*budget="),
        ({"cost": -1, "budget": 1}, "0 or more"),
        ({"cost": np.nan, "budget": 1}, "0 or more"),
        ({"cost": {"letter": 1}, "budget": 1}, "no cost for 'visit'.*treated="),
        ({"cost": {"leter": 1, "visit": 2}, "budget": 1}, "Did you mean 'letter'"),
        ({"cost": {**COSTS, "none": 1}, "budget": 1}, "must cost 0"),
        ({"cost": "score", "budget": 1}, "negative in"),
        ({"cost": "gappy", "budget": 1}, "missing in 1 row"),
        ({"cost": "spent", "budget": 1}, "what was spent.*'letter': 1, 'visit': 5"),
        ({"budget": 20}, "share of people"),
        ({"budget": -1}, "at least 0"),
        ({"value": 0}, "above 0"),
        ({"control": "nothing"}, "not a level"),
        ({"control": ["none", "letter"]}, "Merge them"),
        ({"protected": "sex"}, "protected='sex'"),
        ({"protected": "arm"}, "names the treatment"),
        ({"propensity": 0.5}, "add up to 1"),
        ({"propensity": "distance"}, "One column cannot"),
        ({"test": 0}, "overstate"),
        ({"target": "treated"}, "not treated too"),
        ({"rules": "age > 3"}, "takes no rules="),
        ({"formula": "y ~ age | region"}, "which is the control"),
        ({"formula": "y ~ age | distance"}, "bands"),
        ({"formula": "y ~ age | rare"}, "'call' has too few rows.*treated="),
    ],
)
def test_bad_input_names_the_remedy(data, options, words):
    data = data.assign(
        gappy=data.distance.mask(data.index == 5),
        spent=data.arm.map({"none": 0, **COSTS}),
        rare=data.arm.mask(data.index < 8, "call"),
    )
    options = dict(options)
    with pytest.raises(CRSError, match=words):
        policy(options.pop("formula", FORMULA), data, **options)
