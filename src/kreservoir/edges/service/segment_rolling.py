"""Forces segment rolls in an output topic's quiet partitions, so that they meet `--erase-within`.

The stages append to the other topics often enough. `kafka/admin/compaction.py` explains the timing.
"""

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

_CHECKS_PER_APPEND = 4


@contextmanager
def rolling_segments(connection: Connection, plan: Plan, cluster: KafkaCluster) -> Iterator[None]:
    """Roll segments on a background thread. The topic's timestamps say what is due, so no state is kept."""
    stopping = Event()
    period_s = plan.erase_within_s / compaction.APPENDS_PER_BOUND
    check_s = period_s / _CHECKS_PER_APPEND

    def keep_rolling() -> None:
        wait_s, failing = 0.0, False
        while not stopping.wait(wait_s):
            try:
                roll_quiet_partitions(connection, plan, cluster, period_s - check_s)
                wait_s, failing = check_s, False
            except KreservoirError as error:
                if not failing:
                    log.warning("old snapshots may outlast --erase-within, as %s", error)
                wait_s, failing = min(check_s, 60.0), True

    thread = Thread(target=keep_rolling, name="segment rolling", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join(timeout=2)


def roll_quiet_partitions(connection: Connection, plan: Plan, cluster: KafkaCluster, quiet_s: float) -> None:
    """Roll each partition that has records, but none from the last `quiet_s` seconds."""
    partitions = partitions_of(cluster.describe([plan.names.output]))
    recent = cluster.offsets_for_time(partitions, int((time.time() - quiet_s) * 1000))
    # The end offsets are fetched last, so that a partition that is written meanwhile does not look quiet.
    ends = cluster.end_offsets(partitions)
    quiet = [each for each in partitions if 0 < ends[each] == recent[each]]
    compaction.force_segment_roll(connection, plan.names.sampler, quiet)
