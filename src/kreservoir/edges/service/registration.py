"""Registers a starting replica: creates its sampler, or checks its settings against the stored ones."""

import logging
import time
from dataclasses import dataclass, replace
from functools import partial

import msgspec

from kreservoir.core.errors import BadSettings, CorruptState, Failure, TopicFailure
from kreservoir.core.formats.framing import VERSION
from kreservoir.core.privacy.hashing import fingerprint
from kreservoir.core.privacy.redactor import Redactor
from kreservoir.core.privacy.validation import is_stricter
from kreservoir.core.records import by_topic
from kreservoir.edges.kafka.admin import groups, permissions, topics
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import catch_up, log_ranges, read_positions
from kreservoir.edges.kafka.time_search import first_offsets_at
from kreservoir.edges.kafka.writer import write_without_transaction
from kreservoir.edges.service.corrected_readings import FORMAT_1_READINGS
from kreservoir.edges.service.mask_check import check_masks_on_input
from kreservoir.edges.service.provisioning import Provisioned, TopicOptions, provision
from kreservoir.edges.service.samplers import exclusion_warnings, find_remaining_inputs
from kreservoir.stages.clock import Clock
from kreservoir.stages.plan import Plan
from kreservoir.stages.policy import Policy
from kreservoir.stages.ports import Reader, Topics, partitions_of, partitions_with_leaders, was_recreated
from kreservoir.stages.positions import Manifest, Positions
from kreservoir.stages.reading.batch_reader import BatchReader

log = logging.getLogger(__name__)

_OUTPUT_CHANGED = (
    "the output topic was %(old)s: each reservoir moves to %(new)s when it next changes. %(old)s is now an "
    "ordinary topic, which `forget` does not reach and a regular expression in --topic can match. If you did "
    "not mean to change it, start again with --output-topic %(old)s."
)


def validate_existing(plan: Plan, cluster: KafkaCluster, reader: Reader, found: Topics) -> Positions | None:
    """Return an existing sampler's positions. Raise unless the topics `found` are unused or fit `plan`."""
    names = plan.names
    # This is checked before the manifest is read, because a replica that starts with us writes that first.
    shards = partitions_of({name: found[name] for name in (names.shuffle, names.state) if name in found})
    ends = with_retries(lambda: cluster.end_offsets(shards))
    used = {partition.topic for partition, end in ends.items() if end > 0}
    positions = read_positions(names.positions, cluster, reader)
    if positions:
        if not _can_be_replaced(positions, plan, cluster):
            is_stricter(plan.definition, positions.policy.definition, names.sampler)  # Raises on a conflict.
        internal = with_retries(lambda: cluster.describe(names.internal_topics))
        for name, topic_id in positions.sampler.manifest.topic_ids.items():
            if name not in internal:
                raise CorruptState(f"the topic {name} was deleted")
            if was_recreated(topic_id, internal[name]):
                raise CorruptState(f"the topic {name} was deleted and created again")
    elif used:
        raise Failure(
            f"the topic {min(used)} has records, but {names.positions} does not mark them as ours. "
            f"If they are another application's, use another --name. If {names.positions} was deleted, "
            "start again with `kreservoir reset`."
        )
    return positions


def require_shards(plan: Plan, found: Topics) -> None:
    shards = plan.definition.shards
    for name in (plan.names.shuffle, plan.names.state):
        if (topic := found.get(name)) and topic.partitions != shards:
            raise BadSettings(f"the topic {name} has {topic.partitions} partitions, not --shards {shards}")


@dataclass(frozen=True, slots=True)
class Registration:
    cluster: KafkaCluster
    plan: Plan
    instance: str
    """The unique name of the replica that registers."""

    def run(
        self, start: str | int, options: TopicOptions, batch_reader: BatchReader, reader: Reader
    ) -> tuple[Positions, Provisioned]:
        """Create or update the sampler. Return its positions, and what its topics allow.

        A new sampler starts reading at `start`: `earliest`, `latest`, or a time in epoch milliseconds.
        """
        cluster, plan, names = self.cluster, self.plan, self.plan.names
        found = with_retries(lambda: cluster.describe(names.own_topics))
        positions = validate_existing(plan, cluster, reader, found)
        found_inputs = with_retries(partial(find_remaining_inputs, plan, cluster, positions))
        for warning in exclusion_warnings(plan, cluster, found_inputs):
            log.warning("%s", warning)
        new = positions is None or not positions.has_counted_records
        changed = positions is not None and plan.definition != positions.policy.definition
        if batch_reader.mask_check.wants_records and (new or changed):
            self._check_masks(found_inputs, batch_reader, latest=start != "earliest" or not new, new=new)
        if positions and _can_be_replaced(positions, plan, cluster):
            log.info("the sampler holds nothing yet, so it starts again with these settings")
            reader.stop([positions.partition])
            for name in names.internal_topics:
                with_retries(partial(topics.delete, name, cluster))
            positions = None
            found = {name: topic for name, topic in found.items() if name not in names.internal_topics}
        provisioned = provision(cluster, plan, options, found)
        for warning in provisioned.warnings:
            log.warning("%s", warning)
        found, plan = provisioned.found, provisioned.plan

        if positions is None:
            positions = Positions(names.positions, reader)
            require_shards(plan, found)
            self.propose_manifest(positions, start, found | found_inputs)
        self._record_changes(positions, batch_reader.secret, found[names.output].partitions)
        if (previous := positions.sampler.manifest.output_topic) != names.output:
            write = positions.sampler.write_output_topic(names.output)
            write_without_transaction(cluster.connection, [write])
            log.warning(_OUTPUT_CHANGED, {"old": previous, "new": names.output})
        # With an empty input, a mistyped mask shows only later. It is an error until records are counted.
        batch_reader.mask_check.may_refuse = lambda: not positions.has_counted_records
        revision = _unamended_revision(plan, positions, cluster)
        return positions, provisioned._replace(plan=replace(plan, unamended_revision=revision))

    def announce(self, positions: Positions, clock: Clock) -> None:
        """Tell other samplers of the records topic, and check the clock against the time of that write."""
        write = positions.sampler.write_records_topic(self.plan.names.records)
        if broker_time_ms := write_without_transaction(self.cluster.connection, [write]):
            clock.start(broker_time_ms)

    def propose_manifest(self, positions: Positions, start: str | int, found: Topics) -> None:
        """Write a manifest, although another replica's may win. `found` has the inputs and our topics."""
        cluster, names = self.cluster, self.plan.names
        inputs = {name: topic for name, topic in found.items() if name not in names.own_topics}
        # A partition without a leader gets no start, so it is read from its beginning when it has one.
        partitions = partitions_with_leaders(inputs) if start == "earliest" else partitions_of(inputs)
        if isinstance(start, int):
            with cluster.open_reader(names.scan_group) as reader:
                starts = first_offsets_at(
                    cluster, reader, log_ranges(cluster, partitions, stable=True), start
                )
        elif start == "latest":
            starts = with_retries(partial(cluster.end_offsets, partitions, stable=True))
        else:
            starts = with_retries(partial(cluster.beginning_offsets, partitions))
        proposal = Manifest(
            generation=int(time.time() * 1000),
            definition=self.plan.definition,
            output_topic=names.output,
            topic_ids={name: found[name].id for name in names.internal_topics},
            starts=by_topic(starts),
            output_partitions=found[names.output].partitions,
        )
        writes = [positions.sampler.write_manifest(self.instance, proposal)]
        writes += [positions.offsets.write_topic_id(name, topic.id) for name, topic in inputs.items()]
        write_without_transaction(cluster.connection, writes)
        catch_up(positions, cluster)

    def _check_masks(self, inputs: Topics, batch_reader: BatchReader, *, latest: bool, new: bool) -> None:
        """Try the masks on the input that can be read. Scan names the rest, when it pauses it."""
        logs = log_ranges(self.cluster, partitions_with_leaders(inputs), stable=True)
        while True:
            try:
                with self.cluster.open_reader(self.plan.names.scan_group) as reader:
                    result = check_masks_on_input(reader, logs, batch_reader, latest=latest, new=new)
                break
            except TopicFailure as failure:
                others = {each: span for each, span in logs.items() if each.topic != failure.topic}
                if self.plan.bounded or others == logs:
                    raise
                logs = others
        for warning in result.warnings:
            log.warning("%s", warning)

    def _record_changes(self, positions: Positions, secret: str | None, output_partitions: int) -> None:
        """Store this replica's newer format, stricter settings and secret fingerprint, or refuse them."""
        sampler, policy, name = positions.sampler, positions.policy, self.plan.names.sampler
        definition = self.plan.definition
        stricter = is_stricter(definition, policy.definition, name)
        rules = [entry.rule for entry in policy.entries.values()]
        Redactor(definition, secret, rules)  # This raises if the secret is missing or wrong.
        writes = []
        if sampler.format_version < VERSION:
            log.warning("upgrading to format version %d: replicas of an earlier release will stop", VERSION)
            if sampler.format_version == 1:
                log.warning("%s", FORMAT_1_READINGS)
            if _has_masks_or_rules(policy):
                log.info("masks and erasure rules now match more, so the stored samples will be rewritten")
            upgraded = msgspec.structs.replace(
                sampler.manifest, version=VERSION, output_partitions=output_partitions
            )
            writes.append(sampler.write_manifest(self.instance, upgraded))
        if stricter:
            log.info("there is a new mask or a smaller --size, so the stored samples will be rewritten")
            writes.append(positions.policy_log.write_definition(self.instance, definition))
        own_fingerprint = fingerprint(secret) if secret else None
        if own_fingerprint != sampler.secret_fingerprint:
            writes.append(sampler.write_fingerprint(own_fingerprint))
        if writes:
            write_without_transaction(self.cluster.connection, writes)
            catch_up(positions, self.cluster)
        if stricter and is_stricter(definition, positions.policy.definition, name):
            raise Failure("another replica changed the sampler's settings at the same moment. Start again.")


def _has_masks_or_rules(policy: Policy) -> bool:
    return policy.definition.has_masks or bool(policy.active_rules())


def _unamended_revision(plan: Plan, positions: Positions, cluster: KafkaCluster) -> int:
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


def _can_be_replaced(positions: Positions, plan: Plan, cluster: KafkaCluster) -> bool:
    """Return whether the settings conflict with a sampler that is stopped and has no records or rules."""
    try:
        is_stricter(plan.definition, positions.policy.definition, plan.names.sampler)
    except BadSettings:
        empty = not (positions.has_counted_records or positions.policy.entries)
        return empty and not with_retries(lambda: groups.count_replicas(plan.names, cluster))
    return False
