"""Telling a backlog from a busy topic, which has records waiting at all times too, but none for long."""

import math

_HOPELESS = 2_000_000
"""So many records take seconds to read, and there is no need to wait and see."""


class Backlog:
    def __init__(self) -> None:
        self.age_s = 0.0
        """How long ago it was first seen, as of the last `note`. It lasts until all of it has been read."""
        self._end = 0
        self._since = 0.0

    def note(self, reached: int, lag: int, now: float) -> None:
        """Both are sums over the partitions."""
        if reached >= self._end:
            self._end, self._since = reached + lag, -math.inf if lag > _HOPELESS else now
        self.age_s = now - self._since
