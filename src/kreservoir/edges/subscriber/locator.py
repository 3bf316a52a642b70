"""Finding a sampler's output topic from its name alone."""

import logging
import time
from contextlib import closing
from typing import NamedTuple

from kreservoir.core.errors import Failure, TryAgain
from kreservoir.core.sampler.names import Names
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection, connect
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.retry import PATIENCE_S
from kreservoir.stages.positions import Manifest, Positions

log = logging.getLogger(__name__)

_OPTIONAL_S = 3.0


class Found(NamedTuple):
    names: Names
    manifest: Manifest | None
    """None if there is no such sampler, or this login may read only its output."""


def locate(connection: Connection, sampler: str, output_topic: str | None) -> Names:
    """The topic given, or the one in the sampler's manifest if this login may read that, or the usual."""
    if output_topic:
        return Names(sampler, output_topic)
    return find(connection, sampler, None).names


def find(connection: Connection, sampler: str, output_topic: str | None) -> Found:
    """As `locate`, with the manifest even where the topic is given."""
    manifest = _manifest(connection, sampler, required=not output_topic) if sampler else None
    names = Names(sampler, output_topic or (manifest.output_topic if manifest else f"{sampler}.samples"))
    return Found(names, manifest)


def _manifest(connection: Connection, sampler: str, *, required: bool) -> Manifest | None:
    usual = Names(sampler, f"{sampler}.samples")
    cluster = KafkaCluster(connect(connection))
    deadline = time.monotonic() + (PATIENCE_S if required else _OPTIONAL_S)
    while time.monotonic() < deadline:
        try:
            return _read_manifest(connection, cluster, usual, deadline)
        except Failure as refusal:
            log.debug("doing without the manifest of %s: %s", sampler, refusal)
            return None
        except TryAgain as problem:
            log.debug("%s", problem)
            time.sleep(0.1)
    if not required:
        return None
    raise Failure(
        f"{usual.positions}, which names the output topic, cannot be read. "
        "Check that its leader is up, or give --output-topic."
    )


def _read_manifest(
    connection: Connection, cluster: KafkaCluster, names: Names, deadline: float
) -> Manifest | None:
    """With the output topic as it was last changed. No open transaction is waited for."""
    if not cluster.describe([names.positions]):
        return None
    with closing(KafkaReader(connection, f"{names.sampler}.subscriber")) as reader:
        positions = Positions(names.positions, reader)
        end = cluster.ends([positions.partition], stable=True)[positions.partition]
        while positions.reached < end:
            if time.monotonic() > deadline:
                raise TryAgain(f"reading {positions.partition} has stalled")
            positions.follow(0.01)
        return positions.manifest
