"""docs/recipes.md as something to run.

Each `## ` section is a recipe, and stands alone. In its `console` blocks, a command follows `$ ` and goes on
while a line ends in `\\` or `|`, or to the `EOF` of a here-document. The lines up to the next command are
what it prints on a terminal, less its standard error.

A recipe's commands share one shell and an empty directory, and each must exit 0.
"""

import os
import pty
import re
import shlex
import signal
import subprocess
import sys
import termios
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.recipes import topics
from tests.support.broker import ROOT, Cluster
from tests.support.kafka import Kafka
from tests.support.process import COMMAND, environment
from tests.support.waiting import PATIENCE_S

PAGE = ROOT / "docs" / "recipes.md"
BROKER = "localhost:9092"
COLUMNS = 110

_BLOCK = re.compile(r"(?<=^```console\n).*?(?=^```)", re.MULTILINE | re.DOTALL)
_STEP = re.compile(r"^\$ (.*<<'EOF'\n(?:.*\n)*?EOF\n|(?:.*[\\|]\n)*.*\n)(?:(?!\$ ).*\n)*", re.MULTILINE)
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_AGE = re.compile(r"(?<= )[ \d]\d[sm](?=  | ago)|\d+[sm](?= old$)", re.MULTILINE)
"""Of a snapshot. It is the one thing that differs between runs, so the page always says 2s."""
_NEXT = "\x1e"


def recipes() -> dict[str, str]:
    """The text of each section that has commands, by its title."""
    sections = re.split(r"^## ", PAGE.read_text(encoding="utf-8"), flags=re.MULTILINE)[1:]
    return {text.partition("\n")[0]: text for text in sections if _BLOCK.search(text)}


@contextmanager
def loaded_broker() -> Iterator[str]:
    """A broker of their own: a topic's name goes into its ranks, so it has to be the one on the page."""
    with TemporaryDirectory(prefix="kreservoir-recipes-") as directory, Cluster(Path(directory)) as cluster:
        topics.load(Kafka(cluster.bootstrap))
        yield cluster.bootstrap


def performed(recipe: str, bootstrap: str) -> str:
    """The recipe's text, with what each command really printed."""
    commands = [command for block in _BLOCK.findall(recipe) for command in _STEP.findall(block)]
    script = f"printf '{_NEXT}'\n".join(commands).replace(BROKER, bootstrap)
    printed = (
        _COLOUR.sub("", _on_a_terminal(script, bootstrap)).replace(bootstrap, BROKER).replace("\r\n", "\n")
    )
    printed = _AGE.sub(lambda age: "2s" if age.string.startswith(" old", age.end()) else " 2s", printed)
    outputs = iter(printed.split(_NEXT))

    def step(found: re.Match[str]) -> str:
        return f"$ {found[1]}" + "".join(f"{line.rstrip()}\n" for line in next(outputs).splitlines())

    return _BLOCK.sub(lambda block: _STEP.sub(step, block[0]), recipe)


def _on_a_terminal(script: str, bootstrap: str) -> str:
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (50, COLUMNS))
    settings = {"KRESERVOIR_BOOTSTRAP_SERVER": bootstrap, "KRESERVOIR_LISTEN": "127.0.0.1:0"}
    env = environment(settings | {"COLUMNS": str(COLUMNS), "TERM": "xterm", "LC_ALL": "C.UTF-8", "TZ": "UTC"})
    script = f'set -e -o pipefail\nkreservoir() {{ {shlex.join(COMMAND)} "$@"; }}\n{script}'
    script = f'python() {{ {shlex.quote(sys.executable)} "$@"; }}\n{script}'
    chunks = []

    def drain() -> None:
        with suppress(OSError):  # How Linux says that the other end is closed.
            while chunk := os.read(ours, 1 << 16):
                chunks.append(chunk)

    reader = threading.Thread(target=drain)
    reader.start()
    with TemporaryDirectory() as directory, open(Path(directory, ".stderr"), "w+") as errors:
        streams = {"stdin": subprocess.DEVNULL, "stdout": theirs, "stderr": errors}
        shell = subprocess.Popen(["bash", "-c", script], cwd=directory, env=env, process_group=0, **streams)
        try:
            status = shell.wait(2 * PATIENCE_S)
        finally:
            with suppress(ProcessLookupError):  # Whatever the recipe left running.
                os.killpg(shell.pid, signal.SIGKILL)
            os.close(theirs)
            reader.join()
            os.close(ours)
        errors.seek(0)
        log = errors.read()
    assert status == 0, f"a command exited with {status}:\n{log[-4000:]}"
    assert "Traceback" not in log, log[-4000:]
    return b"".join(chunks).decode()
