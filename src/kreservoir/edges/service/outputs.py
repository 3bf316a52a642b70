"""Sets up the output topics of a deployment, which its samplers may share or have to themselves.

The deployment cannot run without its own four topics. Any other output belongs to a team, so if it cannot be
created or used, only its samplers are paused, and the attempt is repeated while the replica runs.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial

import msgspec

from kreservoir.core.errors import Failure, KreservoirError
from kreservoir.core.sampler import Names
from kreservoir.core.units import format_duration
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.admin.erasure_bound import TopicConfig
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.service.background import repeating
from kreservoir.edges.service.provisioning import Provisioned, TopicOptions, provision
from kreservoir.stages.plan import SamplerPlan

log = logging.getLogger(__name__)

_RETRY_S = 10.0


def topic_plans(plans: Sequence[SamplerPlan]) -> list[SamplerPlan]:
    """Return the plans to set up topics by: one for each set of outputs, and the deployment's own first."""
    if not plans[0].names.within_deployment:
        return list(plans)
    default = Names.of(plans[0].names.sampler)
    windows_ms = defaultdict(list, {default.output: [0]})  # An all-time sampler may join this topic later.
    distinct = {default.outputs: replace(plans[0], names=default)}
    for plan in reversed(plans):
        windows_ms[plan.names.output].append(plan.definition.window_ms or 0)
        distinct[plan.names.outputs] = plan
    expire_s = next(filter(None, (plan.expire_s for plan in plans)), None)

    def for_all_writers(plan: SamplerPlan) -> SamplerPlan:
        """Retention would delete the snapshots of quiet keys, unless every sampler there has windows."""
        lengths = windows_ms[plan.names.output]
        definition = msgspec.structs.replace(
            plan.definition, window_ms=max(lengths) if all(lengths) else None
        )
        return replace(plan, definition=definition, expire_s=expire_s)

    return list(map(for_all_writers, distinct.values()))


def retention_warnings(plan: SamplerPlan, config: TopicConfig) -> Iterator[str]:
    """Warn if a deployment's output topic suits the other samplers on it, but not this one."""
    if not (plan.names.within_deployment and "cleanup.policy" in config):
        return
    retention_ms = int(config.get("retention.ms") or -1) if "delete" in config["cleanup.policy"] else -1
    if plan.definition.window_ms and retention_ms < 0 and plan.names.output != plan.names.default_output:
        yield (
            f"{plan.names.output} has no retention, so it keeps every window of this sampler for ever. "
            "Give the sampler an output_topic that only samplers with windows write to."
        )
    elif not plan.definition.window_ms and retention_ms >= 0:
        yield (
            f"{plan.names.output} has a retention, so it loses the snapshot of any key that is quiet for "
            f"{format_duration(retention_ms)}. Give the sampler an output_topic with cleanup.policy=compact."
        )


class OutputTopics:
    def __init__(self, cluster: KafkaCluster, plans: Sequence[SamplerPlan], options: TopicOptions) -> None:
        self.own, *self._waiting = topic_plans(plans)
        self.unprepared: dict[str, str] = {}
        """For each topic that could not be set up, the reason."""
        self.prepared: list[Provisioned] = []
        self._cluster = cluster
        self._options = options
        self._warned: set[str] = set()

    def add(self, provisioned: Provisioned) -> None:
        for warning in provisioned.warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                log.warning("%s", warning)
        self.prepared.append(provisioned)

    def prepare_others(self, min_message_bytes: int = 0) -> None:
        """Set up the outputs that are still waiting. Each must take messages of `min_message_bytes`."""
        for plan in list(self._waiting):
            names = plan.names
            topics = [each for each in names.outputs if each != names.default_output]
            try:
                found = with_retries(partial(self._cluster.describe, names.own_topics))
                provisioned = provision(self._cluster, plan, self._options, found)
                if provisioned.plan.process.budget.message_bytes < min_message_bytes:
                    raise Failure(
                        f"{' or '.join(topics)} takes smaller messages than the replicas write. Raise its "
                        "max.message.bytes, or restart them."
                    )
            except KreservoirError as error:
                self.unprepared[topics[-1]] = str(error).rstrip(".") + "."
            else:
                self.add(provisioned)
                self._waiting.remove(plan)
                self.unprepared.pop(topics[-1], None)

    def retrying(self, message_bytes: int) -> AbstractContextManager[None]:
        if not self._waiting:
            return nullcontext()
        return repeating("output topics", lambda: self.prepare_others(message_bytes), _RETRY_S)
