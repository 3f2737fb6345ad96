"""The one document model: a list of blocks, which every format knows how to write."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from crsstat.display.document.table import Table
from crsstat.display.document.wrapping import printable

# A "part" is a heading that starts a new page.
Role = Literal["title", "part", "heading", "lead", "body", "item", "note", "warning"]
# Where a picture cannot float, it keeps to two thirds of a page, so as not to leave one blank.
TALLEST_MILLIMETRES = 175


@dataclass(frozen=True)
class Text:
    """One paragraph of plain text. Its role decides how it looks."""

    role: Role
    text: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", printable(self.text))


@dataclass(frozen=True)
class Facts:
    """Named values, such as the header of a summary."""

    pairs: Sequence[tuple[str, str]]

    def as_table(self) -> Table:
        """The pairs as a table of two columns with no header."""
        return Table(["", ""], [[f"{name}:", value] for name, value in self.pairs], "ll")


@dataclass(frozen=True)
class Picture:
    """A finished figure: PNG bytes, its width in inches, and words for those who cannot see it."""

    png: bytes
    inches: float
    description: str

    @property
    def aspect(self) -> float:
        """The height over the width, both of which a PNG's header holds."""
        return int.from_bytes(self.png[20:24]) / int.from_bytes(self.png[16:20])


Block = Text | Facts | Table | Picture
