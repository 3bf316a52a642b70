"""A shard's inbox: tallies that wait on disk for their round, and are then read back a bucket at a time.

Entries are appended to files without names, which vanish with the process. Each entry points to the one
before it in its bucket, so that memory holds only where each bucket's newest is, however much is waiting.
"""

import os
import struct
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from kreservoir.core.records import Bytes

_ENTRY = struct.Struct("4q")
"""The flush's offset, `first_open`, the length of the tallies that follow, and the previous entry's place."""
_NOWHERE = -1
_SEGMENT_BYTES = 256 << 20


class _Segment:
    def __init__(self, directory: Path, first_offset: int) -> None:
        self.first_offset = first_offset
        self.size_bytes = self.waiting = 0
        self.spent = False
        """Some of it was collected. It then takes no more, so that those records soon leave the disk."""
        self._file = tempfile.TemporaryFile(dir=directory)  # noqa: SIM115
        self._newest: dict[int, int] = {}

    def append(self, offset: int, first_open_window: int, buckets: Sequence[tuple[int, Bytes]]) -> None:
        for bucket, tallies in buckets:
            head = _ENTRY.pack(offset, first_open_window, len(tallies), self._newest.get(bucket, _NOWHERE))
            self._newest[bucket] = self.size_bytes
            self.size_bytes += self._file.write(head) + self._file.write(tallies)
        self._file.flush()
        self.waiting += len(buckets)

    def take(self, bucket: int, after: int, last_flush_offset: int) -> Iterator[tuple[int, int, bytes]]:
        """The newest first."""
        file, place = self._file.fileno(), self._newest.get(bucket, _NOWHERE)
        while place != _NOWHERE:
            offset, first_open_window, length, previous = _ENTRY.unpack(os.pread(file, _ENTRY.size, place))
            if offset <= after:
                return
            if offset <= last_flush_offset:
                self.waiting, self.spent = self.waiting - 1, True
                yield offset, first_open_window, os.pread(file, length, place + _ENTRY.size)
            place = previous

    def close(self) -> None:
        with suppress(OSError):  # After a full disk, closing tries the same write again.
            self._file.close()


class Inbox:
    """`post` and `collect` are those of a `Store`, but raise `OSError`."""

    def __init__(self, directory: Path, segment_bytes: int = _SEGMENT_BYTES) -> None:
        self._directory = directory
        self._segment_bytes = segment_bytes
        self._segments: list[_Segment] = []
        self._collected: dict[int, int] = {}

    @property
    def size_bytes(self) -> int:
        return sum(segment.size_bytes for segment in self._segments)

    def append(self, offset: int, first_open_window: int, buckets: Sequence[tuple[int, Bytes]]) -> None:
        if not buckets:
            return
        last = self._segments[-1] if self._segments else None
        if last is None or last.spent or last.size_bytes >= self._segment_bytes:
            self._segments.append(_Segment(self._directory, offset))
        self._segments[-1].append(offset, first_open_window, buckets)

    def take(self, bucket: int, last_flush_offset: int) -> list[tuple[int, int, bytes]]:
        after, self._collected[bucket] = self._collected.get(bucket, -1), last_flush_offset
        begun = [segment for segment in self._segments if segment.first_offset <= last_flush_offset]
        posted = [
            entry for segment in reversed(begun) for entry in segment.take(bucket, after, last_flush_offset)
        ]
        while self._segments and not self._segments[0].waiting:
            self._segments.pop(0).close()
        return posted[::-1]

    def close(self) -> None:
        while self._segments:
            self._segments.pop().close()
