"""What each step and constant of the default method is worth, with a split and with `test=0`.

    python benchmarks/ablation.py [--seeds 6] [--first-seed 3000] [--variants ...] [--jobs 2]

The nuisance models are fitted once for each data set, and every variant searches the same rows.
Cells after the first row are paired differences from the default, with their standard errors.
"""

import argparse
import warnings
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pandas as pd
from studies import CONSTANT_ACIC, SCENARIOS, acic, gain_share
from tabulate import tabulate
from truths import TRUTHS, Truth, truth

from crsstat import CRSWarning, Effect, crs, simulate
from crsstat.methods.effect import gain, method, pool, posterior, refine, residuals, search
from crsstat.parallel import Runtime, one_thread

BOXES = ["field", "field, confounded", "three groups"]
VARIANTS = {
    "The default": [],
    "No leaning on one arm": [(residuals.Residuals, "tilted", lambda given, _: given)],
    "Noisy rows count like others": [(residuals, "_noise_at", lambda _, r: np.ones(len(r)))],
    "A split's rules need a score above 0": [(method, "_PROMISING", 0.0)],
    "No middle level": [(refine, "likeliest_levels", lambda _, rules: refine.Levels(rules))],
    "No graded step": [(refine, "graded", lambda *_: None)],
    "Graded rules name any covariate": [(refine, "SURE", 0.0)],
    "Graded rules need no support": [(refine, "_support", lambda *_: np.inf)],
    "Graded rules pay twice the prior": [(gain, "_PRIOR_SHARE", 0.2)],
    "The likeliest rules, however unsure": [(posterior, "SURE", 0.0)],
    "One shape is weighed, not eight": [(posterior, "_MOST_WEIGHED", 1)],
    "The posterior charges what a search does": [(refine, "_WEIGHING", 1.0)],
    "A search charges what the posterior does": [
        (method, "SEARCH_SHARE", 0.91),
        (refine, "_WEIGHING", 1.0),
    ],
    "Never the pool's coarser cuts": [(pool.Pool, "nearest", lambda *_: ())],
    "One start for each rule, not three": [(search, "_STARTS", 1)],
}


def study_of(name, seed):
    if name in TRUTHS:
        return truth(name, 3_000, seed)
    if name == "ACIC":
        data, known = acic(seed % 10 + 1)
        data["y"], effect = np.where(data.treat, known.y1, known.y0), known.mu1 - known.mu0
        return Truth(data, effect.to_numpy(), None, frozenset(), {})
    scenario, options = SCENARIOS[name]
    drawn = simulate(scenario, seed=seed, **options)
    return Truth(drawn.data, drawn.effect.to_numpy(), drawn.subgroup.to_numpy(), frozenset(), {})


def measured(name, study, rules, is_confirmed):
    selected = rules.mask(study.data)
    if name in ("smooth", "ACIC"):
        return {f"Gain, {name}": 100 * gain_share(study.effect, selected)}
    misplaced = 100 * np.mean(selected != study.subgroup)
    if name in BOXES:
        return {"Misplaced, 10,000 rows": misplaced}
    wrong = 100.0 * bool(set(rules.columns) - study.columns)
    return {"Misplaced": misplaced, "Irrelevant": wrong, "Confirmed": 100.0 * is_confirmed}


def one_data_set(variants, job):
    (name, seed), limits, rows = job, Effect.default_limits, []
    study = study_of(name, seed)
    with warnings.catch_warnings(action="ignore", category=CRSWarning):
        split = crs("y ~ . | treat", study.data, rules="", test=0.3, seed=seed, **study.options)
    analysis, runtime = split._analysis, Runtime(seed)
    training, everyone = analysis.training(), analysis.on_all_rows.training()
    null_scores, nulls = method.null_scores, {}

    def drawn_once(searches, alpha, runtime):
        """The draws take most of the time, and no variant changes the pool that they use."""
        key = len(searches[0].pool.space)
        if key not in nulls or not len(nulls[key][0].alone.maxima):
            nulls[key] = null_scores(searches, alpha, runtime)
        return nulls[key]

    for variant in variants:
        with ExitStack() as stack, one_thread():
            for change in [*VARIANTS[variant], (method, "null_scores", drawn_once)]:
                stack.enter_context(patch.object(*change))
            found, is_confirmed = Effect().find(training, limits, runtime), False
            if found.rules and name in TRUTHS:
                selected = analysis.selected(found.rules, analysis.study.test)
                gap = analysis.test.effect(selected) - analysis.test.effect(~selected)
                is_confirmed = gap.statistic > 1.96 or (
                    found.retest(everyone).tested(0.05, runtime).allowance(found.rules).p_value
                    <= 0.05
                )
            whole = Effect().find_and_test(everyone, limits, 0.05, runtime).search.rules
        routes = {"The default": (found.rules, is_confirmed), "test=0": (whole, bool(whole))}
        for route, (rules, passed) in routes.items():
            key = {"route": route, "variant": variant, "study": f"{name} {seed}"}
            rows.append(key | measured(name, study, rules, passed))
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=3_000)
    parser.add_argument("--variants", nargs="+", choices=list(VARIANTS), default=list(VARIANTS))
    parser.add_argument("--jobs", type=int, default=1)
    chosen = parser.parse_args()
    names = [*TRUTHS, *BOXES, "smooth"] * chosen.seeds
    jobs = [(name, chosen.first_seed + place) for place, name in enumerate(names)]
    jobs += [("ACIC", seed) for seed in range(10) if seed + 1 not in CONSTANT_ACIC]
    variants = list(dict.fromkeys(["The default", *chosen.variants]))
    runs = Runtime(n_jobs=chosen.jobs).map(one_data_set, variants, jobs, "Data sets")
    results = pd.DataFrame([row for rows in runs for row in rows])
    for route, part in results.set_index(["variant", "study"]).groupby("route"):
        part = part.drop(columns="route")
        changes = (part - part.loc["The default"]).groupby("variant", sort=False)
        table = changes.mean().map("{:+z.1f}".format) + changes.sem().map(" ({:.1f})".format)
        table.loc["The default"] = part.loc["The default"].mean().map("{:.1f}".format)
        print(tabulate(table.rename_axis(route), "keys", "pipe", disable_numparse=True), "\n")


if __name__ == "__main__":
    main()
