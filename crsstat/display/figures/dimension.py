"""A covariate as one axis of a figure: where its rows sit, and what a rule takes of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crsstat.columns import column_of, is_dates, is_levels, plain
from crsstat.display.figures import style
from crsstat.rules import Condition

if TYPE_CHECKING:
    from matplotlib.axis import Axis

Span = tuple[float, float]
_MOST_SLOTS = 15


class Dimension:
    """Levels and few-valued numbers get a slot each; other numbers and dates get a scale.

    Missing values get a slot of their own at the far end. `conditions` are all those on
    the column, so that levels which no rule tells apart can share a slot.
    """

    def __init__(self, frame: pd.DataFrame, name: str, conditions: Sequence[Condition]) -> None:
        self.column = column_of(frame, name)
        self.name = name
        self.missing = self.column.isna().to_numpy()
        self.slots: list[str] = []
        few = self.column.nunique() <= (1 if is_dates(self.column) else _MOST_SLOTS)
        if is_levels(self.column) or few:
            self.places = self._slot_places(conditions)
            self.low = -0.5
            self.high = len(self.slots) - 0.5
            missing_width = 1.0
            self.widths = np.ones(len(frame))
        else:
            self.places = self._numbers(self.column.to_numpy())
            finite = self.places[np.isfinite(self.places)]
            margin = 0.03 * np.ptp(finite)
            self.low = finite.min() - margin
            self.high = finite.max() + margin
            missing_width = 0.14 * (self.high - self.low)
            self.widths = np.where(self.missing, missing_width, 0.0)
        self.end = self.high + missing_width * self.missing.any()
        self.places = np.where(self.missing, self.high + missing_width / 2, self.places)

    def scattered(self, random: np.random.Generator) -> np.ndarray:
        """Each row's place, spread within its slot."""
        return self.places + self.widths * random.uniform(-0.36, 0.36, len(self.places))

    def spans(self, conditions: Sequence[Condition]) -> list[Span]:
        """The stretches of the axis where all these conditions hold."""
        if not conditions:
            return [(self.low, self.end)]
        passing = self._passing(conditions)
        spans = [] if self.slots else self._scale_spans(conditions, passing)
        if self.slots:
            spans = [(p - 0.5, p + 0.5) for p in np.unique(self.places[passing & ~self.missing])]
        if (passing & self.missing).any():
            spans.append((self.high, self.end))
        joined: list[Span] = []
        for low, high in spans:
            joined.append((joined.pop()[0] if joined and joined[-1][1] >= low else low, high))
        return joined

    def mark(self, axis: Axis, label: str) -> None:
        """Put the ticks and the name on a matplotlib axis."""
        from matplotlib import dates, ticker

        if self.slots:
            every = -(-len(self.slots) // (_MOST_SLOTS + 5))
            ticks = list(np.arange(0.0, len(self.slots), every))
            names = self.slots[::every]
        elif is_dates(self.column):
            first, last = dates.num2date([self.low, self.high])
            ticks = list(dates.AutoDateLocator(minticks=3, maxticks=7).tick_values(first, last))
            form = "%Y-%m-%d" if self.high - self.low > 5 else "%Y-%m-%d %H:%M"
            names = [date.strftime(form) for date in dates.num2date(ticks)]
        else:
            ticks = list(
                ticker.MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(self.low, self.high)
            )
            # Years and other four-digit numbers read better without a separator.
            form = "z,.12g" if max(map(abs, ticks)) >= 1e4 else "z.10g"
            names = [
                format(round(tick, 12) if self.high - self.low > 1e-6 else tick, form)
                for tick in ticks
            ]
        marks = [(t, n) for t, n in zip(ticks, names, strict=True) if self.low <= t <= self.high]
        if self.missing.any():
            marks.append(((self.high + self.end) / 2, "missing"))
        shown = [name for _, name in marks]
        room = min(max(18, max(map(len, shown)) // 2 + 4), 40)
        crowded = axis.axes.xaxis is axis and len(shown) * (max(map(len, shown)) + 1) > 64
        slant: dict[str, Any] = (
            {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        )
        axis.set_ticks([t for t, _ in marks], [style.literal(n, room) for n in shown], **slant)
        axis.set_label_text(style.literal(label, 40))

    def _passing(self, conditions: Sequence[Condition]) -> np.ndarray:
        frame = self.column.to_frame(self.name)
        return np.logical_and.reduce([condition.mask(frame) for condition in conditions])

    def _slot_places(self, conditions: Sequence[Condition]) -> np.ndarray:
        codes, values = pd.factorize(self.column, sort=True)
        self.slots = [str(plain(value)) for value in values]
        if (
            len(values) > _MOST_SLOTS
            and not self.column.cat.ordered
            and all(c.op not in ("<", "<=", ">", ">=") for c in conditions)
        ):
            named = {value for condition in conditions for value in condition.values}
            commonest = np.argsort(-np.bincount(codes[codes >= 0]), kind="stable")
            ranked = sorted(commonest, key=lambda code: values[code] not in named)
            separate = sorted(ranked[: max(len(named), _MOST_SLOTS - 5)])
            slot_of = np.full(len(values), len(separate))
            slot_of[separate] = np.arange(len(separate))
            self.slots = [self.slots[code] for code in separate] + ["(all others)"] * (
                len(separate) < len(values)
            )
            codes = slot_of[codes]
        return codes.astype(float)

    def _numbers(self, values: np.ndarray) -> np.ndarray:
        from matplotlib import dates

        if is_dates(self.column):
            return np.asarray(dates.date2num(values.astype("datetime64[us]")), dtype=float)
        return values.astype(float)

    def _scale_spans(self, conditions: Sequence[Condition], passing: np.ndarray) -> list[Span]:
        if any(condition.op in ("==", "in", "is missing") for condition in conditions):
            sliver = 0.004 * (self.high - self.low)
            return [
                (p - sliver, p + sliver) for p in np.unique(self.places[passing & ~self.missing])
            ]
        low = self.low
        high = self.high
        for condition in conditions:
            if condition.op[0] in "<>":
                cut = float(self._numbers(np.array([condition.value]))[0])
                low, high = (max(low, cut), high) if ">" in condition.op else (low, min(high, cut))
        return [(low, high)] if low < high else []
