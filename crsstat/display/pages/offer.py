"""The words for a pick that ignores covariates: everyone, or a lottery among everyone."""

from __future__ import annotations

from crsstat.inference.verdict import as_concluded
from crsstat.records import Findings, Offer


def _chance(offer: Offer) -> str:
    return f"a chance of {100 * offer.chance:g}%"


def in_place_of_rules(findings: Findings) -> str:
    """What a table or a figure says where it has no rules to show."""
    if (offer := findings.offer) is None:
        return "No subgroup found"
    return "Everyone" if offer.is_certain else f"A lottery with {_chance(offer)}"


def advice(offer: Offer) -> str:
    """What to do, to follow "Conclusion:" or to be capitalised."""
    if offer.is_certain:
        return "offer the treatment to everyone"
    return f"offer the treatment by lottery, with {_chance(offer)} for everyone"


def grounds(findings: Findings, offer: Offer) -> str:
    """Why no rule was picked and, unless the overall effect's interval shows a gain, the doubt."""
    rival = "a subgroup" if offer.is_certain else "a subgroup that fits the budget"
    reason = f"Targeting {rival} was not shown to do better."
    overall = as_concluded(findings).effects.loc["overall"]
    is_higher = findings.description.direction == "higher"
    least = overall["conf_low"] if is_higher else -overall["conf_high"]
    if least > offer.cost:
        return reason
    gain = "repays its cost" if offer.cost else "helps"
    return f"{reason} This is only a best guess: the data do not confirm that the treatment {gain}."


def undrawn(findings: Findings) -> str:
    """The warning that a lottery's rules select nobody. Blank for any other fit."""
    if (offer := findings.offer) is None or offer.is_certain:
        return ""
    plan = f", or use policy(..., budget={offer.chance:g}), which can draw them"
    return (
        f"This pick is a lottery with {_chance(offer)} for everyone, so no rule selects anyone. "
        f"Draw the places at random{plan if offer.allows_plans else ''}."
    )
