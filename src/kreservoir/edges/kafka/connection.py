"""Builds each client's configuration, makes the first connection, and explains why a connection fails."""

import logging
import re
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

from kreservoir.core.errors import BadSettings, Failure
from kreservoir.edges.kafka.client_config import msk
from kreservoir.edges.kafka.client_config.properties import MSK_IAM, Role, applies
from kreservoir.edges.kafka.errors import is_login_throttled, is_transient_login_error, refused_login
from kreservoir.edges.monitoring.logs import CLIENT_LOGGER

log = logging.getLogger(__name__)

T = TypeVar("T")

# How long `connect` keeps trying depends on how the brokers fail.
SILENCE_TIMEOUT_S = 15  # They neither answer nor refuse.
REFUSAL_TIMEOUT_S = 5  # All of them refuse. A broker that was started with us may only need a moment.
OUTAGE_TIMEOUT_S = 20  # Only some fail. A dead broker stays listed until its session ends.
THROTTLED_TIMEOUT_S = 90  # They are limiting the rate of logins.

_CAUSES = {
    "Failed to acquire SASL OAUTHBEARER token": "no OAuth token could be obtained to log in with",
    "certificate verify failed": "the broker's certificate is not trusted, has expired, or is for another "
    "host. Set ssl.ca.location to the CA that signed it",
    "certificate required|bad certificate|unknown ca|certificate unknown|certificate expired": "the broker "
    "wants a client certificate that it trusts. Set ssl.certificate.location and ssl.key.location",
    "Failed to resolve": "the host name does not resolve. Check its spelling, and DNS",
    "Connection refused": "the connection was refused. Is a broker running, and is this its port?",
    "unreachable|No route to host": "there is no route to it from here",
    "Invalid response size": "what answers there does not speak Kafka's plain protocol. "
    "Check the port, and whether security.protocol should be SSL or SASL_SSL",
}
"""The likely cause, by a pattern in the client's message. The first pattern that matches is used."""

_DISCONNECT_CAUSES = {
    "plaintext": "the listener may expect TLS or a login",
    "ssl": "the listener may be plaintext, or expect a login or a client certificate",
    "sasl_plaintext": "the listener may expect TLS",
    "sasl_ssl": "the listener may not use TLS, or may expect a client certificate",
}
"""Why a broker may disconnect, by our security.protocol. It does not say which protocol it expected."""


@dataclass(frozen=True, slots=True)
class Connection:
    bootstrap: str
    properties: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """The user's librdkafka properties. Those in `properties.RESERVED` never reach a client."""

    def config(self, role: Role, defaults: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Return a client's configuration. The user's properties override our `defaults`.

        The client passes its log lines to `logging` whenever it is polled.
        """
        # Where brokers limit the rate of logins, quick retries lock everyone out. AWS asks for one second.
        mechanism = self.properties.get("sasl.mechanism")
        backoff_ms = 1000 if mechanism == MSK_IAM else 100
        login_backoff = {"reconnect.backoff.ms": backoff_ms, "reconnect.backoff.max.ms": 5000}
        config = {
            "client.id": "kreservoir",
            "allow.auto.create.topics": False,
            # Load balancers drop idle connections silently.
            "socket.keepalive.enable": True,
            "logger": logging.getLogger(CLIENT_LOGGER),
            "log.thread.name": False,
            **(defaults or {}),
            **(login_backoff if mechanism else {}),
            **{name: value for name, value in self.properties.items() if applies(name, role)},
            "bootstrap.servers": self.bootstrap,
        }
        if config.get("sasl.mechanism") == MSK_IAM:
            config["sasl.mechanism"] = "OAUTHBEARER"
            config["oauth_cb"] = msk.token_source(self.bootstrap, self.properties)
        return config


class _FailureLogger:
    """Collects the admin client's logged failures, so that `connect` reports them once, with their cause.

    librdkafka reports a broker that disconnects only in its log, and never as an error.
    """

    def __init__(self) -> None:
        self.failures: deque[str] = deque(maxlen=50)

    def log(self, level: int, template: str, facility: str, client: str, message: str) -> None:
        if level in (logging.DEBUG, logging.CRITICAL):
            logging.getLogger(CLIENT_LOGGER).log(level, template, facility, client, message)
        elif facility == "FAIL":
            self.failures.append(message)


def connect(connection: Connection) -> AdminClient:
    """Return an admin client as soon as a broker has answered at its advertised address.

    Raises `Failure` with the likely cause within 30 s, or later if logins are throttled. Raises `BadSettings`
    if the client properties are invalid.
    """
    errors: deque[KafkaError] = deque(maxlen=50)
    failure_logger = _FailureLogger()
    # Most requests go to the broker that the last metadata called the controller, even once it is dead.
    refresh = {"topic.metadata.refresh.interval.ms": 10_000}
    config = connection.config("admin", refresh | {"error_cb": errors.append, "logger": failure_logger})
    if connection.properties.get("sasl.mechanism") == MSK_IAM:
        config["oauth_cb"]("")  # The client would swallow the reason for a failure.
    started = time.monotonic()
    admin = create_client(AdminClient, config)
    advertised: list[str] = []
    throttled = False
    while True:
        # The first tries are short, to report a refused login at once. Later ones allow for a slow link.
        timeout = min(0.5 + (time.monotonic() - started) / 2, 4)
        try:
            cluster = admin.list_topics(timeout=timeout)
            advertised = [f"{broker.host}:{broker.port}" for broker in cluster.brokers.values()]
            # That answer may have come from the bootstrap address, but this one comes from an advertised one.
            if cluster.controller_id in cluster.brokers:
                admin.describe_cluster(request_timeout=timeout).result()
            return admin
        except KafkaException:
            admin.poll(0.05)
        for error in errors:
            if error.code() == KafkaError._AUTHENTICATION and not is_transient_login_error(error):
                raise refused_login(error, f"connecting to {connection.bootstrap}")
        causes = [error.str() for error in errors if error.code() != KafkaError._ALL_BROKERS_DOWN]
        causes += failure_logger.failures
        if not throttled and any(map(is_login_throttled, causes)):
            throttled = True
            log.warning("the brokers are limiting the rate of logins, so this waits and tries again")
        brokers = advertised or re.findall(r"(?:\w+://)?([^\s,]+)", connection.bootstrap)
        if time.monotonic() - started > (THROTTLED_TIMEOUT_S if throttled else _timeout_s(causes, brokers)):
            protocol = str(config.get("security.protocol", "plaintext"))
            cause = diagnose(causes, protocol, advertised)
            raise Failure(f"cannot reach Kafka at {connection.bootstrap}: {cause}")


def _timeout_s(causes: Sequence[str], brokers: Sequence[str]) -> int:
    if not causes:
        return SILENCE_TIMEOUT_S
    failed = sum(any(broker in cause for cause in causes) for broker in brokers)
    return OUTAGE_TIMEOUT_S if 0 < failed < len(brokers) else REFUSAL_TIMEOUT_S


def create_client(kind: Callable[[dict[str, Any]], T], config: dict[str, Any]) -> T:
    """Create an admin client or a consumer. Some properties are valid for the one, and not for the other."""
    try:
        return kind(config)
    except KafkaException as exception:
        error = exception.args[0]
        if error.code() != KafkaError._INVALID_ARG:
            raise refused_login(error, "getting a token") from None
        cause = re.sub("^Failed to create [a-z ]+: ", "", error.str())
        raise BadSettings(f"the Kafka client properties (-X, -F) cannot be used: {cause}") from None


def diagnose(messages: Sequence[str], protocol: str, advertised: Sequence[str]) -> str:
    """Explain the client's messages. `advertised` lists the brokers, if the bootstrap server named them."""
    if throttled := next(filter(is_login_throttled, messages), None):
        remedy = "Start fewer clients at once, or use larger brokers"
        return f"the brokers are limiting the rate of logins. {remedy} ({throttled})"
    cause = _cause(messages, protocol.lower())
    # The client may have the addresses without returning them. Its messages then name HOST:PORT/ID.
    advertised = advertised or sorted(set(re.findall(r"([^\s/]+:[0-9]+)/[0-9]+: ", "\n".join(messages))))
    if not advertised:
        return cause
    return (
        f"it answers, but sends clients on to {', '.join(advertised[:3])}, which cannot be reached "
        f"from here. Check the brokers' advertised.listeners. There, {cause}"
    )


def _cause(messages: Sequence[str], protocol: str) -> str:
    for pattern, cause in _CAUSES.items():
        for message in messages:
            if re.search(pattern, message):
                return f"{cause} ({message})"
    for message in messages:
        if re.search("Disconnected|handshake failed|reset by peer", message):
            guess = f"security.protocol is {protocol.upper()}, and {_DISCONNECT_CAUSES[protocol]}"
            return f"the broker hung up. {guess} ({message})"
    detail = f" ({messages[-1]})" if messages else ""
    return f"nothing answered. A firewall may be in the way, or this may not be Kafka's port{detail}"
