"""Reading a sampler's output topic: committed data only, with no group joined and no offset stored."""

import logging
import math
import time
from base64 import b64decode
from collections.abc import Collection, Generator, Iterable, Mapping
from contextlib import ExitStack, closing, suppress
from typing import Any

from kreservoir.core.errors import BadSettings
from kreservoir.core.privacy.hashing import possible_stored_keys
from kreservoir.core.records import Key
from kreservoir.core.sampler import Names
from kreservoir.core.snapshot.assembler import Assembler
from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.output_topic import OutputMessage, OutputTopicReader, partition_of
from kreservoir.edges.store.snapshot_index import SnapshotIndex
from kreservoir.edges.subscriber.locator import LocatedSampler, locate
from kreservoir.edges.text.terminal import did_you_mean

log = logging.getLogger(__name__)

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
    names = locate(connection, name, output_topic)
    with closing(read_index(connection, names, wanted, on_disk=False)) as index:
        return list(index)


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


def read_index(
    connection: Connection, names: Names, keys: Collection[Key] | None = None, *, on_disk: bool = True
) -> SnapshotIndex:
    """The latest snapshots, in an index that the caller closes."""
    with closing(OutputTopicReader(connection, names)) as topic:
        return _catch_up(topic, names, keys, on_disk=on_disk)


def read_key(connection: Connection, found: LocatedSampler, keys: Collection[Key]) -> SnapshotIndex:
    """As `read_index` for one key, however it is spelled, but from only the partitions that can hold it.

    That is its own, and those that it had when the topic had fewer, which matter only for windows or if its
    own holds nothing. The manifest says how few there ever were. Without that, any may be one.
    """
    names, manifest = found
    fewest = manifest.output_partitions if manifest and manifest.output_topic == names.output else None

    def own(count: int) -> set[int]:
        return {partition_of(names.sampler, key, count) for key in keys}

    def ever(count: int) -> set[int]:
        return own(count).union(*map(own, range(fewest or count, count)))

    with closing(OutputTopicReader(connection, names, own)) as topic, ExitStack() as on_failure:
        index = on_failure.enter_context(closing(SnapshotIndex(names.sampler, keys)))
        add_to_index(index, topic.read_backlog())
        if not index or index.windows():
            topic.add_partitions(ever if fewest else range)
            add_to_index(index, topic.read_backlog())
        warn_of_skipped(index, names)
        on_failure.pop_all()
    return index


def follow(
    connection: Connection,
    names: Names,
    keys: Collection[Key] | None = None,
    *,
    history: bool = False,
    timeout: float | None = None,
    on_disk: bool = False,
) -> Generator[Snapshot, None, None]:
    with closing(OutputTopicReader(connection, names)) as topic:
        if history:
            assembler = Assembler(names.sampler or None, keys)
            yield from filter(
                None, (assembler.add(each.key(), each.value()) for each in topic.read_backlog())
            )
        else:
            with closing(_catch_up(topic, names, keys, on_disk=on_disk)) as current:
                yield from current
                assembler = current.assembler

        patience = math.inf if timeout is None else timeout
        waiting_since = time.monotonic()
        while time.monotonic() - waiting_since < patience:
            for record in topic.poll():
                if snapshot := assembler.add(record.key(), record.value()):
                    yield snapshot
                    waiting_since = time.monotonic()


def parse_key_argument(text: str | None, hash_secret: str | None = None) -> frozenset[Key] | None:
    """The keys that a command's KEY can mean: the text itself, what a table shows so, or their hashes."""
    if text is None:
        return None
    keys: set[Key] = {text.encode(errors="surrogateescape")}
    if text == "null":
        keys.add(None)
    if text.startswith("base64:"):
        with suppress(ValueError):
            keys.add(b64decode(text.removeprefix("base64:"), validate=True))
    return possible_stored_keys(keys, hash_secret)


def _as_bytes(keys: Keys | None) -> set[Key] | None:
    if isinstance(keys, str | bytes):
        raise TypeError(f"keys is a collection: write keys=[{keys!r}]")
    return None if keys is None else {key.encode() if isinstance(key, str) else key for key in keys}


def add_to_index(index: SnapshotIndex, records: Iterable[OutputMessage]) -> None:
    for record in records:
        index.add(record.key(), record.value(), record.partition(), record.timestamp()[1])


def _catch_up(
    topic: OutputTopicReader, names: Names, keys: Collection[Key] | None, *, on_disk: bool
) -> SnapshotIndex:
    with ExitStack() as on_failure:
        index = on_failure.enter_context(closing(SnapshotIndex(names.sampler or None, keys, on_disk=on_disk)))
        add_to_index(index, topic.read_backlog())
        warn_of_skipped(index, names)
        on_failure.pop_all()
    return index


def warn_of_skipped(index: SnapshotIndex, names: Names) -> None:
    """Warn of what was passed over. Raises `BadSettings` if the topic is shared and no sampler was named."""
    met, foreign = index.assembler.samplers, index.assembler.foreign_messages
    samplers = ", ".join(map(repr, sorted(met)[:10]))
    if not names.sampler and len(met) > 1:
        raise BadSettings(f"several samplers write to {names.output}: choose one of {samplers} with --name")
    if names.sampler and met and names.sampler not in met:
        hint = did_you_mean(names.sampler, met)
        log.warning("%s has no snapshot of %r, only of %s%s", names.output, names.sampler, samplers, hint)
    if foreign:
        log.warning("passed over %d messages in %s that are not snapshots", foreign, names.output)
    if index.incomplete:
        log.warning("left out %d snapshots that have only some parts in %s", index.incomplete, names.output)
