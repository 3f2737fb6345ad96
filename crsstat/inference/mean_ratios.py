"""Effects as ratios: a group's mean outcome with treatment, over its mean without."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from crsstat.inference.estimates import Estimate, weighted_sum


def log_ratio(effect: Estimate, untreated: Estimate) -> Estimate:
    """log((m + effect) / m) for the `untreated` mean m, by the delta method.

    It is unknown unless both means are positive.
    """
    control, treated = untreated.value, untreated.value + effect.value
    if not min(control, treated) > 1e-9 * abs(effect.value) or np.isnan(treated):
        return replace(weighted_sum([0], [effect]), value=np.nan)
    linear = weighted_sum([1 / treated, 1 / treated - 1 / control], [effect, untreated])
    return replace(linear, value=float(np.log(treated / control)), counted_df=effect.df)


def as_ratios(logs: pd.DataFrame) -> pd.DataFrame:
    """A table of log ratios, on the ratios' own scale. Each p-value tests a ratio of 1."""
    with np.errstate(over="ignore"):
        ratios = np.exp(logs[["estimate", "conf_low", "conf_high"]])
    return ratios.assign(p_value=logs["p_value"]).rename(index={"difference": "ratio_of_ratios"})
