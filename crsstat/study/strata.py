"""A survey's sampling strata, within each of which the primary units were drawn."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import bdtr

from crsstat.errors import CRSError, DesignWarning, Note, PrecisionWarning, count, listing
from crsstat.study import row_arguments

# Labels that keep their arm across strata are no accident if its chance is below this.
_BY_CHANCE = 1e-4
# Rows may stray from their label's arm this share as often as they would by chance.
_STRAYS = 0.2
# Fewer labels in an arm are likelier to number the units of each stratum than to be all there are.
_LEAST_PER_ARM = 5


@dataclass(frozen=True)
class Strata:
    """Each row's stratum in `codes`, and how many units were `drawn` in each stratum.

    Any rows are a domain of the whole survey. So `drawn` also counts the units that hold none of
    them: those outside a subgroup, those that train, and those whose rows were all dropped.
    `is_split` marks one side of a split, whose units are too few for a survey's usual errors.
    `spanning` counts the clusters' labels that occur in several strata and keep to one arm.
    Those clusters are kept whole if the strata are `merged`, and are cut up if not.
    """

    codes: np.ndarray
    drawn: np.ndarray
    name: str
    labels: tuple[str, ...]
    is_split: bool = False
    spanning: int = 0
    merged: bool = False

    def among(self, rows: np.ndarray) -> Strata:
        """The same survey, for the marked rows."""
        return replace(self, codes=self.codes[rows])

    def of_units(self, units: np.ndarray | None) -> Strata:
        """The same with a code for each of the rows' units."""
        if units is None:
            return self
        homes = np.zeros(units.max() + 1, dtype=int)
        homes[units] = self.codes
        return replace(self, codes=homes)

    def centred(self, totals: np.ndarray) -> np.ndarray:
        """Units' totals, changed so that their squares add up to Σ n/(n − 1) Σ (total − mean)².

        Absent units have totals of zero and no entry. Taking out only a part of the others' mean
        gives the same sum. A stratum's only unit is measured from zero, the mean of all units.
        """
        drawn = self.drawn[self.codes]
        present = np.bincount(self.codes)[self.codes]
        part = np.where(drawn > 1, 1 - np.sqrt(1 - present / drawn), 0)
        means = np.bincount(self.codes, totals)[self.codes] / present
        return np.asarray((totals - part * means) * np.sqrt(drawn / np.maximum(drawn - 1, 1)))

    def freedom(self, used: np.ndarray) -> float:
        """Units less strata, in the strata of the `used` units, but fewer than those units."""
        counted = (self.drawn[np.unique(self.codes[used])] - 1).sum()
        return float(max(min(counted, used.sum() - 1), 1))

    def in_words(self, cluster: str | None) -> str:
        """The end of the sentence "Standard errors are ..."."""
        drawn = self.drawn[np.unique(self.codes)]
        units = "each a row" if cluster is None else cluster
        return (
            f"those of a survey that drew {count(int(drawn.sum()), 'unit')} ({units}) within "
            f"{len(drawn):,} {'strata' if len(drawn) > 1 else 'stratum'} ({self.name}). The arms "
            "are not compared within strata: if treatment was assigned within them, they are "
            "blocks="
        )

    def warnings(self) -> Iterator[Note]:
        """Clusters that span strata, and strata whose variance cannot be estimated from within."""
        if self.spanning:
            yield self._on_spanning()
        if lonely := [self.labels[h] for h in np.unique(self.codes) if self.drawn[h] == 1]:
            which = "stratum has" if len(lonely) == 1 else "strata have"
            yield PrecisionWarning.note(
                f"{len(lonely):,} {which} only one primary unit ({self.name}: "
                f"{listing(lonely, 4)}). Such a unit is compared with the mean of all units, as by "
                'survey.lonely.psu = "adjust" in R, which tends to widen the intervals. To avoid '
                "that, merge its stratum with a similar one.",
                plain="",
            )

    def _on_spanning(self) -> Note:
        cause = (
            f"{self.spanning:,} labels of cluster= occur in several strata ({self.name}), and each "
            "keeps to one arm in all of them."
        )
        if self.merged:
            return DesignWarning.note(
                f"{cause} They seem to have been assigned whole, so they are kept whole, and the "
                "strata that they span count as one. If so, leave out strata=. If they are "
                "different units in each stratum, give them ids that differ.",
                plain="",
            )
        return DesignWarning.note(
            f"{cause} They count as different units in each stratum. If they are the same units, "
            "the errors are too small: leave out strata=. If not, give them ids that differ.",
            plain="Groups that were assigned whole may have been counted more than once, which "
            "would make the intervals too narrow.",
        )


def survey_units(
    strata: pd.Series, clusters: pd.Series | None, arms: np.ndarray
) -> tuple[pd.Series | None, Strata]:
    """Each row's primary unit, and the strata. The `arms` are -1 where they do not count.

    Surveys often number the units 1, 2 in each stratum, so a label is a new unit in each. But
    labels that keep their arm across strata are clusters that were assigned whole.
    """
    if clusters is None:
        return None, _counted(strata, None)
    spanning, merged = _spanning(strata, clusters, arms)
    if merged:
        strata = _merged(strata, clusters)
    codes = row_arguments.combined_codes([strata, clusters])
    units = pd.Series(codes).where(strata.notna() & clusters.notna())
    return units, replace(_counted(strata, units), spanning=spanning, merged=merged)


def _spanning(strata: pd.Series, clusters: pd.Series, arms: np.ndarray) -> tuple[int, bool]:
    """How many labels keep their arm across strata, and whether they are surely the same units."""
    rows = pd.DataFrame({"stratum": strata, "label": clusters.cat.codes, "arm": arms})[arms >= 0]
    # A piece is a label in one stratum. Each goes by its commonest arm, as a few rows may stray.
    pieces = rows.value_counts().reset_index().drop_duplicates(["stratum", "label"])
    label_arms = rows[["label", "arm"]].value_counts().reset_index().drop_duplicates("label")
    label_arms = label_arms.set_index("label")["arm"].sort_index()
    labels_in_arm = label_arms.value_counts()
    minority = 1 - rows["arm"].value_counts(normalize=True).max()
    strays = (rows["arm"] != rows["label"].map(label_arms)).mean()
    stray_pieces = (pieces["arm"] != pieces["label"].map(label_arms)).sum()
    chance = bdtr(stray_pieces, len(pieces) - len(label_arms), minority)
    if strays > _STRAYS * minority or labels_in_arm.max() < 2 or not chance < _BY_CHANCE:
        return 0, False
    # Units may also have been numbered by their arm, afresh in each stratum.
    is_sorted = (label_arms.diff() != 0).sum() == len(labels_in_arm)
    is_in_turn = not label_arms.diff(len(labels_in_arm)).any()
    is_certain = not (is_sorted or is_in_turn) and labels_in_arm.min() >= _LEAST_PER_ARM
    return int((pieces["label"].value_counts() > 1).sum()), bool(is_certain)


def _merged(strata: pd.Series, clusters: pd.Series) -> pd.Series:
    """The strata, with those that share a cluster under the label of the first."""
    homes, labels = pd.factorize(strata)
    units = clusters.cat.codes.to_numpy(int)
    known = (homes >= 0) & (units >= 0)
    shape = len(labels), units.max() + 1
    holds = coo_array((np.ones(known.sum()), (homes[known], units[known])), shape).tocsr()
    groups = connected_components(holds @ holds.T)[1]
    firsts = np.unique(groups, return_index=True)[1]
    merged = pd.Series(np.asarray(labels)[firsts[groups]][homes], name=strata.name)
    return merged.where(homes >= 0)


def read_strata(given: Any, data: pd.DataFrame) -> pd.Series:
    """Each row's stratum, from a column, several columns or an array."""
    parts = row_arguments.several_columns("strata", given, data)
    ids = [row_arguments.read_ids("strata", part, data) for part in parts]
    name = " × ".join(str(row_arguments.source(part)) for part in parts)
    if len(ids) == 1:
        return ids[0].rename(name)
    labels = ids[0].astype(str).str.cat([column.astype(str) for column in ids[1:]], " × ")
    return labels.where(pd.concat(ids, axis=1).notna().all(axis=1)).rename(name)


def strata_columns(given: Any, data: pd.DataFrame) -> list[str]:
    """The columns of the data that hold the strata."""
    parts = row_arguments.several_columns("strata", given, data)
    return [name for part in parts for name in row_arguments.columns_behind("strata", part, data)]


def _counted(strata: pd.Series, units: pd.Series | None) -> Strata:
    """The strata of all rows of the data. Their units are counted before any row is dropped."""
    codes, labels = pd.factorize(strata)
    firsts = codes >= 0 if units is None else (units.notna() & ~units.duplicated()).to_numpy()
    drawn = np.bincount(codes[firsts], minlength=len(labels))
    if drawn.max() < 2:
        raise CRSError(
            f"Every stratum of strata= ({strata.name}) has only one primary unit, so no variance "
            "can be estimated within them. Give the primary units as cluster=, and the groups "
            "that they were drawn from as strata=."
        )
    return Strata(codes, drawn, str(strata.name), tuple(map(str, labels)))
