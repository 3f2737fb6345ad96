"""False alarms on clean studies: stars in the table of subgroups, and warnings of mistakes.

Run: python benchmarks/clean_runs.py [RUNS] [--first-seed 0] [--jobs 2]
"""

import argparse
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from clean_studies import STUDIES
from tabulate import tabulate

from crsstat import crs, policy, subgroups
from crsstat.parallel import Runtime

WITHOUT_PLANS = ("An instrument", "Durations")
# These warnings state a fact about the study, such as its few clusters, and allege no mistake.
FACTS = ("PrecisionWarning", "No overlap", "had only one arm")


def watched(function, *arguments, **options):
    """The result, and the warnings of mistakes."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    said = [f"{each.category.__name__}: {each.message}" for each in raised]
    return result, [text for text in said if not any(fact in text for fact in FACTS)]


def planned(formula, data, **options):
    """A plan with costs that differ between people, a budget and a protected column."""
    data = data.assign(price=1 + data.kids)
    plan = policy(formula, data, cost="price", budget=0.6, protected="female", **options)
    return plan.predict(data)


def alarms(name, seed):
    formula, data, options = STUDIES[name](np.random.default_rng([seed, *name.encode()]))
    groups = options.pop("groups", None)
    found, of_table = watched(subgroups, formula, data, groups, seed=seed, **options)
    # A search seldom finds rules in these studies, so the fit is given some to check.
    rules = groups[-1] if groups else "score > 0"
    _, of_fit = watched(crs, formula, data, rules=rules, seed=seed, **options)
    least = found.table[["p_value", "p_adjusted"]].min()
    row = {
        "Any unadjusted p < 0.05": least["p_value"] < 0.05,
        "Any star": least["p_adjusted"] < 0.05,
        "Table warns": bool(of_table),
        "Fit warns": bool(of_fit),
    }
    if name not in WITHOUT_PLANS:
        _, of_plan = watched(planned, formula, data, seed=seed, **options)
        row["Plan warns"] = bool(of_plan)
        of_fit += of_plan
    row["Any of them warns"] = bool(of_fit or of_table)
    return row, {f"{name}: {text[:70]}" for text in of_fit}


def main(runs, first_seed, jobs):
    tables, causes = {}, Counter()
    seeds = range(first_seed, first_seed + runs)
    for name in STUDIES:
        rows, texts = zip(*Runtime(n_jobs=jobs).map(alarms, name, seeds, name), strict=True)
        tables[name] = pd.DataFrame(rows).astype(float)
        causes.update(text for warned in texts for text in warned)
    tables["All"] = pd.concat(tables)
    rates = pd.DataFrame({name: 100 * table.mean() for name, table in tables.items()})
    print(tabulate(rates.T, "keys", "pipe", floatfmt=".1f"))
    print(tabulate(causes.most_common()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", type=int, nargs="?", default=75)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    main(**vars(parser.parse_args()))
