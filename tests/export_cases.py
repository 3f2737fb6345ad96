"""Awkward data and rules for the exports. Run this file to rewrite the inputs of exports.R."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from crsstat import RuleSet
from crsstat.rules import export

REFERENCE = Path(__file__).parent / "reference"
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


if __name__ == "__main__":
    awkward_frame().to_csv(REFERENCE / "exports_data.csv", index=False)
    code = "".join(rules.to_r() + "\n" for rules in awkward_rules())
    (REFERENCE / "exports.txt").write_text(code, encoding="utf-8")
