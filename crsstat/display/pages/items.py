"""The items of an index, for the summary and the brief."""

from __future__ import annotations

import math

from crsstat.display import naming
from crsstat.display.document.formatting import Scale, fixed, p_value
from crsstat.display.document.table import Table
from crsstat.display.pages.conclusion import p_is
from crsstat.errors import listing
from crsstat.records import Findings, WaldTest


def item_tables(findings: Findings) -> list[Table]:
    """Each item's effects in its own units, or nothing if the outcome is no index."""
    if (items := findings.items) is None:
        return []
    groups = ["subgroup", "rest", "difference"] if findings.rules else ["overall"]
    rows = []
    for name, item_rows in items.table.groupby("term", sort=False):
        shown = item_rows.set_index("group").loc[groups]
        scale = Scale.of(shown["estimate"], shown["std_error"])
        # An error would invite reading off a p-value that ignores the search.
        cells = list(map(scale.number, shown["estimate"]))
        if items.joint is not None:
            cells = list(map(scale.estimate, shown["estimate"], shown["std_error"]))
            cells += map(p_value, shown.iloc[-1][["p_value", "p_adjusted"]])
        mark = " (-)" if name in findings.description.turned else ""
        rows.append([naming.label(findings.description, str(name)) + mark, *cells])
    tests = [] if items.joint is None else ["p", "Adj. p"]
    return [Table([f"Items, {items.rows}", *map(str.capitalize, groups), *tests], rows)]


def item_notes(findings: Findings) -> list[str]:
    """How to read that table, and the joint test."""
    if (items := findings.items) is None:
        return []
    sentences = ["Each item is in its own units, and a yes/no item in probability."]
    if findings.description.turned:
        sentences.append("Those marked (-) are turned in the index, and not in their own rows.")
    if items.joint is None:
        sentences.append(
            "These rows chose the rules, so the items' differences are overstated and have no "
            "tests. A fit with test rows gives them."
        )
    else:
        tested = "difference" if findings.rules else "effect"
        sentences.append(
            f"Standard errors are in parentheses. p is for the {tested}, and Adj. p allows for all "
            f"items (Romano-Wolf). Joint test of no {tested} in any item: {_joint(items.joint)}."
        )
        if findings.joint is not None:
            sentences.append("These tests do not allow for the family's other members.")
    if items.rough:
        names = listing([naming.label(findings.description, name) for name in items.rough])
        sentences.append(f"Few cases, or a few extreme ones, make the figures rough for {names}.")
    return [" ".join(sentences)]


def _joint(test: WaldTest) -> str:
    if math.isnan(test.p_value):
        return "not possible, as a group or a block has too few rows or clusters"
    name = f"chi2({test.df})" if math.isinf(test.df_resid) else f"F({test.df}, {test.df_resid:.1f})"
    return f"{name} = {fixed(test.statistic, 2)}, {p_is(test.p_value)}"
