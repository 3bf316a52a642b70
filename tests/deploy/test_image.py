"""The image, and the chart's Deployment running from it under podman."""

import json
import re
import urllib.request
from contextlib import contextmanager

import pytest
import yaml

from tests.deploy.strimzi import imitation
from tests.deploy.tools import DEPLOY, call, first, load, pod_of, render
from tests.e2e.sampler import Sampler, orders, seen
from tests.support.audit import Incomplete
from tests.support.broker import ROOT, free_port
from tests.support.kafka import unique
from tests.support.oracle import Rules
from tests.support.waiting import wait_for

HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))
PROBES = ("startup", "liveness", "readiness")


@pytest.fixture(scope="module")
def image(engine):
    return engine.build("localhost/kreservoir:test", ROOT)


@pytest.fixture(scope="module")
def strimzi(tmp_path_factory):
    with imitation(tmp_path_factory.mktemp("strimzi")) as strimzi:
        yield strimzi


def python_in(image, script):
    return call("podman", "run", "--rm", "--read-only", "--entrypoint=python", image, "-c", script)


class Pod:
    def __init__(self, spec, port):
        [self.container] = call("podman", "ps", "--all", "--filter=name=-kreservoir$", "--quiet").split()
        self._spec, self._port = spec, port

    @property
    def log(self):
        return call("sh", "-c", f"podman logs {self.container} 2>&1")

    def inspect(self):
        return json.loads(call("podman", "inspect", self.container))[0]

    def answers(self, path):
        """Asks as the kubelet would."""
        state = self.inspect()
        assert (state["State"]["Running"], state["RestartCount"]) == (True, 0), self.log
        try:
            return HTTP.open(f"http://127.0.0.1:{self._port}{path}", timeout=10).status == 200
        except OSError:
            return False

    def run(self, *command):
        return call("podman", "exec", self.container, *command)

    def stop(self):
        grace = self._spec["terminationGracePeriodSeconds"]
        call("podman", "stop", f"--time={grace}", self.container)
        assert self.inspect()["State"]["ExitCode"] == 0, self.log
        assert "Traceback" not in self.log


def project(source, secrets, directory):
    """A Secret volume's files, as the kubelet would write them. Podman 4.3 leaves them in base64."""
    directory.mkdir()
    directory.chmod(0o755)
    for item in source["items"]:
        (directory / item["path"]).write_text(secrets[source["secretName"]][item["key"]])
        (directory / item["path"]).chmod(0o644)
    return {"path": str(directory), "type": "Directory"}


@contextmanager
def played(image, directory, values, secrets=None):
    """The rendered chart under `podman kube play`, on the host's network and so listening on loopback."""
    port = free_port()
    repository, tag = image.split(":")
    values["image"] = {"repository": repository, "tag": tag, "pullPolicy": "Never"}
    values["settings"] |= {"listen": f"127.0.0.1:{port}", "interval": "1s"}
    objects = render(values)
    [container] = pod_of(objects)["containers"]
    # Podman would publish the port, which the host's network forbids, and probe with a curl the image lacks.
    assert container.pop("ports") == [{"name": "metrics", "containerPort": port}]
    paths = [container.pop(f"{probe}Probe")["httpGet"]["path"] for probe in PROBES]
    manifest = directory / "manifest.yaml"
    for volume in pod_of(objects)["volumes"]:
        if "secret" in volume:
            volume["hostPath"] = project(volume.pop("secret"), secrets, directory / volume["name"])
    manifest.write_text(yaml.safe_dump_all([first(objects, "ConfigMap"), first(objects, "Deployment")]))
    call("podman", "kube", "play", "--network=host", manifest)
    try:
        pod = Pod(pod_of(objects), port)
        for path in paths:
            wait_for(lambda path=path: pod.answers(path), path, every_s=1)
        yield pod
    finally:
        call("podman", "kube", "down", manifest)


def wait_until_exact(sampler):
    def attempt():
        try:
            return sampler.audit()
        except Incomplete:
            return None

    return wait_for(attempt, "snapshots that equal the oracle", every_s=1)


def test_the_dockerfile_passes_hadolint():
    call("hadolint", "--failure-threshold=style", ROOT / "Dockerfile")


def test_every_package_in_the_image_is_pinned(image):
    script = "import importlib.metadata as m\nfor d in m.distributions(): print(f'{d.name}=={d.version}')"
    # Pins spell a name with hyphens, whatever its package does.
    installed = set(re.sub(r"[._](?=.*==)", "-", python_in(image, script).lower()).split())
    pinned = set((DEPLOY / "constraints.txt").read_text().split())
    assert {each.partition("==")[0] for each in installed - pinned} == {"kreservoir"}, "run `make pins`"


def test_the_image_is_not_root_listens_everywhere_and_has_the_extras(image):
    extras = "aws_msk_iam_sasl_signer, grpc_tools.protoc, confluent_kafka.schema_registry.avro"
    extras += ", fastapi, uvicorn, pyarrow"
    script = f"import os, {extras}; print(os.getuid(), os.environ['KRESERVOIR_LISTEN'])"
    assert python_in(image, script) == "10001 0.0.0.0:9464\n"


def test_the_deployment_turns_ready_samples_exactly_and_stops_cleanly(image, kafka, tmp_path):
    sampler = Sampler(kafka, Rules(unique(), size=10), [kafka.create_topic()], tmp_path)
    values = {"bootstrapServer": kafka.bootstrap, "topics": sampler.topics, "name": sampler.name}
    sampler.feed(orders(3000))
    with played(image, tmp_path, values | {"settings": {"size": 10}}) as pod:
        kafka.produce_in_transaction(sampler.topic, orders(2000, seed=1), commit=True)
        assert sum(seen(wait_until_exact(sampler)).values()) == 5000
        # KEDA reads the group's lag, in which a transaction's marker must not linger.
        wait_for(
            lambda: kafka.committed(f"{sampler.name}.scan", sampler.topic) == kafka.ends(sampler.topic),
            "a lag of 0",
        )

        assert pod.inspect()["HostConfig"]["ReadonlyRootfs"]
        status = dict(line.split(":\t") for line in pod.run("cat", "/proc/1/status").splitlines())
        assert (status["Name"], status["Uid"].split()[0], status["NoNewPrivs"]) == (
            "kreservoir",
            "10001",
            "1",
        )
        assert int(status["CapBnd"], 16) == 0
        assert pod.run("ls", "/var/lib/kreservoir/store")
        assert len(pod.run("kreservoir", "show").splitlines()) == 7
        pod.run("kreservoir", "check")
        pod.run("kreservoir", "verify")
        pod.stop()

    groups = kafka.admin.describe_consumer_groups([f"{sampler.name}.scan", f"{sampler.name}.merge"])
    assert [group.result().members for group in groups.values()] == [[], []]


@pytest.mark.parametrize(
    ("example", "listener", "settings", "rules"),
    [
        ("strimzi-scram", "SCRAM", {}, Rules("orders-sampler")),
        (
            "strimzi-mtls",
            "MTLS",
            {"window": "1h", "slide": "30m", "weightBy": "value:total", "halfLife": "1m"},
            Rules(
                "orders-sampler.recent",
                window=3_600_000,
                slide=1_800_000,
                weight_by="value:total",
                half_life=60_000,
            ),
        ),
    ],
    ids=["SCRAM", "mutual TLS, with windows and weights"],
)
def test_a_strimzi_example_logs_in_from_its_secrets_and_needs_only_its_acls(
    image, strimzi, tmp_path, example, listener, settings, rules
):
    values = load(DEPLOY / f"examples/{example}.yaml")
    values |= {"bootstrapServer": strimzi.cluster.address(listener), "name": rules.name, "settings": settings}
    sampler = Sampler(strimzi.kafka, rules, values["topics"], tmp_path)
    sampler.feed(orders(1000))
    with played(image, tmp_path, values, strimzi.secrets) as pod:
        assert {key for key, _ in wait_until_exact(sampler)} == {record.key for record in orders(7)}
        pod.run("kreservoir", "check")
        pod.stop()
        assert strimzi.password not in pod.log + json.dumps(pod.inspect())
