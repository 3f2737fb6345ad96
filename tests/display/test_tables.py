import code
import html
import io
import re
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from display_cases import AWKWARD, CASES, findings

from crsstat.display.document import formatting
from crsstat.display.document.table import Table
from crsstat.display.pages.etable import side_by_side
from crsstat.display.pages.summary import summarise
from crsstat.display.section import Section
from crsstat.display.summary import Summary
from crsstat.display.writers import to_markdown
from crsstat.errors import CRSError

USUAL = CASES["usual"]


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(re.sub("<style>.*?</style>", "", source))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def columns(line):
    return pytest.importorskip("wcwidth").wcswidth(line)


def row(text, start):
    return next(line for line in text.splitlines() if line.lstrip().startswith(start)).split()


def test_summary_prints_the_numbers_it_was_given():
    text = summarise(USUAL).as_text()
    assert " ".join(row(text, "Rest")) == "Rest 22.5 6.1 2.2 [1.8, 10.4]"
    assert row(text, "γ2")[4:6] == ["0.577", "0.190"]
    assert row(text, "or age")[-3:] == ["25.1%", "21.4", "(4.0)"]
    for expected in ("Income ($000) > 28", "12 rows"):
        assert expected in text


@pytest.mark.parametrize(
    ("case", "present", "absent"),
    [
        ("empty", "None: everyone", "Difference"),
        ("inestimable", "cannot be estimated", "nan"),
        ("given", "[90% CI]", "train"),
        ("lower", "the lowest effect", "nan"),
        ("tiny", "1.92e-7", "0.000"),
        ("dollars", "-300,000", "e5"),
        ("huge", "-3.00e9", "000000"),
    ],
)
def test_unusual_fits_read_well(case, present, absent):
    text = summarise(CASES[case]).as_text()
    assert present in text
    assert absent not in text


@pytest.mark.parametrize("power", range(-9, 13))
def test_printed_effects_are_accurate_and_fit_on_any_scale(power):
    fit = findings(family="gaussian", scale=3.7 * 10.0**power, inside=-0.31)
    text = summarise(fit).as_text()
    printed = float(row(text, "Rest")[2].replace(",", ""))
    truth = fit.effects.loc["rest"]
    assert abs(printed - truth.estimate) < truth.std_error / 20
    assert max(map(len, text.splitlines())) <= 80
    assert text.count("std err") == 2


def test_random_tables_fit_80_columns_and_lose_nothing():
    random = np.random.default_rng(0)
    for _ in range(60):
        align = "l" + "".join(random.choice(list("lrc"), random.integers(0, 9)))
        cells = [
            ["".join(random.choice(list("ab 北é<"), random.choice([0, 3, 9, 120]))) for _ in align]
            for _ in range(3)
        ]
        text = Summary("", [Table(cells[0], cells[1:], align)]).as_text()
        assert max(map(columns, text.splitlines())) <= 80
        assert text.count("北") >= str(cells).count("北")


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp932"])
def test_a_narrow_console_gets_text_that_it_can_print(encoding, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", console)
    summarise(CASES["awkward"]).show()
    console.seek(0)
    lines = console.read().splitlines()
    assert any(line.lstrip().startswith(("gamma2", "γ2")) for line in lines)
    assert max(map(columns, lines)) <= 80


def test_html_keeps_names_as_text_and_away_from_mathjax():
    page = Page(summarise(CASES["awkward"]).as_html())
    assert "script" not in page.tags
    assert all(name in "".join(page.texts) for name in AWKWARD)
    assert all(len(text) == 1 for text in page.texts if "$" in text or "\\" in text)


def test_markdown_renders_back_to_the_same_text():
    parser = pytest.importorskip("markdown_it").MarkdownIt().enable(["table", "strikethrough"])
    random = np.random.default_rng(1)
    letters = list("ab1 <>=![]()*_`\\|$&#;:~-+./")
    names = AWKWARD + ["".join(random.choice(letters, 7)).strip() or "a" for _ in range(300)]
    for name in names:
        page = Page(parser.render(Summary("", [Table(["h"], [[name]])], [name]).as_markdown()))
        assert page.tags == {"table", "thead", "tbody", "tr", "th", "td", "p"}, name
        assert [text for text in page.texts if text.strip()] == ["h", name, name]
    assert html.unescape(to_markdown.escape("age <= 45")) == "age <= 45"


def test_control_characters_are_spelt_out():
    assert Table(["a\nb"], [["\x1b[31m\u202e"]]).rows == (("\\x1b[31m\\u202e",),)


def test_a_ragged_table_is_refused():
    with pytest.raises(CRSError, match="2 headings"):
        Table(["a", "b"], [["1"]])


def test_a_prompt_does_not_echo_what_was_just_shown(capsys, monkeypatch):
    monkeypatch.setattr(sys, "displayhook", sys.__displayhook__)
    prompt = code.InteractiveConsole({"s": summarise(USUAL)})
    for line, times in [
        ("s.show()", 1),
        ("s", 1),
        ("t = s.show()", 1),
        ("print(repr(s.show()))", 2),
    ]:
        prompt.push(line)
        assert capsys.readouterr().out.count("Causal Rule Set") == times, line


def test_a_notebook_shows_the_summary_once_a_cell():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    setup = (
        f"import sys; sys.path[:0] = {sys.path!r}\n"
        "from crsstat.display.summary import Summary\n"
        "def summary(): return Summary('Title').show()"
    )
    sources = [setup, "summary()", "s = Summary('Title'); s", "s.show()", "s", "t = summary()", "t"]
    book = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(s) for s in sources])
    nbclient.execute(book)
    for cell in book.cells[1:]:
        assert [set(output.data) for output in cell.outputs] == [{"text/html", "text/plain"}]


def test_a_section_prints_as_a_summary():
    section = Section("Balance", "Arms are alike.", [Table(["x"], [["age"]])], ["A note."])
    assert re.findall(r"\w[\w .]*", section.summary().as_text()) == [
        "Balance", "Arms are alike.", "x", "age", "A note.",
    ]  # fmt: skip


def test_shares_and_p_values_do_not_round_to_certainty():
    assert [formatting.percent(x) for x in (0, 1e-5, 1 - 1e-5, 1)] == [
        "0.0%", "<0.1%", ">99.9%", "100.0%",
    ]  # fmt: skip
    assert [formatting.p_value(p) for p in (0, 0.001, float("nan"))] == ["<0.001", "0.001", "n/a"]


def test_side_by_side_has_a_column_for_each_fit():
    text = side_by_side([USUAL, CASES["lower"], CASES["empty"]], names=["A", "B", "C"]).as_text()
    assert row(text, "ATE, subgroup")[2:] == ["0.192***", "-0.200***"]
    assert row(text, "ATE, overall")[2:] == ["0.114***", "-0.043*", "0.061***"]
    assert row(text, "C ")[1:] == ["No", "subgroup", "found"]
    assert text.count("12 rows with") == 1
    assert "Intercept" not in text


def test_side_by_side_options():
    fits = [USUAL, findings(warnings=("Poor overlap.",))]
    text = side_by_side(
        fits, keep=["gamma", "inc"], drop="gamma1", labels={"inc": "Pay"}, digits=2,
        stars=(0.1,), notes="My note.",
    ).as_text()  # fmt: skip
    assert row(text, "γ0")[2:] == ["0.41*", "0.41*"]
    assert row(text, "Pay")[1] == "4.0e-4*"
    assert all(
        part in text for part in ("* p < 0.1.", "My note.", "(2): Poor overlap.", "Pay > 28")
    )
    assert not any(part in text for part in ("γ1", "ATE", "12 rows with"))
    assert "*" not in side_by_side(fits, stars=False).as_text()


def test_many_fits_continue_in_further_panels():
    text = side_by_side(list(CASES.values())).as_text()
    assert max(map(columns, text.splitlines())) <= 80
    assert text.count("γ0 Treatment") > 1
    assert "-3.00e9***" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ["a", "b"]}, "2 names for 1 fit"),
        ({"keep": "gama2"}, "Did you mean 'gamma2'"),
        ({"drop": "."}, "leave no terms"),
        ({"digits": -1}, "digits"),
        ({"stars": (5,)}, "stars"),
        ({"labels": ["a"]}, "labels"),
    ],
)
def test_side_by_side_names_a_bad_argument(options, message):
    with pytest.raises(CRSError, match=message):
        side_by_side([USUAL], **options)


@pytest.mark.parametrize("form", ["text", "html", "latex", "markdown"])
def test_a_table_with_no_rows_keeps_its_headings(form):
    assert "Gap" in getattr(Summary("", [Table(["Term", "Gap"], [])]), f"as_{form}")()


def test_tabulate_lines_up_wide_letters_and_draws_the_breaks():
    table = Table(["Town", "Rows"], [["北京市", "1,204"], ["Ærø", "7"], ["All", "007"]], breaks=[2])
    summary = Summary("", [table])
    lines = summary.as_text().splitlines()
    assert set(map(columns, lines)) == {80} and lines[4] == "-" * 80 and lines[5].endswith(" 007")
    latex = [" ".join(line.split()) for line in summary.as_latex().splitlines()]
    assert latex[latex.index(r"All & 007 \\") - 1] == r"\midrule" and latex.count(r"\midrule") == 2
    (ruled,) = (line for line in summary.as_html().splitlines()[1:] if "crs-break" in line)
    assert ">All<" in ruled and 'text-align: right;">' in ruled
