"""All that the stages need from the world. Kafka and SQLite stand behind these, and so does the simulation.

Any call may raise `Failure`, which ends the process. None blocks for more than about half a minute.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from kreservoir.core.records import Batch, Bytes, Partition, Write

Now = Callable[[], float]
"""Epoch seconds."""


class TopicInfo(NamedTuple):
    id: str
    partitions: int


class Cluster(Protocol):
    """Each call asks a broker, and raises `TryAgain` if it gets no answer."""

    def topic_names(self) -> list[str]: ...

    def describe(self, names: Collection[str]) -> dict[str, TopicInfo]:
        """Those of the topics that exist."""

    def beginning_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]: ...

    def end_offsets(self, partitions: Collection[Partition], *, stable: bool = False) -> dict[Partition, int]:
        """High watermarks, which lie beyond open transactions, or last stable offsets, which do not."""

    def delete_records(self, before: Mapping[Partition, int]) -> None:
        """Ask for records to be deleted. Neither waits nor raises."""


class Reader(Protocol):
    """Reads committed records from the offsets it is given. It belongs to no group."""

    def start(self, offsets: Mapping[Partition, int]) -> None:
        """Nothing fetched for an earlier start of these partitions is delivered afterwards."""

    def stop(self, partitions: Collection[Partition]) -> None: ...

    def read(self, limit: int, wait_s: float) -> Batch: ...


@dataclass(frozen=True, eq=False, slots=True)
class Assignment:
    """Compared by identity: the same partitions, assigned again, may have had another owner in between."""

    partitions: tuple[Partition, ...]


class GroupMember(Protocol):
    """A place in a consumer group. It divides the work and fences zombies, and reads nothing."""

    def subscribe(self, topics: Collection[str]) -> None: ...

    def poll(self) -> Assignment | None:
        """The assignment in force, or None during a rebalance. It changes only inside this call."""

    def leave(self) -> None: ...


class Writer(Protocol):
    """Writes transactions for one member. After `Aborted`, the next `send` starts a new one."""

    def max_transaction_bytes(self) -> int:
        """The most bytes that the next transaction should hold, going by what the brokers have been taking.

        It is 0 while they are making this writer wait. A transaction that must be larger is still tried.
        """

    def send(self, writes: Sequence[Write]) -> None:
        """Add to the open transaction, opening one if there is none."""

    def commit(self, last: Sequence[Write], offsets: Mapping[Partition, int]) -> list[int]:
        """Send `last`, commit, and return the offsets that `last` was given.

        With `offsets`, the commit succeeds only if the member still held its assignment once all the records
        were in the log. So the next owner, by reading up to the high watermark, misses nothing.
        """

    def abort(self) -> None: ...


class StorePosition(NamedTuple):
    """What a store reflects."""

    offset: int = 0
    """All of its state partition before this offset."""
    digest: int = 0


class Store(Protocol):
    """One shard's disk: a sorted copy of its state partition, and an inbox. May raise `CorruptStore`."""

    position: StorePosition

    def get(self, key: bytes) -> bytes | None: ...

    def existing(self, keys: Sequence[bytes]) -> set[bytes]:
        """Those that it holds. One call costs far less than a `get` for each."""

    def keys(self, after: bytes, before: bytes, limit: int) -> list[bytes]: ...

    def put(self, rows: Mapping[bytes, bytes | None]) -> None:
        """None deletes. Visible at once, but lost unless committed."""

    def commit(self, mark: StorePosition) -> None: ...

    def append_to_inbox(
        self, offset: int, first_open_window: int, buckets: Sequence[tuple[int, Bytes]]
    ) -> None:
        """Put a flush's buckets in the inbox, which lasts until the store is closed."""

    def take_from_inbox(self, bucket: int, last_flush_offset: int) -> list[tuple[int, int, bytes]]:
        """Take out, in order, what a bucket was posted up to an offset: offsets, `first_open` and tallies."""

    def size_bytes(self) -> int: ...

    def close(self) -> None: ...


class StoreDirectory(Protocol):
    def open(self, shard: int, *, fresh: bool) -> Store:
        """The store that was kept, unless `fresh` is set or it is unreadable or another sampler's."""

    def vacuum_if_due(self, erase_within_s: float, now: float) -> None:
        """Rid the disk of what was erased, a little at a time. It paces itself."""
