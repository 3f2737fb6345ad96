"""Compare the effects on compliers and on the treated with DoubleML's, given the same predictions.

Run it from the repository's root, in an environment that also has DoubleML:

    PYTHONPATH=. python benchmarks/doubleml_designs.py [--write]

The predictions are those of plain regressions, shifted to fit each arm of each group on average.
It then makes no difference that crsstat normalises its weights there and DoubleML does not.
`--write` stores DoubleML's figures, which the tests read.
"""

from __future__ import annotations

import argparse
import json
from dataclasses import replace

import numpy as np
import pandas as pd
from doubleml_agreement import COVARIATES, REFERENCE, with_regressions

from crsstat import crs, datasets
from crsstat.analyses.finishing import finish
from crsstat.nuisance.within import group_means
from crsstat.results.result import Result

STORED = REFERENCE.parents[1] / "reference" / "doubleml_designs.json"
CALLS = {"instrument": ("p401k ~ e401k", "all"), "treated": ("e401k", "treated")}


def fit_with_regressions(design: str) -> Result:
    """A given subgroup of the 401(k) data, with predictions that no learner of ours can move."""
    import statsmodels.api as sm

    treatment, target = CALLS[design]
    formula = f"nettfa ~ {' + '.join(COVARIATES)} | {treatment}"
    fit = with_regressions(crs(formula, datasets.load("k401"), rules="inc > 30", target=target))
    analysis, data = fit._rows("The comparison")
    matrix, offered = sm.add_constant(data[COVARIATES]), data["e401k"] == 1
    took = sm.Logit(data["p401k"][offered], matrix[offered]).fit(disp=0).predict(matrix)
    nuisance, inside = analysis.nuisance, fit.rules.mask(data)
    weights = analysis.test.arms.balancing

    def levelled(mean: np.ndarray, column: str, arm: pd.Series) -> np.ndarray:
        residual = (data[column] - mean).to_numpy()
        return np.asarray(mean + group_means(residual, 1 * inside, weights * arm.to_numpy()))

    nuisance = replace(
        nuisance,
        predicted=np.column_stack(
            [levelled(nuisance.predicted[:, k], "nettfa", offered == k) for k in (0, 1)]
        ),
        further={"took": np.column_stack([0 * took, levelled(took, "p401k", offered)])},
    )
    return Result(finish(replace(analysis, nuisances=(nuisance,)), fit.search), [data])


def theirs(design: str, fit: Result) -> dict[str, dict[str, float]]:
    """DoubleML's figures from the fit's predictions, with each group as a data set of its own."""
    import doubleml
    from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor

    analysis, data = fit._rows("The comparison")
    nuisance, inside, figures = analysis.nuisance, fit.rules.mask(data), {}
    given = {"ml_g0": nuisance.predicted[:, 0], "ml_g1": nuisance.predicted[:, 1]}
    given["ml_m"] = nuisance.propensity
    learners = DMLDummyRegressor(), DMLDummyClassifier()
    for group, rows in {"subgroup": inside, "rest": ~inside, "overall": inside | ~inside}.items():
        x, y, took, offer = (
            data[c].to_numpy(float)[rows] for c in (COVARIATES, "nettfa", "p401k", "e401k")
        )
        if design == "instrument":
            arrays = doubleml.DoubleMLData.from_arrays(x, y, took, offer)
            model = doubleml.DoubleMLIIVM(arrays, *learners, DMLDummyClassifier())
            given["ml_r0"], given["ml_r1"] = nuisance.further["took"].T
        else:
            arrays = doubleml.DoubleMLData.from_arrays(x, y, offer)
            model = doubleml.DoubleMLIRM(arrays, *learners, score="ATTE")
        model.fit(external_predictions={"d": {k: v[rows, None] for k, v in given.items()}})
        figures[group] = {"estimate": float(model.coef[0]), "std_error": float(model.se[0])}
    return figures


def main() -> None:
    """Print both packages' figures, and store the reference when asked."""
    import doubleml

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help=f"rewrite {STORED.name}")
    write, reference = parser.parse_args().write, {"doubleml": doubleml.__version__}
    for design in CALLS:
        fit = fit_with_regressions(design)
        reference[design] = theirs(design, fit)
        table = pd.DataFrame(reference[design]).T
        both = {"DoubleML": table, "crsstat": fit.effects.loc[table.index, table.columns]}
        print(design, pd.concat(both, axis=1), sep="\n")
    if write:
        STORED.write_text(json.dumps(reference, indent=2) + "\n")


if __name__ == "__main__":
    main()
