"""Small studies with a known truth, for the tests of the checks."""

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from crsstat import Effect

FORMULA = "y ~ a + b + region | treat"
# Right for `study`, and quicker than the default learners.
LINEAR = Effect(
    outcome_learner=LinearRegression(),
    propensity_learner=LogisticRegression(solver="newton-cholesky"),
)


def study(n=1500, seed=0, gain=2.0):
    """Confounded by `a`. The effect is 0.5, and `gain` more where b > 0."""
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, n))
    chance = expit(0.6 * a)
    treat = rng.random(n) < chance
    y = a + treat * (0.5 + gain * (b > 0)) + rng.normal(size=n)
    columns = {"y": y, "high": y > 0.8, "treat": treat, "a": a, "b": b, "chance": chance}
    return pd.DataFrame(columns, index=np.arange(n)[::-1] + 100).assign(
        region=rng.choice(["east", "north", "south"], n),
        w=rng.integers(1, 4, n),
        village=np.arange(n) // 10,
    )
