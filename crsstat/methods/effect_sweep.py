"""The default method's frontier: subgroups whose effect exceeds a falling threshold."""

from __future__ import annotations

import numpy as np

from crsstat.methods.effect_scores import residual_scores, surplus
from crsstat.methods.effect_search import Searcher
from crsstat.methods.effect_space import Boxes, Space
from crsstat.methods.protocol import Limits, Training
from crsstat.parallel import Runtime
from crsstat.rules import RuleSet

SHARES = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85)


def sweep_thresholds(
    training: Training, limits: Limits, runtime: Runtime, strength: float, pool_size: int
) -> list[RuleSet]:
    """One rule set for each of a range of supports."""
    space, scores = Space(training, limits), residual_scores(training)
    effect = training.treated_mean - training.control_mean
    spread = max(float(effect.std()), 3 * scores.information.sum() ** -0.5)
    found: list[Boxes] = [()]
    for share in SHARES:
        threshold = float(np.quantile(effect, 1 - share) - effect.mean())
        objective = surplus(scores, threshold, 2 * spread, share, 8 * spread)
        searcher = Searcher(space, scores, objective, 0.5 * strength, pool_size)
        found.append(searcher.centred(searcher.completed(searcher.settled(found[-1]))))
    return [space.rule_set(boxes) for boxes in found if boxes]
