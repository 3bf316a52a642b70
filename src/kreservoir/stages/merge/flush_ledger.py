"""A shard's account of the shuffle topic: which flushes are whole, what they cover, and what they close.

All of it follows from the shuffle partition alone, so a replay arrives at the same account.
"""

from dataclasses import dataclass, field

from msgspec.structs import replace

from kreservoir.core.errors import CorruptState
from kreservoir.core.formats import framing
from kreservoir.core.formats.flush import Flush, Gap, decode_flush
from kreservoir.core.formats.state import AFTER_TIME, Closing, Coverage, Progress
from kreservoir.core.log import Partition
from kreservoir.core.sampler.window import Windows
from kreservoir.stages.merge.watermark import watermark


@dataclass(slots=True)
class _Incomplete:
    first_offset: int
    pieces: list[bytes] = field(default_factory=list)


class FlushLedger:
    def __init__(self, partition: Partition, progress: Progress, windows: Windows | None) -> None:
        self._partition = partition
        self._windows = windows
        self._incomplete: dict[bytes, _Incomplete] = {}
        self.progress = replace(progress, closings=())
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
        self.progress = replace(sealed, closings=())
        return sealed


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
    joined: list[Gap] = []
    for topic, number, start, stop in sorted(gaps):
        if joined and joined[-1][:2] == (topic, number) and joined[-1][3] == start:
            start = joined.pop()[2]
        joined.append((topic, number, start, stop))
    return joined
