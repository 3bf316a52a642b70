"""Release 1, installed from the repository's own history, to run beside the current code.

    sampler.start(command=release_1().command)
    kreservoir("show", ..., command=release_1().command)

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

RELEASE_1 = "44bb8b54199a01611c9027decab7909ee8a9553f"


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
def release_1() -> Version:
    """Installed under .cache on first use. It shares the current code's dependencies."""
    home = ROOT / ".cache" / f"release-{RELEASE_1[:7]}"
    home.parent.mkdir(exist_ok=True)
    with home.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not home.exists():
            _install(RELEASE_1, home)

    # PYTHONPATH comes before an editable install, and -P leaves out the working directory.
    release = Version(home / "tree", ("env", f"PYTHONPATH={home / 'site'}", sys.executable, "-P"))
    loaded = Path(_run(*release.python, "-c", "import kreservoir; print(kreservoir.__file__)").strip())
    if not loaded.is_relative_to(home / "site"):
        raise RuntimeError(f"release 1 should load from {home}, but {loaded} was loaded")
    return release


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
