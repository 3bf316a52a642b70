"""A real broker with what Strimzi would make of the example resources: logins, ACLs and Secrets."""

from contextlib import contextmanager
from typing import NamedTuple

import yaml
from confluent_kafka.admin import AclBinding

from tests.deploy.tools import DEPLOY, call, first
from tests.support.broker import Cluster
from tests.support.kafka import Kafka, unique

USER = first(yaml.safe_load_all((DEPLOY / "examples/strimzi-resources.yaml").read_text()), "KafkaUser")
NAME = USER["metadata"]["name"]


class Strimzi(NamedTuple):
    cluster: Cluster
    """It has the listeners SCRAM and MTLS."""
    kafka: Kafka
    """May do anything."""
    secrets: dict[str, dict[str, str]]
    password: str


@contextmanager
def imitation(directory):
    password = unique("password")
    broker_key, broker_certificate = _identity(directory, "broker")
    user_key, user_certificate = _identity(directory, NAME)
    (directory / "keystore.pem").write_text(broker_key + broker_certificate)
    (directory / "truststore.pem").write_text(user_certificate)
    cluster = Cluster(
        directory / "kafka",
        listeners={"SCRAM": "SASL_SSL", "MTLS": "SSL"},
        format_args=["--add-scram", f"SCRAM-SHA-512=[name={NAME},password={password}]"],
        properties={
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": directory / "keystore.pem",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": directory / "truststore.pem",
            "listener.name.mtls.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": "SCRAM-SHA-512",
            "listener.name.scram.scram-sha-512.sasl.jaas.config": (
                "org.apache.kafka.common.security.scram.ScramLoginModule required;"
            ),
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
        },
    )
    secrets = {
        "my-cluster-cluster-ca-cert": {"ca.crt": broker_certificate},
        # Its ca.crt is the clients' authority, which did not sign the broker.
        NAME: {
            "password": password,
            "ca.crt": user_certificate,
            "user.crt": user_certificate,
            "user.key": user_key,
        },
    }
    with cluster:
        kafka = Kafka(cluster.bootstrap)
        for created in kafka.admin.create_acls([*_acls(NAME), *_acls(f"CN={NAME}")]).values():
            created.result()
        kafka.create_topic("orders")
        yield Strimzi(cluster, kafka, secrets, password)


def _identity(directory, name):
    """A key, and a certificate that is its own authority."""
    key = directory / f"{name}.key"
    new_key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc", "-keyout", key]
    subject = ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
    certificate = call("openssl", "req", "-x509", *new_key, *subject)
    return key.read_text(), certificate


def _acls(principal):
    kinds = {"topic": "topic", "group": "group", "transactionalId": "transactional_id"}
    patterns = {"literal": "literal", "prefix": "prefixed"}
    for acl in USER["spec"]["authorization"]["acls"]:
        resource = acl["resource"]
        where = (kinds[resource["type"]], resource["name"], patterns[resource["patternType"]])
        for operation in acl["operations"]:
            what = operation.replace("Configs", "_configs")
            yield AclBinding(*where, f"User:{principal}", "*", what, "allow")
