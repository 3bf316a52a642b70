"""Validates librdkafka properties, and says which client takes each and which are reserved or secret."""

import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

from confluent_kafka import KafkaException, Producer

from kreservoir.core.errors import BadSettings
from kreservoir.edges.text.terminal import did_you_mean

Role = Literal["admin", "consumer", "producer"]

MSK_IAM = "AWS_MSK_IAM"
"""The value of `sasl.mechanism` that Java clients use for Amazon MSK, and that we accept too."""

PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", MSK_IAM, "GSSAPI")
"""GSSAPI works only with a librdkafka that was built with Kerberos, which the wheels are not."""

AWS = ("aws.region", "aws.profile", "aws.role.arn", "aws.role.session.name")
"""Only the MSK signer reads these properties. librdkafka never sees them."""

REGISTRY_PREFIXES = ("schema.registry.", "basic.auth.", "bearer.auth.")

FILE_PATH_PROPERTIES = (
    "sasl.oauthbearer.assertion.file",
    "sasl.oauthbearer.assertion.jwt.template.file",
    "sasl.oauthbearer.assertion.private.key.file",
)
"""The environment variable of each ends in `_FILE`, but holds the value, not a file to read it from."""


class Reserved(NamedTuple):
    reason: str
    harmless: tuple[str, ...] = ()
    """The values that a user may still set, because kreservoir uses them anyway."""


_COMMIT_REASON = "positions are committed inside transactions, and only there"
_GROUP_REASON = "fencing relies on eager rebalances in the classic protocol"
_IDEMPOTENCE_REASON = "transactions need an idempotent producer, which sets it"

RESERVED = {
    "acks": Reserved("a write that one broker alone holds can be lost", ("all", "-1")),
    "allow.auto.create.topics": Reserved("a topic made that way would lose state to retention", ("false",)),
    "auto.offset.reset": Reserved("a silent reset would skip or repeat records; see --start"),
    "delivery.timeout.ms": Reserved("it follows transaction.timeout.ms, so set that"),
    "enable.auto.commit": Reserved(_COMMIT_REASON, ("false",)),
    "enable.auto.offset.store": Reserved(_COMMIT_REASON, ("false",)),
    "enable.idempotence": Reserved("a retried write could be counted twice", ("true",)),
    "enable.partition.eof": Reserved("it is how a partition is known to be caught up"),
    "group.id": Reserved("the groups are named after the sampler; see --name"),
    "group.instance.id": Reserved("a static member's partitions sit idle after it stops"),
    "group.protocol": Reserved(_GROUP_REASON, ("classic",)),
    "group.protocol.type": Reserved(_GROUP_REASON, ("consumer",)),
    "group.remote.assignor": Reserved(_GROUP_REASON),
    "isolation.level": Reserved("aborted records would be counted", ("read_committed",)),
    "max.in.flight": Reserved(_IDEMPOTENCE_REASON, ("5",)),
    "message.max.bytes": Reserved("kreservoir sets it from the topics' max.message.bytes, so change that"),
    "offset.store.method": Reserved(_COMMIT_REASON, ("broker",)),
    "partition.assignment.strategy": Reserved(_GROUP_REASON),
    "partitioner": Reserved("a key's snapshots must stay in one partition", ("murmur2", "murmur2_random")),
    "queuing.strategy": Reserved(_IDEMPOTENCE_REASON, ("fifo",)),
    "retries": Reserved(_IDEMPOTENCE_REASON, ("2147483647",)),
    "test.mock.num.brokers": Reserved("each client would get a cluster of its own; try `kreservoir demo`"),
    "topic.blacklist": Reserved("a hidden topic would look deleted; see --topic"),
    "transactional.id": Reserved("each replica needs its own, which starts with --name"),
}

_ALIASES = {
    "auto.commit.enable": "enable.auto.commit",
    "compression.codec": "compression.type",
    "fetch.message.max.bytes": "max.partition.fetch.bytes",
    "max.in.flight.requests.per.connection": "max.in.flight",
    "message.send.max.retries": "retries",
    "message.timeout.ms": "delivery.timeout.ms",
    "metadata.broker.list": "bootstrap.servers",
    "queue.buffering.max.ms": "linger.ms",
    "request.required.acks": "acks",
    "sasl.mechanisms": "sasl.mechanism",
}


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


CONSUMER_ONLY = _names("""
    auto.commit.interval.ms check.crcs consume.callback.max.messages coordinator.query.interval.ms
    fetch.error.backoff.ms fetch.max.bytes fetch.min.bytes fetch.queue.backoff.ms fetch.wait.max.ms
    heartbeat.interval.ms max.partition.fetch.bytes max.poll.interval.ms max.poll.records offset.store.path
    offset.store.sync.interval.ms queued.max.messages.kbytes queued.min.messages session.timeout.ms
    share.acknowledgement.mode
""")
PRODUCER_ONLY = _names("""
    batch.num.messages batch.size compression.level compression.type delivery.report.only.error
    enable.gapless.guarantee linger.ms produce.offset.report queue.buffering.backpressure.threshold
    queue.buffering.max.kbytes queue.buffering.max.messages request.timeout.ms sticky.partitioning.linger.ms
    transaction.timeout.ms
""")
_COMMON = _names("""
    bootstrap.servers broker.address.family client.dns.lookup client.id client.rack connections.max.idle.ms
    debug enable.ssl.certificate.verification https.ca.location metadata.max.age.ms reconnect.backoff.max.ms
    reconnect.backoff.ms retry.backoff.ms sasl.mechanism sasl.oauthbearer.client.id
    sasl.oauthbearer.client.secret sasl.oauthbearer.config sasl.oauthbearer.extensions sasl.oauthbearer.method
    sasl.oauthbearer.scope sasl.oauthbearer.token.endpoint.url sasl.password sasl.username security.protocol
    socket.keepalive.enable socket.timeout.ms ssl.ca.location ssl.ca.pem ssl.certificate.location
    ssl.certificate.pem ssl.endpoint.identification.algorithm ssl.key.location ssl.key.password ssl.key.pem
    ssl.keystore.location ssl.keystore.password topic.metadata.refresh.interval.ms
""")
"""These names are only used to suggest a correction. librdkafka itself decides which properties exist."""

_SECRET = re.compile(r"password|secret|passphrase|key\.pem|user\.info|\.token$|\.config$")


def canonical(name: str) -> str:
    """Return a property's main name, so that a later source overrides an earlier one that used an alias."""
    name = name.strip().lower()
    # librdkafka also takes every topic-level property with this prefix.
    if (short := name.removeprefix("topic.")) in RESERVED or short in _ALIASES:
        name = short
    return _ALIASES.get(name, name)


def applies(name: str, role: Role) -> bool:
    name = canonical(name)
    if name in RESERVED or name in AWS or name.startswith(REGISTRY_PREFIXES):
        return False
    if name in CONSUMER_ONLY:
        return role == "consumer"
    if name in PRODUCER_ONLY:
        return role == "producer"
    # A transactional producer derives this one, and refuses any longer than its transactions.
    return name != "socket.timeout.ms" or role != "producer"


def registry_properties(properties: Mapping[str, str]) -> dict[str, str]:
    """Return the properties for the schema registry, under the names that its client uses."""
    found = {
        name.removeprefix("schema.registry."): value
        for name, value in properties.items()
        if name.startswith(REGISTRY_PREFIXES)
    }
    # Only Java has this property. Its value SASL_INHERIT means that the brokers' credentials are used.
    if found.pop("basic.auth.credentials.source", "").upper() == "SASL_INHERIT":
        found["basic.auth.user.info"] = f"{properties.get('sasl.username')}:{properties.get('sasl.password')}"
    return found


def is_secret(name: str) -> bool:
    return bool(_SECRET.search(name))


def reason_reserved(name: str, value: str) -> str | None:
    """Return why a user may not set this property to this value, or None if no guarantee depends on it."""
    reserved = RESERVED.get(name)
    return reserved.reason if reserved and value.lower() not in reserved.harmless else None


def validate(name: str, value: str, origin: str) -> None:
    """Raise `BadSettings`, beginning with `origin`, unless a user may set this property to this value."""
    if reason := reason_reserved(name, value):
        raise BadSettings(f"{origin}: {name} cannot be set, because {reason}")
    if name in RESERVED or name in AWS or name.startswith(REGISTRY_PREFIXES):
        return
    if name == "sasl.jaas.config":
        remedy = "set sasl.username and sasl.password"
        raise BadSettings(f"{origin}: {name} is read only from a -F file; {remedy}")
    if name == "security.protocol" and value.upper() not in PROTOCOLS:
        raise BadSettings(f"{origin}: {name} is one of {', '.join(PROTOCOLS)}, not {value!r}")
    problem = _librdkafka_error(name, value)
    if problem is None:
        return
    if problem.startswith("No such configuration property"):
        hint = did_you_mean(name, [*_COMMON, *CONSUMER_ONLY, *PRODUCER_ONLY, *AWS])
        raise BadSettings(f"{origin}: {name} is not a librdkafka property{hint}")
    raise BadSettings(f"{origin}: {name}: {'its value is not valid' if is_secret(name) else problem}")


def validate_together(properties: Mapping[str, str]) -> None:
    """Refuse security settings that would fail with an obscure error, or would silently go unused."""
    protocol = properties.get("security.protocol", "plaintext").upper()
    mechanism = properties.get("sasl.mechanism", "")
    if not protocol.startswith("SASL"):
        if mechanism or "sasl.password" in properties:
            raise BadSettings(
                f"there are sasl properties, but security.protocol is {protocol}, so they would go unused; "
                "add -X security.protocol=SASL_SSL, or SASL_PLAINTEXT"
            )
        tls_names = {name for name in properties if name.startswith("ssl.")}
        if protocol == "PLAINTEXT" and tls_names - {"ssl.endpoint.identification.algorithm"}:
            raise BadSettings(
                "there are ssl properties, but security.protocol is PLAINTEXT, so nothing would be "
                "encrypted; add -X security.protocol=SSL"
            )
    elif mechanism not in MECHANISMS:
        raise BadSettings(
            f"security.protocol={protocol} needs a sasl.mechanism out of {', '.join(MECHANISMS)}"
            + (f", not {mechanism!r}" if mechanism else "")
        )
    elif mechanism.startswith(("PLAIN", "SCRAM")):
        for name in ("username", "password"):
            if not properties.get(f"sasl.{name}"):
                raise BadSettings(
                    f"sasl.mechanism={mechanism} needs sasl.{name}; "
                    f"set KRESERVOIR_KAFKA_SASL_{name.upper()}, or the same with _FILE added"
                )


def _librdkafka_error(name: str, value: str) -> str | None:
    """Return librdkafka's error for a property. The unknown one after it keeps any client from starting."""
    sentinel = "end.of.trial"
    try:
        Producer({name: value, sentinel: ""})
    except KafkaException as error:
        message: str = error.args[0].str()
        return None if sentinel in message else message.strip()
    except (TypeError, ValueError):
        return "it cannot be given as text"
    return None
