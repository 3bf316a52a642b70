"""`kreservoir list`: the samplers on a cluster, and where each stands."""

import logging
import shlex
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple, TypeVar

import msgspec

from kreservoir.core.errors import KreservoirError
from kreservoir.core.formats.snapshot_encoder import key_prefix
from kreservoir.core.sampler import Definition, Names
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.admin import groups
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection, connect
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import log_ranges, read_positions, read_ranges
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.service import samplers
from kreservoir.edges.text import output
from kreservoir.edges.text.destination import text_format
from kreservoir.edges.text.table import Table, TableColumn, age_label
from kreservoir.edges.text.units import format_duration
from kreservoir.stages.positions import Positions
from kreservoir.stages.scan.input_topics import partitions_of

log = logging.getLogger(__name__)

T = TypeVar("T")

_LOOK_BACK = (8, 256, 8192)
"""Offsets before the end of each partition of an output topic, which other samplers may share."""


class _SamplerRow(NamedTuple):
    """None is what this login may not see, or what does not exist yet."""

    name: str
    inputs: list[str] | None = None
    definition: Definition | None = None
    output_topic: str | None = None
    replicas: int | None = None
    lag: int | None = None
    last_snapshot_at: int | None = None


def main(settings: Settings) -> int:
    format = text_format(settings.format)
    cluster = KafkaCluster(connect(settings.connection))
    names = with_retries(lambda: samplers.list_samplers(cluster))
    if settings.origins.get("name") == "--name":  # Not from a variable, which is set for other commands.
        if settings.name not in names:
            raise samplers.unknown_sampler(settings.name, cluster)
        names = [settings.name]
    if not names:
        log.warning(
            "there is no sampler on this cluster that this login may see; `kreservoir run` starts one"
        )
    rows = [_describe(name, cluster, settings.connection) for name in names]
    match format:
        case "json":
            for row in rows:
                output.write_json(msgspec.json.encode(row._asdict()))
        case "csv":
            output.write_csv([_SamplerRow._fields, *([r.name, _inputs(r), _flags(r), *r[3:]] for r in rows)])
        case _ if rows:
            counts = [TableColumn(title, numeric=True) for title in ("replicas", "lag", "last snapshot")]
            columns = [TableColumn("name"), TableColumn("inputs", elastic=True), *counts]
            Table([*columns, TableColumn("definition", elastic=True)]).print(map(_cells, rows))
    return 0


def _describe(name: str, cluster: KafkaCluster, connection: Connection) -> _SamplerRow:
    def known(ask: Callable[[], T]) -> T | None:
        """One sampler's trouble must not hide the others."""
        try:
            return with_retries(ask)
        except KreservoirError as error:
            log.warning("%s: %s", name, error)
            return None

    names = Names(name, "")
    row = _SamplerRow(name, replicas=known(lambda: groups.count_replicas(names, cluster)))
    with closing(KafkaReader(connection, f"{name}.subscriber")) as reader:
        positions = known(lambda: read_positions(names.positions, cluster, reader, stable=True))
        if positions is None:
            return row
        reader.stop([positions.partition])
        manifest = positions.sampler.manifest
        return row._replace(
            inputs=samplers.inputs_of(positions),
            definition=positions.policy.definition,
            output_topic=manifest.output_topic,
            lag=known(lambda: _lag(positions, cluster)),
            last_snapshot_at=known(
                lambda: _last_snapshot(Names(name, manifest.output_topic), cluster, reader)
            ),
        )


def _lag(positions: Positions, cluster: KafkaCluster) -> int:
    """The offsets of the input that scan has yet to read."""
    partitions = partitions_of(cluster.describe(samplers.inputs_of(positions)))
    ranges, scanned = log_ranges(cluster, partitions, stable=True), positions.offsets.next
    return sum(max(0, end - max(start, scanned.get(each, 0))) for each, (start, end) in ranges.items())


def _last_snapshot(names: Names, cluster: KafkaCluster, reader: KafkaReader) -> int | None:
    partitions = partitions_of(cluster.describe([names.output]))
    whole, prefix = log_ranges(cluster, partitions, stable=True), key_prefix(names.sampler)
    for back in _LOOK_BACK:
        ranges = {each: (max(start, end - back), end) for each, (start, end) in whole.items()}
        if times := [
            record.timestamp()[1]
            for batch in read_ranges(reader, ranges)
            for record in batch.records
            if (record.key() or b"").startswith(prefix) and record.value()
        ]:
            return max(times)
    return None


def _cells(row: _SamplerRow) -> list[str]:
    counts = ["?" if count is None else f"{count:,}" for count in (row.replicas, row.lag)]
    return [row.name, _inputs(row), *counts, _age(row.last_snapshot_at), _flags(row)]


def _age(at_ms: int | None) -> str:
    return "none" if at_ms is None else f"{age_label(int(time.time() * 1000) - at_ms)} ago"


def _inputs(row: _SamplerRow) -> str:
    return ",".join(row.inputs or ())


def _flags(row: _SamplerRow) -> str:
    """The size, and whatever else differs from the defaults."""
    if (definition := row.definition) is None:
        return ""
    usual = Definition(seed=row.name, size=0, slide_ms=definition.window_ms)
    words: list[str] = []
    for field in definition.__struct_fields__:
        value: Any = getattr(definition, field)
        if value == getattr(usual, field) or field == "hash_fingerprint":
            continue
        flag = "--" + field.removesuffix("_ms").replace("_", "-")
        for each in (value or ["none"]) if isinstance(value, tuple) else [value]:
            spelled = format_duration(value) if field.endswith("_ms") else shlex.quote(str(each))
            words.append(flag if each is True else f"{flag} {spelled}")
    return " ".join(words)
