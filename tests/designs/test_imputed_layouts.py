"""Imputations as other programs save them give the figures of the list of completed frames."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from crsstat import CRSError, CRSWarning, crs, frontier, load, subgroups
from crsstat.cli.commands import main

pytestmark = pytest.mark.filterwarnings("error::crsstat.CRSWarning")
REFERENCE = Path(__file__).parents[1] / "reference"
N, M = 400, 3
FORMULA = "y ~ age + income + job | t"


def study():
    """People who may lack their outcome, income or job, and three ways to fill those in."""
    rng = np.random.default_rng(0)

    def drawn(people):
        job = rng.choice(["farm", "office", "shop"], N)
        y = rng.normal(people.t * 2 * (people.age > 45))
        return people.assign(y=y, income=rng.normal(50, 10, N), job=job)

    people = pd.DataFrame({"age": rng.integers(20, 70, N), "t": rng.integers(0, 2, N)})
    people = people.assign(w=rng.uniform(1, 2, N), site=np.arange(N) // 2)
    original = drawn(people)
    for name in ("y", "income", "job"):
        original[name] = original[name].mask(rng.random(N) < 0.12)
    return original, [original.fillna(drawn(people)) for _ in range(M)]


ORIGINAL, FRAMES = study()
INCOMPLETE = ORIGINAL.isna().any(axis=1)
IDS = np.arange(1, N + 1)


def stacked(numbering, person=None):
    parts = [frame.assign(**{numbering: m}) for m, frame in enumerate([ORIGINAL, *FRAMES])]
    rows = pd.concat(parts, ignore_index=True)
    return rows.assign(**{person: np.tile(IDS, M + 1)}) if person else rows


FLONG = stacked("_mi_m", "_mi_id").assign(_mi_miss=1.0 * INCOMPLETE)
MLONG = FLONG[(FLONG["_mi_m"] == 0) | np.tile(INCOMPLETE, M + 1)].reset_index(drop=True)
WIDE = ORIGINAL.assign(
    _mi_miss=1 * INCOMPLETE,
    **{f"_{m + 1}_{c}": FRAMES[m][c] for m in range(M) for c in ("y", "income", "job")},
)
MICE, SPSS = stacked(".imp", ".id"), stacked("Imputation_")
LAYOUTS = {
    "flong": FLONG,
    "flong without the original": FLONG[N:],
    "mlong": MLONG,
    "mlong after dropna": MLONG.dropna(subset=["y", "income", "job"]),
    "ice": stacked("_mj", "_mi"),
    "mice": MICE,
    "mice without the original": MICE[N:],
    "mice in the index": MICE.set_index([".imp", ".id"]),
    "spss": SPSS,
    "spss by person": SPSS.iloc[np.argsort(np.arange(len(SPSS)) % N, kind="stable")],
    "sas": stacked("_Imputation_")[N:],
}


def fit_of(data, formula=FORMULA, **options):
    return crs(formula, data, rules="income > 50", **options)


def assert_same(fit, expected):
    assert fit.nobs == expected.nobs
    pd.testing.assert_frame_equal(fit.effects, expected.effects)
    pd.testing.assert_series_equal(fit.bse, expected.bse)


@pytest.fixture(scope="module")
def listed():
    return fit_of(FRAMES)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_is_pooled_and_says_so(layout, listed):
    fit = fit_of(LAYOUTS[layout])
    assert_same(fit, listed)
    assert any(f"{M} imputations, " in note for note in fit._findings.notes)
    assert fit.predict().tolist() == listed.predict().tolist()


@pytest.mark.parametrize("data", [FLONG, MLONG, MICE, stacked("Imputation_", "person_id")])
def test_shuffled_rows_are_matched_by_id_and_predictions_carry_the_originals_labels(data):
    shuffled, numbering = data.sample(frac=1, random_state=0, ignore_index=True), data.columns[7]
    fit = fit_of(shuffled)
    people = shuffled.loc[fit.predict().index]
    assert (people[numbering] == 0).all()
    listed = fit_of([frame.iloc[pd.Index(ORIGINAL.w).get_indexer(people.w)] for frame in FRAMES])
    assert_same(fit, listed)
    grouped = fit_of(shuffled.groupby(numbering))
    assert_same(grouped, listed)
    assert grouped.predict().tolist() == listed.predict().tolist()


def test_a_search_takes_no_bookkeeping_column_and_its_split_can_be_used_again(tmp_path):
    options = {"formula": "y ~ . | t", "weights": "w", "cluster": "site"}
    expected = crs(data=FRAMES, **options)
    for data in (MLONG, FLONG):
        fit = crs(data=data, **options)
        assert_same(fit, expected)
        assert fit.rules == expected.rules and fit.test_rows.equals(expected.test_rows)
        assert_same(crs(data=data, test=fit.test_rows, **options), expected)
    assert repr(load(fit.save(tmp_path / "fit.json"))) == repr(fit)


def test_tables_frontiers_and_families_pool_too():
    for table in (
        lambda data: subgroups(FORMULA, data, blocks=np.arange(N) // 50).table,
        lambda data: frontier(FORMULA, data).table,
        lambda data: fit_of(data, "y + w ~ age + income | t").table,
    ):
        pd.testing.assert_frame_equal(table(MLONG), table(FRAMES))


@pytest.mark.parametrize("layout", ["flong", "mlong"])
def test_statas_files_are_pooled_with_their_value_labels(layout, listed, tmp_path):
    data = LAYOUTS[layout]
    data = data.astype({name: "category" for name in data if name.endswith("job")})
    data.to_stata(path := tmp_path / "mi.dta", write_index=False)
    assert_same(fit_of(path), listed)
    table = tmp_path / "table.csv"
    assert not main(["subgroups", str(path), FORMULA, "--groups=income > 50", f"--table={table}"])
    assert pd.read_csv(table).p_value[0] == pytest.approx(listed.effects.p_value["difference"])


@pytest.mark.parametrize("labels", [["Original data"], ["Originaldaten", "eins", "zwei", "drei"]])
def test_spss_may_label_its_numbers(labels, listed, tmp_path):
    pyreadstat, path = pytest.importorskip("pyreadstat"), tmp_path / "mi.sav"
    labelled = {"Imputation_": dict(enumerate(labels))}
    pyreadstat.write_sav(SPSS.fillna({"job": ""}), path, variable_value_labels=labelled)
    assert_same(fit_of(path), listed)
    named = SPSS.assign(Imputation_=SPSS["Imputation_"].replace(0, labels[0]))
    assert_same(fit_of(named), listed)


def test_flongsep_files_may_hold_the_original_anywhere(listed, tmp_path, capsys):
    parts = {f"_{m + 1}_mi": frame[::-1] if m else frame for m, frame in enumerate(FRAMES)}
    parts["mi"] = ORIGINAL.assign(_mi_miss=1 * INCOMPLETE)
    paths = [str(tmp_path / f"{name}.csv") for name in parts]
    for path, frame in zip(paths, parts.values(), strict=True):
        frame.assign(_mi_id=frame.index + 1).to_csv(path, index=False)
    for data in (paths, paths[::-1], paths[:M], [part for _, part in FLONG.groupby("_mi_m")]):
        assert fit_of(data).bse.tolist() == pytest.approx(listed.bse.tolist())
    saved = tmp_path / "fit.json"
    assert not main(["fit", *paths, FORMULA, "--rules", "income > 50", "--save", str(saved)])
    assert "flongsep" in capsys.readouterr().out
    assert load(saved).bse.tolist() == pytest.approx(listed.bse.tolist())
    assert main(["subgroups", *paths, FORMULA, "--table", paths[1]]) == 1
    assert "would overwrite FILE" in capsys.readouterr().err


@pytest.mark.parametrize("data", [FLONG, MLONG, MICE, SPSS])
def test_a_filter_must_keep_the_same_people(data):
    assert_same(fit_of(data[data.age > 30]), fit_of([f[f.age > 30] for f in FRAMES]))
    with pytest.raises(CRSError, match="filter on an imputed column"):
        fit_of(data[data.income > 42])


def test_one_imputation_is_plain_data():
    expected = fit_of(FRAMES[1])
    for data in (FLONG[FLONG["_mi_m"] == 2], SPSS[SPSS["Imputation_"] == 2]):
        assert_same(fit_of(data), expected)
    assert fit_of(FRAMES[1].assign(**{".imp": IDS % M + 1, ".id": IDS})).nobs == N
    assert crs("_2_y ~ _2_income | t", WIDE, rules="_2_income > 50").ate == pytest.approx(
        fit_of(FRAMES[1], "y ~ income | t").ate
    )


def test_a_text_id_with_a_gap_still_lines_up_the_people(listed):
    ids = [None, *(f"p{number}" for number in IDS[1:])]
    first, *others = (frame.assign(person_id=ids) for frame in FRAMES)
    assert_same(fit_of([first, *(frame[::-1] for frame in others)]), listed)


def test_one_imputation_of_mlong_warns_of_the_complete_people():
    with pytest.warns(CRSWarning, match="one imputation, and some '_mi_id' are absent"):
        assert fit_of(MLONG[MLONG["_mi_m"] == 2]).nobs == INCOMPLETE.sum()


def test_clusters_do_not_hide_imputations_without_numbers():
    unnumbered = pd.concat(FRAMES, ignore_index=True)
    with pytest.warns(CRSWarning, match=f"seem to be {M} imputations of {N} people"):
        fit_of(unnumbered, cluster="site")
    # The same people measured again have new outcomes, and clustering is then right.
    waves = unnumbered.assign(y=np.random.default_rng(1).normal(unnumbered.y))
    assert fit_of(waves, cluster="site").nobs == M * N


def test_an_imputed_yes_or_no_does_not_hide_imputations_without_numbers():
    unnumbered = pd.concat(FRAMES, ignore_index=True).eval("y = y > 0")
    with pytest.warns(CRSWarning, match=f"seem to be {M} imputations of {N} people"):
        fit_of(unnumbered, cluster="site")
    # In waves, a yes or no can last as well, but income is fixed, changes for all, or rises.
    fixed = np.tile(FRAMES[0].income, M)
    raises = np.repeat(range(M), N) * np.tile(IDS % 4 == 0, M)
    for income in (fixed, np.random.default_rng(1).normal(fixed), fixed + raises):
        assert fit_of(unnumbered.assign(income=income), cluster="site").nobs == M * N


def test_imputations_that_are_numbered_from_zero_all_count(listed):
    assert_same(fit_of(MICE[N:].assign(**{".imp": MICE[".imp"] - 1})), listed)
    assert_same(fit_of([f.assign(**{".id": m}) for m, f in enumerate(FRAMES)]), listed)


BROAD = pd.concat([frame.add_suffix(f".{m + 1}") for m, frame in enumerate(FRAMES)], axis=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_of(SPSS.sample(frac=1, random_state=0)), "same order"),
        (lambda: crs(FORMULA, SPSS, panel=["site", "age"]), "several imputations"),
        (lambda: fit_of(BROAD), 'complete\\(imp, "long"\\)'),
    ],
)
def test_what_cannot_be_pooled_is_refused(call, message):
    with pytest.raises(CRSError, match=message):
        call()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (MLONG[N:], "Nearly everyone has imputed values"),
        (MLONG.drop(columns="_mi_id"), "mlong style, the complete people have been left out"),
        (MLONG.drop(columns="_mi_m"), "'_mi_id' repeats"),
        (MLONG.rename(columns={"_mi_m": "X_mi_m", "_mi_id": "X_mi_id"}), "stacked imputations"),
        (stacked("imp").sample(frac=1, random_state=0), "stacked imputations"),
        (stacked("imp").query("income > 42"), "stacked imputations"),
    ],
)
def test_what_may_be_imputations_is_named(data, message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit_of(data)
    assert any(message in str(w.message) for w in caught if issubclass(w.category, CRSWarning))


def test_a_column_that_is_only_called_imp_is_left_alone():
    for imp in (IDS % 2, IDS % 5, IDS // 200):
        assert fit_of(FRAMES[0].drop(columns="site").assign(imp=imp, id=IDS)).nobs == N


@pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")
@pytest.mark.parametrize("rare", ["army", "zoo"])
@pytest.mark.parametrize("kind", ["text", "category", "ordered", "number"])
def test_a_level_that_only_some_imputations_drew(kind, rare):
    drew = np.flatnonzero(ORIGINAL.job.isna())[:2]
    frames = [
        f.assign(job=f.job.mask(f.index.isin(drew) & (m == 1), rare)) for m, f in enumerate(FRAMES)
    ]
    formula = FORMULA.replace("job", "factor(job)") if kind == "number" else FORMULA
    if kind == "number":
        frames = [f.assign(job=f.job.map(lambda job: ord(job[0]))) for f in frames]
    elif kind != "text":
        frames = [f.assign(job=pd.Categorical(f.job, ordered=kind == "ordered")) for f in frames]
    fit, each = fit_of(frames, formula), [fit_of(frame, formula) for frame in frames]
    gammas = np.array([own.params["gamma2"] for own in each])
    variance = np.mean([own.bse["gamma2"] ** 2 for own in each]) + (1 + 1 / M) * gammas.var(ddof=1)
    assert [fit.params["gamma2"], fit.bse["gamma2"]] == pytest.approx(
        [gammas.mean(), variance**0.5]
    )
    assert fit.ate == pytest.approx(np.mean([own.ate for own in each]), rel=0.01)
    assert fit.predict(type="effect").notna().all() and len(fit.augment()) == N
    assert crs(formula, frames).rules.columns == ("age",)
    assert subgroups(formula, frames).table.p_value.notna().sum() >= 3
    if kind != "number":
        # Where the rare level comes first, it must not be the reference.
        shop = [own.params["job[T.shop]"] - own.params.get("job[T.farm]", 0) for own in each]
        assert fit.params["job[T.shop]"] == pytest.approx(np.mean(shop))


@pytest.mark.parametrize("levels", [19, 25])
def test_an_imputed_factor_with_many_levels_is_an_ordinary_covariate(levels):
    common = "job " + pd.Series(IDS % levels).astype(str)
    frames = [f.assign(job=common.mask((m == 1) & (IDS < 3), "rare")) for m, f in enumerate(FRAMES)]
    fit = fit_of(frames)
    each = [smf.ols("y ~ t * I(income > 50) + age + income + job", f).fit() for f in frames]
    gamma = np.mean([own.params["t:I(income > 50)[T.True]"] for own in each])
    assert fit.params["gamma2"] == pytest.approx(gamma) and fit.nobs == N
    with pytest.raises(CRSError, match="many small levels"):
        fit_of([f.assign(job=(IDS // 4 + m * (IDS < 3)).astype(str)) for m, f in enumerate(FRAMES)])


@pytest.mark.parametrize(
    ("suffix", "reader"), [("csv", "pandas"), ("rds", "rdata"), ("sav", "pyreadstat")]
)
def test_mices_own_files_give_mices_pooled_effects(suffix, reader):
    pytest.importorskip(reader)
    mice = pd.read_csv(REFERENCE / "imputed.csv", index_col="group")
    fit = fit_of(REFERENCE / f"imputed_data.{suffix}", "y ~ 1 | t")
    effects = fit.effects.loc[mice.index]
    np.testing.assert_allclose(effects.estimate, mice.estimate, rtol=1e-6)
    np.testing.assert_allclose(effects.std_error, mice.std_error, rtol=1e-6)
    df = fit.tidy("imputations").set_index("term").df
    np.testing.assert_allclose(df[mice.index], mice.df, rtol=1e-3)
    assert fit.nobs == 160


def test_the_wide_style_is_named_and_the_line_in_its_warning_pools_it(listed):
    with pytest.warns(CRSWarning, match="3 imputations in Stata's wide style") as raised:
        assert_same(fit_of(WIDE), fit_of(ORIGINAL))
    line = str(raised[0].message).split("or pass ")[1].rstrip(".")
    assert_same(fit_of(eval(line, {"data": WIDE})), listed)


def test_an_array_follows_the_first_frame_when_others_are_in_another_order():
    frames = [f.assign(person_id=IDS).sample(frac=1, random_state=m) for m, f in enumerate(FRAMES)]
    assert_same(fit_of(frames, weights=frames[0].w.to_numpy()), fit_of(frames, weights="w"))
