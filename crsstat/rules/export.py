"""Rules in SQL, Stata and R, where a missing value also passes only `is missing`.

The code must select the fit's rows from the file itself, which `read` may have tidied. Where the
fit had only a frame, it must suit each way in which a file might hold that frame.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import cast

import pandas as pd

from crsstat.columns import Value, number_in
from crsstat.errors import CRSError, listing
from crsstat.rules.condition import COMPARISONS, Condition
from crsstat.rules.dialects import Dialect, R, Sql
from crsstat.rules.stata import Stata
from crsstat.rules.stored import GAP_WORDS, Stored, as_stored, levels_by_code

__all__ = ["Dialect", "R", "Sql", "Stata", "as_stored", "translate"]

# For each level that a condition names, the values that stand for it in the file.
_Written = dict[Value, list[Value]]
_TRUTH_WORDS = {
    False: ("false", "f", "0", "0.0", "no", "n"),
    True: ("true", "t", "1", "1.0", "yes", "y"),
}


def translate(
    rules: Sequence[Iterable[Condition]],
    dialect: Dialect,
    stored: Mapping[str, Stored] | None = None,
) -> str:
    """Write an `or` of `and`s in the dialect. `stored` holds `as_stored` for any columns."""
    conditions = [condition for rule in rules for condition in rule]
    facts = {c.column: (stored or {}).get(c.column, Stored()) for c in conditions}
    dated = {c.column for c in conditions if c.dates or c.compares_dates}
    steps = [s for name in facts for s in dialect.preparation(name, facts[name], name in dated)]
    tests = [[_condition(c, dialect, facts[c.column]) for c in rule] for rule in rules]
    written = [f"({dialect.both.join(rule)})" for rule in tests]
    if not written:
        return dialect.nobody
    if not all(tests):
        return dialect.everyone
    whole = f"({dialect.either.join(written)})" if len(written) > 1 else written[0]
    return dialect.prepared(list(dict.fromkeys(steps)), whole)


def _condition(condition: Condition, dialect: Dialect, stored: Stored) -> str:
    """The test of a column whose gaps may be levels, such as blank text, in the fitted rows."""
    names_boolean = any(isinstance(value, bool) for value in condition.values)
    if stored.get("boolean") or (names_boolean and "single" not in stored):
        return _boolean(condition, dialect, stored)
    if any(not isinstance(v, str) and 2**53 <= abs(v) < 2**64 for v in condition.values):
        dialect.caution(
            f"{condition.column!r} has numbers of 16 or more digits, which some programs round "
            "and others do not, so the code may select other rows. Make them text before fitting."
        )
    test, name = _coded(condition, dialect, stored), dialect.name(condition.column)
    blanks = [b for b in stored.get("blanks", []) if b is None or dialect.reads_as_gap.fullmatch(b)]
    outcomes = {_passes(condition, blank) for blank in blanks}
    if len(outcomes) > 1:
        kinds = " and ".join("missing values" if b is None else repr(b) for b in blanks)
        dialect.caution(
            f"The rules tell apart {kinds} in {condition.column!r}, which are all missing in "
            "Stata or after a trip through a CSV file, so the code may select other rows. "
            "Recode that text, as missing or as another word, before fitting."
            if "" in blanks
            else f"The rules tell apart {kinds} in {condition.column!r}, but R's readers may take "
            'that text for missing. Read the file with read.csv(na.strings = ""), or recode it.'
        )
    elif outcomes == {True} and condition.op != "is missing":
        return f"({dialect.missing(name, negated=False)}{dialect.either}({test}))"
    elif outcomes == {False} and condition.op == "is missing":
        return f"{dialect.missing(name, negated=True)}{dialect.both}{test}"
    return test


def _passes(condition: Condition, value: Value | None) -> bool:
    return bool(condition.mask(pd.DataFrame({condition.column: [value]}))[0])


def _boolean(condition: Condition, dialect: Dialect, stored: Stored) -> str:
    """The test of booleans, which a file may hold as numbers, or as text in any spelling."""
    column, asks_for_gaps = condition.column, condition.op == "is missing"
    truths = [truth for truth in (False, True) if asks_for_gaps or _passes(condition, truth)]
    if (folded := dialect.folded(column)) is None or not truths:
        if truths and condition.values:
            condition = replace(condition, op="in", value=tuple(truths), order=None)
        return _coded(condition, dialect, stored)
    # Typed rules may meet other values too, which pass a test of being unequal.
    negated = not stored.get("boolean") and condition.op in ("!=", "not in")
    named = [truth for truth in (False, True) if (truth in truths) != negated]
    words = [dialect.text(word) for truth in named for word in _TRUTH_WORDS[truth]]
    if negated:
        words += dict.fromkeys(dialect.text(word.lower()) for word in ("", *GAP_WORDS))
    tests = [dialect.missing(dialect.name(column), True), dialect.among(folded, words, negated)]
    test = dialect.both.join(tests)
    return f"{dialect.negation}({test})" if asks_for_gaps else test


def _coded(condition: Condition, dialect: Dialect, stored: Stored) -> str:
    """The test of a column that may hold its levels as text, or as the codes behind them."""
    levels, gaps = _levels(condition), [*stored.get("missing", []), *stored.get("gap_words", [])]
    spelt = {level: _spellings(level, stored) for level in levels}
    if "codes" in stored:
        codes: _Written = {level: [stored["codes"].get(str(level), level)] for level in levels}
        by_code = _test(condition, dialect, stored, codes, gaps)
        if dialect.sees == "codes":
            return by_code
        spelt, gaps = _labels(condition, codes, stored, dialect)
    elif "digits" in stored and isinstance(dialect, R):
        numbers = {level: _numbers([level]) for level in levels}
        by_code = _test(condition, dialect, stored, numbers, _numbers(gaps))
    else:
        return _test(condition, dialect, stored, spelt, gaps)
    by_label = _test(condition, dialect, stored, spelt, gaps)
    if isinstance(dialect, R) and by_code != by_label:
        return dialect.either_form(condition.column, stored, by_code, by_label)
    return by_label


def _levels(condition: Condition) -> Sequence[Value]:
    if condition.op not in COMPARISONS:
        return condition.values
    return condition.levels_passed(condition.order) if condition.order else ()


def _spellings(level: Value, stored: Stored) -> list[Value]:
    others = stored.get("spellings", {}).get(str(level))
    if others is not None and isinstance(level, bool):
        return list(dict.fromkeys(others))
    trimmed = [str(level).strip()] if stored.get("spaced") and not stored.get("alike") else []
    return list(dict.fromkeys([level, *(others or ()), *filter(None, trimmed)]))


def _numbers(texts: Iterable[Value]) -> list[Value]:
    return [number for text in texts if (number := number_in(text)) is not None]


def _labels(
    condition: Condition, codes: _Written, stored: Stored, dialect: Dialect
) -> tuple[_Written, list[Value]]:
    """The text that stands for each level, and for a gap, once the labels are applied.

    A table may hold either, so SQL also gets the codes, unless they are labels too.
    """
    with_codes = dialect.sees == "labels"
    label_of: dict[Value, str] = {code: level for level, code in stored["codes"].items()}
    label_of |= {code: text for text, some in stored.get("labels", {}).items() for code in some}
    taken = set(label_of.values())

    def texts(code: Value) -> list[Value]:
        # Programs write a code that has no label as 4 or as 4.0.
        bare = [str(code), f"{code}.0"] if isinstance(code, int) else [str(code)]
        label = label_of.get(code, bare[0])
        free = [text for text in bare if text not in taken and (with_codes or label in bare)]
        return [label.strip(" ") if with_codes else label, *free] if code in label_of else [*free]

    named = {code for (code,) in codes.values()}
    others = {text for code, text in label_of.items() if code not in named}
    if shared := [label_of[code] for code in named if label_of.get(code) in others]:
        dialect.caution(
            f"`{condition}` parts codes that share the label {listing(shared)}, so it selects "
            f"the fit's rows only where {condition.column!r} holds the codes."
        )
    written: _Written = {
        level: [text for text in dict.fromkeys([level, *texts(code)]) if text not in shared]
        for level, (code,) in codes.items()
    }
    levels = levels_by_code(stored)
    gaps = [*stored.get("missing", []), *(code for code in label_of if code not in levels)]
    spelt = dict.fromkeys(text for code in gaps for text in texts(code))
    return written, [text for text in spelt if text not in levels.values()]


def _test(
    condition: Condition, dialect: Dialect, stored: Stored, written: _Written, gaps: list[Value]
) -> str:
    column, op = condition.column, condition.op
    name, tests = dialect.variable(column, stored), dialect.present(column, stored)
    texts = [gap for gap in gaps if isinstance(gap, str)]
    if codes := [gap for gap in gaps if not isinstance(gap, str)]:
        if dialect.sees == "codes":
            counts = cast(Stored, {"single": stored["single"]} if "single" in stored else {})
            tests.append(dialect.equal(dialect.name(column), codes, True, counts))
        elif not stored.get("dates") and not stored.get("duration"):
            tests.append(dialect.equal(name, codes, True, stored))
    if texts and stored.get("dates"):
        tests.append(_among_dates(name, texts, dialect, stored, negated=True))
    elif texts and op not in ("==", "in", *COMPARISONS):
        tests += dialect.without_words(column, texts, stored)
    if op == "is missing":
        if tests == [dialect.missing(dialect.name(column), negated=True)]:
            return dialect.missing(dialect.name(column), negated=False)
        return f"{dialect.negation}({dialect.both.join(tests)})"
    if condition.values:
        tests.append(_comparison(condition, name, dialect, stored, written))
    return dialect.both.join(tests)


def _comparison(
    condition: Condition, name: str, dialect: Dialect, stored: Stored, written: _Written
) -> str:
    """The test of a value that is known to be present."""
    op, negated = condition.op, condition.op in ("!=", "not in")
    if op not in COMPARISONS and condition.dates:
        return _among_dates(name, condition.values, dialect, stored, negated)
    if op not in COMPARISONS or condition.order is not None:
        if values := [value for some in written.values() for value in some]:
            return dialect.equal(name, values, negated, stored)
        return f"{dialect.negation}{dialect.nobody}" if negated else dialect.nobody
    if condition.compares_dates:
        return dialect.compare_date(name, op, pd.Timestamp(condition.value), stored)
    if isinstance(condition.value, str):
        raise CRSError(
            f"`{condition}` depends on the order of the levels, which text alone does not hold. "
            "Export the rules of a fit, or write the condition with `in [...]`."
        )
    return dialect.compare(name, op, condition.value, stored)


def _among_dates(
    name: str, dates: Sequence[Value], dialect: Dialect, stored: Stored, negated: bool
) -> str:
    return dialect.within(
        lambda op, date: dialect.compare_date(name, op, pd.Timestamp(date), stored), dates, negated
    )
