"""Round numbers and dates at which to cut a range."""

from __future__ import annotations

import math
from itertools import product

import numpy as np
import pandas as pd


def round_between(low: float, high: float) -> float:
    """The roundest number that is at least `low` and below `high`."""
    return float(roundest(np.array([low]), np.array([high]))[0][0])


def date_between(low: np.datetime64, high: np.datetime64) -> str:
    """The roundest date that is at least `low` and before `high`, as ISO text."""
    return roundest_date(low, high)[0]


def roundest(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The roundest number in each [low, high), and the log of the step it is a multiple of."""
    holds_zero = (low <= 0) & (high > 0)
    cuts, roundness = np.where(holds_zero, 0.0, low), np.where(holds_zero, np.inf, -np.inf)
    magnitude = np.floor(np.log10(np.maximum(np.abs(low), np.abs(high)).clip(1e-280, 1e280)))
    for finer, digit in product(range(16), (10, 5)):
        unsettled = roundness == -np.inf
        if not unsettled.any():
            break
        exponent = magnitude - finer
        up, down = 10 ** np.maximum(exponent, 0), 10 ** np.maximum(-exponent, 0)
        first = np.floor(low * down / up / digit)
        for multiple in (first + 1, first):
            # 3 / 10 is 0.3, whereas 3 * 0.1 is 0.30000000000000004.
            candidate = multiple * digit * up / down
            fits = unsettled & (low <= candidate) & (candidate < high)
            cuts[fits], roundness[fits] = candidate[fits], exponent[fits] + np.log10(digit)
    return cuts, roundness


def roundest_date(low: np.datetime64, high: np.datetime64) -> tuple[str, float]:
    for rank, unit in enumerate(("Y", "M", "D", "h", "m", "s", "us")):
        start = low.astype(f"datetime64[{unit}]")
        for candidate in (start, start + np.array(1, f"timedelta64[{unit}]")):
            if low <= candidate < high:
                stamp = pd.Timestamp(candidate.astype("datetime64[us]"))
                return str(stamp.date() if stamp == stamp.normalize() else stamp), -rank
    return str(pd.Timestamp(low)), -math.inf
