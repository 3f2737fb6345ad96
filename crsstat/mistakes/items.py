"""Items of an index that pull against each other, as when one was not turned."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from crsstat.errors import DataWarning, listing
from crsstat.mistakes.evidence import ArmContrast, critical_z
from crsstat.study.sample import Sample

# Outcomes that are all good can compete a little, as wages and profits do.
_OPPOSED = -0.2


def on_opposed_items(sample: Sample) -> Iterator[str]:
    """A warning if some items, with their signs applied, correlate clearly negatively."""
    if sample.items is None:
        return
    controls = ~sample.treated
    items = sample.items.values[controls] * list(sample.formula.items.values())
    names, values = items.columns, items.to_numpy()
    pairs = math.comb(len(names), 2)
    opposed = np.zeros((len(names), len(names)))
    for first, second in np.argwhere(np.triu(items.corr() < 0)):
        both = ~np.isnan(values[:, first] + values[:, second])
        rows = np.flatnonzero(controls)[both]
        clusters = None if sample.clusters is None else sample.clusters[rows]
        one_stratum = np.zeros(len(rows), dtype=int)
        contrast = ArmContrast(values[both, first], sample.weights[rows], one_stratum, clusters)
        z, correlation = contrast.test(values[both, second])
        if correlation < _OPPOSED and z < -critical_z(pairs):
            opposed[first, second] = opposed[second, first] = correlation
    if not opposed.any():
        return
    # The item with the most rivals is on the smaller side. Ties go to the later item.
    rivals = np.count_nonzero(opposed, axis=1)
    others = opposed[np.flatnonzero(rivals == rivals.max())[-1]] < 0
    suspects = opposed[others].any(axis=0) & ~others
    yield DataWarning.about(
        f"With their signs as written, the index's items {listing(names[suspects])} correlate "
        f"negatively with {listing(names[others])} among the controls (down to "
        f"{opposed.min():.2f}), so they partly cancel. Check which need a minus: it belongs before "
        "each item for which lower is better, and before no other.",
        plain="Some parts of the outcome move against the others, so they may hide an effect.",
    )
