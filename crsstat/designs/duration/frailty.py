"""Each block's own risk of the event and of censoring, as two correlated normal frailties.

A small block shows little of its risks. A best guess at them would leave the rest to link a row's
censoring with its event, and so bias the effects. A draw from what the block does show leaves
nothing: the rows with their draws are distributed as they would be with their true risks.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from crsstat.designs.duration.hazards import BaselineHazard

# The log risks that a block can have. A finer step would be rounded away in the curves.
_LEVELS = np.linspace(-4, 4, 41)
_PAIRS = np.stack(np.meshgrid(_LEVELS, _LEVELS, indexing="ij"), axis=-1)
# A narrower distribution would fall between the levels.
_LEAST_VARIANCE = 0.008
_MOST_ROUNDS = 25
_SETTLED = 3e-3
_FARTHEST = 16
# The z at which censoring may depend on the block, and that at which it clearly follows the event.
_WORTH_FITTING = 1.5
_CLEAR = 3.0


@dataclass(frozen=True)
class Frailties:
    """Each row's log `risks` of the event and of censoring, as two columns.

    `hidden` is the covariance of the two that its block leaves unknown, for which only the model
    vouches. It is zero unless the data clearly link them.
    """

    risks: np.ndarray
    hidden: np.ndarray


def with_frailties(
    baseline: BaselineHazard,
    ended: np.ndarray,
    index: np.ndarray,
    blocks: np.ndarray | None,
    clusters: np.ndarray | None,
    rng: np.random.Generator,
) -> Frailties:
    """Add the blocks' risks to the covariates' `index`. It and `ended` have a column an ending.

    Clusters that are smaller take the blocks' place, if they clearly link the two endings.
    """
    event, lost = (e - baseline.expected(e, i) for e, i in zip(ended.T, index.T, strict=True))
    finer = clusters is not None and (blocks is None or clusters.max() > blocks.max())
    if clusters is not None and finer and abs(_shared(event, lost, clusters)) > _CLEAR:
        blocks = clusters
    plain = Frailties(index, np.zeros(len(index)))
    if blocks is None:
        return plain
    link = abs(_shared(event, lost, blocks))
    if max(link, _shared(lost, lost, blocks) / np.sqrt(2)) < _WORTH_FITTING:
        return plain
    model = _Model(baseline, ended, index, blocks)
    state = model.fitted()
    prior = _prior(state[:4].reshape(2, 2))
    events, losses = model.likelihoods(state)
    chances = _normalised(events * (losses @ prior.T))
    first = _sampled(chances[blocks], rng)
    second = _sampled(_normalised(losses[blocks] * prior[first]), rng)
    given = (losses * _LEVELS) @ prior.T / (losses @ prior.T)
    hidden = (chances * (_LEVELS - (chances @ _LEVELS)[:, None]) * given).sum(axis=1)
    risks = index * state[4:6] + _LEVELS[np.column_stack([first, second])]
    return Frailties(risks, hidden[blocks] if link > _CLEAR else plain.hidden)


def _shared(first: np.ndarray, second: np.ndarray, blocks: np.ndarray) -> float:
    """The z of the products of two residuals, over all pairs of different rows in a block.

    z = Σ aᵢbⱼ / √Σ aᵢ²bⱼ² over those pairs.
    """
    products, variance = (
        np.bincount(blocks, one) @ np.bincount(blocks, two) - one @ two
        for one, two in ((first, second), (first**2, second**2))
    )
    return float(products / np.sqrt(variance)) if variance > 1e-9 else 0.0


@dataclass(frozen=True)
class _Model:
    """Fitted by EM. A state is the frailties' covariance, the two slopes, and the blocks' means."""

    baseline: BaselineHazard
    ended: np.ndarray
    index: np.ndarray
    blocks: np.ndarray

    def fitted(self) -> np.ndarray:
        """EM alone would crawl, so its steps are extrapolated (Varadhan and Roland's SQUAREM)."""
        state = np.concatenate([[0.3, 0, 0, 0.3, 1, 1], np.zeros(2 * self.blocks.max() + 2)])
        for _ in range(_MOST_ROUNDS):
            once = self._step(state)
            first = once - state
            second = self._step(once) - 2 * once + state
            reach = np.linalg.norm(first[:6]) / (np.linalg.norm(second[:6]) + 1e-12)
            reach = np.clip(reach, 1, 10)
            leap = (state + 2 * reach * first + reach**2 * second).clip(-_FARTHEST, _FARTHEST)
            before = state
            state = self._step(leap)
            if np.abs(state - before)[:6].max() < _SETTLED:
                break
        return state

    def _expected(self, state: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each ending, the rows' expected numbers, and their blocks' part of the log risk."""
        for k, levels in enumerate(state[6:].reshape(2, -1)[:, self.blocks]):
            risk = state[4 + k] * self.index[:, k] + levels
            yield self.baseline.expected(self.ended[:, k], risk), levels

    def likelihoods(self, state: np.ndarray) -> list[np.ndarray]:
        """For each ending, how well each level fits each block."""
        return [self._likelihood(k, *ending) for k, ending in enumerate(self._expected(state))]

    def _likelihood(self, k: int, expected: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The Poisson likelihood exp(seen × u − due × exp(u)) of each level u: (blocks, levels)."""
        seen, due = (
            np.bincount(self.blocks, v) for v in (self.ended[:, k], expected / np.exp(levels))
        )
        logs = np.outer(seen, _LEVELS) - np.outer(due, np.exp(_LEVELS))
        return np.asarray(np.exp((logs - logs.max(axis=1, keepdims=True)).clip(-100)))

    def _step(self, state: np.ndarray) -> np.ndarray:
        prior = _prior(state[:4].reshape(2, 2))
        expected = list(self._expected(state))
        events, losses = (self._likelihood(k, *ending) for k, ending in enumerate(expected))
        margins = events * (losses @ prior.T), losses * (events @ prior)
        joint = prior * ((events / margins[0].sum(axis=1, keepdims=True)).T @ losses)
        points = _PAIRS.reshape(-1, 2)
        weights = joint.ravel()
        covariance = np.cov(points.T, aweights=weights, bias=True)
        levels = np.log([_normalised(margin) @ np.exp(_LEVELS) for margin in margins])
        levels -= np.average(points, axis=0, weights=weights)[:, None]
        # A slope fitted without the frailties is too flat.
        slopes = state[4:6].copy()
        for k, (due, _) in enumerate(expected):
            index = self.index[:, k] - self.index[:, k] @ due / max(due.sum(), 1e-300)
            slopes[k] += index @ (self.ended[:, k] - due) / (index**2 @ due + 1)
        return np.concatenate([covariance.ravel(), slopes.clip(0, 3), levels.ravel()])


def _prior(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    density = np.exp(-((_PAIRS @ vectors) ** 2 / values.clip(_LEAST_VARIANCE)).sum(axis=-1) / 2)
    return np.asarray(density / density.sum() + 1e-100)


def _normalised(table: np.ndarray) -> np.ndarray:
    return np.asarray(table / table.sum(axis=1, keepdims=True))


def _sampled(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A column for each row, with these chances."""
    return np.asarray((chances.cumsum(axis=1)[:, :-1] < rng.random((len(chances), 1))).sum(axis=1))
