"""Labelled scales, and the codes on them that are no answer."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from crsstat.errors import CRSError, listing
from crsstat.files.codes import CODES

# Place decides first, in any language. These words catch a code that sits right beside a scale.
_NO_ANSWER = re.compile(
    r"\b(dk|na|n/a|iap|missing|refus\w*|do ?n.?t know|no answer|not applicable|inapplicable"
    r"|unknown|not ascertained|skipped|can.?t (choose|say)|prefer not)\b",
    re.IGNORECASE,
).search
_OPEN_ENDED = re.compile(r"(?i)\b(more|over|older|above|less|under|fewer|plus)\b|[+<>≤≥]").search


def off_scale(labels: Mapping[float, str], bare: Sequence[float]) -> list[float]:
    """Find the labelled codes that lie beyond a scale's ends.

    `bare` are the values without a label, in order. Where there are some, the scale is theirs
    and reaches one label further each way. Otherwise it is the longest run of codes.
    """
    codes = sorted(labels)
    off = {code for code in codes if _NO_ANSWER(labels[code])}
    if not len(bare):
        apart = _apart([code for code in codes if code not in off])
        return sorted(off | {code for code in apart if not _names_amount(code, labels[code])})
    below = [code for code in codes if code < bare[0]][::-1]
    above = [code for code in codes if code > bare[-1]]
    inside = [code for code in codes if bare[0] < code < bare[-1]]
    step = np.diff(sorted([*bare, *inside])).max(initial=1)
    for side, edge in ((below, bare[0]), (above, bare[-1])):
        if not side:
            continue
        end, gap = side[0], abs(side[0] - edge)
        span = max(bare[-1] - bare[0], 4)
        is_apart = gap > step and (end in CODES or gap > 2 * span)
        is_negative = end < 0 <= bare[0] and -end not in labels
        # A scale is labelled at both ends or at neither.
        is_lone = side is above and not inside and off.issuperset(below)
        is_end = _names_amount(end, labels[end]) or not (is_apart or is_negative or is_lone)
        off.update(side[1:] if is_end else side)
    return sorted(off)


def _names_amount(code: float, label: str) -> bool:
    """Recognise a top code, such as '89 or older', but not a numbered '89. Refused'."""
    words = re.sub(rf"^[\[(]?{code:g}\s*[.):=\]-]\s*(?!\d)", "", label)
    is_named = re.search(rf"(?<!\d){code:g}(?!\d)", words) and code not in (8, 9, 98, 99, 998, 999)
    return code >= 0 and bool(is_named or _OPEN_ENDED(words))


def _apart(codes: list[float]) -> list[float]:
    """Find the codes that a gap parts from an evenly spaced run, and customary ones at the ends."""
    if len(codes) < 3:
        return []
    gaps = np.diff(codes)
    runs = np.split(np.array(codes), np.flatnonzero(gaps > gaps.min()) + 1)
    main = max(runs, key=lambda run: (run >= 0).sum())
    is_even = len(main) >= max(3, np.greater_equal(codes, 0).sum() / 2)
    outside = [code for code in codes if not main[0] <= code <= main[-1]]
    apart = [code for code in outside if is_even or code in CODES and code >= 66]
    # Negative codes belong to a scale that is centred on zero.
    is_centred = main[0] == -main[-1] or main[-1] <= 0
    return apart + [
        code for code in codes if code < 0 and not is_centred and codes[0] != -codes[-1]
    ]


def check_scale(frame: pd.DataFrame, name: str) -> None:
    """Refuse to count a column that `read` labelled by its codes, if one is beyond its scale."""
    codes = frame.attrs["codes"][name]
    labels = {code: label for label, code in codes.items() if not isinstance(code, str)}
    held = set(frame[name].dropna().unique())
    if off := [code for code in off_scale(labels, []) if labels[code] in held]:
        raise CRSError(
            f"{name!r} has {listing(labels[code] for code in off)} beyond the ends of its scale."
            f" Read the file with na_values={{{name!r}: {off}}} to make that missing, or with"
            " value_labels=False to count it as a number."
        )
