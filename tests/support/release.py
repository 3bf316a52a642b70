"""The released commits, installed from the repository's own history, to run beside the current code.

Both call themselves 0.1.0, so they are named by the version of the format that they store.

    sampler.start(command=release(2).command)
    kreservoir("show", ..., command=release(1).command)

The commands carry their own environment, so an `env=` beside them is free for settings.
"""

import fcntl
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from tests.support.broker import ROOT

COMMITS = {
    1: "44bb8b54199a01611c9027decab7909ee8a9553f",
    2: "220241a5ae266be58833f302ea974089860a7da0",
}
"""By format version."""


@dataclass(frozen=True)
class Version:
    tree: Path
    """The repository's files."""
    python: tuple[str, ...]
    """An interpreter whose `import kreservoir` gives this version."""

    @property
    def command(self) -> tuple[str, ...]:
        return (*self.python, "-m", "kreservoir")


CURRENT = Version(ROOT, (sys.executable,))


@cache
def release(format_version: int) -> Version:
    """Installed under .cache on first use. It shares the current code's dependencies."""
    commit = COMMITS[format_version]
    home = ROOT / ".cache" / f"release-{commit[:7]}"
    home.parent.mkdir(exist_ok=True)
    with home.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not home.exists():
            _install(commit, home)

    # PYTHONPATH comes before an editable install, and -P leaves out the working directory.
    version = Version(home / "tree", ("env", f"PYTHONPATH={home / 'site'}", sys.executable, "-P"))
    loaded = Path(_run(*version.python, "-c", "import kreservoir; print(kreservoir.__file__)").strip())
    if not loaded.is_relative_to(home / "site"):
        raise RuntimeError(f"commit {commit[:7]} should load from {home}, but {loaded} was loaded")
    return version


def _install(commit: str, home: Path) -> None:
    if subprocess.run(["git", "cat-file", "-e", commit], cwd=ROOT, capture_output=True).returncode:
        raise RuntimeError(
            f"git cannot find the released commit {commit} in {ROOT}. "
            "These tests need a clone with its history: run `git fetch --unshallow`."
        )
    with tempfile.TemporaryDirectory(dir=home.parent) as scratch:
        archive, staged = Path(scratch, "release.tar"), Path(scratch, "release")
        tree = staged / "tree"
        tree.mkdir(parents=True)
        _run("git", "archive", "--output", archive, commit)
        _run("tar", "--extract", "--file", archive, "--directory", tree)
        _run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", staged / "site", tree)
        staged.rename(home)


def _run(*argv: object) -> str:
    done = subprocess.run(list(map(str, argv)), cwd=ROOT, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(done.args)} exited with {done.returncode}:\n{done.stderr[-4000:]}")
    return done.stdout
