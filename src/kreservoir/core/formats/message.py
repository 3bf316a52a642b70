"""The members of a snapshot's JSON message, as subscribers parse it. `snapshot_encoder` writes it."""

import base64
import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Annotated, Any, Literal, NamedTuple

import msgspec

from kreservoir.core.formats.flush import Gap, OffsetRange
from kreservoir.core.records import Headers, Key, Partition, by_partition, by_topic, newest_incarnations

MOVED_HEADER = "kreservoir.moved"
"""A tombstone with this header removes only an outdated snapshot. A newer one is in another partition."""


class Window(msgspec.Struct, frozen=True, order=True, gc=False):
    """The time [start, end), in epoch milliseconds."""

    start: int
    end: int


class SampledRecord(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    """One record of a sample. It stands for `1 / probability` records of the input."""

    topic: str
    partition: int
    incarnation: int = 0
    """How often the partition's offsets had started again, as when its topic was re-created."""
    offset: int
    timestamp: int
    """The record's Kafka timestamp, or -1 if it has none."""
    probability: Annotated[float, msgspec.Meta(gt=0, le=1)]
    log_weight: float | None = None
    """In a weighted window, the logarithm of the record's weight, including decay."""
    key: str | None
    key_encoding: Literal["base64"] | None = None
    headers: tuple[Annotated[tuple[str | None, ...], msgspec.Meta(min_length=2, max_length=3)], ...]
    """Each header is a name and a value, followed by "base64" if the value is not UTF-8."""
    # The value stays unparsed, because JSON allows numbers that Python's types cannot hold.
    raw_value: msgspec.Raw = msgspec.field(name="value")
    value_encoding: Literal["json", "text", "base64"] | None = None
    truncated: bool = False
    value_bytes: int | None = None
    """The full length of a truncated value."""
    withheld: bool = False

    @property
    def key_bytes(self) -> Key:
        return parse_bytes(self.key, self.key_encoding)

    @property
    def value(self) -> Any:
        """The value: parsed JSON, a `str` for text, `bytes` for anything else, or None for a tombstone.

        Numbers are read as `json.loads` reads them, except that an integer too long for it is a `Decimal`.
        """
        value = json.loads(bytes(self.raw_value), parse_int=_parse_integer)
        return base64.b64decode(value) if self.value_encoding == "base64" else value

    @property
    def value_text(self) -> str | None:
        """The value as the snapshot writes it: JSON digit for digit, text or base64."""
        if self.value_encoding == "json":
            return bytes(self.raw_value).decode()
        return msgspec.json.decode(self.raw_value, type=str | None)

    def __repr__(self) -> str:
        return (
            f"SampledRecord({self.topic}[{self.partition}]@{self.offset}, key={self.key!r}, "
            f"value={self.value!r}, probability={self.probability:.3g})"
        )


class SnapshotMessage(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The data of a `Snapshot` without its methods, which is all that tables and estimates need."""

    version: int
    sampler: str
    generation: int
    key_by: tuple[str, ...] = ("key",)
    """The sampler's `--key-by`. Releases before stored format 3 did not write it."""
    key: str | None
    key_encoding: Literal["base64"] | None = None
    window: Window | None
    final: bool
    amended: bool = False
    """This final snapshot was published again after an erasure."""
    sequence: int
    published_at: int
    size: int
    seen: int
    seed: str | None = None
    """Merging windows recomputes the ranks from this seed, `threshold` and each record's `log_weight`."""
    threshold: float | None = None
    """In a weighted window, the smallest rank that was left out."""
    part: Annotated[int, msgspec.Meta(ge=0)]
    parts: Annotated[int, msgspec.Meta(ge=1)]
    offsets: dict[str, dict[int, tuple[int, int]]] | None = None
    """The input offsets [from, to) that are covered, by topic and partition. None with `--omit-offsets`."""
    gaps: tuple[tuple[str, int, int, int], ...]
    incarnations: dict[str, dict[int, int]] | None = None
    """The incarnation that a partition's name means in `offsets` and `gaps`, if that is not 0."""
    partial_offsets: bool = False
    """The snapshot may also count records of input that `offsets` and `gaps` no longer list."""
    records: tuple[SampledRecord, ...]
    """The sampled records in rank order, so any prefix of them is a fair smaller sample."""

    @property
    def key_bytes(self) -> Key:
        return parse_bytes(self.key, self.key_encoding)

    @property
    def whole(self) -> bool:
        """Whether the whole sample is here. One part of a split snapshot, or a filtered copy, has less."""
        return len(self.records) == min(self.size, self.seen)


def coverage_members(ranges: Mapping[Partition, OffsetRange], gaps: Iterable[Gap]) -> dict[str, Any]:
    """Return a snapshot's `offsets`, `gaps` and `incarnations`, given the stored names of the partitions.

    In a snapshot, a topic's plain name means the newest incarnation, and an earlier one is called `NAME#N`.
    """
    gaps = tuple(gaps)
    newest = newest_incarnations([*ranges, *(Partition(*gap[:2]) for gap in gaps)])
    if not newest:
        return {"offsets": by_topic(dict(sorted(ranges.items()))), "gaps": gaps}

    def published(stored: Partition) -> Partition:
        plain, incarnation = stored.in_kafka, stored.incarnation
        is_newest = incarnation == newest.get(plain, 0)
        return plain if is_newest else Partition(f"{plain.topic}#{incarnation}", plain.number)

    return {
        "offsets": by_topic(dict(sorted((published(each), span) for each, span in ranges.items()))),
        "gaps": tuple((*published(Partition(*gap[:2])), *gap[2:]) for gap in gaps),
        "incarnations": by_topic(newest),
    }


def stored_partition(snapshot: SnapshotMessage, topic: str, number: int) -> Partition:
    """Return the stored name of a partition in `offsets` or `gaps`. This undoes `coverage_members`."""
    published = Partition(topic, number)
    newest = (snapshot.incarnations or {}).get(topic, {}).get(number)
    return published.in_incarnation(newest or published.incarnation)


def stored_ranges(snapshot: SnapshotMessage) -> dict[Partition, OffsetRange]:
    ranges = by_partition(snapshot.offsets or {})
    return {stored_partition(snapshot, *partition): span for partition, span in ranges.items()}


def stored_gaps(snapshot: SnapshotMessage) -> set[Gap]:
    return {(*stored_partition(snapshot, *gap[:2]), *gap[2:]) for gap in snapshot.gaps}


def stored_place(record: SampledRecord) -> tuple[str, int, int]:
    """Return the topic, partition and offset that the record's rank was computed from."""
    topic = f"{record.topic}#{record.incarnation}" if record.incarnation else record.topic
    return topic, record.partition, record.offset


def format_bytes(key: Key) -> tuple[str | None, Literal["base64"] | None]:
    """Return a key as a snapshot writes it, and its encoding."""
    try:
        return None if key is None else key.decode(), None
    except UnicodeDecodeError:
        return base64.b64encode(key or b"").decode(), "base64"


def json_members(name: str, value: bytes | None) -> dict[str, object]:
    """Return the member `name` as a snapshot writes it, with `NAME_encoding` if the value is not UTF-8."""
    text, encoding = format_bytes(value)
    return {name: text, f"{name}_encoding": encoding} if encoding else {name: text}


def parse_key_text(text: str) -> bytes:
    """Return the bytes of a key that is written as plain text, or as `base64:` and its encoding."""
    if text.startswith("base64:"):
        with suppress(ValueError):
            return base64.b64decode(text.removeprefix("base64:"), validate=True)
    return text.encode(errors="surrogateescape")


def parse_bytes(text: str | None, encoding: str | None = None) -> bytes | None:
    """Return the bytes of a key, a value or a header's value that a snapshot has written as text."""
    if text is None:
        return None
    return base64.b64decode(text) if encoding == "base64" else text.encode()


def _parse_integer(digits: str) -> int | Decimal:
    try:
        return int(digits)
    except ValueError:
        return Decimal(digits)


class RawRecord(NamedTuple):
    topic: str
    key: bytes | None
    headers: Headers
    value: bytes | None


def raw_record(record: SampledRecord) -> RawRecord:
    value = parse_bytes(record.value_text, record.value_encoding)
    return RawRecord(record.topic, record.key_bytes, raw_headers(record), value)


def raw_headers(record: SampledRecord) -> Headers:
    return [(name or "", parse_bytes(text, "base64" if tag else None)) for name, text, *tag in record.headers]
