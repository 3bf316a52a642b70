"""Reading a sampler's output topic: committed data only, with no group joined and no offset stored."""

import logging
import math
import time
from base64 import b64decode
from collections.abc import Collection, Generator, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException

from kreservoir.core.errors import BadSettings, Failure, TryAgain
from kreservoir.core.log import Key, Partition, Record
from kreservoir.core.sampler.names import Names
from kreservoir.core.snapshot.assembler import Assembler, Latest
from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.edges.kafka.connection import Connection, connect
from kreservoir.edges.kafka.errors import translate
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.subscriber.locator import locate
from kreservoir.edges.text.hints import did_you_mean

log = logging.getLogger(__name__)

STALL_SECONDS = 30
"""How long brokers may be silent while we catch up. After that, outages are waited out."""
REFRESH_SECONDS = 10
"""How often to look for added partitions."""

Keys = Collection[str | bytes | None]


def latest(
    bootstrap_server: str,
    name: str,
    *,
    keys: Keys | None = None,
    output_topic: str | None = None,
    config: Mapping[str, Any] | None = None,
) -> list[Snapshot]:
    """The current snapshot of each of a sampler's reservoirs, sorted by key and window.

    `keys` narrows them to some keys, and `config` holds librdkafka properties such as credentials.
    Raises `Failure` if the brokers or the topic cannot be read.
    """
    connection, wanted = Connection(bootstrap_server, config or {}), _as_bytes(keys)
    return read_latest(connection, locate(connection, name, output_topic), wanted)


def subscribe(
    bootstrap_server: str,
    name: str,
    *,
    keys: Keys | None = None,
    output_topic: str | None = None,
    config: Mapping[str, Any] | None = None,
    history: bool = False,
    timeout: float | None = None,
) -> Generator[Snapshot, None, None]:
    """Yield what `latest` would return, then each new snapshot as it is published.

    With `history`, begin instead with every snapshot that the topic still holds, superseded or not.
    It blocks, through broker outages too, and ends only when it has waited `timeout` seconds for a snapshot.
    """
    connection, wanted = Connection(bootstrap_server, config or {}), _as_bytes(keys)
    return follow(
        connection, locate(connection, name, output_topic), wanted, history=history, timeout=timeout
    )


def read_latest(connection: Connection, names: Names, keys: Collection[Key] | None = None) -> list[Snapshot]:
    with closing(_OutputTopic(connection, names)) as topic:
        return _catch_up(topic, names, keys).snapshots()


def follow(
    connection: Connection,
    names: Names,
    keys: Collection[Key] | None = None,
    *,
    history: bool = False,
    timeout: float | None = None,
) -> Generator[Snapshot, None, None]:
    with closing(_OutputTopic(connection, names)) as topic:
        if history:
            assembler = Assembler(names.sampler or None, keys)
            yield from filter(None, (assembler.add(each.key(), each.value()) for each in topic.backlog()))
        else:
            current = _catch_up(topic, names, keys)
            yield from current.snapshots()
            assembler = current.successor()
            del current  # It may be large, and this frame lives for ever.

        patience = math.inf if timeout is None else timeout
        waiting_since = time.monotonic()
        while time.monotonic() - waiting_since < patience:
            for record in topic.poll():
                if snapshot := assembler.add(record.key(), record.value()):
                    yield snapshot
                    waiting_since = time.monotonic()


def keys_spelled(text: str | None) -> set[Key] | None:
    """The keys that a command's KEY can mean: the text itself, or what a table shows in those words."""
    if text is None:
        return None
    keys: set[Key] = {text.encode(errors="surrogateescape")}
    if text == "null":
        keys.add(None)
    if text.startswith("base64:"):
        with suppress(ValueError):
            keys.add(b64decode(text.removeprefix("base64:"), validate=True))
    return keys


def _as_bytes(keys: Keys | None) -> set[Key] | None:
    if isinstance(keys, str | bytes):
        raise TypeError(f"keys is a collection: write keys=[{keys!r}]")
    return None if keys is None else {key.encode() if isinstance(key, str) else key for key in keys}


def _catch_up(topic: "_OutputTopic", names: Names, keys: Collection[Key] | None) -> Latest:
    current = Latest(names.sampler or None, keys)
    for record in topic.backlog():
        current.add(record.key(), record.value())

    samplers = ", ".join(map(repr, sorted(current.samplers)[:10]))
    if not names.sampler and len(current.samplers) > 1:
        raise BadSettings(f"several samplers write to {names.output}: choose one of {samplers} with --name")
    if names.sampler and current.samplers and names.sampler not in current.samplers:
        log.warning("%s has no snapshot of %r, only of %s", names.output, names.sampler, samplers)
    if current.foreign:
        log.warning("passed over %d messages in %s that are not snapshots", current.foreign, names.output)
    if current.incomplete:
        log.warning("left out %d snapshots that have only some parts in %s", current.incomplete, names.output)
    return current


class _OutputTopic:
    """Every partition of it, from the beginning."""

    def __init__(self, connection: Connection, names: Names) -> None:
        self._name = names.output
        self._admin = connect(connection)
        self._reader = KafkaReader(connection, f"{names.sampler or names.output}.subscriber")
        self._started: set[Partition] = set()
        self._behind: set[Partition] = set()
        self._refresh_at = 0.0

    def backlog(self) -> Iterator[Record]:
        """Read until each partition has been at its end.

        Stopping at the ends as of the start would lose a snapshot that is replaced and compacted meanwhile.
        """
        progress_at = time.monotonic()
        while self._behind or not self._started:
            behind = len(self._behind)
            records = self.poll()
            yield from records
            if records or len(self._behind) != behind:
                progress_at = time.monotonic()
            elif time.monotonic() - progress_at > STALL_SECONDS:
                raise Failure(
                    f"reading {self._name} made no progress in {STALL_SECONDS} s. "
                    "Check that the leaders of its partitions are up."
                )

    def poll(self) -> Sequence[Record]:
        if time.monotonic() >= self._refresh_at:
            try:
                self._start(self._partitions() - self._started)
                self._refresh_at = time.monotonic() + REFRESH_SECONDS
            except TryAgain as problem:
                log.warning("%s", problem)
                self._refresh_at = time.monotonic() + 1
        batch = self._reader.read(500, 0.05)
        self._behind -= batch.ends.keys()
        for partition in batch.out_of_range:
            log.warning("snapshots were deleted from %s; reading it again from its start", partition)
            self._start({partition})
        return batch.records

    def close(self) -> None:
        self._reader.close()

    def _start(self, partitions: set[Partition]) -> None:
        self._reader.start(dict.fromkeys(partitions, OFFSET_BEGINNING))
        self._started |= partitions
        self._behind |= partitions

    def _partitions(self) -> set[Partition]:
        doing = f"looking up {self._name}"
        try:
            self._admin.poll(0)
            topic = self._admin.list_topics(self._name, timeout=5).topics[self._name]
            if topic.error is None:
                return {Partition(self._name, number) for number in topic.partitions}
            if topic.error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise translate(topic.error, doing, self._name)
            hint = did_you_mean(self._name, list(self._admin.list_topics(timeout=5).topics))
        except KafkaException as exception:
            raise translate(exception.args[0], doing, self._name) from None
        raise Failure(
            f"the output topic {self._name!r} does not exist{hint or '.'} `kreservoir run` creates it; "
            "give the same --name as there, and the same --output-topic if it has one."
        )
