"""`kreservoir verify`: recompute the samples from the input, and compare them with the published ones."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from itertools import islice
from typing import NamedTuple

import msgspec
from msgspec.structs import replace
from rich.console import Console
from rich.progress import Progress

from kreservoir.core.errors import BadSettings, Failure
from kreservoir.core.formats.flush import Gap, Span
from kreservoir.core.formats.message import spell
from kreservoir.core.log import Partition
from kreservoir.core.sampler.names import Names
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.admin import topics
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import connect
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.retry import patiently
from kreservoir.edges.service.samplers import find_inputs, find_sampler, unknown_sampler
from kreservoir.edges.store.snapshot_index import SnapshotIndex
from kreservoir.edges.store.sqlite import SqliteStores, state_directory
from kreservoir.edges.subscriber.subscriber import read_index
from kreservoir.edges.text import output
from kreservoir.edges.text.destination import text_format
from kreservoir.edges.text.table import Column, Table, key_label
from kreservoir.edges.text.units import spell_time
from kreservoir.stages.offline.recount import GROUP_BYTES, Difference, Recount, spans
from kreservoir.stages.positions import Positions
from kreservoir.stages.scan.inputs import partitions_of, recreated

log = logging.getLogger(__name__)

_ROWS_AT_ONCE = 1000


class _Finding(NamedTuple):
    key: str | None
    key_encoding: str | None
    window: int | None
    difference: str


class _Coverage(NamedTuple):
    """Of all the snapshots and shards together."""

    snapshots: int
    spans: dict[Partition, Span]
    gaps: set[Gap]


def main(settings: Settings) -> int:
    names, format = settings.names, text_format(settings.format)
    cluster = KafkaCluster(connect(settings.connection))
    patiently(lambda: find_inputs(settings.plan, cluster))
    with ExitStack() as stack:
        reader = stack.enter_context(closing(KafkaReader(settings.connection, names.scan_group)))
        positions = find_sampler(names, cluster, reader)
        if positions is None or positions.manifest is None:
            raise unknown_sampler(names.sampler, cluster)
        reader.stop([positions.partition])
        _require_agreement(settings, positions)
        reading = settings.payloads.reader(positions.policy.definition)

        directory = stack.enter_context(state_directory(None))
        store = stack.enter_context(closing(SqliteStores(directory, "", 1 << 20).open(0, fresh=True)))
        published = Names(names.sampler, settings.output_topic or positions.manifest.output_topic)
        with closing(read_index(settings.connection, published)) as index:
            groups = 1 + sum(each.bytes for each in index.headings()) // GROUP_BYTES
            recount = Recount(positions, reading, store, groups)
            covered = _expect(index, recount, positions)
        readable, obstacle = patiently(lambda: _readable(covered, positions, cluster))
        _read(reader, readable, recount)
        obstacle = obstacle or _sweep_under_way(positions, find_sampler(names, cluster, reader))

        # A snapshot that still matches is right all the same. One that does not may have been right.
        if obstacle and (count := sum(1 for _ in recount.differences())):
            raise Failure(f"{count:,} of the samples cannot be verified: {obstacle}")
        if not obstacle and (count := _print(recount.differences(), format)):
            why = f". {recount.corrections.explanation}" if recount.corrections.explanation else ""
            raise Failure(f"{count:,} of the samples differ from the input{why}")
    log.info("all %s snapshots equal the input", f"{covered.snapshots:,}")
    if "expire" in positions.facts:
        log.info("keys without a snapshot were taken to have expired")
    return 0


def _require_agreement(settings: Settings, positions: Positions) -> None:
    """The definition comes from the cluster. A flag that contradicts it may mean the wrong sampler."""
    stored, founding = positions.policy.definition, positions.founding.definition
    if stored.schema_registry and not settings.schema_registry:
        raise BadSettings(
            f"the sampler {settings.name!r} decodes records with a schema registry, whose address it does "
            "not store. Give it with --schema-registry."
        )
    given = settings.definition
    fields = [field for field in given.__struct_fields__ if field.removesuffix("_ms") in settings.origins]
    # A flag such as --grace counts only beside others, and without them it is None.
    stated = {
        it: value for it in fields if (value := getattr(given, it)) not in (None, getattr(founding, it))
    }
    if changes := replace(stored, **stated).changes(stored):
        raise BadSettings(
            f"the sampler {settings.name!r} was created with other settings: {'; '.join(changes)}. "
            "Leave those flags out: `verify` finds them on the cluster."
        )


def _expect(index: SnapshotIndex, recount: Recount, positions: Positions) -> _Coverage:
    covered: dict[Partition, Span] = {}
    gaps: set[Gap] = set()
    count, offsets = 0, None
    for snapshot in index if index.generation == positions.founding.generation else ():
        if snapshot.offsets is None:
            raise Failure("snapshots that were published with --omit-offsets cannot be verified")
        recount.expect(snapshot)
        count += 1
        gaps.update(snapshot.gaps)
        if snapshot.offsets != offsets:
            offsets = snapshot.offsets
            for partition, (start, stop) in spans(snapshot):
                low, high = covered.get(partition, (start, stop))
                covered[partition] = min(start, low), max(stop, high)
    for shard in positions.shards.values():
        for partition, end in shard.ends.items():
            start, stop = covered.get(partition, (positions.founding.start_of(partition), end))
            covered[partition] = start, max(stop, end)
    return _Coverage(count, covered, gaps)


def _readable(
    covered: _Coverage, positions: Positions, cluster: KafkaCluster
) -> tuple[dict[Partition, Span], str | None]:
    """What is left of the covered offsets, and why records may be missing from them."""
    found = cluster.describe({partition.topic for partition in covered.spans})
    same = {name: it for name, it in found.items() if not recreated(positions.topic_ids.get(name, it.id), it)}
    first = cluster.starts([each for each in partitions_of(same) if each in covered.spans])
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
    if before.carried_out() >= revision and after and after.manifest and after.policy.revision == revision:
        return None
    return "an order or a change of settings has yet to be carried out. Let a replica run, and try again."


def _read(reader: KafkaReader, readable: dict[Partition, Span], recount: Recount) -> None:
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("Recounting", total=sum(stop - start for start, stop in readable.values()))
        for batch in reader.read_spans(readable):
            patiently(partial(recount.take, batch))
            progress.advance(task, len(batch.records))


def _print(differences: Iterable[Difference], format: str) -> int:
    """Returns how many there were."""
    findings: Iterator[_Finding] = (_Finding(*spell(key), window, text) for key, window, text in differences)
    table, count = Table([Column("key", elastic=True), Column("window"), Column("difference")]), 0
    while some := list(islice(findings, _ROWS_AT_ONCE)):
        match format:
            case "json":
                for finding in some:
                    output.write_json(msgspec.json.encode(finding._asdict()))
            case "csv":
                output.write_csv(some if count else [_Finding._fields, *some])
            case _:
                table.print(
                    [key_label(key, encoding), "" if window is None else spell_time(window), text]
                    for key, encoding, window, text in some
                )
        count += len(some)
    return count
