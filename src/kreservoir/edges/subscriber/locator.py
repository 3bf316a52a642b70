"""Finds a sampler's output topic from the sampler's name alone."""

import logging
from contextlib import closing
from typing import NamedTuple

from kreservoir.core.errors import Failure, TryAgain
from kreservoir.core.sampler import Names
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection, connect
from kreservoir.edges.kafka.errors import RETRY_TIMEOUT_S
from kreservoir.edges.kafka.read_to_end import Stalled, read_positions
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.stages.positions import Manifest

log = logging.getLogger(__name__)

_OPTIONAL_TIMEOUT_S = 3.0
"""When the output topic is given, the manifest is optional and not worth a long wait."""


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
    manifest = _manifest(connection, sampler, required=not output_topic) if sampler else None
    names = Names(sampler, output_topic or (manifest.output_topic if manifest else f"{sampler}.samples"))
    return LocatedSampler(names, manifest)


def _manifest(connection: Connection, sampler: str, *, required: bool) -> Manifest | None:
    topic = Names(sampler, "").positions
    cluster = KafkaCluster(connect(connection))
    try:
        with closing(KafkaReader(connection, f"{sampler}.subscriber")) as reader:
            timeout_s = RETRY_TIMEOUT_S if required else _OPTIONAL_TIMEOUT_S
            positions = read_positions(topic, cluster, reader, stable=True, timeout_s=timeout_s)
    except (TryAgain, Failure) as error:
        if required and isinstance(error, TryAgain | Stalled):
            raise Failure(
                f"{topic}, which names the output topic, cannot be read. "
                "Check that its leader is up, or give --output-topic."
            ) from None
        log.debug("continuing without the manifest of %s: %s", sampler, error)
        return None
    return positions.sampler.manifest if positions else None
