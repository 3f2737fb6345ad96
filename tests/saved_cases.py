"""A fit that uses every part of the saved format.

Run as a script, it wrote reference/fit_v1.json and the numbers expected of it. Those files
stand for the ones that users hold, so they are never written again.
"""

import numpy as np
import pandas as pd
from study_cases import REFERENCE, people

from crsstat import crs

FORMULA = (
    "y ~ bs(age, df=4) + ns(inc, 2) + poly(edu.years, 2) + factor(k) + region * scale(school)"
    " + cr(drift, df=3) + I(inc > median(inc) * factor) + joined + grade | treat"
)


def rich_people():
    data = people()
    data["grade"] = pd.cut(data.w, [0, 1, 2, 3, 4], labels=["d", "c", "b", "a"])
    data["drift"] = data.index % 17
    gains = (data.grade > "c") & (data.index % 9 > 0)
    data["y"] = np.where(gains, data.treat, data.y)
    data.loc[data.index % 23 == 0, ["age", "region", "joined"]] = None
    return data


def rich_fit():
    factor = 1.5  # noqa: F841 (the formula reads it)
    return crs(FORMULA, rich_people(), test="held", weights="w", labels={"age": "Âge"})


if __name__ == "__main__":
    with (REFERENCE / "fit_v1.csv").open("x") as expected:
        fit = rich_fit()
        fit.save(REFERENCE / "fit_v1.json")
        fit.augment()[[".subgroup", ".effect"]][:60].to_csv(expected, index=False)
        fit.tidy().to_csv(REFERENCE / "fit_v1_coefficients.csv", index=False)
