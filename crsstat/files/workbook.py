"""The parts of an .xlsx file, wherever its writer put them.

The format lets a writer name its parts freely, but calamine looks only where Excel puts them:
with the styles elsewhere, it takes dates for numbers. So it is given a copy.
"""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import IO
from urllib.parse import unquote
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from crsstat.errors import CRSError

_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN = f"{_SCHEMAS}/spreadsheetml/2006/main"
_LINKS = f"{_SCHEMAS}/officeDocument/2006/relationships"
_STRICT = b"http://purl.oclc.org/ooxml/spreadsheetml/main"
_ERROR = re.compile(rb""" t=["']e["'](?=[^<>]*>\s*<(?:\w+:)?[fv]\b)""")
_UNCALCULATED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')
_FILLED = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>/]*><[^/]')
_MOST_CELLS = 25_000_000


@dataclass(frozen=True)
class Workbook:
    """A workbook's sheets of cells, and the parts that they share."""

    sheets: dict[str, bytes]
    shared: dict[str, bytes]
    counts_from_1904: bool
    is_stale: bool

    def uncalculated(self, sheet: str) -> int:
        """Count the formulas whose result is not stored."""
        cells = self.sheets[sheet]
        if not (formulas := cells.count(b"<f>") + cells.count(b"<f ")):
            return 0
        # Some writers store a zero for each, and ask the spreadsheet to calculate on opening.
        if self.is_stale and cells.count(b"</f><v>0</v>") == formulas:
            return formulas
        return len(_UNCALCULATED.findall(cells))

    def check_extent(self, sheet: str) -> None:
        """Refuse a stray cell so far out that the rectangle up to it would fill the memory."""
        cells = self.sheets[sheet]
        last_row = re.match(rb'<row r="(\d+)', cells[cells.rfind(b"<row r=") :][:20])
        is_dense = last_row and int(last_row[1]) < 2 * cells.count(b"<row ") + 1000
        if is_dense and not re.search(rb'<c r="[A-Z]{3}', cells):
            return
        if not (filled := _FILLED.findall(cells)):
            return
        widest = max(filled, key=lambda cell: (len(cell[0]), cell[0]))
        if _column_number(widest[0].decode()) * int(filled[-1][1]) > max(
            _MOST_CELLS, 20 * len(filled)
        ):
            raise CRSError(
                f"The sheet {sheet!r} is nearly empty, but reaches to column {widest[0].decode()}"
                f" and row {int(filled[-1][1]):,}. Delete the stray cells there."
            )

    def styled_cells(self, sheet: str) -> Iterator[tuple[tuple[int, int], int, str]]:
        """Yield each cell's row and column from 0, its style, and its value as written."""
        line = 0
        for _, row in ElementTree.iterparse(io.BytesIO(self.sheets[sheet])):
            if row.tag.rpartition("}")[2] != "row":
                continue
            line, column = int(row.get("r", line + 1)), 0
            for cell in row.iterfind("{*}c"):
                column = _column_number(cell.get("r", "").rstrip("0123456789")) or column + 1
                yield (line - 1, column - 1), int(cell.get("s", 0)), cell.findtext("{*}v", "")
            row.clear()

    def number_formats(self, built_in: Mapping[int, str]) -> dict[int, str]:
        """The number format of each style."""
        styles = ElementTree.fromstring(self.shared.get("styles", b"<none/>"))
        known = dict(built_in)
        for own in styles.iterfind("{*}numFmts/{*}numFmt"):
            known[int(own.attrib["numFmtId"])] = own.attrib["formatCode"]
        used = (int(style.get("numFmtId", 0)) for style in styles.iterfind("{*}cellXfs/{*}xf"))
        return {style: known.get(number, "General") for style, number in enumerate(used)}

    def packed(self) -> IO[bytes]:
        """Write the workbook as Excel lays it out."""
        parts = [
            (f"worksheets/{k}", "worksheet", xml) for k, xml in enumerate(self.sheets.values())
        ]
        parts += [(kind, kind, xml) for kind, xml in self.shared.items()]
        sheets = "".join(
            f'<sheet name={quoteattr(name)} sheetId="{k + 1}" r:id="r{k}"/>'
            for k, name in enumerate(self.sheets)
        )
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as archive:
            for name, _, xml in parts:
                archive.writestr(f"xl/{name}.xml", xml)
            archive.writestr(
                "xl/workbook.xml",
                f'<workbook xmlns="{_MAIN}" xmlns:r="{_LINKS}"><workbookPr date1904='
                f'"{self.counts_from_1904:d}"/><sheets>{sheets}</sheets></workbook>',
            )
            links = [(kind, f"{name}.xml") for name, kind, _ in parts]
            archive.writestr("xl/_rels/workbook.xml.rels", _listed(links))
            archive.writestr("_rels/.rels", _listed([("officeDocument", "xl/workbook.xml")]))
        content.seek(0)
        return content


def _column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**k for k, letter in enumerate(reversed(letters)))


def _listed(links: list[tuple[str, str]]) -> str:
    listed = "".join(
        f'<Relationship Id="r{k}" Type="{_LINKS}/{kind}" Target="{target}"/>'
        for k, (kind, target) in enumerate(links)
    )
    return f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">{listed}</Relationships>'


def open_workbook(file: IO[bytes]) -> Workbook:
    """Follow the file's own links to its parts."""
    with zipfile.ZipFile(file) as archive:
        members = {unquote(name).replace("\\", "/").lower(): name for name in archive.namelist()}

        def part(path: str) -> bytes:
            xml = archive.read(members[path.lower()])
            if xml.startswith((b"\xff\xfe", b"\xfe\xff")):
                xml = re.sub(r"\A<\?xml[^>]*>", "", xml.decode("utf-16")).encode()
            return xml.replace(_STRICT, _MAIN.encode(), 1) if _STRICT in xml[:2000] else xml

        def links(path: str) -> dict[str, tuple[str, str]]:
            folder, name = posixpath.split(path)
            found = {}
            for link in ElementTree.fromstring(part(posixpath.join(folder, f"_rels/{name}.rels"))):
                target = posixpath.join(folder, unquote(link.attrib["Target"]).replace("\\", "/"))
                kind = link.attrib["Type"].rpartition("/")[2]
                found[link.attrib["Id"]] = kind, posixpath.normpath(target).lstrip("/")
            return found

        main = dict(links("").values())["officeDocument"]
        if not main.lower().endswith(".xml") or not (
            book := ElementTree.fromstring(part(main))
        ).tag.endswith("workbook"):
            raise CRSError("It is a document or a binary workbook. Save the data as .xlsx or CSV.")
        linked, sheets = links(main), {}
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            kind, path = linked[next(v for key, v in sheet.items() if key.endswith("}id"))]
            if kind == "worksheet":
                # As text, an error such as #DIV/0! is not mistaken for an empty cell.
                sheets[sheet.attrib["name"]] = _ERROR.sub(b' t="str"', part(path))
        shared = {
            kind: part(path)
            for kind, path in linked.values()
            if kind in ("styles", "sharedStrings") and path.lower() in members
        }
    from_1904 = any(p.get("date1904") in ("1", "true") for p in book.iterfind("{*}workbookPr"))
    is_stale = any(p.get("fullCalcOnLoad") in ("1", "true") for p in book.iterfind("{*}calcPr"))
    return Workbook(sheets, shared, from_1904, is_stale)
