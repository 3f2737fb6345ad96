"""Redraw the figures of Wang and Rudin's Causal Rule Sets, and print the numbers behind them.

Each finished run is kept in benchmarks/output/, so a stopped replication resumes. Delete
that folder to start afresh. The coupon data is read from the folder in CRSSTAT_STUDIES.
"""

from __future__ import annotations

import argparse
import os
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
from replication_coupon import TREATMENTS, frontiers, printed_rule_set
from replication_figures import draw_coupon, draw_simulations
from replication_runs import EXPERIMENTS, run

from crsstat import CRSWarning
from crsstat.parallel import Runtime

HERE = Path(__file__).resolve().parent
FIGURES = HERE.parent / "docs" / "figures"
FULL_REPEATS, FULL_SPLITS, QUICK_SPLITS = 100, 20, 5

Jobs = dict[str, Callable[[], pd.DataFrame]]


def simulation_jobs(full: bool) -> Jobs:
    jobs: Jobs = {}
    for name, experiment in EXPERIMENTS.items():
        for seed in range(FULL_REPEATS):
            arms = {
                label: arm for label, arm in experiment.arms.items() if full or seed < arm.quick
            }
            if arms:
                jobs[f"{name} {seed}"] = partial(run, name, seed, arms)
    return jobs


def kept(folder: Path, job: tuple[str, Callable[[], pd.DataFrame]]) -> pd.DataFrame:
    """The job's table, computed unless an earlier run left it in the folder."""
    name, compute = job
    path = folder / (re.sub(r"\W+", "-", name) + ".csv")
    if not path.exists():
        compute().to_csv(path.with_suffix(".part"), index=False)
        path.with_suffix(".part").rename(path)
    return pd.read_csv(path)


def summarise(steps: pd.DataFrame) -> pd.DataFrame:
    """For each arm, its errors in percent at the end, at step 100, and at its best step."""
    steps = steps.assign(error=100 * steps["error"])
    runs = steps.groupby(["experiment", "arm", "seed"], sort=False)
    early = steps[steps["step"] <= 100].groupby(["experiment", "arm", "seed"])["error"].last()
    ends = runs.last().assign(at_100=early, lowest=runs["error"].min())
    return ends.groupby(["experiment", "arm"], sort=False).agg(
        repeats=("error", "size"),
        median=("error", "median"),
        mean=("error", "mean"),
        sd=("error", "std"),
        worst=("error", "max"),
        median_at_100=("at_100", "median"),
        median_lowest=("lowest", "median"),
        rules=("rules", "median"),
        pool=("pool", "median"),
        pool_seconds=("pool_seconds", "median"),
        search_seconds=("search_seconds", "median"),
        process_peak_mb=("process_peak_mb", "max"),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="1 to 10 repeats (the default)")
    size.add_argument("--full", action="store_true", help="the paper's 100 repeats")
    parser.add_argument("--only", choices=["simulations", "coupon"])
    parser.add_argument("--jobs", type=int, default=1, help="parallel workers")
    options = parser.parse_args()
    # Every coupon split would repeat the warning on overlap.
    warnings.simplefilter("ignore", CRSWarning)
    folder = HERE / "output" / f"replication-{'full' if options.full else 'quick'}"
    folder.mkdir(parents=True, exist_ok=True)

    def results(jobs: Jobs, label: str) -> pd.DataFrame:
        tables = Runtime(n_jobs=options.jobs).map(kept, folder, list(jobs.items()), label)
        return pd.concat(tables, ignore_index=True)

    if options.only != "coupon":
        steps = results(simulation_jobs(options.full), "Simulations")
        draw_simulations(steps, FIGURES)
        print(summarise(steps).round(1).to_string())
    if options.only == "simulations":
        return
    if not os.environ.get("CRSSTAT_STUDIES"):
        print("The coupon study is left out: set CRSSTAT_STUDIES to the folder with its files.")
        return
    studies = Path(os.environ["CRSSTAT_STUDIES"])
    splits: Jobs = {
        f"coupon {treatment} {seed}": partial(frontiers, studies, treatment, seed)
        for treatment in TREATMENTS
        for seed in range(FULL_SPLITS if options.full else QUICK_SPLITS)
    }
    table = results(splits, "Coupon frontiers")
    draw_coupon(table, FIGURES)
    areas = table.drop_duplicates(["treatment", "method", "seed"]).groupby(["treatment", "method"])
    print(areas[["area_estimate", "area_std_error", "overall"]].mean().round(3).to_string())
    print("The paper's rule set:", printed_rule_set(studies).round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main()
