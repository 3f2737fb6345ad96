"""Coverage and false finds in blocked and clustered studies.

    python benchmarks/block_calibration.py [--repeats 400] [--searches 150] [--jobs 2]

A block's treated share follows its outcome level. Coverage is that of a stated subgroup on all
rows. False finds are the default call's when the effect is constant. blocks= and
adjust="factor(...)" take turns. In the weighted cells the heavy units gain more, so that only the
right weights give the right effect.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

from crsstat import CRSError, CRSWarning, crs
from crsstat.parallel import Runtime

FORMULA = "y ~ x + z + urban | t"
WAYS = [{"blocks": "block"}, {"adjust": "factor(block)"}]
# Blocks, assigned units in a block, rows in a unit, and the column that cluster= gets.
PLAIN = {
    "blocks of 2": (600, 2, 1, None),
    "blocks of 4": (300, 4, 1, None),
    "blocks of 10": (120, 10, 1, None),
    "blocks of 50": (24, 50, 1, None),
    "clusters inside blocks": (30, 4, 10, "unit"),
    "clusters equal to blocks": (60, 20, 1, "block"),
    "3 treated clusters of 30": (1, 30, 40, "unit"),
}
WEIGHTED = {f"{name}, weighted": cell for name, cell in list(PLAIN.items())[:6]}
CELLS = PLAIN | WEIGHTED


def draw(cell, seed, gain):
    blocks, size, rows, cluster = CELLS[cell]
    rng = np.random.default_rng([seed, size, rows])
    treated = np.clip(np.round(size * rng.choice([0.25, 0.5, 0.75], blocks)), 1, size - 1)
    treated = np.array([3]) if blocks == 1 else treated
    assigned = (rng.random((blocks, size)).argsort(axis=1) < treated[:, None]).ravel()
    unit = np.repeat(np.arange(blocks * size), rows)
    block = unit // size
    data = pd.DataFrame({"block": block, "unit": unit, "t": 1 * assigned[unit]})
    data["x"] = rng.normal(size=len(unit))
    data["z"] = rng.normal(size=len(unit)) + rng.normal(size=blocks)[block]
    data["urban"] = rng.integers(2, size=blocks)[block]
    level = (4 * treated / size + rng.normal(size=blocks))[block]
    level = level + (rows > 1) * rng.normal(0, 0.5, blocks * size)[unit]
    effect = 0.3 + gain * (data.x > 0)
    options = {"cluster": cluster}
    if cell in WEIGHTED:
        # Heavy units gain more, and weights vary more where x > 0. The weighted effect stays.
        spread, mass = np.where(data.x > 0, 0.8, 0.3), rng.normal(size=blocks * size)[unit]
        data["w"], options["weights"] = np.exp(spread * mass - spread**2 / 2), "w"
        effect += 0.4 * (mass - spread)
    data["y"] = level + 0.5 * data.z + data.t * effect + rng.normal(size=len(unit))
    ways = [{}] if blocks == 1 else WAYS
    return data, [way | options for way in ways]


def fitted(cell, seed, gain, **options):
    data, ways = draw(cell, seed, gain)
    with warnings.catch_warnings(action="ignore", category=CRSWarning):
        return crs(FORMULA, data, seed=seed, **ways[seed % len(ways)], **options)


def coverage(cell, seed):
    truth = pd.Series({"subgroup": 0.7, "overall": 0.5, "difference": 0.4})
    rows = fitted(cell, seed, gain=0.4, rules="x > 0").effects.loc[truth.index]
    return ((rows.conf_low <= truth) & (truth <= rows.conf_high)).to_dict()


def false_find(cell, seed):
    try:
        return {"confirmed": fitted(cell, seed, gain=0).confirmed}
    except CRSError:
        return {}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=400)
    parser.add_argument("--searches", type=int, default=150)
    parser.add_argument("--cells", nargs="+", choices=list(CELLS), default=list(CELLS))
    parser.add_argument("--jobs", type=int, default=1)
    chosen = parser.parse_args()
    runtime = Runtime(n_jobs=chosen.jobs)
    for cell in chosen.cells:
        for job, repeats in ((coverage, chosen.repeats), (false_find, chosen.searches)):
            runs = pd.DataFrame(runtime.map(job, cell, range(repeats), cell)).dropna().astype(float)
            print(cell, len(runs), (100 * runs.mean()).round(1).to_dict(), flush=True)


if __name__ == "__main__":
    main()
