"""`--redact-pattern`, which masks any text that matches a regular expression. RE2 takes linear time."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from itertools import accumulate, islice
from typing import Any

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.budget import MAX_PAYLOAD_BYTES, Budget, OverBudgetError
from kreservoir.core.fields.source import regex
from kreservoir.core.privacy.hashing import HASH, Hasher

REDACTED = b"[redacted]"

NAMED_PATTERNS = {
    "email": r"[\pL\pN_][\pL\pM\pN._%+'-]*(?:@|%40)[\pL\pM\pN-]+(?:\.[\pL\pM\pN-]+)+",
    # This matches any long run of digits. `_card_spans` then picks the card numbers out of the run.
    "card": r"[0-9](?:[ -]?[0-9]){12,}",
    "jwt": r"eyJ[\w-]+=*(?:\.[\w-]*=*){2,4}",
}
MAX_MATCHES = 1000
"""Each search may read far ahead. To bound the time, the rest of a text is masked after this many matches."""

_READ_AHEAD_BYTES_PER_STEP = 2048
_EARLIER_MASK = re.compile(re.escape(REDACTED) + b"|" + HASH.pattern)
_DIGIT_GROUP = re.compile(rb"[0-9]+")
_DOUBLED = bytes.maketrans(b"0123456789", b"0246813579")
_Span = tuple[int, int]


def compile_pattern(pattern: str) -> Any:
    """Compile one of `NAMED_PATTERNS` or a regular expression. Raise `BadSettings` for a likely mistake."""
    words = re.split(r"[,| ]+", pattern.lower())
    meant = [get_close_matches(word, NAMED_PATTERNS, 1, 0.75) for word in words]
    if pattern not in NAMED_PATTERNS and all(meant) and re.fullmatch(r"[\w,| -]+", pattern):
        flags = " ".join(f"--redact-pattern {name}" for (name,) in meant)
        raise BadSettings(
            f"--redact-pattern {pattern!r} would mask only that very text. "
            f"Use {flags}, or write '(?:{pattern})' if you mean the text."
        )
    try:
        expression = regex(NAMED_PATTERNS.get(pattern, pattern))
    except ValueError as error:
        raise BadSettings(
            f"--redact-pattern {pattern!r} is not a regular expression: {error}. "
            "Use RE2's syntax, or one of email, card and jwt."
        ) from None
    if expression.search(b""):
        raise BadSettings(
            f"--redact-pattern {pattern!r} matches the empty text. Make it need a character, as + does."
        )
    return expression


class Patterns:
    def __init__(self, patterns: Iterable[str], hasher: Hasher | None = None) -> None:
        self._expressions = {pattern: compile_pattern(pattern) for pattern in patterns}
        self._hasher = hasher
        self._any_named = None
        # The named patterns have no anchors, so a match in a string is also a match in the JSON around it.
        if self._expressions and self._expressions.keys() <= NAMED_PATTERNS.keys():
            self._any_named = compile_pattern("|".join(NAMED_PATTERNS[name] for name in self._expressions))

    def __bool__(self) -> bool:
        return bool(self._expressions)

    def may_match_in(self, json: str) -> bool:
        """Return False only if no string in the JSON can match, which saves searching each of them."""
        if self._any_named is None:
            return bool(self)
        return "\\" in json or self._any_named.search(json.encode()) is not None

    def is_card(self, number: bytes) -> bool:
        """Patterns skip JSON numbers, except that a card number is sometimes sent as one."""
        return "card" in self._expressions and number.isdigit() and _is_card(number)

    def mask(self, text: bytes) -> bytes:
        """Like `mask_within`, with a budget of its own. If that runs out, the whole text is masked."""
        try:
            return self.mask_within(text, Budget())
        except OverBudgetError:
            return REDACTED

    def mask_within(self, text: bytes, budget: Budget) -> bytes:
        """A match within an earlier mask is left alone, so masking a text again changes nothing."""
        spans = [span for pattern in self._expressions for span in self._spans(pattern, text, budget)]
        if not spans:
            return text
        masked = bytearray(len(text))
        for found in _EARLIER_MASK.finditer(text):
            budget.spend(1)
            if found[0] == REDACTED or (self._hasher and self._hasher.is_own_hash(found[0])):
                masked[found.start() : found.end()] = b"\1" * len(found[0])
        pieces, position = [], 0
        for start, stop in sorted(span for span in spans if masked.find(0, *span) >= 0):
            if start >= position:
                pieces += [text[position:start], REDACTED]
            position = max(position, stop)
        return b"".join(pieces) + text[position:]

    def _spans(self, pattern: str, text: bytes, budget: Budget) -> Iterator[_Span]:
        if len(text) > MAX_PAYLOAD_BYTES:
            raise OverBudgetError
        budget.spend(1)
        for count, found in enumerate(islice(self._expressions[pattern].finditer(text), MAX_MATCHES + 1)):
            # To find a match's end, a search may read all the rest of the text. A named pattern never does.
            read_ahead = 0 if pattern in NAMED_PATTERNS else len(text) - found.end()
            budget.spend(2 + read_ahead // _READ_AHEAD_BYTES_PER_STEP)
            if count == MAX_MATCHES:
                yield found.start(), len(text)
            elif pattern == "card":
                budget.spend(4 * (text.count(b" ", *found.span()) + text.count(b"-", *found.span())))
                yield from _card_spans(text, *found.span())
            else:
                yield found.span()


def _card_spans(text: bytes, start: int, stop: int) -> Iterator[_Span]:
    """Try every sequence of whole digit groups, since an expiry date or a second card may follow a card."""
    groups = list(_DIGIT_GROUP.finditer(text, start, stop))
    digits = b"".join(group[0] for group in groups)
    bounds = list(accumulate((len(group[0]) for group in groups), initial=0))
    for index, first in enumerate(groups):
        begin = bounds[index]
        for after in range(bisect_left(bounds, begin + 13), bisect_right(bounds, begin + 19)):
            if _is_card(digits[begin : bounds[after]]):
                yield first.start(), groups[after - 1].end()


def _is_card(digits: bytes) -> bool:
    """Apply Luhn's check. Epoch times begin with 1, and no issuer's card numbers do."""
    if not (13 <= len(digits) <= 19 and digits[0] in b"23456"):
        return False
    return (sum(digits[::-2] + digits[-2::-2].translate(_DOUBLED)) - ord("0") * len(digits)) % 10 == 0
