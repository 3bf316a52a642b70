"""A podman of the tests' own, and images built from nothing, so that no registry of images is needed."""

import os
import shutil
import ssl
import tempfile
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import pytest

from tests.deploy.tools import call
from tests.support.broker import ROOT, jars

CONTAINERS_CONF = """\
[containers]
default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]
netns = "host"
log_driver = "k8s-file"
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
tmp_dir = "{home}/tmp"
"""

STORAGE_CONF = """\
[storage]
driver = "overlay"
graphroot = "{home}/storage"
runroot = "{home}/run"
"""


class Podman:
    def __init__(self, home):
        self.home = home

    @cached_property
    def base(self):
        """Debian with Python, in place of python:3.11-slim."""
        archive = ROOT / ".cache/bookworm-python.tar"
        if not archive.exists():
            archive.parent.mkdir(exist_ok=True)
            packages = "--include=python3,python3-venv,ca-certificates"
            call("mmdebstrap", "--variant=minbase", packages, "bookworm", self.home / archive.name)
            shutil.move(self.home / archive.name, archive)
        path = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
        call("podman", "import", "--change", path, archive, "localhost/base")
        return "localhost/base"

    def build(self, name, context):
        """Builds an image on the base, and returns its name. Its pip trusts and asks what ours does."""
        authorities = os.environ.get("PIP_CERT") or ssl.get_default_verify_paths().cafile
        index = f"index-url = {url}\n" if (url := os.environ.get("PIP_INDEX_URL")) else ""
        pip_conf = self.home / "pip.conf"
        pip_conf.write_text(f"[global]\ncert = /run/authorities.crt\n{index}")
        mounts = [f"--volume={authorities}:/run/authorities.crt:ro", f"--volume={pip_conf}:/etc/pip.conf:ro"]
        options = ["--isolation=chroot", "--pull-never", f"--build-arg=BASE={self.base}"]
        call("buildah", "bud", *options, *mounts, f"--tag={name}", context)
        return name


@contextmanager
def podman():
    """Keeps the tests' images and containers apart from the machine's, and removes them afterwards."""
    # Not pytest's directory: a socket's path must be short.
    with tempfile.TemporaryDirectory(prefix="podman-") as name, pytest.MonkeyPatch.context() as patch:
        home = Path(name)
        home.chmod(0o711)
        for variable, text in {
            "CONTAINERS_CONF": CONTAINERS_CONF,
            "CONTAINERS_STORAGE_CONF": STORAGE_CONF,
        }.items():
            (home / variable).write_text(text.format(home=home))
            patch.setenv(variable, str(home / variable))
        try:
            yield Podman(home)
        finally:
            call("podman", "pod", "rm", "--all", "--force")
            call("podman", "rm", "--all", "--force")


def kafka_context(directory):
    shutil.copytree(Path(__file__).with_name("kafka-image"), directory)
    shutil.copytree(jars(), directory / "libs")
    return directory
