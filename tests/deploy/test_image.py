"""The image, and the chart's Deployment running from it under podman."""

import base64
import json
import urllib.request
from contextlib import contextmanager

import pytest
import yaml
from confluent_kafka.admin import AclBinding

from tests.deploy.tools import DEPLOY, call, first, load, pod_of, render
from tests.e2e.sampler import Sampler, orders, seen
from tests.support.audit import Incomplete
from tests.support.broker import ROOT, Cluster, free_port
from tests.support.kafka import Kafka, unique
from tests.support.oracle import Rules
from tests.support.waiting import wait_for

HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@pytest.fixture(scope="module")
def image(build):
    return build("localhost/kreservoir:test", ROOT)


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

    def passes(self, probe):
        """Asks as the kubelet would. Podman would look for curl in the image."""
        state = self.inspect()
        assert (state["State"]["Running"], state["RestartCount"]) == (True, 0), self.log
        path = self._spec["containers"][0][probe]["httpGet"]["path"]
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


@contextmanager
def played(image, directory, values, *secrets):
    """The rendered chart under `podman kube play`, on the host's network and so listening on loopback."""
    port = free_port()
    repository, tag = image.split(":")
    values["image"] = {"repository": repository, "tag": tag, "pullPolicy": "Never"}
    values["settings"] |= {"listen": f"127.0.0.1:{port}", "interval": "1s"}
    objects = render(values)
    manifest = directory / "manifest.yaml"
    manifest.write_text(
        yaml.safe_dump_all([*secrets, first(objects, "ConfigMap"), first(objects, "Deployment")])
    )
    call("podman", "kube", "play", "--network=host", manifest)
    try:
        pod = Pod(pod_of(objects), port)
        for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
            wait_for(lambda probe=probe: pod.passes(probe), probe, every_s=0.5)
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
    installed = set(python_in(image, script).lower().replace("_", "-").split())
    pinned = set((DEPLOY / "constraints.txt").read_text().split())
    assert {each.partition("==")[0] for each in installed - pinned} == {"kreservoir"}, "run `make pins`"


def test_the_image_is_not_root_listens_everywhere_and_has_the_extras(image):
    extras = "aws_msk_iam_sasl_signer, grpc_tools.protoc, confluent_kafka.schema_registry.avro"
    script = f"import os, {extras}; print(os.getuid(), os.environ['KRESERVOIR_LISTEN'])"
    assert python_in(image, script) == "10001 0.0.0.0:9464\n"


def test_the_deployment_turns_ready_samples_exactly_and_stops_cleanly(image, kafka, tmp_path):
    sampler = Sampler(kafka, Rules(unique(), size=10), [kafka.create_topic()], tmp_path)
    values = {"bootstrapServer": kafka.bootstrap, "topics": sampler.topics, "name": sampler.name}
    sampler.feed(orders(3000))
    with played(image, tmp_path, values | {"settings": {"size": 10}}) as pod:
        sampler.feed(orders(2000, seed=1))
        assert sum(seen(wait_until_exact(sampler)).values()) == 5000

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


def test_the_scram_example_logs_in_from_a_secret_with_only_the_example_acls(image, tmp_path):
    values = load(DEPLOY / "examples/strimzi-scram.yaml") | {"settings": {}}
    del values["kafka"]["tls"]
    user = first(yaml.safe_load_all((DEPLOY / "examples/strimzi-resources.yaml").read_text()), "KafkaUser")
    name, password = user["metadata"]["name"], unique("password")
    secret = {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}}
    secret["data"] = {"password": base64.b64encode(password.encode()).decode()}
    cluster = Cluster(
        tmp_path / "kafka",
        listeners={"SASL": "SASL_PLAINTEXT"},
        format_args=["--add-scram", f"SCRAM-SHA-512=[name={name},password={password}]"],
        properties={
            "sasl.enabled.mechanisms": "SCRAM-SHA-512",
            "listener.name.sasl.scram-sha-512.sasl.jaas.config": (
                "org.apache.kafka.common.security.scram.ScramLoginModule required;"
            ),
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
        },
    )
    with cluster:
        kafka = Kafka(cluster.bootstrap)
        for created in kafka.admin.create_acls(list(acls_of(user))).values():
            created.result()
        sampler = Sampler(kafka, Rules(values["name"]), [kafka.create_topic("orders")], tmp_path)
        sampler.feed(orders(1000))
        with played(image, tmp_path, values | {"bootstrapServer": cluster.address("SASL")}, secret) as pod:
            assert sum(seen(wait_until_exact(sampler)).values()) == 1000
            pod.run("kreservoir", "check")
            pod.stop()
            assert password not in pod.log + json.dumps(pod.inspect())


def acls_of(user):
    """What Strimzi's user operator would create."""
    kinds = {"topic": "topic", "group": "group", "transactionalId": "transactional_id"}
    patterns = {"literal": "literal", "prefix": "prefixed"}
    for acl in user["spec"]["authorization"]["acls"]:
        resource = acl["resource"]
        where = (kinds[resource["type"]], resource["name"], patterns[resource["patternType"]])
        for operation in acl["operations"]:
            what = operation.replace("Configs", "_configs")
            yield AclBinding(*where, f"User:{user['metadata']['name']}", "*", what, "allow")
