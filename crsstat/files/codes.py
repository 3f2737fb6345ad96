"""Numbers such as -99 and 999, which surveys use for a missing answer."""

from __future__ import annotations

import numpy as np
import pandas as pd

from crsstat.errors import DataWarning, Note, count, quote

_HIGH = [8, 9, 77, 88, 777, 888, 7777, 8888] + [
    10**digits - below for digits in range(2, 10) for below in (1, 2, 3)
]
CODES = np.array([*_HIGH, 99.9, 999.9, 9999.9, 99.99, 999.99])
CODES = np.concatenate([CODES, -CODES, [-1, -7, -66]])
_ENDS = frozenset([*CODES.tolist(), np.inf, -np.inf])


def suspicious_codes(frame: pd.DataFrame) -> list[str]:
    """Describe each numeric column that seems to hold a code for a missing answer.

    A value is suspected when it is a customary code and lies well clear of the column's
    other values. Nothing is changed.

    Parameters
    ----------
    frame : pandas.DataFrame

    Returns
    -------
    list of str
        What was found and the remedy, for each such column.

    Examples
    --------
    >>> suspicious_codes(pd.DataFrame({"age": [23, 41, -99, 67], "rank": [96, 97, 98, 99]}))
    ["'age' has -99 in 1 row, while its other values run from 23 to 67. If that ..."]
    """
    return [warning.text for warning in on_codes(frame)]


def on_codes(frame: pd.DataFrame) -> list[Note]:
    """The same as warnings."""
    sentences = []
    for name, column in frame.items():
        if column.dtype.kind not in "iuf":
            continue
        is_plain = isinstance(column.dtype, np.dtype)
        values = column.to_numpy() if is_plain else column.to_numpy(dtype=float, na_value=np.nan)
        if not len(values) or _ENDS.isdisjoint(extremes(values)):
            continue
        tally = column.value_counts(sort=False).sort_index()
        distinct = tally.index.to_numpy(dtype=float)
        distinct, sizes = (
            distinct[np.isfinite(distinct)],
            tally.to_numpy(int)[np.isfinite(distinct)],
        )
        suspect = _suspects(distinct, sizes)
        if suspect.any():
            codes = [f"{code:.12g}" for code in distinct[suspect]]
            low, high = distinct[~suspect][[0, -1]]
            sentence = (
                f"{name!r} has {' or '.join(codes)} in {count(int(sizes[suspect].sum()), 'row')},"
                f" while its other values run from {low:,.6g} to {high:,.6g}. If that means"
                f" missing, replace it with NaN, or read the file with"
                f" na_values={{{name!r}: [{', '.join(codes)}]}}."
            )
            plain = (
                f"Some values of {quote(name)} may be codes for a missing answer, but were counted "
                "as real."
            )
            sentences.append(DataWarning.note(sentence, plain))
    return sentences


def extremes(values: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest number, passing over gaps."""
    if values.dtype.kind == "f":
        return float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    return float(values.min()), float(values.max())


def _suspects(distinct: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Mark the codes among a column's sorted distinct values."""
    is_code = np.isin(distinct, CODES)
    ordinary, ordinary_sizes = distinct[~is_code], sizes[~is_code]
    if len(ordinary) < 2:
        return np.zeros(len(distinct), dtype=bool)
    low, high = ordinary[[0, -1]]
    gap = np.maximum(low - distinct, distinct - high)
    # A long tail has wide gaps of its own, so a code must lie beyond those too.
    clear = gap > 2 * np.diff(ordinary).max()
    far = clear & (gap > (high - low) / 2)
    heaped = clear & (gap >= 5) & (sizes >= max(5, 3 * ordinary_sizes[-1]))
    large = (np.abs(distinct) >= 66) & (far | heaped) & ((distinct > high) | (distinct < 0))
    # 8 and 9 are ordinary counts, unless many rows have them beyond a short scale.
    small = (distinct > high) & (distinct < 10) & clear & (low >= 0) & (sizes >= 3)
    # -1 is also the low end of scales such as -1, 0, 1.
    negative = (distinct < 0) & (low >= 0) & ((distinct < -1) | (low >= 1) | (len(ordinary) > 10))
    return is_code & (large | small | negative)
