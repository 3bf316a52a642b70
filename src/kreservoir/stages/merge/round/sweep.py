"""The last step of a round: visit the reservoirs that no flush has touched, when something is owed to them.

All that a sweep does can be done again, so one that a crash cuts short simply starts over.
"""

from collections.abc import Iterator
from typing import NamedTuple

from kreservoir.core.formats import state
from kreservoir.core.formats.state import Progress, Upkeep
from kreservoir.stages.merge.round.chunk import Chunk
from kreservoir.stages.merge.round.reservoirs import Reservoirs
from kreservoir.stages.plan import Plan

_DISPLACED_SHARE = 0.25
"""Of `--erase-within`. The brokers need the rest to compact."""
_EXPIRY_SLACK = 0.1
"""Of `--expire`. A sweep for expired keys reads every reservoir, so they are spaced this far apart."""


class Duties(NamedTuple):
    comply: bool
    """With a new revision of the policy."""
    expire: bool
    publish: bool
    """What `--refresh` has held back."""
    rewrite: bool
    """The bases that may hold displaced records."""

    @classmethod
    def due(cls, plan: Plan, upkeep: Upkeep, progress: Progress, revision: int, now_ms: int) -> "Duties":
        def waited(since_ms: int, seconds: float) -> bool:
            return bool(since_ms) and abs(now_ms - since_ms) >= seconds * 1000

        # A change has already waited up to an interval for the round that held it back.
        patience_s = (plan.refresh_s or 0) - plan.interval_s
        return cls(
            comply=upkeep.swept < revision,
            expire=progress.horizon is not None and progress.horizon >= upkeep.expire_at,
            publish=not plan.final_only and waited(upkeep.owed_since, patience_s),
            rewrite=waited(upkeep.displaced_since, plan.erase_within_s * _DISPLACED_SHARE),
        )


class Sweep:
    def __init__(self, reservoirs: Reservoirs, duties: Duties) -> None:
        self._reservoirs = reservoirs
        self._duties = duties
        self._progress = progress = reservoirs.checkpoint.progress
        self._upkeep = reservoirs.checkpoint.upkeep
        self._complying = duties.comply and reservoirs.terms.demanding
        self._horizon = progress.horizon if duties.expire else None
        self._least_recent = progress.last_at
        self.complete = True
        """False if a reservoir was ahead of the round, as after a crash. Its offsets are not known yet."""

    def run(self) -> Iterator[Chunk]:
        reservoirs = self._reservoirs
        everything = self._complying or self._duties.expire
        for names in reservoirs.state.names(state.RESERVOIRS if everything else state.HEADS):
            for name in names:
                self._visit(name)
                if reservoirs.full:
                    yield reservoirs.cut()
            yield reservoirs.cut()  # A page that changes nothing has taken time too.
        if self.complete:
            self._conclude()

    def _visit(self, name: bytes) -> None:
        reservoirs, progress, duties = self._reservoirs, self._progress, self._duties
        window, key = state.parse_name(name)
        kept, rows = reservoirs.load(name)
        if kept.through > progress.through:
            self.complete = False
            return
        if self._complying and reservoirs.terms.censor.forgets(key):
            reservoirs.erase(key, window, kept, rows)
            return
        heard_at = kept.heard_at or progress.first_at
        if self._horizon is not None and heard_at <= self._horizon:
            reservoirs.erase(key, window, kept, rows)
            reservoirs.chunk.counts["expired"] += 1
            self._upkeep.has_expired = True
            return
        self._least_recent = min(self._least_recent, heard_at)

        changed = self._complying and reservoirs.comply(kept)
        # A snapshot that lags may show a record that has since been displaced.
        exposed = bool(kept.sequence) and (changed or (self._complying and kept.owed))
        if published := exposed or (duties.publish and kept.owed):
            reservoirs.publish(key, window, kept, progress.coverage, final=False)
        if changed or (kept.additions and (self._complying or duties.rewrite)):
            reservoirs.state.rewrite(name, rows, kept)
        elif published:
            reservoirs.state.update(name, rows, kept, [])

    def _conclude(self) -> None:
        upkeep, duties = self._upkeep, self._duties
        if duties.comply:
            upkeep.swept = self._reservoirs.terms.revision
        if duties.publish:
            upkeep.owed_since, upkeep.settled = 0, {}
        if duties.rewrite:
            upkeep.displaced_since = 0
        if (horizon := self._horizon) is not None:
            slack = max(1, int((self._progress.last_at - horizon) * _EXPIRY_SLACK))
            upkeep.expire_at = max(self._least_recent, horizon + slack)
