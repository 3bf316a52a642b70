"""Writes snapshots. Candidates are already JSON, so a snapshot is joined from bytes and not serialised."""

from base64 import b64encode
from itertools import repeat
from operator import add

import msgspec
from msgspec.structs import replace

from kreservoir.core.errors import Failure
from kreservoir.core.formats.candidate import json_ending, json_texts, rank_of, unpack
from kreservoir.core.formats.message import SnapshotMessage
from kreservoir.core.formats.state import Coverage, StoredReservoir
from kreservoir.core.rank import as_logarithm, inclusion_probability
from kreservoir.core.records import Key, Write, by_topic
from kreservoir.core.sampler import Definition, Names

_json = msgspec.json.Encoder().encode
_PROBABILITY_ONE = json_ending(1.0)
_CLOSING_BYTES = 64
"""The room that a message needs for `part`, `parts` and the brackets around `records`."""


def probabilities(reservoir: StoredReservoir, definition: Definition) -> list[float]:
    """Return the probability with which each record of the sample was included."""
    size = definition.size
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
        self, names: Names, definition: Definition, generation: int, *, omit_offsets: bool, message_bytes: int
    ) -> None:
        self._topic = names.output
        self._definition = definition
        self._uniform = definition.uniform
        self._seed = _json(definition.seed)
        self._omit_offsets = omit_offsets
        self._message_bytes = message_bytes
        self._key_start = key_prefix(names.sampler)
        self._start = b'{"version":1,"sampler":%b,"generation":%d,"key":' % (_json(names.sampler), generation)

    def shared_members(self, coverage: Coverage, now: float, *, final: bool) -> bytes:
        """Return the JSON members that are the same for all snapshots that are written together."""
        size = self._definition.size
        members: dict[str, object] = {"final": final, "published_at": int(now * 1000), "size": size}
        if not self._omit_offsets:
            members["offsets"] = by_topic(dict(sorted(coverage.ranges.items())))
        members["gaps"] = coverage.gaps
        return _json(members)[1:-1]

    def encode(self, key: Key, window: int | None, reservoir: StoredReservoir, shared: bytes) -> list[Write]:
        """Return a snapshot and tombstones for leftover parts. Set the reservoir's `sequence` and `parts`."""
        reservoir.sequence += 1
        key_json = _key_members(key)
        route = b"%b%b}" % (self._key_start, key_json)  # This puts all of a key's messages in one partition.
        window_json = b"null" if window is None else self._window_members(window, reservoir)
        message_key = _with_window(route, window)
        head = b'%b%b,"window":%b,"sequence":%d,"seen":%d,%b' % (
            (self._start, key_json, window_json, reservoir.sequence, reservoir.seen, shared)
        )
        room = self._message_bytes - len(message_key) - len(head) - _CLOSING_BYTES
        parts = self._records_by_part(reservoir, room)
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
        pieces = _split(records, room)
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
        if definition.uniform or reservoir.seen <= definition.size:
            return members
        return b'%b,"threshold":%b' % (members, _json(as_logarithm(rank_of(reservoir.candidates[-1]))))

    def _records_by_part(self, reservoir: StoredReservoir, room: int) -> list[bytes]:
        """Return the joined records of each message of the snapshot, in at most `room` bytes each."""
        size = self._definition.size
        candidates = reservoir.candidates[:size]
        sample = json_texts(candidates)
        shows_weights = not self._uniform and bool(self._definition.window_ms)
        if self._uniform or (reservoir.seen <= size and not shows_weights):  # All records end alike.
            end = _PROBABILITY_ONE if reservoir.seen <= size else json_ending(size / reservoir.seen)
            if len(whole := (end + b",").join(sample) + end) <= room:
                return [whole]
        log_weights = [unpack(packed).log_weight for packed in candidates] if shows_weights else repeat(None)
        endings = map(json_ending, probabilities(reservoir, self._definition), log_weights)
        return _split(list(map(add, sample, endings)), room)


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


def _split(records: list[bytes], room: int) -> list[bytes]:
    parts, start, used = [], 0, 0
    for index, record in enumerate(records):
        if len(record) > room:
            raise Failure(
                f"a sampled record of {len(record):,} bytes does not fit in a message beside its snapshot's "
                "offsets and gaps. Use --omit-offsets, or raise --max-record-bytes and the output topic's "
                "max.message.bytes."
            )
        if used + len(record) > room:
            parts.append(b",".join(records[start:index]))
            start, used = index, 0
        used += len(record) + 1
    return [*parts, b",".join(records[start:])]
