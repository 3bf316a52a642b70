"""Reads batches of input records from Kafka and feeds them to a `Scanner`, which counts them.

Reading pauses when the scanner holds as much as one transaction can carry, and stops at the end offsets of a
bounded run. If retention deleted records before they were read, the scanner is told of the gap.
"""

import logging
from collections import deque
from itertools import islice

from kreservoir.core.errors import TryAgain
from kreservoir.core.records import Batch, Partition
from kreservoir.stages.plan import EndOffsets
from kreservoir.stages.scan.scanner import Scanner
from kreservoir.stages.stage import Clients
from kreservoir.stages.stats import Stats
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)

_BATCH_RECORDS = 4000
"""A batch is large enough to spread the cost of each numpy call, and small enough for the CPU cache."""
_BATCH_WAIT_S = 0.05
_DECODING_SLICE_BYTES = 256 << 10
"""Decoding with a schema can take long for few bytes, so a batch is then counted in slices of this size."""
_MAX_SLICES_AHEAD = 8
"""While a slice waits for the schema registry, reading goes on until this many are held."""


class ScannerInput:
    def __init__(self, scanner: Scanner, clients: Clients, stats: Stats) -> None:
        self.scanner = scanner
        self.end_offsets: EndOffsets | None = None
        self.refused_ahead: set[Partition] = set()
        """The partitions whose leader has refused the next offset as being past the end of the log."""
        self._clients = clients
        self._stats = stats
        self._uncounted: deque[Batch] = deque()
        """What has been read, but is not counted yet."""
        self._retry_timer = IntervalTimer(1.0)
        self._bytes_per_record = 1024.0
        """How much each record of the last batch added to the scanner's pending bytes, on average."""
        clients.reader.start(scanner.next_offsets)

    @property
    def at_end(self) -> bool:
        return self.end_offsets is not None and not any(map(self.is_before_end, self.scanner.next_offsets))

    def is_before_end(self, partition: Partition) -> bool:
        """Return False only if the run is bounded and the partition has reached its end offset."""
        end = self.end_offsets
        return end is None or self.scanner.next_offsets[partition] < end.offsets.get(partition, 0)

    def read(self, slice_s: float, max_bytes: int, *, may_block: bool) -> bool:
        """Read for about `slice_s`, or until `max_bytes` are pending. Return whether more may be waiting.

        Unless `may_block` is set, this takes only the records that the client has already fetched.
        """
        scanner, now = self.scanner, self._clients.now
        deadline = now() + slice_s
        while (before := scanner.pending_bytes) < max_bytes:
            limit = min(_BATCH_RECORDS, 1 + int(max_bytes / self._bytes_per_record))
            if taken := self._read_batch(limit, _BATCH_WAIT_S if may_block else 0.0):
                self._bytes_per_record = max(1.0, (scanner.pending_bytes - before) / taken)
            # Read on only if more is waiting, which a batch that was more than half full suggests.
            if not taken or (taken <= limit // 2 and not self._uncounted) or now() >= deadline:
                return taken > 0
        return True

    def stop(self) -> None:
        self._clients.reader.stop(self.scanner.next_offsets)

    def _read_batch(self, limit: int, wait_s: float) -> int:
        """Count one batch. Return its number of records, or 0 if the caller should stop reading for now."""
        scanner, clients = self.scanner, self._clients
        if not self._uncounted:
            batch = clients.reader.read(limit, wait_s)
            self._uncounted += batch.split(_DECODING_SLICE_BYTES) if scanner.decodes else [batch]
        elif self._stats.registry_down:
            if not self._retry_timer.restart_if_due(clients.now()):
                return 0
            self._read_ahead(limit, wait_s)
        batch = self._uncounted[0]
        # Look up the new start of out-of-range partitions first, so that a retry cannot count a batch twice.
        starts = clients.cluster.beginning_offsets(batch.out_of_range)
        log_ends = clients.cluster.end_offsets(batch.out_of_range)
        if end_offsets := self.end_offsets:
            ends, read = end_offsets.offsets, scanner.next_offsets
            batch = batch.up_to({each: max(read[each], ends.get(each, 0)) for each in batch.next_offsets()})
        try:
            scanner.process(batch, clients.now(), islice(self._uncounted, 1, None))
        except TryAgain as error:
            if not self._stats.registry_down:
                log.warning("scan waits for the schema registry: %s", error)
            self._stats.registry_down = True
            return 0
        self._uncounted.popleft()
        self._stats.registry_down = False
        for partition, start in starts.items():
            if log_ends[partition] < scanner.next_offsets[partition]:
                self.refused_ahead.add(partition)
            else:
                self._skip_deleted(partition, start)
        if end_offsets:
            clients.reader.stop([each for each in batch.next_offsets() if not self.is_before_end(each)])
        return 0 if self.at_end else len(batch.records)

    def _read_ahead(self, limit: int, wait_s: float) -> None:
        """Read on, because the next records may show whether an unknown schema id is only one record's."""
        # A partition that is out of range will be started again, which must not repeat a record that is held.
        if len(self._uncounted) < _MAX_SLICES_AHEAD and not any(
            held.out_of_range for held in self._uncounted
        ):
            batch = self._clients.reader.read(limit, wait_s)
            if batch.next_offsets() or batch.out_of_range:
                self._uncounted += batch.split(_DECODING_SLICE_BYTES)

    def _skip_deleted(self, partition: Partition, start: int) -> None:
        offset = self.scanner.next_offsets[partition]
        if offset < start:
            log.warning("offsets %d to %d of %s were deleted before they were read", offset, start, partition)
            self.scanner.record_gap(partition, start)
        self._clients.reader.start({partition: self.scanner.next_offsets[partition]})
