"""Lee's bounds in other designs, against trimming by hand."""

import numpy as np
import pandas as pd
import pytest

from crsstat import crs

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")


def people(n=3_000):
    """The treatment keeps more people in the study, and those have the highest outcomes."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "t": rng.integers(2, size=n), "id": range(n)})
    data["noise"] = rng.normal(size=n)
    data["is_lost"] = data.noise > np.where(data.t == 1, 1.3, 0.7)
    return rng, data


def trimmed_gap(rows, column, kept=None):
    """Repeat each row by its weight, and cut whole copies off the ends."""
    rows = rows.loc[rows.index.repeat((100 * rows.get("w", rows.t * 0 + 1)).round())]
    kept = (~rows.is_lost).groupby(rows.t).mean() if kept is None else kept
    means = []
    for arm in (0, 1):
        values = np.sort(rows[column][(rows.t == arm) & ~rows.is_lost])
        size = round(len(values) * kept.min() / kept[arm])
        means.append((values[:size].mean(), values[-size:].mean()))
    return np.array([means[1][0] - means[0][1], means[1][1] - means[0][0]])


def ends(fit, group):
    return fit.attrition().bounds.loc[group, ["low", "high"]].to_numpy()


@pytest.mark.parametrize("offer", ["t", "I(1 - t)"])
def test_an_instruments_bounds_are_the_offers_over_those_of_take_up(offer):
    rng, data = people()
    data["took"] = data.t * (rng.random(len(data)) < 0.6)
    data["y"] = (data.noise + data.took * np.where(data.x > 0, 2, -2)).mask(data.is_lost)
    fit = crs(f"y ~ 1 | took ~ {offer}", data, rules="x > 0", propensity=0.5)
    for group, rows, truth in (("subgroup", data[data.x > 0], 2), ("rest", data[data.x <= 0], -2)):
        ratios = np.divide.outer(trimmed_gap(rows, "y"), trimmed_gap(rows, "took"))
        assert ends(fit, group) == pytest.approx([ratios.min(), ratios.max()], abs=1e-3)
        assert ratios.min() < truth < ratios.max()
    assert "For compliers who would be seen" in fit.attrition().sentence


def test_a_group_that_hardly_follows_the_offer_has_no_bounds():
    rng, data = people()
    data["took"] = 1 * (rng.random(len(data)) < 0.3 + 0.6 * data.t * (data.x > 0))
    data["y"] = (data.noise + data.took).mask(data.is_lost)
    check = crs("y ~ 1 | took ~ t", data, rules="x > 0").attrition()
    assert check.bounds.low.notna().tolist() == [True, False, True, False]
    assert "follow the offer" in check.sentence


def test_for_the_treated_the_controls_count_by_their_odds():
    rng, data = people()
    data["chance"] = np.where(rng.random(len(data)) < 0.5, 0.2, 0.75)
    data["t"] = 1 * (rng.random(len(data)) < data.chance)
    data["is_lost"] = data.noise > np.where(data.t == 1, 1.3, 0.7)
    data["y"] = (data.noise + 4 * data.chance * (1 + data.t)).mask(data.is_lost)
    data["w"] = np.where(data.t == 1, 1, data.chance / (1 - data.chance))
    formula = "y ~ chance | t"
    known = crs(formula, data, rules="x > 0", target="treated", propensity="chance")
    assert ends(known, "subgroup") == pytest.approx(trimmed_gap(data[data.x > 0], "y"), abs=1e-3)
    estimated = crs(formula, data, rules="x > 0", target="treated")
    assert ends(estimated, "overall") == pytest.approx(trimmed_gap(data, "y"), abs=0.1)


def two_periods():
    _, data = people()
    data["change"] = data.noise + data.t
    long = data.merge(pd.DataFrame({"year": [0, 1]}), how="cross")
    long["d"] = long.t * long.year
    long["y"] = (long.x + long.year * long.change).mask(long.is_lost & (long.year == 1))
    return data, long


def test_a_panels_bounds_trim_the_changes():
    data, long = two_periods()
    fit = crs("y ~ 1 | d", long, panel=("id", "year"), rules="x > 0")
    assert ends(fit, "subgroup") == pytest.approx(trimmed_gap(data[data.x > 0], "change"), abs=1e-3)
    assert fit.attrition().table.treated_lost["overall"] == data.is_lost[data.t == 1].sum()


def test_units_that_leave_a_panel_may_have_been_in_either_arm(tmp_path):
    data, long = two_periods()
    fit = crs("y ~ 1 | d", long.dropna(), panel=("id", "year"), rules="x > 0")
    rows = data[data.x > 0]
    stayers = rows.t[~rows.is_lost].value_counts().sort_index()
    extremes = [
        trimmed_gap(rows, "change", stayers / (stayers + rows.is_lost.sum() * arm))
        for arm in np.eye(2)
    ]
    assert ends(fit, "subgroup") == pytest.approx([np.min(extremes), np.max(extremes)], abs=1e-3)
    assert f"For {data.is_lost.sum()} lost units" in fit.attrition().sentence
    assert "allow for either arm" in fit.report(tmp_path / "brief.md").read_text(encoding="utf-8")


def test_a_panels_bounds_take_the_first_periods_weights_as_its_effects_do():
    _, long = two_periods()
    first = long.assign(w=1 + long.id % 3)
    later = first.assign(w=first.w.mask((long.year == 1) & (long.y > 1), 10))
    fits = [
        crs("y ~ 1 | d", d, panel=("id", "year"), weights="w", rules="x > 0")
        for d in (first, later)
    ]
    pd.testing.assert_frame_equal(*(fit.attrition().bounds for fit in fits))
