"""Any tables with their notes, in four formats."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from crsstat.display import echo
from crsstat.display.document.blocks import Block, Facts, Text
from crsstat.display.document.table import Table
from crsstat.display.writers import to_html, to_latex, to_markdown, to_text


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Tables with their notes, which print as text and show as HTML in a notebook.

    Parameters
    ----------
    title : str
        The heading, which may be blank.
    tables : sequence of Table
    notes, warnings : sequence of str
        Whole sentences for under the tables.
    lead : str
        A sentence for above the tables.
    facts : sequence of (str, str)
        Named values for above the tables.
    conclusion : str
        A paragraph for between the facts and the tables.

    Examples
    --------
    >>> summary = Summary("", [Table(["Group", "Rows"], [["Subgroup", "1,204"]])])
    >>> print(summary.as_markdown())
    | Group    |   Rows |
    |:---------|-------:|
    | Subgroup |  1,204 |
    """

    title: str
    tables: Sequence[Table] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    _: KW_ONLY
    lead: str = ""
    facts: Sequence[tuple[str, str]] = ()
    conclusion: str = ""

    def as_text(self) -> str:
        """Plain text of at most 80 columns."""
        return to_text.write(self._blocks())

    def as_html(self) -> str:
        """An HTML fragment that suits light and dark pages."""
        return to_html.write(self._blocks())

    def as_latex(self) -> str:
        """A LaTeX fragment that needs only the booktabs package."""
        return to_latex.write(self._blocks())

    def as_markdown(self) -> str:
        """Markdown with pipe tables."""
        return to_markdown.write(self._blocks())

    def show(self) -> Summary:
        """Print once, as HTML in a notebook and as text elsewhere, and return the summary."""
        self._display()
        echo.remember_shown(self)
        return self

    def __str__(self) -> str:
        return to_text.write(self._blocks(), getattr(sys.stdout, "encoding", None))

    def __repr__(self) -> str:
        return "" if echo.is_echo(self) else str(self)

    def _repr_html_(self) -> str:
        return self.as_html()

    def _ipython_display_(self) -> None:
        if not echo.is_echo(self):
            self._display()

    def _display(self) -> None:
        if echo.in_notebook():
            bundle = {"text/html": self.as_html(), "text/plain": self.as_text()}
            sys.modules["IPython"].display.display(bundle, raw=True)
        else:
            print(self)

    def _blocks(self) -> list[Block]:
        return [
            *([Text("title", self.title)] if self.title else []),
            *([Text("body", self.lead)] if self.lead else []),
            *([Facts(self.facts)] if self.facts else []),
            *([Text("lead", self.conclusion)] if self.conclusion else []),
            *self.tables,
            *(Text("note", note) for note in self.notes),
            *(Text("warning", warning) for warning in self.warnings),
        ]


class Summarised(ABC):
    """A result that shows as its summary, at the prompt and in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self.summary(show=False))

    def _repr_html_(self) -> str:
        return self.summary(show=False).as_html()

    @abstractmethod
    def summary(self, show: bool = True) -> Summary:
        """Print the tables, and return them."""
