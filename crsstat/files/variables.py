"""Typed columns into a frame: missing codes, value labels and variable labels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from crsstat.columns import number_in, plain
from crsstat.errors import CRSError, count, listing
from crsstat.files.clocks import Clock
from crsstat.files.codes import CODES
from crsstat.files.options import Notes, Options
from crsstat.files.origins import record_spellings
from crsstat.files.scales import off_scale
from crsstat.files.words import tidy

_LONGEST_SCALE = 30


@dataclass(frozen=True)
class Variable:
    """A column, with what its file says about it."""

    name: str
    values: pd.Series
    label: str | None = None
    value_labels: Mapping[Any, str] = field(default_factory=dict)
    missing: Iterable[tuple[Any, Any]] = ()  # ranges of codes, both ends included
    ordered: bool = False
    clock: Clock | None = None


def assemble(variables: list[Variable], options: Options, notes: Notes) -> pd.DataFrame:
    """Apply each variable's missing codes and labels, and join the columns."""
    names = Counter(variable.name for variable in variables)
    if repeated := [name for name, times in names.items() if times > 1]:
        raise CRSError(f"Several columns are called {listing(repeated)}. Rename them.")
    options.check_columns(names)
    columns, ones = {}, {}
    codes: dict[str, dict[str, Any]] = {}
    for variable in variables:
        name, values = variable.name, _plain_type(variable, notes)
        for low, high in variable.missing:
            coded = values == low if low == high else values.between(low, high)
            notes.add_missing("the file's own missing codes", name, coded.sum())
            notes.blanked[name] += [low] if low == high else values[coded].unique().tolist()
            values = values.mask(coded)
        values = whole_if_possible(without_declared(values, name, options, notes))
        if variable.value_labels and not variable.clock:
            notes.stored[name]["labelled"] = True
        if variable.clock and values.dtype.kind in "iuf":
            values = _dated(variable, variable.clock, values, options, notes)
        elif variable.value_labels and options.value_labels is not False:
            values, levels = _labelled(variable, values, options, notes)
            if levels:
                codes[name] = levels
            if levels and [levels[level] for level in values.cat.categories] == [0, 1]:
                ones[name] = values.cat.categories[1]
        columns[name] = values
    frame = pd.DataFrame(columns)
    labels = {v.name: tidy(str(v.label)) for v in variables if v.label and tidy(str(v.label))}
    frame.attrs = {"labels": labels, "ones": ones, "codes": codes}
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
        record_spellings(variable.name, tidied, notes)
        return values.map({old: new for old, new in tidied.items() if new})
    return values


def without_declared(values: pd.Series, name: str, options: Options, notes: Notes) -> pd.Series:
    """Blank the values that the user listed in `na_values`."""
    for declared in options.missing_in(name):
        spellings = [declared, str(declared)]
        if re.fullmatch(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?", str(declared)):
            spellings.append(float(str(declared)))
        if values.dtype.kind in "iuf":
            found = values.isin([number for number in spellings if isinstance(number, float)])
        elif values.dtype.kind == "M" and re.match(r"\d{4}-\d\d-\d\d", str(declared)):
            found = (
                values.astype(str)
                .str.removesuffix(" 00:00:00")
                .isin([str(declared).removesuffix(" 00:00:00")])
            )
        else:
            found = values.astype(object).isin(spellings)
        if found.any():
            notes.add_blanked(str(declared), name, found.sum())
            values = values.mask(found)
            if values.dtype == "category":
                values = values.cat.remove_unused_categories()
    return values


def whole_if_possible(values: pd.Series) -> pd.Series:
    """Store whole numbers without gaps as integers, whatever the format did."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "f":
        numbers = values.to_numpy()
        if all(
            (np.abs(x) < 2**53).all() and (x == x.round()).all() for x in (numbers[:50], numbers)
        ):
            return values.astype("int64")
    return values


def _labels_in_use(
    variable: Variable, codes: pd.Series, options: Options, notes: Notes
) -> tuple[pd.Series, dict[Any, str]]:
    """A label that the user lists as missing takes its code with it."""
    given, labels = variable.value_labels, {}
    for code in sorted(code for code in codes.dropna().unique().tolist() if code in given):
        if (text := tidy(given[code])) in options.missing_in(variable.name):
            notes.add_missing(repr(text), variable.name, (codes == code).sum())
            notes.blanked[variable.name].append(code)
            codes = codes.mask(codes == code)
        elif text:
            labels[code] = text
    return codes, labels


def _doubt(codes: pd.Series, labels: dict[Any, str], name: str, role: str, notes: Notes) -> None:
    if labels:
        notes.add(
            f"{name!r} has {count(int(codes.isin(list(labels)).sum()), 'row')} labelled"
            f" {listing(labels.values())}, which {role}. To make them missing, pass"
            f" na_values={{{name!r}: {[plain(code) for code in labels]}}}.",
            check=True,
            column=name,
        )


def _dated(
    variable: Variable, clock: Clock, counts: pd.Series, options: Options, notes: Notes
) -> pd.Series:
    counts, labels = _labels_in_use(variable, counts, options, notes)
    _doubt(counts, labels, variable.name, "count as dates or times", notes)
    if clock.origin and (gaps := [number_in(gap) for gap in notes.blanked[variable.name]]):
        # Other programs show these codes as dates.
        shown = clock.read(pd.Series(gaps, dtype=float), variable.name, Notes())
        notes.blanked[variable.name] += map(str, shown.dropna())
    return without_declared(clock.read(counts, variable.name, notes), variable.name, options, notes)


def _labelled(
    variable: Variable, codes: pd.Series, options: Options, notes: Notes
) -> tuple[pd.Series, dict[str, Any]]:
    """Make a categorical and list its codes, unless the labels only annotate a scale."""
    name, (codes, labels) = variable.name, _labels_in_use(variable, codes, options, notes)
    if not labels:
        return codes, {}
    seen = sorted(codes.dropna().unique().tolist())
    bare = [code for code in seen if code not in labels]
    # Labels that nobody chose show where a scale ends, too.
    scale = {c: tidy(t) for c, t in variable.value_labels.items() if isinstance(c, int | float)}
    scale = {code: text for code, text in scale.items() if text and np.isfinite(code)}
    if codes.dtype.kind in "iuf":
        beyond = off_scale(dict.fromkeys(bare, "") | scale, [])
        # Many codes apart from a run are categories, such as parties, and not kinds of missing.
        no_answers = [code for code in beyond if len(beyond) <= 4 or code in CODES]
        is_mostly_bare = 3 * len(bare) > len(labels.keys() - no_answers)
        beyond = off_scale(scale, bare) if is_mostly_bare else beyond
        doubtful = {code: text for code, text in labels.items() if code in beyond}
        if is_mostly_bare:
            notes.add_column("Kept as numbers, since only some values have labels", name)
            _doubt(codes, doubtful, name, "count as numbers", notes)
            return codes, {}
        if variable.ordered:
            _doubt(codes, doubtful, name, "rank beyond the ends of the scale", notes)
    if bare:
        notes.add(
            f"{name!r} has no label for {listing(map(plain, bare))}; each is a level of its own."
            " Pass na_values= if they mean missing, or value_labels=False for numbers.",
            check=True,
            column=name,
        )
    texts = [labels.get(code, str(plain(code))) for code in seen]
    uses = Counter(texts)
    if len(uses) < len(texts):
        notes.add_column("Added the code to labels that several codes share", name)
        texts = [
            t if uses[t] == 1 else f"{t} ({plain(c)})" for t, c in zip(texts, seen, strict=True)
        ]
    positions = pd.Index(seen).get_indexer(codes)
    levels = pd.Categorical.from_codes(positions, texts, ordered=variable.ordered)
    code_of = dict(zip(texts, map(plain, seen), strict=True))
    if len(scale) <= _LONGEST_SCALE:
        unchosen = {text: plain(code) for code, text in scale.items() if code not in seen}
        code_of = unchosen | code_of
    gaps = {*notes.blanked[name], *map(number_in, notes.blanked[name])}
    for code, label in variable.value_labels.items():
        is_lettered = isinstance(code, str) and codes.dtype.kind in "iuf"
        is_respelt = code in labels and code_of.get(label) != code
        if is_respelt or is_lettered or code in gaps:
            notes.stored[name].setdefault("labels", {}).setdefault(label, []).append(plain(code))
    return pd.Series(levels), code_of
