"""`Surv(time, event)` with `horizon=`."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from block_cases import is_near
from design_cases import timed
from numpy.testing import assert_allclose

from crsstat import CRSError, CRSWarning, crs

REFERENCE = Path(__file__).parents[1] / "reference"
BARE = "Surv(time, died) ~ 1 | t"
pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")


def from_r(name):
    table = pd.read_csv(REFERENCE / "designs.csv", index_col=0)
    return table[table.index.str.match(f"{name} (subgroup|rest|overall)")].to_numpy()


def stated(**options):
    return crs(BARE, REFERENCE / "designs_data.csv", rules="x > 0", horizon=12, **options)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_every_group_is_kaplan_meier_with_greenwoods_error(family):
    fit, expected = stated(family=family), from_r(family)
    assert_allclose(fit.tidy("parts")[["estimate", "std_error"]], expected)
    treated, control = expected[::2], expected[1::2]
    assert_allclose(fit.effects.estimate[:3], treated[:, 0] - control[:, 0])
    assert_allclose(fit.effects.std_error[:3], np.hypot(treated[:, 1], control[:, 1]))
    assert fit.params.gamma2 == pytest.approx(fit.effects.estimate.difference)


def test_weights_give_the_weighted_kaplan_meier():
    fit = stated(family="binomial", weights="w")
    assert_allclose(fit.tidy("parts").estimate, from_r("weighted")[:, 0])


def test_the_curves_end_at_the_kaplan_meier_chances():
    ends = {line.get_label(): line.get_ydata()[-1] for line in stated().plot("survival").lines}
    names = [f"{group}, {arm}" for group in ("Subgroup", "Rest") for arm in ("treated", "control")]
    assert_allclose([ends[name] for name in names], from_r("binomial")[:4, 0])


def test_actg_175(studies):
    options = {"treated": 1, "control": 3, "horizon": 1_000, "rules": ""}
    fit = crs("Surv(days, cens) ~ 1 | arms", studies / "actg175.csv.gz", **options)
    arms = fit.tidy("parts").query("group == 'overall'")[["estimate", "std_error"]]
    assert_allclose(arms, [[920.952145, 8.40194], [902.613494, 9.11345]], atol=1e-5)


def test_censoring_may_depend_on_the_covariates():
    data, options = timed(0, 10_000), {"horizon": 1.5, "rules": "", "family": "binomial"}
    assert not is_near(crs(BARE, data, **options).effects.loc["overall"], 0)
    assert is_near(crs("Surv(time, died) ~ z | t", data, **options).effects.loc["overall"], 0)


def test_censoring_may_depend_on_the_block():
    data = timed(0, 10_000).assign(site=lambda d: pd.qcut(d.z, 40, labels=False))
    fit = crs(BARE, data, horizon=1.5, rules="", blocks="site")
    assert is_near(fit.effects.loc["overall"], 0)


def frail(size, step=0.0, linked=True, n=8_000):
    """No effect. Frail blocks have their events early, and lose their treated early too."""
    rng, row = np.random.default_rng(size), np.arange(n)
    frailty = rng.normal(size=n)[row // size]
    event = rng.exponential(10 * np.exp(-frailty))
    lost = rng.exponential(np.where(row % 2, 7, 60) * np.exp(-frailty * linked))
    if step:
        event, lost = np.ceil(event / step) * step, np.ceil(lost / step) * step
    data = {"block": row // size, "t": row % 2, "time": np.minimum(event, lost)}
    return pd.DataFrame(data).assign(died=1 * (event <= lost))


@pytest.mark.parametrize(
    ("size", "step", "role"), [(2, 0, "blocks"), (2, 1, "blocks"), (4, 0, "cluster")]
)
def test_censoring_may_depend_on_a_small_group_if_a_model_holds(size, step, role):
    data = frail(size, step)
    with pytest.warns(CRSWarning, match="Censoring and the event both depend on the block"):
        fit = crs(BARE, data, horizon=10, rules="", **{role: "block"})
    assert is_near(fit.effects.loc["overall"], 0)
    assert not is_near(crs(BARE, data, horizon=10, rules="").effects.loc["overall"], 0)


@pytest.mark.parametrize(("size", "linked"), [(2, False), (400, True)])
def test_no_model_of_the_blocks_is_warned_of_where_none_is_leaned_on(size, linked):
    fit = crs(BARE, frail(size, linked=linked), horizon=10, rules="", blocks="block")
    assert is_near(fit.effects.loc["overall"], 0)
    assert not any("frailties" in warning for warning in fit.summary(show=False).warnings)


def test_without_censoring_it_is_the_plain_comparison():
    data = timed(0, 600).assign(died=1, short=lambda d: d.full.clip(upper=1))
    fit = crs("Surv(full, died) ~ x + z | t", data, horizon=1, rules="x > 0")
    plain = crs("short ~ x + z | t", data, rules="x > 0")
    assert_allclose(fit.effects.estimate, plain.effects.estimate, atol=1e-6)
    assert "RMST" in str(
        fit
    ) and "restricted mean of full up to 1" in fit.plot().get_xlabel().replace("\n", " ")


@pytest.mark.parametrize(
    ("horizon", "cause"), [(None, "needs horizon="), (99, "beyond"), (1e-9, "No event")]
)
def test_a_horizon_that_cannot_serve_gets_one_that_can(horizon, cause):
    with pytest.raises(CRSError, match=cause) as refusal:
        crs(BARE, timed(0), horizon=horizon, rules="")
    suggested = float(re.search(r"support horizon=(.*)\.$", str(refusal.value))[1])
    assert np.isfinite(crs(BARE, timed(0), horizon=suggested, rules="").effects.estimate.overall)


def test_a_group_that_nobody_follows_to_the_horizon_gets_no_number():
    data = timed(0)
    data.loc[(data.x > 1) & (data.time > 0.5), ["time", "died"]] = 0.5, 0
    with pytest.warns(CRSWarning, match="nobody in one of its arms was followed"):
        effects = crs(BARE, data, horizon=1, rules="x > 1").effects
    assert effects.conf_low.isna().tolist() == [True, False, False, True]


def test_the_event_may_be_named_in_any_of_the_usual_ways():
    data = timed(0).assign(status=lambda d: 2 * d.died + (d.x > 2) * (1 - d.died))
    expected = crs(BARE, data, horizon=1, rules="").effects
    for outcome, event in (("Surv(time, status == 2)", None), ("Surv(event=status, time=time)", 2)):
        fit = crs(f"{outcome} ~ 1 | t", data, horizon=1, rules="", event=event)
        assert_allclose(fit.effects, expected)
