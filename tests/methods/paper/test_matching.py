from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from crsstat.errors import CRSError
from crsstat.methods.paper import matching
from crsstat.methods.paper.matching import matched_effect

REFERENCE = Path(__file__).parents[2] / "reference"


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_tied_matches_equal_r_matching(estimand):
    data = pd.read_csv(REFERENCE / "matching_data.csv")
    expected = pd.read_csv(REFERENCE / "matching.csv", index_col="estimand").loc[estimand]
    covariates = data[["age", "educ", "married"]].to_numpy(float)
    effect = matched_effect(covariates, data.t, data.y, estimand)
    assert (effect.estimate, effect.std_error) == pytest.approx(tuple(expected))


@pytest.mark.parametrize(
    ("estimand", "estimate", "std_error"),
    [("ate", 1916.206, 806.4496), ("att", 2108.904, 887.0187)],
)
def test_lalonde_equals_r_matching(studies, estimand, estimate, std_error):
    data = pd.read_csv(studies / "lalonde_nsw.csv")
    design = data[["age", "educ", "black", "hisp", "married", "nodegr", "re74", "re75"]]
    found = matched_effect(design.to_numpy(float), data.treat, data.re78, estimand)
    assert found.estimate == pytest.approx(estimate, abs=1e-3)
    assert found.std_error == pytest.approx(std_error, abs=1e-4)


def test_exact_ties_give_the_stratified_difference(monkeypatch):
    monkeypatch.setattr(matching, "_BLOCK_CELLS", 500)
    rng = np.random.default_rng(0)
    stratum = rng.integers(4, size=200)
    treated = rng.random(200) < 0.2 + 0.15 * stratum
    outcome = stratum * (1 + treated) + rng.normal(size=200)
    means = pd.Series(outcome).groupby([treated, stratum]).mean()
    design = np.column_stack([stratum, np.ones(200)])
    expected = (means[True] - means[False])[stratum].mean()
    assert matched_effect(design, treated, outcome).estimate == pytest.approx(expected)


def test_one_arm_is_refused():
    with pytest.raises(CRSError, match="both treated and control"):
        matched_effect(np.eye(3), np.ones(3), np.ones(3))
