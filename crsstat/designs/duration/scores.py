"""Effects on a duration, from pseudo-outcomes that allow for censoring."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from crsstat.designs.duration.censoring import FollowUp
from crsstat.errors import Note, count
from crsstat.inference.arms import FEW_EVENTS, Arms
from crsstat.inference.cautions import no_effect, on_thin_group, too_narrow
from crsstat.inference.estimates import Estimate, groups_of, weighted_sum
from crsstat.inference.scores import Parts, Scores, tabulate_parts
from crsstat.records import Breakdown

_REMEMBERED = 4


def pseudo_outcomes(follow_up: FollowUp, cells: np.ndarray, as_chance: bool) -> np.ndarray:
    """Each row's pseudo-outcome, from the baseline hazards of its cell."""
    values = np.empty(len(cells))
    for cell in np.unique(cells):
        values[cells == cell] = follow_up[cells == cell].pseudo_outcomes(as_chance)
    return values


def few_endings(by_arm: Sequence[FollowUp], as_chance: bool) -> Iterator[str]:
    """In words, each way of ending that is too rare in some arm for an interval to hold."""
    sizes = {"an event": [arm.event.sum() for arm in by_arm]}
    if as_chance:
        sizes["no event by the horizon"] = [(~arm.event & ~arm.censored).sum() for arm in by_arm]
    for ending, rows in sizes.items():
        if (fewest := int(min(rows))) < FEW_EVENTS:
            yield (
                f"only {count(fewest, 'row')} with {ending}" if fewest else f"no row with {ending}"
            )


@dataclass(frozen=True, kw_only=True)
class Survivors(Scores):
    """The doubly robust difference in min(T, h) or, `as_chance`, in 1{T > h}, for a horizon h.

    The outcomes of the `arms` are Rubin and van der Laan's (2007) pseudo-outcomes. A group's
    estimate makes them afresh, from its own baseline hazards in each arm.
    """

    follow_up: FollowUp
    as_chance: bool
    _recent: dict[bytes, Arms] = field(default_factory=dict, init=False, repr=False)

    def arms_for(self, selected: np.ndarray) -> Arms:
        has_overlap = self.arms.has_overlap
        # A table asks for the same division many times, from either side.
        sides = np.where(has_overlap, selected ^ selected[has_overlap.argmax()], 2)
        if not (sides == 1).any():
            return self.arms
        if (key := sides.astype(np.int8).tobytes()) not in self._recent:
            if len(self._recent) >= _REMEMBERED:
                self._recent.clear()
            outcome = pseudo_outcomes(self.follow_up, 2 * sides + self.arms.arm, self.as_chance)
            self._recent[key] = replace(self.arms, outcome=outcome)
        return self._recent[key]

    def _by_arm(self, selected: np.ndarray) -> list[np.ndarray]:
        members = selected & self.arms.has_overlap
        return [members & (self.arms.arm == arm) for arm in range(self.arms.n_arms)]

    def blind_spot(self, selected: np.ndarray) -> str:
        by_arm = [self.follow_up[rows] for rows in self._by_arm(selected) if rows.any()]
        if all(follow_up.reaches_horizon for follow_up in by_arm):
            return ""
        return "nobody in one of its arms was followed to the horizon. Choose an earlier one"

    def effect(self, selected: np.ndarray) -> Estimate:
        estimate = super().effect(selected)
        if self.blind_spot(selected):
            return replace(estimate, value=np.nan, raw_difference=np.nan)
        return estimate

    def cautions(self, selected: np.ndarray, name: str, row: str) -> Iterator[Note]:
        if reason := self.blind_spot(selected):
            yield no_effect(name, reason)
            return
        # Pseudo-outcomes are skewed by design. What counts is the number of events.
        flat = replace(self.arms, outcome=np.zeros(len(selected)))
        yield from on_thin_group(flat, selected, name, row)
        if all(map(np.any, by_arm := self._by_arm(selected))):
            for reason in few_endings([self.follow_up[rows] for rows in by_arm], self.as_chance):
                yield too_narrow(name, f"one arm has {reason}")

    def parts(self, selected: np.ndarray) -> Parts:
        levels: Parts = {"treated": {}, "control": {}}
        for name, rows in groups_of(selected).items():
            effect = self.effect(rows)
            control = self.untreated_mean(rows) if np.isfinite(effect.value) else effect
            levels["treated"][name] = weighted_sum([1, 1], [control, effect])
            levels["control"][name] = control
        return levels

    def breakdown(self, parts: Parts, alpha: float) -> Breakdown:
        title = "Chance of no event" if self.as_chance else "Restricted mean time"
        note = "Treated and Control are what a group would have if all of it were in that arm."
        return tabulate_parts(title, {"treated": "Treated", "control": "Control"}, parts, note)

    def row_values(self, selected: np.ndarray) -> dict[str, np.ndarray]:
        columns = {".pseudo_outcome": self.arms_for(selected).outcome}
        columns |= super().row_values(selected)
        for side in filter(self.blind_spot, (selected, ~selected)):
            columns[".score"][side] = np.nan
        return columns

    def curves(self, selected: np.ndarray) -> list[pd.Series]:
        """The selected rows' chance of no event over time, under control and under treatment."""
        curves = []
        for rows in self._by_arm(selected):
            follow_up = self.follow_up[rows]
            chances = follow_up.survival(self.arms.balancing[rows]) if rows.any() else np.empty(0)
            curves.append(pd.Series(chances, index=follow_up.times, dtype=float))
        return curves
