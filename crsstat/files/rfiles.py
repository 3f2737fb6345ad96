"""R's .rds and .rda files. They are parsed as data; no R code is run."""

from __future__ import annotations

import os
import time
from functools import partial
from types import ModuleType
from typing import IO, Any

import numpy as np
import pandas as pd

from crsstat.errors import CRSError, listing, require, suggestion
from crsstat.files.clocks import Clock
from crsstat.files.options import Notes, Options, parsing
from crsstat.files.variables import Variable

# The flags with which R marks a text's encoding.
_LATIN1, _UTF8 = 4, 8
_REMEDY = (
    "It may also hold what only R can parse, such as a fitted model or a raw vector. In R, load"
    " it and save the data frame alone with saveRDS(frame, file)."
)


def read_r(file: IO[bytes], options: Options, notes: Notes) -> list[Variable]:
    """Read a data frame, tibble or data.table."""
    parser = require("rdata", "files", "Reading an R file").parser
    with parsing("an R data file", _REMEDY):
        # An .rds file lacks a workspace's first line, without which the library warns.
        content = file.read()
        content = content if content.startswith(b"RD") else b"RDX3\n" + content
        expand = {**parser.DEFAULT_ALTREP_MAP, b"deferred_string": partial(_as_character, parser)}
        parsed = parser.parse_data(content, altrep_constructor_dict=expand)
        # The library's own frames lose dates and labels, so the columns are taken one by one.
        encoding = options.encoding or parsed.extra.encoding or "utf-8"
        table = _choose(parsed.object, encoding, options.name, notes)
        attributes = _pairs(table.attributes)
        variables = []
        row_names = _vector(attributes["row.names"], encoding)
        if row_names.dtype.kind == "O" and not row_names.astype(str).str.isdigit().all():
            variables.append(Variable("row_name", row_names))
            notes.add("R's row names are in the column 'row_name'.", column="row_name")
        names = map(str, _vector(attributes["names"], encoding))
        for name, column in zip(names, table.value, strict=True):
            if variable := _variable(name, column, encoding, notes):
                variables.append(variable)
            else:
                notes.add(
                    f"Left out {name!r}, which holds lists, matrices or other values that"
                    " are not plain. Flatten it in R if you need it.",
                    check=True,
                    column=name,
                )
    return variables


def _as_character(parser: ModuleType, state: Any) -> tuple[Any, list[Any]]:
    """Spell the numbers that R saves in place of as.character()'s text, as R would."""
    numbers, penalty = state.value[0], int(state.value[1].value[0])

    def spelt(number: float) -> bytes | None:
        if np.isnan(number):
            return None
        rounded = float(f"{number:.15g}")
        fixed = np.format_float_positional(rounded, trim="-").replace("inf", "Inf")
        powered = np.format_float_scientific(rounded, trim="-")
        is_fixed = numbers.info.type.name == "INT" or len(fixed) <= len(powered) + penalty
        return (fixed if is_fixed else powered).encode()

    def info(kind: Any) -> Any:
        return parser.RObjectInfo(
            kind, object=False, attributes=False, tag=False, gp=0, reference=0
        )

    text = info(parser.RObjectType.CHAR)
    texts = [parser.RObject(text, spelt(number), None) for number in _numbers(numbers).tolist()]
    return info(parser.RObjectType.STR), texts


def _pairs(node: Any, encoding: str = "utf-8") -> dict[str, Any]:
    """Unroll one of R's linked lists of named objects."""
    pairs = {}
    while node is not None and node.info.type.name == "LIST" and node.tag is not None:
        symbol = node.tag.referenced_object or node.tag
        pairs[symbol.value.value.decode(encoding, "replace")] = node.value[0]
        node = node.value[1]
    return pairs


def _attribute(node: Any, key: str, encoding: str) -> list[Any]:
    found = _pairs(node.attributes).get(key)
    return _vector(found, encoding).tolist() if found is not None and _is_plain(found) else []


def _is_plain(node: Any) -> bool:
    return node.info.type.name in ("LGL", "INT", "REAL", "STR")


def _choose(root: Any, encoding: str, name: str | None, notes: Notes) -> Any:
    """Find the data frame: the file's one object, or one of a workspace's or a list's."""

    def is_frame(node: Any) -> bool:
        return "data.frame" in _attribute(node, "class", encoding)

    if is_frame(root):
        if name is not None:
            raise CRSError("It holds one data frame, which has no name. Leave name= out.")
        return root
    objects = _pairs(root, encoding)
    if root.info.type.name == "VEC" and (names := _attribute(root, "names", encoding)):
        objects = dict(zip(map(str, names), root.value, strict=True))
    frames = {key: node for key, node in objects.items() if is_frame(node)}
    if not frames:
        raise CRSError("It holds no data frame. In R, run saveRDS(as.data.frame(x), file).")
    if name is None:
        name = next(iter(frames))
        if len(frames) > 1:
            raise CRSError(
                f"It holds the data frames {listing(frames)}. Choose one, as in name={name!r}."
            )
        if len(objects) > 1:
            notes.add(f"Read {name!r}, the only data frame in the file.")
    if name not in frames:
        raise CRSError(f"It has no data frame {name!r}. {suggestion(name, frames, 'data frames')}")
    return frames[name]


def _variable(name: str, column: Any, encoding: str, notes: Notes) -> Variable | None:
    attribute = partial(_attribute, column, encoding=encoding)
    # scale() returns a matrix of one column, which is as good as a vector.
    if not _is_plain(column) or any(size != 1 for size in attribute("dim")[1:]):
        return None
    classes, values = attribute("class"), _vector(column, encoding)
    if "factor" in classes:
        values = _factor(values, attribute("levels"), "ordered" in classes)
    elif "Date" in classes:
        values = Clock("day", "1970-01-01").read(values, name, notes)
    elif "POSIXct" in classes:
        values = _clock_times(values, next(iter(attribute("tzone")), ""), name, notes)
    elif "integer64" in classes:
        whole = np.asarray(column.value, dtype=float).view("int64")
        values = pd.Series(whole, dtype="Int64").mask(whole == np.iinfo("int64").min)

    value_labels = {}
    labels = _pairs(column.attributes).get("labels")
    if labels is not None and _is_plain(labels):
        texts = map(str, _attribute(labels, "names", encoding))
        value_labels = dict(zip(attribute("labels"), texts, strict=False))
    missing = [(code, code) for code in attribute("na_values")]
    if span := attribute("na_range"):
        missing.append((span[0], span[1]))
    return Variable(name, values, next(iter(attribute("label")), None), value_labels, missing)


def _clock_times(seconds: pd.Series, zone: str, name: str, notes: Notes) -> pd.Series:
    """The times that R shows, which without a zone are those of the computer's own clock."""
    moments = Clock("second", "1970-01-01").read(seconds, name, notes)
    if zone:
        return moments.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
    notes.add_column(f"Took times without a zone as this computer's ({time.tzname[0]})", name)
    # Windows knows no offsets before 1970.
    instants = seconds.where(moments.notna()).clip(lower=0 if os.name == "nt" else None)
    offsets = {each: time.localtime(each).tm_gmtoff for each in instants.dropna().unique()}
    return moments + instants.map(offsets).fillna(0).to_numpy("int64").astype("timedelta64[s]")


def _vector(node: Any, encoding: str) -> pd.Series:
    kind = node.info.type.name
    if kind == "STR":
        return pd.Series([_text(element, encoding) for element in node.value])
    values = pd.Series(_numbers(node))
    if kind == "LGL":
        return values.astype("boolean" if values.hasnans else bool)
    return values


def _numbers(node: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(node.value).astype(float), np.nan)


def _text(node: Any, encoding: str) -> str | None:
    if node.value is None:
        return None
    marked = {_LATIN1: "latin-1", _UTF8: "utf-8"}.get(node.info.gp & (_LATIN1 | _UTF8))
    try:
        return node.value.decode(marked or encoding)
    except UnicodeDecodeError:
        raise CRSError(
            "Its text is in an unknown encoding. Pass encoding=, such as 'cp1252'."
        ) from None


def _factor(codes: pd.Series, levels: list[str | None], ordered: bool) -> pd.Series:
    # addNA() puts NA among the levels.
    known = [level for level in levels if isinstance(level, str)]
    return codes.map(dict(enumerate(levels, 1))).astype(pd.CategoricalDtype(known, ordered))
