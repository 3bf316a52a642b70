"""A shard's account of the shuffle topic: which flushes are whole, what they cover, and what they close.

All of it follows from the shuffle partition alone, so a replay arrives at the same account.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import groupby

from msgspec.structs import replace

from kreservoir.core.errors import CorruptState
from kreservoir.core.formats import framing
from kreservoir.core.formats.flush import Flush, Gap, OffsetRange, PartitionTime, ScannerReport, decode_flush
from kreservoir.core.formats.state import MAX_TIME_MS, Coverage, ShuffleProgress, WindowClosing
from kreservoir.core.records import Bytes, Partition
from kreservoir.core.sampler import Windows

MAX_GAPS = 16
"""For each input partition. Every snapshot lists them, for as long as the sampler lives."""


@dataclass(slots=True)
class _Incomplete:
    first_offset: int
    pieces: list[Bytes] = field(default_factory=list)


class FlushLedger:
    def __init__(self, partition: Partition, progress: ShuffleProgress, windows: Windows | None) -> None:
        self._partition = partition
        self._windows = windows
        self._incomplete: dict[bytes, _Incomplete] = {}
        self.progress = replace(progress, closings=(), min_flush_revision=None)
        self.next_offset = progress.resume_offset

    def assemble(self, offset: int, flush_id: bytes, fragment: bytes) -> Flush | None:
        """The flush that this fragment completes, unless that was applied before the shard came here.

        Fragments from several scanners interleave, but those of one flush are in order.
        """
        what = f"offset {offset} of {self._partition}"
        piece, index, count = framing.unframe(flush_id, fragment, what)
        pieces = self._incomplete.setdefault(flush_id, _Incomplete(offset)).pieces
        pieces.append(piece)
        if index < count - 1:
            return None
        del self._incomplete[flush_id]
        if offset <= self.progress.last_flush_offset:
            return None
        if len(pieces) != count:
            raise CorruptState(f"part of the flush that ends at {what} is missing")
        return decode_flush(b"".join(pieces))

    def apply(self, offset: int, flush: Flush) -> None:
        progress = replace(
            self.progress, last_flush_offset=offset, coverage=_extend(self.progress.coverage, flush)
        )
        progress = _note_report(progress, flush)
        first_open_window = MAX_TIME_MS if flush.end_of_time else progress.first_open_window
        if self._windows:
            clocks = dict(progress.partition_times)
            for partition, clock in flush.partition_times.items():
                # A scanner knows only the times that it has read itself.
                known = (clock.max_event_time_ms, clocks.get(partition, clock).max_event_time_ms)
                clocks[partition] = replace(
                    clock, max_event_time_ms=max((t for t in known if t is not None), default=None)
                )
            progress = replace(progress, partition_times=clocks)
            if (mark := watermark(clocks, flush.inputs)) is not None and mark > progress.watermark:
                progress = replace(progress, watermark=mark)
                first_open_window = max(first_open_window, self._windows.first_open_window(mark))
            if first_open_window > progress.first_open_window:
                progress = replace(
                    progress,
                    closings=(*progress.closings, WindowClosing(first_open_window, progress.coverage)),
                )
        self.progress = replace(progress, first_open_window=first_open_window)

    def seal(self, reached: int) -> ShuffleProgress:
        """The account of everything before the offset `reached`. Closings are handed over only once."""
        resume = min((each.first_offset for each in self._incomplete.values()), default=reached)
        sealed = replace(self.progress, resume_offset=resume)
        self.progress = replace(sealed, closings=(), min_flush_revision=None)
        return sealed


def _note_report(progress: ShuffleProgress, flush: Flush) -> ShuffleProgress:
    report, inputs = flush.report, flush.inputs
    reports = progress.reports | dict.fromkeys(flush.ranges, report)
    current = [
        reports.get(Partition(topic, n), ScannerReport())
        for topic, count in inputs.items()
        for n in range(count)
    ]
    expiry_cutoff_ms = _lowest_horizon(current)
    # While --topic is being changed, one scanner's inputs may lack a topic that another still reads.
    reports = {
        at: it
        for at, it in reports.items()
        if at.topic in inputs or expiry_cutoff_ms is None or it.flushed_at_ms > expiry_cutoff_ms
    }
    return replace(
        progress,
        reports=reports,
        first_flush_at_ms=progress.first_flush_at_ms or report.flushed_at_ms,
        last_flush_at_ms=max(progress.last_flush_at_ms, report.flushed_at_ms),
        expiry_cutoff_ms=_lowest_horizon([*current, *reports.values()]),
        max_revision=max(progress.max_revision, report.revision),
        min_scanner_revision=max(
            progress.min_scanner_revision, min((each.revision for each in current), default=0)
        ),
        min_flush_revision=report.revision
        if progress.min_flush_revision is None
        else min(progress.min_flush_revision, report.revision),
    )


def _lowest_horizon(reports: list[ScannerReport]) -> int | None:
    horizons = [each.expiry_cutoff_ms for each in reports if each.expiry_cutoff_ms is not None]
    return min(horizons) if reports and len(horizons) == len(reports) else None


def _extend(coverage: Coverage, flush: Flush) -> Coverage:
    spans = dict(coverage.ranges)
    for partition, (start, stop) in flush.ranges.items():
        first, reached = spans.get(partition, (start, start))
        if start != reached:
            raise CorruptState(
                f"{partition} was counted up to offset {reached}, but the next flush starts at {start}"
            )
        spans[partition] = first, stop
    return Coverage(spans, _join([*coverage.gaps, *flush.gaps]) if flush.gaps else coverage.gaps)


def _join(gaps: list[Gap]) -> list[Gap]:
    """Those that touch become one. So do the oldest of too many, with the deleted records between them."""
    joined: list[Gap] = []
    for (topic, number), same in groupby(sorted(gaps), key=lambda gap: gap[:2]):
        spans: list[OffsetRange] = []
        for *_, start, stop in same:
            spans.append((spans.pop()[0] if spans and spans[-1][1] == start else start, stop))
        if len(spans) > MAX_GAPS:
            spans[: 1 - MAX_GAPS] = [(spans[0][0], spans[-MAX_GAPS][1])]
        joined += [(topic, number, *span) for span in spans]
    return joined


def watermark(clocks: Mapping[Partition, PartitionTime], inputs: Mapping[str, int]) -> int | None:
    """The time that every input partition has passed, or None while one of them holds it.

    No clock is read here, so downtime closes no window and a replay closes each at the same flush.
    """
    reports = [
        clocks.get(Partition(topic, n), PartitionTime())
        for topic, count in inputs.items()
        for n in range(count)
    ]
    bounds = []
    for report in reports:
        bound = report.max_event_time_ms if report.idle_at_ms is None else report.idle_at_ms
        if bound is None or report.holds_windows:
            return None
        bounds.append(bound)
    seen = [report.max_event_time_ms for report in reports if report.max_event_time_ms is not None]
    if seen and all(report.idle_at_ms is not None for report in reports):
        # A quiet stream's time goes on from its last record, which may be far in the past.
        bounds.append(max(seen) + min(report.idle_for_ms for report in reports))
    return min(bounds, default=None)
