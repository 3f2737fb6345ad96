"""Typed columns into a frame: missing codes, value labels and variable labels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from crsstat.errors import CRSError, count, listing
from crsstat.files.options import Notes, Options
from crsstat.files.words import tidy

_NO_ANSWER = re.compile(
    r"\b(dk|na|n/a|iap|missing|refus\w*|do ?n.?t know|no answer|not applicable|inapplicable"
    r"|unknown|not ascertained|skipped)\b",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Variable:
    """A column, with what its file says about it."""

    name: str
    values: pd.Series
    label: str | None = None
    value_labels: Mapping[Any, str] = field(default_factory=dict)
    missing: Iterable[tuple[Any, Any]] = ()  # ranges of codes, both ends included
    ordered: bool = False


def assemble(variables: list[Variable], options: Options, notes: Notes) -> pd.DataFrame:
    """Apply each variable's missing codes and labels, and join the columns."""
    names = Counter(variable.name for variable in variables)
    if repeated := [name for name, times in names.items() if times > 1]:
        raise CRSError(f"Several columns are called {listing(repeated)}. Rename them.")
    options.check_columns(names)
    columns, ones = {}, {}
    for variable in variables:
        name, values = variable.name, _plain_type(variable, notes)
        for low, high in variable.missing:
            coded = values == low if low == high else values.between(low, high)
            notes.add_missing("the file's own missing codes", name, coded.sum())
            values = values.mask(coded)
        values = whole_if_possible(without_declared(values, name, options, notes))
        if variable.value_labels and options.value_labels is not False:
            codes, values = values, _labelled(variable, values, options, notes)
            if values.dtype == "category" and set(codes[values.notna()].unique()) == {0, 1}:
                ones[name] = values.cat.categories[1]
        columns[name] = values
    frame = pd.DataFrame(columns)
    labels = {v.name: tidy(str(v.label)) for v in variables if v.label and tidy(str(v.label))}
    frame.attrs = {"labels": labels, "ones": ones}
    return frame


def _plain_type(variable: Variable, notes: Notes) -> pd.Series:
    """Give Python dates, decimals and padded text the types that a CSV file's would get."""
    values = variable.values
    kind = pd.api.types.infer_dtype(values)
    if kind in ("date", "datetime"):
        return values.astype("datetime64[us]") if values.dtype == object else values
    if kind == "boolean" and values.hasnans:
        return values.astype("boolean")
    if values.dtype == object and kind in ("decimal", "integer", "mixed-integer-float", "empty"):
        return values.astype(float)
    if kind == "string":
        tidied = {text: tidy(text) for text in values.dropna().unique()}
        if any(old != new for old, new in tidied.items()):
            notes.add_column("Tidied stray spaces or split accents", variable.name)
        return values.map({old: new for old, new in tidied.items() if new})
    return values


def without_declared(values: pd.Series, name: str, options: Options, notes: Notes) -> pd.Series:
    """Blank the values that the user listed in `na_values`."""
    for declared in options.missing_in(name):
        spellings = [declared, str(declared)]
        if re.fullmatch(r"-?\d+(\.\d+)?", str(declared)):
            spellings.append(float(str(declared)))
        found = values.astype(object).isin(spellings)
        if found.any():
            notes.add_missing(repr(str(declared)), name, found.sum())
            values = values.mask(found)
            if values.dtype == "category":
                values = values.cat.remove_unused_categories()
    return values


def whole_if_possible(values: pd.Series) -> pd.Series:
    """Store whole numbers without gaps as integers, whatever the format did."""
    is_float = isinstance(values.dtype, np.dtype) and values.dtype.kind == "f"
    if is_float and (values.abs() < 2**53).all() and (values == values.round()).all():
        return values.astype("int64")
    return values


def _labelled(variable: Variable, codes: pd.Series, options: Options, notes: Notes) -> pd.Series:
    """Make a categorical, unless the labels only annotate a few points of a scale."""
    name, seen = variable.name, sorted(codes.dropna().unique().tolist())
    given = variable.value_labels
    labels = {code: tidy(given[code]) for code in seen if tidy(given.get(code, ""))}
    # A label that the user lists as missing takes its code with it.
    unwanted = {code: text for code, text in labels.items() if text in options.missing_in(name)}
    for code, text in unwanted.items():
        notes.add_missing(repr(text), name, (codes == code).sum())
        codes = codes.mask(codes == code)
        seen.remove(code)
        del labels[code]
    if not labels:
        return codes
    bare = [code for code in seen if code not in labels]
    answers = [code for code, text in labels.items() if not _NO_ANSWER.search(text)]
    if codes.dtype.kind in "iuf" and 3 * len(bare) > len(answers):
        notes.add_column("Kept as numbers, since only some values have labels", name)
        if doubtful := [code for code in labels if code not in answers]:
            notes.add(
                f"{name!r} has {count(int(codes.isin(doubtful).sum()), 'row')} labelled"
                f" {listing(labels[code] for code in doubtful)}, which count as numbers. To make"
                f" them missing, pass na_values={{{name!r}: {[_plain(c) for c in doubtful]}}}.",
                check=True,
            )
        return codes
    if bare:
        notes.add(
            f"{name!r} has no label for {listing(map(_plain, bare))}; each is a level of its own."
            " Pass na_values= if they mean missing, or value_labels=False for numbers.",
            check=True,
        )
    texts = [labels.get(code, str(_plain(code))) for code in seen]
    uses = Counter(texts)
    if len(uses) < len(texts):
        notes.add_column("Added the code to labels that several codes share", name)
        texts = [
            t if uses[t] == 1 else f"{t} ({_plain(c)})" for t, c in zip(texts, seen, strict=True)
        ]
    positions = pd.Index(seen).get_indexer(codes)
    return pd.Series(pd.Categorical.from_codes(positions, texts, ordered=variable.ordered))


def _plain(code: object) -> object:
    return int(code) if isinstance(code, float) and code.is_integer() else code
