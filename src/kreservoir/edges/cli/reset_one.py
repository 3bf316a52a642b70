"""`kreservoir reset --name DEPLOYMENT/SAMPLER`: erase one sampler while the deployment's others run.

The sampler's state is in topics that it shares, so only the owners of the shards can delete it:

1. Record that the sampler is `reset`. Each shard's owner stops publishing it, deletes its rows, and says so.
2. Wait for that, and then tombstone its snapshots, which no replica can now replace.
3. Record that it is `cleared`. Only then may a new sampler take the name, or a tombstone could remove one of
   the new snapshots.

An interrupted reset can be repeated.
"""

import logging
import time

from kreservoir.core.errors import Failure
from kreservoir.core.sampler import Names
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.admin import groups, permissions
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import catch_up, read_positions
from kreservoir.edges.kafka.sampler_names import samplers_named
from kreservoir.edges.kafka.writer import write_without_transaction
from kreservoir.edges.service import samplers
from kreservoir.edges.service.deletion import SnapshotDeletion
from kreservoir.edges.service.waiting import wait_for_replicas
from kreservoir.edges.text.terminal import confirm
from kreservoir.stages.ports import Reader
from kreservoir.stages.positions import Positions, PositionsTopic

log = logging.getLogger(__name__)

_ROLLOUT_S = 5.0
"""The replicas of a rollout that has just ended may take this long to say which samplers they run."""


def reset_one(settings: Settings, cluster: KafkaCluster) -> int:
    names = settings.names
    permissions.require_acls(cluster, {names.positions: ("Read", "Write")}, [])
    with cluster.open_reader(names.scan_group) as reader:
        if (positions := _find(names, cluster, reader)) is None:
            return 0
        stored, topic = positions.sampler, positions.topic
        outputs = sorted(
            {stored.manifest.output_topic, settings.output_topic or stored.manifest.output_topic}
        )
        permissions.require_acls(cluster, dict.fromkeys(outputs, ("Read", "Write")), [])
        if not stored.is_reset:
            _require_not_running(names, topic, cluster)
            if not settings.yes:
                confirm(
                    f"Erase the counts, samples and erasure rules of {names.sampler}, and its snapshots in "
                    f"{' and '.join(outputs)}? The other samplers go on. This cannot be undone."
                )
                _require_not_running(names, topic, cluster)
            write_without_transaction(cluster.connection, [stored.write_fact("reset")])
        _wait_until_erased(names, positions, cluster)
        reader.stop([topic.partition])
        for output in outputs:
            if (deletion := SnapshotDeletion(cluster, reader, Names(names.sampler, output))).has_snapshots:
                deletion.run(settings.erase_within / 1000)
        write_without_transaction(cluster.connection, [stored.write_fact("cleared")])
    log.info("%s is reset, and its name can be used again", names.sampler)
    return 0


def _find(names: Names, cluster: KafkaCluster, reader: Reader) -> Positions | None:
    """Return the sampler, or the one whose reset was interrupted. Repeating a reset is no error."""
    if (topic := read_positions(names, cluster, reader)) is None:
        log.warning("nothing was reset: %s", samplers.unknown_sampler(names.sampler, cluster))
        return None
    *earlier, current = topic.lives_of(names.sampler)
    if earlier and "cleared" not in earlier[-1].sampler.facts:
        return earlier[-1]
    if earlier and not current.sampler.stored_manifest:
        log.warning("nothing was reset: %s has already been reset", names.sampler)
        return None
    return samplers_named(names.sampler, topic)[0]


def _require_not_running(names: Names, topic: PositionsTopic, cluster: KafkaCluster) -> None:
    catch_up(topic, cluster)
    deadline = time.monotonic() + _ROLLOUT_S
    while topic.pause_reasons(names.sampler) or not topic.replicas:
        if not with_retries(lambda: groups.count_replicas(names, cluster)):
            return
        if time.monotonic() > deadline:
            raise Failure(
                f"{names.sampler} is still in the file of a running replica. Take it out of the file and "
                "restart every replica, or stop them all. One that was killed counts as running for ten "
                "seconds more."
            )
        topic.follow(0.25)


def _wait_until_erased(names: Names, positions: Positions, cluster: KafkaCluster) -> None:
    outcome = "done" if positions.offsets.is_erased() else "no replica"
    if with_retries(lambda: groups.count_replicas(names, cluster)):
        reminder = f"waiting for the replicas to delete the state of {names.sampler}"
        outcome = wait_for_replicas(positions.topic, cluster, positions.offsets.is_erased, lambda: reminder)
    if outcome == "no replica":
        log.warning("no replica is running, so the samples stay in %s until the next one starts", names.state)
    elif outcome != "done":
        raise Failure(
            f"the replicas have not deleted the state of {names.sampler} in an hour. Look at their logs, and "
            "then repeat this command."
        )
