"""Joining a key's windows into the very sample that one long window would hold.

Each window holds its k smallest ranks, so the k smallest of all are among them. A rank follows from the seed,
the record's place in the log and its weight. The (k+1)-th, from which a weighted sample's probabilities
follow, is either a record that is left over or some window's own `threshold`.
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
from kreservoir.core.formats.message import SampledRecord, Window, raw_record
from kreservoir.core.sampler import Definition
from kreservoir.core.snapshot.snapshot import Snapshot

_Entry = tuple[int | float, str, int, int, SampledRecord]
"""It sorts as the sample does."""

_NO_WEIGHTS = (
    "an earlier kreservoir wrote some of these windows, and their records do not show their weights, "
    "so they cannot be merged exactly. Choose later windows with --since."
)


def merge(snapshots: Iterable[Snapshot], *, seed: str | None = None) -> Snapshot:
    """One exact sample from the windows of one key, which may not overlap. Its size is their smallest.

    `seed` is needed only for snapshots that do not carry theirs, if it is not the sampler's name.
    Raises `BadSettings` if they cannot be merged.
    """
    merged: Snapshot | None = None
    entries: list[_Entry] = []
    windows: list[Window] = []
    for snapshot in snapshots:
        windows.append(_window_of(snapshot))
        if snapshot.seed is None:
            snapshot = replace(snapshot, seed=snapshot.sampler if seed is None else seed)
        own = _entries(snapshot)
        merged = snapshot if merged is None else _added(merged, snapshot)
        entries = heapq.nsmallest(merged.size + 1, entries + own, key=lambda entry: entry[:4])
    if merged is None:
        raise BadSettings("there are no snapshots to merge")
    windows.sort()
    if any(earlier.end > later.start for earlier, later in pairwise(windows)):
        raise BadSettings(
            "windows that overlap share records, so they cannot be merged; choose ones that tile"
        )
    return _with_records(replace(merged, window=Window(windows[0].start, windows[-1].end)), entries)


def with_ranks(snapshot: Snapshot, definition: Definition) -> Snapshot:
    """A snapshot of release 1, with what later ones say of their ranks worked out from the definition."""
    if snapshot.seed is not None:
        return snapshot
    snapshot = replace(snapshot, seed=definition.seed)
    if definition.uniform:
        return snapshot
    records = tuple(replace(each, log_weight=_log_weight(each, definition)) for each in snapshot.records)
    threshold = None
    if snapshot.seen > snapshot.size:
        lightest = min(records, key=lambda each: each.probability)
        if lightest.probability == 1:
            raise BadSettings(_NO_WEIGHTS)
        threshold = math.log(-math.log1p(-lightest.probability)) - (lightest.log_weight or 0.0)
    return replace(snapshot, threshold=threshold, records=records)


def _log_weight(record: SampledRecord, definition: Definition) -> float:
    raw, log_weight = raw_record(record), 0.0
    if definition.weight_by:
        # A snapshot does not keep a value's own spacing, and so not its length.
        weight = None if definition.weight_by == "bytes" else Source.parse(definition.weight_by).number(*raw)
        if weight is None or weight <= 0:
            raise BadSettings(_NO_WEIGHTS)
        log_weight = float(np.log(weight))
    if definition.half_life_ms:
        time = record.timestamp
        if definition.time_by:
            source = Source.parse(definition.time_by)
            time = times.parse_ms(source.text(*raw), definition.time_format)
        if time == times.NO_TIME:
            raise BadSettings(_NO_WEIGHTS)
        log_weight += float(rank.decay(np.array([time]), definition.half_life_ms)[0])
    return log_weight


def adjacent_windows(windows: Collection[Window], since: int | None, until: int | None) -> list[Window]:
    """Of sliding windows, those that lie end to end: from `since`, up to `until`, or from the epoch."""
    for origin in (since, until, 0, min((each.start for each in windows), default=0)):
        if origin is not None and (
            tiles := [each for each in windows if (each.start - origin) % (each.end - each.start) == 0]
        ):
            return sorted(tiles)
    return []


def _window_of(snapshot: Snapshot) -> Window:
    if snapshot.window is None:
        raise BadSettings(f"the sampler {snapshot.sampler!r} has no windows to merge")
    if not snapshot.whole:
        raise BadSettings(
            "a snapshot lacks some of its records: merge before filtering, and join parts first"
        )
    return snapshot.window


def _entries(snapshot: Snapshot) -> list[_Entry]:
    records = snapshot.records
    salts = np.array([rank.salt(snapshot.seed, each.topic, each.partition) for each in records], np.uint64)
    hashes = rank.hashes(salts, np.array([each.offset for each in records], np.int64))
    ranks: list[int | float] = hashes.tolist()
    if _is_weighted(records):
        ranks = rank.weighted_ranks(hashes, np.array([each.log_weight for each in records])).tolist()
    elif any(abs(each.probability * snapshot.seen / len(records) - 1) > 1e-9 for each in records):
        ranks = []
    # The records are in rank order, which another seed or a missing weight would upset.
    if len(ranks) < len(records) or ranks != sorted(ranks):
        raise BadSettings(
            "these snapshots do not say how their records were ranked, and cannot be merged without that. "
            "Read them from the cluster, with the right to read the sampler's positions topic."
        )
    return [
        (own, each.topic, each.partition, each.offset, each) for own, each in zip(ranks, records, strict=True)
    ]


def _is_weighted(records: Iterable[SampledRecord]) -> bool:
    return any(record.log_weight is not None for record in records)


def _added(one: Snapshot, other: Snapshot) -> Snapshot:
    """All but the records and the window."""
    if len({(each.sampler, each.generation, each.seed, each.key_bytes) for each in (one, other)}) > 1:
        raise BadSettings("only the windows of one key of one sampler can be merged")
    offsets = None
    if one.offsets is not None and other.offsets is not None:
        offsets = {topic: dict(spans) for topic, spans in one.offsets.items()}
        for topic, spans in other.offsets.items():
            for partition, (start, stop) in spans.items():
                first, last = offsets.setdefault(topic, {}).get(partition, (start, stop))
                offsets[topic][partition] = min(first, start), max(last, stop)
    return replace(
        one,
        final=one.final and other.final,
        amended=one.amended or other.amended,
        sequence=one.sequence + other.sequence,
        published_at=max(one.published_at, other.published_at),
        size=min(one.size, other.size),
        seen=one.seen + other.seen,
        threshold=min((each.threshold for each in (one, other) if each.threshold is not None), default=None),
        offsets=offsets,
        gaps=tuple(sorted({*one.gaps, *other.gaps})),
    )


def _with_records(merged: Snapshot, entries: list[_Entry]) -> Snapshot:
    records = [record for *_, record in entries[: merged.size]]
    threshold = None
    if merged.seen > merged.size and _is_weighted(records):
        left_out = [merged.threshold, *(entry[0] for entry in entries[merged.size :])]
        threshold = min(each for each in left_out if each is not None)
        chances = [rank.inclusion_probability(each.log_weight or 0.0, threshold) for each in records]
    else:
        chances = [len(records) / merged.seen for _ in records]
    sample = tuple(replace(record, probability=p) for record, p in zip(records, chances, strict=True))
    return replace(merged, threshold=threshold, records=sample)
