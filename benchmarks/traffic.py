"""The input: JSON records, the same on every machine, loaded once and kept."""

import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from confluent_kafka import Producer

from tests.support.kafka import Kafka

START_MS = 1_704_067_200_000
SPAN_MS = 10 * 3_600_000
"""Timestamps rise evenly over ten hours from a midnight, which makes ten windows of an hour."""

REGIONS = 50
CHUNK_BYTES = 10_000_000
_SCATTER = 2_654_435_761
"""A prime, so multiplying by it visits every key once before it visits any twice."""

_ORDER = (
    b'{"id":%d,"user":"user-%06d","region":"region-%02d","status":%d,"amount":%d.%02d,"currency":"EUR",'
    b'"path":"/api/v2/orders/%d","method":"POST","latency_ms":%d,"trace":"%b"}'
)
_TRACE_BYTES = 20


@dataclass(frozen=True, slots=True)
class Traffic:
    records: int
    keys: int
    spread: str
    """How records fall on keys: `zipf` with exponent 1, `uniform` at random, or `even`, in turn."""
    record_bytes: int = 190
    partitions: int = 8
    topics: int = 1
    by_key: bool = True
    """With several topics, whether each key stays in one of them. If not, the records take them in turn."""

    @property
    def topic(self) -> str:
        """The topic's name, or what the names of all the topics start with."""
        several = f"-over-{self.topics}-{'by-key' if self.by_key else 'in-turn'}" * (self.topics > 1)
        return (
            f"bench-{self.records}x{self.record_bytes}-{self.keys}-{self.spread}-{self.partitions}{several}"
        )

    @property
    def topic_names(self) -> list[str]:
        return [f"{self.topic}-{n}" for n in range(self.topics)] if self.topics > 1 else [self.topic]

    def scaled(self, scale: float) -> "Traffic":
        """Scale the number of records. The number of keys scales too, unless they are Zipf-distributed."""
        keys = self.keys if self.spread == "zipf" else max(1, round(self.keys * scale))
        return replace(self, records=max(1, round(self.records * scale)), keys=keys)

    def chunks(self) -> Iterator[tuple[np.ndarray, list[bytes]]]:
        """Yield the records in chunks, each as its keys' numbers and its values."""
        rng = np.random.default_rng(1)
        length = CHUNK_BYTES // self.record_bytes
        for first in range(0, self.records, length):
            ids = np.arange(first, min(first + length, self.records))
            yield self._key_numbers(ids, rng), self._values(ids, rng)

    def _key_numbers(self, ids: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.spread == "even":
            return ids * _SCATTER % self.keys
        if self.spread == "uniform":
            return rng.integers(self.keys, size=len(ids))
        weights = 1 / np.arange(1, self.keys + 1)
        return rng.choice(self.keys, size=len(ids), p=weights / weights.sum())

    def _values(self, ids: np.ndarray, rng: np.random.Generator) -> list[bytes]:
        def between(low: int, high: int) -> list[int]:
            return rng.integers(low, high, size=len(ids)).tolist()

        width = _TRACE_BYTES + self.record_bytes - 190
        traces = np.frombuffer(rng.bytes(len(ids) * width // 2).hex().encode(), f"S{width}").tolist()
        statuses = rng.choice([200, 404, 500], size=len(ids), p=[0.95, 0.04, 0.01]).tolist()
        who = (ids.tolist(), between(0, 10**6), between(0, REGIONS), statuses)
        what = (between(1, 1000), between(0, 100), between(0, 10**6), between(1, 500), traces)
        return [_ORDER % row for row in zip(*who, *what, strict=True)]


def key(number: int) -> bytes:
    return b"tenant-%d" % number


def _producer(kafka: Kafka) -> Producer:
    return kafka.producer(
        {
            "compression.type": "lz4",
            "partitioner": "murmur2_random",
            # This is long enough for batches to fill, so their size does not depend on the machine's speed.
            "linger.ms": 1000,
            "batch.num.messages": 1000,
            "queue.buffering.max.messages": 2_000_000,
            "delivery.report.only.error": True,
        }
    )


def load(kafka: Kafka, traffic: Traffic) -> None:
    """Fill the topics, unless they are already full."""
    topics, existing = traffic.topic_names, kafka.topics()
    if existing.issuperset(topics) and _length(kafka, topics) == traffic.records:
        return
    for topic in topics:
        if topic in existing:
            kafka.delete_topic(topic)
        kafka.create_topic(topic, traffic.partitions)
    started, sent = time.monotonic(), 0
    writer = _producer(kafka)
    produce = writer.produce
    for numbers, values in traffic.chunks():
        places = np.arange(sent, sent + len(values))
        times = START_MS + places * SPAN_MS // traffic.records
        chosen = map(topics.__getitem__, ((numbers if traffic.by_key else places) % len(topics)).tolist())
        for topic, number, value, timestamp in zip(
            chosen, numbers.tolist(), values, times.tolist(), strict=True
        ):
            while True:
                try:
                    produce(topic, value, key(number), -1, None, None, timestamp)
                    break
                except BufferError:
                    writer.poll(0.05)
        sent += len(values)
    writer.flush()
    if (length := _length(kafka, topics)) != traffic.records:
        raise RuntimeError(f"{traffic.topic} holds {length:,} records, not {traffic.records:,}")
    print(f"loaded {traffic.topic} in {time.monotonic() - started:.1f} s", file=sys.stderr)


def _length(kafka: Kafka, topics: list[str]) -> int:
    return sum(sum(kafka.ends(topic).values()) for topic in topics)
