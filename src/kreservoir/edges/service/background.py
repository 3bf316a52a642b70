"""Repeats an admin task beside the stages, since one admin request can take many seconds."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Thread


@contextmanager
def repeating(name: str, task: Callable[[], None], period_s: float) -> Iterator[None]:
    """Run the task on a thread of this name, at once and then after each period, until the block ends."""
    stopping = Event()

    def repeat() -> None:
        task()
        while not stopping.wait(period_s):
            task()

    thread = Thread(target=repeat, name=name, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join(timeout=2)
