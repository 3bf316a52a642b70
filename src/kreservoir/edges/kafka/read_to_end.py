"""Reads partitions up to an end offset. Every command that does so shares the loop in `poll_until_done`."""

import time
from collections.abc import Callable, Collection, Generator, Iterator, Mapping
from contextlib import closing

from kreservoir.core.errors import Failure
from kreservoir.core.formats.flush import OffsetRange
from kreservoir.core.records import Batch, Partition
from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.stages.ports import Cluster, Reader
from kreservoir.stages.positions import PositionsTopic

STALL_TIMEOUT_S = 60.0
PREVIEW_S = 10.0

Ranges = Mapping[Partition, OffsetRange]


class Stalled(Failure):
    """A partition has records left to read, but the brokers have stopped delivering them."""


def poll_until_done(
    poll: Callable[[], Batch], unread: Callable[[], Collection[Partition]], timeout_s: float | None = None
) -> Iterator[Batch]:
    """Yield batches, empty ones too, while any partition is `unread`. Raises `Stalled` if nothing moves."""
    timeout_s = timeout_s or STALL_TIMEOUT_S
    moved_at = time.monotonic()
    while unread():
        batch = poll()
        yield batch
        if batch.next_offsets():
            moved_at = time.monotonic()
        elif unread() and time.monotonic() - moved_at > timeout_s:
            raise Stalled(
                f"reading {min(unread())} has made no progress for {timeout_s:.0f} s. Check that its leader "
                "is up, and look for a hanging transaction with kafka-transactions.sh."
            )


def log_ranges(
    cluster: Cluster, partitions: Collection[Partition], *, stable: bool = False, retry_s: float | None = None
) -> Ranges:
    """Return each partition's log start offset and its high watermark (if `stable`, last stable offset)."""
    starts = with_retries(lambda: cluster.beginning_offsets(partitions), retry_s)
    ends = with_retries(lambda: cluster.end_offsets(partitions, stable=stable), retry_s)
    return {partition: (starts[partition], ends[partition]) for partition in partitions}


def read_ranges(
    reader: Reader,
    ranges: Ranges,
    resume_after_deletion: Callable[[Partition], int] | None = None,
    has_enough: Callable[[Partition], bool] = lambda _: False,
    batch_records: int = 4000,
) -> Generator[Batch, None, None]:
    """Yield exactly the records in the ranges. The reader must not be reading anything else.

    If retention deletes unread records, `resume_after_deletion` gives the offset to continue from. Without
    it, a deletion raises `Failure`. A partition ends early when the caller `has_enough` of it. Close the
    generator before the reader.
    """
    stops = {partition: stop for partition, (_, stop) in ranges.items()}
    unread = {partition for partition, (start, stop) in ranges.items() if start < stop}
    reader.start({partition: ranges[partition][0] for partition in unread})
    try:
        for batch in poll_until_done(lambda: reader.read(batch_records, 0.05).up_to(stops), lambda: unread):
            yield batch
            offsets = batch.next_offsets()
            for partition in batch.out_of_range:
                if resume_after_deletion is None:
                    raise Failure(f"records of {partition} were deleted while being read. Try again.")
                offsets[partition] = resume_after_deletion(partition)
                reader.start({partition: offsets[partition]})
            done = [each for each, offset in offsets.items() if offset >= stops[each] or has_enough(each)]
            reader.stop(done)
            unread.difference_update(done)
    finally:
        reader.stop(ranges)


def preview(
    reader: Reader, ranges: Ranges, has_enough: Callable[[Partition], bool] = lambda _: False
) -> Generator[Batch, None, None]:
    """Like `read_ranges`, but stop after `PREVIEW_S`, and skip a partition whose records are deleted."""
    deadline = time.monotonic() + PREVIEW_S
    batches = read_ranges(reader, ranges, lambda partition: ranges[partition][1], has_enough, 1000)
    with closing(batches):
        for batch in batches:
            yield batch
            if time.monotonic() > deadline:
                return


def catch_up(
    positions: PositionsTopic, cluster: Cluster, *, stable: bool = False, timeout_s: float | None = None
) -> None:
    """Read the positions topic to its end. With `stable`, do not wait for an open transaction."""
    partition = positions.partition
    end = with_retries(lambda: cluster.end_offsets([partition], stable=stable), timeout_s)[partition]

    def unread() -> list[Partition]:
        return [partition] if positions.next_offset < end else []

    for _ in poll_until_done(lambda: positions.follow(0.01), unread, timeout_s):
        pass


def read_positions(
    names: Names, cluster: Cluster, reader: Reader, *, stable: bool = False, timeout_s: float | None = None
) -> PositionsTopic | None:
    """Return the contents of the positions topic, or None if it does not exist or holds no manifest."""
    if not with_retries(lambda: cluster.describe([names.positions]), timeout_s):
        return None
    positions = PositionsTopic(names, reader)
    catch_up(positions, cluster, stable=stable, timeout_s=timeout_s)
    return positions if positions.first_manifest else None
