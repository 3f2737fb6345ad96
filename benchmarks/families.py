"""False finds, power and time of families of outcomes and arms.

python benchmarks/families.py [null] [power] [time] [--repeats 125] [--jobs 2]
"""

import argparse
import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
from tabulate import tabulate

from crsstat import CRSWarning, crs
from crsstat.parallel import Runtime

TERMS = "age + income + score + female + urban"
# Outcomes, arms besides the control, the outcomes' correlation, and the design.
NULLS = [
    (2, 1, 0.0, "plain"),
    (3, 1, 0.9, "clusters"),
    (4, 1, 0.5, "gaps"),
    (6, 1, 0.8, "yes or no"),
    (1, 4, 0.0, "large control"),
    (1, 3, 0.0, "blocks"),
    (2, 2, 0.5, "weights"),
    (6, 2, 0.3, "plain"),
]
# Outcomes, how many of them have the subgroup, their correlation, and its gap.
POWERS = [(5, 1, 0.8, 0.35), (5, 5, 0.3, 0.25), (5, 3, 0.8, 0.3)]
# Outcomes, arms, and the outcomes that have a subgroup.
TIMES = [(5, 1, 0), (5, 1, 1), (5, 1, 5), (1, 4, 1), (3, 3, 1)]


def study(outcomes, arms, correlation, design, n, seed):
    """Every arm has an effect that is the same for everyone."""
    rng = np.random.default_rng([seed, outcomes, arms])
    data = pd.DataFrame(
        {
            "age": rng.integers(18, 81, n),
            "income": rng.lognormal(3.5, 0.6, n).round(1),
            "score": rng.normal(size=n).round(2),
            "female": rng.integers(0, 2, n),
            "urban": 1 * (rng.random(n) < 0.6),
        }
    )
    arm, shared, options = rng.integers(0, arms + 1, n), rng.normal(size=n), {}
    if design == "clusters":
        data["village"], options = data.index // 10, {"cluster": "village"}
        arm, shared = arm[data.village], (shared + 0.5 * rng.normal(size=n)[data.village]) / 1.1
    elif design == "blocks":
        data["site"], options = data.index // 40, {"blocks": "site"}
        arm = data.index % (arms + 1)
    elif design == "large control":
        arm = rng.integers(-arms, arms + 1, n).clip(0)
    elif design == "weights":
        data["w"], options = rng.lognormal(0, 0.4, n), {"weights": "w"}
    names = [f"y{k}" for k in range(outcomes)]
    for name in names:
        noise = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.normal(size=n)
        data[name] = 0.5 * data.score + 0.2 * (arm > 0) + noise
        if design == "yes or no":
            chance = 0.3 + 0.15 * (data.score > 0) + 0.1 * (arm > 0)
            data[name] = 1 * (pd.Series(noise).rank(pct=True) < chance)
        elif design == "gaps":
            data[name] = data[name].mask(rng.random(n) < 0.15)
    return data.assign(arm=arm), names, {"control": 0, "seed": seed, **options}


def null(cell, seed):
    data, names, options = study(*cell, n=1_000 if cell[1] == 1 else 2_000, seed=seed)
    with warnings.catch_warnings(action="ignore", category=CRSWarning):
        fits = crs(f"{' + '.join(names)} ~ {TERMS} | arm", data, **options)
        whole = fits.all_rows
    alone = (whole.table.p_value <= 0.05).any()
    return {"The default": fits.confirmed, "test=0": whole.confirmed, "Uncorrected": alone}


def power(cell, seed):
    outcomes, real, correlation, gap = cell
    data, names, options = study(outcomes, 1, correlation, "plain", 2_000, seed)
    data[names[:real]] = data[names[:real]].add(gap * data.arm * (data.age > 50), axis=0)
    options |= {"test": 0.3 if seed % 2 else 0}
    with warnings.catch_warnings(action="ignore", category=CRSWarning):
        fits = crs(f"{' + '.join(names)} ~ {TERMS} | arm", data, **options)
        apart = [crs(f"{y} ~ {TERMS} | arm", data, alpha=0.05 / outcomes, **options) for y in names]
        index = crs(f"index({', '.join(names)}) ~ {TERMS} | arm", data, **options)
    family, separate = fits.table.confirmed[:real], [fit.confirmed for fit in apart[:real]]
    return {
        "Any: family": family.any(),
        "Any: Bonferroni": any(separate),
        "Index": index.confirmed,
        "Each: family": family.mean(),
        "Each: Bonferroni": np.mean(separate),
        "Each: lead": family.mean() - np.mean(separate),
    }


def seconds(cell, seed):
    """CPU seconds for a family, and for its members in turn. `real` outcomes have a subgroup."""
    outcomes, arms, real = cell
    data, names, options = study(outcomes, arms, 0.3, "plain", 3_000, seed)
    data[names[:real]] = data[names[:real]].add(0.35 * (data.arm == 1) * (data.age > 50), axis=0)
    with warnings.catch_warnings(action="ignore", category=CRSWarning):
        crs("y0 ~ age | arm", data[:300], treated=1, **options)  # The first fit loads libraries.
        started = time.process_time()
        crs(f"{' + '.join(names)} ~ {TERMS} | arm", data, **options)
        between = time.process_time()
        for name, arm in product(names, range(1, arms + 1)):
            crs(f"{name} ~ {TERMS} | arm", data, treated=arm, **options)
    return {"Family": between - started, "In turn": time.process_time() - between}


def main():
    parts = {"null": (null, NULLS), "power": (power, POWERS), "time": (seconds, TIMES)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=list(parts))
    parser.add_argument("--repeats", type=int, default=125)
    parser.add_argument("--first-seed", type=int, default=30_000)
    parser.add_argument("--jobs", type=int, default=1)
    chosen = parser.parse_args()
    runtime = Runtime(n_jobs=chosen.jobs)
    seeds = range(chosen.first_seed, chosen.first_seed + chosen.repeats)
    for part in chosen.parts:
        function, cells = parts[part]
        runs = {}
        for cell in cells:
            found = pd.DataFrame(runtime.map(function, cell, seeds, part))
            runs[str(cell)] = found if part == "time" else 100.0 * found
            print(cell, runs[str(cell)].mean().round(2).to_dict(), flush=True)
        everything = pd.concat(runs)
        table = pd.DataFrame({"All": everything.mean(), "SE": everything.sem()}).T
        print(f"\n{len(everything):,} runs\n\n{tabulate(table, 'keys', 'pipe', floatfmt='.2f')}")


if __name__ == "__main__":
    main()
