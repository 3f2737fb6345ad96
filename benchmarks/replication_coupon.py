"""The paper's in-vehicle coupon study: its frontiers, and its printed rule set."""

from __future__ import annotations

from pathlib import Path

import pandas as pd
from studies import with_respondents

import crsstat

METHODS = ("paper", "effect", "vtc", "vtr", "sides", "quint")
TREATMENTS = {"direction": "direction_same", "price": "cheap"}
PRINTED_RULES = (
    '(weather == "Snowy" and destination != "No Urgent Place" and age <= "41")'
    ' or (weather == "Snowy" and passanger != "Friend(s)")'
)
_VISITS = ["never", "less1", "1~3", "4~8", "gt8"]
_PLACES = ("Bar", "CoffeeHouse", "CarryAway", "RestaurantLessThan20", "Restaurant20To50")
_INCOMES = [f"${low} - ${low + 12_499}" for low in range(12_500, 100_000, 12_500)]
_ORDERS = {
    "age": ["below21", "21", "26", "31", "36", "41", "46", "50plus"],
    "income": ["Less than $12500", *_INCOMES, "$100000 or More"],
    **dict.fromkeys(_PLACES, _VISITS),
}


def coupon_study(folder: Path, treatment: str) -> tuple[str, pd.DataFrame]:
    """The formula and the rows for one treatment, with each row's respondent."""
    data = with_respondents(pd.read_csv(folder / "in-vehicle-coupon-recommendation.csv"))
    data = data.drop(columns=["direction_opp", "toCoupon_GEQ5min", "car"])
    for column, order in _ORDERS.items():
        data[column] = pd.Categorical(data[column], order, ordered=True)
    if treatment == "price":
        data = data[data["coupon"].str.startswith("Restaurant")]
        data = data.assign(cheap=data["coupon"] == "Restaurant(<20)").drop(columns="coupon")
    column = TREATMENTS[treatment]
    covariates = data.columns.drop(["Y", "respondent", column])
    return f"Y ~ {' + '.join(covariates)} | {column}", data


def frontiers(folder: Path, treatment: str, seed: int) -> pd.DataFrame:
    """Every method's frontier on one split, with its area and the overall effect."""
    formula, data = coupon_study(folder, treatment)
    curve = crsstat.frontier(formula, data, list(METHODS), cluster="respondent", seed=seed)
    area = curve.area[["estimate", "std_error"]].add_prefix("area_")
    overall = curve.pick(budget=0).effects.loc["overall", "estimate"]
    table = curve.table.merge(area.reset_index(), on="method", how="right")
    return table.assign(treatment=treatment, seed=seed, overall=overall)


def printed_rule_set(folder: Path) -> pd.DataFrame:
    """The effects of the paper's rule set for the direction treatment, on all rows."""
    formula, data = coupon_study(folder, "direction")
    return crsstat.crs(formula, data, rules=PRINTED_RULES, cluster="respondent").effects
