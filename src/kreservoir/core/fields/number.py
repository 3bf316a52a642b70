"""Parses decimal numbers, with an optional sign and exponent. `1,5`, `0x1F` and `NaN` are not numbers."""

import math
import re
from decimal import Decimal, InvalidOperation
from functools import lru_cache

_NUMBER = re.compile(rb"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?")


@lru_cache(maxsize=1)  # A filter with `in` asks about the same text once for each of its alternatives.
def as_decimal(text: bytes | None) -> Decimal | None:
    """Parse a number exactly, so that two different 19-digit ids never compare equal."""
    if text is None or not _NUMBER.fullmatch(text):
        return None
    try:
        return Decimal(text.decode())
    except InvalidOperation:  # The exponent has more than 18 digits.
        return None


def as_float(text: bytes | None) -> float | None:
    if text is None or not _NUMBER.fullmatch(text):
        return None
    number = float(text)
    return number if math.isfinite(number) else None
