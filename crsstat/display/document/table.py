"""The one table model that every format is written from."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, takewhile

from crsstat.display.document.wrapping import printable, width_of
from crsstat.errors import CRSError

_NARROWEST_TEXT = 12
_WIDEST_LABEL = 24
_WIDEST_NUMBER = 34


@dataclass(frozen=True)
class Table:
    """Cells of plain text. Each format does its own escaping and wrapping.

    Parameters
    ----------
    header : sequence of str
        The column headings. The first usually names the table. All blank means no header.
    rows : sequence of sequences of str
        Cells, already formatted with `crsstat.display.formatting`.
    align : str, optional
        A letter for each column: "l" (text, which wraps), "r" (numbers) or "c" (a mixture).
        By default the first column is "l" and the others are "r".
    title : str, optional
        A line above the table.
    breaks : sequence of int, optional
        Positions of the rows that have a line above them.
    sections : mapping, optional
        From a row's position to a heading that stands above it, across all the columns.
        A cell that starts with two spaces is indented in every format.
    spans : sequence of str, optional
        For each column, a heading above its own. Neighbours with the same one share it.

    Examples
    --------
    >>> Table(["Group", "Rows"], [["Subgroup", "1,204"], ["Rest", "1,579"]]).align
    'lr'
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str = ""
    title: str = ""
    breaks: Sequence[int] = ()
    sections: Mapping[int, str] = field(default_factory=dict)
    spans: Sequence[str] = ()

    def __post_init__(self) -> None:
        header = tuple(map(printable, self.header))
        rows = tuple(tuple(map(printable, row)) for row in self.rows)
        align = self.align or "l".ljust(len(header), "r")
        if any(len(row) != len(header) for row in (*rows, align)) or set(align) - set("lrc"):
            raise CRSError(
                f"A table with {len(header)} headings needs as many cells in each row, and as "
                "many of the letters l, r and c in align."
            )
        tidied: dict[str, object] = {
            "header": header,
            "rows": rows,
            "align": align,
            "title": printable(self.title),
            "spans": tuple(map(printable, self.spans)),
        }
        tidied["sections"] = {row: printable(text) for row, text in self.sections.items()}
        for name, value in tidied.items():
            object.__setattr__(self, name, value)

    @property
    def has_header(self) -> bool:
        """Whether any column has a heading."""
        return any(self.header)

    @property
    def sides(self) -> list[str]:
        """Each column's alignment, as tabulate and the formats name it."""
        return [{"l": "left", "r": "right", "c": "center"}[letter] for letter in self.align]

    def map(self, change: Callable[[str], str]) -> Table:
        """The same table with every piece of text changed, for instance escaped."""
        return replace(
            self,
            header=[change(cell) for cell in self.header],
            rows=[[change(cell) for cell in row] for row in self.rows],
            title=change(self.title),
            spans=[change(text) for text in self.spans],
            sections={row: change(text) for row, text in self.sections.items()},
        )

    def spanned(self) -> Iterator[tuple[str, int, int]]:
        """Each heading that is above others, with its first column and the one after its last."""
        start = 0
        for heading, columns in groupby(self.spans):
            stop = start + len(list(columns))
            yield heading, start, stop
            start = stop

    def lines(self) -> Iterator[tuple[Sequence[str], bool, bool]]:
        """Each row or section's cells, whether it is a section, and whether a line is above it."""
        for position, row in enumerate(self.rows):
            ruled = position in self.breaks
            if position in self.sections:
                yield [self.sections[position], *[""] * (len(row) - 1)], True, ruled
                ruled = False
            yield row, False, ruled

    def natural_widths(self) -> list[int]:
        """The characters that each column takes when nothing wraps."""
        columns = zip(self.header, *self.rows, strict=True)
        widths = [max(1, *map(width_of, cells)) for cells in columns]
        for heading, start, stop in self.spanned():
            widths[start] += max(width_of(heading) - sum(widths[start:stop]) - stop + start + 1, 0)
        return widths

    def least_widths(self) -> list[int]:
        """The characters that each column takes when text and headings wrap."""
        least = []
        for column, natural in enumerate(self.natural_widths()):
            words = [min(width_of(word), 12) for word in self.header[column].split()]
            cells = [row[column] for row in self.rows]
            if self.align[column] == "l":
                # A label that wraps would part an estimate from the error beneath it.
                wanted = _WIDEST_LABEL if "c" in self.align else min(natural // 3, _WIDEST_LABEL)
                least.append(min(natural, max(_NARROWEST_TEXT, wanted)))
                continue
            if self.align[column] == "c":
                cells = [word[:16] for cell in cells for word in cell.split()]
            # A heading above this column alone must fit in it.
            words += [width_of(h) for h, a, b in self.spanned() if (a, b) == (column, column + 1)]
            least.append(min(max([1, *words, *map(width_of, cells)]), _WIDEST_NUMBER))
        return least

    def widths(self, total: int, gap: int) -> list[int]:
        """Share `total` characters among the columns, with `gap` between them."""
        widths = self.least_widths()
        natural = self.natural_widths()
        for _ in range(total - sum(widths) - gap * (len(widths) - 1)):
            wrapped = [c for c, width in enumerate(widths) if width < natural[c]]
            if not wrapped:
                break
            widths[min(wrapped, key=widths.__getitem__)] += 1
        return widths

    def panels(self, total: int, gap: int) -> Iterator[Table]:
        """Split a table that is too wide into parts that each repeat its first column."""
        least = self.least_widths()
        groups = [[0]]
        for column in range(1, len(least)):
            later = range(column + 1, len(least) if self.has_header else 0)
            attached = takewhile(self._stays_with_last, later)
            needed = sum(least[c] + gap for c in (*groups[-1], *attached)) + least[column]
            if needed > total and len(groups[-1]) > 1:
                groups.append([0])
            groups[-1].append(column)
        for columns in groups:
            yield replace(
                self,
                header=[self.header[c] for c in columns],
                rows=[[row[c] for c in columns] for row in self.rows],
                align="".join(self.align[c] for c in columns),
                title=self.title if columns is groups[0] else "",
                spans=self.spans and [self.spans[c] for c in columns],
            )

    def _stays_with_last(self, column: int) -> bool:
        """Whether it has no heading, as stars have none, or shares one with the column before."""
        shares = bool(self.spans) and self.spans[column] == self.spans[column - 1] != ""
        return shares or not self.header[column]
