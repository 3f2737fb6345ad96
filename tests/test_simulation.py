import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

from crsstat.errors import CRSError
from crsstat.simulation import SCENARIOS, simulate

DESIGNS = [(scenario, {}) for scenario in SCENARIOS] + [
    ("paper", {"covariates": 8, "confounded": True, "flip": 0.2}),
    ("paper", {"covariates": 8, "shape": "linear", "outside": "unchanged"}),
    ("paper", {"covariates": 8, "shape": "nonlinear", "treated_share": 0.3}),
    ("field", {"confounded": True, "treated_share": 0.15, "flip": 0.1}),
]


@pytest.mark.parametrize(("scenario", "options"), DESIGNS)
def test_the_data_follow_the_stated_truth(scenario, options):
    study = simulate(scenario, n=30_000, seed=1, **options)
    y, treat = study.data["y"], study.data["treat"]
    assert study.baseline.between(0, 1).all()
    assert (study.baseline + study.effect).between(0, 1).all()
    residuals = [
        (treat - study.propensity, [study.propensity > study.propensity.median()]),
        (y - study.baseline - treat * study.effect, [treat, study.subgroup, study.baseline > 0.3]),
    ]
    for residual, cells in residuals:
        groups = residual.groupby(cells)
        assert (groups.mean().abs() <= 4 * groups.sem() + 1e-12).all()


@pytest.mark.parametrize(("scenario", "options"), DESIGNS)
def test_the_data_hold_no_truth_and_the_rules_give_the_subgroup(scenario, options):
    study = simulate(scenario, n=2000, seed=2, **options)
    assert list(study.data) == ["y", "treat"] + [f"x{j}" for j in range(study.data.shape[1] - 2)]
    if scenario in ("null", "smooth") or "shape" in options:
        assert study.rules is None
    else:
        assert study.data.eval(study.rules).tolist() == study.subgroup.tolist()


def test_field_equals_its_formula():
    study = simulate("field", n=2000, confounded=True, covariates=25)
    d = study.data
    g = (d.x4 > 0) & (d.x5 > 0)
    b = 0.4 * d.x3 - 0.3 * d.x0 + 1.5 * g - 1.0 * (d.x6.abs() < 0.6)
    assert np.allclose(study.baseline, 0.1 + 0.55 * expit(1.5 * b - 0.5))
    assert np.allclose(study.effect, np.where(study.subgroup, 0.23, 0.03))
    assert np.allclose(study.propensity, expit(0.6 * d.x3 + 0.6 * d.x0 + g - 0.5))
    assert d.iloc[:, :22].equals(simulate("field", n=2000, confounded=True).data)


def test_the_relatives_of_field():
    field, null, weak, three, smooth, factor = (
        simulate(name, n=5000)
        for name in ("field", "null", "weak", "three-groups", "smooth", "factor")
    )
    assert not null.subgroup.any() and np.allclose(null.effect, 0.03)
    assert np.allclose(weak.effect, field.effect / 2)
    assert np.sign(three.effect).value_counts(normalize=True).between(0.2, 0.5).sum() == 3
    assert (three.subgroup == (three.effect > 0)).all()
    assert (smooth.subgroup == (smooth.effect > smooth.effect.mean())).mean() > 0.98
    assert factor.data[["x20", "x21"]].nunique().tolist() == [20, 40]
    assert factor.data["x20"][factor.subgroup].nunique() == 6


@pytest.mark.parametrize("seed", range(5))
def test_paper_rules_have_the_stated_size(seed):
    study = simulate("paper", n=20_000, seed=seed, covariates=10)
    rules = re.findall(r"\((.*?)\)", study.rules)
    assert len(rules) == 5
    for rule in rules:
        assert rule.count(" and ") in (1, 2)
        assert 0.045 < study.data.eval(rule).mean() < 0.26
    assert simulate("paper", n=10, seed=seed, covariates=10).rules == study.rules


def test_paper_outcomes_under_treatment():
    printed, unchanged = (simulate("paper", n=1000, outside=o) for o in ("zero", "unchanged"))
    treated = printed.data["treat"] == 1
    assert (printed.data["y"] == printed.subgroup)[treated].all()
    assert (unchanged.effect[~unchanged.subgroup] == 0).all()


@pytest.mark.parametrize(("confounded", "spread"), [(False, 0), (True, 1), (2.5, 2.5)])
def test_confounding_strength(confounded, spread):
    study = simulate("paper", covariates=10, confounded=confounded, treated_share=0.15)
    assert logit(study.propensity).std() == pytest.approx(spread, rel=0.03, abs=1e-9)
    assert study.propensity.mean() == pytest.approx(0.15)


def test_flipping_changes_only_outcomes():
    clean, noisy = simulate("field"), simulate("field", flip=0.2)
    assert (clean.data["y"] != noisy.data["y"]).mean() == pytest.approx(0.2, abs=0.015)
    pd.testing.assert_frame_equal(clean.data.drop(columns="y"), noisy.data.drop(columns="y"))


def test_seeded_and_frozen():
    study = simulate("factor", n=50, seed=3)
    assert study.data.equals(simulate("factor", n=50, seed=3).data)
    assert not study.data.equals(simulate("factor", n=50, seed=4).data)
    with pytest.raises(dataclasses.FrozenInstanceError):
        study.rules = None


@pytest.mark.parametrize(
    ("scenario", "options", "named"),
    [
        ("feild", {}, "scenario"),
        ("field", {"n": 0}, "n must"),
        ("field", {"seed": -1}, "seed"),
        ("field", {"covariates": 19}, "at least 20"),
        ("factor", {"covariates": 20}, "at least 22"),
        ("field", {"confounded": 2.0}, "True or False"),
        ("field", {"shape": "linear"}, "'paper'"),
        ("null", {"outside": "zero"}, "'paper'"),
        ("paper", {"confounded": "yes"}, "confounded"),
        ("paper", {"shape": "round"}, "shape"),
        ("paper", {"treated_share": 1}, "treated_share"),
        ("paper", {"flip": 0.5}, "flip"),
    ],
)
def test_bad_options_are_named(scenario, options, named):
    with pytest.raises(CRSError, match=named):
        simulate(scenario, **options)
