"""Running the deployment tools."""

import subprocess
from contextlib import contextmanager

import yaml

from deploy.generate.chart import template
from tests.support.broker import ROOT

DEPLOY = ROOT / "deploy"
MINIMAL = {"bootstrapServer": "kafka:9092", "topics": ["orders"]}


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
def background(*command, log):
    with log.open("wb") as output:
        process = subprocess.Popen(
            [*map(str, command)], stdin=subprocess.DEVNULL, stdout=output, stderr=output
        )
    try:
        yield process
    finally:
        process.terminate()
        process.wait(timeout=60)


def load(path):
    return yaml.safe_load(path.read_text())


def render(values):
    """The objects of the release `sampler` in the namespace `shop`."""
    return [each for each in yaml.safe_load_all(template(values, "-n", "shop", release="sampler")) if each]


def first(objects, kind):
    return next(each for each in objects if each["kind"] == kind)


def pod_of(objects):
    [workload] = [each for each in objects if each["kind"] in ("Deployment", "Job")]
    return workload["spec"]["template"]["spec"]
