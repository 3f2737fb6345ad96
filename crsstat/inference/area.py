"""One figure for a whole frontier."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crsstat.inference.estimates import Estimate, weighted_sum

AREA_RANGE = (0.1, 0.7)


def frontier_area(
    supports: Sequence[float], effects: Sequence[Estimate], overall: Estimate
) -> Estimate:
    """The frontier's mean effect over the supports in `AREA_RANGE`.

    A support between two rule sets is reached by using each for a random part of the population, so
    the total effect T(s) = support × effect is what is interpolated, and the result is the mean of
    T(s) / s. Nobody and everybody are the ends. A method that finds nothing scores the overall
    effect. The measure is this package's own.
    """
    points = {1.0: overall}
    for support, effect in zip(supports, effects, strict=True):
        if np.isfinite(effect.value):
            points.setdefault(float(support), effect)
    knots = np.array([0.0, *sorted(points)])
    grid = np.linspace(*AREA_RANGE, 121)
    weights = [float(np.mean(np.interp(grid, knots, knots * (knots == s)) / grid)) for s in points]
    return replace(weighted_sum(weights, points.values()), n=overall.n, support=overall.support)
