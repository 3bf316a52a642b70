"""Real Kafka for the tests that ask for it, `--quick` for the others, and the rule that CI skips nothing."""

import os
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support import container
from tests.support.broker import Cluster, Unavailable, jars
from tests.support.kafka import Kafka

# Tests share their cores, so the time that an example takes says nothing.
settings.register_profile("untimed", deadline=None, suppress_health_check=[HealthCheck.too_slow])
settings.load_profile("untimed")

SHARED = pytest.StashKey[dict[str, str]]()
END_TO_END = [Path(__file__).with_name(name) for name in ("e2e", "compatibility", "web")]
"""These run kreservoir as a process, on a real broker or the demo's, and some of them use a browser."""


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run only the tests that need no broker or browser")


def pytest_ignore_collect(collection_path, config):
    return True if config.option.quick and collection_path in END_TO_END else None


def pytest_collection_modifyitems(config, items):
    if config.option.quick:
        left_out = {
            item
            for item in items
            if {"kafka", "kafka_jars"} & set(item.fixturenames) or item.get_closest_marker("slow")
        }
        config.hook.pytest_deselected(items=list(left_out))
        items[:] = [item for item in items if item not in left_out]


@pytest.fixture(scope="session")
def kafka(pytestconfig):
    """One broker for the whole run. Tests share it, so they use `unique` names and never stop it."""
    shared = _shared_broker(pytestconfig)
    if "unavailable" in shared:
        pytest.skip(shared["unavailable"])
    return Kafka(shared["bootstrap"])


@pytest.fixture(scope="session")
def kafka_jars():
    """For tests that run Kafka's own tools, or a `Cluster` of their own."""
    try:
        return jars()
    except Unavailable as reason:
        pytest.skip(str(reason))


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    """Under xdist the main process owns the broker, since it outlives every worker."""
    if not node.config.option.quick:
        node.workerinput["kafka"] = _shared_broker(node.config)


def _shared_broker(config):
    if config.option.quick:
        pytest.fail("--quick starts no broker, so mark this test as slow")
    if hasattr(config, "workerinput"):
        return config.workerinput["kafka"]
    if SHARED not in config.stash:
        stack = ExitStack()
        config.add_cleanup(stack.close)
        try:
            config.stash[SHARED] = {"bootstrap": _start_broker(stack)}
        except Unavailable as reason:
            config.stash[SHARED] = {"unavailable": f"no container engine answers, and {reason}"}
    return config.stash[SHARED]


def _start_broker(stack):
    if bootstrap := os.environ.get("KRESERVOIR_TEST_BOOTSTRAP"):
        return bootstrap
    if container.engine_answers():
        return stack.enter_context(container.kafka_container())
    directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="kreservoir-kafka-")))
    return stack.enter_context(Cluster(directory)).bootstrap


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_a_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_a_skip_in_ci((yield))


def _fail_a_skip_in_ci(report):
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("CI") == "true":
        report.outcome = "failed"
        report.longrepr = f"nothing may be skipped in CI. {report.longrepr[2]}"
    return report
