"""Fuzz each parser with atheris: `make fuzz`, or `python -m tests.fuzz --seconds 600 filters`."""

import argparse
import io
import logging
import re
import subprocess
import sys
from contextlib import redirect_stderr
from pathlib import Path

import atheris

with redirect_stderr(io.StringIO()), atheris.instrument_imports(include=["kreservoir"]):
    from tests.fuzz.targets import TARGETS

HOME = Path(__file__).resolve().parents[2] / ".cache" / "fuzz"
"""A corpus for each target, which later runs build on, and the inputs that failed."""


def fuzz(name: str, seconds: int) -> None:
    """libFuzzer ends the process itself."""
    target, corpus, words = TARGETS[name], HOME / name, HOME / f"{name}.dict"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    options = [f"-max_total_time={seconds}", "-max_len=2048", "-timeout=30", f"-artifact_prefix={corpus}-"]
    if target.words:
        escaped = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in target.words.split(" "))
        words.write_text("".join(f'"{word}"\n' for word in escaped))
        options.append(f"-dict={words}")
    logging.disable()
    atheris.Setup([name, *options, str(corpus)], target.check)
    atheris.Fuzz()


def passes(name: str, seconds: int) -> bool:
    command = [sys.executable, "-m", "tests.fuzz", "--here", f"--seconds={seconds}", name]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace")
    runs = re.search(r"^Done (\d+) runs", done.stdout, re.MULTILINE)
    if done.returncode or not runs:
        print(f"{name}: FAILED\n{done.stdout[-3000:]}", flush=True)
        return False
    print(f"{name}: no fault in {int(runs[1]):,} inputs", flush=True)
    return True


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"by default all: {', '.join(TARGETS)}")
    parser.add_argument("--seconds", type=int, default=30, help="for each target")
    parser.add_argument("--here", action="store_true", help="run one target, with libFuzzer's own output")
    arguments = parser.parse_args()
    names = arguments.targets or list(TARGETS)
    if unknown := set(names) - set(TARGETS):
        parser.error(f"no such target: {', '.join(unknown)}. There are {', '.join(TARGETS)}")
    if arguments.here:
        fuzz(names[0], arguments.seconds)
    failed = [name for name in names if not passes(name, arguments.seconds)]
    return 1 if failed else 0


sys.exit(main())
