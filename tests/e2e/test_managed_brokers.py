"""Habits of brokers as cloud services run them, on Kafka 3.7 with the plugins in tests/support/plugins."""

import random
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.e2e.sampler import Sampler, orders, seen
from tests.support.broker import QUICK_JVM, Cluster, jars
from tests.support.kafka import Kafka, unique
from tests.support.oracle import Rules
from tests.support.record import Record
from tests.support.waiting import wait_for

VERSION = "3.7.2"
PLUGINS = Path(__file__).parents[1] / "support/plugins"


def build_plugins(directory):
    jar, classes, manifest = directory / "plugins.jar", directory / "classes", directory / "manifest"
    manifest.write_text("Premain-Class: RationedLogins\n")
    subprocess.run(["javac", "-cp", f"{jars(VERSION)}/*", "-d", classes, *PLUGINS.glob("*.java")], check=True)
    subprocess.run(["jar", "cfm", jar, manifest, "-C", classes, "."], check=True)
    return jar


@pytest.fixture(scope="module")
def brokers(kafka_jars, tmp_path_factory):
    if not shutil.which("javac"):
        pytest.skip("the broker's plugins need a Java compiler")
    directory = tmp_path_factory.mktemp("managed")
    login = 'org.apache.kafka.common.security.plain.PlainLoginModule required user_me="secret";'
    properties = {
        "listener.name.login.sasl.enabled.mechanisms": "PLAIN",
        "listener.name.login.plain.sasl.jaas.config": login,
        "remote.log.storage.system.enable": "true",
        "remote.log.storage.manager.class.name": "SlowTier",
        "remote.log.metadata.manager.listener.name": "PLAINTEXT",
        "remote.log.manager.task.interval.ms": 500,
        "rlmm.config.remote.log.metadata.topic.replication.factor": 1,
        "rlmm.config.remote.log.metadata.topic.num.partitions": 1,
        "log.retention.check.interval.ms": 500,
        "log.initial.task.delay.ms": 500,
    }
    logger = f"-Dlog4j.configuration=file:{PLUGINS}/log4j.properties"
    jvm = [*QUICK_JVM, logger, f"-javaagent:{build_plugins(directory)}"]
    listeners = {"LOGIN": "SASL_PLAINTEXT"}
    with Cluster(directory, properties=properties, listeners=listeners, jvm=jvm, version=VERSION) as cluster:
        yield cluster


def test_throttled_logins_are_waited_out_and_the_credentials_are_not_blamed(brokers, tmp_path):
    kafka = Kafka(brokers.bootstrap)
    with Sampler(kafka, Rules(unique("s"), size=5), [kafka.create_topic()], tmp_path) as sampler:
        sampler.feed(orders(500))
        login = "security.protocol=SASL_PLAINTEXT sasl.mechanism=PLAIN sasl.username=me sasl.password=secret"
        log = sampler.run_to_end("-b", brokers.address("LOGIN"), *(f"-X{it}" for it in login.split())).stderr

        assert sum(seen(sampler.audit()).values()) == 500
    assert "limiting the rate of logins" in log
    assert "credentials" not in log


def test_input_in_slow_tiered_storage_is_read(brokers, tmp_path):
    kafka, rng = Kafka(brokers.bootstrap), random.Random(0)
    tiered = {"remote.storage.enable": "true", "segment.bytes": 100_000}
    topic = kafka.create_topic(partitions=1, config=tiered)
    for _ in range(3):
        kafka.produce(topic, [Record(b"k", rng.randbytes(1000)) for _ in range(60)])
    records = kafka.read(topic)
    kafka.configure_topic(topic, {"local.retention.bytes": 1})
    first_segment = brokers.brokers[0].directory / f"data/{topic}-0/{0:020}.log"
    wait_for(lambda: not first_segment.exists(), "the first segment to leave the broker's disk")

    with Sampler(kafka, Rules(unique("s"), size=5), [topic], tmp_path) as sampler:
        log = sampler.run_to_end().stderr
        assert seen(sampler.audit(records)) == {(b"k", None): 180}
    assert "tiered storage" in log
