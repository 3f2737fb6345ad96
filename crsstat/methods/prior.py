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

    def log_odds(self, chosen: np.ndarray) -> float:
        """The log prior against the empty set's, exact even for pools too large for `betaln`."""
        total = 0.0
        for count, size, alpha, beta in zip(chosen, self.sizes, self.alpha, self.beta, strict=True):
            before = np.arange(count)
            total += np.log((before + alpha) / (np.maximum(size - before - 1, 0) + beta)).sum()
        return float(total)
