"""Deletes a sampler's snapshots from an output topic, for `reset`.

Tombstones tell the subscribers. Kafka cannot truncate a compacted topic, so a topic that holds nothing else
is then deleted and created again. A shared topic gets its segments closed, so that the broker compacts it.
"""

import logging
import time
from collections.abc import Generator, Iterator
from contextlib import closing, suppress

from kreservoir.core.errors import Failure, KreservoirError
from kreservoir.core.formats.snapshot_encoder import key_prefix
from kreservoir.core.records import Partition, Write
from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.admin import erasure_bound, segments, topics
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import Ranges, log_ranges, read_ranges
from kreservoir.edges.kafka.writer import write_without_transaction
from kreservoir.edges.service import topic_settings
from kreservoir.stages.ports import Reader, partitions_of

log = logging.getLogger(__name__)

_MAX_PENDING_BYTES = 32 << 20
"""The memory for keys that await a tombstone. When it fills they get one at once, and maybe another later."""
_KEY_OVERHEAD_BYTES = 250


class SnapshotDeletion:
    def __init__(self, cluster: KafkaCluster, reader: Reader, names: Names) -> None:
        """Read `names.output`, which need not exist, to see whose snapshots it holds. Nothing changes yet.

        A deployment's name stands for all its samplers. For just one of them the topic always stays, since
        the others may be about to write to it.
        """
        self.topic = names.output
        self._cluster = cluster
        self._reader = reader
        self._names = names
        self._prefix = key_prefix(names.sampler), key_prefix(f"{names.sampler}/").removesuffix(b'","key":')
        self._ranges = self._log_ranges()
        self.has_snapshots = False
        self.owns_topic = not names.within_deployment
        with closing(self._messages(self._ranges)) as messages:
            for _, key, _ in messages:
                ours = key.startswith(self._prefix)
                # A tombstone counts as a snapshot here, because it still holds the key.
                self.has_snapshots |= ours and not key.endswith(segments.ROLL_KEY_END)
                self.owns_topic &= ours
                if self.has_snapshots and not self.owns_topic:
                    break

    def run(self, erase_within_s: float) -> None:
        for tombstones in self._tombstones():
            write_without_transaction(self._cluster.connection, tombstones)
        log.info("tombstoned the snapshots in %s", self.topic)
        if self.owns_topic and self._is_still_unshared():
            self._recreate_topic()
            return
        try:
            warnings = self._speed_up_compaction(erase_within_s)
        except KreservoirError as error:
            warnings = [f"the snapshots may outlast --erase-within, as {error}"]
        for warning in warnings:
            log.warning("%s", warning)
        if not warnings:
            log.info("the topic %s stays, and its broker erases them within --erase-within", self.topic)

    def _log_ranges(self) -> Ranges:
        found = with_retries(lambda: self._cluster.describe([self.topic]))
        return log_ranges(self._cluster, partitions_of(found))

    def _messages(self, ranges: Ranges) -> Generator[tuple[Partition, bytes, bool], None, None]:
        """Yield each message's partition, its key, and whether it has a value."""
        with closing(read_ranges(self._reader, ranges)) as batches:
            for batch in batches:
                for partition, start, stop in batch.runs:
                    for record in batch.records[start:stop]:
                        yield partition, record.key() or b"", record.value() is not None

    def _tombstones(self) -> Iterator[list[Write]]:
        """Yield batches of tombstones: one for each live message of the sampler, in the same partition."""
        pending: dict[tuple[Partition, bytes], Write] = {}
        size_bytes = 0
        for partition, key, has_value in self._messages(self._ranges):
            if not has_value:
                pending.pop((partition, key), None)
            elif key.startswith(self._prefix) and (partition, key) not in pending:
                pending[partition, key] = Write(self.topic, key, None, partition.number)
                size_bytes += len(key) + _KEY_OVERHEAD_BYTES
                if size_bytes > _MAX_PENDING_BYTES:
                    yield list(pending.values())
                    pending.clear()
                    size_bytes = 0
        yield list(pending.values())

    def _is_still_unshared(self) -> bool:
        """Check the new messages, since another sampler may have begun to publish here during the prompt."""
        read_up_to = {partition: end for partition, (_, end) in self._ranges.items()}
        ranges = self._log_ranges()
        since = {each: (read_up_to.get(each, start), end) for each, (start, end) in ranges.items()}
        with closing(self._messages(since)) as messages:
            return all(key.startswith(self._prefix) for _, key, _ in messages)

    def _recreate_topic(self) -> None:
        cluster = self._cluster
        spec = None
        # Describing the topic's settings and creating it need ACLs that `reset` does not require.
        with suppress(Failure):
            spec = with_retries(lambda: topics.describe_spec(cluster, self.topic, len(self._ranges)))
        with_retries(lambda: topics.delete(self.topic, cluster))
        if spec:
            with suppress(Failure):
                with_retries(lambda: topics.create(cluster, {self.topic: spec}))
                log.info("emptied the topic %s, by deleting it and creating it again", self.topic)
                return
        log.warning("deleted the topic %s, and may not create it again: the next `run` does", self.topic)

    def _speed_up_compaction(self, erase_within_s: float) -> list[str]:
        """Roll the segments, as no replica is left to do so. Return warnings of what may delay erasure."""
        cluster, names = self._cluster, self._names
        configs = with_retries(lambda: topics.configs(cluster, [self.topic]))
        limits = erasure_bound.erasure_limits(names, erase_within_s)
        configs, rejected = topic_settings.apply_limits(cluster, names, limits, configs)
        config, bound = configs[self.topic], erasure_bound.bound_of(configs, names, erase_within_s)
        warnings = (
            [*topic_settings.describe_rejections(rejected, names), str(bound)] if bound.is_too_long else []
        )
        if config.get("message.timestamp.type") == "LogAppendTime":
            warnings.append(
                f"{self.topic} has LogAppendTime, so it is cleaned only once more is written to it"
            )
        max_segment_ms = limits[self.topic]["segment.ms"]
        ahead_ms = min(max_segment_ms, int(config.get("segment.ms") or max_segment_ms))
        timestamp_ms = int(time.time() * 1000) + ahead_ms
        segments.force_segment_roll(cluster.connection, names.sampler, list(self._ranges), timestamp_ms)
        return warnings
