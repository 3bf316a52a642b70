"""`kreservoir verify`: recompute the samples from the input, and compare them with the published ones."""

import logging
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple

import msgspec
from rich.console import Console
from rich.progress import Progress

from kreservoir.core.errors import Failure
from kreservoir.core.formats.flush import Span
from kreservoir.core.formats.message import spell
from kreservoir.core.log import Partition
from kreservoir.core.sampler.names import Names
from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka import topics
from kreservoir.edges.kafka.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import connect
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.retry import patiently
from kreservoir.edges.service.registration import find_inputs, find_sampler
from kreservoir.edges.subscriber.subscriber import read_latest
from kreservoir.edges.text import output
from kreservoir.edges.text.table import Column, Table, key_label, time_label
from kreservoir.stages.positions import Positions
from kreservoir.stages.recount import Recount, spans
from kreservoir.stages.scan.inputs import partitions_of

log = logging.getLogger(__name__)


class _Finding(NamedTuple):
    key: str | None
    key_encoding: str | None
    window: int | None
    difference: str


def main(settings: Settings) -> int:
    names = settings.names
    cluster = KafkaCluster(connect(settings.connection))
    patiently(lambda: find_inputs(settings.plan, cluster))
    with closing(KafkaReader(settings.connection, names.scan_group)) as reader:
        positions = find_sampler(names, cluster, reader)
        if positions is None or positions.manifest is None:
            raise Failure(f"there is no sampler {names.sampler!r} here. Check --name and --bootstrap-server.")
        reader.stop([positions.partition])
        settings.definition.require_same(positions.manifest.definition, names.sampler)
        generation = positions.manifest.generation
        published = Names(names.sampler, settings.output_topic or positions.manifest.output_topic)
        snapshots = [
            each for each in read_latest(settings.connection, published) if each.generation == generation
        ]
        if any(each.offsets is None for each in snapshots):
            raise Failure("snapshots that were published with --omit-offsets cannot be verified")

        covered = _covered(snapshots, positions)
        readable, obstacle = patiently(lambda: _readable(covered, snapshots, positions, cluster))
        recount = Recount(
            settings.definition, settings.payloads.reader(settings.definition), snapshots, positions.shards
        )
        console = Console(stderr=True)
        with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
            task = progress.add_task(
                "Recounting", total=sum(stop - start for start, stop in readable.values())
            )
            for batch in reader.read_spans(readable):
                patiently(partial(recount.take, batch))
                progress.advance(task, len(batch.records))

    # A snapshot that still matches is right all the same. One that does not may have been right.
    findings = [
        _Finding(*spell(each.key), each.window, difference)
        for each, difference in recount.results()
        if difference
    ]
    if findings and obstacle:
        raise Failure(f"{len(findings):,} of the samples cannot be verified: {obstacle}")
    if findings:
        _print(findings, settings.format)
        raise Failure(f"{len(findings):,} of the samples differ from the input")
    log.info("all %s snapshots equal the input", f"{len(snapshots):,}")
    return 0


def _covered(snapshots: Sequence[Snapshot], positions: Positions) -> dict[Partition, Span]:
    """The offsets that any snapshot or shard has covered."""
    covered: dict[Partition, Span] = {}
    for snapshot in snapshots:
        for partition, (start, stop) in spans(snapshot):
            covered[partition] = start, max(stop, covered.get(partition, (0, 0))[1])
    for shard in positions.shards.values():
        for partition, end in shard.ends.items():
            start, stop = covered.get(partition, (positions.founding.start_of(partition), end))
            covered[partition] = start, max(stop, end)
    return covered


def _readable(
    covered: dict[Partition, Span], snapshots: Sequence[Snapshot], positions: Positions, cluster: KafkaCluster
) -> tuple[dict[Partition, Span], str | None]:
    """What is left of the covered offsets, and why records may be missing from them."""
    found = cluster.describe({partition.topic for partition in covered})
    same = {
        name: topic for name, topic in found.items() if positions.topic_ids.get(name, topic.id) == topic.id
    }
    first = cluster.starts([each for each in partitions_of(same) if each in covered])
    gaps = {gap for snapshot in snapshots for gap in snapshot.gaps}
    obstacles = []
    for partition, (start, stop) in covered.items():
        if partition not in first:
            obstacles.append(f"the topic {partition.topic} has been deleted since")
        elif start < min(stop, first[partition]) and (*partition, start, first[partition]) not in gaps:
            obstacles.append(f"retention has deleted offsets {start} to {first[partition]} of {partition}")
    for name, config in topics.configs(cluster, same).items():
        if "compact" in config.get("cleanup.policy", ""):
            obstacles.append(f"the topic {name} is compacted, so records that were sampled may be gone")
    readable = {each: (max(covered[each][0], start), covered[each][1]) for each, start in first.items()}
    return {each: span for each, span in readable.items() if span[0] < span[1]}, next(iter(obstacles), None)


def _print(findings: list[_Finding], format: str | None) -> None:
    match output.choose_format(format):
        case "json":
            for finding in findings:
                output.write_json(msgspec.json.encode(finding._asdict()))
        case "csv":
            output.write_csv([_Finding._fields, *findings])
        case _:
            Table([Column("key", elastic=True), Column("window"), Column("difference")]).print(
                [
                    key_label(each.key, each.key_encoding),
                    "" if each.window is None else time_label(each.window),
                    each.difference,
                ]
                for each in findings
            )
