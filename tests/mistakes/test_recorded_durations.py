"""Durations as people record them give the tidy data's numbers, or name what is wrong."""

import datetime

import numpy as np
import pandas as pd
import pytest

from crsstat import CRSError, crs, subgroups
from crsstat.errors import DataWarning

pytestmark = pytest.mark.filterwarnings("error::crsstat.errors.DataWarning")


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 600
    rows = pd.DataFrame({"x": rng.normal(size=n), "t": rng.integers(0, 2, n), "u": rng.random(n)})
    event, lost = rng.exponential(300 + 150 * rows.t), rng.uniform(200, 900, n)
    rows["days"], rows["died"] = np.ceil(np.minimum(event, lost)), 1 * (event <= lost)
    rows["start"] = pd.Timestamp("2021-01-01", tz="UTC") + pd.to_timedelta(300 * rows.u, "D")
    return rows.assign(end=rows.start + pd.to_timedelta(rows.days, "D"), site=rows.index % 5)


def fitted(outcome, data, **options):
    return crs(f"Surv({outcome}) ~ 1 | t", data, **{"horizon": 500, "rules": "", **options})


def overall(outcome, data, **options):
    return fitted(outcome, data, **options).effects.loc["overall", ["estimate", "std_error", "n"]]


@pytest.fixture(scope="module")
def right(data):
    return pytest.approx(list(overall("days, died", data)))


@pytest.mark.parametrize(
    ("event", "blank", "flag", "options"),
    [
        ("Y", None, "flag", {}),
        ("Y", "", "flag", {}),
        (1, np.nan, "flag", {}),
        ("dead", None, "flag", {"event": "dead"}),
        ("dead", None, 'flag == "dead"', {}),
    ],
)
def test_a_flag_that_is_blank_for_the_censored(data, right, event, blank, flag, options):
    marked = data.assign(flag=[event if died else blank for died in data.died])
    assert list(overall(f"days, {flag}", marked, **options)) == right


def test_blank_flags_are_counted_in_a_blocked_and_weighted_fit(data):
    options = {"blocks": "site", "weights": 1 + data.u}
    fit = fitted("days, died", data.assign(died=data.died.where(data.died == 1)), **options)
    pd.testing.assert_frame_equal(fit.effects, fitted("days, died", data, **options).effects)
    assert f"its {(1 - data.died).sum()} blanks count as censored" in " ".join(str(fit).split())


def test_a_blank_beside_other_causes_draws_a_warning(data):
    cause = pd.Series(np.where(data.u < 0.7, "heart", "other")).where(data.died == 1)
    with pytest.warns(DataWarning, match="those rows are censored"):
        fitted("days, cause", data.assign(cause=cause), event="heart")


@pytest.mark.parametrize("filler", [np.nan, 0])
def test_the_censored_without_a_time_are_refused(data, filler):
    lacking = data.assign(days=data.days.where(data.died == 1, filler))
    with pytest.raises(CRSError, match=f"{(1 - data.died).sum()} censored rows"):
        subgroups("Surv(days, died) ~ x | t", lacking, horizon=300)


def test_the_remedy_for_them_gives_the_right_number(data, right):
    split = data.assign(death=data.end.where(data.died == 1), seen=data.end.where(data.died == 0))
    with pytest.raises(CRSError, match="censored rows"):
        fitted("death - start, !is.na(death)", split)
    assert list(overall("ifelse(died, death, seen) - start, died", split)) == right


def test_gaps_that_fall_mostly_on_the_censored_draw_a_warning(data):
    with pytest.warns(DataWarning, match="of the censored and 0% of those with the event"):
        fitted("days, died", data.assign(days=data.days.mask((data.died == 0) & (data.u < 0.5))))
    with pytest.warns(DataWarning, match="is zero for"):
        fitted("days, died", data.assign(days=data.days.mask((data.died == 0) & (data.u < 0.5), 0)))
    neither = data.assign(days=data.days.where(data.died == 1), died=data.died.replace(0, np.nan))
    with pytest.warns(DataWarning, match="No censored row is left"):
        fitted("days, died", neither)


def test_gaps_at_random_are_only_counted(data):
    gaps = data.assign(days=data.days.mask(data.u < 0.1), died=data.died.mask(data.u > 0.9))
    assert overall("days, died", gaps)["n"] == data.u.between(0.1, 0.9).sum()


@pytest.mark.parametrize("name", ["CNSR", "os_censored", "censor", "alive"])
def test_a_flag_that_is_named_for_the_censored(data, right, name):
    flipped = data.assign(**{name: 1 - data.died})
    with pytest.warns(DataWarning, match=f"`{name}` may mark the censored"):
        fitted(f"days, {name}", flipped)
    assert list(overall(f"days, {name}", flipped, event=0)) == right
    assert list(overall(f"days, {name} == 0", flipped)) == right


def test_a_flag_that_is_labelled_for_the_censored(data, right):
    with pytest.warns(DataWarning, match="may mark the censored"):
        fitted("days, v7", data.assign(v7=1 - data.died), labels={"v7": "Censored (1 = yes)"})
    assert list(overall("days, died", data, labels={"died": "Died (0 = censored)"})) == right


def test_a_flag_for_all_who_reach_the_end_of_the_study(data):
    ended = data.assign(days=data.days.clip(upper=600), status=(data.died == 0) | (data.days > 600))
    with pytest.warns(DataWarning, match="rows with the longest time, 600"):
        fitted("days, status", ended)


def test_a_textbooks_cens_for_the_event_passes(data, right):
    assert list(overall("days, cens", data.assign(cens=data.died))) == right


@pytest.mark.parametrize("zones", [("UTC", "Asia/Tokyo"), ("Europe/Paris", "Europe/Paris")])
def test_the_time_between_zoned_dates_is_the_elapsed_time(data, right, zones):
    start, end = data.start.dt.tz_convert(zones[0]), data.end.dt.tz_convert(zones[1])
    zoned = data.assign(start=start, end=end)
    assert list(overall("end - start, died", zoned)) == right
    assert list(overall("round(as.numeric(end) - as.numeric(start), 6), died", zoned)) == right


def test_a_dates_parts_stay_on_its_own_clock(data):
    zoned = data.assign(end=data.end.dt.tz_convert("Asia/Tokyo"))
    zoned["y"] = zoned.end.dt.hour + (zoned.end > "2022-01-01") + zoned.days
    outcomes = "y", 'I(end.dt.hour + (end > "2022-01-01") + (end - start))'
    by_hand, written = (crs(f"{each} ~ 1 | t", zoned, rules="").effects for each in outcomes)
    pd.testing.assert_frame_equal(written, by_hand)


def test_a_zoned_and_a_plain_time_are_refused(data):
    with pytest.raises(CRSError, match=r"with a zone \('end'\) and without one \('start'\)"):
        fitted("end - start, died", data.assign(start=data.start.dt.tz_localize(None)))


@pytest.mark.parametrize(
    "horizon", [pd.Timedelta(days=500), datetime.timedelta(500), np.timedelta64(12_000, "h")]
)
def test_a_horizon_as_a_length_of_time(data, right, horizon):
    spans = data.assign(span=pd.to_timedelta(data.days, "D"))
    assert list(overall("span, died", spans, horizon=horizon)) == right
    for time in ("days", "(end - start) / 7"):
        with pytest.raises(CRSError, match="the unit of .* is not known"):
            fitted(f"{time}, died", data, horizon=horizon)


def test_a_brief_refuses_a_table_on_another_event(data, tmp_path):
    causes = data.assign(cause=np.where(data.died, np.where(data.u < 0.5, "a", "b"), "none"))
    table = subgroups("Surv(days, cause) ~ 1 | t", causes, "x > 0", horizon=500, event="b")
    with pytest.raises(CRSError, match=r"its event column is 'cause \(b\)'"):
        fitted("days, cause", causes, event="a").report(tmp_path / "a.md", subgroups=table)
