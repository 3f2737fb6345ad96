"""QUINT: qualitative interaction trees (Dusseldorp and Van Mechelen 2014)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import islice
from typing import ClassVar

import numpy as np
import pandas as pd

from crsstat.errors import (
    CRSError,
    CRSWarning,
    Note,
    check_choice,
    check_integer,
    check_number,
    count,
)
from crsstat.methods.protocol import (
    MAX_LENGTH,
    Limits,
    Method,
    Search,
    Sweep,
    Training,
    warning_fields,
)
from crsstat.methods.trees import leaf_rules
from crsstat.methods.trees.arm_totals import ArmTotals, bootstrap_rows, cohens_d, difference
from crsstat.methods.trees.leaf_rules import Node
from crsstat.methods.trees.quint_growth import Grower, Tree
from crsstat.methods.trees.splits import Splitter
from crsstat.parallel import Runtime
from crsstat.rules import RuleSet

_TOLERATED_FAILURES = 0.1
_TRACED = ("split", "corrected", "std_error")


@dataclass(frozen=True)
class Quint(Method):
    """Grow a tree that parts those whom treatment helps from those whom it harms.

    The subgroup is the class that it helps. If nobody is harmed, there is no subgroup.

    Parameters
    ----------
    criterion : {"effect size", "difference"}
        Whether a leaf's difference in means is divided by its pooled standard deviation.
    max_leaves : int
        Growth stops at this many leaves.
    min_arm_share : float
        The share of each arm that every leaf must hold.
    min_effect : float
        The absolute Cohen's d that a helped leaf and a harmed leaf must both reach.
    bootstraps : int
        The number of resamples for pruning, or 0 to keep the whole tree.

    Notes
    -----
    The method is that of Dusseldorp and Van Mechelen (2014). Leaves are helped, harmed or neither.
    Each step takes the split and the assignment that maximise a criterion C, which rewards large
    effects and large sizes in the first two classes. Growth stops when C no longer rises. The
    bootstrap then corrects C for optimism, and the smallest tree within one standard error of the
    best is kept. In small samples its size varies with the seed.

    For a binary outcome near 50%, a d of 0.3 is about 15 percentage points, so consider a lower
    `min_effect`. The trace has a row for each split, with C, its `corrected` value and that
    value's `std_error`. A frontier turns the stopping rule, pruning and `min_effect` off.

    It differs from R's quint in these ways:

    - The best assignment is found by ranking the leaves on their effects, not by listing every
      assignment. It is the same maximum.
    - The R package drops incomplete rows. Here a row that a gap keeps out of every leaf counts as
      neither helped nor harmed.
    - With clusters, pruning resamples whole clusters, separately among the treated, control and
      mixed ones. C still counts rows.

    Examples
    --------
    >>> Quint(min_effect=0.1).name
    'quint'
    """

    criterion: str = "effect size"
    max_leaves: int = 10
    min_arm_share: float = 0.1
    min_effect: float = 0.3
    bootstraps: int = 25

    default_limits: ClassVar[Limits] = Limits(MAX_LENGTH, max_rules=None, min_support=0.0)

    def __post_init__(self) -> None:
        check_choice("criterion", self.criterion, ("effect size", "difference"))
        check_integer("max_leaves", self.max_leaves, 2)
        check_number("min_arm_share", self.min_arm_share, 0, 0.5, closed=True)
        check_number("min_effect", self.min_effect, 0, closed=True)
        check_integer("bootstraps", self.bootstraps, 0)
        if self.bootstraps == 1:
            raise CRSError("bootstraps must be at least 2, or 0 for no pruning; got 1.")

    @property
    def name(self) -> str:
        """The word that `method=` takes."""
        return "quint"

    def check(self, *, family: str, weighted: bool, clustered: bool) -> None:
        """Refuse weights, for which the criterion is not defined."""
        if weighted:
            raise self.refuse("weights")

    def find(self, training: Training, limits: Limits, runtime: Runtime) -> Search:
        """Grow while the criterion rises, prune, and take the leaves where treatment is better."""
        grower = self._grower(training, limits, limits.max_length)
        stages: list[Tree] = []
        for tree in islice(grower.stages(np.arange(len(training))), self.max_leaves - 1):
            if stages and tree.criterion <= stages[-1].criterion:
                break
            stages.append(tree)
        notes = [leaf_rules.unadjusted_note("QUINT")]
        if not stages:
            notes.insert(0, "QUINT found no split with a helped side and a harmed side.")
            return Search(
                RuleSet(), leaf_rules.trace_of([], *_TRACED), {"grown": 1}, notes=tuple(notes)
            )

        steps = [
            {
                "objective": tree.criterion,
                "n_rules": len(_helped(grower, tree, limits)),
                "split": str(grower.splitter.rule(tree.newest.path[-1])),
            }
            for tree in stages
        ]
        trace = leaf_rules.trace_of(steps, *_TRACED)
        tree, warnings = stages[-1], []
        if self.bootstraps:
            shared = (grower, len(stages), training.clusters, runtime)
            optimism = pd.DataFrame(
                runtime.map(_optimism, shared, range(self.bootstraps), "Pruning")
            )
            trace["corrected"] = trace["objective"] - optimism.mean()
            trace["std_error"] = optimism.sem()
            kept = within_one_error(trace["corrected"], trace["std_error"])
            tree, warnings = stages[kept], _failures(optimism[kept])
            if training.clusters is not None:
                notes.append("Its pruning resampled whole clusters; its criterion counts rows.")

        chosen = _helped(grower, tree, limits)
        outcome = f"QUINT grew {len(stages) + 1} leaves and kept {len(tree.leaves)}."
        if not self._is_qualitative(grower, tree):
            chosen = []
            outcome += (
                " It reports no subgroup, because a helped and a harmed leaf did not both reach "
                f"a Cohen's d of {self.min_effect:g} (min_effect)."
            )
        return Search(
            rules=leaf_rules.rule_set(grower.splitter, chosen),
            trace=trace,
            pool={"grown": len(stages) + 1, "kept": len(tree.leaves), "selected": len(chosen)},
            objective=tree.criterion if chosen else np.nan,
            notes=(outcome, *notes),
            **warning_fields(warnings),
        )

    def sweep(self, training: Training, limits: Limits, runtime: Runtime) -> Sweep:
        """Unite the above-average leaves of an unpruned tree, at each stage of its growth."""
        grower = self._grower(training, limits, min(limits.max_length, leaf_rules.SWEEP_DEPTH))
        rows = np.arange(len(training))
        average = _difference(grower, Node(rows))
        excess = [
            {leaf: _difference(grower, leaf) - average for leaf in tree.leaves}
            for tree in islice(grower.stages(rows), self.max_leaves - 1)
        ]
        return Sweep(leaf_rules.leaf_unions(grower.splitter, excess, limits.max_rules))

    def _grower(self, training: Training, limits: Limits, depth: int) -> Grower:
        n, arms = len(training), ArmTotals.of(training)
        standardised = self.criterion == "effect size"
        large_effect = 3.0 if standardised else np.ptp(np.percentile(arms.outcome, [25, 75]))
        if large_effect == 0:
            raise CRSError(
                'Quint(criterion="difference") scales by the interquartile range of the outcome, '
                'which is 0 here. Use criterion="effect size".'
            )
        arm_sizes = np.bincount(arms.treated, minlength=2)
        return Grower(
            splitter=Splitter(training.covariates),
            arms=arms,
            standardised=standardised,
            effect_weight=1 / math.log1p(large_effect),
            size_weight=1 / math.log(max(n / 2, 2)),
            min_arm_sizes=np.maximum(2, (arm_sizes * self.min_arm_share).round(9).round()),
            min_leaf=leaf_rules.fewest_rows(limits, n),
            max_depth=depth,
        )

    def _is_qualitative(self, grower: Grower, tree: Tree) -> bool:
        effects = cohens_d(np.array([grower.arms.totals(leaf.rows) for leaf in tree.leaves]))
        strong = tree.classes[np.abs(effects) >= self.min_effect]
        return 1 in strong and -1 in strong


def within_one_error(corrected: pd.Series, errors: pd.Series) -> int:
    """The first stage within a standard error of the best; the first of all if none has one."""
    corrected = corrected[errors.notna()]
    if corrected.empty:
        return 0
    best = corrected.idxmax()
    return int((corrected >= corrected[best] - errors[best]).idxmax())


def _difference(grower: Grower, node: Node) -> float:
    return float(difference(grower.arms.totals(node.rows)))


def _helped(grower: Grower, tree: Tree, limits: Limits) -> list[Node]:
    leaves = [leaf for leaf, sign in zip(tree.leaves, tree.classes, strict=True) if sign == 1]
    return leaf_rules.join_leaves(
        {leaf: _difference(grower, leaf) for leaf in leaves}, limits.max_rules
    )


def _optimism(shared: tuple[Grower, int, np.ndarray | None, Runtime], number: int) -> np.ndarray:
    """At each stage, a resample's criterion minus its tree's on the real rows; NaN if it fails."""
    grower, n_stages, clusters, runtime = shared
    treated = grower.arms.treated
    resample = bootstrap_rows(treated, clusters, runtime.rng("quint", number))
    optimism = np.full(n_stages, np.nan)
    for stage, tree in enumerate(islice(grower.stages(resample), n_stages)):
        optimism[stage] = tree.criterion - grower.evaluate(tree, np.arange(len(treated)))
    return optimism


def _failures(optimism: pd.Series) -> list[Note]:
    failed = int(optimism.isna().sum())
    if failed <= _TOLERATED_FAILURES * len(optimism):
        return []
    warning = CRSWarning.note(
        f"QUINT could not grow a tree of the size it kept in {failed} of "
        f"{count(len(optimism), 'resample')}, so its pruning is uncertain. Raise bootstraps, or "
        "lower max_leaves.",
        plain="The size of the subgroup's description is uncertain.",
    )
    return [warning]
