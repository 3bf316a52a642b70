"""One request's reading of the index, through the commands' selection and within its allowance."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator

from msgspec.structs import replace

from kreservoir.core.fields.filter import Filter
from kreservoir.core.log import Key
from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.edges.store.selection import Selection, select
from kreservoir.edges.store.snapshot_index import Heading
from kreservoir.edges.web.limits import Allowance, OutOfTime, Refusal
from kreservoir.edges.web.paging import Cursor, numbered
from kreservoir.edges.web.parameters import Choice, blaming
from kreservoir.edges.web.samples import Samples

_AFTER_EVERY_WINDOW = 2**62


class Reading:
    def __init__(
        self, samples: Samples, choice: Choice, allowance: Allowance, parse_time: Callable[[str], int]
    ) -> None:
        self._index, self._definition = samples.index, samples.definition
        self._choice, self.allowance = choice, allowance
        with blaming("where"):
            for text in choice.where:
                allowance.allow_for(Filter.parse(text), "where")
        with blaming("since"):
            self._since = None if choice.since is None else parse_time(choice.since)
        with blaming("until"):
            self._until = None if choice.until is None else parse_time(choice.until)
        if self._since is not None and self._until is not None and self._since >= self._until:
            raise Refusal("`since` must be earlier than `until`, or no time lies between them", "since")
        if choice.window is not None and (choice.merge or choice.since or choice.until):
            raise Refusal("`window` names one window, so leave out since, until and merge", "window")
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
                for cursor, item in numbered(self.allowance.timed(items_of(snapshot)), place):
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
        newest = deque(self._index.headings(self._choice.keys(key), self._since, self._until), 1)
        if newest and newest[0].window and window is None and not merge:
            window = newest[0].window.start
        keys = frozenset(each.key for each in newest)
        whole = next(self._select(keys, window, merge, filtered=False), None)
        if whole is None:
            where = " in that window" if newest else "; it must be spelled as the list of keys has it"
            raise Refusal(f"the key {key[:100]!r} has no sample{where}", parameter, 404)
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
        def admit(heading: Heading) -> bool:
            start = heading.window.start if heading.window else 0
            if window is not None and (heading.window is None or start != window):
                return False  # A sliding window overlaps its neighbours.
            if not merge:
                self._passed = self._reading  # A merge gives its key only after it has seen the next.
            self.allowance.spend(heading)
            if (place := self._place(heading.key, start)) != self._reading:
                self._passed, self._reading = self._reading, place
            return True

        since, until = (self._since, self._until) if window is None else (window, window + 1)
        where = tuple(self._choice.where) if filtered else ()
        selection = Selection(keys=keys, since=since, until=until, merge=merge, where=where)
        return select(self._index, selection, self._definition, after=after, admit=admit)

    def _place(self, key: Key, start: int) -> tuple[Key, int]:
        return key, _AFTER_EVERY_WINDOW if self._choice.merge else start
