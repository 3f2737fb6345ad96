"""R's .rds and .rda files. They are parsed as data; no R code is run."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd

from crsstat.errors import CRSError, listing, require, suggestion
from crsstat.files.clocks import Clock
from crsstat.files.options import Notes, Options, parsing
from crsstat.files.variables import Variable

_Convert = Callable[[Any], Any]


def read_r(file: IO[bytes], options: Options, notes: Notes) -> list[Variable]:
    """Read a data frame, tibble or data.table."""
    rdata = require("rdata", "files", "Reading an R file")
    with parsing("an R data file"):
        parsed = rdata.parser.parse_data(file.read())
        # Columns are converted one by one, as the library's frames lose dates and labels.
        convert = partial(
            rdata.conversion.convert,
            constructor_dict={},
            default_encoding=options.encoding or parsed.extra.encoding or "utf-8",
        )
        table = _choose(parsed.object, convert, options.name, notes)
        attributes = _pairs(table.attributes, convert)
        variables = []
        row_names = np.asarray(convert(attributes["row.names"]))
        if row_names.dtype.kind == "U" and not np.char.isdigit(row_names).all():
            variables.append(Variable("row_name", pd.Series(row_names.tolist())))
            notes.add("R's row names are in the column 'row_name'.", column="row_name")
        for name, column in zip(convert(attributes["names"]), table.value, strict=True):
            if variable := _variable(str(name), column, convert, notes):
                variables.append(variable)
            else:
                notes.add(
                    f"Left out {str(name)!r}, which holds lists, matrices or other values that"
                    " are not plain. Flatten it in R if you need it.",
                    check=True,
                    column=str(name),
                )
    return variables


def _pairs(node: Any, convert: _Convert) -> dict[str, Any]:
    """Unroll one of R's linked lists of named objects."""
    pairs = {}
    while node is not None and node.info.type.name == "LIST" and node.tag is not None:
        pairs[str(convert(node.tag.referenced_object or node.tag))] = node.value[0]
        node = node.value[1]
    return pairs


def _is_frame(node: Any, convert: _Convert) -> bool:
    classes = _pairs(node.attributes, convert).get("class")
    return classes is not None and "data.frame" in convert(classes)


def _choose(root: Any, convert: _Convert, name: str | None, notes: Notes) -> Any:
    """Find the data frame: the file's one object, or one of a workspace's or a list's."""
    if _is_frame(root, convert):
        if name is not None:
            raise CRSError("It holds one data frame, which has no name. Leave name= out.")
        return root
    objects = _pairs(root, convert)
    if root.info.type.name == "VEC" and (names := _pairs(root.attributes, convert).get("names")):
        objects = dict(zip(map(str, convert(names)), root.value, strict=True))
    frames = {key: node for key, node in objects.items() if _is_frame(node, convert)}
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


def _variable(name: str, column: Any, convert: _Convert, notes: Notes) -> Variable | None:
    nodes = _pairs(column.attributes, convert)

    def attribute(key: str) -> list[Any]:
        return np.asarray(convert(nodes[key])).tolist() if key in nodes else []

    # scale() returns a matrix of one column, which is as good as a vector.
    is_wide = any(size != 1 for size in attribute("dim")[1:])
    if column.info.type.name not in ("LGL", "INT", "REAL", "STR") or is_wide:
        return None
    classes = attribute("class")
    values = _vector(column, convert)
    if "factor" in classes:
        values = _factor(values, attribute("levels"), "ordered" in classes)
    elif "Date" in classes or "POSIXct" in classes:
        clock = Clock("day" if "Date" in classes else "second", "1970-01-01")
        values = clock.read(values, name, notes)
        if "POSIXct" in classes and any(zones := attribute("tzone")) and zones[0] != "UTC":
            values = values.dt.tz_localize("UTC").dt.tz_convert(zones[0]).dt.tz_localize(None)
    elif "integer64" in classes:
        whole = np.asarray(column.value, dtype=float).view("int64")
        values = pd.Series(whole, dtype="Int64").mask(whole == np.iinfo("int64").min)

    value_labels = {}
    if "labels" in nodes and (texts := _pairs(nodes["labels"].attributes, convert).get("names")):
        codes = _vector(nodes["labels"], convert)
        value_labels = dict(zip(codes, map(str, convert(texts)), strict=True))
    missing = [(code, code) for code in attribute("na_values")]
    if span := attribute("na_range"):
        missing.append((span[0], span[1]))
    return Variable(name, values, next(iter(attribute("label")), None), value_labels, missing)


def _vector(node: Any, convert: _Convert) -> pd.Series:
    kind = node.info.type.name
    if kind == "STR":
        texts = [convert(element) for element in node.value]
        if any(isinstance(text, bytes) for text in texts):
            raise CRSError("Its text is in an unknown encoding. Pass encoding=, such as 'cp1252'.")
        return pd.Series(texts)
    values = pd.Series(np.ma.filled(np.ma.asarray(node.value).astype(float), np.nan))
    if kind == "LGL":
        return values.astype("boolean" if values.hasnans else bool)
    return values


def _factor(codes: pd.Series, levels: list[str | None], ordered: bool) -> pd.Series:
    # addNA() puts NA among the levels.
    known = [level for level in levels if level is not None]
    return codes.map(dict(enumerate(levels, 1))).astype(pd.CategoricalDtype(known, ordered))
