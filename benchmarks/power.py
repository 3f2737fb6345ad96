"""How often a subgroup is confirmed, and whether its adjusted intervals and estimates hold.

python benchmarks/power.py [--repeats 100] [--sizes 1000 3000 10000] [--jobs 2]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from moderators import FORMULA, KINDS, moderated
from tabulate import tabulate

from crsstat import CRSWarning, crs
from crsstat.inference.verdict import all_rows_confirm
from crsstat.parallel import Runtime

GROUPS = ("subgroup", "rest", "difference")


def interaction_p(data, adjusters, moderator):
    """The robust p-value of one linear interaction."""
    terms = np.column_stack([data.treat * moderator, moderator, adjusters])
    terms = terms[:, np.abs(np.linalg.qr(terms, mode="r").diagonal()) > 1e-8]
    return sm.OLS(data.y.to_numpy(), terms).fit(cov_type="HC1", method="qr").pvalues[0]


def held(name, effects, inside, effect):
    """Whether each adjusted interval holds its truth, and the difference's error."""
    truths = effect[inside].mean(), effect[~inside].mean()
    row = {}
    for group, truth in zip(GROUPS, (*truths, truths[0] - truths[1]), strict=True):
        got = effects.loc[group]
        row[name, group] = 100.0 * (got.conf_low <= truth <= got.conf_high)
    return row | {(name, "bias"): (got.estimate - truth) / got.std_error}


def one_repeat(cell, seed):
    kind, n = cell
    data, effect, rules = moderated(kind, n, seed)
    with warnings.catch_warnings(action="ignore", category=CRSWarning):
        fit = crs(FORMULA, data, seed=seed)
    whole, gap, unsplit = fit._findings.all_rows, fit.effects.loc["difference"], fit.all_rows
    columns = pd.get_dummies(data.drop(columns=["y", "treat"]), drop_first=True).astype(float)
    adjusters = sm.add_constant(columns.assign(treat=data.treat)).to_numpy()
    least = min(interaction_p(data, adjusters, column) for _, column in columns.items())
    found = {
        "The default": fit.confirmed,
        "By its test rows": gap.estimate > 0 and gap.p_value <= 0.05,
        "Or varies": fit.verdict in ("subgroup", "varies"),
        "test=0": unsplit.confirmed,
        "Bonferroni": least * columns.shape[1] <= 0.05,
        "Stated beforehand": interaction_p(data, adjusters, data.eval(rules)) <= 0.05,
    }
    row = {("power", name): 100.0 * is_found for name, is_found in found.items()}
    if all_rows_confirm(fit._findings):
        row |= held("The default, on all rows", whole.effects, fit.rules.mask(data), effect)
    if unsplit.rules:
        row |= held("test=0", unsplit.effects, unsplit.rules.mask(data), effect)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1_000)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1_000, 3_000, 10_000])
    parser.add_argument("--jobs", type=int, default=1)
    chosen = parser.parse_args()
    runtime = Runtime(n_jobs=chosen.jobs)
    for n in chosen.sizes:
        parts = {}
        for place, kind in enumerate(KINDS):
            first = chosen.first_seed + place * chosen.repeats
            seeds = range(first, first + chosen.repeats)
            parts[kind] = pd.DataFrame(runtime.map(one_repeat, (kind, n), seeds, f"{kind}, {n:,}"))
        results = pd.concat(parts)
        results.columns = pd.MultiIndex.from_tuples(results.columns)
        power = results["power"].groupby(level=0, sort=False).mean()
        power.loc["All"] = power.mean()
        print(f"\n{n:,} rows\n\n{tabulate(power, 'keys', 'pipe', floatfmt='.1f')}\n")
        routes = results.columns.unique(0).drop("power")
        table = {r: {"Reported": results[r, "bias"].count(), **results[r].mean()} for r in routes}
        print(tabulate(pd.DataFrame(table).T, "keys", "pipe", floatfmt=".2f"), flush=True)


if __name__ == "__main__":
    main()
