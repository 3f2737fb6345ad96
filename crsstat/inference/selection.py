"""Allowing for a search: the best score that chance alone would have reached.

A rule set scores its evidence, about z²/2, plus its log prior. Most of the prior lies on a fixed
pool of simple rules, whose best score is simulated. The rest is covered by Bonferroni's bound.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from crsstat.inference.estimates import Estimate, effect_table

# The prior's share for the pool.
POOL_SHARE = 0.97
# Below this, Bonferroni's bound on every rule set is the p-value, and nothing is drawn.
OVERWHELMING = 0.001
# No single rule set is likelier than this beforehand, inside the pool or out of it.
_LEAST_COST = -np.log([POOL_SHARE / 2, (1 - POOL_SHARE) / 4])


def _bound(score: float, least_cost: float) -> float:
    """The chance that any rule set scores as much, if their priors sum to 1 (Mills' ratio)."""
    z = np.sqrt(2 * max(score + least_cost, 0.5))
    return float(np.exp(-max(score, -50)) / (z * np.sqrt(2 * np.pi)))


@dataclass(frozen=True)
class NullScores:
    """The best score in each study redrawn with the same effect for everyone.

    It is the best over the pools of so many `searches`.
    """

    maxima: np.ndarray = field(default_factory=lambda: np.empty(0))
    searches: int = 1

    def p_value(self, score: float) -> float:
        """The chance that some rule set would score as much."""
        everywhere = self.searches * _bound(score, _LEAST_COST[0])
        if everywhere < OVERWHELMING or not len(self.maxima):
            return min(everywhere, 1.0)
        simulated = (1 + np.count_nonzero(self.maxima >= score)) / (1 + len(self.maxima))
        outside = self.searches * (1 - POOL_SHARE) * _bound(score, _LEAST_COST[1])
        return min(float(simulated) + outside, 1.0)

    def threshold(self, alpha: float) -> float:
        """The least score whose p-value is at most `alpha`."""
        low, high = -20.0, 100.0
        for _ in range(40):
            middle = (low + high) / 2
            low, high = (low, middle) if self.p_value(middle) <= alpha else (middle, high)
        return high


@dataclass(frozen=True)
class Allowance:
    """What the search costs one rule set.

    `evidence` is signed, `cost` is minus its log prior, and `optimism` is how many standard
    errors of its difference are owed to having been chosen.
    """

    null: NullScores
    evidence: float
    cost: float
    optimism: float = 0.0

    @property
    def p_value(self) -> float:
        """The adjusted p-value of a higher effect inside than outside."""
        return self.null.p_value(self.evidence - self.cost) if self.evidence > 0 else 1.0

    def critical(self, alpha: float) -> float:
        """The z that takes the place of 1.96, for all rule sets at once."""
        z = np.sqrt(2 * max(self.null.threshold(alpha) + self.cost, 0))
        return float(np.clip(z, -ndtri(alpha / 2), 35))

    def table(
        self,
        estimates: list[Estimate],
        difference: Estimate,
        sign: int,
        alpha: float,
        reference: str,
    ) -> pd.DataFrame:
        """Effects with adjusted intervals and p-values, less the part that selection added."""
        table = effect_table(estimates, 2 * float(ndtr(-self.critical(alpha))), reference)
        evidence = ndtri(table["p_value"].clip(lower=1e-300) / 2) ** 2 / 2
        adjusted = [self.null.p_value(e - self.cost) if e >= 0 else np.nan for e in evidence]
        table["p_value"] = np.maximum(adjusted, table["p_value"])
        if difference.std_error > 0:
            # Each effect was flattered as far as it moves with the difference.
            moves = np.array([each.influence @ difference.influence for each in estimates])
            flattery = sign * self.optimism * moves / difference.std_error
            table["estimate"] -= flattery
            table["statistic"] -= flattery / table["std_error"]
        return table

    def difference_row(
        self, difference: Estimate, sign: int, alpha: float, reference: str
    ) -> pd.DataFrame:
        """The difference as the search's own test judges it, so that the two cannot disagree."""
        row = self.table([difference], difference, sign, alpha, reference)
        if not sign * difference.value > 0 or not self.evidence > 0:
            return row.assign(p_value=row["p_value"].clip(lower=1.0))
        inverted = abs(difference.value) * (1 - self.critical(alpha) / np.sqrt(2 * self.evidence))
        near = "conf_low" if sign > 0 else "conf_high"
        if (sign * row.at[0, near] > 0) != (self.p_value <= alpha):
            row[near] = sign * inverted
        return row.assign(p_value=self.p_value)
