"""The positions topic: the little that all replicas of a sampler need to agree on.

It has one partition, is compacted, and holds JSON under these keys:

    manifest/ID            what the sampler is. Replicas may race to write one; the first counts. One of a
                           later version stops the replicas that could not read what follows it
    definition/ID          more masking, or a smaller size, than before
    order/ID               an order to forget, standing or lifted
    output/topic           the output topic, if it is no longer the manifest's
    fact/NAME              true from now on: records were `counted`, keys may `expire`
    secret/fingerprint     of the replicas' hash secret
    topic/TOPIC            the id of an input topic
    next/TOPIC/PARTITION   the next offset to scan
    published/SHARD        how far a shard's snapshots have come
    thresholds/SHARD       the ranks that newcomers to its busiest reservoirs must beat

Group offsets expire and get reset by hand, so they serve only for fencing and for lag monitors.
"""

from contextlib import suppress
from typing import Literal, NamedTuple

import msgspec
from msgspec.structs import replace

from kreservoir.core.errors import BadSettings, CorruptState
from kreservoir.core.formats.framing import VERSION, require_known_version
from kreservoir.core.log import Key, Partition, Write
from kreservoir.core.privacy.orders import Order
from kreservoir.core.privacy.tightening import tightens
from kreservoir.core.sampler.definition import Definition
from kreservoir.stages.plan import Goal
from kreservoir.stages.policy import Entry, Policy
from kreservoir.stages.ports import Reader

KINDS = (
    "manifest",
    "definition",
    "order",
    "output",
    "fact",
    "secret",
    "topic",
    "next",
    "published",
    "thresholds",
)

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
    output_partitions: int | None = None
    """Of its output topic then. Version 1 did not say."""

    def start_of(self, partition: Partition) -> int:
        return self.starts.get(partition.topic, {}).get(partition.number, 0)


class Published(NamedTuple):
    ends: dict[Partition, int]
    """Every change up to these offsets is in a snapshot, unless `final_only` is set."""
    first_open: int
    merged: dict[Partition, int]
    """With `--refresh`, counting is ahead of publishing."""
    final_only: bool = False
    carried_out: int = 0
    """The revision of the policy."""


Threshold = tuple[Key, int | None, int, int]
"""A key, a window, the records seen there, and the (k+1)-th smallest of their ranks."""

_NOTHING = Published({}, 0, {})


class _Versioned(msgspec.Struct):
    version: int


class _Published(msgspec.Struct, omit_defaults=True):
    offsets: Offsets
    first_open: int
    merged: Offsets | None = None
    final_only: bool = False
    carried_out: int = 0


class _Order(msgspec.Struct):
    order: Order
    lifted: bool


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
        self.thresholds: dict[int, bytes] = {}
        """Few who read the topic need them, so they stay encoded until `thresholds_of`."""
        self.facts: set[str] = set()
        self.fingerprint: str | None = None
        self.version = 0
        """The newest format that any replica has announced."""
        self._policy: Policy | None = None
        self._revision = 0
        self._definition: Definition | None = None
        self._entries: dict[str, Entry] = {}
        self._reader = reader
        reader.start({self.partition: 0})

    @property
    def founding(self) -> Manifest:
        """The manifest, for those who cannot work without one."""
        if self.manifest is None:
            raise CorruptState(f"{self.partition.topic} holds no manifest")
        return self.manifest

    @property
    def policy(self) -> Policy:
        """The same object until it changes."""
        if self._policy is None:
            manifest = self.founding
            salt = f"{manifest.generation}/{manifest.topic_ids.get(self.partition.topic)}"
            self._policy = Policy(
                self._definition or manifest.definition, salt, self._revision, dict(self._entries)
            )
        return self._policy

    @property
    def holds_nothing(self) -> bool:
        """No record has been counted. Version 1 did not say so, and then none must have been read."""
        if self.founding.version == 1:
            return self.next == _flat(self.founding.starts)
        return "counted" not in self.facts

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
                self._apply(offset, (record.key() or b"").decode(), record.value() or b"")
            except (ValueError, msgspec.DecodeError) as error:
                raise CorruptState(
                    f"offset {offset} of {self.partition.topic} was not written by kreservoir"
                ) from error
        self.reached = batch.reached().get(self.partition, self.reached)

    def published(self, goal: Goal) -> bool:
        """Whether every shard, whoever owns it, has published that far."""
        return all(goal.met(each.ends, each.first_open) for each in self._all_shards())

    def merged(self, goal: Goal) -> bool:
        return all(goal.met(each.merged, each.first_open) for each in self._all_shards())

    def carried_out(self) -> int:
        """The revision of the policy that every shard has."""
        return min(each.carried_out for each in self._all_shards())

    def thresholds_of(self, shard: int) -> list[Threshold]:
        try:
            return msgspec.json.decode(self.thresholds.get(shard, b"[]"), type=list[Threshold])
        except msgspec.DecodeError:
            raise CorruptState(
                f"thresholds in {self.partition.topic} were not written by kreservoir"
            ) from None

    def write_manifest(self, writer_id: str, manifest: Manifest) -> Write:
        return self._write(f"manifest/{writer_id}", manifest)

    def write_definition(self, writer_id: str, definition: Definition) -> Write:
        """It is passed over unless it tightens the one in force when it arrives."""
        return self._write(f"definition/{writer_id}", definition)

    def write_order(self, order: Order, *, lifted: bool = False) -> Write:
        return self._write(f"order/{order.id}", _Order(order, lifted))

    def write_fact(self, fact: Literal["counted", "expire"]) -> Write:
        return self._write(f"fact/{fact}", True)

    def write_fingerprint(self, fingerprint: str | None) -> Write:
        return self._write("secret/fingerprint", fingerprint)

    def write_output_topic(self, topic: str) -> Write:
        return self._write("output/topic", topic)

    def write_topic_id(self, topic: str, topic_id: str) -> Write:
        return self._write(f"topic/{topic}", topic_id)

    def write_next(self, partition: Partition, offset: int) -> Write:
        return self._write(f"next/{partition.topic}/{partition.number}", offset)

    def write_published(self, shard: int, published: Published) -> Write:
        ends, first_open, merged, final_only, carried_out = published
        ahead = None if merged == ends else nested(merged)
        return self._write(
            f"published/{shard}", _Published(nested(ends), first_open, ahead, final_only, carried_out)
        )

    def write_thresholds(self, shard: int, thresholds: list[Threshold]) -> Write:
        return self._write(f"thresholds/{shard}", thresholds)

    def _all_shards(self) -> list[Published]:
        count = self.manifest.definition.shards if self.manifest else 1
        return [self.shards.get(shard, _NOTHING) for shard in range(count)]

    def _write(self, key: str, value: object) -> Write:
        return Write(self.partition.topic, key.encode(), msgspec.json.encode(value), self.partition.number)

    def _apply(self, offset: int, key: str, value: bytes) -> None:
        decode = msgspec.json.decode
        match key.split("/"):
            case ["next", topic, number]:
                self.next[Partition(topic, int(number))] = decode(value, type=int)
            case ["published", shard]:
                it = decode(value, type=_Published)
                ends, merged = _flat(it.offsets), _flat(it.merged or it.offsets)
                self.shards[int(shard)] = Published(
                    ends, it.first_open, merged, it.final_only, it.carried_out
                )
            case ["thresholds", shard]:
                self.thresholds[int(shard)] = value
            case ["fact", fact]:
                self.facts.add(fact)
            case ["secret", "fingerprint"]:
                self.fingerprint = decode(value, type=str | None)
            case ["order", order_id]:
                placed = decode(value, type=_Order)
                self._entries[order_id] = Entry(placed.order, offset + 1, placed.lifted)
                self._revise(offset)
            case ["definition", _]:
                with suppress(BadSettings):  # Its replica lost a race, and will say so.
                    if tightens(proposed := decode(value, type=Definition), self.policy.definition, ""):
                        self._definition = proposed
                        self._revise(offset)
            case ["topic", topic]:
                self.topic_ids[topic] = decode(value, type=str)
            case ["output", "topic"]:
                self.manifest = replace(self.founding, output_topic=decode(value, type=str))
            case ["manifest", _]:
                self._apply_manifest(offset, value)
            case _:
                raise ValueError(key)

    def _apply_manifest(self, offset: int, value: bytes) -> None:
        version = msgspec.json.decode(value, type=_Versioned).version
        require_known_version(version, self.partition.topic)
        if self.manifest is None:
            self.manifest = msgspec.json.decode(value, type=Manifest)
            self.next = _flat(self.manifest.starts) | self.next
        elif version > self.version:  # The same masks match more than they did.
            self._revise(offset)
        self.version = max(self.version, version)

    def _revise(self, offset: int) -> None:
        self._revision, self._policy = offset + 1, None
