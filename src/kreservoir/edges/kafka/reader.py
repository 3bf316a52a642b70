"""Reads committed records in batches, from offsets that the caller chooses.

The consumer joins no group, so no rebalance runs inside `read`, and it may go unread for any length of time.
No partition is ever paused, and the consumer never seeks.
"""

import logging
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from itertools import groupby
from typing import Any, cast

import numpy as np
from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from kreservoir.core.errors import Failure, TopicFailure, TryAgain
from kreservoir.core.records import Batch, Partition, PartitionRun, Record
from kreservoir.edges.kafka.connection import Connection, create_client
from kreservoir.edges.kafka.errors import Operation, translate
from kreservoir.edges.kafka.fetch_size import FetchSize, record_bytes

log = logging.getLogger(__name__)

_Offsets = dict[Partition, int]

_EMPTY_BATCH = Batch()
_MAX_FORMER_TOPICS = 10
"""A client never forgets a topic that it has read, so it is replaced once this many are no longer read."""

_MAX_CHUNK_RECORDS = 256
"""The client copies every record that it hands over, so a batch is taken in chunks until it is full."""
_OBSERVE_INTERVAL_S = 0.1

_DEFAULT_WAIT_MS = 100
_MAX_WAIT_MS = 12_500
_SILENCE_S = 4.0
_MAX_READ_GAP_S = 0.2
"""Any longer gap between two reads is caused by the caller, and does not count as the broker's silence."""


class KafkaReader:
    def __init__(
        self, connection: Connection, group: str, *, buffer_bytes: int = 8 << 20, run_bytes: int = 128 << 10
    ) -> None:
        """The reader never joins `group` or commits to it, but the client requires a group id.

        The client's queue and a batch each hold about `buffer_bytes`, and the fetches four times as much.
        A fetch takes up to `run_bytes` of each partition.
        """
        tuning = {
            # By default the client sleeps a second whenever its queue fills, which ruins throughput.
            "fetch.queue.backoff.ms": 5,
            "fetch.wait.max.ms": _DEFAULT_WAIT_MS,
            "fetch.error.backoff.ms": 100,
            "max.partition.fetch.bytes": run_bytes,
            "queued.max.messages.kbytes": buffer_bytes >> 10,
        }
        self._config: dict[str, Any] = connection.config("consumer", tuning) | {
            "group.id": group,
            "group.protocol": "classic",
            "isolation.level": "read_committed",
            "enable.auto.commit": False,
            "enable.auto.offset.store": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "error",
        }
        self._buffer_bytes = buffer_bytes
        self._chunk_records = 1
        self._size = FetchSize(4 * buffer_bytes)
        self._observe_at = 0.0
        self._brokers: int | None = None
        self._wait = FetchWait(int(self._config["fetch.wait.max.ms"]))
        self._client_config = self._wanted_config()
        self._consumer = create_client(Consumer, self._client_config)
        self._next: dict[Partition, int] = {}
        self._topics: set[str] = set()
        self._all_topics_read: set[str] = set()

    def start(self, offsets: Mapping[Partition, int]) -> None:
        self.stop(offsets)
        if offsets:
            self._consumer.incremental_assign([TopicPartition(*at, offset) for at, offset in offsets.items()])
            self._next.update(offsets)
            self._wait.watch(offsets)
            self._look_up_topics()

    def stop(self, partitions: Collection[Partition]) -> None:
        if started := [each for each in partitions if self._next.pop(each, None) is not None]:
            self._consumer.incremental_unassign([TopicPartition(*each) for each in started])
            self._wait.unwatch(started)

    def read(self, limit: int, wait_s: float) -> Batch:
        """Return at most `limit` records, and fewer if they are large."""
        messages, is_full = self._consume(limit, wait_s)
        batch = self._batch_of(messages) if messages else _EMPTY_BATCH
        self._resize_fetches(batch, at_once=is_full)
        if len(messages) < limit and not is_full:
            self._replace_client_if_due()
        return batch

    def close(self) -> None:
        self._consumer.close()

    def _consume(self, limit: int, wait_s: float) -> tuple[list[Message], bool]:
        """Return the next messages, and whether they have filled the buffer."""
        deadline = time.monotonic() + wait_s
        messages: list[Message] = []
        room = self._buffer_bytes
        while room > 0 and (wanted := min(self._chunk_records, limit - len(messages))):
            chunk = self._consumer.consume(wanted, max(0.0, deadline - time.monotonic()))
            if not chunk:
                break
            messages += chunk
            # Measuring every record would cost throughput, so the last one stands for its chunk.
            last_bytes = record_bytes(cast(Record, chunk[-1]))
            room -= last_bytes * len(chunk)
            fitting = 1 + self._buffer_bytes // (1 + last_bytes)
            self._chunk_records = min(fitting, 2 * self._chunk_records, _MAX_CHUNK_RECORDS)
            if len(chunk) < wanted:
                break
        return messages, room <= 0

    def _resize_fetches(self, batch: Batch, *, at_once: bool) -> None:
        size, now = self._size, time.monotonic()
        old_bytes = size.bytes
        if batch.runs and (at_once or now >= self._observe_at):
            self._observe_at = now + _OBSERVE_INTERVAL_S
            # The largest record is the likeliest to be of a kind that expands much.
            lengths = list(map(len, cast(list[Message], batch.records)))
            row = lengths.index(max(lengths))
            partition, start, stop = next(run for run in batch.runs if row < run.stop)
            records = [*batch.records[row:stop], *batch.records[start:row]]
            has_backlog = self._has_backlog(partition)
            brokers = self._count_brokers(partition.topic) if has_backlog else 1
            size.observe(records, brokers, now, has_backlog=has_backlog)
            if has_backlog and size.is_reduced:
                self._wait.excuse_silence()  # One partition fills a small fetch, so the others must wait.
        size.shrink_if_quiet(now)
        if size.bytes != old_bytes and self._wanted_config() != self._client_config:
            log.debug("fetches now take up to %d bytes", size.bytes)
            self._replace_client()

    def _has_backlog(self, partition: Partition) -> bool:
        """Return whether the last fetch saw more unread offsets than one transaction marker."""
        span = self._consumer.get_watermark_offsets(TopicPartition(*partition), cached=True)
        return span is not None and span[1] - self._next[partition] > 1

    def _count_brokers(self, topic: str) -> int:
        """Return how many brokers may answer a fetch at the same time. The cluster is asked only once."""
        if self._brokers is None and len(self._next) > 1:
            self._brokers = len(self._next)
            with suppress(KafkaException):
                self._brokers = len(self._consumer.list_topics(topic, 2).brokers)
        return max(1, min(self._brokers or 1, len(self._next)))

    def _wanted_config(self) -> dict[str, Any]:
        """The user's own properties override the fetch size."""
        config = self._size.properties | self._config | {"fetch.wait.max.ms": self._wait.ms}
        # The client refuses a fetch size below this limit, which does not restrict what a consumer reads.
        return config | {"message.max.bytes": max(1000, min(int(config["fetch.max.bytes"]), 1_000_000))}

    def _look_up_topics(self) -> None:
        known = self._topics
        self._topics = {partition.topic for partition in self._next}
        self._all_topics_read |= self._topics
        for topic in self._topics - known:
            # The client would otherwise look for a new topic's leaders only at its next tick, up to a second
            # from now. Sending the request is enough, so the timeout is short.
            with suppress(KafkaException):
                self._consumer.list_topics(topic, 0.01)

    def _batch_of(self, messages: list[Message]) -> Batch:
        ends: _Offsets = {}
        refused: _Offsets = {}
        if any(map(Message.error, messages)):
            messages = [each for each in messages if not self._handle_event(each, ends, refused)]

        runs = _runs(messages, one_topic=len(self._topics) == 1)
        offsets = np.arange(len(messages), dtype=np.int64)
        for partition, start, stop in runs:
            first, last = cast(int, messages[start].offset()), cast(int, messages[stop - 1].offset())
            if first < self._next.get(partition, first + 1):
                # The client promises this never happens, and counting the records twice would be silent.
                problem = f"the Kafka client delivered offset {first} of {partition} out of order."
                raise TopicFailure(partition.topic, f"{problem} Check its leader.")
            self._next[partition] = last + 1
            if last - first == stop - 1 - start:
                offsets[start:stop] += first - start
            else:
                offsets[start:stop] = [each.offset() or 0 for each in messages[start:stop]]
        # Unlike records, an out-of-range error survives a restart of its partition, and may halt the new one.
        stale = {each: self._next[each] for each, offset in refused.items() if offset < self._next[each]}
        self.start(stale)
        out_of_range = [each for each in refused if each not in stale]
        self._wait.watch({run.partition for run in runs})
        ended = {each: end for each, end in ends.items() if end >= self._next[each] and each not in stale}
        self._next.update(ended)
        self._wait.unwatch([*ended, *out_of_range])
        return Batch(cast(list[Record], messages), offsets, runs, ends, out_of_range)

    def _replace_client_if_due(self) -> None:
        wait = self._wait
        has_former_topics = len(self._all_topics_read) >= len(self._topics) + _MAX_FORMER_TOPICS
        if (silent := wait.overdue(time.monotonic())) and self._has_more(silent):
            wait.lengthen()
            remedy = f"Fetches now wait up to {wait.ms} ms, as tiered storage may need"
            log.info("%s has records but delivers none. %s", silent, remedy)
            self._replace_client()
        elif self._next and (wait.shorten() or has_former_topics):
            self._replace_client()

    def _replace_client(self) -> None:
        """Continue with a new consumer, because a consumer's configuration cannot be changed."""
        self._consumer.close()
        self._client_config = self._wanted_config()
        self._consumer = Consumer(self._client_config)
        offsets = self._next
        self._next, self._topics, self._all_topics_read = {}, set(), set()
        self.start(offsets)

    def _has_more(self, partition: Partition) -> bool:
        """Return whether there are committed records to fetch, from a leader that is up."""
        try:
            span = self._consumer.get_watermark_offsets(TopicPartition(*partition), 1 + self._wait.ms / 1000)
        except KafkaException:
            return False
        return span is not None and self._next[partition] < span[1]

    def _handle_event(self, message: Message, ends: _Offsets, refused: _Offsets) -> bool:
        """Return False for a record. Add an EOF to `ends`, and an out-of-range offset to `refused`."""
        if (error := message.error()) is None:
            return False
        partition = Partition(message.topic() or "", message.partition() or 0)
        if error.code() == KafkaError._PARTITION_EOF:
            if partition in self._next:
                ends[partition] = cast(int, message.offset())
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            if partition in self._next:
                # After a change of leader the client may suspect truncation, from the epoch of an earlier
                # start. Starting again settles it: an offset that is really gone is then refused outright.
                offset = None if "truncation" in error.str() else message.offset()
                refused[partition] = -1 if offset is None else offset
                log.debug("reading %s: %s", partition, error.str())
        elif error.code() == KafkaError._FATAL:  # Such an event does not have its `fatal` flag set.
            raise Failure(f"the Kafka client gave up: {error.str()}")
        elif error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:
            problem = translate(error, Operation.READ, str(partition), partition.topic)
            if not isinstance(problem, TryAgain):
                raise problem
            log.debug("%s", problem)
        return True


def _runs(messages: list[Any], *, one_topic: bool) -> list[PartitionRun]:
    """Split the messages into runs by partition. A fetch keeps a partition's together, so runs are long."""
    runs, start = [], 0
    # Grouping twice by the client's own methods is much faster than once by a Python function.
    for _, same_number in groupby(messages, Message.partition):
        for _, run_messages in [(None, same_number)] if one_topic else groupby(same_number, Message.topic):
            stop, first = start + len(list(run_messages)), messages[start]
            runs.append(PartitionRun(Partition(first.topic(), first.partition()), start, stop))
            start = stop
    return runs


class OnDemandReader:
    """A reader that has a client, with its connections and buffers, only while it has partitions to read."""

    def __init__(self, open_reader: Callable[[], KafkaReader]) -> None:
        self._open_reader = open_reader
        self._reader: KafkaReader | None = None
        self._partitions: set[Partition] = set()

    def start(self, offsets: Mapping[Partition, int]) -> None:
        self._reader = self._reader or self._open_reader()
        self._reader.start(offsets)
        self._partitions.update(offsets)

    def stop(self, partitions: Collection[Partition]) -> None:
        self._partitions.difference_update(partitions)
        if not self._partitions:
            self.close()
        elif self._reader:
            self._reader.stop(partitions)

    def read(self, limit: int, wait_s: float) -> Batch:
        return self._reader.read(limit, wait_s) if self._reader else _EMPTY_BATCH

    def close(self) -> None:
        if reader := self._reader:
            self._reader = None
            reader.close()


class FetchWait:
    """Chooses `fetch.wait.max.ms`, and lengthens it only while a partition has records but delivers none.

    Kafka 3.6 and 3.7 abandon a read from tiered storage when the fetch's wait is over, and answer with no
    records and no error (KAFKA-15776). Always waiting longer would delay every newly started partition.
    Silence is timed only while reads return less than their limit, since a busy reader may lag by itself.
    """

    def __init__(self, initial_ms: int) -> None:
        self.ms = self._initial_ms = initial_ms
        self._idle_s = self._read_at = 0.0
        self._last_delivery_s: dict[Partition, float] = {}
        """When each partition that is not known to be at its end last delivered, on the clock `_idle_s`."""

    def watch(self, partitions: Collection[Partition]) -> None:
        """Expect records or an EOF from these partitions, which have just been started or have delivered."""
        self._last_delivery_s.update(dict.fromkeys(partitions, self._idle_s))

    def unwatch(self, partitions: Collection[Partition]) -> None:
        for partition in partitions:
            self._last_delivery_s.pop(partition, None)

    def excuse_silence(self) -> None:
        self.watch(list(self._last_delivery_s))

    def overdue(self, now: float) -> Partition | None:
        """Return a partition that has been silent too long, only once per silence. Call after short reads."""
        self._idle_s += min(now - self._read_at, _MAX_READ_GAP_S)
        self._read_at = now
        if not self._last_delivery_s or self.ms >= _MAX_WAIT_MS:
            return None
        partition = min(self._last_delivery_s, key=self._last_delivery_s.__getitem__)
        # A fetch reads only one partition from tiered storage, so the others wait their turn.
        if self._idle_s - self._last_delivery_s[partition] < _SILENCE_S + self.ms / 1000 * 2:
            return None
        self.excuse_silence()
        return partition

    def lengthen(self) -> None:
        self.ms = min(max(self.ms, _DEFAULT_WAIT_MS) * 5, _MAX_WAIT_MS)

    def shorten(self) -> bool:
        """Go back to the initial wait if no partition is watched. Return whether the wait changed."""
        if self._last_delivery_s or self.ms == self._initial_ms:
            return False
        self.ms = self._initial_ms
        return True
