"""Joins the messages of an output topic into whole snapshots. A large snapshot is sent in several parts.

Parts do not always arrive in complete runs. Compaction and retention remove some parts of a superseded
snapshot and leave others, a topic may be shared with other samplers and other programs, and a topic that
gained partitions holds a key's older snapshots in one partition and its newer ones in another.

All the parts of one snapshot are in one partition, and partitions are read in no order. So a message discards
only the incomplete snapshots of its own partition.
"""

from collections.abc import Callable, Container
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


ReservoirInPartition = tuple[ReservoirName, int]


class Assembler:
    """An assembler holds only the snapshots that still lack parts, so it can follow a topic for ever."""

    def __init__(
        self, sampler: str | Callable[[str], bool] | None = None, keys: Container[Key] | None = None
    ) -> None:
        """If `sampler` or `keys` is given, messages of other samplers or keys are skipped without parsing.

        `sampler` is a name, or a function that says whether a name is wanted.
        """
        self._is_wanted = sampler if callable(sampler) else lambda name: sampler in (None, name)
        self._keys = keys
        self._incomplete: dict[ReservoirInPartition, dict[tuple[int, int, int], dict[int, Snapshot]]] = {}
        self.foreign_messages = 0
        """How many messages were not snapshots."""
        self.samplers: set[str] = set()
        """The name of every sampler whose messages were seen, including the skipped ones."""

    @property
    def incomplete(self) -> list[ReservoirName]:
        """The reservoirs for which only some parts of a snapshot have arrived."""
        return list(dict.fromkeys(reservoir for reservoir, _ in self._incomplete))

    def add(self, key: bytes | None, value: bytes | None, partition: int = 0) -> Snapshot | None:
        """Take the next message of a partition, and return the snapshot that it completes, if any.

        Raises `Failure` if a newer kreservoir wrote the message.
        """
        change = self.apply(key, value, partition)
        return change if isinstance(change, Snapshot) else None

    def apply(
        self, key: bytes | None, value: bytes | None, partition: int = 0
    ) -> Snapshot | ReservoirName | None:
        """Do what `add` does, but for a tombstone return the name of the reservoir that it removes."""
        try:
            name = msgspec.json.decode(key or b"", type=_MessageKey)
            reservoir = ReservoirName(name.sampler, parse_bytes(name.key, name.key_encoding), name.window)
        except (ValueError, RecursionError):
            self.foreign_messages += 1
            return None
        self.samplers.add(name.sampler)
        if not self._is_wanted(name.sampler):
            return None
        if self._keys is not None and reservoir.key not in self._keys:
            return None
        if value is None:
            # Every snapshot has a part 0. The tombstone of any other part only says that the snapshot shrank.
            if name.part:
                return None
            self._incomplete.pop((reservoir, partition), None)
            return reservoir
        try:
            return self._join((reservoir, partition), Snapshot.parse(value))
        except (NotASnapshot, ValueError):
            self.foreign_messages += 1
            return None

    def _join(self, reservoir: ReservoirInPartition, part: Snapshot) -> Snapshot | None:
        if (part.part, part.parts) == (0, 1) and reservoir not in self._incomplete:
            return part
        incomplete = self._incomplete.setdefault(reservoir, {})
        # The time sorts before the sequence, which starts again when a key returns after a tombstone.
        order = (part.generation, part.published_at, part.sequence)
        parts = incomplete.setdefault(order, {})
        parts[part.part] = part
        if len(parts) < part.parts:
            return None
        for superseded in [other for other in incomplete if other <= order]:
            del incomplete[superseded]
        if not incomplete:
            del self._incomplete[reservoir]
        return Snapshot.join(parts.values())
