"""What to conclude from a fit, in a sentence."""

from __future__ import annotations

import math

from crsstat.display import naming
from crsstat.display.document import formatting
from crsstat.display.pages import offer
from crsstat.display.pages.units import Units, with_unit
from crsstat.inference.verdict import Verdict, as_concluded, verdict
from crsstat.records import REUSED, Findings

# Longer rules are left to the table above the sentence.
_LONGEST_RULES = 60


def p_is(p: float) -> str:
    """Write 'p = 0.012', 'p < 0.001' or 'p > 0.999'."""
    shown = formatting.p_value(p)
    return f"p {shown[0]} {shown[1:]}" if shown[0] in "<>" else f"p = {shown}"


def is_missed(findings: Findings) -> bool:
    """Whether only a search of all rows confirms a subgroup."""
    return findings.all_rows is not None and findings.all_rows.missed


def pointer(findings: Findings) -> str:
    """The sentence that points to `all_rows`, where it has what this fit missed. Else blank."""
    if not is_missed(findings):
        return ""
    own = "rules are not confirmed" if findings.rules else "training rows found nothing"
    return (
        f"This fit's {own}, but a search of all rows does confirm a subgroup: use fit.all_rows, "
        "which is the same call with test=0."
    )


def _amount(findings: Findings, value: float, unit: bool = True) -> str:
    units = Units(findings)
    if units.factor == 100:
        return units.words(value, unit)
    return with_unit(units.number(value), units.unit, unit)


def conclusion(fit: Findings) -> str:
    """The foot of the summary."""
    return " ".join(filter(None, [f"Conclusion: {_finding(fit)}.", fit.doubt, pointer(fit)]))


def _finding(fit: Findings) -> str:
    found, kind = as_concluded(fit), verdict(fit)
    asked, effects, test = found.description, found.effects, found.search_test
    effect = f"effect{asked.wording.scope}"
    overall = f"the overall {effect} is {_amount(found, effects.at['overall', 'estimate'])}"
    if math.isnan(effects.at["overall", "estimate"]):
        overall = f"the overall {effect} cannot be estimated"
    if fit.offer is not None:
        reason = offer.grounds(fit, fit.offer).removesuffix(".")
        return f"{offer.advice(fit.offer)}. On all rows, {overall}. {reason}"
    if kind is Verdict.NO_SUBGROUP:
        if is_missed(fit):
            return overall
        if test is None:
            return f"{overall}, and there is no subgroup to compare with the rest"
        return (
            f"{overall}, and the data do not show that it differs between groups "
            f"({p_is(test.p_value)}, allowing for the search{_and_family(fit)})"
        )
    text = found.rules.text(asked.labels)
    is_short = 0 < sum(map(len, found.rules)) <= 3 and len(text) <= _LONGEST_RULES
    # A label's own words would run into those of the sentence.
    where = f"where {text}" if is_short and text == str(found.rules) else "in the subgroup"
    if kind is Verdict.NOT_ESTIMABLE:
        return f"{overall}, but these rows cannot tell whether it is different {where}"
    if asked.method == REUSED:
        return "none, because the rows that chose these rules cannot also test them"
    evidence = _evidence(fit, found) + _and_family(fit)
    if kind is Verdict.NOT_CONFIRMED:
        return (
            f"{overall}, and the data do not show that it is {asked.direction} {where} ({evidence})"
        )
    side = "higher" if effects.at["difference", "estimate"] > 0 else "lower"
    inside = _amount(found, effects.at["subgroup", "estimate"], unit=False)
    outside = _amount(found, effects.at["rest", "estimate"])
    contrary = ", the opposite of what was sought" if kind is Verdict.OPPOSITE else ""
    return (
        f"the {effect} is {side} {where} than elsewhere{contrary}: {inside} against {outside} "
        f"({evidence})"
    )


def _and_family(fit: Findings) -> str:
    return "" if fit.joint is None else f", in a family of {fit.joint.members}"


def _evidence(fit: Findings, found: Findings) -> str:
    """The p-value, and the rows that it comes from."""
    own = p_is(found.effects.at["difference", "p_value"])
    if found.search_test is None:
        return f"{own} on the test rows" if naming.is_split(fit) else own
    if naming.is_split(fit):
        return f"adjusted {own} on all rows"
    best = p_is(found.search_test.p_value)
    if best == own:
        return f"{best}, allowing for the search"
    return f"{best} for the search, and {own} for these finer rules"


def ruled_out(findings: Findings) -> str:
    """How large a difference a search that confirmed nothing leaves open. Blank if unknown."""
    test = findings.search_test
    if test is None or not math.isfinite(test.ruled_out):
        return ""
    return (
        f"Gaps of up to {_amount(findings, test.ruled_out)} remain possible between large, "
        "simply described groups."
    )
