"""What `policy` gains, beside pystreed and econml's policy tree, and whether its figures hold.

python benchmarks/plans.py [regret] [coverage] [turnout] [speed] [ablation] [--repeats 40]
"""

import argparse
import time
import tracemalloc
import warnings
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from arm_studies import ARMS, DESIGNS, FORMULA, ONE_ARM, TRUTHS, arm_study, people, turnout_draw
from peer_link import numeric, run_peer
from tabulate import tabulate

from crsstat import CRSWarning, policy
from crsstat.methods.plan import benefits, lists
from crsstat.parallel import Runtime
from crsstat.rules.ordered import first_match

PARTS = ("regret", "coverage", "turnout", "speed", "ablation")
PEERS = {"pystreed": "optimal arms", "pystreed, tuned": "tuned arms", "econml": "policy arms"}
VARIANTS = {
    "as it is": {},
    "bar 0": {(benefits, "BAR"): 0.0},
    "bar 3": {(benefits, "BAR"): 3.0},
    "no slopes": {(benefits._Modeller, "slope"): lambda *_: ()},
    "no reuse": {(benefits._Modeller, "reused"): lambda *_: ()},
    "no refitting": {(benefits._Modeller, "refitted"): lambda _, terms, rule: terms},
    "caution 0": {(lists, "CAUTION"): 0.0},
    "caution 1.5": {(lists, "CAUTION"): 1.5},
    "parsimony / 5": {(lists, "PARSIMONY"): lists.PARSIMONY / 5},
    "parsimony × 3": {(lists, "PARSIMONY"): lists.PARSIMONY * 3},
}


def planned(formula, data, **options):
    with warnings.catch_warnings(action="ignore", category=CRSWarning):
        return policy(formula, data, **options)


def chances_of(plan, fresh):
    with warnings.catch_warnings(action="ignore", category=CRSWarning):
        return plan.predict(fresh, type="chance")


def peers_arms(covariates, outcome, arm, train, fresh, seed):
    """Each peer's arm for the fresh rows, when it learns from the `train` rows."""
    table = numeric(pd.concat([covariates, fresh], ignore_index=True))
    padded = [np.pad(np.asarray(each), (0, len(fresh))) for each in (outcome, arm, train)]
    is_fresh = np.arange(len(table)) >= len(covariates)
    return {
        name: np.array(run_peer(peer, table, *padded, seed, rank=is_fresh)["ranking"], dtype=int)
        for name, peer in PEERS.items()
    }


def lost(means, chances):
    return 100 * (means.max(axis=1) - (means * chances).sum(axis=1)).mean()


def regret(n, truth, seed):
    study = arm_study(truth, "plain", n, seed)
    data, one_hot = study.data, np.eye(study.means.shape[1])
    plan = planned(FORMULA, data, seed=seed)
    row = {"crsstat": lost(study.means, chances_of(plan, study.fresh).to_numpy())}
    for rows, train in (("", ~plan.test_rows), (", all rows", np.ones(n, dtype=bool))):
        found = peers_arms(data[study.fresh.columns], data.y, data.arm, train, study.fresh, seed)
        row |= {name + rows: lost(study.means, one_hot[arms]) for name, arms in found.items()}
    untargeted = lost(study.means, plan._findings.untargeted)
    return row | {"no targeting": untargeted, "% one arm": 100.0 * (len(plan.rules) == 1)}


def terms(arms, seed):
    """No costs, or a budget of half the second arm's, or that and a value, in turn."""
    cost = {arm: "distance" if arm == 1 else 1.0 + arm for arm in range(1, arms)}
    return [{}, {"cost": cost, "budget": 1.5}, {"cost": cost, "value": 25}][seed % 3]


def rival(findings, chances, costs):
    """The untargeted choice. A lottery that spent what the plan did does so for fresh people."""
    untargeted, spends = findings.untargeted, findings.values.spend
    if np.count_nonzero(untargeted) < 2 or not np.isclose(spends.iloc[0], spends.iloc[-1]):
        return untargeted
    step = np.diff(np.eye(len(untargeted))[untargeted > 0], axis=0)[0]
    unspent = ((chances - untargeted) * costs).sum(axis=1).mean()
    return untargeted + step * unspent / (costs @ step).mean()


def coverage(design, seed):
    truth = list(TRUTHS)[seed // 3 % len(TRUTHS)]
    study = arm_study(truth, design, 3_000, seed)
    means, given = study.means, terms(study.means.shape[1], seed)
    plan = planned(FORMULA, study.data, seed=seed, **study.options, **given)
    chances = chances_of(plan, study.fresh).to_numpy()
    costs = np.tile(1.0 + np.arange(means.shape[1]), (len(means), 1))
    costs[:, 0], costs[:, 1] = 0, study.fresh.distance
    net = means - costs / given.get("value", np.inf)
    gain = ((chances - rival(plan._findings, chances, costs)) * net).sum(axis=1).mean()
    value, own = (chances * means).sum(axis=1).mean(), plan.values.loc["plan"]
    row = {"value covers": 100.0 * (own.conf_low <= value <= own.conf_high)}
    if len(plan.rules) > 1:
        row["gain covers"] = 100.0 * (plan.gain.conf_low <= gain <= plan.gain.conf_high)
    if "budget" in given and (plan.rules.chance < 1).any():
        row["spend, % of budget"] = 100 * (chances * costs).sum(axis=1).mean() / given["budget"]
    if truth in ONE_ARM and not given:
        row["one arm"] = 100.0 * (len(plan.rules) == 1)
    return row


def turnout(case, seed):
    formula, sample, options, others, scores = turnout_draw(case, seed)
    plan = planned(formula, sample, test="held", **options)
    chances = {"crsstat": chances_of(plan, others).to_numpy()}
    smaller = planned(formula, sample[~sample.held], **options)
    chances["crsstat, 30% of them held out"] = chances_of(smaller, others).to_numpy()
    columns = [name.strip() for name in formula.split("~")[1].split("|")[0].split("+")]
    net = sample.primary_06 - 0.03 * (sample.treatment == 4) * ("cost" in options)
    found = peers_arms(sample[columns], net, sample.treatment, ~sample.held, others[columns], seed)
    chances |= {name: np.eye(len(ARMS))[arms] for name, arms in found.items()}
    chosen, row = scores.mean(axis=0) @ plan._findings.untargeted, {}
    for name, given in chances.items():
        value = (given * scores).sum(axis=1).mean()
        row[f"{name}: over the training rows' arm"] = 100 * (value - chosen)
        row[f"{name}: over the truly best arm"] = 100 * (value - scores.mean(axis=0).max())
        row[f"{name}: % with several arms"] = 100.0 * (np.count_nonzero(given.any(axis=0)) > 1)
    return row


def ablation(cell, seed):
    """Each variant's regret, and whether it gives everyone one arm, on the same models."""
    if cell in TRUTHS:
        study = arm_study(cell, DESIGNS[seed % len(DESIGNS)], 3_000 * (1 + seed % 2), seed)
        plan = planned(FORMULA, study.data, seed=seed, **study.options)
        fresh, means = study.fresh, study.means
        best = means.max(axis=1).mean()
    else:
        formula, sample, options, fresh, means = turnout_draw(cell, seed)
        plan = planned(formula, sample[~sample.held] if seed % 2 else sample, **options)
        best = means.mean(axis=0) @ plan._findings.untargeted
    row = {}
    for name, changes in VARIANTS.items():
        with ExitStack() as stack:
            for (owner, attribute), value in changes.items():
                stack.enter_context(patch.object(owner, attribute, value))
            remodels = any(owner is not lists for owner, _ in changes)
            planner = replace(plan._planner) if remodels else plan._planner
            rules, choice = planner.choose(0.0, None)
        given = choice.chances[first_match(rules, fresh)]
        row[f"regret: {name}"] = 100 * (best - (given * means).sum(axis=1).mean())
        row[f"conditions: {name}"] = sum(map(len, rules))
        row[f"one arm: {name}"] = 100.0 * (not rules)
    return dict(sorted(row.items(), key=lambda item: item[0].split(":")[0]))


def speed(repeats):
    """Seconds and megabytes by arms and rows, with the peers' seconds on the same training rows."""
    rows = []
    for n, arms in ((10_000, 2), (10_000, 5), (100_000, 5), (1_000_000, 5)):
        runs = []
        for seed in range(repeats if n == 10_000 else 1):
            rng = np.random.default_rng(seed)
            data = people(n, rng).assign(arm=rng.integers(0, arms, n))
            effect = (data.arm == 1) * (0.5 * (data.age > 45) - 0.2) + 0.1 * (data.arm == 3)
            data["y"] = 0.4 * data.score + effect + rng.normal(size=n)
            started = time.process_time()
            plan = planned(FORMULA, data)
            runs.append({"crsstat": time.process_time() - started})
            table, train = numeric(data.drop(columns=["y", "arm"])), ~plan.test_rows.to_numpy()
            for name, peer in PEERS.items() if n == 10_000 else ():
                runs[-1][name] = run_peer(peer, table, data.y, data.arm, train, seed)["seconds"]
        tracemalloc.start()
        planned(FORMULA, data)
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        rows.append({"rows": n, "arms": arms, **pd.DataFrame(runs).median(), "MB": megabytes})
    return pd.DataFrame(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--rows", type=int, default=3_000, help="for regret")
    parser.add_argument("--cells", nargs="+", help="only these truths, designs or cases")
    parser.add_argument("--repeats", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--jobs", type=int, default=1)
    chosen = parser.parse_args()
    parts = {
        "regret": (partial(regret, chosen.rows), TRUTHS),
        "coverage": (coverage, DESIGNS),
        "turnout": (turnout, ["as run", "Neighbors costs 0.03", "planted"]),
        "ablation": (ablation, [*TRUTHS, "as run", "planted"]),
    }
    runtime = Runtime(n_jobs=chosen.jobs)
    seeds = range(chosen.first_seed, chosen.first_seed + chosen.repeats)
    for part in chosen.parts:
        if part == "speed":
            print(tabulate(speed(min(chosen.repeats, 7)), "keys", "pipe", floatfmt=".2f"))
            continue
        function, cells = parts[part]
        runs = {
            str(cell): pd.DataFrame(runtime.map(function, cell, seeds, part))
            for cell in chosen.cells or cells
        }
        runs["All"] = pd.concat(runs)
        table = pd.DataFrame({cell: each.mean() for cell, each in runs.items()})
        table["SE"], table["Runs"] = runs["All"].sem(), runs["All"].count()
        shown = table.T if part == "regret" else table
        print(f"\n{part}\n\n{tabulate(shown, 'keys', 'pipe', floatfmt='.2f')}", flush=True)


if __name__ == "__main__":
    main()
