"""CSV, TSV and their relatives: the separator, and the ways of quoting."""

from __future__ import annotations

import codecs
import io
import re
from collections import Counter
from typing import IO

from crsstat.errors import CRSError, count
from crsstat.files.decoding import as_utf8
from crsstat.files.fields import TextGrid
from crsstat.files.options import Notes, Options
from crsstat.files.records import BLOCK, Irregular, index_rows

_SAMPLE_LINES = 200
# Stands in for a separator that is more than one byte, or a run of spaces.
_ONE_BYTE = "\x1f"
# What may stand between quotation marks.
_DOUBLED = r'(?:[^"]++|"")*+'
_ESCAPED = r'(?:[^"\\]++|\\.|"")*+'
_ON_ONE_LINE = r'(?:[^"\t\r\n]++|"")*+'
_NOTHING = "(?!)"


def read_delimited(file: IO[bytes], options: Options, notes: Notes) -> TextGrid:
    """Find the rows and fields of delimited text."""
    file = as_utf8(file, options.encoding, notes)
    head = file.read(BLOCK) + file.readline(BLOCK * 16)
    start = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
    text = head[start:].decode(errors="ignore")
    if re.match(r'\s*(<[?!a-zA-Z][^\n]*>|[\[{]\s*["{\[])', text) and options.sep is None:
        raise CRSError("It holds HTML, XML or JSON, not a table. Export the data as CSV.")
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        start += len(declared[0].encode())
    sep = used = options.sep or (declared[1] if declared else _separator(text, notes))
    try:
        if sep == " " or not sep.isascii():
            used = _ONE_BYTE
            raise Irregular
        file.seek(start)
        records = index_rows(file, sep)
    except Irregular:
        file.seek(start)
        regular = _made_regular(file.read().decode(), sep, used, notes)
        records = index_rows(io.BytesIO(regular.encode()), used)
    if len(joined := records.joined.nonzero()[0]):
        first = records.lines[joined[0]]
        last = first + records.read(joined[0], joined[0] + 1).count(b"\n") - 1
        more = f", and do so in {count(len(joined) - 1, 'other place')}" if len(joined) > 1 else ""
        notes.add(
            f"Quotation marks join lines {first:,} to {last:,} into one row{more}. If they are"
            " separate rows, remove the stray mark.",
            check=True,
        )
    return TextGrid(records, used, sep, options.marks)


def _separator(text: str, notes: Notes) -> str:
    """Choose the character that splits most lines into the same number of fields."""
    lines = (line[0] for line in re.finditer(r"[^\r\n]+", text) if not line[0].isspace())
    sample = "\n".join(line for _, line in zip(range(_SAMPLE_LINES), lines, strict=False))
    fits = {sep: fit for sep in "\t;,|" if sep in sample and (fit := _fit(sample, sep))[1] > 1}
    if not fits:
        share, width = _fit(re.sub(r"(?m)^ +| +$|(?<= ) +", "", sample), " ")
        if share < 1 or width < 2:
            return ","
        notes.add("Split the lines at spaces. For a single column, pass sep=','.")
        return " "
    best, *others = sorted(fits, key=fits.__getitem__, reverse=True)
    if others and fits[others[0]] == fits[best]:
        notes.add(
            f"Both {best!r} and {others[0]!r} could separate the fields, and {best!r} was used."
            " If that is wrong, pass sep=.",
            check=True,
        )
    return best


def _fit(sample: str, sep: str) -> tuple[float, int]:
    """Return the share of rows that have the commonest number of fields, and that number."""
    edge = r"[^\t;,| \n]"
    bare = re.sub(rf'"(?<!{edge}"){_ESCAPED}(?:"(?!{edge})|\Z)', "", sample)
    widths = [line.count(sep) + 1 for line in bare.split("\n")]
    rows, width = max((rows, width) for width, rows in Counter(widths).items())
    # R leaves the column of row names out of the header.
    rows += widths[0] == width - 1 and sample.startswith('"')
    return rows / len(widths), width


def _made_regular(text: str, sep: str, new_sep: str, notes: Notes) -> str:
    """Write the text again as the CSV standard has it, line for line."""
    text = text.removesuffix("\x1a")
    if "\0" in text:
        text = text.replace("\0", "")
        notes.add("Removed zero bytes from the text.")
    rewritten, strays = _requoted(text, sep, new_sep, _DOUBLED)
    if strays and '\\"' in text:
        unescaped, left = _requoted(text, sep, new_sep, _ESCAPED)
        if not left:
            notes.add('Read \\" as a quotation mark inside an answer.')
            return unescaped
    if not strays:
        return rewritten
    unclosed = [stray for stray in strays if stray[0].count('"') % 2]
    # Tab-separated files often quote nothing, so that any mark belongs to the answer.
    if sep == "\t" and not (unclosed and unclosed[-1].end() == len(text)):
        inside = _ON_ONE_LINE if re.match(r'[^\r\n]*"', text) else _NOTHING
        rewritten, unclosed = _requoted(text, sep, new_sep, inside)[0], []
    line = 1 + len(re.findall(r"\r\n?|\n", text[: (unclosed or strays)[0].start()]))
    if unclosed:
        raise CRSError(
            f"A quotation mark on line {line:,} is not closed, or has text after it. Mend that"
            f" line, or pass sep= if {sep!r} is not the separator. If it is the last line, the"
            " file may be cut short."
        )
    notes.add(
        f"Kept the quotation marks in {count(len(strays), 'cell')} as part of the text, starting"
        f" with {strays[0][0][:40]!r} on line {line:,}. If they should enclose it, mend the file.",
        check=sep != "\t",
    )
    return rewritten


def _requoted(text: str, sep: str, new_sep: str, inside: str) -> tuple[str, list[re.Match[str]]]:
    """Also return the fields that open a quotation and do not end with it."""
    ends, pad = re.escape(sep) + r"\r\n", "" if sep == " " else " *+"
    pattern = (
        rf'(?<![^{ends}])(?:{pad}"(?P<quoted>{inside})"{pad}(?![^{ends}])'
        rf'|(?P<bare>[^{ends}"]*+"[^{ends}]*+))|(?P<line>\r\n?)'
    )
    if sep == " ":
        pattern += r"|(?<![^\r\n]) +| +(?![^\r\n])|(?P<sep> +)"
    elif sep != new_sep:
        pattern += f"|(?P<sep>{re.escape(sep)})"
    strays = []

    def rewrite(found: re.Match[str]) -> str:
        if found.lastgroup == "bare":
            if found[0].lstrip(" ").startswith('"'):
                strays.append(found)
            return '"' + found[0].replace('"', '""') + '"'
        if found.lastgroup != "quoted":
            return {"line": "\n", "sep": new_sep}.get(found.lastgroup or "", "")
        if inside == _ESCAPED:
            return '"' + re.sub(r'\\(\\)|\\(")', r"\1\2\2", found["quoted"]) + '"'
        return f'"{found["quoted"]}"'

    return re.sub(pattern, rewrite, text, flags=re.DOTALL), strays
