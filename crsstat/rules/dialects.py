"""How a language spells a test, and how SQL and R come to see a column as the rules do."""

from __future__ import annotations

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from crsstat.columns import Value
from crsstat.errors import warn
from crsstat.rules.cuts import round_between
from crsstat.rules.stored import GAP_WORDS, Stored

_ISO_FORMATS = [
    "%Y-%m-%d",
    *(f"%Y-%m-%d{mark}%H:%M{seconds}" for mark in " T" for seconds in ("", ":%OS")),
]


class Dialect(ABC):
    """The spelling of one language."""

    both, either, negation, nobody = " & ", " | ", "!", "0"
    everyone = "1"
    booleans, if_else = ("0", "1"), "cond"
    reads_as_gap = re.compile("")  # the text that may be missing once the language has read it
    sees: Literal["codes", "labels", "either"]  # of a labelled column

    def __init__(self) -> None:
        self._said: set[str] = set()

    def caution(self, message: str) -> None:
        """Warn once, however many rules or lines of a plan read the column."""
        if message not in self._said:
            self._said.add(message)
            warn(message)

    @abstractmethod
    def name(self, column: str) -> str: ...

    @abstractmethod
    def text(self, value: str) -> str: ...

    @abstractmethod
    def missing(self, name: str, negated: bool) -> str: ...

    @abstractmethod
    def among(self, name: str, values: list[str], negated: bool) -> str: ...

    @abstractmethod
    def compare_date(self, name: str, op: str, date: pd.Timestamp, stored: Stored) -> str: ...

    def variable(self, column: str, stored: Stored) -> str:
        """The column in the units of the rules."""
        return self.name(column)

    def folded(self, column: str) -> str | None:
        """A column of any type as trimmed text in lower case, if the language can write that."""
        return None

    def preparation(self, column: str, stored: Stored, is_date: bool) -> list[str]:
        """The statements that must run before the column is tested."""
        return []

    def prepared(self, statements: list[str], test: str) -> str:
        return test

    def present(self, column: str, stored: Stored) -> list[str]:
        """The tests that the language itself sees a value."""
        return [self.missing(self.name(column), negated=True)]

    def without_words(self, column: str, words: list[str], stored: Stored) -> list[str]:
        """The tests that the column holds none of these texts."""
        return [self.among(self.variable(column, stored), list(map(self.text, words)), True)]

    def compare(self, name: str, op: str, cut: Value, stored: Stored) -> str:
        if stored.get("single") and needs_rounding(cut, stored):
            low, high = _either_precision(float(cut))
            cut = low if op in ("<", ">=") else high
        return f"{name} {op} {self.literal(cut)}"

    def equal(self, name: str, values: Sequence[Value], negated: bool, stored: Stored) -> str:
        if stored.get("single") and any(needs_rounding(value, stored) for value in values):
            return self.within(partial(self.compare, name, stored=stored), values, negated)
        return self.among(name, list(map(self.literal, values)), negated)

    def within(
        self, compare: Callable[[str, Value], str], values: Sequence[Value], negated: bool
    ) -> str:
        """Equality as two inequalities, which hold however a date or a float is stored."""
        ops, inner, outer = (">=", "<="), self.both, self.either
        if negated:
            ops, inner, outer = ("<", ">"), outer, inner
        tests = [f"({inner.join(compare(op, value) for op in ops)})" for value in values]
        return tests[0] if len(tests) == 1 else f"({outer.join(tests)})"

    def cases(self, tested: Sequence[tuple[str, str]], otherwise: str) -> str:
        """The value that goes with the first test that holds."""
        for test, value in reversed(tested):
            otherwise = f"{self.if_else}({test}, {value}, {otherwise})"
        return otherwise

    def literal(self, value: Value) -> str:
        if isinstance(value, bool):
            return self.booleans[value]
        return self.text(value) if isinstance(value, str) else repr(value)


class Sql(Dialect):
    both, either, negation, nobody = " AND ", " OR ", "NOT ", "(1 = 0)"
    everyone = "(1 = 1)"
    booleans = ("FALSE", "TRUE")
    sees = "labels"

    def name(self, column: str) -> str:
        return '"' + column.replace('"', '""') + '"'

    def text(self, value: str) -> str:
        return "'" + value.replace("'", "''") + "'"

    def cases(self, tested: Sequence[tuple[str, str]], otherwise: str) -> str:
        branches = [f"WHEN {test} THEN {value}" for test, value in tested]
        return f"CASE {' '.join(branches)} ELSE {otherwise} END" if branches else otherwise

    def missing(self, name: str, negated: bool) -> str:
        return f"{name} IS NOT NULL" if negated else f"{name} IS NULL"

    def among(self, name: str, values: list[str], negated: bool) -> str:
        if len(values) == 1:
            return f"{name} {'<>' if negated else '='} {values[0]}"
        return f"{name} {'NOT IN' if negated else 'IN'} ({', '.join(values)})"

    def compare_date(self, name: str, op: str, date: pd.Timestamp, stored: Stored) -> str:
        # SQLite compares dates as text, so take the shortest or the longest way to store one.
        written = date.isoformat(" ", "microseconds")
        if op not in ("<", ">="):
            return f"{name} {op} '{written}'"
        shortest = written.rstrip("0").rstrip(".").removesuffix(":00").removesuffix(" 00:00")
        test = f"{name} {op} '{shortest}'"
        if date == date.normalize():
            return test
        # Beside a DATE column the time is dropped, though that day's midnight is earlier.
        if op == "<":
            return f"({test} OR {name} <= '{date.date()}')"
        return f"({test} AND {name} > '{date.date()}')"

    def variable(self, column: str, stored: Stored) -> str:
        value = self.name(column)
        if stored.get("padded") or "codes" in stored:
            return self._as_text(column)
        if any("T" in form for form in stored.get("formats", [])):
            value = f"REPLACE({self._as_text(column)}, 'T', ' ')"
        if "words" not in stored:
            return value
        # One such word makes the table hold the whole column as text, in which 9 is above 45.
        if "formats" not in stored:
            value = f"CAST({value} AS DOUBLE PRECISION)"
        (is_value,) = self.without_words(column, stored["words"], stored)
        return f"CASE WHEN {is_value} THEN {value} END"

    def present(self, column: str, stored: Stored) -> list[str]:
        name = self.variable(column, stored) if "words" in stored else self.name(column)
        tests = [self.missing(name, negated=True)]
        if stored.get("worded"):
            # SQLite keeps such text even in a column of numbers, and ranks it above them all.
            words = dict.fromkeys(self.text(word.lower()) for word in ("", *GAP_WORDS))
            tests.append(self.among(self.folded(column), list(words), negated=True))
        # DuckDB and PostgreSQL rank NaN above every number.
        return [*tests, f"{name} * 0 = 0"] if stored.get("nan") else tests

    def without_words(self, column: str, words: list[str], stored: Stored) -> list[str]:
        trimmed = dict.fromkeys(word.strip(" ") for word in words)
        return [self.among(self._as_text(column), list(map(self.text, trimmed)), negated=True)]

    def folded(self, column: str) -> str:
        return f"LOWER({self._as_text(column)})"

    def _as_text(self, column: str) -> str:
        # The database may have made booleans or numbers of the column, which no word can equal.
        return f"TRIM(CAST({self.name(column)} AS CHAR(255)))"

    def preparation(self, column: str, stored: Stored, is_date: bool) -> list[str]:
        """SQL cannot ask what type a column has, so the user must see to these."""
        if "decimal" in stored:
            needed = "plain numbers, whereas the file has decimal commas, thousands marks or signs"
        elif not set(stored.get("formats", [])) <= set(_ISO_FORMATS):
            needed = "dates such as 2020-03-01 12:00:00, as `read` gave them and the file does not"
        elif stored.get("duration"):
            needed = "a number of days, whereas the file has durations"
        elif "zone" in stored:
            needed = f"the clock times of {stored['zone']}, whatever the database's own time zone"
        elif stored.get("digits") is False:
            needed = "text, since some of its codes are equal as numbers"
        else:
            return []
        self.caution(
            f"The SQL selects the fit's rows only if the table holds {column!r} as {needed}."
        )
        return []


class R(Dialect):
    nobody, everyone = "FALSE", "TRUE"
    if_else = "ifelse"
    booleans = ("FALSE", "TRUE")
    reads_as_gap = re.compile(r"\s*(NA)?\s*")
    sees = "either"
    _reserved = re.compile(
        "if|else|repeat|while|function|for|next|break|in|TRUE|FALSE|NULL|Inf|NaN|NA(_.*_)?"
    )
    # haven leaves these as the counts that Stata stores.
    _first_days = {
        "week": "ISOdate(1960 + {0} %/% 52, 1, 1, 0) + {0} %% 52 * 604800",
        "month": "ISOdate(1960 + {0} %/% 12, {0} %% 12 + 1, 1, 0)",
        "quarter": "ISOdate(1960 + {0} %/% 4, {0} %% 4 * 3 + 1, 1, 0)",
        "half-year": "ISOdate(1960 + {0} %/% 2, {0} %% 2 * 6 + 1, 1, 0)",
        "year": "ISOdate({0}, 1, 1, 0)",
    }
    # R would guess one format for a whole column, and ignore whatever text follows it.
    _clock = (
        '.clock <- function(.x, formats) { if (inherits(.x, c("Date", "POSIXt"))) '
        'return(as.POSIXct(as.POSIXlt(.x), tz = "UTC")); '
        'tried <- lapply(paste0(formats, "|"), as.POSIXct, x = paste0(trimws(.x), "|"), '
        'tz = "UTC", origin = NULL); found <- do.call(pmax, c(tried, na.rm = TRUE)); '
        'odd <- is.na(found) & grepl("[1-9]", .x); '
        'if (any(odd)) stop("Convert this to a date: ", .x[odd][1]); found }'
    )

    def name(self, column: str) -> str:
        is_plain = re.fullmatch(r"[A-Za-z][\w.]*", column, re.ASCII)
        if is_plain and not self._reserved.fullmatch(column):
            return column
        return "`" + column.replace("\\", "\\\\").replace("`", "\\`") + "`"

    def text(self, value: str) -> str:
        return json.dumps(value, ensure_ascii=False)

    def missing(self, name: str, negated: bool) -> str:
        return f"!is.na({name})" if negated else f"is.na({name})"

    def among(self, name: str, values: list[str], negated: bool) -> str:
        if len(values) == 1:
            return f"{name} {'!=' if negated else '=='} {values[0]}"
        test = f"{name} %in% c({', '.join(values)})"
        return f"!({test})" if negated else test

    def compare_date(self, name: str, op: str, date: pd.Timestamp, stored: Stored) -> str:
        return f'{name} {op} as.POSIXct("{date}", tz = "UTC")'

    def variable(self, column: str, stored: Stored) -> str:
        return f"trimws({self.name(column)})" if stored.get("padded") else self.name(column)

    def folded(self, column: str) -> str:
        return f"tolower(trimws({self.name(column)}))"

    def without_words(self, column: str, words: list[str], stored: Stored) -> list[str]:
        # Not `!=`, which fails on text that the reader has made into dates.
        return [f"!({self.variable(column, stored)} %in% {self._vector(words)})"]

    def either_form(self, column: str, stored: Stored, by_code: str, by_label: str) -> str:
        """Choose the test that suits the column as R has read it."""
        name = self.name(column)
        if any(isinstance(code, str) for code in stored.get("codes", {}).values()):
            return f"(if (is.factor({name})) {by_label} else {by_code})"
        if stored.get("digits") is False:
            by_code = (
                f"stop({self.text(f'Read {column} as text: some codes are equal as numbers')})"
            )
        return f"(if (is.numeric({name})) {by_code} else {by_label})"

    def preparation(self, column: str, stored: Stored, is_date: bool) -> list[str]:
        name = self.name(column)
        if is_date or "formats" in stored or stored.get("dates"):
            return self._dates(name, stored)
        if stored.get("duration"):
            # haven and readxl make a moment of a duration, counted from the format's first day.
            start = "1960-01-01" if "unit" in stored else "1899-12-31"
            since = f'{name} - as.POSIXct("{start}", tz = "UTC")'
            remedy = self.text(f"Convert {column} from text to a number of days")
            return [
                f"if (is.character({name}) || is.factor({name})) stop({remedy})",
                f'if (inherits({name}, "POSIXct")) {name} <- {since}',
                f'if (inherits({name}, "difftime")) {name} <- as.numeric({name}, "secs") / 86400',
            ]
        if "decimal" in stored or set(stored.get("words", [])) - {"", "NA"}:
            return self._numbers(name, stored)
        if stored.get("labelled"):
            # haven refuses to compare a column in which several kinds of missing have labels.
            bare = f"replace(c(unclass({name})), is.na({name}), NA)"
            steps = [f'if (inherits({name}, "haven_labelled")) {name} <- {bare}']
            if "codes" not in stored:
                remedy = self.text(f"Keep {column} as numbers, as the fit did")
                steps.append(f"if (is.factor({name})) stop({remedy})")
            return steps
        if stored.get("alike"):
            self.caution(
                f"{column!r} has levels that differ only in their spaces, or in how they spell "
                "true or false, and some of R's readers merge those. Read it as text with "
                "trim_ws = FALSE, or merge the levels before fitting."
            )
        if stored.get("categorical") == "text":
            labels = f"replace(haven::as_factor({name}), is.na({name}), NA)"
            return [f'if (inherits({name}, "haven_labelled")) {name} <- {labels}']
        steps = []
        if stored.get("worded"):
            # One "n/a" makes text of the column, in which 9 is above 45.
            steps.append(f"if (is.character({name})) {name} <- as.numeric({name})")
        if stored.get("time_counts"):
            # haven makes dates of them, which R counts from 1970 and Stata from 1960.
            number = f"as.numeric({name})"
            steps += [
                f'if (inherits({name}, "Date")) {name} <- {number} + 3653',
                f'if (inherits({name}, "POSIXct")) {name} <- round({number} * 1000) + 315619200000',
            ]
        return steps

    def prepared(self, statements: list[str], test: str) -> str:
        return f"local({{{'; '.join([*statements, test])}}})" if statements else test

    def _dates(self, name: str, stored: Stored) -> list[str]:
        formats, steps = stored.get("formats", []), []
        if (first_day := self._first_days.get(stored.get("unit", ""))) is not None:
            steps.append(f"if (is.numeric({name})) {name} <- {first_day.format(name)}")
        for unit in stored.get("periods", {}):
            counts = f'isTRUE(grepl("^%-?t{unit[0]}", attr({name}, "format.stata")))'
            steps.append(f"if ({counts}) {name} <- {self._first_days[unit].format(name)}")
        if "zone" in stored:
            in_zone = f'attr({name}, "tzone") <- {self.text(stored["zone"])}'
            steps.append(f'if (inherits({name}, "POSIXct")) {in_zone}')
        edits = []
        if not formats:
            # Like `predict`, keep the clock time of text that has an offset.
            edits = [("(:[.0-9]+)(Z|[-+][0-9:]+)$", "\\1")]
        elif any("%z" in form for form in formats):
            edits = [("(:[.0-9]+ ?[-+]..)$", "\\1:00"), ("([-+]..):(..)$", "\\1\\2")]
        text = f"as.character({name})"
        for old, new in edits:
            text = f"sub({self.text(old)}, {self.text(new)}, {text})"
        if words := [word for word in stored.get("words", []) if re.search("[1-9]", word)]:
            text = f"replace({text}, trimws({name}) %in% {self._vector(words)}, NA)"
        if edits or words:
            steps.append(f"if (is.character({name}) || is.factor({name})) {name} <- {text}")
        tried = self._vector(list(dict.fromkeys([*formats, *_ISO_FORMATS])))
        return [self._clock, *steps, f"{name} <- .clock({name}, {tried})"]

    def _numbers(self, name: str, stored: Stored) -> list[str]:
        text = f"as.character({name})"
        if "(" in stored.get("extras", ""):
            text = f'sub("^[(](.*)[)]$|^(.*[0-9].*)-$", "-\\\\1\\\\2", trimws({text}))'
        for mark in stored.get("extras", ""):
            kept = "-" if mark in "−–" else ""
            text = f"gsub({self.text(mark)}, {self.text(kept)}, {text}, fixed = TRUE)"
        if stored.get("decimal") == ",":
            text = f'chartr(",", ".", {text})'
        return [f"if (!is.numeric({name})) {name} <- suppressWarnings(as.numeric({text}))"]

    def _vector(self, texts: list[str]) -> str:
        return f"c({', '.join(map(self.text, texts))})"


def needs_rounding(value: Value, stored: Stored) -> bool:
    """Whether a column in single precision must be compared with the float nearest this number."""
    if isinstance(value, str) or abs(value) >= 1e38:
        return False
    single = float(np.float32(value))
    if stored.get("single") and not stored.get("widened"):
        return single != value or abs(value) >= 2**24
    # The fit compared whole numbers exactly, and 20200315 would become 20200316.
    return single != value and not single.is_integer()


def _either_precision(number: float) -> tuple[float, float]:
    """Bounds that hold a float's 0.3 whether it was widened to 0.300000012 or written as 0.3.

    Both round to that float, so they also suit a database that compares in single precision.
    """
    single = np.float32(number)
    low, high = sorted([float(single), float(str(single))])
    below, above = (float(np.nextafter(single, np.float32(end))) for end in (-np.inf, np.inf))
    edges = (below + float(single)) / 2, (above + float(single)) / 2
    return -round_between(-low, -edges[0]), round_between(high, edges[1])
