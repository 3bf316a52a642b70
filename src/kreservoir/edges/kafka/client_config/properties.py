"""What we know of librdkafka's properties: which client takes each, which are ours, and which are secret."""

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
"""Read by the MSK signer. librdkafka never sees them."""

REGISTRY_PREFIXES = ("schema.registry.", "basic.auth.", "bearer.auth.")

NAMED_FILE = (
    "sasl.oauthbearer.assertion.file",
    "sasl.oauthbearer.assertion.jwt.template.file",
    "sasl.oauthbearer.assertion.private.key.file",
)
"""Their variables end in `_FILE`, and yet hold the property itself."""


class ReservedProperty(NamedTuple):
    reason: str
    harmless: tuple[str, ...] = ()
    """Values that only say what we do anyway."""


_POSITIONS = "positions are committed inside transactions, and only there"
_GROUPS = "fencing relies on eager rebalances in the classic protocol"
_ORDER = "transactions need an idempotent producer, which sets it"

RESERVED = {
    "acks": ReservedProperty("a write that one broker alone holds can be lost", ("all", "-1")),
    "allow.auto.create.topics": ReservedProperty(
        "a topic made that way would lose state to retention", ("false",)
    ),
    "auto.offset.reset": ReservedProperty("a silent reset would skip or repeat records; see --start"),
    "delivery.timeout.ms": ReservedProperty("it follows transaction.timeout.ms, so set that"),
    "enable.auto.commit": ReservedProperty(_POSITIONS, ("false",)),
    "enable.auto.offset.store": ReservedProperty(_POSITIONS, ("false",)),
    "enable.idempotence": ReservedProperty("a retried write could be counted twice", ("true",)),
    "enable.partition.eof": ReservedProperty("it is how a partition is known to be caught up"),
    "group.id": ReservedProperty("the groups are named after the sampler; see --name"),
    "group.instance.id": ReservedProperty("a static member's partitions sit idle after it stops"),
    "group.protocol": ReservedProperty(_GROUPS, ("classic",)),
    "group.protocol.type": ReservedProperty(_GROUPS, ("consumer",)),
    "group.remote.assignor": ReservedProperty(_GROUPS),
    "isolation.level": ReservedProperty("aborted records would be counted", ("read_committed",)),
    "max.in.flight": ReservedProperty(_ORDER, ("5",)),
    "message.max.bytes": ReservedProperty("snapshots and state are split to fit it; see --max-record-bytes"),
    "offset.store.method": ReservedProperty(_POSITIONS, ("broker",)),
    "partition.assignment.strategy": ReservedProperty(_GROUPS),
    "partitioner": ReservedProperty(
        "a key's snapshots must stay in one partition", ("murmur2", "murmur2_random")
    ),
    "queuing.strategy": ReservedProperty(_ORDER, ("fifo",)),
    "retries": ReservedProperty(_ORDER, ("2147483647",)),
    "test.mock.num.brokers": ReservedProperty(
        "each client would get a cluster of its own; try `kreservoir demo`"
    ),
    "topic.blacklist": ReservedProperty("a hidden topic would look deleted; see --topic"),
    "transactional.id": ReservedProperty("each replica needs its own, which starts with --name"),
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
"""Only to suggest from. librdkafka itself says what exists."""

_INERT = {"ssl.endpoint.identification.algorithm"}
_SECRET = re.compile(r"password|secret|passphrase|key\.pem|user\.info|\.token$|\.config$")


def canonical(name: str) -> str:
    """One name for each property, so that a later source overrides an earlier one that used an alias."""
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
    """Those meant for the schema registry, as its client names them."""
    found = {
        name.removeprefix("schema.registry."): value
        for name, value in properties.items()
        if name.startswith(REGISTRY_PREFIXES)
    }
    # Only Java asks where the login comes from. Its SASL_INHERIT means the brokers' own.
    if found.pop("basic.auth.credentials.source", "").upper() == "SASL_INHERIT":
        found["basic.auth.user.info"] = f"{properties.get('sasl.username')}:{properties.get('sasl.password')}"
    return found


def is_secret(name: str) -> bool:
    return bool(_SECRET.search(name))


def reason_reserved(name: str, value: str) -> str | None:
    """Why a user may not set this property to this value, if it would break a guarantee."""
    guard = RESERVED.get(name)
    return guard.reason if guard and value.lower() not in guard.harmless else None


def validate(name: str, value: str, origin: str) -> None:
    """Raise `BadSettings`, beginning with `origin`, unless a user may set this property to this value."""
    if reason := reason_reserved(name, value):
        raise BadSettings(f"{origin}: {name} cannot be set, because {reason}")
    if name in RESERVED or name in AWS or name.startswith(REGISTRY_PREFIXES):
        return
    if name == "sasl.jaas.config":
        raise BadSettings(
            f"{origin}: {name} is read only from a -F file; set sasl.username and sasl.password"
        )
    if name == "security.protocol" and value.upper() not in PROTOCOLS:
        raise BadSettings(f"{origin}: {name} is one of {', '.join(PROTOCOLS)}, not {value!r}")
    complaint = _complaint(name, value)
    if complaint is None:
        return
    if complaint.startswith("No such configuration property"):
        hint = did_you_mean(name, [*_COMMON, *CONSUMER_ONLY, *PRODUCER_ONLY, *AWS])
        raise BadSettings(f"{origin}: {name} is not a librdkafka property{hint}")
    raise BadSettings(f"{origin}: {name}: {'its value is not valid' if is_secret(name) else complaint}")


def validate_together(properties: Mapping[str, str]) -> None:
    """Catch logins that would fail obscurely, or that would silently not happen at all."""
    protocol = properties.get("security.protocol", "plaintext").upper()
    mechanism = properties.get("sasl.mechanism", "")
    if not protocol.startswith("SASL"):
        if mechanism or "sasl.password" in properties:
            raise BadSettings(
                f"there are sasl properties, but security.protocol is {protocol}, so they would go unused; "
                "add -X security.protocol=SASL_SSL, or SASL_PLAINTEXT"
            )
        if protocol == "PLAINTEXT" and any(name.startswith("ssl.") for name in properties.keys() - _INERT):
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


def _complaint(name: str, value: str) -> str | None:
    """librdkafka's verdict. It takes properties in order, so a last, unknown one stops it making a client."""
    stopper = "end.of.trial"
    try:
        Producer({name: value, stopper: ""})
    except KafkaException as error:
        verdict: str = error.args[0].str()
        return None if stopper in verdict else verdict.strip()
    except (TypeError, ValueError):
        return "it cannot be given as text"
    return None
