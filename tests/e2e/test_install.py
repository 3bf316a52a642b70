"""The package, installed as a user installs it and run far from the checkout."""

import json
import subprocess
import sys

import pytest

from tests.e2e.sampler import orders
from tests.support.broker import ROOT
from tests.support.process import kreservoir


def pip(*args):
    done = subprocess.run([sys.executable, "-m", "pip", "--quiet", *args], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def from_a_wheel(directory):
    pip("wheel", "--no-deps", "--wheel-dir", directory, ROOT)
    [wheel] = directory.glob("kreservoir-*.whl")
    return wheel


def from_git_with_every_extra(directory):
    """The working tree as a repository of its own, since the checkout may have changes, or no history."""
    git = [
        "git",
        f"--git-dir={directory / 'repository.git'}",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test",
    ]
    subprocess.run([*git, "init", "--quiet", "--bare"], check=True)
    for step in (["add", "."], ["commit", "--quiet", "--no-gpg-sign", "--message=Test"]):
        subprocess.run([*git, f"--work-tree={ROOT}", *step], cwd=ROOT, check=True)
    # Older versions of pip refuse a requirement whose URL has no host.
    return f"kreservoir[all] @ git+file://localhost{directory / 'repository.git'}"


@pytest.mark.parametrize("requirement", [from_a_wheel, from_git_with_every_extra])
def test_an_installed_package_runs_the_demo_and_the_service(requirement, sampler, tmp_path):
    venv = tmp_path / "venv"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    pip("--python", venv / "bin/python", "install", "--no-compile", requirement(tmp_path))
    installed = {"command": [venv / "bin/kreservoir"], "cwd": tmp_path}

    (tmp_path / "rows.csv").write_text("tenant,total\n" + "large,1\n" * 500 + "small,2\n" * 5)
    shown = kreservoir(
        "demo", "rows.csv", "--key-by=value:tenant", "--listen=127.0.0.1:0", **installed
    ).stdout
    assert [(s["key"], s["seen"]) for s in map(json.loads, shown.splitlines())] == [
        ("large", 500),
        ("small", 5),
    ]

    sampler.feed(orders(500))
    sampler.run_to_end(**installed)
    assert len(sampler.audit()) == 7
