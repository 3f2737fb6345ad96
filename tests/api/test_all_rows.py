"""Searching and estimating on the same rows: test=0, and what all rows say of a split's rules."""

from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from block_cases import blocked
from pandas.testing import assert_frame_equal
from sklearn.dummy import DummyClassifier, DummyRegressor

from crsstat import CRSError, Effect, crs, datasets, etable, frontier, load, simulate
from crsstat.display.pages.conclusion import conclusion
from crsstat.errors import MissedSubgroupWarning

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")
FORMULA = "y ~ a + b + c | t"
# Flat predictions keep these tests quick, and the test valid.
QUICK = {"outcome_learner": DummyRegressor(), "propensity": 0.5}


def trial(seed, gain=0.0, n=1_000, share=0.5):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.normal(size=n), "b": rng.normal(size=n).round(1)})
    data = data.assign(c=rng.integers(2, size=n), t=rng.random(n) < share)
    return data.assign(y=data.t * (0.2 + gain * (data.a > 0)) + rng.normal(size=n))


def text_of(printable):
    return " ".join(str(printable).split())


def skewed_and_unequal(seed):
    data = trial(seed, share=0.2)
    spread = np.exp(data.y - 0.2 * data.t) - np.exp(0.5)
    return data.assign(y=spread * (1 + data.t)), {**QUICK, "propensity": 0.2}


def assigned_clusters(seed):
    data, rng = trial(seed).assign(g=np.arange(1_000) % 30), np.random.default_rng(seed)
    data = data.assign(t=data.g % 2, b=rng.normal(size=30)[data.g])
    return data.assign(y=rng.normal(size=30)[data.g] + rng.normal(size=1_000)), {
        **QUICK,
        "cluster": "g",
    }


def small_blocks(seed):
    data = blocked(seed, 200, 4).rename(columns={"x": "a", "z": "b", "p": "c"})
    return data, {
        "outcome_learner": DummyRegressor(),
        "propensity_learner": DummyClassifier(),
        "blocks": "block",
    }


@pytest.mark.slow
@pytest.mark.parametrize("study", [skewed_and_unequal, assigned_clusters, small_blocks])
def test_p_values_are_not_too_small_when_the_effect_is_constant(study):
    p_values = []
    for seed in range(50):
        data, options = study(seed)
        p_values.append(crs(FORMULA, data, test=0, seed=seed, **options).search.p_value)
    # Ten of fifty are expected, and more than 17 would happen once in 200 tries.
    assert (np.array(p_values) <= 0.2).sum() <= 17 and np.median(p_values) < 0.9


@pytest.mark.slow
def test_reported_intervals_cover_and_agree_with_the_test():
    errors = []
    for seed in range(40):
        data = trial(seed, gain=0.4)
        fit = crs(FORMULA, data, test=0, **QUICK)
        assert bool(fit.rules) == (fit.search.p_value <= 0.05) and fit.search.best
        if fit.rules:
            row, inside = fit.effects.loc["difference"], fit.predict()
            truth = 0.4 * ((data.a > 0)[inside].mean() - (data.a > 0)[~inside].mean())
            assert 0 < row.conf_low < row.estimate < row.conf_high < np.inf and row.p_value <= 0.05
            errors.append([(row.estimate - truth) / row.std_error, row.conf_low < truth])
    bias, covered = np.mean(errors, axis=0)
    assert len(errors) > 15 and abs(bias) < 0.6 and covered > 0.85


def test_it_has_no_test_rows_and_gamma_claims_no_errors():
    fit = crs(FORMULA, trial(0, gain=1), test=0, **QUICK)
    assert not fit.test_rows.any() and not fit.augment()[".test"].any()
    assert fit.params.notna().all() and fit.bse.isna().all()
    assert "Linear on all rows" in text_of(fit) and fit.all_rows is fit
    assert fit.diagnostics().rules.p_value.isna().all()


def test_stability_splits_the_rows_afresh():
    repeated = crs(FORMULA, trial(0, gain=1), test=0, **QUICK).stability(3)
    split = crs(FORMULA, trial(0, gain=1), **QUICK).stability(3)
    assert_frame_equal(repeated.table, split.table)
    assert repeated.found == 1 and "this fit held out none" in text_of(repeated)


def test_a_clear_subgroup_of_many_conditions_has_finite_intervals():
    data = trial(0, n=4_000)
    inside = ((data.a > 0.3) & (data.c == 1)) | ((data.a < -0.6) & (data.b > 0.1))
    fit = crs(FORMULA, data.assign(y=data.y + 3 * data.t * inside), test=0, **QUICK)
    effects = fit.effects
    assert sum(map(len, fit.rules)) == 4
    assert np.isfinite(effects[["conf_low", "conf_high"]]).all(axis=None)
    assert effects.conf_low.difference < 3 < effects.conf_high.difference < 4.5


def test_the_conclusion_has_one_p_value_which_is_that_of_the_printed_rules():
    findings = crs(FORMULA, trial(0, gain=1), test=0, **QUICK)._findings
    findings.effects.loc["difference", "p_value"] = 0.026
    assert "(p = 0.026, corrected for the search)" in conclusion(findings)
    assert "0.001" not in conclusion(findings)


def test_a_null_result_says_what_it_rules_out():
    fit = crs(FORMULA, trial(1), test=0, **QUICK)
    assert (
        not fit.rules
        and f"unconfirmed (p = {fit.search.p_value:.3f}): {fit.search.best}" in text_of(fit)
    )
    halves = crs(FORMULA, trial(1), rules="c == 1", alpha=0.1, **QUICK).effects.loc["difference"]
    assert max(-halves.conf_low, halves.conf_high) <= fit._findings.search_test.ruled_out < 0.8


def test_all_rows_is_the_call_with_test_0_whatever_the_workers(tmp_path):
    data = trial(3, gain=0.45)
    fit = crs(FORMULA, data, seed=4)
    with joblib.parallel_config("threading"):
        whole = crs(FORMULA, data, seed=4, test=0, n_jobs=2)
    assert 0.001 < whole.search.p_value < 0.1, "the study must need the draws"
    loaded = load(fit.save(tmp_path / "fit.json"))
    for same in (fit.all_rows, loaded.all_rows):
        assert_frame_equal(same.effects, whole.effects, check_exact=True)
        assert str(same) == str(whole) and same.search.p_value == whole.search.p_value
    assert str(loaded) == str(fit)


def test_a_subgroup_that_only_all_rows_find_gives_varies_and_is_never_named(tmp_path):
    data = trial(0, gain=1)
    fit = crs(FORMULA, data, test=(data.a > 0) | (data.index % 2 == 0), **QUICK)
    assert not fit.confirmed and fit.all_rows.confirmed
    for same in (fit, load(fit.save(tmp_path / "fit.json"))):
        assert same.verdict == "varies" and str(fit.all_rows.rules) not in text_of(same)
        assert "most clearly with a." in text_of(same) and "all_rows searches" in text_of(same)
        uses = [same.rules.to_sql, same.rules.to_r, same.rules.to_stata]
        uses += [partial(same.predict, data), partial(same.augment, data)]
        for use in uses:
            with pytest.warns(MissedSubgroupWarning, match="do not say who gains most"):
                use()
        brief = same.report(tmp_path / "brief.md", subgroups=False).read_text(encoding="utf-8")
        assert "The effect varies, but no subgroup" in brief and "a: above" not in brief
        assert "may still differ" not in brief + text_of(same)


def test_the_training_rows_choice_is_in_the_pool_that_judges_it():
    for seed in range(8):
        fit = crs(FORMULA, trial(seed, gain=0.9), **QUICK)
        assert fit.confirmed and fit.tidy("all_rows").set_index("term").p_value.difference < 0.05


@pytest.mark.parametrize("method", ["effect", "sides"])
def test_tables_and_briefs_give_the_overall_effect_of_all_rows(method, tmp_path):
    data = trial(2)
    fit = crs(FORMULA, data, method=method, max_length=1, **QUICK)
    overall = f"{data.groupby('t').y.mean().diff().iloc[-1]:.3f}"
    assert overall != f"{fit.effects.estimate.overall:.3f}"
    assert overall in str(etable([fit]))
    brief = fit.report(tmp_path / "brief.md").read_text(encoding="utf-8")
    assert f"overall effect is {float(overall):.2f} units of “y” (" in brief


def test_what_cannot_test_its_search_refuses():
    data = trial(0)
    with pytest.raises(CRSError, match='method="vtr" cannot use test=0'):
        crs(FORMULA, data, method="vtr", test=0)
    with pytest.raises(CRSError, match="frontier cannot use test=0"):
        frontier(FORMULA, data, test=0)
    with pytest.raises(CRSError, match="picked from a frontier"):
        _ = frontier(FORMULA, data, **QUICK).pick(0.5).all_rows


def test_the_demo_is_the_same_for_every_seed():
    formula, data = "saver ~ inc + age + fsize + marr + male | e401k", datasets.load("k401")
    first, second = (crs(formula, data, test=0, seed=seed) for seed in (1, 2))
    assert first.rules == second.rules and "inc" in first.rules.columns


def test_learners_are_options_of_any_fit():
    truth = simulate("field", 1_500, confounded=True)
    blind = {"outcome_learner": DummyRegressor(), "propensity_learner": DummyClassifier()}
    for options in ({"rules": ""}, {"method": "vtr"}):
        row = crs("y ~ x0 + x3 | treat", truth.data, **options, **blind).effects.loc["overall"]
        assert row.estimate == pytest.approx(row.raw_difference, abs=0.003)
    with pytest.raises(CRSError, match="both as a keyword and in method="):
        crs(truth.formula, truth.data, method=Effect(outcome_learner=DummyRegressor()), **blind)


def test_a_stepped_confounder_is_learned():
    rng, errors = np.random.default_rng(0), []
    for _ in range(3):
        data = pd.DataFrame(rng.normal(size=(3_000, 6))).add_prefix("x")
        steps = sum(1.0 * (data[f"x{k}"] > cut) for k, cut in enumerate([1.3, -1.1, 0.9, 1.6]))
        data["t"] = rng.random(3_000) < 0.05 + 0.2 * steps
        data["y"] = 4 * steps + 2 * data.t + rng.normal(size=3_000)
        row = crs("y ~ . | t", data, rules="").effects.loc["overall"]
        errors.append([(row.estimate - 2) / row.std_error, row.std_error])
    assert np.abs(errors).max() < 3 and np.max(errors, axis=0)[1] < 0.06


def test_people_who_are_clearly_above_average_belong_to_the_subgroup():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.normal(size=6_000), "t": rng.integers(2, size=6_000)})
    effect = np.exp(data.a)
    data["y"] = data.t * effect + rng.normal(size=6_000)
    above = effect - effect.mean()
    assert above[crs("y ~ a | t", data).predict()].sum() > 0.95 * above.clip(0).sum()
