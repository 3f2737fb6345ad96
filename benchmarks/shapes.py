"""Experiments whose subgroup is one rule of a given shape, at a given strength."""

import numpy as np
import pandas as pd

from crsstat import RuleSet

FORMULA = "y ~ . | treat"
SHAPES = {
    "One, yes/no": "flag0 == 1",
    "One, a factor": 'region in ["east", "north"]',
    "One, numeric": "number0 > {0:.2f}",
    "Two, yes/no": "flag0 == 1 and flag1 == 1",
    "Two, numeric": "number0 > {0:.2f} and number1 > {1:.2f}",
    "Three, yes/no": "flag0 == 1 and flag1 == 1 and flag2 == 1",
    "Three, numeric": "number0 > {0:.2f} and number1 > {1:.2f} and number2 > {2:.2f}",
    "Four, mixed": "(flag0 == 1 and number0 > {0:.2f}) or (flag1 == 1 and number1 > 0.7)",
}


def shaped(shape, z, seed, rows=3_000):
    """The data and each row's effect. The true rule's difference is `z` standard errors."""
    rng = np.random.default_rng([seed, 17])
    data = pd.DataFrame(rng.normal(size=(rows, 4)).round(2)).add_prefix("number")
    data = data.join(pd.DataFrame(rng.integers(2, size=(rows, 4))).add_prefix("flag"))
    data["region"] = rng.choice(["east", "north", "south", "west"], rows)
    inside = RuleSet(SHAPES[shape].format(*rng.uniform(-0.6, 0.2, 3))).mask(data)
    share = inside.mean()
    effect = 0.1 + inside * z * 2 / np.sqrt(rows * share * (1 - share))
    data["treat"] = rng.integers(2, size=rows)
    data["y"] = 0.4 * data.number3 + 0.3 * data.flag0 + data.treat * effect + rng.normal(size=rows)
    return data, effect
