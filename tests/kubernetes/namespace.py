"""A namespace of the tests' own under the restricted policy, reached through the API server alone."""

import json
import os
import socket
import subprocess
import threading
from contextlib import contextmanager

from tests.deploy.tools import DEPLOY, call
from tests.support.broker import free_port
from tests.support.kafka import unique
from tests.support.waiting import PATIENCE_S, wait_for

SLOW_S = 3 * PATIENCE_S
"""For what takes several pods, one after another."""


def image(variable, default=None):
    if not (name := os.environ.get(f"KRESERVOIR_TEST_{variable}", default)):
        raise RuntimeError(f"set KRESERVOIR_TEST_{variable} to an image that the cluster can run")
    return name


def is_ready(pod):
    return any(
        each["type"] == "Ready" and each["status"] == "True" for each in pod["status"].get("conditions", ())
    )


class Namespace:
    def __init__(self):
        self.name = unique("kreservoir")
        # HELM_KUBECONTEXT and its like would lead Helm to another cluster.
        self.env = {name: value for name, value in os.environ.items() if not name.startswith("HELM_KUBE")}
        self.env["KUBECONFIG"] = os.environ["KRESERVOIR_TEST_KUBECONFIG"]
        self.env["HELM_MAX_HISTORY"] = (
            "0"  # No limit, or the first revision would be gone before its rollback.
        )

    def __enter__(self):
        self.kubectl("create", "namespace", self.name)
        self.kubectl("label", "namespace", self.name, "pod-security.kubernetes.io/enforce=restricted")
        wait_for(lambda: self.get("serviceaccounts"), "the default account")
        return self

    def __exit__(self, *_):
        self.kubectl("delete", "namespace", self.name, f"--timeout={SLOW_S}s")

    def kubectl(self, *arguments, **options):
        return call("kubectl", "--namespace", self.name, *arguments, env=self.env, **options)

    def attempt(self, program, *arguments, stdin=""):
        """Its exit status, and all that it printed."""
        command = [str(each) for each in (program, "--namespace", self.name, *arguments)]
        streams = {"input": stdin, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        done = subprocess.run(command, env=self.env, text=True, timeout=2 * SLOW_S, **streams)
        return done.returncode, done.stdout

    def job(self, release, *arguments, status=0):
        returned, output = self.attempt(DEPLOY / "job", release, *arguments)
        assert returned == status, output
        return output

    def get(self, kinds, selector=""):
        return json.loads(self.kubectl("get", kinds, f"--selector={selector}", "--output=json"))["items"]

    def create(self, kind, name, version="v1", **members):
        body = {"apiVersion": version, "kind": kind, "metadata": {"name": name}, **members}
        self.kubectl("create", "--filename=-", input=json.dumps(body))

    def start(self, name, container, user, **spec):
        """A pod that the tests need. Returns its address."""
        confined = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}
        spec |= {
            "containers": [{"name": name, "securityContext": confined, **container}],
            "securityContext": {
                "runAsNonRoot": True,
                "runAsUser": user,
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "enableServiceLinks": False,
            "terminationGracePeriodSeconds": 1,
        }
        self.create("Pod", name, spec=spec)
        self.kubectl("wait", "--for=condition=Ready", f"--timeout={SLOW_S}s", f"pod/{name}")
        return self.kubectl("get", f"pod/{name}", "--output=jsonpath={.status.podIP}")

    @contextmanager
    def forward(self, target, remote, port=None):
        """To loopback. kubectl gives up whenever the pod resets a connection, so it is started again."""
        port, done = port or free_port(), threading.Event()
        command = ["kubectl", "--namespace", self.name, "port-forward", target, f"{port}:{remote}"]

        def keep():
            while not done.is_set():
                quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
                with subprocess.Popen(command, env=self.env, **quiet) as process:
                    while not done.wait(0.1) and process.poll() is None:
                        pass
                    process.terminate()

        def listening():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        keeper = threading.Thread(target=keep)
        keeper.start()
        try:
            wait_for(listening, f"the way to {target}")
            yield f"127.0.0.1:{port}"
        finally:
            done.set()
            keeper.join()

    def describe(self):
        """For a failure's report."""
        events = self.kubectl("get", "events", "--field-selector=type=Warning", "--sort-by=.lastTimestamp")
        _, logs = self.attempt(
            "kubectl", "logs", "--selector=app.kubernetes.io/name", "--prefix", "--tail=15", "--ignore-errors"
        )
        return "\n".join([self.kubectl("get", "pods"), events[-3000:], logs])
