"""How the effect varies: against grf, statsmodels, brute force and planted truths."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from block_cases import blocked
from design_cases import offered, panel, people, timed
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from crsstat import CRSError, crs, load
from crsstat.cli import main
from crsstat.inference.contrast import Contrast
from crsstat.inference.projection import priority_weights, slopes_on, spread_along, weighted_effect
from crsstat.inference.variance import Variance
from crsstat.methods.effect.trends import trends_of

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")
REFERENCE = Path(__file__).parents[1] / "reference"
PLAIN = "y ~ x + z | t"


def given(score):
    """Scores whose gains are just these numbers, less their mean."""
    ones = np.ones(len(score))
    treated = np.ones(len(score), dtype=bool)
    contrast = Contrast(
        0 * ones, np.asarray(score), treated, ones / 2, *[ones] * 4, False, Variance()
    )
    return [contrast]


def worth(score, priority):
    everyone = np.ones(len(score))
    multipliers = priority_weights(np.asarray(priority), everyone)
    return [weighted_effect(given(score), each, everyone) for each in multipliers.values()]


def trial(seed, rows=3_000, slope=0.5):
    rng, data = people(seed, rows)
    data["region"] = rng.choice(list("abcd"), rows)
    return data.assign(y=data.z + data.t * (0.3 + slope * data.x) + rng.normal(size=rows))


@pytest.fixture(scope="module")
def fit():
    return crs("y ~ x + z + region | t", trial(0), propensity=0.5)


def test_grfs_figures_for_the_welfare_experiment(studies):
    data = pd.read_csv(studies / "welfare_scores.csv.gz")
    autoc, qini = worth(data.score, data.predicted)
    assert (autoc.value, qini.value) == pytest.approx((0.077769, 0.027631), abs=1e-6)
    assert (autoc.std_error, qini.std_error) == pytest.approx((0.0191, 0.0052), abs=4e-4)
    slopes = slopes_on(given(data.score), data[["partyid", "polviews", "educ"]].to_numpy(float))
    assert [s.value for s in slopes] == pytest.approx([0.00627, 0.04312, -0.00375], abs=1e-5)
    assert [s.std_error for s in slopes] == pytest.approx([0.01101, 0.01494, 0.00599], abs=1e-5)
    formula = "y ~ age + educ + polviews + partyid + C(race) + sex + income + C(marital) | welfare"
    fit = crs(formula, data, rules="", propensity=0.5)
    spread = spread_along(given(data.score), trends_of(fit._analysis.training()).columns, 0.05)
    assert (spread.estimate, spread.conf_high) == pytest.approx((0.075, 0.115), abs=0.006)
    assert 0 < spread.conf_low < spread.estimate
    assert fit.heterogeneity().p_value < 0.01


class FirstCovariate(RegressorMixin, BaseEstimator):
    """Ranks by x in every fold, as grf was told to."""

    def fit(self, features, target, sample_weight=None):
        return self

    def predict(self, features):
        return features[:, 0]


@pytest.fixture(scope="module")
def grf():
    """A trial, and grf's figures for it."""
    data = pd.read_csv(REFERENCE / "heterogeneity_data.csv")
    return data, pd.read_csv(REFERENCE / "heterogeneity.csv", index_col="what")


def with_plain_scores(data, **options):
    """A fit whose only outcome model is each arm's mean, like the one that grf was given."""
    learner = DummyRegressor(strategy="constant", constant=0)
    return crs(PLAIN, data, rules="", propensity=0.5, outcome_learner=learner, **options)


def test_the_slopes_are_grfs_best_linear_projection(grf):
    data, expected = grf
    varies = with_plain_scores(data).heterogeneity(learner=FirstCovariate())
    slopes = varies.slopes.loc[["x", "z"], ["estimate", "std_error"]]
    np.testing.assert_allclose(slopes, expected.loc[["x", "z"]], rtol=1e-5)
    # grf bootstraps its errors, and ranks all five fifths of the rows.
    errors = expected.std_error[["AUTOC", "Qini"]] * np.sqrt(5 / 4)
    np.testing.assert_allclose(varies.ranking.std_error, errors, rtol=0.1)


def test_autoc_and_qini_are_grfs(grf):
    data, expected = grf
    # Clusters stay whole, so each of the five folds holds four copies, however they are dealt.
    copies = pd.concat([data.assign(replicate=k) for k in range(20)], ignore_index=True)
    varies = with_plain_scores(copies, cluster="replicate").heterogeneity(learner=FirstCovariate())
    estimates = expected.estimate[["AUTOC of four copies", "Qini of four copies"]]
    np.testing.assert_allclose(varies.ranking.estimate, estimates, rtol=1e-6)


def test_autoc_and_qini_are_their_definitions_also_with_ties():
    rng = np.random.default_rng(0)
    priority = rng.integers(12, size=200)
    score = pd.Series(priority / 5 + rng.normal(size=200))
    ordered = score.groupby(priority).transform("mean").to_numpy()[np.argsort(-priority)]
    first = np.arange(1, 201)
    toc = ordered.cumsum() / first - score.mean()
    assert [e.value for e in worth(score, priority)] == pytest.approx(
        [toc.mean(), (toc * first / 200).mean()]
    )


def test_slopes_are_least_squares_with_hc3_errors():
    rng = np.random.default_rng(0)
    columns = rng.lognormal(size=(300, 3)) * [1, 1e4, 1e-3]
    score = columns[:, 0] * rng.normal(1, size=300)
    expected = sm.OLS(score, sm.add_constant(columns)).fit(cov_type="HC3")
    slopes = slopes_on(given(score), columns)
    assert [slope.value for slope in slopes] == pytest.approx(expected.params[1:])
    assert [slope.std_error for slope in slopes] == pytest.approx(expected.bse[1:])


@pytest.mark.parametrize("truth", [0, 0.1, 0.5, 30])
def test_the_spread_covers(truth):
    rng, held = np.random.default_rng(1), []
    for _ in range(200):
        columns = rng.normal(size=(500, 6))
        effect = truth * columns[:, 0] / columns[:, 0].std()
        spread = spread_along(given(effect + rng.normal(size=500)), columns, 0.05)
        held.append(spread.conf_low <= truth <= spread.conf_high and spread.conf_high > 0)
    assert np.mean(held) > 0.91


def test_a_slope_is_found_in_every_part(fit):
    found = fit.heterogeneity()
    assert found.p_value < 0.001 and found.spread.conf_low < 0.49 < found.spread.conf_high
    # The means of a normal's quarters are ±0.32 and ±1.27.
    truths = 0.3 + 0.5 * np.array([-1.27, -0.32, 0.32, 1.27])
    groups = found.groups
    assert (np.abs(groups.estimate.iloc[:4] - truths) < 3 * groups.std_error.iloc[:4]).all()
    assert list(groups) == list(fit.effects) and np.allclose(
        groups.support.iloc[:4], 0.25, atol=0.01
    )
    assert found.profile.std_difference.abs().idxmax() == "x"
    slopes = found.slopes
    assert slopes.conf_low.x < 0.5 < slopes.conf_high.x and slopes.p_adjusted.x < 0.001
    assert slopes.df.region == 3 and np.isnan(slopes.estimate.region)
    assert (slopes.p_value <= slopes.p_adjusted).all() and slopes.p_adjusted.region > 0.05
    # A perfect ranking of a normal has an AUTOC of 0.90 and a Qini of 0.28 standard deviations.
    assert np.allclose(found.ranking.estimate, [0.45, 0.14], atol=3 * found.ranking.std_error)
    assert found.leftover_p < 0.01 and 0.8 < found.share < 1.2


def test_one_cut_is_enough_and_no_rules_have_no_share():
    data = trial(1, slope=0).assign(y=lambda d: d.y + d.t * (d.x > 0))
    found = crs(PLAIN, data, rules="x > 0").heterogeneity()
    assert found.leftover_p > 0.05 and found.share == pytest.approx(1, abs=0.15)
    without = crs(PLAIN, data, rules="").heterogeneity()
    assert np.isnan([without.leftover_p, without.share]).all() and without.p_value < 0.001


def adopters(seed):
    rng, units = people(seed, 1_500)
    units = units.assign(unit=units.index, start=rng.choice([2, 3, 9], len(units)))
    long = units.merge(pd.DataFrame({"year": range(4)}), how="cross")
    long["t"] = 1 * (long.year >= long.start)
    return long.assign(y=rng.normal(long.t * (long.x > 0)))


def stepped():
    return trial(2, slope=0).assign(y=lambda d: d.y + d.t * (d.x > 0))


def imputed():
    data = stepped()
    rng, lost = np.random.default_rng(0), data.index % 20 == 0
    return [data.assign(z=data.z.mask(lost, rng.normal(size=len(data)))) for _ in range(3)]


# In each, the effect is higher by 1 where x > 0.
DESIGNS = {
    "pairs": (lambda: blocked(0, 1_500, 2, gain=1), PLAIN, {"blocks": "block"}),
    "weighted blocks": (stepped, PLAIN, {"blocks": "site", "weights": "w"}),
    "survey": (stepped, PLAIN, {"cluster": "site", "strata": "region", "weights": "w"}),
    "lower": (stepped, PLAIN, {"direction": "lower"}),
    "lost rows": (
        lambda: stepped().assign(y=lambda d: d.y.mask(d.w == 3), z=lambda d: d.z.mask(d.site < 9)),
        PLAIN,
        {},
    ),
    "instrument": (lambda: offered(0, 4_000, gap=1), "y ~ x + z | took ~ t", {}),
    "treated": (lambda: panel(0, gap=1), "I(after - before) ~ x + z | t", {"target": "treated"}),
    "panel": (lambda: adopters(0), PLAIN, {"panel": ("unit", "year")}),
    "imputations": (imputed, PLAIN, {}),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_every_design_is_on_the_scale_of_its_own_effect(design):
    make, formula, options = DESIGNS[design]
    fit = crs(formula, make(), rules="x > 0", **options)
    found = fit.heterogeneity(groups=2, on="I(1 * (x > 0)) + z")
    step, halves = found.slopes.iloc[0], found.groups.loc["difference"]
    assert abs(step.estimate - 1) < 3 * step.std_error
    assert step.std_error == pytest.approx(fit.effects.std_error.difference, rel=0.2)
    assert abs(halves.estimate - 0.95) < 3 * halves.std_error
    # A step of 1 at the median has a standard deviation of 0.43 along the ranks.
    assert (
        abs(found.spread.estimate - 0.43)
        < 1.5 * (found.spread.conf_high - found.spread.conf_low) / 2
    )
    assert found.p_value < 0.01 < found.leftover_p and (found.ranking.conf_low > 0).all()


def test_the_treated_are_ranked_among_themselves():
    rng, data = people(0, 4_000)
    data["t"] = 1 * (rng.random(len(data)) < 1 / (1 + np.exp(1 - data.x)))
    data["y"] = rng.normal(data.t * data.x, 0.3)
    found = crs(PLAIN, data, rules="", target="treated").heterogeneity(learner=LinearRegression())
    effects = np.sort(data.x[data.t == 1])[::-1]
    toc = effects.cumsum() / np.arange(1, len(effects) + 1) - effects.mean()
    assert pytest.approx(toc.mean(), abs=0.05) == found.ranking.estimate.AUTOC
    quarters = [part.mean() for part in np.array_split(effects[::-1], 4)]
    assert np.allclose(found.groups.estimate.iloc[:4], quarters, atol=0.1)


def test_a_weak_instrument_and_four_clusters_are_refused():
    weak = crs("y ~ x + z | took ~ t", offered(0, 500, strength=0))
    assert weak.verdict == "cannot tell" and "of any size" in weak.summary(show=False).conclusion
    with pytest.raises(CRSError, match="moves too few people"):
        weak.heterogeneity()
    data = trial(0, 400).assign(site=lambda d: d.index % 4, t=lambda d: d.index % 2)
    with pytest.raises(CRSError, match="too many.*clusters"):
        crs(PLAIN, data, rules="", cluster="site").heterogeneity()


def test_a_duration_varies_in_its_own_units():
    fit = crs("Surv(time, died) ~ x + z | t", timed(0, gap=1), horizon=1, rules="x > 0")
    step = fit.heterogeneity(on="I(1 * (x > 0))").slopes.iloc[0]
    assert step.estimate == pytest.approx(fit.effects.estimate.difference, abs=step.std_error / 2)


def test_units_and_thin_columns_change_nothing():
    data = trial(0, 900).assign(rare=lambda d: 1 * (d.index < 5))
    first = crs("y ~ x + z + rare | t", data, rules="").heterogeneity()
    scaled = data.assign(y=1e6 * data.y + 7, x=data.x / 100)
    second = crs("y ~ x + z + rare | t", scaled, rules="").heterogeneity()
    assert np.allclose(second.spread, 1e6 * first.spread, rtol=1e-3)
    assert np.allclose(second.groups.estimate, 1e6 * first.groups.estimate, rtol=0.02)
    assert second.slopes.estimate.x == pytest.approx(1e8 * first.slopes.estimate.x, rel=1e-3)
    assert first.slopes.loc["rare"].iloc[:-1].isna().all()
    assert (
        "rare"
        not in trends_of(crs("y ~ x + rare | t", data, rules="")._analysis.training()).covariates
    )


def test_a_users_learner_ranks_and_is_left_unfitted(fit):
    learner = LinearRegression()
    groups = fit.heterogeneity(groups=3, learner=learner).groups
    assert groups.estimate.iloc[:3].is_monotonic_increasing and not hasattr(learner, "coef_")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": 500}, r"too many.*Use groups=1\d\d or fewer"),
        ({"groups": 1}, "groups must be"),
        ({"on": "regoin"}, "region"),
        ({"on": "w"}, "add it to the formula or to adjust="),
        ({"on": "t"}, "not among the fit's covariates"),
        ({"on": "log(x)"}, "undefined"),
        ({"on": 3}, "on must be terms"),
        ({"learner": LogisticRegression()}, "failed: .* must be a regressor"),
        ({"learner": "forest"}, "must be a scikit-learn estimator"),
    ],
)
def test_bad_requests_name_their_remedy(fit, options, message):
    with pytest.raises(CRSError, match=message):
        fit.heterogeneity(**options)


def test_it_is_in_the_figure_the_brief_and_the_command_line(fit, tmp_path, capsys):
    found = fit.heterogeneity()
    ax = found.plot()
    (points,) = (line for line in ax.lines if line.get_label() == "Group")
    assert np.allclose(points.get_ydata(), found.groups.estimate.iloc[:4])
    plt.close(ax.figure)
    brief = fit.report(tmp_path / "brief.md").read_text(encoding="utf-8")
    assert "How the effect varies" in brief and "Yadlowsky, S." in brief
    assert "How the effect varies" not in fit.report(
        tmp_path / "brief.md", heterogeneity=False
    ).read_text(encoding="utf-8")
    trial(0, 600).to_csv(tmp_path / "trial.csv", index=False)
    assert main(["fit", str(tmp_path / "trial.csv"), PLAIN, "--heterogeneity", "--on", "x"]) == 0
    assert "Top less bottom" in capsys.readouterr().out
    with pytest.raises(CRSError, match="saved fit"):
        load(fit.save(tmp_path / "fit.json")).heterogeneity()


def towns(seed, spread):
    rng, data = people(seed, 3_000)
    town = rng.integers(30, size=len(data))
    effect = spread * np.resize([1, -1], 30)[town]
    return data.assign(town=town.astype(str), north=1 * (town < 9), y=rng.normal(data.t * effect))


def test_a_factor_of_many_levels_is_tested_as_an_analysis_of_variance_would():
    data = towns(0, 0.3)
    noise = {f"n{k}": np.random.default_rng(k + 1).normal(size=len(data)) for k in range(8)}
    data = data.assign(**noise)
    fit = crs(f"y ~ north + town + {' + '.join(noise)} | t", data, rules="", propensity=0.5)
    found = fit.heterogeneity()
    tests = sm.stats.anova_lm(sm.OLS.from_formula("y ~ t * town", data).fit())
    assert found.slopes.statistic.town == pytest.approx(tests.F["t:town"], rel=0.2)
    assert found.p_value < 0.05 and np.isnan(found.slopes.p_value.north)


def test_missing_values_are_told_apart_from_their_factor():
    data = trial(0, slope=0)
    lacks = data.index % 3 == 0
    data = data.assign(y=data.y + data.t * lacks, region=data.region.mask(lacks))
    found = crs("y ~ x + region | t", data.assign(x=data.x.mask(data.w == 3))).heterogeneity()
    slopes = found.slopes
    assert slopes.df.region == 3 and slopes.p_value.region > 0.05 < slopes.p_value["x[missing]"]
    assert slopes.conf_low["region[missing]"] < 1 < slopes.conf_high["region[missing]"]
    shares = found.profile.filter(like="region", axis=0)
    assert shares.top.sum() == pytest.approx(1) and shares.top["region[missing]"] > 0.9


def test_moderators_see_the_callers_names_and_controls_are_named():
    def doubled(values):
        return 2 * values

    fit = crs("y ~ x | t", trial(0, 900), adjust="z", rules="")
    plain, twice = fit.heterogeneity(on="x"), fit.heterogeneity(on="doubled(x)")
    assert twice.slopes.estimate.item() == pytest.approx(plain.slopes.estimate.item() / 2)
    assert "make no use of 'z'" in " ".join(str(plain).split())
