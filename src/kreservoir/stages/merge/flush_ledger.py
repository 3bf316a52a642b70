"""A shard's account of the shuffle topic: which flushes are whole, what they cover, and what they close.

All of it follows from the shuffle partition alone, so a replay arrives at the same account.
"""

from dataclasses import dataclass, field
from itertools import groupby

from msgspec.structs import replace

from kreservoir.core.errors import CorruptState
from kreservoir.core.formats import framing
from kreservoir.core.formats.flush import Flush, Gap, Report, Span, decode_flush
from kreservoir.core.formats.state import AFTER_TIME, Closing, Coverage, Progress
from kreservoir.core.log import Bytes, Partition
from kreservoir.core.sampler.window import Windows
from kreservoir.stages.merge.watermark import watermark

MAX_GAPS = 16
"""For each input partition. Every snapshot lists them, for as long as the sampler lives."""


@dataclass(slots=True)
class _Incomplete:
    first_offset: int
    pieces: list[Bytes] = field(default_factory=list)


class FlushLedger:
    def __init__(self, partition: Partition, progress: Progress, windows: Windows | None) -> None:
        self._partition = partition
        self._windows = windows
        self._incomplete: dict[bytes, _Incomplete] = {}
        self.progress = replace(progress, closings=(), oldest=None)
        self.reached = progress.resume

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
        if offset <= self.progress.through:
            return None
        if len(pieces) != count:
            raise CorruptState(f"part of the flush that ends at {what} is missing")
        return decode_flush(b"".join(pieces))

    def apply(self, offset: int, flush: Flush) -> None:
        progress = replace(self.progress, through=offset, coverage=_extend(self.progress.coverage, flush))
        progress = _note_report(progress, flush)
        first_open = AFTER_TIME if flush.end_of_time else progress.first_open
        if self._windows:
            clocks = dict(progress.clocks)
            for partition, clock in flush.clocks.items():
                # A scanner knows only the times that it has read itself.
                known = (clock.highest, clocks.get(partition, clock).highest)
                clocks[partition] = replace(
                    clock, highest=max((t for t in known if t is not None), default=None)
                )
            progress = replace(progress, clocks=clocks)
            if (mark := watermark(clocks, flush.inputs)) is not None and mark > progress.watermark:
                progress = replace(progress, watermark=mark)
                first_open = max(first_open, self._windows.first_open(mark))
            if first_open > progress.first_open:
                progress = replace(
                    progress, closings=(*progress.closings, Closing(first_open, progress.coverage))
                )
        self.progress = replace(progress, first_open=first_open)

    def seal(self, reached: int) -> Progress:
        """The account of everything before the offset `reached`. Closings are handed over only once."""
        resume = min((each.first_offset for each in self._incomplete.values()), default=reached)
        sealed = replace(self.progress, resume=resume)
        self.progress = replace(sealed, closings=(), oldest=None)
        return sealed


def _note_report(progress: Progress, flush: Flush) -> Progress:
    report, inputs = flush.report, flush.inputs
    reports = progress.reports | dict.fromkeys(flush.spans, report)
    current = [
        reports.get(Partition(topic, n), Report()) for topic, count in inputs.items() for n in range(count)
    ]
    horizon = _lowest_horizon(current)
    # While --topic is being changed, one scanner's inputs may lack a topic that another still reads.
    reports = {
        at: it for at, it in reports.items() if at.topic in inputs or horizon is None or it.at > horizon
    }
    return replace(
        progress,
        reports=reports,
        first_at=progress.first_at or report.at,
        last_at=max(progress.last_at, report.at),
        horizon=_lowest_horizon([*current, *reports.values()]),
        newest=max(progress.newest, report.revision),
        floor=max(progress.floor, min((each.revision for each in current), default=0)),
        oldest=report.revision if progress.oldest is None else min(progress.oldest, report.revision),
    )


def _lowest_horizon(reports: list[Report]) -> int | None:
    horizons = [each.horizon for each in reports if each.horizon is not None]
    return min(horizons) if reports and len(horizons) == len(reports) else None


def _extend(coverage: Coverage, flush: Flush) -> Coverage:
    spans = dict(coverage.spans)
    for partition, (start, stop) in flush.spans.items():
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
        spans: list[Span] = []
        for *_, start, stop in same:
            spans.append((spans.pop()[0] if spans and spans[-1][1] == start else start, stop))
        if len(spans) > MAX_GAPS:
            spans[: 1 - MAX_GAPS] = [(spans[0][0], spans[-MAX_GAPS][1])]
        joined += [(topic, number, *span) for span in spans]
    return joined
