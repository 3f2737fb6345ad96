"""The package's errors and warnings, and the helpers that word them."""

from __future__ import annotations

import difflib
import importlib
import numbers
import os
import re
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from types import FrameType, ModuleType
from typing import NamedTuple

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
_MANY_TERMS = re.compile(r"(?:[^+*]{1,100}[+*]+){12,}")
_LONGEST_QUOTE = 160
_LONGEST_ERROR = 900


class CRSError(ValueError):
    """Input that crsstat cannot use. The message names the cause and the remedy.

    Examples
    --------
    >>> issubclass(CRSError, ValueError)
    True
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*(_brief(arg) if isinstance(arg, str) else arg for arg in args))


class CRSWarning(UserWarning):
    """Something to know before trusting a result.

    Examples
    --------
    >>> issubclass(CRSWarning, UserWarning)
    True
    """

    @classmethod
    def note(cls, message: str | Note, plain: str | None = None) -> Note:
        """The message as a note that is raised as this kind. A note stays as it is."""
        if isinstance(message, _NotedText):
            return message.note
        return message if isinstance(message, Note) else Note(message, cls, plain)

    @classmethod
    def about(cls, message: str, plain: str | None = None) -> str:
        """Text for the `warnings` of a user's own method, with what a brief says instead."""
        text = _NotedText(message)
        text.note = cls.note(message, plain)
        return text


class _NotedText(str):
    note: Note


class Advice(NamedTuple):
    """A `sentence` that names an `analysis`, and what to say `instead` where that is refused."""

    analysis: str
    sentence: str
    instead: str


@dataclass(frozen=True)
class Note:
    """Whole sentences for the reader. Two notes with the same text are equal.

    Attributes
    ----------
    text : str
    kind : type, optional
        The warning that is raised. Without one, the note is only printed under the table.
    plain : str, optional
        What page one of a brief says instead, with "{arms}" for the two sides and any column in
        `quote`. Blank keeps it off that page. By default, the page gives the first sentence.
    is_doubt : bool
        Whether it belongs in the conclusion, in place of being raised.
    failure : str
        If it reports that the design's own check failed, the reason as a clause.
    on_gamma : str
        A further sentence for an output that prints γ.
    advice : Advice, optional
        What `Remarks` adds to the text.
    """

    text: str = ""
    kind: type[CRSWarning] | None = field(default=None, compare=False)
    plain: str | None = field(default=None, compare=False)
    is_doubt: bool = field(default=False, compare=False)
    failure: str = field(default="", compare=False)
    on_gamma: str = field(default="", compare=False)
    advice: Advice | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return self.text

    def __bool__(self) -> bool:
        return bool(self.text)

    def prefixed(self, words: str) -> Note:
        """The same with some words before its text."""
        return replace(self, text=words + self.text)

    def advised(self, refused: Collection[str]) -> Note:
        """The same with its advice as the last sentence, but none for a `refused` analysis."""
        if (advice := self.advice) is None:
            return self
        sentence = advice.instead if advice.analysis in refused else advice.sentence
        return replace(self, text=f"{self.text} {sentence}", advice=None)


class Remarks(NamedTuple):
    """Notes, sorted by where an output puts them."""

    notes: tuple[str, ...]
    warnings: tuple[Note, ...]
    doubt: Note
    failure: str

    @classmethod
    def of(cls, notes: Iterable[Note | str], refused: Collection[str] = ()) -> Remarks:
        """Sort some notes, keeping their order. Bare text is a note without a warning."""
        listed = [n.advised(refused) if isinstance(n, Note) else Note(n) for n in notes]
        doubts = [note for note in listed if note.is_doubt]
        others = [note for note in listed if not note.is_doubt]
        plain = " ".join(doubt.plain or doubt.text for doubt in doubts)
        return cls(
            notes=tuple(note.text for note in others if note.kind is None),
            warnings=tuple(note for note in others if note.kind is not None),
            doubt=Note(" ".join(map(str, doubts)), plain=plain or None),
            failure=next((note.failure for note in listed if note.failure), ""),
        )


class AttritionWarning(CRSWarning):
    """One arm lost more of its rows than the other, overall or across a subgroup."""


class DataWarning(CRSWarning):
    """A column may not mean what it seems to, or cannot serve."""


class DesignWarning(CRSWarning):
    """Some rows have no overlap, or the data are beyond the design's reach in another way."""


class DuplicateRowsWarning(CRSWarning):
    """Rows repeat, and are not independent."""


class MissedSubgroupWarning(CRSWarning):
    """The effect varies, but the rules that are being used are not confirmed."""


class NewDataWarning(CRSWarning):
    """The data to be scored holds what the fit never saw."""


class PostTreatmentWarning(CRSWarning):
    """A covariate seems to follow from the treatment."""


class PrecisionWarning(CRSWarning):
    """There are too few rows, events or clusters for an interval to hold its level."""


class PropensityWarning(CRSWarning):
    """The arms or the weights contradict the stated propensity."""


class ReusedRowsWarning(CRSWarning):
    """The rows that test some rules may have helped to choose them."""


class MissingExtraError(CRSError, ImportError):
    """An optional library is not installed."""


def _brief(message: str) -> str:
    """The message with any long formula cut short, so that its cause and remedy stay in view."""

    def few_terms(run: re.Match[str]) -> str:
        terms = re.findall(r"[^+*]+[+*]+", run[0])
        return "".join([*terms[:3], " ... +", terms[-1]])

    message = _MANY_TERMS.sub(few_terms, message)
    message = re.sub(r"`[^`]*`", lambda code: _cut(code[0], _LONGEST_QUOTE), message)
    return _cut(message, _LONGEST_ERROR)


def _cut(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most // 3]} ... {text[-most // 3 :]}"


def caller_frame() -> tuple[FrameType, int]:
    """Return the nearest stack frame outside this package, and how far up it is."""
    frame = sys._getframe(1)
    depth = 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        depth += 1
    return frame, depth


def warn(message: str | Note, kind: type[CRSWarning] = CRSWarning) -> None:
    """Issue a warning that points at the user's own line. A note has its own kind."""
    warnings.warn(str(message), kind.note(message).kind, stacklevel=caller_frame()[1])


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        top = module.split(".")[0]
        package = {"docx": "python-docx"}.get(top, top)
        raise MissingExtraError(
            f"{purpose} needs {package}, which is not installed. Run: pip install {package}"
            f' (or, in the crsstat folder, pip install ".[{extra}]")'
        ) from error


@contextmanager
def memory_errors_named() -> Iterator[None]:
    """Inside this context, running out of memory is an error that names the remedy."""
    try:
        yield
    except MemoryError as error:
        raise CRSError(
            "Out of memory. Allow more, or use fewer rows, covariates, imputations or workers."
        ) from error


def quote(value: object) -> str:
    """A value as a message quotes it: its `repr`, but with no backslash before an apostrophe."""
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, str) and "'" in value and '"' in value:
        return "'{}'".format(repr(value)[1:-1].replace("\\'", "'"))
    return repr(value)


def listing(values: Iterable[object], most: int = 8) -> str:
    """Quote values for a message, cutting a long list short."""
    items = [quote(value) for value in values]
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def count(number: int, noun: str) -> str:
    """Write '1 row' or '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: object, choices: Iterable[object], what: str = "columns") -> str:
    """Name the likeliest intended choice, or list the choices."""
    options = list(choices)
    folded = {str(option).casefold(): option for option in options}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f"Did you mean {listing([folded[close[0]]])}?"
    return f"The {what} are {listing(options, 12)}."


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an argument that is not one of the allowed words."""
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise CRSError(f"{name} must be one of {listing(options, 12)}; got {value!r}.")


def check_integer(name: str, value: object, low: int, high: int | None = None) -> None:
    """Refuse an argument that is not a whole number from `low` to `high`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if low <= number and (high is None or number <= high):
            return
    allowed = f"of at least {low:,}" if high is None else f"from {low:,} to {high:,}"
    raise CRSError(f"{name} must be a whole number {allowed}; got {value!r}.")


def check_number(
    name: str,
    value: object,
    low: float = -float("inf"),
    high: float = float("inf"),
    *,
    closed: bool = False,
) -> None:
    """Refuse an argument outside (low, high), or outside [low, high] when `closed`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if low < number < high or (closed and number in (low, high) and abs(number) < 1e308):
            return
    bounds = [
        f"{word} {bound:g}"
        for word, bound in (
            ("at least" if closed else "above", low),
            ("at most" if closed else "below", high),
        )
        if abs(bound) != float("inf")
    ]
    allowed = f"a number {' and '.join(bounds)}" if bounds else "a finite number"
    raise CRSError(f"{name} must be {allowed}; got {value!r}.")


def joined(items: Sequence[str], word: str = "and") -> str:
    """List items as a sentence does: 'a, b and c'."""
    return f"{', '.join(items[:-1])} {word} {items[-1]}" if len(items) > 1 else "".join(items)
