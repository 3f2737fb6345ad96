"""Romano and Wolf's (2005) stepdown p-values, from the estimates' influences."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtrc, ndtri

from crsstat.inference.estimates import Estimate, correlation_of

# With 100,000 draws, an adjusted p-value of 0.05 has a simulation error of 0.0007.
_BATCHES = 20
_BATCH_DRAWS = 5_000


def romano_wolf(
    estimates: Sequence[Estimate | list[Estimate]], p_values: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Adjust two-sided p-values for the whole family. A missing one stays missing.

    In order of rising p, each is P(the largest |z| of this test and the later ones ≥ its own |z|),
    made non-decreasing.

    Giving each independent unit's influence a normal multiplier draws the statistics with their
    correlation. Each is compared on the scale of its own p-value, which already allows for its
    degrees of freedom. A list of estimates stands for their joint test.
    """
    adjusted = np.full(len(p_values), np.nan)
    order = np.argsort(p_values, kind="stable")[: np.count_nonzero(~np.isnan(p_values))]
    if not len(order):
        return adjusted
    ranked = p_values[order]
    tests = [
        test if isinstance(test, list) else [test] for test in map(estimates.__getitem__, order)
    ]
    root = _correlation_root([estimate for test in tests for estimate in test])
    roots = np.split(root, np.cumsum([len(test) for test in tests[:-1]], dtype=int), axis=1)
    # A joint test's Wald statistic is the squared length of the draw within its columns' span.
    bases = [orth(columns) if columns.shape[1] > 1 else columns for columns in roots]
    observed = -ndtri(ranked / 2)
    as_large = np.zeros(len(order))
    for _ in range(_BATCHES):
        normal = rng.standard_normal((_BATCH_DRAWS, len(root))) @ np.hstack(bases)
        simulated_z = _as_single_z(normal, [basis.shape[1] for basis in bases])
        largest_remaining = np.maximum.accumulate(simulated_z[:, ::-1], axis=1)[:, ::-1]
        as_large += (largest_remaining >= observed).sum(axis=0)
    simulated = (as_large + 1) / (_BATCHES * _BATCH_DRAWS + 1)
    # The exact value lies between the unadjusted one and Holm's, which serves beyond the draws.
    holm = ranked * np.arange(len(order), 0, -1)
    adjusted[order] = np.maximum.accumulate(np.clip(simulated, ranked, holm))
    return adjusted


def _as_single_z(normal: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """For each test, of so many columns, the |z| that has the same p-value."""
    starts = np.cumsum([0, *sizes[:-1]])
    is_joint = np.array(sizes) > 1
    z = np.abs(normal[:, starts])
    if is_joint.any():
        squares = np.add.reduceat(normal**2, starts, axis=1)[:, is_joint]
        z[:, is_joint] = -ndtri(chdtrc(np.array(sizes)[is_joint], squares) / 2)
    return np.asarray(z)


def aligned(
    estimates: Sequence[Estimate], layouts: Sequence[tuple[np.ndarray, np.ndarray | None]]
) -> list[Estimate]:
    """Estimates from overlapping rows, with their influences on the same units.

    A layout has each row's place in the data, and its unit. A unit is known by its first row.
    """
    keys = [
        places if units is None else places[np.unique(units, return_index=True)[1]]
        for places, units in layouts
    ]
    known = np.unique(np.concatenate([np.empty(0, dtype=int), *keys]))
    results = []
    for estimate, unit_keys in zip(estimates, keys, strict=True):
        places = np.searchsorted(known, unit_keys)
        m = estimate.noise.imputations
        influence = np.zeros((len(known) + bool(m), m or 1))
        influence[np.append(places, -1) if m else places] = estimate.influence.reshape(-1, m or 1)
        results.append(replace(estimate, influence=influence.ravel()))
    return results


def _correlation_root(estimates: Sequence[Estimate]) -> np.ndarray:
    """The symmetric square root of the estimates' correlation matrix."""
    values, vectors = np.linalg.eigh(correlation_of(estimates))
    return np.asarray(vectors * np.sqrt(values.clip(0)) @ vectors.T)
