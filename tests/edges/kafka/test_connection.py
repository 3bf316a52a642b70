import base64
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from confluent_kafka import KafkaError

from kreservoir.core.errors import BadSettings, Failure, TryAgain
from kreservoir.edges.kafka import connection as connecting
from kreservoir.edges.kafka.connection import Connection, connect, diagnose
from kreservoir.edges.kafka.errors import Operation, translate
from tests.support.broker import Cluster
from tests.support.secure import closed_port

IAM = {"security.protocol": "SASL_SSL", "sasl.mechanism": "AWS_MSK_IAM"}


def test_each_property_goes_only_to_the_clients_it_applies_to():
    given = {"session.timeout.ms": "3000", "transaction.timeout.ms": "4000", "client.rack": "a"}
    connection = Connection("k:1", given)
    assert {
        role: given.keys() & connection.config(role).keys() for role in ("admin", "consumer", "producer")
    } == {
        "admin": {"client.rack"},
        "consumer": {"client.rack", "session.timeout.ms"},
        "producer": {"client.rack", "transaction.timeout.ms"},
    }


def test_a_user_overrides_our_tuning_but_never_our_guarantees():
    theirs = {"session.timeout.ms": 3000, "group.id": "theirs", "isolation.level": "read_uncommitted"}
    config = Connection("k:1", theirs).config("consumer", {"session.timeout.ms": 10_000, "group.id": "ours"})
    assert (config["session.timeout.ms"], config["group.id"]) == (3000, "ours")
    assert "isolation.level" not in config


def test_it_connects_to_a_real_broker(kafka):
    assert connect(Connection(kafka.bootstrap)).list_topics(timeout=60).brokers


@pytest.mark.slow
def test_a_closed_port_is_named():
    with closed_port() as port, pytest.raises(Failure, match=f"127.0.0.1:{port}: the connection was refused"):
        connect(Connection(f"127.0.0.1:{port}"))


@pytest.mark.slow
def test_brokers_that_all_refuse_are_not_waited_for(monkeypatch):
    monkeypatch.setattr(connecting, "OUTAGE_TIMEOUT_S", 3600)
    with closed_port() as one, closed_port() as other, pytest.raises(Failure, match="was refused"):
        connect(Connection(f"127.0.0.1:{one}, PLAINTEXT://127.0.0.1:{other}"))


@pytest.mark.usefixtures("kafka_jars")
def test_it_connects_while_a_dead_broker_is_still_listed(tmp_path, monkeypatch):
    """The metadata names any of the three as the controller, so a third of first tries go to the dead one."""
    monkeypatch.setattr(connecting, "REFUSAL_TIMEOUT_S", 0)
    monkeypatch.setattr(connecting, "OUTAGE_TIMEOUT_S", 120)
    with Cluster(tmp_path, brokers=3) as cluster, ThreadPoolExecutor(24) as pool:
        cluster.brokers[2].kill()
        assert all(admin is not None for admin in pool.map(connect, [Connection(cluster.bootstrap)] * 24))


def test_a_missing_certificate_file_is_a_wrong_setting(tmp_path):
    tls = {"security.protocol": "SSL", "ssl.ca.location": str(tmp_path / "absent.pem")}
    with pytest.raises(BadSettings, match=r"ssl\.ca\.location"):
        connect(Connection("127.0.0.1:1", tls))


@pytest.mark.parametrize(
    ("messages", "cause"),
    [
        (["k:1/bootstrap: Failed to resolve 'k:1': Name or service not known"], "does not resolve"),
        (["k:1/bootstrap: Connection setup timed out in state CONNECT"], "firewall"),
        ([], "firewall"),
        (["ssl://inner:9093/2: Failed to resolve 'inner:9093'"], "sends clients on to inner:9093, which"),
    ],
)
def test_causes_that_loopback_cannot_show(messages, cause):
    assert cause in diagnose(messages, "plaintext", [])


@pytest.fixture
def fake_aws(monkeypatch, tmp_path):
    """With every other source of credentials shut off, so that the signer asks no service for them."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ROLE_SESSION_NAME", "test")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "FAKEKEY")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "fake")


@pytest.mark.usefixtures("fake_aws")
def test_msk_iam_signs_a_token_for_the_brokers_region_that_expires_in_seconds():
    config = Connection("b-1.c.abc.c2.kafka.eu-west-1.amazonaws.com:9098", IAM).config("consumer")
    token, expiry = config["oauth_cb"]("")
    assert config["sasl.mechanism"] == "OAUTHBEARER"
    assert b"X-Amz-Credential=FAKEKEY" in (url := base64.urlsafe_b64decode(token + "=="))
    assert url.startswith(b"https://kafka.eu-west-1.amazonaws.com/")
    assert expiry - time.time() == pytest.approx(900, abs=300)


@pytest.mark.usefixtures("fake_aws")
def test_msk_iam_asks_for_a_region_that_it_cannot_tell():
    with pytest.raises(BadSettings, match=r"aws\.region"):
        Connection("127.0.0.1:1", IAM).config("admin")
    assert "aws.region" not in Connection("127.0.0.1:1", IAM | {"aws.region": "us-east-2"}).config("admin")


@pytest.mark.usefixtures("fake_aws")
@pytest.mark.parametrize(
    ("given", "cause"), [({}, "found no AWS credentials"), ({"aws.profile": "absent"}, "profile .absent.")]
)
def test_msk_iam_says_why_it_has_no_token(monkeypatch, given, cause):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    with closed_port() as port, pytest.raises(Failure, match=cause):
        connect(Connection(f"127.0.0.1:{port}", IAM | {"aws.region": "eu-west-1"} | given))


@pytest.mark.parametrize(
    ("code", "operation", "remedy"),
    [
        ("TOPIC_AUTHORIZATION_FAILED", Operation.READ, "Read on the topic 'r'"),
        ("TOPIC_AUTHORIZATION_FAILED", Operation.CREATE, "Create on the topic 'r'"),
        ("TOPIC_AUTHORIZATION_FAILED", Operation.DELETE_RECORDS, "Delete on the topic 'r'"),
        ("TOPIC_AUTHORIZATION_FAILED", Operation.LIST_OFFSETS, "Describe on the topic 'r'"),
        ("TOPIC_AUTHORIZATION_FAILED", Operation.DESCRIBE_CONFIG, "DescribeConfigs on the topic 'r'"),
        ("GROUP_AUTHORIZATION_FAILED", Operation.JOIN_GROUP, "Read on the group 'r'"),
        ("GROUP_AUTHORIZATION_FAILED", Operation.WRITE, "Read on the group 'r'"),
        ("GROUP_AUTHORIZATION_FAILED", Operation.DELETE, "Delete on the group 'r'"),
        ("TRANSACTIONAL_ID_AUTHORIZATION_FAILED", Operation.WRITE, "Write on the transactional id 'r'"),
        ("CLUSTER_AUTHORIZATION_FAILED", Operation.WRITE, "IdempotentWrite on the cluster"),
        ("SASL_AUTHENTICATION_FAILED", Operation.READ, "login was refused"),
        ("MSG_SIZE_TOO_LARGE", Operation.WRITE, "max.message.bytes"),
        ("POLICY_VIOLATION", Operation.CREATE, "policy"),
        ("_UNSUPPORTED_FEATURE", Operation.INIT_TRANSACTIONS, "Apache Kafka 2.5"),
    ],
)
def test_an_error_that_needs_a_person_says_what_to_do(code, operation, remedy):
    error = translate(KafkaError(getattr(KafkaError, code)), operation, "r[3]", "r")
    assert isinstance(error, Failure)
    assert f"{operation.words} r[3]" in str(error)
    assert remedy in str(error)


def test_offsets_that_a_transaction_may_not_commit_call_for_read_on_their_topic():
    said = (
        "Failed to commit offsets to transaction on broker ssl://k:1/0: in.put((null))[0](Broker: Topic...)"
    )
    error = translate(KafkaError(KafkaError.TOPIC_AUTHORIZATION_FAILED, said), Operation.WRITE, "out")
    assert "Read on the topic 'in.put'" in str(error)


@pytest.mark.parametrize(
    "error",
    [
        KafkaError(KafkaError._TIMED_OUT),
        KafkaError(KafkaError.NOT_LEADER_FOR_PARTITION),
        KafkaError(
            KafkaError._AUTHENTICATION,
            "Failed to acquire SASL OAUTHBEARER token: Could not connect to server",
        ),
        KafkaError(
            KafkaError._AUTHENTICATION,
            "SASL PLAIN mechanism handshake failed: Local: Broker transport failure",
        ),
    ],
)
def test_a_transient_error_is_tried_again(error):
    assert isinstance(translate(error, Operation.READ, "r"), TryAgain)
