"""R, SQL and `predict` select the fit's rows, however their reader types the file."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from export_cases import check, check_r, exportable, in_database, in_sqlite

from crsstat import CRSError, CRSWarning, RuleSet, crs, load, read
from crsstat.errors import NewDataWarning

duckdb = pytest.importorskip("duckdb")
pyreadstat = pytest.importorskip("pyreadstat")

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")

MOMENTS = pd.Series(pd.Timestamp("2020-03-12") + pd.to_timedelta(np.arange(12) * 6, "h"))
AFTER = ['{} > "2020-03-13"', '{} <= "2020-03-13 06:00"', '{} == "2020-03-14"', "{} is missing"]
SIZES = ["{} > 45", "{} <= 9", "{} != 9", "{} is missing"]


def cycle(*values):
    return [values[row % len(values)] for row in range(12)]


def written(form, gap=""):
    return [*MOMENTS.dt.strftime(form)[:-1], gap]


def unlike(level):
    return [f'{{}} == "{level}"', f'{{}} != "{level}"', "{} is missing"]


# Each column's cells, and the rules to try on it.
PLAIN = {
    "blank": (cycle("North", "South", "", " ", "south", "South"), unlike("South")),
    "answer": (cycle("yes", "no", ""), unlike("no")),
    "letter": (cycle("T", "F", ""), unlike("T")),
    "office": (cycle("07", "12", "", "034"), unlike("07")),
    "flag": (cycle("true", "False", "TRUE", "n/a", ""), ["{} == True", "{} != True"]),
    "age": (cycle("9", "50", "100", "n/a", "", "#DIV/0!", "-99"), SIZES),
    "from_r": (cycle("9", "50", "NA", "100"), SIZES),
    "with_t": (written("%Y-%m-%dT%H:%M:%S"), AFTER),
    "minutes": (written("%Y-%m-%d %H:%M", "N/A"), AFTER),
    "midnight": ([t.removesuffix(" 00:00:00") for t in written("%Y-%m-%d %H:%M:%S")], AFTER),
}
DRESSED = {
    "euros": (cycle("1.250,50 €", "9 €", "", "45,5 €", "-"), SIZES),
    "owed": (cycle("(50)", "9", "60-", "1,200.5"), [*SIZES, "{} < -55"]),
    "british": (written("%d/%m/%Y %H:%M", "99"), AFTER),
    "american": (written("%m/%d/%y %I:%M:%S %p"), AFTER),
    "offset": (written("%Y-%m-%dT%H:%M:%S.000+06:00"), AFTER),
    "hours": (written("%Y-%m-%d %H:%M:%S-06"), AFTER),
    "named": (written("%d %B %Y"), AFTER),
}
TENTHS = [f"{{}} {op} {cut}" for op in ("<", "<=", ">", ">=", "==", "!=") for cut in (0.3, 0.7)]
LABELS = {
    "trust": {1: "low", 2: "some ", 3: "high", 9: "refused"},
    "kids": {1: "0", 2: "1", 3: "2 or more"},
    "party": {1: "Left", 2: "Right", 3: "Green"},
}
STORED = {
    "trust": (cycle(1, 2, 3, 9), [*unlike("low"), *unlike("some")]),
    "kids": (cycle(1, 2, 3), unlike("1")),
    "party": (cycle(1, 2, 3, 4), [*unlike("4"), '{} not in ["Left", "Green"]']),
    "town": (cycle("Ayr", " Ayr", "Ely", ""), unlike("Ayr")),
    "share": (np.float32(np.arange(12) / 10), [*TENTHS, "{} in [0.1, 0.5]"]),
    "day": ([*MOMENTS.dt.normalize()[:-1], pd.Timestamp("1960-04-09")], AFTER),
}
PERIODS = {"week": "tw", "month": "tm", "quarter": "tq", "half": "th"}


def rules_on(data, columns):
    return [
        exportable(text.format(name), data) for name, (_, some) in columns.items() for text in some
    ]


def in_duckdb(rules, source):
    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    connection.execute(f"CREATE TABLE t AS FROM {source}")
    return in_database(rules, connection)


@pytest.fixture
def text_file(tmp_path):
    frame = pd.DataFrame({name: cells for name, (cells, _) in (PLAIN | DRESSED).items()})
    frame.to_csv(path := tmp_path / "a.csv", index=False)
    return path, read(path, na_values={"age": -99, "british": 99})


@pytest.fixture
def stata_file(tmp_path):
    frame = pd.DataFrame({name: cells for name, (cells, _) in STORED.items()})
    starts = pd.date_range("2019-07-01", periods=12, freq="MS")
    frame.assign(**dict.fromkeys(PERIODS, starts)).to_stata(
        path := tmp_path / "a.dta",
        write_index=False,
        value_labels=LABELS,
        convert_dates={"day": "td", **PERIODS},
    )
    return path, read(path, na_values={"trust": "refused", "day": 99})


def test_sql_on_a_text_file(text_file):
    path, data = text_file
    rules = rules_on(data, PLAIN)
    check(in_duckdb(rules, f"read_csv('{path}')"), rules, data)
    check(in_sqlite(rules, pd.read_csv(path)), rules, data)
    check(in_sqlite(rules, pd.read_csv(path, dtype=str, keep_default_na=False)), rules, data)


@pytest.mark.parametrize("name", DRESSED)
def test_sql_says_what_the_table_must_convert(text_file, name):
    rules = exportable(DRESSED[name][1][0].format(name), text_file[1])
    with pytest.warns(CRSWarning, match=f"only if the table holds '{name}' as (plain|dates)"):
        rules.to_sql()


def test_r_on_a_text_file(text_file, tmp_path):
    data = text_file[1]
    rules = rules_on(data, PLAIN | DRESSED)
    readers = [
        'read.csv("a.csv")',
        'read.csv("a.csv", stringsAsFactors = TRUE)',
        'readr::read_csv("a.csv", show_col_types = FALSE)',
    ]
    check_r("text_file", rules, data, readers, tmp_path)


@pytest.mark.filterwarnings("ignore:.*not fully labeled")
def test_sql_on_a_stata_file(stata_file):
    path, data = stata_file
    rules = rules_on(data, STORED)
    check(in_sqlite(rules, pd.read_stata(path).astype({"party": str})), rules, data)
    rules = rules_on(data, {name: STORED[name] for name in ("trust", "party")})
    codes = pd.read_stata(path, convert_categoricals=False)
    check(in_sqlite(rules, codes), rules, data)
    codes.astype({"trust": float}).to_parquet(path := path.with_suffix(".parquet"))
    check(in_duckdb(rules, f"'{path}'"), rules, data)


def test_r_on_a_stata_file(stata_file, tmp_path):
    data = stata_file[1]
    periods = dict.fromkeys(PERIODS, (None, ['{} > "2020-01-01"', '{} == "2020-01-01"']))
    rules = rules_on(data, STORED | periods)
    readers = ['haven::read_dta("a.dta")', 'haven::as_factor(haven::read_dta("a.dta"))']
    check_r("stata_file", rules, data, readers, tmp_path)


def test_r_on_labelled_kinds_of_missing(tmp_path):
    columns = {
        "age": (cycle(9.0, 50.0, 89.0, "d", "r"), SIZES),
        "vote": (cycle(1.0, 2.0, "d", "r"), unlike("No")),
    }
    kinds = {"d": "Don't know", "r": "Refused"}
    pyreadstat.write_dta(
        pd.DataFrame({name: cells for name, (cells, _) in columns.items()}),
        str(tmp_path / "a.dta"),
        variable_value_labels={
            "age": {89: "89 or older"} | kinds,
            "vote": {1: "Yes", 2: "No"} | kinds,
        },
        missing_user_values=dict.fromkeys(columns, list(kinds)),
    )
    rules = rules_on(data := read(tmp_path / "a.dta"), columns)
    whole = 'haven::read_dta("a.dta")'
    readers = [whole, f"transform({whole}, vote = haven::as_factor(vote))"]
    check_r("kinds_of_missing", rules, data, readers, tmp_path)


def test_r_on_an_spss_file(tmp_path):
    columns = {
        "sex": (cycle("m", "f", "x", ""), unlike("Male")),
        "trust": (cycle(1.0, 2, 3, 9), unlike("low")),
        "spent": (cycle(60.0, 43_200, 90_000), ["{} > 0.5", "{} >= 0.5"]),
    }
    pyreadstat.write_sav(
        pd.DataFrame({name: cells for name, (cells, _) in columns.items()}),
        str(tmp_path / "a.sav"),
        variable_value_labels={"sex": {"m": "Male", "f": "Female", "x": "Refused"}}
        | {"trust": LABELS["trust"]},
        missing_ranges={"trust": [9]},
        variable_format={"spent": "TIME8"},
    )
    data = read(tmp_path / "a.sav", na_values={"sex": "Refused"})
    rules, kept = rules_on(data, columns), 'haven::read_sav("a.sav", user_na = TRUE)'
    readers = ['haven::read_sav("a.sav")', kept, f"haven::as_factor({kept})"]
    check_r("spss_file", rules, data, readers, tmp_path)


def test_single_precision_whether_it_was_widened_or_written_out(tmp_path):
    cells, _ = STORED["share"]
    pd.DataFrame({"share": cells}).to_parquet(path := tmp_path / "a.parquet")
    rules = rules_on(data := read(path), {"share": STORED["share"]})
    check(in_duckdb(rules, f"'{path}'"), rules, data)
    for numbers in (cells.astype(float), np.arange(12) / 10):
        check(in_sqlite(rules, pd.DataFrame({"share": numbers})), rules, data)


def test_many_padded_levels(tmp_path):
    raw = pd.DataFrame({"town": [f"town {k % 400:<5}" for k in range(800)], "x": 1})
    raw.to_csv(tmp_path / "a.csv", index=False)
    rules = rules_on(data := read(tmp_path / "a.csv"), {"town": (None, unlike("town 7"))})
    check(in_sqlite(rules, raw), rules, data)


def test_codes_that_share_a_label_are_pointed_out(tmp_path):
    raw, path = pd.DataFrame({"job": [1.0, 2, 3]}), str(tmp_path / "a.sav")
    labels = {"job": {1: "Farmer", 2: "Other", 3: "Other"}}
    pyreadstat.write_sav(raw, path, variable_value_labels=labels)
    rules = exportable('job == "Other (2)"', read(path))
    with pytest.warns(CRSWarning, match="share the label 'Other'"):
        assert in_sqlite([rules], raw) == [[0, 1, 0]]


@pytest.mark.parametrize("name", ["long", "int", "using", "_n", "_N", "str12", "strL", "_pi"])
def test_stata_refuses_its_reserved_names(name):
    with pytest.raises(CRSError, match="legal Stata name"):
        RuleSet(f"{name} > 3").to_stata()
    assert RuleSet(f"{name}x > 3").to_stata() == f"(!missing({name}x) & {name}x > 3)"


def fitted(cells, rule, folder, write=None, **options):
    """A saved fit of a file whose column x repeats the cells, and a way to read later ones."""
    rng = np.random.default_rng(0)

    def through_file(x, **how):
        frame = pd.DataFrame({"x": x, "t": np.arange(len(x)) % 2, "y": rng.integers(0, 2, len(x))})
        path = folder / ("a.dta" if write else "a.csv")
        (write or pd.DataFrame.to_csv)(frame, path)
        return read(path, **how)

    fit = crs("y ~ x | t", through_file(np.repeat(cells, 40), **options), rules=rule)
    return load(fit.save(folder / "fit.json")), through_file


@pytest.mark.parametrize(
    ("cells", "rule", "batch", "chosen"),
    [
        (["07", "12", "34"], 'x == "12"', ["12", "34", ""], [1, 0, 0]),
        (["07", "12", "34"], 'x != "07"', ["7", "12", "56"], [0, 1, 1]),
        (["1", "2", "3+"], 'x == "2"', ["1", "2"], [0, 1]),
        (["1", "12", "34"], "x > 10", ["07", "12"], [0, 1]),
        (["true", "false", "unsure"], 'x == "true"', ["true", "false"], [1, 0]),
        (["North", "North", "north", "West"], 'x == "North"', ["north", "West"], [1, 0]),
        (["North", "West"], 'x == "North"', ["NORTH", "NORTH", "North", "West"], [1, 1, 1, 0]),
        (["13/01/2024", "20/03/2024"], 'x > "2024-02-15"', ["01/03/2024", "03/01/2024"], [1, 0]),
        (["20", "50", "999"], "x > 45", ["999", "50"], [0, 1]),
        (["a", "b", "999"], 'x != "a"', ["999", "b"], [0, 1]),
    ],
)
def test_a_batch_that_reads_otherwise_than_the_study(tmp_path, cells, rule, batch, chosen):
    fit, through_file = fitted(cells, rule, tmp_path, na_values={"x": 999})
    new = through_file(batch)
    assert fit.predict(new).tolist() == chosen
    assert fit.augment(new)[".subgroup"].tolist() == chosen


def test_a_batch_of_labelled_codes(tmp_path):
    def write(frame, path):
        frame.to_stata(path, write_index=False, value_labels={"x": labels})

    labels = {1: "low", 2: "some", 3: "high", 9: "refused"}
    fit, through_file = fitted([1, 2, 3, 9], 'x != "low"', tmp_path, write, na_values="refused")
    for options in ({}, {"value_labels": False}):
        assert fit.predict(through_file([1, 2, 9], **options)).tolist() == [False, True, False]
    labels = {89: "89 or older"}
    fit, through_file = fitted([20, 50, 89], "x > 45", tmp_path, write)
    assert fit.predict(through_file([89, 89])).all()


def test_a_batch_that_has_lost_a_difference_names_the_remedy(tmp_path):
    fit, through_file = fitted(["1.1", "1.10", "2.1"], 'x == "1.1"', tmp_path, text="x")
    with pytest.raises(CRSError, match="text='x'"):
        fit.predict(through_file(["1.10", "2.15"]))
    fit, through_file = fitted(["2024-01-13", "2024-03-20"], 'x > "2024-02-15"', tmp_path)
    with pytest.raises(CRSError, match="holds '01/03/2024'. Convert it"):
        fit.predict(through_file(["01/03/2024"]))
    fit, through_file = fitted(["None", "1", "2+"], 'x == "None"', tmp_path)
    with pytest.warns(NewDataWarning, match="'None' in 'x' was read as missing.*text='x'"):
        fit.predict(through_file(["None", "1"]))


@pytest.mark.parametrize("name", ["survey.rds", "later.rds"])
def test_r_on_its_own_files(name, tmp_path):
    path = Path(__file__).parents[1] / "files" / name
    texts = {
        "survey.rds": ['vote != "Voted"', 'school > "low"', 'seen > "2024-07-01 23:00"'],
        "later.rds": ['real == "1e+05"', 'whole != "100000"', 'level == "100000"'],
    }
    data = read(path)
    rules = [exportable(text, data) for text in texts[name]]
    shutil.copy(path, tmp_path)
    check_r(f"rds_{path.stem}", rules, data, [f'readRDS("{name}")'], tmp_path)
