"""Feeding a scanner: batches from the brokers, up to a goal, and no more than a transaction can carry."""

import logging

from kreservoir.core.errors import TryAgain
from kreservoir.core.records import Batch, Partition
from kreservoir.stages.plan import EndOffsets
from kreservoir.stages.scan.scanner import Scanner
from kreservoir.stages.stage import Clients
from kreservoir.stages.stats import Stats
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)

_BATCH = 4000
"""Large enough to share the cost of each array call, and small enough to stay near the core."""
_BATCH_WAIT_S = 0.05


class ScannerInput:
    def __init__(
        self, scanner: Scanner, clients: Clients, stats: Stats, end_offsets: EndOffsets | None
    ) -> None:
        self.scanner = scanner
        self.end_offsets = end_offsets
        self._clients = clients
        self._stats = stats
        self._refused: Batch | None = None
        self._retry = IntervalTimer(1.0)
        self._bytes_per_record = 1024.0
        """That the last batch added to the flush."""
        clients.reader.start(scanner.next_offsets)

    @property
    def at_end(self) -> bool:
        return self.end_offsets is not None and not any(map(self.is_before_end, self.scanner.next_offsets))

    def is_before_end(self, partition: Partition) -> bool:
        """Whether the partition has yet to reach the end of a bounded run."""
        return self.end_offsets is None or self.scanner.next_offsets[
            partition
        ] < self.end_offsets.offsets.get(partition, 0)

    def read(self, slice_s: float, most_bytes: int, *, waits: bool) -> bool:
        """Read for about so long, or until so much is pending. Returns whether more may be waiting.

        Unless it `waits`, it takes only what the client has already fetched.
        """
        scanner, now = self.scanner, self._clients.now
        deadline = now() + slice_s
        while (before := scanner.pending_bytes) < most_bytes:
            limit = min(_BATCH, 1 + int(most_bytes / self._bytes_per_record))
            if taken := self._take(limit, _BATCH_WAIT_S if waits else 0.0):
                self._bytes_per_record = max(1.0, (scanner.pending_bytes - before) / taken)
            # A batch that is half full is a sign that there is more.
            if taken <= limit // 2 or now() >= deadline:
                return taken > 0
        return True

    def stop(self) -> None:
        self._clients.reader.stop(self.scanner.next_offsets)

    def _take(self, limit: int, wait_s: float) -> int:
        """Take one batch. Returns its number of records, or 0 if there is no use in reading on."""
        scanner, clients = self.scanner, self._clients
        if self._refused is None:
            self._refused = clients.reader.read(limit, wait_s)
        elif not self._retry.restart_if_due(clients.now()):
            return 0
        batch = self._refused
        # Deleted input lies after the batch, but asking how much there is may fail. So ask first.
        starts = clients.cluster.beginning_offsets(batch.out_of_range)
        if end_offsets := self.end_offsets:
            batch = batch.up_to(
                {
                    at: max(scanner.next_offsets[at], end_offsets.offsets.get(at, 0))
                    for at in batch.next_offsets()
                }
            )
        try:
            scanner.process(batch, clients.now())
        except TryAgain as error:
            if not self._stats.registry_down:
                log.warning("scan waits for the schema registry: %s", error)
            self._stats.registry_down = True
            return 0
        self._refused, self._stats.registry_down = None, False
        for partition, start in starts.items():
            self._skip_deleted(partition, start)
        if end_offsets:
            clients.reader.stop([each for each in batch.next_offsets() if not self.is_before_end(each)])
        return 0 if self.at_end else len(batch.records)

    def _skip_deleted(self, partition: Partition, start: int) -> None:
        offset = self.scanner.next_offsets[partition]
        if offset < start:
            log.warning("offsets %d to %d of %s were deleted before they were read", offset, start, partition)
            self.scanner.record_gap(partition, start)
        self._clients.reader.start({partition: self.scanner.next_offsets[partition]})
