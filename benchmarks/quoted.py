"""Whether the figures that a conclusion quotes can be trusted.

python benchmarks/quoted.py luck [--repeats 30] [--test 0] [--jobs 2]
python benchmarks/quoted.py seeds
python benchmarks/quoted.py levels [--repeats 30]
"""

import argparse
from dataclasses import replace

import clean_studies
import numpy as np
import pandas as pd
from moderators import moderated
from shapes import FORMULA, SHAPES, shaped
from studies import acic, k401
from tabulate import tabulate
from truths import helped_and_harmed
from verdicts import fitted

from crsstat.analyses.analysis import analyse
from crsstat.parallel import Runtime, one_thread

STRENGTHS = (4, 5, 6)


def one_shape(test, job):
    (shape, z), seed = job
    data, effect = shaped(shape, z, seed, rows=2_000)
    fit = fitted(FORMULA, data, seed=seed, test=test, propensity=0.5)
    row = {"shape": shape, "z": z, "Confirmed": 100.0 * fit.confirmed}
    if fit.confirmed:
        inside, quoted = fit.rules.mask(data), fit.quoted.loc["difference"]
        truth = effect[inside].mean() - effect[~inside].mean()
        row["Bias"] = (quoted.estimate - truth) / quoted.std_error
        row["Coverage"] = 100.0 * (quoted.conf_low <= truth <= quoted.conf_high)
    return row


def luck(chosen):
    """The quoted difference among confirmed fits. Its bias is in standard errors."""
    cells = [(shape, z) for shape in SHAPES for z in STRENGTHS] * chosen.repeats
    jobs = [(cell, chosen.first_seed + place) for place, cell in enumerate(cells)]
    runs = pd.DataFrame(Runtime(n_jobs=chosen.jobs).map(one_shape, chosen.test, jobs, "Studies"))
    for by in ("shape", "z"):
        groups = runs.groupby(by, sort=False)
        yield groups[["Confirmed", "Bias", "Coverage"]].mean().assign(Fits=groups["Bias"].count())
    yield runs.pivot_table("Bias", "shape", "z", sort=False)


def villages(seed):
    """A hundred villages with 21 covariates, assigned within seven districts."""
    rng = np.random.default_rng([seed, 31])
    people = pd.DataFrame(rng.normal(size=(100, 21))).add_prefix("x")
    people = people.assign(village=people.index, district=people.index % 7)
    people["t"] = 1 * (people.groupby("district").x0.transform(rng.permutation) > 0.6)
    level = rng.lognormal(0, 0.5, 7)[people.district] * np.exp(1 + 0.7 * people.x0)
    data = people.assign(y=level + people.t + rng.normal(size=100)).loc[people.index.repeat(8)]
    data = data.assign(y=rng.normal(data.y, 2)).reset_index(drop=True)
    return "y ~ . | t", data, {"blocks": "district", "cluster": "village"}


def seed_study(name, seed):
    if name.startswith("Villages"):
        return villages(seed + int(name[-1]))
    if name == "401(k)":
        return k401().formula, k401().data, {}
    if name == "3,000 rows, confounded":
        return FORMULA, moderated("one cut", 3_000, seed, confounded=True)[0], {}
    if name == "ACIC":
        data, known = acic(4)
        return FORMULA, data.assign(y=np.where(data.treat, known.y1, known.y0)), {}
    return clean_studies.STUDIES[name](np.random.default_rng(seed))


def one_study(first_seed, name):
    formula, data, options = seed_study(name, first_seed)
    by_seed, by_folds = [], []
    for seed in range(10):
        fit = fitted(formula, data, rules="", test=0.3, seed=seed, **options)
        by_seed.append(fit.quoted.loc["overall", ["estimate", "std_error"]])
        split = fit._analysis
        settings = replace(split.settings, runtime=Runtime(seed, fold_seed=seed))
        with one_thread():
            refolded = analyse(split.study, split.designs, settings).on_all_rows
            by_folds.append(refolded.test.overall().value)
    estimates, errors = np.array(by_seed, dtype=float).T
    spreads = {"Seeds": estimates.std(ddof=1), "Seeds and folds": np.std(by_folds, ddof=1)}
    return {name: spread / errors.mean() for name, spread in spreads.items()}


def seeds(chosen):
    """The overall effect's standard deviation over ten seeds, in standard errors.

    The folds do not follow the seed, so a second column also redraws them.
    """
    names = ["Randomised, binary outcome", "Confounded", "Pairs", "40 clusters, assigned whole"]
    names += ["An instrument", "3,000 rows, confounded", "401(k)", "ACIC"]
    names += [f"Villages {number}" for number in range(1, 5)]
    runs = Runtime(n_jobs=chosen.jobs).map(one_study, chosen.first_seed, names, "Studies")
    yield pd.DataFrame(runs, names)


def misplaced(confounded, seed):
    study = helped_and_harmed(5_000, seed, confounded)
    fit = fitted(FORMULA, study.data, seed=seed)
    return 100 * np.mean(fit.rules.mask(study.data) != study.subgroup)


def levels(chosen):
    """The percent misplaced where some are helped, some untouched and some harmed."""
    own = range(chosen.first_seed, chosen.first_seed + chosen.repeats)
    runs = {
        name: Runtime(n_jobs=chosen.jobs).map(misplaced, name == "Confounded", own, name)
        for name in ("Randomised", "Confounded")
    }
    yield pd.DataFrame(runs).agg(["mean", "sem", "max"]).T


def main():
    parts = {"luck": luck, "seeds": seeds, "levels": levels}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=list(parts))
    parser.add_argument("--repeats", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=60_000)
    parser.add_argument("--test", type=float, default=0.3)
    parser.add_argument("--jobs", type=int, default=1)
    chosen = parser.parse_args()
    for table in parts[chosen.part](chosen):
        print(tabulate(table, "keys", "pipe", floatfmt=".2f"), "\n", flush=True)


if __name__ == "__main__":
    main()
