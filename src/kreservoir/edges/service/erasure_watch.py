"""Keeps the erasure bound in view while a replica runs, and closes quiet segments so that the bound holds.

The watch only reads the topics' settings. If it set them again, a topic operator would remove them again,
and the reported bound would hold for only part of the time.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event, Thread

from kreservoir.core.errors import BadSettings, Failure, KreservoirError, TryAgain
from kreservoir.edges.kafka.admin import segments, topics
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.admin.erasure_bound import ErasureBound, bound_of
from kreservoir.stages.plan import Plan
from kreservoir.stages.ports import Now
from kreservoir.stages.stats import Stats

log = logging.getLogger(__name__)

_CHECK_S = 120.0
_CHECKS_PER_APPEND = 4
_CHANGED_BY_OTHERS = (
    "This has changed since the replica started. If a topic operator such as Strimzi's manages the topics, "
    "put their settings in the KafkaTopic resources. Otherwise, set those values again."
)


def observe_bound(plan: Plan, cluster: KafkaCluster) -> ErasureBound:
    """Read the topics' settings, and try DeleteRecords. Raise `TryAgain` if the brokers do not answer."""
    names = plan.names
    try:
        configs = topics.configs(cluster, [*names.internal_topics, names.output])
        refusal = topics.deletion_refusal(cluster, names.shuffle)
    except Failure as failure:
        return ErasureBound(math.inf, plan.erase_within_s, (str(failure).rstrip("."),))
    return bound_of(configs, names, plan.erase_within_s, refusal.reason if refusal else "")


class ErasureWatch:
    def __init__(
        self, plan: Plan, cluster: KafkaCluster, stats: Stats, now: Now, bound: ErasureBound
    ) -> None:
        """`bound` is the one that held when the topics were set up."""
        self.check_s = min(_CHECK_S, plan.heartbeat_s / _CHECKS_PER_APPEND)
        self._plan = plan
        self._cluster = cluster
        self._stats = stats
        self._now = now
        self._is_failing = False
        self._report(bound)

    def check(self) -> None:
        """The output topic's timestamps say which segments are due, so replicas need not agree on that."""
        plan, cluster = self._plan, self._cluster
        with suppress(TryAgain):  # The last bound stands until the brokers answer.
            if (bound := observe_bound(plan, cluster)) != self._bound:
                self._report(bound, _CHANGED_BY_OTHERS if bound.is_too_long else "")
        self._check_cleanup_policies()
        try:
            segments.roll_quiet_partitions(plan, cluster, plan.heartbeat_s - self.check_s, self._now())
            self._is_failing = False
        except KreservoirError as error:
            if not self._is_failing:
                log.warning("old snapshots may outlast --erase-within, as %s", error)
            self._is_failing = True

    def _check_cleanup_policies(self) -> None:
        """This is logged at every check, because retention will delete the state unless someone acts."""
        names = self._plan.names
        try:
            topics.validate_cleanup_policies(topics.configs(self._cluster, names.internal_topics), names)
        except BadSettings as error:
            log.error("%s Until then, no other replica can start.", error)
        except KreservoirError:
            pass  # The erasure bound reports settings that cannot be read.

    @contextmanager
    def running(self) -> Iterator[None]:
        """Check on a background thread, since an admin request can take many seconds."""
        stopping = Event()

        def keep_checking() -> None:
            self.check()
            while not stopping.wait(self.check_s):
                self.check()

        thread = Thread(target=keep_checking, name="erasure watch", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stopping.set()
            thread.join(timeout=2)

    def _report(self, bound: ErasureBound, advice: str = "") -> None:
        self._bound, self._stats.erasure_bound_s = bound, bound.seconds
        log.log(logging.WARNING if bound.is_too_long else logging.INFO, "%s", f"{bound} {advice}".strip())
