"""The two arms before any of their rows were lost, which a test of attrition needs."""

from __future__ import annotations

from collections.abc import Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crsstat.columns import as_levels
from crsstat.errors import CRSError
from crsstat.formula.terms import Formula
from crsstat.study.coding import Arms
from crsstat.study.row_arguments import per_row


@dataclass(frozen=True)
class Assigned:
    """The rows of the two arms, of which some were then `lost` to a missing value.

    `rows` marks them in `frame`, which holds the columns that rules may read, for all the data.
    """

    treated: np.ndarray
    lost: np.ndarray
    clusters: np.ndarray | None
    blocks: np.ndarray | None
    propensity: np.ndarray | None
    frame: pd.DataFrame
    rows: np.ndarray


def assigned_rows(
    data: pd.DataFrame,
    *,
    frame: pd.DataFrame,
    treated: np.ndarray,
    in_arms: np.ndarray,
    used: np.ndarray,
    clusters: pd.Series | None,
    blocks: pd.Series | None,
    propensity: Any,
) -> Assigned | None:
    """Pick those rows from values for all the data. None when all of them are used."""
    if used[in_arms].all():
        return None
    chance = None
    if isinstance(propensity, Sized):
        stated = per_row("propensity", propensity, data)[in_arms]
        chance = pd.to_numeric(stated.astype(object), errors="coerce").to_numpy(float)
        # A propensity that only the lost rows lack would explain their loss away.
        chance = None if np.isnan(chance).any() else chance
    return Assigned(
        treated=treated[in_arms],
        lost=~used[in_arms],
        clusters=None if clusters is None else pd.factorize(clusters[in_arms])[0],
        blocks=None if blocks is None else pd.factorize(blocks[in_arms])[0],
        propensity=chance,
        frame=frame,
        rows=in_arms,
    )


def lost_unweighted(
    formula: Formula, data: pd.DataFrame, unweighted: np.ndarray, arms: Arms
) -> tuple[np.ndarray, np.ndarray]:
    """The treated and the controls among the `unweighted` rows that also lack the outcome.

    A survey gives no weight to those whom it lost, but they were assigned all the same.
    """
    lost = unweighted & data[list(formula.outcome.columns)].isna().any(axis=1)
    try:
        levels = as_levels(formula.treatment.evaluate(data)).where(lost)
    except CRSError:
        # Rows that are not used may hold anything.
        levels = pd.Series(np.nan, index=data.index)
    return levels.isin(arms.treated_levels).to_numpy(), levels.isin(arms.control_levels).to_numpy()
