"""Virtual Twins (Foster, Taylor and Ruberg 2011)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from crsstat.errors import CRSError, check_choice, check_integer, check_number
from crsstat.methods.protocol import Limits, Method, Search, Sweep, Training
from crsstat.methods.trees import leaf_rules
from crsstat.methods.trees.leaf_rules import Node
from crsstat.methods.trees.splits import SMALL_DATA, Splitter
from crsstat.methods.trees.twins_forest import twin_effects
from crsstat.methods.trees.twins_tree import MIN_LEAF, Cart, Children, leaves_of
from crsstat.parallel import Runtime

_SWEEP_QUANTILES = (0.5, 0.6, 0.7, 0.8)


@dataclass(frozen=True)
class VirtualTwins(Method):
    """Predict each person's effect with a random forest, then describe the high ones by a tree.

    Parameters
    ----------
    tree : {"classification", "regression"}
        Classify effects as reaching the threshold or not (`method="vtc"`), or regress them
        and keep the leaves whose mean reaches it (`method="vtr"`).
    threshold : float, optional
        The effect to reach, counted in the direction sought. By default, the mean effect.
    quantile : float, optional
        Sets the threshold at this quantile of the predicted effects instead.
    complexity : float
        The share of the root's lack of fit that a split must remove: `cp` in R's rpart.
    n_trees : int, optional
        The forest's size. By default 500, or 100 above 2,000 training rows.

    Notes
    -----
    The method is that of Foster, Taylor and Ruberg (2011). The forest predicts the outcome from T,
    X, X·T and X·(1 − T), and the arm that a person received is predicted out of bag. The trace has
    a row for each split, and its objective is the share of the lack of fit removed.

    A frontier takes five classification trees: one at the threshold, and four at the 0.5 to 0.8
    quantiles of the predicted effects. It takes one regression tree. `complexity` is then off.

    It differs from R's aVirtualTwins in these ways:

    - Each tree of the forest draws about 20,000 rows at most, and whole clusters if there are any.
      Its leaves hold at least a thousandth of that many rows, and at least 5 for a continuous
      outcome. A split tries the square root of the number of columns, and sees numbers as the
      ranks of their bins.
    - The R package takes binary outcomes only, and its default thresholds are 0.5 to 0.8.
    - The final tree needs 20 rows to split and 7 in a leaf, as rpart does. But rows with a gap
      form a third child, and follow no surrogate split. If they are too few for a leaf, they are
      left outside the subgroup.

    Examples
    --------
    >>> VirtualTwins(tree="regression", quantile=0.7).name
    'vtr'
    """

    tree: str = "classification"
    threshold: float | None = None
    quantile: float | None = None
    complexity: float = 0.01
    n_trees: int | None = None

    default_limits: ClassVar[Limits] = Limits(max_length=3, max_rules=None, min_support=0.02)

    def __post_init__(self) -> None:
        check_choice("tree", self.tree, ("classification", "regression"))
        check_number("complexity", self.complexity, 0, 1, closed=True)
        if self.threshold is not None:
            check_number("threshold", self.threshold)
        if self.quantile is not None:
            check_number("quantile", self.quantile, 0, 1)
            if self.threshold is not None:
                raise CRSError("threshold and quantile set the same thing. Give only one.")
        if self.n_trees is not None:
            check_integer("n_trees", self.n_trees, 25)

    @property
    def name(self) -> str:
        """The word that `method=` takes."""
        return "vtc" if self.tree == "classification" else "vtr"

    def find(self, training: Training, limits: Limits, runtime: Runtime) -> Search:
        """Take the leaves of the pruned tree that reach the threshold."""
        effects = self._effects(training, limits, runtime)
        threshold, root = self._threshold(effects), Node(np.arange(len(training)))
        cart = self._cart(effects, threshold)
        tree = cart.grow(root, limits.max_length, self.complexity)

        steps, explained = [], 0.0
        partial: Children = {}
        chosen: list[Node] = []
        for node in sorted(tree, key=lambda node: len(node.path)):
            partial[node] = tree[node]
            explained += cart.improvement(node, tree[node]) / cart.risk(root)
            excess = {
                leaf: effects.mean(leaf) - threshold
                for leaf in leaves_of(root, partial)
                if self._selects(cart.mean(leaf), threshold)
            }
            chosen = leaf_rules.join_leaves(excess, limits.max_rules)
            split = str(cart.splitter.rule(tree[node][0].path[-1]))
            steps.append({"objective": explained, "n_rules": len(chosen), "split": split})
        notes = [
            f"Virtual Twins sought predicted effects of at least {threshold:.3g} in the direction "
            "asked for. It applies no test, so it can report a subgroup where there is none.",
            "Its forest adjusts only for the covariates that rules may use.",
        ]
        if training.clusters is not None:
            notes.append("The forest resampled whole clusters.")
        return Search(
            rules=leaf_rules.rule_set(cart.splitter, chosen),
            trace=leaf_rules.trace_of(steps, "split"),
            pool={"leaves": len(leaves_of(root, tree)), "selected": len(chosen)},
            objective=explained,
            notes=tuple(notes),
        )

    def sweep(self, training: Training, limits: Limits, runtime: Runtime) -> Sweep:
        """Unite the above-average leaves of unpruned trees, one for each of several thresholds."""
        effects = self._effects(training, limits, runtime)
        thresholds, root = [self._threshold(effects)], Node(np.arange(len(training)))
        if self.tree == "classification":
            thresholds += [_quantile(effects, share) for share in _SWEEP_QUANTILES]
        depth, average = min(limits.max_length, leaf_rules.SWEEP_DEPTH), effects.mean(root)
        grown = [self._cart(effects, level).grow(root, depth, None) for level in thresholds]
        excess = [
            {leaf: effects.mean(leaf) - average for leaf in leaves_of(root, tree)} for tree in grown
        ]
        return Sweep(leaf_rules.leaf_unions(effects.splitter, excess, limits.max_rules))

    def _effects(self, training: Training, limits: Limits, runtime: Runtime) -> Cart:
        """The predicted effects, ready for a regression tree."""
        n, splitter = len(training), Splitter(training.covariates)
        n_trees = self.n_trees or (500 if n <= SMALL_DATA else 100)
        return Cart(
            splitter,
            response=twin_effects(training, splitter, n_trees, runtime),
            weights=np.ones(n) if training.weights is None else training.weights,
            min_leaf=leaf_rules.fewest_rows(limits, n, MIN_LEAF),
        )

    def _threshold(self, effects: Cart) -> float:
        if self.threshold is not None:
            return self.threshold
        if self.quantile is not None:
            return _quantile(effects, self.quantile)
        return float(np.average(effects.response, weights=effects.weights))

    def _cart(self, effects: Cart, threshold: float) -> Cart:
        if self.tree == "regression":
            return effects
        labels = effects.response >= threshold
        return Cart(effects.splitter, labels, effects.weights, effects.min_leaf)

    def _selects(self, leaf_mean: float, threshold: float) -> bool:
        return leaf_mean >= threshold if self.tree == "regression" else leaf_mean > 0.5


def _quantile(effects: Cart, share: float) -> float:
    values, weights = effects.response, effects.weights
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))
