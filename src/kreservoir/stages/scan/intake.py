"""Feeding a scanner: batches from the brokers, up to a goal, and no more than a transaction can carry."""

import logging

from kreservoir.core.errors import TryAgain
from kreservoir.core.log import Batch, Partition
from kreservoir.stages.pace import Pace
from kreservoir.stages.plan import Goal
from kreservoir.stages.scan.scanner import Scanner
from kreservoir.stages.stage import Clients
from kreservoir.stages.stats import Stats

log = logging.getLogger(__name__)

_BATCH = 4000
"""Large enough to share the cost of each array call, and small enough to stay near the core."""
_BATCH_WAIT_S = 0.05


class Intake:
    def __init__(self, scanner: Scanner, clients: Clients, stats: Stats, goal: Goal | None) -> None:
        self.scanner = scanner
        self.goal = goal
        self._clients = clients
        self._stats = stats
        self._refused: Batch | None = None
        self._retry = Pace(1.0)
        self._bytes_per_record = 1024.0
        """That the last batch added to the flush."""
        clients.reader.start(scanner.reached)

    @property
    def at_goal(self) -> bool:
        return self.goal is not None and not any(map(self.short, self.scanner.reached))

    def short(self, partition: Partition) -> bool:
        """Whether the partition has yet to reach the end of a bounded run."""
        return self.goal is None or self.scanner.reached[partition] < self.goal.ends.get(partition, 0)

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
        self._clients.reader.stop(self.scanner.reached)

    def _take(self, limit: int, wait_s: float) -> int:
        """Take one batch. Returns its number of records, or 0 if there is no use in reading on."""
        scanner, clients = self.scanner, self._clients
        if self._refused is None:
            self._refused = clients.reader.read(limit, wait_s)
        elif not self._retry.take(clients.now()):
            return 0
        batch = self._refused
        # Deleted input lies after the batch, but asking how much there is may fail. So ask first.
        starts = clients.cluster.starts(batch.out_of_range)
        if goal := self.goal:
            batch = batch.before(
                {at: max(scanner.reached[at], goal.ends.get(at, 0)) for at in batch.reached()}
            )
        try:
            scanner.take(batch, clients.now())
        except TryAgain as error:
            if not self._stats.registry_down:
                log.warning("scan waits for the schema registry: %s", error)
            self._stats.registry_down = True
            return 0
        self._refused, self._stats.registry_down = None, False
        for partition, start in starts.items():
            self._skip_deleted(partition, start)
        if goal:
            clients.reader.stop([each for each in batch.reached() if not self.short(each)])
        return 0 if self.at_goal else len(batch.records)

    def _skip_deleted(self, partition: Partition, start: int) -> None:
        offset = self.scanner.reached[partition]
        if offset < start:
            log.warning("offsets %d to %d of %s were deleted before they were read", offset, start, partition)
            self.scanner.lose(partition, start)
        self._clients.reader.start({partition: self.scanner.reached[partition]})
