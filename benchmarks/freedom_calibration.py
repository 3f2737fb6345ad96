"""Coverage with unequal clusters, and with a skewed outcome in a small arm.

    python benchmarks/freedom_calibration.py [--repeats 1500]

There are no covariates and no effect, so the estimator is called directly.
"""

import argparse
from functools import partial

import numpy as np
from scipy.special import stdtrit
from tabulate import tabulate

from crsstat.inference.arms import Arms
from crsstat.inference.variance import Variance

SIZES = {
    "30 log-normal sizes": lambda rng: np.maximum(rng.lognormal(3.3, 1, 30), 2).astype(int),
    "One of 31 has a quarter of the rows": lambda rng: [300] + [30] * 30,
    "Three of 40 have over half": lambda rng: [250] * 3 + [15] * 37,
}
# Whether clusters are assigned whole, and the spread of their levels and of their effects.
KINDS = {
    "within, same effect": (False, 0.3, 0),
    "within, effects differ": (False, 0.3, 0.5),
    "whole": (True, 0.3, 0),
}


def compared(outcome, treated, clusters=None):
    halves = np.full((len(outcome), 2), 0.5)
    ones = np.ones(len(outcome))
    return Arms(
        1 * treated, outcome, 0 * halves, halves, ones, ones > 0, Variance(clusters, clusters)
    )


def clustered(rng, sizes, whole, levels, effects):
    sizes = sizes(rng)
    site, count = np.repeat(np.arange(len(sizes)), sizes), len(sizes)
    treated = (rng.permutation(count) % 2 == 1)[site] if whole else rng.random(len(site)) < 0.5
    shared = rng.normal(0, levels, count)[site] + treated * rng.normal(0, effects, count)[site]
    return compared(shared + rng.normal(size=len(site)), treated, site).overall()


def skewed(rng, share, support):
    treated, inside = rng.random((2, 1_000)) < [[share], [support]]
    return compared(rng.lognormal(size=1_000), treated).effect(inside)


CELLS = {
    f"{name}; {kind}": partial(clustered, sizes=sizes, whole=whole, levels=levels, effects=effects)
    for name, sizes in SIZES.items()
    for kind, (whole, levels, effects) in KINDS.items()
} | {
    f"Log-normal; {share:.0%} treated; a group of {support:.0%}": partial(
        skewed, share=share, support=support
    )
    for share in (0.2, 0.1)
    for support in (0.5, 0.2)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=1_500)
    repeats, rows = parser.parse_args().repeats, []
    for number, (name, draw) in enumerate(CELLS.items()):
        rng = np.random.default_rng([1_000, number])
        estimates = (draw(rng) for _ in range(repeats))
        statistic, df = np.array([(each.statistic, each.df) for each in estimates]).T
        rows.append([name, 100 * np.mean(np.abs(statistic) < stdtrit(df, 0.975)), np.median(df)])
    print(tabulate(rows, ["Study", "Coverage", "Median df"], "pipe", floatfmt=".1f"))


if __name__ == "__main__":
    main()
