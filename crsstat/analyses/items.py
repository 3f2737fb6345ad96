"""Each item of an index, estimated in the index's groups as if it were the outcome."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from crsstat.designs.imputed import Imputed
from crsstat.designs.protocol import Design, Estimator, Nuisance
from crsstat.designs.two_arm import TwoArms
from crsstat.inference.estimates import Estimate, effect_table
from crsstat.inference.ratios import Ratio
from crsstat.inference.stepdown import aligned, romano_wolf
from crsstat.records import ItemEffects, WaldTest

# A combination of the statistics with less variance than this repeats the others.
_ALIASED = 1e-8


def item_designs(design: Design, as_events: bool) -> Iterator[Design]:
    """The same design with each item as its outcome. `as_events` lets a 0/1 item be binomial."""
    assert design.sample.items is not None
    for name in design.sample.items.columns:
        if isinstance(design, Imputed):
            each = tuple(_with_item(own, name, as_events) for own in design.each)
            yield Imputed(each[0].sample, each)
        else:
            yield _with_item(design, name, as_events)


def _with_item(design: Design, name: str, as_events: bool) -> TwoArms:
    assert isinstance(design, TwoArms) and design.sample.items is not None
    item = design.sample.items[name]
    # Rows without the item keep their place, so that all items' influences line up. No model
    # learns from them and no effect compares them, so any of its values can fill the gaps.
    filled = item.fillna(item.quantile(0.5, interpolation="lower"))
    family = "binomial" if as_events and filled.isin((0, 1)).all() else "gaussian"
    sample = replace(design.sample, outcome=filled.to_numpy(), family=family, items=None)
    measured = item.notna() if item.hasnans else None
    assignment = replace(design.assignment, sample=sample, measured=measured)
    return replace(design, sample=sample, assignment=assignment)


def on_same_rows(own: Nuisance, index: Nuisance) -> Nuisance:
    """An item's predictions for the rows that the index compares, of those that have the item."""
    compared = index.has_overlap & (own.learned or own).has_overlap
    shared = own.has_overlap & index.has_overlap
    propensity = np.where(shared, own.propensity, index.propensity)
    each = tuple(map(on_same_rows, own.imputations, index.imputations))
    return replace(own, has_overlap=compared, propensity=propensity, imputations=each)


def tabulate_items(
    estimators: dict[str, Estimator],
    selected: np.ndarray | None,
    *,
    rows: str,
    searched: bool,
    alpha: float,
    rng: np.random.Generator,
) -> ItemEffects:
    """Test each item's difference or, if nobody is `selected`, its overall effect.

    Rows that were `searched` for the subgroup cannot test it, and only give its estimates.
    """
    tested = "overall" if selected is None else "difference"
    tables, family, rough, reference = [], [], [], "z"
    for name, estimator in estimators.items():
        if selected is None:
            groups, sides = {"overall": estimator.overall()}, [np.ones(len(estimator), dtype=bool)]
        else:
            groups, sides = estimator.subgroup_effects(selected), [selected, ~selected]
        own = estimator.reference(list(groups.values()))
        reference = "t" if own == "t" else reference
        table = effect_table(list(groups.values()), alpha, own).loc[:, :"conf_high"]
        tables.append(table.assign(term=name, group=list(groups), p_adjusted=np.nan))
        family.append(groups[tested])
        if any(next(estimator.cautions(side, name, "row"), None) for side in sides):
            rough.append(name)
    table = pd.concat(tables, ignore_index=True)
    table = table[["term", "group", *table.columns.drop(["term", "group"])]]
    if searched and selected is not None:
        table.loc[table["group"] != "overall", "statistic":] = np.nan
        return ItemEffects(table, rows, None, tuple(rough))
    # A ratio's test is of its numerator, so the numerators' correlation is the one that counts.
    signed = [_as_tested(each) for each in family]
    layouts = [(np.arange(len(each)), each.units) for each in estimators.values()]
    # A gap can leave a small block too few rows to show its own noise, in that item alone.
    same_units = len({None if units is None else units.tobytes() for _, units in layouts}) == 1
    signed = signed if same_units else aligned(signed, layouts)
    marked = table["group"] == tested
    p_values = table.loc[marked, "p_value"].to_numpy()
    table.loc[marked, "p_adjusted"] = romano_wolf(signed, p_values, rng)
    known = [each for each, p in zip(signed, p_values, strict=True) if not np.isnan(p)]
    return ItemEffects(
        table, rows, joint_test(known if same_units else [], reference), tuple(rough)
    )


def _as_tested(estimate: Estimate) -> Estimate:
    if isinstance(estimate, Ratio) and not np.isnan(estimate.value):
        return replace(estimate.numerator, counted_df=estimate.df)
    return estimate


def joint_test(estimates: Sequence[Estimate], reference: str) -> WaldTest:
    """Wald's test that all the estimates are zero, which is Hotelling's where they need a t."""
    if not estimates:
        return WaldTest(np.nan, 0, np.inf, np.nan)
    scaled = np.array([each.influence / each.std_error for each in estimates])
    correlation = scaled @ scaled.T
    np.fill_diagonal(correlation, 1)
    variances, axes = np.linalg.eigh(correlation)
    kept = variances > _ALIASED
    along = np.array([each.statistic for each in estimates]) @ axes[:, kept]
    wald, size = float((along**2 / variances[kept]).sum()), int(kept.sum())
    if reference == "z":
        return WaldTest(wald, size, np.inf, float(chdtrc(size, wald)))
    df = float(min(each.df for each in estimates))
    if not (left := df - size + 1) >= 1:
        return WaldTest(np.nan, size, np.nan, np.nan)
    statistic = wald * left / (size * df)
    return WaldTest(statistic, size, left, float(fdtrc(size, left, statistic)))
