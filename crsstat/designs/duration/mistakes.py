"""Durations whose censored rows were lost, or were taken for the events."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from crsstat.errors import DataWarning, Note, count
from crsstat.formula.indicators import YES
from crsstat.formula.parts import EVENT
from crsstat.mistakes.evidence import ArmContrast, critical_z
from crsstat.study.durations import GIVE_TIME, Endings
from crsstat.study.sample import Sample

_MEANS_CENSORED = re.compile(
    r"cnsr|(?<!un)(?<!not_)(?<!non_)(?<!not )censored|^(is_?|still_?)?alive$|^survived$"
)
# Textbook data also give these names to a flag that is 1 for the event.
_MAY_MEAN_CENSORED = re.compile(r"(?<!un)cens(or|oring)?(?![a-z])")
# The share of pairs in which the flagged row lasts longer. Events end well before a study does.
_ENDS_EARLY = 0.35
_HEAP = 20
# This share of unknown flags, or of zero times, is more than careless records explain.
_MANY = 0.25
_TIMES = "Some records of how long cases were followed are faulty, which can distort the effects."


def on_durations(sample: Sample, labels: Mapping[str, str]) -> Iterator[Note]:
    """Warnings of gaps that fall on the censored, and of a flag that marks them."""
    endings = sample.endings
    assert endings is not None
    time = sample.formula.outcome.text
    flag = sample.formula.further[EVENT].text
    notes = _on_times(endings, time), _on_flags(endings, flag), _on_meaning(endings, flag, labels)
    yield from filter(None, notes)


def _differs(groups: np.ndarray, values: np.ndarray) -> bool:
    size = len(groups)
    contrast = ArmContrast(groups, np.ones(size), np.zeros(size, dtype=int), None)
    return abs(contrast.test(1.0 * values)[0]) > critical_z(2)


def _on_times(endings: Endings, name: str) -> Note | None:
    timeless = np.isnan(endings.time)
    event = endings.event
    others = int((timeless & (event != 1)).sum())
    if others and not (event[~timeless] == 0).any():
        return DataWarning.note(
            f"No censored row is left: {count(others, 'row')} without the event lack the time "
            f"`{name}` and were dropped. The effects then describe only those who had the "
            f"event. {GIVE_TIME}",
            plain="The figures describe only those who had the event.",
        )
    at_once = endings.time == 0
    if at_once[event == 0].sum() > max(_HEAP, _MANY * (event == 0).sum()):
        return DataWarning.note(
            f"The time `{name}` is zero for {at_once[event == 0].mean():.0%} of the censored, who "
            f"then count for nothing. If zero stands for a blank, that biases the effects. "
            f"{GIVE_TIME}",
            plain=_TIMES,
        )
    known = ~np.isnan(event)
    if _differs(event[known], timeless[known]):
        return DataWarning.note(
            f"The time `{name}` is missing for {timeless[event == 0].mean():.0%} of the censored "
            f"and {timeless[event == 1].mean():.0%} of those with the event. Dropping more of "
            "one kind biases the effects. Give every row its time of the event or, if it had "
            "none, the time for which it was followed.",
            plain=_TIMES,
        )
    return None


def _on_flags(endings: Endings, name: str) -> Note | None:
    timed = ~np.isnan(endings.time)
    blank = np.isnan(endings.event[timed])
    ranks = pd.Series(endings.time[timed]).rank().to_numpy()
    if blank.mean() > _MANY or (blank.any() and _differs(blank, ranks)):
        return DataWarning.note(
            f"The event `{name}` is blank in {count(int(blank.sum()), 'row')} with a known time, "
            "which were dropped. If a blank means no event, those rows are censored and dropping "
            "them biases the effects. Fill the blanks in, as with fillna().",
            plain=_TIMES,
        )
    return None


def _on_meaning(endings: Endings, name: str, labels: Mapping[str, str]) -> Note | None:
    known = ~np.isnan(endings.time) & ~np.isnan(endings.event)
    time = endings.time[known]
    event = endings.event[known] == 1
    if event.all():
        return None
    reason = _named_censored(endings, time, event, labels)
    last = time == time.max()
    if not reason and last.sum() >= _HEAP and event[last].all():
        reason = (
            f"it marks all the {last.sum():,} rows with the longest time, {time.max():g}, as the "
            "end of a study would"
        )
    if not reason:
        return None
    return DataWarning.note(
        f"The event `{name}` may mark the censored: {reason}. Surv() needs the rows that had the "
        "event, and the reverse makes every effect wrong. If so, name the other level with "
        "event=, or reverse the comparison.",
        plain="Who had the event may have been recorded the wrong way, which would make every "
        "effect wrong.",
    )


def _named_censored(
    endings: Endings, time: np.ndarray, event: np.ndarray, labels: Mapping[str, str]
) -> str:
    """The words, in a column's name or label or in the event's level, that speak of censoring."""
    ranks = pd.Series(time).rank().to_numpy()
    longer = (ranks[event].mean() - (event.sum() + 1) / 2) / (~event).sum()
    for column, level in endings.flagged.items():
        word = column.casefold()
        says_yes = level.strip().casefold() in YES
        # Later in a label, as in "Died (0 = censored)", the word explains the other level.
        hinted = _MAY_MEAN_CENSORED.search(word) or labels.get(column, "").casefold().startswith(
            "censor"
        )
        doubtful = hinted and not endings.stated and longer > _ENDS_EARLY
        if says_yes and (doubtful or _MEANS_CENSORED.search(word)):
            return f"its rows are those for which {column!r} holds"
        if _MEANS_CENSORED.search(level.casefold()):
            return f"its rows are those whose {column!r} is {level!r}"
    return ""
