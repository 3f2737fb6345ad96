"""Inference across many splits (Chernozhukov, Demirer, Duflo and Fernández-Val 2018).

Each split is tested at half the level. By Markov's inequality, most splits then err together
with a probability of at most the whole level, however much they depend on each other.
"""

from __future__ import annotations

import numpy as np
import pandas as pd


def across_splits(splits: pd.DataFrame) -> dict[str, float]:
    """Combine one effect's `estimate`, `p_value` and half-level `conf_low` and `conf_high`.

    The estimate and the limits are the splits' medians, and the p-value is twice theirs.

    A split without an estimate stays in the count, with a p-value of 1 and an endless
    interval. Dropping it would let a few lucky splits speak for all.

    Examples
    --------
    >>> splits = pd.DataFrame({"estimate": [2, 4, None], "p_value": [0.01, 0.001, None]})
    >>> across_splits(splits.assign(conf_low=[1, 3, None], conf_high=[3, 5, None]))
    {'estimate': 3.0, 'conf_low': 1.0, 'conf_high': 5.0, 'p_value': 0.02, 'splits': 2}
    """
    known = splits["estimate"].notna() & splits["p_value"].notna()

    def majority(values: pd.Series, unknown: float) -> float:
        """The least value that more than half of all splits do not exceed."""
        return float(np.sort(values.where(known, unknown))[len(splits) // 2])

    # Splits with opposite signs must not count as agreeing.
    p_value = min(
        majority(splits["p_value"].where(side * splits["estimate"] > 0, 1.0), 1.0)
        for side in (1, -1)
    )
    enough = known.sum() > len(splits) / 2
    return {
        "estimate": float(splits["estimate"][known].median()) if enough else np.nan,
        "conf_low": -majority(-splits["conf_low"], np.inf),
        "conf_high": majority(splits["conf_high"], np.inf),
        "p_value": min(2 * p_value, 1.0),
        "splits": int(known.sum()),
    }
