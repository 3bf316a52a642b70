"""A shard's inbox, where tallies wait on disk for the next merge round, which reads them a bucket at a time.

Entries are appended to unnamed files, which vanish with the process. Each entry points to the previous one of
its bucket, so memory holds only the position of each bucket's newest entry, however much is waiting.
"""

import struct
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from kreservoir.core.records import Bytes

_ENTRY = struct.Struct("4q")
"""The flush's offset, its first open window, the length of the tallies, and the previous entry's position."""
_NO_ENTRY = -1
_SEGMENT_BYTES = 256 << 20
_MAX_SEALED_SEGMENTS = 8
"""A sampler with a long interval keeps many segments alive, and each is an open file. So there is a limit."""


class _Segment:
    def __init__(self, directory: Path, first_offset: int) -> None:
        self.first_offset = first_offset
        self.size_bytes = self.waiting = 0
        self.sealed = False
        """Once an entry has been taken, the segment gets no more, so that its records soon leave the disk."""
        self._file = tempfile.TemporaryFile(dir=directory)  # noqa: SIM115
        self._newest: dict[int, int] = {}

    def append(self, offset: int, first_open_window: int, buckets: Sequence[tuple[int, Bytes]]) -> None:
        self._file.seek(self.size_bytes)
        for bucket, tallies in buckets:
            head = _ENTRY.pack(offset, first_open_window, len(tallies), self._newest.get(bucket, _NO_ENTRY))
            self._newest[bucket] = self.size_bytes
            self.size_bytes += self._file.write(head) + self._file.write(tallies)
        self._file.flush()
        self.waiting += len(buckets)

    def take(self, bucket: int, after: int, last_flush_offset: int) -> Iterator[tuple[int, int, bytes]]:
        """Yield the bucket's entries with offsets in (after, last_flush_offset], the newest first."""
        file, position = self._file, self._newest.get(bucket, _NO_ENTRY)
        while position != _NO_ENTRY:
            file.seek(position)
            offset, first_open_window, length, previous = _ENTRY.unpack(file.read(_ENTRY.size))
            if offset <= after:
                return
            if offset <= last_flush_offset:
                self.waiting, self.sealed = self.waiting - 1, True
                yield offset, first_open_window, file.read(length)
            position = previous

    def close(self) -> None:
        with suppress(OSError):  # After a full disk, closing tries the same write again.
            self._file.close()


class Inbox:
    """Implements `Store.append_to_inbox` and `Store.take_from_inbox`, but raises `OSError`."""

    def __init__(self, directory: Path, segment_bytes: int = _SEGMENT_BYTES) -> None:
        self._directory = directory
        self._segment_bytes = segment_bytes
        self._segments: list[_Segment] = []
        self._taken_through: dict[int, int] = {}

    @property
    def size_bytes(self) -> int:
        return sum(segment.size_bytes for segment in self._segments)

    def append(self, offset: int, first_open_window: int, buckets: Sequence[tuple[int, Bytes]]) -> None:
        if not buckets:
            return
        last = self._segments[-1] if self._segments else None
        may_add = len(self._segments) < _MAX_SEALED_SEGMENTS
        if last is None or (last.sealed and may_add) or last.size_bytes >= self._segment_bytes:
            self._segments.append(_Segment(self._directory, offset))
        self._segments[-1].append(offset, first_open_window, buckets)

    def take(self, bucket: int, last_flush_offset: int) -> list[tuple[int, int, bytes]]:
        after, self._taken_through[bucket] = self._taken_through.get(bucket, -1), last_flush_offset
        entries: list[tuple[int, int, bytes]] = []
        for segment in reversed(self._segments):
            if segment.first_offset <= last_flush_offset:
                entries += segment.take(bucket, after, last_flush_offset)
        for segment in [each for each in self._segments if not each.waiting]:
            self._segments.remove(segment)
            segment.close()
        return entries[::-1]

    def close(self) -> None:
        while self._segments:
            self._segments.pop().close()
