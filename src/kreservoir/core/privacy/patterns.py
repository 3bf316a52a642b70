"""`--redact-pattern`: masking by what a text looks like, wherever it is. RE2 matches in linear time."""

import re
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from itertools import accumulate, islice
from typing import Any

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.source import regex
from kreservoir.core.privacy.hashing import HASH, Hasher

REDACTED = b"[redacted]"

NAMED_PATTERNS = {
    "email": r"[\pL\pN_][\pL\pM\pN._%+'-]*(?:@|%40)[\pL\pM\pN-]+(?:\.[\pL\pM\pN-]+)+",
    # A run of digits in groups. `_cards` picks the card numbers out of it.
    "card": r"[0-9](?:[ -]?[0-9]){12,}",
    "jwt": r"eyJ[\w-]+=*(?:\.[\w-]*=*){2,4}",
}
MAX_MATCHES = 1000
"""Each search is linear, but may look far ahead. So after this many in a text, all the rest is masked."""

_MASKS = re.compile(re.escape(REDACTED) + b"|" + HASH.pattern)
_GROUP = re.compile(rb"[0-9]+")
_DOUBLED = bytes.maketrans(b"0123456789", b"0246813579")
_Span = tuple[int, int]


def compile_pattern(pattern: str) -> Any:
    """Raise `BadSettings` unless it is one of `NAMED_PATTERNS`, or a regular expression that matches something."""
    meant = [
        get_close_matches(word, NAMED_PATTERNS, 1, 0.75) for word in re.split(r"[,| ]+", pattern.lower())
    ]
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
        # The named ones have no anchors, so a match in a string is a match in the JSON around it.
        all_named = self._expressions and self._expressions.keys() <= NAMED_PATTERNS.keys()
        self._any = (
            compile_pattern("|".join(NAMED_PATTERNS[it] for it in self._expressions)) if all_named else None
        )

    def __bool__(self) -> bool:
        return bool(self._expressions)

    def may_match_in(self, json: str) -> bool:
        """False spares a search of each of its strings."""
        if self._any is None:
            return bool(self)
        return "\\" in json or self._any.search(json.encode()) is not None

    def is_card(self, number: bytes) -> bool:
        """Numbers are not text, but a card's is sometimes sent as one."""
        return "card" in self._expressions and number.isdigit() and _is_card(number)

    def mask(self, text: bytes) -> bytes:
        """A match within an earlier mask is left alone, so that masking twice is masking once."""
        spans = [span for pattern in self._expressions for span in self._spans(pattern, text)]
        if not spans:
            return text
        masked = bytearray(len(text))
        for found in _MASKS.finditer(text):
            if found[0] == REDACTED or (self._hasher and self._hasher.is_own_hash(found[0])):
                masked[found.start() : found.end()] = b"\1" * len(found[0])
        pieces, position = [], 0
        for start, stop in sorted(span for span in spans if masked.find(0, *span) >= 0):
            if start >= position:
                pieces += [text[position:start], REDACTED]
            position = max(position, stop)
        return b"".join(pieces) + text[position:]

    def _spans(self, pattern: str, text: bytes) -> Iterator[_Span]:
        for count, found in enumerate(islice(self._expressions[pattern].finditer(text), MAX_MATCHES + 1)):
            if count == MAX_MATCHES:
                yield found.start(), len(text)
            elif pattern == "card":
                yield from _cards(text, *found.span())
            else:
                yield found.span()


def _cards(text: bytes, start: int, stop: int) -> Iterator[_Span]:
    """Any whole groups in a row may be one, since an expiry date or a second card may follow."""
    groups = list(_GROUP.finditer(text, start, stop))
    for index, first in enumerate(groups):
        following = groups[index : index + 19]
        for last, digits in zip(following, accumulate(group[0] for group in following), strict=True):
            if len(digits) > 19:
                break
            if _is_card(digits):
                yield first.start(), last.end()


def _is_card(digits: bytes) -> bool:
    """Luhn's check. No issuer's numbers begin with 1, as epoch times do."""
    if not (13 <= len(digits) <= 19 and digits[0] in b"23456"):
        return False
    return (sum(digits[::-2] + digits[-2::-2].translate(_DOUBLED)) - ord("0") * len(digits)) % 10 == 0
