"""Numbers as people write them: decimal commas, thousands marks, signs and units."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crsstat.files.words import is_missing

_CHARACTERS = str.maketrans("−–’", "--'")
_PLAIN = re.compile(r"[-+.\deE\n]*", re.ASCII)
_CODE = re.compile(r"\n(0\d+|\d{16,})\n")
_DRESSED = re.compile(
    r"(?P<open>\()?(?P<sign>[-+])?(?P<before>[$€£¥₹])? ?(?P<late>-)?"
    r"(?P<digits>[\d.,' ]*?\d\.?(?:e[-+]?\d+)?|inf|infinity)"
    r" ?(?P<after>[$€£¥₹%])?(?P<minus>-)?(?(open)\))",
    re.IGNORECASE,
)
# India groups by hundreds above the first thousand.
_GROUPED = re.compile(r"[1-9]\d{0,2}([,. '])(?:\d{3}\1)*\d{3}|[1-9]\d?(,)(?:\d\d,)+\d{3}")
_LIST = re.compile(r"[1-9]\d*(?:([, ])[1-9]\d*(?:\1[1-9]\d*)*)?|0", re.ASCII)


@dataclass(frozen=True)
class Numerals:
    """One reading of a column's distinct cells as numbers."""

    values: np.ndarray
    mark: str = "."
    grouped: bool = False  # some have thousands marks
    unit: str = ""
    accounting: str = ""  # an example of a negative written as (5) or 5-


def code_among(cells: Sequence[str | float]) -> str | None:
    """Find digits that a number would damage: a leading zero, or more than a float holds."""
    found = _CODE.search(f"\n{_joined(cells)}\n")
    return found[1] if found else None


def equal_decimals(cells: Sequence[str | float], mark: str) -> tuple[str, str] | None:
    """Find two cells that differ only by zeros at the end, as 1.1 and 1.10 do."""
    padded = re.findall(rf"(?m)^(\d+[{mark}]\d+?)(0+)$", _joined(cells))
    seen = set(cells) if padded else set()
    return next(((stem, stem + zeros) for stem, zeros in padded if stem in seen), None)


def are_dotted_codes(cells: Sequence[str | float]) -> bool:
    """Recognise codes that count 1.1, 1.2 ... 1.9, 1.10, 1.11 within each first part."""
    found = [re.fullmatch(r"\d+\.([1-9]\d*)", str(cell)) for cell in cells]
    counts = {int(parts[1]) for parts in found if parts}
    return all(found) and len(counts) == max(counts)


def could_be_lists(cells: Sequence[str | float]) -> bool:
    """Say whether these read as tick-all answers too: 101 102 beside 101, or 1,2 beside 2."""
    text = _joined(cells)
    if (" " in text) == ("," in text):
        return False
    lists = []
    for cell in cells:
        if not isinstance(cell, str) or not (_LIST.fullmatch(cell) or is_missing(cell)):
            return False
        lists.append(re.split("[, ]", cell))
        if len(set(lists[-1])) < len(lists[-1]):
            return False
    later = {code for codes in lists for code in codes[1:]}
    if len(set(map(len, lists))) > 1 and all(len(c) == 3 for codes in lists for c in codes):
        return True
    # Spaces are how most survey tools join codes, and seldom how programs write thousands.
    return " " in text or any(codes[0] in later for codes in lists)


def _joined(cells: Sequence[str | float]) -> str:
    """Put the text cells on a line each, so that one search covers them all."""
    return "\n".join([cell for cell in cells if isinstance(cell, str)])


def readings(
    cells: Sequence[str | float], marks: str, thousands: str | None
) -> dict[str, Numerals]:
    """Read the cells under each decimal mark in `marks` that suits all of them."""
    found, text = {}, _joined(cells)
    for mark in marks:
        if (reading := _plain(cells, text, mark) or _dressed(cells, mark, thousands)) is not None:
            found[mark] = reading
    return found


def _plain(cells: Sequence[str | float], text: str, mark: str) -> Numerals | None:
    """The quick way, for numbers that a program wrote."""
    if (mark == "," and "." in text) or not _PLAIN.fullmatch(text):
        return None
    try:
        return Numerals(np.array(cells, dtype=float))
    except ValueError:
        return None


def _dressed(cells: Sequence[str | float], mark: str, thousands: str | None) -> Numerals | None:
    values, units, grouped, accounting = [], set(), False, ""
    for cell in cells:
        if isinstance(cell, float):
            values.append(cell)
            continue
        parts = _DRESSED.fullmatch(unicodedata.normalize("NFKC", cell).translate(_CHARACTERS))
        if parts is None:
            return None
        whole, _, fraction = parts["digits"].partition(mark)
        if groups := _GROUPED.fullmatch(whole):
            separator = groups[1] or groups[2]
            if thousands not in (None, separator):
                return None
            whole, grouped = whole.replace(separator, ""), True
        signs = [sign for sign in parts.group("open", "sign", "late", "minus") if sign]
        if len(signs) > 1 or "." in whole:
            return None
        try:
            size = float(f"{whole}.{fraction}" if fraction else whole)
        except ValueError:
            return None
        values.append(size if signs in ([], ["+"]) else -size)
        units.add(parts["before"] or parts["after"] or "")
        if parts["open"] or parts["minus"]:
            accounting = cell
    # 5% beside 0.05, or dollars beside euros, are not on one scale.
    mixed = len(units - {""}) > 1 or ("%" in units and (len(units) > 1 or _has_floats(cells)))
    return None if mixed else Numerals(np.array(values), mark, grouped, "".join(units), accounting)


def _has_floats(cells: Sequence[str | float]) -> bool:
    return any(isinstance(cell, float) for cell in cells)
