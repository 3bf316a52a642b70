"""Declares every Prometheus metric of a replica.

Nothing is counted here. The stages keep plain numbers in `Stats`, and a scrape reads them, so the hot
loop pays nothing for metrics, and a counter is exported even before it has counted anything.
"""

import base64
import hashlib
import platform
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Any, Literal, get_args

from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from kreservoir.core.records import Key
from kreservoir.stages.stats import SamplerState, SamplerStats, StageStats, Stats

NAMESPACE = "kreservoir"
MAX_LABEL_CHARS = 120
"""Labels are truncated to this length. A key may be 4 KiB, and Prometheus keeps every label in its index."""

_OF_STORED_STATE = ("reservoirs", "reservoir_seen_records")
"""The only metrics of a sampler that has left the deployment's file, apart from `sampler_state`."""

Series = Mapping[tuple[str, ...], float]
"""A metric's values, keyed by the values of its labels."""


@dataclass(frozen=True, slots=True)
class MetricSpec:
    """One metric. `read` runs on the HTTP thread, so it must copy whatever the main loop changes in place."""

    name: str
    labels: tuple[str, ...]
    read: Callable[[Any], Series]
    """This is given a `SamplerStats` if the metric is `of_sampler`, and otherwise the `ReplicaMetrics`."""
    help_text: str
    of_sampler: bool = False
    """In a deployment, such a metric also has the label `sampler`. For a plain sampler it does not."""

    @property
    def kind(self) -> Literal["counter", "gauge"]:
        return "counter" if self.name.endswith("_total") else "gauge"


@dataclass(frozen=True, slots=True, eq=False)
class ReplicaMetrics(Collector):
    stats: Stats
    memory_bytes: int
    erase_within_s: float

    def collect(self) -> Iterator[Metric]:
        samplers = self.stats.samplers
        is_deployment = any("/" in name for name in samplers)
        for metric in METRICS:
            kind = CounterMetricFamily if metric.kind == "counter" else GaugeMetricFamily
            is_labelled = metric.of_sampler and is_deployment
            label_names = ("sampler",) * is_labelled + metric.labels
            family = kind(f"{NAMESPACE}_{metric.name}", metric.help_text, labels=label_names)
            sources: Mapping[str, object] = {"": self}
            if metric.of_sampler:
                is_of_state = metric.name in _OF_STORED_STATE
                sources = {
                    name: each for name, each in samplers.items() if is_of_state or not each.is_removed
                }
            for name, source in sources.items():
                for labels, value in metric.read(source).items():
                    family.add_metric((name,) * is_labelled + labels, value)
            yield family


def registry_of(replica: ReplicaMetrics) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(replica)
    ProcessCollector(namespace=NAMESPACE, registry=registry)
    return registry


def key_labels(key: Key) -> tuple[str, str]:
    """Return a short, printable label for the key, and the label's encoding. No two keys share both."""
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


def _of_process(name: str, read: Callable[[Stats], float], meaning: str) -> MetricSpec:
    return MetricSpec(name, (), lambda replica: {(): read(replica.stats)}, meaning)


def _of_sampler(name: str, read: Callable[[SamplerStats], float], meaning: str) -> MetricSpec:
    return MetricSpec(name, (), lambda stats: {(): read(stats)}, meaning, of_sampler=True)


def _by_label(
    label: str, name: str, read: Callable[[SamplerStats], Mapping[str, float]], meaning: str
) -> MetricSpec:
    return MetricSpec(name, (label,), lambda stats: _series_of(read(stats)), meaning, of_sampler=True)


def _by_stage(name: str, read: Callable[[StageStats], float], meaning: str) -> MetricSpec:
    def series(replica: ReplicaMetrics) -> Series:
        return {("scan",): read(replica.stats.scan), ("merge",): read(replica.stats.merge)}

    return MetricSpec(name, ("stage",), series, meaning)


def _series_of(counts: Mapping[str, float]) -> Series:
    return {(label,): count for label, count in dict(counts).items()}


def _lag(stats: SamplerStats) -> Series:
    return {(topic, str(number)): lag for (topic, number), lag in stats.lag.items()}


def _stalled(stats: SamplerStats) -> Series:
    stalled = set(stats.stalled)
    return {(topic, str(number)): (topic, number) in stalled for topic, number in stats.lag}


def _top_keys(stats: SamplerStats) -> Series:
    return {key_labels(key): seen for key, seen in stats.top_keys}


def _states(replica: ReplicaMetrics) -> Series:
    current = {name: stats.state for name, stats in replica.stats.samplers.items()}
    return {(name, state): state == current[name] for name in current for state in get_args(SamplerState)}


def _erasure_bound(replica: ReplicaMetrics) -> Series:
    return {} if (seconds := replica.stats.erasure_bound_s) is None else {(): seconds}


@cache
def _build_info(_: ReplicaMetrics) -> Series:
    return {(version("kreservoir"), platform.python_version(), version("confluent-kafka")): 1}


# fmt: off
METRICS = (
    # Input
    MetricSpec("sampler_state", ("sampler", "state"), _states,
        "1 for a sampler's state on this replica: running, paused, or removed from the deployment's file."),
    _by_label("topic", "records_consumed_total", lambda s: s.consumed,
        "Input records read, counted when their transaction commits."),
    _by_label("reason", "records_skipped_total", lambda s: s.skipped,
        "Uncounted records, by reason: filtered, late, no_time, future, bad_weight or forgotten."),
    _by_label("topic", "future_records_total", lambda s: s.future,
        "Counted records whose time was more than an hour ahead, with --window or --half-life."),
    _by_label("cause", "payloads_unreadable_total", lambda s: s.unreadable,
        "Keys and values from which a needed field could not be read. The records are still sampled."),
    _by_label("mask", "mask_misses_total", lambda s: s.mask_misses,
        "Sampled records that lacked the field that a mask names. Masks that end in ? are not counted."),
    _by_label("topic", "offsets_lost_total", lambda s: s.lost,
        "Input offsets that were deleted before they could be read."),
    _by_label("topic", "partitions_restarted_total", lambda s: s.restarted,
        "Input partitions whose offsets started again, because of a re-created topic or lost records."),
    _by_label("topic", "topic_paused", lambda s: s.paused,
        "1 while an input topic is missing or cannot be read, and the others go on without it."),
    MetricSpec("consumer_lag_records", ("topic", "partition"), _lag,
        "Offsets not yet read, for each input partition assigned to this replica.", of_sampler=True),
    MetricSpec("partition_stalled", ("topic", "partition"), _stalled,
        "1 while an input partition assigned to this replica has lag but delivers no records.",
        of_sampler=True),
    _of_sampler("backlog_records", lambda s: sum(s.lag.values()),
        "Offsets not yet read, summed over this replica's input partitions; 0 when it has none."),
    _of_sampler("shuffled_bytes_total", lambda s: s.shuffled_bytes,
        "Bytes that scan sent to merge through the shuffle topic."),
    _of_sampler("scan_held_back", lambda s: s.waiting_for_merge,
        "1 while scan waits for merge to catch up."),

    # Output
    _of_sampler("snapshots_published_total", lambda s: s.snapshots,
        "Snapshots committed to the output topic."),
    MetricSpec("written_bytes_total", ("topic",), lambda replica: _series_of(replica.stats.written_bytes),
        "Bytes of keys, values and headers committed to each of the sampler's topics, before compression."),
    _of_sampler("last_snapshot_timestamp_seconds", lambda s: s.last_snapshot_at,
        "When this replica last published a snapshot; 0 if it has published none."),
    _of_sampler("oldest_unpublished_timestamp_seconds", lambda s: s.unpublished_since_at,
        "When the oldest unpublished change reached this replica; 0 when everything is published."),
    _of_sampler("watermark_timestamp_seconds", lambda s: s.watermark_at,
        "The lowest event-time watermark among this replica's shards; 0 if there is none or no --window."),
    _of_sampler("records_written_total", lambda s: s.records_written,
        "Sampled records written to --records-topic."),
    _of_sampler("records_left_out_total", lambda s: s.records_left_out,
        "Sampled records left out of --records-topic because their exact bytes are not kept or do not fit."),
    _by_label("limit", "limits_reached_total", lambda s: s.limits.counts,
        "Samples cut to fit a limit: reservoir_size, record_size, offsets_size, key_size or mask_work."),

    # State
    _of_sampler("reservoirs", lambda s: s.reservoirs,
        "Reservoirs in this replica's shards: one for each key, or each key and open window."),
    _of_sampler("reservoir_seen_records", lambda s: s.merged,
        "Records counted in this replica's reservoirs, whether or not they were sampled."),
    _of_sampler("reservoirs_expired_total", lambda s: s.expired,
        "Reservoirs that --expire has dropped."),
    MetricSpec("top_key_seen_records", ("key", "encoding"), _top_keys,
        "Records counted for each of this replica's --top-keys busiest keys, in its busiest open window.",
        of_sampler=True),
    _of_process("store_bytes", lambda s: s.store_bytes,
        "Size of the local store on disk."),
    _of_process("restoring_shards", lambda s: s.restoring,
        "Shards now being restored from the state topic."),
    _of_process("restores_total", lambda s: s.restores,
        "Shard restores finished."),
    _of_process("restore_seconds_total", lambda s: s.restore_seconds,
        "Time spent restoring shards."),
    _of_process("restored_bytes_total", lambda s: s.restored_bytes,
        "Bytes read from the state topic by finished restores."),
    MetricSpec("erasure_bound_seconds", (), _erasure_bound,
        "How long erased records can stay in the sampler's topics, by their settings; +Inf if unbounded."),

    # Groups and transactions
    _of_process("brokers_reachable", lambda s: s.connected,
        "1 if the brokers answered this replica's last check."),
    _of_sampler("schema_registry_down", lambda s: bool(s.registry_problem),
        "1 while scan waits for the schema registry to answer."),
    _by_stage("stage_ready", lambda s: s.ready,
        "1 when the stage has joined its consumer group and restored everything assigned to it."),
    _by_stage("stage_stuck", lambda s: bool(s.stuck),
        "1 when the stage has had work but made no progress for five minutes, and /healthz fails."),
    _by_stage("assigned_partitions", lambda s: s.assigned,
        "Input partitions (scan) or shards (merge) assigned to this replica."),
    _by_stage("rebalances_total", lambda s: s.rebalances,
        "Assignments received from the stage's consumer group."),
    _by_stage("commits_total", lambda s: s.commits,
        "Transactions committed."),
    _by_stage("aborts_total", lambda s: s.aborts,
        "Transactions aborted. Their work is done again, and counted once."),
    _by_stage("commit_seconds_total", lambda s: s.commit_seconds,
        "Time spent committing transactions."),
    _by_stage("throttled_seconds_total", lambda s: s.throttled_seconds,
        "Time for which the brokers throttled the stage's producer because it exceeded a quota."),
    _by_stage("last_commit_timestamp_seconds", lambda s: s.last_commit_at,
        "When the stage last committed a transaction; 0 if it has committed none."),

    # The process
    _of_process("clock_skew_seconds", lambda s: s.clock_skew_seconds,
        "How far this host's wall clock is ahead of the time that the replica goes by; negative if behind."),
    _of_sampler("interval_seconds", lambda s: s.interval_s,
        "The value of --interval that this replica runs with."),
    MetricSpec("erase_within_seconds", (), lambda replica: {(): replica.erase_within_s},
        "The value of --erase-within that this replica runs with."),
    MetricSpec("memory_budget_bytes", (), lambda replica: {(): replica.memory_bytes},
        "The value of --memory that this replica runs with."),
    MetricSpec("build_info", ("version", "python", "confluent_kafka"), _build_info,
        "Always 1; its labels give the versions in use."),
)
# fmt: on
