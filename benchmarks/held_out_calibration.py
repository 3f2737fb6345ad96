"""Coverage of the difference's interval, from many test sets for each search.

    python benchmarks/held_out_calibration.py [--searches 100] [--design "gaps in covariates"]

Test rows are cheap beside a search, so this pins one design of calibration.py down more closely.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
from calibration import EAGER
from calibration_designs import DESIGNS, population

from crsstat import CRSWarning, crs
from crsstat.analyses import pipeline
from crsstat.inference.estimates import effect_table

TRAINING, TEST, TEST_SETS = 2_100, 900, 25


def covered(design, everyone, seed):
    draw = DESIGNS[design](TRAINING + TEST * TEST_SETS, seed)
    part = (np.arange(len(draw.data)) - TRAINING) // TEST
    with warnings.catch_warnings(action="ignore", category=CRSWarning):
        fit = crs("y ~ . | treat", draw.data, rules="", test=part >= 0, **draw.options)
    analysis = fit._analysis
    limits = replace(analysis.settings.limits, max_rules=1, min_support=0.15)
    settings = replace(analysis.settings, method=EAGER, limits=limits, given=None)
    if not (rules := pipeline.find_rules(replace(analysis, settings=settings)).rules):
        return
    inside, selected = rules.mask(everyone.data), rules.mask(draw.data)
    truth = everyone.effect[inside].mean() - everyone.effect[~inside].mean()
    for rows in (part == number for number in range(TEST_SETS)):
        estimator = analysis.scores(rows)
        estimates = list(estimator.subgroup_effects(selected[rows]).values())
        found = effect_table(estimates, 0.05, estimator.reference(estimates)).iloc[-1]
        yield found.conf_low <= truth <= found.conf_high


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--searches", type=int, default=100)
    parser.add_argument("--design", choices=list(DESIGNS), default="gaps in covariates")
    chosen = parser.parse_args()
    everyone = population(chosen.design)
    held = [h for seed in range(chosen.searches) for h in covered(chosen.design, everyone, seed)]
    print(f"{np.mean(held):.1%} of {len(held):,} test sets")


if __name__ == "__main__":
    main()
