"""Whether the printed conditions are real, and whether `certainty()` is calibrated.

    python benchmarks/certainty.py [--repeats 50] [--first-seed 10000] [--rivals 0] [--jobs 2]

`--rivals` is the number of seeds for each yes-or-no truth on which the other methods also run.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from moderators import FORMULA, KINDS
from peer_link import PEERS, numeric, ranked_leaves
from peers import BASELINES, baseline_rules, peer_answer
from tabulate import tabulate
from truths import TRUTHS, truth

from crsstat import CRSWarning, RuleSet, crs
from crsstat.parallel import Runtime

BINS = [-1, 0.1, 0.3, 0.5, 0.7, 0.9, 1]
PEOPLE = 100


def named(columns, study):
    """Of a printed rule set: whether it names an irrelevant covariate, and every true one."""
    if not columns:
        return {"Printed": 0.0}
    wrong, whole = bool(set(columns) - study.columns), study.columns <= set(columns)
    return {"Printed": 100.0, "Irrelevant": 100.0 * wrong, "Every true one": 100.0 * whole}


def one_repeat(cell, seed):
    kind, n = cell
    study, rows, stated = truth(kind, n, seed), [], []
    warnings.simplefilter("ignore", CRSWarning)
    split = crs(FORMULA, study.data, seed=seed, **study.options)
    for route, fit in (("The default", split), ("test=0", split.all_rows)):
        row = {"route": route, "truth": kind, **named(fit.rules.columns, study)}
        row["Misplaced"] = 100 * np.mean(fit.predict() != study.subgroup)
        if fit.rules:
            sure, chances = fit.certainty(), fit.predict(type="probability")[:PEOPLE]
            cuts = [each for each in sure.cuts.itertuples() if each.column in study.cuts]
            if cuts:
                row["Cuts covered"] = 100 * np.mean(
                    [each.low <= study.cuts[each.column] <= each.high for each in cuts]
                )
                row["People in a range"] = 100 * np.mean(
                    [study.data[each.column].between(each.low, each.high).mean() for each in cuts]
                )
            stated += [
                (route, "Covariates", p, v in study.columns) for v, p in sure.variables.items()
            ]
            stated += [(route, "People", p, study.subgroup[k]) for k, p in enumerate(chances)]
        rows.append(row)
    return rows, stated


def rivals(kind, n, seed):
    study = truth(kind, n, seed)
    fit = crs(FORMULA, study.data, seed=seed)
    analysis = fit._analysis
    yield {"method": "effect", **named(fit.rules.columns, study)}
    for labelled in BASELINES:
        (text,) = baseline_rules(labelled, analysis, False)
        yield {"method": labelled.label, **named(RuleSet(text).columns, study)}
    table = numeric(analysis.study.sample.frame)
    for label, peer in PEERS.items():
        rules, above = ranked_leaves(peer_answer(peer, analysis, table), table)
        columns = [c.removeprefix("peer ").split("_")[0] for c in RuleSet(rules[:above]).columns]
        yield {"method": label, **named(columns, study)}


def share_of_time(n, seeds):
    """The part of a fit's time that weighing the rules and presenting them take."""
    from unittest.mock import patch

    from crsstat.methods.effect import method, refine

    spent = []

    def timed(function):
        def call(*given, **named):
            started = time.process_time()
            result = function(*given, **named)
            spent.append(time.process_time() - started)
            return result

        return call

    started = time.process_time()
    with (
        patch.object(refine, "Posterior", timed(refine.Posterior)),
        patch.object(method, "certainty_of", timed(method.certainty_of)),
    ):
        for seed in seeds:
            fit = crs(FORMULA, truth(list(KINDS)[seed % len(KINDS)], n, seed).data)
            timed(lambda fit=fit: fit.certainty().summary(show=False))()
    return sum(spent) / (time.process_time() - started - sum(spent))


def show(table, decimals=1):
    print(tabulate(table, "keys", "pipe", floatfmt=f".{decimals}f"), "\n", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--rows", type=int, default=3_000)
    parser.add_argument("--rivals", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", CRSWarning)
    runs = []
    for place, kind in enumerate(TRUTHS):
        first = chosen.first_seed + place * chosen.repeats
        seeds = range(first, first + chosen.repeats)
        runs += Runtime(n_jobs=chosen.jobs).map(one_repeat, (kind, chosen.rows), seeds, kind)
    results = pd.DataFrame([row for rows, _ in runs for row in rows])
    for route, part in results.groupby("route"):
        table = part.groupby("truth", sort=False).mean(numeric_only=True)
        table.loc["All"], table.loc["Its error"] = (
            part.mean(numeric_only=True),
            part.sem(numeric_only=True),
        )
        show(table.rename_axis(route))
    columns = ["route", "of", "stated", "observed"]
    stated = pd.DataFrame([row for _, rows in runs for row in rows], columns=columns)
    binned = stated.groupby(
        ["route", "of", pd.cut(stated.stated, BINS).rename("bin")], observed=True
    )
    show(binned.mean().assign(count=binned.size()).reset_index(), 2)
    seeds = range(chosen.first_seed, chosen.first_seed + 20)
    print(f"Certainty adds {share_of_time(chosen.rows, seeds):.0%} to a fit's time.\n")
    if chosen.rivals:
        kinds = [*KINDS, "confounded"] * chosen.rivals
        rows = [r for k, kind in enumerate(kinds) for r in rivals(kind, chosen.rows, seeds[0] + k)]
        show(pd.DataFrame(rows).groupby("method", sort=False).mean())


if __name__ == "__main__":
    main()
