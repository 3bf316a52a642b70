"""The checks that `kreservoir check` makes of each sampler."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from functools import cached_property, partial
from typing import Literal, NamedTuple

from kreservoir.core.errors import BadSettings, Failure
from kreservoir.core.fields.payload_reader import PayloadReader
from kreservoir.core.formats.framing import VERSION
from kreservoir.core.records import Batch
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.admin import permissions
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.admin.erasure_bound import ErasureBound
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import log_ranges, preview, read_positions
from kreservoir.edges.service import existing, provisioning, samplers
from kreservoir.edges.service.erasure_watch import observe_bound
from kreservoir.edges.service.forecast import KeyCount, count_keys, forecast
from kreservoir.edges.service.mask_check import check_masks_on_input
from kreservoir.edges.service.outputs import retention_warnings, topic_plans
from kreservoir.stages.plan import SamplerPlan
from kreservoir.stages.ports import partitions_of
from kreservoir.stages.positions import Positions, PositionsTopic
from kreservoir.stages.scan.topic_patterns import resolve_topics

_DECODED_PER_PARTITION = 200
_ACTIONS = {
    "create": "it is new",
    "replace": "it holds nothing yet, so it will start again with these settings",
    "rewrite": "it exists, and a new mask or a smaller --size will rewrite its samples, "
    "which cannot be undone",
    "resume": "it exists, and accepts these settings",
}


class Finding(NamedTuple):
    status: Literal["default", "set", "ok", "warning", "failed"]
    subject: str
    detail: str


class SharedFinding(Finding):
    """A finding about what a deployment's samplers share. It is listed once, and names no sampler."""


class Deployment:
    """What the checks of all the samplers have in common. Each part is asked for only once."""

    def __init__(self, settings: Settings, cluster: KafkaCluster) -> None:
        self.cluster = cluster
        self.samplers = settings.samplers
        self._names = settings.names

    @cached_property
    def topic(self) -> PositionsTopic | None:
        with self.cluster.open_reader(self._names.scan_group) as reader:
            return read_positions(self._names, self.cluster, reader, stable=True)

    @cached_property
    def missing_shared_acls(self) -> list[str]:
        groups, cluster = [self._names.scan_group, self._names.merge_group], self.cluster
        missing = with_retries(lambda: list(permissions.missing_group_acls(cluster.admin, groups, "Read")))
        return [*missing, *permissions.missing_transaction_acls(cluster.connection, self._names)]

    @cached_property
    def topic_plans(self) -> dict[tuple[str, ...], SamplerPlan]:
        return {plan.names.outputs: plan for plan in topic_plans([each.plan for each in self.samplers])}

    def positions(self, settings: Settings) -> Positions | None:
        found = self.topic and self.topic.sampler(settings.name)
        return found if found and found.sampler.stored_manifest else None


def _check_registry(settings: Settings, _: Deployment) -> Iterator[Finding]:
    if config := settings.registry_config:
        from kreservoir.edges.schemas.decoder import RegistryDecoder

        RegistryDecoder(config).ping()
        yield Finding("ok", "schema registry", "it answers")
    elif settings.definition.schema_registry:
        raise BadSettings(
            "it decodes with a schema registry, whose address is not stored. Add --schema-registry."
        )


def _check_schemas(settings: Settings, deployment: Deployment) -> Iterator[Finding]:
    """Decode the latest records, because a registry that answers may still withhold their schemas."""
    if not settings.registry_config:
        return
    cluster = deployment.cluster
    topics = with_retries(lambda: cluster.describe(resolve_topics(settings.plan, cluster)))
    logs = log_ranges(cluster, partitions_of(topics), stable=True)
    ranges = {each: (max(start, end - _DECODED_PER_PARTITION), end) for each, (start, end) in logs.items()}
    batch_reader = settings.read_options.batch_reader(settings.definition)
    payload_reader = PayloadReader(settings.definition, batch_reader.decoder)

    def count_unreadable(batch: Batch) -> int:
        unreadable: Counter[str] = Counter()
        batch_reader.look_ahead(batch)
        payload_reader.keys(batch.records, unreadable)
        payload_reader.payloads(batch.records, "value", unreadable)
        return unreadable["schema"]

    tried = failed = 0
    with (
        cluster.open_reader(settings.names.scan_group) as reader,
        closing(preview(reader, ranges)) as batches,
    ):
        for batch in batches:
            tried += len(batch.records)
            failed += with_retries(partial(count_unreadable, batch))
    if failed:
        yield Finding("warning", "schemas", f"{failed:,} of the latest {tried:,} records cannot be decoded")
    elif tried:
        yield Finding("ok", "schemas", f"the latest {tried:,} records lack no schema")
    else:
        yield Finding("warning", "schemas", "there is no record yet to try the registry's permissions on")


def _check_acls(settings: Settings, deployment: Deployment) -> Iterator[Finding]:
    """Report all the missing ACLs at once, since getting each one may take a ticket to another team."""
    names, cluster = settings.names, deployment.cluster
    listed = with_retries(cluster.topic_names)
    absent = provisioning.missing_topic_specs(settings.plan, settings.topic_options, listed)
    topics = with_retries(lambda: resolve_topics(settings.plan, cluster))
    needs = permissions.run_acls(names, settings.definition, topics)
    missing = with_retries(
        lambda: [
            *permissions.missing_topic_acls(cluster.admin, needs),
            *permissions.missing_create_acls(cluster, absent),
        ]
    )
    if missing := missing + deployment.missing_shared_acls:
        raise Failure(f"not authorized: the principal lacks these ACLs: {'; '.join(missing)}")
    unknown = "; ACLs on topics that do not exist yet cannot be checked" if absent else ""
    yield Finding("ok", "permissions", f"no ACL is missing{unknown}")
    yield from _check_erasure_acls(settings, cluster)


def _check_erasure_acls(settings: Settings, cluster: KafkaCluster) -> Iterator[Finding]:
    """Only warn of the ACLs that `forget` and `reset` need, since another principal may run them."""
    names = settings.names
    forget = permissions.forget_acls(names, settings.definition)
    reset, groups = permissions.reset_acls(names), []
    if not names.within_deployment:
        reset[names.output] += ("Delete",)
        groups = [names.scan_group, names.merge_group]
    for command, needs, deleted_groups in (("forget", forget, []), ("reset", reset, groups)):
        listed = [f"{', '.join(operations)} on {topic}" for topic, operations in needs.items()]
        listed.append(f"{'Delete' if deleted_groups else 'Describe'} on the groups {names.deployment}.*")
        missing = with_retries(partial(permissions.missing_acls, cluster.admin, needs, deleted_groups))
        verdict = f". This principal lacks {'; '.join(missing)}" if missing else ""
        yield SharedFinding("warning" if missing else "ok", f"{command} needs", "; ".join(listed) + verdict)


def _check_sampler(settings: Settings, deployment: Deployment) -> Iterator[Finding]:
    names, cluster = settings.names, deployment.cluster
    found = with_retries(lambda: cluster.describe(names.own_topics))
    topic = existing.check_deployment(settings.plan, cluster, found, lambda: deployment.topic)
    action = (
        existing.validate_sampler(settings.plan, settings.hash_secret, topic, cluster) if topic else "create"
    )
    positions = None if action == "replace" else deployment.positions(settings)
    if action == "replace" and not names.within_deployment:
        found = {name: each for name, each in found.items() if name not in names.internal_topics}
    plan = deployment.topic_plans[names.outputs]
    existing.require_shards(plan, found)
    provisioned = provisioning.provision(cluster, plan, settings.topic_options, found, validate_only=True)
    yield Finding("ok", "sampler", _ACTIONS[action])
    yield from _describe_stored_format(positions)
    for name in names.own_topics:
        detail = "it exists, and can be used" if name in found else "it will be created"
        yield SharedFinding("ok", f"topic {name}", detail)
    yield from (SharedFinding("warning", "topic settings", warning) for warning in provisioned.warnings)
    for warning in retention_warnings(settings.plan, provisioned.output_config):
        yield Finding("warning", "output", warning)
    present = (
        with_retries(lambda: observe_bound(plan, cluster)) if set(found) == set(names.own_topics) else None
    )
    has_run = topic is not None if names.within_deployment else positions is not None
    yield from (
        SharedFinding(*each) for each in _describe_erasure_bound(present, provisioned.bound, has_run=has_run)
    )


def _describe_erasure_bound(
    present: ErasureBound | None, expected: ErasureBound, *, has_run: bool
) -> Iterator[Finding]:
    if present and (present == expected or has_run):
        yield Finding("warning" if present.is_too_long else "ok", "erasure bound", str(present))
    if present != expected:
        detail = f"once a replica has {'restarted' if has_run else 'started'} and set up the topics, "
        detail += f"and if their settings stay, {expected}"
        yield Finding("warning" if expected.is_too_long else "ok", "erasure bound", detail)


def _describe_stored_format(positions: Positions | None) -> Iterator[Finding]:
    if positions is None:
        yield Finding("ok", "stored format", f"the sampler will be created with version {VERSION}")
        return
    yield Finding("ok", "stored format", f"version {positions.sampler.format_version}")
    if positions.sampler.format_version < VERSION:
        upgrade = f"it will be upgraded to format version {VERSION}, which cannot be undone"
        yield Finding("warning", "sampler", f"{upgrade}, and replicas of an earlier release will stop")


def _check_masks(settings: Settings, deployment: Deployment) -> Iterator[Finding]:
    batch_reader = settings.read_options.batch_reader(settings.definition)
    if not batch_reader.redactor.masks.active:
        return
    cluster, positions = deployment.cluster, deployment.positions(settings)
    topics = with_retries(lambda: cluster.describe(resolve_topics(settings.plan, cluster)))
    with cluster.open_reader(settings.names.scan_group) as reader:
        new = positions is None or not positions.has_counted_records
        latest = settings.start == "latest" or not new
        logs = log_ranges(cluster, partitions_of(topics), stable=True)
        tried, warnings, example = check_masks_on_input(reader, logs, batch_reader, latest=latest, new=new)
    yield from (Finding("warning", "masks", text) for text in warnings)
    if example:
        yield Finding("ok", "masked record", example)
    elif not warnings and tried:
        yield Finding("warning", "masks", f"they changed none of {tried:,} records")
    elif not warnings:
        yield Finding("warning", "masks", "there is no record to try them on yet")


def _check_input(settings: Settings, deployment: Deployment) -> Iterator[Finding]:
    plan, cluster, positions = settings.plan, deployment.cluster, deployment.positions(settings)
    found = with_retries(lambda: samplers.find_remaining_inputs(plan, cluster, positions))
    for name in (name for name in plan.topics if name not in found and not name.startswith("^")):
        yield Finding("warning", f"input {name}", "it does not exist any more, so it is paused until it does")
    for warning in samplers.exclusion_warnings(plan, cluster, found):
        yield Finding("warning", "input", warning)
    for name, topic in sorted(found.items()):
        yield Finding("ok", f"input {name}", f"{topic.partitions} partition{'s' * (topic.partitions != 1)}")
    if not found:
        problem = "no topic matches yet" if settings.topic else "no --topic was given"
        yield Finding("warning", "input", problem)
        return
    batch_reader = settings.read_options.batch_reader(settings.definition)
    batch_reader.mask_check.wants_records = False  # `_check_masks` has already checked the masks.
    batch_reader.column_reader.log_warnings = False
    with cluster.open_reader(settings.names.scan_group) as reader:
        logs = log_ranges(cluster, partitions_of(found), stable=True)
        count = with_retries(lambda: count_keys(reader, logs, batch_reader))
    yield from _describe_keys(count)
    yield from (Finding("warning", "reading", warning) for warning in batch_reader.column_reader.warnings)
    if count.kept:
        yield from _forecast(count, settings)


def _forecast(count: KeyCount, settings: Settings) -> Iterator[Finding]:
    memory, disk, internal, published = forecast(count, settings.plan, settings.memory)
    yield Finding("ok", "memory", f"up to about {memory / 2**20:,.0f} MiB a replica")
    yield Finding("ok", "disk", f"about {_rough_size(disk)} a replica after a day")
    if internal is None or published is None:
        yield Finding("ok", "bytes a day", "unknown, as the records' timestamps do not tell their rate")
        return
    parts = f"{_rough_size(published)} of snapshots and {_rough_size(internal)} internal"
    rate = f"{float(f'{count.per_second:.2g}'):,.10g}"
    basis = f"before replication, at {rate} records a second (judging by the latest records' timestamps)"
    publishes_little = settings.plan.refresh_s or settings.plan.final_only or published < 3 * internal
    advice = "" if publishes_little else ". --refresh 10m would publish less"
    total = _rough_size(internal + published)
    yield Finding("ok", "bytes a day", f"about {total} written: {parts}, {basis}{advice}")


def _rough_size(size: float) -> str:
    """Format a number of bytes with two significant digits."""
    size = float(f"{size:.2g}")
    units = {"TB": 1e12, "GB": 1e9, "MB": 1e6, "kB": 1e3}
    return next((f"{size / one:,g} {unit}" for unit, one in units.items() if size >= one), f"{size:.0f} B")


def _describe_keys(count: KeyCount) -> Iterator[Finding]:
    if not count.read and count.share < 1:
        yield Finding("warning", "keys", "no record could be read in time to count them")
    elif not count.read:
        yield Finding("ok", "keys", "there are no records to count them in")
    elif count.share == 1:
        yield Finding("ok", "keys", f"{count.keys:,} in all {count.read:,} records")
    else:
        seen = f"{count.keys_seen:,} in the latest {count.read:,} records"
        yield Finding("ok", "keys", f"roughly {float(f'{count.keys:.2g}'):,.0f}, judging by {seen}")
    for reason, skipped in count.skipped.items():
        expected = reason == "filtered" and count.kept
        detail = f"{skipped:,} of the records read would not be counted, for the reason {reason}"
        yield Finding("ok" if expected else "warning", "skipped", detail)
    if count.is_copying:
        yield Finding(
            "warning",
            "keys",
            "nearly every record has a key of its own, so the sampler would be copying the topic rather "
            "than sampling it. Choose a --key-by with fewer values.",
        )


CHECKS = {
    "schema registry": _check_registry,
    "permissions": _check_acls,
    "sampler": _check_sampler,
    "schemas": _check_schemas,
    "masks": _check_masks,
    "input": _check_input,
}
