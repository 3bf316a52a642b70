"""Chooses how much a reader fetches at once, so that it fits in memory after it is decompressed.

librdkafka limits a fetch in compressed bytes, and decompresses the whole response at once. One MiB from the
broker may become five MiB or five GiB, and the client does not say which. Its queue counts only the bytes of
values, and not those of keys and headers.

So a reader starts with fetches of 1 KiB. A broker always sends at least one whole batch of the producer, so
these still make progress. If they leave a backlog, they are enlarged as far as the records read so far allow.
They shrink again when the records begin to expand more, or when there has been no backlog for a while.
"""

import math
import sys
from collections.abc import Sequence

from kreservoir.core.fields.payload_reader import headers_of
from kreservoir.core.records import Record

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_MIN_FETCH_BYTES, _MAX_FETCH_BYTES = 1 << 10, 1 << 20
_MAX_QUEUED_RECORDS = 20_000
"""The length of the client's queue at the largest fetch size. It shrinks in proportion to the fetches."""

_RECORD_OVERHEAD_BYTES = 400
"""The memory that the client takes for a record, besides its contents."""
_MIN_COMPRESSED_RECORD_BYTES = 2
"""Each record holds its own offset, so even identical records do not compress to nothing."""
_BATCH_HEADER_BYTES = 61
_SAMPLE_RECORDS, _SAMPLE_BYTES = 100, 256 << 10

_FIRST_GROWTH_DELAY_S, _MAX_GROWTH_DELAY_S = 0.1, 600.0
_QUIET_S = 60.0


class FetchSize:
    """A new size needs a new client, so the size is quick to fall and slow to rise."""

    def __init__(self, memory_bytes: int) -> None:
        """The responses of all brokers together should decompress to about `memory_bytes`."""
        self.bytes = _MIN_FETCH_BYTES
        self._memory_bytes = memory_bytes
        self._growth_delay_s = _FIRST_GROWTH_DELAY_S
        self._last_backlog_at = 0.0
        self._growth: tuple[float, int] | None = None
        """Since when there has been both a backlog and room to grow, and the size that all of it allows."""

    @property
    def is_reduced(self) -> bool:
        return self.bytes < _MAX_FETCH_BYTES

    @property
    def properties(self) -> dict[str, int]:
        queued_records = _MAX_QUEUED_RECORDS * self.bytes // _MAX_FETCH_BYTES
        return {"fetch.max.bytes": self.bytes, "queued.min.messages": queued_records}

    def observe(self, records: Sequence[Record], brokers: int, now: float, *, has_backlog: bool) -> None:
        """Adjust the size to some consecutive records, of which there must be at least one."""
        fitting = _fitting_size(records, self._memory_bytes, brokers)
        if has_backlog:
            self._last_backlog_at = now
        if fitting < self.bytes // 2:
            self.bytes, self._growth = fitting, None
            # Input that alternates between two kinds of records must not replace the client at every turn.
            self._growth_delay_s = min(self._growth_delay_s * 4, _MAX_GROWTH_DELAY_S)
        elif has_backlog and fitting > self.bytes * 2:
            since, allowed = self._growth or (now, fitting)
            self._growth = since, min(allowed, fitting)
            if now - since >= self._growth_delay_s:
                self.bytes, self._growth = self._growth[1], None
        else:
            self._growth = None

    def shrink_if_quiet(self, now: float) -> None:
        """Small fetches are safe whatever comes next, so go back to them when large ones are not needed."""
        if now - self._last_backlog_at > _QUIET_S:
            self.bytes = _MIN_FETCH_BYTES


def record_bytes(record: Record) -> int:
    return sum(map(len, _contents(record)))


def _contents(record: Record) -> list[bytes]:
    contents = [record.key() or b"", record.value() or b""]
    for name, value in headers_of(record) or ():
        contents += name.encode(), value or b""
    return contents


def _fitting_size(records: Sequence[Record], memory_bytes: int, brokers: int) -> int:
    """Return the largest power of two that suits such records, which we compress to see how they expand."""
    sample = bytearray()
    count = value_bytes = 0
    for record in records[:_SAMPLE_RECORDS]:
        sample += b"".join(_contents(record))
        count, value_bytes = count + 1, value_bytes + len(record.value() or b"")
        if len(sample) >= _SAMPLE_BYTES:
            break
    compressed_bytes = (
        _BATCH_HEADER_BYTES + len(zstd.compress(sample, 1)) + count * _MIN_COMPRESSED_RECORD_BYTES
    )
    expansion = (len(sample) + count * _RECORD_OVERHEAD_BYTES) / compressed_bytes
    uncounted_queue_bytes = _MAX_QUEUED_RECORDS * max(1, len(sample) - value_bytes) / count
    size = min(memory_bytes / expansion / brokers, _MAX_FETCH_BYTES * memory_bytes / uncounted_queue_bytes)
    return 1 << int(math.log2(min(max(size, _MIN_FETCH_BYTES), _MAX_FETCH_BYTES)))
