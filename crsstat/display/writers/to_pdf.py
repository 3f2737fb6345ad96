"""Blocks as a PDF, through Typst. Text reaches Typst as data, never as markup."""

from __future__ import annotations

import json
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from crsstat.display.document.blocks import Block, Facts, Picture, Text
from crsstat.display.document.table import Table
from crsstat.display.document.wrapping import printable
from crsstat.display.figures import style
from crsstat.errors import listing, require, warn

_LINE = 100
_TALL = 0.6


def write(blocks: Sequence[Block], title: str) -> bytes:
    """Typeset the blocks on A4 pages."""
    typst = require("typst", "report", "A PDF report")
    import matplotlib

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        parts = [part for block in blocks for part in _parts(block, folder)]
        data = json.dumps({"title": printable(title), "blocks": parts}, ensure_ascii=False)
        if unprintable := sorted(c for c in set(data) if ord(c) > 0x52F and not style.font_with(c)):
            warn(
                f"No installed font has {listing(unprintable, 5)}, so the PDF shows boxes. "
                "Install a font for that script (such as Noto), or write .html or .docx."
            )
        template = shutil.copyfile(Path(__file__).with_name("report.typ"), folder / "report.typ")
        fonts = [str(Path(matplotlib.get_data_path(), "fonts", "ttf"))]
        return bytes(typst.compile(str(template), font_paths=fonts, sys_inputs={"report": data}))


def _parts(block: Block, folder: Path) -> Iterator[dict[str, Any]]:
    if isinstance(block, Text):
        yield {"kind": block.role, "text": _breakable(block.text)}
    elif isinstance(block, Picture):
        file = folder / f"{len(list(folder.iterdir()))}.png"
        file.write_bytes(block.png)
        # A tall picture floats, since waiting for a fresh page would leave this one blank.
        kind = "float" if block.aspect > _TALL else "picture"
        yield {"kind": kind, "file": file.name, "text": printable(block.description)}
    elif isinstance(block, Facts):
        yield _table(block.as_table(), "facts")
    else:
        yield from (_table(panel, "table") for panel in block.panels(_LINE, 3))


def _table(table: Table, kind: str) -> dict[str, Any]:
    shown = table.map(_breakable)
    lines = list(shown.lines())
    return {
        "kind": kind,
        "text": shown.title,
        "header": shown.header if table.has_header else [],
        "rows": [cells[:1] if is_section else cells for cells, is_section, _ in lines],
        "align": list(table.align),
        "widths": [width + 3 for width in table.widths(_LINE, 3)],
        "breaks": [position for position, (_, _, ruled) in enumerate(lines) if ruled],
    }


def _breakable(text: str) -> str:
    """Let a very long word break, with zero-width spaces."""
    return re.sub(r"\S{28,}", lambda word: re.sub(r"(\S{6})(?=\w)", "\\1\u200b", word[0]), text)
