"""`read`: recognise a file's format and hand it to that format's reader."""

from __future__ import annotations

import gzip
import os
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path

import pandas as pd

from crsstat.errors import CRSError, suggestion, warn
from crsstat.files.codes import suspicious_codes
from crsstat.files.delimited import read_delimited
from crsstat.files.excel import read_xls, read_xlsx
from crsstat.files.options import Notes, Options
from crsstat.files.rfiles import read_r
from crsstat.files.stored import read_parquet, read_spss, read_stata

_CELL_OPTIONS = ("decimal", "thousands", "header", "dayfirst", "text")
_FORMATS: dict[str, tuple[Callable[[bytes, Options, Notes], pd.DataFrame], tuple[str, ...]]] = {
    "delimited text": (read_delimited, ("encoding", "sep", *_CELL_OPTIONS)),
    "Excel (.xlsx)": (read_xlsx, ("sheet", *_CELL_OPTIONS)),
    "Excel (.xls)": (read_xls, ("encoding", "sheet", *_CELL_OPTIONS)),
    "Stata": (read_stata, ("encoding", "value_labels")),
    "SPSS": (read_spss, ("encoding", "value_labels")),
    "Parquet": (read_parquet, ()),
    "R": (read_r, ("encoding", "name", "value_labels")),
}
_SIGNATURES = {
    b"PK\x03\x04": "Excel (.xlsx)",
    b"\xd0\xcf\x11\xe0": "Excel (.xls)",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"PAR1\x15": "Parquet",
}
_SUFFIXES = {
    ".xlsx": "Excel (.xlsx)",
    ".dta": "Stata",
    ".sav": "SPSS",
    ".parquet": "Parquet",
    ".rds": "R",
    ".rda": "R",
    ".rdata": "R",
}
_MOST_DOUBTS = 10


def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | None = None,
    na_values: object = None,
    dayfirst: bool | None = None,
    text: str | Iterable[str] | None = None,
    sheet: str | None = None,
    name: str | None = None,
    value_labels: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata, SPSS, Parquet or R file, gzipped or not.

    An ordinary file needs no option. An ambiguous one gets a message that names the option
    which settles it.

    Parameters
    ----------
    path : str or path
        A file on this computer.
    encoding : str, optional
        The text's encoding, such as ``"cp1251"``.
    sep : str, optional
        The character between fields.
    decimal, thousands : str, optional
        The marks in numbers that are written as text.
    header : int or False, optional
        The line that holds the column names, counting from 1. False names them V1, V2, ...
    na_values : value, list or dict, optional
        More values that mean missing: everywhere, or by column as in ``{"age": [98, 99]}``.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    text : str or list of str, optional
        Columns to take as written: no numbers, merged spellings or guesses about ``NA``.
    sheet : str, optional
        The name of an Excel sheet.
    name : str, optional
        The name of a data frame in an .rda file.
    value_labels : bool, optional
        False keeps the codes of labelled columns.

    Returns
    -------
    pandas.DataFrame
        ``attrs["notes"]`` lists what was decided or changed, and ``attrs["labels"]`` holds the
        variable labels. ``attrs["ones"]`` gives the level coded 1 in each labelled 0/1 column.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "survey.csv")
    ...     _ = path.write_text("zip;income\\n01067;1.250,50\\n80331;n/a\\n")
    ...     survey = read(path)
    >>> survey
         zip  income
    0  01067  1250.5
    1  80331     NaN
    >>> survey.attrs["notes"][-1]
    "Read 'n/a' as missing in 1 cell (1 in 'income')."
    """
    if not isinstance(path, str | os.PathLike):
        raise CRSError(f"path must be a file's name or path; got a {type(path).__name__}.")
    options = Options(
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        thousands=thousands,
        header=header,
        na_values=na_values,
        dayfirst=dayfirst,
        text=text,
        sheet=sheet,
        name=name,
        value_labels=value_labels,
    )
    file, notes = Path(os.path.expanduser(path)), Notes()
    try:
        frame = _read_file(file, options, notes)
    except CRSError as error:
        error.args = (f"Cannot read {file.name!r}. {error}",)
        raise
    frame.attrs = {"labels": {}, "ones": {}, **frame.attrs, "notes": notes.sentences()}
    doubts = notes.doubts + suspicious_codes(frame)
    if len(doubts) > _MOST_DOUBTS:
        rest = f"There are {len(doubts) - _MOST_DOUBTS:,} more: see the frame's attrs['notes']"
        doubts = [*doubts[:_MOST_DOUBTS], f"{rest} and crsstat.files.suspicious_codes(frame)."]
    if doubts:
        warn(f"Check {file.name!r}. " + "\n".join(doubts))
    return frame


def _read_file(file: Path, options: Options, notes: Notes) -> pd.DataFrame:
    content = _content(file)
    suffix = Path(file.name.lower().removesuffix(".gz")).suffix
    by_signature = (kind for start, kind in _SIGNATURES.items() if content.startswith(start))
    kind = next(by_signature, _SUFFIXES.get(suffix, "delimited text"))
    reader, honoured = _FORMATS[kind]
    for option, value in vars(options).items():
        if value is not None and option not in (*honoured, "na_values"):
            raise CRSError(f"{option}= does not apply to {kind} files; leave it out.")
    frame = reader(content, options, notes)
    if frame.empty:
        raise CRSError("It has no rows of data. Export it again.")
    return frame


def _content(file: Path) -> bytes:
    try:
        content = file.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
    except FileNotFoundError:
        nearby = sorted(entry.name for entry in file.parent.glob("[!.]*.*"))
        hint = suggestion(file.name, nearby, "files there") if nearby else "Check the path."
        raise CRSError(f"There is no such file in {file.parent.absolute()}. {hint}") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise CRSError("The gzip file is damaged or cut short. Get a new copy.") from error
    except (OSError, ValueError) as error:
        raise CRSError(f"{error}. Give the path of a file that you can open.") from error
    if not content.strip():
        raise CRSError("The file is empty. Export it again.")
    return content
