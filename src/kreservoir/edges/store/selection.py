"""Which snapshots to show, and in what shape: the one meaning of KEY, `--where`, `--since` and their kin."""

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


@dataclass(frozen=True, slots=True, kw_only=True)
class Selection:
    """The steps apply in this order. Making one raises `BadSettings` if it could never hold anything."""

    keys: frozenset[Key] | None = None
    since: int | None = None
    until: int | None = None
    """Windows that overlap [since, until) are taken whole."""
    merge: bool = False
    sort: SortOrder = "key"
    where: tuple[str, ...] = ()
    """Keeps the records that match, and the snapshots that have any. `seen` and probabilities stay."""
    limit: int | None = None
    records: bool = False
    """Whether `limit` counts records instead of snapshots."""

    def __post_init__(self) -> None:
        if self.since is not None and self.until is not None and self.since >= self.until:
            raise BadSettings("--since must be earlier than --until, or no time lies between them")
        for condition in self.where:
            Filter.parse(condition)


def select(
    index: SnapshotIndex,
    selection: Selection,
    definition: Definition | None = None,
    *,
    after: tuple[Key, int] | None = None,
    admit: Callable[[SnapshotSummary], bool] = lambda _: True,
) -> Iterator[Snapshot]:
    """One snapshot at a time. The `definition` serves to merge snapshots that do not carry their seed.

    `after` resumes a listing by key, as in `headings`. `admit` is asked before each snapshot is read.
    """

    def summaries(sort: SortOrder) -> Iterator[SnapshotSummary]:
        return filter(admit, index.summaries(selection.keys, selection.since, selection.until, sort, after))

    if selection.merge and (windows := index.windows(selection.keys, selection.since, selection.until)):
        tiles = adjacent_windows(windows, selection.since, selection.until)
        chosen = _merged(index, summaries("key"), tiles, definition)
        if selection.sort == "seen":
            chosen = _busiest_first(chosen)
    else:
        chosen = index.read(summaries(selection.sort))
    if selection.where:
        chosen = _matching(chosen, list(map(Filter.parse, selection.where)))
    if selection.records and selection.limit is not None:
        return _first_records(chosen, selection.limit)
    return islice(chosen, selection.limit)


def _merged(
    index: SnapshotIndex,
    summaries: Iterator[SnapshotSummary],
    tiles: list[Window],
    definition: Definition | None,
) -> Iterator[Snapshot]:
    """Every key gets the same span, so that they can be added: where it has no window, it had no record."""
    span, wanted = Window(tiles[0].start, tiles[-1].end), set(tiles)
    for _, own in groupby((each for each in summaries if each.window in wanted), lambda each: each.key):
        windows = index.read(own)
        if first := next(windows, None):
            every = (with_ranks(each, definition) if definition else each for each in chain([first], windows))
            yield replace(merge(every), window=span)


def _busiest_first(snapshots: Iterable[Snapshot]) -> Iterator[Snapshot]:
    with closing(SnapshotIndex()) as index:
        for snapshot in snapshots:
            index.put(snapshot)
        yield from index.read(index.summaries(sort="seen"))


def _matching(snapshots: Iterable[Snapshot], filters: list[Filter]) -> Iterator[Snapshot]:
    for snapshot in snapshots:
        read = ((record, raw_record(record)) for record in snapshot.records)
        if records := tuple(it for it, parts in read if all(each.matches(*parts) for each in filters)):
            yield replace(snapshot, records=records)


def _first_records(snapshots: Iterable[Snapshot], limit: int) -> Iterator[Snapshot]:
    for snapshot in snapshots:
        yield replace(snapshot, records=snapshot.records[:limit])
        limit -= len(snapshot.records)
        if limit <= 0:
            return
