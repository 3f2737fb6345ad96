"""The Beta-Binomial prior on rule sets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln


@dataclass(frozen=True)
class BetaBinomial:
    """Each rule of length l is chosen from `sizes[l - 1]` with a Beta(α, β) probability."""

    sizes: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray

    def log_density(self, chosen: np.ndarray) -> float:
        """The log prior, up to a constant, of a set with `chosen[l - 1]` rules of length l."""
        return float(betaln(chosen + self.alpha, self.sizes - chosen + self.beta).sum())

    def log_odds_of_adding(self, chosen: np.ndarray) -> np.ndarray:
        """For each length, the change in the log prior from one more rule."""
        return np.log(chosen + self.alpha) - np.log(
            np.maximum(self.sizes - chosen - 1, 0) + self.beta
        )
