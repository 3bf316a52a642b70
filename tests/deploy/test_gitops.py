"""The chart as others render it: `helm template` and Argo CD, which see no cluster, and a parent chart."""

import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import yaml

from deploy.generate.chart import CHART
from tests.deploy.tools import MINIMAL, call, render, template_of, workloads

BOUNDED = MINIMAL | {"settings": {"exitAtEnd": True}}
CHANGES = [
    {"settings": {"exitAtEnd": True, "size": 5}},
    {"samplers": {"orders": {}}},
    {"image": {"tag": "next"}},
    {"resources": {"limits": {"cpu": 2}}},
    {"podAnnotations": {"run": "2"}},
]
IDS = {"runAsUser", "runAsGroup", "fsGroup"}


def jobs(objects):
    return {each["metadata"]["name"]: each["spec"] for each in objects if each["kind"] == "Job"}


@pytest.mark.parametrize("change", CHANGES, ids=lambda change: next(iter(change)))
def test_without_a_cluster_a_change_gets_new_jobs(change):
    """Kubernetes refuses to change a Job's pod, and does not run a Job again. The revision is always 1."""
    before, after = (jobs(render(values, hooks=True)) for values in (BOUNDED, BOUNDED | change))
    assert len(before) == len(after) == 2
    assert not before.keys() & after.keys()


def test_without_a_cluster_the_same_values_render_the_same_objects():
    """Argo CD renders the chart every few minutes, and would take any difference for a change."""
    assert render(BOUNDED, hooks=True) == render(BOUNDED, hooks=True)
    assert jobs(render(BOUNDED)) == jobs(render(BOUNDED | {"dashboard": {"enabled": True}}))


def test_the_jobs_of_the_longest_releases_have_names_that_fit_a_label_and_differ():
    one, other = (jobs(render(BOUNDED, hooks=True, release="r" * 52 + last)) for last in "ab")
    assert max(map(len, one)) <= 63
    assert not one.keys() & other.keys()


class EmptyCluster(BaseHTTPRequestHandler):
    """As much of Kubernetes's API as Helm asks for before it installs anything."""

    def do_GET(self):
        def resources(group, *kinds):
            listed = [
                {"name": f"{kind.lower()}s", "kind": kind, "namespaced": True, "verbs": ["get", "list"]}
                for kind in kinds
            ]
            return {"kind": "APIResourceList", "groupVersion": group, "resources": listed}

        batch = {"groupVersion": "batch/v1", "version": "v1"}
        answer = {
            "/version": {"major": "1", "minor": "34", "gitVersion": "v1.34.0"},
            "/api": {"kind": "APIVersions", "versions": ["v1"]},
            "/apis": {"kind": "APIGroupList", "groups": [{"name": "batch", "versions": [batch]}]},
            "/api/v1": resources("v1", "ConfigMap", "ServiceAccount"),
            "/apis/batch/v1": resources("batch/v1", "Job", "CronJob"),
            "/api/v1/namespaces/shop/configmaps": {"apiVersion": "v1", "kind": "ConfigMapList", "items": []},
        }.get(self.path.partition("?")[0])
        self.send_response(200 if answer else 404)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(answer or {}).encode())

    def log_message(self, *_):
        pass


def test_with_a_cluster_the_jobs_are_named_by_the_release_and_its_revision(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), EmptyCluster) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        config = {
            "clusters": [{"name": "empty", "cluster": {"server": f"http://127.0.0.1:{server.server_port}"}}],
            "contexts": [{"name": "empty", "context": {"cluster": "empty"}}],
            "current-context": "empty",
        }
        (tmp_path / "kubeconfig").write_text(json.dumps(config))
        options = [
            "--kubeconfig",
            tmp_path / "kubeconfig",
            "--dry-run=server",
            "--disable-openapi-validation",
        ]
        try:
            command = ("helm", "install", "sampler", CHART, "-n", "shop", "--output=json", "--values", "-")
            release = json.loads(call(*command, *options, input=json.dumps(BOUNDED)))
        finally:
            server.shutdown()
    assert list(jobs(filter(None, yaml.safe_load_all(release["manifest"])))) == ["sampler-kreservoir-1"]
    assert [each["name"] for each in release["hooks"] if each["kind"] == "Job"] == ["sampler-kreservoir-hook"]


def pods_under_a_parent(directory, values):
    """The values are in the parent's own values.yaml, where Helm 4.2 ignores a null."""
    shutil.copytree(CHART, directory / "charts/kreservoir")
    dependency = {"name": "kreservoir", "version": "*"}
    parent = {"apiVersion": "v2", "name": "shop", "version": "1.0.0", "dependencies": [dependency]}
    (directory / "Chart.yaml").write_text(yaml.safe_dump(parent))
    (directory / "values.yaml").write_text(yaml.safe_dump({"kreservoir": values}))
    objects = filter(None, yaml.safe_load_all(call("helm", "template", "sampler", directory)))
    return [template_of(each)["spec"] for each in workloads(objects)]


@pytest.mark.parametrize("open_shift", [False, True])
def test_a_parent_chart_can_leave_the_user_of_every_pod_to_openshift(tmp_path, open_shift):
    serve = {"enabled": True, "token": {"secretName": "web"}}
    pods = pods_under_a_parent(tmp_path, MINIMAL | {"serve": serve, "openShift": open_shift})
    ids = {} if open_shift else dict.fromkeys(IDS, 10001)
    restricted = {"runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}}
    assert [pod["securityContext"] for pod in pods] == [restricted | ids] * 7
