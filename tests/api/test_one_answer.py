"""One call gives one answer: every output describes the same rules, and later changes miss it."""

import re
import sqlite3
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from block_cases import blocked
from design_cases import DESIGNS, people
from pandas.testing import assert_frame_equal
from sklearn.linear_model import Ridge

from crsstat import Effect, crs, datasets, etable, load
from crsstat.cli import main
from crsstat.display.pages.conclusion import conclude

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")
PLAIN = "y ~ x + z | t"
CONDITION = re.compile(r"\b[xz] (?:<=|>) -?[\d.]*\d")


def trial(seed, gap):
    rng, data = people(seed, 1_500)
    return data.assign(y=data.z + data.t * (0.2 + gap * (data.x > 0)) + rng.normal(size=1_500))


STUDIES = {
    "plain": (trial, PLAIN, {}),
    "lower": (trial, PLAIN, {"direction": "lower", "propensity": 0.5}),
    "binary": (trial, "I(y > 0) ~ x + z | t", {}),
    "weights and clusters": (trial, PLAIN, {"weights": "w", "cluster": "site"}),
    "blocks": (lambda seed, gap: blocked(seed, 375, 4, gain=gap), PLAIN, {"blocks": "block"}),
    **DESIGNS,
}


def squeezed(text):
    return " ".join(str(text).split())


@pytest.mark.parametrize(("gap", "test"), [(0.4, 0.3), (0.9, 0.3), (0.9, 0)])
@pytest.mark.parametrize("design", STUDIES)
def test_every_output_describes_the_fits_rules(design, gap, test, tmp_path, one_quick_figure):
    make, formula, options = STUDIES[design]
    data = make(list(STUDIES).index(design), gap=gap)
    fit = crs(formula, data, test=test, **options)
    rules, selected = fit.rules, fit.rules.mask(data)
    conditions = {str(condition) for rule in rules for condition in rule}
    saved = fit.save(tmp_path / "fit.json")
    loaded = load(saved)

    for same in (fit, loaded):
        assert (same.rules, same.confirmed, str(same)) == (rules, fit.confirmed, str(fit))
        assert (same.predict(data) == selected).all()
        assert (same.augment(data)[".subgroup"] == selected).all()
        summary, brief = same.summary(show=False), same.report(tmp_path / "brief.md").read_text()
        ax = same.plot()
        labels = " ".join(label.get_text() for label in ax.texts)
        plt.close(ax.figure)
        html = summary.as_html().replace("&lt;", "<").replace("&gt;", ">")
        for text in (summary, html, etable([same]), labels, brief.replace("&lt;", "<")):
            if rules or test:
                assert set(CONDITION.findall(squeezed(text))) == conditions
        finding = conclude(fit._findings).finding[1:]
        assert all(finding in squeezed(text) for text in (summary, brief, labels))
        assert (" a subgroup is confirmed" in summary.conclusion) == fit.confirmed
        assert (same.verdict == "subgroup") == fit.confirmed
        assert f"Finding {fit.verdict}" in squeezed(etable([same]))
        assert_frame_equal(same.quoted, fit.quoted, check_dtype=False)
        assert ("Confirmed yes" in squeezed(etable([same]))) == fit.confirmed
        row = same.glance().iloc[0]
        assert (row.confirmed, row.n_rules, row.verdict) == (fit.confirmed, len(rules), fit.verdict)
        assert row.quoted_overall == fit.quoted.estimate.overall
        assert (row.p_conclusion <= 0.05) == (fit.verdict in ("subgroup", "varies"))

    with closing(sqlite3.connect(":memory:")) as database:
        data.to_sql("people", database, index=False)
        scored = pd.read_sql(f"SELECT {rules.to_sql()} AS inside FROM people", database)
    assert (scored.inside == selected).all()
    data.to_csv(tmp_path / "people.csv", index=False)
    paths = [str(path) for path in (saved, tmp_path / "people.csv", tmp_path / "scored.csv")]
    assert main(["predict", *paths[:2], "--output", paths[2]]) == 0
    assert (pd.read_csv(paths[2])[".subgroup"] == selected).all()


def test_the_demo_is_one_confirmed_rule_in_one_short_table():
    fit = crs("saver ~ inc + age + fsize + marr + male | e401k", datasets.load("k401"))
    summary = fit.summary(show=False)
    assert fit.confirmed and len(fit.rules) == 1
    text = summary.as_text()
    assert len(text.splitlines()) <= 35 and "*" not in text
    parts = ["Conclusion", "Support", "All rows (quote these)", "Everyone", "γ0", "odds ratios"]
    assert sorted(parts, key=text.index) == parts
    subgroup = fit.quoted.loc["subgroup"]
    assert (
        f"Subgroup {100 * subgroup.control_mean:.1f} {100 * subgroup.estimate:.1f} ["
        in squeezed(text)
    )
    assert 'colspan="3">All rows (quote these)' in summary.as_html()
    assert r"\multicolumn{3}{c}{Test rows}" in summary.as_latex()
    assert "Test rows: std err" in summary.as_markdown()


@pytest.mark.parametrize("in_method", [False, True])
def test_nothing_that_the_user_changes_later_reaches_the_fit(in_method):
    def fitted():
        data, learner, labels = trial(0, 0.9), Ridge(), {"x": "Score"}
        arrays = {"weights": data.w.to_numpy(float), "propensity": np.full(len(data), 0.5)}
        arrays |= {"cluster": data.site.to_numpy().copy(), "test": np.asarray(data.site < 9)}
        arrays = {name: array.copy() for name, array in arrays.items()}
        given = {"outcome_learner": learner}
        options = {"method": Effect(**given)} if in_method else given
        fit = crs(PLAIN, data, labels=labels, **arrays, **options)
        return fit, data, learner, labels, arrays

    untouched = fitted()[0]
    fit, data, learner, labels, arrays = fitted()
    learner.set_params(alpha=1e9)
    labels["x"], data.loc[:, "y"] = "Other", 0.0
    for array in arrays.values():
        array[:] = array[::-1] + array[0]
    assert str(fit) == str(untouched) and str(fit.all_rows) == str(untouched.all_rows)
    assert_frame_equal(fit.augment(), untouched.augment())
    assert_frame_equal(fit.stability(2).table, untouched.stability(2).table)


def test_printing_and_saving_fit_nothing_and_change_nothing(monkeypatch):
    fit = crs(PLAIN, trial(0, 0.9))
    findings = fit._findings
    monkeypatch.setattr("crsstat.analyses.analysis.fit_nuisance", None)
    assert fit.summary(show=False).as_html() and str(etable([fit])) and fit.confirmed
    assert fit._findings is findings


def test_fits_in_threads_leave_the_warning_filters_alone():
    data = trial(0, 0.9).assign(y=lambda d: 1 * (d.y > 0))
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda seed: crs(PLAIN, data, rules="x > 0", seed=seed), range(8)))
    assert ("ignore", None, Warning, None, 0) not in warnings.filters
