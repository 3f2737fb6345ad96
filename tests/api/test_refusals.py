"""Bad input gets a CRSError that names its cause."""

import design_cases
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from study_cases import given, people

from crsstat import CRSError, crs, frontier, policy, subgroups

DATA = people()
PLAIN = "y ~ age + inc | treat"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ age + treat", "names no treatment"),
        ("y ~ treat | age + inc", r'Did you mean "y ~ age \+ inc \| treat"'),
        ("y ~ treat | age", r'write "y ~ age \| treat"'),
        ("~ age | treat", "one outcome"),
        ("y ~ age | treat | k", "one bar"),
        ("y ~ age |", "one bar"),
        ("y + y ~ age | treat", "repeated outcome"),
        ("y ~ agee | treat", "Did you mean 'age'"),
        ("y ~ . - agee | treat", "Did you mean 'age'"),
        ("y ~ log(incc) | treat", "Did you mean 'inc'"),
        ("y ~ lgo(inc) | treat", "not defined"),
        ("y ~ log(inc | treat", "unmatched"),
        ("y ~ age inc | treat", "Join terms with"),
        ("y ~ age + | treat", "Join terms with"),
        ("y ~ age > 3 | treat", r"inside I\("),
        ("y ~ age + (1 | school) | treat", "Random effects .* cluster="),
        ("y ~ age + strata(k) | treat", "as blocks="),
        ("y ~ age | treat * k", "difference in differences"),
        ("y ~ 2 * age | treat", "Cannot read the terms"),
        ("y ~ age - 1 | treat", "intercept"),
        ("y ~ 0 + age | treat", "intercept"),
        ("y ~ age + y | treat", "outcome .* among the covariates"),
        ("y ~ age * treat | treat", "treatment .* among the covariates"),
        ("y ~ age | y", "share a column"),
        ("y ~ I(3) | treat", "uses no column"),
        ("y ~ mean(age) | treat", "a value for each row"),
        ("y ~ log(k - 1) | treat", r"infinite or undefined .* k = 1.0"),
        ("y ~ sqrt(k - 2) | treat", "infinite or undefined"),
        ("log(y) ~ age | treat", "infinite or undefined"),
        ("y ~ exp(age * 2) | treat", "the limit is 1e"),
        ("y ~ log(region) | treat", "arithmetic on text"),
        ("y ~ I(k %in% -c(1, 2)) | treat", "arithmetic on text or a list"),
        ("y ~ I(k %in% 1:99999999) | treat", "more than 1,000"),
        ("y ~ I(age == NA) | treat", "is.na"),
        ("y ~ I(age - mean(age, trim=0.1)) | treat", "'trim'"),
        ("y ~ I(age > quantile(age)) | treat", "needs a share"),
        ("y ~ age.astype() | treat", "Cannot compute"),
        ("y ~ relevel(region, ref='suoth') | treat", "Did you mean 'south'"),
        ("y ~ factor(k, levels=c(1, 2)) | treat", "leave out"),
        ("y ~ cut(age, 3) | treat", "breaks listed"),
        ("y ~ bs(age, df=2) | treat", "from 3 to 50"),
        ("y ~ ns(age, 100000000) | treat", "from 1 to 50"),
        ("y ~ poly(age, 100000000, raw=TRUE) | treat", "from 1 to 50"),
        ("poly(score, 2) ~ age | treat", "several columns"),
        ("joined ~ age | treat", "holds dates"),
        ("region ~ age | treat", "with event="),
        ("I(y + 1) ~ age | treat", "with event="),
        ("y ~ age | region", "treated= and control="),
        ("y ~ .^9 | treat", "more than 2,000"),
        ("y ~ age^999999999 | treat", "more than 2,000"),
        ("y ~ factor(age):factor(school):factor(k) | treat", "3,000 columns"),
        pytest.param("y ~ " + "(" * 999 + "age" + ")" * 999 + " | treat", "nests", id="deep"),
        pytest.param("y ~ " + "age + " * 20_000 + "k | treat", "100,000", id="long"),
        pytest.param("y ~ I(" + "age + " * 9_000 + "k) | treat", "Cannot read", id="long sum"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(CRSError, match=message):
        crs(formula, DATA)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "efect"}, "'effect'"),
        ({"family": "poisson"}, "family must be one of"),
        ({"direction": None}, "direction must be one of"),
        ({"missing": True}, "missing must be one of"),
        ({"alpha": 5}, "alpha must be"),
        ({"seed": 1.5}, "seed must be"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"max_length": 99}, "from 1 to 8"),
        ({"max_rules": 0}, "max_rules"),
        ({"min_support": 50}, "min_support"),
        ({"labels": ["Age"]}, "labels must be a dict"),
        ({"adjust": 3}, "adjust must be"),
        ({"adjust": "treat"}, "among the covariates"),
        ({"rules": ["age > 3"]}, "rules must be text"),
        ({"rules": "y == 1"}, "rules use the outcome"),
        ({"rules": "region == 'South'"}, "Did you mean 'south'"),
        ({"treated": 2}, "not a level"),
        ({"treated": 1, "control": 1}, "both name"),
        ({"event": [0, 1]}, "every level"),
        ({"test": 30}, "test must be"),
        ({"test": None}, "needs test rows"),
        ({"test": "region"}, "True or False"),
        ({"test": [1, 2, 3]}, "got 3 values"),
        ({"test": np.zeros(600, bool)}, "Too few rows"),
        ({"test": 0.999}, "Too few rows"),
        ({"weights": "ww"}, "Did you mean 'w'"),
        ({"weights": "region"}, "must hold numbers"),
        ({"weights": "score"}, "negative"),
        ({"weights": np.full(600, np.inf)}, "infinite"),
        ({"weights": np.zeros(600)}, "zero weight: 600"),
        ({"weights": pd.array([None] * 600, dtype="string")}, "missing weight: 600"),
        ({"weights": DATA[["w"]]}, r"shape \(600, 1\)"),
        ({"weights": [[1], [1, 2]]}, "got 2 values"),
        ({"weights": 2}, "one column name"),
        ({"weights": DATA.w.set_axis(DATA.index + 1)}, "index differs"),
        ({"weights": pd.Series(np.ones(700))}, "index differs"),
        ({"cluster": np.ones(600)}, "single cluster"),
        ({"cluster": "held"}, "Too few clusters"),
        ({"cluster": ["school", "region"]}, "one column name"),
        ({"propensity": 1}, "propensity must be"),
        ({"propensity": "k"}, "outside 0 to 1"),
        ({"propensity": np.full(600, np.nan)}, "missing or outside"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(CRSError, match=message):
        crs(PLAIN, DATA, **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA[:0], "0 rows"),
        (DATA[:12], "Too few rows"),
        (DATA.assign(treat=1), "only one arm"),
        (DATA.assign(y=DATA.y.where(DATA.treat == 1)), "Only one arm is left"),
        (DATA.assign(y=0), "constant"),
        (DATA.assign(y=None), "missing outcome: 600"),
        (DATA.assign(y=DATA.score.replace(DATA.score[0], np.inf)), "infinite"),
        (DATA.assign(age=DATA.age.replace(40, -np.inf)), "'age' is infinite"),
        (DATA.assign(age=np.where(DATA.age == 40, 8.99e307, DATA.age)), "If that means missing"),
        (DATA.assign(age=DATA.age * 1j), "complex"),
        (DATA.assign(age=[[1]] * 600), "lists"),
        (
            DATA.assign(age=pd.Series([[1]] * 600, dtype=pd.ArrowDtype(pa.list_(pa.int8())))),
            "lists",
        ),
        (DATA.assign(treat=DATA.age > 50), "no overlap"),
        (DATA.rename(columns={"k": "age"}), "2 columns named 'age'"),
        (pd.concat({"a": DATA}, axis=1), "header levels"),
        (DATA.to_numpy(), "pandas or polars"),
        (None, "pandas or polars"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_data(data, message):
    with pytest.raises(CRSError, match=message):
        crs(PLAIN, data)


def test_swapped_arguments_and_unknown_options():
    with pytest.raises(CRSError, match="formula comes first"):
        crs(DATA, PLAIN)
    with pytest.raises(CRSError, match="Did you mean 'weights'"):
        frontier(PLAIN, DATA, weight="w")


def test_a_series_is_not_matched_to_repeated_labels():
    stacked = DATA.set_axis([*range(300)] * 2)
    with pytest.raises(CRSError, match="index differs"):
        crs(PLAIN, stacked, weights=DATA.w)


def test_a_function_that_reorders_rows_is_refused():
    def ranked(column):
        return column.sort_values()

    with pytest.raises(CRSError, match="their order"):
        crs("y ~ ranked(age) | treat", DATA)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop(columns="inc"), "no column 'inc'"),
        (lambda d: d.assign(inc=d.inc.astype(str)), "holds text"),
        (lambda d: d.assign(age=d.age.astype(str)), "held numbers .* holds text"),
        (lambda d: d.assign(age=d.joined), "held numbers .* holds dates"),
        (lambda d: d.assign(joined=20200101), "held dates .* holds numbers"),
        (lambda d: d.assign(joined="1/2/2020"), "pandas.to_datetime"),
        (lambda d: d.assign(region=1), "held text .* holds numbers"),
        (lambda d: d.iloc[0], "pandas or polars"),
    ],
)
def test_new_data_of_another_kind(change, message):
    fit = given("y ~ age + region + joined | treat", DATA)
    with pytest.raises(CRSError, match=message):
        fit.predict(change(DATA), type="effect")


@pytest.mark.parametrize("name", ["needs_take_up", "stands_for", "every_arm", "analysis"])
def test_no_entry_point_takes_what_only_the_package_asks_for(name):
    data = design_cases.offered(0, 600)
    for function in (frontier, subgroups, policy):
        with pytest.raises(CRSError, match=f"takes no {name}="):
            function("y ~ x | took ~ t", data, **{name: False})


@pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")
def test_the_remedies_that_pass_a_fit_as_rules_keep_to_its_test_rows():
    rng, data = design_cases.people(0, 2_000)
    data["took"] = data.t * (rng.random(len(data)) < 0.7)
    data["y"] = rng.normal(2 * data.took * (data.x > 0))
    fit = crs("y ~ x + z | took ~ t", data)
    offer = crs("y ~ x + z | t", data, rules=fit)
    assert offer.test_rows.equals(fit.test_rows)
    assert offer.sensitivity([]).table.robustness_value["difference"] > 0.1

    gappy = data.assign(y=data.y.mask(data.index % 10 == 0))
    frames = [gappy.assign(y=gappy.y.fillna(data.y + rng.normal(size=len(data)))) for _ in "abc"]
    fit = crs("y ~ x + z | t", frames)
    incomplete = crs("y ~ x + z | t", gappy, rules=fit)
    assert incomplete.test_rows.equals(fit.test_rows[gappy.y.notna()])
    assert incomplete.attrition().bounds.conf_low["difference"] > 0
