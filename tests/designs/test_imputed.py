"""Several imputations: Rubin's rules by hand and by mice, the search's test, and every refusal."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

from crsstat import CRSError, CRSWarning, RuleSet, crs, frontier, load, subgroups
from crsstat.cli.commands import main
from crsstat.inference.freedom import barnard_rubin
from crsstat.methods.effect.evidence import evidence_of

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")
FORMULA = "y ~ x + z | t"
QUICK = {"outcome_learner": DummyRegressor(), "propensity": 0.5}
N, M = 600, 3


def imputations(gap=1.5, seed=0):
    """A fifth of x and of the outcomes are drawn afresh in each frame."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(N, 2)), columns=["x", "z"])
    data = data.assign(t=np.arange(N) % 2, site=np.arange(N) // 6, w=rng.uniform(1, 2, N))
    mean, lost = data.t * gap * (data.x > 0), rng.random((3, N)) < 0.2
    data = data.assign(y=mean + rng.normal(size=N), v=mean + rng.normal(size=N))
    return [
        data.assign(
            x=data.x + lost[0] * rng.normal(0, 0.5, N),
            y=data.y.mask(lost[1], mean + rng.normal(size=N)),
            v=data.v.mask(lost[2], mean + rng.normal(size=N)),
            took=data.t * (data.z > -1),
        )
        for _ in range(M)
    ]


FRAMES = imputations()


def rubin(values, errors, complete=np.inf):
    """The estimate, its error and its degrees of freedom, as Barnard and Rubin write them."""
    values, within = np.array(values), np.mean(np.square(errors), axis=0)
    total = within + (1 + 1 / M) * values.var(axis=0, ddof=1)
    share = 1 - within / total
    old, observed = (M - 1) / share**2, (1 - 2 / (complete + 3)) * complete * (1 - share)
    return values.mean(axis=0), np.sqrt(total), 1 / (1 / old + 1 / observed)


@pytest.fixture(scope="module")
def found():
    return crs(FORMULA, FRAMES, **QUICK)


def test_nhefs_matches_mice(studies):
    stacked = pd.read_csv(studies / "nhefs_imputed.csv.gz")
    fit = crs("wt82_71 ~ 1 | qsmk", stacked.groupby("imp"), rules="income >= 19")
    gap = fit.effects.loc["difference"]
    assert [gap.estimate, gap.std_error] == pytest.approx([-0.091527, 1.017312], abs=1e-6)
    # mice takes the complete data's degrees of freedom from the regression, and not from Welch.
    share = fit.tidy("imputations").set_index("term").at["difference", "between"]
    assert barnard_rubin(share, 5, 1_625) == pytest.approx(437.57, abs=0.01)
    assert fit.nobs == 1_629


@pytest.mark.parametrize("options", [{}, {"cluster": "site", "weights": "w"}, {"blocks": "site"}])
def test_the_effects_pool_each_frames_own_fit(options):
    options = {"rules": "x > 0", **QUICK, **options, "outcome_learner": LinearRegression()}
    fit = crs(FORMULA, FRAMES, **options)
    each = [crs(FORMULA, frame, **options).effects for frame in FRAMES]
    value, error, _ = rubin([e.estimate for e in each], [e.std_error for e in each])
    assert fit.effects.estimate.tolist() == pytest.approx(value)
    assert fit.effects.std_error.tolist() == pytest.approx(error)
    assert fit.effects.n["overall"] == fit.nobs == N


def test_welchs_test_and_gamma_get_barnard_and_rubins_freedom():
    fit = crs("y ~ 1 | t", FRAMES, rules="x > 0")
    inside = [[f.y[(f.x > 0) & (f.t == arm)] for arm in (1, 0)] for f in FRAMES]
    gaps = [treated.mean() - control.mean() for treated, control in inside]
    errors = [np.hypot(treated.sem(), control.sem()) for treated, control in inside]
    welch = np.mean([stats.ttest_ind(*arms, equal_var=False).df for arms in inside])
    df = rubin(gaps, errors, welch)[2]
    assert fit.tidy("imputations").df[0] == pytest.approx(df, rel=0.01)

    each = [smf.ols("y ~ t * a", f.assign(a=1 * (f.x > 0))).fit(cov_type="HC1") for f in FRAMES]
    value, error, df = rubin([e.params for e in each], [e.bse for e in each], N - 4)
    names = ["Intercept", "gamma0", "gamma1", "gamma2"]
    assert fit.params[names].tolist() == pytest.approx(value)
    assert fit.conf_int().loc[names, 1].tolist() == pytest.approx(
        value + stats.t.ppf(0.975, df) * error
    )


def test_the_searchs_test_has_the_variance_between_imputations():
    """The frames disagree on the gap, which each person's mean score would hide."""
    frames = [f.assign(y=f.y + k * f.t * (f.z > 0)) for k, f in enumerate(imputations(gap=0))]
    fit = crs(FORMULA, frames, rules="z > 0", **QUICK)
    training = fit._analysis.training()
    (z,) = evidence_of(training.contrasts).z(RuleSet("z > 0").mask(training.covariates)[:, None])
    assert 2 * stats.norm.sf(z) == pytest.approx(fit.effects.p_value["difference"], rel=0.1)
    assert crs(FORMULA, sum(frames) / M, test=0, **QUICK).confirmed
    assert not crs(FORMULA, frames, test=0, **QUICK).confirmed


def test_one_split_by_person_finds_one_rule_set(found):
    assert found.confirmed and found.rules.columns == found.all_rows.rules.columns == ("x",)
    assert found.test_rows.equals(crs(FORMULA, FRAMES[1], **QUICK).test_rows)
    assert "420 training, 180 test" in repr(found) and "missing information" in repr(found)
    again = crs("v ~ x + z | t", FRAMES[::-1], rules=found, **QUICK)
    assert again.test_rows.equals(found.test_rows)


def test_predictions_have_a_row_for_each_person(found):
    share = np.mean([found.predict(frame) for frame in FRAMES], axis=0)
    rows = found.augment()
    assert ((share > 0) & (share < 1)).any() and (rows[".subgroup_share"] == share).all()
    assert (found.predict() == (share >= 0.5)).all() and (rows[".subgroup"] == (share >= 0.5)).all()
    assert rows[".effect"].equals(found.predict(type="effect"))
    assert (rows.x.isna() == (FRAMES[0].x != FRAMES[1].x)).all()
    assert found.predict(type="probability").between(0, 1).all()


def test_it_is_saved_checked_and_reported(found, tmp_path, one_quick_figure):
    loaded = load(found.save(tmp_path / "fit.json"))
    assert repr(loaded) == repr(found) and loaded.conf_int(0.1).equals(found.conf_int(0.1))
    assert found.diagnostics().overlap.loc["overall", ["treated", "control"]].sum() == 180
    assert len(found.stability(repeats=2).inclusion) == N
    brief = found.report(tmp_path / "brief.md", subgroups=True).read_text("utf-8")
    assert "600 cases, with missing values filled in 3 times" in brief and "Barnard, J." in brief


def test_tables_frontiers_families_and_indexes_give_the_same_pooled_figures():
    alone = crs(FORMULA, FRAMES, rules="x > 0", **QUICK).effects.loc["difference"]
    table = subgroups(FORMULA, FRAMES, ["x > 0", "z > 0"], **QUICK).table
    assert table.p_value[0] == pytest.approx(alone.p_value)
    items = crs("index(y, v) ~ x + z | t", FRAMES, rules="x > 0", **QUICK).tidy("parts")
    item = items.set_index(["term", "group"]).loc["y", "difference"]
    assert item.std_error == pytest.approx(alone.std_error)
    curve = frontier(FORMULA, FRAMES, **QUICK)
    picked = curve.pick(support=0.5).effects.loc["subgroup"]
    assert np.isclose(curve.table.std_error, picked.std_error).any()
    family = crs("y + v ~ x + z | t", FRAMES, **QUICK).table
    assert family.confirmed.all() and (family.p_adjusted >= family.p_value).all()


def test_each_arm_of_a_family_has_its_own_imputations_models():
    frames = [f.assign(t=np.arange(N) % 3) for f in FRAMES]
    options = {"rules": "x > 0", "control": 0, **QUICK}
    together = crs(FORMULA, frames, **options)[2].effects
    assert np.allclose(together, crs(FORMULA, frames, treated=2, **options).effects, equal_nan=True)


def test_an_instruments_parts_are_pooled_before_they_are_divided():
    fit = crs("y ~ x | took ~ t", FRAMES, rules="x > 0", **QUICK)
    parts = fit.tidy("parts").set_index(["group", "term"]).estimate["subgroup"]
    assert fit.ate == parts["ratio"] == pytest.approx(parts["offer_effect"] / parts["take_up"])


def test_what_cannot_be_pooled_is_refused(found):
    for call, reason in (
        (found.attrition, "missing at random"),
        (lambda: crs(FORMULA, FRAMES, method="vtr"), "several imputations"),
    ):
        with pytest.raises(CRSError, match=reason):
            call()


def within_arms(frame):
    order = np.random.default_rng(0).permutation(N // 2).repeat(2) * 2 + np.arange(N) % 2
    return frame.iloc[order].reset_index(drop=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f[1:], "600 and 599 rows"),
        (lambda f: f.set_axis(f.index + N), "different indexes"),
        (lambda f: f.drop(columns="v"), "do not both have 'v'"),
        (within_arms, "same order"),
        (lambda f: f.assign(t=f.t.mask(f.index == 0, 1)), "differ in the treatment"),
        (lambda f: f.assign(w=f.w + f.index % 2), "differ in the weights"),
        (lambda f: f.assign(site=f.site.mask(f.index == 0, 9)), "differ in the clusters"),
        (lambda f: f.assign(y=f.y.mask(f.index < 9)), "whether 9 rows can be used"),
        (lambda f: f.assign(x=f.x.mask(f.index < 9)), "lack 'x' in different rows"),
        (lambda f: f.assign(x=np.where(f.x > 0, "high", "low")), "kinds of value in 'x'"),
        (lambda f: f.to_numpy(), "a list of ndarray"),
    ],
)
def test_frames_that_do_not_line_up_are_refused(change, message):
    with pytest.raises(CRSError, match=message):
        crs(FORMULA, [FRAMES[0], change(FRAMES[1])], weights="w", cluster="site")


@pytest.mark.parametrize("columns", [["y", "x", "z", "t"], ["y", "x", "t"]])
def test_a_shuffle_shows_in_yes_no_columns_and_plausible_values_are_no_shuffle(columns):
    first, second = (1 * (frame[columns] > 0) for frame in FRAMES[:2])
    formula, options = "y ~ . | t", {"rules": "x > 0", **QUICK}
    with pytest.raises(CRSError, match="same order"):
        crs(formula, [first, within_arms(second)], **options)
    drawn = np.random.default_rng(0).normal(size=(2, N)).round(2)
    assert crs(formula, [first.assign(y=drawn[0]), second.assign(y=drawn[1])], **options).nobs == N


def test_any_collection_of_frames_or_files_serves(tmp_path, capsys):
    options = {"formula": "y ~ 1 | t", "rules": "x > 0"}
    expected, paths = crs(data=FRAMES, **options), [tmp_path / f"{k}.csv" for k in range(M)]
    for frame, path in zip(FRAMES, paths, strict=True):
        frame.to_csv(path, index=False)
    original = FRAMES[0].assign(y=FRAMES[0].y.mask(FRAMES[0].y != FRAMES[1].y))
    stacked = pd.concat([f.assign(imp=k) for k, f in enumerate([original, *FRAMES])])
    for data in (paths, dict(enumerate(FRAMES)), iter(FRAMES), stacked.groupby("imp")):
        assert crs(data=data, **options).bse.tolist() == pytest.approx(expected.bse.tolist())
    for data, message in (
        (FRAMES[:1], "only one frame"),
        (FRAMES[:1] * 3, "3 frames are identical"),
        (stacked, "list of frames"),
    ):
        with pytest.warns(CRSWarning, match=message):
            assert "Imputations:" not in repr(crs(data=data, **options))
    with pytest.raises(CRSError, match="an empty one"):
        crs(data=[], **options)
    stacked.to_csv(paths[0], index=False)
    assert not main(["fit", str(paths[0]), "y ~ 1 | t", "--rules", "x > 0", "--imputation", "imp"])
    printed = capsys.readouterr().out
    assert "Imputations: 3" in printed and "Imputation 0 (600 rows)" in printed
