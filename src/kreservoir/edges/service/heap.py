"""Keeping the heap of a process that runs for months as small as what it holds."""

import ctypes
import gc
import time

from kreservoir.stages.pace import Pace

_TIDY_S = 30.0


class Heap:
    def __init__(self) -> None:
        # Every batch is thousands of short-lived objects, and none of them is in a cycle.
        gc.freeze()
        gc.set_threshold(200_000)
        self._tidying = Pace(_TIDY_S, time.monotonic())
        self._trim = getattr(ctypes.pythonapi, "malloc_trim", None)

    def tidy_if_due(self) -> None:
        if self._tidying.take(time.monotonic()):
            # A failed call can leave a cycle behind, which may hold a replaced client and its threads.
            gc.collect()
            # glibc would keep the peak of each thread's arena, and the client's threads come and go.
            if self._trim:
                self._trim(ctypes.c_size_t(0))
