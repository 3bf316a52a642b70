"""Starts the benchmark's broker, which keeps its input topics on disk, and cleans up after each run."""

import fcntl
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks import CACHE
from tests.support.broker import Cluster
from tests.support.kafka import Kafka, unique

RUN_PREFIX = "benchrun"
DATA = CACHE / "kafka"


@contextmanager
def own_broker() -> Iterator[str]:
    """Start the broker, and yield its bootstrap address."""
    with (CACHE / "kafka.lock").open("w") as lock, tempfile.TemporaryDirectory(dir=CACHE) as directory:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SystemExit("Another benchmark has the broker. Wait for it, or use --bootstrap.") from None
        properties = {
            "log.dirs": DATA,
            "log.cleaner.backoff.ms": 15_000,
            # Deleted topics leave the disk and the page cache before the next run, not a minute into it.
            "log.segment.delete.delay.ms": 500,
            "log.initial.task.delay.ms": 500,
        }
        same_cluster = ["--cluster-id=a3Jlc2Vydm9pci1iZW5jaA", "--ignore-formatted"]
        jvm = ["-Xms1g", "-Xmx1g", "-XX:+UseParallelGC"]
        with Cluster(Path(directory), properties=properties, format_args=same_cluster, jvm=jvm) as cluster:
            try:
                # An interrupted benchmark may have left topics behind.
                _delete_topics(Kafka(cluster.bootstrap), RUN_PREFIX)
                yield cluster.bootstrap
            finally:
                # Stop the broker cleanly. If it were killed, its next start would check every segment.
                cluster.brokers[0].stop()


def warm(topic: str) -> None:
    """Bring a topic of our own broker into the page cache, or its first reader would be timed on the disk."""
    for segment in DATA.glob(f"{topic}-*/*.log"):
        with segment.open("rb", buffering=0) as file:
            while file.read(1 << 20):
                pass


@contextmanager
def trial(kafka: Kafka) -> Iterator[tuple[str, Path]]:
    """Yield a new sampler name and directory. Afterwards, delete the directory and the name's topics."""
    name = unique(RUN_PREFIX)
    try:
        with tempfile.TemporaryDirectory(dir=CACHE) as directory:
            yield name, Path(directory)
    finally:
        _delete_topics(kafka, name)


def _delete_topics(kafka: Kafka, containing: str) -> None:
    if topics := [topic for topic in kafka.topics() if containing in topic]:
        for deleted in kafka.admin.delete_topics(topics).values():
            deleted.result()
