"""SIDES: subgroup identification based on differential effect search (Lipkovich et al. 2011)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from crsstat.errors import CRSError, check_integer, check_number, count
from crsstat.methods.protocol import Limits, Method, Search, Sweep, Training
from crsstat.methods.trees import leaf_rules
from crsstat.methods.trees.arm_totals import ArmTotals, difference, permuted_rows, sizes
from crsstat.methods.trees.leaf_rules import Node
from crsstat.methods.trees.sides_scores import effect_test, effective_splits, split_score
from crsstat.methods.trees.splits import GAP, SMALL_DATA, NodeSplits, Splitter
from crsstat.parallel import Runtime

_PERMUTATIONS_PER_BATCH = 10
_MOST_SUBGROUPS = 5_000
# Equal p-values reached by different sums must count as ties.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Sides(Method):
    """Search recursively for subgroups with a significant effect, and adjust by permutation.

    Parameters
    ----------
    width : int
        How many splits of each subgroup are followed.
    gamma : float
        A child is kept if its p-value is at most `gamma` times its parent's.
    min_size : int
        The fewest rows in a subgroup. `min_support` can raise it.
    alpha : float
        The adjusted p-value that a subgroup must be below.
    permutations : int, optional
        By default 500, or 100 above 2,000 training rows.

    Notes
    -----
    The method is that of Lipkovich, Dmitrienko, Denne and Enas (2011). It ranks a subgroup's
    splits by how much the two children's test statistics differ, with a penalty for covariates
    that offer many splits. It follows the better child of the best few, and uses each covariate
    once on a path. Numbers with more than ten values are cut at the subgroup's deciles. A
    subgroup's adjusted p-value is the share of searches of permuted data that record one as small.

    `width ** max_length` may not exceed 5,000, and there are at least 1 / `alpha` permutations.
    This `alpha` is separate from that of `crs`. The trace lists every recorded subgroup, and the
    objective is −log₁₀ of the rule set's unadjusted p-value. A frontier turns `gamma` and the
    permutations off. It holds only large subgroups where the overall effect is strong, because
    test statistics grow with size.

    It differs from R's SIDES in these ways:

    - SIDES lists overlapping subgroups, and `crs` needs one. The significant ones are taken in
      order of p-value, and each joins the rule set if it lowers the union's p-value.
    - Only the differential-effect criterion is offered, and the test rows replace validation sets.
    - Where Fisher's test gives p = 1, z comes from the mid-p value. It would otherwise be
      infinite, and win every split.
    - A split on `is missing` pays its covariate's penalty, and needs `min_size` rows on each side.
    - A factor with more than 8 levels pays the penalty for all its partitions, though only those
      along the ranking are tried.
    - With clusters, permutations swap whole clusters of equal size and shuffle rows within them.
      The unadjusted p-values still treat rows as independent. A cluster of a unique size cannot
      move, which costs power for cluster-level covariates. The summary counts such clusters.

    Examples
    --------
    >>> Sides(alpha=0.05, permutations=1000).name
    'sides'
    """

    width: int = 5
    gamma: float = 1.0
    min_size: int = 30
    alpha: float = 0.10
    permutations: int | None = None

    default_limits: ClassVar[Limits] = Limits(max_length=3, max_rules=None, min_support=0.02)

    def __post_init__(self) -> None:
        check_integer("width", self.width, 1)
        check_number("gamma", self.gamma, 0)
        check_integer("min_size", self.min_size, 4)
        check_number("alpha", self.alpha, 0, 1)
        if self.permutations is not None:
            check_integer("permutations", self.permutations, math.ceil(1 / self.alpha))

    @property
    def name(self) -> str:
        """The word that `method=` takes."""
        return "sides"

    def check(self, *, family: str, weighted: bool, clustered: bool) -> None:
        """Refuse weights, for which the method's tests are not defined."""
        if weighted:
            raise self.refuse("weights")

    def find(self, training: Training, limits: Limits, runtime: Runtime) -> Search:
        """Unite the subgroups that stay significant after the permutation adjustment."""
        search = self._search(training, limits, limits.max_length)
        found = search.distinct_subgroups()
        adjusted = self._adjust(search, list(found.values()), training.clusters, runtime)

        chosen: list[Node] = []
        selected, best, steps = np.zeros(len(training), dtype=bool), np.inf, []
        for (node, log_p), adjusted_p in zip(found.items(), adjusted, strict=True):
            if adjusted_p < self.alpha and len(chosen) != limits.max_rules:
                wider = selected.copy()
                wider[node.rows] = True
                union_log_p = search.log_p(np.flatnonzero(wider))
                if union_log_p < best and not wider.all():
                    chosen, selected, best = [*chosen, node], wider, union_log_p
            steps.append(
                {
                    "objective": -best / math.log(10) if chosen else np.nan,
                    "n_rules": len(chosen),
                    "rule": str(search.splitter.rule(*node.path)),
                    "n": len(node.rows),
                    "p_value": math.exp(log_p),
                    "adjusted_p_value": adjusted_p,
                }
            )
        significant = int((adjusted < self.alpha).sum())
        notes = [
            f"SIDES recorded {count(len(found), 'subgroup')}, {significant:,} with a "
            f"permutation-adjusted p-value below {self.alpha:g}.",
            leaf_rules.unadjusted_note("SIDES"),
        ]
        if training.clusters is not None:
            notes.append(_cluster_note(training.clusters))
        return Search(
            rules=leaf_rules.rule_set(search.splitter, chosen),
            trace=leaf_rules.trace_of(steps, "rule", "n", "p_value", "adjusted_p_value"),
            pool={"recorded": len(found), "significant": significant, "selected": len(chosen)},
            objective=-best / math.log(10) if chosen else np.nan,
            notes=tuple(notes),
        )

    def sweep(self, training: Training, limits: Limits, runtime: Runtime) -> Sweep:
        """Unite the above-average subgroups of a search that asks for no significance."""
        search = self._search(training, limits, min(limits.max_length, leaf_rules.SWEEP_DEPTH))
        arms, found = search.arms, replace(search, log_gamma=np.inf).distinct_subgroups()
        average = difference(arms.totals(np.arange(len(training))))
        excess = {node: float(difference(arms.totals(node.rows)) - average) for node in found}
        return Sweep(leaf_rules.leaf_unions(search.splitter, [excess], limits.max_rules))

    def _search(self, training: Training, limits: Limits, depth: int) -> _Search:
        if self.width ** min(depth, training.covariates.shape[1]) > _MOST_SUBGROUPS:
            raise CRSError(
                f"SIDES with width={self.width} and max_length={depth} would follow more than "
                f"{_MOST_SUBGROUPS:,} subgroups in every permutation. Lower one of them."
            )
        min_size = leaf_rules.fewest_rows(limits, len(training), self.min_size)
        splitter, arms = Splitter(training.covariates), ArmTotals.of(training)
        return _Search(splitter, arms, depth, self.width, min_size, math.log(self.gamma))

    def _adjust(
        self, search: _Search, log_p: list[float], clusters: np.ndarray | None, runtime: Runtime
    ) -> np.ndarray:
        """For each p-value, the share of permutations that record one as small."""
        if not log_p:
            return np.empty(0)
        usual = 500 if len(search.arms.outcome) <= SMALL_DATA else 100
        numbers = range(self.permutations or max(usual, math.ceil(1 / self.alpha)))
        batches = [
            numbers[start : start + _PERMUTATIONS_PER_BATCH]
            for start in numbers[::_PERMUTATIONS_PER_BATCH]
        ]
        smallest = runtime.map(_permute, (search, clusters, runtime), batches, "Permutations")
        return (np.concatenate(smallest) <= np.array(log_p)[:, None] + _ROUNDING).mean(axis=1)


@dataclass(frozen=True)
class _Search:
    """The recursive search, on the real or on permuted outcomes."""

    splitter: Splitter
    arms: ArmTotals
    depth: int
    width: int
    min_size: int
    log_gamma: float

    def log_p(self, rows: np.ndarray) -> float:
        return float(effect_test(self.arms.totals(rows)[None], self.arms.binary)[1][0])

    def subgroups(self) -> Iterator[tuple[Node, float]]:
        """Every recorded subgroup, with its log p-value."""
        root = Node(np.arange(len(self.arms.outcome)))
        return self._below(root, self.log_p(root.rows))

    def distinct_subgroups(self) -> dict[Node, float]:
        """The recorded subgroups without repeats, the most significant first."""
        distinct: dict[bytes, tuple[Node, float]] = {}
        for node, log_p in sorted(self.subgroups(), key=lambda found: len(found[0].path)):
            distinct.setdefault(node.rows.tobytes(), (node, log_p))
        return dict(sorted(distinct.values(), key=lambda found: found[1]))

    def _below(self, parent: Node, parent_log_p: float) -> Iterator[tuple[Node, float]]:
        if len(parent.path) == self.depth or len(parent.rows) <= self.min_size:
            return
        splits = self.arms.splits(self.splitter, parent.rows, deciles=True)
        sides = np.concatenate([splits.left, splits.right])
        z, log_p = (values.reshape(2, -1) for values in effect_test(sides, self.arms.binary))
        promising = (log_p[1] < log_p[0]).astype(int)
        large = sizes(sides).reshape(2, -1) >= self.min_size
        # Shedding a few gaps would pass for a good split wherever the parent is significant.
        allowed = np.where(splits.kind == GAP, large.all(axis=0), np.choose(promising, large))
        for branch in parent.path:
            allowed &= splits.variable != branch.variable
        ranked = np.argsort(split_score(z[0], z[1], self._exponents(splits)), kind="stable")
        for index in ranked[allowed[ranked]][: self.width]:
            side = promising[index]
            child_log_p = float(log_p[side, index])
            if child_log_p <= self.log_gamma + parent_log_p:
                child = parent.child(self.splitter, self.splitter.branches(splits, index)[side])
                yield child, child_log_p
                yield from self._below(child, child_log_p)

    def _exponents(self, splits: NodeSplits) -> np.ndarray:
        ordered = self.splitter.ordered
        cuts = np.bincount(splits.variable[splits.kind != GAP], minlength=len(ordered))
        levels = np.where(ordered, cuts + 1, splits.occupied.sum(axis=1))
        exponents = np.array(list(map(effective_splits, levels.tolist(), ordered.tolist())))
        return exponents[splits.variable]


def _permute(shared: tuple[_Search, np.ndarray | None, Runtime], numbers: range) -> list[float]:
    """The smallest log p-value that each permutation records, or infinity for none."""
    search, clusters, runtime = shared
    smallest = []
    for number in numbers:
        rows = permuted_rows(len(search.arms.outcome), clusters, runtime.rng("sides", number))
        permuted = replace(search, arms=search.arms.reordered(rows))
        smallest.append(min((log_p for _, log_p in permuted.subgroups()), default=np.inf))
    return smallest


def _cluster_note(clusters: np.ndarray) -> str:
    note = (
        "SIDES' unadjusted p-values treat rows as independent. Its permutations swap whole "
        "clusters of equal size, and shuffle rows within clusters."
    )
    alone = int((np.bincount(np.bincount(clusters))[1:] == 1).sum())
    if alone:
        note += (
            f" No other had the size of {count(alone, 'cluster')}, which lowers the power to "
            "find subgroups of whole clusters."
        )
    return note
