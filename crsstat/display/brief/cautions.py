"""What a design assumes and what a fit warns of, in a reader's words and without the remedies.

A saved fit holds these only as text, so they are known by their text.
"""

from __future__ import annotations

import re

from crsstat.display import naming
from crsstat.display.brief.voice import Voice

# By the name that opens each of a design's assumptions.
_ASSUMED = {
    "Known assignment": (
        "The figures show cause and effect provided that the treatment was assigned by chance, "
        "as the analysis assumes."
    ),
    "No hidden confounding": (
        "Unless the treatment was assigned at random, the figures show cause and effect only if "
        "{arms} differ in no unrecorded way that matters for the outcome."
    ),
    "Parallel trends": (
        "The figures show cause and effect only if the treated would otherwise have changed as "
        "similar untreated cases did."
    ),
    "A random instrument": (
        "The figures show cause and effect only if the prompt, {prompt}, was as good as random "
        "and works through the treatment alone."
    ),
    "Independent censoring": (
        "Those who left the study early are assumed to have fared like similar cases who stayed."
    ),
}
_UNEVEN = (
    "Information is missing at different rates for {arms}, and unevenly across {0}. That alone "
    "can make the effects differ."
)
_LOST = "Information is missing at different rates for {arms}, which can distort every figure."
_LEFT_OUT = "The figures say nothing about {0} of the cases, which had nobody to be compared with."
_TIMES = "Some records of how long cases were followed are faulty, which can distort the effects."
_CHANCES = "The data do not fit the stated way of assigning treatment, so the effects may be wrong."
_MISCODED = "{} may have been recorded the wrong way, which would make every effect wrong."
# A warning's own words, with {} for what varies, and then the reader's. The first match counts.
# Blank is for a warning that concerns only the analyst.
WARNED = {
    "ttrition differs by arm across {}, which alone": _UNEVEN,
    "Attrition differs across {}: missing values": _UNEVEN,
    "ttrition differs by arm": _LOST,
    "No overlap in {} of ": _LEFT_OUT,
    " ({} row{}had only one arm": _LEFT_OUT,
    "The split leaves {} row": _LEFT_OUT,
    "{} rows duplicate others": (
        "{0} records repeat others, so the results may look surer than they are."
    ),
    "No effect can be estimated for {}: ": "The data are too thin to give an effect for {0}.",
    "The interval for {} may be too narrow": (
        "The effect for {0} rests on few cases, or a few extreme ones, so it is less sure than "
        "its interval suggests."
    ),
    "The overall interval may be too narrow": (
        "The overall effect rests on few cases, so it is less sure than its interval suggests."
    ),
    "so intervals and p-values are rough": (
        "The cases come from only a few independent groups, so the intervals are rough."
    ),
    "One arm of {} has only ": "The effect for {0} rests on only a few independent groups.",
    "The instrument is weak in {}: ": (
        "The prompt hardly changes who takes the treatment in {0}, so the effect there is very "
        "uncertain."
    ),
    "The instrument moves take-up in {} the opposite way": (
        "The prompt seems to turn some of {0} away from the treatment, so the effects may mislead."
    ),
    "It must mark who took the treatment": _MISCODED.format("Who took the treatment"),
    "may mark the censored": _MISCODED.format("Who had the event"),
    "No censored row is left": "The figures describe only those who had the event.",
    " of the censored": _TIMES,
    " with a known time, which were dropped": _TIMES,
    " chance of being followed to the horizon": (
        "Some kinds of case were rarely followed to the end, so their outcomes are largely "
        "predicted and not observed."
    ),
    "Censoring and the event both depend": (
        "Who left the study early depends on the group that they were in. The allowance made for "
        "that may be wrong."
    ),
    "seems to follow from the treatment": (
        "A characteristic in the analysis may be a result of the treatment, which would distort "
        "the effects."
    ),
    "by more than the stated propensity allows": (
        "One characteristic differs between {arms} by more than chance. It may be a result of the "
        "treatment, or have steered who got it. Either can distort the effects."
    ),
    "propensity= is 0 for": _CHANCES,
    "propensity= averages": _CHANCES,
    "already undo the propensity": _CHANCES,
    "The formula omits {}, which": (
        "The analysis does not allow for {0}, which goes with both the treatment and the outcome, "
        "and may distort the effects."
    ),
    " controls for nothing": "One characteristic had too many kinds to be allowed for.",
    " enters only the models": "One characteristic could be allowed for only in part.",
    ", and their effect differs from the others'": (
        "The rest includes cases whose membership is unknown. Their effect differs from the "
        "others', which changes the gap."
    ),
    "{} has {}If that means missing": (
        "Some values of {0} may be codes for a missing answer, but were counted as real."
    ),
    "{} holds numbers as text": "The values of {0} were treated as names, and not as amounts.",
    "The difference is therefore overstated": (
        "Some of the cases that tested the subgroup also helped to choose it, so the gap is "
        "overstated."
    ),
    "there is no telling whether it used these rows": (
        "If these cases also helped to choose the subgroup, the gap is overstated."
    ),
    "so the test is not independent of the search": (
        "Related cases both chose and tested the subgroup, so the gap may be overstated."
    ),
    "These rules are not a causal rule set": (
        "Even among the cases that chose it, the subgroup's effect does not stand out as sought."
    ),
    "candidate rules pass the balance test": (
        "In most of the groups tried, {arms} may not be alike, which makes the search less sure."
    ),
    "No covariate is left": "No characteristic was available to describe a subgroup.",
    " and was set aside. Remove it.": "",
    "so its pruning is uncertain": "The size of the subgroup's description is uncertain.",
}


def caveat(voice: Voice) -> str:
    """What must be true for the effects to be causal."""
    wording = voice.asked.wording
    names = (assumption.partition(".")[0] for assumption in wording.assumptions)
    said = " ".join(_ASSUMED[name] for name in names if name in _ASSUMED)
    prompt = voice.quoted(wording.instrument.column) if wording.instrument else ""
    return said.format(arms=naming.arms(voice.fit), prompt=prompt) or wording.caveat


def for_reader(warning: str, voice: Voice) -> str:
    """A warning as page one gives it. An unknown one keeps its first sentence, the cause."""
    for own, plain in WARNED.items():
        if found := re.search("(.+?)".join(map(re.escape, own.split("{}"))), warning):
            parts = list(found.groups())
            for name in (voice.asked.outcome, *voice.asked.covariates, *voice.asked.labels):
                parts = [part.replace(repr(name), voice.quoted(name)) for part in parts]
            return plain.format(*parts, arms=naming.arms(voice.fit))
    return re.split(r"(?<=\.) (?=[A-Z])", warning)[0]
