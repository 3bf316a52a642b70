"""Finds the output and records topics of the other samplers on a cluster, in their positions topics.

Each positions topic is read once, and after that only its new records are. Only the names of topics are taken
from it, so the other sampler may have any format version.

A sampler's topics are created and deleted one by one, so for a moment they are not recognisable as a
sampler's. A topic that appears with the name of one is therefore held back for a while.
"""

import logging
import time
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, closing, suppress
from dataclasses import dataclass, field

import msgspec

from kreservoir.core.errors import TopicFailure
from kreservoir.core.records import Partition, Record
from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.read_to_end import log_ranges, preview
from kreservoir.stages.ports import Cluster, Reader
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)

_REFRESH_S = 60.0
"""A sampler that turns to a topic that already exists is noticed within this time."""
HOLD_BACK_S = 30.0
_SUFFIXES = Names("", ".samples").own_topics


class _Manifest(msgspec.Struct):
    output_topic: str


@dataclass(slots=True)
class _OtherSampler:
    next_offset: int = 0
    outputs: set[str] = field(default_factory=set)
    is_refused: bool = False


class SamplerOutputs:
    def __init__(self, cluster: Cluster, open_reader: Callable[[], AbstractContextManager[Reader]]) -> None:
        self._cluster = cluster
        self._open_reader = open_reader
        self._timer = IntervalTimer(_REFRESH_S)
        self._samplers: dict[str, _OtherSampler] = {}
        """By the name of the positions topic."""
        self._topics: set[str] | None = None
        self._had_new_topics = False
        self._held_until: dict[str, float] = {}

    def among(self, topics: Collection[str], samplers: Collection[str]) -> set[str]:
        """Return those of the topics that a sampler writes, or may be about to. This may raise `TryAgain`."""
        earlier, names = self._samplers, [Names(sampler, "").positions for sampler in samplers]
        self._samplers = {name: earlier.get(name) or _OtherSampler() for name in names}
        new_topics = set(topics) - (self._topics or set())
        # A sampler creates a topic a moment before it registers it, so each new topic causes two reads.
        if topics and (new_topics or self._had_new_topics or self._timer.is_due(time.monotonic())):
            self._read()
            self._timer.started_at = time.monotonic()
        outputs = {topic for sampler in self._samplers.values() for topic in sampler.outputs}
        is_starting = any(
            not (it.outputs or it.is_refused) for name, it in self._samplers.items() if name not in earlier
        )
        if is_starting and self._topics is not None:
            outputs |= new_topics  # They may be that sampler's, which the next call will show.
        outputs |= self._held_back(new_topics if self._topics is not None else ())
        self._topics, self._had_new_topics = set(topics), bool(new_topics)
        return outputs.intersection(topics)

    def _held_back(self, new_topics: Collection[str]) -> set[str]:
        now = time.monotonic()
        self._held_until |= {topic: now + HOLD_BACK_S for topic in new_topics if topic.endswith(_SUFFIXES)}
        self._held_until = {topic: until for topic, until in self._held_until.items() if until > now}
        return set(self._held_until)

    def _read(self) -> None:
        while allowed := [name for name, sampler in self._samplers.items() if not sampler.is_refused]:
            try:
                return self._read_new_records(allowed)
            except TopicFailure as failure:
                if failure.topic not in allowed:
                    raise
                self._samplers[failure.topic].is_refused = True
                log.info(
                    "%s may not be read, so if that sampler has an --output-topic or a --records-topic that "
                    "--topic matches, name it in --exclude-topic",
                    failure.topic,
                )
        return None

    def _read_new_records(self, names: list[str]) -> None:
        found = self._cluster.describe(names)
        partitions = [Partition(name, 0) for name, topic in found.items() if not topic.leaderless]
        ranges = {}
        for partition, (start, end) in log_ranges(self._cluster, partitions, stable=True, retry_s=0).items():
            offset = self._samplers[partition.topic].next_offset
            if (offset := offset if start <= offset <= end else start) < end:
                ranges[partition] = offset, end
        if not ranges:
            return
        with self._open_reader() as reader, closing(preview(reader, ranges)) as batches:
            for batch in batches:
                for partition, start, stop in batch.runs:
                    outputs = map(_output_in, batch.records[start:stop])
                    self._samplers[partition.topic].outputs.update(filter(None, outputs))
                for partition, offset in batch.next_offsets().items():
                    self._samplers[partition.topic].next_offset = offset


def _output_in(record: Record) -> str | None:
    key, value = record.key() or b"", record.value() or b""
    with suppress(ValueError, RecursionError):
        if key.startswith(b"manifest/"):
            return msgspec.json.decode(value, type=_Manifest).output_topic
        if key.startswith(b"output/"):
            return msgspec.json.decode(value, type=str)
    return None
