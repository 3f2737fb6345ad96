"""The posterior against the sum over every rule set."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from crsstat.methods.effect.pool import pool_for
from crsstat.methods.effect.posterior import Posterior
from crsstat.methods.effect.residuals import contrast, residuals_of
from crsstat.methods.effect.search import Searcher
from crsstat.methods.effect.space import AMONG, HIGH, LOW, CodedCondition, variables_in
from crsstat.methods.protocol import Limits, Training


def searcher_of(seed, n=1_500):
    rng = np.random.default_rng(seed)
    covariates = pd.DataFrame(1.0 * rng.integers([12, 12, 2, 2], size=(n, 4))).add_prefix("x")
    treated, zeros = rng.random(n) < 0.5, np.zeros(n)
    effect = 0.6 * ((covariates.x0 > 4) & (covariates.x2 == 1)).to_numpy()
    outcome = effect * (treated - 0.5) + rng.normal(size=n)
    matrix, half = np.empty((n, 0)), zeros + 0.5
    training = Training(
        covariates, matrix, (), outcome, treated, "gaussian", None, None, half, zeros, zeros
    )
    scores, pool = residuals_of(training.contrasts), pool_for(training, Limits(2, 1, 0.02), 120)
    return Searcher(pool, scores, contrast(scores.information.sum()), 1.0)


@pytest.mark.parametrize("seed", range(6))
def test_it_agrees_with_enumeration(seed):
    searcher = searcher_of(seed)
    singles = [
        CodedCondition(v, s, (cut,)) for v in (0, 1) for s in (LOW, HIGH) for cut in range(11)
    ]
    singles += [CodedCondition(v, AMONG, (level,)) for v in (2, 3) for level in (0, 1)]
    rules = [(c,) for c in singles] + [
        (a, b) for a, b in combinations(singles, 2) if a[:2] != b[:2]
    ]
    rule_sets = [(rule,) for rule in rules if searcher.space.allows(rule)]
    exact = softmax([searcher.value(each) for each in rule_sets])

    posterior = Posterior([(searcher, [searcher.best_of(rule_sets)])])
    named = [[v in variables_in(each) for v in range(4)] for each in rule_sets]
    assert posterior.inclusion() == pytest.approx(exact @ named, abs=0.05)
    by_cut = [[CodedCondition(0, HIGH, (cut,)) in r for cut in range(11)] for (r,) in rule_sets]
    edge = exact @ by_cut
    assert posterior.cut_distribution(CodedCondition(0, HIGH, (4,))) == pytest.approx(
        edge / edge.sum(), abs=0.05
    )
