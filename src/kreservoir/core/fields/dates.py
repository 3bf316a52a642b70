"""Dates as text, in every spelling that has only one meaning. Each is read into epoch nanoseconds."""

import re
from datetime import date
from functools import lru_cache

_EPOCH_DAY = date(1970, 1, 1).toordinal()
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size].encode(): n for n, name in enumerate(_NAMES.split(), 1) for size in (3, 9)} | {
    b"sept": 9
}

_ISO_8601 = re.compile(
    rb"""(?P<date>\d{4}-\d\d-\d\d|\d{8}(?=T)|\d{4}-?W\d\d-?\d)
    (?:[T\ ](?P<hour>\d\d|\d(?=:))(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d)(?:[.,](?P<fraction>\d++))?)?)?)?
    \ ?(?:Z|UTC|GMT)?
    (?:(?P<sign>[+-])(?P<hours>\d\d|\d(?!\d))(?::?(?P<minutes>[0-5]\d))?(?:\ [A-Z]{3,5})?)?
    (?:(?<=[Z\d])\[[\w/+-]++\])?(?P<half>)""",
    re.VERBOSE | re.IGNORECASE,
)
# The years are those in which digits are more likely a date than an epoch time.
_DIGITS = re.compile(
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
_WRITTEN = [
    re.compile(pattern, re.VERBOSE | re.IGNORECASE)
    for pattern in (
        _YEAR + rb"(?P<mark>[-/.])(?P<month>\d\d?|[A-Z]{3})(?P=mark)" + _DAY + _TIME,
        _WEEKDAY + _DAY + rb"[-/\ ]" + _MONTH + rb",?[-/\ ]" + _YEAR + _TIME,
        _WEEKDAY + _MONTH + rb"\ ++" + _DAY + rb",?\ " + _YEAR + _TIME,
        _WEEKDAY + _MONTH + rb"\ ++" + _DAY + rb"\ " + _CLOCK + _ZONE + rb"\ " + _YEAR,
    )
]


def iso_8601(text: bytes) -> int | None:
    found = _ISO_8601.fullmatch(text)
    # A zone's name says nothing without its offset, and must not pass for UTC.
    if found is None or (b"[" in text and not found["sign"] and b"Z[" not in text.upper()):
        return None
    try:
        return _at(_iso_day(found["date"]), found)
    except ValueError:
        return None


def digits(text: bytes) -> int | None:
    """Such as `20240229` and `20240229120000`."""
    return (found := _DIGITS.fullmatch(text)) and _of(found)


def written(text: bytes) -> int | None:
    """With the year first, or with the month by name. Logs put either in brackets."""
    if text[:1] + text[-1:] == b"[]":
        text = text[1:-1]
        if (time := iso_8601(text)) is not None:
            return time
    for pattern in _WRITTEN:
        if found := pattern.fullmatch(text):
            return _of(found)
    return None


@lru_cache(maxsize=1024)
def _iso_day(text: bytes) -> int:
    return date.fromisoformat(text.decode().upper()).toordinal()


def _of(found: re.Match[bytes]) -> int | None:
    year, month, day = found.group("year", "month", "day")
    try:
        return _at(date(int(year), _MONTHS.get(month.lower()) or int(month), int(day)).toordinal(), found)
    except ValueError:
        return None


def _at(day: int, found: re.Match[bytes]) -> int | None:
    """Every pattern has these groups, if only empty."""
    numbers = found.group("hour", "minute", "second", "hours", "minutes")
    hour, minute, second, hours, minutes = [int(number) if number else 0 for number in numbers]
    if half := found["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (half.upper() == b"P")
    nanos = int((found["fraction"] or b"")[:9].ljust(9, b"0"))
    clock = (hour * 60 + minute) * 60 + second
    # 24:00:00 is the end of the day, and second 60 is a leap second.
    if minute > 59 or second > 60 or hours > 23 or (hour > 23 and (clock != 86_400 or nanos >= 10**6)):
        return None
    offset = (hours * 60 + minutes) * (-60 if found["sign"] == b"-" else 60)
    return ((day - _EPOCH_DAY) * 86_400 + clock - offset) * 10**9 + nanos
