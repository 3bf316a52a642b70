"""Translates librdkafka's errors into `Failure`, which needs an operator, or the transient `TryAgain`."""

import re
import time
from collections.abc import Callable
from enum import Enum
from typing import TypeVar

from confluent_kafka import KafkaError

from kreservoir.core.errors import Failure, KreservoirError, TopicFailure, TryAgain

_DENIED_RESOURCE_TYPES = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED: "topic",
    KafkaError.GROUP_AUTHORIZATION_FAILED: "group",
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: "transactional id",
    KafkaError.CLUSTER_AUTHORIZATION_FAILED: "cluster",
}

_LOGIN_ERRORS = {
    KafkaError._AUTHENTICATION,
    KafkaError.SASL_AUTHENTICATION_FAILED,
    KafkaError.UNSUPPORTED_SASL_MECHANISM,
    KafkaError.ILLEGAL_SASL_STATE,
}

_OAUTH_REFUSAL = re.compile(r"invalid_(request|client|grant|scope)|unauthorized_client|access_denied")
"""The error codes with which an OAuth server refuses a client (RFC 6749)."""

_OFFSETS_REFUSED = re.compile(r"Failed to commit offsets to transaction .*?: ([\w.-]+)[(\[ ]")

_THROTTLED = re.compile(r"too many (connect|request)|throttl|rate exceeded|rate limit", re.IGNORECASE)
"""Amazon MSK says "Too many connects", under the same error code as for a wrong password."""

_TOO_LARGE = "Raise the topic's max.message.bytes, or lower --max-record-bytes"
_TOO_OLD = "kreservoir needs transactions and compacted topics, as in Apache Kafka 2.5 or later"
_CODEC = "Try -X compression.type=gzip, the one codec of Azure Event Hubs, or -X compression.type=none"
_CREATE_IT = "Create the topic yourself, as the cluster's rules allow"

_REMEDIES = {
    KafkaError.MSG_SIZE_TOO_LARGE: _TOO_LARGE,
    KafkaError.RECORD_LIST_TOO_LARGE: _TOO_LARGE,
    KafkaError.POLICY_VIOLATION: f"The cluster's policy forbids it. {_CREATE_IT}",
    KafkaError.INVALID_CONFIG: _CREATE_IT,
    KafkaError.INVALID_PARTITIONS: _CREATE_IT,
    KafkaError.INVALID_REPLICATION_FACTOR: _CREATE_IT,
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
"""Retries must last longer than a dead replica's transaction stays open."""


class Operation(Enum):
    """A kind of request, with the words for it in an error message and the ACL operation that it needs."""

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
        self.words = words
        self.acl = acl


def translate(
    error: KafkaError, operation: Operation, target: str, resource: str | None = None
) -> KreservoirError:
    """Return `Failure` if the same call would fail again until someone acts, and otherwise `TryAgain`.

    A missing ACL is reported on `resource`, which defaults to `target`. Pass "" if its name is unknown.
    """
    code = error.code()
    action = f"{operation.words} {target}"
    if code in _DENIED_RESOURCE_TYPES:
        return _missing_acl(error, operation, action, target if resource is None else resource)
    if code in _LOGIN_ERRORS and not is_transient_login_error(error):
        return refused_login(error, action)
    if code in _LOGIN_ERRORS and is_login_throttled(error.str()):
        return TryAgain(f"{action} failed: the brokers are limiting the rate of logins ({text_of(error)})")
    if code in _REMEDIES:
        message = f"{action} failed: {text_of(error)}. {_REMEDIES[code]}."
        return (
            TopicFailure(resource, message) if resource and operation is Operation.READ else Failure(message)
        )
    return TryAgain(f"{action} failed: {error.str()}")


def text_of(error: KafkaError) -> str:
    return error.str().strip().rstrip(".")


def refused_login(error: KafkaError, action: str) -> Failure:
    remedy = "Check sasl.mechanism and the credentials."
    return Failure(f"the login was refused while {action}: {text_of(error)}. {remedy}")


def is_login_throttled(message: str) -> bool:
    return bool(_THROTTLED.search(message))


def is_transient_login_error(error: KafkaError) -> bool:
    """Return whether a login was only throttled, or met a broker or token endpoint that was unavailable."""
    message = error.str()
    # A request that was waiting for the login gets only this text. The reason comes as a separate error.
    if is_login_throttled(message) or "Local: Authentication failure" in message:
        return True
    if "Failed to acquire SASL OAUTHBEARER token" in message:
        return not _OAUTH_REFUSAL.search(message)
    return bool(re.search("Broker transport failure|Timed out|Broker handle destroyed", message))


def _missing_acl(error: KafkaError, operation: Operation, action: str, resource: str) -> Failure:
    kind = _DENIED_RESOURCE_TYPES[error.code()]
    acl = operation.acl
    # A transaction also commits the consumed offsets, which needs Read on their topic and on the group.
    if kind == "topic" and (consumed := _OFFSETS_REFUSED.search(error.str())):
        acl, resource = "Read", consumed[1]
    elif kind == "group" and operation is Operation.WRITE:
        acl = "Read"
    elif kind in ("transactional id", "cluster"):
        acl = "IdempotentWrite" if kind == "cluster" else "Write"
    target = f"the {kind} {resource!r}" if resource and kind != "cluster" else f"the {kind}"
    message = (
        f"not authorized while {action}: the principal needs the ACL {acl} on {target} "
        f"({text_of(error)}). `kreservoir check` lists what is missing."
    )
    return TopicFailure(resource, message) if kind == "topic" else Failure(message)


def with_retries(attempt: Callable[[], T], timeout_s: float | None = None) -> T:
    """Repeat `attempt` while it raises `TryAgain`. Brokers need a moment for a new topic or a new leader."""
    deadline = time.monotonic() + (RETRY_TIMEOUT_S if timeout_s is None else timeout_s)
    while True:
        try:
            return attempt()
        except TryAgain:
            if time.monotonic() >= deadline:
                raise
            time.sleep(0.05)
