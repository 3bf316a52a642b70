"""Event times, read into epoch milliseconds and rounded down."""

import re
from datetime import UTC, datetime, timedelta
from decimal import ROUND_FLOOR, Context, Decimal
from typing import cast

import msgspec
import numpy as np
from numpy.typing import NDArray

from kreservoir.core.fields import dates, number

NO_TIME = -(2**63)
EARLIEST_MS = -62_135_596_800_000
LATEST_MS = 253_402_300_799_999
"""The years 1 to 9999, which every subscriber's date type can hold."""
PLAUSIBLE_MS = range(788_918_400_000, 4_133_980_800_000)
"""The years 1995 to 2100."""

_MS, _S = 10**6, 10**9
_UNITS = {
    "s": (_S, 0),
    "ms": (_MS, 0),
    "us": (1000, 0),
    "ns": (1, 0),
    "excel": (86_400 * _S, -25_569 * 86_400 * _S),
    "ticks": (100, EARLIEST_MS * _MS),
}
"""The nanoseconds in one, and the time of zero."""

# An epoch time's size gives its unit: below 1e11 seconds, then milli-, micro- and nanoseconds. Each unit
# is right from March 1973 to the year 5138.
_LIMITS = 10**11, 10**14, 10**17
_TOO_LARGE = 10**20
_FLOOR = Context(prec=40, rounding=ROUND_FLOOR)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MAX_BYTES = 200
_DOT_NET = re.compile(rb"\\?/Date\((-?\d{1,15})(?:[+-]\d{4})?\)\\?/")


def parse(text: bytes | None, format: str | None = None) -> int:
    """`instant` in milliseconds, or `NO_TIME`."""
    time = None if text is None else instant(text, format)
    return NO_TIME if time is None else time // _MS


def instant(text: bytes, format: str | None = None) -> int | None:
    """Epoch nanoseconds. Without a format, of any spelling that has one meaning. Without a zone, in UTC."""
    if format is None:
        time = _guess(text)
    elif format in _UNITS:
        time = _count(number.exact(text.strip()), format)
    else:
        time = _strptime(text, format)
    return time if time is not None and EARLIEST_MS <= time // _MS <= LATEST_MS else None


def is_epoch_or_iso(text: bytes) -> bool:
    """Whether it is one of the two spellings that release 1 read."""
    if number.exact(text) is None:
        return dates.iso_8601(text.strip()) is not None
    return dates.digits(text) is None


def checked_format(format: str) -> str:
    """Raise `ValueError` unless it is a unit, or a strptime pattern that gives a date."""
    if format.lower() in _UNITS:
        return format.lower()
    if "%" not in format:
        raise ValueError(f"use a strptime pattern, such as '%d/%m/%Y %H:%M', or one of {', '.join(_UNITS)}")
    directives = set(re.findall("%(.?)", format))
    if "Z" in directives:
        raise ValueError("%Z would read every zone as UTC; use %z for an offset")
    if "I" in directives and "p" not in directives:
        raise ValueError("%I needs %p, or the afternoon is read as the morning; %H is the hour of 24")
    if not directives & set("YyGcx"):
        raise ValueError("the pattern has no year (%Y), so every time would fall in 1900")
    try:
        datetime.strptime(_EPOCH.strftime(format), format)
    except (ValueError, re.error) as error:
        raise ValueError(f"it is not a strptime pattern: {error}") from None
    return format


def from_epochs(epochs: NDArray[np.int64]) -> NDArray[np.int64]:
    """`parse` for whole numbers, an array at a time."""
    if len(epochs) and epochs.min() >= 10**12 and epochs.max() < 10**13:
        return epochs
    below = [(-limit < epochs) & (epochs < limit) for limit in _LIMITS]
    times = np.select(below, [epochs * 1000, epochs, epochs // 1000], epochs // 1_000_000)
    for scale in (10**4, 10**8, 10**10, 10**13):
        for row in np.flatnonzero((epochs >= 1970 * scale) & (epochs < 2100 * scale)):
            times[row] = parse(b"%d" % epochs[row])
    return np.where(times >= EARLIEST_MS, times, NO_TIME)


def from_timestamps(timestamps: NDArray[np.int64]) -> NDArray[np.int64]:
    """Kafka's own timestamps are milliseconds, and negative when a record has none."""
    return np.where((timestamps >= 0) & (timestamps <= LATEST_MS), timestamps, NO_TIME)


def _guess(text: bytes) -> int | None:
    if (epoch := number.exact(text)) is not None:
        if (time := dates.digits(text)) is not None:
            return time
        return _count(epoch, ("s", "ms", "us", "ns")[sum(epoch.copy_abs() >= limit for limit in _LIMITS)])
    text = text.strip()
    if (time := dates.iso_8601(text)) is not None or len(text) > _MAX_BYTES:
        return time
    if found := _DOT_NET.fullmatch(text):  # Its offset only says where the writer was.
        return int(found[1]) * _MS
    if (time := dates.written(text)) is not None or not text.startswith((b"{", b"[")):
        return time
    try:
        return _structured(msgspec.json.decode(text))
    except (ValueError, OverflowError, msgspec.DecodeError):
        return None


def _count(amount: Decimal | None, unit: str) -> int | None:
    if amount is None or amount.copy_abs() >= _TOO_LARGE:
        return None
    nanos, zero = _UNITS[unit]
    time = zero + int(_FLOOR.multiply(amount, nanos).to_integral_value(ROUND_FLOOR))
    # A spreadsheet's fraction of a day is inexact: 08:00 is 0.33333333333, which is not 07:59:59.999.
    return (time + _MS // 2) // _MS * _MS if unit == "excel" else time


def _structured(value: object) -> int | None:
    """Jackson's arrays, MongoDB's dates, and seconds with nanoseconds as Protobuf and Java hold them."""
    match value:
        case [_, _, _, *rest] if len(rest) in (0, 2, 3, 4) and all(type(each) is int for each in value):
            year, month, day, hour, minute, second, nanos = cast(list[int], [*value, 0, 0, 0, 0][:7])
            moment = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
            return _since_epoch(moment) + nanos if year >= 1000 and 0 <= nanos < _S else None
        case {"$date": {"$numberLong": str(millis)} | int(millis)}:
            return int(millis) * _MS
        case {"$date": str(text)}:
            return dates.iso_8601(text.encode())
        case dict():
            for whole, part in (("seconds", "nanos"), ("_seconds", "_nanoseconds"), ("epochSecond", "nano")):
                if whole in value and value.keys() <= {whole, part}:
                    return int(str(value[whole])) * _S + int(str(value.get(part, 0)))
    return None


def _strptime(text: bytes, pattern: str) -> int | None:
    try:
        moment = datetime.strptime(text.decode().strip(), pattern.strip())
    except ValueError:
        return None
    return _since_epoch(moment if moment.tzinfo else moment.replace(tzinfo=UTC))


def _since_epoch(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000
