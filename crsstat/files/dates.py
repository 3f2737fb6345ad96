"""Dates written as text."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from crsstat.files.options import Notes

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_ENDINGS = "uary|ruary|ch|il|e|y|ust|t|tember|ober|ember"
_NAME = rf"(?P<month>{_MONTHS.replace(' ', '|')})(?:{_ENDINGS})?\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_TIME = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<seconds>\d\d)(?:\.(?P<fraction>\d{1,6})\d*)?)? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>Z|UTC|(?P<sign>[-+])(?P<zone_hours>\d\d)(?::?(?P<zone_minutes>\d\d))?)?)?"
)
_NO_DIGITS = bytes.maketrans(b"123456789", b"0" * 9)
_LONGEST, _AT_ONCE = 60, 20_000
_FORMS = [
    re.compile(form + _TIME, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        # A short year only after slashes or two-digit parts, since 1.2.10 is a version.
        rf"(?P<first>\d\d?)(/|[-.](?=\d\d?.\d{{4}})|(?<=\d\d)[-.](?=\d\d))(?P<second>\d\d?)\2{_YEAR}",
        rf"(?P<day>\d\d?)\.?[- ]?{_NAME}[- ]?{_YEAR}",
        rf"{_NAME} (?P<day>\d\d?),? {_YEAR}",
    )
]


def _form(text: str) -> re.Match[str] | None:
    return next((found for form in _FORMS if (found := form.fullmatch(text))), None)


def is_date(text: str) -> bool:
    """Say whether this has the form of a date."""
    return _form(text) is not None


def dates(
    column: str, written: pd.Series | np.ndarray, dayfirst: bool | None, notes: Notes
) -> np.ndarray | None:
    """Read texts as dates; None if they are not, or could be read in two ways."""
    if not len(written) or not all(map(is_date, written[:5])):
        return None
    if (texts := pd.Series(written, copy=False)).str.len().max() > _LONGEST:
        return None
    orders = [True, False] if dayfirst is None else [dayfirst]
    tried = {order: np.empty(len(texts), "datetime64[us]") for order in orders}
    forms, matches = [], []
    for rows, letters in _by_shape(texts):
        if (form := _form(letters[0].tobytes().rstrip(b"\0").decode("latin-1"))) is None:
            return None
        forms.append(form.groupdict())
        matches.append(form)
        parsed = {
            o: _moments(letters, form, o) for o in (orders if "first" in forms[-1] else orders[:1])
        }
        for order in orders:
            tried[order][rows] = parsed.get(order, parsed[orders[0]])
    valid = {order: moments for order, moments in tried.items() if not np.isnat(moments).any()}
    if not valid:
        fewest = min((np.isnat(moments) for moments in tried.values()), key=np.sum)
        notes.add(
            f"{column!r} stays text, because {texts.iloc[fewest.argmax()]!r} is not a date in the"
            " form of the others. Mend it, list it in na_values=, or check dayfirst=.",
            check=True,
            column=column,
        )
        return None
    if len(valid) == 2 and (differ := valid[True] != valid[False]).any():
        notes.add(
            f"{column!r} stays text, because {texts.iloc[differ.argmax()]!r} could have the day or"
            " the month first. Pass dayfirst=True or dayfirst=False to read it as dates.",
            check=True,
            column=column,
        )
        return None
    order, moments = valid.popitem()
    notes.stored[column]["formats"] = sorted({_format(form, order) for form in matches})
    if dayfirst is None and any("first" in parts for parts in forms):
        notes.add_column(f"Read dates with the {'day' if order else 'month'} first", column)
    if any(parts["zone"] for parts in forms):
        notes.add_column("Converted times to UTC", column)
    if any(len(parts["year"]) == 2 for parts in forms):
        notes.add(
            f"The two-digit years in {column!r} were read as 1969 to 2068. If some are earlier,"
            " save the file with four-digit years.",
            check=True,
            column=column,
        )
    return moments


def _format(form: re.Match[str], dayfirst: bool) -> str:
    """Spell a date's form as R's strptime does."""
    parts = form.groupdict()
    fields = {
        "year": "%Y" if len(parts["year"]) == 4 else "%y",
        "month": "%b" if parts.get("month", "").isalpha() else "%m",
        "day": "%d",
        "first": "%d" if dayfirst else "%m",
        "second": "%m" if dayfirst else "%d",
        "hour": "%I" if parts["half"] else "%H",
        "minute": "%M",
        "seconds": "%OS",
        "half": "%p",
        "zone": "%z" if parts["sign"] else parts["zone"],
    }
    spelt = form.string
    for part in sorted((part for part in fields if parts.get(part)), key=form.start, reverse=True):
        spelt = spelt[: form.start(part)] + fields[part] + spelt[form.end(part) :]
    return re.sub(rf"(?i)(?<=%OS)\.\d+|(?<=%b)({_ENDINGS})\b", "", spelt)


def _by_shape(texts: pd.Series) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the positions and bytes of texts that differ only in their digits."""
    for start in range(0, len(texts), _AT_ONCE):
        some = texts.iloc[start : start + _AT_ONCE].to_numpy()
        try:
            written = some.astype("S")
        except UnicodeEncodeError:
            written = np.array([text.encode() for text in some])
        shapes = np.frombuffer(written.tobytes().translate(_NO_DIGITS), written.dtype)
        left = np.arange(len(written))
        while len(left):
            alike = shapes == shapes[0]
            yield start + left[alike], written[left[alike]].view(np.uint8).reshape(alike.sum(), -1)
            left, shapes = left[~alike], shapes[~alike]


def _moments(letters: np.ndarray, form: re.Match[str], dayfirst: bool) -> np.ndarray:
    """Read dates of one shape, with NaT for those that the calendar or the clock lacks."""
    parts = form.groupdict()

    def number(part: str) -> np.ndarray:
        total = np.zeros(len(letters), dtype=np.int64)
        for place in range(*form.span(part)):
            total = total * 10 + (letters[:, place] - ord("0"))
        return total

    keys = ("first", "second") if dayfirst else ("second", "first")
    day_key, month_key = keys if "first" in parts else ("day", "month")
    year, day, month = number("year"), number(day_key), number(month_key)
    if parts[month_key].isalpha():
        month[:] = _MONTHS.split().index(parts[month_key].lower()) + 1
    if len(parts["year"]) == 2:
        year += np.where(year < 69, 2000, 1900)
    hour, minute, second = number("hour"), number("minute"), number("seconds")
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    ahead = (number("zone_hours") * 60 + number("zone_minutes")) * (
        -1 if parts["sign"] == "-" else 1
    )
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    exists = (year > 0) & (month >= 1) & (month <= 12) & (days.astype(months.dtype) == months)
    exists &= (hour < 24) & (minute < 60) & (second < 60)
    clock = ((hour * 60 + minute - ahead) * 60 + second) * 10**6
    clock += number("fraction") * 10 ** (6 - len(parts["fraction"] or ""))
    moments = days + clock.astype("timedelta64[us]")
    return np.where(exists, moments, np.datetime64("NaT", "us"))
