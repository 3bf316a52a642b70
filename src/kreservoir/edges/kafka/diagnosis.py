"""Why a cluster could not be reached, judged from what librdkafka said while trying."""

import re
from collections.abc import Sequence

from kreservoir.edges.kafka.errors import login_throttled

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


def diagnose(messages: Sequence[str], protocol: str, advertised: Sequence[str]) -> str:
    """`advertised` holds the brokers' own addresses, if the bootstrap address got as far as giving them."""
    if throttled := next(filter(login_throttled, messages), None):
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
