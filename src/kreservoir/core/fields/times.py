"""Parses event times in many notations. Times are rounded down to epoch milliseconds or nanoseconds."""

import re
from datetime import UTC, date, datetime, timedelta
from decimal import ROUND_FLOOR, Context, Decimal
from functools import lru_cache
from typing import cast

import msgspec
import numpy as np
from numpy.typing import NDArray

from kreservoir.core.fields import document, number
from kreservoir.core.fields.typed import number_behind

NO_TIME = -(2**63)
EARLIEST_MS = -62_135_596_800_000
LATEST_MS = 253_402_300_799_999
"""Valid times lie in the years 1 to 9999, which every subscriber's date type can hold."""
PLAUSIBLE_MS = range(788_918_400_000, 4_133_980_800_000)
"""The years 1995 to 2100."""

_MS, _S = 10**6, 10**9  # These are a millisecond and a second, in nanoseconds.
UNITS = {
    "s": (_S, 0),
    "ms": (_MS, 0),
    "us": (1000, 0),
    "ns": (1, 0),
    "excel": (86_400 * _S, -25_569 * 86_400 * _S),
    "ticks": (100, EARLIEST_MS * _MS),
}
"""For each unit, its length in nanoseconds, and the epoch nanoseconds of the time that it counts from."""

# An epoch time's size gives its unit: below 1e11 seconds, then milli-, micro- and nanoseconds. Each unit
# is right from March 1973 to the year 5138.
_UNIT_LIMITS = 10**11, 10**14, 10**17
_TOO_LARGE = 10**20
_FLOOR = Context(prec=40, rounding=ROUND_FLOOR)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MAX_TEXT_BYTES = 200
_MAX_TIME_BYTES = 1 << 16
_DOT_NET = re.compile(rb"\\?/Date\((-?\d{1,15})(?:[+-]\d{4})?\)\\?/")

_EPOCH_DAY = date(1970, 1, 1).toordinal()
_MONTH_NAMES = b"january february march april may june july august september october november december"
_MONTHS = {name[:size]: n for n, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 9)} | {b"sept": 9}

_ISO_8601 = re.compile(
    rb"""(?P<date>\d{4}-\d\d-\d\d|\d{8}(?=T)|\d{4}-?W\d\d-?\d)
    (?:[T\ ](?P<hour>\d\d|\d(?=:))(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d)(?:[.,](?P<fraction>\d++))?)?)?)?
    \ ?(?:Z|UTC|GMT)?
    (?:(?P<sign>[+-])(?P<hours>\d\d|\d(?!\d))(?::?(?P<minutes>[0-5]\d))?(?:\ [A-Z]{3,5})?)?
    (?:(?<=[Z\d])\[[\w/+-]++\])?(?P<half>)""",
    re.VERBOSE | re.IGNORECASE,
)
# This matches `20240229` and `20240229120000`, in the years where that is likelier a date than an epoch time.
_COMPACT = re.compile(
    rb"""(?P<year>19[7-9]\d|20\d\d)(?P<month>\d\d)(?P<day>\d\d)
    (?:(?P<hour>\d\d)(?P<minute>\d\d)(?:(?P<second>\d\d)(?:\.?(?P<fraction>(?<=\.)\d++|(?:\d{3}){1,3}))?)?)?
    (?P<half>)(?P<sign>)(?P<hours>)(?P<minutes>)""",
    re.VERBOSE,
)

_WEEKDAY = rb"(?:(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]{0,6},?\ ++)?"
_YEAR, _MONTH, _DAY = rb"(?P<year>\d{4})", rb"(?P<month>[A-Z]{3,9})\.?", rb"(?P<day>\d\d?)(?:st|nd|rd|th)?"
# Since Java 20, a narrow no-break space stands before AM and PM.
_CLOCK = rb"""(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,:](?P<fraction>\d++))?)?
    (?:(?:\ |\xe2\x80\xaf|\xc2\xa0)?(?P<half>[AP])M)?"""
# After an offset, Go names the zone and shows its monotonic clock, and JavaScript names the zone in brackets.
_ZONE = rb"""(?:\ ?(?:Z|UTC?|GMT))?
    (?:\ ?(?P<sign>[+-])(?P<hours>\d\d|\d(?!\d))(?::?(?P<minutes>[0-5]\d))?
    (?:\ (?:[A-Z]{3,5}|[+-]\d{2,4}|\([^()]*+\)))?(?:\ m=[+-][\d.]++)?)?"""
_TIME = rb"(?:(?:,?\ ++(?:at\ |-\ )?|[T:_-])" + _CLOCK + _ZONE + rb")?"
_TEXTUAL = [
    re.compile(pattern, re.VERBOSE | re.IGNORECASE)
    for pattern in (
        _YEAR + rb"(?P<mark>[-/.])(?P<month>\d\d?|[A-Z]{3})(?P=mark)" + _DAY + _TIME,
        _WEEKDAY + _DAY + rb"[-/\ ]" + _MONTH + rb",?[-/\ ]" + _YEAR + _TIME,
        _WEEKDAY + _MONTH + rb"\ ++" + _DAY + rb",?\ " + _YEAR + _TIME,
        _WEEKDAY + _MONTH + rb"\ ++" + _DAY + rb"\ " + _CLOCK + _ZONE + rb"\ " + _YEAR,
    )
]


def parse_ms(text: bytes | None, format: str | None = None) -> int:
    """Return the time in epoch milliseconds, or `NO_TIME` if there is none."""
    time = None if text is None else parse_ns(text, format)
    return NO_TIME if time is None else time // _MS


def field_ms(field: document.Field, format: str | None = None) -> int:
    """Apply `parse_ms` to a JSON field, which may have a logical type."""
    if format in UNITS:
        return parse_ms(number_behind(field) or document.text_of(field), format)
    time = parse_ms(document.text_of(field), format)
    # A number that does not fit its type is in another unit, or else it stands for "never" or for infinity.
    return NO_TIME if number_behind(field) == bytes(field) and time not in PLAUSIBLE_MS else time


def parse_ns(text: bytes, format: str | None = None) -> int | None:
    """Return epoch nanoseconds. Without a format, any unambiguous notation is read. No zone means UTC."""
    if len(text) > _MAX_TIME_BYTES:
        return None
    if format is None:
        time = _parse_any(text)
    elif format in UNITS:
        time = _from_units(number.as_decimal(text.strip()), format)
    else:
        time = _strptime(text, format)
    return time if time is not None and EARLIEST_MS <= time // _MS <= LATEST_MS else None


def validate_format(format: str) -> str:
    """Raise `ValueError` unless the format is a unit, or a strptime pattern that gives a date."""
    if format.lower() in UNITS:
        return format.lower()
    if "%" not in format:
        raise ValueError(f"use a strptime pattern, such as '%d/%m/%Y %H:%M', or one of {', '.join(UNITS)}")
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
    """Apply `parse_ms` to a whole array of integers."""
    if len(epochs) and epochs.min() >= 10**12 and epochs.max() < 10**13:
        return epochs
    below = [(-limit < epochs) & (epochs < limit) for limit in _UNIT_LIMITS]
    times = np.select(below, [epochs * 1000, epochs, epochs // 1000], epochs // 1_000_000)
    for scale in (10**4, 10**8, 10**10, 10**13):  # Numbers of these lengths may be compact dates.
        for row in np.flatnonzero((epochs >= 1970 * scale) & (epochs < 2100 * scale)):
            times[row] = parse_ms(b"%d" % epochs[row])
    return np.where(times >= EARLIEST_MS, times, NO_TIME)


def from_counts(counts: NDArray[np.int64], unit_ns: int) -> NDArray[np.int64] | None:
    """Convert times that count a known unit from the epoch. Return None unless all of them are valid."""
    times, factor = counts // max(_MS // unit_ns, 1), max(unit_ns // _MS, 1)
    is_valid = (times >= EARLIEST_MS // factor) & (times <= LATEST_MS // factor)
    return times * factor if is_valid.all() else None


def from_timestamps(timestamps: NDArray[np.int64]) -> NDArray[np.int64]:
    """Kafka's own timestamps are milliseconds, and negative when a record has none."""
    return np.where((timestamps >= 0) & (timestamps <= LATEST_MS), timestamps, NO_TIME)


def _parse_any(text: bytes) -> int | None:
    if (epoch := number.as_decimal(text)) is not None:
        compact = _COMPACT.fullmatch(text)
        if compact and (time := _from_date_match(compact)) is not None:
            return time
        unit = ("s", "ms", "us", "ns")[sum(epoch.copy_abs() >= limit for limit in _UNIT_LIMITS)]
        return _from_units(epoch, unit)
    text = text.strip()
    if (time := _parse_iso_8601(text)) is not None or len(text) > _MAX_TEXT_BYTES:
        return time
    if found := _DOT_NET.fullmatch(text):  # The number is UTC. The offset only names the writer's zone.
        return int(found[1]) * _MS
    if (time := _parse_textual(text)) is not None or not text.startswith((b"{", b"[")):
        return time
    try:
        return _parse_structured(msgspec.json.decode(text))
    except (ValueError, OverflowError, msgspec.DecodeError):
        return None


def _from_units(amount: Decimal | None, unit: str) -> int | None:
    if amount is None or amount.copy_abs() >= _TOO_LARGE:
        return None
    nanos, zero = UNITS[unit]
    time = zero + int(_FLOOR.multiply(amount, nanos).to_integral_value(ROUND_FLOOR))
    # A spreadsheet's fraction of a day is inexact: 08:00 is 0.33333333333, which is not 07:59:59.999.
    return (time + _MS // 2) // _MS * _MS if unit == "excel" else time


def _parse_structured(value: object) -> int | None:
    """Parse Jackson's arrays, MongoDB's dates, and the objects of Protobuf, Java and Debezium."""
    match value:
        case [_, _, _, *rest] if len(rest) in (0, 2, 3, 4) and all(type(item) is int for item in value):
            year, month, day, hour, minute, second, nanos = cast(list[int], [*value, 0, 0, 0, 0][:7])
            moment = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
            return _since_epoch(moment) + nanos if year >= 1000 and 0 <= nanos < _S else None
        case {"$date": {"$numberLong": str(millis)} | int(millis)}:
            return int(millis) * _MS
        case {"$date": str(text)}:
            return _parse_iso_8601(text.encode())
        case dict() if value.keys() >= {"year", "month", "day"}:
            return _from_calendar({name: part for name, part in value.items() if part is not None})
        case dict():
            for whole, part in (("seconds", "nanos"), ("_seconds", "_nanoseconds"), ("epochSecond", "nano")):
                if whole in value and value.keys() <= {whole, part}:
                    return int(str(value[whole])) * _S + int(str(value.get(part, 0)))
    return None


def _from_calendar(parts: dict[str, object]) -> int | None:
    """Parse `google.type.Date`, and Debezium's structured dates and timestamps."""
    parts.pop("precision", None)
    if "offsetSeconds" in parts:
        parts.pop("zoneId", None)
    offset = parts.pop("offsetSeconds", 0)
    numbers = [parts.pop(name, 0) for name in ("year", "month", "day", "hour", "minute", "second", "nanos")]
    time = _parse_structured(numbers)
    # A member that is left may change the time, as a zone's name does.
    return None if parts or time is None or type(offset) is not int else time - offset * _S


def _strptime(text: bytes, pattern: str) -> int | None:
    try:
        moment = datetime.strptime(text.decode().strip(), pattern.strip())
    except ValueError:
        return None
    return _since_epoch(moment if moment.tzinfo else moment.replace(tzinfo=UTC))


def _since_epoch(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def _parse_iso_8601(text: bytes) -> int | None:
    found = _ISO_8601.fullmatch(text)
    # A zone's name says nothing without its offset, and must not pass for UTC.
    if found is None or (b"[" in text and not found["sign"] and b"Z[" not in text.upper()):
        return None
    try:
        return _add_time_of_day(_iso_day(found["date"]), found)
    except ValueError:
        return None


def _parse_textual(text: bytes) -> int | None:
    """Parse a date that has the year first or the month by name. Logs may put it in square brackets."""
    if text[:1] + text[-1:] == b"[]":
        text = text[1:-1]
        if (time := _parse_iso_8601(text)) is not None:
            return time
    for pattern in _TEXTUAL:
        if found := pattern.fullmatch(text):
            return _from_date_match(found)
    return None


@lru_cache(maxsize=1024)
def _iso_day(text: bytes) -> int:
    return date.fromisoformat(text.decode().upper()).toordinal()


def _from_date_match(found: re.Match[bytes]) -> int | None:
    year, month, day = found.group("year", "month", "day")
    try:
        ordinal = date(int(year), _MONTHS.get(month.lower()) or int(month), int(day)).toordinal()
        return _add_time_of_day(ordinal, found)
    except ValueError:
        return None


def _add_time_of_day(day: int, found: re.Match[bytes]) -> int | None:
    """Return epoch nanoseconds for an ordinal day. Every pattern has the groups used here, if only empty."""
    groups = found.group("hour", "minute", "second", "hours", "minutes")
    hour, minute, second, zone_hours, zone_minutes = [int(digits) if digits else 0 for digits in groups]
    if half := found["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (half.upper() == b"P")
    nanos = int((found["fraction"] or b"")[:9].ljust(9, b"0"))
    clock = (hour * 60 + minute) * 60 + second
    # 24:00:00 is the end of the day, and second 60 is a leap second.
    if minute > 59 or second > 60 or zone_hours > 23 or (hour > 23 and (clock != 86_400 or nanos >= 10**6)):
        return None
    offset = (zone_hours * 60 + zone_minutes) * (-60 if found["sign"] == b"-" else 60)
    return ((day - _EPOCH_DAY) * 86_400 + clock - offset) * 10**9 + nanos
