"""Totals, means and remarks that someone typed under the data."""

from __future__ import annotations

import re

import numpy as np

from crsstat.errors import count, listing
from crsstat.files.grid import SAMPLE_ROWS, Grid, figure_columns, figures, gaps
from crsstat.files.options import Notes

_TOTALS = r"(grand |sub)?totale?s?|sum|summe|gesamt|mean|average"
_TOTAL = re.compile(rf"({_TOTALS})[: ]*", re.IGNORECASE).fullmatch
# These may also be a name, a state or an answer, so they need other evidence.
_STATISTIC = re.compile(
    rf"(\w+ )?({_TOTALS})\b.{{0,25}}|(avg|median|s\.?d|se|st\.?d?\.? ?dev\w*|std|variance|n|count"
    r"|standard (deviation|error)|min(imum)?|max(imum)?|mittelwert|moyenne|media|promedio)"
    r"\.?( ?[:(=].{0,25})?",
    re.IGNORECASE,
).fullmatch
_MOST_ROWS = 30


def without_footer(grid: Grid, body: np.ndarray, notes: Notes) -> np.ndarray:
    """Drop the last rows while they are remarks or summaries."""
    if len(body) < 2 or grid.width < 2:
        return body
    end = len(body)
    while (start := _footer_start(grid, body[:end])) < end:
        end = start
    if end < len(body):
        notes.add(
            f"Left out {count(len(body) - end, 'row')} of totals or remarks below the data, from"
            f" {grid.quote(body[end])}. If that is data, move it up the file.",
            check=True,
        )
    elif (start := max(_last_blocks(body), default=0)) >= max(8, 3 * (end - start)):
        notes.add(
            f"Kept {count(end - start, 'row')} set apart below the data, from"
            f" {grid.quote(body[start])}. Delete any that summarise the others.",
            check=True,
        )
    return body[:end]


def _last_blocks(body: np.ndarray) -> list[int]:
    """Where the last few rows follow a blank one, unless blank rows are usual."""
    starts = np.flatnonzero(np.diff(body) > 1) + 1
    if 3 * len(starts) > len(body):
        return []
    return starts[starts >= max(3, len(body) - _MOST_ROWS)].tolist()


def _footer_start(grid: Grid, body: np.ndarray) -> int:
    """Where the last remark, summary row or block of them starts."""
    end = start = len(body)
    while start > 1 and _is_remark(grid.row(body[start - 1])):
        start -= 1
    for place in range(start, end):
        if body[place] > body[place - 1] + 1 or grid.row(body[place])[0].startswith(("#", "```")):
            return place
    for start in _last_blocks(body):
        if _unlike_data(grid, body, start).all():
            return start
    start = end
    while start > max(1, end - _MOST_ROWS) and _label(grid.row(body[start - 1])):
        start -= 1
    return _labelled_start(grid, body, start) if start < end else end


def _is_remark(row: list[str]) -> bool:
    filled = list(filter(None, row))
    return len(filled) == 1 and not figures(np.array(filled, dtype=object)).any()


def _label(row: list[str]) -> tuple[int, str] | None:
    """Find a short cell that names a statistic."""
    return next(((j, c) for j, c in enumerate(row) if _STATISTIC(c)), None)


def _labelled_start(grid: Grid, body: np.ndarray, start: int) -> int:
    """Of the last rows, which name statistics, find those that are not data after all."""
    rows = [grid.row(index) for index in body[start:]]
    labels = [_label(row) or (0, "") for row in rows]
    unlike = _unlike_data(grid, body, start) & (start >= 3)
    data = body[:start][grid.widths[body[:start]] == grid.widths[body[0]]]
    for last in reversed(range(len(rows))):
        column, text = labels[last]
        under_total = any(j == column and _TOTAL(label) for j, label in labels[: last + 1])
        if not unlike[last] and (not under_total or labels[last] in labels[:last]):
            return start + last + 1
        # A label that the data hold too is a level, as "Average" is on a rating scale.
        if column < grid.widths[body[0]]:
            held = grid.texts(data, [column])[0].str.strip()
            is_rating = text.lower() == "average" and any(rows[last][:column]) and not unlike[last]
            if is_rating or (held == text).any():
                return start + last + 1
    return start


def _unlike_data(grid: Grid, body: np.ndarray, start: int) -> np.ndarray:
    """Mark the rows from `start` that lack what every row has, or have words among numbers."""
    data = grid.sample(body[: start : 1 + start // SAMPLE_ROWS])
    last = grid.sample(body[start:])
    lacks = (last == "") & (data != "").all(axis=0)
    has_words = ~figures(last) & ~gaps(last) & figure_columns(data)
    is_aside = (last != "") & (data == "").all(axis=0)
    # A respondent may skip one question, but has an identifier.
    leading = (data != "").any(axis=0).argmax()
    return lacks[:, leading] | (lacks.sum(axis=1) > 1) | (has_words | is_aside).any(axis=1)


def check_last_rows(numbers: dict[str, np.ndarray], lines: np.ndarray, notes: Notes) -> None:
    """Point out a row of totals or means that has no label."""
    for row in range(max(4, len(lines) - 4), len(lines)):
        filled = {name: values for name, values in numbers.items() if np.isfinite(values[row])}
        for statistic in ("sum", "mean", "standard deviation"):
            matches: dict[str, bool] = {}
            # A summary row soon shows itself, so a wide file is not gone through.
            for tried, (name, values) in enumerate(filled.items()):
                if tried >= len(matches) + 3:
                    break
                if (is_telling := _equals(statistic, values[:row], values[row])) is not None:
                    matches[name] = is_telling
            if any(matches.values()) and (len(matches) > 1 or len(filled) <= 2):
                notes.add(
                    f"The row on line {lines[row]:,} equals the {statistic} of the others in"
                    f" {listing(matches)}. It was kept; if it is a summary, delete it.",
                    check=True,
                )
                return


def _equals(statistic: str, above: np.ndarray, value: float) -> bool | None:
    """None if the value is not that statistic, and otherwise whether chance is ruled out."""
    is_odd = value % 1 != 0 and not (np.floor(above[:1000]) < above[:1000]).any()
    places = next((k for k in range(7) if round(float(value), k) == value), 7)
    # Most rows fail on a look at a few values, with no sum over the whole column.
    if statistic == "sum" and not value > np.fmax.reduce(above[:1000]):
        return None
    if statistic != "sum" and not (is_odd or places >= 2 or len(above) <= 1000):
        return None
    if not (is_finite := np.isfinite(above)).all():
        above = above[is_finite]
    if len(above) < 3:
        return None
    if statistic == "sum":
        return (
            True if np.isclose(above.sum(), value) and above.min() < above.max() < value else None
        )
    miss = abs(value - (above.mean() if statistic == "mean" else above.std(ddof=1)))
    if miss > (0.51 * 10.0**-places if places else 0) or above.min() == above.max():
        return None
    return bool(is_odd or 10.0**-places < 1e-4 * above.std(ddof=1) and places > 0)
