"""What merge tells the metrics and the log."""

import logging
from collections import Counter

from kreservoir.core.formats.state import BEFORE_TIME
from kreservoir.core.log import Key
from kreservoir.stages.merge.holdings import Holdings
from kreservoir.stages.merge.restore import Restore
from kreservoir.stages.merge.round.chunk import Chunk
from kreservoir.stages.ports import Now
from kreservoir.stages.stats import Stats

log = logging.getLogger(__name__)

_ENOUGH_TO_JUDGE = 10_000


class Reporter:
    def __init__(self, stats: Stats, holdings: Holdings, top_keys: int, now: Now) -> None:
        self._stats = stats
        self._holdings = holdings
        self._top_keys = top_keys
        self._now = now
        self._warned_of_copying = False

    def note_restored(self, restore: Restore) -> None:
        stats, seconds = self._stats, max(0.0, self._now() - restore.started_at)
        stats.restores += 1
        stats.restore_seconds += seconds
        stats.restored_bytes += restore.restored_bytes
        if restore.restored_bytes:
            log.info("restored %s: %d bytes in %.1f s", restore.partition, restore.restored_bytes, seconds)
        self.refresh()

    def note_published(self, total: Chunk) -> None:
        stats = self._stats
        stats.snapshots += total.snapshots
        stats.skipped["late"] += total.counts["late"]
        stats.skipped["forgotten"] += total.counts["forgotten"]
        stats.expired += total.counts["expired"]
        stats.records_written += total.counts["written"]
        stats.records_left_out += total.counts["left out"]
        if total.snapshots:
            stats.last_snapshot_at = self._now()

    def refresh(self) -> None:
        stats, shards = self._stats, self._holdings.shards
        stats.merge.ready = self._holdings.opened and not self._holdings.restores
        stats.restoring = len(self._holdings.restores)
        stats.reservoirs = sum(shard.checkpoint.reservoirs for shard in shards)
        stats.merged = sum(shard.checkpoint.seen for shard in shards)
        stats.store_bytes = sum(each.shard_state.store.size_bytes() for each in self._holdings.all)
        stats.unpublished_since_at = min((s.waiting_since for s in shards if s.waiting_since), default=0.0)
        watermark = min((shard.checkpoint.progress.watermark for shard in shards), default=BEFORE_TIME)
        stats.watermark_at = 0.0 if watermark == BEFORE_TIME else watermark / 1000
        stats.top_keys = sum((shard.top_keys.counts() for shard in shards), Counter[Key]()).most_common(
            self._top_keys
        )

        if stats.reservoirs > max(_ENOUGH_TO_JUDGE, 0.9 * stats.merged) and not self._warned_of_copying:
            self._warned_of_copying = True
            log.warning(
                "%d records have %d keys between them, so the sampler is copying the topic rather than "
                "sampling it. Choose a --key-by with fewer values.",
                stats.merged,
                stats.reservoirs,
            )
