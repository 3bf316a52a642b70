"""One broker with a listener for each kind of login, and its authorizer on."""

import datetime
import fcntl
import ipaddress
import json
import socket
import tempfile
from contextlib import contextmanager
from pathlib import Path

from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import pkcs12

from tests.support.broker import Cluster
from tests.support.kafka import Kafka
from tests.support.waiting import wait_for

PASSWORD = "s3cret=;#$ ok"
PLAINER_PASSWORD = "s3cret"
"""For SCRAM, since the storage tool that makes its users has no way to quote one, and for the keystore."""

LISTENERS = {
    "TLS": "SSL",
    "MTLS": "SSL",
    "PLAIN": "SASL_PLAINTEXT",
    "SCRAM": "SASL_SSL",
    "OAUTH": "SASL_PLAINTEXT",
    "ASTRAY": "PLAINTEXT",
}
"""ASTRAY advertises a port where nothing listens."""

MODULES = "org.apache.kafka.common.security"


class SecureKafka:
    """`root` may do anything. So may the user `admin`; `limited` may do only what it is allowed."""

    def __init__(self, files):
        self.files = files
        self.addresses = json.loads((files / "addresses.json").read_text())
        self.root = Kafka(self.addresses["PLAINTEXT"])

    @contextmanager
    def allowing(self, acls):
        """Let `limited` do these for a while: (resource type, name, operation), where `name*` is a prefix."""
        admin = self.root.admin
        bindings = [_binding(AclBinding, *acl) for acl in acls]
        anything = (ResourceType.ANY, None, ResourcePatternType.ANY, None, None)
        everything = AclBindingFilter(*anything, AclOperation.ANY, AclPermissionType.ANY)

        def in_force():
            return set(bindings) & set(admin.describe_acls(everything).result())

        if bindings:
            _finish(admin.create_acls(bindings))
        wait_for(lambda: in_force() == set(bindings), "the ACLs", every_s=0.05)
        yield
        if bindings:
            _finish(admin.delete_acls([_binding(AclBindingFilter, *acl) for acl in acls]))
        wait_for(lambda: not in_force(), "the ACLs to go", every_s=0.05)


def _finish(futures):
    for future in futures.values():
        future.result()


def _binding(make, kind, name, operation):
    return make(
        ResourceType[kind.upper().replace(" ", "_")],
        name.removesuffix("*"),
        ResourcePatternType.PREFIXED if name.endswith("*") else ResourcePatternType.LITERAL,
        "User:limited",
        "*",
        AclOperation[operation.upper().replace("CONFIGS", "_CONFIGS")],
        AclPermissionType.ALLOW,
    )


@contextmanager
def closed_port():
    """One that refuses connections, and that nothing else can take meanwhile."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@contextmanager
def secure_kafka(meeting_place):
    """Processes that give the same directory share one broker. The first starts it, and leaves last."""
    link = meeting_place / "secure-kafka"
    with link.with_suffix(".door").open("w") as door, link.with_suffix(".users").open("w") as users:
        fcntl.flock(door, fcntl.LOCK_EX)
        if link.exists():
            fcntl.flock(users, fcntl.LOCK_SH)
            fcntl.flock(door, fcntl.LOCK_UN)
            yield SecureKafka(link.resolve())
            return
        with tempfile.TemporaryDirectory(dir=meeting_place) as directory, _broker(Path(directory)):
            link.symlink_to(directory)
            fcntl.flock(door, fcntl.LOCK_UN)
            try:
                yield SecureKafka(link.resolve())
            finally:
                fcntl.flock(door, fcntl.LOCK_EX)
                fcntl.flock(users, fcntl.LOCK_EX)
                link.unlink()


@contextmanager
def _broker(directory):
    _write_certificates(directory)
    users = f'user_admin="{PASSWORD}" user_limited="{PASSWORD}"'
    properties = {
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:admin;User:CN=admin",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": directory / "broker.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": directory / "ca.pem",
        "listener.name.mtls.ssl.client.auth": "required",
        "listener.name.plain.sasl.enabled.mechanisms": "PLAIN",
        "listener.name.plain.plain.sasl.jaas.config": f"{MODULES}.plain.PlainLoginModule required {users};",
        "listener.name.scram.sasl.enabled.mechanisms": "SCRAM-SHA-256,SCRAM-SHA-512",
        "listener.name.oauth.sasl.enabled.mechanisms": "OAUTHBEARER",
        # With no validator configured, the broker takes unsigned tokens.
        "listener.name.oauth.oauthbearer.sasl.jaas.config": f"{MODULES}.oauthbearer.OAuthBearerLoginModule "
        'required unsecuredLoginStringClaim_sub="broker";',
    }
    scram_users = []
    for mechanism in ("SCRAM-SHA-256", "SCRAM-SHA-512"):
        jaas = f"listener.name.scram.{mechanism.lower()}.sasl.jaas.config"
        properties[jaas] = f"{MODULES}.scram.ScramLoginModule required;"
        scram_users += ["--add-scram", f"{mechanism}=[name=admin,password={PLAINER_PASSWORD}]"]
    properties["advertised.listeners"] = advertised = _Later()
    cluster = Cluster(directory, properties=properties, listeners=LISTENERS, format_args=scram_users)
    with closed_port() as nowhere:
        ports = cluster.brokers[0].ports | {"ASTRAY": nowhere}
        advertised.text = ",".join(f"{name}://127.0.0.1:{port}" for name, port in ports.items())
        (directory / "addresses.json").write_text(json.dumps({it: cluster.address(it) for it in ports}))
        with cluster:
            yield


class _Later:
    """A broker setting that depends on the ports, which the cluster picks after it has its settings."""

    text = ""

    def __str__(self):
        return self.text


def _write_certificates(directory):
    """ca.pem; and for broker, admin and stranger (whom the CA did not sign), a key with its certificate."""
    authority, pem = _issue("ca"), serialization.Encoding.PEM
    (directory / "ca.pem").write_bytes(authority[1].public_bytes(pem))
    for name, issuer in (("broker", authority), ("admin", authority), ("stranger", None)):
        key, certificate = _issue(name, issuer)
        secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        (directory / f"{name}.pem").write_bytes(secret + certificate.public_bytes(pem))
        lock = serialization.BestAvailableEncryption(PLAINER_PASSWORD.encode())
        keystore = pkcs12.serialize_key_and_certificates(name.encode(), key, certificate, None, lock)
        (directory / f"{name}.p12").write_bytes(keystore)


def _issue(name, issuer=None):
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    issuer_key, issuer_name = (issuer[0], issuer[1].subject) if issuer else (key, subject)
    loopback = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    certificate = (
        x509.CertificateBuilder(issuer_name, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - day)
        .not_valid_after(now + day)
        .add_extension(x509.BasicConstraints(ca=issuer is None, path_length=None), critical=True)
        .add_extension(loopback, critical=False)
        .sign(issuer_key, hashes.SHA256())
    )
    return key, certificate
