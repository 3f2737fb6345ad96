"""Files as survey tools, archives and people with spreadsheets leave them."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

from crsstat.errors import CRSError, CRSWarning
from crsstat.files import read

pytestmark = pytest.mark.filterwarnings("error")

STUDY = pd.DataFrame(
    {
        "id": range(101, 113),
        "arm": ["control", "letter"] * 6,
        "age": [23, 41, 35, 67, 52, 29, 44, 38, 61, 26, 57, 48],
        "y": [0, 1, 3, 2, 0, 3, 1, 1, 2, 3, 0, 3],
    }
)
CSV = STUDY.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)


@pytest.mark.parametrize(
    "second",
    [
        ",Response,Open-Ended Response,Response",
        ",Antwort,,",
        'ID,Which group?,"Age, in years",Votes\n{"a":1},{"a":2},{"a":3},{"a":4}',
    ],
)
def test_rows_under_the_names_are_no_respondents(opened, second):
    with pytest.warns(CRSWarning, match="labels under the column names"):
        assert opened(f"{HEADER}\n{second}\n{BODY}").equals(STUDY)


def test_wordings_over_columns_of_words(opened):
    answers = "yes,north\nno,south\n" * 3
    with pytest.warns(CRSWarning, match="labels"):
        assert len(opened(f"Q1,Q2\nWill you vote?,Where do you live?\n{answers}")) == 6


@pytest.mark.parametrize("options", [["Radio", "TV"], list("12345678")])
def test_a_question_names_all_the_columns_of_its_options(opened, options):
    top = f"id,age,Sources{',' * (len(options) - 1)}\n,,{','.join(options)}\n"
    rows = "".join(f"{100 + k},{30 + k},{','.join(options)}\n" for k in range(5))
    with pytest.warns(CRSWarning, match="labels"):
        frame = opened(top + rows)
    assert list(frame) == ["id", "age", *(f"Sources - {option}" for option in options)]
    assert frame["id"].tolist() == list(range(100, 105))


RATINGS = ["Rate - Price", "Rate - Speed"]


@pytest.mark.parametrize(
    ("top", "names"),
    [
        ("id,Rate,,Back?,Alone?\n,Price,Speed,Response,Response", ["id", *RATINGS]),
        ("Export\nid,Rate,,Back?,Alone?\n,Price,Speed,Antwort,Antwort", ["id", *RATINGS]),
        ("id,Rate,Rate,Back?,Alone?\n,Price,Speed,,", ["id", *RATINGS]),
        (",Rate,,Back?,Alone?\nid,Price,Speed,Response,Response", ["id", *RATINGS]),
        ("id,Rate,,Back?,Alone?\nid,Price,Speed,Réponse,Réponse", ["id", *RATINGS]),
        ("Age,Rate,,Back?,Alone?\nResponse,Price,Speed,Response,Response", ["Age", *RATINGS]),
        (
            "id,Rate,,Back?,Alone?\n,Response,Other,Response,Response",
            ["id", "Rate", "Rate - Other"],
        ),
    ],
)
def test_questions_over_their_items(opened, top, names):
    rows = [[900 + k, 1 + k % 5, 1 + k % 3, ["Yes", "No"][k % 2], "No"] for k in range(20)]
    with pytest.warns(CRSWarning, match="labels under the column names"):
        frame = opened("\n".join([top, *(",".join(map(str, row)) for row in rows)]))
    assert list(frame) == [*names, "Back?", "Alone?"] and frame.to_numpy().tolist() == rows


@pytest.mark.parametrize("title", ["PendingTest,wave two,", "Exported,,2025-01-03"])
def test_a_column_called_response_under_a_title(opened, title):
    with pytest.warns(CRSWarning, match="names from line 2"):
        assert list(opened(f"{title}\nid,Response,age\n1,0,50\n2,1,61\n")) == [
            "id",
            "Response",
            "age",
        ]


def test_a_first_patient_with_the_only_response(opened):
    assert len(opened("id,state,age\nP1,Response,50\nP2,Stable,61\nP3,Worse,47\n")) == 3


def test_waves_over_the_same_items(opened):
    with pytest.warns(CRSWarning, match="labels under the column names"):
        frame = opened(",Before,,After,\nid,a,b,a,b\n7,1,2,3,4\n9,4,1,2,2\n8,3,3,1,1\n")
    assert list(frame) == ["id", "Before - a", "Before - b", "After - a", "After - b"]


@pytest.mark.parametrize("row", ["100,,30,1", "100,,,", "100,letter,NA,NA"])
def test_a_respondent_with_gaps_stays_first_or_last(opened, row):
    assert len(opened(f"{HEADER}\n{row}\n{BODY}")) == len(opened(f"{CSV}{row}\n")) == 13


@pytest.mark.parametrize("row", [",letter,30,1", ",letter,,"])
def test_a_first_or_last_row_without_an_identifier_is_pointed_out(opened, row):
    for content in (f"{HEADER}\n{row}\n{BODY}", f"{CSV}{row}\n"):
        with pytest.warns(CRSWarning, match="Kept line .* no identifier"):
            assert len(opened(content)) == 13


def test_survey_monkey_with_few_respondents(opened):
    with pytest.warns(CRSWarning, match="labels"):
        assert len(opened("Respondent ID,Why\n,Open-Ended Response\n1,cost\n2,time\n")) == 2


@pytest.mark.parametrize(
    "footer",
    [
        ",,,\n,,,\n,control,,1.0\n,letter,,2.17\n",
        ",Mean,43.4,1.58\n,SD,14.2,1.24\n",
        "Mean,,43.4,1.58\nStd. dev.,,14.2,1.24\nN,,12,12\n",
        "\n,group,,mean\n,control,,1.0\n\n,letter,,2.17\n\nSource: a survey\n",
        ",Control mean,45.3,1\n,Letter mean,41.5,2.17\n",
        "\n,,43.4,1.58\n",
        "\nMittelwert,,43.4,1.58\n",
    ],
)
def test_summaries_under_the_data_are_left_out(opened, footer):
    with pytest.warns(CRSWarning, match="Left out .* below the data"):
        assert opened(CSV + footer).equals(STUDY)


@pytest.mark.parametrize(
    ("footer", "said"),
    [
        (",,43.42,1.58\n", "line 14 equals the mean of the others in 'age', 'y'"),
        (",,,1.583333\n,,,1.24\n", "line 14 equals the mean of the others in 'y'"),
        ("\n1,control,45,1\n2,letter,42,2\n", "Kept 2 rows set apart"),
    ],
)
def test_what_may_be_a_summary_is_pointed_out(opened, footer, said):
    with pytest.warns(CRSWarning, match=said):
        assert len(opened(CSV + footer)) > 12


@pytest.mark.parametrize("last", ["SD", "Max", "N", "Average"])
def test_a_level_that_sounds_like_a_statistic_stays(opened, last):
    assert opened(f"{CSV}113,{last},30,1\n")["arm"].iloc[-1] == last


def test_a_total_takes_no_data_with_it(opened):
    with pytest.warns(CRSWarning, match="Left out 1 row"):
        assert len(opened("id,a,b\n1,Y,N\n2,N,Y\n3,N,N\n4,N,Y\nTotal,,\n")) == 4


def test_clean_files_are_seldom_doubted_and_never_shortened(opened):
    rng, doubted = np.random.default_rng(0), 0
    for _ in range(200):
        n = int(rng.integers(8, 200))
        frame = pd.DataFrame(
            {
                "score": rng.normal(size=n).round(rng.integers(1, 5)),
                "item": rng.integers(1, 6, n),
                "pay": rng.lognormal(3, 1, n).round(2),
                "state": rng.choice(["SD", "NY", "TX", "OH"], n),
                "voted": rng.choice(["Y", "N"], n),
            }
        ).iloc[:, rng.permutation(5)[: rng.integers(2, 6)]]
        frame = frame.mask(rng.random(frame.shape) < rng.choice([0, 0.1])).dropna(how="all")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert len(opened(frame.to_csv(index=False))) == len(frame)
        doubted += bool(caught)
    assert doubted <= 4


@pytest.mark.parametrize("joiner", [" ", ","])
def test_tick_all_answers_stay_lists(opened, joiner):
    answers = [text.replace(" ", joiner) for text in ("101", "101 102", "102 103 999")]
    content = "arm;crops\n" + "".join(f"a;{answer}\n" for answer in answers)
    with pytest.warns(CRSWarning, match="lists of codes.*read as text"):
        assert opened(content)["crops"].tolist() == answers
    assert opened(content, thousands=joiner)["crops"].tolist() == [101, 101102, 102103999]


@pytest.mark.parametrize("answers", [["1", "1 999", "2"], ["1", "1,2", "2,3", "3"]])
def test_lists_that_read_as_numbers_are_doubted(opened, answers):
    with pytest.warns(CRSWarning, match="text='crops'"):
        opened("arm\tcrops\n" + "".join(f"a\t{answer}\n" for answer in answers))


def test_codes_of_one_length_are_lists_though_none_recurs(opened):
    with pytest.warns(CRSWarning, match="read as text"):
        assert opened('a,b\n0.5,"101,205"\n1.5,310\n')["b"].tolist() == ["101,205", "310"]


def test_plain_amounts_are_not_taken_for_lists(opened):
    assert opened("a;pay\nx;120 000\ny;135 500\n")["pay"].tolist() == [120_000, 135_500]


@pytest.mark.parametrize(
    ("sep", "written", "meant"),
    [
        ("\t", r'"She said \"no\" twice"', 'She said "no" twice'),
        (",", r'"\"Yes, \\ no\""', '"Yes, \\ no"'),
        (",", '"C:\\"', "C:\\"),
        ("\t", '"Good" service', '"Good" service'),
        ("\t", '"unfinished', '"unfinished'),
        (",", 'a 5" nail', 'a 5" nail'),
        (",", ' "a, b" ', "a, b"),
        ("§", '"a§b"', "a§b"),
        (" ", '  "a  b" ', "a  b"),
        (",", "word " * 30_000 + "end", None),
        (",", '"' + "a, b\n" * 200_000 + 'end"', "a, b\n" * 200_000 + "end"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_quoting_and_long_cells(opened, sep, written, meant):
    rows = [["id", "comment", "y"], ["1", "fine", "0"], ["2", written, "1"], ["3", "bad", "0"]]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*join lines")
        frame = opened("".join(sep.join(row) + "\n" for row in rows), sep=sep)
    assert frame["comment"].tolist() == ["fine", meant or written, "bad"]
    assert frame["y"].tolist() == [0, 1, 0]


def test_a_transcript_of_many_lines_needs_no_option(opened):
    transcript = "Well, yes; or no\n" * 40_000 + "end"
    with pytest.warns(CRSWarning, match="join lines 2 to 40,002"):
        assert opened(f'id,text\n1,"{transcript}"\n2,short\n')["text"][0] == transcript


def test_text_after_a_quotation_is_doubted_among_commas(opened):
    with pytest.warns(CRSWarning, match="line 3"):
        assert opened('a,b\nx,1\n"Good" service,2\n')["a"][1] == '"Good" service'


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda content: zipped(**{"d/a.dta": content, "__MACOSX/d/._a.dta": "", "READ.txt": ""}),
}


@pytest.mark.parametrize("suffix", PACKERS)
def test_archives(tmp_path, suffix):
    pytest.importorskip("pyreadstat")
    STUDY.to_stata(content := io.BytesIO(), write_index=False)
    path, packed = tmp_path / f"a.dta.{suffix}", PACKERS[suffix](content.getvalue())
    path.write_bytes(packed)
    assert read(path).equals(STUDY)
    path.write_bytes(packed[:-30])
    with pytest.raises(CRSError, match="cut short"):
        read(path)


def test_choosing_a_file_in_a_zip_archive(opened):
    content = zipped(**{"w/one.csv": CSV, "w/two.csv.gz": gzip.compress(b"x\n1\n")})
    assert opened(content, name="one.csv").equals(STUDY)
    assert opened(content, name="w/two.csv.gz")["x"].tolist() == [1]
    with pytest.raises(CRSError, match="name='w/one.csv'"):
        opened(content)
    with pytest.raises(CRSError, match="Did you mean 'w/one.csv'"):
        opened(content, name="w/on.csv")
    with pytest.raises(CRSError, match="OpenDocument"):
        opened(zipped(**{"mimetype": "", "content.xml": ""}))
