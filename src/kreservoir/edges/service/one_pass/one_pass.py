"""Scans an input once, and builds the snapshots that a sampler would publish for it."""

import gc
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache, partial
from threading import Event
from typing import NamedTuple, Protocol

from kreservoir.core.formats.flush import Gap, OffsetRange
from kreservoir.core.formats.snapshot_encoder import SnapshotEncoder
from kreservoir.core.formats.state import Coverage
from kreservoir.core.limits import warn_if_copying
from kreservoir.core.records import Batch, Partition
from kreservoir.core.sampler import Definition
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.service.read_options import ReadOptions
from kreservoir.edges.store.snapshot_index import SnapshotIndex
from kreservoir.edges.store.sqlite import SqliteStoreDirectory, state_directory
from kreservoir.stages.offline.local_merge import LocalMerge
from kreservoir.stages.plan import SamplerPlan
from kreservoir.stages.scan.scanner import Scanner


class InputSection(NamedTuple):
    """The part of the input that one scanner reads: all the topics, or one file."""

    definition: Definition
    """The sampler's definition, with column names written as they are in this input."""
    starts: dict[Partition, int]
    batches: Iterator[Batch]


class OnePassInput(Protocol):
    name: str
    gaps: list[Gap]
    is_empty: bool
    """Whether the input has no records, even outside the time range. This is known only after reading it."""
    has_left_out: bool
    """Whether a warning has told of records that could not be read, or be placed in the time range."""

    def sections(self, interrupted: Event) -> Iterator[InputSection]:
        """Yield the sections. Their batches end soon after `interrupted` is set."""

    def fraction_read(self) -> float | None: ...

    def is_final(self, start: int, end: int) -> bool:
        """Return whether this input holds every record that the window [start, end) can ever get."""


@dataclass
class OnePass:
    plan: SamplerPlan
    read_options: ReadOptions
    source: OnePassInput
    interrupted: Event

    def __post_init__(self) -> None:
        self._ranges: dict[Partition, OffsetRange] = {}
        self.records_read = 0
        self.skipped: Counter[str] = Counter()
        self.reservoirs = 0
        self.was_interrupted = False

    def run(self, index: SnapshotIndex, each_step: Callable[[], None]) -> None:
        """Read until the input ends or is interrupted, and put the exact sample of that input in `index`."""
        # A batch is thousands of short-lived objects without cycles, so the collector need rarely run.
        gc.freeze()
        gc.set_threshold(200_000)
        with state_directory(None) as directory:
            stores = SqliteStoreDirectory(directory, "", self.plan.process.budget.cache_bytes // 4)
            with closing(stores.open(0, fresh=True)) as store:
                sample = LocalMerge(self.plan, store)
                for section in self.source.sections(self.interrupted):
                    self._scan(section, sample, each_step)
                self.was_interrupted = self.interrupted.is_set()
                self._publish(sample, index, each_step)

    def _scan(self, section: InputSection, sample: LocalMerge, each_step: Callable[[], None]) -> None:
        definition, starts, batches = section
        batch_reader = self.read_options.batch_reader(definition)
        # Nothing is printed before the end, so a mistyped mask in the first section can still be an error.
        is_first = not self._ranges
        batch_reader.mask_check.may_refuse = lambda: is_first
        scanner = Scanner(replace(self.plan, definition=definition), batch_reader, dict(starts), time.time())
        for batch in batches:
            with_retries(partial(scanner.process, batch, time.time()))
            self.records_read += len(batch.records)
            if scanner.is_full:
                sample.drain_scanner(scanner)
            each_step()
        batch_reader.finish()
        self.skipped += scanner.pending.skipped
        self._ranges |= {each: (start, scanner.next_offsets[each]) for each, start in starts.items()}
        sample.drain_scanner(scanner)

    def _publish(self, sample: LocalMerge, index: SnapshotIndex, each_step: Callable[[], None]) -> None:
        plan = self.plan
        now = time.time()
        length_ms = plan.definition.window_ms or 0
        encoder = SnapshotEncoder(
            plan.names, plan.definition, int(now * 1000), omit_offsets=False, message_bytes=sys.maxsize
        )
        for topic, number, _, stop in self.source.gaps:
            start, reached = self._ranges[Partition(topic, number)]
            self._ranges[Partition(topic, number)] = start, max(reached, stop)
        coverage = Coverage(self._ranges, self.source.gaps)
        shared = cache(partial(encoder.shared_members, coverage, now))
        counted = 0
        for key, window, reservoir in sample.reservoirs():
            whole = window is not None and self.source.is_final(window, window + length_ms)
            members = shared(final=whole and not self.was_interrupted, size=reservoir.size)
            for write in encoder.encode(key, window, reservoir, members):
                index.add(write.key, write.value)
            self.reservoirs += 1
            counted += reservoir.seen
            each_step()
        warn_if_copying(counted, self.reservoirs)
