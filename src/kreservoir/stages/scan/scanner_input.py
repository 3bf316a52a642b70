"""Holds the batches that have been read for one `Scanner`, until the scanner has counted them.

Batches wait here while the schema registry does not answer. Nothing past the end offsets of a bounded run is
counted. If retention deleted records before they were read, the scanner is told of the gap.
"""

import logging
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager
from itertools import islice

from kreservoir.core.errors import TryAgain
from kreservoir.core.records import Batch, Partition
from kreservoir.stages.plan import EndOffsets
from kreservoir.stages.scan.scanner import Scanner
from kreservoir.stages.stage import Clients
from kreservoir.stages.stats import SamplerStats

log = logging.getLogger(__name__)

_DECODING_SLICE_BYTES = 256 << 10
"""Decoding with a schema can take long for few bytes, so a batch is then counted in slices of this size."""
_MAX_SLICES_AHEAD = 8
"""While a slice waits for the schema registry, reading goes on until this many are held. The next records may
show whether an unknown schema id is only one record's."""
_RETRY_S = 1.0
_READ_AGAIN_S = 5.0


class ScannerInput:
    def __init__(
        self,
        scanner: Scanner,
        clients: Clients,
        stats: SamplerStats,
        isolated: Callable[[], AbstractContextManager[None]],
    ) -> None:
        """`isolated` keeps a failure to this sampler, and may `stop` this input."""
        self.scanner = scanner
        self.wanted = dict(scanner.next_offsets)
        """The offset that the next batch must start at, for each partition that is to be read."""
        self.changes = 0
        """This rises whenever `wanted` changes in any other way than by taking a batch."""
        self.end_offsets: EndOffsets | None = None
        self.refused_ahead: set[Partition] = set()
        """The partitions whose leader has refused the next offset as being past the end of the log."""
        self.uncounted: deque[Batch] = deque()
        self.is_waiting = False
        """Whether the last attempt to count had to wait for the schema registry."""
        self._clients = clients
        self._stats = stats
        self._isolated = isolated
        self._count_at = self._read_at = 0.0

    @property
    def at_end(self) -> bool:
        return self.end_offsets is not None and not any(map(self.is_before_end, self.scanner.next_offsets))

    @property
    def has_room(self) -> bool:
        if not self.is_waiting:
            return True
        return len(self.uncounted) < _MAX_SLICES_AHEAD and self._clients.now() >= self._read_at

    @property
    def can_count(self) -> bool:
        return bool(self.uncounted) and (not self.is_waiting or self._clients.now() >= self._count_at)

    def is_before_end(self, partition: Partition) -> bool:
        """Return False only if the run is bounded and the partition has reached its end offset."""
        end = self.end_offsets
        return end is None or self.scanner.next_offsets[partition] < end.offsets.get(partition, 0)

    def take(self, batch: Batch) -> None:
        """Take a batch that starts at the `wanted` offsets."""
        self.wanted.update(batch.next_offsets())
        for partition in batch.out_of_range:  # Where it goes on is known once this batch is counted.
            self._want(partition, None)
        self.uncounted += batch.split(_DECODING_SLICE_BYTES) if self.scanner.decodes else [batch]

    def count_next(self) -> int:
        """Count the oldest batch. Return its number of records, or 0 if it could not be counted."""
        with self._isolated():
            return self._count(self.uncounted[0])
        return 0

    def drop_uncounted(self) -> None:
        """Free the batches that wait for the schema registry. They are read again in a few seconds."""
        self.uncounted.clear()
        self._count_at, self._read_at = 0.0, self._clients.now() + _READ_AGAIN_S
        for partition, offset in self.scanner.next_offsets.items():
            self._want(partition, offset)

    def stop(self) -> None:
        self.uncounted.clear()
        self.wanted = {}

    def _count(self, batch: Batch) -> int:
        scanner, clients = self.scanner, self._clients
        # Look up the new start of out-of-range partitions first, so that a retry cannot count a batch twice.
        starts = clients.cluster.beginning_offsets(batch.out_of_range)
        log_ends = clients.cluster.end_offsets(batch.out_of_range)
        if end_offsets := self.end_offsets:
            ends, read = end_offsets.offsets, scanner.next_offsets
            batch = batch.up_to({each: max(read[each], ends.get(each, 0)) for each in batch.next_offsets()})
        try:
            scanner.process(batch, clients.now(), islice(self.uncounted, 1, None))
        except TryAgain as error:
            if not self._stats.registry_problem:
                log.warning("scan waits for the schema registry: %s", error)
            self._stats.registry_problem = self._stats.registry_problem or str(error)
            self.is_waiting, self._count_at = True, clients.now() + _RETRY_S
            return 0
        self.uncounted.popleft()
        self.is_waiting, self._stats.registry_problem = False, None
        for partition, start in starts.items():
            if log_ends[partition] < scanner.next_offsets[partition]:
                self.refused_ahead.add(partition)
            else:
                self._skip_deleted(partition, start)
        for partition in batch.next_offsets() if end_offsets else ():
            if not self.is_before_end(partition):
                self._want(partition, None)
        return len(batch.records)

    def _skip_deleted(self, partition: Partition, start: int) -> None:
        offset = self.scanner.next_offsets[partition]
        if offset < start:
            log.warning("offsets %d to %d of %s were deleted before they were read", offset, start, partition)
            self.scanner.record_gap(partition, start)
        self._want(partition, self.scanner.next_offsets[partition])

    def _want(self, partition: Partition, offset: int | None) -> None:
        self.changes += 1
        if offset is None:
            self.wanted.pop(partition, None)
        else:
            self.wanted[partition] = offset
