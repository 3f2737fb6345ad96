"""Runs econml, causalml and pystreed, in their own environment. It does not import crsstat.

Each line of standard input names a job file and a peer; one line of JSON answers it.
"""

import json
import sys
import time
import warnings
from functools import partial

import numpy as np

warnings.simplefilter("ignore")
DEPTH, MIN_SHARE = 3, 0.02


def leaves(tree, value, node=0, path=()):
    """Each leaf of a scikit-learn style tree: its conditions and its effect."""
    if tree.children_left[node] < 0:
        return [(path, float(value(node)))]
    feature, cut = int(tree.feature[node]), float(tree.threshold[node])
    left = leaves(tree, value, tree.children_left[node], (*path, (feature, "<=", cut)))
    return left + leaves(tree, value, tree.children_right[node], (*path, (feature, ">", cut)))


def boosted():
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    options = {"max_leaf_nodes": 8, "early_stopping": True, "random_state": 0}
    return HistGradientBoostingRegressor(**options), HistGradientBoostingClassifier(**options)


def forest(x, y, t, seed, tuned=True):
    from econml.dml import CausalForestDML
    from sklearn.tree import DecisionTreeRegressor

    options = {}
    if tuned:
        options = dict(zip(("model_y", "model_t"), boosted(), strict=True))
        options["min_samples_leaf"] = max(5, len(y) // 300)
        options["max_samples"] = min(0.45, 30_000 / len(y))
    model = CausalForestDML(discrete_treatment=True, n_jobs=1, random_state=seed, **options)
    model.fit(y, t, X=x)
    tree = DecisionTreeRegressor(max_depth=DEPTH, min_samples_leaf=MIN_SHARE, random_state=seed)
    tree = tree.fit(x, model.effect(x)).tree_
    return leaves(tree, lambda node: tree.value[node].item()), model.effect


def default_forest(x, y, t, seed):
    return forest(x, y, t, seed, tuned=False)


def policy(x, y, t, seed):
    from econml.dr import DRLearner
    from econml.policy import DRPolicyTree

    outcome, propensity = boosted()
    # Charging the average effect for treatment makes the tree seek those above average.
    learner = DRLearner(model_regression=outcome, model_propensity=propensity, random_state=seed)
    average = float(np.ravel(learner.fit(y, t, W=x).ate())[0])
    model = DRPolicyTree(
        model_regression=outcome,
        model_propensity=propensity,
        max_depth=DEPTH,
        min_samples_leaf=max(5, int(MIN_SHARE * len(y) / 2)),
        random_state=seed,
    )
    tree = model.fit(y - average * t, t, X=x).policy_model_.tree_
    return leaves(tree, lambda node: np.diff(tree.value[node].ravel())[0]), None


def uplift(x, y, t, seed):
    from causalml.inference.tree import UpliftTreeClassifier

    model = UpliftTreeClassifier(
        control_name="0",
        max_depth=DEPTH,
        min_samples_leaf=max(20, int(MIN_SHARE * len(y))),
        random_state=seed,
    )
    model.fit(x, t.astype(int).astype(str), y.astype(int))
    tree = model.tree_
    return leaves(tree, lambda node: np.diff(tree.value[node].ravel())[0]), None


def optimal(x, scores, t, seed):
    """The depth-2 tree with the most gain. `scores` are crsstat's doubly robust ones."""
    from pystreed import STreeDInstanceCostSensitiveClassifier

    deciles = np.quantile(x, np.arange(1, 10) / 10, axis=0, method="lower")
    cuts = [(k, cut) for k in range(x.shape[1]) for cut in np.unique(deciles[:, k]).tolist()]
    above = np.column_stack([x[:, k] > cut for k, cut in cuts])
    gain = scores - scores.mean()
    model = STreeDInstanceCostSensitiveClassifier(
        max_depth=2, min_leaf_node_size=int(MIN_SHARE * len(x))
    )
    model.fit(above.astype(int), np.column_stack([gain.clip(0), (-gain).clip(0)]))

    def walk(node, rows, path):
        if node.is_leaf_node():
            return [(path, float(gain[rows].mean()))]
        (k, cut), high = cuts[node.feature], above[:, node.feature]
        low = walk(node.left_child, rows & ~high, (*path, (k, "<=", cut)))
        return low + walk(node.right_child, rows & high, (*path, (k, ">", cut)))

    return walk(model.get_tree(), np.ones(len(x), dtype=bool), ()), None


def policy_arms(x, y, t, seed):
    """econml's tree for several arms, at the depth of pystreed's."""
    from econml.policy import DRPolicyTree

    outcome, propensity = boosted()
    model = DRPolicyTree(
        model_regression=outcome,
        model_propensity=propensity,
        min_propensity=0.02,
        max_depth=2,
        min_samples_leaf=max(5, int(MIN_SHARE * len(y) / 2)),
        random_state=seed,
    )
    return [], model.fit(y, t, X=x).predict


def optimal_arms(x, y, t, seed, tuned=False):
    """The best tree of depth 2 for doubly robust scores from regressions, on nine cuts each."""
    from pystreed import STreeDInstanceCostSensitiveClassifier
    from sklearn.linear_model import LinearRegression, LogisticRegression
    from sklearn.preprocessing import scale

    chances = LogisticRegression().fit(scale(x), t).predict_proba(scale(x)).clip(0.02)
    arms = np.unique(t)
    means = np.column_stack([LinearRegression().fit(x[t == k], y[t == k]).predict(x) for k in arms])
    scores = means + (t[:, None] == arms) * (y[:, None] - means) / chances
    deciles = np.quantile(x, np.arange(1, 10) / 10, axis=0, method="lower")
    cuts = [(k, cut) for k in range(x.shape[1]) for cut in np.unique(deciles[:, k]).tolist()]

    def above(rows):
        return np.column_stack([rows[:, k] > cut for k, cut in cuts]).astype(int)

    model = STreeDInstanceCostSensitiveClassifier(
        max_depth=2, min_leaf_node_size=int(MIN_SHARE * len(x)), hyper_tune=tuned, random_seed=seed
    )
    model.fit(above(x), scores.max(axis=1, keepdims=True) - scores)
    return [], lambda rows: model.predict(above(rows))


PEERS = {
    "policy arms": policy_arms,
    "optimal arms": optimal_arms,
    "tuned arms": partial(optimal_arms, tuned=True),
    "forest": forest,
    "default forest": default_forest,
    "policy": policy,
    "uplift": uplift,
    "optimal": optimal,
}

if __name__ == "__main__":
    import causalml.inference.tree  # noqa: F401  (imports are not part of the timing)
    import econml.dml  # noqa: F401
    import econml.policy  # noqa: F401

    for line in sys.stdin:
        path, peer = json.loads(line)
        job = np.load(path)
        x, train = job["x"], job["train"]
        started = time.process_time()
        found, rank = PEERS[peer](x[train], job["y"][train], job["t"][train], int(job["seed"]))
        answer = {"leaves": found, "seconds": time.process_time() - started}
        if rank is not None and job["rank"].any():
            answer["ranking"] = np.round(rank(x[job["rank"]]), 6).tolist()
        print("answer", json.dumps(answer), flush=True)
