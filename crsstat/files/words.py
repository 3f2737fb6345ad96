"""Text in cells: stray spaces, spellings of missing, and spellings of one level."""

from __future__ import annotations

import unicodedata
from collections import Counter, defaultdict

from crsstat.errors import count, listing
from crsstat.files.options import Notes

INVISIBLE = " \t\r\n\x00\xa0\u2009\u200b\u202f\u3000\ufeff"
_PUNCTUATION = str.maketrans("‘’“”–—", "''\"\"--")
# Missing in any column.
_NEVER_A_LEVEL = frozenset(
    [
        "",
        ".",
        "n/a",
        "<na>",
        "\\n",
        "#n/a",
        "#div/0!",
        "#value!",
        "#ref!",
        "#name?",
        "#num!",
        "#null!",
    ]
)
_PROGRAM_SPELLINGS = frozenset(["NaN", "nan", "NULL", "null", "NaT"])
# Missing among numbers and dates, but possibly a real answer among words.
_MAYBE_A_LEVEL = frozenset(
    ["na", "n.a.", "nan", "nat", "null", "none", "missing", "-", "--", "–", "—", "?", "..", "..."]
    + [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]
)
_MISSING = _NEVER_A_LEVEL | _MAYBE_A_LEVEL
LONGEST_GAP = max(map(len, _MISSING))
_MOST_LEVELS = 300


def tidy(text: str) -> str:
    """Trim a cell and write its accents in one way."""
    return unicodedata.normalize("NFC", text.strip(INVISIBLE))


def is_missing(text: str) -> bool:
    """Say whether this means missing in a column of numbers or dates."""
    return text.lower() in _MISSING


def levels(
    column: str,
    words: Counter[str],
    gaps: Counter[str],
    na_is_usual: bool,
    notes: Notes,
    is_sample: bool = False,
) -> dict[str, str]:
    """Map each spelling in a text column to its level, leaving out the `gaps` that mean missing."""
    kept = Counter(
        {
            text: number
            for text, number in gaps.items()
            if text.lower() not in _NEVER_A_LEVEL and text not in _PROGRAM_SPELLINGS
        }
    )
    if "NA" in kept and not _na_is_level(column, words + kept, na_is_usual, notes):
        del kept["NA"]
    for text in kept:
        if text != "NA":
            notes.add_column(f"Kept {text!r} as a level (na_values= makes it missing)", column)
    kept.update(words)
    return _merge_spellings(column, kept, 0 if is_sample else _MOST_LEVELS, notes)


def _na_is_level(column: str, cells: Counter[str], na_is_usual: bool, notes: Notes) -> bool:
    """Tell Namibia and North America, which stand among other codes, from R's missing value."""
    where = f"'NA' in {column!r} ({count(cells['NA'], 'row')})"
    capitals = all(2 <= len(text) <= 5 and text.isalpha() and text.isupper() for text in cells)
    if capitals and len(cells) > 1 and not {"YES", "TRUE", "MALE", "HIGH"} & cells.keys():
        notes.add(
            f"Kept {where} as a level, because the other values are codes too. If it means"
            f" missing, pass na_values={{{column!r}: 'NA'}}.",
            check=True,
            column=column,
        )
        return True
    if not na_is_usual:
        notes.add(
            f"If {where} is a level and not missing, pass text={column!r}.",
            check=True,
            column=column,
        )
    return False


def _merge_spellings(column: str, cells: Counter[str], most: int, notes: Notes) -> dict[str, str]:
    """Give spellings that differ only in case, spacing or punctuation their commonest form."""
    groups = defaultdict(list)
    for text in cells:
        plain = (
            text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_PUNCTUATION)
        )
        groups[" ".join(plain.casefold().split()).removesuffix(".")].append(text)
    rivals = [sorted(g, key=lambda text: (-cells[text], text)) for g in groups.values() if g[1:]]
    merged = {text: group[0] for group in rivals for text in group[1:]}
    if merged and len(groups) > most:
        # Identifiers are often case-sensitive, and merging two would join their clusters.
        notes.add(
            f"{column!r} has too many values to be levels, so spellings such as"
            f" {listing(next(iter(merged.items())))} were left apart. If they are the same,"
            " mend them in the file.",
            check=True,
            column=column,
        )
        merged = {}
    elif merged:
        examples = ", ".join(f"{old!r} as {new!r}" for old, new in list(merged.items())[:4])
        examples += " and so on" if len(merged) > 4 else ""
        notes.add(
            f"Merged spellings in {count(sum(cells[text] for text in merged), 'row')} of"
            f" {column!r}, reading {examples}. If they are"
            f" different levels, pass text={column!r}.",
            check=True,
            column=column,
        )
    return {text: merged.get(text, text) for text in cells}
