"""Time and memory of `read`, as ratios to pandas on the same file in the same run.

    python benchmarks/reading.py [--megabytes 10 100] [--kinds decimals scales survey workbook]

Time is the median ratio of CPU times, with the two readers taking turns so that a busy machine
slows both. Memory is the peak of a process of the reader's own, and what the reading added to it.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import crsstat


def decimals(rng, rows):
    return pd.DataFrame(rng.normal(size=(rows, 50))).add_prefix("x")


def scales(rng, rows):
    return pd.DataFrame(rng.integers(1, 6, size=(rows, 50))).add_prefix("q")


def survey(rng, rows):
    columns = {
        "id": [f"R_{code:x}" for code in rng.integers(2**59, 2**60, rows)],
        "day": np.datetime64("2024-01-01") + rng.integers(0, 365, rows),
        "arm": rng.choice(["control", "letter", "visit"], rows),
        "region": rng.choice(["North", "South", "Zürich", "East, rural"], rows),
        "age": rng.integers(18, 90, rows),
        "income": np.where(rng.random(rows) < 0.1, np.nan, rng.lognormal(7, 1, rows).round(2)),
        "weight": rng.lognormal(0, 0.3, rows),
    }
    for k in range(4):
        columns[f"agree{k}"] = rng.choice(["Agree", "Neither", "Disagree", None], rows)
    return pd.DataFrame(columns).join(scales(rng, rows).iloc[:, :12])


KINDS = {"decimals": decimals, "scales": scales, "survey": survey, "workbook": survey}


def write(kind, megabytes, path):
    rng = np.random.default_rng(0)
    if kind == "workbook":
        survey(rng, 10_000).to_excel(path, index=False)
        return
    rows = int(megabytes * 1e9 / len(KINDS[kind](rng, 1000).to_csv(index=False)))
    KINDS[kind](rng, rows).to_csv(path, index=False, na_rep="NA")


def peak():
    status = Path("/proc/self/status")
    if status.exists():
        # Linux hands a parent's peak down to the figure that `resource` gives.
        return int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def reader(name, path):
    theirs = partial(pd.read_excel, engine="openpyxl") if path.suffix == ".xlsx" else pd.read_csv
    return crsstat.read if name == "crsstat" else theirs


def memory(name, path, small):
    function = reader(name, path)
    function(small)
    before = peak()
    function(path)
    print(json.dumps([peak(), peak() - before]))


def seconds(name, path):
    started = time.process_time()
    reader(name, path)(path)
    return time.process_time() - started


def compare(kind, megabytes, folder):
    suffix = ".xlsx" if kind == "workbook" else ".csv"
    path, small = folder / f"data{suffix}", folder / f"small{suffix}"
    write(kind, megabytes, path)
    few = survey(np.random.default_rng(0), 20)
    (few.to_excel if kind == "workbook" else few.to_csv)(small, index=False)
    ours, theirs = (
        json.loads(subprocess.check_output([sys.executable, __file__, "--one", name, path, small]))
        for name in ("crsstat", "pandas")
    )
    whole, added = np.array(ours) / np.maximum(theirs, 1e-9)
    times = []
    while len(times) < 3 or (len(times) < 15 and np.sum(times) < 5):
        times.append([seconds("crsstat", path), seconds("pandas", path)])
    taken, ratio = np.median([[ours, ours / theirs] for ours, theirs in times], axis=0)
    print(
        f"{kind}, {path.stat().st_size / 1e6:.0f} MB: {taken:.2f} s, {ratio:.2f} times pandas;"
        f" peak memory {whole:.2f} times, added memory {added:.2f} times",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--megabytes", nargs="+", type=float, default=[10, 100])
    parser.add_argument("--kinds", nargs="+", choices=list(KINDS), default=list(KINDS))
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.one:
        name, path, small = given.one
        memory(name, Path(path), Path(small))
        sys.exit()
    with tempfile.TemporaryDirectory() as folder:
        for kind in given.kinds:
            for megabytes in given.megabytes[: 1 if kind == "workbook" else None]:
                compare(kind, megabytes, Path(folder))
