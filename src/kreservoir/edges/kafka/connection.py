"""How to reach a cluster, and the client configuration that follows from it."""

import logging
import re
import time
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

from kreservoir.core.errors import BadSettings, Failure
from kreservoir.edges.kafka.client_config import msk
from kreservoir.edges.kafka.client_config.properties import MSK_IAM, Role, applies
from kreservoir.edges.kafka.errors import is_login_throttled, is_transient_login_error, refused_login
from kreservoir.edges.monitoring.logs import CLIENT_LOGGER

log = logging.getLogger(__name__)

SILENCE_SECONDS = 15
"""How long to wait for brokers that neither answer nor refuse."""
REFUSAL_SECONDS = 5
"""How long to keep trying brokers that refuse: one that was started with us may only need a moment."""
OUTAGE_SECONDS = 20
"""How long to keep trying when only some brokers fail: a dead one stays listed until its session ends."""
THROTTLED_SECONDS = 90
"""How long to keep trying brokers that have more logins than they will take."""

_CAUSES = {
    "Failed to acquire SASL OAUTHBEARER token": "no token could be had to log in with",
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
"""By a pattern in the client's message, the most telling first."""

_HUNG_UP = {
    "plaintext": "the listener may expect TLS or a login",
    "ssl": "the listener may be plaintext, or expect a login or a client certificate",
    "sasl_plaintext": "the listener may expect TLS",
    "sasl_ssl": "the listener may not use TLS, or may expect a client certificate",
}
"""A broker hangs up on a client that speaks another protocol, and does not say which it wanted."""


@dataclass(frozen=True, slots=True)
class Connection:
    bootstrap: str
    properties: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """The user's librdkafka properties. Those that our guarantees rest on are never passed on."""

    def config(self, role: Role, defaults: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """A client's configuration: our `defaults`, under those of the user's properties that apply to it.

        The client's logs go to `logging`, whenever it is polled.
        """
        config = {
            "client.id": "kreservoir",
            "allow.auto.create.topics": False,
            # Load balancers drop idle connections without a word.
            "socket.keepalive.enable": True,
            "logger": logging.getLogger(CLIENT_LOGGER),
            "log.thread.name": False,
            **(defaults or {}),
            **self._login_backoff(),
            **{name: value for name, value in self.properties.items() if applies(name, role)},
            "bootstrap.servers": self.bootstrap,
        }
        if config.get("sasl.mechanism") == MSK_IAM:
            config["sasl.mechanism"] = "OAUTHBEARER"
            config["oauth_cb"] = msk.token_source(self.bootstrap, self.properties)
        return config

    def _login_backoff(self) -> dict[str, int]:
        """Where logins are rationed, clients that retry quickly keep each other out."""
        mechanism = self.properties.get("sasl.mechanism")
        first_ms = 1000 if mechanism == MSK_IAM else 100  # AWS asks for a second.
        return {"reconnect.backoff.ms": first_ms, "reconnect.backoff.max.ms": 5000} if mechanism else {}


class _Complaints:
    """The admin client's logger. It keeps failures, so that they are told once and with their cause.

    A broker that hangs up is reported only here, never as an error.
    """

    def __init__(self) -> None:
        self.failures: deque[str] = deque(maxlen=50)

    def log(self, level: int, template: str, facility: str, client: str, message: str) -> None:
        if level in (logging.DEBUG, logging.CRITICAL):
            logging.getLogger(CLIENT_LOGGER).log(level, template, facility, client, message)
        elif facility == "FAIL":
            self.failures.append(message)


def connect(connection: Connection) -> AdminClient:
    """An admin client, as soon as a broker has answered at the address that it advertises.

    Raises `Failure` within 30 s (unless logins are throttled), naming the likely cause, or `BadSettings` if
    no client can be made.
    """
    errors: deque[KafkaError] = deque(maxlen=50)
    heard = _Complaints()
    # Most requests go to the broker that the last metadata called the controller, even once it is dead.
    refresh = {"topic.metadata.refresh.interval.ms": 10_000}
    config = connection.config("admin", refresh | {"error_cb": errors.append, "logger": heard})
    if connection.properties.get("sasl.mechanism") == MSK_IAM:
        config["oauth_cb"]("")  # The client would swallow the reason for a failure.
    started = time.monotonic()
    admin = _admin(config)
    advertised: list[str] = []
    throttled = False
    while True:
        # Short tries at first, to report a refused login at once; longer ones later, for a slow link.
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
        causes = [it.str() for it in errors if it.code() != KafkaError._ALL_BROKERS_DOWN] + [*heard.failures]
        if not throttled and any(map(is_login_throttled, causes)):
            throttled = True
            log.warning("the brokers are limiting the rate of logins, so this waits and tries again")
        brokers = advertised or re.findall(r"(?:\w+://)?([^\s,]+)", connection.bootstrap)
        patience_s = THROTTLED_SECONDS if throttled else _patience_s(causes, brokers)
        if time.monotonic() - started > patience_s:
            protocol = str(config.get("security.protocol", "plaintext"))
            cause = diagnose(causes, protocol, advertised)
            raise Failure(f"cannot reach Kafka at {connection.bootstrap}: {cause}")


def _patience_s(causes: Sequence[str], brokers: Sequence[str]) -> int:
    if not causes:
        return SILENCE_SECONDS
    failed = sum(any(broker in cause for cause in causes) for broker in brokers)
    return OUTAGE_SECONDS if 0 < failed < len(brokers) else REFUSAL_SECONDS


def _admin(config: dict[str, Any]) -> AdminClient:
    try:
        return AdminClient(config)
    except KafkaException as exception:
        error = exception.args[0]
        if error.code() != KafkaError._INVALID_ARG:
            raise refused_login(error, "getting a token") from None
        cause = error.str().removeprefix("Failed to create admin client: ")
        raise BadSettings(f"the Kafka client properties (-X, -F) cannot be used: {cause}") from None


def diagnose(messages: Sequence[str], protocol: str, advertised: Sequence[str]) -> str:
    """`advertised` holds the brokers' own addresses, if the bootstrap address got as far as giving them."""
    if throttled := next(filter(is_login_throttled, messages), None):
        return (
            "the brokers are limiting the rate of logins. Start fewer clients at once, "
            f"or use larger brokers ({throttled})"
        )
    cause = _cause(messages, protocol.lower())
    # The client may move on before it passes the addresses to us. It calls a broker HOST:PORT/ID only then.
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
            guess = f"security.protocol is {protocol.upper()}, and {_HUNG_UP[protocol]}"
            return f"the broker hung up. {guess} ({message})"
    detail = f" ({messages[-1]})" if messages else ""
    return f"nothing answered. A firewall may be in the way, or this may not be Kafka's port{detail}"
