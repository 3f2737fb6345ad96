"""Numbers as a reader wants them: rounded to the precision that the data support."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

MISSING = "n/a"
STARS = (0.05, 0.01, 0.001)
_LARGE_UNITS = {6: "million", 9: "billion", 12: "trillion"}


def fixed(value: float, decimals: int = 3) -> str:
    """Round a number, with thousands separators and no negative zero.

    >>> fixed(1234.5, 1), fixed(-0.0001), fixed(float("nan"))
    ('1,234.5', '0.000', 'n/a')
    """
    if math.isnan(value):
        return MISSING
    if decimals < 0 and math.isfinite(value):
        value = round(value, decimals)
    return f"{value:z,.{max(decimals, 0)}f}" if abs(value) < 1e15 else f"{value:.2e}"


def percent(share: float, decimals: int = 1) -> str:
    """Write a share, never rounding a few people to 0% or nearly all to 100%.

    >>> percent(0.256), percent(0.0001), percent(0.999, 0)
    ('25.6%', '<0.1%', '>99%')
    """
    if math.isnan(share):
        return MISSING
    step = 10.0**-decimals
    if 0 < 100 * share <= step / 2:
        return f"<{fixed(step, decimals)}%"
    if 0 < 100 * (1 - share) <= step / 2:
        return f">{fixed(100 - step, decimals)}%"
    return f"{fixed(100 * share, decimals)}%"


def p_value(p: float) -> str:
    """Write a p-value to three decimals, or as '<0.001' or '>0.999'."""
    if p < 0.001:
        return "<0.001"
    return ">0.999" if p >= 0.9995 else fixed(p)


def statistic(value: float) -> str:
    """Write a z or t statistic."""
    return f"{value:.1e}" if abs(value) >= 1e4 else fixed(value, 2)


def confidence(alpha: float) -> str:
    """Write the level of an interval: '95%' for an alpha of 0.05."""
    return f"{100 * (1 - alpha):.10g}%"


def stars(p: float, levels: Sequence[float] = STARS) -> str:
    """Give one star for each level that the p-value is below."""
    return "*" * sum(bool(p < level) for level in levels)


def star_legend(levels: Sequence[float] = STARS) -> str:
    """State what the stars mean.

    >>> star_legend()
    'Stars: * p < 0.05, ** p < 0.01, *** p < 0.001.'
    """
    ranked = enumerate(sorted(levels, reverse=True), 1)
    return "Stars: " + ", ".join(f"{'*' * rank} p < {level:g}" for rank, level in ranked) + "."


@dataclass(frozen=True)
class Scale:
    """One rounding for a family of estimates, so that they line up and compare at a glance.

    Examples
    --------
    >>> Scale.of([0.172], [0.021]).estimate(0.172, 0.021)
    '0.172 (0.021)'
    >>> scale = Scale.of([2.5e9], [3e8])
    >>> scale.interval(1.9e9, 3.1e9), scale.words(2.5e9)
    ('[1.90e9, 3.10e9]', '2.50 billion')
    """

    decimals: int = 3
    exponent: int = 0

    @classmethod
    def of(cls, estimates: Iterable[float], errors: Iterable[float] = (), digits: int = 3) -> Scale:
        """Choose the rounding from the standard errors, or else from the estimates.

        Numbers of ordinary size get `digits` decimals. Others get as many as show the
        typical error, and a power of ten when they would be very long.
        """
        sizes = [abs(x) for x in estimates if math.isfinite(x) and x]
        top = max(sizes, default=0.0)
        # An error that is only rounding noise says nothing of the precision to show.
        spreads = [x for x in errors if math.isfinite(x) and x > top * 1e-9] or sizes
        if not spreads:
            return cls(digits)
        typical = statistics.median_low(spreads)
        top = max(top, typical)
        exponent = 0
        if not 1e-3 <= top < 1e6:
            exponent = math.floor(math.log10(top))
            # Large numbers go in millions, billions and so on.
            exponent -= exponent % 3 if top > 1 else 0
            typical /= 10.0**exponent
        order = math.floor(math.log10(typical))
        if exponent:
            return cls(min(max(0, digits - 2 - order, -order), digits + 3), exponent)
        if typical < 0.002:
            return cls(min(max(digits, 1 - order), digits + 4))
        return cls(digits if order < 1 else max(0, digits - 1 - order))

    @classmethod
    def by_error(cls, estimates: Iterable[float], errors: Iterable[float]) -> Scale:
        """Round to the largest power of ten that is within a third of the typical error.

        >>> [Scale.by_error([12345.678], [error]).words(12345.678) for error in (0.5, 8, 900)]
        ['12,345.7', '12,346', '12,300']
        """
        sizes = [abs(x) for x in estimates if math.isfinite(x)]
        spreads = [x for x in errors if math.isfinite(x) and x > max(sizes, default=0) * 1e-9]
        usual = cls.of(sizes, spreads)
        if not spreads:
            return usual
        step = math.floor(math.log10(statistics.median_low(spreads) / 3))
        return cls(usual.exponent - step, usual.exponent)

    def finer(self) -> Scale:
        """The same with one more digit."""
        return Scale(self.decimals + 1, self.exponent)

    def rounded(self, value: float) -> float:
        """The number that is printed."""
        return round(float(value), self.decimals - self.exponent)

    def number(self, value: float) -> str:
        """One number for a table."""
        if not self.exponent or not math.isfinite(value):
            return fixed(value, self.decimals)
        return f"{fixed(value / 10.0**self.exponent, self.decimals)}e{self.exponent}"

    def words(self, value: float) -> str:
        """One number for a sentence, without an exponent where that can be avoided."""
        if self.exponent in _LARGE_UNITS and math.isfinite(value):
            return f"{self.number(value).partition('e')[0]} {_LARGE_UNITS[self.exponent]}"
        if -9 <= self.exponent < 0:
            return fixed(value, self.decimals - self.exponent)
        return self.number(value)

    def estimate(self, value: float, error: float) -> str:
        """An estimate with its standard error in parentheses."""
        return MISSING if math.isnan(value) else f"{self.number(value)} ({self.number(error)})"

    def span(self, low: float, high: float) -> str:
        """An interval for a sentence."""
        if math.isinf(low) and math.isinf(high):
            return "unbounded"
        return f"{self.words(low)} to {self.words(high)}"

    def interval(self, low: float, high: float) -> str:
        """An interval in brackets."""
        if math.isnan(low) or math.isnan(high):
            return MISSING
        return f"[{self.number(low)}, {self.number(high)}]"
