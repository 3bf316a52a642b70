"""Finds a sampler's output topic and reads its committed snapshots, without joining a consumer group."""

import logging
import math
import time
from collections.abc import Collection, Generator, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from typing import Any, NamedTuple

from kreservoir.core.errors import BadSettings, Failure, TryAgain
from kreservoir.core.formats.message import parse_key_text
from kreservoir.core.privacy.hashing import SECRET_VARIABLE, fingerprint, hashed_sources, possible_stored_keys
from kreservoir.core.records import Key
from kreservoir.core.sampler import Definition, Names
from kreservoir.core.snapshot.assembler import Assembler, ReservoirName
from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection
from kreservoir.edges.kafka.errors import RETRY_TIMEOUT_S
from kreservoir.edges.kafka.output_topic import OutputMessage, OutputTopicReader, partition_of, written_at
from kreservoir.edges.kafka.read_to_end import Stalled, read_positions
from kreservoir.edges.kafka.sampler_names import needs_sampler_name, samplers_named
from kreservoir.edges.store.snapshot_index import SnapshotIndex
from kreservoir.edges.subscriber.similar_keys import SimilarKeys
from kreservoir.edges.text.terminal import closest_name, did_you_mean, some_names
from kreservoir.stages.position_records import Manifest
from kreservoir.stages.positions import Positions

log = logging.getLogger(__name__)

_OPTIONAL_TIMEOUT_S = 3.0
"""When the output topic is given, the manifest is optional and not worth a long wait."""

_MAX_SEARCHED_BYTES = 256 << 20
"""A search for similar keys gives up after reading this much of the output topic."""

HASHED_KEYS = "the sampler hashes its keys, so give a key's hash, as the list of keys has it"

Keys = Collection[str | bytes | int | None]


class LocatedSampler(NamedTuple):
    names: Names
    manifest: Manifest | None
    """The manifest, or None if there is no such sampler or the principal may read only its output."""


def locate(connection: Connection, sampler: str, output_topic: str | None) -> Names:
    """Use `output_topic` if it is given, or else the topic in a readable manifest, or else `NAME.samples`."""
    if output_topic:
        return Names(sampler, output_topic)
    return locate_with_manifest(connection, sampler, None).names


def locate_with_manifest(connection: Connection, sampler: str, output_topic: str | None) -> LocatedSampler:
    """Like `locate`, but also try to read the manifest when `output_topic` is given."""
    found = _stored_samplers(connection, sampler, required=not output_topic)
    if found is None:
        return LocatedSampler(Names.of(sampler, output_topic), None)
    if [each.name for each in found] != [sampler]:
        raise needs_sampler_name(sampler, found)
    return _located(found[0], output_topic)


def locate_all(connection: Connection, name: str, output_topic: str | None) -> list[LocatedSampler]:
    """Like `locate_with_manifest`, but a deployment's name gives all its samplers, if they can be read."""
    found = _stored_samplers(connection, name, required=not output_topic)
    if found is None:
        return [LocatedSampler(Names.of(name, output_topic), None)]
    return [_located(each, output_topic) for each in found]


def _located(positions: Positions, output_topic: str | None) -> LocatedSampler:
    manifest = positions.sampler.manifest
    return LocatedSampler(Names(positions.name, output_topic or manifest.output_topic), manifest)


def _stored_samplers(connection: Connection, name: str, *, required: bool) -> list[Positions] | None:
    """Return the samplers that the name means, or None if their positions topic does not tell."""
    if not name:
        return None
    names, cluster = Names.of(name), KafkaCluster(connection)
    try:
        with cluster.open_reader(f"{names.deployment}.subscriber") as reader:
            timeout_s = RETRY_TIMEOUT_S if required else _OPTIONAL_TIMEOUT_S
            topic = read_positions(names, cluster, reader, stable=True, timeout_s=timeout_s)
    except (TryAgain, Failure) as error:
        if required and isinstance(error, TryAgain | Stalled):
            raise Failure(
                f"{names.positions}, which names the output topic, cannot be read. "
                "Check that its leader is up, or give --output-topic."
            ) from None
        log.debug("continuing without the manifest of %s: %s", name, error)
        return None
    return samplers_named(name, topic) if topic else None


def latest(
    bootstrap_server: str,
    name: str,
    *,
    keys: Keys | None = None,
    output_topic: str | None = None,
    config: Mapping[str, Any] | None = None,
) -> list[Snapshot]:
    """Return the current snapshot of each of a sampler's reservoirs, sorted by key and window.

    `name` is the sampler's full name, such as `platform/orders` for one of a deployment.
    `keys` limits the result to those keys, and `config` holds librdkafka properties such as credentials.
    Raises `Failure` if the brokers or the topic cannot be read.
    """
    wanted = _as_bytes(keys)
    connection = Connection(bootstrap_server, config or {})
    names = locate(connection, name, output_topic)
    with closing(read_index(connection, names, wanted, on_disk=False)) as index:
        if wanted and not index:
            _warn_of_missing_keys(connection, names, wanted, HASHED_KEYS)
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
    wanted = _as_bytes(keys)
    connection = Connection(bootstrap_server, config or {})
    names = locate(connection, name, output_topic)
    return follow(connection, names, wanted, history=history, timeout=timeout)


def read_index(
    connection: Connection, names: Names, keys: Collection[Key] | None = None, *, on_disk: bool = True
) -> SnapshotIndex:
    """Return the latest snapshots, in an index that the caller closes."""
    with closing(OutputTopicReader(connection, names)) as topic, _new_index(names, keys, on_disk) as index:
        add_to_index(index, topic.read_backlog())
    return index


def read_key(connection: Connection, found: LocatedSampler, keys: Collection[Key]) -> SnapshotIndex:
    """Like `read_index` for the stored forms of one key, but read only the partitions that can hold it.

    The key had other partitions while the topic had fewer. Those are read too if the sampler has windows or
    the current one holds nothing. Without the manifest's original partition count, all partitions are.
    """
    names, manifest = found
    first_count = manifest.output_partitions if manifest and manifest.output_topic == names.output else None

    def current(count: int) -> set[int]:
        return {partition_of(names.sampler, key, count) for key in keys}

    def former(count: int) -> set[int]:
        return current(count).union(*map(current, range(first_count or count, count)))

    with closing(OutputTopicReader(connection, names, current)) as topic, _new_index(names, keys) as index:
        add_to_index(index, topic.read_backlog())
        if not index or index.windows():
            topic.add_partitions(former if first_count else range)
            add_to_index(index, topic.read_backlog())
    return index


def follow(
    connection: Connection,
    names: Names,
    keys: Collection[Key] | None = None,
    *,
    history: bool = False,
    timeout: float | None = None,
    on_disk: bool = False,
    if_hashed: str | None = HASHED_KEYS,
) -> Generator[Snapshot, None, None]:
    with closing(OutputTopicReader(connection, names)) as topic:
        if history:
            assembler = Assembler(names.sampler or None, keys)
            found = False
            for snapshot in _assemble(assembler, topic.read_backlog()):
                found = True
                yield snapshot
        else:
            with _new_index(names, keys, on_disk) as current:
                add_to_index(current, topic.read_backlog())
            with closing(current):
                yield from current
                assembler, found = current.assembler, bool(current)
        if keys and not found:
            _warn_of_missing_keys(connection, names, keys, if_hashed)

        timeout_s = math.inf if timeout is None else timeout
        waiting_since = time.monotonic()
        while time.monotonic() - waiting_since < timeout_s:
            for snapshot in _assemble(assembler, topic.poll()):
                yield snapshot
                waiting_since = time.monotonic()


def _assemble(assembler: Assembler, records: Iterable[OutputMessage]) -> Iterator[Snapshot]:
    for record in records:
        if snapshot := assembler.add(record.key(), record.value(), record.partition()):
            yield snapshot


def find_similar_keys(connection: Connection, names: Names, keys: Collection[Key]) -> SimilarKeys:
    """Read the output topic again, to find the keys that may have been meant by these."""
    similar, assembler, bytes_read = SimilarKeys(keys), Assembler(names.sampler or None), 0
    try:
        with closing(OutputTopicReader(connection, names)) as topic:
            for record in topic.read_backlog():
                # Without its value, a message gives the name of its reservoir, and no snapshot is parsed.
                name, value = assembler.apply(record.key(), None), record.value()
                if isinstance(name, ReservoirName):
                    (similar.remove if value is None else similar.add)(name.key)
                bytes_read += len(value or b"")
                similar.gave_up |= bytes_read > _MAX_SEARCHED_BYTES
                if similar.gave_up:
                    break
    except Failure as error:
        log.debug("continuing without a search for similar keys: %s", error)
        similar.gave_up = True
    return similar


def _warn_of_missing_keys(
    connection: Connection, names: Names, keys: Collection[Key], if_hashed: str | None
) -> None:
    # A program may have passed something that is no key at all, such as a tuple.
    valid = [key for key in keys if isinstance(key, bytes | None)]
    advice = find_similar_keys(connection, names, valid).advice(if_hashed)
    log.warning("%s holds no snapshot of any key that was asked for; %s", names.output, advice)


def hash_secret_advice(hash_secret: str | None, definition: Definition | None = None) -> str | None:
    """Return the advice for a key that is missing among hashed ones, or None if no secret would help."""
    if definition and not any(hashed_sources(definition)):
        return None
    if not hash_secret:
        return f"the sampler hashes its keys, so set {SECRET_VARIABLE} to its secret"
    if definition is None:
        return f"check its spelling, and that {SECRET_VARIABLE} is the secret that the keys were hashed with"
    if definition.hash_fingerprint == fingerprint(hash_secret):
        return None
    return f"{SECRET_VARIABLE} is not the secret that the sampler hashes its keys with"


def parse_key_argument(text: str | None, hash_secret: str | None = None) -> frozenset[Key] | None:
    """Return the keys that a KEY argument can mean: its text, the key that tables show as it, or a hash."""
    if text is None:
        return None
    keys: set[Key] = {text.encode(errors="surrogateescape"), parse_key_text(text)}
    if text == "null":
        keys.add(None)
    return possible_stored_keys(keys, hash_secret)


def _as_bytes(keys: Keys | None) -> set[Key] | None:
    if isinstance(keys, str | bytes):
        raise TypeError(f"keys is a collection: write keys=[{keys!r}]")
    if keys is None:
        return None
    # A number in a record becomes a key as its text.
    texts = (str(key) if isinstance(key, int) else key for key in keys)
    return {key.encode() if isinstance(key, str) else key for key in texts}


def add_to_index(index: SnapshotIndex, records: Iterable[OutputMessage]) -> None:
    for record in records:
        index.add(record.key(), record.value(), record.partition(), written_at(record))


@contextmanager
def _new_index(names: Names, keys: Collection[Key] | None, on_disk: bool = True) -> Iterator[SnapshotIndex]:
    """Yield an index to fill, and then warn of what it skipped. The index is closed only on a failure."""
    with ExitStack() as on_failure:
        index = on_failure.enter_context(closing(SnapshotIndex(names.sampler or None, keys, on_disk=on_disk)))
        yield index
        warn_of_skipped(index, names)
        on_failure.pop_all()


def warn_of_skipped(index: SnapshotIndex, names: Names) -> None:
    """Warn of skipped messages. Raises `BadSettings` if the topic is shared and no sampler was named."""
    seen = index.assembler.samplers
    samplers = some_names(seen)
    if not names.sampler and len(seen) > 1:
        raise BadSettings(f"several samplers write to {names.output}: choose one of {samplers} with --name")
    if names.sampler and seen and names.sampler not in seen:
        # A deployment's samplers share a topic, and the start of their names makes them all look alike.
        siblings = {each.partition("/")[2] for each in seen if each.startswith(f"{names.deployment}/")}
        if not siblings or closest_name(names.within_deployment, siblings):
            hint = did_you_mean(names.sampler, seen)
            log.warning("%s has no snapshot of %r, only of %s%s", names.output, names.sampler, samplers, hint)
    if foreign := index.assembler.foreign_messages:
        log.warning("skipped %d messages in %s that are not snapshots", foreign, names.output)
    if index.incomplete:
        log.warning("left out %d snapshots that have only some parts in %s", index.incomplete, names.output)
