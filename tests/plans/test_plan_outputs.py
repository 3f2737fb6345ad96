"""Every output of a plan gives the same answer."""

import gzip
import json
import sqlite3

import duckdb
import numpy as np
import pandas as pd
import pytest
from plan_cases import FORMULA, trial
from study_cases import REFERENCE

from crsstat import CRSError, CRSWarning, load, policy
from crsstat.cli import main
from crsstat.errors import NewDataWarning
from crsstat.results.lottery import draws_by_label

NAMES = {"none": "none", "letter": "O'Neil & <b>50%</b>", "visit": "lottery"}
COSTS = {NAMES["letter"]: 1, "lottery": 5}


@pytest.fixture(scope="module")
def data():
    data = trial()
    return data.assign(arm=data.arm.map(NAMES), age=data.age.mask(data.index % 50 == 0))


@pytest.fixture(scope="module")
def plan(data):
    return policy(FORMULA, data, cost=COSTS, budget=2, protected="female")


def test_sql_gives_each_row_the_arm_that_predict_gives(plan, data):
    table = data.assign(ticket=draws_by_label(data.index, 0))
    query, lite = f"SELECT {plan.to_sql('ticket')} FROM people", sqlite3.connect(":memory:")
    table.to_sql("people", lite)
    duck = duckdb.connect()
    duck.register("people", table.astype({"arm": object, "region": object}))
    for database in (lite, duck):
        assert [arm for (arm,) in database.execute(query).fetchall()] == plan.predict().tolist()
    lite.close()


def test_r_and_stata_nest_the_same_choices(plan):
    (rule,), line = plan._findings.rules, plan.rules.iloc[0]
    rule, letter = type(plan._findings.rules)([rule]), f'"{NAMES["letter"]}"'
    for code, name, test in (
        (plan.to_r, "ifelse", rule.to_r),
        (plan.to_stata, "cond", rule.to_stata),
    ):
        drawn = f'{name}(u < {line.chance}, "lottery", {letter})'
        assert code("u") == f"{name}({test()}, {drawn}, {letter})"
    with pytest.warns(CRSWarning, match="column named 'draw'"):
        plan.to_sql()


@pytest.mark.filterwarnings("ignore:On these rows the plan is over its budget")
def test_a_draw_follows_the_label_and_the_seed(plan, data):
    whole = plan.predict(data)
    assert plan.predict(data[::-7]).equals(whole[::-7])
    assert not plan.predict(data, seed=1).equals(whole)
    old = data[data.age > 70][:1]
    repeated = plan.predict(pd.concat([old] * 2_000))
    assert (repeated == "lottery").mean() == pytest.approx(plan.rules.chance[0], abs=0.04)
    with pytest.warns(NewDataWarning, match="id in the index"):
        plan.predict(old.reset_index())


def test_arms_keep_the_treatments_own_values():
    data = trial()
    for coding in ({"none": 0, "letter": 2, "visit": 7}, {"none": False, "visit": True}):
        plan = policy(FORMULA, coded := data.assign(arm=data.arm.map(coding)).dropna())
        assert set(plan.predict()) <= set(coding.values())
        assert plan.predict().dtype == coded.arm.infer_objects().dtype
        assert list(plan.predict(type="chance").columns) == list(coding.values())


def test_an_arm_named_like_a_row_keeps_its_own(plan):
    assert plan.values.index.is_unique and "lottery (arm)" in plan.values.index


def test_the_curve_passes_through_the_plan_and_beats_the_lottery(plan):
    curve = plan.curve.set_index("budget")
    assert curve.gain[2] == pytest.approx(
        plan.values.estimate["plan"] - plan.values.estimate["none"]
    )
    assert curve.gain[3] > curve.lottery[3] and curve.gain[0] == 0
    lines = {line.get_label(): line for line in plan.plot().lines}
    assert lines["This plan"].get_xydata().tolist() == [[2, pytest.approx(curve.gain[2])]]


def test_a_saved_plan_is_the_same_plan(plan, data, tmp_path, one_quick_figure):
    loaded = load(plan.save(tmp_path / "plan.json"))
    assert str(loaded) == str(plan) and loaded.to_sql("u") == plan.to_sql("u")
    assert loaded.predict(data).equals(plan.predict())
    for name in ("rules", "values", "reach", "curve"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(plan, name))
    briefs = [each.report(tmp_path / "brief.md").read_text("utf-8") for each in (plan, loaded)]
    assert briefs[0] == briefs[1]
    with pytest.raises(CRSError, match="saved plan holds none"):
        loaded.predict()


@pytest.mark.filterwarnings("ignore:The lottery's draws follow")
@pytest.mark.parametrize("version", ["v4", "v5"])
def test_a_released_plan_opens(version, tmp_path):
    expected = REFERENCE / "saved_plans" / f"{version}.json"
    frozen = expected.with_suffix(".json.gz").read_bytes()
    (tmp_path / "plan.json").write_bytes(gzip.decompress(frozen))
    plan, then = load(tmp_path / "plan.json"), json.loads(expected.read_text())
    assert plan.predict(trial()[:40]).tolist() == then["arms"]
    assert plan.values.to_numpy().ravel().tolist() == pytest.approx(then["values"])


def test_users_text_stays_text(plan):
    summary = plan.summary(show=False)
    assert "<b>" not in summary.as_html() and r"\& " in summary.as_latex()
    assert max(map(len, summary.as_text().splitlines())) <= 80


@pytest.mark.parametrize("suffix", [".html", ".docx", ".pdf", ".tex"])
def test_the_brief_is_written_in_every_format(plan, suffix, tmp_path, one_quick_figure):
    assert plan.report(tmp_path / f"brief{suffix}").stat().st_size > 3_000


def test_page_one_states_the_decision_in_a_readers_words(plan, tmp_path, one_quick_figure):
    text = plan.report(tmp_path / "brief.md", currency="$", unit="days").read_text("utf-8")
    front = text.partition("Methods")[0].replace("\\", "")
    for words in ("whose “age” is above", "$2.00 a person", "The plan costs $", "female: yes"):
        assert words in front
    assert not any(word in front for word in ("rows", "doubly", "p =", "budget="))


def test_the_command_line_makes_the_same_plan(plan, data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data.assign(arm=data.arm.replace("none", "control")).to_csv("trial.csv", index=False)
    costs = [word for arm, cost in COSTS.items() for word in ("--cost", f"{arm}={cost}")]
    flags = [*costs, "--budget", "2", "--protected", "female", "--save", "plan.json"]
    assert main(["policy", "trial.csv", FORMULA, *flags]) == 0
    assert plan.summary(show=False).conclusion[:40] in capsys.readouterr().out
    assert main(["predict", "plan.json", "trial.csv", "--output", "out.csv", "--probability"]) == 0
    scored = pd.read_csv("out.csv")
    assert scored[".arm"].tolist() == plan.predict().tolist()
    assert np.allclose(scored[".chance_lottery"], plan.predict(type="chance")["lottery"])
    assert main(["policy", "trial.csv", FORMULA, "--cost", "1"]) == 1
    assert "--value, --budget" in capsys.readouterr().err
