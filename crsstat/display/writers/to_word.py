"""Blocks as a Word document, with Word's own styles and editable tables."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from crsstat.display.document.blocks import TALLEST_MILLIMETRES, Block, Facts, Picture, Text
from crsstat.display.document.table import Table
from crsstat.display.document.wrapping import printable
from crsstat.errors import require

_LINE = 100
_TEXT_MILLIMETRES = 170
_STYLES = {
    "title": "Title",
    "part": "Heading 1",
    "heading": "Heading 2",
    "lead": "Finding",
    "body": "Normal",
    "item": "List Bullet",
    "note": "Note",
    "warning": "Warning",
}
# Points of type, and of space before and after.
_SIZES = {
    "Normal": (10, 0, 5),
    "Title": (16, 0, 6),
    "Heading 1": (14, 0, 6),
    "Heading 2": (11.5, 9, 4),
    "Finding": (11, 6, 9),
    "List Bullet": (10, 0, 3),
    "Note": (8.5, 3, 0),
    "Warning": (9, 4, 3),
    "Table Text": (8.5, 2, 2),
    "Caption": (10, 8, 3),
}
# Each box's fill, and the colour of the line on its left.
_BOXES = {"Finding": ("EEF5FA", "0072B2"), "Warning": ("FBEFE6", "D55E00")}


def write(blocks: Sequence[Block], title: str) -> bytes:
    """Set the blocks on A4 pages."""
    document = require("docx", "report", "A Word report").Document()
    _prepare(document, title)
    for block in blocks:
        if isinstance(block, Text):
            paragraph = document.add_paragraph(style=_STYLES[block.role])
            if block.role == "warning":
                paragraph.add_run("Warning: ").bold = True
            paragraph.add_run(
                _with_minus(block.text) if block.role in ("lead", "body", "item") else block.text
            )
        elif isinstance(block, Picture):
            _picture(document, block)
        elif isinstance(block, Facts):
            _table(document, block.as_table(), ruled=False)
        else:
            for panel in block.panels(_LINE, 3):
                _table(document, panel)
    file = io.BytesIO()
    document.save(file)
    return file.getvalue()


def _with_minus(text: str) -> str:
    """Use true minus signs, since Word may end a line after a hyphen."""
    return re.sub(r"(?<= )-(?=\d)", "−", text)


def _prepare(document: Any, title: str) -> None:
    from docx.enum.style import WD_STYLE_TYPE
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Mm, Pt, RGBColor

    about = document.core_properties
    about.title = printable(title)[:255]
    about.author = ""
    about.comments = ""
    about.created = about.modified = datetime.now(UTC)
    page = document.sections[0]
    page.page_width = Mm(210)
    page.page_height = Mm(297)
    page.left_margin = page.right_margin = Mm(20)
    page.top_margin = page.bottom_margin = Mm(18)
    page.footer_distance = Mm(9)
    styles = document.styles
    styles["Normal"].paragraph_format.line_spacing = 1.05
    styles["Normal"].paragraph_format.widow_control = True
    for name, (size, before, after) in _SIZES.items():
        if name not in styles:
            styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH).base_style = styles["Normal"]
        # Every system has Arial or a font of its widths, so page one ends in the same place.
        styles[name].font.size = Pt(size)
        styles[name].font.name = "Arial"
        fonts = styles[name].element.rPr.rFonts.attrib
        for key in [key for key in fonts if key.lower().endswith("theme")]:
            del fonts[key]
        if name in _BOXES:
            _box(styles[name].element.get_or_add_pPr(), *_BOXES[name])
        styles[name].paragraph_format.space_before = Pt(before)
        styles[name].paragraph_format.space_after = Pt(after)
    for name in ("Title", "Heading 1", "Heading 2", "Caption"):
        styles[name].font.color.rgb = RGBColor.from_string("12405F")
    footer = page.footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    _child(_child(footer._p, "fldSimple", instr="PAGE"), "r")
    for tight in styles["List Bullet"].element.xpath(".//w:contextualSpacing"):
        tight.getparent().remove(tight)
    styles["Heading 1"].paragraph_format.page_break_before = True
    styles["Caption"].paragraph_format.keep_with_next = True


def _box(properties: Any, fill: str, line: str) -> None:
    borders = _child(properties, "pBdr")
    for edge in ("top", "left", "bottom", "right"):
        colour, size = (line, "18") if edge == "left" else (fill, "4")
        _child(borders, edge, val="single", sz=size, space="3", color=colour)
    _child(properties, "shd", val="clear", color="auto", fill=fill)


def _picture(document: Any, picture: Picture) -> None:
    from docx.shared import Mm

    document.paragraphs[-1].paragraph_format.keep_with_next = True
    width = min(_TEXT_MILLIMETRES - 5, TALLEST_MILLIMETRES / picture.aspect)
    shape = document.add_picture(io.BytesIO(picture.png), width=Mm(width))
    shape._inline.docPr.set("descr", printable(picture.description))


def _table(document: Any, table: Table, ruled: bool = True) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Mm, Pt

    sides = {
        "l": WD_ALIGN_PARAGRAPH.LEFT,
        "r": WD_ALIGN_PARAGRAPH.RIGHT,
        "c": WD_ALIGN_PARAGRAPH.CENTER,
    }
    if table.title:
        document.add_paragraph(table.title, style="Caption")
    head = int(table.has_header)
    rows = [(table.header, False, True)] * head + list(table.lines())
    widths = [width + 3 for width in table.widths(_LINE, 3)]
    if not ruled:
        widths[-1] += max(0, _LINE - sum(widths))
    grid = document.add_table(0, len(widths))
    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = Mm(_TEXT_MILLIMETRES * width / sum(widths))
    style = document.styles["Table Text"]
    for position, (texts, is_section, is_ruled) in enumerate(rows):
        row = grid.add_row()
        last = position == len(rows) - 1
        for flag in ["cantSplit", "tblHeader"] if position < head else ["cantSplit"]:
            _child(row._tr.get_or_add_trPr(), flag)
        # In eighths of a point.
        top = 10 if position == 0 else 4 * (position == head or is_ruled)
        cells = [row.cells[0].merge(row.cells[-1])] if is_section else row.cells
        for cell, text, letter in zip(cells, texts, table.align, strict=False):
            paragraph = cell.paragraphs[0]
            paragraph._p.style = style.style_id
            paragraph.alignment = sides[letter]
            paragraph.paragraph_format.keep_with_next = is_section or len(rows) <= 15 and not last
            if text.startswith("  "):
                paragraph.paragraph_format.left_indent = Mm(3)
            paragraph.add_run(text.lstrip()).bold = position < head or is_section
            borders = _child(cell._tc.get_or_add_tcPr(), "tcBorders")
            for edge, size in (("top", top), ("bottom", 10 * last)):
                if ruled and size:
                    _child(borders, edge, val="single", sz=str(size), color="222222")
    # Word joins tables that have nothing between them.
    gap = document.add_paragraph().paragraph_format
    gap.line_spacing = Pt(6)
    gap.space_after = Pt(0)


def _child(parent: Any, tag: str, **attributes: str) -> Any:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    element = OxmlElement(f"w:{tag}", {qn(f"w:{key}"): value for key, value in attributes.items()})
    parent.append(element)
    return element
