import datetime
import decimal
import gzip
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from crsstat.errors import CRSError, CRSWarning
from crsstat.files import read

openpyxl = pytest.importorskip("openpyxl")
pyreadstat = pytest.importorskip("pyreadstat")
for library in ("pyarrow", "python_calamine", "rdata", "xlrd"):
    pytest.importorskip(library)

pytestmark = pytest.mark.filterwarnings("error::crsstat.errors.CRSWarning")

FILES = Path(__file__).parent
TABLE = [["arm", "score"], ["a", 1.234], ["b", 2]]


def as_lists(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("list")


def workbook(folder, merge=None, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        if merge:
            sheet.merge_cells(merge)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def test_excel_cells_keep_their_types(tmp_path):
    rows = [
        ["Survey"],
        [],
        [None, "zip", "pay", "day", "member"],
        [None, "01067", 1.234, datetime.date(2024, 1, 2), True],
        [None, 80331, "2,5", None, False],
    ]
    assert as_lists(read(workbook(tmp_path, data=rows))) == {
        "zip": ["01067", "80331"],
        "pay": [1.234, 2.5],
        "day": [pd.Timestamp(2024, 1, 2), None],
        "member": [True, False],
    }


def test_choosing_a_sheet(tmp_path):
    frame = read(workbook(tmp_path, about=[["Read me"]], data=TABLE))
    assert frame["score"].tolist() == [1.234, 2] and "'data'" in frame.attrs["notes"][0]
    path = workbook(tmp_path, wave1=TABLE, wave2=TABLE[:2])
    assert len(read(path, sheet="wave2")) == 1
    for sheet, said in [(None, "'wave1', 'wave2'.*sheet="), ("Wave 2", "'wave2'"), (0, "name")]:
        with pytest.raises(CRSError, match=said):
            read(path, sheet=sheet)
    with pytest.raises(CRSError, match="no values"):
        read(workbook(tmp_path))


def test_merged_cells_fill_their_rows(tmp_path):
    assert read(workbook(tmp_path, merge="A2:A3", data=TABLE))["arm"].tolist() == ["a", "a"]


def test_formulas_without_results_are_reported(tmp_path):
    with pytest.warns(CRSWarning, match="no result for 1 formula"):
        read(workbook(tmp_path, data=[*TABLE, ["c", "=B2+B3"]]))


def test_xls_equals_the_csv_it_was_saved_from():
    pd.testing.assert_frame_equal(read(FILES / "survey.xls"), read(FILES / "survey.csv"))


def test_stata(tmp_path):
    frame = pd.DataFrame(
        {
            "health": [3, 1, 2, "d"],
            "age": [20, 89, 45, 33],
            "arm": [0, 1, 1, 0],
            "town": ["Ayr ", "", "NA", "Ayr"],
        }
    )
    labels = {
        "health": {1: "poor", 2: "fair", 3: "good", 4: "unused", "d": "DK"},
        "age": {89: "89 or older"},
        "arm": {0: "Postcard", 1: "Letter"},
    }
    path = tmp_path / "survey.dta"
    pyreadstat.write_dta(
        frame,
        str(path),
        column_labels={"age": "Age in years"},
        variable_value_labels=labels,
        missing_user_values={"health": ["d"]},
    )
    found = read(path)
    assert as_lists(found) == {
        "health": ["good", "poor", "fair", None],
        "age": [20, 89, 45, 33],
        "arm": ["Postcard", "Letter", "Letter", "Postcard"],
        "town": ["Ayr", None, "NA", "Ayr"],
    }
    assert found["health"].cat.categories.tolist() == ["poor", "fair", "good"]
    assert found.attrs["labels"] == {"age": "Age in years"}
    assert found.attrs["ones"] == {"arm": "Letter"}
    assert "1 cell (1 in 'health')" in found.attrs["notes"][-1]
    assert read(path, value_labels=False)["arm"].tolist() == [0, 1, 1, 0]
    assert as_lists(read(path, na_values={"health": ["fair", 3]}))["health"][:3] == [
        None,
        "poor",
        None,
    ]
    zipped = tmp_path / "survey.DTA.gz"
    zipped.write_bytes(gzip.compress(path.read_bytes()))
    pd.testing.assert_frame_equal(read(zipped), found)


def test_stata_floats_and_dates(tmp_path):
    days = pd.to_datetime(["1950-03-04", None])
    frame = pd.DataFrame({"share": np.float32([0.1, 123456792]), "day": days})
    frame.to_stata(tmp_path / "a.dta", write_index=False, convert_dates={"day": "td"})
    expected = {"share": [0.1, 123456792], "day": [days[0], None]}
    assert as_lists(read(tmp_path / "a.dta")) == expected


def test_spss(tmp_path):
    frame = pd.DataFrame(
        {
            "trust": [1, 2, 3, 8, 9],
            "hours": [10, 20, 35, 50, 98],
            "party": [1, 2, 3, 4, 4],
            "sex": ["m", "f", "x", "f", "m"],
        }
    )
    pyreadstat.write_sav(
        frame,
        str(tmp_path / "a.sav"),
        variable_value_labels={
            "trust": {1: "low", 2: "some", 3: "high", 9: "Refused"},
            "hours": {98: "Don't know"},
            "party": {1: "Red", 2: "Other", 3: "Other"},
            "sex": {"m": "man", "f": "woman"},
        },
        missing_ranges={"trust": [{"lo": 8, "hi": 9}], "sex": ["x"]},
        variable_measure={"trust": "ordinal"},
    )
    with pytest.warns(CRSWarning, match=r"(?s)na_values=\{'hours': \[98\]\}.*no label for 4"):
        found = read(tmp_path / "a.sav")
    assert as_lists(found) == {
        "trust": ["low", "some", "high", None, None],
        "hours": [10, 20, 35, 50, 98],
        "party": ["Red", "Other (2)", "Other (3)", "4", "4"],
        "sex": ["man", "woman", None, "woman", "man"],
    }
    assert found["trust"].cat.ordered and not found["party"].cat.ordered


def test_parquet(tmp_path):
    frame = pd.DataFrame(
        {
            "pay": [decimal.Decimal("1.50"), None],
            "day": [datetime.date(2024, 1, 2), None],
            "member": [True, None],
            "kids": pd.array([2, -9], dtype="Int64"),
            "size": pd.Categorical(["big", "small"], ["small", "big"], ordered=True),
        },
        index=pd.Index(["007", "008"], name="id"),
    )
    frame.to_parquet(tmp_path / "a.parquet")
    found = read(tmp_path / "a.parquet", na_values=-9)
    assert as_lists(found) == as_lists(frame.reset_index()) | {
        "day": [pd.Timestamp(2024, 1, 2), None],
        "kids": [2, None],
    }
    assert found["pay"].dtype == float and found["size"].dtype == frame["size"].dtype


def test_parquet_identifiers_with_gaps_keep_every_digit(tmp_path):
    table = pytest.importorskip("pyarrow").table({"id": [2**60 + 1, None]})
    pytest.importorskip("pyarrow.parquet").write_table(table, tmp_path / "a.parquet")
    assert as_lists(read(tmp_path / "a.parquet")) == {"id": [2**60 + 1, None]}


def test_one_bad_date_in_parquet_is_named(tmp_path):
    pyarrow = pytest.importorskip("pyarrow")
    table = pyarrow.table({"day": pyarrow.array([1, 2_000_000_000], pyarrow.date32())})
    pytest.importorskip("pyarrow.parquet").write_table(table, tmp_path / "a.parquet")
    with pytest.warns(CRSWarning, match="'day' has .* no date"):
        assert as_lists(read(tmp_path / "a.parquet")) == {"day": [pd.Timestamp(1970, 1, 2), None]}


def test_rds():
    found = read(FILES / "survey.rds")
    assert as_lists(found) == as_lists(read(FILES / "survey.csv")) | {
        "country": ["NA", None, "Côte d'Ivoire"],
        "row": [1, 2, 3],
        "school": ["high", "low", None],
        "seen": [pd.Timestamp(2024, 7, 1, 23, 30), None, pd.Timestamp(2024, 1, 1, 8)],
        "scaled": [-1, 0, 1],
        "vote": ["Voted", "Abstained", None],
    }
    assert found["school"].dtype == pd.CategoricalDtype(["low", "high"], ordered=True)
    assert found.attrs["labels"] == {"income": "Monthly income", "vote": "Turnout"}


@pytest.mark.filterwarnings("error")
def test_text_that_r_had_yet_to_spell():
    found = as_lists(read(FILES / "later.rds").drop(columns="when"))
    assert found == {
        "real": ["1e+05", None, "0.333333333333333"],
        "whole": ["100000", None, "7"],
        "level": ["100000", "200000", None],
        "latin": ["Zoë", "a", None],
    }


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the time zone cannot be set here")
def test_r_times_without_a_zone_are_local():
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TZ", "EST5EDT,M3.2.0,M11.1.0")
            time.tzset()
            found = read(FILES / "later.rds")
    finally:
        time.tzset()
    clock = [pd.Timestamp(2020, 3, 1, 21), None, pd.Timestamp(2020, 6, 30, 22)]
    assert as_lists(found)["when"] == clock and "(EST): 'when'" in found.attrs["notes"][0]


def test_a_workspace_that_only_r_can_parse():
    with pytest.raises(CRSError, match="raw vector.*saveRDS"):
        read(FILES / "raw.rda")


def test_the_last_date_of_an_old_workbook():
    found = read(FILES / "ends.xls")["until"].tolist()
    assert found == [pd.Timestamp(2020, 1, 1), pd.Timestamp(9999, 12, 31)]


def test_rda():
    path = FILES / "workspace.rda"
    pd.testing.assert_frame_equal(read(path, name="survey"), read(FILES / "survey.rds"))
    with pytest.warns(CRSWarning, match="Left out 'wards'"):
        assert as_lists(read(path, name="towns")) == {"row_name": ["Ayr", "Ely"], "size": [3, 4]}
    with pytest.raises(CRSError, match="'survey', 'towns'.*name="):
        read(path)
    with pytest.raises(CRSError, match="Did you mean 'towns'"):
        read(path, name="town")
    with pytest.raises(CRSError, match="no data frame"):
        read(FILES / "vector.rds")


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "dta", "sav", "parquet", "rds"])
@pytest.mark.parametrize("share", [0.3, 0.6, 0.9])
def test_files_cut_short_are_refused(tmp_path, suffix, share):
    frame, path = pd.DataFrame({"x": np.arange(2000) / 7}), tmp_path / f"a.{suffix}"
    writers = {
        "xlsx": lambda: frame.head().to_excel(path),
        "dta": lambda: frame.to_stata(path),
        "sav": lambda: pyreadstat.write_sav(frame, str(path)),
        "parquet": lambda: frame.to_parquet(path),
    }
    writers.get(suffix, lambda: path.write_bytes((FILES / f"survey.{suffix}").read_bytes()))()
    whole = path.read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(CRSError, match="cut short"):
        read(path)


def test_a_missing_library_gives_its_install_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "xlrd", None)
    with pytest.raises(ImportError, match="pip install xlrd"):
        read(FILES / "survey.xls")


def test_real_stata_file_equals_pandas(studies):
    path = studies / "files" / "GSS2018.dta"
    found, codes = read(path), pd.read_stata(path, convert_categoricals=False)
    assert found.isna().equals(codes.isna())
    assert (found["marital"].cat.codes + 1).equals(codes["marital"].fillna(0).astype("int8"))
    assert found["childs"].max() == 8 and found.attrs["labels"]["marital"] == "marital status"


def test_real_spss_file_equals_pandas(studies):
    path = studies / "files" / "Comparison_Students.sav"
    assert as_lists(read(path)) == as_lists(pd.read_spss(path))


def test_real_workbook_gives_the_published_difference(studies):
    with pytest.warns(CRSWarning, match="sheet 'data'"):
        tested = read(studies / "files" / "esti_S1_Data.xls").groupby("group")["anytest"].mean()
    assert tested["SH:24"] - tested["Control"] == pytest.approx(0.2652, abs=5e-5)
