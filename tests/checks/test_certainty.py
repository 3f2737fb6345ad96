"""Conditions that are real, and how sure each one is."""

import numpy as np
import pandas as pd
import pytest
from block_cases import blocked
from design_cases import DESIGNS
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn.dummy import DummyRegressor

from crsstat import CRSError, CRSWarning, RuleSet, crs, datasets, frontier, load
from crsstat.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")
FORMULA = "y ~ age + score + kids + female + region | t"
QUICK = {"outcome_learner": DummyRegressor(), "propensity": 0.5}
STUDIES = DESIGNS | {
    "blocks": (
        lambda seed, gap: blocked(seed, 500, 4, gain=gap),
        "y ~ x + z | t",
        {"blocks": "block"},
    )
}


def trial(seed, rules="age > 52", gap=0.7, n=2_000):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": rng.integers(18, 80, n), "score": rng.normal(size=n).round(2)})
    data["kids"], data["female"], data["t"] = rng.integers(2, size=(3, n))
    data["region"] = rng.choice(["east", "north", "south", "west"], n)
    return data.assign(y=data.t * gap * RuleSet(rules).mask(data) + rng.normal(size=n))


def squeezed(text):
    return " ".join(str(text).split())


@pytest.fixture(scope="module")
def fitted():
    data = trial(0, "age > 52 and kids == 1", gap=1)
    return crs(FORMULA, data, labels={"age": "Age"}, **QUICK), data


def test_it_names_the_true_covariates_and_ranges_the_cut(fitted):
    fit, _ = fitted
    sure = fit.certainty()
    assert set(sure.variables.index[:2]) == {"age", "kids"} == set(fit.rules.columns)
    assert sure.variables.iloc[1] > 0.95 > 0.5 > sure.variables.iloc[2]
    (cut,) = sure.cuts.itertuples()
    assert cut.column == "age" and cut.low <= min(cut.cut, 52) <= max(cut.cut, 52) <= cut.high < 62
    assert sure.rivals.rules[0] == str(fit.rules) and sure.rivals.probability.sum() <= 1 + 1e-9
    assert sure.rivals.probability.is_monotonic_decreasing
    assert f"95% ranges: Age {cut.low} to {cut.high}." in str(fit)
    assert all(RuleSet(text) for text in sure.rivals.rules)


def test_the_brief_and_the_plot_say_it_too(fitted, tmp_path):
    fit, _ = fitted
    (cut,) = fit.certainty().cuts.itertuples()
    brief = fit.report(tmp_path / "brief.md").read_text(encoding="utf-8")
    assert f"the “Age” limit could lie anywhere from {cut.low} to {cut.high}" in brief
    legend = [text.get_text() for text in fit.certainty().plot().get_legend().get_texts()]
    assert legend[:3] == ["Surely in", "In doubt", "Surely out"]


def test_it_survives_saving_and_needs_no_refit(fitted, tmp_path, monkeypatch):
    fit, data = fitted
    loaded = load(fit.save(tmp_path / "fit.json"))
    monkeypatch.setattr("crsstat.analyses.analysis.fit_nuisance", None)
    ours, theirs = fit.certainty(), loaded.certainty()
    assert_series_equal(ours.variables, theirs.variables)
    assert_frame_equal(ours.cuts, theirs.cuts)
    assert_frame_equal(ours.rivals, theirs.rivals)
    assert_series_equal(fit.predict(type="probability"), loaded.predict(data, type="probability"))
    assert len(theirs.plot().patches) == 5


def test_the_test_rows_have_no_say_in_it(fitted):
    fit, data = fitted
    other = data.assign(y=data.y.where(~fit.test_rows, -data.y))
    again = crs(FORMULA, other, test=fit.test_rows, **QUICK)
    assert_series_equal(again.certainty().variables, fit.certainty().variables)


@pytest.mark.slow
def test_probabilities_and_ranges_hold_over_studies():
    chances, inside, covered, wrong = [], [], [], 0
    for seed in range(30):
        data = trial(seed, f"age > {40 + seed % 15}", gap=0.5)
        fit = crs(FORMULA, data, **QUICK)
        wrong += bool(set(fit.rules.columns) - {"age"})
        cuts = fit.certainty().cuts.query("column == 'age'")
        covered += list((cuts.low <= 40 + seed % 15) & (40 + seed % 15 <= cuts.high))
        if fit.rules:
            chances += list(fit.predict(type="probability"))
            inside += list(data.age > 40 + seed % 15)
    people = pd.DataFrame({"stated": chances, "seen": inside})
    shares = people.groupby(np.digitize(chances, [0.1, 0.5, 0.9])).mean()
    assert (shares.stated - shares.seen).abs().max() < 0.15
    assert len(covered) >= 25 and np.mean(covered) >= 0.85 and wrong <= 4


@pytest.mark.parametrize("test", [0.3, 0])
@pytest.mark.parametrize("design", STUDIES)
def test_a_covariate_that_only_predicts_something_else_is_not_named(design, test):
    make, formula, options = STUDIES[design]
    fit = crs(formula, make(1, gap=1.5), test=test, **options)
    sure = fit.certainty()
    # A duration's effect does depend on z, which sets how much time there is to gain.
    assert fit.rules.columns == ("x",) or "Surv" in formula
    assert sure.variables["x"] > 0.99
    assert sure.cuts.low[0] <= 0 <= sure.cuts.high[0]


def test_the_noise_among_the_wealthy_does_not_make_them_a_subgroup():
    people, wrong = datasets.load("k401"), 0
    for seed in range(6):
        data = people.sample(3_000, random_state=seed)
        data["t"] = np.random.default_rng(seed).integers(2, size=3_000)
        data["y"] = data.nettfa.clip(-50, 300) + 15 * data.t * data.marr
        fit = crs("y ~ inc + age + marr + male | t", data, propensity=0.5)
        wrong += str(fit.rules) != "marr == 1"
    assert wrong <= 1


@pytest.mark.parametrize("test", [0.3, 0])
def test_either_of_two_near_copies_could_be_the_one(test, tmp_path):
    data = trial(0, gap=0.6)
    data["years"] = data.age - 18 + np.random.default_rng(1).integers(-1, 2, len(data))
    fit = crs("y ~ age + years + score | t", data, test=test, **QUICK)
    assert len(fit.rules.columns) == 1 and fit.certainty().variables[["age", "years"]].min() > 0.05
    brief = fit.report(tmp_path / "brief.md").read_text(encoding="utf-8")
    for text in (fit, fit.certainty(), brief):
        assert "are near copies, so either could be the one" in squeezed(text)


def test_dates_and_ordered_levels_get_ranges_and_gaps_are_no_obstacle(tmp_path):
    data = trial(0, "age > 52 and score > 0", gap=2)
    data["born"] = pd.Timestamp("2020-01-01") - pd.to_timedelta(365 * data.age, "D")
    data["grade"] = pd.cut(data.score, [-9, -1, 0, 1, 9], labels=list("dcba")).mask(data.index < 50)
    fit = load(crs("y ~ born + grade | t", data, **QUICK).save(tmp_path / "fit.json"))
    (cut,) = fit.certainty().cuts.itertuples()
    assert pd.Timestamp(cut.low) <= pd.Timestamp("1968-01-01") <= pd.Timestamp(cut.high)
    assert 'grade "c" to "c"' in squeezed(fit)
    truth = (data.age > 52) & (data.grade > "c")
    assert (fit.predict(data, type="probability") - truth).abs().mean() < 0.03


def test_without_rules_it_says_so():
    fit = crs(FORMULA, trial(1, gap=0), test=0, **QUICK)
    sure = fit.certainty()
    assert not fit.rules and "No subgroup was found" in str(sure) and sure.plot()
    assert sure.cuts.empty and sure.rivals.empty and not sure.variables.any()
    with pytest.warns(CRSWarning, match="No subgroup was found"):
        assert not fit.predict(type="probability").any()


def test_rules_that_no_posterior_weighed_are_refused_with_the_reason(fitted):
    fit, data = fitted
    others = {
        "were given": crs(FORMULA, data, rules="age > 50", **QUICK),
        'method="vtr" weighs no rivals': crs(FORMULA, data, method="vtr", **QUICK),
        "picked from a frontier": frontier(FORMULA, data, **QUICK).pick(0.3),
    }
    for reason, other in others.items():
        for use in (other.certainty, lambda other=other: other.predict(type="probability")):
            with pytest.raises(CRSError, match=reason):
                use()
    with pytest.raises(CRSError, match="rival rules' columns, and the data lacks"):
        fit.predict(data[["age", "kids"]], type="probability")


def test_the_command_line_gives_the_same(fitted, tmp_path, capsys):
    paths = [str(tmp_path / name) for name in ("people.csv", "fit.json", "scored.csv")]
    fitted[1].to_csv(paths[0], index=False)
    assert main(["fit", paths[0], FORMULA, "--certainty", "--save", paths[1]]) == 0
    assert "Likeliest rule sets" in capsys.readouterr().out
    assert main(["predict", paths[1], paths[0], "--probability", "--output", paths[2]]) == 0
    expected = load(paths[1]).predict(fitted[1], type="probability")
    assert pd.read_csv(paths[2])[".probability"].tolist() == pytest.approx(expected.tolist())
