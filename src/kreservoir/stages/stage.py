"""The base class of the two stages, scan and merge.

Each stage belongs to a consumer group, which assigns it partitions, and writes in transactions, which that
group fences. A stage recovers from a rebalance and from an aborted transaction in the same way: it discards
everything that is not committed, and reads from Kafka where to resume.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from kreservoir.core.errors import Aborted
from kreservoir.core.records import Partition, Write
from kreservoir.stages.ports import Assignment, Cluster, GroupMember, Now, Reader, Writer
from kreservoir.stages.stats import StageStats, Stats

log = logging.getLogger(__name__)

STUCK_AFTER_S = 300.0
"""This is long enough for three transactions to time out under a quota, and for the next to be smaller."""


@dataclass(frozen=True, slots=True)
class Clients:
    cluster: Cluster
    member: GroupMember
    reader: Reader
    writer: Writer
    now: Now


class Stage(ABC):
    def __init__(self, name: str, clients: Clients, stats: Stats, stage_stats: StageStats) -> None:
        self._name = name
        self._clients = clients
        self._now = clients.now
        self._stats = stats
        self._stage_stats = stage_stats
        self._assignment: Assignment | None = None
        self._abort_cause: str | None = None
        """Why the last transaction aborted, if none has committed since."""
        self._progress: object = None
        self._progress_at = self._now()

    def step(self, slice_s: float) -> bool:
        """Work for about `slice_s`, and return whether more work is waiting. This may raise `TryAgain`."""
        assignment = self._clients.member.poll()
        if assignment is not self._assignment:
            self._assignment = assignment
            self._stage_stats.assigned = len(assignment.partitions) if assignment else 0
            if assignment:
                self._stage_stats.rebalances += 1
                log.info("%s was assigned %d partitions", self._name, len(assignment.partitions))
            self._discard_uncommitted()
        self._check_progress()
        try:
            return self._work(slice_s)
        except Aborted as error:
            log.warning("%s goes back to its last commit: %s", self._name, error)
            self._abort_cause = str(error)
            self._abort()
            return True

    def leave(self) -> None:
        self._discard_uncommitted()
        self._clients.member.leave()

    def _check_progress(self) -> None:
        """Report the stage as stuck if its work has not advanced for long. A broker outage is waited out."""
        obstacle: tuple[object, str] | None = None
        if self._assignment is not None and not self._assignment.partitions:
            self._abort_cause = None
        elif self._abort_cause:
            obstacle = self._stage_stats.commits, f"its transactions keep aborting: {self._abort_cause}"
        else:
            obstacle = self._obstacle()
        progress, reason = obstacle if obstacle and self._stats.connected else (None, None)
        if progress is None or progress != self._progress:
            self._progress, self._progress_at = progress, self._now()
        is_stuck = self._now() - self._progress_at >= STUCK_AFTER_S
        if is_stuck and not self._stage_stats.stuck:
            log.error("%s has made no progress for %.0f s, because %s", self._name, STUCK_AFTER_S, reason)
        self._stage_stats.stuck = reason if is_stuck else None

    def _commit(self, last: Sequence[Write], offsets: Mapping[Partition, int]) -> list[int | None]:
        started = self._now()
        written_at = self._clients.writer.commit(last, offsets)
        self._abort_cause = None
        stats = self._stage_stats
        stats.commits += 1
        stats.last_commit_at = self._now()
        stats.commit_seconds += max(0.0, stats.last_commit_at - started)
        return written_at

    def _abort(self) -> None:
        self._stage_stats.aborts += 1
        self._discard_uncommitted()
        self._clients.writer.abort()

    @abstractmethod
    def _work(self, slice_s: float) -> bool: ...

    @abstractmethod
    def _obstacle(self) -> tuple[object, str] | None:
        """If the stage is waiting, return a value that changes as it gets further, and what it awaits."""

    @abstractmethod
    def _discard_uncommitted(self) -> None:
        """Drop everything that is not committed, so that the next `_work` resumes from the last commit."""
