"""Blocks as a whole LaTeX document, in one file that carries its own figures."""

from __future__ import annotations

import base64
import hashlib
import io
import zlib
from collections.abc import Iterable

from crsstat.display.document.blocks import TALLEST_MILLIMETRES, Block, Picture, Text
from crsstat.display.writers import to_latex
from crsstat.display.writers.latex_escapes import escape

_LINE = 96
_PREAMBLE = r"""\documentclass[10pt,a4paper]{article}
\usepackage[margin=20mm]{geometry}
\usepackage{booktabs,graphicx}
\IfFileExists{lmodern.sty}{\usepackage{lmodern}}{}
\parindent0pt \parskip4pt \clubpenalty10000 \widowpenalty10000
"""
_WIDER_FONTS = r"""\ifdefined\Umathchar
  \usepackage{fontspec}
  \IfFontExistsTF{DejaVu Serif}{\setmainfont{DejaVu Serif}[Scale=0.85]}{}
  \IfFontExistsTF{Noto Serif CJK SC}{\def\crsfont{\fontspec{Noto Serif CJK SC}}}{}
\fi
"""
_FORMS = {"title": r"{\Large\bfseries %s\par}\medskip", "lead": r"{\bfseries %s\par}"}
_FORMS["heading"] = r"\medskip{\large\bfseries %s\par}\nopagebreak"


def write(blocks: Iterable[Block]) -> str:
    """Write a document that compiles as it stands."""
    body = "\n\n".join(map(_block, blocks))
    fonts = _WIDER_FONTS if "\\crschar" in body else ""
    return to_latex.with_fallback(
        f"{_PREAMBLE}{fonts}\\begin{{document}}\n\\raggedright\n\n{body}\n\n\\end{{document}}\n"
    )


def _block(block: Block) -> str:
    if isinstance(block, Text) and block.role in _FORMS:
        return _FORMS[block.role] % escape(block.text)
    if not isinstance(block, Picture):
        return to_latex.write_block(block, _LINE)
    name = f"crs-figure-{hashlib.sha256(block.png).hexdigest()[:10]}.pdf"
    size = rf"width=\linewidth,height={TALLEST_MILLIMETRES}mm,keepaspectratio"
    return (
        "% The figure, which LaTeX writes out as a file and then includes.\n"
        f"\\begin{{filecontents*}}[overwrite]{{{name}}}\n{_ascii_pdf(block)}\n\\end{{filecontents*}}\n"
        f"\\nopagebreak\\includegraphics[{size}]{{{name}}}\\par"
    )


def _ascii_pdf(picture: Picture) -> str:
    """Wrap the picture in a PDF of printable characters, the only kind that TeX can write.

    The cross-references are a stream because TeX drops the trailing spaces of a plain table.
    """
    from PIL import Image

    image = Image.open(io.BytesIO(picture.png)).convert("RGB")
    pixels = base64.a85encode(zlib.compress(image.tobytes(), 9), wrapcol=200).decode() + "~>"
    width = round(72 * picture.inches)
    height = round(width * image.height / image.width)
    objects = [
        "<</Type/Catalog/Pages 2 0 R>>",
        "<</Type/Pages/Kids[3 0 R]/Count 1>>",
        f"<</Type/Page/Parent 2 0 R/MediaBox[0 0 {width} {height}]"
        "/Resources<</XObject<</I 4 0 R>>>>/Contents 5 0 R>>",
        _stream(
            f"/Type/XObject/Subtype/Image/Width {image.width}/Height {image.height}"
            "/ColorSpace/DeviceRGB/BitsPerComponent 8/Filter[/ASCII85Decode/FlateDecode]",
            pixels,
        ),
        _stream("", f"{width} 0 0 {height} 0 0 cm /I Do"),
    ]
    pdf = "%PDF-1.5\n"
    places = "0000000000FF"
    for number, content in enumerate(objects, 1):
        places += f"01{len(pdf):08X}00"
        pdf += f"{number} 0 obj\n{content}\nendobj\n"
    index = _stream(
        "/Type/XRef/Size 7/W[1 4 1]/Root 1 0 R/Filter/ASCIIHexDecode",
        f"{places}01{len(pdf):08X}00>",
    )
    return f"{pdf}6 0 obj\n{index}\nendobj\nstartxref\n{len(pdf)}\n%%EOF"


def _stream(keys: str, data: str) -> str:
    return f"<<{keys}/Length {len(data)}>>\nstream\n{data}\nendstream"
