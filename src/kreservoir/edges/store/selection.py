"""Selects snapshots from an index, so KEY, `--where`, `--since` and the like mean the same everywhere."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, groupby, islice

from msgspec.structs import replace

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.filter import Filter
from kreservoir.core.formats.message import Window, raw_record
from kreservoir.core.records import Key
from kreservoir.core.sampler import Definition
from kreservoir.core.snapshot.merging import adjacent_windows, merge, with_ranks
from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.edges.store.snapshot_index import SnapshotIndex, SnapshotSummary, SortOrder

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True, kw_only=True)
class Selection:
    """The fields apply in this order. A selection that could never match raises `BadSettings`."""

    keys: frozenset[Key] | None = None
    since: int | None = None
    until: int | None = None
    """Windows that overlap [since, until) are taken whole."""
    merge: bool = False
    sort: SortOrder = "key"
    where: tuple[str, ...] = ()
    """Only matching records, and snapshots with any, are kept. `seen` and the probabilities do not change."""
    limit: int | None = None
    records: bool = False
    """Whether `limit` counts records instead of snapshots."""

    def __post_init__(self) -> None:
        if self.since is not None and self.until is not None and self.since >= self.until:
            raise BadSettings("--since must be earlier than --until, or no time lies between them")
        for condition in self.where:
            Filter.parse(condition)

    @property
    def is_of_windows(self) -> bool:
        return (self.since, self.until, self.merge) != (None, None, False)


def select(
    index: SnapshotIndex,
    selection: Selection,
    definition: Definition | None = None,
    *,
    after: tuple[Key, int] | None = None,
    admit: Callable[[SnapshotSummary], bool] = lambda _: True,
    check_merged_bytes: Callable[[int], None] = lambda _: None,
) -> Iterator[Snapshot]:
    """Yield the selected snapshots. `definition` is needed to merge snapshots that carry no seed.

    `after` resumes a listing by key (see `SnapshotIndex.summaries`). `admit` can veto reading each snapshot.
    `check_merged_bytes` is told about how large each merged sample has grown, and may raise.
    """

    def summaries(sort: SortOrder) -> Iterator[SnapshotSummary]:
        return filter(admit, index.summaries(selection.keys, selection.since, selection.until, sort, after))

    if selection.merge and (windows := index.windows(selection.keys, selection.since, selection.until)):
        adjacent = adjacent_windows(windows, selection.since, selection.until)
        span, wanted = Window(adjacent[0].start, adjacent[-1].end), set(adjacent)
        in_span = (summary for summary in summaries("key") if summary.window in wanted)
        chosen = _merged(index, in_span, span, definition, check_merged_bytes)
        if selection.sort == "seen":
            chosen = _busiest_first(chosen)
    else:
        chosen = index.read(summaries(selection.sort))
    if selection.where:
        chosen = _matching(chosen, list(map(Filter.parse, selection.where)))
    if selection.limit is None:
        return chosen
    # Without reading them all, the snapshots can be counted only if they are neither merged nor filtered.
    everything = () if selection.merge or selection.where else summaries("key")
    if selection.records:
        return _first_records(chosen, selection.limit, everything)
    if selection.sort == "seen":  # The N busiest are the whole answer to that question.
        return islice(chosen, selection.limit)
    return _first_snapshots(chosen, selection.limit, everything)


def _merged(
    index: SnapshotIndex,
    summaries: Iterator[SnapshotSummary],
    span: Window,
    definition: Definition | None,
    check_bytes: Callable[[int], None],
) -> Iterator[Snapshot]:
    """Merge each key's windows. All keys get the same span, since a missing window had no records."""
    for _, of_key in groupby(summaries, lambda summary: summary.key):
        windows = _read_for_merge(index, of_key, check_bytes)
        if definition:
            windows = (with_ranks(snapshot, definition) for snapshot in windows)
        if first := next(windows, None):
            yield replace(merge(chain([first], windows)), window=span)


def _read_for_merge(
    index: SnapshotIndex, summaries: Iterable[SnapshotSummary], check_bytes: Callable[[int], None]
) -> Iterator[Snapshot]:
    total_bytes = total_records = 0
    for summary in summaries:
        for snapshot in index.read([summary]):
            total_bytes, total_records = total_bytes + summary.bytes, total_records + summary.sampled
            check_bytes(total_bytes * snapshot.size // max(total_records, snapshot.size))
            # A value is a view of its snapshot's JSON, so one kept record would keep all of that in memory.
            records = tuple(replace(each, raw_value=each.raw_value.copy()) for each in snapshot.records)
            yield replace(snapshot, records=records)


def _busiest_first(snapshots: Iterable[Snapshot]) -> Iterator[Snapshot]:
    with closing(SnapshotIndex()) as index:
        for snapshot in snapshots:
            index.put(snapshot)
        yield from index.read(index.summaries(sort="seen"))


def _matching(snapshots: Iterable[Snapshot], filters: list[Filter]) -> Iterator[Snapshot]:
    for snapshot in snapshots:
        read = ((record, raw_record(record)) for record in snapshot.records)
        if records := tuple(record for record, raw in read if all(test.matches(*raw) for test in filters)):
            yield replace(snapshot, records=records)


def _first_snapshots(
    snapshots: Iterator[Snapshot], limit: int, everything: Iterable[SnapshotSummary]
) -> Iterator[Snapshot]:
    yield from islice(snapshots, limit)
    if next(snapshots, None):
        log.warning(
            "--limit kept only the first %s snapshots, in order of key and window. "
            "For the busiest ones, add --sort seen",
            _some_of(limit, sum(1 for _ in everything)),
        )


def _first_records(
    snapshots: Iterator[Snapshot], limit: int, everything: Iterable[SnapshotSummary]
) -> Iterator[Snapshot]:
    room, used = limit, 0
    for snapshot in snapshots:
        if room:
            used += 1
            yield replace(snapshot, records=snapshot.records[:room])
        if (room := room - len(snapshot.records)) < 0:
            all_snapshots = all_records = 0
            for summary in everything:
                all_snapshots, all_records = all_snapshots + 1, all_records + summary.sampled
            log.warning(
                "--limit kept only the first %s sampled records, from %s snapshots. Their weights "
                "(1 / probability) no longer add up to the records seen, so compute no totals from them. "
                "For a smaller sample that is still fair, use a smaller --size",
                _some_of(limit, all_records),
                _some_of(used, all_snapshots),
            )
            return


def _some_of(some: int, total: int) -> str:
    """`total` is 0 if it is unknown."""
    return f"{some:,} of {total:,}" if total else f"{some:,} of the"
