"""Cross-fitted relative risks of an ending, from the learner that predicts everything else.

Under proportional hazards a row's relative risk is its expected number of endings over its
expected baseline exposure. So it is the odds in a logistic model of endings against exposure.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import logit

from crsstat.nuisance.ensemble import Ensemble, Task
from crsstat.nuisance.learners import Features
from crsstat.parallel import Runtime

# A log risk beyond this would give a row a curve that no data supports.
_MOST_LOG_RISK = 4.0


class BaselineHazard:
    """Breslow's baseline hazard within each of some groups, for any relative risks."""

    def __init__(self, time: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> None:
        members = (np.flatnonzero(groups == group) for group in np.unique(groups))
        self.places = [(rows, np.unique(time[rows], return_inverse=True)[1]) for rows in members]
        self.weights = weights

    def expected(self, ended: np.ndarray, log_risk: np.ndarray) -> np.ndarray:
        """Each row's expected number of endings.

        It is risk × Λ(its time), where Λ rises at each time by Σ w ended / Σ w risk, the latter
        over the rows still at risk (Breslow 1974).
        """
        risk = np.exp(log_risk)
        hazards = np.zeros(len(ended))
        for rows, place in self.places:
            at_risk = np.bincount(place, self.weights[rows] * risk[rows])[::-1].cumsum()[::-1]
            steps = np.bincount(place, self.weights[rows] * ended[rows]) / at_risk
            hazards[rows] = steps.cumsum()[place]
        return np.asarray(hazards * risk)


def log_risks(
    features: Features, task: Task, time: np.ndarray, parts: np.ndarray, runtime: Runtime
) -> np.ndarray:
    """Each row's log risk of the ending that the task's target marks, relative to its own arm.

    `parts` numbers the parts of the split, across which no baseline is shared.
    """
    assert task.arms is not None
    ended = task.target
    weights = task.weights
    learning = task.folds >= 0
    groups = 3 * task.arms + parts
    index = np.zeros(len(time))
    share = np.average(ended[learning], weights=weights[learning])
    if share and features.binned.shape[1]:
        # Exposure is scaled so that the rows weigh as much as they number.
        expected = BaselineHazard(time, weights, groups).expected(ended, index)
        total = np.maximum(ended + max(1 / share - 1, 1) * expected, 1e-9)
        odds = replace(task, target=ended / total, weights=weights * total)
        by_arm = logit(Ensemble(features, odds, runtime).predict().clip(1e-9, 1 - 1e-9))
        by_arm -= np.median(by_arm[learning], axis=0)
        index = by_arm[np.arange(len(time)), task.arms]
        baseline = BaselineHazard(time[learning], weights[learning], groups[learning])
        index *= _cox_slope(index[learning], ended[learning], baseline)
    return index.clip(-_MOST_LOG_RISK, _MOST_LOG_RISK)


def _cox_slope(index: np.ndarray, ended: np.ndarray, baseline: BaselineHazard) -> float:
    """The multiple of the index that fits best. A baseline that ignored it has flattened it.

    It solves Cox's (1972) score equation Σ w index (ended − expected) = 0, between 0 and 2.
    """
    from scipy.optimize import brentq

    def score(slope: float) -> float:
        return float((baseline.weights * index) @ (ended - baseline.expected(ended, slope * index)))

    if not np.ptp(index) or score(0) <= 0:
        return 0.0
    return 2.0 if score(2) >= 0 else float(brentq(score, 0, 2, xtol=1e-3))
