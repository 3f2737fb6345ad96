"""Dates written as text."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from crsstat.files.options import Notes

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_ENDINGS = "uary|ruary|ch|il|e|y|ust|t|tember|ober|ember"
_NAME = rf"(?P<month>{_MONTHS.replace(' ', '|')})(?:{_ENDINGS})?\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_TIME = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?)(?P<minutes>:\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<half>[ap]m)?"
    r" ?(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?"
)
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


def _parts(text: str) -> dict[str, str] | None:
    return next((found.groupdict() for form in _FORMS if (found := form.fullmatch(text))), None)


def is_date(text: str) -> bool:
    """Say whether this has the form of a date."""
    return _parts(text) is not None


def dates(
    column: str, texts: Sequence[str], dayfirst: bool | None, notes: Notes
) -> np.ndarray | None:
    """Read distinct texts as dates; None if they are not, or could be read in two ways."""
    written = []
    for text in texts:
        if (parts := _parts(text)) is None:
            return None
        written.append(parts)
    has_order = any("first" in parts for parts in written)
    orders = [True, False] if dayfirst is None and has_order else [bool(dayfirst)]
    tried = {order: _moments(written, order) for order in orders}
    valid = {order: moments for order, moments in tried.items() if not np.isnat(moments).any()}
    if not valid:
        fewest = min((np.isnat(moments) for moments in tried.values()), key=np.sum)
        notes.add(
            f"{column!r} stays text, because {texts[fewest.argmax()]!r} is not a date in the form"
            " of the others. Mend it, list it in na_values=, or check dayfirst=.",
            check=True,
        )
        return None
    if len(valid) == 2 and (differ := valid[True] != valid[False]).any():
        notes.add(
            f"{column!r} stays text, because {texts[differ.argmax()]!r} could have the day or the"
            " month first. Pass dayfirst=True or dayfirst=False to read it as dates.",
            check=True,
        )
        return None
    order, moments = valid.popitem()
    if len(orders) == 2:
        notes.add_column(f"Read dates with the {'day' if order else 'month'} first", column)
    if any(parts["zone"] for parts in written):
        notes.add_column("Converted times to UTC", column)
    if any(len(parts["year"]) == 2 for parts in written):
        notes.add(
            f"The two-digit years in {column!r} were read as 1969 to 2068. If some are earlier,"
            " save the file with four-digit years.",
            check=True,
        )
    return moments


def _moments(written: list[dict[str, str]], dayfirst: bool) -> np.ndarray:
    standard = [_iso(parts, dayfirst) for parts in written]
    moments = pd.to_datetime(standard, format="ISO8601", utc=True, errors="coerce")
    return moments.tz_localize(None).as_unit("us").to_numpy()


def _iso(parts: dict[str, str], dayfirst: bool) -> str:
    keys = ("first", "second") if dayfirst else ("second", "first")
    day, month = (parts[key] for key in (keys if "first" in parts else ("day", "month")))
    if month.isalpha():
        month = str(_MONTHS.split().index(month.lower()) + 1)
    year, hour = parts["year"], int(parts["hour"] or 0)
    if len(year) == 2:
        year = ("20" if year < "69" else "19") + year
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    zone = (parts["zone"] or "Z").upper().replace("UTC", "Z")
    return f"{year}-{month:0>2}-{day:0>2}T{hour:02}{parts['minutes'] or ':00'}{zone}"
