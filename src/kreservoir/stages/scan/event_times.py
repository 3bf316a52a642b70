"""Tracks how far event time has come in each of a scanner's input partitions, and which of them are idle.

Merge closes a window once every partition has passed its end, so a single wild timestamp must not be trusted.
A leap is a timestamp more than 6 hours past the highest in its partition. It is accepted only in these cases:

    what follows the leap                                        the leap is accepted
    the next record is also more than 6 hours ahead              at once, up to the lower of the two times
    the next record is at most 6 hours ahead                     never
    no record, and the leap is at most 30 days                   when the partition is caught up
    no record, and another partition is within 6 hours of it     when the partition is caught up
    no record, in any other case                                 when the partition is idle

A partition is caught up when it has been read to its high watermark. It is idle when it is caught up and has
had no record for `--idle-timeout`.
"""

from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.fields.times import NO_TIME
from kreservoir.core.formats.flush import PartitionTime
from kreservoir.core.records import Partition

_LEAP_MS = 6 * 3_600_000
_MAX_LONE_LEAP_MS = 30 * 86_400_000


class EventTimeTracker:
    def __init__(self, partitions: Collection[Partition], idle_timeout_s: float | None, now: float) -> None:
        self._idle_timeout_s = idle_timeout_s
        self._highest: dict[Partition, int] = {}
        self._leaps: dict[Partition, int] = {}
        """The leaps that are neither accepted nor rejected yet."""
        self._last_record_at = dict.fromkeys(partitions, now)
        self._caught_up_at: dict[Partition, float] = {}
        self._awaited_ends: dict[Partition, tuple[int, float]] = {}
        """For each partition that lags, a high watermark still to be reached, and when it was fetched."""

    def inherit_silence(self, earlier: "EventTimeTracker", partitions: Collection[Partition]) -> None:
        """Go on timing the silence of these partitions, which had no record since `earlier` read them."""
        self._last_record_at |= {each: earlier._last_record_at[each] for each in partitions}

    def observe(self, partition: Partition, times: NDArray[np.int64], now: float) -> None:
        """Note new records' event times. Future or unreadable times are ignored, even for idleness."""
        times = times[(times != NO_TIME) & (times <= int(now * 1000))]
        if not len(times):
            return
        self._last_record_at[partition] = now
        if (leap := self._leaps.pop(partition, None)) is not None:
            times = np.insert(times, 0, leap)
        highest = self._highest.get(partition, NO_TIME)
        if (latest := int(times.max())) > highest + _LEAP_MS:
            # Advance only to a time that two records in a row have reached.
            highest = int(np.minimum(times[:-1], times[1:]).max(initial=highest))
            latest = int(times.max(initial=highest, where=times <= highest + _LEAP_MS))
            if times[-1] > latest:
                self._leaps[partition] = int(times[-1])
        if latest != NO_TIME:
            self._highest[partition] = max(highest, latest)

    def note_end_offsets(
        self, next_offsets: Mapping[Partition, int], ends: Mapping[Partition, int], now: float
    ) -> None:
        """Note which partitions are caught up. Reaching an old high watermark counts as of its fetch time.

        A partition without a leader is missing from `ends`, and so does not become idle.
        """
        for partition, latest_end in ends.items():
            offset = next_offsets[partition]
            end, fetched_at = self._awaited_ends.pop(partition, (latest_end, now))
            if offset >= latest_end:
                self._caught_up_at[partition] = now
                within_ms = None if self._is_leap_confirmed(partition) else _MAX_LONE_LEAP_MS
                self._accept_leap(partition, within_ms)
            elif offset >= end:
                self._caught_up_at[partition] = fetched_at
            else:
                self._awaited_ends[partition] = end, fetched_at

    @property
    def caught_up_at(self) -> float | None:
        """Every record written to any partition before this time has been read. None means unknown."""
        times = self._caught_up_at.values()
        return min(times) if times and len(times) == len(self._last_record_at) else None

    def report(self, partition: Partition, *, holds_windows: bool) -> PartitionTime:
        highest, caught_up_at = self._highest.get(partition), self._caught_up_at.get(partition, 0.0)
        silent_s = caught_up_at - self._last_record_at[partition]
        if self._idle_timeout_s is None or silent_s < self._idle_timeout_s or silent_s <= 0:
            return PartitionTime(highest, holds_windows=holds_windows)
        self._accept_leap(partition, None)
        return PartitionTime(
            self._highest.get(partition), int(caught_up_at * 1000), int(silent_s * 1000), holds_windows
        )

    def _is_leap_confirmed(self, partition: Partition) -> bool:
        """Return whether another partition has reached a time close to this partition's leap."""
        if (leap := self._leaps.get(partition)) is None:
            return False
        others = (time for each, time in (self._highest | self._leaps).items() if each != partition)
        return any(abs(leap - time) <= _LEAP_MS for time in others)

    def _accept_leap(self, partition: Partition, within_ms: int | None) -> None:
        if (leap := self._leaps.get(partition)) is None:
            return
        if within_ms is None or leap - self._highest.get(partition, leap) <= within_ms:
            self._highest[partition] = self._leaps.pop(partition)
