"""Dates, times and durations, which Stata, SPSS, SAS and R store as counts."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from crsstat.errors import count, listing
from crsstat.files.options import Notes

_MICROSECONDS = {"millisecond": 10**3, "second": 10**6, "day": 86_400 * 10**6}
_MONTHS = {"month": 1, "quarter": 3, "half-year": 6}
_STATA = {"c": "millisecond", "C": "leap millisecond", "d": "day", "w": "week"}
_STATA |= {"m": "month", "q": "quarter", "h": "half-year"}
_SPSS_DATES = "[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS"
_SAS_MOMENTS = (
    r"(NL)?DATM\w*|DATETIME|DATEAMPM|MDYAMPM|DT\w+|[BE]8601(D[NTXZ]|LX)|IS8601D[NTZ]|EURDFDT"
)
_SAS_DURATIONS = r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM\w+|([BE]|IS)8601(T[MXZ]|LZ)"
_SAS_DAYS = (
    r"DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|DOWNAME|JUL(DAY|IAN)|MON(NAME|TH|YY)"
    r"|QTRR?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|YEAR|YYMON|YYWEEK[UVW]|NLDATE\w*|EURDF\w+"
    r"|([BE]|IS)8601DA|MINGUO|NENGO"
)
# The months that began just after a leap second, which Stata's %tC counts.
_AFTER_LEAPS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    dtype="datetime64[ms]",
)
_FIRST, _LAST = np.datetime64("0001-01-01", "us"), np.datetime64("9999-12-31T23:59:59.999999")
SPSS_ORIGIN = "1582-10-14"


@dataclass(frozen=True)
class Clock:
    """What a column's numbers count, and from which day; a duration has no such day."""

    unit: str
    origin: str | None = None

    def read(self, counts: pd.Series, name: str, notes: Notes) -> pd.Series:
        """Turn counts into dates or durations. One that no calendar holds becomes missing."""
        numbers = counts.to_numpy(dtype=float, na_value=np.nan)
        # The limit keeps the arithmetic in range, and a duration within what pandas holds.
        longest = _MICROSECONDS.get(self.unit.removeprefix("leap "), 200 * _MICROSECONDS["day"])
        limit = 8e18 if self.origin else 9e15
        is_sound = np.abs(numbers) < limit / longest
        values = self._convert(np.where(is_sound, numbers, 0))
        if self.origin:
            is_sound &= (values >= _FIRST) & (values <= _LAST)
        if (bad := ~is_sound & ~np.isnan(numbers)).any():
            notes.blanked[name] += np.unique(numbers[bad]).tolist()
            notes.add(
                f"{name!r} has {listing(np.unique(numbers[bad]), 3)} in"
                f" {count(int(bad.sum()), 'row')}, which is no"
                f" {'date' if self.origin else 'duration'} and was read as missing. Mend the file,"
                " or confirm it with na_values=.",
                check=True,
                column=name,
            )
        if self.origin == SPSS_ORIGIN and (early := is_sound & (np.abs(numbers) < 1e7)).any():
            codes = ", ".join(f"{code:.12g}" for code in np.unique(numbers[early])[:5])
            notes.add(
                f"{name!r} has dates in 1582, where SPSS starts counting, in"
                f" {count(int(early.sum()), 'row')}. If they are codes, pass"
                f" na_values={{{name!r}: [{codes}]}}.",
                check=True,
                column=name,
            )
        return pd.Series(values).where(is_sound)

    def _convert(self, numbers: np.ndarray) -> np.ndarray:
        whole, unit = np.floor(numbers).astype("int64"), self.unit
        if unit in _MONTHS:
            months = np.datetime64(self.origin).astype("datetime64[M]") + whole * _MONTHS[unit]
            return months.astype("datetime64[us]")
        if unit == "week":
            # Stata's year has 52 weeks, and the last is a long one.
            years = np.datetime64(self.origin).astype("datetime64[Y]") + whole // 52
            return (years.astype("datetime64[D]") + whole % 52 * 7).astype("datetime64[us]")
        if unit == "leap millisecond":
            leaps = (np.sort(_AFTER_LEAPS) - np.datetime64(self.origin)).astype("int64")
            passed = np.searchsorted(leaps + 1000 * np.arange(len(leaps)), numbers, side="right")
            return Clock("millisecond", self.origin)._convert(numbers - 1000 * passed)
        # A double holds a present-day moment to about two millionths of a second.
        step = 1000 if self.origin == SPSS_ORIGIN else 1
        rest = np.round((numbers - whole) * _MICROSECONDS[unit] / step).astype("int64") * step
        spans = (whole * _MICROSECONDS[unit] + rest).astype("timedelta64[us]")
        return np.datetime64(self.origin, "us") + spans if self.origin else spans


def stata_clock(display: str, counts: pd.Series) -> Clock | None:
    """Read a format such as %tdDD/NN/CCYY. Years, which %ty shows, are best left as numbers."""
    found = re.match(r"%-?(?:t([cCdwmqh])|d)(.*)", display)
    if found is None:
        return None
    shows_only_time = re.fullmatch(r"(?i)(hh|mm|ss|\.s+|a\.?m\.?|[-:._ ,+!])+", found[2])
    if found[1] in ("c", "C") and shows_only_time and counts.abs().median() < 3e10:
        return Clock("millisecond")
    return Clock(_STATA[found[1] or "d"], "1960-01-01")


def spss_clock(display: str) -> Clock | None:
    """Read a format such as ADATE10. WKDAY and MONTH only name small numbers."""
    kind = display.upper().rstrip("0123456789.")
    if re.fullmatch(_SPSS_DATES, kind):
        return Clock("second", SPSS_ORIGIN)
    return Clock("second") if kind in ("TIME", "DTIME", "MTIME") else None


def sas_clock(display: str) -> Clock | None:
    """Read a format such as YYMMDD10."""
    kind = display.upper().rstrip("0123456789.")
    if re.fullmatch(_SAS_MOMENTS, kind):
        return Clock("second", "1960-01-01")
    if re.fullmatch(_SAS_DURATIONS, kind):
        return Clock("second")
    return Clock("day", "1960-01-01") if re.fullmatch(_SAS_DAYS, kind) else None
