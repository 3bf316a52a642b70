"""One replica: both stages, taking turns on one thread.

Taking turns costs nothing, as Python would run only one of two threads at a time. It also means that neither
stage ever waits for the other's open transaction, and that a simulation can replay any interleaving.
"""

import logging
from contextlib import suppress

from kreservoir.core.errors import Aborted, TryAgain
from kreservoir.stages.merge.merge import Merge
from kreservoir.stages.plan import EndOffsets, Plan
from kreservoir.stages.ports import StoreDirectory
from kreservoir.stages.positions import Positions
from kreservoir.stages.reading.batch_reader import BatchReader
from kreservoir.stages.scan.scan import Scan
from kreservoir.stages.stage import Clients
from kreservoir.stages.stats import Stats
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)

_SLICE_S = 0.1
_SCAN_SHARE = 4
"""With a backlog, scan gets this many times merge's time. Fewer and larger rounds cost less a record."""
_LONGEST_TURN_S = 4.0
_OUTAGE_S = 2.0
_PARTING_S = 3.0
"""How long a replica that was told to stop goes on publishing. What is left falls to the next owner."""


class Replica:
    def __init__(
        self,
        plan: Plan,
        scan: Clients,
        merge: Clients,
        positions: Positions,
        stores: StoreDirectory,
        batch_reader: BatchReader,
        stats: Stats,
        instance: str,
    ) -> None:
        """`instance` is a name that no other process has, or ever had."""
        self.stats = stats
        self._scan = Scan(plan, scan, positions, batch_reader, stats, instance)
        self._merge = Merge(plan, merge, positions, stores, batch_reader, stats)
        self._positions = positions
        self._stores = stores
        self._erase_within_s = plan.erase_within_s
        self._now = scan.now
        self._end_offsets: EndOffsets | None = None
        self._complaining = IntervalTimer(30.0)
        self._merge_at = self._refused_at = self._outage_at = 0.0

    def stop_at(self, end_offsets: EndOffsets) -> None:
        """Read no further than the goal."""
        self._end_offsets = end_offsets
        self._scan.stop_at(end_offsets)
        self._merge.stop_at(end_offsets)

    @property
    def done(self) -> bool:
        """Whether every shard, here or elsewhere, has published through the goal and obeyed the policy."""
        end_offsets, positions = self._end_offsets, self._positions
        if end_offsets is None or not positions.offsets.has_published(end_offsets):
            return False
        return not end_offsets.offsets or positions.offsets.applied_revision() >= positions.policy.revision

    def step(self) -> bool:
        """Work for a moment. Returns False if the caller should rest before the next step."""
        self._positions.follow()
        self._stores.vacuum_if_due(self._erase_within_s, self._now())
        merging = True
        if not (self._scan.behind and 0 < self._merge_at - self._now() < _LONGEST_TURN_S):
            started = self._now()
            merging = self._try(self._merge, _SLICE_S)
            self._merge_at = self._now() + min(_SCAN_SHARE * (self._now() - started), _LONGEST_TURN_S)
        self._scan.waits = self._scan.behind or not merging
        scanning = self._try(self._scan, _SLICE_S)
        return merging or scanning

    def stop(self) -> None:
        """Commit what has been read, publish it if that is quick, and leave both groups."""
        end_offsets = None
        with suppress(Aborted, TryAgain):
            end_offsets = self._scan.finish() if self.stats.connected else None
        self._scan.leave()
        if end_offsets:
            self._merge.stop_at(end_offsets)
            deadline = self._now() + _PARTING_S
            while not self._merge.has_merged(end_offsets) and self._now() < deadline:
                self._positions.follow(0.01)
                self._try(self._merge, _SLICE_S)
        self._merge.leave()

    def _try(self, stage: Scan | Merge, slice_s: float) -> bool:
        try:
            return stage.step(slice_s)
        except TryAgain as error:
            # A new topic or a leader's election makes for a moment's refusal, which is not worth a word.
            if self.stats.connected and self._now() - self._refused_at > 2 * _OUTAGE_S:
                self._outage_at = self._now() + _OUTAGE_S
            self._refused_at = self._now()
            self.stats.connected = False
            if self._now() >= self._outage_at and self._complaining.restart_if_due(self._now()):
                log.warning("waiting for the brokers: %s", error)
            return False
