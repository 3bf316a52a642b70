"""Parses and formats durations, times, sizes and addresses as people write them."""

import re
from datetime import datetime, timedelta
from fractions import Fraction

_NUMBER = r"[0-9]{1,20}(?:\.[0-9]{1,20})?"
_MILLISECONDS = {"d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000, "ms": 1}
_DURATION_PART = re.compile(rf"({_NUMBER}) ?(ms|[dhms]) ?")
_SIZE = re.compile(rf"({_NUMBER}) ?(?:([kmgt])(i?))?b?")

MAX_DURATION_MS = 36_500 * _MILLISECONDS["d"]
"""The limit is a century, so that any time plus a duration stays far inside 64 bits."""


def parse_duration(text: str) -> int:
    """Parse `500ms`, `1.5h` or `1h30m` into milliseconds, or raise `ValueError`."""
    plain = text.strip().lower()
    if plain == "0":
        return 0
    # 1M is a month to some and a minute to others.
    if not plain or _DURATION_PART.sub("", plain) or re.search("M(?![sS])", text):
        raise ValueError(f"{text!r} is not a duration; write it like 500ms, 10s, 5m, 1h or 7d")
    total = sum(Fraction(number) * _MILLISECONDS[unit] for number, unit in _DURATION_PART.findall(plain))
    if total.denominator != 1:
        raise ValueError(f"{text!r} is not a whole number of milliseconds")
    if total > MAX_DURATION_MS:
        raise ValueError(f"{text!r} is longer than {format_duration(MAX_DURATION_MS)}")
    return int(total)


def parse_size(text: str) -> int:
    """Return bytes, or raise `ValueError`. As in Kubernetes, `1G` is 10^9, and `1Gi` or `1GiB` is 2^30."""
    match = _SIZE.fullmatch(text.strip().lower())
    if not match:
        raise ValueError(f"{text!r} is not a size; write it like 256KiB, 512MiB or 1G")
    number, prefix, binary = match.groups()
    return int(Fraction(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " "))


def format_duration(ms: int) -> str:
    return next(f"{ms // one}{unit}" for unit, one in _MILLISECONDS.items() if ms % one == 0) if ms else "0s"


def format_time(ms: int) -> str:
    """Format a time as ISO 8601 in UTC, with milliseconds only if they are not zero."""
    try:
        at = datetime(1970, 1, 1) + timedelta(milliseconds=ms)
    except OverflowError:  # A record's timestamp may be any number.
        return str(ms)
    return at.isoformat(timespec="milliseconds" if ms % 1000 else "seconds") + "Z"


def format_size(size: int) -> str:
    units = {"GiB": 2**30, "MiB": 2**20, "GB": 10**9, "MB": 10**6, "KiB": 2**10, "kB": 1000, "B": 1}
    return next(f"{size // one}{unit}" for unit, one in units.items() if size % one == 0) if size else "0B"


def format_address(address: tuple[str, int]) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
