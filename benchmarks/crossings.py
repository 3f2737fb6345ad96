"""Coverage where an analysis meets a design, in studies of 3,000 people with modest effects.

    python crossings.py --repeats 400 --jobs 2
    python crossings.py --only policy

A plan's intervals should hold its true value and gain in 93% to 97% of studies, and so should an
effect's. Bounds should hold the truth in at least 94%, where it lies at their very edge.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special
from tabulate import tabulate

from crsstat import CRSWarning, crs, policy

ROWS = 3_000
IMPUTATIONS = 10
GROUPS = ["subgroup", "rest", "overall", "difference"]


def people(rng, n=ROWS):
    return pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "id": np.arange(n)})


def holds(table, truth):
    return {name: table.conf_low[name] <= truth[name] <= table.conf_high[name] for name in truth}


def imputed(data, column, predictors, rng, share=0.25):
    """Lose a column at random, and draw it from a Bayesian regression within each arm."""
    is_lost = rng.random(len(data)) < share
    matrix = np.column_stack([np.ones(len(data)), data[predictors]])
    frames = []
    for _ in range(IMPUTATIONS):
        values = data[column].to_numpy().copy()
        for arm in data.t.unique():
            seen = (data.t == arm) & ~is_lost
            lost = (data.t == arm) & is_lost
            slopes, (squares,), *_ = np.linalg.lstsq(matrix[seen], values[seen])
            variance = squares / rng.chisquare(seen.sum() - len(slopes))
            covariance = variance * np.linalg.inv(matrix[seen].T @ matrix[seen])
            means = matrix[lost] @ rng.multivariate_normal(slopes, covariance)
            values[lost] = rng.normal(means, np.sqrt(variance))
        frames.append(data.assign(**{column: values}))
    return frames


def plan_holds(plan, true_means):
    """`true_means` gives any people's mean outcome under each arm."""
    everyone = people(np.random.default_rng(0), 100_000)
    chances = plan.predict(everyone, "chance").to_numpy()
    means = true_means(everyone)
    covered = holds(plan.values, {"plan": (chances * means).sum(axis=1).mean()})
    if len(plan.rules) > 1:
        gain = ((chances - plan._findings.untargeted) * means).sum(axis=1).mean()
        covered["gain"] = plan.gain.conf_low <= gain <= plan.gain.conf_high
    return covered


def plan_for_duration(rng, arms=2, family="auto"):
    """z shortens the time, and gets the treated censored."""

    def scales(rows):
        effects = [0 * rows.x, np.where(rows.x > 0, 0.5, -0.2), np.where(rows.x < -0.5, 0.4, 0)]
        return np.exp(np.column_stack(effects[:arms]) - rows[["z"]].to_numpy() / 2)

    def true_means(rows):
        survival = np.exp(-1 / scales(rows))
        return survival if family == "binomial" else scales(rows) * (1 - survival)

    data = people(rng).assign(t=rng.integers(arms, size=ROWS))
    time = rng.exponential(scales(data)[data.id, data.t])
    censoring = rng.exponential(2.5 * np.exp(-0.5 * data.z * (data.t > 0)))
    data = data.assign(time=np.minimum(time, censoring), ended=1 * (time <= censoring))
    plan = policy("Surv(time, ended) ~ x + z | t", data, horizon=1, family=family, control=0)
    return plan_holds(plan, true_means)


def plan_with_imputations(rng, column):
    def true_means(rows):
        return np.column_stack([rows.z / 2, rows.z / 2 + 0.3 * rows.x])

    data = people(rng).assign(t=rng.integers(2, size=ROWS))
    data["y"] = rng.normal(true_means(data)[data.id, data.t])
    others = [name for name in ("x", "z", "y") if name != column]
    return plan_holds(policy("y ~ x + z | t", imputed(data, column, others, rng)), true_means)


def plan_for_offer(rng):
    """A tenth take the treatment anyway, and more comply where z > 0. The keen do better."""

    def compliance(rows):
        return np.where(rows.z > 0, 0.7, 0.4)

    def effect(rows):
        return np.where(rows.x > 0, 0.6, -0.3)

    def true_means(rows):
        unoffered = 0.5 + 0.1 * effect(rows)
        return np.column_stack([unoffered, unoffered + compliance(rows) * effect(rows)])

    data = people(rng).assign(t=rng.integers(2, size=ROWS))
    keenness = rng.random(ROWS)
    data["took"] = 1 * (keenness > 0.9 - data.t * compliance(data))
    data["y"] = rng.normal(keenness + data.took * effect(data))
    return plan_holds(policy("y ~ x + z | took ~ t", data, budget=0.4), true_means)


def confounded_fit(design, rng, n):
    """The treatment does nothing, and a hidden trait makes it seem to."""
    data = people(rng, n)
    hidden = rng.normal(size=n)
    data["t"] = 1 * (rng.random(n) < special.expit(0.5 * data.z + 0.6 * hidden - 0.4))
    data["y"] = rng.normal(data.z / 2 + 0.6 * hidden)
    if design == "duration":
        time = rng.exponential(np.exp(data.z / 2 + 0.6 * hidden))
        censoring = rng.exponential(3, n)
        data = data.assign(y=np.minimum(time, censoring), ended=1 * (time <= censoring))
        return crs("Surv(y, ended) ~ x + z | t", data, horizon=1, rules="x > 0")
    if design == "imputations" and n == ROWS:
        return crs("y ~ x + z | t", imputed(data, "y", ["x", "z"], rng), rules="x > 0")
    target = "treated" if design == "treated" else "all"
    return crs("y ~ x + z | t", data, target=target, rules="x > 0")


def true_robustness(design):
    fit = confounded_fit(design, np.random.default_rng(0), 400_000)
    return fit.sensitivity([]).table.robustness_value["overall"]


def sensitivity(rng, design, truth):
    """A fit must not claim to withstand the confounding that in truth explains all of it."""
    table = confounded_fit(design, rng, ROWS).sensitivity([]).table
    claimed = table.robustness_value_interval[["subgroup", "overall"]]
    return dict(claimed <= truth)


def stated_truth(inside, outside):
    return dict(
        zip(GROUPS, [inside, outside, (inside + outside) / 2, inside - outside], strict=True)
    )


def attrition(rng, design):
    """Treatment keeps 15% more in the study, and those have the highest outcomes."""
    data = people(rng)
    chance = 0.5 if design == "instrument" else special.expit(0.6 * data.z - 0.3)
    data["t"] = 1 * (rng.random(ROWS) < chance)
    data["took"] = data.t * (rng.random(ROWS) < 0.7) if design == "instrument" else data.t
    rank = rng.random(ROWS)
    data["is_lost"] = rank > 0.75 + 0.15 * data.t
    data["untreated"] = special.ndtri(rank) + 0.3 * data.z
    data["effect"] = np.where(data.x > 0, 0.4, 0.2)
    data["y"] = (data.untreated + data.took * data.effect).mask(data.is_lost)
    if design == "instrument":
        fit = crs("y ~ x + z | took ~ t", data, rules="x > 0")
    elif design == "treated":
        fit = crs("y ~ x + z | t", data, target="treated", rules="x > 0")
    else:
        data = long_form(data, rng)
        data["y"] = data.year * (0.1 + data.untreated / 2) + data.t * data.effect
        is_gap = data.is_lost & (data.year == 4)
        data = data[~is_gap] if design == "panel, leaving" else data.assign(y=data.y.mask(is_gap))
        fit = crs("y ~ x + z | t", data, panel=("id", "year"), rules="x > 0")
    return holds(fit.attrition().bounds, stated_truth(0.4, 0.2))


def long_form(units, rng):
    """Five years, in whose third or fourth the treated adopt."""
    start = np.where(units.t == 1, rng.integers(2, 4, len(units)), 99)
    data = units.assign(start=start).merge(pd.DataFrame({"year": range(5)}), how="cross")
    return data.assign(t=1 * (data.year >= data.start))


def index_in_panel(rng):
    """Two items with trends, whose first standard deviations are 1 and 5."""
    units = people(rng, ROWS // 3)
    units["t"] = 1 * (rng.random(len(units)) < special.expit(0.6 * units.z))
    data = long_form(units, rng)
    effect = data.t * np.where(data.x > 0, 0.2, 0.1)
    for name, scale in (("a", 1), ("b", -5)):
        level = rng.normal(0, 0.8, len(units))[data.id]
        data[name] = scale * rng.normal(level + data.year * (0.3 + 0.1 * data.z) + effect, 0.6)
    fit = crs("index(a, -b) ~ x + z | t", data, panel=("id", "year"), rules="x > 0")
    # The mean of two independent items has a standard deviation of √½.
    return holds(fit.effects, stated_truth(0.2 * np.sqrt(2), 0.1 * np.sqrt(2)))


def arms_of_a_family(rng, kind):
    """Both arms gain 0.4 where z > 0, and nothing elsewhere. Their shares there differ."""
    data = people(rng)
    data["site"] = 10 * (data.z > 0) + rng.integers(10, size=ROWS)
    first = 0.7 * (
        special.expit(-1.5 * data.z) if kind == "covariate" else np.where(data.z > 0, 0.15, 0.85)
    )
    draw = rng.random(ROWS)
    data["t"] = (draw > 0.3).astype(int) + (draw > 0.3 + first)
    data["y"] = rng.normal(0.4 * (data.t > 0) * (data.z > 0))
    data = data.assign(first=first, second=0.7 - first)
    options = {
        "blocks": {"blocks": "site"},
        "known chances": {"propensity": {1: "first", 2: "second"}},
    }.get(kind, {})
    fits = crs("y ~ x + z | t", data, control=0, rules="x > 0", **options)
    return {
        f"arm {arm}": holds(fit.effects, {"overall": 0.2})["overall"] for arm, fit in fits.items()
    }


CELLS = {
    "policy: mean time": plan_for_duration,
    "policy: chance of no event": partial(plan_for_duration, family="binomial"),
    "policy: mean time, three arms": partial(plan_for_duration, arms=3),
    "policy: imputed outcome": partial(plan_with_imputations, column="y"),
    "policy: imputed moderator": partial(plan_with_imputations, column="x"),
    "policy: instrument": plan_for_offer,
    **{
        f"sensitivity: {design}": partial(sensitivity, design=design)
        for design in ("treated", "imputations", "duration")
    },
    **{
        f"attrition: {design}": partial(attrition, design=design)
        for design in ("instrument", "treated", "panel", "panel, leaving")
    },
    "index: panel": index_in_panel,
    **{
        f"family: {kind}": partial(arms_of_a_family, kind=kind)
        for kind in ("blocks", "known chances", "covariate")
    },
}


def one_study(run, seed):
    with warnings.catch_warnings(action="ignore", category=CRSWarning):
        return run(np.random.default_rng([seed, 1]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a part of the cells' names")
    parser.add_argument("--repeats", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.repeats)
    rows = []
    for cell in (name for name in CELLS if given.only in name):
        run = CELLS[cell]
        if cell.startswith("sensitivity"):
            run = partial(run, truth=true_robustness(**run.keywords))
        runs = pd.DataFrame(Parallel(given.jobs)(delayed(one_study)(run, seed) for seed in seeds))
        shares = (
            f"{name} {100 * c.mean():.1f} ({c.count()})" for name, c in runs.astype(float).items()
        )
        rows.append([cell, ", ".join(shares)])
    print(tabulate(rows, ["Cell", "Percent covered (studies)"], "github"))


if __name__ == "__main__":
    main()
