"""Treatment assigned row by row, or cluster by cluster."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from crsstat.errors import DesignWarning, Note, count
from crsstat.formula.terms import Term
from crsstat.inference.arms import Arms
from crsstat.inference.variance import Variance, renumbered
from crsstat.nuisance.cross_fitting import FOLDS
from crsstat.nuisance.positivity import propensity_bounds
from crsstat.nuisance.record import Nuisance
from crsstat.records import Part
from crsstat.study.fixed_effects import counts_by_arm
from crsstat.study.sample import Sample
from crsstat.study.split import shuffled_positions
from crsstat.study.strata import Strata
from crsstat.study.study import Study

_ANY_CHANCE = 1e-6, 1 - 1e-6


@dataclass(frozen=True)
class Assignment:
    """What is independent, what stays together, and where the propensity comes from.

    Every design has one, so a new kind of assignment serves them all. The arms are
    weighted to stand for everyone, or `on_treated` for the treated. For an index's item with gaps,
    only the rows that are `measured` can be compared. That column has the item's name.
    """

    sample: Sample
    on_treated: bool = field(default=False, kw_only=True)
    measured: pd.Series | None = field(default=None, kw_only=True)

    @property
    def blocks(self) -> np.ndarray | None:
        """Each row's block, within which the arms are compared."""
        return None

    @property
    def absorbed(self) -> tuple[Term, ...]:
        """The formula's terms that the blocks control for."""
        return ()

    @property
    def is_within_blocks(self) -> bool:
        """Whether the rows, or else the clusters, were assigned within the blocks."""
        return False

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

    def nests(self) -> list[np.ndarray]:
        """Codes of the groups that a split may have kept whole: blocks, and then clusters."""
        return [codes for codes in (self.blocks, self.sample.clusters) if codes is not None]

    def hold_out(
        self, share: float, rng: np.random.Generator, among: np.ndarray | None = None
    ) -> np.ndarray:
        """Mark a random share of the rows that `among` marks, parting none that belong together."""
        held = np.ones(len(self.sample), dtype=bool) if among is None else among.copy()
        held[held] = self.positions(held, min(share, 1 - share), rng) < share
        return held

    def positions(self, rows: np.ndarray, smallest: float, rng: np.random.Generator) -> np.ndarray:
        """Line the rows up at random in (0, 1), for parts of which the least is `smallest`.

        A cluster has one position, and each arm is spread evenly.
        """
        arms = self.sample.arms[rows]
        clusters = renumbered(self.sample.clusters, rows)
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
        known = self.sample.propensity
        share = self.sample.treated[rows].mean()
        if known is None:
            return np.full(rows.sum(), share)
        return np.where((known[rows] > 0) & (known[rows] < 1), known[rows], share)

    def bounds(self, rows: np.ndarray) -> tuple[float, float]:
        """The propensities between which a row stays.

        A known one need only allow both arms, and so need one that is learned within blocks.
        """
        low, high = _ANY_CHANCE
        if self.sample.propensity is None and self.blocks is None:
            share = np.average(self.sample.treated[rows], weights=self.sample.weights[rows])
            low, high = propensity_bounds(float(share))
        return 0.0 if self.on_treated else low, high

    def completed(self, study: Study, nuisance: Nuisance) -> Nuisance:
        """The predictions, with whatever the assignment itself tells."""
        return nuisance

    def arm_chances(self, study: Study, learned: Nuisance) -> np.ndarray:
        """Each row's chance of each of several arms, with whatever the assignment tells."""
        return learned.chance

    def arms(self, nuisance: Nuisance, rows: np.ndarray, outcome: np.ndarray | None = None) -> Arms:
        """The marked rows' arms, with the predicted outcome or with another that is given."""
        sample = self.sample
        return Arms(
            arm=sample.arms[rows],
            outcome=nuisance.outcome[rows] if outcome is None else outcome,
            predicted=nuisance.predicted[rows],
            chance=nuisance.chance[rows],
            weights=sample.weights[rows],
            has_overlap=nuisance.has_overlap[rows],
            variance=self.variance(rows),
            binary=sample.is_yes_no(nuisance.outcome),
            on_treated=self.on_treated,
        )

    def regression_weights(self, rows: np.ndarray) -> np.ndarray:
        """Sampling weights, times the inverse of a known propensity that differs between rows."""
        known = self.sample.propensity
        weights = self.sample.weights[rows]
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

    def review(self, study: Study) -> Iterator[Note]:
        """What the assignment changed in the analysis, and what looks wrong in it."""
        sample = self.sample
        if sample.strata is not None:
            yield from map(DesignWarning.note, sample.strata.warnings())
        if sample.clusters is not None:
            shared = np.intersect1d(sample.clusters[study.train], sample.clusters[study.test])
            if len(shared):
                yield DesignWarning.note(
                    f"test= splits {count(len(shared), 'cluster')} between training and test "
                    "rows, so the test is not independent of the search. Hold out whole clusters.",
                    plain="Related cases both chose and tested the subgroup, so the gap may be "
                    "overstated.",
                )
