"""A plan's budget, costs and protection, against known truths."""

import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from plan_cases import FORMULA, trial

from crsstat import CRSError, load, policy
from crsstat.errors import DataWarning, DesignWarning, NewDataWarning
from crsstat.study.protected import copies_of, determines

pytestmark = pytest.mark.filterwarnings("error::crsstat.CRSWarning")


def young_gain(seed=0, n=4_000, share=0.5, others=0.0):
    """The young gain 1 more than the `others`."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"young": 1 * (rng.random(n) < share), "t": rng.integers(2, size=n)})
    data["x"], data["later"] = rng.normal(size=n), data.index >= n / 2
    return data.assign(y=rng.normal(data.t * (others + data.young), 0.5))


def said(plan):
    return " ".join(str(plan).split())


@pytest.mark.parametrize("gaps", [["y"], ["t"], ["y", "t"], ["x"]])
def test_the_budget_and_the_gain_are_for_everyone_whoever_was_lost(gaps):
    data = young_gain()
    data.loc[(data.young == 1) & (data.index % 3 > 0), gaps] = np.nan
    plan = policy("y ~ young + x | t", data, budget=0.3, missing="drop")
    assert plan.predict(data, "chance")[1].mean() == pytest.approx(0.3)
    assert "Over all 4,000 rows of the data, the plan treats 30.0%" in said(plan)
    # All 30% are young, of whom a lottery would pick half.
    assert plan.against.estimate[0] == pytest.approx(0.3, abs=0.05)
    assert plan.gain.estimate == pytest.approx(0.15, abs=0.04)
    assert (plan.curve.spend - plan.curve.budget).iloc[:4].abs().max() < 0.03


@pytest.mark.parametrize("options", [{}, {"budget": 0.3}, {"weights": "w", "cluster": "site"}])
def test_every_budget_is_valued_for_everyone_whoever_was_lost(options):
    data = young_gain(others=0.5).assign(w=lambda d: 1 + d.index % 2, site=lambda d: d.index // 20)
    data.loc[(data.young == 1) & (data.index % 3 > 0), "y"] = np.nan
    plan = policy("y ~ young + x | t", data, **options)
    # Treating everyone gains 1, but only 0.75 among the rows that are left.
    assert plan.values.estimate[1] - plan.values.estimate[0] == pytest.approx(1, abs=0.1)
    assert plan.curve.gain.iloc[-1] == pytest.approx(1, abs=0.1)
    assert plan.curve.gain.is_monotonic_increasing


def test_a_gap_that_marks_who_gains_and_who_is_lost_is_allowed_for():
    data = young_gain(others=0.5)
    data = data.assign(x=data.x.mask(data.young == 1))
    data.loc[(data.young == 1) & (data.index % 3 > 0), "y"] = np.nan
    plan = policy("y ~ x | t", data)
    assert plan.against.estimate[0] == pytest.approx(1, abs=0.1)


def test_a_kind_of_people_who_were_all_dropped_gets_a_warning():
    data = young_gain().assign(site=lambda d: np.array(list("abcd"))[d.index % 4])
    data.loc[data.site == "a", "y"] = np.nan
    with pytest.warns(DesignWarning, match="About 25% of people are of a kind"):
        policy("y ~ young + site | t", data, budget=0.3)


def test_a_code_for_the_cost_of_weightless_rows_is_no_fault():
    data = young_gain().assign(w=lambda d: 1 * (d.index % 10 > 0), price=lambda d: 999 - 997 * d.w)
    plan = policy("y ~ young | t", data, cost="price", budget=0.5, weights="w")
    assert plan.predict(data, "chance")[1][data.w > 0].mean() == pytest.approx(0.25)


def test_what_many_cells_of_two_protected_columns_determine_is_a_copy():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"age": rng.integers(40, 80, 4_000), "man": rng.integers(2, size=4_000)})
    people["pension"] = 1 * (people.age >= 55 + 10 * people.man)
    assert copies_of(["age", "man"], people) == {"age", "man", "pension"}


def test_a_protected_group_is_reached_as_predict_says_whoever_was_lost():
    data = young_gain(n=6_000).assign(w=lambda d: 1 + d.index % 2)
    data["sex"] = np.where(data.x + data.young > 0.5, "f", "m")
    data.loc[(data.young == 1) & (data.sex == "f") & (data.index % 3 > 0), "y"] = np.nan
    data.loc[data.y.isna() & (data.index % 50 == 1), "sex"] = None
    plan = policy("y ~ young | t", data, budget=0.4, protected="sex", weights="w")
    chances, reach = plan.predict(data, "chance")[1], plan.reach.loc["sex"]
    for level, rows in data.groupby(data.sex.fillna("missing")):
        assert reach.at[level, 1] == pytest.approx(np.average(chances[rows.index], weights=rows.w))
        assert reach.at[level, "support"] == pytest.approx(rows.w.sum() / data.w.sum())
    # Only the young are treated, and each gains 1.
    assert reach.effect[["f", "m"]].to_numpy() == pytest.approx(reach[1][["f", "m"]], abs=0.07)
    assert np.isnan(reach.at["missing", "effect"]) and "nan" not in said(plan).split()


def test_lost_rows_keep_their_own_costs_and_weights():
    data = young_gain().assign(w=lambda d: 1 + d.index % 3, price=lambda d: 2 + 4 * (d.x > 0))
    data.loc[(data.x > 0) & (data.index % 2 == 0), "y"] = np.nan
    plan = policy("y ~ young | t", data, cost="price", budget=1, weights="w")
    spent = plan.predict(data, "chance")[1] * data.price
    assert np.average(spent, weights=data.w) == pytest.approx(1)
    unknown = data.assign(price=data.price.mask(data.y.isna() & (data.x > 2)))
    note = f"stands in for that of {unknown.price.isna().sum()} dropped rows"
    assert note in said(policy("y ~ young | t", unknown, cost="price", budget=1))


def test_overspending_buys_no_win(tmp_path):
    early, late = young_gain(0, share=0.3, others=1), young_gain(1, share=0.7, others=1)
    # In the later wave, everyone gains alike.
    late["y"] -= late.t * late.young
    data = pd.concat([early[:2_000], late[2_000:]])
    with pytest.warns(DesignWarning, match=r"over its budget: [67]\d.\d% of people"):
        plan = policy("y ~ young | t", data, budget=0.3, test="later")
    assert plan.gain.conf_low < 0 < plan.gain.conf_high < 0.06
    assert "over its budget of 30.0%" in load(plan.save(tmp_path / "p.json")).summary().conclusion
    assert "over its budget of 30.0%" in plan.report(tmp_path / "plan.md").read_text()


def test_the_gain_from_targeting_is_a_covariance_with_its_regressions_error():
    """It is p(1 − p) times the interaction, however large the effect that all share."""
    data = young_gain(n=6_000, share=0.4, others=20)
    plan = policy("y ~ young | t", data, budget=0.3, propensity=0.5)
    held, (inside, outside) = data[plan.test_rows], plan._findings.chances[:, 1]
    model = smf.ols("y ~ t * young", held).fit(cov_type="HC2")
    factor = (inside - outside) * held.young.var(ddof=0)
    assert plan.gain.estimate == pytest.approx(factor * model.params["t:young"], rel=0.03)
    assert plan.gain.std_error == pytest.approx(factor * model.bse["t:young"], rel=0.15)


def test_new_costs_that_cannot_be_read_warn():
    data = young_gain(share=0.3).assign(price=2.0)
    plan = policy("y ~ young | t", data, cost="price", budget=0.6)
    with pytest.warns(NewDataWarning, match="'price' is not a number .* 4,000 rows, such as '4,5'"):
        plan.predict(data.assign(price="4,5"), "chance")


def test_new_rows_over_the_budget_warn():
    data = young_gain(share=0.3).assign(price=2.0)
    plan = policy("y ~ young | t", data, cost="price", budget=0.6)
    for batch in (young_gain(1, share=0.3), data[data.young == 1][:2], data[:0]):
        plan.predict(batch, "chance")
    for batch in (young_gain(1, share=0.6), data.assign(price=4)):
        with pytest.warns(NewDataWarning, match=r"over its budget: 1.[12]\d* a person"):
            plan.predict(batch, "chance")


def test_a_line_shows_its_arms_own_effect():
    plan = policy("y ~ young | t", young_gain(share=0.25, others=0.5), budget=0.3)
    assert plan.rules.effect.tolist() == pytest.approx([1.5, 0.5], abs=0.15)
    assert f"{plan.rules.effect[1]:.2f}"[:3] in said(plan).split("Everyone else")[1][:60]


@pytest.mark.parametrize("take_up", [1.0, 0.3])
def test_a_cost_that_holds_what_was_spent_warns(take_up):
    data, rng = trial(), np.random.default_rng(2)
    price = data.arm.map({"none": 0, "letter": 0.5, "visit": 8}) * (rng.random(3_000) < take_up)
    with pytest.warns(DataWarning, match=r"The cost \(spent\) follows the arm"):
        policy(FORMULA, data.assign(spent=price + data.distance / 9), cost="spent", budget=0.5)


def test_a_cost_that_helped_to_decide_the_arms_does_not():
    data, rng = young_gain(), np.random.default_rng(3)
    data["miles"] = np.exp(data.x / 2)
    data["t"] = 1 * (rng.random(len(data)) < 1 / (1 + np.exp(data.x)))
    data["y"] = rng.normal(data.t * data.young)
    assert not policy("y ~ young + miles | t", data, cost="miles", budget=0.3)._findings.warnings


def test_copies_of_a_protected_column_stay_out_of_the_rules():
    data = young_gain().sort_values("young")
    data["age"] = np.where(data.young, 20, 40) + data.index % 20
    data["born"], data["band"] = 2_000.5 - data.age, np.where(data.young, "junior", "senior")
    plan = policy("y ~ born + band + x | t", data, budget=0.5, protected="age")
    assert not {"born", "band"} & set(plan._findings.rules.columns)
    assert "as a protected column determines them: 'band', 'born'" in said(plan)
    with pytest.warns(DesignWarning, match="use 'born', from which the protected 'band' can be"):
        policy("y ~ born + x | t", data, budget=0.5, protected="band")


@pytest.mark.parametrize("seed", range(5))
def test_only_a_function_of_a_column_is_determined_by_it(seed):
    rng = np.random.default_rng(seed)
    income = pd.Series(np.sort(rng.lognormal(size=1_000)))
    sex = pd.Series(np.arange(1_000) % 2)
    assert determines(income, np.log(income)) and determines(income, 1 * (income > 1))
    assert determines(sex, sex.mask(rng.random(1_000) < 0.3).astype("category"))
    assert determines(sex, sex.mask(sex.index < 5, 1 - sex))
    assert not determines(sex, sex.mask(rng.random(1_000) < 0.1, 1 - sex))
    assert not determines(sex, income) and not determines(1 * (income > 1), income)
    assert not determines(income, income * rng.lognormal(0, 0.3, 1_000))
    assert not determines(income.astype("category"), sex) and not determines(sex, 0 * sex)


def test_a_column_that_two_protected_ones_determine_stays_out_too():
    data = young_gain().assign(first=lambda d: 1 * (d.x > 0), second=lambda d: d.young ^ (d.x > 0))
    plan = policy("y ~ young + x | t", data, budget=0.5, protected=["first", "second"])
    assert "young" not in plan._findings.rules.columns


def test_lost_rows_that_lack_the_rules_covariate_count_as_the_others_do():
    data = young_gain()
    lost = data.assign(y=data.y.where(data.x < 0), young=data.young.where(data.x < 0))
    with pytest.warns(DataWarning, match="rows that also lack 'young' borrow it"):
        plan = policy("y ~ young | t", lost, budget=0.3)
    filled, unfilled = (plan.predict(rows, "chance")[1].mean() for rows in (data, None))
    assert filled == pytest.approx(0.3, abs=0.015) and unfilled <= 0.3
    assert f"With the gaps, the plan comes to {unfilled:.1%}" in said(plan)


@pytest.mark.parametrize("also", [[], ["t"], ["site"]])
@pytest.mark.parametrize("sign", [1, -1])
def test_rows_dropped_without_the_rules_covariate_are_not_valued_as_the_last_line(also, sign):
    data = young_gain(others=-0.5).assign(site=lambda d: d.index // 20)
    data["y"] *= sign
    data.loc[data.x > 0.25, ["young", *also]] = np.nan
    missing = "keep" if also else "drop"
    with pytest.warns(DataWarning, match="borrow it"):
        plan = policy("y ~ young | t", data, budget=0.3, cluster="site", missing=missing)
    # Half gain 0.5 and half lose as much, so treating everyone does nothing.
    means = plan.values["estimate"]
    assert means[1] - means[0] == pytest.approx(0, abs=0.12)
    assert plan.predict(type="chance")[1].mean() <= 0.3 + 1e-6


def test_a_gap_that_a_rule_asks_about_is_not_filled():
    data = young_gain(share=0.3)
    lost = data.later & ((data.young == 1) | (data.x > 1))
    data = data.assign(x=data.x.where(data.young == 0), y=data.y.mask(lost))
    plan = policy("y ~ x | t", data, budget=0.15)
    assert "missing" in plan.rules.rule[0]
    assert plan.predict(type="chance")[1].mean() == pytest.approx(0.15)


@pytest.mark.parametrize(("price", "chance"), [(9_999, 0.5), (1, 2 / 3)])
def test_lost_rows_may_cost_less_or_hold_a_code(price, chance):
    data = young_gain()
    data = data.assign(y=data.y.where(data.x < 0), price=np.where(data.x < 0, 2, price))
    with pytest.warns(DataWarning, match="9999.* code for unknown") if price > 2 else nullcontext():
        plan = policy("y ~ young | t", data, cost="price", budget=0.5)
    assert plan.rules.chance[0] == pytest.approx(chance, abs=0.03)
    assert plan.values.spend["plan"] == pytest.approx(0.5, abs=0.04)


def test_rows_without_a_weight_are_said_to_be_outside_the_budget():
    data = young_gain().assign(w=lambda d: np.where(d.index < 800, np.nan, 1))
    with pytest.warns(DesignWarning, match="budget leaves out 800 rows without a weight"):
        policy("y ~ young | t", data, budget=0.3, weights="w")


def test_nor_does_overspending_win_against_treating_nobody():
    early, late = young_gain(0, share=0.3, others=-0.6), young_gain(1, share=0.7, others=1)
    data = pd.concat([early[:2_000], late.assign(y=late.y - late.t * late.young)[2_000:]])
    with pytest.warns(DesignWarning, match="over its budget"):
        plan = policy("y ~ young | t", data, budget=0.3, test="later")
    assert plan.gain.conf_low < 0 < plan.gain.conf_high < 0.06


def test_a_rival_is_not_made_to_spend_on_an_arm_that_harms():
    early, late = young_gain(0, share=0.3, others=-0.7), young_gain(1, share=0.6, others=-1.2)
    data = pd.concat([early[:2_000], late[2_000:]])
    with pytest.warns(DesignWarning, match="over its budget"):
        plan = policy("y ~ young | t", data, budget=0.3, test="later")
    # In the later wave the plan treats the young, who are 60% and lose 0.2 each.
    assert plan.gain.estimate == pytest.approx(-0.12, abs=0.05)


def test_borrowed_covariates_keep_the_weighted_mix():
    data = young_gain().assign(w=lambda d: np.where(d.young, 0.2, 1.8))
    lost = data.assign(y=data.y.where(data.x < 0), young=data.young.where(data.x < 0))
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        plan = policy("y ~ young | t", lost, budget=0.08, weights="w")
    assert plan.rules.support.min() == pytest.approx(0.1, abs=0.02)


def test_rows_of_no_weight_raise_no_warning_by_borrowing():
    data = young_gain()
    data = data.assign(w=1.0 * (data.x < 0), young=data.young.where(data.x < 0))
    assert "borrow" not in said(policy("y ~ young | t", data, budget=0.3, weights="w"))


def test_protected_columns_that_single_people_out_do_not_bar_their_other_traits():
    rng = np.random.default_rng(0)
    people = pd.DataFrame(rng.integers([60, 2, 5, 5, 2], size=(300, 5)), columns=list("abcde"))
    assert copies_of(list("abcd"), people.loc[people.index.repeat(6)]) == set("abcd")


def test_the_advice_on_a_spent_cost_keeps_the_other_arms_costs():
    data = trial().assign(spent=lambda d: 6.0 * (d.arm == "visit"))
    with pytest.raises(CRSError, match="cost={'letter': 0.6, 'visit': 6}"):
        policy(FORMULA, data, cost={"letter": 0.6, "visit": "spent"}, budget=1)
