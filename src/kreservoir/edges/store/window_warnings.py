"""Says how the selected windows differ from the finished span of time that was asked for."""

from collections.abc import Iterator

from kreservoir.core.snapshot.merging import adjacent_windows
from kreservoir.core.units import format_time
from kreservoir.edges.store.selection import Selection
from kreservoir.edges.store.snapshot_index import SnapshotIndex


def window_warnings(index: SnapshotIndex, selection: Selection) -> Iterator[str]:
    """Yield a sentence for each way in which an answer from this selection is partial or too wide."""
    keys, since, until = selection.keys, selection.since, selection.until
    if (first := next(index.summaries(keys), None)) is None:
        return
    if first.window is None:
        if selection.is_of_windows:
            yield "--since, --until and --merge are for windows, and this sample is of all time"
        return

    used = index.windows(keys, since, until)
    if selection.merge:
        used = adjacent_windows(used, since, until)
    if not_final := sorted(set(used).intersection(index.windows(keys, since, until, not_final=True))):
        subject = "1 window is" if len(not_final) == 1 else f"{len(not_final):,} windows are"
        start, end = format_time(not_final[0].start), format_time(not_final[-1].end)
        yield f"{subject} not final, so counts and samples from {start} to {end} may be incomplete"
    if since is None and until is None:
        return

    starts_early = used and since is not None and used[0].start < since
    if starts_early or (used and until is not None and used[-1].end > until):
        start, end = format_time(used[0].start), format_time(used[-1].end)
        yield (
            f"windows are taken whole, so this covers {start} to {end}, which includes time outside "
            "--since and --until. Give times at which windows start or end"
        )
    # If a later window has been published, the time up to it is known to have had no records.
    newest = index.windows(keys)[-1]
    covered_until = used[-1].end if used else newest.end
    ends_early = until is None or covered_until < until
    if ends_early and newest.start < covered_until and not (used and used[-1] in not_final):
        yield (
            f"nothing has been published for the time after {format_time(covered_until)}. It had no records, "
            "or the sampler has not read them yet, or the sampler has --final-only and their window is not "
            "final yet"
        )
