"""Keeps the served samplers current: which ones there are, their snapshots, and their status.

The calling thread reads all the output topics. A second thread looks up what each --name stands for, because
that can take seconds. A topic's index keeps every sampler that a name could stand for, so a sampler that is
found later has its snapshots already, and the topic is not read again.
"""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import NoReturn

from kreservoir.core.errors import Failure, KreservoirError
from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.output_topic import OutputTopicsReader, TopicPass, written_at
from kreservoir.edges.store.snapshot_index import TopicIndex
from kreservoir.edges.subscriber.subscriber import LocatedSampler, warn_of_skipped
from kreservoir.edges.web.samples import ServedSamplers, ServedSamples

log = logging.getLogger(__name__)

_OUTAGE = "The brokers are not answering. Check them and the network; reading goes on when they are back."
RELOAD_S = 86_400
"""A topic is reread this often, because retention deletes snapshots without sending tombstones."""
LOCATE_S = 20
"""A deployment's samplers are looked up again at this interval."""
_PUBLISH_S = 0.25
_PROGRESS_S = 1


@dataclass(slots=True)
class _Topic:
    shown: TopicIndex
    filling: TopicIndex
    """The index that gets the messages. While the topic is reread, the former one is still `shown`."""
    current_pass: TopicPass | None = None
    reload_at: float = math.inf
    """When to reread the topic. It is infinite until the current pass has caught up."""
    loading: bool = True
    """Whether no pass has caught up yet."""
    messages: int = 0
    progress: float | None = None
    problem: str | None = None


class Follower:
    def __init__(self, names: Sequence[str], locate: Callable[[str], list[LocatedSampler]]) -> None:
        """`locate` returns the samplers that a name stands for. An empty name means a topic's only one."""
        self._names, self._locate = frozenset(names), locate
        self._located: dict[str, list[LocatedSampler] | None] = dict.fromkeys(names)
        self._locate_errors: dict[str, KreservoirError] = {}
        self._topics: dict[str, _Topic] = {}
        self._unlocated = TopicIndex(None)
        self._samples: dict[str, ServedSamples] = {}
        self._has_started = False
        self.served = ServedSamplers([])
        self._publish()

    def run(self, connection: Connection) -> NoReturn:
        """Raises `Failure` only at the start: if the brokers, or a lone sampler's topic, cannot be read."""
        group = f"{Names(min(self._names), '').deployment or 'kreservoir'}.subscriber"
        with closing(OutputTopicsReader(connection, group)) as reader:
            threading.Thread(target=self._keep_locating, name="locate", daemon=True).start()
            publish_at = progress_at = 0.0
            while True:
                self._read(reader)
                if reader.connected and time.monotonic() >= progress_at:
                    for name, progress in reader.progress().items():
                        self._topics[name].progress = progress
                    progress_at = time.monotonic() + _PROGRESS_S
                if time.monotonic() >= publish_at:
                    self._update_topics(reader)
                    self._publish()
                    self._raise_if_nothing_can_start(reader)
                    publish_at = time.monotonic() + _PUBLISH_S

    def _keep_locating(self) -> None:
        while names := [name for name in self._located if not self._is_one_sampler(name)]:
            for name in names:
                try:
                    self._located[name] = self._locate(name)
                    self._locate_errors.pop(name, None)
                except KreservoirError as error:
                    if str(error) != str(self._locate_errors.get(name)) and self._has_started:
                        log.warning("cannot look up %s, and will try again: %s", name, error)
                    self._locate_errors[name] = error
            time.sleep(LOCATE_S)

    def _is_one_sampler(self, name: str) -> bool:
        found = self._located[name] or ()
        return any(names.sampler == name and (manifest or not name) for names, manifest in found)

    def _read(self, reader: OutputTopicsReader) -> None:
        runs = reader.poll()
        for name, current in reader.passes.items():
            if (topic := self._topics[name]).current_pass is not current:
                if topic.current_pass:
                    topic.filling = self._new_index(len(self._topics))
                if topic.loading:
                    topic.shown = topic.filling
                topic.current_pass, topic.reload_at = current, math.inf
        for name, messages in runs:
            topic = self._topics[name]
            topic.messages += len(messages) if topic.reload_at == math.inf else 0
            try:
                for each in messages if name in reader.passes else ():
                    topic.filling.add(each.key(), each.value(), each.partition(), written_at(each))
            except Failure as failure:
                reader.end_pass(name, failure)

    def _new_index(self, topics: int) -> TopicIndex:
        def is_wanted(sampler: str) -> bool:
            return sampler in self._names or sampler.partition("/")[0] in self._names

        return TopicIndex(None if "" in self._names else is_wanted, topics)

    def _update_topics(self, reader: OutputTopicsReader) -> None:
        wanted = {each.names.output for found in self._located.values() for each in found or ()}
        reader.follow(wanted)
        for name in self._topics.keys() - wanted:
            del self._topics[name]
        for name in wanted - self._topics.keys():
            index = self._new_index(len(wanted))
            self._topics[name] = _Topic(index, index)
        for name, topic in self._topics.items():
            if (current := reader.passes.get(name)) and not current.behind:
                if topic.reload_at == math.inf:
                    self._finish_loading(name, topic)
                elif time.monotonic() > topic.reload_at and reader.connected:
                    reader.end_pass(name)
            failure = reader.failures.get(name)
            if failure and str(failure) != topic.problem and (self._has_started or self.served.is_list):
                log.warning("keeping the last samples, and trying again: %s", failure)
            topic.problem = str(failure) if failure else None if reader.connected else _OUTAGE

    def _finish_loading(self, name: str, topic: _Topic) -> None:
        index = topic.filling
        index.caught_up()
        topic.shown, topic.loading, topic.reload_at = index, False, time.monotonic() + RELOAD_S
        samplers = [each.names for each in self._samplers() if each.names.output == name]
        if named := [names for names in samplers if names.sampler in self._names]:
            for names in named:
                warn_of_skipped(index.of(names.sampler), names)
        elif foreign := index.assembler.foreign_messages:
            log.warning("skipped %d messages in %s that are not snapshots", foreign, name)
        keys = sum(index.of(names.sampler).totals().keys for names in samplers)
        log.info("loaded the snapshots of %d keys from %s", keys, name)

    def _samplers(self) -> Iterator[LocatedSampler]:
        """A name without a manifest is a deployment if its topic has messages of samplers under that name."""
        for name, found in self._located.items():
            for located in [LocatedSampler(Names(name, ""), None)] if found is None else found:
                topic = None if located.manifest else self._topics.get(located.names.output)
                indexes = topic.shown.indexes if topic else {}
                if members := [each for each in indexes if each.startswith(f"{name}/")]:
                    for each in filter(indexes.get, (name, *members)):  # An empty index is false.
                        yield LocatedSampler(Names(each, located.names.output), None)
                else:
                    yield located

    def _publish(self) -> None:
        current: dict[str, ServedSamples] = {}
        # If two names lead to one sampler, the one that found its manifest comes last, and wins.
        found = sorted(self._samplers(), key=lambda each: (each.names.sampler, bool(each.manifest)))
        for name, (names, manifest) in {each.names.sampler: each for each in found}.items():
            topic = self._topics.get(names.output)
            index = (topic.shown if topic else self._unlocated).of(name)
            samples = current[name] = self._samples.get(name) or ServedSamples(index)
            samples.definition = manifest.definition if manifest else None
            samples.output_topic = names.output or None
            if topic:
                samples.progress, samples.messages = topic.progress, topic.messages
                samples.problem = topic.problem
            elif error := self._locate_errors.get(name):
                samples.problem = str(error)
            samples.show(index, loading=topic is None or topic.loading)
        self._samples = current
        self.served.is_list = len(self._names) > 1 or current.keys() != self._names
        self.served.samplers = list(current.values())

    def _raise_if_nothing_can_start(self, reader: OutputTopicsReader) -> None:
        has_read = any(topic.messages or not topic.loading for topic in self._topics.values())
        self._has_started |= has_read or self.served.is_list
        if not self._has_started:
            for error in (*reader.failures.values(), *self._locate_errors.values()):
                raise error
