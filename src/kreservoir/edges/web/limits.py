"""Limits what one request may cost, so that no request can hang the server or exhaust its memory."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable, Iterator
from typing import TypeVar

import re2

from kreservoir.core.fields.filter import Filter
from kreservoir.core.fields.source import Source, regex
from kreservoir.edges.store.snapshot_index import SnapshotSummary

T = TypeVar("T")

REQUEST_S = 30
WORKERS = 2
"""How many requests may read snapshots at the same time. The others wait."""
MAX_FILTERS = 16
MAX_TEXT_CHARS = 1000
MAX_KEY_CHARS = 8192
PAGE_BYTES = 8 << 20

_MAX_PATTERNS = 3
"""RE2 may use 8 MiB for each pattern."""
_MAX_PATTERN_STEPS = 5000
_MAX_MATCHING_STEPS = 2 * 10**9
"""RE2 takes at worst the text's length times the pattern's program size. This many steps take seconds."""
_RESIDENT_BYTES = 150 << 20
"""The memory used by the interpreter, the libraries, the Kafka client's buffers and the index's cache."""


class RequestRefused(Exception):
    """A request that will not be answered. The message says why, and what to ask instead."""

    def __init__(self, message: str, parameter: str | None = None, status: int = 400) -> None:
        super().__init__(message)
        self.parameter = parameter
        self.status = status


class OutOfTime(RequestRefused):
    """The request has used up its time."""


class WorkerSlots:
    """A FastAPI dependency that holds a request until a worker is free."""

    def __init__(self) -> None:
        self._free = asyncio.Semaphore(WORKERS)

    async def __call__(self) -> AsyncIterator[None]:
        try:
            await asyncio.wait_for(self._free.acquire(), REQUEST_S)
        except TimeoutError:
            raise RequestRefused("the server is busy with other requests; try again", status=503) from None
        try:
            yield
        finally:
            # These caches would keep hundreds of the requests' patterns.
            regex.cache_clear()
            re2.purge()
            self._free.release()


class RequestBudget:
    """One request's limits. A snapshot takes `growth` times its JSON size in memory while it is processed."""

    def __init__(self, memory_bytes: int, growth: int, seconds: float) -> None:
        self._deadline = time.monotonic() + seconds
        self._max_bytes = (memory_bytes - _RESIDENT_BYTES) // WORKERS // growth
        self._patterns = self._steps = 0

    def add_patterns(self, expression: Filter | Source, parameter: str) -> None:
        """Raise `RequestRefused` if the request's patterns are by now too many or too complex."""
        patterns = [expression.source.pattern if isinstance(expression, Filter) else expression.pattern]
        if isinstance(expression, Filter) and expression.op in ("~", "!~"):
            patterns.append(str(expression.literal))
        for pattern in filter(None, patterns):
            self._patterns += 1
            self._steps += regex(pattern, groups=False).programsize
        if self._patterns > _MAX_PATTERNS:
            raise RequestRefused(f"a request may have at most {_MAX_PATTERNS} regular expressions", parameter)
        if self._steps > _MAX_PATTERN_STEPS:
            problem = "the pattern is too complex; use smaller counts in {}, or fewer classes"
            raise RequestRefused(problem, parameter)

    def timed(self, items: Iterable[T]) -> Iterator[T]:
        for item in items:
            yield item
            self._check_time()

    def check_snapshot(self, summary: SnapshotSummary) -> None:
        """Raise `RequestRefused` unless this snapshot may be read."""
        self._check_time()
        self.check_size(summary.bytes)
        if summary.bytes * self._steps > _MAX_MATCHING_STEPS:
            problem = "the pattern is too complex for so large a sample; simplify it"
            raise RequestRefused(problem, "where", status=422)

    def check_size(self, snapshot_bytes: int) -> None:
        if snapshot_bytes > self._max_bytes:
            raise RequestRefused(
                f"a snapshot of {snapshot_bytes / 2**20:,.1f} MiB is too large for this server's memory. "
                "Give it a larger --memory, or use `kreservoir show`",
                status=422,
            )

    def _check_time(self) -> None:
        if time.monotonic() > self._deadline:
            problem = "this takes too long. Narrow it with key, since or until, or use the command"
            raise OutOfTime(problem, status=422)
