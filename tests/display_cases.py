"""Hand-built findings for the tests of tables, figures and reports."""

from dataclasses import MISSING, fields, replace
from statistics import NormalDist

import numpy as np
import pandas as pd

from crsstat.designs.design import two_arm_wording
from crsstat.errors import CRSWarning
from crsstat.records import Counts, Description, Findings
from crsstat.rules import Condition, RuleSet

NAN = float("nan")
AWKWARD = [
    "<script>alert(1)</script>",
    "$5 to $10 % & _ \\ |",
    '=SUM(A1) "it\'s" #1 {a} ~^',
    "Ærø café Łódź Việt",
    "Москва 北京市朝阳区",
    "[a](b) *c* `d` \\(e\\)",
]


def inference(rows, alpha, scale=1.0):
    frame = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "std_error"]) * scale
    frame = frame.astype(float)
    frame["statistic"] = frame.estimate / frame.std_error
    frame["p_value"] = [2 * NormalDist().cdf(-abs(z)) for z in frame.statistic]
    margin = NormalDist().inv_cdf(1 - alpha / 2) * frame.std_error
    return frame.assign(conf_low=frame.estimate - margin, conf_high=frame.estimate + margin)


def findings(
    rules="(inc > 28 and age <= 51) or (age > 34 and fsize > 3)",
    inside=0.1923456,
    outside=0.0612345,
    scale=1.0,
    train=6492,
    warnings=(),
    **asked,
):
    rules = RuleSet(rules)
    usual = dict.fromkeys(f.name for f in fields(Description) if f.default is MISSING) | {
        "formula": "saver ~ inc + age + fsize | e401k",
        "outcome": "saver",
        "event": None if asked.get("family") == "gaussian" else "1",
        "treatment": "e401k",
        "treated": "1",
        "control": "0",
        "family": "binomial",
        "direction": "higher",
        "covariates": ("inc", "age", "fsize"),
        "method": "effect",
        "options": "max_length=3, max_rules=5",
        "seed": 0,
        "alpha": 0.05,
        "labels": {},
        "fingerprint": "3f9a1c0b7d52e846",
        "yes_no": ("marr",),
        "versions": {"crsstat": "0.1.0", "pandas": "3.0.0"},
    }
    description = Description(**usual | asked)
    description = replace(description, wording=two_arm_wording(description.propensity))
    alpha, share = description.alpha, 0.4 if rules else 0.0
    inside = inside if rules else NAN
    groups = {
        "subgroup": (inside, 0.027),
        "rest": (outside, 0.022),
        "overall": (np.nansum([share * inside, (1 - share) * outside]), 0.017),
        "difference": (inside - outside, 0.035),
    }
    effects = inference(groups, alpha, scale).assign(
        n=[round(2783 * share), round(2783 * (1 - share)), 2783, 2783],
        support=[share, 1 - share, 1.0, NAN],
        raw_difference=lambda frame: 1.3 * frame.estimate,
    )
    by_rule = inference({i: (inside * (1 + i / 9), 0.04) for i in range(len(rules))}, alpha, scale)
    by_rule = by_rule.assign(n=700, support=0.2515, raw_difference=1.3 * by_rule.estimate)
    terms = {"gamma0": (0.41, 0.13), "gamma1": (-0.2345, 0.14), "gamma2": (3 * inside, 0.19)}
    coefficients = inference(
        terms | {"Intercept": (-3.1, 0.2), "inc": (0.0004, 0.00003)}, alpha, scale
    )
    counts = Counts(train + 2795, train, 0, 2783, {"missing outcome": 12}, 0, 0, None)
    notes = ("12 rows with a missing outcome were dropped.", "Standard errors are robust.")
    tables = effects, by_rule, coefficients
    levels = {"subgroup": 0.3104 * scale, "rest": 0.2249 * scale, "overall": 0.26 * scale}
    warnings = tuple(map(CRSWarning.note, warnings))
    return Findings(
        description, counts, rules, *tables, "z", "z", notes, warnings, control_levels=levels
    )


def awkward(**changes):
    rules = [[Condition(name, "in", (name, "b")), Condition("age", ">", 3)] for name in AWKWARD]
    rules.append([Condition("a_very_long_name_" * 6, "==", "長" * 50)])
    asked = {"outcome": AWKWARD[0], "event": AWKWARD[1], "treatment": AWKWARD[2]}
    asked |= {"treated": AWKWARD[3], "control": AWKWARD[4], "formula": " + ".join(AWKWARD)}
    return findings(rules, warnings=tuple(AWKWARD), **asked | changes)


CASES = {
    "usual": findings(labels={"inc": "Income ($000)", "saver": "Has savings"}),
    "empty": findings(""),
    "inestimable": findings(inside=NAN),
    "given": findings("age > 40", train=0, method="pre-specified", propensity="0.5", alpha=0.1),
    "lower": findings(inside=-0.2, direction="lower", weights="w", cluster="village"),
    "tiny": findings(family="gaussian", scale=1e-6),
    "dollars": findings(family="gaussian", scale=1e6, inside=-0.3, outside=-0.5),
    "huge": findings(family="gaussian", scale=1e10, inside=-0.3, outside=-0.5),
    "awkward": awkward(),
}
