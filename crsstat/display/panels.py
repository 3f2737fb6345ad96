"""A fit's effects, grouped by the rows that they come from, for `etable` and the plot."""

from __future__ import annotations

import math
from dataclasses import dataclass

import pandas as pd
from scipy.special import ndtr

from crsstat.display import naming
from crsstat.display.document import formatting
from crsstat.inference.verdict import all_rows_confirm, is_confirmed
from crsstat.records import Findings

_SIDES = ["subgroup", "rest", "difference"]


@dataclass(frozen=True)
class Panel:
    """Some effects, with the words for their rows. If `adjusted`, they allow for the search."""

    rows: str
    effects: pd.DataFrame
    adjusted: bool = False

    @property
    def title(self) -> str:
        """Where the figures come from."""
        return f"{self.rows}, allowing for the search" if self.adjusted else self.rows


def panels(findings: Findings) -> list[Panel]:
    """The subgroup against the rest, on each set of rows that judges it, and then everyone."""
    rows = naming.rows(findings)
    whole = findings.all_rows
    listed = []
    if findings.rules:
        adjusted = findings.search_test is not None
        listed.append(Panel(rows, findings.effects.loc[_SIDES], adjusted))
    if whole is None:
        return [*listed, Panel(rows, findings.effects.loc[["overall"]])]
    # Beside the test rows' confirmation, a cautious test that falls short says nothing more.
    if whole.rules and (all_rows_confirm(findings) or not is_confirmed(findings)):
        listed.append(Panel("all rows", whole.effects.loc[_SIDES], True))
    return [*listed, Panel("all rows", whole.effects.loc[["overall"]])]


def error_fits_stars(row: pd.Series) -> bool:
    """Whether the standard error would earn the stars that the row's own statistic does.

    It need not with an instrument, whose tests hold however weak it is.
    """
    if not row["std_error"] > 0 or math.isnan(row["statistic"]):
        return True
    statistic = row["statistic"]
    implied = row["estimate"] / row["std_error"]
    return formatting.stars(2 * ndtr(-abs(statistic))) == formatting.stars(2 * ndtr(-abs(implied)))
