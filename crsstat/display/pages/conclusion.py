"""What to conclude from a fit. Every output takes its words from `conclude`."""

from __future__ import annotations

import math
from dataclasses import dataclass

from crsstat.display import naming
from crsstat.display.document import formatting
from crsstat.display.pages import offer
from crsstat.display.pages.units import Units, units_of
from crsstat.errors import MissedSubgroupWarning, Note, joined
from crsstat.inference.verdict import (
    CANNOT_TELL,
    SUBGROUP,
    VARIES,
    Standing,
    as_concluded,
    difference_left_open,
    failed_check,
    headline_p_value,
    rests_on_all_rows,
    rules_out_little,
    standing,
    tested_variation,
    verdict,
)
from crsstat.records import REUSED, Findings, Variation

# Longer rules are left to the table below the conclusion.
_LONGEST_RULES = 60


@dataclass(frozen=True)
class Conclusion:
    """A verdict in words.

    Attributes
    ----------
    finding : str
        The verdict as a clause, which every output repeats.
    evidence : str
        Its rows and p-value, to follow that clause.
    sizes : str
        Sentences with the effects.
    left_open : str
        For a null, sentences on the differences that remain possible.
    outlook : str
        Further sentences on how far the finding reaches.
    advice : str
        A sentence that names the call to make next, for a reader who has the data.
    """

    finding: str
    evidence: str = ""
    sizes: str = ""
    outlook: str = ""
    advice: str = ""
    left_open: str = ""

    @property
    def headline(self) -> str:
        """The finding as a sentence."""
        return f"{self.finding[0].upper()}{self.finding[1:]}."


def p_is(p: float) -> str:
    """Write 'p = 0.012', 'p < 0.001' or 'p > 0.999'."""
    shown = formatting.p_value(p)
    return f"p {shown[0]} {shown[1:]}" if shown[0] in "<>" else f"p = {shown}"


def sentences(*parts: str) -> str:
    """Those that are not blank, as one paragraph."""
    return " ".join(filter(None, parts))


def conclusion(fit: Findings) -> str:
    """The paragraph that opens a summary."""
    said = conclude(fit)
    assumes = fit.description.wording.assumes
    return sentences(
        f"Conclusion: {said.finding}{said.evidence}.",
        said.sizes,
        said.left_open,
        said.outlook,
        # A failed check is already the finding.
        "" if failed_check(fit) else fit.doubt.text,
        f"This assumes {assumes}." if assumes and not failed_check(fit) else "",
        said.advice,
    )


def conclude(fit: Findings, units: Units | None = None) -> Conclusion:
    """Put the verdict into words. A brief gives its own `units`."""
    units = units or units_of(as_concluded(fit))
    answer = verdict(fit)
    if answer == CANNOT_TELL and (failed_check(fit) or fit.offer is None):
        return _cannot_tell(fit, units)
    if fit.offer is not None:
        grounds = offer.grounds(fit, fit.offer)
        outlook = f"The effect does vary{_evidence(fit)}." if answer == VARIES else ""
        return Conclusion(
            offer.advice(fit.offer), "", _overall(fit, units), sentences(grounds, outlook)
        )
    if answer == SUBGROUP:
        return _subgroup(fit, units)
    if (variation := tested_variation(fit)) is None:
        return _on_rules_alone(fit, units)
    return _varies(fit, variation, units) if answer == VARIES else _nothing(fit, variation, units)


def _cannot_tell(fit: Findings, units: Units) -> Conclusion:
    if failed_check(fit):
        return Conclusion(
            f"this study cannot tell, because {failed_check(fit)}",
            outlook="The figures below need not be due to the treatment.",
            advice="Adjust for what sets the groups apart, or find closer controls.",
        )
    outlook = ""
    if fit.description.method == REUSED:
        reason = "the rows that chose these rules cannot also test them"
        advice = "Test them on other rows."
    elif naming.is_given(fit) and not fit.rules:
        reason = "no subgroup was given and none was sought"
        advice = "Leave out rules= to search for one."
    elif not fit.description.covariates and not fit.rules:
        reason = "no covariate is left to tell groups apart"
        advice = "Add some to the formula."
    elif math.isinf(as_concluded(fit).effects.at["overall", "conf_high"]):
        reason = "even the overall effect could be of any size"
        advice = "Study the effect of the assignment itself instead."
    elif tested_variation(fit) is None:
        reason = "the subgroup or the rest is too thin for its effect to be estimated"
        advice = "Use more rows, or a less extreme subgroup."
    else:
        reason = "its data are too thin for any rule to be tried"
        outlook = "A rule needs ten treated and ten control cases on each side."
        advice = "A subgroup that is stated with rules= needs fewer."
    finding = f"this study cannot tell whether the effect varies, because {reason}"
    return Conclusion(finding, "", _overall(fit, units), outlook, advice)


def _subgroup(fit: Findings, units: Units) -> Conclusion:
    concluded = as_concluded(fit)
    variation = fit.variation
    rows = "the test rows" if naming.is_split(concluded) else "all rows"
    outlook = ""
    if variation is not None and variation.leftover_p <= fit.description.alpha:
        outlook = f"The effect also varies beyond these rules ({p_is(variation.leftover_p)})."
    elif variation is not None and not math.isnan(variation.leftover_p):
        outlook = "No variation beyond these rules is evident."
    return Conclusion(
        "a subgroup is confirmed",
        f" on {rows}{_evidence(fit)}",
        sentences(_two_effects(concluded, units), _on_test_rows(fit)),
        outlook,
    )


def _on_test_rows(fit: Findings) -> str:
    if not (naming.is_split(fit) and rests_on_all_rows(fit)):
        return ""
    held_out, whole = (f.effects.at["difference", "estimate"] for f in (fit, as_concluded(fit)))
    if held_out * whole > 0:
        return "The test rows point the same way, but do not confirm it."
    return "The test rows alone do not bear it out."


def _varies(fit: Findings, variation: Variation, units: Units) -> Conclusion:
    names = [units.mention(naming.label(fit.description, name)) for name in variation.covariates]
    can_search = naming.is_split(fit) and not fit.counts.validation
    return Conclusion(
        f"the effect varies, but {_no_subgroup(fit)}",
        _evidence(fit),
        _overall(fit, units),
        sentences(
            f"It varies most clearly with {joined(names)}." if names else "",
            on_spread(variation, units),
            _on_candidate(fit),
        ),
        "heterogeneity() sorts people by their effect"
        + (", and all_rows searches every row for rules." if can_search else "."),
    )


def _nothing(fit: Findings, variation: Variation, units: Units) -> Conclusion:
    return Conclusion(
        f"{_no_subgroup(fit)}, and the data do not show that the effect varies",
        _evidence(fit),
        _overall(fit, units),
        sentences(on_targeting(variation, units), _on_candidate(fit)),
        left_open=_left_open(fit, units),
    )


def _on_rules_alone(fit: Findings, units: Units) -> Conclusion:
    """Stated rules and other methods test one subgroup at most, and say nothing of others."""
    concluded = as_concluded(fit)
    asked = fit.description
    advice = "heterogeneity() tests whether the effect varies at all."
    if not fit.rules:
        outlook = "This method does not test whether the effect varies in other ways."
        return Conclusion(_no_subgroup(fit), "", _overall(fit, units), outlook, advice)
    evidence = (" on the test rows" if naming.is_split(fit) else "") + _evidence(fit)
    if standing(fit) is Standing.OPPOSITE:
        finding = "the effect varies, but in the opposite way to what was sought"
        return Conclusion(finding, evidence, _two_effects(concluded, units))
    return Conclusion(
        f"the data do not confirm that the effect is {asked.direction} in the subgroup",
        evidence,
        _overall(fit, units),
        "No other subgroup was tested.",
        left_open=_left_open(fit, units),
    )


def before_use(fit: Findings) -> Note:
    """A warning for whoever acts on a search's rules although the effect varies in other ways."""
    if verdict(fit) != VARIES or tested_variation(fit) is None or fit.counts.validation:
        return Note()
    return MissedSubgroupWarning.note(
        f"{conclude(fit).headline} So these rules do not say who gains most. {conclude(fit).advice}"
    )


def on_spread(variation: Variation, units: Units) -> str:
    """The interval of the effect's standard deviation. Blank if it is unknown."""
    if not math.isfinite(variation.spread_high):
        return ""
    low = units.amount(variation.spread_low, unit=False) if variation.spread_low else "0"
    return (
        f"Trends in the covariates give it a standard deviation of {low} to "
        f"{units.amount(variation.spread_high)}."
    )


def on_targeting(variation: Variation, units: Units) -> str:
    """The most that targeting could add. The mean excess over the average is at most half an SD."""
    if not math.isfinite(variation.spread_high):
        return ""
    most = units.amount(variation.spread_high / 2)
    return f"Going by simple trends, targeting could add at most {most} on average."


def _left_open(fit: Findings, units: Units) -> str:
    """The differences that a null does not rule out, and whether that is most of them."""
    limit = difference_left_open(fit)
    if math.isnan(limit):
        return ""
    between = "the subgroup and the rest"
    if (fit.all_rows and fit.all_rows.test) or fit.search_test:
        between = "large groups, and by more for a small group"
    size = "any amount" if math.isinf(limit) else f"up to {units.amount(limit)}"
    sentence = f"Effects may still differ by {size} between {between}."
    if rules_out_little(fit):
        sentence += " That exceeds the overall effect, so the study is too small to rule much out."
    return sentence


def _no_subgroup(fit: Findings) -> str:
    if fit.rules:
        return "no subgroup is confirmed"
    return "no subgroup is picked" if naming.is_pick(fit) else "no subgroup was found"


def _on_candidate(fit: Findings) -> str:
    if standing(fit) is Standing.OPPOSITE:
        return "The rules below were only a candidate, and the test rows go against them."
    return "The rules below are only a candidate." if fit.rules else ""


def _evidence(fit: Findings) -> str:
    """The p-value in parentheses, with what it allows for."""
    allowed = []
    if as_concluded(fit).search_test is not None and verdict(fit) == SUBGROUP:
        allowed.append("the search")
    if fit.joint is not None:
        allowed.append(f"a family of {fit.joint.members}")
    corrected = f", corrected for {joined(allowed)}" if allowed else ""
    return f" ({p_is(headline_p_value(fit))}{corrected})"


def _changes(fit: Findings, effect: float, units: Units) -> str:
    """'raises the outcome by 17.4 points'."""
    asked = fit.description
    measure = (
        naming.measure(asked) if asked.wording.measure else f"the outcome{asked.wording.scope}"
    )
    return f"{'lowers' if effect < 0 else 'raises'} {measure} by {units.amount(abs(effect))}"


def _overall(fit: Findings, units: Units) -> str:
    overall = as_concluded(fit).effects.loc["overall"]
    effect = f"overall effect{fit.description.wording.scope}"
    if math.isnan(overall["estimate"]):
        return f"The {effect} cannot be estimated."
    if overall["p_value"] <= fit.description.alpha:
        return f"The treatment {_changes(fit, overall['estimate'], units)} overall."
    return f"The {effect} is {units.amount(overall['estimate'])}, and could be zero."


def _two_effects(concluded: Findings, units: Units) -> str:
    inside, outside = concluded.effects.loc[["subgroup", "rest"], "estimate"]
    rules = concluded.rules
    text = concluded.rules.text(concluded.description.labels)
    is_short = sum(map(len, rules)) <= 3 and len(text) <= _LONGEST_RULES
    # A label's own words would run into those of the sentence.
    where = f"where {text}" if is_short and text == str(rules) else "in the subgroup"
    verb = "" if (inside < 0) == (outside < 0) else f"{'lowers' if outside < 0 else 'raises'} it "
    return (
        f"The treatment {_changes(concluded, inside, units)} {where}, and {verb}by "
        f"{units.amount(abs(outside), unit=False)} in the rest."
    )
