"""Registers a starting replica: creates its samplers, or checks their settings against the stored ones."""

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import msgspec

from kreservoir.core.errors import Failure, TopicFailure, TryAgain
from kreservoir.core.formats.framing import VERSION
from kreservoir.core.privacy.hashing import fingerprint
from kreservoir.core.privacy.validation import is_stricter
from kreservoir.core.records import Partition, Write, by_topic
from kreservoir.edges.kafka.admin import permissions, topics
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import catch_up, log_ranges, read_positions
from kreservoir.edges.kafka.time_search import first_offsets_at
from kreservoir.edges.kafka.writer import write_without_transaction
from kreservoir.edges.service import existing
from kreservoir.edges.service.corrected_readings import FORMAT_1_READINGS
from kreservoir.edges.service.mask_check import check_masks_on_input
from kreservoir.edges.service.outputs import OutputTopics, retention_warnings
from kreservoir.edges.service.provisioning import TopicOptions, provision
from kreservoir.edges.service.samplers import exclusion_warnings, find_inputs_of_all
from kreservoir.stages.clock import Clock
from kreservoir.stages.context import SamplerContext
from kreservoir.stages.plan import SamplerPlan
from kreservoir.stages.policy import Policy
from kreservoir.stages.ports import Reader, Topics, partitions_of, partitions_with_leaders
from kreservoir.stages.position_records import Manifest, PublishingSettings
from kreservoir.stages.positions import Positions, PositionsTopic
from kreservoir.stages.reading.batch_reader import BatchReader
from kreservoir.stages.sampler_logs import SamplerFaults, logging_about
from kreservoir.stages.stats import Stats

log = logging.getLogger(__name__)

_OUTPUT_CHANGED = (
    "the output topic was %(old)s: each reservoir moves to %(new)s when it next changes. %(old)s is now an "
    "ordinary topic, which `forget` does not reach and a regular expression in --topic can match. If you did "
    "not mean to change it, start again with --output-topic %(old)s."
)


class WantedSampler(NamedTuple):
    plan: SamplerPlan
    batch_reader: BatchReader
    start: str | int = "earliest"
    """Where a new sampler starts reading: `earliest`, `latest`, or a time in epoch milliseconds."""


@dataclass(frozen=True, slots=True)
class Registration:
    cluster: KafkaCluster
    samplers: Sequence[WantedSampler]
    instance: str
    """The unique name of the replica that registers."""
    tick: Callable[[], None] = lambda: None
    """This is called between the steps, so that the health check sees the process alive."""

    def run(
        self, options: TopicOptions, reader: Reader, stats: Stats
    ) -> tuple[list[SamplerContext], OutputTopics]:
        """Create or update the samplers. Nothing on the cluster changes unless all their settings fit."""
        cluster, plans = self.cluster, [each.plan for each in self.samplers]
        outputs = OutputTopics(cluster, plans, options)
        names = outputs.own.names
        found = with_retries(lambda: cluster.describe(names.own_topics))
        topic = existing.check_deployment(
            outputs.own, cluster, found, lambda: read_positions(names, cluster, reader)
        )
        replaced, inputs = self._validate(topic)
        if topic and replaced and not names.within_deployment:
            reader.stop([topic.partition])
            for name in names.internal_topics:
                with_retries(partial(topics.delete, name, cluster))
            topic, replaced = None, []
            found = {name: each for name, each in found.items() if name not in names.internal_topics}
        outputs.add(provision(cluster, outputs.own, options, found))
        found = outputs.prepared[0].found
        if topic is None:
            topic = PositionsTopic(names, reader)
            existing.require_shards(outputs.own, found)
        self._write(topic, [it.sampler.write_fact(fact) for it in replaced for fact in ("reset", "cleared")])
        self._prepare_outputs(topic, outputs)
        for each in outputs.prepared:
            found = found | each.found

        self.propose_manifests(topic, inputs, found)
        self._record_changes(topic, found)
        message_bytes = min(each.plan.process.budget.message_bytes for each in outputs.prepared)
        process = outputs.prepared[0].plan.process
        process = replace(process, budget=replace(process.budget, message_bytes=message_bytes))
        contexts = []
        for plan, batch_reader, _ in self.samplers:
            positions = topic.sampler(plan.names.sampler)
            # With an empty input, a mistyped mask shows only later. It is an error until records are counted.
            batch_reader.mask_check.may_refuse = partial(_has_counted_nothing, positions)
            with logging_about(plan.names.sampler):
                revision = _unamended_revision(plan, positions, cluster)
            plan = replace(plan, process=process, unamended_revision=revision)
            contexts.append(SamplerContext(plan, positions, batch_reader, stats.samplers[plan.names.sampler]))
        return contexts, outputs

    def announce(self, samplers: Sequence[SamplerContext], clock: Clock) -> None:
        """Tell the other replicas how to publish, and check the clock against the time of that write."""
        writes = []
        for each in samplers:
            plan, stored = each.plan, each.positions.sampler
            writes.append(stored.write_records_topic(plan.names.records))
            if plan.names.within_deployment:
                publishing = plan.interval_s, plan.refresh_s, plan.final_only, plan.omit_offsets
                settings = PublishingSettings(*publishing, each.batch_reader.max_record_bytes)
                writes.append(stored.write_publishing(settings))
        if broker_time_ms := write_without_transaction(self.cluster.connection, writes):
            clock.start(broker_time_ms)

    def propose_manifests(self, topic: PositionsTopic, inputs: Sequence[Topics], own: Topics) -> None:
        """Write a manifest for each new sampler, although another replica's may win."""
        writes = []
        for (plan, _, start), found in zip(self.samplers, inputs, strict=True):
            names, positions = plan.names, topic.sampler(plan.names.sampler)
            if positions.sampler.stored_manifest is None:
                self.tick()
                proposal = Manifest(
                    generation=int(time.time() * 1000),
                    definition=plan.definition,
                    output_topic=names.output,
                    topic_ids={name: own[name].id for name in names.internal_topics},
                    starts=by_topic(self._starts(plan, start, found)),
                    output_partitions=own[names.output].partitions if names.output in own else None,
                )
                writes.append(positions.sampler.write_manifest(self.instance, proposal))
                writes += [positions.offsets.write_topic_id(name, each.id) for name, each in found.items()]
        self._write(topic, writes)

    def _validate(self, topic: PositionsTopic | None) -> tuple[list[Positions], list[Topics]]:
        """Return the empty samplers that must start again with other settings, and each sampler's inputs."""
        cluster, faults, replaced = self.cluster, SamplerFaults(), []
        for plan, batch_reader, _ in self.samplers:
            with faults.noting(plan.names.sampler):
                if (
                    topic
                    and existing.validate_sampler(plan, batch_reader.secret, topic, cluster) == "replace"
                ):
                    log.info("the sampler holds nothing yet, so it starts again with these settings")
                    replaced.append(topic.sampler(plan.names.sampler))
        faults.raise_if_any()
        inputs = with_retries(lambda: find_inputs_of_all([it.plan for it in self.samplers], cluster, topic))
        with ExitStack() as stack:
            group = self.samplers[0].plan.names.scan_group
            open_reader = cache(lambda: stack.enter_context(cluster.open_reader(group)))
            for sampler, found in zip(self.samplers, inputs, strict=True):
                self.tick()
                with faults.noting(sampler.plan.names.sampler):
                    for warning in exclusion_warnings(sampler.plan, cluster, found):
                        log.warning("%s", warning)
                    self._check_masks(sampler, found, topic, open_reader)
        faults.raise_if_any()
        return replaced, inputs

    def _check_masks(
        self,
        sampler: WantedSampler,
        inputs: Topics,
        topic: PositionsTopic | None,
        reader: Callable[[], Reader],
    ) -> None:
        """Try new masks on the input that can be read. Scan tries them on the rest, once it can be."""
        plan, batch_reader, start = sampler
        stored = topic.sampler(plan.names.sampler) if topic else None
        new = not (stored and stored.sampler.stored_manifest and stored.has_counted_records)
        changed = new or (stored and plan.definition != stored.policy.definition)
        is_alone, check = not plan.names.within_deployment, batch_reader.mask_check
        if not (changed and check.wants_records and (is_alone or check.could_refuse)):
            return
        logs = log_ranges(self.cluster, partitions_with_leaders(inputs), stable=True)
        latest, retry_s = start != "earliest" or not new, None if is_alone else 0
        while True:
            try:
                result = check_masks_on_input(
                    reader(), logs, batch_reader, latest=latest, new=new, retry_s=retry_s
                )
                break
            except TopicFailure as failure:
                others = {each: span for each, span in logs.items() if each.topic != failure.topic}
                if (is_alone and plan.process.bounded) or others == logs:
                    raise
                logs = others
            except (Failure, TryAgain):
                if is_alone:
                    raise
                return
        for warning in result.warnings:
            log.warning("%s", warning)

    def _prepare_outputs(self, topic: PositionsTopic, outputs: OutputTopics) -> None:
        """Announce each new output before creating it, so that no running sampler takes it for an input."""
        writes = []
        for plan, *_ in self.samplers:
            names, stored = plan.names, topic.sampler(plan.names.sampler).sampler
            known = stored.stored_manifest and (stored.manifest.output_topic, stored.records_topic)
            if names.within_deployment and known != (names.output, names.records) and topic.first_manifest:
                writes += [stored.write_announcement(names.output), stored.write_records_topic(names.records)]
        self._write(topic, writes)
        outputs.prepare_others()
        configs = {each.plan.names.output: each.output_config for each in outputs.prepared}
        for plan, *_ in self.samplers:
            with logging_about(plan.names.sampler):
                for warning in retention_warnings(plan, configs.get(plan.names.output, {})):
                    log.warning("%s", warning)

    def _starts(self, plan: SamplerPlan, start: str | int, inputs: Topics) -> dict[Partition, int]:
        """A partition that cannot be asked about now gets no start, and is read from its beginning."""
        cluster = self.cluster
        if start == "earliest":
            return with_retries(partial(cluster.beginning_offsets, partitions_with_leaders(inputs)))
        if isinstance(start, str):
            return with_retries(partial(cluster.end_offsets, partitions_of(inputs), stable=True))
        try:
            with cluster.open_reader(plan.names.scan_group) as reader:
                logs = log_ranges(cluster, partitions_of(inputs), stable=True)
                return first_offsets_at(cluster, reader, logs, start)
        except TopicFailure:
            if not plan.names.within_deployment:
                raise
            # Without the ACL Read, the brokers' answer cannot be checked against the records.
            return with_retries(partial(cluster.offsets_for_time, partitions_of(inputs), start))

    def _record_changes(self, topic: PositionsTopic, own: Topics) -> None:
        """Store this replica's newer format, stricter settings, secret fingerprint and output topic."""
        writes = []
        for sampler in self.samplers:
            with logging_about(sampler.plan.names.sampler):
                writes += self._changes(sampler, topic.sampler(sampler.plan.names.sampler), own)
        self._write(topic, writes)
        for plan, *_ in self.samplers if writes else ():
            if is_stricter(
                plan.definition, topic.sampler(plan.names.sampler).policy.definition, plan.names.sampler
            ):
                raise Failure(
                    "another replica changed the sampler's settings at the same moment. Start again."
                )

    def _changes(self, wanted: WantedSampler, positions: Positions, own: Topics) -> list[Write]:
        sampler, plan, secret = positions.sampler, wanted.plan, wanted.batch_reader.secret
        stricter = existing.require_fit(plan, secret, positions)
        writes = []
        if sampler.format_version < VERSION:
            log.warning("upgrading to format version %d: replicas of an earlier release will stop", VERSION)
            if sampler.format_version == 1:
                log.warning("%s", FORMAT_1_READINGS)
            if _has_masks_or_rules(positions.policy):
                log.info("masks and erasure rules now match more, so the stored samples will be rewritten")
            upgraded = msgspec.structs.replace(
                sampler.manifest, version=VERSION, output_partitions=own[plan.names.output].partitions
            )
            writes.append(sampler.write_manifest(self.instance, upgraded))
        if stricter:
            log.info("there is a new mask or a smaller --size, so the stored samples will be rewritten")
            writes.append(positions.policy_log.write_definition(self.instance, plan.definition))
        own_fingerprint = fingerprint(secret) if secret else None
        if own_fingerprint != sampler.secret_fingerprint:
            writes.append(sampler.write_fingerprint(own_fingerprint))
        if (previous := sampler.manifest.output_topic) != plan.names.output:
            log.warning(_OUTPUT_CHANGED, {"old": previous, "new": plan.names.output})
            writes.append(sampler.write_output_topic(plan.names.output))
        return writes

    def _write(self, topic: PositionsTopic, writes: Sequence[Write]) -> None:
        if writes:
            self.tick()
            write_without_transaction(self.cluster.connection, writes)
            catch_up(topic, self.cluster)


def _has_counted_nothing(positions: Positions) -> bool:
    return not positions.has_counted_records


def _has_masks_or_rules(policy: Policy) -> bool:
    return policy.definition.has_masks or bool(policy.active_rules())


def _unamended_revision(plan: SamplerPlan, positions: Positions, cluster: KafkaCluster) -> int:
    """Return the revision of the last upgrade if final windows cannot be amended for it, or else 0.

    Amending needs the ACL Read on the output topic. A sampler that has run without it must go on running
    after an upgrade. But a mask or an erasure rule that a user added and that is still due is never skipped.
    """
    policy, output = positions.policy, plan.names.output
    requested = positions.policy_log.requested_revision
    only_upgrade_is_due = requested < policy.revision and requested <= positions.offsets.applied_revision()
    if not (only_upgrade_is_due and policy.definition.window_ms and _has_masks_or_rules(policy)):
        return 0
    if not with_retries(lambda: list(permissions.missing_topic_acls(cluster.admin, {output: ("Read",)}))):
        return 0
    log.warning(
        "without the ACL Read on %s, windows that were final before the upgrade keep the looser masks and "
        "erasure rules of the earlier release",
        output,
    )
    return policy.revision
