"""Compare the default method with econml, causalml, pystreed, the paper's method and the baselines.

    python benchmarks/peers.py [--seeds 10] [--parts simulated acic real]

Every method sees the same training rows on one thread, and one estimator judges them all.
The rivals' answers are kept under benchmarks/output, so a second run repeats only the default.
"""

import argparse
import json
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from peer_link import PEERS, numeric, ranked_leaves, run_peer, unions
from studies import CONSTANT_ACIC, OUTPUT, REAL, SCENARIOS, acic, gain_share
from tabulate import tabulate

from crsstat import CRSWarning, RuleSet, crs, frontier, simulate
from crsstat.analyses.candidates import judge
from crsstat.analyses.training import rule_frame
from crsstat.arguments import read_methods
from crsstat.inference.area import frontier_area
from crsstat.parallel import one_thread
from crsstat.results.frontier import Frontier
from crsstat.rules import simplify

BASELINES = read_methods(["paper", "vtc", "vtr", "sides", "quint", "greedy-hard", "greedy-soft"])
CONTINUOUS = ("vtc", "vtr", "sides", "econml forest + tree", "econml policy tree", "pystreed")
RANKING = "econml forest's ranking"


def remembered(key, compute, *arguments):
    path = OUTPUT / "rivals" / (re.sub(r"\W+", "-", " ".join(map(str, key))) + ".json")
    if not path.exists():
        with one_thread():
            answer = compute(*arguments)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(answer))
    return json.loads(path.read_text())


def baseline_rules(labelled, analysis, sweep):
    given = analysis.training(), labelled.limits, analysis.settings.runtime
    method = labelled.method
    found = method.sweep(*given).rule_sets if sweep else [method.find(*given).rules]
    return [str(rules) for rules in found]


def peer_answer(peer, analysis, table):
    study, sample = analysis.study, analysis.study.sample
    train, seed = study.train & analysis.nuisance.has_overlap, analysis.settings.runtime.seed
    outcome = sample.outcome
    if peer == "optimal":
        outcome = np.zeros(len(sample))
        arms = analysis.scores(train).arms
        outcome[train] = arms.row_scores(np.ones(len(arms), dtype=bool))
    return run_peer(peer, table, outcome, sample.treated, train, seed, study.test)


def subgroups_found(name, seed, fit, data, rivals):
    """Each method's subgroup, from the training rows of the default's fit."""
    analysis, table = fit._analysis, numeric(fit._analysis.study.sample.frame)
    binary = analysis.study.sample.family == "binomial"
    selected = {"effect": fit.predict().to_numpy()}
    for labelled in BASELINES if rivals else ():
        if binary or labelled.label in CONTINUOUS:
            (text,) = remembered(
                (name, seed, labelled.label), baseline_rules, labelled, analysis, False
            )
            selected[labelled.label] = RuleSet(text).mask(data)
    for label, peer in PEERS.items() if rivals else ():
        if binary or label in CONTINUOUS:
            answer = remembered((name, seed, peer), peer_answer, peer, analysis, table)
            rules, above = ranked_leaves(answer, table)
            selected[label] = RuleSet(rules[:above]).mask(table)
    return selected


def simulated(name, seed, rivals):
    """The share of test rows on the wrong side of the true subgroup, and the gain gathered."""
    scenario, options = SCENARIOS[name]
    truth = simulate(scenario, seed=seed, **options)
    fit = crs(truth.formula, truth.data, seed=seed)
    held = fit.test_rows.to_numpy()
    for method, mask in subgroups_found(name, seed, fit, truth.data, rivals).items():
        wrong = mask.any() if scenario == "null" else (mask != truth.subgroup)[held].mean()
        gain = gain_share(truth.effect[held], mask[held]) if scenario == "smooth" else np.nan
        yield name, method, seed, 100 * wrong, 100 * gain


def acic_gain(number, rivals):
    data, truth = acic(number)
    data["y"] = np.where(data.treat, truth.y1, truth.y0)
    fit = crs("y ~ . | treat", data)
    held = fit.test_rows.to_numpy()
    for method, mask in subgroups_found("acic", number, fit, data, rivals).items():
        yield "ACIC", method, 100 * gain_share((truth.mu1 - truth.mu0)[held], mask[held])


def acic_covers(number):
    """Whether the overall interval holds an effect of 2 that is added to the untreated outcome."""
    data, truth = acic(number)
    fit = crs("y ~ . | treat", data.assign(y=truth.y0 + 2 * data.treat), rules="")
    return bool(fit.effects.conf_low.overall <= 2 <= fit.effects.conf_high.overall)


def real(name, study, seed):
    """Each method's area under the test frontier, and the mean length of its rule sets."""
    ours = frontier(study.formula, study.data, seed=seed, **study.options)
    analysis, sample = ours._analysis, ours._analysis.study.sample
    table = numeric(rule_frame(analysis.study, analysis.designs, np.ones(len(sample), dtype=bool)))
    found = {}
    for labelled in BASELINES:
        texts = remembered((name, seed, labelled.label), baseline_rules, labelled, analysis, True)
        found[labelled.label] = [RuleSet(text) for text in texts]
    answers = {
        label: remembered((name, seed, peer), peer_answer, peer, analysis, table)
        for label, peer in PEERS.items()
    }
    found |= {label: unions(*ranked_leaves(answer, table)) for label, answer in answers.items()}

    widened = replace(sample, frame=pd.concat([sample.frame, table], axis=1))
    design = replace(
        analysis.design, assignment=replace(analysis.design.assignment, sample=widened)
    )
    analysis = replace(analysis, study=replace(analysis.study, sample=widened), designs=(design,))
    training = widened.frame[analysis.study.train & analysis.nuisance.has_overlap]
    judged = dict(ours._candidates)
    for label, sets in found.items():
        candidates = judge(analysis, replace(BASELINES[0], label=label), sets)
        efficient = Frontier(analysis, {label: candidates}, [study.data])._efficient[label]
        judged[label] = [replace(c, rules=simplify(c.rules, training)) for c in efficient]
    together = Frontier(analysis, judged, [study.data])
    lengths = together.table.query("0.05 <= validation_support <= 0.75").groupby("method")
    lengths = lengths["conditions"].mean()
    for method, area in together.area["estimate"].items():
        yield name, method, seed, 100 * area, lengths.get(method, np.nan)
    ranking = np.array(answers["econml forest + tree"]["ranking"])
    yield name, RANKING, seed, 100 * ranking_area(analysis.test, ranking), np.nan
    yield name, "everyone", seed, 100 * together._findings.overall.estimate, np.nan


def ranking_area(test, ranking):
    supports = np.linspace(0.1, 0.7, 7)
    cuts = np.quantile(ranking[test.arms.has_overlap], 1 - supports)
    effects = [test.effect(ranking >= cut) for cut in cuts]
    return frontier_area(supports, effects, test.effect(test.arms.has_overlap)).value


def show(title, results, column, errors=True):
    grouped = results.groupby(["method", "study"], sort=False)[column]
    cells = grouped.mean().map("{:.1f}".format).replace("nan", "")
    if errors:
        cells += grouped.sem().map(" ({:.1f})".format)
    table = cells.unstack(fill_value="").loc[results["method"].unique(), results["study"].unique()]
    table = table.T if table.shape[1] > table.shape[0] else table
    print(f"\n{title}\n\n{tabulate(table, 'keys', 'pipe', disable_numparse=True)}", flush=True)


def show_margins(results):
    rows = []
    for name, part in results.groupby("study", sort=False):
        areas = part.pivot(index="seed", columns="method", values="area")
        rival = areas.drop(columns=["effect", RANKING, "everyone"]).mean().idxmax()
        margin, lengths = areas["effect"] - areas[rival], part.groupby("method")["length"].mean()
        lead = f"{margin.mean():+.2f} ({margin.sem():.2f})"
        rows.append([name, rival, lead, f"{lengths['effect']:.1f} against {lengths[rival]:.1f}"])
    headers = ["Study", "Best rule-based rival", "Our lead (paired SE)", "Conditions"]
    print("\n" + tabulate(rows, headers, "pipe", disable_numparse=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--parts", nargs="+", choices=["simulated", "acic", "real"])
    parser.add_argument("--scenarios", nargs="+", choices=list(SCENARIOS), default=list(SCENARIOS))
    parser.add_argument("--studies", nargs="+", choices=list(REAL), default=list(REAL))
    with_truths = [*SCENARIOS, "acic"]
    parser.add_argument("--rivals-in", nargs="*", choices=with_truths, default=with_truths)
    chosen = parser.parse_args()
    seeds = range(chosen.first_seed, chosen.first_seed + chosen.seeds)
    warnings.simplefilter("ignore", CRSWarning)
    if "real" in (chosen.parts or ["real"]):
        studies = {name: REAL[name]() for name in chosen.studies}
        rows = [r for seed in seeds for name in studies for r in real(name, studies[name], seed)]
        results = pd.DataFrame(rows, columns=["study", "method", "seed", "area", "length"])
        results.to_csv(OUTPUT / "peers-real.csv", index=False)
        show("Area under the test frontier, percentage points (SE)", results, "area")
        show("Conditions in a rule set", results.dropna(), "length", errors=False)
        show_margins(results)
    if "simulated" in (chosen.parts or ["simulated"]):
        rows = [
            row
            for seed in seeds
            for name in chosen.scenarios
            for row in simulated(name, seed, name in chosen.rivals_in)
        ]
        results = pd.DataFrame(rows, columns=["study", "method", "seed", "error", "gain"])
        results.to_csv(OUTPUT / "peers-simulated.csv", index=False)
        show("Membership error, % (SE); for the null, % of runs with a subgroup", results, "error")
        if results["gain"].notna().any():
            show("Gain, % of the most possible (SE)", results.dropna(), "gain")
    if "acic" in (chosen.parts or ["acic"]):
        varying = [k for k in range(1, 11) if k not in CONSTANT_ACIC]
        rows = [row for k in varying for row in acic_gain(k, "acic" in chosen.rivals_in)]
        show(
            "Gain, % of the most possible (SE)",
            pd.DataFrame(rows, columns=["study", "method", "gain"]),
            "gain",
        )
        print(f"{sum(map(acic_covers, range(1, 11)))} of 10 overall intervals hold the truth.")


if __name__ == "__main__":
    main()
