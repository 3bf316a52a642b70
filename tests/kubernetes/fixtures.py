"""A namespace with Kafka and traffic in it. Each test module gets its own."""

import pytest

from tests.kubernetes.broker import LOGIN, Traffic, broker
from tests.kubernetes.namespace import Namespace, image
from tests.kubernetes.release import image_values


@pytest.fixture(scope="module")
def namespace():
    with Namespace() as namespace:
        yield namespace


@pytest.fixture(autouse=True)
def _report(namespace, request):
    failed = request.session.testsfailed
    yield
    if request.session.testsfailed > failed:
        print(namespace.describe())


@pytest.fixture(scope="module")
def brokers(namespace):
    with broker(namespace) as both:
        yield both


@pytest.fixture(scope="module")
def kafka(brokers):
    return brokers[0]


@pytest.fixture(scope="module")
def traffic(kafka):
    with Traffic(kafka, kafka.create_topic("orders", 4)) as traffic:
        yield traffic


@pytest.fixture(scope="module")
def values(brokers, traffic):
    """Only values that the chart of format 1 also has."""
    return image_values(image("IMAGE")) | {
        "bootstrapServer": brokers[1],
        "topics": ["orders"],
        "kafka": {"sasl": LOGIN},
        "settings": {"size": 10, "shards": 4, "interval": "2s"},
        "replicas": 1,
        "minReadySeconds": 2,
        "probes": {"readiness": {"periodSeconds": 2}},
        "resources": {"requests": {"cpu": "50m"}},
        "podAnnotations": {"prometheus.io/scrape": "true", "prometheus.io/port": "9464"},
    }
