"""Reading committed records in batches, from offsets that we choose.

The consumer joins no group, so no rebalance runs inside `read`, and it can be left unread for any length of
time. Nothing is ever paused or sought.

Kafka 3.6 and 3.7 give up a read from tiered storage when the fetch's wait is over, and answer with nothing
and no error (KAFKA-15776). A long wait throughout would delay every partition that is newly started.
"""

import logging
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from itertools import groupby
from typing import Any, cast

import numpy as np
from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from kreservoir.core.errors import Failure, TryAgain
from kreservoir.core.records import Batch, Partition, PartitionRun, Record
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.errors import Operation, translate

log = logging.getLogger(__name__)

_NOTHING = Batch()
_LOOKUP_S = 0.01
_WAIT = "fetch.wait.max.ms"
_FORMER_TOPICS = 10
"""A client never forgets a topic that it has read, so it is replaced once this many are no longer read."""

USUAL_MS = 100
_LONGEST_MS = 12_500
_FACTOR = 5
_SILENCE_S = 4.0
_PAUSE_S = 0.2
"""A longer gap between two reads is the caller's doing."""


class KafkaReader:
    def __init__(self, connection: Connection, group: str, *, buffer_bytes: int = 8 << 20) -> None:
        """`group` is never joined and gets no offsets, but the client insists on one."""
        tuning = {
            # The default second of sleep whenever the queue fills would cost most of the throughput.
            "fetch.queue.backoff.ms": 5,
            _WAIT: USUAL_MS,
            "fetch.error.backoff.ms": 100,
            "max.partition.fetch.bytes": 128 << 10,
            "fetch.max.bytes": 1 << 20,
            "queued.min.messages": 20_000,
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
        self._consumer = Consumer(self._config)
        self._wait = FetchWait(int(self._config[_WAIT]))
        self._next: dict[Partition, int] = {}
        self._topics: set[str] = set()
        self._topics_ever: set[str] = set()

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
        messages = self._consumer.consume(limit, wait_s)
        batch = self._batch_of(messages) if messages else _NOTHING
        if len(messages) < limit:
            self._renew_if_due()
        return batch

    def close(self) -> None:
        self._consumer.close()

    def _look_up_topics(self) -> None:
        known, self._topics = self._topics, {partition.topic for partition in self._next}
        self._topics_ever |= self._topics
        for topic in self._topics - known:
            # Unasked, the client looks for a new topic's leaders only at its next tick, up to a second away.
            # It is enough to have asked.
            with suppress(KafkaException):
                self._consumer.list_topics(topic, _LOOKUP_S)

    def _batch_of(self, messages: list[Message]) -> Batch:
        ends: dict[Partition, int] = {}
        refused: dict[Partition, int] = {}
        if any(map(Message.error, messages)):
            messages = [each for each in messages if not self._is_event(each, ends, refused)]

        runs, offsets = [], np.arange(len(messages), dtype=np.int64)
        for run in _runs(messages, one_topic=len(self._topics) == 1):
            partition, start, stop = run
            first, last = cast(int, messages[start].offset()), cast(int, messages[stop - 1].offset())
            if first < self._next.get(partition, first + 1):
                # The client promises this never happens, and counting the records twice would be silent.
                raise Failure(f"the Kafka client delivered offset {first} of {partition} out of turn")
            self._next[partition] = last + 1
            if last - first == stop - 1 - start:
                offsets[start:stop] += first - start
            else:
                offsets[start:stop] = [each.offset() or 0 for each in messages[start:stop]]
            runs.append(run)
        # Unlike records, a refusal outlives the start that caused it, and may have halted the next one.
        stale = {each: self._next[each] for each, offset in refused.items() if offset < self._next[each]}
        self.start(stale)
        out_of_range = [each for each in refused if each not in stale]
        self._wait.watch({run.partition for run in runs})
        ended = {each: end for each, end in ends.items() if end >= self._next[each] and each not in stale}
        self._next.update(ended)
        self._wait.unwatch([*ended, *out_of_range])
        return Batch(cast(list[Record], messages), offsets, runs, ends, out_of_range)

    def _renew_if_due(self) -> None:
        if (silent := self._wait.overdue(time.monotonic())) and self._has_more(silent):
            self._wait.lengthen()
            log.info(
                "%s has records but delivers none. Fetches now wait up to %d ms, as tiered storage may need",
                silent,
                self._wait.ms,
            )
            self._renew()
        elif self._next and (
            self._wait.shorten() or len(self._topics_ever) >= len(self._topics) + _FORMER_TOPICS
        ):
            self._renew()

    def _renew(self) -> None:
        """Go on with a new client, since the settings of one are fixed."""
        self._consumer.close()
        self._consumer = Consumer(self._config | {_WAIT: self._wait.ms})
        offsets, self._next, self._topics, self._topics_ever = self._next, {}, set(), set()
        self.start(offsets)

    def _has_more(self, partition: Partition) -> bool:
        """Not if its leader is away, or if an open transaction is in the way: a longer wait mends neither."""
        try:
            span = self._consumer.get_watermark_offsets(TopicPartition(*partition), 1 + self._wait.ms / 1000)
        except KafkaException:
            return False
        return span is not None and self._next[partition] < span[1]

    def _is_event(self, message: Message, ends: dict[Partition, int], refused: dict[Partition, int]) -> bool:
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
    """A fetch delivers each partition's records together, so a batch is a few long runs."""
    runs, start = [], 0
    for _, alike in groupby(messages, Message.partition if one_topic else _place):
        stop = start + len(list(alike))
        runs.append(PartitionRun(Partition(*_place(messages[start])), start, stop))
        start = stop
    return runs


def _place(message: Any) -> tuple[str, int]:
    return message.topic(), message.partition()


class FetchWait:
    """Silence is measured only while reads come back short: a busy reader has not got round to everyone."""

    def __init__(self, usual_ms: int) -> None:
        self.ms = self._usual_ms = usual_ms
        self._idle_s = self._read_at = 0.0
        self._heard_at: dict[Partition, float] = {}
        """Of the partitions that are not known to be at their end, on the clock `_idle_s`."""

    def watch(self, partitions: Collection[Partition]) -> None:
        """They were started or have delivered, so either records or their end must follow."""
        self._heard_at.update(dict.fromkeys(partitions, self._idle_s))

    def unwatch(self, partitions: Collection[Partition]) -> None:
        for partition in partitions:
            self._heard_at.pop(partition, None)

    def overdue(self, now: float) -> Partition | None:
        """Call it after a short read. It names the longest silent partition, once in each long silence."""
        self._idle_s += min(now - self._read_at, _PAUSE_S)
        self._read_at = now
        if not self._heard_at or self.ms >= _LONGEST_MS:
            return None
        partition = min(self._heard_at, key=self._heard_at.__getitem__)
        # A fetch reads only one partition from tiered storage, so the others wait their turn.
        if self._idle_s - self._heard_at[partition] < _SILENCE_S + self.ms / 1000 * 2:
            return None
        self.watch(list(self._heard_at))
        return partition

    def lengthen(self) -> None:
        self.ms = min(max(self.ms, USUAL_MS) * _FACTOR, _LONGEST_MS)

    def shorten(self) -> bool:
        """Go back to the usual wait if nothing more is expected, and say whether that is a change."""
        if self._heard_at or self.ms == self._usual_ms:
            return False
        self.ms = self._usual_ms
        return True
