"""`kreservoir check`: try what `run` will need, and create or change nothing."""

import json
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Literal, NamedTuple

from kreservoir.core.errors import Failure, KreservoirError
from kreservoir.core.log import Partition
from kreservoir.edges.config.flags import flags_of
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka import permissions
from kreservoir.edges.kafka.client_config.properties import is_secret
from kreservoir.edges.kafka.cluster import KafkaCluster
from kreservoir.edges.kafka.connection import connect
from kreservoir.edges.kafka.reader import KafkaReader
from kreservoir.edges.kafka.retry import patiently
from kreservoir.edges.service import key_count, mask_trial, provisioning, registration
from kreservoir.edges.text import output
from kreservoir.edges.text.escapes import printable
from kreservoir.stages.scan import inputs

MASK = "********"


class Finding(NamedTuple):
    status: Literal["default", "set", "ok", "warning", "failed"]
    subject: str
    detail: str


def main(settings: Settings) -> int:
    """Each trial rests on those before it, so the first failure ends them."""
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
        _print(findings, settings.format)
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
                yield _setting(f"-X {key}", MASK if is_secret(key) else text, settings.origins[key])
        # Where a flag has a default, nothing is a choice, such as `--key-by none`.
        elif value not in (None, []) or (flag.default and name not in derived):
            text = MASK if flag.secret else flag.kind.spell(value)
            yield _setting(flag.label, text, settings.origins.get(name))


def _setting(label: str, text: str, origin: str | None) -> Finding:
    text = re.sub(r"://[^/]*@", f"://{MASK}@", "(PEM text)" if "-----BEGIN" in text else text)
    where = f" (from {origin})" if origin and not label.startswith(origin) else ""
    return Finding("set" if origin else "default", label, text + where)


def _registry(settings: Settings, _: KafkaCluster) -> Iterator[Finding]:
    if config := settings.registry_config:
        from kreservoir.edges.schemas.registry import decoder_for

        decoder_for(config).ping()
        yield Finding("ok", "schema registry", "it answers")


def _permissions(settings: Settings, cluster: KafkaCluster) -> Iterator[Finding]:
    """All that are missing at once, since each may take a ticket to another team."""
    names, admin = settings.names, cluster.admin
    groups = [names.scan_group, names.merge_group]
    existing = patiently(cluster.topic_names)
    absent = provisioning.missing_layouts(settings.plan, settings.topic_options, existing)
    topics = patiently(lambda: inputs.resolve(settings.topic, names, cluster))
    needs = permissions.topic_needs(names, settings.definition, topics)
    lacking = patiently(
        lambda: [
            *permissions.lacking_on_topics(admin, needs),
            *permissions.lacking_to_create(cluster, absent),
            *permissions.lacking_on_groups(admin, groups, "Read"),
        ]
    )
    lacking += permissions.lacking_for_transactions(settings.connection, groups)
    if lacking:
        raise Failure(f"not authorized: the login lacks these ACLs: {'; '.join(lacking)}")
    unknown = "; those on topics still to be created cannot be tried" if absent else ""
    yield Finding("ok", "permissions", f"none is missing{unknown}")
    yield from _further_rights(settings, cluster, groups)


def _further_rights(settings: Settings, cluster: KafkaCluster, groups: list[str]) -> Iterator[Finding]:
    """Those of the commands that erase. `run` does without them, and they may be another login's."""
    names, admin = settings.names, cluster.admin
    reset = permissions.reset_needs(names)
    reset[names.output] += ("Delete",)
    for command, needs in (
        ("forget", permissions.forget_needs(names, settings.definition)),
        ("reset", reset),
    ):
        listed = [f"{', '.join(operations)} on {topic}" for topic, operations in needs.items()]
        lacking = patiently(
            partial(permissions.lacking_to_remove, admin, needs, groups if command == "reset" else [])
        )
        if command == "reset":
            listed.append(f"Delete on the groups {' and '.join(groups)}")
        verdict = f". This login lacks {'; '.join(lacking)}" if lacking else ""
        yield Finding("warning" if lacking else "ok", f"{command} needs", "; ".join(listed) + verdict)


def _sampler(settings: Settings, cluster: KafkaCluster) -> Iterator[Finding]:
    names = settings.names
    found = patiently(lambda: cluster.describe(names.own_topics))
    with closing(KafkaReader(settings.connection, names.scan_group)) as reader:
        positions = registration.recognise(settings.plan, cluster, reader, found)
    registration.require_shards(settings.plan, found)
    provided = provisioning.provide(cluster, settings.plan, settings.topic_options, found, trial=True)
    founded = positions is not None and positions.manifest is not None
    yield Finding("ok", "sampler", "it exists, with these settings" if founded else "it is new")
    for name in names.own_topics:
        yield Finding(
            "ok", f"topic {name}", "it exists, and suits" if name in found else "it will be created"
        )
    yield from (Finding("warning", "topic settings", warning) for warning in provided.warnings)


def _masks(settings: Settings, cluster: KafkaCluster) -> Iterator[Finding]:
    reading = settings.payloads.reader(settings.definition)
    if not reading.censor.masks.active:
        return
    names = settings.names
    topics = patiently(lambda: cluster.describe(inputs.resolve(settings.topic, names, cluster)))
    with closing(KafkaReader(settings.connection, names.scan_group)) as reader:
        positions = registration.find_sampler(names, cluster, reader)
        reader.stop([Partition(names.positions, 0)])
        new = positions is None or positions.manifest is None
        latest = settings.start == "latest" or not new
        tried, warnings, example = mask_trial.report(
            inputs.partitions_of(topics), cluster, reader, reading, latest=latest, new=new
        )
    yield from (Finding("warning", "masks", text) for text in warnings)
    if example:
        yield Finding("ok", "masked record", example)
    elif not warnings:
        idle = f"they changed none of {tried:,} records" if tried else "there is no record to try them on yet"
        yield Finding("warning", "masks", idle)


def _input(settings: Settings, cluster: KafkaCluster) -> Iterator[Finding]:
    found = patiently(lambda: registration.find_inputs(settings.plan, cluster))
    for name, topic in sorted(found.items()):
        yield Finding("ok", f"input {name}", f"{topic.partitions} partition{'s' * (topic.partitions != 1)}")
    if not found:
        yield Finding(
            "warning", "input", "no topic matches yet" if settings.topic else "no --topic was given"
        )
        return
    reading = settings.payloads.reader(settings.definition)
    reading.trial.open = False  # The masks have had their own.
    with closing(KafkaReader(settings.connection, settings.names.scan_group)) as reader:
        count = patiently(lambda: key_count.take(inputs.partitions_of(found), cluster, reader, reading))
    yield from _keys(count)


def _keys(count: key_count.KeyCount) -> Iterator[Finding]:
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
    if count.copying:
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


def _print(findings: Sequence[Finding], format: str | None) -> None:
    match output.choose_format(format):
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
