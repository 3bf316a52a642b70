"""One replica: both stages, taking turns on one thread.

Taking turns costs nothing, as Python would run only one of two threads at a time. It also means that neither
stage ever waits for the other's open transaction, and that a simulation can replay any interleaving.
"""

import logging
from contextlib import suppress

from kreservoir.core.errors import Aborted, TryAgain
from kreservoir.stages.merge.merge import Merge
from kreservoir.stages.pace import Pace
from kreservoir.stages.plan import Goal, Plan
from kreservoir.stages.ports import Stores
from kreservoir.stages.positions import Positions
from kreservoir.stages.reading.batch_reader import BatchReader
from kreservoir.stages.scan.scan import Scan
from kreservoir.stages.stage import Clients
from kreservoir.stages.stats import Stats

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
        stores: Stores,
        reading: BatchReader,
        stats: Stats,
        instance: str,
    ) -> None:
        """`instance` is a name that no other process has, or ever had."""
        self.stats = stats
        self._scan = Scan(plan, scan, positions, reading, stats, instance)
        self._merge = Merge(plan, merge, positions, stores, reading, stats)
        self._positions = positions
        self._stores = stores
        self._erase_within_s = plan.erase_within_s
        self._now = scan.now
        self._goal: Goal | None = None
        self._complaining = Pace(30.0)
        self._merge_at = self._refused_at = self._outage_at = 0.0

    def aim(self, goal: Goal) -> None:
        """Read no further than the goal."""
        self._goal = goal
        self._scan.aim(goal)
        self._merge.aim(goal)

    @property
    def done(self) -> bool:
        """Whether every shard, here or elsewhere, has published through the goal and obeyed the policy."""
        goal, positions = self._goal, self._positions
        if goal is None or not positions.published(goal):
            return False
        return not goal.ends or positions.carried_out() >= positions.policy.revision

    def step(self) -> bool:
        """Work for a moment. Returns False if the caller should rest before the next step."""
        self._positions.follow()
        self._stores.tend(self._erase_within_s, self._now())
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
        goal = None
        with suppress(Aborted, TryAgain):
            goal = self._scan.finish() if self.stats.connected else None
        self._scan.leave()
        if goal:
            self._merge.aim(goal)
            deadline = self._now() + _PARTING_S
            while not self._merge.has_merged(goal) and self._now() < deadline:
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
            if self._now() >= self._outage_at and self._complaining.take(self._now()):
                log.warning("waiting for the brokers: %s", error)
            return False
