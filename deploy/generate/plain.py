"""The chart's manifests and alerts, for those who use neither Helm nor the Prometheus operator."""

from pathlib import Path

import yaml

from deploy.generate.chart import template

MANIFESTS = Path(__file__).parents[1] / "kubernetes/kreservoir.yaml"
ALERTS = Path(__file__).parents[1] / "prometheus/alerts.yaml"

VALUES = {"bootstrapServer": "kafka:9092", "topics": ["orders"], "name": "orders-sampler"}
GENERATED = "# Generated from the chart by `make generate`.\n"


class _Dumper(yaml.SafeDumper):
    def represent_scalar(self, tag, value, style=None):
        return super().represent_scalar(tag, value, "|" if "\n" in value else style)


def manifests() -> str:
    documents = list(yaml.safe_load_all(template(VALUES)))
    for document in documents:
        del document["metadata"]["namespace"]
        _unhelm(document["metadata"])
        if pod := document.get("spec", {}).get("template"):
            _unhelm(pod["metadata"])
    advice = (
        "# Set the brokers, topics and name in the ConfigMap, and the image in the Deployment.\n"
        "# After changing the ConfigMap: kubectl rollout restart deployment/kreservoir\n"
    )
    return GENERATED + advice + _dump(documents)


def alerts() -> str:
    values = VALUES | {"alerts": {"enabled": True, "job": "kreservoir"}}
    rule = yaml.safe_load(template(values, "--show-only", "templates/alerts.yaml"))
    return GENERATED + '# For targets scraped as job="kreservoir".\n' + _dump([rule["spec"]])


def _unhelm(metadata: dict) -> None:
    """Drop what only Helm would keep true."""
    del metadata["labels"]["helm.sh/chart"], metadata["labels"]["app.kubernetes.io/managed-by"]
    metadata.pop("annotations", None)


def _dump(documents: list[dict]) -> str:
    return yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False, width=200)
