"""The table of several fits repeats each fit's answer, and says which rows each figure is from."""

import re
from dataclasses import replace
from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest
from display_cases import AWKWARD, CASES, findings

from crsstat import crs, etable
from crsstat.display.document.formatting import p_value
from crsstat.display.pages.etable import side_by_side
from crsstat.records import REUSED, Variation

FORMULA = "y ~ a + b + c + d | t"
TEST, ALL = "Effects, test rows", "Effects, all rows"
ADJUSTED = "Effects, all rows, allowing for the search"


def trial(gain):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(3000, 4)), columns=list("abcd"))
    data["t"] = rng.integers(0, 2, 3000)
    return data.assign(y=2 + data.t * (0.3 + gain * (data.a > 0)) + rng.normal(size=3000))


@pytest.fixture(scope="module")
def fits():
    return {
        "null": crs(FORMULA, trial(0)),
        "null, unsplit": crs(FORMULA, trial(0), test=0),
        "late": crs(FORMULA, trial(0.4)),
        "clear": crs(FORMULA, trial(0.9)),
        "unsplit": crs(FORMULA, trial(0.9), test=0),
        "stated": crs(FORMULA, trial(0.9), rules="b > 0"),
    }


def blocks(summary, column=1):
    """One column's figures, by block and by row."""
    table, found = summary.tables[0], {}
    for position, row in enumerate(table.rows):
        if position in table.sections:
            block = table.sections[position]
        if row[0] and row[column]:
            found.setdefault(block, {})[row[0]] = row[column].rstrip("*")
    return found


def test_a_column_is_the_same_whatever_stands_beside_it(fits):
    together = etable(fits)
    for column, fit in enumerate(fits.values(), 1):
        alone = etable(fit)
        assert blocks(together, column) == blocks(alone)
        assert all(any(row[1:]) for row in (*alone.tables[0].rows, *together.tables[0].rows))
        said = blocks(alone)["Verdict"]
        assert said["Confirmed"] == ("yes" if fit.confirmed else "no")
        assert said["Heterogeneity p-value"] == p_value(fit.glance().p_conclusion[0])


@pytest.mark.parametrize(
    ("name", "block", "rows"),
    [("clear", TEST, "test rows"), ("unsplit", ADJUSTED, "all rows"), ("stated", ALL, "all rows")],
)
def test_each_figure_stands_under_its_own_rows(fits, name, block, rows):
    fit = fits[name]
    found = blocks(etable(fit))
    assert set(found) == {f"Regression, {rows}", block, ALL, "Verdict", "Study"}
    assert found[block]["Difference"] == f"{fit.effects.estimate.difference:.3f}"
    assert found["Verdict"]["Judged on"] == rows and "ATE, overall" in found[ALL]


def test_a_verdict_of_all_rows_comes_with_their_figures(fits):
    fit = fits["late"]
    assert fit.confirmed and fit.effects.p_value.difference > 0.05
    found, whole = blocks(etable(fit)), fit.tidy("all_rows").set_index("term")
    assert found[TEST]["Difference"] == f"{fit.effects.estimate.difference:.3f}"
    assert found[ADJUSTED]["Difference"] == f"{whole.estimate.difference:.3f}"
    assert found["Verdict"]["Judged on"] == "all rows"
    held = fit._findings
    warned = replace(held, all_rows=replace(held.all_rows, warnings=("Few events.",)))
    assert side_by_side([warned]).warnings == ["On all rows: Few events."]


@pytest.mark.parametrize("name", ["null", "null, unsplit"])
def test_a_null_result_says_what_is_not_ruled_out(fits, name):
    summary, table = " ".join(str(fits[name]).split()), etable(fits[name])
    found = blocks(table)
    assert f"differ by up to {found[ALL]['Largest difference not ruled out']} " in summary
    assert re.search(rf"p [=>] {found['Verdict']['Heterogeneity p-value'].lstrip('>')}\)", summary)
    assert not any(label in table.as_text() for label in ("ATE, subgroup", "γ2", "Support"))


def test_a_null_search_gives_the_p_value_of_a_constant_effect():
    fit = crs(FORMULA, trial(0.15), test=0)
    assert not fit.rules and f"{fit.heterogeneity().p_value:.3f}" in etable([fit]).as_text()


def test_an_effect_that_varies_is_not_given_as_a_null(fits):
    held = fits["null"]._findings
    varies = replace(held, variation=Variation(0.01), doubt="Beware.")
    text = side_by_side([varies], notes=False).as_text()
    assert "The effect varies" in text and "Beware." in text and "not ruled out" not in text


@pytest.mark.parametrize("name", ["null", "clear", "unsplit", "stated"])
def test_the_control_mean_is_that_of_all_rows(fits, name):
    raw = trial(0).query("t == 0").y.mean()
    assert float(blocks(etable(fits[name]))[ALL]["Control mean"]) == pytest.approx(raw, abs=0.003)


def test_a_control_mean_that_is_absent_or_impossible_is_not_printed(fits):
    held = fits["clear"]._findings
    older = replace(held, all_rows=replace(held.all_rows, control_levels={}))
    assert "control mean" not in side_by_side([older]).as_text().lower()
    impossible = replace(CASES["usual"], control_levels={"overall": -0.2})
    assert blocks(side_by_side([impossible]))[TEST]["Control mean"] == "n/a"


def test_a_small_p_value_that_confirms_nothing_is_explained():
    opposite, reused = findings(inside=-0.2), findings(method=REUSED, train=0)
    assert blocks(side_by_side([opposite]))["Verdict"]["Confirmed"] == "no, opposite"
    assert blocks(side_by_side([reused]))["Verdict"] == {
        "Finding": "cannot tell",
        "Confirmed": "no",
    }


def test_any_mapping_heads_the_columns_with_its_keys(fits):
    keyed = MappingProxyType({("y", "grant"): fits["clear"], ("y", 2): fits["null"]})
    assert etable(keyed).tables[0].header == ("", "y (grant)", "y (2)")
    assert etable(keyed, names=["A", "B"]).tables[0].header == ("", "A", "B")
    awkward = etable({(AWKWARD[0], AWKWARD[1]): fits["clear"]})
    assert "<script>" not in awkward.as_html() + awkward.as_markdown().replace("\\<", "")
    assert r"\$5" in awkward.as_latex()
