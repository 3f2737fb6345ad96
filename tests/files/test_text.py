import csv
import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

from crsstat.errors import CRSError, CRSWarning
from crsstat.files import read

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "town,age,pay\nZürich,34,1234.5\nBern,51,-20.25\nBern,27,7\n"
EXPECTED = {"town": ["Zürich", "Bern", "Bern"], "age": [34, 51, 27], "pay": [1234.5, -20.25, 7]}
HEADER, BODY = CLEAN.split("\n", 1)


def column(*cells, sep=","):
    return f"row{sep}x\n" + "".join(f'r{i}{sep}"{cell}"\n' for i, cell in enumerate(cells))


def values(series):
    return [None if pd.isna(value) else value for value in series]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace(",", sep) for sep in (";", "\t", "|", " ", ", ", " , ")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n", "\n \n", "\n,,\n")),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("ü", "u\u0308"),
        CLEAN.replace("1234.5", '"1,234.5"').replace("-", "−"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1\xa0234"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Wave 2\n\n" + CLEAN,
        HEADER + "\n" + BODY.replace("\n", ",\n"),
        CLEAN + "\x1a",
    ],
)
def test_ordinary_files_give_the_clean_result_without_a_warning(opened, content):
    assert opened(content).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (CLEAN.encode("cp1252"), "cp1252.*line 2.*Zürich"),
        ("Exported,2025-01-03\nBy,the office\n" + CLEAN, "line 3 and skipped 2 rows"),
        ("# one, two, three, four\n" + CLEAN, "skipped 1 row"),
        ("Place,Person,\n" + CLEAN, "line 2"),
        (f"{HEADER}\n,years,francs\n{BODY}", "units or labels"),
        (f"{HEADER}\nWhere?,How old?,Pay?\nQ1,Q2,Q3\n{BODY}", "2 rows of units"),
        (CLEAN + "Total,112,1221.25\n", "1 row of totals"),
        (CLEAN + "\nSource: a survey\n", "remarks"),
        (CLEAN.replace("Bern,27", f"{HEADER}\nBern,27"), "1 repeat of the column names"),
        (CLEAN.replace("Bern,27", "bern,27"), "1 row of 'town', reading 'bern' as 'Bern'"),
        (CLEAN.replace("-20.25", "(20.25)"), "as negative"),
    ],
)
def test_guesses_give_the_clean_result_with_a_warning_and_a_note(opened, content, said):
    with pytest.warns(CRSWarning, match=said) as caught:
        frame = opened(content)
    assert frame.to_dict("list") == EXPECTED
    assert any(note in str(caught[0].message) for note in frame.attrs["notes"])


@pytest.mark.parametrize(
    ("content", "options", "said"),
    [
        ("", {}, "empty"),
        (HEADER, {}, "no rows"),
        (",,\n,,\n", {}, "no values"),
        (BODY, {}, "header=False"),
        (CLEAN + "Basel,40", {}, "line 5.*cut short"),
        (CLEAN + "Bas", {}, "cut short"),
        (CLEAN + '"Bas', {}, "quotation mark on line 5"),
        (CLEAN.replace("Bern,51", "Bern, BE,51"), {}, "3 fields, but line 3.* has 4"),
        (CLEAN.replace("Bern,27,7", "Bern, BE,27,"), {}, "line 4"),
        ("a,b\n1,2,5\n2,3,5\n3,1,5\n", {}, "line 2"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "gzip"),
        (CLEAN.encode("utf-16")[:-1], {}, "cut short"),
        ("town,n\nМосква,1\n".encode("cp1251"), {}, "Line 2.*cp1251"),
        (bytes(range(256)), {}, "neither text"),
        ("<!DOCTYPE html>\n<p>Sign in</p>", {}, "HTML"),
        (column("1,200", "15"), {}, "'1,200' in 'x' .line 2.*decimal="),
        (column("1.200", "15", sep=";"), {}, "decimal="),
        (CLEAN, {"encoding": "klingon"}, "not an encoding"),
        (CLEAN, {"sep": ";;"}, "one character"),
        (CLEAN, {"decimal": ",", "thousands": ","}, "thousands"),
        (CLEAN, {"header": 0}, "counting from 1"),
        (CLEAN, {"header": 9}, "header=9"),
        (CLEAN, {"sheet": "data"}, "sheet= does not apply"),
        (CLEAN, {"text": iter(["town"])}, "list"),
        (CLEAN, {"text": "twon"}, "Did you mean 'town'"),
        (CLEAN, {"na_values": {"Age": 99}}, "Did you mean 'age'"),
    ],
)
def test_bad_or_ambiguous_files_are_refused(opened, content, options, said):
    with pytest.raises(CRSError, match=said):
        opened(content, **options)


def test_paths_that_are_no_file(tmp_path):
    (tmp_path / "survey.csv").write_text(CLEAN, encoding="utf-8")
    with pytest.raises(CRSError, match="Did you mean 'survey.csv'"):
        read(tmp_path / "survy.csv")
    with pytest.raises(CRSError, match="path of a file"):
        read(tmp_path)
    with pytest.raises(CRSError, match="got a DataFrame"):
        read(pd.DataFrame())


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,200", "15"], {"decimal": ","}, [1.2, 15]),
        (["1,200", "15"], {"thousands": ","}, [1200, 15]),
        (["1.200", "15"], {"thousands": "."}, [1200, 15]),
        (["1.200", "15"], {}, [1.2, 15]),
        (["1,200", "12,34,567"], {}, [1200, 1234567]),
        (["$1,200.50", "-$3", "$-4"], {}, [1200.5, -3, -4]),
        (["1.10", "2.5", "2.0", "2"], {}, [1.1, 2.5, 2, 2]),
        (["12%", "7.5 %"], {}, [12, 7.5]),
        (["1,5", "1 234"], {"decimal": ","}, [1.5, 1234]),
        (["1", "NA", "n/a", ".", "", "#N/A"], {}, [1, None, None, None, None, None]),
        (["1", "-99.0", "dk"], {"na_values": [-99, "dk"]}, [1, None, None]),
        (["007", "7", "010"], {}, ["007", "7", "010"]),
        (["12345678901234567891", "12345678901234567892"], {}, None),
        (["1.10", "1.1"], {"text": "x"}, None),
        (["Aa", "aa", "NA", "N/A"], {"text": ["x"]}, None),
        (["None", "Friend", "N/A"], {}, ["None", "Friend", None]),
        (["None", "None"], {}, None),
        (["None", "Friend"], {"na_values": {"x": "None"}}, [None, "Friend"]),
        (["TRUE", "false", ""], {}, [True, False, None]),
        (["1-5", "6-10", "1.2.10"], {}, None),
        (["market 1 2020", "1 decade 10"], {}, None),
    ],
)
def test_cells(opened, cells, options, expected):
    assert values(opened(column(*cells), **options)["x"]) == (expected or cells)


@pytest.mark.parametrize(
    ("cells", "expected", "said"),
    [
        (["ZA", "NA", "BW"], None, "Kept 'NA' in 'x' .1 row."),
        (["Kenya", "NA"], ["Kenya", None], "text='x'"),
        (["YES", "NO", "NA"], ["YES", "NO", None], "text='x'"),
        (["1", "None", "2"], [1, None, 2], "meant as zero"),
        (["1", "#REF!"], [1, None], "spreadsheet error"),
        (["1", "2", "about 3"], None, "'about 3' .first on line 4"),
        (["1.5", "2,5"], None, "mix decimal marks"),
        (["5%", "0.05"], None, "or units"),
        (["250.1", "250.10", "401.9"], [250.1, 250.1, 401.9], "the same number. Pass text='x'"),
        (["1,2", "3"], [1.2, 3], "lists"),
        (["01/02/2024", "03/04/2024"], None, "dayfirst=True"),
        (["2024-02-30", "2024-01-01"], None, "'2024-02-30' is not a date"),
        (["2024-02-03", "2024-01-01", "soon"], None, "mostly dates"),
        (["30", "41", "-99"], [30, 41, -99], "has -99 in 1 row"),
        (["1", "2", "3", "4", "10"], [1, 2, 3, 4, 10], "sum of the others"),
    ],
)
def test_doubtful_cells(opened, cells, expected, said):
    with pytest.warns(CRSWarning, match=said):
        assert values(opened(column(*cells))["x"]) == (expected or cells)


@pytest.mark.parametrize(
    ("cells", "dayfirst"),
    [
        (["2024-02-01", "2024/1/31 14:30"], None),
        (["01/02/2024", "31/01/2024 14:30:00"], None),
        (["2/1/2024 12:00 AM", "1/31/2024 2:30 PM"], None),
        (["01.02.2024", "2024-01-31T15:30+01:00"], True),
        (["01feb2024", "January 31, 2024 14:30"], None),
    ],
)
def test_dates(opened, cells, dayfirst):
    found = opened(column(*cells), dayfirst=dayfirst)["x"]
    assert found.tolist() == [pd.Timestamp(2024, 2, 1), pd.Timestamp(2024, 1, 31, 14, 30)]


@pytest.mark.parametrize("rooms", [10, 12, 120])
def test_codes_that_are_equal_as_numbers_stay_apart(opened, rooms):
    codes = [f"{school}.{room}" for school in (1, 2) for room in range(1, rooms + 1)]
    with pytest.warns(CRSWarning, match="both 1.1 and 1.10, which were read as text"):
        assert opened(column(*codes))["x"].tolist() == codes
    assert opened(column(*codes), decimal=".")["x"].tolist() == list(map(float, codes))


def test_one_column_settles_the_decimal_mark_for_another(opened):
    assert opened("a;b\n1.200;0,5\n15;2\n")["a"].tolist() == [1200, 15]
    assert opened("a;b\n1.200;0.5\n15;2\n")["a"].tolist() == [1.2, 15]


def test_missing_values_are_counted(opened):
    frame = opened("a,b\nNA,NA\n1,NA\n\n2,yes\n")
    assert frame.attrs["notes"] == [
        "Skipped 1 blank row between rows of data.",
        "Read 'NA' as missing in 3 cells (2 in 'b', 1 in 'a').",
    ]


def test_headers(opened):
    assert list(opened(BODY, header=False)) == ["V1", "V2", "V3"]
    assert opened("a,b,c\n" + CLEAN, header=2).to_dict("list") == EXPECTED
    assert list(opened(",x\n0,5\n1,6\n")) == ["V1", "x"]
    assert list(opened("#,2019,2020\na,1,2\n")) == ["#", "2019", "2020"]
    with pytest.warns(CRSWarning, match="share a name"):
        assert list(opened("x,x,x_2\n1,2,3\n")) == ["x", "x_3", "x_2"]
    with pytest.warns(CRSWarning, match="row names"):
        assert opened('"a" "b"\n"1" 5 6\n"2" 7 8\n')["a"].tolist() == [5, 7]


def test_a_named_encoding(opened):
    assert opened("town,n\nМосква,1\n".encode("cp1251"), encoding="cp1251")["town"][0] == "Москва"


def test_stray_quotes_that_swallow_a_row_are_reported(opened):
    with pytest.warns(CRSWarning, match="join lines 2 to 3"):
        opened('a,b\n"x,1\ny",2\nz,3\n')


def test_identifiers_keep_their_case(opened):
    identifiers = [f"{letter}{number}" for letter in "aA" for number in range(400)]
    with pytest.warns(CRSWarning, match="left apart"):
        assert opened(column(*identifiers))["x"].tolist() == identifiers


@pytest.mark.parametrize("seed", range(40))
def test_what_pandas_writes_is_read_back(opened, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([5, 30, 2100], p=[0.5, 0.45, 0.05]))
    words = ["a,b", "c;d", 'say "no"', "two\nlines", "tab\there", "é|ü", "#1", "=1+1", "None"]
    frame = pd.DataFrame(
        {
            "size": rng.normal(size=n) * 10.0 ** rng.integers(-8, 9),
            "count": rng.integers(-50, 50, n),
            "word": rng.choice(words, n),
            "arm": rng.choice(["treated", "control"], n),
        }
    )
    frame = frame[rng.permutation(frame.columns)[: rng.integers(2, 5)]]
    gappy = frame.columns[-1]
    frame[gappy] = frame[gappy].mask((rng.random(n) < 0.4) & (np.arange(n) != 2))
    sep, decimal = [(",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", ".")][seed % 5]
    quoting = [csv.QUOTE_MINIMAL, csv.QUOTE_ALL][seed % 2]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CRSWarning)
        found = opened(frame.to_csv(index=False, sep=sep, decimal=decimal, quoting=quoting))
    pd.testing.assert_frame_equal(found, frame, check_dtype=False, check_exact=True)


def test_random_cells_are_read_or_refused(opened):
    rng = np.random.default_rng(0)
    cells = ["1", "2.5", '"1,5"', "a", "NA", "", " ", "-", "Total", "#", "2024-01-02", "true", "01"]
    outcomes = {"read": 0, "refused": 0}
    for _ in range(150):
        rows = rng.choice(cells, (rng.integers(1, 7), rng.integers(1, 4)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CRSWarning)
            try:
                frame = opened("\n".join(map(",".join, rows)))
            except CRSError:
                outcomes["refused"] += 1
            else:
                outcomes["read"] += 1
                assert 0 < len(frame) < len(rows) and frame.columns.is_unique
    assert min(outcomes.values()) > 10
