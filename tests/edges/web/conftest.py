import pytest
from fastapi.testclient import TestClient

from kreservoir.edges.config.values import moment
from kreservoir.edges.store.snapshot_index import SnapshotIndex
from kreservoir.edges.web.app import SiteOptions, application
from kreservoir.edges.web.samples import ServedSamplers, ServedSamples


@pytest.fixture
def samples():
    return ServedSamples(SnapshotIndex())


@pytest.fixture
def served(samples):
    return ServedSamplers([samples])


@pytest.fixture
def serve(samples, served):
    """`serve(*messages, **site)` gives a client of the application."""

    def make(*snapshots, **site):
        for key, value in (message for messages in snapshots for message in messages):
            samples.index.add(key, value)
        site = SiteOptions(
            **{"listen": ("127.0.0.1", 0), "memory_bytes": 512 << 20, "parse_time": moment} | site
        )
        return TestClient(application(site, served), base_url="http://localhost:8080")

    return make
