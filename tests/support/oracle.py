"""The one right sample of a list of records, worked out the slow and obvious way.

It is written from the documented rules and imports nothing from the package, so that the two can be wrong
only by being wrong separately. `audit.py` holds published snapshots against it.

A record of a partition's incarnation N, after the first, is given with the topic `NAME#N`.
"""

import base64
import hashlib
import json
import math
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import cache, lru_cache
from operator import eq, ge, gt, le, lt, ne
from typing import NamedTuple

from tests.support.record import Record

Reservoir = tuple[bytes | None, int | None]
"""A key, and the start of a window."""


@dataclass(frozen=True)
class Rules:
    """A sampler's settings, named after its flags. Durations are in milliseconds."""

    name: str
    size: int = 100
    seed: str | None = None
    key_by: tuple[str, ...] = ("key",)
    where: tuple[str, ...] = ()
    window: int | None = None
    slide: int | None = None
    time_by: str | None = None
    weight_by: str | None = None
    half_life: int | None = None
    max_record_bytes: int = 256 << 10
    omit_offsets: bool = False

    def flags(self) -> list[str]:
        flags = []
        for field, value in vars(self).items():
            flag = f"--{field.replace('_', '-')}"
            if value is True:
                flags.append(flag)
            elif value != getattr(Rules, field, None):
                unit = "ms" if field in ("window", "slide", "half_life") else ""
                flags += [f"{flag}={each}{unit}" for each in (value if type(value) is tuple else [value])]
        return flags

    @property
    def uniform(self) -> bool:
        return self.weight_by is None and self.half_life is None


class Entry(NamedTuple):
    rank: int | float
    log_weight: float
    """With decay."""
    record: Record


def reservoirs(rules: Rules, records: Iterable[Record]) -> dict[Reservoir, list[Entry]]:
    """Every record of every reservoir, in rank order. A sample is the first `size` of a list."""
    found = defaultdict(list)
    for record in records:
        if skip_reason(rules, record):
            continue
        entry, key = _rank(rules, record), key_of(rules, record)
        for start in windows_of(rules, record):
            found[key, start].append(entry)
    for entries in found.values():
        entries.sort(key=lambda e: (e.rank, e.record.topic, e.record.partition, e.record.offset))
    return dict(found)


def skip_reason(rules: Rules, record: Record) -> str | None:
    """Any but `late`, which depends on timing."""
    if not all(_matches(condition, record) for condition in rules.where):
        return "filtered"
    if (rules.window or rules.half_life) and time_of(rules, record) is None:
        return "no_time"
    if not 0 < _weight_of(rules, record) < math.inf:
        return "bad_weight"
    return None


# Ranks and probabilities


def hash_of(seed: str, topic: str, partition: int, offset: int) -> int:
    salt = int.from_bytes(hashlib.sha256(f"{seed}/{topic}/{partition}".encode()).digest()[:8], "big")
    z = (salt + (offset + 1) * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB % 2**64
    return z ^ (z >> 31)


def _rank(rules: Rules, record: Record) -> Entry:
    seed = rules.name if rules.seed is None else rules.seed
    h = hash_of(seed, record.topic, record.partition, record.offset)
    if rules.uniform:
        return Entry(h, 0.0, record)
    u = ((h >> 12) + 0.5) / 2**52
    log_weight = math.log(_weight_of(rules, record))
    decay = time_of(rules, record) * math.log(2) / rules.half_life if rules.half_life else 0.0
    return Entry(math.log(-math.log1p(-u)) - log_weight - decay, log_weight + decay, record)


def probability(rules: Rules, entry: Entry, entries: list[Entry]) -> float:
    """Of `entry` being sampled from `entries`, which are in rank order."""
    if len(entries) <= rules.size:
        return 1.0
    if rules.uniform:
        return rules.size / len(entries)
    return -math.expm1(-math.exp(min(entry.log_weight + entries[rules.size].rank, 700)))


def _weight_of(rules: Rules, record: Record) -> float:
    if rules.weight_by is None:
        return 1.0
    if rules.weight_by == "bytes":
        return len(record.value or b"")
    return float(_number(read(rules.weight_by, record)) or 0)


# Time


def time_of(rules: Rules, record: Record) -> int | None:
    """In epoch milliseconds."""
    if rules.time_by is None:
        return record.timestamp if record.timestamp is not None and record.timestamp >= 0 else None
    value = read(rules.time_by, record)
    if (number := _number(value)) is not None:
        # Seconds, milliseconds, microseconds or nanoseconds: the first that falls before the year 5138.
        in_ms = [number * 1000, number, number / 1000, number / 1_000_000]
        return next((math.floor(ms) for ms in in_ms if abs(ms) < 10**14), None)
    try:
        moment = datetime.fromisoformat(value)
    except (TypeError, ValueError):
        return None
    moment = moment.replace(tzinfo=moment.tzinfo or UTC)
    return (moment - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(milliseconds=1)


def windows_of(rules: Rules, record: Record) -> list[int | None]:
    """Their starts."""
    if rules.window is None:
        return [None]
    time, slide = time_of(rules, record), rules.slide or rules.window
    return list(range(time // slide * slide, time - rules.window, -slide))


# Sources, keys and filters


def read(source: str, record: Record) -> object:
    """What a source holds: text, bytes that are not text, a JSON value, or None."""
    kind, _, path = source.partition(":")
    if source == "topic":
        return record.topic.partition("#")[0]
    if source == "key":
        return text_or_bytes(record.key)
    if kind == "header":
        return text_or_bytes(dict(record.headers).get(path))
    value = fields_of({"key": record.key, "value": record.value}[kind])
    for step in _steps(path):
        if type(step) is str and type(value) is Object:
            value = dict(value).get(step)
        elif type(step) is int and type(value) is list and step < len(value):
            value = value[step]
        else:
            return None
    return value


@cache
def _steps(path: str) -> list[str | int]:
    steps = re.findall(r'("(?:[^"\\]|\\.)*")|\[(\d+)\]|([^.\["]+)', path)
    return [json.loads(quoted) if quoted else int(index) if index else name for quoted, index, name in steps]


def key_of(rules: Rules, record: Record) -> bytes | None:
    parts = [None if source == "none" else _as_key(read(source, record)) for source in rules.key_by]
    key = parts[0]
    if len(parts) > 1:
        key = compact([f"base64:{to_base64(part)}" if type(part) is bytes else part for part in parts])
    if type(key) is str:
        key = key.encode()
    if key is not None and len(key) > 4096:
        return f"sha256:{hashlib.sha256(key).hexdigest()}".encode()
    return key


def _as_key(value: object) -> str | bytes | None:
    return value if value is None or type(value) in (str, bytes) else compact(value)


_OPERATORS = {"=": eq, "!=": ne, "<": lt, "<=": le, ">": gt, ">=": ge}


def _matches(condition: str, record: Record) -> bool:
    source, op, text = re.fullmatch(r'((?:"[^"]*"|[^"])+?)\s*(!=|<=|>=|[=<>~])\s*(.*)', condition).groups()
    value, literal = read(source, record), parse_json(text.encode())
    if literal is NOT_JSON or (op == "~" and type(literal) is not str):
        literal = text
    if op == "~":
        return type(_as_key(value)) is str and re.search(literal, _as_key(value)) is not None
    if _number(value) is not None and _number(literal) is not None:
        return _OPERATORS[op](_number(value), _number(literal))
    if op in ("=", "!="):
        return _OPERATORS[op](_as_key(value), _as_key(literal))
    both_text = all(type(side) is str and _number(side) is None for side in (value, literal))
    return both_text and _OPERATORS[op](value, literal)


def _number(value: object) -> Decimal | None:
    text = value.text if type(value) is Number else value
    if type(text) is str and re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", text):
        return Decimal(text)
    return None


# JSON, with numbers, the order of names and repeated names all kept as they were written


@dataclass(frozen=True)
class Number:
    text: str


class Object(tuple):
    """Its (name, value) pairs."""


NOT_JSON = object()

_DECODER = json.JSONDecoder(
    parse_int=Number, parse_float=Number, parse_constant=lambda _: NOT_JSON, object_pairs_hook=Object
)


@lru_cache(maxsize=2)
def parse_json(data: bytes | None, max_depth: int = 100) -> object:
    """RFC 8259 in UTF-8, or `NOT_JSON`."""
    try:
        value = _DECODER.decode((data or b"").decode())
        _require_strict(value, max_depth)
    except (ValueError, RecursionError):
        return NOT_JSON
    return value


def fields_of(data: bytes | None) -> object:
    """Like `parse_json`, but it takes what is nearly JSON too. It knows nothing of logfmt or UTF-16."""
    strict = parse_json(data)
    return strict if strict is not NOT_JSON else nearly_json(data or b"")


def nearly_json(data: bytes) -> object:
    text = data.removeprefix(b"\xef\xbb\xbf").rstrip(b"\0").decode(errors="surrogateescape")
    text = re.sub("[\udc80-\udcff]", lambda it: _western(ord(it[0]) & 0xFF), text)
    lenient = json.JSONDecoder(
        parse_int=Number, parse_float=Number, parse_constant=str, object_pairs_hook=Object, strict=False
    )
    try:
        value = _whole_characters(lenient.decode(text))
        _require_strict(value, 100)
    except (ValueError, RecursionError):
        return NOT_JSON
    return value if type(value) in (list, Object) else NOT_JSON


def _western(byte: int) -> str:
    return bytes([byte]).decode("cp1252", errors="ignore") or chr(byte)


def _whole_characters(value: object) -> object:
    if type(value) is str:
        return re.sub("[\ud800-\udfff]", "\ufffd", value)
    return type(value)(map(_whole_characters, value)) if isinstance(value, list | tuple) else value


def _require_strict(value: object, depth_left: int) -> None:
    kind = type(value)
    if value is NOT_JSON or (kind in (list, Object) and depth_left == 0):
        raise ValueError("NaN, an infinity, or too deep")
    if kind is str:
        value.encode()  # A lone surrogate raises.
    elif kind in (list, Object):
        for child in value if kind is list else (each for pair in value for each in pair):
            _require_strict(child, depth_left - 1)


def compact(value: object) -> str:
    if type(value) is Number:
        return value.text
    if type(value) is Object:
        return "{" + ",".join(f"{compact(k)}:{compact(v)}" for k, v in sorted(dict(value).items())) + "}"
    if type(value) is list:
        return "[" + ",".join(map(compact, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def text_or_bytes(data: bytes | None) -> str | bytes | None:
    try:
        return None if data is None else data.decode()
    except UnicodeDecodeError:
        return data


def to_base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


# Where a snapshot is written


def spell_key(key: bytes | None) -> dict[str, object]:
    text = text_or_bytes(key)
    return {"key": to_base64(key), "key_encoding": "base64"} if type(text) is bytes else {"key": text}


def message_key(name: str, key: bytes | None, window: int | None = None, part: int = 0) -> bytes:
    members = {"sampler": name, **spell_key(key)}
    if window is not None:
        members["window"] = window
    if part:
        members["part"] = part
    return json.dumps(members, ensure_ascii=False, separators=(",", ":")).encode()


def java_partition(key: bytes, partitions: int) -> int:
    """Where Java's default partitioner, which is murmur2, puts a key."""
    m, whole = 0x5BD1E995, len(key) // 4 * 4
    h = 0x9747B28C ^ len(key)
    for at in range(0, whole, 4):
        k = int.from_bytes(key[at : at + 4], "little") * m % 2**32
        h = (h * m ^ (k ^ k >> 24) * m) % 2**32
    if key[whole:]:
        h = (h ^ int.from_bytes(key[whole:], "little")) * m % 2**32
    h = (h ^ h >> 13) * m % 2**32
    return ((h ^ h >> 15) & 0x7FFFFFFF) % partitions
