"""How Stata spells a test, whatever the precision of a number or the unit of a date."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import partial

import pandas as pd

from crsstat.columns import Value
from crsstat.errors import CRSError
from crsstat.rules.dialects import Dialect, needs_rounding
from crsstat.rules.periods import INSTANT, period_count
from crsstat.rules.stored import Stored


class Stata(Dialect):
    sees = "codes"
    _in_rule_units = {
        "leap millisecond": "cofC({})",
        "week": "dofw({})",
        "month": "dofm({})",
        "quarter": "dofq({})",
        "half-year": "dofh({})",
        "duration": "{} / 86400000",
    }
    _reserved = re.compile(
        r"byte|double|float|if|in|int|long|str(\d+|L)|using|with"
        r"|_(all|b|coef|cons|n|N|pi|pred|rc|se|skip|r_(b|ci|cri|crlb|crub|df|lb|p|se|ub|z|z_abs))"
    )

    def name(self, column: str) -> str:
        if not re.fullmatch(r"[^\W\d]\w{0,31}", column) or self._reserved.fullmatch(column):
            raise CRSError(
                f"{column!r} is not a legal Stata name. Give the column the name that it has "
                "in Stata before fitting."
            )
        return column

    def text(self, value: str) -> str:
        # Stata expands $ and ` even inside quotes, so such characters go in by number.
        pieces = re.findall(r"""[$`"\\\x00-\x1f]|[^$`"\\\x00-\x1f]+""", value) or [""]
        written = [
            f"char({ord(piece)})" if re.match(r"""[$`"\\\x00-\x1f]""", piece) else f'"{piece}"'
            for piece in pieces
        ]
        return written[0] if len(written) == 1 else f"({' + '.join(written)})"

    def missing(self, name: str, negated: bool) -> str:
        return f"!missing({name})" if negated else f"missing({name})"

    def among(self, name: str, values: list[str], negated: bool) -> str:
        # Not inlist(), which takes at most nine strings.
        op, joiner = ("!=", self.both) if negated else ("==", self.either)
        tests = joiner.join(f"{name} {op} {value}" for value in values)
        return tests if len(values) == 1 else f"({tests})"

    def compare_date(self, name: str, op: str, date: pd.Timestamp, stored: Stored) -> str:
        # The variable may count days (%td) or milliseconds (%tc). No day's number is this large.
        clock = f"cond(abs({name}) < 3e6, cofd({name}), {name})"
        day, seconds = (
            f"{date.month}, {date.day}, {date.year}",
            date.second + date.microsecond / 1e6,
        )
        test = f"{clock} {op} mdyhms({day}, {date.hour}, {date.minute}, {seconds:g})"
        # A period stands for its first day, so it passes by whether that day has come.
        last = date - INSTANT if op in ("<", ">=") else date
        side = "<=" if op in ("<", "<=") else ">"
        by_period = [
            (f"abs({name}) < {limit}", f"{name} {side} {period_count(last, unit)}")
            for unit, limit in stored.get("periods", {}).items()
            if limit
        ]
        return self.cases(by_period, test)

    def preparation(self, column: str, stored: Stored, is_date: bool) -> list[str]:
        """An expression cannot ask how a variable is stored, so the user must see to these."""
        if stored.get("categorical"):
            self.caution(
                f"{column!r} is a categorical, which Stata usually holds as codes with value "
                "labels. The fit does not know those codes, so the Stata code tests the labels. "
                "Run `decode` on the variable first, and `destring` if its labels are numbers, "
                "or fit from the path of the .dta file."
            )
        if is_date and 0 in stored.get("periods", {}).values():
            unit = next(iter(stored["periods"]))
            self.caution(
                f"Every date in {column!r} starts a {unit}, so Stata may count {unit}s there, "
                "whereas the code needs days (%td) or clock times (%tc). If so, convert the "
                f"variable with dof{unit[0]}() first, or fit from the path of the .dta file."
            )
        return []

    def variable(self, column: str, stored: Stored) -> str:
        if stored.get("padded"):
            return f"ustrtrim({self.name(column)})"
        # Stata imports other programs' durations as milliseconds too.
        unit = stored.get("unit", "duration" if stored.get("duration") else "")
        return self._in_rule_units.get(unit, "{}").format(self.name(column))

    def without_words(self, column: str, words: list[str], stored: Stored) -> list[str]:
        words = [word for word in words if word or stored.get("padded")]
        return super().without_words(column, words, stored) if words else []

    def compare(self, name: str, op: str, cut: Value, stored: Stored) -> str:
        return self._in_precision(lambda left, cuts: f"{left} {op} {cuts[0]}", name, [cut], stored)

    def equal(self, name: str, values: Sequence[Value], negated: bool, stored: Stored) -> str:
        return self._in_precision(partial(self.among, negated=negated), name, values, stored)

    def _in_precision(
        self,
        write: Callable[[str, list[str]], str],
        name: str,
        values: Sequence[Value],
        stored: Stored,
    ) -> str:
        # Stata compares in double precision, where a float variable's 0.3 is above 0.3.
        exact = [self.literal(value) for value in values]
        rounded = [
            f"float({v!r})" if needs_rounding(v, stored) else self.literal(v) for v in values
        ]
        is_converted = "unit" in stored or "duration" in stored
        if rounded == exact or stored.get("single") is False or is_converted:
            return write(name, exact)
        if stored.get("single"):
            # A frame may have been narrowed from what Stata holds as a double or a long.
            return write(name if stored.get("widened") else f"float({name})", rounded)
        return f"cond({name} == float({name}), {write(name, rounded)}, {write(name, exact)})"
