"""The samplers that a replica's merge stage works for, and whether their output topics can be written.

A shard holds keys of all the deployment's samplers, so its owner merges them all, even those that are not in
its own file. That happens during a rollout, and after a sampler has left the file. The settings of such a
sampler come from the positions topic.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import cast

from kreservoir.core.errors import BadSettings, TopicFailure
from kreservoir.core.formats.flush import BUCKETS
from kreservoir.core.sampler import Definition, Names
from kreservoir.stages.context import ReplicaContext, SamplerContext
from kreservoir.stages.merge.compiled_policy import CompiledPolicyCache
from kreservoir.stages.merge.output_router import OutputRouter
from kreservoir.stages.plan import EndOffsets, SamplerPlan
from kreservoir.stages.position_records import PublishingSettings
from kreservoir.stages.positions import Positions
from kreservoir.stages.reading.batch_reader import BatchReader
from kreservoir.stages.sampler_logs import logging_about
from kreservoir.stages.stage import Clients
from kreservoir.stages.stats import SamplerStats
from kreservoir.stages.timer import IntervalTimer

log = logging.getLogger(__name__)

_OUTPUT_CHECK_S = 3.0
_UNREADABLE_OUTPUT_S = 30.0
"""An output topic that could not be read, to amend its final snapshots, is tried again this often."""


@dataclass(eq=False)
class MergedSampler:
    """What a sampler's shards on this replica share."""

    context: SamplerContext
    router: OutputRouter
    first_bucket: int
    """The sampler's buckets have the numbers from this one on, in the inbox that a shard's samplers share."""
    end_offsets: EndOffsets | None = None
    """The sampler publishes as soon as its flushes reach these offsets, without waiting for the interval."""
    last_turn: int = 0
    has_warned_of_copying: bool = False
    policies: CompiledPolicyCache = field(init=False)
    _lacks_secret_for: object = None

    def __post_init__(self) -> None:
        self.id, self.name = self.context.positions.sampler.id, self.context.plan.names.sampler
        self.policies = CompiledPolicyCache(self.context)

    def can_apply_policy(self, min_flush_revision: int) -> bool:
        """A replica with an older file may lack the hash secret that a newer file's sampler needs."""
        policy = self.context.positions.policy
        if policy is not self._lacks_secret_for:
            try:
                self.policies.get(min_flush_revision)
            except BadSettings as error:
                if not self.context.may_pause:
                    raise
                self._lacks_secret_for = policy
                log.error(
                    "%s cannot be merged here: %s Until it is merged or reset, nothing is deleted from %s.",
                    *(self.name, error, self.context.plan.names.shuffle),
                )
        return policy is not self._lacks_secret_for


class MergedSamplers:
    def __init__(self, context: ReplicaContext, clients: Clients) -> None:
        self.by_id: dict[str, MergedSampler] = {}
        """The samplers that exist and have not been reset."""
        self.reset: list[Positions] = []
        self._context = context
        self._clients = clients
        self._own = {each.positions.sampler.id: each for each in context.samplers}
        self._next_bucket = 0
        self._output_timer = IntervalTimer(_OUTPUT_CHECK_S)
        self._unreadable: dict[str, tuple[float, str]] = {}
        self.follow_positions()

    def __iter__(self) -> Iterator[MergedSampler]:
        return iter(self.by_id.values())

    def follow_positions(self) -> bool:
        """Add the samplers that were created, and drop those that were reset. Return whether any were."""
        everyone = self._context.positions.by_id
        reset = [each for each in everyone.values() if each.sampler.is_reset]
        new = [each for key, each in everyone.items() if key not in self.by_id and self._can_merge(each)]
        if not new and len(reset) == len(self.reset):
            return False
        self.reset = reset
        self.by_id = {key: each for key, each in self.by_id.items() if not everyone[key].sampler.is_reset}
        for positions in new:
            context = self._own.get(positions.sampler.id) or self._context_from(positions)
            router = OutputRouter(context.plan.names.output, self._clients.writer, positions.sampler)
            self.by_id[positions.sampler.id] = MergedSampler(context, router, self._next_bucket)
            self._next_bucket += BUCKETS
        contexts = [*(each.context for each in self), *self._own.values()]
        self._context.stats.samplers = {each.plan.names.sampler: each.stats for each in contexts}
        self.check_outputs_soon()
        return True

    def check_outputs_soon(self) -> None:
        self._output_timer = IntervalTimer(_OUTPUT_CHECK_S)

    def check_outputs_if_due(self) -> bool:
        """Pause the samplers whose topics cannot be written, and resume the others. Return if any paused."""
        now, has_paused = self._clients.now(), False
        if not self._output_timer.is_due(now):
            return False
        samplers = [each.context for each in self if each.context.may_pause]
        problems = {topic: why for topic, (until, why) in self._unreadable.items() if now < until}
        if outputs := {topic for each in samplers for topic in each.plan.names.outputs}:
            problems |= self._clients.cluster.unwritable(outputs) | self._context.unprepared_outputs
        self._output_timer.started_at = now
        for sampler in samplers:
            problem = next(filter(None, map(problems.get, sampler.plan.names.outputs)), None)
            with logging_about(sampler.plan.names.sampler):
                if problem and not sampler.stats.output_problem:
                    log.error("%s Until then, the sampler is paused, and the others go on.", problem)
                    has_paused = True
                elif sampler.stats.output_problem and not problem:
                    log.info("its output can be written, so the sampler is no longer paused")
            sampler.stats.output_problem = problem
        return has_paused

    def pause_for(self, failure: TopicFailure) -> None:
        """Pause the samplers whose output is the cause of the failure. If there are none, raise it."""
        outputs = {each.context.plan.names.output for each in self if each.context.may_pause}
        if not self._context.samplers[0].may_pause:
            raise failure
        # A refused transaction does not say which of its topics was refused, so the brokers are asked.
        if failure.topic in outputs:
            self._unreadable[failure.topic] = self._clients.now() + _UNREADABLE_OUTPUT_S, str(failure)
        self.check_outputs_soon()
        if not self.check_outputs_if_due() and not any(each.context.stats.output_problem for each in self):
            raise failure

    def _can_merge(self, positions: Positions) -> bool:
        sampler = positions.sampler
        has_settings = sampler.id in self._own or sampler.publishing is not None
        return has_settings and sampler.stored_manifest is not None and not sampler.is_reset

    def _context_from(self, positions: Positions) -> SamplerContext:
        own, stored = self._context.samplers[0], cast(PublishingSettings, positions.sampler.publishing)
        plan = SamplerPlan(
            own.plan.process,
            Names(positions.name, positions.sampler.manifest.output_topic, positions.sampler.records_topic),
            positions.policy.definition,
            topics=(),
            interval_s=stored.interval_s,
            omit_offsets=stored.omit_offsets,
            refresh_s=stored.refresh_s,
            final_only=stored.final_only,
        )
        # Merge reads no input with this. It only derives redactors from it, under the current policy.
        batch_reader = BatchReader(
            Definition(seed=""), stored.max_record_bytes, secret=own.batch_reader.secret
        )
        stats = SamplerStats(is_removed=True, interval_s=stored.interval_s)
        return SamplerContext(plan, positions, batch_reader, stats)
