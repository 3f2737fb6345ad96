"""Whether the data confirm a fit's rules, and which rows say so."""

from __future__ import annotations

import math
from dataclasses import replace
from enum import Enum, auto

import pandas as pd

from crsstat.records import REUSED, Description, Findings


class Verdict(Enum):
    """The evidence that the subgroup's effect differs from the rest's as sought."""

    NO_SUBGROUP = auto()
    NOT_ESTIMABLE = auto()
    NOT_CONFIRMED = auto()
    OPPOSITE = auto()
    CONFIRMED = auto()


def _of_table(effects: pd.DataFrame, asked: Description) -> Verdict:
    difference = effects.loc["difference"]
    if math.isnan(difference["estimate"]) or math.isnan(difference["p_value"]):
        return Verdict.NOT_ESTIMABLE
    if difference["p_value"] > asked.alpha or asked.method == REUSED:
        return Verdict.NOT_CONFIRMED
    as_sought = (difference["estimate"] > 0) == (asked.direction == "higher")
    return Verdict.CONFIRMED if as_sought else Verdict.OPPOSITE


def _in_family(findings: Findings) -> pd.DataFrame:
    """The fit's own effects, with a difference that allows for any family."""
    if findings.joint is None or findings.joint.difference is None:
        return findings.effects
    effects = findings.effects.copy()
    for name in ("p_value", "conf_low", "conf_high"):
        effects.at["difference", name] = findings.joint.difference[name]
    return effects


def all_rows_confirm(findings: Findings) -> bool:
    """Whether all rows confirm a split's rules, allowing for the search."""
    whole = findings.all_rows
    if whole is None or not whole.rules:
        return False
    return _of_table(whole.effects, findings.description) is Verdict.CONFIRMED


def rests_on_all_rows(findings: Findings) -> bool:
    """Whether a split fit's conclusion comes from all rows, as its test rows settle nothing."""
    if not findings.rules:
        return findings.all_rows is not None
    settled = Verdict.CONFIRMED, Verdict.OPPOSITE
    is_settled = _of_table(_in_family(findings), findings.description) in settled
    return not is_settled and all_rows_confirm(findings)


def verdict(findings: Findings) -> Verdict:
    """The test rows' verdict or, where they settle nothing, a confirmation by all rows."""
    if not findings.rules:
        return Verdict.NO_SUBGROUP
    if rests_on_all_rows(findings):
        return Verdict.CONFIRMED
    return _of_table(_in_family(findings), findings.description)


def is_confirmed(findings: Findings) -> bool:
    """Whether the effect is shown to differ as sought inside the rules."""
    return verdict(findings) is Verdict.CONFIRMED


def with_overall_of_all_rows(findings: Findings) -> Findings:
    """The fit with its overall effect taken from all rows, which estimate it best."""
    if (whole := findings.all_rows) is None:
        return findings
    effects, levels = findings.effects.copy(), dict(findings.control_levels)
    effects.loc["overall"] = whole.effects.loc["overall"]
    if "overall" in whole.control_levels:
        levels["overall"] = whole.control_levels["overall"]
    return replace(findings, effects=effects, control_levels=levels)


def as_concluded(findings: Findings) -> Findings:
    """The same rules, with the effects of the rows that the verdict rests on."""
    whole, counts = findings.all_rows, findings.counts
    if whole is None or not rests_on_all_rows(findings):
        return with_overall_of_all_rows(replace(findings, effects=_in_family(findings)))
    test = whole.test
    if test is not None and findings.rules:
        test = replace(test, p_value=float(whole.effects.at["difference", "p_value"]))
    return replace(
        findings,
        counts=replace(counts, train=0, validation=0, test=counts.used, test_clusters=None),
        effects=whole.effects,
        rule_effects=whole.rule_effects,
        effect_reference=whole.effect_reference,
        warnings=whole.warnings,
        breakdown=whole.breakdown,
        control_levels=whole.control_levels,
        search_test=test,
        joint=findings.joint and replace(findings.joint, difference=None),
    )


def headline_p_value(findings: Findings) -> float:
    """The p-value that the conclusion quotes: a tested search's, or else the difference's."""
    found = as_concluded(findings)
    if found.search_test is not None:
        return found.search_test.p_value
    return float(found.effects.at["difference", "p_value"])
