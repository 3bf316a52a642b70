"""Keeping an output topic's quiet partitions within `--erase-within`. The stages append to the others."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread

from kreservoir.core.errors import KreservoirError
from kreservoir.edges.kafka.admin import compaction
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import Connection
from kreservoir.stages.plan import Plan
from kreservoir.stages.scan.input_topics import partitions_of

log = logging.getLogger(__name__)

_LOOKS = 4
"""In each period between appends."""
_RETRY_S = 60.0
_PARTING_S = 2.0


@contextmanager
def rolling_segments(connection: Connection, plan: Plan, cluster: KafkaCluster) -> Iterator[None]:
    """On a thread of its own. The topic itself says what is due, across restarts and replicas."""
    stopping = Event()
    period_s = plan.erase_within_s / compaction.APPENDS_PER_BOUND
    look_s = period_s / _LOOKS

    def keep_nudging() -> None:
        wait_s, failing = 0.0, False
        while not stopping.wait(wait_s):
            try:
                roll_quiet_partitions(connection, plan, cluster, period_s - look_s)
                wait_s, failing = look_s, False
            except KreservoirError as error:
                if not failing:
                    log.warning("old snapshots may outlast --erase-within, as %s", error)
                wait_s, failing = min(look_s, _RETRY_S), True

    thread = Thread(target=keep_nudging, name="nudging", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join(_PARTING_S)


def roll_quiet_partitions(connection: Connection, plan: Plan, cluster: KafkaCluster, quiet_s: float) -> None:
    """Those that hold something, but nothing from the last `quiet_s`."""
    partitions = partitions_of(cluster.describe([plan.names.output]))
    recent = cluster.offsets_for_time(partitions, int((time.time() - quiet_s) * 1000))
    ends = cluster.end_offsets(
        partitions
    )  # Asked last, so that a partition that is written meanwhile is not quiet.
    quiet = [each for each in partitions if 0 < ends[each] == recent[each]]
    compaction.force_segment_roll(connection, plan.names.sampler, quiet)
