"""The arms before any of their rows were lost, which a test of attrition needs."""

from __future__ import annotations

from collections.abc import Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crsstat.errors import CRSError
from crsstat.formula.terms import Formula
from crsstat.study.coding import Arms
from crsstat.study.row_arguments import per_row
from crsstat.study.strata import Strata


@dataclass(frozen=True)
class Assigned:
    """The rows of the `arms`, of which some were then `lost` to a missing value.

    `rows` marks them in `frame`, which holds the columns that rules may read, for all the data.
    """

    arms: np.ndarray
    lost: np.ndarray
    clusters: np.ndarray | None
    blocks: np.ndarray | None
    propensity: np.ndarray | None
    frame: pd.DataFrame
    rows: np.ndarray
    weights: np.ndarray | None = None
    strata: Strata | None = None

    @property
    def treated(self) -> np.ndarray:
        """Who is in any arm but the control."""
        return self.arms > 0

    def pair(self, arm: int) -> Assigned:
        """The rows of one of several arms, and the controls."""
        kept, rows = np.isin(self.arms, (0, arm)), self.rows.copy()
        rows[rows] = kept
        return Assigned(
            arms=1 * self.treated[kept],
            lost=self.lost[kept],
            clusters=None if self.clusters is None else pd.factorize(self.clusters[kept])[0],
            blocks=None if self.blocks is None else pd.factorize(self.blocks[kept])[0],
            propensity=None if self.propensity is None else self.propensity[kept],
            frame=self.frame,
            rows=rows,
            weights=None if self.weights is None else self.weights[kept],
            strata=self.strata and self.strata.among(kept),
        )


def assigned_rows(
    data: pd.DataFrame,
    *,
    frame: pd.DataFrame,
    arms: np.ndarray,
    used: np.ndarray,
    clusters: pd.Series | None,
    blocks: pd.Series | None,
    propensity: Any,
    weights: np.ndarray | None,
    strata: Strata | None,
) -> Assigned | None:
    """Pick those rows from values for all the data. None when all of them are used."""
    in_arms = arms >= 0
    if used[in_arms].all():
        return None
    chance = None
    if isinstance(propensity, Sized) and not isinstance(propensity, Mapping):
        stated = per_row("propensity", propensity, data)[in_arms]
        chance = pd.to_numeric(stated.astype(object), errors="coerce").to_numpy(float)
        # A propensity that only the lost rows lack would explain their loss away.
        chance = None if np.isnan(chance).any() else chance
    return Assigned(
        arms=arms[in_arms],
        lost=~used[in_arms],
        clusters=None if clusters is None else pd.factorize(clusters[in_arms])[0],
        blocks=None if blocks is None else pd.factorize(blocks[in_arms])[0],
        propensity=chance,
        frame=frame,
        rows=in_arms,
        weights=None if weights is None else weights[in_arms],
        strata=strata and strata.among(in_arms),
    )


def lost_unweighted(
    formula: Formula, data: pd.DataFrame, unweighted: np.ndarray, arms: Arms
) -> np.ndarray:
    """The arms of the `unweighted` rows that also lack the outcome, and -1 for all other rows.

    A survey gives no weight to those whom it lost, but they were assigned all the same.
    """
    lost = unweighted & data[list(formula.outcome.columns)].isna().any(axis=1)
    try:
        return np.where(lost, arms.codes(formula.treatment.evaluate(data)), -1)
    except CRSError:
        # Rows that are not used may hold anything.
        return np.full(len(data), -1)
