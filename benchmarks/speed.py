"""Time and memory of a whole `crs()` call, as ratios within one run.

    python benchmarks/speed.py [--parts peers draws rows covariates frontier busy]

Times are CPU seconds on one thread, after imports, except in the busy test.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
import warnings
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
    "busy": beside_busy_processes,
    "covariates": lambda: scaling("covariates", [20, 200]),
    "rows": lambda: scaling("n", [1_000, 10_000, 100_000]),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    chosen = parser.parse_args().parts
    warnings.simplefilter("ignore", CRSWarning)
    seconds(crs, simulate("field", 2_000))
    for part in chosen:
        PARTS[part]()
