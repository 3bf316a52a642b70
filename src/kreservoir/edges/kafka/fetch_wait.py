"""How long a broker may hold a fetch: briefly, unless a partition's records need longer to arrive.

Kafka 3.6 and 3.7 give up a read from tiered storage when the fetch's wait is over, and answer with nothing
and no error (KAFKA-15776). A long wait throughout would delay every partition that is newly started.
"""

from collections.abc import Collection

from kreservoir.core.log import Partition

USUAL_MS = 100
_LONGEST_MS = 12_500
_FACTOR = 5
_SILENCE_S = 4.0
_PAUSE_S = 0.2
"""A longer gap between two reads is the caller's doing."""


class FetchWait:
    """Silence is measured only while reads come back short: a busy reader has not got round to everyone."""

    def __init__(self, usual_ms: int) -> None:
        self.ms = self._usual_ms = usual_ms
        self._idle_s = self._read_at = 0.0
        self._heard_at: dict[Partition, float] = {}
        """Of the partitions that are not known to be at their end, on the clock `_idle_s`."""

    def expect(self, partitions: Collection[Partition]) -> None:
        """They were started or have delivered, so either records or their end must follow."""
        self._heard_at.update(dict.fromkeys(partitions, self._idle_s))

    def excuse(self, partitions: Collection[Partition]) -> None:
        for partition in partitions:
            self._heard_at.pop(partition, None)

    def overdue(self, now: float) -> Partition | None:
        """Call it after a short read. It names the longest silent partition, once in each long silence."""
        self._idle_s += min(now - self._read_at, _PAUSE_S)
        self._read_at = now
        if not self._heard_at or self.ms >= _LONGEST_MS:
            return None
        partition = min(self._heard_at, key=self._heard_at.__getitem__)
        # A fetch reads only one partition from tiered storage, so the others wait their turn.
        if self._idle_s - self._heard_at[partition] < _SILENCE_S + self.ms / 1000 * 2:
            return None
        self.expect(list(self._heard_at))
        return partition

    def lengthen(self) -> None:
        self.ms = min(max(self.ms, USUAL_MS) * _FACTOR, _LONGEST_MS)

    def shorten(self) -> bool:
        """Go back to the usual wait if nothing more is expected, and say whether that is a change."""
        if self._heard_at or self.ms == self._usual_ms:
            return False
        self.ms = self._usual_ms
        return True
