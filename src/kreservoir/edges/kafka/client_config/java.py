"""Translates a Java client's properties into librdkafka's. A librdkafka property passes through unchanged."""

import logging
import re
from collections.abc import Iterable, Iterator

from kreservoir.core.errors import BadSettings
from kreservoir.edges.kafka.client_config.properties import MSK_IAM, canonical, reason_reserved
from kreservoir.edges.kafka.client_config.properties_file import PropertyEntry, parse_jaas

log = logging.getLogger(__name__)

_RENAMED = {
    "fetch.max.wait.ms": "fetch.wait.max.ms",
    "sasl.oauthbearer.client.credentials.client.id": "sasl.oauthbearer.client.id",
    "sasl.oauthbearer.client.credentials.client.secret": "sasl.oauthbearer.client.secret",
}
_INLINE_PEM = {
    "ssl.truststore.certificates": "ssl.ca.pem",
    "ssl.keystore.certificate.chain": "ssl.certificate.pem",
    "ssl.keystore.key": "ssl.key.pem",
}
_JAAS_OPTIONS = {
    "username": "sasl.username",
    "password": "sasl.password",
    "clientId": "sasl.oauthbearer.client.id",
    "clientSecret": "sasl.oauthbearer.client.secret",
    "scope": "sasl.oauthbearer.scope",
    "oauth.client.id": "sasl.oauthbearer.client.id",
    "oauth.client.secret": "sasl.oauthbearer.client.secret",
    "oauth.scope": "sasl.oauthbearer.scope",
    "oauth.token.endpoint.uri": "sasl.oauthbearer.token.endpoint.url",
    "awsProfileName": "aws.profile",
    "awsRoleArn": "aws.role.arn",
    "awsRoleSessionName": "aws.role.session.name",
}
_MECHANISMS = {
    "PlainLoginModule": ("PLAIN",),
    "ScramLoginModule": ("SCRAM-SHA-256", "SCRAM-SHA-512"),
    "OAuthBearerLoginModule": ("OAUTHBEARER",),
    "IAMLoginModule": (MSK_IAM,),
}
_HANDLERS = {
    "OAuthBearerLoginCallbackHandler": None,
    "JaasClientOauthLoginCallbackHandler": None,
    "IAMClientCallbackHandler": MSK_IAM,
    "IAMOAuthBearerLoginCallbackHandler": MSK_IAM,
}
"""The callback classes that kreservoir replaces, with the SASL mechanism that each one implies."""

_JVM_ONLY = re.compile(
    r"(key|value)\.(de)?serializer|(key|value)\.subject\.name\.strategy|default\.(key|value)\.serde"
    r"|auto\.register\.schemas|use\.latest\.version|specific\.avro\.reader|application\.id|replication\.factor"
    r"|buffer\.memory|max\.(block\.ms|poll\.records|request\.size)|default\.api\.timeout\.ms"
    r"|(send|receive)\.buffer\.bytes|metadata\.max\.idle\.ms|exclude\.internal\.topics|partitioner\..*"
    r"|interceptor\.classes|metrics?\..*|socket\.connection\.setup\.timeout\.max\.ms"
    r"|sasl\.login\.(refresh|retry|connect|read)\..*|ssl\.(protocol|enabled\.protocols)"
)
_PEM_BLOCK = re.compile(r"(-----BEGIN [A-Z ]+-----)([^-]*)(-----END [A-Z ]+-----)")


def translate(entries: Iterable[PropertyEntry], file: str) -> list[PropertyEntry]:
    """Return librdkafka's entries, and warn of ignored ones. Raises `BadSettings` for what needs a JVM."""
    found = {canonical(entry.name): entry._replace(name=canonical(entry.name)) for entry in entries}
    translated = [*_take_login(found), *_take_stores(found, ""), *_take_stores(found, "schema.registry.")]
    ignored = []
    for name, entry in found.items():
        # A file shared with other applications holds their choices, such as a group.id.
        if _JVM_ONLY.fullmatch(name) or reason_reserved(name, entry.value):
            ignored.append(name)
        elif name in _INLINE_PEM:
            translated.append(entry._replace(name=_INLINE_PEM[name], value=_rewrap(entry.value)))
        elif name == "ssl.endpoint.identification.algorithm" and not entry.value:
            log.warning("%s: the brokers' host names will not be verified", entry.origin)
            translated.append(entry._replace(value="none"))
        else:
            translated.append(entry._replace(name=_RENAMED.get(name, name)))
            if name == "sasl.oauthbearer.token.endpoint.url":
                # Java infers the method from this URL. It goes first, so that the file can override it.
                translated.insert(0, entry._replace(name="sasl.oauthbearer.method", value="oidc"))
    if ignored:
        log.warning("%s: ignoring what does not apply to kreservoir: %s", file, ", ".join(ignored))
    return translated


def _take_login(found: dict[str, PropertyEntry]) -> Iterator[PropertyEntry]:
    """Remove the JAAS line and the callback classes from `found`, and yield their translation."""
    if jaas := found.pop("sasl.jaas.config", None):
        module, options = parse_jaas(jaas.value, jaas.origin)
        if module not in _MECHANISMS:
            raise BadSettings(
                f"{jaas.origin}: {module} is not supported; use PLAIN, SCRAM, OAuth or MSK IAM, or mutual TLS"
            )
        allowed = _MECHANISMS[module]
        if len(allowed) == 1:
            found.setdefault("sasl.mechanism", jaas._replace(name="sasl.mechanism", value=allowed[0]))
        if (mechanism := found.get("sasl.mechanism")) and mechanism.value.upper() not in allowed:
            raise BadSettings(f"{mechanism.origin}: with {module}, sasl.mechanism is {' or '.join(allowed)}")
        yield from _jaas_entries(options, jaas.origin)
    for name in ("sasl.login.callback.handler.class", "sasl.client.callback.handler.class"):
        if entry := found.pop(name, None):
            handler = entry.value.rpartition(".")[2]
            if handler not in _HANDLERS:
                raise BadSettings(
                    f"{entry.origin}: {handler} is Java code, which cannot run here; "
                    "for OAuth, use librdkafka's sasl.oauthbearer.* properties"
                )
            if needed := _HANDLERS[handler]:
                found["sasl.mechanism"] = PropertyEntry("sasl.mechanism", needed, entry.origin)


def _jaas_entries(options: dict[str, str], origin: str) -> Iterator[PropertyEntry]:
    extensions = []
    for option, value in options.items():
        if option.startswith("extension_"):
            extensions.append(f"{option.removeprefix('extension_')}={value}")
        elif option in _JAAS_OPTIONS:
            yield PropertyEntry(_JAAS_OPTIONS[option], value, origin)
        elif option not in ("serviceName", "awsDebugCreds", "awsStsRegion", "awsMaxRetries"):
            raise BadSettings(f"{origin}: the JAAS option {option} is not supported")
    if any(_JAAS_OPTIONS.get(option) == "sasl.oauthbearer.client.id" for option in options):
        yield PropertyEntry("sasl.oauthbearer.method", "oidc", origin)
    if extensions:
        yield PropertyEntry("sasl.oauthbearer.extensions", ",".join(extensions), origin)


def _take_stores(found: dict[str, PropertyEntry], prefix: str) -> Iterator[PropertyEntry]:
    """Remove the truststore and the keystore from `found`, and yield their translation."""
    ssl = f"{prefix}ssl"
    kind = _take_store_type(found, f"{ssl}.truststore")
    found.pop(f"{ssl}.truststore.password", None)
    if truststore := found.pop(f"{ssl}.truststore.location", None):
        if kind != "PEM":
            raise BadSettings(
                f"{truststore.origin}: a {kind} truststore cannot be read here. Convert it with "
                f"`keytool -list -rfc -keystore {truststore.value} > ca.pem`, and put "
                f"{ssl}.ca.location=ca.pem in place of the truststore's lines"
            )
        yield truststore._replace(name=f"{ssl}.ca.location")

    kind = _take_store_type(found, f"{ssl}.keystore")
    keystore = found.get(f"{ssl}.keystore.location")
    if keystore and kind == "JKS":
        raise BadSettings(
            f"{keystore.origin}: a JKS keystore cannot be read here. Convert it with `keytool "
            f"-importkeystore -srckeystore {keystore.value} -destkeystore client.p12 -deststoretype PKCS12`, "
            f"and set {ssl}.keystore.type=PKCS12"
        )
    if keystore and kind == "PEM":
        del found[keystore.name]
        yield keystore._replace(name=f"{ssl}.certificate.location")
        yield keystore._replace(name=f"{ssl}.key.location")


def _take_store_type(found: dict[str, PropertyEntry], store: str) -> str:
    if (declared := found.pop(f"{store}.type", None)) and declared.value:
        if declared.value.upper() not in ("PEM", "PKCS12", "JKS"):
            raise BadSettings(
                f"{declared.origin}: {store}.type is PEM, PKCS12 or JKS, not {declared.value!r}"
            )
        return declared.value.upper()
    location = found.get(f"{store}.location")
    suffix = location.value.rpartition(".")[2].lower() if location else ""
    return {"pem": "PEM", "crt": "PEM", "jks": "JKS"}.get(suffix, "PKCS12")


def _rewrap(pem: str) -> str:
    """Restore the line breaks of a PEM value. A properties file drops them, and OpenSSL needs them."""
    return "".join(
        "\n".join([begin, *re.findall(".{1,64}", "".join(body.split())), end, ""])
        for begin, body, end in _PEM_BLOCK.findall(pem)
    )
