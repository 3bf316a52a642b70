"""`--redact-pattern`, which masks any text that matches a regular expression. RE2 takes linear time."""

import re
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from itertools import islice
from typing import Any

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.budget import MAX_PAYLOAD_BYTES, Budget, OverBudgetError
from kreservoir.core.fields.source import regex
from kreservoir.core.privacy import cards
from kreservoir.core.privacy.cards import Span
from kreservoir.core.privacy.escapes import any_spelling
from kreservoir.core.privacy.hashing import HASH, Hasher

REDACTED = b"[redacted]"

_DOT, _AT = any_spelling("."), any_spelling("@\uff20")
_MAILBOX = r"""(?:[\pL\pN_](?:[\pL\pM\pN._%+'-]|\\u)*|"\w[\w .-]{0,62}")"""
# In a domain, only the escapes of letters beyond ASCII count. One such as \u003e or %2F ends the address.
_IN_DOMAIN = r"[\pL\pM\pN-]|(?i:\\u(?:00[c-f]|0[1-9a-f]\w|[13-9a-f]\w\w)\w|%[89a-f][0-9a-f])"
_DOMAIN = rf"(?:(?:{_IN_DOMAIN}|_)+(?:{_DOT}(?:{_IN_DOMAIN})+)+|\[[0-9.]{{7,15}}\])"
# A token's header is a JSON object in base64. It begins with eyJ, unless white space follows its brace.
_JWT_HEADER = r"(?:eyJ[\w-]+|(?:eyAi|ewo[gJi]|ew0K)[\w-]{12,})"
_PADDING = any_spelling("=") + "*"

NAMED_PATTERNS = {
    "email": _MAILBOX + _AT + _DOMAIN,
    "card": f"{cards.RUN}|{cards.PRINTED}",
    # A token that was cut off before its signature still shows its claims.
    "jwt": rf"{_JWT_HEADER}{_PADDING}(?:(?:{_DOT}[\w-]*{_PADDING}){{2,4}}|{_DOT}e[wy][\w-]+{_PADDING})",
}
MAX_MATCHES = 1000
"""Each search may read far ahead. To bound the time, the rest of a text is masked after this many matches."""

_READ_AHEAD_BYTES_PER_STEP = 2048
_EARLIER_MASK = re.compile(re.escape(REDACTED) + b"|" + HASH.pattern)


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
            self._any_named = regex("|".join(NAMED_PATTERNS[name] for name in self._expressions))

    def __bool__(self) -> bool:
        return bool(self._expressions)

    def may_match_in(self, json: str) -> bool:
        """Return False only if no string in the JSON can match, which saves searching each of them."""
        if self._any_named is None:
            return bool(self)
        return "\\" in json or self._any_named.search(json.encode()) is not None

    def is_card(self, number: bytes) -> bool:
        """Patterns skip JSON numbers, except that a card number is sometimes sent as one."""
        return "card" in self._expressions and cards.is_card_number(number)

    def mask(self, text: bytes) -> bytes:
        """Like `mask_within`, with a budget of its own. If that runs out, the whole text is masked."""
        try:
            return self.mask_within(text, Budget())
        except OverBudgetError:
            return REDACTED

    def mask_within(self, text: bytes, budget: Budget) -> bytes:
        """A match within an earlier mask is left alone, so masking a text again changes nothing."""
        if not self._expressions:
            return text
        if len(text) > MAX_PAYLOAD_BYTES:
            raise OverBudgetError
        budget.spend(len(self._expressions))
        if self._any_named and not self._any_named.search(text):
            return text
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

    def _spans(self, pattern: str, text: bytes, budget: Budget) -> Iterator[Span]:
        if pattern == "card":
            yield from self._card_spans(text, budget)
            return
        for count, found in enumerate(islice(self._expressions[pattern].finditer(text), MAX_MATCHES + 1)):
            # To find a match's end, a search may read all the rest of the text. A named pattern never does.
            read_ahead = 0 if pattern in NAMED_PATTERNS else len(text) - found.end()
            budget.spend(2 + read_ahead // _READ_AHEAD_BYTES_PER_STEP)
            yield (found.start(), len(text)) if count == MAX_MATCHES else found.span()

    def _card_spans(self, text: bytes, budget: Budget) -> Iterator[Span]:
        """Most matches are not cards, so `MAX_MATCHES` would mask the rest of any long list of numbers."""
        if first := self._expressions["card"].search(text):
            # One search for both forms would let a match of one take the first digits of the other.
            for form in (cards.RUN, cards.PRINTED):
                for found in regex(form).finditer(text, first.start()):
                    budget.spend(2)
                    yield from cards.card_spans(text, found.span(), budget, printed=form is cards.PRINTED)
