"""The generated files, the Compose file and the workflows."""

import pytest

from deploy.generate.__main__ import FILES
from tests.deploy.tools import DEPLOY, call, load
from tests.support.broker import ROOT

COMPOSE = DEPLOY / "compose/compose.yaml"


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_a_generated_file_is_up_to_date(path):
    assert path.read_text() == FILES[path](), "run `make generate`"


def test_the_workflows_fit_their_schema():
    call("check-jsonschema", "--builtin-schema=vendor.github-workflows", *ROOT.glob(".github/workflows/*"))


def test_the_compose_file_fits_its_schema_and_mounts_what_exists():
    call("check-jsonschema", "--builtin-schema=vendor.compose-spec", COMPOSE)
    call("promtool", "check", "config", DEPLOY / "prometheus/prometheus.yml")
    mounts = [mount for service in load(COMPOSE)["services"].values() for mount in service.get("volumes", ())]
    assert [mount for mount in mounts if not (COMPOSE.parent / mount.partition(":")[0]).exists()] == []


def test_the_compose_file_opens_ports_on_loopback_only():
    ports = [port for service in load(COMPOSE)["services"].values() for port in service.get("ports", ())]
    assert {port.rsplit(":", 2)[0] for port in ports} == {"127.0.0.1"}
