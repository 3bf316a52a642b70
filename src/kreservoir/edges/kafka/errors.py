"""The client's errors, as ours: those that need a person, and those that pass."""

import re
import time
from collections.abc import Callable
from enum import Enum
from typing import TypeVar

from confluent_kafka import KafkaError

from kreservoir.core.errors import Failure, KreservoirError, TryAgain

_DENIED = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED: "topic",
    KafkaError.GROUP_AUTHORIZATION_FAILED: "group",
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: "transactional id",
    KafkaError.CLUSTER_AUTHORIZATION_FAILED: "cluster",
}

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

T = TypeVar("T")

RETRY_TIMEOUT_S = 25.0
"""Longer than a dead replica's transaction stays open."""


class Operation(Enum):
    """What we asked of the brokers: the words for it in a message, and the ACL operation that it needs."""

    DESCRIBE = "describing", "Describe"
    LIST_OFFSETS = "finding offsets of", "Describe"
    DESCRIBE_CONFIG = "describing the config of", "DescribeConfigs"
    ALTER_CONFIG = "configuring", "AlterConfigs"
    CREATE = "creating", "Create"
    DELETE = "deleting", "Delete"
    DELETE_RECORDS = "deleting old records from", "Delete"
    READ = "reading", "Read"
    JOIN_GROUP = "joining", "Read"
    WRITE = "writing to", "Write"
    INIT_TRANSACTIONS = "starting transactions as", "Write"

    def __init__(self, words: str, acl: str) -> None:
        self.words, self.acl = words, acl


def translate(
    error: KafkaError, operation: Operation, target: str, resource: str | None = None
) -> KreservoirError:
    """Return `Failure` if the same call would fail again until someone acts, and otherwise `TryAgain`.

    `resource` is the name that a missing ACL must have, if that is not `target`. It is empty if unknown.
    """
    doing = f"{operation.words} {target}"
    code = error.code()
    if code in _DENIED:
        return _missing_acl(error, operation, doing, target if resource is None else resource)
    if code in _LOGIN and not is_transient_login_error(error):
        return refused_login(error, doing)
    if code in _LOGIN and is_login_throttled(error.str()):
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


def is_login_throttled(message: str) -> bool:
    return bool(_THROTTLED.search(message))


def is_transient_login_error(error: KafkaError) -> bool:
    """A broker that stops during a login has not refused it, nor has a token endpoint that is down."""
    if is_login_throttled(error.str()):
        return True
    if "Local: Authentication failure" in error.str():
        # A request that waited on the login says only this. The broker's reason comes as an error of its own.
        return True
    if "Failed to acquire SASL OAUTHBEARER token" in error.str():
        return not _OAUTH_REFUSAL.search(error.str())
    return any(
        sign in error.str() for sign in ("Broker transport failure", "Timed out", "Broker handle destroyed")
    )


def _missing_acl(error: KafkaError, operation: Operation, doing: str, resource: str) -> Failure:
    kind, acl = _DENIED[error.code()], operation.acl
    # A transaction also commits the consumed offsets, which needs Read on their topic and on the group.
    if kind == "topic" and (consumed := _OFFSETS_REFUSED.search(error.str())):
        acl, resource = "Read", consumed[1]
    elif kind == "group" and operation is Operation.WRITE:
        acl = "Read"
    elif kind in ("transactional id", "cluster"):
        acl = "IdempotentWrite" if kind == "cluster" else "Write"
    target = f"the {kind} {resource!r}" if resource and kind != "cluster" else f"the {kind}"
    return Failure(
        f"not authorized while {doing}: the login needs the ACL {acl} on {target} "
        f"({error.str().strip().rstrip('.')}). `kreservoir check` lists what is missing."
    )


def with_retries(attempt: Callable[[], T], timeout_s: float | None = None) -> T:
    """Try again for a while: brokers take a moment to learn of a new topic, or to elect a leader."""
    deadline = time.monotonic() + (timeout_s or RETRY_TIMEOUT_S)
    while True:
        try:
            return attempt()
        except TryAgain:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)
