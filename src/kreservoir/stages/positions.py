"""The positions topic: the little that all replicas of a sampler need to agree on.

It has one partition, is compacted, and holds JSON under these keys:

    manifest/ID            what the sampler is. Replicas may race to write one; the first counts
    output/topic           the output topic, if it is no longer the manifest's
    topic/TOPIC            the id of an input topic
    next/TOPIC/PARTITION   the next offset to scan
    published/SHARD        how far a shard's snapshots have come

Group offsets expire and get reset by hand, so they serve only for fencing and for lag monitors.
"""

from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from kreservoir.core.errors import CorruptState
from kreservoir.core.formats.framing import VERSION, require_known_version
from kreservoir.core.log import Partition, Write
from kreservoir.core.sampler.definition import Definition
from kreservoir.stages.plan import Goal
from kreservoir.stages.ports import Reader

KINDS = ("manifest", "output", "topic", "next", "published")

Offsets = dict[str, dict[int, int]]


class Manifest(msgspec.Struct, frozen=True, kw_only=True):
    version: int = VERSION
    generation: int
    definition: Definition
    output_topic: str
    """As it was when the sampler was created."""
    topic_ids: dict[str, str]
    """Of the internal topics. It marks them as this sampler's."""
    starts: Offsets
    """Where to begin in the input partitions that existed when the sampler was created."""

    def start_of(self, partition: Partition) -> int:
        return self.starts.get(partition.topic, {}).get(partition.number, 0)


class Published(NamedTuple):
    ends: dict[Partition, int]
    first_open: int


class _Versioned(msgspec.Struct):
    version: int


class _Published(msgspec.Struct):
    offsets: Offsets
    first_open: int


def nested(offsets: dict[Partition, int]) -> Offsets:
    result: Offsets = {}
    for (topic, number), offset in offsets.items():
        result.setdefault(topic, {})[number] = offset
    return result


def _flat(offsets: Offsets) -> dict[Partition, int]:
    return {
        Partition(topic, n): offset for topic, numbers in offsets.items() for n, offset in numbers.items()
    }


class Positions:
    """Follows the topic, and holds the latest committed value of each key."""

    def __init__(self, topic: str, reader: Reader) -> None:
        self.partition = Partition(topic, 0)
        self.reached = 0
        self.manifest: Manifest | None = None
        self.topic_ids: dict[str, str] = {}
        self.next: dict[Partition, int] = {}
        self.shards: dict[int, Published] = {}
        self._reader = reader
        reader.start({self.partition: 0})

    @property
    def founding(self) -> Manifest:
        """The manifest, for those who cannot work without one."""
        if self.manifest is None:
            raise CorruptState(f"{self.partition.topic} holds no manifest")
        return self.manifest

    @property
    def stall(self) -> str:
        """What to tell the user when `reached` stays short of the topic's end."""
        return (
            f"{self.partition} cannot be read past offset {self.reached}, where a transaction is still open. "
            "If it stays open, find it with kafka-transactions.sh."
        )

    def follow(self, wait_s: float = 0.0) -> None:
        batch = self._reader.read(10_000, wait_s)
        if batch.out_of_range:
            raise CorruptState(f"records of {self.partition.topic} were deleted")
        for offset, record in batch.of(self.partition):
            try:
                self._apply((record.key() or b"").decode(), record.value() or b"")
            except (ValueError, msgspec.DecodeError) as error:
                raise CorruptState(
                    f"offset {offset} of {self.partition.topic} was not written by kreservoir"
                ) from error
        self.reached = batch.reached().get(self.partition, self.reached)

    def published(self, goal: Goal, shards: int) -> bool:
        """Whether every shard, whoever owns it, has published that far."""
        return all(goal.met(*self.shards.get(shard, Published({}, 0))) for shard in range(shards))

    def write_manifest(self, writer_id: str, manifest: Manifest) -> Write:
        return self._write(f"manifest/{writer_id}", manifest)

    def write_output_topic(self, topic: str) -> Write:
        return self._write("output/topic", topic)

    def write_topic_id(self, topic: str, topic_id: str) -> Write:
        return self._write(f"topic/{topic}", topic_id)

    def write_next(self, partition: Partition, offset: int) -> Write:
        return self._write(f"next/{partition.topic}/{partition.number}", offset)

    def write_published(self, shard: int, offsets: dict[Partition, int], first_open: int) -> Write:
        return self._write(f"published/{shard}", _Published(nested(offsets), first_open))

    def _write(self, key: str, value: object) -> Write:
        return Write(self.partition.topic, key.encode(), msgspec.json.encode(value), self.partition.number)

    def _apply(self, key: str, value: bytes) -> None:
        decode = msgspec.json.decode
        match key.split("/"):
            case ["next", topic, number]:
                self.next[Partition(topic, int(number))] = decode(value, type=int)
            case ["published", shard]:
                published = decode(value, type=_Published)
                self.shards[int(shard)] = Published(_flat(published.offsets), published.first_open)
            case ["topic", topic]:
                self.topic_ids[topic] = decode(value, type=str)
            case ["output", "topic"]:
                self.manifest = replace(self.founding, output_topic=decode(value, type=str))
            case ["manifest", _]:
                require_known_version(decode(value, type=_Versioned).version, self.partition.topic)
                if self.manifest is None:
                    self.manifest = decode(value, type=Manifest)
                    self.next = _flat(self.manifest.starts) | self.next
            case _:
                raise ValueError(key)
