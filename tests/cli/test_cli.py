"""The command line, against the library calls that it stands for."""

import csv
import inspect
import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import crsstat
from crsstat.cli import commands, flags

ROOT = Path(__file__).parents[2]
FORMULA = "y ~ age + region | arm"
ARMS = ["--treated", "letter", "--control", "nothing"]
RULE = 'age > 45 and region == "Süd"'
AWKWARD = ["=1+1", "@SUM(A1)", "-2+3", "007", "1.10", "n/a", "北京", 'a "b", c', "x\ny", "-5"]


@pytest.fixture(scope="module")
def people():
    rng, n = np.random.default_rng(0), 900
    data = pd.DataFrame(
        {
            "age": rng.integers(18, 80, n),
            "region": rng.choice(["Nord", "Süd"], n),
            "arm": rng.choice(["letter", "call", "nothing"], n),
            "w": rng.integers(1, 4, n),
            "village": rng.integers(0, 90, n),
        }
    )
    effect = 0.55 * (data["age"] > 45) * (data["arm"] != "nothing")
    return data.assign(y=(rng.random(n) < 0.25 + effect).astype(int))


@pytest.fixture(scope="module")
def fit(people):
    return crsstat.crs(FORMULA, people, rules=RULE, treated="letter", control="nothing")


@pytest.fixture(autouse=True)
def folder(people, fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    people.to_csv("people.csv", index=False)
    fit.save("fit.json")
    new = people[["age", "region"]].head(len(AWKWARD)).assign(**{"=note": AWKWARD})
    new.to_csv("new.csv", index=False)


@pytest.fixture
def run(capsys):
    def run(*words):
        try:
            status = commands.main(words)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def start(*words, **environment):
    return subprocess.Popen(
        [sys.executable, "-m", "crsstat", *words],
        env=os.environ | {"PYTHONPATH": str(ROOT), **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def rows(text, sep=","):
    return list(csv.reader(io.StringIO(text), delimiter=sep))


def test_version_and_help(run):
    assert run("--version") == (0, f"crsstat {crsstat.__version__}\n", "")
    for words in ([], ["fit", "-h"], ["predict", "-h"], ["frontier", "-h"], ["demo", "-h"]):
        status, out, _ = run(*words)
        assert status == 0 and out.startswith("usage: crsstat")


def test_every_keyword_has_a_flag():
    objects = "outcome_learner", "propensity_learner"

    def keywords(function):
        return set(inspect.signature(function).parameters) - {"formula", "data", "path", *objects}

    assert keywords(crsstat.crs) == set(flags.FIT | flags.ANALYSIS)
    assert keywords(crsstat.read) == set(flags.READING)
    assert keywords(crsstat.policy) - {"options"} <= set(flags.POLICY | flags.ANALYSIS)


def test_fit_is_crs(run, people):
    options = "--treated letter --treated call --weights w --cluster village --test 0.4 --seed 3"
    more = "--max-rules 1 --alpha 0.1 --labels age=Age --save out.json --report out.md --title Hi"
    status, out, err = run("fit", "people.csv", FORMULA, *options.split(), *more.split())
    expected = crsstat.crs(
        FORMULA, people, treated=["letter", "call"], weights="w", cluster="village", test=0.4,
        seed=3, max_rules=1, alpha=0.1, labels={"age": "Age"},
    )  # fmt: skip
    assert (status, out, err) == (0, f"{expected}\n", "Wrote out.json\nWrote out.md\n")
    assert crsstat.load("out.json").rules == expected.rules
    assert Path("out.md").read_text("utf-8").startswith("# Hi")


def test_reading_flags_and_checks(run, people):
    coded = people.assign(age=people["age"].mask(people.index < 7, -99))
    coded.to_csv("coded.txt", sep="\t", index=False, encoding="cp1250")
    options = "--sep tab --encoding cp1250 --header 1 --na-values age=-99 --missing drop"
    checks = "--diagnostics --stability 2 --sensitivity"
    status, out, err = run(
        "fit", "coded.txt", FORMULA, *ARMS, "--rules", RULE, *options.split(), *checks.split()
    )
    assert (status, err) == (0, "")
    assert "Read '-99' as missing in 7 cells" in out
    assert all(word in out for word in ("Hotelling", "Stability", "Sensitivity"))


def test_each_warning_is_said_once(run, people):
    people.assign(age=people["age"].mask(people.index < 7, -99)).to_csv("coded.csv", index=False)
    status, out, err = run("fit", "coded.csv", FORMULA, *ARMS, "--rules", "age > 77")
    said = " ".join((out + err).split())
    assert status == 0
    assert said.count("may be too narrow") == 1
    assert said.count("'age' has") == 1
    assert "CRSWarning" not in said and ".py" not in said


@pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")
def test_frontier(run, people):
    options = "--methods effect --budget 0.6 --table curve.csv --save pick.json"
    status, out, _ = run("frontier", "people.csv", FORMULA, *ARMS, *options.split())
    curve = crsstat.frontier(FORMULA, people, treated="letter", control="nothing")
    assert (status, out) == (0, f"{curve}\n\n{crsstat.load('pick.json')}\n")
    assert crsstat.load("pick.json").rules == curve.pick(budget=0.6).rules
    pd.testing.assert_frame_equal(pd.read_csv("curve.csv"), curve.table, check_dtype=False)


def test_predict_adds_membership_and_effect(run, people, fit):
    status, out, err = run("predict", "fit.json", "people.csv", "--effect")
    scored = pd.read_csv(io.StringIO(out))
    inside = (people["age"] > 45) & (people["region"] == "Süd")
    assert (status, err) == (0, f"In the subgroup: {inside.sum()} of 900 rows.\n")
    pd.testing.assert_frame_equal(scored[people.columns], people)
    assert scored[".subgroup"].tolist() == inside.astype(int).tolist()
    np.testing.assert_allclose(scored[".effect"], fit.predict(type="effect"))


def test_predict_copies_cells_as_written(run):
    written = "age;region;pay\n50;Süd;1.250,50\n99;süd;n/a\n60;Süd;12\n"
    Path("raw.csv").write_text(f"Applicants\n\n{written}", encoding="utf-8")
    _, out, err = run("predict", "fit.json", "raw.csv", "--na-values", "age=99")
    assert [row[:-1] for row in rows(out)] == rows(written, ";")
    assert [row[-1] for row in rows(out)] == [".subgroup", "1", "0", "1"]
    assert "Read '99' as missing" in err


def test_text_is_no_formula_in_a_csv_file(run):
    _, _, err = run("predict", "fit.json", "new.csv", "--output", "out.tsv")
    notes = [row[2] for row in rows(Path("out.tsv").read_text("utf-8"), "\t")]
    assert notes == ["'=note", "'=1+1", "'@SUM(A1)", "'-2+3", *AWKWARD[3:]]
    assert "apostrophe before the text of 4 cells" in err
    assert Path("out.tsv").read_bytes().startswith(b"\xef\xbb\xbf")
    _, out, _ = run("predict", "fit.json", "new.csv", "--verbatim")
    assert [row[2] for row in rows(out)] == ["=note", *AWKWARD]


def test_a_workbook_keeps_text_and_numbers(run, people):
    run("predict", "fit.json", "new.csv", "--output", "out.xlsx")
    sheet = openpyxl.load_workbook("out.xlsx").active
    assert [cell.value for cell in sheet["C"]] == ["=note", *AWKWARD[:-1], -5]
    assert {cell.data_type for cell in sheet["C"][:-1]} == {"s"}
    assert [cell.value for cell in sheet["A"][1:]] == people["age"].head(10).tolist()


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_typed_cells_survive(run, suffix):
    typed = pd.DataFrame({"age": [50, 30], "region": "Süd", "share": [0.1 + 0.2, np.nan]})
    typed = typed.assign(day=pd.to_datetime(["2024-01-31", "2024-02-01"]), kids=[True, False])
    getattr(typed, {"xlsx": "to_excel", "parquet": "to_parquet"}[suffix])(
        f"in.{suffix}", index=False
    )
    for name in ("out.xlsx", "out.csv"):
        assert run("predict", "fit.json", f"in.{suffix}", "--output", name)[0] == 0
        expected = typed.assign(**{".subgroup": [1, 0]})
        pd.testing.assert_frame_equal(crsstat.read(name), expected, check_dtype=False)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["fit", "peple.csv", FORMULA], 1, "Did you mean 'people.csv'?"),
        (["fit", "people.csv", "y ~ age"], 1, "names no treatment"),
        (["fit", "people.csv", FORMULA], 1, "On the command line: --treated, --control."),
        (["fit", "people.csv", FORMULA, "--seed", "x"], 2, "--seed"),
        (["fit", "people.csv", FORMULA, "--labels", "age"], 2, "COLUMN=WORDS"),
        (["fit", "people.csv", FORMULA, "--na-values", "a=1", "--na-values", "2"], 1, "every"),
        (["fit", "people.csv"], 2, "FORMULA"),
        (["frontier", "people.csv", FORMULA, "--save", "a.json"], 1, "--budget"),
        (["predict", "people.csv", "fit.json"], 1, "not a saved fit"),
    ],
)
def test_an_error_is_one_line(run, words, status, message):
    returned, out, err = run(*words)
    assert (returned, out, err.count("\n")) == (status, "", 1)
    assert err.startswith("crsstat: error: ") and message in err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "people.csv", FORMULA, "--report", "nowhere/a.html"], "does not exist"),
        (["fit", "people.csv", FORMULA, "--report", "a.txt"], "report's format"),
        (["fit", "people.csv", FORMULA, "--report", "a.docx"], "pip install python-docx"),
        (["fit", "people.csv", FORMULA, "--save", "./people.csv"], "overwrite FILE"),
        (["fit", "people.csv", FORMULA, "--save", "a.md", "--report", "a.md"], "overwrite"),
        (["predict", "fit.json", "people.csv", "--output", "link.csv"], "overwrite FILE"),
        (["predict", "fit.json", "people.csv", "--output", "a.dta"], "table's format"),
    ],
)
def test_outputs_are_checked_before_any_work(run, monkeypatch, words, message):
    os.link("people.csv", "link.csv")
    monkeypatch.setitem(sys.modules, "docx", None)
    monkeypatch.setattr(commands, "read", lambda *_, **__: pytest.fail("the data was read"))
    status, _, err = run(*words)
    assert status == 1 and message in err


def test_an_ascii_console():
    with start(
        "fit", "people.csv", FORMULA, *ARMS, "--rules", RULE, PYTHONIOENCODING="ascii"
    ) as job:
        out, err = job.communicate()
    assert (job.returncode, err) == (0, b"")
    assert b"gamma2" in out and out.isascii()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes and signals")
class TestBeingStopped:
    def test_a_closed_pipe_is_quiet(self):
        with start("predict", "fit.json", "people.csv") as job:
            job.stdout.close()
            assert (job.stderr.read(), job.wait()) == (b"", 141)

    def test_ctrl_c_keeps_the_fit(self):
        words = ["fit", "people.csv", FORMULA, *ARMS, "--save", "a.json", "--stability", "500"]
        # A test run in the background ignores Ctrl-C, and its children would inherit that.
        inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
        with start(*words) as job:
            signal.signal(signal.SIGINT, inherited)
            assert job.stderr.readline() == b"Wrote a.json\n"
            job.send_signal(signal.SIGINT)
            out, err = job.communicate()
        assert (job.returncode, err) == (130, b"crsstat: interrupted\n")
        assert b"Causal Rule Set" in out


def test_the_unit_reaches_the_brief(tmp_path, capsys):
    rows = "".join(f"{row % 2},{row % 7 + 30 * (row % 2)}\n" for row in range(200))
    (data := tmp_path / "pay.csv").write_text(f"t,pay\n{rows}")
    call, brief = ["fit", str(data), "pay ~ 1 | t", "--rules", "", "--unit", "$"], tmp_path / "a.md"
    assert commands.main(call) == 1 and "Add --report" in capsys.readouterr().err
    assert commands.main([*call, "--report", str(brief)]) == 0
    assert r"by \$30.0" in brief.read_text(encoding="utf-8")


def test_each_outcome_takes_its_own_direction_and_event(people, run):
    data = people.assign(pay=np.where(people.w > 1, ">=50K", "<50K"))
    data.to_csv("two.csv", index=False)
    formula, options = "y + pay ~ age | arm", {"treated": "letter", "control": "nothing"}
    own = {"direction": {"y": "lower"}, "event": {"pay": "<50K", "y": 0}}
    expected = crsstat.crs(formula, data, rules="age > 45", **options, **own)
    words = ["fit", "two.csv", formula, *ARMS, "--rules", "age > 45", "--save", "two.json"]
    assert run(*words, "--direction=y=lower", "--event=pay=<50K", "--event=y=0")[0] == 0
    for name, member in crsstat.load("two.json").items():
        assert member._findings.description == expected[name]._findings.description
        assert member.ate == pytest.approx(expected[name].ate)
    for wrong in (["--direction=z=lower"], ["--event=pay=<50K", "--event=1"]):
        status, _, error = run(*words, *wrong)
        assert status == 1 and "The outcomes are 'y', 'pay'" in error
    assert run("subgroups", "two.csv", "pay ~ age | arm", *ARMS, "--event", ">=50K")[0] == 0
