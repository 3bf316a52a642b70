"""`kreservoir verify`: recompute the samples from the input, and compare them with the published ones."""

import dataclasses
import logging
from collections.abc import Iterable
from contextlib import ExitStack, closing
from functools import partial
from itertools import islice
from typing import NamedTuple

from msgspec.structs import replace

from kreservoir.core.errors import BadSettings, Failure, KreservoirError
from kreservoir.core.formats.flush import Gap, OffsetRange
from kreservoir.core.formats.message import format_bytes, stored_gaps, stored_ranges
from kreservoir.core.records import Partition, by_partition
from kreservoir.core.sampler import Names
from kreservoir.core.units import format_time
from kreservoir.edges.config.deployment import without_file
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.admin import topics
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import read_positions, read_ranges
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.monitoring.progress import progress_bar
from kreservoir.edges.service.corrected_readings import explain_difference
from kreservoir.edges.service.samplers import find_inputs, require_samplers
from kreservoir.edges.store.snapshot_index import SnapshotIndex
from kreservoir.edges.store.sqlite import SqliteStoreDirectory, state_directory
from kreservoir.edges.subscriber.subscriber import read_index
from kreservoir.edges.text import output
from kreservoir.edges.text.destination import text_format
from kreservoir.edges.text.table import Table, TableColumn, key_label
from kreservoir.stages.offline.recount import GROUP_BYTES, Mismatch, Recount
from kreservoir.stages.ports import partitions_of, was_recreated
from kreservoir.stages.positions import Positions
from kreservoir.stages.sampler_logs import logging_about

log = logging.getLogger(__name__)

_COLUMNS = ("key", "key_encoding", "window", "difference")
_ROWS_AT_ONCE = 1000
_MAX_OBSTACLES = 3


class _PublishedRanges(NamedTuple):
    """The input offsets that all the snapshots and shards cover together."""

    snapshots: int
    ranges: dict[Partition, OffsetRange]
    gaps: set[Gap]
    is_partial: bool
    """Whether some snapshot may also count records of former input, whose offsets it no longer lists."""


def main(settings: Settings) -> int:
    format, cluster = text_format(settings.format), KafkaCluster(settings.connection)
    if not (settings.is_deployment or settings.names.within_deployment):
        with_retries(lambda: find_inputs(settings.plan, cluster))
    with cluster.open_reader(settings.names.scan_group) as reader:
        found = require_samplers(settings.names, cluster, reader)
    if [each.name for each in found] == [settings.name]:
        _verify(settings, found[0], cluster, _Printer(format, names_samplers=False))
        return 0

    in_file, printer, failures = {each.name: each for each in settings.samplers}, _Printer(format), []
    for positions in found:
        name = positions.name
        try:
            with logging_about(name):
                _verify(in_file.get(name) or without_file(settings, name), positions, cluster, printer)
        except KreservoirError as error:
            failures.append(f"{name}: {str(error).rstrip('.')}.")
    if failures:
        raise Failure(f"{len(failures)} of the {len(found)} samplers did not pass:", failures)
    log.info("the snapshots of all %d samplers equal the input", len(found))
    return 0


def _verify(settings: Settings, positions: Positions, cluster: KafkaCluster, printer: "_Printer") -> None:
    names, options = settings.names, settings.read_options
    if (stored := positions.sampler.publishing) and "max_record_bytes" not in settings.origins:
        options = dataclasses.replace(options, max_record_bytes=stored.max_record_bytes)
    with ExitStack() as stack:
        reader = stack.enter_context(cluster.open_reader(names.scan_group))
        _require_agreement(settings, positions)
        batch_reader = options.batch_reader(positions.policy.definition)

        directory = stack.enter_context(state_directory(None))
        store = stack.enter_context(closing(SqliteStoreDirectory(directory, "", 1 << 20).open(0, fresh=True)))
        published = Names(names.sampler, settings.output_topic or positions.sampler.manifest.output_topic)
        with closing(read_index(settings.connection, published)) as index:
            groups = 1 + sum(summary.bytes for summary in index.summaries()) // GROUP_BYTES
            recount = Recount(positions, batch_reader, store, groups)
            covered = _add_snapshots(index, recount, positions)
        readable, obstacle = with_retries(lambda: _readable_ranges(covered, positions, cluster))
        _recount_input(reader, readable, recount)
        after = None if obstacle else read_positions(names, cluster, reader)
        obstacle = obstacle or _pending_sweep(positions, after.sampler(names.sampler) if after else None)

        # With an obstacle, a snapshot that matches is still right, but a mismatch proves nothing.
        if obstacle and (count := sum(1 for _ in recount.mismatches())):
            if (matching := covered.snapshots - count) > 0:
                log.info("%s of the %s snapshots equal the input", f"{matching:,}", f"{covered.snapshots:,}")
            raise Failure(f"{count:,} of the samples cannot be verified: {obstacle}")
        if not obstacle and (count := printer.print(names.sampler, recount.mismatches())):
            why = explain_difference(positions.sampler.manifest.version, positions.policy.definition)
            raise Failure(f"{count:,} of the samples differ from the input{why and '. '}{why}")
    log.info("all %s snapshots equal the input", f"{covered.snapshots:,}")
    if reason := positions.pause_reason:
        log.warning("its replicas last reported it as paused: %s", reason)
    if "expire" in positions.sampler.facts:
        log.info("keys without a snapshot were taken to have expired")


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
    # A flag such as --grace has no effect without --window, and its field is then None.
    values = {field: getattr(given, field) for field in fields}
    stated = {
        field: value for field, value in values.items() if value not in (None, getattr(original, field))
    }
    if changes := replace(stored, **stated).changes(stored):
        raise BadSettings(
            f"the sampler {settings.name!r} was created with other settings: {'; '.join(changes)}. "
            "Leave those flags out: `verify` finds them on the cluster."
        )


def _add_snapshots(index: SnapshotIndex, recount: Recount, positions: Positions) -> _PublishedRanges:
    covered: dict[Partition, OffsetRange] = {}
    gaps: set[Gap] = set()
    count, offsets, is_partial = 0, None, False
    for snapshot in index if index.generation == positions.sampler.manifest.generation else ():
        if snapshot.offsets is None:
            cause = (
                "list too many offsets to fit"
                if snapshot.partial_offsets
                else "were published with --omit-offsets"
            )
            raise Failure(f"snapshots that {cause} cannot be verified")
        recount.add_snapshot(snapshot)
        count += 1
        gaps.update(stored_gaps(snapshot))
        is_partial |= snapshot.partial_offsets
        if (snapshot.offsets, snapshot.incarnations) != offsets:
            offsets = snapshot.offsets, snapshot.incarnations
            for partition, (start, stop) in stored_ranges(snapshot).items():
                low, high = covered.get(partition, (start, stop))
                covered[partition] = min(start, low), max(stop, high)
    starts = by_partition(positions.sampler.manifest.starts)
    starts |= {
        each.in_incarnation(it.number): it.start
        for each, it in positions.offsets.incarnations.items()
        if it.number
    }
    for shard in positions.offsets.shards.values():
        for partition, end in shard.published.items():
            start, stop = covered.get(partition, (starts.get(partition, 0), end))
            covered[partition] = start, max(stop, end)
    return _PublishedRanges(count, covered, gaps, is_partial)


def _readable_ranges(
    covered: _PublishedRanges, positions: Positions, cluster: KafkaCluster
) -> tuple[dict[Partition, OffsetRange], str]:
    """Return the covered offsets that can still be read, and a reason why records may be missing, if any."""
    found = cluster.describe({partition.in_kafka.topic for partition in covered.ranges})
    stored_names = {}
    for partition in partitions_of(found):
        known = positions.offsets.incarnation_of(partition)
        if not was_recreated(known.topic_id, found[partition.topic]):
            stored_names[partition] = partition.in_incarnation(known.number)
    starts = cluster.beginning_offsets(
        [each for each, name in stored_names.items() if name in covered.ranges]
    )
    first = {stored_names[each]: start for each, start in starts.items()}
    obstacles, readable = [], {}
    if covered.is_partial:
        obstacles.append(
            "they may count records of topics that have since been deleted or left out of --topic"
        )
    for partition, (start, stop) in covered.ranges.items():
        if partition not in first:
            name = partition.in_kafka.topic
            fate = "re-created or has lost records" if name in found else "deleted"
            obstacles.append(f"the topic {name} has been {fate}")
            continue
        if start < min(stop, first[partition]) and (*partition, start, first[partition]) not in covered.gaps:
            obstacles.append(
                f"retention has deleted offsets {start} to {first[partition]} of {partition.in_kafka}"
            )
        if max(start, first[partition]) < stop:
            readable[partition] = max(start, first[partition]), stop
    for name, config in topics.configs(cluster, {each.topic for each in starts}).items():
        if "compact" in config.get("cleanup.policy", ""):
            obstacles.append(f"the topic {name} is compacted, so records that were sampled may be gone")
    distinct = list(dict.fromkeys(obstacles))
    more = f"; and {len(distinct) - _MAX_OBSTACLES:,} more like these" * (len(distinct) > _MAX_OBSTACLES)
    return readable, "; ".join(distinct[:_MAX_OBSTACLES]) + more


def _pending_sweep(before: Positions, after: Positions | None) -> str:
    revision = before.policy.revision
    if (
        before.applied_revision >= revision
        and after
        and after.sampler.stored_manifest
        and after.policy.revision == revision
    ):
        return ""
    return "an erasure rule or a change of settings is not applied yet. Let a replica run, and try again."


def _recount_input(reader: KafkaReader, readable: dict[Partition, OffsetRange], recount: Recount) -> None:
    total, read = sum(stop - start for start, stop in readable.values()), 0
    with progress_bar(lambda: (read / max(1, total), f"{read:,} records recounted")) as draw:
        stored_names = {each.in_kafka: each for each in readable}
        for batch in read_ranges(reader, {each.in_kafka: span for each, span in readable.items()}):
            with_retries(partial(recount.process, batch, stored_names))
            read += len(batch.records)
            draw()


@dataclasses.dataclass
class _Printer:
    format: str
    names_samplers: bool = True
    """Whether the rows begin with the sampler's name, as they do for a whole deployment."""
    has_printed: bool = False

    def print(self, sampler: str, mismatches: Iterable[Mismatch]) -> int:
        """Print the mismatches, and return their number. There may be millions, so this goes in chunks."""
        title, name = (["sampler"], [sampler]) if self.names_samplers else ([], [])
        rows = ((*format_bytes(key), window, text) for key, window, text in mismatches)
        columns = [TableColumn("key", elastic=True), TableColumn("window"), TableColumn("difference")]
        table, count = Table([*map(TableColumn, title), *columns]), 0
        while chunk := list(islice(rows, _ROWS_AT_ONCE)):
            if self.format == "table":
                table.print(
                    [*name, key_label(key, encoding), "" if window is None else format_time(window), text]
                    for key, encoding, window, text in chunk
                )
            elif self.format == "csv" and self.has_printed:  # The header came with the first chunk.
                output.write_csv([(*name, *row) for row in chunk])
            else:
                output.print_rows([*title, *_COLUMNS], [(*name, *row) for row in chunk], self.format)
            count, self.has_printed = count + len(chunk), True
        return count
