"""Writes snapshots. Candidates are already JSON, so a snapshot is joined from bytes and not serialised."""

from base64 import b64encode
from itertools import repeat
from operator import add

import msgspec
from msgspec.structs import replace

from kreservoir.core.formats import record
from kreservoir.core.formats.candidate import json_ending, json_texts, rank_of, unpack
from kreservoir.core.formats.message import SnapshotMessage, coverage_members
from kreservoir.core.formats.state import Coverage, StoredReservoir
from kreservoir.core.limits import LimitsReached
from kreservoir.core.rank import as_logarithm, inclusion_probability
from kreservoir.core.records import Key, Write
from kreservoir.core.sampler import Definition, Names

_json = msgspec.json.Encoder().encode
_PROBABILITY_ONE = json_ending(1.0)
_CLOSING_BYTES = 64
"""The room that a message needs for `part`, `parts` and the brackets around `records`."""
_LARGER_MESSAGES = "raise --max-record-bytes and the max.message.bytes of the sampler's topics"
_MAX_COVERAGE_SHARE = 0.9
"""The input offsets may take this share of a message, so that a truncated record fits beside them."""


def probabilities(reservoir: StoredReservoir, definition: Definition) -> list[float]:
    """Return the probability with which each record of the sample was included."""
    size = reservoir.sample_size(definition.size)
    if reservoir.seen <= size:
        return [1.0] * reservoir.seen
    if definition.uniform:
        return [size / reservoir.seen] * size
    *sample, spare = map(unpack, reservoir.candidates)
    threshold = as_logarithm(spare.rank)
    return [inclusion_probability(candidate.log_weight, threshold) for candidate in sample]


def key_prefix(sampler: str) -> bytes:
    """Return the bytes that all of a sampler's message keys begin with."""
    return b'{"sampler":%b,"key":' % _json(sampler)


class SnapshotEncoder:
    """Turns one sampler's reservoirs into messages of its output topic."""

    def __init__(
        self,
        names: Names,
        definition: Definition,
        generation: int,
        *,
        omit_offsets: bool,
        message_bytes: int,
        limits: LimitsReached | None = None,
    ) -> None:
        self._limits = limits or LimitsReached()
        self._topic = names.output
        self._definition = definition
        self._uniform = definition.uniform
        self._seed = _json(definition.seed)
        self._omit_offsets = omit_offsets
        self._message_bytes = message_bytes
        self._key_start = key_prefix(names.sampler)
        key_by = b"" if definition.key_by == ("key",) else b'"key_by":%b,' % _json(definition.key_by)
        self._start = b'{"version":1,"sampler":%b,"generation":%d,%b"key":' % (
            (_json(names.sampler), generation, key_by)
        )

    def shared_members(
        self, coverage: Coverage, now: float, *, final: bool, size: int = 0, partial_offsets: bool = False
    ) -> bytes:
        """Return the JSON members that most snapshots that are written together have in common."""
        members = {"final": final, "published_at": int(now * 1000), "size": size or self._definition.size}
        members |= coverage_members(coverage.ranges, coverage.gaps)
        if self._omit_offsets:
            del members["offsets"]
        if partial_offsets:
            members["partial_offsets"] = True
        if len(text := _json(members)) > _MAX_COVERAGE_SHARE * self._message_bytes:
            self._limits.note(
                "offsets_size",
                None,
                "the input offsets and gaps do not fit in a message, so snapshots leave them out. Read fewer "
                f"partitions, or {_LARGER_MESSAGES}.",
            )
            kept = {name: members[name] for name in ("final", "published_at", "size")}
            text = _json(kept | {"gaps": [], "partial_offsets": True})
        return text[1:-1]

    def encode(self, key: Key, window: int | None, reservoir: StoredReservoir, shared: bytes) -> list[Write]:
        """Return a snapshot and tombstones for leftover parts. Set the reservoir's `sequence` and `parts`.

        The result is empty if the key is so long that no record fits in a message beside it.
        """
        key_json = _key_members(key)
        route = b"%b%b}" % (self._key_start, key_json)  # This puts all of a key's messages in one partition.
        window_json = b"null" if window is None else self._window_members(window, reservoir)
        message_key = _with_window(route, window)
        head = b'%b%b,"window":%b,"sequence":%d,"seen":%d,%b' % (
            (self._start, key_json, window_json, reservoir.sequence + 1, reservoir.seen, shared)
        )
        room = self._message_bytes - len(message_key) - len(head) - _CLOSING_BYTES
        if not (parts := self._records_by_part(key, reservoir, room)):
            return []
        reservoir.sequence += 1
        writes = []
        for part, records in enumerate(parts):
            part_key = _with_part(message_key, part)
            opening = b',"part":%d,"parts":%d,"records":[' % (part, len(parts))
            value = b"".join((head, opening, records, b"]}"))
            writes.append(Write(self._topic, part_key, value, None if part_key is route else route))
        if reservoir.parts > len(parts):
            writes += self.tombstones(key, window, reservoir.parts)[len(parts) :]
        reservoir.parts = len(parts)
        return writes

    def tombstones(self, key: Key, window: int | None, parts: int) -> list[Write]:
        """Return a tombstone for each part of a reservoir's latest snapshot."""
        route = b"%b%b}" % (self._key_start, _key_members(key))
        message_key = _with_window(route, window)
        return [Write(self._topic, _with_part(message_key, part), None, route) for part in range(parts)]

    def encode_amended(self, final: SnapshotMessage, records: list[bytes], now: float) -> list[Write]:
        """Return a final snapshot again, with its records replaced. `final` may be any of its parts."""
        key, window = final.key_bytes, final.window.start if final.window else None
        amended = replace(final, sequence=final.sequence + 1, published_at=int(now * 1000), amended=True)
        key_bytes = len(self.tombstones(key, window, 1)[0].key or b"")
        room = self._message_bytes - key_bytes - len(_json(replace(amended, records=()))) - _CLOSING_BYTES
        pieces = self._split(key, records, room)
        writes = self.tombstones(key, window, max(final.parts, len(pieces)))
        for part, piece in enumerate(pieces):
            members = replace(amended, part=part, parts=len(pieces), records=msgspec.Raw(b"[%b]" % piece))
            writes[part].value = _json(members)
        return writes

    def _window_members(self, window: int, reservoir: StoredReservoir) -> bytes:
        """Return the window, and the seed and threshold with which a subscriber can merge windows."""
        definition = self._definition
        end = window + (definition.window_ms or 0)
        members = b'{"start":%d,"end":%d},"seed":%b' % (window, end, self._seed)
        if definition.uniform or reservoir.seen <= reservoir.sample_size(definition.size):
            return members
        return b'%b,"threshold":%b' % (members, _json(as_logarithm(rank_of(reservoir.candidates[-1]))))

    def _records_by_part(self, key: Key, reservoir: StoredReservoir, room: int) -> list[bytes]:
        """Return the joined records of each message of the snapshot, in at most `room` bytes each."""
        size = reservoir.sample_size(self._definition.size)
        candidates = reservoir.candidates[:size]
        sample = json_texts(candidates)
        shows_weights = not self._uniform and bool(self._definition.window_ms)
        if self._uniform or (reservoir.seen <= size and not shows_weights):  # All records end alike.
            end = _PROBABILITY_ONE if reservoir.seen <= size else json_ending(size / reservoir.seen)
            if len(whole := (end + b",").join(sample) + end) <= room:
                return [whole]
        log_weights = [unpack(packed).log_weight for packed in candidates] if shows_weights else repeat(None)
        endings = map(json_ending, probabilities(reservoir, self._definition), log_weights)
        return self._split(key, list(map(add, sample, endings)), room)

    def _split(self, key: Key, records: list[bytes], room: int) -> list[bytes]:
        """Join the records into parts of at most `room` bytes. Return none if that cannot be done."""
        if max(map(len, records)) > room:
            records = [text if len(text) <= room else _truncated(text, room) for text in records]
            if max(map(len, records)) > room:
                problem = "the key {key} is too long for a message of the output topic, and is not published."
                self._limits.note("key_size", key, f"{problem} Raise the topic's max.message.bytes.")
                return []
            problem = "a sampled record of the key {key} does not fit in a message, so snapshots truncate it."
            self._limits.note("record_size", key, f"{problem} It is stored whole: {_LARGER_MESSAGES}.")
        parts, start, used = [], 0, 0
        for index, text in enumerate(records):
            if used + len(text) > room:
                parts.append(b",".join(records[start:index]))
                start, used = index, 0
            used += len(text) + 1
        return [*parts, b",".join(records[start:])]


def _with_window(route: bytes, window: int | None) -> bytes:
    return route if window is None else b'%b,"window":%d}' % (route[:-1], window)


def _with_part(message_key: bytes, part: int) -> bytes:
    return b'%b,"part":%d}' % (message_key[:-1], part) if part else message_key


def _key_members(key: Key) -> bytes:
    if key is None:
        return b"null"
    try:
        return _json(key.decode())
    except UnicodeDecodeError:
        return b'"%b","key_encoding":"base64"' % b64encode(key)


def _truncated(text: bytes, room: int) -> bytes:
    """Truncate a record's JSON object to `room` bytes, or as near to that as it can be."""
    start, stop = text.index(b'"timestamp":'), text.rindex(b',"probability":')
    content, value_bytes, withheld = record.decode(text[start:stop])
    limit = max(0, room - (len(text) - (stop - start)) - record.max_body_bytes(0)) // 2
    value_bytes = len(content.value or b"") if value_bytes is None else value_bytes
    return (
        text[:start] + record.encode_truncated(content, limit, value_bytes, withheld=withheld) + text[stop:]
    )
