"""Waiting for something that another process does."""

import os
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

PATIENCE_S = float(os.environ.get("KRESERVOIR_TEST_PATIENCE_S", 120))
"""A bound on a hang, not a measure of speed: tests share their cores with each other and with the broker."""


def wait_for(condition: Callable[[], T | None], what: str, timeout_s: float = PATIENCE_S, every_s=0.2) -> T:
    """Return the first true value of `condition`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout_s:.0f} s for {what}")
        time.sleep(every_s)
    return value
