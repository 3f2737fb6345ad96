"""Measuring and wrapping text by the columns it takes on a screen."""

from __future__ import annotations

import re

from wcwidth import wcswidth

# Controls, lone surrogates, and the marks that reverse the direction of what follows.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069\ufffe\uffff]")
_LINE_BREAKS = re.compile("\r\n|[\t\n\r\u2028\u2029]")
# A comparison stays on one line with its name and value, and a star with its level.
_WORD = re.compile(r" *(?:\*+ )?[^ ]+(?: (?:[<>=!]=|[<>=≤≥]) [^ ]+)?")


def printable(text: object) -> str:
    """Return one line of text, with control characters spelt out."""
    line = _LINE_BREAKS.sub(" ", str(text))
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), line)


def width_of(text: str) -> int:
    """Count screen columns: two for a wide character, none for a combining mark."""
    return len(text) if text.isascii() else max(int(wcswidth(text)), 0)


def wrap(text: str, width: int, indent: str = "") -> list[str]:
    """Break text into lines, starting later lines with `indent`. Nothing is cut.

    >>> wrap("age <= 45 and income > 30", 16, "  ")
    ['age <= 45 and', '  income > 30']
    """
    lines = [""]
    room = width - len(indent)
    for phrase in _WORD.findall(text):
        for word in [phrase] if width_of(phrase.strip()) <= room else re.findall(" *[^ ]+", phrase):
            if width_of(lines[-1] + word) <= width:
                lines[-1] += word
            elif width_of(word.strip(" ")) <= room:
                lines.append(indent + word.strip(" "))
            else:
                for character in word:
                    if width_of(lines[-1] + character) > width:
                        lines.append(indent + character.strip(" "))
                    else:
                        lines[-1] += character
    return lines if lines[0] else lines[1:] or [""]
