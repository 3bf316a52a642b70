"""Keeps the erasure bound in view while a replica runs, and closes quiet segments so that the bound holds.

The watch only reads the topics' settings. If it set them again, a topic operator would remove them again,
and the reported bound would hold for only part of the time.
"""

import logging
import math
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, suppress

from kreservoir.core.errors import BadSettings, Failure, KreservoirError, TryAgain
from kreservoir.edges.kafka.admin import segments, topics
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.admin.erasure_bound import ErasureBound, bound_of
from kreservoir.edges.service.background import repeating
from kreservoir.edges.service.provisioning import Provisioned
from kreservoir.stages.plan import SamplerPlan
from kreservoir.stages.ports import Now
from kreservoir.stages.stats import Stats

log = logging.getLogger(__name__)

_CHECK_S = 120.0
_CHECKS_PER_APPEND = 4
_CHANGED_BY_OTHERS = (
    "This has changed since the replica started. If a topic operator such as Strimzi's manages the topics, "
    "put their settings in the KafkaTopic resources. Otherwise, set those values again."
)


def observe_bound(plan: SamplerPlan, cluster: KafkaCluster) -> ErasureBound:
    """Read the topics' settings, and try DeleteRecords. Raise `TryAgain` if the brokers do not answer."""
    names = plan.names
    try:
        configs = topics.configs(cluster, [*names.internal_topics, names.output])
        refusal = topics.deletion_refusal(cluster, names.shuffle)
    except Failure as failure:
        return ErasureBound(math.inf, plan.process.erase_within_s, (str(failure).rstrip("."),))
    return bound_of(configs, names, plan.process.erase_within_s, refusal.reason if refusal else "")


class ErasureWatch:
    def __init__(
        self, prepared: Sequence[Provisioned], cluster: KafkaCluster, stats: Stats, now: Now
    ) -> None:
        """`prepared` has an entry for each output topic that has been set up, and may gain more."""
        self._plan = prepared[0].plan
        self.check_s = min(_CHECK_S, self._plan.process.heartbeat_s / _CHECKS_PER_APPEND)
        self._prepared = prepared
        self._cluster = cluster
        self._stats = stats
        self._now = now
        self._failing: set[str] = set()
        self._report(_longest(each.bound for each in prepared))

    def check(self) -> None:
        plans = [each.plan for each in self._prepared]
        bounds = []
        for plan in plans:
            with suppress(TryAgain):  # The last bound stands until the brokers answer, or the topic exists.
                bounds.append(observe_bound(plan, self._cluster))
        if bounds and (bound := _longest(bounds)) != self._bound:
            self._report(bound, _CHANGED_BY_OTHERS if bound.is_too_long else "")
        self._check_cleanup_policies()
        for plan in plans:
            self._roll_segments(plan)

    def _roll_segments(self, plan: SamplerPlan) -> None:
        """The output topic's timestamps say which segments are due, so replicas need not agree on that."""
        quiet_s = plan.process.heartbeat_s - self.check_s
        try:
            segments.roll_quiet_partitions(plan, self._cluster, quiet_s, self._now())
            self._failing.discard(plan.names.output)
        except KreservoirError as error:
            if plan.names.output not in self._failing:
                log.warning("old snapshots may outlast --erase-within, as %s", error)
            self._failing.add(plan.names.output)

    def _check_cleanup_policies(self) -> None:
        """This is logged at every check, because retention will delete the state unless someone acts."""
        names = self._plan.names
        try:
            topics.validate_cleanup_policies(topics.configs(self._cluster, names.internal_topics), names)
        except BadSettings as error:
            log.error("%s Until then, no other replica can start.", error)
        except KreservoirError:
            pass  # The erasure bound reports settings that cannot be read.

    def running(self) -> AbstractContextManager[None]:
        return repeating("erasure watch", self.check, self.check_s)

    def _report(self, bound: ErasureBound, advice: str = "") -> None:
        self._bound, self._stats.erasure_bound_s = bound, bound.seconds
        log.log(logging.WARNING if bound.is_too_long else logging.INFO, "%s", f"{bound} {advice}".strip())


def _longest(bounds: Iterable[ErasureBound]) -> ErasureBound:
    return max(bounds, key=lambda bound: bound.seconds)
