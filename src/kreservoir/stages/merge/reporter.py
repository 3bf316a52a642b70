"""Keeps the merge stage's part of the statistics up to date, and logs what stands out in them."""

import logging
from collections import Counter
from collections.abc import Iterable

from kreservoir.core.formats.state import MIN_TIME_MS
from kreservoir.core.limits import warn_if_copying
from kreservoir.core.records import Key
from kreservoir.core.units import format_time
from kreservoir.stages.merge.assigned_shards import AssignedShards
from kreservoir.stages.merge.merged_samplers import MergedSampler
from kreservoir.stages.merge.reservoirs import WriteChunk
from kreservoir.stages.merge.restore import ShardRestore
from kreservoir.stages.ports import Now
from kreservoir.stages.sampler_logs import logging_about
from kreservoir.stages.stats import Stats

log = logging.getLogger(__name__)


class MergeReporter:
    def __init__(self, stats: Stats, assigned: AssignedShards, now: Now) -> None:
        self._stats = stats
        self._assigned = assigned
        self._now = now

    def note_restored(self, restore: ShardRestore) -> None:
        stats, seconds = self._stats, max(0.0, self._now() - restore.started_at)
        stats.restores += 1
        stats.restore_seconds += seconds
        stats.restored_bytes += restore.restored_bytes
        if restore.restored_bytes:
            log.info("restored %s: %d bytes in %.1f s", restore.partition, restore.restored_bytes, seconds)
        self.refresh()

    def note_published(self, sampler: MergedSampler, total: WriteChunk) -> None:
        stats = sampler.context.stats
        stats.snapshots += total.snapshots
        self._note_late(sampler, total.counts["late"])
        stats.skipped["forgotten"] += total.counts["forgotten"]
        stats.expired += total.counts["expired"]
        stats.records_written += total.counts["written"]
        stats.records_left_out += total.counts["left out"]
        if total.snapshots:
            stats.last_snapshot_at = self._now()

    def refresh(self, samplers: Iterable[MergedSampler] | None = None) -> None:
        """Update the figures of the process, and those of these samplers, or else of all."""
        stats, assigned = self._stats, self._assigned
        stats.merge.ready = assigned.opened and not assigned.restores
        stats.restoring = len(assigned.restores)
        stats.store_bytes = sum(each.shard_state.store.size_bytes() for each in assigned.all)
        for sampler in assigned.samplers if samplers is None else samplers:
            self._refresh_sampler(sampler)

    def _note_late(self, sampler: MergedSampler, count: int) -> None:
        """Log the first late records, and then again whenever their number has doubled."""
        skipped = sampler.context.stats.skipped
        before = skipped["late"]
        total = skipped["late"] = before + count
        if total.bit_length() > before.bit_length():
            watermark = max(
                shard.checkpoint.progress.watermark for shard in self._assigned.shards_of(sampler)
            )
            with logging_about(sampler.name):
                log.warning(
                    "Records came after their windows had closed, and are in no snapshot. The watermark is "
                    "%s. Check the producers' clocks, --time-by and --grace. Skipped as late so far: %d.",
                    *(format_time(watermark), total),
                )

    def _refresh_sampler(self, sampler: MergedSampler) -> None:
        stats, shards = sampler.context.stats, self._assigned.shards_of(sampler)
        stats.reservoirs = sum(shard.checkpoint.reservoirs for shard in shards)
        stats.merged = sum(shard.checkpoint.seen for shard in shards)
        stats.unpublished_since_at = min((s.waiting_since for s in shards if s.waiting_since), default=0.0)
        watermark = min((shard.checkpoint.progress.watermark for shard in shards), default=MIN_TIME_MS)
        stats.watermark_at = 0.0 if watermark == MIN_TIME_MS else watermark / 1000
        if top_keys := sampler.context.plan.top_keys:
            key_counts = sum((shard.top_keys.counts() for shard in shards), Counter[Key]())
            stats.top_keys = key_counts.most_common(top_keys)
        if not sampler.has_warned_of_copying:
            with logging_about(sampler.name):
                sampler.has_warned_of_copying = warn_if_copying(stats.merged, stats.reservoirs)
