"""How often the verdict claims a difference, and whether `heterogeneity` holds its level.

python benchmarks/verdicts.py null [--repeats 400] [--test 0] [--cells ...] [--jobs 2]
python benchmarks/verdicts.py power [--repeats 100]
python benchmarks/verdicts.py coverage [--repeats 100]
"""

import argparse
import warnings
from functools import partial

import clean_studies
import design_calibration
import numpy as np
import pandas as pd
from moderators import FORMULA, moderated
from scipy.special import expit
from scipy.stats import chi2
from tabulate import tabulate

from crsstat import CRSWarning, crs
from crsstat.checks import sorting
from crsstat.methods.effect.trends import trends_of
from crsstat.parallel import Runtime


def rare(rng):
    formula, data, options = clean_studies.randomised(rng)
    data["y"] = 1 * (rng.random(len(data)) < expit(0.5 * data.score - 3.2) + 0.01 * data.t)
    return formula, data, options


def from_designs(make, rows, rng):
    draw = make(rows, int(rng.integers(2**31)), planted=False)
    return draw.formula, draw.data, draw.options


NULLS = {
    "Plain": clean_studies.randomised,
    "A rare outcome": rare,
    "Skewed, 15% treated": partial(clean_studies.randomised, share=0.15, kind="skewed"),
    "Confounded": clean_studies.confounded,
    "40 clusters": partial(clean_studies.clustered, clusters=40),
    "Pairs": partial(clean_studies.blocked, size=2),
    "An instrument": partial(from_designs, design_calibration.instrument, 1_200),
    "A panel": partial(from_designs, design_calibration.staggered, 600),
}


def fitted(formula, data, **options):
    with warnings.catch_warnings(action="ignore", category=CRSWarning):
        return crs(formula, data, **options)


def claims(fit):
    verdicts = {name: fit.verdict == name for name in ("subgroup", "varies", "cannot tell")}
    return {"Either claim": verdicts["subgroup"] or verdicts["varies"], **verdicts}


def null(job, seed):
    cell, test = job
    formula, data, options = NULLS[cell](np.random.default_rng([seed, list(NULLS).index(cell)]))
    return claims(fitted(formula, data, seed=seed, test=test, **options))


def small_modifiers(seed, rows=3_000, modifiers=10, covariates=15):
    """The slopes are sized so that a Wald test of all the covariates has a power of 90%."""
    rng = np.random.default_rng([seed, 19])
    data = pd.DataFrame(rng.normal(size=(rows, covariates))).add_prefix("x")
    data.iloc[:, ::3] = np.sign(data.iloc[:, ::3])
    effect = 0.2 + 0.173 * data.iloc[:, :modifiers].sum(axis=1) / np.sqrt(modifiers)
    data["treat"] = rng.integers(2, size=rows)
    data["y"] = 0.4 * data.x0 + 0.4 * data.x14 + data.treat * effect + rng.normal(size=rows)
    return data


def wald_p(data):
    """The robust joint test of the interactions in a linear regression."""
    import statsmodels.api as sm

    x = pd.get_dummies(data.drop(columns=["y", "treat"]), drop_first=True).to_numpy(float)
    terms = np.column_stack([x * data[["treat"]].to_numpy(), x, data.treat, np.ones(len(x))])
    fit, k = sm.OLS(data.y.to_numpy(), terms).fit(cov_type="HC1"), x.shape[1]
    return chi2.sf(fit.params[:k] @ np.linalg.solve(fit.cov_params()[:k, :k], fit.params[:k]), k)


POWERS = {
    "Ten small modifiers": small_modifiers,
    "One cut": lambda seed: moderated("one cut", 3_000, seed)[0],
}


def power(job, seed):
    cell, test = job
    data = POWERS[cell](seed)
    return {**claims(fitted(FORMULA, data, seed=seed, test=test)), "Wald": wald_p(data) <= 0.05}


COVERED = ("Plain", "Skewed, 15% treated", "Confounded", "40 clusters", "Pairs")
COVERED += ("An instrument", "A panel")


def with_effect(cell, seed):
    """A null study to which a slope is added, each unit's effect, and whose effect counts."""
    rng, slope = np.random.default_rng([seed, 23]), 0.15 * (seed % 3)
    if cell == "An instrument":
        draw = design_calibration.instrument(1_200, seed, planted=False)
        data, effect = draw.data, draw.effect + 2 * slope * draw.data.x0
        data["y"] += 2 * slope * data.x0 * data.took
        return draw.formula, data, draw.options, effect, draw.counts
    if cell == "A panel":
        draw = design_calibration.staggered(600, seed, planted=False)
        data = draw.data
        # The gain that grows with exposure is taken out, as cohorts would then differ.
        data["y"] += data.t * (slope * data.x0 - 0.3 * data.groupby("unit").t.cumsum())
        first = (data.period == 0).to_numpy()
        return draw.formula, data, draw.options, slope * data.x0[first], draw.counts[first]
    formula, data, options = NULLS[cell](rng)
    added = slope * data.score
    data["y"] += added * data.t
    return formula, data, options, 0.2 + added, np.ones(len(data))


def coverage(job, seed):
    formula, data, options, effect, counts = with_effect(job[0], seed)
    fit = fitted(formula, data, rules="", **options)
    found, analysis = fit.heterogeneity(), fit._analysis
    ranking = sorting.rank(analysis, sorting.dealt_folds(analysis), None)
    used = slice(None) if "panel" in options else analysis.study.sample.used
    effect, counts = (
        np.asarray(each, float)[used][analysis.nuisance.has_overlap] for each in (effect, counts)
    )
    group = np.floor(4 * ranking.quantiles())
    truths = [np.average(effect, weights=counts * (group == k)) for k in range(4)]
    truths = np.array([*truths, truths[-1] - truths[0]])
    holds = (found.groups["conf_low"] <= truths) & (truths <= found.groups["conf_high"])
    trends = np.column_stack([np.ones(len(effect)), trends_of(ranking.rows).columns])
    slopes = np.linalg.lstsq(trends * counts[:, None] ** 0.5, effect * counts**0.5, rcond=1e-5)[0]
    spread = np.sqrt(np.cov(trends @ slopes, aweights=counts)).round(6)
    name = "score" if "score" in data else "x0"
    slope = 0.15 * (seed % 3) * (1 + (job[0] == "An instrument"))
    return {
        "Spread": found.spread["conf_low"] <= spread <= found.spread["conf_high"],
        "Groups": holds.iloc[:4].mean(),
        "Top less bottom": holds.iloc[4],
        "Slope": found.slopes.at[name, "conf_low"] <= slope <= found.slopes.at[name, "conf_high"],
    }


PARTS = {"null": (null, NULLS), "power": (power, POWERS), "coverage": (coverage, COVERED)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=list(PARTS))
    parser.add_argument("--repeats", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=50_000)
    parser.add_argument("--test", type=float, default=0.3)
    parser.add_argument("--cells", nargs="+")
    parser.add_argument("--jobs", type=int, default=1)
    chosen = parser.parse_args()
    (one_repeat, cells), table = PARTS[chosen.part], {}
    seeds = range(chosen.first_seed, chosen.first_seed + chosen.repeats)
    for cell in chosen.cells or cells:
        runs = Runtime(n_jobs=chosen.jobs).map(one_repeat, (cell, chosen.test), seeds, cell)
        table[cell] = 100 * pd.DataFrame(runs).astype(float).mean()
        print(cell, table[cell].round(1).to_dict(), flush=True)
    print(tabulate(pd.DataFrame(table).T, "keys", "pipe", floatfmt=".1f"))


if __name__ == "__main__":
    main()
