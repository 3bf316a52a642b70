"""Keeps track of one sampler's flushes in one shard's partition of the shuffle topic.

A flush is a scanner's counts and candidates for a range of input offsets, split into fragments that each fit
in a Kafka message. The ledger reassembles the fragments, and works out a `ShuffleProgress` from the flushes:

    coverage     The input offsets that have been counted, and the gaps that retention deleted unread.
    watermark    The event time that every input partition has passed.
    closings     The moments at which the watermark closed windows, each with the coverage at that moment.
    reports      Each scanner's revision of the policy, and the cutoff before which it lets keys expire.

A partition that is no longer input stays in the coverage for ten minutes. Then it is dropped, so that topics
that come and go do not make every snapshot and checkpoint longer.

All of this follows from the shuffle partition alone, so a replay arrives at the same result.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import groupby

from msgspec.structs import replace

from kreservoir.core.errors import CorruptState
from kreservoir.core.formats import framing
from kreservoir.core.formats.flush import (
    PAUSED,
    Flush,
    Gap,
    OffsetRange,
    PartitionTime,
    ScannerReport,
    decode_flush,
)
from kreservoir.core.formats.state import MAX_TIME_MS, Coverage, ShuffleProgress, WindowClosing
from kreservoir.core.records import Bytes, Partition, newest_incarnations
from kreservoir.core.sampler import Windows

MAX_GAPS = 16
"""The most gaps kept for one input partition. Every snapshot lists them, for as long as it is input."""
FORMER_INPUT_MS = 600_000
"""A partition is not dropped at once, because the scanners disagree while `--topic` is being changed."""


@dataclass(slots=True)
class _IncompleteFlush:
    first_offset: int
    pieces: list[Bytes] = field(default_factory=list)


class FlushLedger:
    def __init__(self, partition: Partition, progress: ShuffleProgress, windows: Windows | None) -> None:
        self._partition = partition
        self._windows = windows
        self._incomplete: dict[bytes, _IncompleteFlush] = {}
        self.progress = replace(progress, closings=(), min_flush_revision=None)
        self._unsealed_from: int | None = None

    @property
    def first_needed_offset(self) -> int | None:
        """The offset of the first fragment of any flush that is incomplete or not yet sealed."""
        offsets = [self._unsealed_from, *(each.first_offset for each in self._incomplete.values())]
        return min((offset for offset in offsets if offset is not None), default=None)

    @property
    def has_unsealed_flushes(self) -> bool:
        return self._unsealed_from is not None

    def assemble(self, offset: int, flush_id: bytes, fragment: bytes) -> Flush | None:
        """Return the flush that this fragment completes, or None if it is incomplete or already merged.

        Fragments from several scanners interleave, but the fragments of one flush are in order.
        """
        where = f"offset {offset} of {self._partition}"
        piece, index, count = framing.unframe(flush_id, fragment, where)
        pieces = self._incomplete.setdefault(flush_id, _IncompleteFlush(offset)).pieces
        pieces.append(piece)
        if index < count - 1:
            return None
        first_offset = self._incomplete.pop(flush_id).first_offset
        if offset <= self.progress.last_flush_offset:
            return None
        if len(pieces) != count:
            raise CorruptState(f"part of the flush that ends at {where} is missing")
        self._unsealed_from = min(
            first_offset, offset if self._unsealed_from is None else self._unsealed_from
        )
        return decode_flush(b"".join(pieces))

    def apply(self, offset: int, flush: Flush) -> None:
        coverage = _extend_coverage(self.progress.coverage, flush)
        progress = _note_report(replace(self.progress, last_flush_offset=offset, coverage=coverage), flush)
        progress = _drop_former_inputs(progress, flush)
        first_open_window = MAX_TIME_MS if flush.end_of_time else progress.first_open_window
        if self._windows:
            times = _latest_times(progress.partition_times, flush)
            progress = replace(progress, partition_times=times)
            watermark_ms = watermark(times, flush.partition_counts)
            if watermark_ms is not None and watermark_ms > progress.watermark:
                progress = replace(progress, watermark=watermark_ms)
                first_open_window = max(first_open_window, self._windows.first_open_window(watermark_ms))
            if first_open_window > progress.first_open_window:
                closing = WindowClosing(first_open_window, progress.coverage)
                progress = replace(progress, closings=(*progress.closings, closing))
        self.progress = replace(progress, first_open_window=first_open_window)

    def seal(self) -> ShuffleProgress:
        """Return the progress so far for merge to publish, and start a new list of closings."""
        sealed, self._unsealed_from = self.progress, None
        self.progress = replace(sealed, closings=(), min_flush_revision=None)
        return sealed


def _partitions(inputs: Mapping[str, int]) -> list[Partition]:
    return [Partition(topic, number) for topic, count in inputs.items() for number in range(count)]


def _latest_times(known: Mapping[Partition, PartitionTime], flush: Flush) -> dict[Partition, PartitionTime]:
    """Update the partitions' times. Keep each highest event time, which a new scanner may report lower."""
    times = dict(known)
    for partition, new in flush.partition_times.items():
        both = (new.max_event_time_ms, known.get(partition, new).max_event_time_ms)
        highest = max((time for time in both if time is not None), default=None)
        times[partition] = replace(new, max_event_time_ms=highest)
    return times


def _note_report(progress: ShuffleProgress, flush: Flush) -> ShuffleProgress:
    report, inputs = flush.report, flush.partition_counts
    reports = progress.reports | {partition.in_kafka: report for partition in flush.ranges}
    current = [reports.get(partition, ScannerReport()) for partition in _partitions(inputs)]
    cutoff_ms = _lowest_cutoff_ms(current)
    # While --topic is being changed, one scanner's inputs may lack a topic that another still reads.
    reports = {
        partition: last
        for partition, last in reports.items()
        if partition.number < inputs.get(partition.topic, 0)
        or cutoff_ms is None
        or last.flushed_at_ms > cutoff_ms
    }
    scanner_revision = min((each.revision for each in current), default=0)
    oldest = progress.min_flush_revision
    return replace(
        progress,
        reports=reports,
        first_flush_at_ms=progress.first_flush_at_ms or report.flushed_at_ms,
        last_flush_at_ms=max(progress.last_flush_at_ms, report.flushed_at_ms),
        expiry_cutoff_ms=_lowest_cutoff_ms([*current, *reports.values()]),
        max_revision=max(progress.max_revision, report.revision),
        min_scanner_revision=max(progress.min_scanner_revision, scanner_revision),
        min_flush_revision=report.revision if oldest is None else min(oldest, report.revision),
    )


def _lowest_cutoff_ms(reports: list[ScannerReport]) -> int | None:
    """Return the lowest expiry cutoff, or None unless every report has one."""
    cutoffs = [each.expiry_cutoff_ms for each in reports if each.expiry_cutoff_ms is not None]
    return min(cutoffs) if reports and len(cutoffs) == len(reports) else None


def _extend_coverage(coverage: Coverage, flush: Flush) -> Coverage:
    """Add the flush's offsets to the coverage. They must begin exactly where the coverage ends."""
    ranges = dict(coverage.ranges)
    for partition, (start, stop) in flush.ranges.items():
        first, end = ranges.get(partition, (start, start))
        if start != end:
            why = ": the shuffle topic lost the flushes in between before they were merged" * (start > end)
            raise CorruptState(
                f"{partition} was counted up to offset {end}, but the next flush starts at {start}{why}"
            )
        ranges[partition] = first, stop
    gaps = _join_gaps([*coverage.gaps, *flush.gaps]) if flush.gaps else coverage.gaps
    return replace(coverage, ranges=ranges, gaps=gaps)


def _drop_former_inputs(progress: ShuffleProgress, flush: Flush) -> ShuffleProgress:
    """Note the covered partitions that are not input any more, and drop those that left long enough ago."""
    coverage, now_ms = progress.coverage, flush.report.flushed_at_ms
    others = [partition for partition in coverage.ranges if partition not in flush.ranges]
    newest = newest_incarnations(coverage.ranges) if others else {}

    def is_input(partition: Partition) -> bool:
        plain = partition.in_kafka if newest else partition
        count = flush.partition_counts.get(plain.topic)
        exists = count == PAUSED or plain.number < (count or 0)
        return exists and (plain not in newest or partition.incarnation == newest[plain])

    seen_now = progress.last_flush_offset, now_ms
    former = {each: progress.former_inputs.get(each, seen_now) for each in others if not is_input(each)}
    dropped = {each: offset for each, (offset, at_ms) in former.items() if now_ms - at_ms >= FORMER_INPUT_MS}
    if not dropped:
        return replace(progress, former_inputs=former)
    ranges = {each: span for each, span in coverage.ranges.items() if each not in dropped}
    gaps = [gap for gap in coverage.gaps if gap[:2] not in dropped]
    remaining = {partition.in_kafka for partition in ranges}
    return replace(
        progress,
        coverage=Coverage(ranges, gaps, max(coverage.unlisted_through_offset, *dropped.values())),
        former_inputs={each: since for each, since in former.items() if each not in dropped},
        partition_times={each: time for each, time in progress.partition_times.items() if each in remaining},
        reports={each: report for each, report in progress.reports.items() if each in remaining},
    )


def _join_gaps(gaps: list[Gap]) -> list[Gap]:
    """Join the gaps that touch. If more than `MAX_GAPS` remain, join the oldest into one as well.

    That gap then spans some records that were counted, but retention has deleted those too.
    """
    joined: list[Gap] = []
    for (topic, number), partition_gaps in groupby(sorted(gaps), key=lambda gap: gap[:2]):
        ranges: list[OffsetRange] = []
        for *_, start, stop in partition_gaps:
            touches_last = ranges and ranges[-1][1] == start
            ranges.append((ranges.pop()[0] if touches_last else start, stop))
        if len(ranges) > MAX_GAPS:
            ranges[: 1 - MAX_GAPS] = [(ranges[0][0], ranges[-MAX_GAPS][1])]
        joined += [(topic, number, start, stop) for start, stop in ranges]
    return joined


def watermark(times: Mapping[Partition, PartitionTime], inputs: Mapping[str, int]) -> int | None:
    """Return the event time that every input partition has passed, or None if a partition holds it back.

    No clock is read here, so downtime closes no window, and a replay closes each window at the same flush.
    """
    reports = [times.get(partition, PartitionTime()) for partition in _partitions(inputs)]
    bounds = []
    for report in reports:
        bound = report.max_event_time_ms if report.idle_at_ms is None else report.idle_at_ms
        if bound is None or report.holds_windows:
            return None
        bounds.append(bound)
    seen = [report.max_event_time_ms for report in reports if report.max_event_time_ms is not None]
    if seen and all(report.idle_at_ms is not None for report in reports):
        # If all partitions are idle, add the idle time to the last event time, which may be far in the past.
        bounds.append(max(seen) + min(report.idle_for_ms for report in reports))
    return min(bounds, default=None)
