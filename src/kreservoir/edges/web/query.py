"""Reads snapshots for one request, within its budget, and divides the results into pages."""

import base64
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import islice
from typing import IO, Annotated, Self

import msgspec
from msgspec.structs import replace

from kreservoir.core.fields.filter import Filter
from kreservoir.core.records import Key
from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.edges.store.selection import Selection, select
from kreservoir.edges.store.snapshot_index import SnapshotIndex, SnapshotSummary
from kreservoir.edges.store.window_warnings import window_warnings
from kreservoir.edges.subscriber.similar_keys import SimilarKeys
from kreservoir.edges.subscriber.subscriber import HASHED_KEYS
from kreservoir.edges.web.limits import PAGE_BYTES, OutOfTime, RequestBudget, RequestRefused
from kreservoir.edges.web.parameters import SelectionParameters, blame_parameter
from kreservoir.edges.web.samples import ServedSamples

_AFTER_EVERY_WINDOW = 2**62

_Int64 = Annotated[int, msgspec.Meta(gt=-(2**63), lt=2**63 - 1)]


class Cursor(msgspec.Struct, frozen=True, array_like=True):
    """Where a page starts: after the key and window start in `after`, and then `skip` items further."""

    after: tuple[Key, _Int64] | None = None
    skip: Annotated[int, msgspec.Meta(ge=0, lt=2**40)] = 0

    @classmethod
    def parse(cls, text: str | None) -> Self:
        if text is None:
            return cls()
        try:
            return msgspec.msgpack.decode(base64.urlsafe_b64decode(text + "=="), type=cls)
        except (ValueError, RecursionError):
            problem = "the cursor is not the `next` of a page; leave it out to start again"
            raise RequestRefused(problem, "cursor") from None

    def __str__(self) -> str:
        return base64.urlsafe_b64encode(msgspec.msgpack.encode(self)).decode().rstrip("=")


def write_page(
    items: Iterable[tuple[Cursor, bytes | None]], limit: int, warnings: list[str], out: IO[bytes]
) -> None:
    """Write one page. Each item comes with the cursor that points to it. An item of None ends the page."""
    next_cursor = None
    out.write(b'{"items":[')
    for count, (cursor, item) in enumerate(items):
        if item is None or count == limit or (count and out.tell() + len(item) > PAGE_BYTES):
            next_cursor = str(cursor)
            break
        out.write(b"," * bool(count))
        out.write(item)
    out.write(b'],"next":%b' % msgspec.json.encode(next_cursor))
    out.write(b',"warnings":%b}' % msgspec.json.encode(warnings) if warnings else b"}")


def describe_missing_key(index: SnapshotIndex, text: str, keys: Collection[Key]) -> str:
    similar = SimilarKeys(keys).add_all(summary.key for summary in index.summaries())
    return f"the key {text[:100]!r} has no sample; {similar.advice(HASHED_KEYS)}"


def numbered(items: Iterable[object], start: Cursor) -> Iterable[tuple[Cursor, bytes]]:
    """Prepare the items that follow `start.after` for `write_page`, without the first `start.skip`."""
    for position, item in islice(enumerate(items), start.skip, None):
        yield Cursor(start.after, position), msgspec.json.encode(item)


class SnapshotQuery:
    def __init__(
        self,
        samples: ServedSamples,
        request: SelectionParameters,
        budget: RequestBudget,
        parse_time: Callable[[str], int],
    ) -> None:
        self._index, self._definition = samples.index, samples.definition
        self.sampler = samples.name
        self._request, self.budget = request, budget
        with blame_parameter("where"):
            for text in request.where:
                budget.add_patterns(Filter.parse(text), "where")
        with blame_parameter("since"):
            self._since = None if request.since is None else parse_time(request.since)
        with blame_parameter("until"):
            self._until = None if request.until is None else parse_time(request.until)
        if self._since is not None and self._until is not None and self._since >= self._until:
            problem = "`since` must be earlier than `until`, or no time lies between them"
            raise RequestRefused(problem, "since")
        if request.window is not None and (request.merge or request.since or request.until):
            raise RequestRefused("`window` names one window, so leave out since, until and merge", "window")
        self._done_through: tuple[Key, int] | None = None
        """The key and window start up to which every snapshot has been processed."""
        self._current: tuple[Key, int] | None = None

    def snapshots(self, *, filtered: bool = True, after: tuple[Key, int] | None = None) -> Iterator[Snapshot]:
        request = self._request
        return self._select(request.keys(request.key), request.window, request.merge, filtered, after)

    def warnings(self) -> Iterator[str]:
        """Say why the selection is empty, partial or wider than was asked, as `show` would."""
        request = self._request
        keys = request.keys(request.key)
        if request.key is not None and keys and not next(self._index.summaries(keys), None):
            yield describe_missing_key(self._index, request.key, keys)
        selection = Selection(keys=keys, since=self._since, until=self._until, merge=request.merge)
        if selection.is_of_windows:
            yield from window_warnings(self._index, selection)

    def paged(
        self, start: Cursor, items_of: Callable[[Snapshot], Iterable[object]], *, filtered: bool = True
    ) -> Iterator[tuple[Cursor, bytes | None]]:
        """Yield items for `write_page`. If time runs out, the page ends and the next one resumes there."""
        self._done_through = self._current = start.after
        position, resume_at = start, None
        try:
            for snapshot in self.snapshots(filtered=filtered, after=start.after):
                for cursor, item in numbered(self.budget.timed(items_of(snapshot)), position):
                    yield cursor, item
                    resume_at = Cursor(cursor.after, cursor.skip + 1)
                window_start = snapshot.window.start if snapshot.window else 0
                position, resume_at = Cursor(self._position(snapshot.key_bytes, window_start)), None
        except OutOfTime:
            if resume_at is None and self._done_through == start.after:
                raise
            yield resume_at or Cursor(self._done_through), None

    def one(self, key: str, window: int | None, merge: bool, parameter: str) -> Snapshot:
        """Return a key's filtered sample: of `window`, of all windows if `merge`, or else of the newest."""
        wanted = self._request.keys(key) or frozenset()
        if not next(self._index.summaries(wanted), None):
            raise RequestRefused(describe_missing_key(self._index, key, wanted), parameter, 404)
        newest = deque(self._index.summaries(wanted, self._since, self._until), 1)
        if newest and newest[0].window and window is None and not merge:
            window = newest[0].window.start
        keys = frozenset(each.key for each in newest)
        unfiltered = next(self._select(keys, window, merge, filtered=False), None)
        if unfiltered is None:
            where = "in that window" if newest else "between `since` and `until`"
            raise RequestRefused(f"the key {key[:100]!r} has no sample {where}", parameter, 404)
        if not self._request.where:
            return unfiltered
        return next(self._select(keys, window, merge, filtered=True), None) or replace(unfiltered, records=())

    def _select(
        self,
        keys: frozenset[Key] | None,
        window: int | None,
        merge: bool,
        filtered: bool,
        after: tuple[Key, int] | None = None,
    ) -> Iterator[Snapshot]:
        def admit(summary: SnapshotSummary) -> bool:
            start = summary.window.start if summary.window else 0
            if window is not None and (summary.window is None or start != window):
                return False  # A sliding window overlaps its neighbours.
            if not merge:
                self._done_through = self._current  # A merge yields a key only once it has seen the next.
            self.budget.check_snapshot(summary)
            if (position := self._position(summary.key, start)) != self._current:
                self._done_through, self._current = self._current, position
            return True

        since, until = (self._since, self._until) if window is None else (window, window + 1)
        where = tuple(self._request.where) if filtered else ()
        selection = Selection(keys=keys, since=since, until=until, merge=merge, where=where)
        check = self.budget.check_size
        return select(
            self._index, selection, self._definition, after=after, admit=admit, check_merged_bytes=check
        )

    def _position(self, key: Key, start: int) -> tuple[Key, int]:
        return key, _AFTER_EVERY_WINDOW if self._request.merge else start
