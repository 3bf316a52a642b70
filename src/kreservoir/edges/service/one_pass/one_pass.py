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

from kreservoir.core.formats.flush import Gap, OffsetRange
from kreservoir.core.formats.snapshot_encoder import SnapshotEncoder
from kreservoir.core.formats.state import Coverage
from kreservoir.core.records import Batch, Partition
from kreservoir.core.sampler import Definition
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.service.read_options import ReadOptions
from kreservoir.edges.store.snapshot_index import SnapshotIndex
from kreservoir.edges.store.sqlite import SqliteStoreDirectory, state_directory
from kreservoir.stages.offline.local_merge import LocalMerge
from kreservoir.stages.plan import Plan
from kreservoir.stages.scan.scanner import Scanner


class InputSection(NamedTuple):
    """Input that one scanner reads: all the topics, or one file."""

    definition: Definition
    """With the names of columns spelled as this input spells them."""
    starts: dict[Partition, int]
    batches: Iterator[Batch]


class OnePassInput(Protocol):
    name: str
    gaps: list[Gap]
    is_empty: bool
    """It has no record at all, in the range of time or out of it. Known once it has been read."""

    def sections(self, interrupted: Event) -> Iterator[InputSection]:
        """The batches end soon after `interrupted` is set."""

    def fraction_read(self) -> float | None: ...

    def is_final(self, start: int, end: int) -> bool:
        """Whether a window can get no more records than the whole of this input gives it."""


class OnePass:
    def __init__(
        self, plan: Plan, read_options: ReadOptions, source: OnePassInput, interrupted: Event
    ) -> None:
        self._plan = plan
        self._read_options = read_options
        self._source = source
        self._interrupted = interrupted
        self._spans: dict[Partition, OffsetRange] = {}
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
            stores = SqliteStoreDirectory(directory, "", self._plan.budget.cache_bytes // 4)
            with closing(stores.open(0, fresh=True)) as store:
                sample = LocalMerge(self._plan, store)
                for section in self._source.sections(self._interrupted):
                    self._scan(section, sample, each_step)
                self.cut_short = self._interrupted.is_set()
                self._publish(sample, index, each_step)

    def _scan(self, section: InputSection, sample: LocalMerge, each_step: Callable[[], None]) -> None:
        definition, starts, batches = section
        batch_reader = self._read_options.batch_reader(definition)
        first = not self._spans
        batch_reader.mask_check.may_refuse = lambda: (
            first
        )  # Nothing is printed until the end, so it can still stop.
        scanner = Scanner(replace(self._plan, definition=definition), batch_reader, dict(starts), time.time())
        for batch in batches:
            with_retries(partial(scanner.process, batch, time.time()))
            self.read += len(batch.records)
            if scanner.full:
                sample.drain_scanner(scanner)
            each_step()
        batch_reader.finish()
        self.skipped += scanner.pending.skipped
        self._spans |= {
            partition: (start, scanner.next_offsets[partition]) for partition, start in starts.items()
        }
        sample.drain_scanner(scanner)

    def _publish(self, sample: LocalMerge, index: SnapshotIndex, each_step: Callable[[], None]) -> None:
        plan, now, length_ms = self._plan, time.time(), self._plan.definition.window_ms or 0
        encoder = SnapshotEncoder(
            plan.names, plan.definition, int(now * 1000), omit_offsets=False, message_bytes=sys.maxsize
        )
        for topic, number, _, stop in self._source.gaps:
            start, reached = self._spans[Partition(topic, number)]
            self._spans[Partition(topic, number)] = start, max(reached, stop)
        coverage = Coverage(self._spans, self._source.gaps)
        shared = {final: encoder.shared_members(coverage, now, final=final) for final in (False, True)}
        for key, window, reservoir in sample.reservoirs():
            whole = window is not None and self._source.is_final(window, window + length_ms)
            for write in encoder.encode(key, window, reservoir, shared[whole and not self.cut_short]):
                index.add(write.key, write.value)
            self.reservoirs += 1
            each_step()
