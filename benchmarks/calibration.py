"""How often the 95% intervals hold the true effect of the subgroup that was found.

    python benchmarks/calibration.py [--repeats 400] [--jobs 2]

When the default finds no subgroup, a search with a weak prior supplies one, so that every
repeat tests all three intervals. It is mostly noise, and covers at least 15% of the rows.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from calibration_designs import DESIGNS, population
from studies import OUTPUT
from tabulate import tabulate

from crsstat import CRSWarning, Effect, crs
from crsstat.analyses import finishing
from crsstat.parallel import Runtime

GROUPS = ("subgroup", "overall", "difference")
EAGER = Effect(strength=0.2)


def one_repeat(cell, seed):
    design, n = cell
    draw, everyone = DESIGNS[design](n, seed), population(design)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CRSWarning)
        fit = crs("y ~ . | treat", draw.data, seed=seed, **draw.options)
    findings, analysis = fit._findings, fit._analysis
    if not fit.rules:
        limits = replace(analysis.settings.limits, max_rules=1, min_support=0.15)
        eager = replace(analysis, settings=replace(analysis.settings, method=EAGER, limits=limits))
        findings = finishing.run(eager).findings
    inside = findings.rules.mask(everyone.data)
    effect = everyone.effect
    within = effect[inside].mean() if inside.any() else np.nan
    truths = within, effect.mean(), within - effect[~inside].mean()
    row = {"design": design, "n": n, "seed": seed, "found": bool(fit.rules)}
    for group, truth in zip(GROUPS, truths, strict=True):
        got = findings.effects.loc[group]
        known = np.isfinite(got.estimate)
        row[group] = float(got.conf_low <= truth <= got.conf_high) if known else np.nan
        row[f"{group} z"] = (got.estimate - truth) / got.std_error
    row["significant"] = bool(fit.effects.loc["difference", "p_value"] < 0.05)
    row["warned"] = any("interval" in warning.text for warning in findings.warnings)
    return row


def summarise(results):
    cells = results.groupby(["design", "n"], sort=False)
    table = 100 * cells[[*GROUPS, "warned", "found", "significant"]].mean()
    table.insert(0, "judged", cells["difference"].count())
    headers = ["Design", "n", "Judged", *(group.title() for group in GROUPS), "Warned"]
    headers += ["Default finds one", "And it is significant"]
    rows = [[*cell, *row] for cell, row in zip(table.index, table.to_numpy(), strict=True)]
    return tabulate(rows, headers, "pipe", floatfmt=("", "", ".0f", *[".1f"] * 6), intfmt=",")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1_000, 10_000])
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    chosen = parser.parse_args()
    seeds = range(chosen.first_seed, chosen.first_seed + chosen.repeats)
    runtime, rows = Runtime(n_jobs=chosen.jobs), []
    OUTPUT.mkdir(exist_ok=True)
    for design in chosen.designs:
        for n in chosen.sizes:
            rows += runtime.map(one_repeat, (design, n), seeds, f"{design}, n = {n:,}")
            pd.DataFrame(rows).to_csv(OUTPUT / f"calibration-{chosen.first_seed}.csv", index=False)
    print(summarise(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
