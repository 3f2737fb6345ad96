"""Effects as ratios: a group's mean outcome with treatment, over its mean without."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from crsstat.inference.estimates import Estimate, weighted_sum

_USUAL_CRITICAL = 1.96


def log_ratio(effect: Estimate, untreated: Estimate) -> Estimate:
    """log((m + effect) / m) for the `untreated` mean m, by the delta method.

    Its influence is the effect's / (m + effect), plus m's × (1 / (m + effect) − 1 / m). It is
    unknown unless both means lie a standard error above zero, and the effect is bounded.
    """
    means = untreated, weighted_sum([1, 1], [untreated, effect])
    control, treated = (mean.value for mean in means)
    is_positive = all(mean.value > max(mean.std_error, 1e-9 * abs(effect.value)) for mean in means)
    if not is_positive or not np.isfinite(effect.interval(_USUAL_CRITICAL)).all():
        return replace(weighted_sum([0], [effect]), value=np.nan)
    linear = weighted_sum([1 / treated, 1 / treated - 1 / control], [effect, untreated])
    return replace(linear, value=float(np.log(treated / control)), counted_df=effect.df)


def as_ratios(logs: pd.DataFrame, effects: pd.Series, untreated: dict[str, float]) -> pd.DataFrame:
    """A table of log ratios, on the ratios' own scale. Each p-value tests a ratio of 1.

    The estimates follow the `effects`, which may have been corrected for a search.
    """
    means = pd.Series(untreated).where(logs["estimate"].notna())
    estimate = ((means + effects) / means).reindex(logs.index).clip(lower=0)
    if "difference" in logs.index:
        estimate["difference"] = estimate["subgroup"] / (estimate["rest"] or np.nan)
    with np.errstate(over="ignore"):
        low = np.exp(logs["conf_low"])
        high = np.exp(logs["conf_high"])
    table = {"estimate": estimate, "conf_low": np.minimum(low, estimate)}
    table |= {"conf_high": np.maximum(high, estimate), "p_value": logs["p_value"]}
    return pd.DataFrame(table).rename(index={"difference": "ratio_of_ratios"})
