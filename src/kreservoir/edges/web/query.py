"""One request's reading of the index, through the commands' selection and within its allowance."""

import base64
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import IO, Annotated, Self

import msgspec
from msgspec.structs import replace

from kreservoir.core.fields.filter import Filter
from kreservoir.core.records import Key
from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.edges.store.selection import Selection, select
from kreservoir.edges.store.snapshot_index import SnapshotSummary
from kreservoir.edges.web.limits import PAGE_BYTES, OutOfTime, RequestBudget, RequestRefused
from kreservoir.edges.web.parameters import SelectionParameters, blame_parameter
from kreservoir.edges.web.samples import ServedSamples

_AFTER_EVERY_WINDOW = 2**62

_Int64 = Annotated[int, msgspec.Meta(gt=-(2**63), lt=2**63 - 1)]


class Cursor(msgspec.Struct, frozen=True, array_like=True):
    """Go on after this key and window start, and pass over so many items."""

    after: tuple[Key, _Int64] | None = None
    skip: Annotated[int, msgspec.Meta(ge=0, lt=2**40)] = 0

    @classmethod
    def parse(cls, text: str | None) -> Self:
        if text is None:
            return cls()
        try:
            return msgspec.msgpack.decode(base64.urlsafe_b64decode(text + "=="), type=cls)
        except (ValueError, RecursionError):
            raise RequestRefused(
                "the cursor is not the `next` of a page; leave it out to start again", "cursor"
            ) from None

    def __str__(self) -> str:
        return base64.urlsafe_b64encode(msgspec.msgpack.encode(self)).decode().rstrip("=")


def write_page(items: Iterable[tuple[Cursor, bytes | None]], limit: int, out: IO[bytes]) -> None:
    """Each item comes with the cursor that leads to it. None in its place ends the page there."""
    following = None
    out.write(b'{"items":[')
    for count, (cursor, item) in enumerate(items):
        if item is None or count == limit or (count and out.tell() + len(item) > PAGE_BYTES):
            following = str(cursor)
            break
        out.write(b"," * bool(count))
        out.write(item)
    out.write(b'],"next":%b}' % msgspec.json.encode(following))


def numbered(items: Iterable[object], start: Cursor) -> Iterable[tuple[Cursor, bytes]]:
    """For `write_page`: all the items that follow `start.after`, less those that `start` skips."""
    for place, item in islice(enumerate(items), start.skip, None):
        yield Cursor(start.after, place), msgspec.json.encode(item)


class SnapshotQuery:
    def __init__(
        self,
        samples: ServedSamples,
        choice: SelectionParameters,
        budget: RequestBudget,
        parse_time: Callable[[str], int],
    ) -> None:
        self._index, self._definition = samples.index, samples.definition
        self._choice, self.budget = choice, budget
        with blame_parameter("where"):
            for text in choice.where:
                budget.allow_for(Filter.parse(text), "where")
        with blame_parameter("since"):
            self._since = None if choice.since is None else parse_time(choice.since)
        with blame_parameter("until"):
            self._until = None if choice.until is None else parse_time(choice.until)
        if self._since is not None and self._until is not None and self._since >= self._until:
            raise RequestRefused(
                "`since` must be earlier than `until`, or no time lies between them", "since"
            )
        if choice.window is not None and (choice.merge or choice.since or choice.until):
            raise RequestRefused("`window` names one window, so leave out since, until and merge", "window")
        self._passed: tuple[Key, int] | None = None
        """The place up to which every snapshot has been dealt with."""
        self._reading: tuple[Key, int] | None = None

    def snapshots(self, *, filtered: bool = True, after: tuple[Key, int] | None = None) -> Iterator[Snapshot]:
        choice = self._choice
        return self._select(choice.keys(choice.key), choice.window, choice.merge, filtered, after)

    def paged(
        self, start: Cursor, items_of: Callable[[Snapshot], Iterable[object]], *, filtered: bool = True
    ) -> Iterator[tuple[Cursor, bytes | None]]:
        """For `write_page`. A search that runs out of time ends its page, and the next goes on from there."""
        self._passed = self._reading = start.after
        place, midway = start, None
        try:
            for snapshot in self.snapshots(filtered=filtered, after=start.after):
                for cursor, item in numbered(self.budget.timed(items_of(snapshot)), place):
                    yield cursor, item
                    midway = Cursor(cursor.after, cursor.skip + 1)
                window_start = snapshot.window.start if snapshot.window else 0
                place, midway = Cursor(self._place(snapshot.key_bytes, window_start)), None
        except OutOfTime:
            if midway is None and self._passed == start.after:
                raise
            yield midway or Cursor(self._passed), None

    def one(self, key: str, window: int | None, merge: bool, parameter: str) -> Snapshot:
        """A key's sample in a window, in all that were chosen, or else in the newest. It is filtered."""
        newest = deque(self._index.summaries(self._choice.keys(key), self._since, self._until), 1)
        if newest and newest[0].window and window is None and not merge:
            window = newest[0].window.start
        keys = frozenset(each.key for each in newest)
        whole = next(self._select(keys, window, merge, filtered=False), None)
        if whole is None:
            where = " in that window" if newest else "; it must be spelled as the list of keys has it"
            raise RequestRefused(f"the key {key[:100]!r} has no sample{where}", parameter, 404)
        if not self._choice.where:
            return whole
        return next(self._select(keys, window, merge, filtered=True), None) or replace(whole, records=())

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
                self._passed = self._reading  # A merge gives its key only after it has seen the next.
            self.budget.spend(summary)
            if (place := self._place(summary.key, start)) != self._reading:
                self._passed, self._reading = self._reading, place
            return True

        since, until = (self._since, self._until) if window is None else (window, window + 1)
        where = tuple(self._choice.where) if filtered else ()
        selection = Selection(keys=keys, since=since, until=until, merge=merge, where=where)
        return select(self._index, selection, self._definition, after=after, admit=admit)

    def _place(self, key: Key, start: int) -> tuple[Key, int]:
        return key, _AFTER_EVERY_WINDOW if self._choice.merge else start
