"""The designs of the calibration study: the field scenario, with one difficulty added to each."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from crsstat import simulate

# Every covariate that matters, and three that do not.
COVARIATES = [f"x{k}" for k in (*range(8), 10, 11, 12)]


@dataclass(frozen=True)
class Draw:
    """A data set, each row's true effect, and the arguments that `crs` needs for it."""

    data: pd.DataFrame
    effect: np.ndarray
    options: dict = field(default_factory=dict)


def plain(n, seed, scenario="field", **options):
    truth = simulate(scenario, n, seed, **options)
    columns = truth.data.columns if scenario == "null" else ["y", "treat", *COVARIATES]
    return Draw(truth.data[columns], truth.effect.to_numpy())


def _parts(n, seed, **options):
    truth = simulate("field", n, seed, **options)
    rng = np.random.default_rng([seed, 1])
    data = truth.data[["y", "treat", *COVARIATES]].copy()
    return data, truth.baseline.to_numpy(), truth.effect.to_numpy(), rng


def rare(n, seed):
    data, baseline, effect, rng = _parts(n, seed)
    scale = 0.085
    data["y"] = rng.random(n) < scale * (baseline + data["treat"] * effect)
    return Draw(data, scale * effect)


def skewed(n, seed):
    """Log-normal earnings, with confounded treatment."""
    data, baseline, effect, rng = _parts(n, seed, confounded=True)
    data["y"] = 1000 * (baseline + data["treat"] * effect) * rng.lognormal(-0.5, 1, n)
    return Draw(data, 1000 * effect)


def weighted(n, seed):
    """Sampling that depends on the outcome, the arm and a covariate that modifies the effect."""
    data, _, effect, rng = _parts(8 * n, seed)
    chance = 0.6 * expit(-1.5 + 0.8 * data["x0"] + 0.8 * data["y"] * data["treat"]) + 0.04
    rows = np.flatnonzero(rng.random(len(data)) < chance)[:n]
    return Draw(data.assign(w=1 / chance).iloc[rows], effect[rows], {"weights": "w"})


def clustered(n, seed, clusters, whole):
    """Unequal clusters that differ in level and in effect. `whole` clusters may be assigned."""
    data, baseline, effect, rng = _parts(n, seed)
    sizes = rng.uniform(0.4, 1.6, clusters)
    site = rng.choice(clusters, n, p=sizes / sizes.sum())
    level, response = rng.uniform(-0.07, 0.07, clusters), rng.uniform(-0.06, 0.06, clusters)
    if whole:
        data["treat"] = (rng.permutation(clusters) % 2)[site]
    chance = baseline + level[site] + data["treat"] * (effect + response[site])
    data["y"] = rng.random(n) < chance
    return Draw(data.assign(site=site), effect, {"cluster": "site"})


def gaps(n, seed):
    """A fifth of four covariates is missing, more often where the outcome is likely."""
    data, baseline, effect, rng = _parts(n, seed)
    for name in ("x0", "x2", "x4", "x10"):
        data[name] = data[name].mask(rng.random(n) < 0.65 * baseline)
    return Draw(data, effect)


DESIGNS = {
    "randomised": plain,
    "confounded": lambda n, seed: plain(n, seed, confounded=True),
    "rare outcome (3%)": rare,
    "skewed, confounded": skewed,
    "15% treated": lambda n, seed: plain(n, seed, treated_share=0.15),
    "informative weights": weighted,
    # Small samples assign rows within clusters, and large ones assign whole clusters.
    "30 clusters": lambda n, seed: clustered(n, seed, 30, whole=n > 5_000),
    "300 clusters": lambda n, seed: clustered(n, seed, 300, whole=n > 5_000),
    "gaps in covariates": gaps,
    "no heterogeneity": lambda n, seed: plain(n, seed, "null"),
    "no heterogeneity, confounded": lambda n, seed: plain(n, seed, "null", confounded=True),
}


@cache
def population(design):
    """A large unweighted draw, on which a subgroup's true effect is computed."""
    return DESIGNS["randomised" if design == "informative weights" else design](200_000, 10**6)
