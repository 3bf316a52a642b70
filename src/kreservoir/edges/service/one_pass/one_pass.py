"""Putting one pass together: an input, a scanner for it, and the snapshots that a sampler would publish."""

import gc
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from threading import Event
from typing import NamedTuple, Protocol

from kreservoir.core.formats.envelope import Envelope
from kreservoir.core.formats.flush import Gap, Span
from kreservoir.core.formats.state import Coverage
from kreservoir.core.log import Batch, Partition
from kreservoir.core.sampler.definition import Definition
from kreservoir.edges.kafka.retry import patiently
from kreservoir.edges.service.payloads import Payloads
from kreservoir.edges.store.snapshot_index import SnapshotIndex
from kreservoir.edges.store.sqlite import SqliteStores, state_directory
from kreservoir.stages.offline.one_pass import OnePass
from kreservoir.stages.plan import Plan
from kreservoir.stages.scan.scanner import Scanner


class Stretch(NamedTuple):
    """Input that one scanner reads: all the topics, or one file."""

    definition: Definition
    """With the names of columns spelled as this input spells them."""
    starts: dict[Partition, int]
    batches: Iterator[Batch]


class Input(Protocol):
    name: str
    gaps: list[Gap]
    is_empty: bool
    """It has no record at all, in the range of time or out of it. Known once it has been read."""

    def stretches(self, interrupted: Event) -> Iterator[Stretch]:
        """The batches end soon after `interrupted` is set."""

    def fraction_read(self) -> float | None: ...

    def is_final(self, start: int, end: int) -> bool:
        """Whether a window can get no more records than the whole of this input gives it."""


class Pass:
    def __init__(self, plan: Plan, payloads: Payloads, source: Input, interrupted: Event) -> None:
        self._plan = plan
        self._payloads = payloads
        self._source = source
        self._interrupted = interrupted
        self._spans: dict[Partition, Span] = {}
        self.read = 0
        self.skipped: Counter[str] = Counter()
        self.reservoirs = 0
        self.cut_short = False

    def run(self, index: SnapshotIndex, each_step: Callable[[], None]) -> None:
        """Read until the input ends or is interrupted, and put the exact sample of that in `index`."""
        # Every batch is thousands of short-lived objects, and none of them is in a cycle.
        gc.freeze()
        gc.set_threshold(200_000)
        with state_directory(None) as directory:
            stores = SqliteStores(directory, "", self._plan.budget.cache_bytes // 4)
            with closing(stores.open(0, fresh=True)) as store:
                sample = OnePass(self._plan, store)
                for stretch in self._source.stretches(self._interrupted):
                    self._scan(stretch, sample, each_step)
                self.cut_short = self._interrupted.is_set()
                self._publish(sample, index, each_step)

    def _scan(self, stretch: Stretch, sample: OnePass, each_step: Callable[[], None]) -> None:
        definition, starts, batches = stretch
        reading = self._payloads.reader(definition)
        first = not self._spans
        reading.trial.holds_nothing = lambda: first  # Nothing is printed until the end, so it can still stop.
        scanner = Scanner(replace(self._plan, definition=definition), reading, dict(starts), time.time())
        for batch in batches:
            patiently(partial(scanner.take, batch, time.time()))
            self.read += len(batch.records)
            if scanner.full:
                sample.take(scanner)
            each_step()
        reading.finish()
        self.skipped += scanner.pending.skipped
        self._spans |= {partition: (start, scanner.reached[partition]) for partition, start in starts.items()}
        sample.take(scanner)

    def _publish(self, sample: OnePass, index: SnapshotIndex, each_step: Callable[[], None]) -> None:
        plan, now, length_ms = self._plan, time.time(), self._plan.definition.window_ms or 0
        envelope = Envelope(
            plan.names, plan.definition, int(now * 1000), omit_offsets=False, message_bytes=sys.maxsize
        )
        for topic, number, _, stop in self._source.gaps:
            start, reached = self._spans[Partition(topic, number)]
            self._spans[Partition(topic, number)] = start, max(reached, stop)
        coverage = Coverage(self._spans, self._source.gaps)
        stamps = {final: envelope.stamp(coverage, now, final=final) for final in (False, True)}
        for key, window, kept in sample.reservoirs():
            whole = window is not None and self._source.is_final(window, window + length_ms)
            for write in envelope.publish(key, window, kept, stamps[whole and not self.cut_short]):
                index.add(write.key, write.value)
            self.reservoirs += 1
            each_step()
