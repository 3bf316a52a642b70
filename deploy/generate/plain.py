"""The chart's manifests and alerts, for those who use neither Helm nor the Prometheus operator."""

import re
from pathlib import Path

import yaml

from deploy.generate.chart import template

MANIFESTS = Path(__file__).parents[1] / "kubernetes/kreservoir.yaml"
ALERTS = Path(__file__).parents[1] / "prometheus/alerts.yaml"

VALUES = {
    "bootstrapServer": "kafka:9092",
    "topics": ["orders"],
    "name": "orders-sampler",
    "scrapeAnnotations": {"enabled": True},
    "alerts": {"job": "kreservoir"},
}
GENERATED = "# Generated from the chart by `make generate`.\n"


class _Dumper(yaml.SafeDumper):
    def represent_scalar(self, tag, value, style=None):
        return super().represent_scalar(tag, value, "|" if "\n" in value else style)


def manifests() -> str:
    """People edit this ConfigMap by hand, so its name cannot follow its content."""
    text = re.sub(r'"kreservoir-[0-9a-f]{10}"', "kreservoir", template(VALUES, "--no-hooks"))
    text = re.sub(r"(?m)^ *(helm\.sh/chart|app\.kubernetes\.io/managed-by|immutable): .*\n", "", text)
    documents = list(yaml.safe_load_all(text))
    for document in documents:
        del document["metadata"]["namespace"]
        document["metadata"].pop("annotations", None)
    advice = (
        "# Set the brokers, topics and name in the ConfigMap, and the image wherever it is named.\n"
        "# After changing the ConfigMap, run `deploy/job kreservoir check`. If that fails, change it back.\n"
        "# Otherwise: kubectl rollout restart deployment/kreservoir\n"
    )
    return GENERATED + advice + _dump(documents)


def alerts() -> str:
    values = VALUES | {"alerts": {"enabled": True, "job": "kreservoir"}}
    text = template(values, "--show-only", "templates/alerts.yaml")
    rule = yaml.safe_load(re.sub(r'namespace="[^"]*", ', "", text))
    return GENERATED + '# For targets scraped as job="kreservoir".\n' + _dump([rule["spec"]])


def _dump(documents: list[dict]) -> str:
    return yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False, width=200)
