"""`read`: recognise a file's format and hand it to that format's reader."""

from __future__ import annotations

import dataclasses
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import pandas as pd

from crsstat.errors import CRSError, warn
from crsstat.files import excel, stored
from crsstat.files.archives import unpacked
from crsstat.files.codes import suspicious_codes
from crsstat.files.columns import to_frame
from crsstat.files.delimited import read_delimited
from crsstat.files.grid import Grid
from crsstat.files.layout import Table, find_table
from crsstat.files.options import Notes, Options
from crsstat.files.origins import differences
from crsstat.files.rfiles import read_r
from crsstat.files.variables import Variable, assemble


class _Format(NamedTuple):
    reader: Callable[[IO[bytes], Options, Notes], Grid | list[Variable]]
    options: tuple[str, ...]
    signature: bytes | None  # a pattern for the first bytes, which outranks the suffix
    suffixes: tuple[str, ...]


_CELLS = ("decimal", "thousands", "header", "dayfirst", "text")
_LABELS = ("encoding", "value_labels")
_FORMATS = {
    "delimited text": _Format(read_delimited, ("encoding", "sep", *_CELLS), None, ()),
    "Excel (.xlsx)": _Format(
        excel.read_xlsx, ("sheet", *_CELLS), rb"PK\x03\x04", (".xlsx", ".xlsm")
    ),
    "Excel (.xls)": _Format(
        excel.read_xls, ("encoding", "sheet", *_CELLS), rb"\xd0\xcf\x11\xe0", ()
    ),
    "Stata": _Format(stored.read_stata, _LABELS, rb"<stata_dta>", (".dta",)),
    "SPSS": _Format(stored.read_spss, _LABELS, rb"\$FL[23]", (".sav", ".zsav")),
    "SPSS portable": _Format(
        stored.read_portable, ("value_labels",), rb".{40}ASCII SPSS PORT FILE", (".por",)
    ),
    "SAS": _Format(stored.read_sas, _LABELS, rb"\0{12}\xc2\xea\x81\x60", (".sas7bdat",)),
    "SAS transport": _Format(stored.read_transport, _LABELS, rb"HEADER RECORD\*{7}LIB", (".xpt",)),
    "Parquet": _Format(stored.read_parquet, (), rb"PAR1\x15", (".parquet",)),
    "R": _Format(read_r, ("name", *_LABELS), None, (".rds", ".rda", ".rdata")),
}
_SUFFIXES = {suffix: kind for kind, form in _FORMATS.items() for suffix in form.suffixes}
_DATA_SUFFIXES = (*_SUFFIXES, ".csv", ".tsv", ".tab", ".dat", ".xls")
_REFUSED = {
    rb"\s*\Z": "The file is empty. Export it again.",
    rb"\*\*COMPRESSED\*\*": "It was written by SAS's PROC CPORT, which only SAS reads. Export it"
    " as .sas7bdat, .xpt or CSV.",
    rb".{257}ustar[\0 ]": "It is a tar archive. Unpack it.",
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
    """Read a CSV, TSV, Excel, Stata, SPSS, SAS, Parquet or R file, compressed or not.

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
        The name of a data frame in an .rda file, or of a file in a zip archive.
    value_labels : bool, optional
        False keeps the codes of labelled columns.

    Returns
    -------
    pandas.DataFrame
        ``attrs["notes"]`` lists what was decided or changed, and ``attrs["labels"]`` holds the
        variable labels. ``attrs["codes"]`` gives the code behind each value label, and
        ``attrs["ones"]`` the level coded 1 in each labelled 0/1 column.
        ``attrs["stored"]`` records where the frame differs from the file, for exported rules.

    Notes
    -----
    Every format takes `na_values`. An option that does not apply to the format is an error.

    - Text takes `encoding`, `sep` and the cell options, which are `header`, `decimal`,
      `thousands`, `dayfirst` and `text`.
    - Excel takes `sheet` and the cell options, and an .xls file also `encoding`.
    - Stata and SPSS take `encoding` and `value_labels`, and a .por file only the latter.
    - SAS takes `encoding`, and R takes `name`, `encoding` and `value_labels`.

    In text and sheets, each of these gets a note or a warning:

    - Titles, blank rows, question wordings below the names, and last rows of totals or remarks
      are skipped. Columns that share a question become ``Question - Option``.
    - A second column of one name becomes ``name_2``. Cells merged down a column repeat their value.
    - Of several sheets, the only table is taken, or one that is ten times the size of the next.
    - Accented letters that are not UTF-8 are read as Western European (cp1252).
    - ``1.234,5``, ``$12`` and ``12%`` are numbers, and ``(300)`` and ``300-`` negative ones. A
      column with only values like ``1,234`` follows the other columns' decimal mark.
    - ``007``, numbers of 16 digits or more, ``09:30``, and numbers mixed with words such as
      ``10+`` stay text.
    - Two-digit years are 1969 to 2068. Dates that could all be read either way stay text.
    - ``North``, ``north`` and ``North.`` are merged, in columns of up to 300 levels.

    A column with value labels becomes a categorical, in code order. It is ordered for SPSS's
    ordinal measure and R's ordered factors. One label on several codes gives separate levels, such
    as ``Other (2)``. Stata's single-precision 0.100000001 becomes 0.1.

    Display formats decide what is a date:

    - Stata's ``%td``, ``%tc`` and ``%tC``, and the date formats of SPSS and SAS, give dates.
    - Stata's weeks, months, quarters and half-years give their first day.
    - Stata's ``%ty`` and ``%tb``, and SPSS's ``WKDAY`` and ``MONTH``, give numbers.
    - Time formats, and Excel's ``[h]:mm``, give durations, which may pass 24 hours.
    - A date outside the years 1 to 9999 becomes missing, with a warning.

    R's row names become the column ``row_name``, and its list and matrix columns are left out.
    No R code is run, so a workspace that holds a fitted model may be refused: save the data frame
    with ``saveRDS``.

    A file that is compressed, is not UTF-8 or has stray quotation marks is held in memory whole.
    Numbers with units, thousands marks or padding are slower to read. Before pandas 3.1, so are
    long decimals, whose last digit pandas' default can miss.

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
    notes = Notes()
    with opened(path, options, notes) as found:
        return checked_frame(found, path, options, notes)


@contextmanager
def opened(
    path: str | os.PathLike[str], options: Options, notes: Notes
) -> Iterator[Table | list[Variable]]:
    """Yield a file's table or its variables. Any error in the block names the file."""
    if not isinstance(path, str | os.PathLike):
        raise CRSError(f"path must be a file's name or path; got a {type(path).__name__}.")
    source = Path(os.path.expanduser(path))
    try:
        with unpacked(source, options.name, _DATA_SUFFIXES, notes) as (file, suffix, is_named):
            options = dataclasses.replace(options, name=None) if is_named else options
            found = _format(file, suffix, options).reader(file, options, notes)
            yield find_table(found, options.header, notes) if isinstance(found, Grid) else found
    except CRSError as error:
        error.args = (f"Cannot read {source.name!r}. {error}",)
        raise


def _format(file: IO[bytes], suffix: str, options: Options) -> _Format:
    head = file.read(4096)
    file.seek(0)
    for signature, message in _REFUSED.items():
        if re.match(signature, head, re.DOTALL):
            raise CRSError(message)
    signed = (k for k, f in _FORMATS.items() if f.signature and re.match(f.signature, head, re.S))
    kind = next(signed, _SUFFIXES.get(suffix, "delimited text"))
    for option, value in vars(options).items():
        if value is not None and option not in (*_FORMATS[kind].options, "na_values"):
            raise CRSError(f"{option}= does not apply to {kind} files; leave it out.")
    return _FORMATS[kind]


def checked_frame(
    found: Table | list[Variable], path: str | os.PathLike[str], options: Options, notes: Notes
) -> pd.DataFrame:
    """Make the frame, and warn of whatever the user should check."""
    if isinstance(found, Table):
        frame = to_frame(found, options, notes)
    else:
        frame = assemble(found, options, notes)
    if frame.empty:
        raise CRSError("It has no rows of data. Export it again.")
    # pandas copies the attributes with each column that it hands out, so they go on last.
    attributes, frame.attrs = frame.attrs, {}
    doubts = notes.doubts + suspicious_codes(frame)
    if len(doubts) > _MOST_DOUBTS:
        rest = f"There are {len(doubts) - _MOST_DOUBTS:,} more: see the frame's attrs['notes']"
        doubts = [*doubts[:_MOST_DOUBTS], f"{rest} and crsstat.files.suspicious_codes(frame)."]
    if doubts:
        warn(f"Check {Path(path).name!r}. " + "\n".join(doubts))
    attributes = {"labels": {}, "ones": {}, "codes": {}, **attributes, "notes": notes.sentences()}
    attributes["remarks"] = notes.remarks
    frame.attrs = attributes | {"stored": differences(frame, attributes["codes"], notes)}
    return frame
