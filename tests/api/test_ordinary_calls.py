"""Ordinary calls work, quietly, or are refused with the form that would."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from crsstat import CRSError, crs, read
from crsstat.formula import bases


def people(n=600, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "u": rng.random(n)})
    data["t"], data["site"] = rng.integers(0, 2, n), rng.integers(0, 10, n)
    return data.assign(y=data.t + data.x + rng.normal(size=n))


def printed(result):
    return " ".join(str(result).split())


def test_notes_on_a_file_speak_only_of_the_columns_used(tmp_path):
    data = people().astype({"x": object, "z": object})
    data.loc[:2, "x"], data.loc[:6, "z"] = "n/a", "n/a"
    data.assign(town=np.resize(["Ayr", "ayr", "Wick"], len(data))).to_csv(tmp_path / "a.csv")
    with pytest.warns(UserWarning, match="Merged spellings"):
        frame = read(tmp_path / "a.csv")
    text = printed(crs("y ~ x | t", frame, rules="", labels={"x": "Test score"}))
    assert "Read 'n/a' as missing in 3 cells (3 in 'Test score')" in text
    assert "town" not in text and "'z'" not in text
    assert "Merged spellings" in printed(crs("y ~ x | t", frame, rules="", blocks="town"))


@pytest.mark.parametrize("column", ["x", "y", "u", "site"])
def test_rs_missing_value_draws_no_warning_from_numpy(column):
    data = people().astype(float)
    values = data[column].to_numpy().copy()
    values.view("u8")[::20] = 0x7FF00000000007A2
    call = {"blocks": "site", "weights": "u", "rules": "z > 0"}
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        effects = crs("y ~ x + z | t", data.assign(**{column: values}), **call).effects
    data.loc[::20, column] = np.nan
    pd.testing.assert_frame_equal(effects, crs("y ~ x + z | t", data, **call).effects)


def test_notes_on_the_rows_use_the_labels():
    data = people().assign(x=lambda d: d.x.mask(d.u < 0.1), z=1)
    text = printed(crs("y ~ x + z | t", data, rules="", labels={"x": "Score", "z": "Wave"}))
    assert "constant: 'Wave'" in text and "covariate kept ('Score')" in text


class TestOrderedOutcome:
    LEVELS = ["never", "seldom", "unused", "often", "always"]

    def answers(self):
        data = people()
        score = np.array([1, 2, 4, 5])[np.searchsorted([-1, 0, 1], data.y)]
        agree = pd.Categorical.from_codes(score - 1, self.LEVELS, ordered=True)
        return data.assign(score=score, agree=agree)

    def test_is_scored_from_one_and_keeps_its_label(self):
        data, call = self.answers(), {"rules": "x > 0", "blocks": "site", "weights": "u"}
        data.loc[::9, ["score", "agree"]] = np.nan
        fit = crs("agree ~ x | t", data, family="gaussian", labels={"agree": "Trust"}, **call)
        pd.testing.assert_frame_equal(fit.effects, crs("score ~ x | t", data, **call).effects)
        assert "Trust counts by its codes: 1 = never, 2 = seldom" in printed(fit)
        assert fit._findings.description.recoded

    def test_the_error_names_the_family(self):
        with pytest.raises(CRSError, match='or pass family="gaussian"'):
            crs("agree ~ x | t", self.answers(), rules="")

    def test_a_level_that_is_no_answer_is_refused(self):
        data = self.answers()
        data["agree"] = data.agree.cat.rename_categories({"always": "Don't know"})
        with pytest.raises(CRSError, match="know.* is no point on a scale"):
            crs("agree ~ x | t", data, rules="", family="gaussian")


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + [took ~ t]",
        "y ~ [took ~ t] + x",
        "y ~ x + (took = t)",
        "y ~ x | (took ~ t)",
        "y ~ x | 0 | (took ~ t) | site",
        "y ~ took + x | t + x",
    ],
)
def test_other_packages_instruments_are_shown_our_form(formula):
    with pytest.raises(CRSError, match=r'"y ~ x \| took ~ t"'):
        crs(formula, people())


@pytest.mark.parametrize("scaled", [False, True])
def test_a_learner_without_weights_is_fitted_to_repeated_rows(scaled):
    learner, data = KNeighborsRegressor(100), people()
    learner = make_pipeline(StandardScaler(), learner) if scaled else learner
    data["y"] = 1.0 * (data.u > 0.5)
    fit = crs("y ~ x | t", data, rules="", weights=1 + 3 * data.y, outcome_learner=learner)
    assert fit.augment()[".control_mean"].mean() == pytest.approx(0.8, abs=0.05)


def test_splines_that_are_too_large_are_refused_before_they_are_computed(monkeypatch):
    sizes, spline = [], bases.BASES["bs"]

    def recorded(state, x, **options):
        sizes.append(len(x))
        return spline(state, x, **options)

    monkeypatch.setitem(bases.BASES, "bs", recorded)
    with pytest.raises(CRSError, match="columns for 30,000 rows"):
        crs("y ~ bs(x, df=50):bs(z, df=50):bs(u, df=4) | t", people(30_000), rules="")
    assert max(sizes) <= 2_000
