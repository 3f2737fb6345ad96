"""The brief's words, on findings whose numbers are set by hand."""

import copy
import pickle
import re
import shutil
import subprocess
from dataclasses import replace
from itertools import takewhile

import pytest
from display_cases import CASES, findings
from matplotlib.figure import Figure

from crsstat.designs.overlap import left_out
from crsstat.display.brief import cautions, finding
from crsstat.display.brief.references import REFERENCES
from crsstat.display.brief.report import brief, write_report
from crsstat.display.brief.voice import Voice
from crsstat.display.document.blocks import Picture, Text
from crsstat.display.document.table import Table
from crsstat.display.figures import levels
from crsstat.display.section import Section
from crsstat.errors import CRSWarning, DataWarning, listing
from crsstat.methods.registry import METHODS
from crsstat.rules import RuleSet

USUAL = CASES["usual"]
pytestmark = pytest.mark.filterwarnings("ignore:Glyph", "ignore:No installed font")


def prose(blocks):
    return " ".join(block.text for block in blocks if isinstance(block, Text))


def page_one(blocks):
    return list(takewhile(lambda block: getattr(block, "role", "") != "part", blocks))


def bare(fit):
    """Without levels there is no picture, which is slow to draw."""
    return replace(fit, control_levels={})


@pytest.mark.parametrize(
    ("fit", "said"),
    [
        (USUAL, "is confirmed.* “Has savings” by 19.2 percentage .* 31.0% to 50.2%"),
        (CASES["lower"], "is confirmed.* lower .* by 20.0 .* is a rise of 6.1"),
        (findings(inside=-0.3, outside=-0.1, direction="lower"), "by 30.0 .* a fall of 10.0"),
        (CASES["dollars"], "is confirmed.* lower the average of “saver” by 300,000"),
        (CASES["given"], "is confirmed.* chosen in advance"),
        (findings(outside=0.01), "a rise of 1.0 .*, and the true effect could be zero"),
        (findings(inside=0.1), r"do not confirm .* subgroup\. Overall, .* by 7.7"),
        (findings(inside=0.14, alpha=0.01), "do not confirm"),
        (findings(inside=-0.2), "varies, but in the opposite way"),
        (findings(direction="lower"), "varies, but in the opposite way"),
        (CASES["inestimable"], "cannot tell .* too thin"),
        (CASES["empty"], "No subgroup was found.* by 6.1 percentage .* from 26.0% to 32.1%"),
        (findings("", outside=0.02), "no clear effect"),
        (findings("", train=0, method="pre-specified"), "cannot tell .* no subgroup was given"),
        (findings(event="Labour"), "the rate of “saver: Labour”"),
        (findings(event="0"), "the rate of “saver: no”"),
        (CASES["huge"], "by 3.00 billion"),
    ],
)  # fmt: skip
def test_the_finding_follows_the_evidence(fit, said):
    assert re.search(said, finding.headline(Voice(fit)))
    assert not re.search(r"\bnan\b|\d\.\d{5}", prose(brief(bare(fit))))


def test_a_frontier_that_gave_no_pick_is_not_called_a_null():
    empty = bare(CASES["empty"])
    text = prose(brief(replace(empty, counts=replace(empty.counts, validation=900))))
    assert "No subgroup is picked" in text and "No subgroup was found" not in text


def test_an_unbounded_effect_is_given_no_size():
    fit = findings(inside=0.1)
    fit.effects[["conf_low", "conf_high"]] = -float("inf"), float("inf")
    first = page_one(brief(fit))
    assert "could be of any size" in prose(first) and "percentage point" not in prose(first)
    assert not any(isinstance(block, Picture) for block in first)


def test_the_caveats_follow_the_design():
    usual, given = (prose(brief(bare(CASES[case]))) for case in ("usual", "given"))
    assert "No hidden confounding" in usual and "confounding" not in given
    assert "Rules chosen in advance" in given and "90% interval" in given
    assert "2,783 cases that had no part in choosing" in usual


@pytest.mark.parametrize(
    ("scale", "unit", "said"),
    [
        (10, "$", "by $1.92, taking it from $3.10 to $5.02"),
        (-10, "€", "by €1.92, taking it from -€3.10 to -€5.02"),
        (100, "$", "by $19.20, taking it from $31.00 to $50.20"),
        (200, "days", "by 38 days, taking it from 62 to 100 days"),
        (64_321, "$", "by $12,400, taking it from $20,000 to $32,400"),
        (0.01, "", "by 0.00192, taking it from 0.00310 to 0.00502"),
    ],
)
def test_digits_follow_the_error_and_the_unit_is_named(scale, unit, said):
    fit = findings(family="gaussian", scale=abs(scale), inside=0.1923456 * (1 if scale > 0 else -1))
    fit = replace(fit, control_levels={"subgroup": 0.3104 * scale})
    assert said in finding.headline(Voice(fit, unit))


@pytest.mark.parametrize(
    ("label", "recoded", "said"),
    [
        ("Assets ($1,000s)", False, "“Assets” by $1,920, taking it from $3,100 to $5,020"),
        ("Gain (kg)", False, "“Gain” by 1.92 kg,"),
        ("Gain (1982)", False, "“Gain (1982)” by 1.92,"),
        ("Log pay ($)", False, " by 1.92,"),
        ("Pay ($)", True, " by 1.92,"),
    ],
)
def test_only_a_sure_unit_is_taken_from_a_label(label, recoded, said):
    fit = findings(family="gaussian", scale=10, inside=0.1923456, labels={"saver": label})
    asked = replace(fit.description, recoded=recoded)
    fit = replace(fit, control_levels={"subgroup": 3.104}, description=asked)
    assert said in finding.headline(Voice(fit))


def test_the_box_names_the_people_and_carries_the_caveat():
    labels = {"age": "Age (years)", "inc": "Income ($1,000s)"}
    blocks = brief(bare(findings("age <= 50 and inc > 24.7", labels=labels)))
    (box,) = (block.text for block in blocks if getattr(block, "role", "") == "lead")
    assert "whose “Age” is at most 50 years and whose “Income” is above $24,700." in box
    assert "cause and effect only if" in box


def test_the_box_does_not_pass_off_some_rules_as_all():
    rules = " or ".join(f"(inc > {k} and age > {k} and fsize < {k})" for k in range(9))
    assert re.search("subgroup includes .* other members", finding.headline(Voice(findings(rules))))


def test_a_searchs_unconfirmed_subgroup_is_not_pictured():
    first = page_one(brief(findings(inside=0.1)))
    (picture,) = (block for block in first if isinstance(block, Picture))
    assert picture.description.startswith("Everyone: ") and "may still differ" in prose(first)


def test_a_warning_keeps_its_plain_sentence_wherever_it_goes():
    voice = Voice(findings(labels={"age": "Age {now}"}))
    warning = DataWarning.note("Cause. Remedy.", plain="For {arms}, 'age' is {odd}.")
    for moved in (
        pickle.loads(pickle.dumps(warning)),
        copy.deepcopy(warning),
        CRSWarning.note(warning),
        warning.prefixed("For the arm 'a': "),
    ):
        said = cautions.for_reader(moved, voice)
        assert said == "For the treated and the untreated, “Age {now}” is {odd}."
        assert moved.kind is DataWarning
    assert not cautions.for_reader(DataWarning.note("For the analyst.", plain=""), voice)
    assert cautions.for_reader(DataWarning.note("Cause. Remedy."), voice) == "Cause."


def test_a_label_with_both_kinds_of_quote_gets_no_backslash():
    assert listing(['The teacher\'s "quality"', "it's", 2]) == (
        """'The teacher's "quality"', "it's", 2"""
    )


def test_a_warnings_remedy_is_left_to_the_appendix():
    warning = CRSWarning.note(
        "No overlap in 1,200 of 9,000 rows: only one arm occurs. Refit without them.",
        plain=left_out(1200),
    )
    blocks = brief(bare(findings(warnings=(warning, "Something new. Refit."))))
    first = prose(page_one(blocks))
    assert "nothing about 1,200 of the cases" in first and "Something new." in first
    assert "Refit" not in first and warning.text in prose(blocks)


def test_rounded_levels_differ_by_the_stated_effect():
    for control in (0.13049, 0.13051, 0.1):
        fit = replace(findings(inside=0.19249), control_levels={"subgroup": control})
        size, before, after = re.findall(r"\d+\.\d", finding.headline(Voice(fit)))[:3]
        assert float(after) - float(before) == pytest.approx(float(size))


def test_an_impossible_rate_is_not_shown():
    fit = replace(USUAL, control_levels={"subgroup": 0.9, "rest": -0.05})
    assert "%" not in finding.headline(Voice(fit))
    assert not any(isinstance(block, Picture) for block in brief(fit))


def test_an_interval_that_excludes_zero_is_not_rounded_to_it():
    fit = findings(family="gaussian", scale=200, inside=0.0612345 + 0.0696)
    assert finding.interval(Voice(fit), "difference") == "95% interval 0.2 to 28"


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ("marr == 1", "Is married: yes"),
        ("marr != 1", "Is married: no"),
        ("marr <= 0.5", "Is married: no"),
        ("marr > 0", "Is married: yes"),
        ("stay > 1", "Stay: above 1 day"),
        ("owns == False", "owns: no"),
        ("fsize == 1", "fsize: 1"),
        ("sex == 1", "sex: 1"),
        ("a > 25000 and a <= 30000", "a: above 25,000 and at most 30,000"),
        ("a < 3 and b is missing", "a: below 3, and b: not recorded"),
        ('b not in ["x", "y"]', "b: neither “x” nor “y”"),
        ('b in ["x", "y", "z"]', "b: “x”, “y” or “z”"),
        ('d <= "2020-01-31"', "d: on or before 2020-01-31"),
    ],
)  # fmt: skip
def test_conditions_are_said_in_words(rule, words):
    fit = findings(labels={"marr": "Is married", "stay": "Stay (days)"}, yes_no=("marr", "sex"))
    assert Voice(fit).rules(RuleSet(rule)) == words


def test_a_label_is_only_quoted_or_put_before_a_colon():
    labels = {name: f"Did {name} today" for name in ("saver", "e401k", "inc", "age", "w", "town")}
    text = prose(brief(findings(labels=labels, weights="w", cluster="town")))
    uses = re.findall(r"(.)Did \w+ today(.)", text)
    assert len(uses) > 10 and all(use == ("“", "”") or use[1] == ":" for use in uses)


@pytest.mark.parametrize("method", [*METHODS, "mine"])
def test_the_methods_credit_what_ran(method):
    authors = {"vtc": "Foster", "vtr": "Foster", "sides": "Lipkovich", "quint": "Dusseldorp"}
    text = prose(brief(bare(findings(method=method))))
    for author in ("Wang", *authors.values()):
        expected = method != "mine" and author == authors.get(method, "Wang")
        (full,) = (entry for short, entry in REFERENCES.items() if short.startswith(author))
        assert (author in text) == (full in text) == expected


def test_failed_checks_and_warnings_are_on_page_one_and_tables_are_not():
    checks = [Section("Diagnostics", "Gaps.", failure="Balance failed.")]
    blocks = brief(findings(warnings=("Poor overlap.",)), checks)
    first = page_one(blocks)
    assert prose(first).endswith("Balance failed. Poor overlap.")
    assert "γ" not in prose(first) and sum(isinstance(b, Picture) for b in first) == 1
    assert [b.text for b in blocks if getattr(b, "role", "") == "part"] == [
        "Methods", "Technical appendix",
    ]  # fmt: skip
    assert "Poor overlap" not in prose(blocks[len(first) :])


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="pdftotext is not installed")
@pytest.mark.parametrize("many", [3, 12])
def test_a_crowded_first_page_still_fits_and_loses_nothing(many, tmp_path):
    pytest.importorskip("typst")
    labels = {name: f"Answered question {name} of the survey with a number" for name in "abc"}
    rules = " or ".join(f"(a > {k} and b > {k} and c < {k})" for k in range(many))
    warnings = tuple(
        f"Fault {k} was seen. {'Do this to mend it. ' * 15}End {k}." for k in range(many)
    )
    blocks = brief(findings(rules, warnings=warnings, labels=labels))
    path = write_report(blocks, tmp_path / "brief.pdf")
    pages = subprocess.check_output(["pdftotext", path, "-"]).decode().split("\f")
    assert "Fault 0" in pages[0] and pages[1].startswith("Methods")
    assert all(part in prose(blocks) for part in (*warnings, f"Rule {many}."))


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="pdftotext is not installed")
def test_a_tall_picture_does_not_leave_its_page_blank(tmp_path):
    pytest.importorskip("typst")
    table = Table(["Group", "Effect"], [["  Level", "1"]] * 20, sections={0: "Variable"})
    tall = Section("Groups", "Many.", [table], draw=lambda ax: None, height=8.5)
    path = write_report(brief(bare(USUAL), [tall]), tmp_path / "brief.pdf")
    pages = subprocess.check_output(["pdftotext", path, "-"]).decode().split("\f")
    assert all(text in pages[2] for text in ("Technical appendix", "Variable", "Level"))


@pytest.mark.parametrize(("values", "bars"), [((-2.0, 5.0), True), ((480.0, 490.0), False)])
def test_the_picture_draws_the_levels_that_it_names(values, bars):
    group = levels.Group("All", values, [str(value) for value in values], "Effect")
    ax = levels.levels_figure([group], ["Without", "With"], Figure().add_subplot())
    drawn = [bar.get_width() for bar in ax.patches] or [line.get_xdata()[0] for line in ax.lines]
    assert tuple(drawn) == values and bool(ax.patches) == bars
    assert ax.get_xlim()[0] < values[0] < values[1] < ax.get_xlim()[1]
