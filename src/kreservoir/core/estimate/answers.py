"""A question's figure for each key, window and group, as `estimate` prints them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from kreservoir.core.errors import BadSettings
from kreservoir.core.estimate.ordered import BLOCK, Spill, in_memory
from kreservoir.core.estimate.pool import Group, Pool
from kreservoir.core.estimate.question import Estimate, Question
from kreservoir.core.formats.message import Message, Window, spell
from kreservoir.core.log import Key

_SNAPSHOT_COST = 5
"""In memory, as a number of records."""


class Answer(NamedTuple):
    key: Key
    total: bool
    """Whether it is over all keys, and so has none."""
    window: Window | None
    grouped: bool
    group: Group
    seen: int
    figures: Estimate

    def line(self) -> dict[str, object]:
        """The members of its line of JSON."""
        line = _spelled("key", self.key) | ({"total": True} if self.total else {}) | {"window": self.window}
        if self.grouped:
            line |= _spelled("group", self.group)
        line |= {name: getattr(self.figures, name) for name in Estimate.__match_args__} | {"seen": self.seen}
        if self.figures.reliable:
            del line["advice"]
        return line


def answers(
    question: Question, snapshots: Iterable[Message], total: bool = False, spill: Spill = in_memory
) -> Iterator[Answer]:
    """`snapshots` are one sampler's, a reservoir at most once. They are read once, and none is held.

    A `total` adds keys but never windows, since sliding ones share records. Its blocks go to `spill`.
    """
    pools: dict[Window | None, Pool] = defaultdict(Pool)
    held = 0
    for snapshot in snapshots:
        if not snapshot.whole:
            raise BadSettings(
                "a snapshot lacks some of its records, so it is no longer a fair sample. "
                "Save it whole, and give any --where to `estimate` instead."
            )
        pool = pools[snapshot.window] if total else Pool()
        pool.add(snapshot, map(question.read, snapshot.records))
        if not total:
            yield from _of(question, pool, snapshot.key_bytes, False, snapshot.window, in_memory)
        elif (held := held + len(snapshot.records) + _SNAPSHOT_COST) >= BLOCK:
            held = 0
            for pool in pools.values():
                pool.put_aside(spill)
    for window in sorted(pools, key=lambda each: each.start if each else 0):
        yield from _of(question, pools.pop(window), None, True, window, spill)


def _of(
    question: Question, pool: Pool, key: Key, total: bool, window: Window | None, spill: Spill
) -> Iterator[Answer]:
    for group in question.groups(pool):
        figures = question.figure(pool, group, spill)
        yield Answer(key, total, window, question.by is not None, group, pool.seen, figures)


def _spelled(name: str, value: bytes | None) -> dict[str, object]:
    text, encoding = spell(value)
    return {name: text, f"{name}_encoding": encoding} if encoding else {name: text}
