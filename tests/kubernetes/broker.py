"""Kafka in a pod, and traffic for it. Pods log in at its address; the tests come through a forwarded port."""

import random
import threading
from contextlib import contextmanager

from tests.e2e.sampler import as_json
from tests.kubernetes.namespace import image
from tests.support.broker import base_properties, free_port
from tests.support.kafka import Kafka, unique
from tests.support.record import Record

LOGIN = {"mechanism": "PLAIN", "username": "sampler", "secretName": "login"}
TENANTS = [b"tenant-%d" % number for number in range(8)]


@contextmanager
def broker(namespace):
    """Gives a client, and the brokers for a pod. By address, so that the cluster needs no DNS."""
    port, password = free_port(), unique("password")
    namespace.create("Secret", LOGIN["secretName"], stringData={"password": password})
    properties = base_properties() | {
        "node.id": 1,
        "controller.quorum.voters": "1@127.0.0.1:9093",
        "listeners": f"PODS://:9092,CONTROLLER://127.0.0.1:9093,TESTS://127.0.0.1:{port}",
        "advertised.listeners": f"PODS://$(ADDRESS):9092,TESTS://127.0.0.1:{port}",
        "listener.security.protocol.map": "PODS:SASL_PLAINTEXT,CONTROLLER:PLAINTEXT,TESTS:PLAINTEXT",
        "inter.broker.listener.name": "TESTS",
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.pods.plain.sasl.jaas.config": (
            f'org.apache.kafka.common.security.plain.PlainLoginModule required user_sampler="{password}";'
        ),
        # The audit reads every snapshot that there ever was.
        "log.cleaner.backoff.ms": 86_400_000,
    }
    variables = [{"name": "ADDRESS", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}]
    variables += [
        {"name": f"KAFKA_{k.replace('.', '_').upper()}", "value": str(v)} for k, v in properties.items()
    ]
    container = {
        "image": image("KAFKA_IMAGE", "apache/kafka:4.1.0"),
        "env": variables,
        "startupProbe": {"tcpSocket": {"port": 9092}, "periodSeconds": 2, "failureThreshold": 200},
        "resources": {"requests": {"cpu": "250m"}},
    }
    address = namespace.start("kafka", container, user=1000)
    with namespace.forward("pod/kafka", port, port) as bootstrap:
        yield Kafka(bootstrap, {"log_level": 0}), f"{address}:9092"


class Traffic:
    """Forty orders a second, each with an address to redact."""

    def __init__(self, kafka, topic):
        self._kafka, self._topic = kafka, topic
        self._turn, self._done = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._flow)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self._thread.join()

    @contextmanager
    def paused(self):
        assert self._thread.is_alive(), "the traffic has stopped"
        with self._turn:
            yield

    def _flow(self):
        rng, producer = random.Random(0), self._kafka.producer()
        while not self._done.wait(0.5):
            records = [
                Record(
                    tenant, as_json(total=rng.randint(1, 500), email=f"{rng.randrange(10**6)}@example.com")
                )
                for tenant in rng.choices(TENANTS, range(1, len(TENANTS) + 1), k=20)
            ]
            with self._turn:
                self._kafka.produce(self._topic, records, producer)
