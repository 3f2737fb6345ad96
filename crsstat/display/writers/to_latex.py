"""Blocks as LaTeX. A fragment needs only the booktabs package."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from tabulate import SEPARATING_LINE, DataRow, Line, TableFormat, tabulate

from crsstat.display.document.blocks import Block, Facts, Text
from crsstat.display.document.table import Table
from crsstat.display.document.wrapping import width_of, wrap
from crsstat.display.writers.latex_escapes import FALLBACK, escape

# The characters of small type that fit the standard article class's line.
_LINE = 74
_LINES_ON_A_PAGE = 36
_FORMS = {
    "title": r"\textbf{%s}\par\nopagebreak",
    "part": r"\clearpage\section*{%s}",
    "heading": r"\subsection*{%s}",
    "item": r"{\leftskip1.4em\noindent\llap{\textbullet\enspace}%s\par}",
    "note": r"{\footnotesize\parskip1pt %s\par}",
    "warning": r"{\small\textbf{Warning:} %s\par}",
}


def write(blocks: Iterable[Block]) -> str:
    """Write a fragment to `\\input` in a paper, or in its `table` environment."""
    body = "\n".join(write_block(block) for block in blocks)
    return with_fallback(
        "% Needs \\usepackage{booktabs}.\n"
        f"\\par\\begingroup\\raggedright\\parindent0pt\n{body}\n\\endgroup\n"
    )


def with_fallback(latex: str) -> str:
    """Define the command for unusual letters, if the text uses it."""
    return f"{FALLBACK}\n{latex}" if "\\crschar" in latex else latex


def write_block(block: Block, line: int = _LINE) -> str:
    """Write text or a table for a line that holds `line` characters."""
    if isinstance(block, Text):
        return _FORMS.get(block.role, "%s\\par") % escape(block.text)
    if isinstance(block, Facts):
        return "\n".join(_tabulars(block.as_table(), line, ruled=False))
    if isinstance(block, Table):
        return "\n".join(t for panel in block.panels(line, 1) for t in _tabulars(panel, line))
    return ""


def _tabulars(table: Table, line: int, ruled: bool = True) -> Iterator[str]:
    """Write one tabular, or several when the table is longer than a page."""
    widths = table.widths(line, gap=1)
    head = _cells(table.header, table.align, widths, line, "b") if table.has_header else []
    pages: list[list[Sequence[str]]] = [[]]
    used = 0
    for position, row in enumerate(table.rows):
        height = max(-(-width_of(cell) // w) for cell, w in zip(row, widths, strict=True))
        if pages[-1] and used + height > _LINES_ON_A_PAGE and row[0]:
            pages = [*pages, []]
            used = 0
        if position in table.breaks and used > 0:
            pages[-1].append(SEPARATING_LINE)
        cells = _cells(row, table.align, widths, line, "t")
        if position in table.sections:
            for text in wrap(table.sections[position], line)[::-1]:
                heading = rf"\textit{{{escape(text)}}}"
                cells[0] = rf"\multicolumn{{{len(row)}}}{{@{{}}l}}{{{heading}}} \\ {cells[0]}"
                used += 1
        pages[-1].append(cells)
        used += height
    if table.title:
        yield f"\\smallskip\\textbf{{{escape(table.title)}}}\\par\\nopagebreak"
    for rows in pages:
        body = tabulate(
            rows, head, _style(table, ruled), colalign=table.sides, disable_numparse=True
        )
        yield f"\\smallskip{{\\small\\tabcolsep2pt\n{body}\\par}}\\smallskip"


def _style(table: Table, ruled: bool) -> TableFormat:
    """tabulate's booktabs format, but as wide as the line and for cells that are escaped."""
    align = table.align
    top = rf"\begin{{tabular}}{{@{{}}{align}@{{}}}}"
    bottom = r"\end{tabular}"
    if ruled:
        columns = rf"@{{\extracolsep{{\fill}}}}{align}@{{}}"
        top = f"\\begin{{tabular*}}{{\\linewidth}}{{{columns}}}\n\\toprule{_spans(table)}"
        bottom = "\\bottomrule\n\\end{tabular*}"
    above, middle, below = (Line(text, "", "", "") for text in (top, r"\midrule", bottom))
    row = DataRow("", " & ", r" \\")
    return TableFormat(above, middle, None, below, row, row, 0, None)


def _spans(table: Table) -> str:
    """The row of headings above several columns, with a rule under each."""
    cells = []
    rules = ""
    for heading, start, stop in table.spanned():
        is_shared = heading and stop > start + 1
        cells.append(
            rf"\multicolumn{{{stop - start}}}{{{'c' if is_shared else 'r'}}}{{{escape(heading)}}}"
        )
        rules += rf"\cmidrule(l){{{start + 1}-{stop}}}" if is_shared else ""
    return f"\n{' & '.join(cells)} \\\\ {rules}" if cells else ""


def _cells(
    row: Sequence[str], align: str, widths: Sequence[int], line: int, anchor: str
) -> list[str]:
    cells = []
    for cell, letter, width in zip(row, align, widths, strict=True):
        text = rf"\quad {escape(cell.lstrip())}" if cell.startswith("  ") else escape(cell)
        # Widths are estimates, so text that comes near its limit gets a box to wrap in.
        near = letter == "l" and width_of(cell) > max(24, 0.75 * width)
        if near or width_of(cell) > width or "\\crschar" in text:
            side = {"l": r"\raggedright", "r": r"\raggedleft", "c": r"\centering"}[letter]
            box = rf"\parbox[{anchor}]{{{0.97 * width / line:.3f}\linewidth}}"
            text = rf"{box}{{{side}\strut {text}\strut}}"
        cells.append(text)
    return cells
