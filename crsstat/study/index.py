"""Several outcomes as one index, in standard deviations of the control arm."""

from __future__ import annotations

import numpy as np
import pandas as pd

from crsstat.columns import holds_text, is_dates
from crsstat.errors import CRSError, listing
from crsstat.formula.expression import Expression
from crsstat.formula.finite import finite_numbers
from crsstat.formula.terms import Formula
from crsstat.study import coding
from crsstat.study.labelled import as_codes, labelled_scales
from crsstat.study.rows import Rows, gaps_in, values_on

# Standardised items whose mean varies less than this cancel each other.
_CANCELLED = 1e-6


def read_items(
    data: pd.DataFrame, positional: pd.DataFrame, formula: Formula, rows: Rows
) -> tuple[pd.DataFrame, dict[str, dict[str, float]]]:
    """The items as numbers on the rows that have enough of them, and the scores of any levels."""
    columns = {}
    present = np.zeros(len(data), dtype=int)
    scales: dict[str, dict[str, float]] = {}
    for item in formula.items:
        item_scales = labelled_scales(item, data, as_mean=True)
        coded = as_codes(positional, item_scales)
        answers = values_on(item, coded, rows.kept, "item")
        present += ~gaps_in(item, coded, answers)
        known = answers.dropna()
        if known.empty or is_dates(known):
            fault = "is missing in every usable row" if known.empty else "holds dates"
            raise CRSError(f"The index's item `{item.text}` {fault}. Correct it, or leave it out.")
        if holds_text(known):
            item_scales = {**item_scales, item.text: _scores(data, item, known)}
            known = known.astype(object).map(item_scales[item.text]).astype(float)
        values = finite_numbers(f"The item `{item.text}`", known)
        columns[item.text] = pd.Series(values, index=known.index)
        scales = scales | item_scales
    table = pd.DataFrame(columns).reindex(positional.index)
    rows.drop(present < formula.min_items, "missing item")
    return table, scales


def _scores(data: pd.DataFrame, item: Expression, known: pd.Series) -> dict[str, float]:
    """0 and 1 for no and yes, or 1 to k for ordered levels."""
    levels = list(known.cat.remove_unused_categories().cat.categories)
    if yes := coding.coded_one(data, item, known) or coding.yes_among(levels):
        return {level: float(level == yes) for level in sorted(levels, key=lambda x: x == yes)}
    if scores := coding.ordered_scores(known, item.text):
        return scores
    raise CRSError(
        f"The index's item `{item.text}` has levels without an order: {listing(levels)}. Make it "
        f"an ordered categorical, or write a comparison such as {item.text} == {levels[0]!r}."
    )


def index_of(
    formula: Formula, items: pd.DataFrame, controls: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The mean of a row's turned and standardised items, with the controls' mean 0 and SD 1."""

    def centred(values: np.ndarray) -> tuple[np.ndarray, float]:
        known = controls & ~np.isnan(values)
        share = weights[known] / weights[known].sum()
        size = int(known.sum())
        gaps = values - share @ values[known]
        return gaps, np.sqrt(share @ gaps[known] ** 2 * size / (size - 1))

    if constant := [name for name, item in items[controls].items() if item.nunique() < 2]:
        raise CRSError(
            f"The index's item {listing(constant)} is constant among the usable controls, or "
            "missing in them, so it has no standard deviation to be measured in. Leave it out, "
            "and fit it alone."
        )
    scores = np.column_stack([np.divide(*centred(item)) for item in items.to_numpy().T])
    mean, deviation = centred(np.nanmean(scores * list(formula.items.values()), axis=1))
    if deviation < _CANCELLED:
        raise CRSError(
            f"The items of `{formula.outcome.text}` cancel each other among the controls. Check "
            "their minus signs: one turns an item for which lower is better."
        )
    return np.asarray(mean / deviation)
