"""The logical types of Avro, Kafka Connect and Debezium, and the JSON that each of them becomes.

A logical type gives a plain value a meaning: the integer 19782 is the date 2024-02-29, and the bytes 04 E2
are the decimal 12.50. Every format finds its types in the one table here, so they all show a value alike.
"""

import struct
import uuid
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any, NamedTuple

import msgspec

_MAX_DECIMAL_BYTES = 1000
"""Python refuses to format a much longer number."""
_MAX_PLAIN_SCALE = 100
"""A decimal with a larger scale gets an exponent, or one byte could become millions of zeros."""
_NS, _US, _MS, _DAY = 1, 10**3, 10**6, 86_400 * 10**9  # These are in nanoseconds.
_UTC_EPOCH, _LOCAL_EPOCH = datetime(1970, 1, 1, tzinfo=UTC), datetime(1970, 1, 1)
_json = msgspec.json.Encoder().encode


class LogicalType(NamedTuple):
    base: type
    """What the value is before it is decoded: an `int`, `bytes`, a `str` or a `dict`."""
    convert: Callable[..., bytes]
    unit_ns: int | None = None
    """If the type counts from the epoch, the length of its unit in nanoseconds."""

    def json(self, value: Any) -> bytes | None:
        """Return the value as JSON, or None if it does not fit the type, like a date after the year 9999."""
        try:
            return self.convert(value) if type(value) is self.base else None
        except (ArithmeticError, ValueError, struct.error):
            return None


@lru_cache(maxsize=256)
def named(name: str, scale: str) -> LogicalType | None:
    """Return the type that Avro or Connect calls `name`, or None. Only a decimal needs a `scale`."""
    found = _TYPES.get(name)
    return _DECIMAL._replace(convert=partial(_decimal, scale=scale)) if found is _DECIMAL else found


def connect_kind(name: object, parameters: object) -> tuple[str, str]:
    """Return the arguments of `named` for a Connect schema's name and parameters."""
    scale = parameters.get("scale") if isinstance(parameters, dict) else None
    # Avro's names, such as `date`, have no dot. In Connect, anybody may give a schema such a name.
    return name if isinstance(name, str) and "." in name else "", str(scale)


def _decimal(unscaled: bytes, scale: int | str) -> bytes:
    """The bytes are a big-endian integer in two's complement. Connect writes the scale as a string."""
    if len(unscaled) > _MAX_DECIMAL_BYTES:
        raise ValueError
    number = Decimal(f"{int.from_bytes(unscaled, signed=True)}E{-int(scale)}")
    return format(number, "f" if abs(int(scale)) <= _MAX_PLAIN_SCALE else "E").encode()


def _variable_scale_decimal(members: dict[str, Any]) -> bytes:
    return _decimal(members["value"], members["scale"])


def _big_decimal(data: bytes) -> bytes:
    """The bytes hold two Avro values: the unscaled integer as `bytes`, and then the scale as an `int`."""
    size, start = _avro_int(data, 0)
    scale, end = _avro_int(data, start + max(size, 0))
    if size < 1 or end != len(data):
        raise ValueError
    return _decimal(data[start : start + size], scale)


def _avro_int(data: bytes, start: int) -> tuple[int, int]:
    """Return the zigzag varint at `start`, and where it ends."""
    number = 0
    for index, byte in enumerate(data[start : start + 5]):
        number |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return (number >> 1) ^ -(number & 1), start + index + 1
    raise ValueError


def _date(days: int) -> bytes:
    return _json(date.fromordinal(_LOCAL_EPOCH.toordinal() + days))


def _timestamp(unit_ns: int, epoch: datetime, count: int) -> bytes:
    micros, nanos = divmod(count * unit_ns, _US)
    moment = epoch + timedelta(0, 0, micros)
    return _with_nanos(moment, nanos) if nanos else _json(moment)


def _time_of_day(unit_ns: int, count: int) -> bytes:
    if not 0 <= count * unit_ns < _DAY:
        raise ValueError
    return b'"' + _timestamp(unit_ns, _LOCAL_EPOCH, count).partition(b"T")[2]


def _with_nanos(moment: datetime, nanos: int) -> bytes:
    text = moment.replace(tzinfo=None).isoformat(timespec="microseconds")
    return _json(f"{text}{nanos:03}{'Z' if moment.tzinfo else ''}")


def _duration(data: bytes) -> bytes:
    """Months and days have no fixed length, so the three parts are never added up."""
    months, days, millis = struct.unpack("<III", data)
    return b'"P%dM%dDT%d.%03dS"' % (months, days, *divmod(millis, 1000))


def _instant(unit_ns: int, epoch: datetime) -> LogicalType:
    return LogicalType(int, partial(_timestamp, unit_ns, epoch), unit_ns)


def _time(unit_ns: int) -> LogicalType:
    return LogicalType(int, partial(_time_of_day, unit_ns))


_DECIMAL = LogicalType(bytes, _decimal)
_DATE = LogicalType(int, _date, _DAY)

# Debezium's other types need no decoding. Its zoned times and intervals are ISO 8601 text already, and its
# years and durations are amounts, which people add up.
_TYPES = {
    "decimal": _DECIMAL,
    "org.apache.kafka.connect.data.Decimal": _DECIMAL,
    "big-decimal": LogicalType(bytes, _big_decimal),
    "io.debezium.data.VariableScaleDecimal": LogicalType(dict, _variable_scale_decimal),
    "date": _DATE,
    "org.apache.kafka.connect.data.Date": _DATE,
    "io.debezium.time.Date": _DATE,
    "time-millis": _time(_MS),
    "time-micros": _time(_US),
    "org.apache.kafka.connect.data.Time": _time(_MS),
    "io.debezium.time.Time": _time(_MS),
    "io.debezium.time.MicroTime": _time(_US),
    "io.debezium.time.NanoTime": _time(_NS),
    "timestamp-millis": _instant(_MS, _UTC_EPOCH),
    "timestamp-micros": _instant(_US, _UTC_EPOCH),
    "timestamp-nanos": _instant(_NS, _UTC_EPOCH),
    "org.apache.kafka.connect.data.Timestamp": _instant(_MS, _UTC_EPOCH),
    "local-timestamp-millis": _instant(_MS, _LOCAL_EPOCH),
    "local-timestamp-micros": _instant(_US, _LOCAL_EPOCH),
    "local-timestamp-nanos": _instant(_NS, _LOCAL_EPOCH),
    "io.debezium.time.Timestamp": _instant(_MS, _LOCAL_EPOCH),
    "io.debezium.time.MicroTimestamp": _instant(_US, _LOCAL_EPOCH),
    "io.debezium.time.NanoTimestamp": _instant(_NS, _LOCAL_EPOCH),
    "duration": LogicalType(bytes, _duration),
    "uuid": LogicalType(str, lambda text: _json(uuid.UUID(text))),
    "fixed-uuid": LogicalType(bytes, lambda data: _json(uuid.UUID(bytes=data))),
}
