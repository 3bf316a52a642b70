"""Keeping the heap of a process that runs for months as small as what it holds."""

import ctypes
import gc
import time

from kreservoir.stages.pace import Pace

_TIDY_S = 30.0
_M_ARENA_MAX = -8


def share_one_arena() -> None:
    """Call it first. The client's threads come and go, and glibc's arenas for them would fragment."""
    if mallopt := getattr(ctypes.pythonapi, "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)


class Heap:
    def __init__(self) -> None:
        # Every batch is thousands of short-lived objects, and none of them is in a cycle.
        gc.freeze()
        gc.set_threshold(200_000)
        self._tidying = Pace(_TIDY_S, time.monotonic())
        self._trim = getattr(ctypes.pythonapi, "malloc_trim", None)

    def tidy_if_due(self) -> None:
        if self._tidying.take(time.monotonic()):
            # A failed call leaves a cycle behind, which may hold a replaced client and its threads.
            gc.collect()
            # glibc would keep the peak.
            if self._trim:
                self._trim(ctypes.c_size_t(0))
