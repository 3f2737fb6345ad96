"""Treatment assigned row by row, or cluster by cluster."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from crsstat.designs.comparison import Comparison
from crsstat.designs.protocol import Nuisance
from crsstat.errors import DesignWarning, count
from crsstat.formula.matrix import Matrix
from crsstat.formula.terms import Term
from crsstat.inference.variance import Variance, renumbered
from crsstat.nuisance.cross_fitting import FOLDS
from crsstat.nuisance.positivity import propensity_bounds
from crsstat.records import Part
from crsstat.study.fixed_effects import counts_by_arm
from crsstat.study.sample import Sample
from crsstat.study.split import shuffled_positions
from crsstat.study.strata import Strata
from crsstat.study.study import Study


@dataclass(frozen=True)
class Assignment:
    """What is independent, what stays together, and where the propensity comes from.

    Every design has one, so a new kind of assignment serves them all. For an index's item with
    gaps, only the rows that are `measured` can be compared. That column has the item's name.
    """

    sample: Sample
    measured: pd.Series | None = field(default=None, kw_only=True)

    @property
    def blocks(self) -> np.ndarray | None:
        """Each row's block, within which the arms are compared."""
        return None

    @property
    def absorbed(self) -> tuple[Term, ...]:
        """The formula's terms that the blocks control for."""
        return ()

    def units(self, rows: np.ndarray) -> np.ndarray | None:
        """Number the groups of marked rows that are independent. None when each row is."""
        return renumbered(self.sample.clusters, rows)

    def variance(self, rows: np.ndarray) -> Variance:
        """How the marked rows hang together."""
        units = self.units(rows)
        return Variance(
            units=None if units is None or units.max() + 1 == len(units) else units,
            clusters=renumbered(self.sample.clusters, rows),
            blocks=renumbered(self.blocks, rows),
            strata=self.strata(rows),
        )

    def strata(self, rows: np.ndarray) -> Strata | None:
        """The marked rows' sampling strata."""
        strata = self.sample.strata
        return strata and replace(strata.among(rows), is_split=not rows.all())

    def positions(self, rows: np.ndarray, smallest: float, rng: np.random.Generator) -> np.ndarray:
        """Line the rows up at random in (0, 1), for parts of which the least is `smallest`.

        A cluster has one position, and each arm is spread evenly.
        """
        arms, clusters = self.sample.arms[rows], renumbered(self.sample.clusters, rows)
        units = np.arange(len(arms)) if clusters is None else clusters
        return shuffled_positions(units, -counts_by_arm(units, arms).argmax(axis=1), rng)

    def folds(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Number the marked rows' folds, none of them empty. Other rows get -1."""
        folded = (self.positions(rows, 1 / FOLDS, rng) * FOLDS).astype(int)
        if not np.ptp(folded):
            clusters = renumbered(self.sample.clusters, rows)
            folded = (np.arange(len(folded)) if clusters is None else clusters) % FOLDS
        folds = np.full(len(rows), -1)
        folds[rows] = np.unique(folded, return_inverse=True)[1]
        return folds

    def comparable(self, study: Study, rows: np.ndarray) -> np.ndarray:
        """Those of the marked rows that the assignment lets be compared."""
        return rows if self.measured is None else rows & self.measured.to_numpy()

    def chance(self, rows: np.ndarray) -> np.ndarray:
        """Each marked row's chance of treatment, before any covariate is looked at."""
        known, share = self.sample.propensity, self.sample.treated[rows].mean()
        if known is None:
            return np.full(rows.sum(), share)
        return np.where((known[rows] > 0) & (known[rows] < 1), known[rows], share)

    def bounds(self, rows: np.ndarray) -> tuple[float, float]:
        """The propensities between which a row stays. A known one need only allow both arms."""
        if self.sample.propensity is not None:
            return 1e-6, 1 - 1e-6
        share = np.average(self.sample.treated[rows], weights=self.sample.weights[rows])
        return propensity_bounds(float(share))

    def completed(self, study: Study, nuisance: Nuisance) -> Nuisance:
        """The predictions, with whatever the assignment itself tells."""
        return nuisance

    def arm_chances(
        self, study: Study, odds: np.ndarray, matrix: Matrix, possible: np.ndarray
    ) -> np.ndarray:
        """Each row's chance of each of several arms, from their log `odds` against the control."""
        return np.asarray(softmax(odds, axis=1))

    def levels(self, residual: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """What other rows tell of each marked row's `residual`, whichever arm it is in."""
        return np.zeros(len(residual))

    def comparison(self, rows: np.ndarray, **values: Any) -> Comparison:
        """The marked rows' two arms, with the outcome and the predictions given for those rows."""
        sample = self.sample
        return Comparison(
            treated=sample.treated[rows],
            weights=sample.weights[rows],
            clusters=renumbered(sample.clusters, rows),
            strata=self.strata(rows),
            **values,
        )

    def regression_weights(self, rows: np.ndarray) -> np.ndarray:
        """Sampling weights, times the inverse of a known propensity that differs between rows."""
        known, weights = self.sample.propensity, self.sample.weights[rows]
        if known is None or not np.ptp(known[rows]):
            return weights
        return weights / np.where(self.sample.treated, known, 1 - known)[rows]

    def regression_terms(self, study: Study) -> tuple[tuple[Term, ...], np.ndarray | None]:
        """The γ regression's terms, and the blocks that it takes out without columns."""
        return study.terms, None

    @property
    def regression_holds(self) -> bool:
        """Whether the γ regression weights the rows as the effects do."""
        return True

    def without(self, columns: Collection[str]) -> Assignment:
        """The assignment as it looks without these covariates or the known propensity."""
        return replace(self, sample=replace(self.sample, propensity=None))

    @property
    def propensity_source(self) -> str:
        """Where the propensity comes from, in a few words."""
        return "estimated propensity" if self.sample.propensity is None else "known propensity"

    def named_blocks(self) -> Part | None:
        """The blocks' name and number."""
        return None

    def notes(self, study: Study) -> Iterator[str]:
        """Sentences on what the assignment changed in the analysis."""
        yield from ()

    def warnings(self, study: Study) -> Iterator[str]:
        """Strata with one unit, and a split that looks wrong."""
        sample = self.sample
        if sample.strata is not None:
            yield from sample.strata.warnings()
        if sample.clusters is not None:
            shared = np.intersect1d(sample.clusters[study.train], sample.clusters[study.test])
            if len(shared):
                yield DesignWarning.about(
                    f"test= splits {count(len(shared), 'cluster')} between training and test "
                    "rows, so the test is not independent of the search. Hold out whole clusters.",
                    plain="Related cases both chose and tested the subgroup, so the gap may be "
                    "overstated.",
                )
