"""The default method's pool: mined rules from which the search starts new ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from crsstat.candidates.mining import frequent_itemsets
from crsstat.methods.effect_scores import Scores, contrast
from crsstat.methods.effect_space import MISSING, Box, Space

_ITEMS = 40
# The pool only proposes rules, which are then scored on every row.
_MOST_ROWS = 20_000


@dataclass(frozen=True)
class Pool:
    """Candidate rules, and which of a sample of `rows` each one covers."""

    boxes: tuple[Box, ...]
    rows: np.ndarray
    matrix: np.ndarray
    sizes: dict[str, int]


def mine_pool(space: Space, scores: Scores, size: int, rng: np.random.Generator) -> Pool:
    """Mine the frequent conjunctions of the likeliest conditions, and keep the best."""
    values = np.column_stack([scores.gain, scores.information])
    evidence, total = contrast(scores), scores.information.sum()
    splits = space.splits(np.arange(len(space)), values, 0.0)
    share = splits.sums[1] / total
    # A condition that selects almost everyone, or almost nobody, builds no rule.
    useful = np.isfinite(space.costs) & (share > 0.05) & (share < 0.8)
    merit = np.where(useful, evidence(*splits.sums) - space.costs, -np.inf)
    best = merit.max(axis=2)
    ranked = [k for k in np.argsort(-best, axis=None, kind="stable") if best.flat[k] > -np.inf]
    places = [divmod(int(k), best.shape[1]) for k in ranked[:_ITEMS]]
    items = [space.clause_at(splits, s, v, int(merit[s, v].argmax())) for s, v in places]

    rows = np.sort(rng.permutation(len(space))[:_MOST_ROWS])
    matrix = np.array([space.rows(item)[rows] for item in items], dtype=bool)
    matrix = matrix.reshape(len(items), len(rows))
    groups = [2 * v + (s % MISSING if space.ordered[v] else 0) for s, v in places]
    sampled = values[rows] * (len(space) / len(rows))
    unit = np.abs(sampled).mean(axis=0) + 1e-300

    def score(_: np.ndarray, sums: np.ndarray) -> np.ndarray:
        return evidence(*(sums * unit).T)

    mined = frequent_itemsets(
        matrix,
        np.array(groups, dtype=int),
        int(np.ceil(space.limits.min_support * len(rows))),
        space.limits.max_length,
        values=(sampled / unit).astype(np.float32),
        beam=max(size // space.limits.max_length, 1),
        score=score,
    )
    members = [[item for item in itemset if item >= 0] for itemset in mined.members.tolist()]
    covers = np.array([matrix[itemset].all(axis=0) for itemset in members], dtype=np.float32)
    return Pool(
        boxes=tuple(tuple(sorted(items[item] for item in itemset)) for itemset in members),
        rows=rows,
        matrix=covers.reshape(len(members), len(rows)),
        sizes={
            "conditions": int(np.isfinite(space.costs).sum()),
            "screened conditions": len(items),
            "rules": len(members),
        },
    )
