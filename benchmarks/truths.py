"""Ordinary studies whose true covariates, cuts and subgroup are known."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from moderators import KINDS, covariates, moderated
from scipy.special import expit

from crsstat import RuleSet, datasets


@dataclass(frozen=True)
class Truth:
    """`columns` have a part in the effect, and `cuts` are the edges of the true subgroup."""

    data: pd.DataFrame
    effect: np.ndarray
    subgroup: np.ndarray
    columns: frozenset
    cuts: dict
    options: dict = field(default_factory=dict)


def _by_rules(data, effect, text, **options):
    rules = RuleSet(text)
    cuts = {c.column: c.value for rule in rules for c in rule if c.op in ("<=", ">")}
    return Truth(
        data, np.asarray(effect), rules.mask(data), frozenset(rules.columns), cuts, options
    )


def _plain(kind, n, seed, confounded=False):
    data, effect, text = moderated(kind, n, seed, confounded)
    if kind != "a slope":
        return _by_rules(data, effect, text or "")
    numeric = data[["age", "income", "score", "distance"]].rank()
    columns = numeric.corrwith(pd.Series(effect)).nlargest(2).index
    return Truth(data, effect, effect > effect.mean(), frozenset(columns), {})


def _further(kind, n, seed):
    """A continuous outcome whose noise has a standard deviation of 1."""
    rng = np.random.default_rng([seed, 11])
    data, options = covariates(n, rng), {}
    first, second = rng.permutation(["age", "income", "score", "distance"])[:2]
    flag, other = rng.permutation(["female", "married", "urban", "owner"])[:2]
    share = rng.uniform(0.35, 0.65)

    def above(column, quantile):
        return f"{column} > {data[column].quantile(quantile):.3f}"

    data["treat"], noise, text = rng.integers(2, size=n), rng.normal(size=n), above(first, share)
    if kind == "correlated":
        # One rival has a correlation of about 0.7, and another of about 0.95.
        ranks = data[first].rank(pct=True)
        data["alike"] = np.round(ranks + rng.normal(0, 0.3, n), 2)
        data["twin"] = np.round(ranks + rng.normal(0, 0.1, n), 2)
    if kind == "two rules":
        text = f"({above(first, share)} and {flag} == 1) or ({above(second, 0.8)})"
    if kind == "a factor":
        text = f"region in {rng.permutation(['east', 'north', 'south', 'west'])[:2].tolist()}"
    effect = 0.1 + {"two rules": 0.5}.get(kind, 0.4) * RuleSet(text).mask(data)
    if kind == "graded":
        effect = 0.3 + 0.8 * (data[first].rank(pct=True) - 0.5)
        text = above(first, 0.5)
    if kind == "three levels":
        ranks, low = data[first].rank(pct=True), rng.uniform(0.25, 0.4)
        effect = np.select([ranks <= low, ranks > low + 0.35], [-0.5, 0.5])
        text = above(first, low + 0.35)
    if kind == "clusters":
        site = rng.integers(100, size=n)
        data[other] = rng.integers(2, size=100)[site]
        data["treat"], options = rng.permutation(100)[site] % 2, {"cluster": site}
        noise = 0.95 * noise + 0.3 * rng.normal(size=100)[site]
    level = 0.4 * data.score + 0.3 * data.employed + 0.6 * expit((data.age - 50) / 5)
    data["y"] = level + data.treat * effect + noise
    return _by_rules(data, effect, text, **options)


def _planted(n, seed, is_skewed):
    """The 401(k) study's own covariates and outcome, with a new treatment and a known effect."""
    rng = np.random.default_rng([seed, 13])
    people = datasets.load("k401").sample(n, random_state=rng).reset_index(drop=True)
    data = people[["inc", "age", "fsize", "marr", "male"]].assign(treat=rng.integers(2, size=n))
    text = ("age > 42", "inc > 35", "marr == 1", "age <= 45 and inc > 25")[seed % 4]
    effect = 0.05 + 0.18 * RuleSet(text).mask(data)
    if is_skewed:
        effect = 75 * effect
    # The effect shows among the treated, among the controls, or half in each.
    data["y"] = (people.nettfa.clip(-50, 300) if is_skewed else people.saver) + (
        data.treat - seed // 4 % 3 / 2
    ) * effect
    return _by_rules(data, effect, text)


PLANTED = ("real saving", "real wealth")
FURTHER = ("a factor", "two rules", "graded", "correlated", "clusters", "three levels")
TRUTHS = (*KINDS, "confounded", *FURTHER, *PLANTED)


def truth(kind, n, seed):
    """One study. Any kind that is not in `TRUTHS` has a constant effect."""
    if kind in FURTHER:
        return _further(kind, n, seed)
    if kind in PLANTED:
        return _planted(n, seed, is_skewed=kind == PLANTED[1])
    if kind == "confounded":
        return _plain(("one cut", "two conditions")[seed % 2], n, seed, confounded=True)
    return _plain(kind, n, seed)


def helped_and_harmed(n, seed, confounded=False):
    """Some gain, some lose, and those between are untouched. The truth is those who gain.

    Odd seeds have a yes/no outcome. Every third has the harm on another covariate.
    """
    rng = np.random.default_rng([seed, 29])
    data = covariates(n, rng)
    first, second = rng.permutation(["age", "income", "score", "distance"])[:2]
    ranks, (helped, harmed) = data[[first, second]].rank(pct=True), rng.uniform(0.15, 0.3, 2)
    text = f"{first} > {data[first].quantile(1 - helped):.3f}"
    gains = RuleSet(text).mask(data)
    loses = ~gains & (ranks[first if seed % 3 else second] <= harmed).to_numpy()
    chance = np.where(ranks[first] > 0.5, 0.75, 0.25) if confounded else 0.5
    data["treat"] = 1 * (rng.random(n) < chance)
    if seed % 2:
        effect = rng.uniform(0.35, 0.5) * (1.0 * gains - loses)
        data["y"] = 1 * (rng.random(n) < np.where(loses, 0.7, 0.2) + data.treat * effect)
    else:
        effect = rng.uniform(0.8, 1.2) * (1.0 * gains - loses)
        data["y"] = 0.4 * data.score + data.treat * effect + rng.normal(size=n)
    return _by_rules(data, effect, text)
