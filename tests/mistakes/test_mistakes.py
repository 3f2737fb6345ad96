"""Each mistake draws its own warning, and the same study without it draws none."""

import warnings

import numpy as np
import pandas as pd
import pytest
from block_cases import blocked

from crsstat import CRSWarning, crs, errors, load, subgroups
from crsstat.mistakes.evidence import ArmContrast

KINDS = {
    errors.AttritionWarning: "attrition",
    errors.DuplicateRowsWarning: "duplicates",
    errors.PostTreatmentWarning: "post-treatment",
    errors.PropensityWarning: "propensity",
}


def study(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "g": rng.integers(0, 2, n)})
    data["t"], data["u"], data["noise"] = rng.integers(0, 2, n), rng.random(n), rng.normal(size=n)
    return data.assign(y=data.x + rng.normal(size=n), kids=rng.poisson(2, n))


def told(data, formula="y ~ x + g | t", **options):
    """The warnings of mistakes that a fit raises, by kind."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        crs(formula, data, **{"rules": "", **options})
    return {KINDS[w.category]: str(w.message) for w in raised if w.category in KINDS}


def test_the_contrast_is_the_paired_and_the_two_sample_test():
    rng = np.random.default_rng(0)
    values, treated, ones = rng.normal(size=2000), np.arange(2000) % 2, np.ones(2000)
    gaps = values[1::2] - values[::2]
    paired = ArmContrast(treated, ones, np.arange(2000) // 2, None).test(values)[0]
    assert paired == pytest.approx(gaps.sum() / np.sqrt(gaps @ gaps))
    z, correlation = ArmContrast(treated, ones, 0 * treated, None).test(values)
    assert correlation == pytest.approx(np.corrcoef(treated, values)[0, 1])
    assert z == pytest.approx(correlation * np.sqrt(1999))


class TestAttrition:
    def test_unequal_losses_reach_the_summary_and_the_brief(self, tmp_path):
        data = study()
        data["y"] = data.y.mask(data.u < np.where(data.t, 0.05, 0.15))
        lost, size = data.y.isna().groupby(data.t).sum(), data.t.value_counts()
        with pytest.warns(errors.AttritionWarning, match=f"{lost[0]} of {size[0]} control"):
            fit = crs("y ~ x | t", data, rules="")
        assert "Attrition differs" in str(load(fit.save(tmp_path / "fit.json")))
        assert "Attrition differs" in fit.report(tmp_path / "a.md").read_text(encoding="utf-8")

    def test_equal_losses_are_counted_without_a_warning(self):
        data = study().assign(y=lambda d: d.y.mask(d.u < 0.2))
        lost = data.y[data.t == 1].isna()
        assert not told(data)
        text = " ".join(str(crs("y ~ x | t", data, rules="")).split())
        assert f"{lost.sum()} of {len(lost)} treated rows" in text

    def test_a_propensity_that_is_lost_with_the_outcome(self):
        data = study().assign(y=lambda d: d.y.mask(d.u < 0.2 * d.t))
        assert "attrition" in told(data, propensity=0.5 + 0 * data.y)

    def test_dropped_covariates_count(self):
        data = study().assign(x=lambda d: d.x.mask(d.u < 0.2 * d.t))
        assert "attrition" in told(data, missing="drop")

    def test_losses_that_follow_the_block_are_not_the_arms(self):
        data = blocked(0, 40, 40)
        data["y"] = data.y.mask((data.p > 0.5) & (data.z > 0))
        assert not told(data, "y ~ x | t", blocks="block")
        assert not told(data, "y ~ x | t", propensity="p")


class TestAttritionAcrossASubgroup:
    """The lowest outcomes are lost from one arm where x > 0, and from the other elsewhere."""

    def lossy(self, n=3000):
        data = study(n).assign(site=lambda d: d.index % 40, w=lambda d: 1.0 + d.kids)
        lost = data.noise.rank(pct=True) < np.where((data.x > 0) == (data.t == 1), 0.3, 0.05)
        return data.assign(y=data.noise.mask(lost), took=data.t * (data.u < 0.8))

    @pytest.mark.parametrize("options", [{}, {"test": 0}])
    def test_a_false_find_is_doubted_wherever_it_is_told(self, options, tmp_path):
        with pytest.warns(errors.AttritionWarning, match="differs across the subgroup"):
            fit = crs("y ~ x + g | t", self.lossy(), **options)
        doubt = "attrition differs by arm across the subgroup"
        for each in (fit, load(fit.save(tmp_path / "fit.json"))):
            brief = each.report(tmp_path / "a.md").read_text(encoding="utf-8")
            assert "unevenly across the subgroup" in brief.partition("How sure we are")[0]
            assert doubt in " ".join(str(each).partition("Conclusion:")[2].split())

    @pytest.mark.parametrize(
        ("formula", "options"),
        [
            ("y ~ g | t", {"blocks": "site", "weights": "w"}),
            ("y ~ g | t", {"cluster": "site", "propensity": 0.5}),
            ("y ~ g | took ~ t", {}),
            ("y ~ g | t", {"weights": "survey"}),
        ],
    )
    def test_in_any_design_and_for_a_column_outside_the_formula(self, formula, options):
        data = self.lossy(1500).assign(survey=lambda d: d.w.where(d.y.notna()))
        share = data.y.isna().groupby([data.x > 0, data.t]).mean()
        message = told(data, formula, rules="x > 0", **options)["attrition"]
        assert f"{share[True, 1]:.1%} of its treated rows and {share[True, 0]:.1%} of" in message
        assert "attrition" not in told(data, formula, rules="kids > 1", **options)

    def test_the_table_names_the_group(self, tmp_path):
        data = self.lossy()
        with pytest.warns(errors.AttritionWarning, match="across 'High'"):
            table = subgroups("y ~ g | t", data, {"Girls": "g == 1", "High": "x > 0"})
        assert "attrition differs by arm across 'High', which" in table.sentence
        fit = crs("y ~ g | t", data, rules="")
        brief = fit.report(tmp_path / "a.md", subgroups=table).read_text(encoding="utf-8")
        assert "unevenly across “High”" in brief.partition("How sure we are")[0]

    def test_losses_that_follow_the_covariate_alone_pass(self):
        data = study().assign(y=lambda d: d.y.mask(d.u < 0.4 * (d.x > 0)))
        assert not told(data, rules="x > 0")


class TestPropensity:
    def test_right_on_average_but_reversed(self):
        data = blocked(0, 40, 20)
        assert not told(data, "y ~ x | t", propensity="p")
        assert "in 400 rows" in told(data, "y ~ x | t", propensity=1 - data.p)["propensity"]

    def test_wrong_on_average(self):
        assert list(told(study(), propensity=1 / 3)) == ["propensity"]

    def test_wrong_in_one_block_or_along_a_covariate(self):
        data = study().assign(block=lambda d: d.index // 100)
        data["t"] = 1 * (data.u < np.where(data.block == 3, 0.85, 0.5))
        assert "a block of 100" in told(data, propensity=0.5, blocks="block")["propensity"]
        data["t"] = 1 * (data.u < 0.4 + 0.2 * data.g)
        assert "correct propensity=" in told(data, propensity=0.5)["post-treatment"]

    def test_an_arm_that_was_impossible(self):
        data = study().assign(p=lambda d: np.where(d.index < 20, 0, 0.5))
        assert "is 0 for a treated row" in told(data, propensity="p")["propensity"]

    @pytest.mark.parametrize("spread", [0.04, 0.25])
    def test_weights_that_already_undo_it(self, spread):
        data = study().assign(p=lambda d: 0.5 + spread * np.tanh(3 * d.x))
        data["t"], data["w"] = 1 * (data.u < data.p), np.exp(0.1 * data.noise + data.g)
        assert not told(data, propensity="p", weights="w")
        undone = data.w / np.where(data.t, data.p, 1 - data.p) / np.exp(data.g)
        assert "already undo" in told(data, propensity="p", weights=undone)["propensity"]


class TestPostTreatment:
    @pytest.mark.parametrize(
        "after",
        [
            lambda d: 0.3 * d.t + d.noise,
            lambda d: (1 + d.t) * d.noise,
            lambda d: np.where(d.noise > 1 - 0.5 * d.t, "job", "none"),
            lambda d: d.noise.mask(d.u < 0.1 + 0.15 * d.t),
        ],
    )
    def test_in_an_experiment(self, after):
        found = told(study().assign(after=after), "y ~ x + after | t", propensity=0.5)
        assert "differ in 'after' by" in found["post-treatment"]

    def test_take_up_needs_no_propensity_and_a_confounder_is_no_mistake(self):
        data = study().assign(took=lambda d: d.t * (d.u < 0.6), cause=lambda d: d.t + d.noise)
        assert "treated rows vary in 'took'" in told(data, "y ~ x + took | t")["post-treatment"]
        assert not told(data, "y ~ x + cause | t")
        sized = data.assign(size=22 - 7 * data.t + 2 * data.noise)
        assert "wholly apart in 'size'" in told(sized, "y ~ x + size | t")["post-treatment"]


class TestDuplicates:
    def test_test_rows_that_repeat_training_rows(self):
        data = study(500)
        both = pd.concat([data, data[:100]], ignore_index=True)
        message = told(both, test=both.index >= 450)["duplicates"]
        assert message.startswith("100 of 600 rows duplicate")
        assert "100 test rows repeat training rows" in message

    def test_a_cluster_for_each_person_mends_it(self):
        data = pd.concat([study(300).assign(person=range(300))] * 3)
        assert not told(data, cluster="person")

    def test_coarse_data_repeats_by_chance_but_ids_and_stacks_show(self):
        data = study().assign(y=lambda d: 1 * (d.y > 0), case_id=lambda d: d.index)
        formula = "y ~ g + kids | t"
        assert not told(data, formula)
        assert not told(pd.concat([data, study(seed=1).assign(y=lambda d: 1 * (d.y > 0))]), formula)
        merged = pd.concat([data, data[:200]], ignore_index=True)
        assert told(merged, formula)["duplicates"].startswith("200 of")
        stacked = pd.concat([data.drop(columns="case_id")] * 2, ignore_index=True)
        assert "duplicates" in told(stacked, formula)

    def test_a_huge_effect_on_a_rounded_outcome_is_no_copy(self):
        data = study().assign(y=lambda d: (20 * d.t + 3 * d.noise).round())
        assert not told(data, "y ~ g + kids | t")


def test_one_kind_can_be_silenced():
    data = study().assign(y=lambda d: d.y.mask(d.u < 0.2 * d.t))
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", errors.AttritionWarning)
        crs("y ~ x | t", data, rules="", propensity=0.7)
    assert [w.category for w in raised] == [errors.PropensityWarning]
    assert issubclass(errors.PropensityWarning, CRSWarning)


@pytest.fixture(scope="module")
def people():
    data = study()
    start = pd.Timestamp("2024-03-01", tz="America/New_York")
    return data.assign(
        age=(18 + 60 * data.u).round(),
        region=np.resize(["North", "South", "West"], len(data)),
        joined=start + pd.to_timedelta(48 * data.u, "h"),
    )


@pytest.fixture(scope="module")
def fit(people, tmp_path_factory):
    rules = 'g == 1 and age > 40 or region != "North" and joined > "2024-03-02"'
    fitted = crs("y ~ x | t", people, rules=rules)
    return load(fitted.save(tmp_path_factory.mktemp("fit") / "fit.json"))


@pytest.mark.filterwarnings("error")
class TestNewData:
    @pytest.mark.parametrize(
        ("change", "message"),
        [
            ({"g": lambda d: d.g + 1}, "'g' has 2 in"),
            ({"region": lambda d: d.region.replace("North", "N")}, "has 'N' in 500 rows"),
            ({"age": lambda d: d.age.mask(d.index == 5, 99)}, "has 99 in 1 row"),
            ({"age": lambda d: d.age.mask(d.index == 5, -1)}, "has -1 in 1 row"),
            ({"age": lambda d: 12 * d.age}, "from about 18 to 80"),
            ({"joined": lambda d: d.joined.dt.tz_localize(None)}, "without a time zone, but"),
        ],
    )
    def test_what_the_fit_never_saw(self, people, fit, change, message):
        for score in (fit.predict, fit.augment):
            with pytest.warns(errors.NewDataWarning, match=message):
                score(people.assign(**change))

    def test_the_same_instants_select_the_same_rows(self, people, fit):
        moved = people.joined.dt.tz_convert("Asia/Tokyo")
        for joined in (moved, moved.astype(str)):
            assert fit.predict(people.assign(joined=joined)).equals(fit.predict(people))
        assert fit.augment(people.assign(joined=moved)).joined.equals(moved)

    def test_a_fresh_sample_passes_in_silence(self):
        fit = crs("y ~ x | t", study(), rules="x > 0 and kids > 1")
        for seed in range(1, 20):
            new = study(seed=seed)
            assert fit.predict(new).equals(((new.x > 0) & (new.kids > 1)).rename("subgroup"))
