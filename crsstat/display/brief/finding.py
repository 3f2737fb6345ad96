"""The finding and how sure it is, in plain sentences. What is said follows the evidence."""

from __future__ import annotations

import math
from itertools import accumulate

import pandas as pd

from crsstat.display import naming
from crsstat.display.brief.voice import Voice, joined
from crsstat.display.pages import offer
from crsstat.display.pages.conclusion import is_missed, p_is
from crsstat.errors import count
from crsstat.inference.verdict import Verdict, headline_p_value, verdict
from crsstat.records import REUSED, Findings, SubgroupFindings

_MOST_LIMITS = 3
# The most characters that the box spends on naming the subgroup.
_LONGEST_NAMING = 320
_MISSED = (
    "This analysis set some cases aside for testing. One that searches them all does confirm a "
    "subgroup, so this brief does not show that the effect is the same for everyone."
)


def headline(voice: Voice, stated: SubgroupFindings | None = None) -> str:
    """The verdict, whom it is about, and then the sizes that it rests on."""
    found, direction, whom = voice.fit, voice.asked.direction, voice.whom
    kind = verdict(found)
    overall = _first_change(voice, "overall", f"Overall, for those {whom}" if whom else "Overall")
    closing = f"{overall} {_left_open(voice, stated)}".strip()
    if found.offer is not None:
        advice = offer.advice(found.offer).capitalize()
        return f"{advice}. {overall} {offer.grounds(found, found.offer)}"
    if kind is Verdict.NO_SUBGROUP:
        if naming.is_given(found):
            return f"No subgroup was tested. {overall}"
        if voice.picked:
            return f"No subgroup met the terms that were set. {overall}"
        return (
            f"No subgroup was found in which the effect is clearly {direction} than in the rest. "
            f"{closing}"
        )
    group, people = "the subgroup below", ""
    if is_featured(found):
        group = "a subgroup chosen in advance" if naming.is_prespecified(found) else "one subgroup"
        people = f" {_people(voice)}"
    doubt = f"The data do not confirm that the effect is {direction} in {group} than in the rest"
    if kind is Verdict.NOT_ESTIMABLE:
        return f"{doubt}, because the difference cannot be estimated from them.{people} {overall}"
    if voice.asked.method == REUSED:
        return f"{doubt}, because the cases that chose it cannot also test it.{people} {overall}"
    if kind is Verdict.NOT_CONFIRMED:
        return f"{doubt}.{people} {closing}"
    sizes = f" {subgroup_and_sizes(voice)}"
    if kind is Verdict.OPPOSITE:
        return f"{doubt}: they show the opposite.{sizes}"
    return f"The data confirm that the effect is {_side(voice)} in {group} than in the rest.{sizes}"


def subgroup_and_sizes(voice: Voice) -> str:
    """Who is in the subgroup, its effect, and the rest's."""
    place = f"For those of them {voice.whom}" if voice.whom else "For them"
    return f"{_people(voice)} {_first_change(voice, 'subgroup', place)} {_in_the_rest(voice)}"


def is_featured(found: Findings) -> bool:
    """Whether page one sets the subgroup against the rest. A search's unconfirmed find is not."""
    differs = verdict(found) in (Verdict.CONFIRMED, Verdict.OPPOSITE)
    return bool(found.rules) and (differs or naming.is_given(found))


def _people(voice: Voice) -> str:
    """Who is in the subgroup, in whole rules: part of a rule would describe other people."""
    each = [voice.members(rule) for rule in voice.fit.rules]
    shown = sum(length <= _LONGEST_NAMING for length in accumulate(map(len, each)))
    named = ", and also ".join(each[:shown])
    if shown == len(each):
        return f"That subgroup is {named}."
    if shown:
        return f"That subgroup includes {named}. It has other members too, as described below."
    return "That subgroup is described below."


def _left_open(voice: Voice, stated: SubgroupFindings | None) -> str:
    """The gaps that a result without a confirmed difference cannot exclude."""
    found = voice.fit
    if is_missed(found):
        return "A fuller search of the same data does confirm a subgroup."
    limit, between = gap_left_open(voice, stated)
    if not math.isfinite(limit):
        return ""
    return f"Gaps in effect of up to {voice.amount(limit)} between {between} remain possible."


def gap_left_open(voice: Voice, stated: SubgroupFindings | None) -> tuple[float, str]:
    """The largest gap in effect that remains possible, and between whom."""
    if voice.fit.rules:
        ends = voice.fit.effects.loc["difference", ["conf_low", "conf_high"]]
        return ends.abs().max(), "the subgroup and the rest"
    return _widest_gap(voice, stated)[0], "large groups"


def _widest_gap(voice: Voice, stated: SubgroupFindings | None) -> tuple[float, str]:
    """The largest gap that fits the data, and the groups for which that holds."""
    if (test := voice.fit.search_test) is not None:
        return (
            test.ruled_out,
            "simply described groups that each hold at least a quarter of the cases",
        )
    if stated is None:
        return math.nan, ""
    large = stated.inside["support"].between(0.25, 0.75)
    return (
        stated.difference.loc[large, ["conf_low", "conf_high"]].abs().max(axis=1).max(),
        "those of the compared groups that hold a quarter to three quarters of the cases",
    )


def _side(voice: Voice) -> str:
    """A lay reader takes a greater fall to be a larger effect, although it is the lower one."""
    inside, outside = voice.fit.effects.loc[["subgroup", "rest"], "estimate"]
    if inside * outside > 0:
        return "larger" if abs(inside) > abs(outside) else "smaller"
    return "higher" if inside > outside else "lower"


def _from_to(voice: Voice, group: str) -> str:
    levels = voice.levels(group)
    if not levels:
        return ""
    return f"from {voice.outcome(levels[0])} to {voice.outcome(levels[1], unit=True)}"


def _is_clear(voice: Voice, row: pd.Series) -> bool:
    return bool(row["p_value"] <= voice.asked.alpha and math.isfinite(row["conf_high"]))


def _first_change(voice: Voice, group: str, place: str) -> str:
    row, levels = voice.fit.effects.loc[group], _from_to(voice, group)
    if not math.isfinite(row["estimate"] + row["conf_high"]):
        return f"{place}, the data cannot tell how far the treatment changes {voice.measure}."
    if not _is_clear(voice, row):
        return (
            f"{place}, the treatment has no clear effect on {voice.measure}. The estimate is "
            f"{_rise_or_fall(voice, row['estimate'], levels)}, and the true effect could be zero."
        )
    return (
        f"{place}, the treatment is estimated to {'raise' if row['estimate'] > 0 else 'lower'} "
        f"{voice.measure} by {voice.words(abs(row['estimate']))}"
        f"{levels and f', taking it {levels}'}."
    )


def _in_the_rest(voice: Voice) -> str:
    row, levels = voice.fit.effects.loc["rest"], _from_to(voice, "rest")
    place = "For their counterparts in the rest" if voice.whom else "For everyone else"
    if not math.isfinite(row["estimate"] + row["conf_high"]):
        return f"{place}, the data cannot tell."
    doubt = "" if _is_clear(voice, row) else ", and the true effect could be zero"
    return f"{place}, the estimate is {_rise_or_fall(voice, row['estimate'], levels)}{doubt}."


def _rise_or_fall(voice: Voice, effect: float, levels: str) -> str:
    if not voice.scale.rounded(voice.factor * effect):
        return "close to zero"
    size = f"a {'rise' if effect > 0 else 'fall'} of {voice.words(abs(effect))}"
    return f"{size}, {levels}" if levels else size


def interval(voice: Voice, group: str, sign: int = 1) -> str:
    """A group's confidence interval, for parentheses."""
    low, high = sorted(sign * voice.fit.effects.loc[group, ["conf_low", "conf_high"]])
    return f"{voice.level} interval {voice.span(low, high)}"


def certainty(voice: Voice, stated: SubgroupFindings | None) -> list[str]:
    """The points under "How sure we are"."""
    found = voice.fit
    points = [_on_difference(voice), _on_overall(voice)] if found.rules else [_on_overall(voice)]
    points += [_on_items(voice), _on_edges(voice)]
    if is_missed(found):
        points.append(_MISSED)
    elif not found.rules:
        points.append(_on_nothing_found(voice, stated))
    return [point for point in points if point]


def _on_items(voice: Voice) -> str:
    """What an index's unit means, and in which of its outcomes the finding shows."""
    found, items = voice.fit, voice.fit.items
    if items is None:
        return ""
    arm = "unprompted" if voice.asked.wording.instrument else "untreated"
    unit = f"A standard deviation is the typical spread of the index among the {arm}."
    tested = items.table.dropna(subset="p_adjusted")
    if tested.empty or (found.rules and not is_featured(found)):
        return f"{unit} The appendix gives each outcome on its own."
    clear = tested[tested["p_adjusted"] <= voice.asked.alpha]
    ways = ("higher in the subgroup", "lower in the subgroup") if found.rules else ("up", "down")
    named = [
        f"{voice.quoted(name)} ({ways[estimate < 0]})"
        for name, estimate in zip(clear["term"], clear["estimate"], strict=True)
    ]
    cases = " in the cases set aside for testing" if items.rows == "test rows" else ""
    claim = "the effect differs clearly" if found.rules else "the overall effect is clear"
    return f"{unit} Taking the outcomes one by one{cases}, {claim} for {joined(named) or 'none'}."


def _on_edges(voice: Voice) -> str:
    """How far the subgroup's limits could move, and which characteristics could be others."""
    found = voice.fit.certainty
    if found is None or not is_featured(voice.fit):
        return ""
    limits, sentences = [voice.limit(cut) for cut in found.cuts], []
    if limits:
        example = "for example, " if len(limits) > _MOST_LIMITS else ""
        shown = joined(limits[:_MOST_LIMITS])
        sentences.append(f"The subgroup's edges are estimates: {example}{shown}.")
    sentences += [
        f"{voice.quoted(own)} and {voice.quoted(copy)} are near copies, so either could be the "
        "one that matters."
        for own, copy in found.near_copies[:_MOST_LIMITS]
    ]
    return " ".join(sentences)


def _on_overall(voice: Voice) -> str:
    found, row = voice.fit, voice.fit.effects.loc["overall"]
    if math.isnan(row["estimate"]):
        return ""
    effect = f"overall effect{voice.scope}"
    if math.isinf(row["conf_high"]):
        return f"The {effect} could be of any size ({interval(voice, 'overall')})."
    opening = "Across all cases, the" if found.all_rows and naming.is_split(found) else "The"
    differs = verdict(found) in (Verdict.CONFIRMED, Verdict.OPPOSITE)
    levels = _from_to(voice, "overall") if differs else ""
    return (
        f"{opening} {effect} is "
        f"{voice.amount(row['estimate'])} ({interval(voice, 'overall')})"
        f"{levels and f', a change {levels}'}."
    )


def _by_chance(p: float) -> str:
    if p < 0.001:
        return "fewer than 1 study in 1,000"
    among = 1000 if p < 0.0095 else 100
    studies = round(among * p)
    return "nearly every study" if studies >= among else f"about {studies} in {among:,} studies"


def _on_difference(voice: Voice) -> str:
    found, row, kind = voice.fit, voice.fit.effects.loc["difference"], verdict(voice.fit)
    if kind is Verdict.NOT_ESTIMABLE or voice.asked.method == REUSED:
        return "These results give no ground for targeting this subgroup."
    if kind is Verdict.NOT_CONFIRMED and math.isinf(row["conf_high"]):
        return (
            f"The two effects could differ by any amount ({interval(voice, 'difference')}), so "
            "the data give no ground for targeting this subgroup."
        )
    if kind is Verdict.NOT_CONFIRMED:
        return (
            f"The subgroup's effect minus the rest's is {voice.amount(row['estimate'])} "
            f"({interval(voice, 'difference')}), which could be chance ({p_is(row['p_value'])}). "
            "That is no firm ground for targeting this subgroup."
        )
    basis = ""
    if found.search_test:
        basis = "Many subgroups were tried, so the figures have been made more cautious."
    if naming.is_split(found):
        basis = (
            f"The test used {found.counts.test:,} cases that had no part in choosing the subgroup."
        )
    if found.joint is not None:
        basis += f" It allows for having looked at {found.joint.members} comparisons."
    inside, outside, shown = (
        voice.scale.rounded(voice.factor * found.effects.at[group, "estimate"])
        for group in ("subgroup", "rest", "difference")
    )
    p = headline_p_value(found)
    opening = "The" if math.isclose(inside - outside, shown) else "Before rounding, the"
    return (
        f"{opening} two effects differ by {voice.amount(abs(row['estimate']))} "
        f"({interval(voice, 'difference', 1 if row['estimate'] > 0 else -1)}). If the effect were "
        f"the same for everyone, chance would give so clear a gap in {_by_chance(p)} "
        f"({p_is(p)}). {basis}"
    ).strip()


def _on_nothing_found(voice: Voice, stated: SubgroupFindings | None) -> str:
    test, sentences = voice.fit.search_test, []
    if test is not None and test.best:
        sentences.append(
            "If the effect were the same for everyone, chance would give a subgroup as striking "
            f"as the best one here in {_by_chance(test.p_value)} ({p_is(test.p_value)})."
        )
    limit, groups = _widest_gap(voice, stated)
    if math.isfinite(limit) and not (naming.is_given(voice.fit) or voice.picked):
        sentences.append(
            f"The limit of {voice.amount(limit)} is for {groups}. A small group could differ by "
            "more."
        )
    elif not naming.is_given(voice.fit):
        sentences.append("A difference between groups may exist, and be too small to detect here.")
    return " ".join(sentences)


def on_stated(voice: Voice, stated: SubgroupFindings) -> str:
    """What the table of subgroups shows, and how that sits with the finding."""
    gaps = stated.difference
    tested, clear = (
        gaps["p_adjusted"].count(),
        (gaps["p_adjusted"] < stated.description.alpha).sum(),
    )
    groups = count(int(tested), "stated subgroup" if stated.stated else "group")
    compared = f"{groups} {'was' if tested == 1 else 'were each'} compared with the rest."
    compared = f"In all, {compared}" if tested > 1 else compared.replace("1", "One")
    if not tested:
        return "No group can be compared with the rest."
    if not clear:
        none = "It does not differ" if tested == 1 else "None differs"
        return f"{compared} {none} clearly in its effect."
    sentence = f"{compared} The effect differs clearly in {clear if clear > 1 else 'one'}."
    if tested == 1:
        sentence = f"{compared} Its effect differs clearly."
    if naming.is_given(voice.fit) or voice.picked:
        return sentence
    if stated.stated:
        return f"{sentence} A group stated in advance needs less evidence than a search does."
    return f"{sentence} The search did not confirm this, so it is only a lead for further study."
