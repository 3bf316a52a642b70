"""Finds payment card numbers in text, for `--redact-pattern card`.

RE2 finds the runs of digits that may hold a card. `card_spans` then picks the cards out of each run.
"""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import accumulate, pairwise

from kreservoir.core.fields.budget import Budget
from kreservoir.core.privacy.escapes import ESCAPE, MAX_ESCAPE_BYTES, any_spelling

Span = tuple[int, int]

_SPACES = " \xa0\u202f\u205f\u2060\u3000" + "".join(map(chr, range(0x2002, 0x200C)))
_DASHES = "-\xad\u2212\ufe63\uff0d" + "".join(map(chr, range(0x2010, 0x2016)))
_OTHER_SEPARATORS = "._/+\t\r\n\xb7\u2022"


RUN = rf"[0-9](?:{any_spelling(_SPACES + _DASHES)}?[0-9]){{12,}}"
"""Digits with at most one space or dash between them. These may be grouped in any way."""

_GAP = rf"(?:{any_spelling(_SPACES + _DASHES + _OTHER_SEPARATORS)}|\\[nrt/]){{1,3}}"
PRINTED = rf"[0-9]{{4,}}(?:{_GAP}[0-9]{{4,}}){{2,}}(?:{_GAP}[0-9]{{1,3}})?"
"""Other separators also divide decimals, dates and paths, so they count only between groups as on a card."""

_ESCAPE_OR_GROUP = re.compile(ESCAPE.pattern + rb"|([0-9]+)")
# Digits after a letter, a dot, a date's slash or a card's groups are not the start of a decimal.
_INTEGER_PART = re.compile(rb"(?<![\w.])(?<![0-9]/)(?:[0-9]{1,3}|(?<![ -][0-9]{4}[ -])[0-9]{4,12})\.\Z")
_WHOLE_NUMBER = re.compile(rb"([0-9]{13,19})(?:\.0+)?")
_DOUBLED = bytes.maketrans(b"0123456789", b"0246813579")


def card_spans(text: bytes, run: Span, budget: Budget, *, printed: bool) -> list[Span]:
    """Return the cards in a match of `RUN`, or of `PRINTED`."""
    start, stop = run
    spans = list(_spans_from(text, start, stop, budget, printed))
    # In `card%204111…` the run begins inside an escape, whereas in `100%4111…` it only seems to.
    for escape in ESCAPE.finditer(text, max(0, start - MAX_ESCAPE_BYTES), start + MAX_ESCAPE_BYTES):
        if escape.start() < start < escape.end():
            after = list(_spans_from(text, escape.end(), stop, budget, printed))
            is_escape = bool(after) and after[0][0] == escape.end()
            return after if is_escape else spans + after
    return spans


def is_card_number(number: bytes) -> bool:
    """Return whether a JSON number is a card. A column with missing values is often written as floats."""
    found = _WHOLE_NUMBER.fullmatch(number)
    return found is not None and _is_card(found[1])


def _spans_from(text: bytes, start: int, stop: int, budget: Budget, printed: bool) -> Iterator[Span]:
    """Try every sequence of whole digit groups, since an expiry date or a second card may follow a card."""
    groups: list[re.Match[bytes]] = []
    for found in _ESCAPE_OR_GROUP.finditer(text, start, stop):
        if found[1]:
            budget.spend(4 if groups else 0)
            groups.append(found)
    if groups and len(groups[0][0]) != 4 and _INTEGER_PART.search(text, max(0, start - 13), start):
        del groups[0]  # It is a decimal fraction.
    digits = b"".join(group[0] for group in groups)
    bounds = list(accumulate((len(group[0]) for group in groups), initial=0))
    for index, first in enumerate(groups):
        begin = bounds[index]
        for after in range(bisect_left(bounds, begin + 13), bisect_right(bounds, begin + 19)):
            if _is_card(digits[begin : bounds[after]]) and (not printed or _is_printed(groups[index:after])):
                yield first.start(), groups[after - 1].end()


def _is_printed(groups: list[re.Match[bytes]]) -> bool:
    """Cards are printed as 4-4-4-4, 4-6-5 and the like. `4111.1111 1111.1111` is two decimals."""
    is_dot = {one.string[one.end() : other.start()] == b"." for one, other in pairwise(groups)}
    return len(groups[0][0]) == 4 and all(len(group[0]) <= 6 for group in groups) and len(is_dot) == 1


def _is_card(digits: bytes) -> bool:
    """Apply Luhn's check. Epoch times begin with 1, and no issuer's card numbers do."""
    if not (13 <= len(digits) <= 19 and digits[0] in b"23456"):
        return False
    return (sum(digits[::-2] + digits[-2::-2].translate(_DOUBLED)) - ord("0") * len(digits)) % 10 == 0
