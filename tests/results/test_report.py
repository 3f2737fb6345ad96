"""The brief of a real fit: its levels, its subgroup and its checks."""

import re

import numpy as np
import pandas as pd
import pytest
from design_cases import offered, panel, people, timed
from matplotlib.figure import Figure
from study_cases import REFERENCE

from crsstat import CRSError, crs, load, subgroups

pytestmark = [
    pytest.mark.filterwarnings("ignore::crsstat.CRSWarning"),
    pytest.mark.usefixtures("one_quick_figure"),
]


def levels(formula, data, **options):
    found = crs(formula, data, rules="x > 0", **options)._findings.control_levels
    return [found[group] for group in ("subgroup", "rest", "overall")]


def by_group(data, measure):
    return [measure(rows) for rows in (data[data.x > 0], data[data.x <= 0], data)]


def written(fit, folder, **options):
    """The first page, and the remainder."""
    text = fit.report(folder / "brief.md", **options).read_text(encoding="utf-8")
    return re.sub(r"\(data:[^)]*\)", "", text).split("## Methods")


def test_the_level_is_the_controls_weighted_mean():
    data = offered(0, 400)
    expected = by_group(data[data.t == 0], lambda rows: np.average(rows.y, weights=rows.w))
    assert levels("y ~ 1 | t", data, weights="w", propensity=0.5) == pytest.approx(
        expected, abs=2e-3
    )


def test_within_blocks_each_counts_by_its_size():
    rng, data = people(0, 1_000)
    data["site"] %= 5
    data["x"] = data.site - 1.5
    data["t"] = 1 * (rng.random(len(data)) < 0.15 + 0.17 * data.site)
    data["y"] = 3 * data.site + data.t + rng.normal(size=len(data))
    means = data[data.t == 0].groupby("site").y.mean()
    expected = by_group(data, lambda rows: rows.site.map(means).mean())
    assert levels("y ~ 1 | t", data, blocks="site") == pytest.approx(expected, abs=5e-3)


def test_in_pairs_a_subgroup_that_cuts_across_them_has_its_own_level():
    rng, data = people(0, 2_000)
    data["pair"], data["t"] = data.index // 2, data.index % 2
    untreated = rng.normal(size=1_000)[data.pair] + 2 * (data.x > 0) + rng.normal(size=2_000) / 4
    data["y"] = untreated + data.t * (1 + 3 * (data.x > 0))
    expected = by_group(data, lambda rows: untreated[rows.index].mean())
    assert levels("y ~ 1 | t", data, blocks="pair") == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("offer", ["t", "I(1 - t)"])
def test_the_compliers_level_is_abadies(offer):
    data = offered(0, 1_000)

    def abadie(rows):
        means = rows.assign(stayed=rows.y * (1 - rows.took)).groupby("t")[["stayed", "took"]].mean()
        return -means.stayed.diff()[1] / means.took.diff()[1]

    found = levels(f"y ~ 1 | took ~ {offer}", data, propensity=0.5)
    assert found == pytest.approx(by_group(data, abadie), abs=5e-3)


def test_the_compliers_level_holds_when_the_offer_is_confounded():
    rng, data = people(0, 4_000)
    data["t"] = 1 * (rng.random(len(data)) < 0.5 + 0.3 * np.tanh(data.z))
    kind = rng.choice(["never", "complier", "always"], len(data), p=[0.2, 0.6, 0.2])
    data["took"] = 1 * ((kind == "always") | (kind == "complier") & (data.t == 1))
    untreated = 50 + data.z + (data.x > 0) + 2 * (kind != "complier")
    data["y"] = untreated + 3 * data.took
    expected = by_group(data[kind == "complier"], lambda rows: untreated[rows.index].mean())
    assert levels("y ~ x + z | took ~ t", data) == pytest.approx(expected, abs=0.2)


def test_on_the_treated_the_level_plus_the_effect_is_what_they_had():
    data = panel(0, 1_000, gap=1)
    fit = crs("I(after - before) ~ x + z | t", data, rules="x > 0", target="treated")
    rows = fit.augment().query("t == 1 and `.overlap`")
    seen = by_group(rows, lambda rows: (rows.after - rows.before).mean())
    found = pd.Series(fit._findings.control_levels)
    assert list((found + fit.effects.estimate)[found.index]) == pytest.approx(seen)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_durations_level_is_that_of_the_uncensored_times(family):
    data = timed(0, 3_000, gap=1)
    full = data.full > 1 if family == "binomial" else data.full.clip(upper=1)
    expected = by_group(data[data.t == 0], lambda rows: full[rows.index].mean())
    found = levels("Surv(time, died) ~ x + z | t", data, horizon=1, family=family)
    assert found == pytest.approx(expected, abs=0.03)


@pytest.fixture(scope="module")
def on_all_rows():
    """The test rows are too few to confirm the training rows' rule, and all rows do."""
    rng, data = people(0, 1_500)
    data["member"] = 1 * (data.x > 0)
    data["y"] = 10 + 0.6 * data.t * data.member + rng.normal(size=len(data))
    fit = crs("y ~ member + z | t", data, test=data.index < 30, max_length=1, max_rules=1)
    assert fit.confirmed and fit.effects.p_value.difference > 0.05
    return fit


def test_the_whole_brief_is_from_the_rows_of_the_conclusion(on_all_rows, tmp_path):
    first, later = written(on_all_rows, tmp_path, sensitivity=on_all_rows.sensitivity(["z"]))
    effects = on_all_rows._findings.all_rows.effects.estimate
    assert "member: yes" in first and "A subgroup is confirmed" in first
    size, before, after = map(
        float, re.search(r"by (\S+), taking it from (\S+) to (\S+)\. ", first).groups()
    )
    assert size == pytest.approx(effects.subgroup, abs=0.006)
    assert after - before == pytest.approx(size) and before == pytest.approx(10, abs=0.2)
    assert f"overall effect is {effects.overall:.2f}" in first
    assert "The test rows alone did not confirm" in later and "Linear on test rows" in later
    robustness = on_all_rows.all_rows.sensitivity([]).table.robustness_value.subgroup
    shown = re.search(r"Effect, all rows.*?Subgroup +\| +\S+ +\| +([\d.]+)%", later, re.DOTALL)
    assert float(shown[1]) == pytest.approx(100 * robustness, abs=1)
    treated = on_all_rows.all_rows.diagnostics().overlap.treated.subgroup
    assert re.search(rf"Subgroup +\| +{treated} \(", later)


def test_a_saved_fit_gives_the_same_first_page(on_all_rows, tmp_path):
    loaded = load(on_all_rows.save(tmp_path / "fit.json"))
    assert str(loaded) == str(on_all_rows)
    for fit, same in ((on_all_rows, loaded), (on_all_rows.all_rows, loaded.all_rows)):
        first, saved = written(fit, tmp_path)[0], written(same, tmp_path)[0]
        assert "member: yes" in saved and " from " in saved
        assert re.sub(r"- Checks in .*\n\n", "", first) == saved


def test_a_format_1_file_gives_a_brief_without_levels(tmp_path):
    fit = load(REFERENCE / "fit_v1.json")
    first, later = written(fit, tmp_path)
    assert "Who is in the subgroup" in first and "### The effects" in first
    assert "without treatment" not in first + later and "a saved fit lacks" in later


def test_a_null_gives_the_overall_effect_and_the_gaps_that_remain_possible(tmp_path):
    data = offered(1, 600).assign(y=lambda d: d.y - d.took + d.t)
    fit = crs("y ~ x + z | t", data, max_length=1)
    first, later = written(fit, tmp_path, unit="days")
    assert "No subgroup was found" in first and "Who is in" not in first
    assert f"overall effect is {fit._findings.all_rows.effects.estimate.overall:.2f} days" in first
    assert re.search(r"may still differ by up to 0\.\d\d days between large groups", first)
    assert "x: above" not in first and "| x: above" in later and "Romano, J. P." in later
    assert "x: above" not in written(fit, tmp_path, subgroups=False)[1]
    stated = subgroups("y ~ x + z | t", data, {"The keen": "z > 1"})
    assert "| The keen" in written(fit, tmp_path, subgroups=stated)[0]


@pytest.mark.parametrize(
    ("formula", "data", "options", "caveat"),
    [
        ("y ~ z | took ~ t", offered(0, 300), {}, "the prompt, “t”, was as good as random"),
        ("y ~ z | t", offered(0, 300), {"blocks": "site"}, "no unrecorded way"),
        ("y ~ z | t", offered(0, 300), {"propensity": 0.5}, "assigned by chance"),
        ("I(after - before) ~ z | t", panel(0, 300), {"target": "treated"}, "otherwise have"),
        ("Surv(time, died) ~ z | t", timed(0, 300), {"horizon": 1}, "left the study early"),
    ],
)
def test_each_designs_first_page_is_in_a_readers_words(formula, data, options, caveat, tmp_path):
    first, _ = written(crs(formula, data, rules="x > 0", **options), tmp_path)
    (box,) = (line for line in first.splitlines() if line.startswith(("The data ", "A subgroup")))
    assert "whose “x” is above 0" in box and caveat in box
    jargon = r"\b(rows?|arms?|instrument|compliers|covariates?|weighting|blocks?|horizon|try)\b"
    assert not re.findall(jargon, first, re.IGNORECASE)


def test_a_long_label_is_given_once_and_whole(tmp_path):
    label = "How satisfied the respondent is with social activities"
    data = offered(0, 300).assign(view=lambda d: np.array(["poor", "fair", "good"])[d.index % 3])
    fit = crs("y ~ view | t", data, rules="", labels={"view": label})
    table = subgroups("y ~ view | t", data, labels={"view": label})
    assert re.search(rf"\n{label}\n  fair .*\n  good .*\n  poor ", str(table))
    assert re.search(
        rf"\*\*{label}\*\*.*\n\| &emsp;fair", written(fit, tmp_path, subgroups=table)[1]
    )
    for draw in (table.plot, fit.diagnostics().plot):
        ax = draw(Figure().add_subplot())
        assert [text.get_text() for text in ax.texts].count(label) == 1
        assert sorted(t.get_text().strip() for t in ax.get_yticklabels()) == [
            "fair",
            "good",
            "poor",
        ]
        assert "all rows" in ax.get_xlabel()


def test_failed_balance_is_on_page_one(tmp_path):
    rng, data = people(0, 600)
    data["t"], data["y"] = 1 * (data.z + rng.normal(size=600) > 0), rng.normal(size=600)
    fit = crs("y ~ z | t", data, rules="x > 0", propensity=0.5, labels={"z": "Owns a car"})
    assert re.search("balance check failed: .* differ in “Owns a car”", written(fit, tmp_path)[0])


def test_an_instruments_brief_uses_the_labels_throughout(tmp_path):
    labels = {"took": "Went on the course", "t": "Got a letter"}
    fit = crs("y ~ 1 | took ~ t", offered(0, 300), rules="", labels=labels)
    first, later = written(fit, tmp_path)
    assert "Prompt: Got a letter" in first and "took" not in first
    assert "of “Got a letter” was" in later and "changing “Went on the course”" in later
    assert "Imbens, G. W." in later and "Wang" not in later


def test_stability_that_contradicts_the_finding_is_on_page_one(on_all_rows, tmp_path):
    repeated = on_all_rows.stability(2)
    repeated._findings.table.loc["difference", ["estimate", "p_value"]] = 0.6, 0.01
    first, later = written(on_all_rows, tmp_path, stability=repeated)
    assert "2 fresh splits of the data also confirm" in first and "not those of page one" in later
    repeated._findings.table.loc["difference", "p_value"] = 0.4
    assert "stability check failed" in written(on_all_rows, tmp_path, stability=repeated)[0]


def test_a_unit_that_cannot_serve_is_refused(tmp_path):
    fit = crs("took ~ 1 | t", offered(0, 200), rules="")
    for unit, message in (("days", "percentage points. Leave out unit="), (3, "plural such as")):
        with pytest.raises(CRSError, match=message):
            fit.report(tmp_path / "brief.md", unit=unit)
