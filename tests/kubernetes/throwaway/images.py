"""The throwaway cluster's images, as archives: `python -m tests.kubernetes.throwaway.images TOOLS OUT`.

All but the current code's are kept in TOOLS for the next run.
"""

import shutil
import sys
from pathlib import Path

from tests.deploy.images import Podman, kafka_context, podman
from tests.deploy.tools import call
from tests.support.broker import ROOT
from tests.support.release import release


def one_program(program: Path, directory: Path, base: str, *arguments: str) -> Path:
    directory.mkdir()
    shutil.copy(program, directory / "program")
    entrypoint = ", ".join(f'"{each}"' for each in ("/program", *arguments))
    lines = ["ARG BASE", f"FROM {base}", "COPY program /program", "USER 65534", f"ENTRYPOINT [{entrypoint}]"]
    (directory / "Containerfile").write_text("\n".join(lines))
    return directory


def save(engine: Podman, name: str, context: Path, archive: Path) -> None:
    partial = engine.home / archive.name
    call("podman", "save", "--output", partial, engine.build(f"localhost/{name}", context))
    shutil.move(partial, archive)


def main(tools: Path, out: Path) -> None:
    with podman() as engine:
        home, pause = engine.home, Path(shutil.which("catatonit"))
        contexts = {
            "pause:test": lambda: one_program(pause, home / "pause", "scratch", "-P"),
            "prometheus:test": lambda: one_program(tools / "conda/bin/prometheus", home / "prom", "${BASE}"),
            "kafka:test": lambda: kafka_context(home / "kafka"),
            "kreservoir:format-1": lambda: release(1).tree,
        }
        for name, context in contexts.items():
            archive = tools / f"{name.replace(':', '-')}.tar"
            if not archive.exists():
                save(engine, name, context(), archive)
            (out / archive.name).symlink_to(archive)
        save(engine, "kreservoir:current", ROOT, out / "kreservoir-current.tar")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
