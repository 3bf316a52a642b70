"""`kreservoir check`: try what `run` will need, and create or change nothing."""

import json
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Literal, NamedTuple

from kreservoir.core.errors import BadSettings, Failure, KreservoirError
from kreservoir.core.formats.framing import VERSION
from kreservoir.core.privacy.redactor import Redactor
from kreservoir.core.privacy.validation import is_stricter
from kreservoir.core.records import Partition
from kreservoir.edges.config.flags import flags_of
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.admin import permissions
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.client_config.properties import is_secret
from kreservoir.edges.kafka.connection import connect
from kreservoir.edges.kafka.errors import with_retries
from kreservoir.edges.kafka.read_to_end import read_positions
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.service import mask_check, provisioning, registration, samplers
from kreservoir.edges.service.forecast import KeyCount, count_keys, forecast
from kreservoir.edges.text import output
from kreservoir.edges.text.destination import text_format
from kreservoir.edges.text.terminal import printable
from kreservoir.stages.positions import Positions
from kreservoir.stages.scan import input_topics

MASK = "********"
_GIVES_WAY = "it holds nothing yet, so it will start again with these settings"


class Finding(NamedTuple):
    status: Literal["default", "set", "ok", "warning", "failed"]
    subject: str
    detail: str


def main(settings: Settings) -> int:
    """Each trial rests on those before it, so the first failure ends them."""
    format = text_format(settings.format)
    findings = list(_in_force(settings))
    subject = "connection"
    try:
        cluster = KafkaCluster(connect(settings.connection))
        protocol = settings.kafka.get("security.protocol", "plaintext").upper()
        findings.append(Finding("ok", subject, f"{settings.bootstrap_server} answers over {protocol}"))
        for subject in _TRIALS:
            findings += _TRIALS[subject](settings, cluster)
    except KreservoirError as error:
        findings.append(Finding("failed", subject, str(error)))
        raise
    finally:
        _print(findings, format)
    return 0


def _in_force(settings: Settings) -> Iterator[Finding]:
    derived = {
        "seed": settings.definition.seed,
        "slide": settings.definition.slide_ms,
        "output_topic": settings.names.output,
        "grace": settings.definition.grace_ms,
    }
    for name, flag in flags_of("check").items():
        value = derived.get(name, getattr(settings, name))
        if name == "kafka":
            for key, text in sorted(settings.kafka.items()):
                label = f"-X {key}"
                yield _setting(label, MASK if is_secret(key) else text, settings.origins[label])
        # Where a flag has a default, nothing is a choice, such as `--key-by none`.
        elif value not in (None, []) or (flag.default and name not in derived):
            text = MASK if flag.secret else flag.kind.format(value)
            yield _setting(flag.label, text, settings.origins.get(name))


def _setting(label: str, text: str, origin: str | None) -> Finding:
    text = re.sub(r"://[^/]*@", f"://{MASK}@", "(PEM text)" if "-----BEGIN" in text else text)
    where = f" (from {origin})" if origin and not label.startswith(origin) else ""
    return Finding("set" if origin else "default", label, text + where)


def _registry(settings: Settings, _: KafkaCluster) -> Iterator[Finding]:
    if config := settings.registry_config:
        from kreservoir.edges.schemas.decoder import decoder_for

        decoder_for(config).ping()
        yield Finding("ok", "schema registry", "it answers")


def _permissions(settings: Settings, cluster: KafkaCluster) -> Iterator[Finding]:
    """All that are missing at once, since each may take a ticket to another team."""
    names, admin = settings.names, cluster.admin
    groups = [names.scan_group, names.merge_group]
    existing = with_retries(cluster.topic_names)
    absent = provisioning.missing_topic_specs(settings.plan, settings.topic_options, existing)
    topics = with_retries(lambda: input_topics.resolve_topics(settings.topic, names, cluster))
    needs = permissions.run_acls(names, settings.definition, topics)
    lacking = with_retries(
        lambda: [
            *permissions.missing_topic_acls(admin, needs),
            *permissions.missing_create_acls(cluster, absent),
            *permissions.missing_group_acls(admin, groups, "Read"),
        ]
    )
    lacking += permissions.missing_transaction_acls(settings.connection, groups)
    if lacking:
        raise Failure(f"not authorized: the login lacks these ACLs: {'; '.join(lacking)}")
    unknown = "; those on topics still to be created cannot be tried" if absent else ""
    yield Finding("ok", "permissions", f"none is missing{unknown}")
    yield from _further_rights(settings, cluster, groups)


def _further_rights(settings: Settings, cluster: KafkaCluster, groups: list[str]) -> Iterator[Finding]:
    """Those of the commands that erase. `run` does without them, and they may be another login's."""
    names, admin = settings.names, cluster.admin
    reset = permissions.reset_acls(names)
    reset[names.output] += ("Delete",)
    for command, needs in (
        ("forget", permissions.forget_acls(names, settings.definition)),
        ("reset", reset),
    ):
        listed = [f"{', '.join(operations)} on {topic}" for topic, operations in needs.items()]
        lacking = with_retries(
            partial(permissions.missing_acls, admin, needs, groups if command == "reset" else [])
        )
        listed.append(f"{'Delete' if command == 'reset' else 'Describe'} on the groups {names.sampler}.*")
        verdict = f". This login lacks {'; '.join(lacking)}" if lacking else ""
        yield Finding("warning" if lacking else "ok", f"{command} needs", "; ".join(listed) + verdict)


def _sampler(settings: Settings, cluster: KafkaCluster) -> Iterator[Finding]:
    names = settings.names
    found = with_retries(lambda: cluster.describe(names.own_topics))
    with closing(KafkaReader(settings.connection, names.scan_group)) as reader:
        positions = registration.validate_existing(settings.plan, cluster, reader, found)
    fate = list(_fate(settings, positions))
    if fate[0].detail == _GIVES_WAY:
        # `run` deletes these first, and the trial cannot.
        found = {name: topic for name, topic in found.items() if name not in names.internal_topics}
    registration.require_shards(settings.plan, found)
    provided = provisioning.provision(
        cluster, settings.plan, settings.topic_options, found, validate_only=True
    )
    yield from fate
    for name in names.own_topics:
        yield Finding(
            "ok", f"topic {name}", "it exists, and suits" if name in found else "it will be created"
        )
    yield from (Finding("warning", "topic settings", warning) for warning in provided.warnings)


def _fate(settings: Settings, positions: Positions | None) -> Iterator[Finding]:
    """What `run` will make of a sampler that `recognise` has accepted."""
    if positions is None:
        yield Finding("ok", "sampler", "it is new")
        return
    policy = positions.policy
    try:
        stricter = is_stricter(settings.definition, policy.definition, settings.name)
    except BadSettings:
        yield Finding("ok", "sampler", _GIVES_WAY)
        return
    Redactor(settings.definition, settings.hash_secret, policy.active_rules(0))  # It checks the secret.
    swept = "it exists, and these settings are stricter: its stored records will be swept, for good"
    yield Finding("ok", "sampler", swept if stricter else "it exists, with these settings")
    if positions.sampler.format_version < VERSION:
        upgrade = (
            f"it will be upgraded to format version {VERSION}, and replicas of an earlier release will stop"
        )
        yield Finding("warning", "sampler", upgrade)


def _masks(settings: Settings, cluster: KafkaCluster) -> Iterator[Finding]:
    batch_reader = settings.read_options.batch_reader(settings.definition)
    if not batch_reader.redactor.masks.active:
        return
    names = settings.names
    topics = with_retries(
        lambda: cluster.describe(input_topics.resolve_topics(settings.topic, names, cluster))
    )
    with closing(KafkaReader(settings.connection, names.scan_group)) as reader:
        positions = read_positions(names.positions, cluster, reader)
        reader.stop([Partition(names.positions, 0)])
        new = positions is None or not positions.has_counted_records
        latest = settings.start == "latest" or not new
        tried, warnings, example = mask_check.check_masks_on_input(
            input_topics.partitions_of(topics), cluster, reader, batch_reader, latest=latest, new=new
        )
    yield from (Finding("warning", "masks", text) for text in warnings)
    if example:
        yield Finding("ok", "masked record", example)
    elif not warnings:
        idle = f"they changed none of {tried:,} records" if tried else "there is no record to try them on yet"
        yield Finding("warning", "masks", idle)


def _input(settings: Settings, cluster: KafkaCluster) -> Iterator[Finding]:
    found = with_retries(lambda: samplers.find_inputs(settings.plan, cluster))
    for name, topic in sorted(found.items()):
        yield Finding("ok", f"input {name}", f"{topic.partitions} partition{'s' * (topic.partitions != 1)}")
    if not found:
        yield Finding(
            "warning", "input", "no topic matches yet" if settings.topic else "no --topic was given"
        )
        return
    batch_reader = settings.read_options.batch_reader(settings.definition)
    batch_reader.mask_check.wants_records = False  # The masks have had their own.
    batch_reader.column_reader.logs = False
    with closing(KafkaReader(settings.connection, settings.names.scan_group)) as reader:
        count = with_retries(
            lambda: count_keys(input_topics.partitions_of(found), cluster, reader, batch_reader)
        )
    yield from _keys(count)
    yield from (Finding("warning", "reading", warning) for warning in batch_reader.column_reader.warnings)
    if count.kept:
        yield from _forecast(count, settings)


def _forecast(count: KeyCount, settings: Settings) -> Iterator[Finding]:
    memory, disk, internal, published = forecast(count, settings.plan, settings.memory)
    yield Finding("ok", "memory", f"up to about {memory / 2**20:,.0f} MiB a replica")
    yield Finding("ok", "disk", f"about {_rough(disk)} a replica after a day")
    if internal is None or published is None:
        yield Finding("ok", "bytes a day", "unknown, as the records' timestamps do not tell their rate")
        return
    parts = f"{_rough(published)} of snapshots and {_rough(internal)} internal"
    basis = f"at {float(f'{count.per_second:.2g}'):,.10g} records a second, before replication"
    frugal = settings.plan.refresh_s or settings.plan.final_only or published < 3 * internal
    advice = "" if frugal else ". --refresh 10m would publish less"
    yield Finding(
        "ok", "bytes a day", f"about {_rough(internal + published)} written: {parts}, {basis}{advice}"
    )


def _rough(size: float) -> str:
    size = float(f"{size:.2g}")
    units = {"TB": 1e12, "GB": 1e9, "MB": 1e6, "kB": 1e3}
    return next((f"{size / one:,g} {unit}" for unit, one in units.items() if size >= one), f"{size:.0f} B")


def _keys(count: KeyCount) -> Iterator[Finding]:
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
        yield Finding("ok" if expected else "warning", "skipped", f"{skipped:,} of those records: {reason}")
    if count.is_copying:
        yield Finding(
            "warning",
            "keys",
            "nearly every record has a key of its own, so the sampler would be copying the topic rather "
            "than sampling it. Choose a --key-by with fewer values.",
        )


_TRIALS = {
    "schema registry": _registry,
    "permissions": _permissions,
    "sampler": _sampler,
    "masks": _masks,
    "input": _input,
}


def _print(findings: Sequence[Finding], format: str) -> None:
    match format:
        case "json":
            for finding in findings:
                output.write_json(json.dumps(finding._asdict()).encode())
        case "csv":
            output.write_csv([Finding._fields, *findings])
        case _:
            # Not a table: one long message would pad or cut every other line.
            width = max(len(finding.subject) for finding in findings)
            for status, subject, detail in findings:
                if status != "failed":  # The command's last words say it.
                    print(printable(f"{status:<8} {subject:<{width}}  {detail}"))
    sys.stdout.flush()
