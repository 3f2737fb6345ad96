"""Where a frame's values differ from the file's, which exported rules must allow for."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from crsstat.columns import number_in
from crsstat.files.options import Notes
from crsstat.rules.stored import Stored

_MOST_SPELLINGS = 300
_is_iso_date = re.compile(r"\d{4}-(0[1-9]|1[012])-(0[1-9]|[12]\d|3[01])").match


def record_spellings(column: str, level_of: Mapping[str, str | None], notes: Notes) -> None:
    """Record the text that became another level, or missing."""
    notes.blanked[column] += [text for text, level in level_of.items() if text and not level]
    changed = [(text, level) for text, level in level_of.items() if level and level != text]
    if len(changed) > _MOST_SPELLINGS:
        # Identifiers would fill the frame's attributes.
        notes.stored[column]["padded"] = True
        changed = [(text.strip(" "), level) for text, level in changed if text.strip(" ") != level]
    for text, level in changed:
        notes.stored[column].setdefault("spellings", {}).setdefault(level, []).append(text)


def differences(frame: pd.DataFrame, codes: Mapping[str, Any], notes: Notes) -> dict[str, Stored]:
    """Gather the facts about each column."""
    found = {name: facts.copy() for name, facts in notes.stored.items() if name in frame}
    for name, values in notes.blanked.items():
        if name not in frame or not values:
            continue
        kind, facts = frame[name].dtype.kind, found.setdefault(name, {})
        texts = [value for value in values if isinstance(value, str)]
        is_coded = any(not isinstance(code, str) for code in codes.get(name, {}).values())
        missing: list[Any] = []
        if kind in "iuf" or is_coded or "unit" in facts:
            mark = facts.get("decimal", ".")
            missing = [number_in(str(value).replace(mark, ".")) for value in values]
            missing = [number for number in missing if number is not None]
        elif kind in "Ob":
            missing = texts
        if kind == "M":
            missing += filter(_is_iso_date, texts)
        if kind in "iuf" and (words := [text for text in texts if number_in(text) is None]):
            facts["words"] = list(dict.fromkeys(["", *words]))
            if "nan" in map(str.lower, words):
                facts["nan"] = True
        elif "formats" in facts:
            facts["words"] = list(dict.fromkeys(texts))
        if missing:
            facts["missing"] = list(dict.fromkeys(missing))
    return {name: facts for name, facts in found.items() if facts}
