"""Coverage and false finds when outcomes, or a rule's covariate too, are multiply imputed.

    python benchmarks/imputation.py [--null 500] [--planted 0] [--rows 600] [--imputations 3]

Values are missing at random given x1, and are drawn within each arm from the right normal model,
with fresh parameters for each imputation. Coverage is that of a subgroup stated beforehand, on all
rows and on the test rows of the default split.
"""

import argparse
import warnings
from itertools import count, islice

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from tabulate import tabulate

from crsstat import CRSWarning, RuleSet, crs
from crsstat.analyses import pipeline
from crsstat.inference.estimates import GROUPS
from crsstat.parallel import Runtime

COVARIATES = ["x0", "x1", "x2", "b0", "b1"]
# The share of each column that is missing, the stated rule, and its mean x0 and b0 less the rest's.
CELLS = {
    "Outcome": ({"y": 0.4}, "b0 == 1", (0, 1)),
    "Outcome and covariate": ({"y": 0.25, "x0": 0.3}, "x0 > 0", (np.sqrt(8 / np.pi), 0)),
}
SLOPES = np.array([0.15, 0.6])
SWEEPS = 10


def incomplete(n, rng, missing, planted):
    data = pd.DataFrame(rng.normal(size=(n, 3))).add_prefix("x")
    data[["b0", "b1", "t"]] = 1.0 * (rng.random((n, 3)) < 0.5)
    effect = 0.3 + planted * (SLOPES[0] * data.x0 + SLOPES[1] * (data.b0 - 0.5))
    data["y"] = (data.x0 + data.x1 + data.b1) / 2 + effect * data.t + rng.normal(size=n)
    for name, share in missing.items():
        data[name] = data[name].mask(rng.random(n) < 2 * share * expit(data.x1))
    return data


def imputed(data, rng):
    """One draw by chained Bayesian regressions, within each arm."""
    columns = [*COVARIATES, "y"]
    filled = data[columns].to_numpy(copy=True)
    for arm in (data.t == 0, data.t == 1):
        gaps = np.isnan(filled[arm])
        values = np.nan_to_num(filled[arm])
        lacking = np.flatnonzero(gaps.any(axis=0))
        for column in np.tile(lacking, SWEEPS if len(lacking) > 1 else 1):
            others, seen = values.copy(), ~gaps[:, column]
            others[:, column] = 1
            slopes, (squares,), *_ = np.linalg.lstsq(others[seen], values[seen, column], rcond=None)
            sigma = np.sqrt(squares / rng.chisquare(seen.sum() - len(slopes)))
            root = np.linalg.cholesky(np.linalg.inv(others[seen].T @ others[seen]))
            slopes += sigma * root @ rng.normal(size=len(slopes))
            values[~seen, column] = rng.normal(others[~seen] @ slopes, sigma)
        filled[arm] = values
    return pd.DataFrame(filled, columns=columns).assign(t=data.t)


def one_study(shared, seed):
    cell, planted, chosen = shared
    (missing, stated, gaps), rng = CELLS[cell], np.random.default_rng(seed)
    data = incomplete(chosen.rows, rng, missing, planted)
    frames = [imputed(data, rng) for _ in range(chosen.imputations)]
    gap = planted * SLOPES @ gaps
    truth = np.array([0.3 + gap / 2, 0.3 - gap / 2, 0.3, gap])
    learner = None if chosen.default_learners else LinearRegression()
    formula, rows = f"y ~ {' + '.join(COVARIATES)} | t", []
    for route, options in (("Split", {}), ("test=0", {"test": 0})):
        with warnings.catch_warnings(action="ignore", category=CRSWarning):
            fit = crs(formula, frames, propensity=0.5, outcome_learner=learner, **options)
        # The fit already has the predictions that rules= would make.
        table = pipeline.tables(fit._analysis, RuleSet(stated)).effects
        covered = (table.conf_low <= truth) & (truth <= table.conf_high)
        rows.append([cell, "planted" if planted else "null", route, *covered, fit.confirmed])
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in {"null": 500, "planted": 0, "rows": 600, "imputations": 3}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--cells", nargs="+", choices=list(CELLS), default=list(CELLS))
    parser.add_argument("--default-learners", action="store_true", help="not least squares")
    chosen = parser.parse_args()
    seeds, runtime, rows = count(chosen.first_seed), Runtime(n_jobs=chosen.jobs), []
    for cell in chosen.cells:
        for planted, repeats in ((False, chosen.null), (True, chosen.planted)):
            own = list(islice(seeds, repeats))
            for both in runtime.map(one_study, (cell, planted, chosen), own, cell):
                rows += both
    keys = ["Imputed", "Study", "Route"]
    results = pd.DataFrame(rows, columns=[*keys, *map(str.title, GROUPS), "Confirmed"])
    table = 100 * results.groupby(keys, sort=False).mean()
    print(tabulate(table.reset_index(), "keys", "pipe", floatfmt=".1f", showindex=False))


if __name__ == "__main__":
    main()
