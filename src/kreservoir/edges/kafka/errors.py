"""The client's errors, as ours: those that need a person, and those that pass."""

import re

from confluent_kafka import KafkaError

from kreservoir.core.errors import Failure, KreservoirError, TryAgain

_DENIED = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED: "topic",
    KafkaError.GROUP_AUTHORIZATION_FAILED: "group",
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: "transactional id",
    KafkaError.CLUSTER_AUTHORIZATION_FAILED: "cluster",
}

_TOPIC_OPERATIONS = {
    "Create": ("creating",),
    "Delete": ("deleting", "purging"),
    "Write": ("writing", "producing", "committing", "publishing", "tombstoning", "sending"),
    "Read": ("reading", "fetching", "consuming", "restoring", "joining", "subscribing"),
}
"""The ACL operation, by the word that `doing` begins with. Any other word only looks, which is Describe."""

_LOGIN = {
    KafkaError._AUTHENTICATION,
    KafkaError.SASL_AUTHENTICATION_FAILED,
    KafkaError.UNSUPPORTED_SASL_MECHANISM,
    KafkaError.ILLEGAL_SASL_STATE,
}

_OAUTH_REFUSAL = re.compile(r"invalid_(request|client|grant|scope)|unauthorized_client|access_denied")
"""RFC 6749's error codes."""

_OFFSETS_REFUSED = re.compile(r"Failed to commit offsets to transaction .*?: ([\w.-]+)[(\[ ]")

_THROTTLED = re.compile(r"too many (connect|request)|throttl|rate exceeded|rate limit", re.IGNORECASE)
"""Amazon MSK says "Too many connects", under the same error code as for a wrong password."""

_TOO_LARGE = "Raise the topic's max.message.bytes, or lower --max-record-bytes"
_TOO_OLD = "kreservoir needs transactions and compacted topics, as in Apache Kafka 2.5 or later"
_CODEC = "Try -X compression.type=gzip, the one codec of Azure Event Hubs, or -X compression.type=none"
_BY_HAND = "Create the topic yourself, as the cluster's rules allow"

_REMEDIES = {
    KafkaError.MSG_SIZE_TOO_LARGE: _TOO_LARGE,
    KafkaError.RECORD_LIST_TOO_LARGE: _TOO_LARGE,
    KafkaError.POLICY_VIOLATION: f"The cluster's policy forbids it. {_BY_HAND}",
    KafkaError.INVALID_CONFIG: _BY_HAND,
    KafkaError.INVALID_PARTITIONS: _BY_HAND,
    KafkaError.INVALID_REPLICATION_FACTOR: _BY_HAND,
    KafkaError.TOPIC_DELETION_DISABLED: "The brokers need delete.topic.enable=true",
    KafkaError.TOPIC_EXCEPTION: "Use another --name or topic name",
    KafkaError.UNSUPPORTED_VERSION: _TOO_OLD,
    KafkaError.UNSUPPORTED_FOR_MESSAGE_FORMAT: f"{_CODEC}. If neither helps: {_TOO_OLD}",
    KafkaError._UNSUPPORTED_FEATURE: _TOO_OLD,
    KafkaError.UNSUPPORTED_COMPRESSION_TYPE: _CODEC,
    KafkaError.INVALID_SESSION_TIMEOUT: "Set -X session.timeout.ms within the brokers' limits",
    KafkaError.INVALID_TRANSACTION_TIMEOUT: "Set -X transaction.timeout.ms below transaction.max.timeout.ms",
    KafkaError.INVALID_TIMESTAMP: "Check this host's clock, and the topic's message.timestamp.* limits",
    KafkaError.INVALID_RECORD: "Look at the topic's cleanup.policy and any record validation",
    KafkaError.INCONSISTENT_GROUP_PROTOCOL: "Another application uses this group; choose another --name",
    KafkaError.GROUP_MAX_SIZE_REACHED: "Run fewer replicas",
    KafkaError._INVALID_ARG: "Check the Kafka client properties (-X, -F)",
}


def translate(error: KafkaError, doing: str, resource: str | None = None) -> KreservoirError:
    """`Failure` if the same call would fail again until someone acts, and otherwise `TryAgain`.

    `doing` is a phrase such as "reading orders[3]", whose first word tells which ACL operation was needed.
    `resource` is the bare name of the topic, group or transactional id, where the caller knows it.
    """
    code = error.code()
    if code in _DENIED:
        return _missing_acl(_DENIED[code], error, doing, resource)
    if code in _LOGIN and not login_may_pass(error):
        return refused_login(error, doing)
    if code in _LOGIN and login_throttled(error.str()):
        return TryAgain(
            f"{doing} failed: the brokers are limiting the rate of logins ({error.str().strip()})"
        )
    if code in _REMEDIES:
        return Failure(f"{doing} failed: {error.str().strip().rstrip('.')}. {_REMEDIES[code]}.")
    return TryAgain(f"{doing} failed: {error.str()}")


def refused_login(error: KafkaError, doing: str) -> Failure:
    return Failure(
        f"the login was refused while {doing}: {error.str().strip().rstrip('.')}. "
        "Check sasl.mechanism and the credentials."
    )


def login_throttled(message: str) -> bool:
    return bool(_THROTTLED.search(message))


def login_may_pass(error: KafkaError) -> bool:
    """A broker that stops during a login has not refused it, nor has a token endpoint that is down."""
    if login_throttled(error.str()):
        return True
    if "Local: Authentication failure" in error.str():
        # A request that waited on the login says only this. The broker's reason comes as an error of its own.
        return True
    if "Failed to acquire SASL OAUTHBEARER token" in error.str():
        return not _OAUTH_REFUSAL.search(error.str())
    return any(
        sign in error.str() for sign in ("Broker transport failure", "Timed out", "Broker handle destroyed")
    )


def _missing_acl(kind: str, error: KafkaError, doing: str, resource: str | None) -> Failure:
    verb = doing.partition(" ")[0]
    if kind == "topic" and (consumed := _OFFSETS_REFUSED.search(error.str())):
        # A transaction also commits the offsets of what was read, and that takes Read on that topic.
        operation, resource = "Read", consumed[1]
    elif kind == "topic" and doing.startswith("describing the config of"):
        operation = "DescribeConfigs"
    elif kind == "topic":
        operation = next((name for name, verbs in _TOPIC_OPERATIONS.items() if verb in verbs), "Describe")
    elif kind == "group":
        operation = {"deleting": "Delete", "describing": "Describe"}.get(verb, "Read")
    else:
        operation = "Write" if kind == "transactional id" else "IdempotentWrite"
    target = f"the {kind} {resource!r}" if resource and kind != "cluster" else f"the {kind}"
    return Failure(
        f"not authorized while {doing}: the login needs the ACL {operation} on {target} "
        f"({error.str().strip().rstrip('.')}). `kreservoir check` lists what is missing."
    )
