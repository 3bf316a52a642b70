"""From the messages of an output topic to whole snapshots.

A reader meets more than tidy runs of parts. Compaction and retention remove some parts of a superseded
snapshot and leave others, a topic may be shared with other samplers and other programs, and a topic that
gained partitions holds a key's older snapshots in one and its newer ones in another.
"""

from collections.abc import Container
from typing import Literal, NamedTuple

import msgspec

from kreservoir.core.formats.message import unspell
from kreservoir.core.log import Key
from kreservoir.core.snapshot.snapshot import NotASnapshot, Snapshot


class _MessageKey(msgspec.Struct):
    sampler: str
    key: str | None
    key_encoding: Literal["base64"] | None = None
    window: int | None = None
    part: int = 0


class _Reservoir(NamedTuple):
    sampler: str
    key: Key
    window: int | None


class Assembler:
    """Joins parts. It holds only snapshots that still lack some, so it can follow a topic for ever."""

    def __init__(self, sampler: str | None = None, keys: Container[Key] | None = None) -> None:
        """Messages of other samplers and other keys are passed over unparsed. None admits all."""
        self._sampler = sampler
        self._keys = keys
        self._waiting: dict[_Reservoir, dict[tuple[int, int], dict[int, Snapshot]]] = {}
        self.foreign = 0
        """How many messages were not snapshots."""
        self.samplers: set[str] = set()
        """Every sampler that was met, admitted or not."""

    def add(self, key: bytes | None, value: bytes | None) -> Snapshot | None:
        """Take the next message of any partition, and return the snapshot that it completes, if any.

        Raises `Failure` if a newer kreservoir wrote it.
        """
        try:
            name = msgspec.json.decode(key or b"", type=_MessageKey)
            reservoir = _Reservoir(name.sampler, unspell(name.key, name.key_encoding), name.window)
        except (ValueError, RecursionError):
            self.foreign += 1
            return None
        self.samplers.add(name.sampler)
        if self._sampler not in (None, name.sampler):
            return None
        if self._keys is not None and reservoir.key not in self._keys:
            return None
        if value is None:
            # Every snapshot has a part 0. The tombstone of any other part only says that it has shrunk.
            if name.part == 0:
                self._remove(reservoir)
            return None
        try:
            return self._join(reservoir, Snapshot.parse(value))
        except (NotASnapshot, ValueError):
            self.foreign += 1
            return None

    def _join(self, reservoir: _Reservoir, part: Snapshot) -> Snapshot | None:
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

    def _remove(self, reservoir: _Reservoir) -> None:
        self._waiting.pop(reservoir, None)


class Latest(Assembler):
    """An assembler that also keeps the newest whole snapshot of each reservoir."""

    def __init__(self, sampler: str | None = None, keys: Container[Key] | None = None) -> None:
        super().__init__(sampler, keys)
        self._newest: dict[_Reservoir, Snapshot] = {}

    def snapshots(self) -> list[Snapshot]:
        """Sorted by sampler, key and window, the null key first.

        Only a sampler's newest generation counts: what an older one left behind covers the same input again.
        """
        generations: dict[str, int] = {}
        for snapshot in self._newest.values():
            generations[snapshot.sampler] = max(snapshot.generation, generations.get(snapshot.sampler, 0))
        order = sorted(
            self._newest, key=lambda r: (r.sampler, r.key is not None, r.key or b"", r.window or 0)
        )
        return [s for s in map(self._newest.__getitem__, order) if s.generation == generations[s.sampler]]

    @property
    def incomplete(self) -> int:
        """How many reservoirs have parts of a snapshot, but no whole one."""
        return sum(reservoir not in self._newest for reservoir in self._waiting)

    def successor(self) -> Assembler:
        """An assembler that goes on from here, with the parts that are waiting but without the snapshots."""
        successor = Assembler(self._sampler, self._keys)
        successor._waiting = self._waiting
        return successor

    def _join(self, reservoir: _Reservoir, part: Snapshot) -> Snapshot | None:
        newest = self._newest.get(reservoir)
        if newest is not None and _age(part) < _age(newest):
            return None
        if whole := super()._join(reservoir, part):
            self._newest[reservoir] = whole
        return whole

    def _remove(self, reservoir: _Reservoir) -> None:
        super()._remove(reservoir)
        self._newest.pop(reservoir, None)


def _age(snapshot: Snapshot) -> tuple[int, int]:
    return snapshot.generation, snapshot.sequence
