"""What a scanner can say about time in its partitions."""

from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import NDArray

from kreservoir.core.fields.times import NO_TIME
from kreservoir.core.formats.flush import PartitionTime
from kreservoir.core.records import Partition

_LEAP_MS = 6 * 3_600_000
"""A time this far past a partition's highest may be wild, and waits for the next record to bear it out."""
_PAUSE_MS = 30 * 86_400_000
"""If no record follows, a leap of up to this much was a pause. A longer one waits for the idle timeout."""


class EventTimeTracker:
    def __init__(self, partitions: Collection[Partition], idle_timeout_s: float | None, now: float) -> None:
        self._idle_timeout_s = idle_timeout_s
        self._highest: dict[Partition, int] = {}
        self._leaps: dict[Partition, int] = {}
        self._heard_at = dict.fromkeys(partitions, now)
        self._caught_up_at: dict[Partition, float] = {}
        self._chasing: dict[Partition, tuple[int, float]] = {}

    def observe(self, partition: Partition, times: NDArray[np.int64], now: float) -> None:
        """Future and unreadable times say nothing of the present, so they do not even break a silence."""
        times = times[(times != NO_TIME) & (times <= int(now * 1000))]
        if not len(times):
            return
        self._heard_at[partition] = now
        if (leap := self._leaps.pop(partition, None)) is not None:
            times = np.insert(times, 0, leap)
        highest = self._highest.get(partition, NO_TIME)
        if (latest := int(times.max())) > highest + _LEAP_MS:
            # Two records in a row have come this far, so one wild time cannot close every window.
            highest = int(np.minimum(times[:-1], times[1:]).max(initial=highest))
            latest = int(times.max(initial=highest, where=times <= highest + _LEAP_MS))
            if times[-1] > latest:
                self._leaps[partition] = int(times[-1])
        if latest != NO_TIME:
            self._highest[partition] = max(highest, latest)

    def note_end_offsets(
        self, reached: Mapping[Partition, int], ends: Mapping[Partition, int], now: float
    ) -> None:
        """A partition was caught up at some time if it has since reached the high watermark of that time."""
        for partition, offset in reached.items():
            end, at = self._chasing.pop(partition, (ends[partition], now))
            if offset >= ends[partition]:
                self._caught_up_at[partition] = now
                self._accept_leap(partition, None if self._is_shared(partition) else _PAUSE_MS)
            elif offset >= end:
                self._caught_up_at[partition] = at
            else:
                self._chasing[partition] = end, at

    @property
    def caught_up_at(self) -> float | None:
        """All that had been written to any of the partitions by this time has been read."""
        times = self._caught_up_at.values()
        return min(times) if times and len(times) == len(self._heard_at) else None

    def report(self, partition: Partition, *, holds_windows: bool) -> PartitionTime:
        highest, caught_up_at = self._highest.get(partition), self._caught_up_at.get(partition, 0.0)
        silent_s = caught_up_at - self._heard_at[partition]
        if self._idle_timeout_s is None or silent_s < self._idle_timeout_s or silent_s <= 0:
            return PartitionTime(highest, holds_windows=holds_windows)
        self._accept_leap(partition, None)
        return PartitionTime(
            self._highest.get(partition), int(caught_up_at * 1000), int(silent_s * 1000), holds_windows
        )

    def _is_shared(self, partition: Partition) -> bool:
        """Whether a record of another partition bears this one's leap out."""
        if (leap := self._leaps.get(partition)) is None:
            return False
        others = (time for each, time in (self._highest | self._leaps).items() if each != partition)
        return any(abs(leap - time) <= _LEAP_MS for time in others)

    def _accept_leap(self, partition: Partition, within_ms: int | None) -> None:
        if (leap := self._leaps.get(partition)) is None:
            return
        if within_ms is None or leap - self._highest.get(partition, leap) <= within_ms:
            self._highest[partition] = self._leaps.pop(partition)
