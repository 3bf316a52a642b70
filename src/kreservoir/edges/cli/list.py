"""`kreservoir list`: print the samplers on a cluster, with the settings and the progress of each."""

import logging
import shlex
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from kreservoir.core.errors import KreservoirError
from kreservoir.core.formats.snapshot_encoder import key_prefix
from kreservoir.core.sampler import Definition, Names
from kreservoir.core.units import format_duration
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.admin import groups
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import log_ranges, read_positions, read_ranges
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.sampler_names import samplers_named
from kreservoir.edges.service import samplers
from kreservoir.edges.text.destination import text_format
from kreservoir.edges.text.output import print_rows
from kreservoir.edges.text.table import Table, TableColumn, age_label
from kreservoir.stages.ports import Topics, partitions_of, was_recreated
from kreservoir.stages.positions import Positions
from kreservoir.stages.scan.topic_patterns import samplers_among

log = logging.getLogger(__name__)

T = TypeVar("T")

_LOOK_BACK_OFFSETS = (8, 256, 8192)
"""How many offsets to search back for the last snapshot, in turn. Other samplers may share the topic."""


class _SamplerRow(NamedTuple):
    """A field is None if the principal may not read it, or if it does not exist yet."""

    name: str
    inputs: list[str] | None = None
    definition: Definition | None = None
    output_topic: str | None = None
    replicas: int | None = None
    lag: int | None = None
    last_snapshot_at: int | None = None
    format_version: int | None = None
    state: str | None = None
    """`running`, `paused`, `stopped`, or `removed` from its deployment's file."""
    reason: str | None = None
    """Why the sampler is paused."""


def main(settings: Settings) -> int:
    format = text_format(settings.format)
    cluster = KafkaCluster(settings.connection)
    names = with_retries(lambda: samplers_among(cluster.topic_names()))
    if settings.origins.get("name") == "--name":  # A name in a variable or file is meant for other commands.
        if settings.names.deployment not in names:
            raise samplers.unknown_sampler(settings.name, cluster)
        names = [settings.name]
    if not names:
        log.warning("there is no sampler here that this principal may see; `kreservoir run` starts one")
    rows = [row for name in names for row in _describe(name, cluster)]
    if format != "table":
        print_rows(_SamplerRow._fields, [_export_cells(row, format) for row in rows], format)
    elif rows:
        titles = ("replicas", "lag", "last snapshot", "format")
        numbers = [TableColumn(title, numeric=True) for title in titles]
        columns = [TableColumn("name"), TableColumn("state"), TableColumn("inputs", elastic=True), *numbers]
        Table([*columns, TableColumn("definition", elastic=True)]).print(map(_table_cells, rows))
        for row in (row for row in rows if row.reason):
            log.warning("%s is paused: %s", row.name, row.reason)
    return 0


def _describe(name: str, cluster: KafkaCluster) -> list[_SamplerRow]:
    """Return the row of a sampler, or the rows of all of a deployment's."""
    names = Names.of(name)
    replicas = _or_none(name, lambda: groups.count_replicas(names, cluster))
    with cluster.open_reader(f"{names.deployment}.subscriber") as reader:
        topic = _or_none(name, lambda: read_positions(names, cluster, reader, stable=True))
        if topic is None:
            return [_SamplerRow(name, replicas=replicas)]
        reader.stop([topic.partition])
        return [_row_of(each, replicas, cluster, reader) for each in samplers_named(name, topic)]


def _or_none(name: str, fetch: Callable[[], T]) -> T | None:
    """An error with one sampler is only a warning, so that the other samplers are still listed."""
    try:
        return with_retries(fetch)
    except KreservoirError as error:
        log.warning("%s: %s", name, error)
        return None


def _row_of(
    positions: Positions, replicas: int | None, cluster: KafkaCluster, reader: KafkaReader
) -> _SamplerRow:
    name, ever_read = positions.name, samplers.inputs_of(positions)
    names = Names(name, positions.sampler.manifest.output_topic)
    existing = _or_none(name, lambda: cluster.describe(ever_read))
    if names.within_deployment:
        last_at = max((shard.last_snapshot_at_ms for shard in positions.offsets.shards.values()), default=0)
    else:
        last_at = _or_none(name, lambda: _last_snapshot_at(names, cluster, reader)) or 0
    return _SamplerRow(
        name,
        ever_read if existing is None else sorted(existing),
        positions.policy.definition,
        names.output,
        replicas,
        None if existing is None else _or_none(name, lambda: _lag(positions, existing, cluster)),
        last_at or None,
        positions.sampler.format_version,
        *_state(positions, replicas),
    )


def _state(positions: Positions, replicas: int | None) -> tuple[str | None, str | None]:
    """Return the state, and the reason for a pause. Only a deployment's replicas report those two."""
    if positions.topic.replicas and not positions.topic.pause_reasons(positions.name):
        return "removed", None
    if not replicas:
        return None if replicas is None else "stopped", None
    reason = positions.pause_reason
    return "paused" if reason else "running", reason


def _lag(positions: Positions, topics: Topics, cluster: KafkaCluster) -> int:
    """Return how many offsets of the input the sampler has yet to read."""
    offsets = positions.offsets
    ranges = log_ranges(cluster, partitions_of(topics), stable=True)
    same = [
        each
        for each in ranges
        if not was_recreated(offsets.incarnation_of(each).topic_id, topics[each.topic])
    ]
    scanned = {each: offsets.next.get(each, 0) for each in same}
    return sum(max(0, end - max(start, scanned.get(part, 0))) for part, (start, end) in ranges.items())


def _last_snapshot_at(names: Names, cluster: KafkaCluster, reader: KafkaReader) -> int:
    partitions = partitions_of(cluster.describe([names.output]))
    full_ranges, prefix = log_ranges(cluster, partitions, stable=True), key_prefix(names.sampler)
    for back in _LOOK_BACK_OFFSETS:
        ranges = {part: (max(start, end - back), end) for part, (start, end) in full_ranges.items()}
        if times := [
            record.timestamp()[1]
            for batch in read_ranges(reader, ranges)
            for record in batch.records
            if (record.key() or b"").startswith(prefix) and record.value()
        ]:
            return max(times)
    return 0


def _export_cells(row: _SamplerRow, format: str) -> Sequence[Any]:
    """JSON nests the inputs and the definition, and CSV has them as text."""
    return row if format == "json" else [row.name, ",".join(row.inputs or ()), _as_flags(row), *row[3:]]


def _table_cells(row: _SamplerRow) -> list[str]:
    numbers = (row.replicas, row.lag, row.format_version)
    replicas, lag, version = ("?" if number is None else f"{number:,}" for number in numbers)
    at_ms = row.last_snapshot_at
    age = "none" if at_ms is None else f"{age_label(int(time.time() * 1000) - at_ms)} ago"
    return [
        row.name,
        row.state or "?",
        ",".join(row.inputs or ()),
        replicas,
        lag,
        age,
        version,
        _as_flags(row),
    ]


def _as_flags(row: _SamplerRow) -> str:
    """Write the definition as flags: --size, and every other flag that differs from its default."""
    if (definition := row.definition) is None:
        return ""
    defaults = Definition(seed=row.name, size=0, slide_ms=definition.window_ms)
    words: list[str] = []
    for field in definition.__struct_fields__:
        value: Any = getattr(definition, field)
        if value == getattr(defaults, field) or field == "hash_fingerprint":
            continue
        flag = "--" + field.removesuffix("_ms").replace("_", "-")
        for item in (value or ["none"]) if isinstance(value, tuple) else [value]:
            text = format_duration(value) if field.endswith("_ms") else shlex.quote(str(item))
            words.append(flag if item is True else f"{flag} {text}")
    return " ".join(words)
