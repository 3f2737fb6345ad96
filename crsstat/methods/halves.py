"""The subgroups that need no search: each covariate split in turn."""

from __future__ import annotations

import numpy as np
import pandas as pd

from crsstat.errors import listing
from crsstat.methods.bins import BinnedVariable, discretise
from crsstat.rules import Condition, RuleSet

# Fewer rows than this give no usable interval, and more levels no readable table.
_LEAST_ROWS, _MOST_LEVELS = 30, 20


def split_each(covariates: pd.DataFrame, labels: dict[str, str]) -> tuple[list[RuleSet], list[str]]:
    """Cut whatever has an order at its median, and take other levels one by one.

    Neither outcome nor treatment plays a part. The notes say what was left out.
    """
    bins = discretise(covariates, bins=2)
    groups, crowded, thin = [], [], []
    for variable, codes in zip(bins.variables, bins.codes.T, strict=True):
        if not variable.ordered and variable.size > _MOST_LEVELS:
            crowded.append(labels.get(variable.name) or variable.name)
            continue
        sizes = np.bincount(codes, minlength=variable.size + 1)
        for condition, rows in _splits(variable, sizes[: variable.size]):
            if _LEAST_ROWS <= rows <= len(codes) - _LEAST_ROWS:
                groups.append(RuleSet([[condition]]))
            else:
                thin.append(RuleSet([[condition]]).text(labels))
    left_out = {
        f"Not split, having over {_MOST_LEVELS} levels": crowded,
        f"Left out, with under {_LEAST_ROWS} rows on one side": thin,
    }
    return groups, [f"{why}: {listing(names)}." for why, names in left_out.items() if names]


def _splits(variable: BinnedVariable, sizes: np.ndarray) -> list[tuple[Condition, int]]:
    """The variable's conditions, each with the rows that meet it."""
    if variable.size == 1:
        return [(variable.missing(), int(sizes.sum()))]
    if variable.ordered:
        above = sizes.sum() - sizes.cumsum()[:-1]
        cut = int(np.abs(above - sizes.sum() / 2).argmin())
        return [(variable.above(cut), int(above[cut]))]
    # Of two levels, one is the other's rest.
    codes = range(variable.size == 2, variable.size)
    return [(Condition(variable.name, "==", variable.values[c]), int(sizes[c])) for c in codes]
