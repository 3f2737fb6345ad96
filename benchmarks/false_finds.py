"""How often the default summary claims a subgroup when everyone has the same effect.

    python benchmarks/false_finds.py [--repeats 200] [--cells ...] [--jobs 2]

Real cells keep a study's covariates and outcome, redraw the treatment, and add a constant effect.
They need CRSSTAT_STUDIES.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from moderators import FORMULA, moderated
from scipy.special import expit
from studies import study_file

from crsstat import CRSWarning, crs, datasets
from crsstat.parallel import Runtime

ROWS = 3_000
K401 = "inc + age + fsize + marr + male"


def load(name):
    return datasets.load(name) if name == "k401" else study_file(name)


def redrawn(data, outcome, terms, treated, effect=0.2, **options):
    data = data.assign(treat=1 * treated)
    data["y"] = data[outcome] + effect * data[outcome].std() * data.treat
    return f"y ~ {terms} | treat", data, options


def sample(name, rng):
    return load(name).sample(ROWS, random_state=rng)


def earnings(rng):
    terms = "female + age + white + black + educ + hsdegree + haschild + everwkd + mwearn + hhsize"
    return redrawn(sample("jobcorps.csv.gz", rng), "earny4", terms, rng.random(ROWS) < 0.2)


def wealth(rng, confounded=False):
    data = sample("k401", rng)
    chance = expit(np.log(data.inc / 35) + 0.4 * data.marr - 0.6) if confounded else 0.5
    return redrawn(data, "nettfa", K401, rng.random(ROWS) < chance)


def rare(rng):
    data = sample("k401", rng).assign(rich=lambda d: 1 * (d.nettfa > 130))
    return redrawn(data, "rich", K401, rng.random(ROWS) < 0.5, effect=0)


def weighted(rng):
    data = sample("k401", rng).assign(w=lambda d: rng.lognormal(0, 0.6, ROWS) * 40 / d.age)
    return redrawn(data, "saver", K401, rng.random(ROWS) < 0.5, effect=0, weights="w")


def star(rng, whole_schools=False):
    data = load("star.csv.gz").dropna(subset="gktmathss")
    terms = "gender + race + age + gkfreelunch + gksurban + gktyears"
    if whole_schools:
        schools = rng.choice(data.gkschid.unique(), 30, replace=False)
        data = data[data.gkschid.isin(schools)]
        return redrawn(data, "gktmathss", terms, data.gkschid.isin(schools[:15]), cluster="gkschid")
    classes = data.groupby("gktchid").agg({"gkschid": "first", "gkclasstype": "first"})
    small = classes.groupby("gkschid").gkclasstype.transform(rng.permutation) == "small"
    return redrawn(
        data, "gktmathss", terms, data.gktchid.map(small), blocks="gkschid", cluster="gktchid"
    )


def simulated(rng, n, confounded=False):
    return FORMULA, moderated("none", n, int(rng.integers(2**31)), confounded)[0], {}


CELLS = {
    "earnings": earnings,
    "wealth": wealth,
    "rare": rare,
    "weights": weighted,
    "blocks": star,
    "30-clusters": lambda rng: star(rng, whole_schools=True),
    "wealth-confounded": lambda rng: wealth(rng, confounded=True),
    "simulated-confounded": lambda rng: simulated(rng, ROWS, confounded=True),
    "simulated-1000": lambda rng: simulated(rng, 1_000),
    "simulated-10000": lambda rng: simulated(rng, 10_000),
}


def one_repeat(cell, seed):
    formula, data, options = CELLS[cell](np.random.default_rng([seed, list(CELLS).index(cell)]))
    with warnings.catch_warnings(action="ignore", category=CRSWarning):
        fit = crs(formula, data, seed=seed, **options)
    return {
        "confirmed": fit.confirmed,
        "varies": fit.verdict == "varies",
        "unconfirmed rule": bool(fit.rules) and not fit.confirmed,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--cells", nargs="+", choices=list(CELLS), default=list(CELLS))
    parser.add_argument("--jobs", type=int, default=1)
    chosen = parser.parse_args()
    seeds = range(chosen.first_seed, chosen.first_seed + chosen.repeats)
    for cell in chosen.cells:
        runs = pd.DataFrame(Runtime(n_jobs=chosen.jobs).map(one_repeat, cell, seeds, cell))
        print(cell, len(runs), (100 * runs.mean()).round(1).to_dict(), flush=True)


if __name__ == "__main__":
    main()
