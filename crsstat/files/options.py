"""What the user settled about a file, and the record of what the reader decided."""

from __future__ import annotations

import numbers
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from crsstat.errors import CRSError, check_choice, suggestion
from crsstat.files.remarks import Remark, sentences
from crsstat.rules.stored import Stored


@dataclass(frozen=True)
class Options:
    """The keywords of `read`; None leaves a matter to the reader."""

    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header: int | None = None
    na_values: object = None
    dayfirst: bool | None = None
    text: object = None
    sheet: str | None = None
    name: str | None = None
    value_labels: bool | None = None

    def __post_init__(self) -> None:
        for name in ("encoding", "sep", "sheet", "name"):
            if not isinstance(getattr(self, name), str | None):
                raise CRSError(f"{name} must be a name or other text; got {getattr(self, name)!r}.")
        for name in ("dayfirst", "value_labels"):
            if not isinstance(getattr(self, name), bool | None):
                raise CRSError(f"{name} must be True or False; got {getattr(self, name)!r}.")
        for name in ("na_values", "text"):
            if isinstance(getattr(self, name), Iterator):
                raise CRSError(f"{name} can be read only once; wrap it in list().")
        if self.sep is not None and (len(self.sep) != 1 or self.sep in '"\r\n'):
            raise CRSError(f"sep must be one character, such as ';' or '\\t'; got {self.sep!r}.")
        if self.decimal is not None:
            check_choice("decimal", self.decimal, ".,")
        if self.thousands is not None:
            check_choice("thousands", self.thousands, [m for m in ",. '" if m != self.decimal])
        is_line = isinstance(self.header, numbers.Integral) and self.header >= 1
        if not (is_line or self.header is None or self.header is False):
            raise CRSError(
                "header must be the number of the line that holds the column names, counting"
                f" from 1, or False when there is none; got {self.header!r}."
            )

    @property
    def marks(self) -> str:
        """The characters that may be the decimal mark."""
        return self.decimal or ".,".replace(self.thousands or " ", "")

    def missing_in(self, column: str) -> list[object]:
        """Return the values that the user declared missing in this column."""
        if isinstance(self.na_values, Mapping):
            return _as_list(self.na_values.get(column))
        return _as_list(self.na_values)

    def is_text(self, column: str) -> bool:
        """Say whether the user wants this column as it is written."""
        return column in _as_list(self.text)

    def check_columns(self, columns: Iterable[str]) -> None:
        """Refuse an option that names a column which the file lacks."""
        known = list(columns)
        by_column = list(self.na_values) if isinstance(self.na_values, Mapping) else []
        for option, names in (("na_values", by_column), ("text", _as_list(self.text))):
            for name in names:
                if name not in known:
                    raise CRSError(
                        f"{option} names {name!r}, which is no column. {suggestion(name, known)}"
                    )


def _as_list(value: object) -> list[object]:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


class Notes:
    """Sentences about one file. Those that the user should check also become a warning."""

    def __init__(self) -> None:
        self.doubts: list[str] = []
        self.blanked: defaultdict[str, list[object]] = defaultdict(list)  # values, by column
        self.stored: defaultdict[str, Stored] = defaultdict(Stored)
        self.decimal_mark = "."
        self.remarks: list[Remark] = []

    def add(self, sentence: str, *, check: bool = False, column: str | None = None) -> None:
        """Record a decision about the file or one `column`; `check` marks one that may be wrong."""
        remark = Remark(kind="note", text=sentence, column=column, cells=0)
        if remark in self.remarks:
            return
        self.remarks.append(remark)
        if check:
            self.doubts.append(sentence)

    def add_column(self, decision: str, column: str) -> None:
        """Record a routine decision. Columns that share it share one sentence."""
        self.remarks.append(Remark(kind="routine", text=decision, column=column, cells=0))

    def add_missing(self, what: str, column: str, cells: int) -> None:
        """Record that some cells were read as missing."""
        if cells:
            self.remarks.append(Remark(kind="missing", text=what, column=column, cells=int(cells)))

    def add_blanked(self, text: str, column: str, cells: int) -> None:
        """Record that the cells which hold one value were read as missing."""
        self.add_missing(repr(text), column, cells)
        self.blanked[column].append(text)

    def sentences(self) -> list[str]:
        """Return everything recorded."""
        return sentences(self.remarks, {})


@contextmanager
def parsing(kind: str, remedy: str = "Save it again, or export it as CSV.") -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into one message."""
    try:
        yield
    except (CRSError, MemoryError):
        raise
    except Exception as error:
        raise CRSError(
            f"It is damaged, cut short, password-protected or not {kind} ({error}). {remedy}"
        ) from error
