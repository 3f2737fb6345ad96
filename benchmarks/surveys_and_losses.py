"""Coverage and false finds for stratified surveys, and for bounds on lost outcomes.

    python benchmarks/surveys_and_losses.py strata|search|bounds [--runs 500] [--first-seed 0]

`strata` gives the coverage of a stated subgroup, on all rows and on 30% of the units. `search`
gives false finds. Strata and units differ in their effects, but no covariate tells which.
`bounds` loses the most extreme outcomes of one arm, so that the true effects lie at an end of their
bounds. Where one cannot, the table has a blank.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri
from sklearn.linear_model import LinearRegression, LogisticRegression
from tabulate import tabulate

from crsstat import CRSWarning, crs
from crsstat.inference.estimates import GROUPS, effect_table

STATED = "x0 > 0"
EFFECT, GAP = 0.3, 0.4


def survey(rng, strata, units, rows, assign_units=False, gap=0.0):
    """The strata are the same in every study. Their weights and effects are unrelated."""
    unit = np.repeat(np.arange(strata * units), rows)
    stratum, size = unit // units, len(unit)
    data = pd.DataFrame(rng.normal(size=(size, 2))).add_prefix("x")
    data["stratum"], data["psu"] = stratum, unit % units
    data["w"] = np.exp(rng.normal(size=size) / 3) * (1 + stratum // 2 % 2)
    data["t"] = (rng.random(size) < 0.5)[unit if assign_units else slice(None)]
    level, gain = rng.normal(0, 0.2, (2, size))[:, unit]
    gain += EFFECT + 0.4 * (-1) ** stratum + gap * (data.x0 > 0).to_numpy()
    data["y"] = data.x1 / 2 + level + gain * data.t + rng.normal(size=size)
    options = {"weights": "w", "strata": "stratum", "cluster": "psu" if rows > 1 else None}
    return data, {**options, "propensity": 0.5, "outcome_learner": LinearRegression()}


SURVEYS = {
    "16 strata of 2 units": partial(survey, strata=16, units=2, rows=20),
    "32 strata of 2 assigned units": partial(
        survey, strata=32, units=2, rows=10, assign_units=True
    ),
    "8 strata of 80 rows": partial(survey, strata=8, units=80, rows=1),
}


def trial(rng, layout, size=800):
    """A fifth of the controls are lost. As many of the treated are seen only because treated.

    Those have the lowest outcomes in the subgroup and the highest in the rest, so the difference
    among the others is at its upper bound. If the groups are "alike", the overall effect is.
    """
    data = pd.DataFrame(rng.normal(size=(size, 2))).add_prefix("x")
    site, options = np.arange(size) // 16, {}
    data["site"], data["w"] = site, np.exp(rng.normal(size=size) / 3)
    data["t"], shared = rng.random(size) < 0.5, rng.normal(0, 0.3, size)[site]
    if layout == "clusters and weights":
        data["t"], options = data["t"].to_numpy()[site], {"cluster": "site", "weights": "w"}
    elif layout == "strata":
        data["stratum"] = site // 2
        options = {"cluster": "site", "strata": "stratum", "weights": "w"}
    elif layout == "blocks":
        share = np.where(shared > 0, 0.7, 0.35)
        data["t"] = pd.Series(rng.random(size)).groupby(site).rank(pct=True) <= share
        options = {"blocks": "site"}
    elif layout == "estimated propensity":
        data["t"], shared = rng.random(size) < expit(0.7 * data.x1), 0.6 * data.x1
        options = {"adjust": "x1", "propensity_learner": LogisticRegression()}
        options["outcome_learner"] = LinearRegression()
    else:
        shared, options = 0, {"test": 0.3} if layout == "split" else {}
    noise = shared + rng.normal(size=size)
    marginal = np.where((data.x0 > 0) | (layout == "alike"), noise, -noise) < ndtri(0.2)
    data["y"] = pd.Series(noise + EFFECT * data.t).mask(marginal & ~data.t)
    return data, options


LAYOUTS = ("alike", "split", "clusters and weights", "strata", "blocks", "estimated propensity")


def covered(table, truths):
    return list((table["conf_low"] <= truths) & (truths <= table["conf_high"]))


def strata_run(cell, rng, seed):
    data, options = SURVEYS[cell](rng, gap=GAP)
    fit = crs("y ~ 1 | t", data, rules=STATED, test=0.3, seed=seed, **options)
    truths = [EFFECT + GAP, EFFECT, EFFECT + GAP / 2, GAP]
    whole = fit._analysis.on_all_rows.test.subgroup_effects((data.x0 > 0).to_numpy())
    return covered(effect_table(list(whole.values()), 0.05, "t"), truths) + covered(
        fit.effects, truths
    )


def search_run(cell, rng, seed):
    data, options = SURVEYS[cell](rng)
    fit = crs("y ~ x0 + x1 | t", data, seed=seed, **options)
    return [fit.confirmed, fit._findings.all_rows.test.p_value <= 0.05]


def bounds_run(cell, rng, seed):
    data, options = trial(rng, cell)
    table = crs("y ~ 1 | t", data, rules=STATED, seed=seed, **options).attrition().bounds
    found = [*covered(table, [EFFECT, EFFECT, EFFECT, 0]), table.at["difference", "conf_high"] < 0]
    found[3 if cell == "alike" else 2] = np.nan
    return found


PARTS = {
    "strata": (strata_run, SURVEYS, [*GROUPS, *(f"test {group}" for group in GROUPS)]),
    "search": (search_run, SURVEYS, ["false finds", "test of all rows"]),
    "bounds": (bounds_run, LAYOUTS, [*GROUPS, "false finds"]),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=list(PARTS))
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--cells", nargs="+")
    chosen = parser.parse_args()
    run, cells, headers = PARTS[chosen.part]
    warnings.simplefilter("ignore", CRSWarning)
    rows = []
    for cell in chosen.cells or cells:
        place, first = list(cells).index(cell), chosen.first_seed
        seeds = range(first, first + chosen.runs)
        found = [run(cell, np.random.default_rng([place, seed]), seed) for seed in seeds]
        rows.append([cell, *100 * np.mean(found, axis=0)])
    print(tabulate(rows, ["cell", *headers], "pipe", floatfmt=".1f").replace("nan", "   "))


if __name__ == "__main__":
    main()
