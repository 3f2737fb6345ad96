"""Two arms compared by augmented inverse-propensity weighting (AIPW)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from crsstat.designs.protocol import Caution, Estimator
from crsstat.errors import count
from crsstat.inference.estimates import Estimate, weighted_sum
from crsstat.inference.scores import Contrast
from crsstat.inference.variance import Variance
from crsstat.study.strata import Strata

FEW_EVENTS = 10
FEW_ROWS = 15
# With fewer assigned clusters in an arm, ordinary clustered errors are far too small.
_FEW_ARM_CLUSTERS = 5
# With fewer degrees of freedom by Satterthwaite's rule, so are a survey's.
_FEW_SURVEY_DF = 8
# Above this skewness of an estimate, a symmetric interval misses on one side too often.
_SKEWED = 0.5


def effective_size(weights: np.ndarray) -> float:
    """Kish's effective sample size: how many equally weighted rows would be as precise."""
    return float(weights.sum() ** 2 / (weights @ weights)) if len(weights) else 0.0


def rarer_outcomes(outcome: np.ndarray) -> int:
    """How many rows have the rarer of a binary outcome's two values."""
    return int(min(outcome.sum(), (1 - outcome).sum()))


@dataclass(frozen=True)
class Comparison(Estimator):
    """Rows with their predictions. `clusters` count from 0.

    The checks that need the arms themselves, such as balance, ask for one of these.
    `on_treated` makes the treated rows the population. `divisor_n` gives independent rows the
    variance of Greenwood's formula and of HC0, in place of Welch's.
    """

    outcome: np.ndarray
    treated: np.ndarray
    weights: np.ndarray
    clusters: np.ndarray | None
    propensity: np.ndarray
    control_mean: np.ndarray
    treated_mean: np.ndarray
    has_overlap: np.ndarray
    binary: bool = False
    on_treated: bool = False
    divisor_n: bool = False
    strata: Strata | None = None

    @property
    def always_t(self) -> bool:
        """Whether intervals use Student's t however many degrees of freedom there are."""
        return self.clusters is not None or self.strata is not None

    @property
    def units(self) -> np.ndarray | None:
        return self.clusters

    @cached_property
    def population(self) -> np.ndarray:
        """Each row's weight among the people whose effect is estimated."""
        return self.weights * (self.has_overlap & (self.treated | (not self.on_treated)))

    @cached_property
    def balancing(self) -> np.ndarray:
        """The weights that make each arm stand for that population."""
        chance = np.where(self.treated, self.propensity, 1 - self.propensity)
        if self.on_treated:
            chance = np.where(self.treated, 1, chance / np.maximum(self.propensity, 1e-12))
        return np.divide(self.weights, chance, out=np.zeros(len(self)), where=self.has_overlap)

    @cached_property
    def residual(self) -> np.ndarray:
        """The outcome less its prediction under the row's own arm."""
        return self.outcome - np.where(self.treated, self.treated_mean, self.control_mean)

    @cached_property
    def contrast(self) -> Contrast:
        """What each row says of the effect."""
        return self.as_contrast()

    def as_contrast(self) -> Contrast:
        """The same from the predictions as they stand, with no word on any block's level."""
        return Contrast(
            modelled=self.treated_mean - self.control_mean,
            residual=self.residual,
            treated=self.treated,
            propensity=self.propensity,
            weights=self.weights,
            population=self.population,
            balancing=self.balancing,
            slopes=self.population,
            binary=self.binary,
        )

    @cached_property
    def variance(self) -> Variance:
        """What is independent among the rows."""
        return Variance(self.units, self.clusters, divisor_n=self.divisor_n, strata=self.strata)

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """Sum a value over each independent unit."""
        return self.variance.totals(values)

    def effect(self, selected: np.ndarray) -> Estimate:
        """The doubly robust estimate among the selected rows that have overlap."""
        members = selected & self.has_overlap
        arms = members & self.treated, members & ~self.treated
        if min(np.count_nonzero(self.by_unit(1.0 * arm)) for arm in arms) < 2:
            estimate = Estimate.unknown(len(self.by_unit(self.weights)))
        else:
            estimate = self._estimate(members)
            if not self.binary:
                estimate = self.contrast.with_moments(estimate, members)
        # As in Agresti and Caffo's interval, an arm with hardly any events gets one more.
        rare = [a for a in arms if self.binary and rarer_outcomes(self.outcome[a]) < FEW_EVENTS]
        raw = [self._raw_mean(selected & arm) for arm in (self.treated, ~self.treated)]
        return replace(
            estimate,
            n=int(members.sum()),
            support=float(self.weights[selected].sum() / self.weights.sum()),
            raw_difference=raw[0] - raw[1],
            rare_variance=sum(effective_size(self.balancing[a]) ** -2 for a in rare if a.any()),
        )

    def reach(self, selected: np.ndarray) -> float:
        return float(np.average(selected, weights=self.population))

    def levelled(self, selected: np.ndarray) -> Comparison:
        """The comparison with any intercepts that its estimates fit added to its predictions."""
        return self

    def row_scores(self, selected: np.ndarray) -> np.ndarray:
        """Each row's doubly robust score, whose weighted mean on either side is its effect."""
        arms, scores = self.levelled(selected), np.full(len(self), np.nan)
        for side in (selected & self.has_overlap, ~selected & self.has_overlap):
            weights = self.population, self.balancing * self.treated, self.balancing * ~self.treated
            values = arms.treated_mean - arms.control_mean, arms.residual, -arms.residual
            if all(w[side].any() for w in weights):
                parts = sum(v * w / w[side].sum() for v, w in zip(values, weights, strict=True))
                scores[side] = (parts * self.weights[side].sum() / self.weights)[side]
        return scores

    def row_values(self, selected: np.ndarray) -> dict[str, np.ndarray]:
        arms = self.levelled(selected)
        means = {".control_mean": arms.control_mean, ".treated_mean": arms.treated_mean}
        return {**means, ".score": self.row_scores(selected)}

    def untreated_mean(self, selected: np.ndarray) -> Estimate:
        return self.levelled(selected).control_estimate(selected)

    def control_estimate(self, selected: np.ndarray) -> Estimate:
        """The mean outcome that the selected rows would have without treatment."""
        parts = [
            self.variance.mean(self.control_mean, self.population * selected),
            self.variance.mean(self.residual, self.balancing * (selected & ~self.treated)),
        ]
        return weighted_sum([1, 1], parts)

    def _raw_mean(self, rows: np.ndarray) -> float:
        return np.average(self.outcome[rows], weights=self.weights[rows]) if rows.any() else np.nan

    def _estimate(self, members: np.ndarray) -> Estimate:
        return self.contrast.effect(members, self.variance)

    def cautions(self, selected: np.ndarray, name: str, row: str) -> Iterator[Caution]:
        """Too few clusters, rows or events for the group's interval to hold its level."""
        arms = [selected & self.has_overlap & arm for arm in (self.treated, ~self.treated)]
        held = f"{arms[0].sum():,} treated and {arms[1].sum():,} control {row}s"
        clusters = None if self.clusters is None else [len(set(self.clusters[a])) for a in arms]
        effect = self.effect(selected)
        if np.isnan(effect.value):
            yield Caution.no_effect(
                name,
                f"it has {held} with overlap, and each arm needs at least two {self._unit_name}",
            )
        elif problem := self._imprecision(arms, held, row):
            yield Caution.too_narrow(name, problem)
        elif self.strata and not self.strata.is_split and effect.satterthwaite_df < _FEW_SURVEY_DF:
            yield Caution.too_narrow(
                name, "a few primary units carry it, which a survey's errors do not allow for"
            )
        elif clusters and not self.strata and min(clusters) < _FEW_ARM_CLUSTERS:
            yield Caution(
                f"One arm of {name} has only {min(clusters)} clusters.",
                "The effects allow for that, but γ's standard errors are too small.",
                plain=f"The effect for {name} rests on only a few independent groups.",
            )

    @property
    def _unit_name(self) -> str:
        return "rows" if self.clusters is None else "clusters"

    def _imprecision(self, arms: list[np.ndarray], held: str, row: str) -> str:
        weights = [self.balancing[arm] for arm in arms]
        if (worth := min(map(effective_size, weights))) < FEW_ROWS:
            return f"it rests on {held} (the smaller arm counts as {worth:.0f} after weighting)"
        if self.binary:
            events = min(rarer_outcomes(self.outcome[arm]) for arm in arms)
            rare = f"one arm has only {count(events, row)} with the rarer outcome"
            return rare if events < FEW_EVENTS else ""
        terms = np.concatenate(
            [
                sign * w / w.sum() * (self.outcome[arm] - np.average(self.outcome[arm], weights=w))
                for sign, w, arm in zip((1, -1), weights, arms, strict=True)
            ]
        )
        if abs((terms**3).sum()) > _SKEWED * (terms @ terms) ** 1.5:
            return "a few extreme outcomes dominate it. Consider a log or a cap on the outcome"
        return ""

    def as_designed(self) -> Comparison:
        """The comparison before any covariate has weighted it."""
        return replace(self, propensity=np.full(len(self), 0.5))

    def gap(self, values: np.ndarray, members: np.ndarray) -> float:
        """The weighted difference between the members' arms in a covariate, where it is known."""
        known = ~np.isnan(values)
        loadings = self._gap_weights(members & known, known)
        return np.nan if loadings is None else float(loadings @ np.where(known, values, 0))

    def gap_totals(self, matrix: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Each unit's part of that difference, for every column. Units with none are left out."""
        loadings = self._gap_weights(members, np.ones(len(self), dtype=bool))
        if loadings is None:
            return matrix[:0]
        parts = self._centred(matrix, members) * loadings[:, None]
        totals = np.column_stack([self.by_unit(column) for column in parts.T])
        return np.asarray(totals[self.by_unit(np.abs(loadings)) > 1e-14])

    def _gap_weights(self, members: np.ndarray, known: np.ndarray) -> np.ndarray | None:
        treated, control = (self.balancing * (members & a) for a in (self.treated, ~self.treated))
        if not treated.any() or not control.any():
            return None
        return np.asarray(treated / treated.sum() - control / control.sum())

    def _centred(self, matrix: np.ndarray, members: np.ndarray) -> np.ndarray:
        return np.asarray(matrix - np.average(matrix, axis=0, weights=self.balancing * members))
