"""Code exported from a frame's fit selects its rows in the file, or warns that it may not."""

import sqlite3
import warnings
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from export_cases import answers_of_r, check, check_r, exportable, in_database, in_sqlite, in_stata

from crsstat import CRSWarning, RuleSet, crs, load, read
from crsstat.rules import export
from crsstat.rules.ordered import first_match, translate_list

pyreadstat = pytest.importorskip("pyreadstat")
pytestmark = pytest.mark.filterwarnings("error::crsstat.CRSWarning")

OPERATORS = ("<", "<=", ">", ">=", "==", "!=")
GAPS = ["is missing", "is not missing"]
TRUTHS = ["== True", "!= True", "== False", "== 1", "> 0", "in [True, False]", *GAPS]
CSV_READERS = [
    'read.csv("a.csv")',
    'read.csv("a.csv", stringsAsFactors = TRUE)',
    'readr::read_csv("a.csv", show_col_types = FALSE)',
]
DTA_READER = 'haven::read_dta("a.dta")'


def unlike(*levels):
    return [*(f'{op} "{level}"' for level in levels for op in ("==", "!=")), *GAPS]


def around(*cuts):
    return [f"{op} {cut}" for op in OPERATORS for cut in cuts]


def table(columns):
    return pd.DataFrame(
        {name: list(cells) * (12 // len(cells)) for name, (cells, _) in columns.items()}
    )


def rules_on(data, columns):
    return [exportable(f"{name} {test}", data) for name in columns for test in columns[name][1]]


def check_stata(rules, data, path):
    check([in_stata(each.to_stata(), path) for each in rules], rules, data)


CSV = {
    "kids": (["True", "False"], TRUTHS),
    "asked": (["true", "FALSE", "", "tRUE", "n/a", "False"], TRUTHS),
    "region": (["North", "South", "", "N/A", "None", "NA"], unlike("North")),
    "town": (["Ayr ", " Ely", "Rye"], unlike("Ayr ", " Ely")),
    "score": (["1", "2", " "], unlike("1", " ")),
    "day": (["2020-03-01", "2020-03-02", ""], [*unlike("2020-03-01"), '> "2020-03-01"']),
}


@pytest.fixture
def csv(tmp_path):
    table(CSV | {"age": (["9", "50", "n/a"], [])}).to_csv(path := tmp_path / "a.csv", index=False)
    return path


@pytest.mark.parametrize("options", [{}, {"dtype_backend": "numpy_nullable"}])
def test_sql_and_stata_on_what_read_csv_read(csv, options):
    data, texts = pd.read_csv(csv, **options), pd.read_csv(csv, dtype=str, keep_default_na=False)
    rules = rules_on(data, CSV | {"day": (None, unlike("2020-03-01"))})
    for stored in (data, texts):
        check(in_sqlite(rules, stored), rules, data)
    texts.to_stata(path := csv.with_suffix(".dta"))
    check_stata(rules_on(data, {name: CSV[name] for name in ("region", "town")}), data, path)


@pytest.mark.parametrize("reader", [pd.read_csv, read])
def test_sql_on_gaps_that_a_column_of_numbers_keeps_as_text(tmp_path, reader):
    (path := tmp_path / "a.csv").write_text("age,x\n9,1\n50,1\n,1\n")
    rules = rules_on(data := reader(path), {"age": (None, [*around(45), *GAPS])})
    connection = sqlite3.connect(":memory:")
    connection.executescript("CREATE TABLE t (age REAL); INSERT INTO t VALUES ('9'), ('50'), ('')")
    check(in_database(rules, connection), rules, data)


def test_r_on_what_read_csv_read(csv):
    data = pd.read_csv(csv)
    check_r("read_csv", rules_on(data, CSV), data, CSV_READERS, csv.parent)
    ages = rules_on(data, {"age": (None, [*around(45), *GAPS])})
    check_r("read_csv_ages", ages, data, CSV_READERS[::2], csv.parent)


def test_r_on_text_that_its_readers_take_for_something_else(tmp_path):
    columns = {
        "kids": (["True", "False"], unlike("True")),
        "asked": (["true", "false", ""], unlike("true", "")),
        "office": (["07", "12", ""], unlike("07", "")),
        "country": (["NA", "ZA", "BW"], unlike("NA", "ZA")),
    }
    (data := table(columns)).to_csv(tmp_path / "a.csv", index=False)
    check_r("mistaken_text", rules_on(data, columns), data, CSV_READERS, tmp_path)


@pytest.mark.parametrize("dtype", ["boolean", object])
def test_booleans_in_the_files_that_pandas_writes(tmp_path, dtype):
    data = pd.DataFrame({"kids": pd.Series([True, False, None], dtype=dtype), "x": 1})
    data.to_csv(tmp_path / "a.csv", index=False)
    data.astype("boolean").to_stata(path := tmp_path / "a.dta", value_labels={"kids": {1: "Has"}})
    rules = [*rules_on(data, {"kids": (None, TRUTHS)}), RuleSet("kids != True")]
    check_r(f"booleans_as_{data.kids.dtype}", rules, data, [*CSV_READERS, DTA_READER], tmp_path)
    check_stata(rules, data, path)


def test_blank_text_as_a_level(tmp_path):
    columns = {"region": (["North", "South", ""], [*unlike("North", ""), 'in ["", "South"]'])}
    table(columns).to_stata(path := tmp_path / "a.dta")
    rules = rules_on(data := pd.read_stata(path), columns)
    check_stata(rules, data, path)
    for stored in (data, data.mask(data == "")):
        check(in_sqlite(rules, stored), rules, data)


@pytest.mark.parametrize("dialect", ["to_r", "to_sql", "to_stata"])
def test_blank_text_beside_gaps_warns_only_if_the_rule_parts_them(dialect):
    data = pd.DataFrame({"region": ["North", "South", "", None]})
    getattr(exportable('region == "North"', data), dialect)()
    with pytest.warns(CRSWarning, match="'' and missing values in 'region'.*Recode"):
        getattr(exportable('region != "North"', data), dialect)()


@pytest.mark.parametrize(
    ("cells", "remedy"),
    [
        (["a", "a ", "b"], "trim_ws"),
        (["True", "true"], "as text"),
        (["a", "NA", None], "na.strings"),
    ],
)
def test_levels_that_only_r_may_merge(cells, remedy):
    rules = exportable(f'x != "{cells[0]}"', data := pd.DataFrame({"x": cells}))
    check(in_sqlite([rules], data), [rules], data)
    with pytest.warns(CRSWarning, match=f"'x'.*{remedy}"):
        rules.to_r()


@pytest.mark.parametrize("reader", [pd.read_stata, read, lambda p: pyreadstat.read_dta(str(p))[0]])
@pytest.mark.parametrize("sign", [1, -1])
def test_whole_numbers_beyond_single_precision(tmp_path, reader, sign):
    days = sign * np.arange(20200312, 20200320)
    mixed = np.r_[days[:-1], 0.3]
    stored = {"a": np.int32(days), "b": np.float32(days), "c": mixed, "d": np.float32(mixed)}
    pd.DataFrame(stored).to_stata(path := tmp_path / "a.dta")
    with warnings.catch_warnings(action="ignore"):
        data = reader(path)
    tests = [*around(days[3], days[4], days[3] + 0.5, 0.3), f"in [{days[1]}, {days[3]}]"]
    rules = rules_on(data, dict.fromkeys(stored, (None, tests)))
    check_stata(rules, data, path)
    check(in_sqlite(rules, pd.DataFrame(stored)), rules, data)


def test_a_frame_that_was_narrowed_to_single_precision(tmp_path):
    wide = pd.DataFrame({"x": [0.2, 0.3, 0.7, 123456789, 123456792, 123456800]})
    wide.to_stata(path := tmp_path / "a.dta")
    rules = rules_on(data := wide.astype("float32"), {"x": (None, around(0.3, 0.7, 123456792))})
    check_stata(rules, data, path)
    check(in_sqlite(rules, data.astype(str).astype(float)), rules, data)


@pytest.fixture(params=[2018, 1930])
def periods(request, tmp_path):
    year = request.param
    steps = {"tw": "7D", "tm": "MS", "tq": "QS", "th": "6MS", "ty": "YS", "td": "MS", "tc": "QS"}
    dates = {
        unit: pd.date_range(f"{year}-01-01", periods=9, freq=step) for unit, step in steps.items()
    }
    pd.DataFrame(dates).to_stata(path := tmp_path / "a.dta", convert_dates={u: u for u in steps})
    data = pd.read_stata(path)
    cuts = {unit: (data[unit][4], data[unit][4] + pd.Timedelta(days=3)) for unit in steps}
    return path, data, {u: (None, around(*(f'"{cut}"' for cut in cuts[u]))) for u in steps}


def test_stata_on_dates_in_any_unit(periods):
    path, data, columns = periods
    check_stata(rules_on(data, columns), data, path)


def test_r_on_dates_in_any_unit(periods):
    path, data, columns = periods
    name = f"dates_from_{data.ty[0].year}"
    check_r(name, rules_on(data, columns), data, [DTA_READER], path.parent)


def test_dates_that_pyreadstat_leaves_as_counts(tmp_path):
    days, path = 22_000.0 + np.arange(4), str(tmp_path / "a.dta")
    counts = pd.DataFrame({"day": days, "moment": days * 86_400_000, "month": days - 21_280})
    formats = {"day": "%tdDD/NN/CCYY", "moment": "%tcDDmonCCYY_HH:MM", "month": "%tm"}
    pyreadstat.write_dta(counts, path, variable_format=formats)
    data, _ = pyreadstat.read_dta(path, disable_datetime_conversion=True)
    rules = rules_on(data, {name: (None, around(counts[name][1])) for name in counts})
    check_stata(rules, data, path)
    check_r("dates_as_counts", rules, data, [DTA_READER], tmp_path)


def test_numbers_beyond_double_precision_warn():
    with pytest.warns(CRSWarning, match="'id' has numbers of 16 or more digits"):
        exportable(f"id == {2**53 + 1}", pd.DataFrame({"id": [2**53, 2**53 + 1]})).to_sql()


def test_months_near_1960_could_be_days():
    months = pd.DataFrame({"born": pd.date_range("1950-01-01", "1990-01-01", freq="MS")})
    with pytest.warns(CRSWarning, match=r"'born' starts a month.*dofm\(\)"):
        exportable('born > "1970-01-01"', months).to_stata()
    days = months + pd.to_timedelta(np.arange(len(months)) % 28, "D").to_numpy()[:, None]
    assert exportable('born > "1970-01-01"', days).to_stata().count("cond(") == 1


@pytest.mark.filterwarnings("ignore:.*not fully labeled")
@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels_that_became_a_categorical(tmp_path, kind):
    codes, path = pd.DataFrame({"trust": [1, 2, 3, 4, np.nan]}), str(tmp_path / f"a.{kind}")
    labels = {"trust": {1: "low", 2: "some", 3: "high"}}
    getattr(pyreadstat, f"write_{kind}")(codes, path, variable_value_labels=labels)
    data = pd.read_stata(path) if kind == "dta" else pd.read_spss(path)
    rules = rules_on(data, {"trust": (None, [*unlike("low", "4"), 'in ["low", "high"]'])})
    raw = f'haven::read_{kind}("a.{kind}")'
    check_r(f"value_labels_{kind}", rules, data, [raw, f"haven::as_factor({raw})"], tmp_path)
    with pytest.warns(CRSWarning, match="'trust' is a categorical.*decode"):
        rules[0].to_stata()


def test_a_saved_fit_of_a_frame_exports_the_same(tmp_path):
    rng, rows = np.random.default_rng(0), np.arange(600)
    data = pd.DataFrame({"t": rng.integers(2, size=600), "y": rng.normal(size=600)})
    data["region"] = np.array(["North", "South", ""])[rows % 3]
    data["month"] = pd.date_range("2020-01-01", periods=8, freq="MS")[rows % 8]
    data.to_stata(path := tmp_path / "a.dta", convert_dates={"month": "tm"})
    with warnings.catch_warnings(action="ignore"):
        fit = crs("y ~ 1 | t", data, rules='region != "North" and month > "2020-03-01"')
    loaded = load(fit.save(tmp_path / "fit.json"))
    assert in_stata(loaded.rules.to_stata(), path) == fit.predict().tolist()


def test_a_list_of_rules_gives_the_first_match_and_warns_once(tmp_path):
    data = pd.DataFrame({"region": ["North", "South", ""] * 4, "u": np.arange(12) / 12})
    data.to_stata(path := tmp_path / "a.dta")
    text, chances = 'region == "South" or region != "North"', np.eye(3)[[1, 0, 1]]
    rules = exportable(text, data)
    code = translate_list(rules, chances, [0, 1, 2], "u", export.Stata())
    assert in_stata(code, path) == (first_match(rules, data) != 1).tolist()
    with pytest.warns(CRSWarning, match="decode") as said:
        rules = exportable(text, data.astype({"region": "category"}))
        translate_list(rules, chances, [0, 1, 2], "u", export.Stata())
    assert len(said) == 1


def test_a_typed_boolean_that_is_unequal_passes_other_numbers():
    rules, people = RuleSet("kids != True"), pd.DataFrame({"kids": [0, 1, 2, None]})
    with closing(sqlite3.connect(":memory:")) as database:
        people.to_sql("people", database)
        rows = database.execute(f"SELECT {rules.to_sql()} FROM people").fetchall()
    assert (
        [bool(row) for (row,) in rows] == rules.mask(people).tolist() == [True, False, True, False]
    )


def test_r_stops_at_a_duration_that_it_read_as_text(tmp_path):
    data = pd.DataFrame({"wait": pd.to_timedelta([1, 10], "D")})
    readers = [
        'data.frame(wait = as.difftime(c(1, 10), units = "days"))',
        'data.frame(wait = c("1 days", "10 days"))',
    ]
    typed, text = answers_of_r("durations", [exportable("wait > 7", data)], readers, tmp_path)
    assert typed == ["ny"]
    assert text[0].startswith("Error:") and "from text to a number of days" in text[0]
