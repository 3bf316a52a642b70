"""Event times, read into epoch milliseconds and rounded down."""

import re
from datetime import date
from decimal import ROUND_FLOOR, Context

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.fields import number

NO_TIME = -(2**63)
EARLIEST_MS = -62_135_596_800_000
LATEST_MS = 253_402_300_799_999
"""The years 1 to 9999, which every subscriber's date type can hold."""

# An epoch time's size gives its unit: below 1e11 seconds, then milli-, micro- and nanoseconds. Each unit
# is right from March 1973 to the year 5138.
_SECONDS_BELOW, _MILLIS_BELOW, _MICROS_BELOW, _NANOS_BELOW = 10**11, 10**14, 10**17, 10**20
_FLOOR = Context(prec=30, rounding=ROUND_FLOOR)
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_ISO_8601 = re.compile(
    rb"""(?P<date>\d{4}-\d\d-\d\d|\d{8}(?=T)|\d{4}-?W\d\d-?\d)
    (?:[T\ ](?P<hour>\d\d|\d(?=:))(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d)(?:[.,](?P<fraction>\d++))?)?)?)?
    \ ?(?:Z|UTC|GMT)?
    (?:(?P<sign>[+-])(?P<hours>\d\d|\d(?!\d))(?::?(?P<minutes>[0-5]\d))?(?:\ [A-Z]{3,5})?)?
    (?:(?<=[Z\d])\[[\w/+-]++\])?""",
    re.VERBOSE | re.IGNORECASE,
)


def parse(text: bytes | None) -> int:
    """Epoch seconds to nanoseconds, or ISO 8601 (UTC unless it has an offset). Otherwise `NO_TIME`."""
    if text is None:
        return NO_TIME
    epoch = number.exact(text)
    if epoch is None:
        time = _iso_8601(text.strip())
    elif (size := epoch.copy_abs()) < _NANOS_BELOW:
        shift = 3 - 3 * sum(size >= limit for limit in (_SECONDS_BELOW, _MILLIS_BELOW, _MICROS_BELOW))
        time = int(epoch.scaleb(shift, _FLOOR).to_integral_value(ROUND_FLOOR))
    else:
        return NO_TIME
    return time if EARLIEST_MS <= time <= LATEST_MS else NO_TIME


def from_epochs(epochs: NDArray[np.int64]) -> NDArray[np.int64]:
    """`parse` for whole numbers, an array at a time."""
    below = [(-limit < epochs) & (epochs < limit) for limit in (_SECONDS_BELOW, _MILLIS_BELOW, _MICROS_BELOW)]
    times = np.select(below, [epochs * 1000, epochs, epochs // 1000], epochs // 1_000_000)
    return np.where(times >= EARLIEST_MS, times, NO_TIME)


def from_timestamps(timestamps: NDArray[np.int64]) -> NDArray[np.int64]:
    """Kafka's own timestamps are milliseconds, and negative when a record has none."""
    return np.where((timestamps >= 0) & (timestamps <= LATEST_MS), timestamps, NO_TIME)


def _iso_8601(text: bytes) -> int:
    found = _ISO_8601.fullmatch(text)
    # A zone's name says nothing without its offset, and must not pass for UTC.
    if found is None or (b"[" in text and not found["sign"] and b"Z[" not in text.upper()):
        return NO_TIME
    try:
        day = date.fromisoformat(found["date"].decode().upper()).toordinal() - _EPOCH_DAY
    except ValueError:
        return NO_TIME
    hour, minute, second, hours, minutes = (
        int(part or 0) for part in found.group("hour", "minute", "second", "hours", "minutes")
    )
    milli = int((found["fraction"] or b"")[:3].ljust(3, b"0"))
    clock = ((hour * 60 + minute) * 60 + second) * 1000 + milli
    # 24:00:00 is the end of the day, and second 60 is a leap second.
    if minute > 59 or second > 60 or hours > 23 or (hour > 23 and clock != 86_400_000):
        return NO_TIME
    offset = (hours * 60 + minutes) * (-60_000 if found["sign"] == b"-" else 60_000)
    return day * 86_400_000 + clock - offset
