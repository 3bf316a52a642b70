"""Keeps the server's index of snapshots current, and tracks the status of reading the output topic."""

import logging
import threading
import time
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import NoReturn

from kreservoir.core.errors import Failure, TryAgain
from kreservoir.core.sampler import Definition, Names
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.output_topic import OutputTopicReader
from kreservoir.edges.store.snapshot_index import SnapshotIndex, Totals
from kreservoir.edges.subscriber.subscriber import add_to_index, warn_of_skipped

log = logging.getLogger(__name__)

_OUTAGE = "The brokers are not answering. Check them and the network; reading goes on when they are back."
RELOAD_S = 86_400
"""The topic is reread this often, because retention deletes snapshots without sending tombstones."""
_RETRY_S = 5
_PROGRESS_S = 1
_NO_TOTALS = "", 0.0, Totals(0, 0)


@dataclass(slots=True)
class ServedSamples:
    """The thread that reads the topic writes these fields, and the request threads read them."""

    index: SnapshotIndex
    loading: bool = False
    definition: Definition | None = None
    progress: float | None = None
    messages: int = 0
    problem: str | None = None
    """Why no new snapshot can arrive, and the remedy."""
    _totals: tuple[str, float, Totals] = field(init=False, default=_NO_TOTALS)
    _totals_lock: threading.Lock = field(init=False, default_factory=threading.Lock)

    def __post_init__(self) -> None:
        self.index.build_key_table()

    @property
    def version(self) -> str:
        """A string that changes whenever an answer might change."""
        return f"{id(self.index):x}-{self.index.changes}-{self.loading:d}"

    def totals(self) -> Totals:
        """Return cached totals. Summing a million keys is slow, so it gets at most 5% of the time."""
        with self._totals_lock:
            version, keep_until, totals = self._totals
            if version != self.version and time.monotonic() >= keep_until:
                started = time.thread_time()
                version, totals = self.version, self.index.totals()
                self._totals = version, time.monotonic() + 20 * (time.thread_time() - started), totals
            return totals

    def loaded(self, index: SnapshotIndex) -> None:
        with self._totals_lock:
            self.index, self.loading, self._totals = index, False, _NO_TOTALS


def follow(connection: Connection, names: Names, samples: ServedSamples) -> NoReturn:
    """Keep the samples current. Raises `Failure` only if the topic cannot be read at the start."""
    index = samples.index
    while True:
        try:
            with closing(OutputTopicReader(connection, names)) as topic:
                _load(topic, index, samples)
                warn_of_skipped(index, names)
                samples.loaded(index)
                log.info("loaded the snapshots of %d keys", samples.totals().keys)
                reload_at = time.monotonic() + RELOAD_S
                while not (topic.connected and (topic.missed_messages or time.monotonic() > reload_at)):
                    add_to_index(index, topic.poll())
                    samples.problem = None if topic.connected else _OUTAGE
        except Failure as failure:
            if samples.loading and not samples.messages:
                raise
            if samples.problem != str(failure):
                log.warning("keeping the last samples, and trying again: %s", failure)
            samples.problem = str(failure)
            time.sleep(_RETRY_S)
        # The topic may have been recreated, so it is reread. The old samples are served until that is done.
        index = SnapshotIndex(names.sampler or None)
        index.build_key_table()


def _load(topic: OutputTopicReader, index: SnapshotIndex, samples: ServedSamples) -> None:
    next_progress_at = 0.0
    while not topic.caught_up:
        records = topic.poll()
        add_to_index(index, records)
        samples.messages += len(records)
        if index is samples.index or not topic.connected:
            samples.problem = None if topic.connected else _OUTAGE
        if topic.connected and time.monotonic() >= next_progress_at:
            with suppress(TryAgain):
                done, total = topic.progress()
                samples.progress = min(1.0, done / total) if total else None
            next_progress_at = time.monotonic() + _PROGRESS_S
    index.caught_up()
