"""A Helm release, handled as docs/kubernetes.md says."""

import json

from deploy.generate.chart import CHART
from tests.kubernetes.namespace import SLOW_S, is_ready
from tests.support.waiting import wait_for


def image_values(name):
    repository, _, tag = name.rpartition(":")
    return {"image": {"repository": repository, "tag": tag}}


def merged(values, changes):
    return values | {
        key: merged(values.get(key, {}), change) if isinstance(change, dict) else change
        for key, change in changes.items()
    }


class Release:
    def __init__(self, namespace, name, values):
        self.namespace, self.name = namespace, name
        self.values = values
        """The last that were applied."""
        self.deployment = f"deployment/{name}-kreservoir"
        self.sampler = f"{namespace.name}.{name}"

    def helm(self, command, *arguments, succeeds=True, stdin=""):
        status, output = self.namespace.attempt("helm", command, self.name, *arguments, stdin=stdin)
        assert (status == 0) == succeeds, output
        return output

    def attempt(self, changes, *options, succeeds, chart=CHART):
        """Install or upgrade, without waiting for the pods or noting the changes."""
        values = json.dumps(merged(self.values, changes))
        options = ("--install", "--values=-", f"--timeout={SLOW_S}s", *options)
        return self.helm("upgrade", chart, *options, succeeds=succeeds, stdin=values)

    def apply(self, changes, *options, chart=CHART):
        self.attempt(changes, *options, succeeds=True, chart=chart)
        self.values = merged(self.values, changes)
        self.settle()

    def reuse(self, *options):
        """Upgrade with the release's own values, changed by the options, and wait for the rollout."""
        self.helm("upgrade", CHART, "--reset-then-reuse-values", f"--timeout={SLOW_S}s", *options)
        self.settle()

    def settle(self):
        """Until the rollout is over, and just the pods that were asked for are there and ready."""
        self.namespace.kubectl("rollout", "status", self.deployment, f"--timeout={SLOW_S}s")
        wanted = [True] * self.values["replicas"]
        wait_for(lambda: list(map(is_ready, self.pods().values())) == wanted, "the pods", SLOW_S, every_s=1)

    def pods(self):
        selector = f"app.kubernetes.io/name=kreservoir,app.kubernetes.io/instance={self.name}"
        return {pod["metadata"]["name"]: pod for pod in self.namespace.get("pods", selector)}

    def ready(self):
        return {name for name, pod in self.pods().items() if is_ready(pod)}

    def replace_a_pod(self, *options):
        """Delete a ready one, and wait for its successor, which has to read the ConfigMap afresh."""
        before = self.ready()
        self.namespace.kubectl("delete", "pod", min(before), *options)
        wait_for(lambda: self.ready() - before, "a pod in its place", SLOW_S, every_s=1)

    def revision(self):
        return json.loads(self.helm("status", "--output=json"))["version"]

    def objects(self):
        kinds = "all,configmaps,serviceaccounts,poddisruptionbudgets"
        found = self.namespace.get(kinds, f"app.kubernetes.io/instance={self.name}")
        return {f"{each['kind']}/{each['metadata']['name']}" for each in found}

    def job(self, *arguments, status=0):
        return self.namespace.job(self.name, *arguments, status=status)
