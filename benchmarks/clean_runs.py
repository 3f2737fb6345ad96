"""False alarms on clean studies: stars in the table of subgroups, and warnings of mistakes.

Run: python benchmarks/clean_runs.py [RUNS]
"""

import sys
import warnings

import numpy as np
from clean_studies import STUDIES

from crsstat import crs, errors, subgroups

MISTAKES = (
    errors.AttritionWarning,
    errors.DataWarning,
    errors.DuplicateRowsWarning,
    errors.PostTreatmentWarning,
    errors.PropensityWarning,
)


def watched(function, *arguments, **options):
    """The result, and whether a mistake was warned of."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    return result, any(issubclass(each.category, MISTAKES) for each in raised)


def alarms(name, seed):
    formula, data, options = STUDIES[name](np.random.default_rng([seed, *name.encode()]))
    groups = options.pop("groups", None)
    found, of_table = watched(subgroups, formula, data, groups, seed=seed, **options)
    # A search seldom finds rules in these studies, so the fit is given some to check.
    rules = groups[-1] if groups else "score > 0"
    _, of_fit = watched(crs, formula, data, rules=rules, seed=seed, **options)
    least = found.table[["p_value", "p_adjusted"]].min()
    return least["p_value"] < 0.05, least["p_adjusted"] < 0.05, of_table, of_fit


def main(runs):
    print("| Study | Any unadjusted p < 0.05 | Any star | Table warns | Fit warns |")
    print("|---|---|---|---|---|")
    rates = []
    for name in STUDIES:
        rates.append(np.mean([alarms(name, seed) for seed in range(runs)], axis=0))
        print(f"| {name} | " + " | ".join(f"{rate:.1%}" for rate in rates[-1]) + " |", flush=True)
    print("| All | " + " | ".join(f"{rate:.1%}" for rate in np.mean(rates, axis=0)) + " |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 75)
