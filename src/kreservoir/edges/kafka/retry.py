"""Waiting out the moments in which brokers cannot answer."""

import time
from collections.abc import Callable
from typing import TypeVar

from kreservoir.core.errors import TryAgain

T = TypeVar("T")

PATIENCE_S = 25.0
"""Longer than a dead replica's transaction stays open."""


def patiently(attempt: Callable[[], T]) -> T:
    """Try again for a while: brokers take a moment to learn of a new topic, or to elect a leader."""
    deadline = time.monotonic() + PATIENCE_S
    while True:
        try:
            return attempt()
        except TryAgain:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)
