"""Workbooks whose parts, formats or extent are unusual."""

import datetime
import io
import re
import zipfile

import pandas as pd
import pytest

from crsstat.errors import CRSError, CRSWarning
from crsstat.files import excel
from crsstat.files.options import Notes, Options

openpyxl = pytest.importorskip("openpyxl")
pytest.importorskip("python_calamine")

pytestmark = pytest.mark.filterwarnings("error::crsstat.errors.CRSWarning")

EXPECTED = {"arm": ["a", "b"], "day": [pd.Timestamp(2024, 1, 2), pd.Timestamp(1999, 5, 6, 7, 8)]}


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    for row in [list(EXPECTED), *zip(*EXPECTED.values(), strict=True)]:
        book.active.append(row)
    return book


def saved(book, change=lambda content: content):
    book.save(usual := io.BytesIO())
    with zipfile.ZipFile(usual) as old, zipfile.ZipFile(changed := io.BytesIO(), "w") as new:
        for part in old.namelist():
            new.writestr(change(part.encode()).decode(), change(old.read(part)))
    return changed.getvalue()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"worksheets/", b""),
        (b"xl/", b"book/"),
        (b"xl/", b""),
        (b"workbook.xml", b"main.xml"),
        (b"styles.xml", b"looks.xml"),
        (b"sharedStrings.xml", b"words.xml"),
        (b'Target="/xl/worksheets/sheet', b'Target="../xl/Worksheets/Sheet'),
        (b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml"),
    ],
)
def test_parts_may_be_anywhere(opened, book, old, new):
    assert opened(saved(book, lambda xml: xml.replace(old, new))).to_dict("list") == EXPECTED


def test_a_chart_sheet_and_the_1904_calendar(opened, book):
    book.create_chartsheet("Figure", 0).add_chart(openpyxl.chart.BarChart())
    book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    assert opened(saved(book)).to_dict("list") == EXPECTED


def test_a_formatted_empty_cell_adds_no_rows(book):
    book.active["XFD1048576"].number_format = "0.00"
    assert excel.read_xlsx(io.BytesIO(saved(book)), Options(), Notes()).cells.shape == (3, 2)


def test_a_stray_value_far_out_is_refused_before_it_fills_the_memory(opened, book):
    book.active["XFD1048576"] = "x"
    with pytest.raises(CRSError, match="column XFD and row 1,048,576"):
        opened(saved(book))


def test_errors_are_no_empty_cells(opened, book):
    for row, value in enumerate(["pay", 5, "#DIV/0!"], 1):
        book.active.cell(row, 3, value)
    with pytest.warns(CRSWarning, match="'#DIV/0!' in 1 row of 'pay'"):
        assert opened(saved(book))["pay"].isna().tolist() == [False, True]


def test_durations_may_pass_a_day(opened, book):
    spent = [datetime.timedelta(hours=1), datetime.timedelta(hours=25)]
    for row, value in enumerate(["spent", *spent], 1):
        book.active.cell(row, 3, value)
    assert opened(saved(book))["spent"].tolist() == spent


@pytest.mark.parametrize("shown", ["mm:ss", "hh:mm", "h:mm AM/PM"])
@pytest.mark.parametrize("epoch", [datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)])
def test_times_are_durations(opened, book, shown, epoch):
    book.epoch = epoch
    for row, value in enumerate(["spent", 0, 37 / 86_400, "NA", 1.5, 2], 1):
        book.active.cell(row, 3, value).number_format = shown
        book.active.cell(row, 1, f"r{row}")
    frame = opened(saved(book))
    assert frame["spent"].dt.total_seconds().fillna(-1).tolist() == [0, 37, -1, 129_600, 172_800]
    assert "Read 'NA' as missing in 1 cell (1 in 'spent')." in frame.attrs["notes"]


def test_times_that_stay_text_are_noted(opened, book):
    for row, value in enumerate(["spent", datetime.time(0, 5), datetime.time(0, 9), "long"], 1):
        book.active.cell(row, 3, value)
        book.active.cell(row, 1, f"r{row}")
    assert "Kept times as text" in opened(saved(book)).attrs["notes"][-1]


def test_a_built_in_east_asian_date_format(opened, book):
    book.active["B2"].number_format = "mm-dd-yy"
    content = saved(book, lambda xml: xml.replace(b'numFmtId="14"', b'numFmtId="31"'))
    assert opened(content).to_dict("list") == EXPECTED


def test_tick_all_answers_among_numbers(opened, book):
    for row, value in enumerate(["crops", 2, "1,2"], 1):
        book.active.cell(row, 3, value)
    with pytest.warns(CRSWarning, match="lists"):
        opened(saved(book))


def test_dates_before_1900(opened, book):
    book.active["B2"] = datetime.datetime(1850, 3, 4)
    assert opened(saved(book))["day"].tolist() == [pd.Timestamp(1850, 3, 4), EXPECTED["day"][1]]


def test_escaped_characters(opened, book):
    book.active["A2"] = "one_x000D_\ntwo"
    assert opened(saved(book))["arm"][0] == "one\r\ntwo"


def test_a_zero_that_stands_for_an_uncalculated_formula(opened, book):
    book.active["C1"], book.active["C2"] = "pay", "=1+1"
    with pytest.warns(CRSWarning, match="no result for 1 formula"):
        opened(saved(book, lambda xml: re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", xml)))
