"""Time and memory of a whole `crs()` call, as ratios within one run.

    python benchmarks/speed.py [--parts peers draws rows covariates frontier heterogeneity busy]
    python benchmarks/speed.py --against FOLDER  # beside the code of another checkout

Times are CPU seconds on one thread, after imports, except in the busy test.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
import tracemalloc
import warnings
from pathlib import Path
from statistics import median
from types import SimpleNamespace

from moderators import FORMULA, moderated
from peer_link import numeric, run_peer

from crsstat import CRSWarning, crs, frontier, simulate


def summarised(formula, data):
    return crs(formula, data).summary(show=False)


def seconds(function, study, clock=time.process_time):
    started = clock()
    function(study.formula, study.data)
    return clock() - started


def typical(function, repeats=3, clock=time.process_time, **size):
    return median(
        seconds(function, simulate("paper", seed=k, **size), clock) for k in range(repeats)
    )


def against_peers():
    """A shared machine's speed drifts, so each fit is set against the tree that ran next."""
    ours, trees = [], []
    for seed in range(9):
        study = simulate("paper", seed=seed)
        data, train = study.data, study.data.index < 7_000
        table, outcome = numeric(data.filter(like="x")), data["y"].to_numpy(float)
        ours.append(seconds(summarised, study))
        trees.append(
            run_peer("uplift", table, outcome, data.treat.to_numpy(), train, seed)["seconds"]
        )
    forest = run_peer("forest", table, outcome, data.treat.to_numpy(), train, seed)["seconds"]
    ratios = sorted(mine / tree for mine, tree in zip(ours, trees, strict=True))
    print(f"crs and its summary: {median(ours):.2f} s. The tree: {median(trees):.2f} s")
    print(f"ratio: {median(ratios):.1f}, from {ratios[0]:.1f} to {ratios[-1]:.1f}")
    print(f"The forest: {forest:.1f} s")


def scaling(name, sizes):
    before = None
    for size in sizes:
        taken = typical(summarised, 1 if size >= 100_000 else 3, **{name: size})
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak /= 1e9 if sys.platform == "darwin" else 1e6
        ratio = f", {taken / before:.1f} times the last" if before else ""
        print(f"{name} = {size:,}: {taken:.2f} s{ratio}; peak so far {peak:.2f} GB", flush=True)
        before = taken


def all_draws():
    """A borderline study, which needs all 999 draws."""
    for seed in range(100):
        data = moderated("one cut", 3_000, seed)[0]
        if 0.01 < crs(FORMULA, data, test=0).search.p_value < 0.1:
            break
    study = SimpleNamespace(formula=FORMULA, data=data)
    print(f"999 draws: {median(seconds(summarised, study) for _ in range(3)):.2f} s")


def whole_frontier():
    one, whole = typical(crs), typical(frontier)
    print(f"frontier: {whole:.2f} s, {whole / one:.1f} single fits")


def describing():
    """`heterogeneity()` in fits of the same data, and the most memory that it allocates."""
    studies = {"10,000 rows, 50 covariates": simulate("paper")}
    for kind, rows in [("none", 1_000), ("none", 3_000), ("one cut", 3_000), ("one cut", 10_000)]:
        data = moderated(kind, rows, 0)[0]
        studies[f"{rows:,} rows, {kind}"] = SimpleNamespace(formula=FORMULA, data=data)
    for name, study in studies.items():
        ratios = []
        for seed in range(5):
            started = time.process_time()
            fit = crs(study.formula, study.data, seed=seed)
            fitted = time.process_time()
            fit.heterogeneity()
            ratios.append((time.process_time() - fitted) / (fitted - started))
        print(f"heterogeneity, {name}: {median(ratios):.2f} fits", flush=True)
    for rows in (5_000, 50_000):
        fit = crs(FORMULA, moderated("one cut", rows, 0)[0])
        tracemalloc.start()
        fit.heterogeneity()
        print(f"heterogeneity, {rows:,} rows: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
        tracemalloc.stop()


def typical_fits():
    """The seconds of each of a fixed list of fits, which `against` reads."""
    studies = {"10,000 rows, 50 covariates": [simulate("paper", seed=k) for k in range(2)]}
    for kind, rows in [("none", 1_000), ("none", 3_000), ("one cut", 3_000)]:
        frames = [moderated(kind, rows, seed)[0] for seed in range(8)]
        studies[f"{rows:,} rows, {kind}"] = [
            SimpleNamespace(formula=FORMULA, data=d) for d in frames
        ]
    for name, draws in studies.items():
        print(name, sum(seconds(summarised, study) for study in draws), sep="\t")


def against(folder, rounds=3):
    """This code's time over that of the checkout in `folder`. The two take turns."""
    command, ratios = [sys.executable, __file__, "--parts", "fits"], {}
    for _ in range(rounds):
        ours, theirs = (
            subprocess.check_output(command, env={**os.environ, "PYTHONPATH": str(code)}, text=True)
            for code in (Path(__file__).resolve().parents[1], folder)
        )
        for our_line, their_line in zip(ours.splitlines(), theirs.splitlines(), strict=True):
            name, taken = our_line.split("\t")
            ratios.setdefault(name, []).append(float(taken) / float(their_line.split("\t")[1]))
    for name, by_round in ratios.items():
        print(f"{name}: {median(by_round):.2f}, from {min(by_round):.2f} to {max(by_round):.2f}")


def beside_busy_processes():
    alone = typical(crs, clock=time.perf_counter)
    spin = [sys.executable, "-c", "import time\nwhile time.process_time() < 60: pass"]
    rivals = [subprocess.Popen(spin) for _ in range(os.cpu_count())]
    try:
        busy = typical(crs, clock=time.perf_counter)
    finally:
        for rival in rivals:
            rival.kill()
            rival.wait()
    fair = (len(rivals) + 1) / len(rivals)
    print(
        f"with every core busy: {busy / alone:.1f} times the wall time (a fair share: {fair:.1f})"
    )


PARTS = {
    "peers": against_peers,
    "draws": all_draws,
    "frontier": whole_frontier,
    "heterogeneity": describing,
    "fits": typical_fits,
    "busy": beside_busy_processes,
    "covariates": lambda: scaling("covariates", [20, 200]),
    "rows": lambda: scaling("n", [1_000, 10_000, 100_000]),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", CRSWarning)
    seconds(crs, simulate("field", 2_000))
    if chosen.against:
        against(chosen.against)
    else:
        for part in chosen.parts:
            PARTS[part]()
