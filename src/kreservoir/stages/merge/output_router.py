"""Chooses the partition of the output topic for each reservoir's snapshots and tombstones.

A reservoir's first snapshot goes where the Java client would put its key, and all later messages follow it,
even after the topic has gained partitions. Compaction works within a partition, so if the reservoir moved,
nothing would ever replace or erase the snapshot that it left behind.

Formats 1 and 2 did move reservoirs, and did not store where to. So when such a reservoir is next published or
erased, each partition that it may once have had gets tombstones.
"""

from msgspec.structs import replace

from kreservoir.core.formats.message import MOVED_HEADER
from kreservoir.core.formats.state import StoredReservoir
from kreservoir.core.records import Write
from kreservoir.stages.ports import Writer
from kreservoir.stages.position_records import SamplerInfo


class OutputRouter:
    def __init__(self, topic: str, writer: Writer, sampler: SamplerInfo) -> None:
        self._topic = topic
        self._writer = writer
        self._sampler = sampler
        self._count = 0

    def refresh(self) -> None:
        """Call this before a transaction that may publish."""
        self._count = self._writer.partition_count(self._topic)

    @property
    def has_grown(self) -> bool:
        return (self._sampler.first_output_partitions or self._count) < self._count

    def may_have_moved(self, reservoir: StoredReservoir) -> bool:
        """Return whether an earlier format may have left the reservoir's snapshots in several partitions."""
        return reservoir.output_partition is None and reservoir.sequence > 0 and self.has_grown

    def route(self, reservoir: StoredReservoir, writes: list[Write], *, may_have_moved: bool) -> list[Write]:
        """Give a reservoir's writes their partition, and return them with any tombstones for other ones."""
        if not writes:
            return writes
        key, partition = writes[0].route or writes[0].key, reservoir.output_partition
        assert isinstance(key, bytes)
        # The count falls only if the output topic was re-created or changed.
        if partition is None or partition >= self._count:
            partition = reservoir.output_partition = self._writer.partition_of(key, self._count)
        for write in writes:
            write.route = partition
        if not may_have_moved:
            return writes
        counts = range(self._sampler.first_output_partitions or self._count, self._count)
        former = sorted({self._writer.partition_of(key, count) for count in counts} - {partition})
        return [moved_tombstone(write, number) for number in former for write in writes] + writes


def moved_tombstone(write: Write, partition: int) -> Write:
    """Return a tombstone that removes a snapshot from one partition, but does not end its reservoir."""
    return replace(write, value=None, route=partition, headers=[(MOVED_HEADER, None)])
