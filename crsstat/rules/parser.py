"""Rule text into conditions. The text is parsed, never evaluated."""

from __future__ import annotations

import json
import math
import re
from itertools import product
from typing import NoReturn

from crsstat.columns import Value
from crsstat.errors import CRSError
from crsstat.rules.condition import COMPARISONS, KEYWORDS, PLAIN_NAME, Condition

MAX_CHARACTERS = 200_000
MAX_RULES = 2_000
MAX_CONDITIONS = 20_000
MAX_DEPTH = 30
# A name alone is never a condition, so a column can still be called this.
EVERYONE = "everyone"

_TOKEN = re.compile(
    rf"""\s*(?:
        (?P<number>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
      | (?P<word>{PLAIN_NAME})
      | (?P<quoted>`(?:[^`]|``)*`)
      | (?P<text>"(?:[^"\\]|\\.)*"|'[^']*')
      | (?P<symbol><=|>=|==|!=|&&|\|\||[<>=&|()\[\],≤≥≠])
    )""",
    re.VERBOSE,
)
_SPELLINGS = {"&": "and", "&&": "and", "|": "or", "||": "or", "=": "=="}
_SPELLINGS |= {"≤": "<=", "≥": ">=", "≠": "!="}
_EXAMPLE = '(age <= 45 and region == "South") or (kids == True)'

Conjunctions = list[tuple[Condition, ...]]


def parse(text: str) -> Conjunctions:
    """Read rule text as an `or` of `and`s. Blank text holds no rules, and `everyone` one."""
    if len(text) > MAX_CHARACTERS:
        raise CRSError(
            f"The rule text has {len(text):,} characters and the limit is {MAX_CHARACTERS:,}. "
            "Compute the subgroup as a column and write a rule on that column."
        )
    if text.strip().lower() == EVERYONE:
        return [()]
    return _Parser(text).rules() if text.strip() else []


class _Parser:
    def __init__(self, source: str) -> None:
        self.source = source.rstrip()
        self.end = 0
        self.kind = self.token = ""
        self.advance()

    def advance(self) -> str:
        previous, self.start = self.token, self.end
        if self.end == len(self.source):
            self.kind = self.token = ""
            return previous
        match = _TOKEN.match(self.source, self.end)
        if match is None or match.lastgroup is None:
            self.fail("a name, a value or an operator")
        self.kind, self.token, self.end = match.lastgroup, match[match.lastgroup], match.end()
        if self.kind == "word" and self.token.lower() in KEYWORDS:
            self.kind, self.token = "symbol", self.token.lower()
        elif self.kind == "symbol":
            self.token = _SPELLINGS.get(self.token, self.token)
        return previous

    def fail(self, wanted: str) -> NoReturn:
        rest = self.source[self.start :].strip()
        where = f"at {rest[:30]!r}" if rest else "at the end"
        raise CRSError(
            f"Cannot read the rule text: expected {wanted} {where}. Rules look like {_EXAMPLE}, "
            "with quotes round text and back-ticks round awkward names."
        )

    def take(self, symbol: str) -> bool:
        found = self.kind == "symbol" and self.token == symbol
        if found:
            self.advance()
        return found

    def expect(self, symbol: str) -> None:
        if not self.take(symbol):
            self.fail(repr(symbol))

    def rules(self) -> Conjunctions:
        rules = self.either(0)
        if self.kind:
            self.fail("'and' or 'or'")
        return rules

    def either(self, depth: int) -> Conjunctions:
        rules = self.both(depth)
        while self.take("or"):
            rules += self.both(depth)
            _check_size(len(rules), sum(map(len, rules)))
        return rules

    def both(self, depth: int) -> Conjunctions:
        parts = [self.group(depth)]
        while self.take("and"):
            parts.append(self.group(depth))
        rules = math.prod(len(part) for part in parts)
        _check_size(rules, sum(rules // len(part) * sum(map(len, part)) for part in parts))
        return [tuple(c for piece in pieces for c in piece) for pieces in product(*parts)]

    def group(self, depth: int) -> Conjunctions:
        if not self.take("("):
            return [(self.condition(),)]
        if depth == MAX_DEPTH:
            self.fail(f"at most {MAX_DEPTH} nested parentheses")
        rules = self.either(depth + 1)
        self.expect(")")
        return rules

    def condition(self) -> Condition:
        if self.kind not in ("word", "quoted"):
            self.fail("a column name")
        name = self.token if self.kind == "word" else self.token[1:-1].replace("``", "`")
        self.advance()
        if self.take("is"):
            op = "is not missing" if self.take("not") else "is missing"
            self.expect("missing")
            return Condition(name, op)
        if self.take("not"):
            self.expect("in")
            return Condition(name, "not in", self.values())
        if self.take("in"):
            return Condition(name, "in", self.values())
        if self.token not in (*COMPARISONS, "==", "!="):
            self.fail("an operator such as <=, >, ==, !=, in, not in or is missing")
        return Condition(name, self.advance(), self.value())

    def values(self) -> tuple[Value, ...]:
        self.expect("[")
        values = [self.value()]
        while self.take(","):
            values.append(self.value())
        self.expect("]")
        return tuple(values)

    def value(self) -> Value:
        if self.kind == "number" and math.isfinite(float(self.token)):
            token = self.advance()
            return int(token) if token.lstrip("+-").isdigit() else float(token)
        if self.kind == "symbol" and self.token in ("true", "false"):
            return self.advance() == "true"
        if self.kind == "text":
            try:
                double = self.token[0] == '"'
                text = json.loads(self.token, strict=False) if double else self.token[1:-1]
            except ValueError:
                self.fail("text in which a backslash is written twice")
            self.advance()
            return str(text)
        self.fail("a number, True, False or text in quotes")


def _check_size(rules: int, conditions: int) -> None:
    if rules > MAX_RULES or conditions > MAX_CONDITIONS:
        raise CRSError(
            f"The rule text expands to more than {MAX_RULES:,} rules or {MAX_CONDITIONS:,} "
            "conditions. Use `in [...]`, or compute the subgroup as a column and write a rule on "
            "that column."
        )
