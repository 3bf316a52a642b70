"""A broker that limits how fast the sampler may write."""

import random
import subprocess

import pytest

from tests.e2e.sampler import Sampler, seen
from tests.support.broker import Cluster, java
from tests.support.kafka import Kafka
from tests.support.oracle import Rules
from tests.support.record import Record
from tests.support.waiting import wait_for

KEYS = 8000


@pytest.mark.usefixtures("kafka_jars")
def test_a_round_far_larger_than_the_quota_is_published_whole_and_exact(tmp_path):
    with Cluster(tmp_path) as brokers:
        quota = ["--add-config=producer_byte_rate=262144", "--entity-type=clients", "--entity-name=limited"]
        command = java(
            "org.apache.kafka.tools.ConfigCommand", "--bootstrap-server", brokers.bootstrap, "--alter", *quota
        )
        subprocess.run(command, check=True, capture_output=True)
        kafka, rng = Kafka(brokers.bootstrap), random.Random(0)
        flags = ("-Xclient.id=limited", "--shards=8", "--interval=10s")
        with Sampler(kafka, Rules("s", size=5), [kafka.create_topic()], tmp_path, *flags) as sampler:
            sampler.feed([Record(b"key-%d" % n, rng.randbytes(1000)) for n in range(KEYS)])
            replica = sampler.start()
            wait_for(
                lambda: replica.metric("snapshots_published_total") >= KEYS,
                f"every snapshot (see {replica.log_path})",
                timeout_s=300,
                every_s=1,
            )

            assert list(seen(sampler.audit()).values()) == [1] * KEYS
            assert replica.metric("throttled_seconds_total") > 0
            assert replica.log.count("throttling") == 1
