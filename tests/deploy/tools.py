"""Running the deployment tools."""

import subprocess
from contextlib import contextmanager

import yaml

from deploy.generate.chart import template
from kreservoir.edges.monitoring.metrics import METRICS
from tests.support.broker import ROOT

DEPLOY = ROOT / "deploy"
MINIMAL = {"bootstrapServer": "kafka:9092", "topics": ["orders"]}
SAMPLER_METRICS = {metric.name for metric in METRICS if metric.of_sampler}


def of_sampler(name, series):
    """Those of the series that belong to a sampler, as a deployment labels them. Series are keyed by name."""
    split = [(*each.rstrip("}").partition("{")[::2], values) for each, values in series.items()]
    return {
        f'{metric}{{sampler="{name}"{labels and ","}{labels}}}': values
        for metric, labels, values in split
        if metric in SAMPLER_METRICS
    }


def of_process(series):
    return {name: values for name, values in series.items() if name.partition("{")[0] not in SAMPLER_METRICS}


def call(*command, **options):
    """Its standard output. It must succeed."""
    if "input" not in options:
        options["stdin"] = subprocess.DEVNULL
    done = subprocess.run(
        [*map(str, command)], capture_output=True, encoding="utf-8", timeout=1800, **options
    )
    assert done.returncode == 0, f"{done.args}:\n{done.stdout[-6000:]}{done.stderr[-6000:]}"
    return done.stdout


@contextmanager
def background(*command, log, env=None):
    with log.open("wb") as output:
        process = subprocess.Popen(
            [*map(str, command)], stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=env
        )
    try:
        yield process
    finally:
        process.terminate()
        process.wait(timeout=60)


def load(path):
    return yaml.safe_load(path.read_text())


def render(values, *, hooks=False, release="sampler"):
    """The objects of a release in the namespace `shop`."""
    text = template(values, "-n", "shop", f"--no-hooks={not hooks}", release=release)
    return [each for each in yaml.safe_load_all(text) if each]


def first(objects, kind, suffix=""):
    return next(
        each for each in objects if each["kind"] == kind and each["metadata"]["name"].endswith(suffix)
    )


def template_of(workload):
    spec = workload["spec"]
    return (spec["jobTemplate"]["spec"] if "jobTemplate" in spec else spec)["template"]


def mount_samplers(objects, pod, root):
    """Write the pod's file of samplers, if it has one, where the pod would see it if `root` were its /."""
    volumes = {each["name"]: each for each in pod["volumes"]}
    for mount in pod["containers"][0]["volumeMounts"]:
        if mount["name"] == "samplers":
            directory = root / mount["mountPath"].lstrip("/")
            directory.mkdir(parents=True, exist_ok=True)
            for name, text in first(objects, "ConfigMap", volumes["samplers"]["configMap"]["name"])[
                "data"
            ].items():
                (directory / name).write_text(text)


def workloads(objects):
    return [each for each in objects if each["kind"] in ("Deployment", "Job", "CronJob")]


def pod_of(objects):
    """A replica's."""
    pods = map(template_of, workloads(objects))
    [pod] = [each for each in pods if each["metadata"]["labels"]["app.kubernetes.io/name"] == "kreservoir"]
    return pod["spec"]
