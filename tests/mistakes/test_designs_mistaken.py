"""Calls that mistake the study's design get a warning or an error whose advice is sound."""

import numpy as np
import pandas as pd
import pytest

from crsstat import CRSError, crs, subgroups
from crsstat.errors import DataWarning

pytestmark = pytest.mark.filterwarnings("error::crsstat.CRSWarning")


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 1200
    rows = pd.DataFrame({"a": rng.normal(size=n), "b": rng.normal(size=n), "u": rng.random(n)})
    rows["t"], rows["group"], rows["post"] = rng.integers(0, 2, (3, n))
    rows["year"], rows["stage"] = rng.integers(2001, 2009, n), rng.integers(1, 5, n)
    return rows.assign(y=rng.normal(size=n), site=rows.index % 30, w=1 + rows.index % 3)


class TestTakeUp:
    @pytest.mark.parametrize("options", [{}, {"blocks": "site", "weights": "w"}])
    def test_coded_the_wrong_way(self, data, options):
        took = data.t * (data.u < 0.6)
        coded = data.assign(took=took, refused=1 - took, y=data.y + 2 * took)
        fit = crs("y ~ a | took ~ t", coded, rules="", **options)
        assert fit.effects.estimate["overall"] == pytest.approx(2, abs=0.3)
        with pytest.warns(DataWarning, match="share of compliers is negative"):
            crs("y ~ a | refused ~ t", coded, rules="", **options)

    def test_an_instrument_that_deters_passes_once_its_arm_is_named(self, data):
        coded = data.assign(took=(1 - data.t) * (data.u < 0.6))
        with pytest.warns(DataWarning, match="with treated="):
            warned = crs("y ~ a | took ~ t", coded, rules="")
        named = crs("y ~ a | took ~ t", coded, rules="", treated=0)
        assert named.effects.estimate["overall"] == pytest.approx(
            warned.effects.estimate["overall"], abs=0.02
        )

    def test_a_flag_for_doing_as_assigned_when_only_controls_stray(self, data):
        with pytest.warns(DataWarning, match="not who did as assigned"):
            crs("y ~ a | adhered ~ t", data.assign(adhered=data.t | (data.u < 0.7)), rules="")

    @pytest.mark.parametrize("arms", [{"treated": 1}, {"control": 2}, {"treated": "1"}])
    def test_the_offers_own_codes(self, data, arms):
        coded = data.assign(took=data.t * (data.u < 0.6))
        expected = crs("y ~ 1 | took ~ t", coded, rules="").effects
        recoded = coded.assign(took=2 - coded.took, t=2 - coded.t)
        found = crs("y ~ 1 | took ~ t", recoded, rules="", **arms).effects
        pd.testing.assert_frame_equal(found, expected)
        with pytest.raises(CRSError, match="Say who took"):
            crs("y ~ 1 | took ~ t", recoded.assign(took=1 + 4 * coded.took), rules="", **arms)


class TestOmittedConfounder:
    @pytest.fixture
    def confounded(self, data):
        late = data.stage > 2
        return data.assign(t=1 * (data.u < np.where(late, 0.7, 0.3)), y=data.y + late)

    @pytest.mark.parametrize("options", [{}, {"blocks": "site"}, {"cluster": "site"}])
    def test_is_named_and_the_remedy_removes_the_bias(self, confounded, options):
        with pytest.warns(DataWarning, match="omits 'stage'"):
            crs("y ~ a | t", confounded, rules="stage > 2", **options)
        fit = crs("y ~ a | t", confounded, rules="stage > 2", adjust="stage", **options)
        assert fit.effects.estimate["overall"] == pytest.approx(0, abs=0.18)

    def test_in_a_table_and_as_text(self, confounded):
        named = confounded.assign(stage=confounded.stage.map(dict(enumerate("-abcd"))))
        with pytest.warns(DataWarning, match="omits 'stage', which"):
            subgroups("y ~ a | t", named, ['stage == "d"', "b > 0"])

    def test_a_column_that_the_formula_accounts_for_passes(self, confounded):
        proxy = confounded.assign(proxy=confounded.stage + confounded.b)
        assert crs("y ~ factor(stage) | t", proxy, rules="proxy > 2.5").rules


@pytest.mark.parametrize(
    ("formula", "treated", "advice"),
    [
        ("y ~ a + b | t", "a <= 0", "cut-off on 'a' .* regression discontinuity"),
        ("y ~ a + b | t", "abs(a) < 0.7", "cut-off on 'a'"),
        ("y ~ a + b | a <= 0", "t > 0", "regression discontinuity"),
        ("y ~ a + group + post | t", "group * post > 0", "'group' and 'post'|'post' and 'group'"),
        ("y ~ factor(stage) + year | t", "stage == 2 and year > 2004", "Together .* differences"),
        ("y ~ group + post | I(group * post)", "t > 0", "difference in differences"),
    ],
)
@pytest.mark.parametrize("target", ["all", "treated"])
def test_covariates_that_set_the_treatment_are_not_to_be_dropped(
    data, formula, treated, advice, target
):
    with pytest.raises(CRSError, match=advice) as refusal:
        crs(formula, data.assign(t=1 * data.eval(treated)), rules="", target=target)
    assert "biases the effect" in str(refusal.value)


class TestGapsInTheRest:
    @pytest.fixture
    def untested(self, data):
        marker = pd.Series(np.where(data.b > 0, "pos", "neg")).where(data.u > 0.4)
        return data.assign(marker=marker, y=data.y + data.t * marker.isna())

    def test_each_covariates_split_compares_those_with_a_value(self, untested):
        table = subgroups("y ~ marker | t", untested, propensity=0.5).table.set_index("rules")
        means = untested.groupby([untested.marker.fillna("none"), "t"]).y.mean().unstack()
        effects = means[1] - means[0]
        assert list(table.index) == ['marker == "pos"', "marker is missing"]
        assert table.difference.iloc[0] == pytest.approx(effects.pos - effects.neg, abs=0.02)
        assert list(table.p_adjusted < 0.05) == [False, True]

    def test_a_stated_group_draws_a_warning(self, untested):
        with pytest.warns(DataWarning, match=f"{untested.marker.isna().sum()} rows that lack 'mar"):
            subgroups("y ~ a | t", untested, {"Positive": 'marker == "pos"'})
        with pytest.warns(DataWarning, match="The rest of the subgroup includes") as raised:
            crs("y ~ 1 | t", untested, rules='marker == "pos"')
        known = crs("y ~ 1 | t", untested, rules='marker == "pos"', missing="drop").effects
        said = float(str(raised[0].message).partition("difference is ")[2].split()[0])
        assert said == pytest.approx(known.estimate["difference"], abs=0.01)

    def test_gaps_at_random_pass_beside_a_real_difference(self, untested, data):
        real = untested.assign(y=data.y + 2 * data.t * (data.b > 0))
        table = subgroups("y ~ a | t", real, ['marker == "pos"', 'marker == "pos" and a > 0']).table
        assert (table.p_adjusted < 0.05).all()
