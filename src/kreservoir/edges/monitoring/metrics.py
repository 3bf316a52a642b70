"""Every metric, declared once.

Nothing is counted here. The stages keep plain numbers in `Stats`, and a scrape reads them, so the hot
loop pays nothing for being watched and every series exists from start-up.
"""

import base64
import hashlib
import platform
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Literal

from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from kreservoir.core.records import Key
from kreservoir.stages.stats import StageStats, Stats

NAMESPACE = "kreservoir"
MAX_LABEL_CHARS = 120
"""A key may be 4 KiB, and Prometheus keeps every label in its index."""

Series = Mapping[tuple[str, ...], float]
"""Values by their labels' values."""


@dataclass(frozen=True, slots=True)
class MetricSpec:
    """`read` runs on the HTTP thread, so it copies whatever the main loop changes in place."""

    name: str
    labels: tuple[str, ...]
    read: Callable[["ReplicaMetrics"], Series]
    meaning: str

    @property
    def kind(self) -> Literal["counter", "gauge"]:
        return "counter" if self.name.endswith("_total") else "gauge"


@dataclass(frozen=True, slots=True, eq=False)
class ReplicaMetrics(Collector):
    """What a scrape can see of this process."""

    stats: Stats
    interval_s: float
    memory_bytes: int

    def collect(self) -> Iterator[Metric]:
        for metric in METRICS:
            kind = CounterMetricFamily if metric.kind == "counter" else GaugeMetricFamily
            family = kind(f"{NAMESPACE}_{metric.name}", metric.meaning, labels=metric.labels)
            for labels, value in metric.read(self).items():
                family.add_metric(labels, value)
            yield family


def registry_of(replica: ReplicaMetrics) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(replica)
    ProcessCollector(namespace=NAMESPACE, registry=registry)
    return registry


def key_labels(key: Key) -> tuple[str, str]:
    """A short, printable label and its encoding. No two keys share both."""
    if key is None:
        return "null", "null"
    try:
        label, encoding = key.decode(), "text"
        readable = label.isprintable()
    except UnicodeDecodeError:
        readable = False
    if not readable:
        label, encoding = base64.b64encode(key).decode(), "base64"
    if len(label) > MAX_LABEL_CHARS:
        label = f"{label[:MAX_LABEL_CHARS]}...{hashlib.sha256(key).hexdigest()[:16]}"
    return label, encoding


def _one(name: str, read: Callable[[Stats], float], meaning: str) -> MetricSpec:
    return MetricSpec(name, (), lambda replica: {(): read(replica.stats)}, meaning)


def _by(label: str, name: str, read: Callable[[Stats], Counter[str]], meaning: str) -> MetricSpec:
    def series(replica: ReplicaMetrics) -> Series:
        return {(value,): count for value, count in dict(read(replica.stats)).items()}

    return MetricSpec(name, (label,), series, meaning)


def _by_stage(name: str, read: Callable[[StageStats], float], meaning: str) -> MetricSpec:
    def series(replica: ReplicaMetrics) -> Series:
        return {("scan",): read(replica.stats.scan), ("merge",): read(replica.stats.merge)}

    return MetricSpec(name, ("stage",), series, meaning)


def _lag(replica: ReplicaMetrics) -> Series:
    return {(topic, str(number)): lag for (topic, number), lag in replica.stats.lag.items()}


def _stalled(replica: ReplicaMetrics) -> Series:
    stalled = set(replica.stats.stalled)
    return {(each.topic, str(each.number)): each in stalled for each in replica.stats.lag}


def _top_keys(replica: ReplicaMetrics) -> Series:
    return {key_labels(key): seen for key, seen in replica.stats.top_keys}


@cache
def _build(_: ReplicaMetrics) -> Series:
    return {(version("kreservoir"), platform.python_version(), version("confluent-kafka")): 1}


# fmt: off
METRICS = (
    # Input
    _by("topic", "records_consumed_total", lambda s: s.consumed,
        "Input records read, counted when their transaction commits."),
    _by("reason", "records_skipped_total", lambda s: s.skipped,
        "Records left out of the samples: filtered, late, no_time, bad_weight or forgotten."),
    _by("cause", "payloads_unreadable_total", lambda s: s.unreadable,
        "Keys and values that a source needed but could not read. Their records are still sampled."),
    _by("mask", "mask_misses_total", lambda s: s.mask_misses,
        "Records that entered a sample without the field that a mask names. Optional paths are not counted."),
    _by("topic", "offsets_lost_total", lambda s: s.lost,
        "Input offsets that were deleted before they could be read."),
    MetricSpec("consumer_lag_records", ("topic", "partition"), _lag,
        "Offsets not yet read, for each input partition assigned to this replica."),
    MetricSpec("partition_stalled", ("topic", "partition"), _stalled,
        "1 while an input partition assigned to this replica has lag and yet delivers nothing."),
    _one("backlog_records", lambda s: sum(s.lag.values()),
        "Offsets not yet read, summed over this replica's input partitions; 0 when it has none."),
    _one("shuffled_bytes_total", lambda s: s.shuffled_bytes,
        "Bytes that scan sent to merge through the shuffle topic."),
    _one("scan_held_back", lambda s: s.waiting_for_merge,
        "1 while scan waits for merge to catch up."),

    # Output
    _one("snapshots_published_total", lambda s: s.snapshots,
        "Snapshots committed to the output topic."),
    _by("topic", "written_bytes_total", lambda s: s.written_bytes,
        "Bytes of keys, values and headers committed to each of the sampler's topics, before compression."),
    _one("last_snapshot_timestamp_seconds", lambda s: s.last_snapshot_at,
        "When this replica last published a snapshot; 0 before its first."),
    _one("oldest_unpublished_timestamp_seconds", lambda s: s.unpublished_since_at,
        "When the oldest change still to be published reached this replica; 0 when there is none."),
    _one("watermark_timestamp_seconds", lambda s: s.watermark_at,
        "The lowest watermark among this replica's shards; 0 when there is none, as without windows."),
    _one("records_written_total", lambda s: s.records_written,
        "Sampled records written to --records-topic."),
    _one("records_left_out_total", lambda s: s.records_left_out,
        "Sampled records left out of --records-topic because they were cut or withheld."),

    # State
    _one("reservoirs", lambda s: s.reservoirs,
        "Reservoirs in this replica's shards: one for each key, or each key and open window."),
    _one("reservoir_seen_records", lambda s: s.merged,
        "Records counted in those reservoirs."),
    _one("reservoirs_expired_total", lambda s: s.expired,
        "Reservoirs that --expire has dropped."),
    MetricSpec("top_key_seen_records", ("key", "encoding"), _top_keys,
        "Records counted for this replica's --top-keys busiest keys, each in its fullest open window."),
    _one("store_bytes", lambda s: s.store_bytes,
        "Size of the local store on disk."),
    _one("restoring_shards", lambda s: s.restoring,
        "Shards now being restored from the state topic."),
    _one("restores_total", lambda s: s.restores,
        "Shard restores finished."),
    _one("restore_seconds_total", lambda s: s.restore_seconds,
        "Time spent restoring shards."),
    _one("restored_bytes_total", lambda s: s.restored_bytes,
        "Bytes read from the state topic by finished restores."),

    # Groups and transactions
    _one("brokers_reachable", lambda s: s.connected,
        "1 if the brokers answered when last asked."),
    _one("schema_registry_down", lambda s: s.registry_down,
        "1 while scan waits for the schema registry to answer."),
    _by_stage("stage_ready", lambda s: s.ready,
        "1 when the stage is in its group and has restored all it was assigned."),
    _by_stage("assigned_partitions", lambda s: s.assigned,
        "Input partitions (scan) or shards (merge) assigned to this replica."),
    _by_stage("rebalances_total", lambda s: s.rebalances,
        "Assignments received from the stage's group."),
    _by_stage("commits_total", lambda s: s.commits,
        "Transactions committed."),
    _by_stage("aborts_total", lambda s: s.aborts,
        "Transactions aborted. Their work is done again, and counted once."),
    _by_stage("commit_seconds_total", lambda s: s.commit_seconds,
        "Time spent committing transactions."),
    _by_stage("throttled_seconds_total", lambda s: s.throttled_seconds,
        "Time for which the brokers made the stage's producer wait, because it was over a quota."),
    _by_stage("last_commit_timestamp_seconds", lambda s: s.last_commit_at,
        "When the stage last committed; 0 before its first."),

    # The process
    MetricSpec("interval_seconds", (), lambda replica: {(): replica.interval_s},
        "The --interval in force."),
    MetricSpec("memory_budget_bytes", (), lambda replica: {(): replica.memory_bytes},
        "The --memory in force."),
    MetricSpec("build_info", ("version", "python", "confluent_kafka"), _build,
        "Always 1; its labels give the versions in use."),
)
# fmt: on
