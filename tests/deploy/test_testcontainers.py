"""The way `make test` gets its broker where a container engine answers."""

import sys

from tests.deploy.images import kafka_context
from tests.deploy.tools import background, call
from tests.support.broker import ROOT
from tests.support.process import environment
from tests.support.waiting import wait_for

TRANSACTIONAL_TEST = "tests/e2e/test_sampling.py::test_aborted_input_is_not_counted"


def test_the_suite_runs_on_kafka_from_testcontainers(engine, tmp_path):
    image = engine.build("localhost/kafka:test", kafka_context(tmp_path / "context"))

    socket = engine.home / "api.sock"
    variables = {
        "DOCKER_HOST": f"unix://{socket}",
        "TESTCONTAINERS_RYUK_DISABLED": "true",
        "KRESERVOIR_TEST_KAFKA_IMAGE": image,
        "KRESERVOIR_TEST_CONTAINER_NETWORK": "host",
    }
    with background("podman", "system", "service", "--time=0", f"unix://{socket}", log=tmp_path / "api.log"):
        wait_for(socket.exists, "podman's socket")
        report = call(
            sys.executable, "-m", "pytest", "-q", TRANSACTIONAL_TEST, cwd=ROOT, env=environment(variables)
        )

    assert "1 passed" in report
    events = call("podman", "events", "--stream=false", "--format={{.Status}} {{.Image}}")
    assert {f"start {image}", f"remove {image}"} <= set(events.splitlines())
