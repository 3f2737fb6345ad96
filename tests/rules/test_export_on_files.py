"""Exported code, run on the file itself, selects the rows that the rules select after `read`."""

import numpy as np
import pandas as pd
import pytest
from export_cases import awkward_frame, awkward_rules, exportable, in_stata

from crsstat import RuleSet, read

duckdb = pytest.importorskip("duckdb")
pyreadstat = pytest.importorskip("pyreadstat")

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")

OPERATORS = ("<", "<=", ">", ">=", "==", "!=")


def exported(text, data, dialect):
    rules = exportable(text, data)
    return getattr(rules, f"to_{dialect}")(), rules.mask(data).tolist()


def in_duckdb(code, source):
    # Everything needed is built in, so nothing may be fetched.
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        return [row[0] for row in connection.execute(f"SELECT {code} FROM {source}").fetchall()]


def test_awkward_rules_in_duckdb(tmp_path):
    frame = awkward_frame()
    frame.assign(day=frame["day"].dt.date).to_parquet(path := tmp_path / "a.parquet")
    for rules in awkward_rules():
        assert in_duckdb(rules.to_sql(), f"'{path}'") == rules.mask(frame).tolist(), rules


@pytest.mark.parametrize("kind", ["DATE", "TIMESTAMP"])
def test_a_time_of_day_beside_dates(kind):
    moments = ["2020-05-31", "2020-06-01", "2020-06-02"]
    if kind == "TIMESTAMP":
        moments += ["2020-06-01 11:59:59", "2020-06-01 12:00:00"]
    frame = pd.DataFrame({"d": pd.to_datetime(moments, format="ISO8601")})
    source = f"(SELECT CAST(unnest({moments}) AS {kind}) AS d)"
    for op in OPERATORS:
        code, expected = exported(f'd {op} "2020-06-01 12:00"', frame, "sql")
        assert in_duckdb(code, source) == expected, code


def test_sql_on_an_untidy_csv(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text(
        "age,pay,town,day\n50,0.3,Bern,2020-01-02\n99,NaN,bern,1900-01-01\n20,0.30000000000000004,"
        "Bern ,\n,7,N/A,2021-01-02\n60,1e-7,Basel,2019-01-02\n70,2,Bern,2019-01-02\n"
    )
    data = read(path, na_values={"age": 99, "day": "1900-01-01"})
    for text in [
        *("age > 45", "age is missing", "pay > 0.3", "pay is missing", "pay != 7"),
        *("pay >= 0.30000000000000004", 'town == "Bern"', 'town != "Bern"', "town is missing"),
        *('day < "2020-01-01"', "day is missing"),
    ]:
        code, expected = exported(text, data, "sql")
        assert in_duckdb(code, f"read_csv('{path}')") == expected, code


@pytest.fixture
def survey(tmp_path):
    tenths = np.r_[np.arange(11) / 10, np.nan]
    months = pd.Series(pd.date_range("2019-07-01", periods=12, freq="MS"))
    frame = pd.DataFrame(
        {
            "single": np.float32(tenths),
            "precise": tenths,
            "widened": np.float32(tenths).astype(float),
            "age": [20, 50, 99] * 4,
            "trust": [1, 2, 3, 9] * 3,
            "town": ["Ayr", " Ayr", "Ely", ""] * 3,
            "month": months,
            "quarter": months,
            "day": months,
        }
    )
    frame.to_stata(
        tmp_path / "a.dta",
        write_index=False,
        value_labels={"trust": {1: "low", 2: "some", 3: "high", 9: "refused"}},
        convert_dates={"month": "tm", "quarter": "tq", "day": "td"},
    )
    return tmp_path / "a.dta"


def test_stata_on_its_own_file(survey):
    data = read(survey, na_values={"age": 99, "trust": "refused"})
    texts = [
        f"{name} {op} {cut}"
        for op in OPERATORS
        for name, cut in [
            *((name, cut) for name in ("single", "precise", "widened") for cut in (0.3, 0.7)),
            *((name, '"2020-01-01"') for name in ("month", "quarter", "day")),
        ]
    ]
    texts += ["age > 45", "age is missing", 'trust == "low"', 'trust not in ["low", "high"]']
    for text in [*texts, "trust is missing", 'town == "Ayr"', "single in [0.1, 0.5]"]:
        code, expected = exported(text, data, "stata")
        assert in_stata(code, survey) == expected, code
    assert exported("single > 0.3", data, "stata")[0].endswith("single > float(0.3))")


@pytest.mark.parametrize("name", ["single", "precise"])
def test_stata_code_suits_either_precision_when_it_is_unknown(survey, name):
    for rules in (RuleSet(f"{name} {op} {cut}") for op in OPERATORS for cut in (0.3, 0.7)):
        assert in_stata(rules.to_stata(), survey) == rules.mask(read(survey)).tolist(), rules


def test_stata_durations_are_in_milliseconds(tmp_path):
    spent, path = pd.DataFrame({"spent": [3_600_000.0, 90_000_000.0]}), tmp_path / "a.dta"
    pyreadstat.write_dta(spent, str(path), variable_format={"spent": "%tcHH:MM"})
    code, expected = exported("spent > 1", read(path), "stata")
    assert in_stata(code, path) == expected == [False, True]


def test_what_the_user_changed_after_reading_is_not_undone(survey):
    data = read(survey, na_values={"age": 99})
    data["age"], data["trust"] = data["age"].fillna(99), data["trust"].astype(str).str.upper()
    assert exported('age > 45 and trust == "LOW"', data, "stata")[0] == (
        '(!missing(age) & age > 45 & !missing(trust) & trust == "LOW")'
    )
