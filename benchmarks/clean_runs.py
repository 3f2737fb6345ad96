"""False alarms on clean studies: stars in the table of subgroups, and warnings of mistakes.

Run: python benchmarks/clean_runs.py [RUNS]
"""

import sys
import warnings

import numpy as np
from clean_studies import STUDIES

from crsstat import errors, subgroups

MISTAKES = (
    errors.AttritionWarning,
    errors.DataWarning,
    errors.DuplicateRowsWarning,
    errors.PostTreatmentWarning,
    errors.PropensityWarning,
)


def alarms(name, seed):
    formula, data, options = STUDIES[name](np.random.default_rng([seed, *name.encode()]))
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        table = subgroups(formula, data, seed=seed, **options).table
    warned = any(issubclass(each.category, MISTAKES) for each in raised)
    return table["p_value"].min() < 0.05, table["p_adjusted"].min() < 0.05, warned


def main(runs):
    print("| Study | Any unadjusted p < 0.05 | Any star | Any warning of a mistake |")
    print("|---|---|---|---|")
    rates = []
    for name in STUDIES:
        rates.append(np.mean([alarms(name, seed) for seed in range(runs)], axis=0))
        print(f"| {name} | " + " | ".join(f"{rate:.1%}" for rate in rates[-1]) + " |", flush=True)
    print("| All | " + " | ".join(f"{rate:.1%}" for rate in np.mean(rates, axis=0)) + " |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 150)
