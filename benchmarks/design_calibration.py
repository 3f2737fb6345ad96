"""Coverage, false finds and power for instruments, panels and durations.

    python benchmarks/design_calibration.py [--null 50] [--planted 20] [--jobs 2]

In every cell the compliance, the untreated trend or the censoring follows the covariates. In a null
study the effect is the same for everyone, and in a planted one it is higher where x0 > 0.
Coverage is that of this subgroup, stated beforehand, in both kinds.
"""

import argparse
import warnings
from dataclasses import dataclass, field
from functools import partial
from itertools import count, islice

import numpy as np
import pandas as pd
from scipy.special import expit
from studies import OUTPUT
from tabulate import tabulate

from crsstat import CRSWarning, RuleSet, crs
from crsstat.inference.estimates import GROUPS, effect_table
from crsstat.parallel import Runtime

COVARIATES = " + ".join(f"x{number}" for number in range(6))
STATED = RuleSet("x0 > 0")
HORIZON = 1.0


@dataclass(frozen=True)
class Draw:
    """A study, its call, each row's true effect, and whether that counts towards the estimand."""

    data: pd.DataFrame
    formula: str
    effect: np.ndarray
    counts: np.ndarray
    options: dict = field(default_factory=dict)


def people(n, seed, layout):
    """Covariates, a random arm, what a site's rows share, and the layout's keywords."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 6))).add_prefix("x")
    site = data["site"] = np.arange(n) // 25
    shared, chance = rng.normal(size=n)[site] / 3, rng.uniform(0.3, 0.7, n)[site]
    data["w"] = np.exp(rng.normal(size=n) / 3)
    data["t"], options = rng.random(n) < 0.5, {}
    if layout == "blocks":
        data["t"], options = rng.random(n) < chance, {"blocks": "site", "weights": "w"}
        shared = shared + 2 * (chance - 0.5)
    elif layout == "clusters":
        data["t"], options = data["t"].to_numpy()[site], {"cluster": "site"}
    return rng, data, shared * (layout != "rows"), options


def instrument(n, seed, planted, layout="rows", strength=1.0):
    """A third comply where x1 < 0 and four fifths elsewhere. Those who take part differ anyway."""
    rng, data, shared, options = people(n, seed, layout)
    keen = rng.random(n)
    complier = (keen < 0.9) & (keen > 0.9 - strength * np.where(data.x1 > 0, 0.8, 0.33))
    data["took"] = (keen >= 0.9) | (complier & data.t)
    effect = 0.6 + 0.9 * planted * (data.x0 > 0).to_numpy()
    data["y"] = data.x1 + data.x2 + 2 * keen + shared + effect * data.took + rng.normal(size=n)
    return Draw(data, f"y ~ {COVARIATES} | took ~ t", effect, complier, options)


def panel(n, seed, planted, layout="rows"):
    """x1 raises both the chance of treatment and the trend, and the treated start higher."""
    rng, data, shared, options = people(n, seed, layout)
    if layout != "clusters":
        data["t"] = rng.random(n) < expit(0.7 * data.x1 - 0.5 + shared)
    level, effect = 2 * data.t + rng.normal(size=n), 0.3 + 0.5 * planted * (data.x0 > 0).to_numpy()
    trend = 0.7 * data.x1 + 0.5 * (data.x2 > 0) + shared
    data["before"] = level + 0.7 * rng.normal(size=n)
    data["after"] = level + trend + effect * data.t + 0.7 * rng.normal(size=n)
    formula = f"I(after - before) ~ {COVARIATES} | t"
    return Draw(data, formula, effect, data.t.to_numpy(), {**options, "target": "treated"})


def staggered(n, seed, planted, layout="rows", early=0.0, never=True):
    """Six periods. x1 raises the chance of adopting, and the trend, and the effect grows with time.

    With `early`, those with x0 > 0 adopt sooner, so their mean effect is higher even in a null
    study. A find is then false although the groups differ. Rows count units.
    """
    rng, data, shared, options = people(n, seed, layout)
    if layout == "clusters":
        options["weights"] = "w"
        timing = rng.logistic(size=n)[data.site]
    else:
        data["t"] = rng.random(n) < expit(0.5 * data.x1)
        timing = rng.logistic(size=n) - 0.5 * data.x1 - early * np.sign(data.x0)
    start = np.where(data.t, 2 + np.digitize(timing, [-1, 0, 1]), 99 if never else 6)
    time = np.arange(6 if never else 7)
    exposure = (time - start[:, None] + 1).clip(0)
    gain = 0.3 * exposure + 0.7 * planted * np.outer(data.x0 > 0, time >= 0) * (exposure > 0)
    trend = 0.2 * data.x1 + 0.15 * (data.x0 > 0) + shared / 3
    noise = rng.normal(size=gain.shape).cumsum(axis=1) / 3 + rng.normal(size=gain.shape) / 2
    y = (2 * data.t + data.x2).to_numpy()[:, None] + np.outer(trend, time) + gain + noise
    effect = gain[:, :6].sum(axis=1) / (6 - start).clip(1)
    long = data.loc[data.index.repeat(len(time))].reset_index(names="unit")
    long = long.assign(period=np.tile(time, n), y=y.ravel(), t=exposure.ravel() > 0)
    counts = data.t * (data.w if "weights" in options else 1)
    by_row = (np.repeat(np.asarray(each), len(time)) for each in (effect, counts))
    return Draw(long, f"y ~ {COVARIATES} | t", *by_row, {**options, "panel": ("unit", "period")})


def duration(n, seed, planted, layout="rows", family="gaussian"):
    """x1 brings the event forward, and also the censoring, most of all among the treated.

    Treatment spares a share of the rows, so that each row's effect is known on either scale.
    """
    rng, data, shared, options = people(n, seed, layout)
    rate = np.exp(0.6 * data.x1 + 0.3 * data.x2 + shared).to_numpy()
    time = rng.exponential(1 / rate)
    chance = family == "binomial"
    level = np.exp(-rate * HORIZON) if chance else -np.expm1(-rate * HORIZON) / rate
    room = (1 if chance else HORIZON) - level
    spared = 0.5 * planted * (data.x0 > 0).to_numpy()
    time[data.t & (rng.random(n) < spared)] = np.inf
    lost = rng.exponential(2 / np.exp((0.3 + 0.5 * data.t) * data.x1 + 0.5 * (data.x3 > 0)))
    data["time"], data["event"] = np.minimum(time, lost), time <= lost
    options = {**options, "horizon": HORIZON, "family": family}
    return Draw(data, f"Surv(time, event) ~ {COVARIATES} | t", spared * room, np.ones(n), options)


CELLS = {
    "Instrument": instrument,
    "Instrument, blocks and weights": partial(instrument, layout="blocks"),
    "Instrument, clusters": partial(instrument, layout="clusters"),
    "Weak instrument": partial(instrument, strength=0.12),
    "Before and after": panel,
    "Before and after, blocks and weights": partial(panel, layout="blocks"),
    "Before and after, clusters": partial(panel, layout="clusters"),
    "Staggered": staggered,
    "Staggered, cohorts differ": partial(staggered, early=1.0),
    "Staggered, all adopt": partial(staggered, early=1.0, never=False),
    "Staggered, clusters and weights": partial(staggered, layout="clusters"),
    "Restricted mean": duration,
    "Restricted mean, blocks and weights": partial(duration, layout="blocks"),
    "Chance of no event": partial(duration, family="binomial"),
    "Chance of no event, clusters": partial(duration, layout="clusters", family="binomial"),
}


def truths(cell, planted):
    everyone = CELLS[cell](1_000_000, 2**31, planted)
    inside = STATED.mask(everyone.data)
    values = [
        np.average(everyone.effect, weights=everyone.counts * rows)
        for rows in (inside, ~inside, True)
    ]
    return dict(zip(GROUPS, [*values, values[0] - values[1]], strict=True))


def one_study(shared, seed):
    cell, n, planted, true_effects = shared
    draw = CELLS[cell](n, seed, planted)
    row = {"cell": cell, "planted": planted, "seed": seed}
    for call, options in (("default", {}), ("test=0", {"test": 0})):
        with warnings.catch_warnings(action="ignore", category=CRSWarning):
            fit = crs(draw.formula, draw.data, seed=seed, **draw.options, **options)
        row[call] = bool(fit.confirmed and (not planted or "x0" in fit.rules.columns))
    # The fit on all rows already has the predictions that rules= would make.
    estimator = fit._analysis.test
    groups = estimator.subgroup_effects(STATED.mask(fit._analysis.study.sample.frame))
    estimates = list(groups.values())
    table = effect_table(estimates, 0.05, estimator.reference(estimates))
    for group, got in zip(groups, table.itertuples(), strict=True):
        truth = true_effects[group]
        row[group] = got.conf_low <= truth <= got.conf_high
        row[f"{group} z"] = (got.estimate - truth) / got.std_error
    return row


def summarise(results):
    def percentages(rows):
        finds = rows.groupby("planted")[["default", "test=0"]].mean().reindex([False, True])
        return 100 * np.array([*rows[list(GROUPS)].mean(), *finds.to_numpy().ravel()])

    cells = [*results.groupby("cell", sort=False), ("All", results)]
    headers = [
        "Cell",
        *map(str.title, GROUPS),
        "False finds",
        "With test=0",
        "Found",
        "With test=0",
    ]
    rows = [[name, *percentages(cell)] for name, cell in cells]
    return tabulate(rows, headers, "pipe", floatfmt=".1f")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--null", type=int, default=50)
    parser.add_argument("--planted", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--rows", type=int, default=2_000)
    parser.add_argument("--cells", nargs="+", choices=list(CELLS), default=list(CELLS))
    chosen = parser.parse_args()
    # No two studies share a seed, so that cells can be pooled.
    seeds, runtime, rows = count(chosen.first_seed), Runtime(n_jobs=chosen.jobs), []
    OUTPUT.mkdir(exist_ok=True)
    for cell in chosen.cells:
        for planted, repeats in ((False, chosen.null), (True, chosen.planted)):
            shared = (cell, chosen.rows, planted, truths(cell, planted))
            rows += runtime.map(one_study, shared, list(islice(seeds, repeats)), cell)
        pd.DataFrame(rows).to_csv(OUTPUT / f"designs-{chosen.first_seed}.csv", index=False)
    print(summarise(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
