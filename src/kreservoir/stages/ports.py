"""The interfaces through which the stages reach Kafka, the local disk and the clock.

`kreservoir.edges` implements them with the Kafka client and SQLite, and the simulation in the tests
implements them with fakes. Any call may raise `Failure`, which ends the process unless it is a `TopicFailure`
of an input topic. No call blocks for more than about half a minute, except for a write under a quota.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple, Protocol

from kreservoir.core.records import Batch, Bytes, Partition, Write

Now = Callable[[], float]
"""A clock that returns epoch seconds. In a replica it is `Clock.now`, which does not jump."""


NO_TOPIC_ID = "A" * 22
"""The all-zero id in base64. Every topic has this id in Kafka before 2.8, and in Redpanda before 25.2."""


class TopicInfo(NamedTuple):
    id: str
    partitions: int
    leaderless: frozenset[int] = frozenset()
    """The numbers of the partitions that have no leader, so that any request for them would fail."""


Topics = dict[str, TopicInfo]
"""Existing topics, by name."""


def was_recreated(known_id: str, topic: TopicInfo) -> bool:
    """Return whether the topic's id has changed. Gaining a first id in a broker upgrade is not a change."""
    return NO_TOPIC_ID not in (known_id, topic.id) and known_id != topic.id


def partitions_of(topics: Topics) -> list[Partition]:
    return [Partition(name, number) for name, topic in topics.items() for number in range(topic.partitions)]


def partitions_with_leaders(topics: Topics) -> list[Partition]:
    return [each for each in partitions_of(topics) if each.number not in topics[each.topic].leaderless]


class Cluster(Protocol):
    """Admin requests. Each call asks a broker, and raises `TryAgain` if it gets no answer."""

    def topic_names(self) -> list[str]: ...

    def outputs_among(self, topics: Collection[str], samplers: Collection[str]) -> set[str]:
        """Return those of the topics that one of these samplers has as its output or records topic."""

    def describe(self, names: Collection[str]) -> Topics:
        """Describe the named topics, leaving out any that do not exist."""

    def unwritable(self, names: Collection[str]) -> dict[str, str]:
        """Return those of the topics that do not exist or may not be written, each with the reason."""

    def beginning_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]: ...

    def end_offsets(self, partitions: Collection[Partition], *, stable: bool = False) -> dict[Partition, int]:
        """Return the high watermarks, or the last stable offsets if `stable` is set."""

    def delete_records(self, before: Mapping[Partition, int]) -> None:
        """Send a DeleteRecords request. This call neither waits for the answer nor raises."""


class Reader(Protocol):
    """A consumer that belongs to no group. It reads committed records from the offsets that it is given."""

    def start(self, offsets: Mapping[Partition, int]) -> None:
        """Assign these partitions and seek to these offsets. Their prefetched records are dropped."""

    def stop(self, partitions: Collection[Partition]) -> None: ...

    def read(self, limit: int, wait_s: float) -> Batch: ...


@dataclass(frozen=True, eq=False)
class Assignment:
    """Each rebalance makes a new, unequal one: the same partitions may have had another owner in between."""

    partitions: tuple[Partition, ...]

    @cached_property
    def by_topic(self) -> dict[str, list[Partition]]:
        return {topic: list(some) for topic, some in groupby(sorted(self.partitions), attrgetter("topic"))}


class GroupMember(Protocol):
    """A consumer group member that reads nothing. The group only divides the work and fences zombies."""

    def subscribe(self, topics: Collection[str]) -> None: ...

    def poll(self) -> Assignment | None:
        """Return the current assignment, or None during a rebalance. It changes only inside this call."""

    def leave(self) -> None: ...


class Writer(Protocol):
    """A transactional producer for one group member. After `Aborted`, the next `send` opens a transaction."""

    def max_transaction_bytes(self) -> int:
        """Return how large the next transaction should be at most, judging by the brokers' recent speed.

        The result is 0 while the brokers throttle this writer. A transaction that has to be larger is still
        tried.
        """

    def partition_count(self, topic: str) -> int:
        """Return how many of the topic's partitions the producer knows. The answer may be a little old."""

    def partition_of(self, key: bytes, count: int) -> int:
        """Return the partition in which the Java client would put a key, given `count` partitions."""

    def send(self, writes: Sequence[Write]) -> None:
        """Add the records to the open transaction, opening one if there is none."""

    def commit(self, last: Sequence[Write], offsets: Mapping[Partition, int]) -> list[int | None]:
        """Send the records in `last`, commit, and return the offsets at which those records were written.

        An offset is None if the broker did not report it, as happens when a retry finds its record written.

        If there are consumer `offsets`, the commit succeeds only if the member still held its assignment once
        all the records were in the log. The partitions' next owner thus finds them below the high watermark.
        """

    def abort(self) -> None: ...


class StorePosition(NamedTuple):
    """How much of its partition of the state topic a store has copied."""

    offset: int = 0
    """The store holds everything before this offset."""
    digest: int = 0
    """The sum of the checksums of the store's rows, not counting the checkpoint."""


class Store(Protocol):
    """One shard's local disk. Any call may raise `CorruptStore`.

    A shard is a share of the sampler's keys. Its store holds a sorted copy of its partition of the state
    topic, and an inbox, where the tallies (counts and candidates) from scan wait until they are merged.
    """

    position: StorePosition

    def get(self, key: bytes) -> bytes | None: ...

    def existing(self, keys: Sequence[bytes]) -> set[bytes]:
        """Return the keys that the store holds. One call costs far less than a `get` for each key."""

    def keys(self, after: bytes, before: bytes, limit: int) -> list[bytes]: ...

    def put(self, rows: Mapping[bytes, bytes | None]) -> None:
        """Write rows, where None deletes one. Changes show at once, but last only if they are committed."""

    def commit(self, position: StorePosition, /) -> None: ...

    def append_to_inbox(
        self, offset: int, first_open_window: int, buckets: Sequence[tuple[int, Bytes]]
    ) -> None:
        """Queue the tallies found at a shuffle offset, by bucket (a group of keys). `close` discards them."""

    def take_from_inbox(self, bucket: int, last_flush_offset: int) -> list[tuple[int, int, bytes]]:
        """Remove a bucket's entries up to an offset, and return them in order.

        Each entry is the `offset`, the `first_open_window` and the encoded tallies of one flush.
        """

    def size_bytes(self) -> int: ...

    def close(self) -> None: ...


class StoreDirectory(Protocol):
    def open(self, shard: int, *, fresh: bool) -> Store:
        """Open a shard's store. It is emptied if `fresh`, unreadable, or left by another sampler."""

    def vacuum_if_due(self, erase_within_s: float, now: float) -> None:
        """Remove erased data from the disk's free pages, a little at a time. The caller may call it often."""
