"""Trials of three arms for the tests of plans and of families."""

import numpy as np
import pandas as pd

FORMULA = "y ~ age + score + region + distance | arm"
ARMS = ["none", "letter", "visit"]


def people(n, rng):
    data = pd.DataFrame(
        {
            "age": rng.integers(18, 81, n),
            "score": rng.normal(size=n).round(2),
            "region": rng.choice(["north", "south", "west"], n),
            "distance": rng.gamma(2, 1.5, n).round(1) + 0.5,
            "female": rng.integers(0, 2, n),
        }
    )
    # Being retired is nearly the same as being old, so it stands in for age.
    return data.assign(retired=1 * (data.age + rng.normal(0, 3, n) > 50))


def effects(data, gap=1.0):
    """A letter helps everyone a little, and a visit helps only the old, by `gap`."""
    return pd.DataFrame({"none": 0.0, "letter": 0.4, "visit": gap * (data.age > 50)})


def trial(seed=0, n=3_000, gap=1.0):
    rng = np.random.default_rng(seed)
    data = people(n, rng).assign(arm=rng.choice(ARMS, n))
    own = effects(data, gap).to_numpy()[np.arange(n), data.arm.map(ARMS.index)]
    return data.assign(y=0.5 * data.score + own + rng.normal(size=n))
