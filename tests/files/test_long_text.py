"""Files of many blocks, with the one cell that matters where no sample would find it."""

import numpy as np
import pandas as pd
import pytest

from crsstat.errors import CRSError, CRSWarning
from crsstat.files import fields, records

pytestmark = pytest.mark.filterwarnings("error")

ROWS, ODD_ROW = 5000, 4321


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(records, "BLOCK", 5000)
    monkeypatch.setattr(fields, "_CELLS_AT_ONCE", 1)


def content(odd, usual=lambda row: str(row % 50 + 10), sep=",", end="\n"):
    cells = [odd if row == ODD_ROW else usual(row) for row in range(ROWS)]
    return f"x{sep}note{end}" + "".join(f'{cell}{sep}"two{end}lines"{end}' for cell in cells)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("odd", "meant"),
    [
        ("007", "007"),
        ('"007"', "007"),
        (" 007", "007"),
        ("12345678901234567", "12345678901234567"),
        ("0.30000000000000004", 0.1 + 0.2),
        ('"1,234.5"', 1234.5),
        ("$5", 5),
        ("1.234", 1.234),
    ],
)
def test_one_cell_decides_the_column(opened, odd, meant, end):
    column = opened(content(odd, end=end))["x"]
    assert column[ODD_ROW] == meant and column[0] == type(meant)(10) and len(column) == ROWS


@pytest.mark.parametrize("gap", ["NA", "n/a", '"NULL"', ".", "—", "missing"])
def test_one_gap_is_counted_by_its_spelling(opened, gap):
    frame = opened(content(gap))
    assert np.flatnonzero(frame["x"].isna()).tolist() == [ODD_ROW]
    word = gap.strip('"')
    assert frame.attrs["notes"] == [f"Read {word!r} as missing in 1 cell (1 in 'x')."]


@pytest.mark.parametrize("odd", ["ten", "10-20", "true", "missing!!"])
def test_one_word_is_found_with_its_line(opened, odd):
    with pytest.warns(CRSWarning, match=f"'{odd}' .first on line 8,644"):
        assert opened(content(odd))["x"][ODD_ROW] == odd


def test_words_in_one_part_only(opened):
    cells = [str(row) if row < 2500 else f"R{row}" for row in range(ROWS)]
    with pytest.warns(CRSWarning, match="mostly numbers"):
        assert opened(content(cells[ODD_ROW], cells.__getitem__))["x"].tolist() == cells


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_one_padded_decimal_is_doubted(opened, end):
    with pytest.warns(CRSWarning, match="both 12.5 and 12.50"):
        opened(content("12.50", lambda row: f"{row % 50}.5", end=end))


def test_one_ambiguous_mark_or_short_row_is_refused(opened):
    with pytest.raises(CRSError, match="'1.000' in 'x' .line 8,644"):
        opened(content("1.000", sep=";"))
    with pytest.raises(CRSError, match="line 8,644.* has 1"):
        opened(content("5\n6"))


def test_blank_rows_and_a_header_in_the_middle(opened):
    with pytest.warns(CRSWarning, match="1 repeat"):
        frame = opened(content("\n , \n\ufeffx,note\n31"))
    assert frame["x"].tolist() == [row % 50 + 10 for row in range(ROWS)]


@pytest.mark.parametrize(
    ("odd", "meant"), [(" Zoe\u0308 ", "Zoë"), ("N/A", None), ("", None), ("None", "None")]
)
def test_identifiers(opened, odd, meant):
    column = opened(content(odd, "R_{}".format))["x"].astype(object)
    expected = [meant if row == ODD_ROW else f"R_{row}" for row in range(ROWS)]
    assert column.where(column.notna(), None).tolist() == expected


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d %B %Y %X"])
def test_time_stamps(opened, form):
    moments = pd.Series(pd.date_range("1999-01-01", periods=ROWS, freq="100003s", unit="us"))
    written = moments.dt.strftime(form).tolist()
    found = opened(content("NA", written.__getitem__))["x"]
    assert found.equals(moments.mask(moments.index == ODD_ROW))
    with pytest.warns(CRSWarning, match="mostly dates.*'soon'"):
        opened(content("soon", written.__getitem__))
