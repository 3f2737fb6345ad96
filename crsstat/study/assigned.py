"""The arms before any of their rows were lost, which a test of attrition needs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from crsstat.study.strata import Strata


@dataclass(frozen=True)
class Assigned:
    """The rows of the `arms`, of which some were then `lost` to a missing value.

    `rows` marks them in `frame`, which holds the columns that rules may read, for all the data.
    So many lost rows were `unplaced`: they lacked their cluster, block or stratum.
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
    unplaced: int = 0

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


def placed(assigned: Assigned) -> Assigned:
    """The same rows, after those that lack a cluster, block or stratum have borrowed one.

    Left out, they would hide the loss. In a group of their own, they could not be compared.
    """
    strata, propensity = assigned.strata, assigned.propensity
    known = {
        "stratum": None if strata is None else strata.codes,
        "block": assigned.blocks,
        "cluster": assigned.clusters,
    }
    ids = pd.DataFrame({name: codes for name, codes in known.items() if codes is not None})
    ids["arm"] = assigned.arms
    donors = _donors(ids)
    unplaced = donors != np.arange(len(donors))
    clusters, blocks = (
        None if codes is None else pd.factorize(np.where(codes < 0, codes[donors], codes))[0]
        for codes in (assigned.clusters, assigned.blocks)
    )
    if strata is not None:
        codes = strata.codes[donors]
        # Without clusters, each row that joins a stratum is a further unit of it.
        joined = codes[(codes != strata.codes) & (clusters is None)]
        drawn = strata.drawn + np.bincount(joined, minlength=len(strata.drawn))
        strata = replace(strata, codes=codes, drawn=drawn)
    if propensity is not None:
        propensity = np.where(np.isnan(propensity), propensity[donors], propensity)
        # A propensity that only the lost rows lack would explain their loss away.
        propensity = None if np.isnan(propensity).any() else propensity
    return replace(
        assigned,
        clusters=clusters,
        blocks=blocks,
        strata=strata,
        propensity=propensity,
        unplaced=int(unplaced.sum()),
    )


def _donors(ids: pd.DataFrame) -> np.ndarray:
    """Each row itself or, if it lacks an id, a random row that shares its other ids and its arm."""
    donors = np.arange(len(ids))
    complete = (ids >= 0).all(axis=1).to_numpy()
    # The account is made before a seed is known, and the counts must not depend on one.
    rng = np.random.default_rng(0)
    for _, takers in ids[~complete].groupby(list(ids)):
        shared = takers.iloc[0]
        alike = complete
        for name, code in shared[shared >= 0].items():
            narrower = alike & (ids[name] == code).to_numpy()
            alike = narrower if narrower.any() else alike
        # A cluster stays in one block.
        draws = 1 if shared.get("cluster", -1) >= 0 else len(takers)
        drawn = rng.choice(np.flatnonzero(alike), draws)
        if shared.get("block", 0) < 0:
            vacancies = rng.permutation(_lacking_arm(ids[complete], shared["arm"]))
            drawn = np.concatenate([vacancies, drawn])[:draws]
        donors[takers.index] = drawn
    return donors


def _lacking_arm(ids: pd.DataFrame, arm: int) -> np.ndarray:
    """A row of each block that has none of this arm, such as a broken pair: it surely lost one."""
    has_arm = ids["block"].isin(ids["block"][ids["arm"] == arm])
    return np.asarray(ids[~has_arm].drop_duplicates("block").index)
