"""Two arms with a chance of one half and no model, which are quicker to compare than a fit."""

import numpy as np

from crsstat.inference.arms import Arms, both_chances
from crsstat.inference.score_set import ScoreSet
from crsstat.inference.scores import Scores
from crsstat.inference.variance import Variance


def scores_of(*arguments, **given):
    return ScoreSet((Scores(two_arms(*arguments, **given)),))


def two_arms(outcome, treated, clusters=None, kind=Arms, blocks=None, **given):
    size = len(outcome)
    means = [given.pop(name, np.zeros(size)) for name in ("control_mean", "treated_mean")]
    plain = {
        "predicted": np.column_stack(means),
        "chance": both_chances(given.pop("propensity", np.full(size, 0.5))),
        "weights": np.ones(size),
        "has_overlap": np.ones(size, dtype=bool),
        "variance": Variance(clusters, clusters, blocks),
    }
    return kind(1 * np.asarray(treated), outcome, **plain | given)
