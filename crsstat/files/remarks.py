"""What the reader decided, as records that can be told for some of the columns only."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Literal, TypedDict

import pandas as pd

from crsstat.errors import count, listing

_MOST_PLACES = 5


class Remark(TypedDict):
    """One decision about a column, or about the whole file. A dict, so that Parquet can keep it.

    A "note" is a whole sentence. Columns share the sentence of a "routine" decision,
    and that of a text which became "missing" in some `cells`.
    """

    kind: Literal["note", "routine", "missing"]
    text: str
    column: str | None
    cells: int


def sentences(remarks: Iterable[Remark], labels: Mapping[str, str]) -> list[str]:
    """Put the remarks in words, calling each column by its label if it has one."""
    whole: list[str] = []
    routine: defaultdict[str, list[str]] = defaultdict(list)
    missing: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for remark in remarks:
        text, column = remark["text"], remark["column"] or ""
        label = labels.get(column)
        if remark["kind"] == "routine":
            routine[text].append(label or column)
        elif remark["kind"] == "missing":
            missing[text][label or column] += remark["cells"]
        else:
            # The remedy needs the column's name, so the label leads instead of replacing it.
            whole.append(f"{label}: {text}" if label else text)
    whole += [f"{decision}: {listing(names)}." for decision, names in routine.items()]
    for what, cells in missing.items():
        places = ", ".join(f"{n:,} in {name!r}" for name, n in cells.most_common(_MOST_PLACES))
        if len(cells) > _MOST_PLACES:
            places += f", the rest in {count(len(cells) - _MOST_PLACES, 'other column')}"
        whole.append(f"Read {what} as missing in {count(cells.total(), 'cell')} ({places}).")
    return whole


def remarks_on(frame: pd.DataFrame, columns: Iterable[str]) -> list[Remark]:
    """What `read` recorded about these columns and about the whole file."""
    remarks, notes = frame.attrs.get("remarks"), frame.attrs.get("notes")
    if isinstance(remarks, list) and all(isinstance(each, dict) for each in remarks):
        wanted = {None, *columns}
        return [each for each in remarks if each.get("column", "") in wanted]
    # Notes that were set by hand do not say which columns they concern.
    written = notes if isinstance(notes, list) else []
    return [Remark(kind="note", text=str(note), column=None, cells=0) for note in written]
