"""Taking a sampler's snapshots out of an output topic, for `reset`.

Tombstones tell the subscribers. Kafka cannot truncate a compacted topic, so one that holds nothing else is
then deleted and created again. One that is shared is left to the broker's cleaner, with its segments closed.
"""

import logging
from collections.abc import Generator, Iterator
from contextlib import closing, suppress

from kreservoir.core.errors import Failure, KreservoirError
from kreservoir.core.formats.snapshot_encoder import key_prefix
from kreservoir.core.records import Partition, Write
from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.admin import compaction, topics
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import Ranges, log_ranges, read_ranges
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.writer import write_without_transaction
from kreservoir.edges.service import provisioning
from kreservoir.stages.scan.input_topics import partitions_of

log = logging.getLogger(__name__)


_LIVE_BYTES = 32 << 20
"""For the keys that await a tombstone. Past that they get one at once, and may later get another."""
_ENTRY_BYTES = 250


class SnapshotDeletion:
    def __init__(
        self, connection: Connection, cluster: KafkaCluster, reader: KafkaReader, names: Names
    ) -> None:
        """Survey `names.output`, which need not exist. Nothing changes yet."""
        self.topic = names.output
        self._connection, self._cluster, self._reader, self._names = connection, cluster, reader, names
        self._prefix = key_prefix(names.sampler)
        self._spans = self._whole()
        nudge = compaction.segment_roll_key(names.sampler)
        self.has_snapshots, self.owns_topic = False, True
        with closing(self._messages(self._spans)) as messages:
            for _, key, _ in messages:
                ours = key.startswith(self._prefix)
                self.has_snapshots |= ours and key != nudge  # Even a tombstone carries a key.
                self.owns_topic &= ours
                if self.has_snapshots and not self.owns_topic:
                    break

    def run(self, erase_within_s: float) -> None:
        for tombstones in self._tombstones():
            write_without_transaction(self._connection, tombstones)
        log.info("tombstoned the snapshots in %s", self.topic)
        if self.owns_topic and self._is_still_own():
            self._empty()
            return
        try:
            troubles = self._hasten(erase_within_s)
        except KreservoirError as error:
            troubles = [f"the snapshots may outlast --erase-within, as {error}"]
        for trouble in troubles:
            log.warning("%s", trouble)
        if not troubles:
            log.info("%s is shared, so its broker erases them within --erase-within", self.topic)

    def _whole(self) -> Ranges:
        found = with_retries(lambda: self._cluster.describe([self.topic]))
        return log_ranges(self._cluster, partitions_of(found))

    def _messages(self, spans: Ranges) -> Generator[tuple[Partition, bytes, bool], None, None]:
        """The place and key of each, and whether it has a value."""
        with closing(read_ranges(self._reader, spans)) as batches:
            for batch in batches:
                for partition, start, stop in batch.runs:
                    for record in batch.records[start:stop]:
                        yield partition, record.key() or b"", record.value() is not None

    def _tombstones(self) -> Iterator[list[Write]]:
        """For each of the sampler's live messages, in its own partition."""
        live: dict[tuple[int, bytes], None] = {}
        size_bytes = 0

        def taken() -> list[Write]:
            writes = [Write(self.topic, key, None, number) for number, key in live]
            live.clear()
            return writes

        for partition, key, has_value in self._messages(self._spans):
            place = (partition.number, key)
            if not has_value:
                live.pop(place, None)
            elif key.startswith(self._prefix) and place not in live:
                live[place] = None
                size_bytes += len(key) + _ENTRY_BYTES
                if size_bytes > _LIVE_BYTES:
                    size_bytes = 0
                    yield taken()
        yield taken()

    def _is_still_own(self) -> bool:
        """Another sampler may have begun to publish here while the question was being answered."""
        since = {
            each: (self._spans.get(each, (0, start))[1], end) for each, (start, end) in self._whole().items()
        }
        with closing(self._messages(since)) as messages:
            return all(key.startswith(self._prefix) for _, key, _ in messages)

    def _empty(self) -> None:
        cluster, spec = self._cluster, None
        # Seeing its settings, like creating it, takes a right that reset does without.
        with suppress(Failure):
            spec = with_retries(lambda: topics.describe_spec(cluster, self.topic, len(self._spans)))
        with_retries(lambda: topics.delete(self.topic, cluster))
        if spec:
            with suppress(Failure):
                with_retries(lambda: topics.create(cluster, {self.topic: spec}))
                log.info("emptied the topic %s, by deleting it and creating it again", self.topic)
                return
        log.warning("deleted the topic %s, and may not create it again: the next `run` does", self.topic)

    def _hasten(self, erase_within_s: float) -> list[str]:
        """No replica will be left to append. Returns what may keep the broker from erasing in time."""
        cluster, names = self._cluster, self._names
        configs = with_retries(lambda: topics.configs(cluster, [self.topic]))
        rejected = provisioning.apply_erasure_limits(cluster, names, erase_within_s, configs)
        config = configs[self.topic]
        troubles = [
            *provisioning.describe_rejections(rejected, names),
            *provisioning.output_warnings(self.topic, config, erase_within_s),
        ]
        if config.get("message.timestamp.type") == "LogAppendTime":
            troubles.append(
                f"{self.topic} has LogAppendTime, so it is cleaned only once more is written to it"
            )
        most_ms = compaction.erasure_limits(names, erase_within_s)[self.topic]["segment.ms"]
        ahead_ms = min(most_ms, int(config.get("segment.ms") or most_ms))
        compaction.force_segment_roll(self._connection, names.sampler, list(self._spans), ahead_ms)
        return troubles
