"""Merges a key's windows into exactly the sample that one long window would hold.

Each window holds its k records of smallest rank, so the k smallest of all are among them. Ranks are computed
again from the seed and each record's topic, partition, offset and weight. A weighted sample's probabilities
need the (k+1)-th rank too, which is either that of a record left over or some window's own `threshold`.
"""

import heapq
import math
from collections.abc import Collection, Iterable
from itertools import pairwise

import numpy as np
from msgspec.structs import replace

from kreservoir.core import rank
from kreservoir.core.errors import BadSettings
from kreservoir.core.fields import times
from kreservoir.core.fields.source import Source
from kreservoir.core.formats import message
from kreservoir.core.formats.message import SampledRecord, Window
from kreservoir.core.sampler import Definition
from kreservoir.core.snapshot.snapshot import Snapshot

_Entry = tuple[int | float, str, int, int, SampledRecord]
"""A record's rank, topic, partition and offset, which are the sort key of a sample, and the record."""

_NO_WEIGHTS_MESSAGE = (
    "an earlier kreservoir wrote some of these windows, and their records do not show their weights, "
    "so they cannot be merged exactly. Choose later windows with --since."
)


def merge(snapshots: Iterable[Snapshot], *, seed: str | None = None) -> Snapshot:
    """Merge one key's windows, which must not overlap, into one exact sample of the smallest of their sizes.

    `seed` is needed only if the snapshots do not carry theirs, and it is not the sampler's name.
    Raises `BadSettings` if the snapshots cannot be merged.
    """
    merged: Snapshot | None = None
    entries: list[_Entry] = []
    windows: list[Window] = []
    for snapshot in snapshots:
        if snapshot.window is None:
            raise BadSettings(f"the sampler {snapshot.sampler!r} has no windows to merge")
        if not snapshot.whole:
            raise BadSettings("a snapshot lacks some of its records: join its parts, and filter only later")
        windows.append(snapshot.window)
        if snapshot.seed is None:
            snapshot = replace(snapshot, seed=snapshot.sampler if seed is None else seed)
        entries += _ranked_entries(snapshot)
        merged = snapshot if merged is None else _combine_metadata(merged, snapshot)
        entries = heapq.nsmallest(merged.size + 1, entries, key=lambda entry: entry[:4])
    if merged is None:
        raise BadSettings("there are no snapshots to merge")
    windows.sort()
    if any(earlier.end > later.start for earlier, later in pairwise(windows)):
        raise BadSettings("overlapping windows share records, so they cannot be merged: choose adjacent ones")
    return _with_records(replace(merged, window=Window(windows[0].start, windows[-1].end)), entries)


def with_ranks(snapshot: Snapshot, definition: Definition) -> Snapshot:
    """Add the seed, weights and threshold that `merge` needs to a snapshot of a format 1 sampler."""
    if snapshot.seed is not None:
        return snapshot
    snapshot = replace(snapshot, seed=definition.seed)
    if definition.uniform:
        return snapshot
    records = tuple(replace(r, log_weight=_log_weight(r, definition)) for r in snapshot.records)
    threshold = None
    if snapshot.seen > snapshot.size:
        lightest = min(records, key=lambda record: record.probability)
        if lightest.probability == 1:
            raise BadSettings(_NO_WEIGHTS_MESSAGE)
        threshold = math.log(-math.log1p(-lightest.probability)) - (lightest.log_weight or 0.0)
    return replace(snapshot, threshold=threshold, records=records)


def _log_weight(record: SampledRecord, definition: Definition) -> float:
    raw, log_weight = message.raw_record(record), 0.0
    if definition.weight_by:
        # A snapshot does not keep a value's own spacing, and so not its length.
        weight = None if definition.weight_by == "bytes" else Source.parse(definition.weight_by).number(*raw)
        if weight is None or weight <= 0:
            raise BadSettings(_NO_WEIGHTS_MESSAGE)
        log_weight = float(np.log(weight))
    if definition.half_life_ms:
        time = record.timestamp
        if definition.time_by:
            source = Source.parse(definition.time_by)
            field, format = source.field(*raw), definition.time_format
            if field and source.path:
                time = times.field_ms(field, format)
            else:
                time = times.parse_ms(source.text_of(field), format)
        if time == times.NO_TIME:
            raise BadSettings(_NO_WEIGHTS_MESSAGE)
        log_weight += float(rank.decay(np.array([time]), definition.half_life_ms)[0])
    return log_weight


def adjacent_windows(windows: Collection[Window], since: int | None, until: int | None) -> list[Window]:
    """Choose the sliding windows that lie end to end, aligned to `since`, or else `until` or the epoch."""
    earliest = min((window.start for window in windows), default=0)
    for origin in (time for time in (since, until, 0, earliest) if time is not None):
        if aligned := [w for w in windows if (w.start - origin) % (w.end - w.start) == 0]:
            return sorted(aligned)
    return []


def _ranked_entries(snapshot: Snapshot) -> list[_Entry]:
    records = snapshot.records
    places = list(map(message.stored_place, records))
    salts = np.array([rank.salt(snapshot.seed, topic, number) for topic, number, _ in places], np.uint64)
    hashes = rank.hashes(salts, np.array([record.offset for record in records], np.int64))
    ranks: list[int | float] = hashes.tolist()
    if _is_weighted(records):
        ranks = rank.weighted_ranks(hashes, np.array([record.log_weight for record in records])).tolist()
    elif any(abs(record.probability * snapshot.seen / len(records) - 1) > 1e-9 for record in records):
        ranks = []  # The sample is weighted, but does not show its weights.
    # A snapshot lists its records in rank order, so any other order means a wrong seed or a missing weight.
    if len(ranks) < len(records) or ranks != sorted(ranks):
        raise BadSettings(
            "these snapshots do not say how their records were ranked, and cannot be merged without that. "
            "Read them from the cluster, with permission to read the sampler's positions topic."
        )
    return [(value, *place, record) for value, place, record in zip(ranks, places, records, strict=True)]


def _is_weighted(records: Iterable[SampledRecord]) -> bool:
    return any(record.log_weight is not None for record in records)


def _combine_metadata(one: Snapshot, other: Snapshot) -> Snapshot:
    """Combine two snapshots in everything except their records and their window."""
    if len({(s.sampler, s.generation, s.seed, s.key_bytes) for s in (one, other)}) > 1:
        raise BadSettings("only the windows of one key of one sampler can be merged")
    ranges = message.stored_ranges(one)
    for partition, (start, stop) in message.stored_ranges(other).items():
        first, last = ranges.get(partition, (start, stop))
        ranges[partition] = min(first, start), max(last, stop)
    coverage = message.coverage_members(ranges, sorted(message.stored_gaps(one) | message.stored_gaps(other)))
    if one.offsets is None or other.offsets is None:
        coverage["offsets"] = None
    return replace(
        one,
        final=one.final and other.final,
        amended=one.amended or other.amended,
        sequence=one.sequence + other.sequence,
        published_at=max(one.published_at, other.published_at),
        size=min(one.size, other.size),
        seen=one.seen + other.seen,
        threshold=min((s.threshold for s in (one, other) if s.threshold is not None), default=None),
        partial_offsets=one.partial_offsets or other.partial_offsets,
        **coverage,
    )


def _with_records(merged: Snapshot, entries: list[_Entry]) -> Snapshot:
    """Give the merged snapshot its records, each with its probability in the long window."""
    records = [record for *_, record in entries[: merged.size]]
    threshold = None
    if merged.seen > merged.size and _is_weighted(records):
        left_out = [merged.threshold, *(entry[0] for entry in entries[merged.size :])]
        threshold = min(value for value in left_out if value is not None)
        probabilities = [rank.inclusion_probability(r.log_weight or 0.0, threshold) for r in records]
    else:
        probabilities = [len(records) / merged.seen for _ in records]
    sample = tuple(replace(record, probability=p) for record, p in zip(records, probabilities, strict=True))
    return replace(merged, threshold=threshold, records=sample)
