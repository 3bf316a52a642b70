"""How much a transaction may hold, and how long it may take, going by how the brokers took the last ones.

A broker measures a quota over about ten seconds. Once a client is over it, the broker mutes the connection
after every request, until the excess has aged out. So even a small transaction may then take that long.
"""

import math
import time
from collections.abc import Callable

_FIRST_BYTES = 1 << 20
_LEAST_BYTES = 64 << 10
_MOST_BYTES = 64 << 20
_SLOW_S = 3.0
"""A transaction that waited this long for the brokers was too large."""
_TIMEOUTS_S = (10.0, 30.0, 90.0)
"""Without a quota, under one, and under one that a transaction did not get through even so.

A dead replica's open transaction holds up every reader of its partitions for this long.
"""
_WARY_S = 30.0
_FORGIVEN_S = 600.0


class Throttle:
    """What the brokers' quota has asked of one producer."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._until = -math.inf
        self._level = 0

    def note(self, wait_s: float) -> float:
        """A broker asked for this wait. Returns by how much it prolongs the waits already asked for."""
        if wait_s <= 0:
            return 0.0
        now = self._clock()
        self._level = max(1, self._level if self.lately else 0)
        # A wait of many minutes is for a burst that will have aged out long before.
        until = now + min(wait_s, _TIMEOUTS_S[-1])
        added_s = max(0.0, until - max(now, self._until))
        self._until = max(until, self._until)
        return added_s

    def within(self, seconds: float) -> bool:
        """Whether there was a wait in the last so many seconds."""
        return self._clock() < self._until + seconds

    @property
    def lately(self) -> bool:
        return self.within(_FORGIVEN_S)

    def outlasted(self, timeout_s: float) -> None:
        """A transaction was held up until this timeout had passed."""
        if self.within(timeout_s) and timeout_s >= _TIMEOUTS_S[self._level]:
            self._level = min(self._level + 1, len(_TIMEOUTS_S) - 1)

    @property
    def timeout_s(self) -> float:
        return _TIMEOUTS_S[self._level if self.lately else 0]


class Allowance:
    """The size of one stage's transactions: doubled while they go through at once, and halved otherwise."""

    def __init__(self, throttle: Throttle) -> None:
        self._throttle = throttle
        self._bytes = _FIRST_BYTES

    @property
    def size_bytes(self) -> int:
        return 0 if self._throttle.within(0) else self._bytes

    def committed(self, size_bytes: int, waited_s: float) -> None:
        if waited_s > _SLOW_S:
            self._halve()
        elif size_bytes >= self._bytes // 16:  # A trickle says nothing about what the brokers would take.
            growth = 1.25 if self._throttle.within(_WARY_S) else 2
            self._bytes = min(int(self._bytes * growth), _MOST_BYTES)

    def aborted(self, size_bytes: int) -> None:
        """It may have held far less than it was allowed, and the next must be smaller all the same."""
        self._bytes = min(self._bytes, max(size_bytes, 2 * _FIRST_BYTES))
        self._halve()

    def _halve(self) -> None:
        self._bytes = max(self._bytes // 2, _LEAST_BYTES)
