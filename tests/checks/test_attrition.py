"""Lee's bounds, against trimming by hand and in R, and the Job Corps figures."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from crsstat import CRSError, crs, datasets, frontier, load, policy
from crsstat.cli import main
from crsstat.inference.trimming import Resampler

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")
REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.fixture(scope="module")
def data():
    """Everyone gains 0.2, but the arms lose their worst outcomes unevenly on either side of 0."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=2_400), "t": rng.integers(2, size=2_400)})
    frame["w"], frame["site"] = rng.integers(1, 4, 2_400), np.arange(2_400) // 40
    noise = rng.normal(size=2_400)
    frame["full"] = 0.2 * frame.t + noise
    frame["y"] = frame.full.mask(noise < np.where((frame.x > 0) == frame.t, -0.5, -1.5))
    return frame


def by_hand(rows, judged=True):
    """Repeat each row by its weight, and cut whole copies off the ends."""
    rows = rows.assign(judged=judged).loc[rows.index.repeat(100 * rows.w)]
    seen = rows.y.notna().groupby(rows.t).mean()
    ends = []
    for arm in (0, 1):
        values = np.sort(rows.y[(rows.t == arm) & rows.judged].dropna())
        kept = round(len(values) * seen.min() / seen[arm])
        ends.append((values[:kept].mean(), values[-kept:].mean()))
    return [ends[1][0] - ends[0][1], ends[1][1] - ends[0][0]]


def ends(bounds, group):
    return pytest.approx(bounds.loc[group, ["low", "high"]].tolist(), abs=2e-4)


@pytest.mark.skipif("CRSSTAT_STUDIES" not in os.environ, reason="needs CRSSTAT_STUDIES")
def test_job_corps():
    data = pd.read_csv(Path(os.environ["CRSSTAT_STUDIES"]) / "jobcorps.csv.gz")
    data["y"] = np.log(data.earny4.where(data.earny4 > 0))
    check = crs("y ~ 1 | assignment", data, rules="age > 19").attrition()
    expected = [[0.01978, 0.24095], [-0.02907, 0.06795], [-0.01158, 0.13067], [-0.04817, 0.27002]]
    assert np.allclose(check.bounds[["low", "high"]], expected, atol=1e-5)
    assert 1 - check.table.at["overall", "treated_rate"] == pytest.approx(0.83737, abs=1e-5)


def test_the_bounds_are_those_of_trimming_in_r():
    expected = pd.read_csv(REFERENCE / "attrition.csv", index_col="group")
    check = crs("y ~ 1 | t", REFERENCE / "attrition_data.csv", rules="age > 19").attrition()
    np.testing.assert_allclose(check.bounds.loc[expected.index, ["low", "high"]], expected)


@pytest.mark.parametrize("binary", [False, True])
def test_trimming_is_by_weight(data, binary):
    data = data.assign(y=(data.y > 0.5).where(data.y.notna()).astype(float)) if binary else data
    check = crs("y ~ 1 | t", data, rules="x > 0", weights="w").attrition()
    inside, outside = by_hand(data[data.x > 0]), by_hand(data[data.x <= 0])
    assert inside == ends(check.bounds, "subgroup") and outside == ends(check.bounds, "rest")
    assert [inside[0] - outside[1], inside[1] - outside[0]] == ends(check.bounds, "difference")
    # The groups' losses cancel, which must not pass for there being none.
    assert check.bounds.high["overall"] - check.bounds.low["overall"] > 0.2
    assert check.table.at["overall", "control_lost"] == data.y[data.t == 0].isna().sum()


def test_a_known_propensity_weights_the_arms(data):
    data = data.assign(p=np.where(data.w == 1, 0.5, 0.25))
    bounds = crs("y ~ 1 | t", data, rules="x > 0", propensity="p").attrition().bounds
    inverse = (3 / np.where(data.t, data.p, 1 - data.p)).round().astype(int)
    assert by_hand(data.assign(w=inverse)[data.x > 0]) == ends(bounds, "subgroup")


def test_a_split_takes_its_outcomes_from_the_test_rows(data):
    fit = crs("y ~ 1 | t", data, rules="x > 0", weights="w", test=0.5)
    held = fit.test_rows.reindex(data.index, fill_value=False)
    assert by_hand(data[data.x > 0], held) == ends(fit.attrition().bounds, "subgroup")
    marked = crs("y ~ 1 | t", data, rules="x > 0", weights="w", test=data.site < 30).attrition()
    assert by_hand(data[(data.x > 0) & (data.site < 30)]) == ends(marked.bounds, "subgroup")


def test_a_false_subgroup_is_caught_and_does_not_pass_for_a_stated_one(data, tmp_path):
    fit = crs("y ~ x | t", data, test=0, propensity=0.5)
    assert fit.confirmed and "fit.attrition()" in str(fit)
    check = fit.attrition()
    stated = crs("y ~ x | t", data, rules=str(fit.rules), propensity=0.5).attrition()
    assert np.allclose(check.bounds.low, stated.bounds.low)
    assert check.bounds.conf_low["difference"] < min(stated.bounds.conf_low["difference"] - 0.02, 0)
    assert "also chose the rules" in check.sentence and "chose" not in stated.sentence
    brief = fit.report(tmp_path / "brief.md").read_text()
    assert "between the subgroup and the rest in doubt" in brief and "Lee, D. S." in brief
    with pytest.raises(CRSError, match="saved fit"):
        load(fit.save(tmp_path / "fit.json")).attrition()


def test_with_nothing_lost_the_bounds_are_the_effects(data):
    fit = crs("full ~ 1 | t", data, rules="x > 0")
    check = fit.attrition()
    assert (check.bounds.low == fit.effects.estimate).all()
    assert (check.bounds.conf_high == fit.effects.conf_high).all()
    assert check.plot().get_yticklabels()


def test_the_bootstrap_has_the_variance_of_a_stratified_sample():
    # Strata of two, of three with one absent, and of one.
    resampler = Resampler(np.arange(5), np.array([0, 0, 1, 1, 2]), np.array([2, 3, 1]))
    totals = resampler.multipliers(40_000, np.random.default_rng(0)) @ [1, 4, 2, 5, 2]
    expected = 2 * np.var([1, 4], ddof=1) + 3 * np.var([2, 5, 0], ddof=1) + 2**2
    assert totals.var() == pytest.approx(expected, rel=0.03)


def test_families_and_picks_have_bounds(data, tmp_path):
    fits = crs("y + full ~ 1 | t", data, rules="w > 1")
    assert "other members" in str(fits["y"].attrition())
    assert "Lost outcomes: y" in fits.report(tmp_path / "family.md").read_text()
    pick = frontier("y ~ x | t", data, propensity=0.5).pick(support=0.5)
    assert "test rows" in str(pick.attrition())


def test_refusals(data):
    unweighted = data.assign(w=data.w.where(data.y.notna()))
    for reason, fit in {
        "weight of everyone": crs("y ~ 1 | t", unweighted, rules="x > 0", weights="w"),
        "known propensity": crs("y ~ 1 | t", data, rules="x > 0", propensity=unweighted.w / 4),
        "incomplete data": crs("y ~ 1 | t", [data.fillna(k) for k in (0, 1)], rules="x > 0"),
        "plan has no bounds": policy("y ~ w | t", data[:400], propensity=0.5),
    }.items():
        with pytest.raises(CRSError, match=reason):
            fit.attrition()


def test_the_command_line(data, tmp_path, capsys):
    data.to_csv(tmp_path / "trial.csv", index=False)
    flags = ["--rules", "x > 0", "--blocks", "site", "--attrition"]
    assert main(["fit", str(tmp_path / "trial.csv"), "y ~ 1 | t", *flags]) == 0
    assert "Lost outcomes" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")
def test_a_covariate_lost_with_the_outcome_does_not_hide_the_loss():
    data = datasets.load("thornton").dropna(subset=["any", "villnum"])
    assert data.hiv2004[data.got.isna()].isna().all()
    plain, with_it = (
        crs(f"got ~ {terms} | any", data, cluster="villnum").attrition()
        for terms in ("distvct + age", "distvct + age + hiv2004")
    )
    bounds = [each.bounds.loc["overall", ["low", "high"]].tolist() for each in (plain, with_it)]
    assert bounds[1] == pytest.approx(bounds[0], abs=0.02) and bounds[0][1] - bounds[0][0] > 0.06
    assert "borrow it" in " ".join(str(with_it).split()) and "opposite" not in str(plain)


def test_a_gap_that_the_rules_ask_about_is_not_filled_for_the_lost(data):
    lacks = data.index % 6 == 0
    lost = np.where(lacks, (data.t == 1) & (data.x > 0), data.index % 50 == 1)
    gaps = data.assign(x=data.x.mask(lacks), y=data.full.mask(lost))
    rate = lost[lacks & (data.t == 1)].mean()
    with pytest.warns(Warning, match=f"across the subgroup: missing values remove {rate:.1%}"):
        fit = crs("y ~ x | t", gaps, rules="x is missing")
    assert fit.attrition().table.at["subgroup", "treated_lost"] == (lost & lacks).sum()
