"""From the messages of an output topic to whole snapshots.

A reader meets more than tidy runs of parts. Compaction and retention remove some parts of a superseded
snapshot and leave others, a topic may be shared with other samplers and other programs, and a topic that
gained partitions holds a key's older snapshots in one and its newer ones in another.
"""

from collections.abc import Container
from typing import Literal, NamedTuple

import msgspec

from kreservoir.core.formats.message import parse_bytes
from kreservoir.core.records import Key
from kreservoir.core.snapshot.snapshot import NotASnapshot, Snapshot


class _MessageKey(msgspec.Struct):
    sampler: str
    key: str | None
    key_encoding: Literal["base64"] | None = None
    window: int | None = None
    part: int = 0


class ReservoirName(NamedTuple):
    sampler: str
    key: Key
    window: int | None


class Assembler:
    """Joins parts. It holds only snapshots that still lack some, so it can follow a topic for ever."""

    def __init__(self, sampler: str | None = None, keys: Container[Key] | None = None) -> None:
        """Messages of other samplers and other keys are passed over unparsed. None admits all."""
        self._sampler = sampler
        self._keys = keys
        self._waiting: dict[ReservoirName, dict[tuple[int, int, int], dict[int, Snapshot]]] = {}
        self.foreign_messages = 0
        """How many messages were not snapshots."""
        self.samplers: set[str] = set()
        """Every sampler that was met, admitted or not."""

    @property
    def incomplete(self) -> list[ReservoirName]:
        """The reservoirs that have some parts of a snapshot here."""
        return list(self._waiting)

    def add(self, key: bytes | None, value: bytes | None) -> Snapshot | None:
        """Take the next message of any partition, and return the snapshot that it completes, if any.

        Raises `Failure` if a newer kreservoir wrote it.
        """
        change = self.apply(key, value)
        return change if isinstance(change, Snapshot) else None

    def apply(self, key: bytes | None, value: bytes | None) -> Snapshot | ReservoirName | None:
        """As `add`, but a tombstone returns the name of the reservoir that it removes."""
        try:
            name = msgspec.json.decode(key or b"", type=_MessageKey)
            reservoir = ReservoirName(name.sampler, parse_bytes(name.key, name.key_encoding), name.window)
        except (ValueError, RecursionError):
            self.foreign_messages += 1
            return None
        self.samplers.add(name.sampler)
        if self._sampler not in (None, name.sampler):
            return None
        if self._keys is not None and reservoir.key not in self._keys:
            return None
        if value is None:
            # Every snapshot has a part 0. The tombstone of any other part only says that it has shrunk.
            if name.part:
                return None
            self._waiting.pop(reservoir, None)
            return reservoir
        try:
            return self._join(reservoir, Snapshot.parse(value))
        except (NotASnapshot, ValueError):
            self.foreign_messages += 1
            return None

    def _join(self, reservoir: ReservoirName, part: Snapshot) -> Snapshot | None:
        if (part.part, part.parts) == (0, 1) and reservoir not in self._waiting:
            return part
        waiting = self._waiting.setdefault(reservoir, {})
        parts = waiting.setdefault(_age(part), {})
        parts[part.part] = part
        if len(parts) < part.parts:
            return None
        for age in [age for age in waiting if age <= _age(part)]:
            del waiting[age]
        if not waiting:
            del self._waiting[reservoir]
        return Snapshot.join(parts.values())


def _age(snapshot: Snapshot) -> tuple[int, int, int]:
    """The time comes before the sequence, which starts again when a key returns after a tombstone."""
    return snapshot.generation, snapshot.published_at, snapshot.sequence
