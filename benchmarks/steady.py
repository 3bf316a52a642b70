"""Measures the bytes that a long-running sampler writes to the brokers for each byte that it reads."""

import time
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import islice
from typing import NamedTuple

import numpy as np

from benchmarks import traffic
from benchmarks.broker import trial
from benchmarks.disk import Growth
from benchmarks.meter import PATIENCE_S, Figures
from tests.support.kafka import Kafka
from tests.support.process import Replica, kreservoir

BACKLOG = 2_000_000
RATE = 1000
SECONDS = 300
PARTITIONS = 8
WRITTEN = ("shuffle", "state", "positions", "samples")

_TICK_S = 0.01
_EVENT = b'{"id":%d,"status":%d,"ms":%d,"method":"GET","path":"/api/orders/%d"}'


class Variant(NamedTuple):
    keys: int
    flags: tuple[str, ...] = ()


VARIANTS = {
    "default": Variant(1000),
    "refresh": Variant(1000, ("--refresh", "10m")),
    "100k": Variant(100_000),
    "100k-refresh": Variant(100_000, ("--refresh", "10m")),
}


def measure(kafka: Kafka, chosen: Collection[str], backlog: int, seconds: float) -> Figures:
    """Sample a backlog, restart, and watch the disk under an even load. The variants run side by side."""
    with trial(kafka) as (name, directory), ExitStack() as stack:
        inputs = {keys: f"{name}-input-{keys}" for keys in {VARIANTS[each].keys for each in chosen}}
        sources = {topic: _events(keys) for keys, topic in inputs.items()}
        for topic in sources:
            kafka.create_topic(topic, PARTITIONS)
        _send(kafka, sources, backlog, per_tick=10_000, tick_s=0)

        def flags(variant: str) -> list[str]:
            keys, options = VARIANTS[variant]
            return ["-b", kafka.bootstrap, "--name", f"{name}-{variant}", "--topic", inputs[keys], *options]

        for variant in chosen:
            kreservoir("run", "-e", "--listen", "127.0.0.1:0", *flags(variant), timeout_s=PATIENCE_S)
        replicas = {each: stack.enter_context(Replica(*flags(each), directory=directory)) for each in chosen}
        for replica in replicas.values():
            replica.wait_until_ready()

        growth = Growth(kafka, [*sources, *(f"{name}-{each}.{part}" for each in chosen for part in WRITTEN)])
        records = round(RATE * seconds)
        pool = stack.enter_context(ThreadPoolExecutor(1))
        sending = pool.submit(_send, kafka, sources, records, round(RATE * _TICK_S), _TICK_S)
        # The last records cause writes after the load has ended, and those writes must be counted too.
        while not sending.done() or any(
            replica.metric("reservoir_seen_records") < backlog + records for replica in replicas.values()
        ):
            if sending.done():
                sending.result()
            time.sleep(1)
            growth.look()
        growth.look()

        figures = {"seconds": seconds}
        for variant, replica in replicas.items():
            written = {part: growth.appended[f"{name}-{variant}.{part}"] for part in WRITTEN}
            taken = written | {
                "input": growth.appended[inputs[VARIANTS[variant].keys]],
                "resident": replica.metric("process_resident_memory_bytes"),
            }
            figures |= {f"{variant}/{part}_bytes": size for part, size in taken.items()}
        return figures


def _events(keys: int) -> Iterator[tuple[bytes, bytes]]:
    """Yield an endless stream of Zipf-distributed keys, with values of about 75 bytes."""
    rng, weights, length = np.random.default_rng(1), 1 / np.arange(1, keys + 1), 10_000
    for first in range(0, 10**12, length):
        numbers = rng.choice(keys, size=length, p=weights / weights.sum()).tolist()
        statuses = rng.choice([200, 404, 500], size=length, p=[0.95, 0.04, 0.01]).tolist()
        drawn = (rng.integers(1, most, size=length).tolist() for most in (500, 10**5))
        rows = zip(range(first, first + length), statuses, *drawn, strict=True)
        yield from zip(map(traffic.key, numbers), (_EVENT % row for row in rows), strict=True)


def _send(
    kafka: Kafka,
    sources: dict[str, Iterator[tuple[bytes, bytes]]],
    records: int,
    per_tick: int,
    tick_s: float,
) -> None:
    """Send `records` records to each topic, `per_tick` of them every `tick_s` seconds."""
    options = {"compression.type": "lz4", "linger.ms": 100, "partitioner": "murmur2_random"}
    producer = kafka.producer(options | {"delivery.report.only.error": True})
    started = time.monotonic()
    for tick, first in enumerate(range(0, records, per_tick), 1):
        for topic, events in sources.items():
            for key, value in islice(events, min(per_tick, records - first)):
                producer.produce(topic, value, key)
        while len(producer) > 50_000:
            producer.poll(0.01)
        time.sleep(max(0.0, started + tick * tick_s - time.monotonic()))
    if producer.flush(60):
        raise RuntimeError("the broker did not take the input")
