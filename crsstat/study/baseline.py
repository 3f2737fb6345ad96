"""Reading each unit's covariates from its first period, in data that have several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from crsstat.errors import NewDataWarning, count, listing, warn
from crsstat.study import row_arguments


@dataclass(frozen=True)
class Baseline:
    """Where long data hold a unit's covariates: in the `first` period. The `varying` change."""

    unit: str
    period: str
    first: str
    varying: tuple[str, ...] = ()

    def rows_of(self, data: pd.DataFrame, read: Sequence[str], is_new: bool) -> pd.DataFrame:
        """The data with each row replaced by its unit's first, if that matters to what is `read`.

        Without the unit and the period, the rows are taken to hold baseline values already.
        """
        changing = [name for name in read if name in self.varying]
        if self.unit not in data or self.period not in data or data.empty:
            return data
        units = panel_ids(data, self.unit)
        periods = panel_ids(data, self.period)
        codes = units.cat.codes.to_numpy()
        places = np.arange(len(data))
        is_first = (periods.astype(str) == self.first).to_numpy()
        order = np.lexsort((periods.cat.codes, periods.isna(), ~is_first))
        distinct, firsts = np.unique(codes[order], return_index=True)
        source = np.where(codes < 0, places, order[firsts][np.searchsorted(distinct, codes)])
        if is_new and changing and (late := int((~is_first[source]).sum())):
            warn(
                f"The fit read {listing(changing)} in {self.period} {self.first}, which the units "
                f"of {count(late, 'row')} lack. Their earliest values are used, and should date "
                "from before treatment.",
                NewDataWarning,
            )
        return data.iloc[source].set_axis(data.index)


def panel_ids(data: pd.DataFrame, name: str) -> pd.Series:
    """The column of units or of periods, as levels."""
    return row_arguments.read_ids("panel", name, data).cat.remove_unused_categories()
