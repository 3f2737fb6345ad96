"""What each step and constant of the default method is worth.

    python benchmarks/ablation.py [--seeds 20] [--first-seed 100] [--jobs 2]

The nuisance models are fitted once for each data set, and every variant searches the same rows.
"""

import argparse
import warnings
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pandas as pd
from studies import CONSTANT_ACIC, OUTPUT, SCENARIOS, acic, gain_share
from tabulate import tabulate

from crsstat import CRSWarning, Effect, crs, simulate
from crsstat.methods.effect import gain, method, refine, residuals, search
from crsstat.parallel import Runtime, one_thread

BOXES = ["paper", "field", "field, confounded", "three groups", "20-level factor"]
VARIANTS = {
    "The default": [],
    "No leaning on one arm": [(residuals.Residuals, "tilted", lambda given, _: given)],
    "No second start": [(refine, "second_start", lambda *_: ())],
    "No centring of cuts": [(search.Searcher, "centred", lambda _, rules: rules)],
    "No middle level": [(refine, "harm_apart", lambda *_: None)],
    "No graded step": [(refine, "graded", lambda *_: ())],
    "Graded rules always accepted": [(refine, "_support", lambda *_: np.inf)],
    "Graded rules pay twice the prior": [(gain, "_PRIOR_SHARE", 0.2)],
    "The whole prior draws the rules": [(method, "_DRAWING_SHARE", 1.0)],
    "One start for each rule, not three": [(search, "_STARTS", 1)],
    "No start from the pool": [(search.Searcher, "proposals", lambda *_: [])],
}


def prepared(name, seed):
    """The training rows, all rows, and what scores a subgroup of them."""
    if name == "ACIC":
        data, truth = acic(seed % 10 + 1)
        data["y"], effect = np.where(data.treat, truth.y1, truth.y0), truth.mu1 - truth.mu0
    else:
        scenario, options = SCENARIOS[name]
        truth = simulate(scenario, seed=seed, **options)
        data, effect = truth.data, truth.effect
    with warnings.catch_warnings(action="ignore", category=CRSWarning):
        fit = crs("y ~ . | treat", data, rules="", test=0.3, seed=seed)
    held = fit.test_rows.to_numpy()
    return (
        fit._analysis.training(),
        data[held],
        effect[held],
        truth.subgroup[held] if name in BOXES else None,
    )


def judged(ready, changes):
    training, data, effect, subgroup = ready
    with ExitStack() as stack, one_thread():
        for change in changes:
            stack.enter_context(patch.object(*change))
        rules = Effect().find(training, Effect.default_limits, Runtime()).rules
    selected = rules.mask(data)
    score = gain_share(effect, selected) if subgroup is None else (selected != subgroup).mean()
    return 100 * score, sum(map(len, rules))


def one_data_set(_, job):
    ready = prepared(*job)
    return [(variant, *job, *judged(ready, changes)) for variant, changes in VARIANTS.items()]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=1)
    chosen = parser.parse_args()
    seeds = range(chosen.first_seed, chosen.first_seed + chosen.seeds)
    jobs = [
        (name, seed)
        for name in [*BOXES, "smooth"]
        for seed in seeds[: 5 if name == "paper" else None]
    ]
    jobs += [("ACIC", seed) for seed in seeds[:10] if seed % 10 + 1 not in CONSTANT_ACIC]
    rows = Runtime(n_jobs=chosen.jobs).map(one_data_set, None, jobs, "Data sets")
    results = pd.DataFrame(sum(rows, []), columns=["variant", "study", "seed", "score", "size"])
    table = results.pivot_table("score", "variant", "study", sort=False)
    table["Conditions"] = results.groupby("variant")["size"].mean()
    print("Rows misplaced, %. For smooth and ACIC, the gain as a % of the most possible.\n")
    print(tabulate(table, "keys", "pipe", floatfmt=".1f"))
    OUTPUT.mkdir(exist_ok=True)
    results.to_csv(OUTPUT / "ablation.csv", index=False)


if __name__ == "__main__":
    main()
