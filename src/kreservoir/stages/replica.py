"""One replica of a deployment: the scan stage and the merge stage, which take turns on one thread.

Scan reads the input and writes counts and candidates to the shuffle topic. Merge reads that topic and
publishes the samples. Taking turns costs nothing, as Python would run only one of two threads at a time. It
also means that neither stage ever waits for the other's open transaction, and that a simulation can replay
any interleaving.
"""

import logging
from contextlib import suppress

from kreservoir.core.errors import Aborted, TopicFailure, TryAgain
from kreservoir.stages.context import ReplicaContext
from kreservoir.stages.merge.merge import Merge
from kreservoir.stages.plan import EndOffsets
from kreservoir.stages.ports import Reader, StoreDirectory
from kreservoir.stages.scan.sampler_scan import SamplerScan
from kreservoir.stages.scan.scan import Scan
from kreservoir.stages.stage import Clients
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)

_SLICE_S = 0.1
_SCAN_TIME_RATIO = 4
"""During a backlog, scan runs this many times as long as merge, because rarer merges cost less per record."""
_MAX_SCAN_TURN_S = 4.0
_OUTAGE_S = 2.0
"""Requests must fail for this long before a warning. A new topic or a leader election fails them briefly."""
_SHUTDOWN_S = 3.0
"""How long a stopping replica goes on publishing. The next owner of its shards publishes the rest."""


class Replica:
    def __init__(
        self,
        context: ReplicaContext,
        scan: Clients,
        merge: Clients,
        backlog_reader: Reader,
        stores: StoreDirectory,
    ) -> None:
        """Scan uses `backlog_reader` only if there are several samplers, for those that are behind."""
        self.stats = context.stats
        self._scan = Scan(context, scan, backlog_reader)
        self._merge = Merge(context, merge, stores)
        self._positions = context.positions
        self._stores = stores
        self._erase_within_s = context.plan.erase_within_s
        self._now = scan.now
        self._clock = context.clock
        self._warning_timer = IntervalTimer(30.0)
        self._next_merge_at = self._last_failure_at = 0.0
        self._outage_began_at = -_OUTAGE_S
        self._is_bounded = False

    def stop_at(self, end_offsets: EndOffsets) -> None:
        """Make this a bounded run, which reads no further than `end_offsets`."""
        self._is_bounded = True
        for sampler in self._scan.samplers:
            sampler.stop_at(end_offsets)

    @property
    def done(self) -> bool:
        """Whether this is a bounded run in which every sampler has finished, or has been paused."""
        if not (
            self._is_bounded and all(each.is_paused or _has_finished(each) for each in self._scan.samplers)
        ):
            return False
        return self._positions.is_plain or self._merge.is_housekeeping_done

    def step(self) -> bool:
        """Give each stage a short turn. Return False if the caller should sleep before the next step."""
        self._clock.observe(self._positions.follow())
        self.stats.clock_skew_seconds = self._clock.skew_s
        if self._is_bounded:
            ends = {each.positions.sampler.id: each.stored_end_offsets for each in self._scan.samplers}
            self._merge.stop_at({sampler_id: end for sampler_id, end in ends.items() if end})
        self._stores.vacuum_if_due(self._erase_within_s, self._now())
        merge_is_busy = True
        if not (self._scan.has_backlog and 0 < self._next_merge_at - self._now() < _MAX_SCAN_TURN_S):
            started = self._now()
            merge_is_busy = self._step_stage(self._merge)
            merge_s = self._now() - started
            self._next_merge_at = self._now() + min(_SCAN_TIME_RATIO * merge_s, _MAX_SCAN_TURN_S)
        self._scan.may_block = self._scan.has_backlog or not merge_is_busy
        scan_is_busy = self._step_stage(self._scan)
        return merge_is_busy or scan_is_busy

    def stop(self) -> None:
        """Commit what has been read, publish it if that is quick, and leave both consumer groups."""
        end_offsets = {}
        with suppress(Aborted, TopicFailure, TryAgain):
            end_offsets = self._scan.finish() if self.stats.connected else {}
        self._scan.leave()
        if end_offsets:
            self._merge.stop_at(end_offsets)
            deadline = self._now() + _SHUTDOWN_S
            while not self._merge.has_merged() and self._now() < deadline:
                self._positions.follow(0.01)
                self._step_stage(self._merge)
        self._merge.leave()

    def _step_stage(self, stage: Scan | Merge) -> bool:
        try:
            return stage.step(_SLICE_S)
        except TryAgain as error:
            now = self._now()
            # Failures that are close together are one outage, even if a request succeeds between them.
            if self.stats.connected and now - self._last_failure_at > 2 * _OUTAGE_S:
                self._outage_began_at = now
            self._last_failure_at = now
            self.stats.connected = False
            if now >= self._outage_began_at + _OUTAGE_S and self._warning_timer.restart_if_due(now):
                log.warning("waiting for the brokers: %s", error)
            return False


def _has_finished(sampler: SamplerScan) -> bool:
    """Return whether every shard, on any replica, has published to the end offsets and applied the policy."""
    end_offsets, positions = sampler.stored_end_offsets, sampler.positions
    if end_offsets is None or not positions.offsets.has_published(end_offsets):
        return False
    return not end_offsets.offsets or positions.offsets.applied_revision() >= positions.policy.revision
