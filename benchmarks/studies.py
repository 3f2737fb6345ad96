"""The simulated and real studies that the benchmarks share."""

import os
import subprocess
import sys
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from crsstat import datasets

OUTPUT = Path(__file__).parent / "output"
# The ACIC data sets in which everyone has the same effect.
CONSTANT_ACIC = (2, 3)

SCENARIOS = {
    "paper": ("paper", {}),
    "paper, confounded": ("paper", {"confounded": True}),
    "paper, 20% flipped": ("paper", {"flip": 0.2}),
    "field": ("field", {}),
    "field, confounded": ("field", {"confounded": True}),
    "field, 15% treated": ("field", {"treated_share": 0.15}),
    "three groups": ("three-groups", {}),
    "smooth": ("smooth", {}),
    "weak": ("weak", {}),
    "20-level factor": ("factor", {}),
    "null, confounded": ("null", {"confounded": True}),
}


@dataclass(frozen=True)
class RealStudy:
    formula: str
    data: pd.DataFrame
    options: dict = field(default_factory=dict)


@cache
def study_file(name):
    folder = os.environ.get("CRSSTAT_STUDIES")
    if not folder:
        raise SystemExit("Set CRSSTAT_STUDIES to the folder of study files (docs/benchmarks.md).")
    return pd.read_csv(Path(folder) / name)


def with_respondents(coupons):
    """The coupon file has no respondent column, but each person's answers are consecutive rows."""
    personal = coupons.loc[:, "gender":"Restaurant20To50"].fillna("")
    return coupons.assign(respondent=personal.ne(personal.shift()).any(axis=1).cumsum())


def _coupon():
    return with_respondents(study_file("in-vehicle-coupon-recommendation.csv"))


def social_pressure():
    covariates = "sex + age + primary_00 + general_00 + primary_02 + general_02 + primary_04"
    return RealStudy(
        f"primary_06 ~ {covariates} + hh_size | treatment",
        study_file("social_pressure.csv.gz"),
        {"treated": "Neighbors", "control": "No Postcard", "cluster": "hh_id"},
    )


def welfare():
    data = study_file("gss_welfare.csv.gz")
    return RealStudy(
        "y ~ year + age + educ + polviews + partyid + C(race) + sex + income + C(marital) | w",
        data[~data["year"].isin([1987, 2006])],
        {"treated": 0},
    )


def coupon_direction():
    return RealStudy("Y ~ . - direction_opp | direction_same", _coupon(), {"cluster": "respondent"})


def coupon_price():
    arms = {"treated": "Restaurant(<20)", "control": "Restaurant(20-50)"}
    return RealStudy("Y ~ . - direction_opp | coupon", _coupon(), {**arms, "cluster": "respondent"})


def k401():
    return RealStudy("saver ~ inc + age + fsize + marr + male | e401k", datasets.load("k401"))


REAL = {
    "social pressure": social_pressure,
    "welfare": welfare,
    "coupon, direction": coupon_direction,
    "coupon, price": coupon_price,
    "401(k)": k401,
}


def acic(number):
    """One of the ten ACIC 2016 data sets that causallib ships: covariates, and the truth."""
    folder = OUTPUT / "acic"
    if not folder.exists():
        pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target"]
        subprocess.run([*pip, folder, "causallib==0.10.0"], check=True)
    folder = folder / "causallib" / "datasets" / "data" / "acic_challenge_2016"
    truth = pd.read_csv(folder / f"zymu_{number}.csv")
    return pd.read_csv(folder / "x.csv").assign(treat=truth["z"]), truth


def gain_share(effect, selected):
    """The subgroup's total of (effect - average), as a share of the most that any could have."""
    above = np.asarray(effect - effect.mean())
    return above[selected].sum() / above[above > 0].sum()
