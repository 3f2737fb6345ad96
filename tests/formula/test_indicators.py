"""Arms that are written as yes/no columns."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from crsstat import CRSError, crs, frontier, load, policy, subgroups

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 1200
    data = pd.DataFrame({"age": rng.integers(18, 80, n), "w": rng.uniform(1, 2, n)})
    data["email"], data["advert"] = rng.integers(2, size=(2, n))
    data["y"] = rng.normal(data.email * (data.age > 50) + 0.5 * data.advert)
    names = np.array(["none", "email", "advert", "email + advert"])
    return data.assign(arm=names[data.email + 2 * data.advert], site=np.arange(n) % 6)


@pytest.mark.parametrize(
    "arms", ["email * advert", "email+advert", "email + advert + email:advert"]
)
def test_each_combination_is_compared_with_neither(data, arms):
    fits = crs(f"y ~ 1 | {arms}", data, rules="age > 50")
    assert list(fits) == ["email", "advert", "email + advert"]
    slopes = smf.ols("y ~ email * advert", data).fit().params
    assert np.allclose(fits.table.overall, [slopes["email"], slopes["advert"], slopes[1:].sum()])


def test_words_and_gaps_give_what_a_column_of_arms_gives(data, tmp_path):
    data = data.assign(email=data.email.map({0: "No", 1: "Yes"}), advert=data.advert == 1)
    data.loc[:9, ["email", "arm"]] = None
    options = {"weights": "w", "blocks": "site"}
    fits = crs("y ~ . | email * advert", data.drop(columns="arm"), treated="email", **options)
    plain = crs("y ~ age | arm", data, treated="email", control="none", **options)
    pd.testing.assert_frame_equal(fits.effects, plain.effects)
    assert "missing treatment: 10" in " ".join(str(load(fits.save(tmp_path / "a.json"))).split())


def test_the_other_entry_points_take_indicators(data, tmp_path):
    data, formula = data[data.arm != "email + advert"], "y ~ age | email + advert"
    tables = subgroups("w + y ~ 1 | email + advert", data, "age > 50")
    gap = smf.ols("y ~ email * I(age > 50)", data[data.advert == 0]).fit().params.iloc[-1]
    assert tables["y", "email"].table.difference[0] == pytest.approx(gap)
    plan = policy(formula, data)
    assert list(plan.predict(pd.DataFrame({"age": [25, 75]}))) == ["advert", "email"]
    assert "advert" in plan.report(tmp_path / "plan.md").read_text("utf-8")
    with pytest.raises(CRSError, match=r"For example, treated='email'\.$"):
        frontier(formula, data)
    assert len(frontier(formula, data, treated="email").table)


def test_the_line_that_builds_the_arms_runs(data):
    data = data.assign(advert=data.advert.map({0: "radio", 1: "press"}))
    with pytest.raises(CRSError, match="`advert` has 'press', 'radio'") as refusal:
        crs("y ~ age | email * advert", data)
    assert "| age" not in str(refusal.value) and "panel" not in str(refusal.value)
    exec(re.search(r"data\[.*axis=1\)", str(refusal.value))[0], {"data": data})
    assert len(crs("y ~ 1 | arm", data, control="0, radio", rules="age > 50")) == 3


@pytest.mark.parametrize(
    ("arms", "message"),
    [
        ("email * post", "difference in differences"),
        ("email:advert", r"write \* for :"),
        ("email + advert ~ post", "the one treatment"),
        ("email + advert > 0", r"write I\(email"),
        ("email + ", "the one treatment"),
        ("email + site", "fixed effects as blocks="),
        ("email + advrt", "Did you mean 'advert'"),
    ],
)
def test_refusals(data, arms, message):
    with pytest.raises(CRSError, match=message):
        crs(f"y ~ age | {arms}", data.assign(post=data.advert))
