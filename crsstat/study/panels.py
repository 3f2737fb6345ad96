"""Recognising a panel with a row for each period, whose treatment no block can balance."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import gammaln

from crsstat.columns import is_levels, numbers
from crsstat.errors import CRSError
from crsstat.formula.parts import STAGGERED
from crsstat.formula.terms import columns_in
from crsstat.study.sample import Sample

_BEYOND_CHANCE = np.log(1e-9)
_ROWS_PER_PERIOD = 5


def refuse_panel(sample: Sample, name: str, groups: np.ndarray) -> None:
    """Refuse two-way fixed effects: in every group, treatment starts at some time and stays on."""
    for period in columns_in(sample.formula.terms + sample.formula.adjust):
        column = sample.frame[period]
        values = column.cat.codes.where(column.notna()) if is_levels(column) else numbers(column)
        # Groups share their periods. An id that numbers the controls first is no period.
        shared = _ROWS_PER_PERIOD * column.nunique() <= len(column)
        if shared and _starts_along(values.to_numpy(float), sample, groups):
            raise CRSError(
                f"Within each level of {name}, the treated rows all come later in `{period}` than "
                "the controls, so there is no overlap between the arms. Two-way fixed effects are "
                f"not fitted. {STAGGERED} If each level has its own cut-off on `{period}`, the "
                "effect cannot be estimated."
            )


def _starts_along(values: np.ndarray, sample: Sample, groups: np.ndarray) -> bool:
    first, last = np.full((2, groups.max() + 1), [[np.inf], [-np.inf]])
    np.fmin.at(first, groups[sample.treated], values[sample.treated])
    np.fmax.at(last, groups[~sample.treated], values[~sample.treated])
    # What parts the arms in the whole sample is a copy of the treatment, and not a period.
    if (first <= last).any() or first.min() > last.max():
        return False
    rows = pd.DataFrame({"group": groups, "arm": sample.treated, "value": values})
    cells = rows.dropna().drop_duplicates()
    treated, control = (np.bincount(cells["group"], arm) for arm in (cells["arm"], ~cells["arm"]))
    orders = gammaln(treated + control + 1) - gammaln(treated + 1) - gammaln(control + 1)
    return bool(-orders.sum() < _BEYOND_CHANCE)
