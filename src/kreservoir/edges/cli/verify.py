"""`kreservoir verify`: recompute the samples from the input, and compare them with the published ones."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from itertools import islice
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from kreservoir.core.errors import BadSettings, Failure
from kreservoir.core.formats.flush import Gap, OffsetRange
from kreservoir.core.formats.message import format_bytes
from kreservoir.core.records import Partition, by_partition
from kreservoir.core.sampler import Names
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.admin import topics
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import connect
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import read_positions, read_ranges
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.monitoring.screen import progress_bar
from kreservoir.edges.service.samplers import FORMAT_1_READINGS, find_inputs, require_sampler
from kreservoir.edges.store.snapshot_index import SnapshotIndex
from kreservoir.edges.store.sqlite import SqliteStoreDirectory, state_directory
from kreservoir.edges.subscriber.subscriber import read_index
from kreservoir.edges.text import output
from kreservoir.edges.text.destination import text_format
from kreservoir.edges.text.table import Table, TableColumn, key_label
from kreservoir.edges.text.units import format_time
from kreservoir.stages.offline.recount import GROUP_BYTES, Mismatch, Recount
from kreservoir.stages.positions import Positions
from kreservoir.stages.scan.input_topics import partitions_of, was_recreated

log = logging.getLogger(__name__)

_ROWS_AT_ONCE = 1000


class _MismatchRow(NamedTuple):
    key: str | None
    key_encoding: str | None
    window: int | None
    difference: str


class _PublishedRanges(NamedTuple):
    """Of all the snapshots and shards together."""

    snapshots: int
    spans: dict[Partition, OffsetRange]
    gaps: set[Gap]


def main(settings: Settings) -> int:
    names, format = settings.names, text_format(settings.format)
    cluster = KafkaCluster(connect(settings.connection))
    with_retries(lambda: find_inputs(settings.plan, cluster))
    with ExitStack() as stack:
        reader = stack.enter_context(closing(KafkaReader(settings.connection, names.scan_group)))
        positions = require_sampler(names, cluster, reader)
        reader.stop([positions.partition])
        _require_agreement(settings, positions)
        batch_reader = settings.read_options.batch_reader(positions.policy.definition)

        directory = stack.enter_context(state_directory(None))
        store = stack.enter_context(closing(SqliteStoreDirectory(directory, "", 1 << 20).open(0, fresh=True)))
        published = Names(names.sampler, settings.output_topic or positions.sampler.manifest.output_topic)
        with closing(read_index(settings.connection, published)) as index:
            groups = 1 + sum(each.bytes for each in index.summaries()) // GROUP_BYTES
            recount = Recount(positions, batch_reader, store, groups)
            covered = _expect(index, recount, positions)
        readable, obstacle = with_retries(lambda: _readable(covered, positions, cluster))
        _read(reader, readable, recount)
        obstacle = obstacle or _sweep_under_way(positions, read_positions(names.positions, cluster, reader))

        # A snapshot that still matches is right all the same. One that does not may have been right.
        if obstacle and (count := sum(1 for _ in recount.mismatches())):
            raise Failure(f"{count:,} of the samples cannot be verified: {obstacle}")
        if not obstacle and (count := _print(recount.mismatches(), format)):
            why = f". {FORMAT_1_READINGS}" if positions.sampler.manifest.version == 1 else ""
            raise Failure(f"{count:,} of the samples differ from the input{why}")
    log.info("all %s snapshots equal the input", f"{covered.snapshots:,}")
    if "expire" in positions.sampler.facts:
        log.info("keys without a snapshot were taken to have expired")
    return 0


def _require_agreement(settings: Settings, positions: Positions) -> None:
    """The definition comes from the cluster. A flag that contradicts it may mean the wrong sampler."""
    stored, original = positions.policy.definition, positions.sampler.manifest.definition
    if stored.schema_registry and not settings.schema_registry:
        raise BadSettings(
            f"the sampler {settings.name!r} decodes records with a schema registry, whose address it does "
            "not store. Give it with --schema-registry."
        )
    given = settings.definition
    fields = [field for field in given.__struct_fields__ if field.removesuffix("_ms") in settings.origins]
    # A flag such as --grace counts only beside others, and without them it is None.
    stated = {
        it: value for it in fields if (value := getattr(given, it)) not in (None, getattr(original, it))
    }
    if changes := replace(stored, **stated).changes(stored):
        raise BadSettings(
            f"the sampler {settings.name!r} was created with other settings: {'; '.join(changes)}. "
            "Leave those flags out: `verify` finds them on the cluster."
        )


def _expect(index: SnapshotIndex, recount: Recount, positions: Positions) -> _PublishedRanges:
    covered: dict[Partition, OffsetRange] = {}
    gaps: set[Gap] = set()
    count, offsets = 0, None
    for snapshot in index if index.generation == positions.sampler.manifest.generation else ():
        if snapshot.offsets is None:
            raise Failure("snapshots that were published with --omit-offsets cannot be verified")
        recount.add_snapshot(snapshot)
        count += 1
        gaps.update(snapshot.gaps)
        if snapshot.offsets != offsets:
            offsets = snapshot.offsets
            for partition, (start, stop) in by_partition(snapshot.offsets).items():
                low, high = covered.get(partition, (start, stop))
                covered[partition] = min(start, low), max(stop, high)
    for shard in positions.offsets.shards.values():
        for partition, end in shard.published.items():
            start, stop = covered.get(partition, (positions.sampler.manifest.start_of(partition), end))
            covered[partition] = start, max(stop, end)
    return _PublishedRanges(count, covered, gaps)


def _readable(
    covered: _PublishedRanges, positions: Positions, cluster: KafkaCluster
) -> tuple[dict[Partition, OffsetRange], str | None]:
    """What is left of the covered offsets, and why records may be missing from them."""
    found = cluster.describe({partition.topic for partition in covered.spans})
    same = {
        name: it
        for name, it in found.items()
        if not was_recreated(positions.offsets.topic_ids.get(name, it.id), it)
    }
    first = cluster.beginning_offsets([each for each in partitions_of(same) if each in covered.spans])
    obstacles, readable = [], {}
    for partition, (start, stop) in covered.spans.items():
        if partition not in first:
            obstacles.append(f"the topic {partition.topic} has been deleted since")
            continue
        if start < min(stop, first[partition]) and (*partition, start, first[partition]) not in covered.gaps:
            obstacles.append(f"retention has deleted offsets {start} to {first[partition]} of {partition}")
        if max(start, first[partition]) < stop:
            readable[partition] = max(start, first[partition]), stop
    for name, config in topics.configs(cluster, same).items():
        if "compact" in config.get("cleanup.policy", ""):
            obstacles.append(f"the topic {name} is compacted, so records that were sampled may be gone")
    return readable, next(iter(obstacles), None)


def _sweep_under_way(before: Positions, after: Positions | None) -> str | None:
    revision = before.policy.revision
    if before.offsets.applied_revision() >= revision and after and after.policy.revision == revision:
        return None
    return "an order or a change of settings has yet to be carried out. Let a replica run, and try again."


def _read(reader: KafkaReader, readable: dict[Partition, OffsetRange], recount: Recount) -> None:
    total, read = sum(stop - start for start, stop in readable.values()), 0
    with progress_bar(lambda: (read / max(1, total), f"{read:,} records recounted")) as draw:
        for batch in read_ranges(reader, readable):
            with_retries(partial(recount.process, batch))
            read += len(batch.records)
            draw()


def _print(differences: Iterable[Mismatch], format: str) -> int:
    """Returns how many there were."""
    findings: Iterator[_MismatchRow] = (
        _MismatchRow(*format_bytes(key), window, text) for key, window, text in differences
    )
    table, count = (
        Table([TableColumn("key", elastic=True), TableColumn("window"), TableColumn("difference")]),
        0,
    )
    while some := list(islice(findings, _ROWS_AT_ONCE)):
        match format:
            case "json":
                for finding in some:
                    output.write_json(msgspec.json.encode(finding._asdict()))
            case "csv":
                output.write_csv(some if count else [_MismatchRow._fields, *some])
            case _:
                table.print(
                    [key_label(key, encoding), "" if window is None else format_time(window), text]
                    for key, encoding, window, text in some
                )
        count += len(some)
    return count
