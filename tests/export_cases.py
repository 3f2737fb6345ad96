"""Awkward rules, and ways to run exports. Run this file to rewrite the inputs of exports.R."""

import os
import re
import sqlite3
import subprocess
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from crsstat import RuleSet
from crsstat.rules import export

REFERENCE = Path(__file__).parent / "reference"
RERUN = "R ran other code. Run this test with CRSSTAT_RERUN_R=1, where R has haven and readr."
ODD = "odd `name` \\"
TEXTS = ["O'Neil", 'say "hi"', "a\\b", "50% $x `y`", "Zoë 北京", "NA", "x'); DROP TABLE t;--"]


def awkward_frame():
    def cycle(values):
        return [values[row % len(values)] for row in range(40)]

    moments = ["2020-03-01 00:00:00", "2020-03-01 00:00:00.5", "2020-02-29 23:59:59", None]
    return pd.DataFrame(
        {
            "x": cycle([-1.5, 0.3, 0.30001, np.nan, 2, 1e-7, 3e20]),
            "if": cycle([1, 2, 3]),
            "flag": pd.array(cycle([True, False, None]), dtype="boolean"),
            "day": pd.to_datetime(cycle(["2020-02-29", "2020-03-01", "2020-03-02", None, None])),
            "moment": pd.to_datetime(cycle(moments), format="ISO8601"),
            "grade": pd.Categorical(
                cycle(["low", "high", None, "mid", "low", "mid"]), ["low", "mid", "high"], True
            ),
            ODD: cycle([*TEXTS, None]),
        }
    )


def awkward_rules():
    name = "`odd ``name`` \\`"
    dated = [
        f'{column} {op} "2020-03-01"'
        for column in ("day", "moment")
        for op in ("<", "<=", ">", ">=", "==", "!=")
    ]
    texts = [
        "",
        *("x <= 0.3", "x > -1.5", "x < 1e-06", "x >= 3e20", "x != 2", "x not in [2, -1.5]"),
        *("x is missing", "x is not missing and if == 2", "flag == True", "flag != True"),
        *('grade <= "mid"', 'grade > "low"', 'grade > "high"', 'grade != "mid"'),
        *dated,
        'day in ["2020-02-29", "2020-03-02"]',
        'day not in ["2020-02-29", "2020-03-02"]',
        'moment < "2020-03-01 00:00:00.5"',
        'moment >= "2020-02-29 23:59:50"',
        f'{name} in ["O\'Neil", "say \\"hi\\"", "a\\\\b", "NA"]',
        f'{name} not in ["50% $x `y`", "Zoë 北京", "x\'); DROP TABLE t;--"]',
        f'(x > 0 and grade > "low") or (flag == False and {name} != "NA") or (day is missing)',
    ]
    frame = awkward_frame()
    return [RuleSet([c.bound_to(frame) for c in rule] for rule in RuleSet(t)) for t in texts]


def exportable(text, data):
    """The rules as a fit of this data would hold them, without the time that a fit takes."""
    return RuleSet(
        [replace(c.bound_to(data), stored=export.as_stored(data, c.column)) for c in rule]
        for rule in RuleSet(text)
    )


def check(found, rules, data):
    for each, rows in zip(rules, found, strict=True):
        assert rows == each.mask(data).tolist(), each


def run_r(code, readers, folder):
    """R's answer to each line of code, with a column for each reader."""
    (folder / "rules.R").write_text("\n".join(code) + "\n", "utf-8")
    (folder / "readers.R").write_text("\n".join(readers) + "\n", "utf-8")
    command = ["Rscript", REFERENCE / "selections.R"]
    place = os.environ | {"TZ": "Pacific/Auckland", "LC_ALL": "C.UTF-8"}
    lines = subprocess.check_output(command, cwd=folder, env=place, encoding="utf-8").splitlines()
    answers = pd.DataFrame(np.reshape(lines, (len(readers), len(code))).T, columns=readers)
    return answers.assign(code=code)


def answers_of_r(name, rules, readers, folder):
    """What R answered when it last ran, which holds only while the exported code is the same."""
    path = REFERENCE / "selections" / f"{name}.csv.gz"
    code = [rule_set.to_r() for rule_set in rules]
    if os.environ.get("CRSSTAT_RERUN_R"):
        # Without a time stamp, the file changes only when the code or the answers do.
        compression = {"method": "gzip", "mtime": 0}
        run_r(code, readers, folder).to_csv(path, index=False, compression=compression)
    answers = pd.read_csv(path, dtype=str)
    assert answers.pop("code").tolist() == code, RERUN
    assert answers.columns.tolist() == readers, RERUN
    return [answers[reader].tolist() for reader in readers]


def check_r(name, rules, data, readers, folder):
    """R selects the rules' rows, in the data frame that each reader makes of the folder's files."""
    expected = ["".join(np.where(rule_set.mask(data), "y", "n")) for rule_set in rules]
    for reader, answers in zip(readers, answers_of_r(name, rules, readers, folder), strict=True):
        assert answers == expected, reader


def in_database(rules, connection):
    with closing(connection):
        asked = (connection.execute(f"SELECT {each.to_sql()} FROM t") for each in rules)
        return [[row[0] for row in answer.fetchall()] for answer in asked]


def in_sqlite(rules, frame):
    frame.to_sql("t", connection := sqlite3.connect(":memory:"))
    return in_database(rules, connection)


def in_stata(code, path):
    """Follow Stata's manual: arithmetic is in double precision, and missing is above any number."""
    epoch = pd.Timestamp(1960, 1, 1)

    def months(size):
        return lambda count: (epoch + pd.DateOffset(months=int(count) * size) - epoch).days

    functions = {
        "missing": lambda value: value in ("", np.inf),
        "float": lambda value: float(np.float32(value)),
        "cond": lambda test, yes, no: yes if test else no,
        "cofd": lambda days: days * 86_400_000,
        "dofm": months(1),
        "dofq": months(3),
        "mdyhms": lambda m, d, y, *time: (
            (pd.Timestamp(y, m, d, *time) - epoch) / pd.Timedelta("1ms")
        ),
    }
    python = re.sub("!(?!=)", " not ", code).replace("&", "and").replace("|", "or")
    raw = pd.read_stata(path, convert_dates=False, convert_categoricals=False)
    rows = raw.astype(object).where(raw.notna(), np.inf).to_dict("records")
    return [bool(eval(python, dict(functions), row)) for row in rows]


if __name__ == "__main__":
    awkward_frame().to_csv(REFERENCE / "exports_data.csv", index=False)
    code = "".join(rules.to_r() + "\n" for rules in awkward_rules())
    (REFERENCE / "exports.txt").write_text(code, encoding="utf-8")
