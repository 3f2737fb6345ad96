"""Censored durations as ordinary outcomes.

A row's pseudo-outcome has the mean that its uncensored outcome would have, if either the hazard
of the event or that of censoring is right. Each hazard is a group's own baseline times the row's
relative risk. With equal risks, the pseudo-outcomes' mean and spread are the Kaplan-Meier
estimate and Greenwood's error.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from crsstat.nuisance.positivity import RELATIVE_FLOOR

# Rows whose log risks round to the same step share a curve, so no table of rows by times is needed.
_RISK_STEP = 0.2


@dataclass(frozen=True)
class FollowUp:
    """Durations cut off at the `horizon`, with each row's log relative risk of either ending."""

    time: np.ndarray
    event: np.ndarray
    horizon: float
    weights: np.ndarray
    event_risk: np.ndarray
    censoring_risk: np.ndarray

    @classmethod
    def until(
        cls, horizon: float, time: np.ndarray, event: np.ndarray, weights: np.ndarray
    ) -> FollowUp:
        """Cut the durations off, and give every row the same risks."""
        equal = np.zeros(len(time))
        cut = np.minimum(time, horizon), event & (time <= horizon)
        return cls(*cut, horizon, weights, equal, equal)

    def __getitem__(self, rows: np.ndarray) -> FollowUp:
        names = ("time", "event", "weights", "event_risk", "censoring_risk")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @property
    def censored(self) -> np.ndarray:
        """Who was lost before the horizon."""
        return np.asarray(~self.event & (self.time < self.horizon))

    @property
    def reaches_horizon(self) -> bool:
        """Whether the rows' curve is known all the way: the last of them was not lost."""
        return bool(len(self.time)) and not self.censored[self.time == self.time.max()].any()

    @cached_property
    def _grid(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.time, return_inverse=True)

    @property
    def times(self) -> np.ndarray:
        """The distinct times, in order."""
        return self._grid[0]

    def untied(self, rng: np.random.Generator) -> np.ndarray:
        """Times in the same order but without ties: events first, then the lost, then the rest."""
        turn = np.select([self.event, self.censored], [0, 1], 2)
        return np.asarray(3 * self._grid[1] + turn + rng.random(len(turn)))

    def _totals(self, classes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weight that ends at each time, in a row for each class."""
        shape = classes.max() + 1, len(self.times)
        cells = classes * shape[1] + self._grid[1]
        return np.bincount(cells, weights, shape[0] * shape[1]).reshape(shape)

    def _curves(self, log_risk: np.ndarray, censoring: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each class of risk's chance of being spared through each time; each row's class.

        The curves are exp(−risk × Λ(t)), as (classes, times). Each step of Λ makes the expected
        number of endings the observed one, so equal risks give Kaplan and Meier's (1958) curve.
        """
        steps, classes = np.unique(np.round(log_risk / _RISK_STEP), return_inverse=True)
        risk = np.exp(steps * _RISK_STEP)[:, None]
        ending = self._totals(classes, self.weights * (self.censored if censoring else self.event))
        exposed = _from_each_on(self._totals(classes, self.weights))
        if censoring:
            # At a tie the event comes first, so that row can no longer be lost.
            exposed = np.maximum(exposed - self._totals(classes, self.weights * self.event), 0)
        some = ending.any(axis=0)
        exposed = exposed[:, some]
        ended = ending.sum(axis=0)[some]
        share = np.minimum(ended / exposed.sum(axis=0), 1 - 1e-14)
        baseline = -np.log1p(-share) * exposed.sum(axis=0) / (risk * exposed).sum(axis=0)
        # With many ties, Newton's method is needed to expect just as many endings as were seen.
        for _ in range(3 * (len(steps) > 1)):
            spared = exposed * np.exp(-risk * baseline)
            short = ended - (exposed - spared).sum(axis=0)
            baseline += np.maximum(short, 0) / np.maximum((risk * spared).sum(axis=0), 1e-12)
        hazard = np.zeros(len(self.times))
        hazard[some] = baseline
        return np.exp(-risk * hazard.cumsum()), classes

    @cached_property
    def followed(self) -> np.ndarray:
        """The Kaplan-Meier chance of not being lost through each time."""
        return np.asarray(self._curves(0 * self.time, censoring=True)[0][0])

    @cached_property
    def _inverse_chances(self) -> tuple[np.ndarray, np.ndarray]:
        """One over each class's chance of being followed until each time; each row's class."""
        curves, classes = self._curves(self.censoring_risk, censoring=True)
        curves = np.maximum(curves, RELATIVE_FLOOR * self.followed)
        return np.column_stack([np.ones(len(curves)), 1 / curves[:, :-1]]), classes

    def chance_followed(self) -> np.ndarray:
        """Each row's chance of not being lost before the last time."""
        inverse, classes = self._inverse_chances
        return np.asarray(1 / inverse[classes, -1])

    def pseudo_outcomes(self, chance: bool) -> np.ndarray:
        """Stand-ins for the time up to the horizon or, with `chance`, for having no event by it.

        With G(t) the chance of being followed until t, Q(t) the expected outcome of a row that has
        come through t, and T the row's last time, the (n,) values are

        Y / G(T) − Σ Q(t) Δ(1 / G(t)), summed over the times t < T.

        Y is the outcome, or Q(T) if it is censored. This is the doubly robust transformation of
        Rubin and van der Laan (2007).
        """
        spared, event_classes = self._curves(self.event_risk, censoring=False)
        inverse, classes = self._inverse_chances
        times, place = self._grid
        # What a row can expect once it has come through each time.
        ahead = (
            spared[:, -1:] if chance else _from_each_on(spared * np.diff([*times, self.horizon]))
        )
        expected = ahead / np.maximum(spared, 1e-300) + (0 if chance else times)
        known = 1.0 * ~self.event if chance else self.time
        values = np.where(self.censored, expected[event_classes, place], known)
        values = values * inverse[classes, place]
        rises = np.diff(inverse)
        for number, curve in enumerate(expected):
            rows = event_classes == number
            present, among = np.unique(classes[rows], return_inverse=True)
            owed = np.pad((curve[:-1] * rises[present]).cumsum(axis=1), ((0, 0), (1, 0)))
            values[rows] -= owed[among, place[rows]]
        return np.asarray(values)

    def survival(self, weights: np.ndarray) -> np.ndarray:
        """The weighted Kaplan-Meier curve, in which the rows that stay stand for the lost.

        S(t) = Π (1 − events / at risk) over the `times` up to t, where a row counts by its weight
        over its chance of being followed (Robins and Rotnitzky 1992).
        """
        inverse, classes = self._inverse_chances
        events = (inverse * self._totals(classes, weights * self.event)).sum(axis=0)
        exposed = (inverse * _from_each_on(self._totals(classes, weights))).sum(axis=0)
        return np.asarray(np.cumprod(1 - events / exposed))


def _from_each_on(table: np.ndarray) -> np.ndarray:
    return table[:, ::-1].cumsum(axis=1)[:, ::-1]
