"""What the nuisance models say of every row of a sample."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from crsstat.formula.matrix import Matrix, MatrixSpec
from crsstat.rules import RuleSet


@dataclass(frozen=True)
class Nuisance:
    """Predictions for n rows in K arms, from models that did not learn from the row.

    Attributes
    ----------
    spec, frame : MatrixSpec, DataFrame
        What makes the `matrix` that the models read.
    outcome : (n,)
        What they predict: the sample's outcome, or the design's stand-in for it.
    predicted, chance : (n, K)
        The outcome under each arm, and the chance of each arm. The control comes first.
    has_overlap : (n,) bool
        The rows that are compared: outside the `one_arm` groups, with a propensity within `bounds`.
    further : dict
        Whatever else the design predicts.
    learned : Nuisance, optional
        What the models alone gave, before the blocks of each part of the split had their say.
    built : Matrix, optional
        The matrix, unless it takes too much memory to keep.
    """

    spec: MatrixSpec
    frame: pd.DataFrame
    outcome: np.ndarray
    predicted: np.ndarray
    chance: np.ndarray
    has_overlap: np.ndarray
    one_arm: RuleSet
    bounds: tuple[float, float]
    further: dict[str, np.ndarray] = field(default_factory=dict)
    learned: Nuisance | None = None
    built: Matrix | None = None

    @property
    def matrix(self) -> Matrix:
        """The covariates as the models read them."""
        return self.built or self.spec.matrix(self.frame)

    def without_matrix(self) -> Nuisance:
        """The same in less memory."""
        return replace(self, built=None, learned=self.learned and self.learned.without_matrix())

    @property
    def propensity(self) -> np.ndarray:
        """The chance of any arm but the control."""
        return np.asarray(self.chance[:, 1:].sum(axis=1))
