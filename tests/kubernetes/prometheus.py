"""Prometheus in a pod, finding its targets by annotation in the usual way, and running a release's alerts.

It has each alert twice: as it is, and with every duration cut so that a test can wait for it.
"""

import json
import re
import urllib.parse

import yaml

from deploy.generate.chart import template
from tests.kubernetes.namespace import image

SECONDS_A_MINUTE = 3
POD = "__meta_kubernetes_pod_"
RELABELLING = [
    {"source_labels": [f"{POD}annotation_prometheus_io_scrape"], "action": "keep", "regex": "true"},
    {"source_labels": [f"{POD}phase"], "action": "drop", "regex": "Pending|Succeeded|Failed"},
    {
        "source_labels": [f"{POD}ip", f"{POD}annotation_prometheus_io_port"],
        "separator": ":",
        "target_label": "__address__",
    },
    {"action": "labelmap", "regex": f"{POD}label_(.+)"},
    {"source_labels": [f"{POD}name"], "target_label": "pod"},
]


def hastened(rule):
    def cut(text):
        return re.sub(r"\b(\d+)m\b", lambda minutes: f"{int(minutes[1]) * SECONDS_A_MINUTE}s", text)

    return rule | {"expr": cut(rule["expr"]), "for": cut(rule["for"]), "labels": {"pace": "hastened"}}


class Prometheus:
    def __init__(self, release):
        self._namespace = namespace = release.namespace
        options = ("--namespace", namespace.name, "--show-only", "templates/alerts.yaml")
        rendered = template(release.values | {"alerts": {"enabled": True}}, *options, release=release.name)
        [group] = yaml.safe_load(rendered)["spec"]["groups"]
        rules = {"groups": [group, {"name": "hastened", "rules": list(map(hastened, group["rules"]))}]}
        discovery = {"role": "pod", "namespaces": {"names": [namespace.name]}}
        config = {
            "global": {"scrape_interval": "2s", "evaluation_interval": "2s"},
            "rule_files": ["rules.json"],
            "scrape_configs": [
                {
                    "job_name": "kubernetes-pods",
                    "kubernetes_sd_configs": [discovery],
                    "relabel_configs": RELABELLING,
                }
            ],
        }
        namespace.create(
            "ConfigMap",
            "prometheus",
            data={"config.json": json.dumps(config), "rules.json": json.dumps(rules)},
        )
        namespace.kubectl("create", "serviceaccount", "prometheus")
        namespace.kubectl("create", "role", "prometheus", "--verb=get,list,watch", "--resource=pods")
        account = f"--serviceaccount={namespace.name}:prometheus"
        namespace.kubectl("create", "rolebinding", "prometheus", "--role=prometheus", account)

        # The API server's own address, so that the cluster needs no kube-proxy.
        api = json.loads(
            namespace.kubectl("get", "--namespace=default", "endpointslice/kubernetes", "--output=json")
        )
        container = {
            "image": image("PROMETHEUS_IMAGE", "prom/prometheus:v3.5.0"),
            "args": ["--config.file=/config/config.json", "--storage.tsdb.path=/tmp/data"],
            "env": [
                {"name": "KUBERNETES_SERVICE_HOST", "value": api["endpoints"][0]["addresses"][0]},
                {"name": "KUBERNETES_SERVICE_PORT", "value": str(api["ports"][0]["port"])},
            ],
            "readinessProbe": {"httpGet": {"path": "/-/ready", "port": 9090}, "periodSeconds": 2},
            "volumeMounts": [{"name": "config", "mountPath": "/config"}],
        }
        volumes = [{"name": "config", "configMap": {"name": "prometheus"}}]
        namespace.start("prometheus", container, user=65534, serviceAccountName="prometheus", volumes=volumes)

    def labels(self, name, query):
        """The values of one label among a query's results."""
        path = f"/api/v1/namespaces/{self._namespace.name}/pods/prometheus:9090/proxy/api/v1/query"
        answer = self._namespace.kubectl("get", "--raw", f"{path}?{urllib.parse.urlencode({'query': query})}")
        return {series["metric"][name] for series in json.loads(answer)["data"]["result"]}

    def firing(self, pace="hastened", within=None):
        alerts = f'ALERTS{{alertstate="firing", pace="{pace}"}}'
        names = self.labels("alertname", f"last_over_time({alerts}[{within}])" if within else alerts)
        return {name.removeprefix("Kreservoir") for name in names}
