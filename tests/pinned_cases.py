"""Calls whose numbers a rearrangement of the code must not change.

Run as a script, it rewrites reference/pinned.json. Do that only when a number is meant to move.
Methods with forests are left out, because their draws differ between versions of scikit-learn.
"""

import json
import warnings
from functools import partial

from block_cases import blocked
from design_cases import DESIGNS
from study_cases import REFERENCE, people

from crsstat import CRSWarning, crs, simulate

PINNED = REFERENCE / "pinned.json"
TERMS = "age + log(inc) + region"


def _simulated(scenario, n, **options):
    return crs("y ~ x0 + x1 + x2 + x3 + x10 | treat", simulate(scenario, n).data, **options)


def _designed(design, **options):
    make, formula, own = DESIGNS[design]
    return crs(formula, make(0, gap=1.0), **own, **options)


def _blocked(size, **options):
    data = blocked(0, 1_200 // size, size, gain=0.8)
    return crs("y ~ x + z | t", data, blocks="block", **options)


CALLS = {
    "stated": lambda: crs(f"y ~ {TERMS} | treat", people(), rules="inc > 35"),
    "weighted and clustered": lambda: crs(
        f"score ~ {TERMS} | treat", people(), rules="inc > 35", weights="w", cluster="school"
    ),
    "effect": lambda: _simulated("field", 8_000),
    "lower": lambda: _simulated("field", 8_000, direction="lower", propensity=0.5),
    "quint": lambda: _simulated("paper", 600, method="quint"),
    "all rows": lambda: _simulated("field", 6_000, test=0),
    "pairs": lambda: _blocked(2, rules="x > 0"),
    "blocks": lambda: _blocked(12, rules="x > 0"),
    "blocks, all rows": lambda: _blocked(12, test=0),
    **{design: partial(_designed, design, rules="x > 0") for design in DESIGNS},
    **{f"{design}, all rows": partial(_designed, design, test=0) for design in DESIGNS},
}


def numbers_of(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CRSWarning)
        fit = CALLS[name]()
    effects = (
        fit.effects[["estimate", "std_error", "conf_low", "support"]].fillna(0).to_numpy().ravel()
    )
    gammas = fit.tidy()[["estimate", "std_error"]][:3].fillna(0).to_numpy().ravel()
    return {"rules": str(fit.rules), "numbers": [*effects.tolist(), *gammas.tolist()]}


if __name__ == "__main__":
    lines = [f" {json.dumps(name)}: {json.dumps(numbers_of(name))}" for name in CALLS]
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
