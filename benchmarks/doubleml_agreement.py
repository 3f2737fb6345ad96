"""Compare effects and robustness values with DoubleML's, given the same nuisance predictions.

Run it from the repository's root, in an environment that also has DoubleML:

    PYTHONPATH=. python benchmarks/doubleml_agreement.py [--write]

The predictions are crsstat's own, and then those of plain regressions. `--write` stores
DoubleML's figures for the latter, which the tests read.
"""

from __future__ import annotations

import argparse
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crsstat import crs, datasets
from crsstat.analyses.finishing import finish
from crsstat.inference.arms import both_chances
from crsstat.results.result import Result

REFERENCE = Path(__file__).parents[1] / "tests" / "files" / "doubleml.json"
OUTCOMES = ("nettfa", "saver")
COVARIATES = ["inc", "age", "fsize", "marr", "male"]


def default_fit(outcome: str) -> Result:
    """A given subgroup of the 401(k) data, estimated on all rows."""
    formula = f"{outcome} ~ {' + '.join(COVARIATES)} | e401k"
    return crs(formula, datasets.load("k401"), rules="inc > 30")


def with_regressions(fit: Result) -> Result:
    """The same fit with predictions that no change to crsstat's learners can move."""
    import statsmodels.api as sm

    analysis, data = fit._rows("The comparison")
    sample = analysis.study.sample
    design = sm.add_constant(data[COVARIATES].assign(inc=np.log(data["inc"]))).to_numpy()
    model = sm.Logit if sample.family == "binomial" else sm.OLS
    control_mean, treated_mean = (
        model(sample.outcome[arm], design[arm]).fit(disp=0).predict(design)
        for arm in (~sample.treated, sample.treated)
    )
    nuisance = replace(
        analysis.nuisance,
        chance=both_chances(sm.Logit(1.0 * sample.treated, design).fit(disp=0).predict()),
        predicted=np.column_stack([control_mean, treated_mean]),
        has_overlap=np.ones(len(sample), dtype=bool),
    )
    return Result(finish(replace(analysis, nuisances=(nuisance,)), fit.search), [data])


def ours(fit: Result) -> dict[str, Any]:
    """crsstat's figures for the subgroup and overall."""
    robustness = fit.sensitivity([]).table[["robustness_value", "robustness_value_interval"]]
    table = fit.effects[["estimate", "std_error"]].join(robustness)
    return table.loc[["subgroup", "overall"]].to_dict("index")


def theirs(fit: Result) -> dict[str, Any]:
    """DoubleML's figures from the fit's predictions, with each group as a data set of its own."""
    import doubleml
    from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor

    analysis, data = fit._rows("The comparison")
    test, figures = analysis.test.arms, {}
    for group, rows in (
        ("subgroup", fit.rules.mask(data) & test.has_overlap),
        ("overall", test.has_overlap),
    ):
        arrays = data[COVARIATES].to_numpy()[rows], test.outcome[rows], 1.0 * test.treated[rows]
        model = doubleml.DoubleMLIRM(
            doubleml.DoubleMLData.from_arrays(*arrays),
            DMLDummyRegressor(),
            DMLDummyClassifier(),
            normalize_ipw=True,
        )
        given = {
            "ml_g0": test.predicted[:, 0],
            "ml_g1": test.predicted[:, 1],
            "ml_m": test.propensity,
        }
        model.fit(external_predictions={"d": {k: v[rows, None] for k, v in given.items()}})
        # DoubleML's level is one-sided.
        model.sensitivity_analysis(level=0.975)
        figures[group] = {
            "estimate": float(model.coef[0]),
            "std_error": float(model.se[0]),
            "robustness_value": float(model.sensitivity_params["rv"][0]),
            "robustness_value_interval": float(model.sensitivity_params["rva"][0]),
        }
    return figures


def main() -> None:
    """Print both packages' figures, and store the reference when asked."""
    import doubleml

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help=f"rewrite {REFERENCE.name}")
    write = parser.parse_args().write
    rows, reference = {}, {"doubleml": doubleml.__version__}
    for outcome in OUTCOMES:
        default = default_fit(outcome)
        for predictions, fit in (("default", default), ("regressions", with_regressions(default))):
            mine, reference[outcome] = ours(fit), theirs(fit)
            for group in mine:
                rows[outcome, predictions, group, "crsstat"] = mine[group]
                rows[outcome, predictions, group, "DoubleML"] = reference[outcome][group]
    print(pd.DataFrame.from_dict(rows, orient="index").round(5).to_string())
    if write:
        REFERENCE.write_text(json.dumps(reference, indent=2) + "\n")


if __name__ == "__main__":
    main()
