"""The `kreservoir` command, run as its users run it."""

import os
import signal
import subprocess
import sys
import urllib.error
import urllib.request
from collections.abc import Mapping, Sequence
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from tests.support.broker import free_port
from tests.support.waiting import PATIENCE_S, wait_for

COMMAND = (sys.executable, "-m", "kreservoir")

_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def environment(extra: Mapping[str, str] | None = None) -> dict[str, str]:
    """Ours without its `KRESERVOIR_*` variables, which the command would take for settings."""
    return {k: v for k, v in os.environ.items() if not k.startswith("KRESERVOIR_")} | dict(extra or {})


def kreservoir(
    *args: object,
    status: int | None = 0,
    env: Mapping[str, str] | None = None,
    command: Sequence[str] = COMMAND,
    timeout_s: float = 2 * PATIENCE_S,
    **options,
) -> subprocess.CompletedProcess[str]:
    """Run to the end, and require this exit status (any, when None) and no traceback."""
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    argv = [*command, *map(str, args)]
    try:
        done = subprocess.run(
            argv, env=environment(env), capture_output=True, encoding="utf-8", timeout=timeout_s, **options
        )
    except subprocess.TimeoutExpired as error:
        raise TimeoutError(f"{argv} did not end:\n{(error.stderr or b'').decode()[-4000:]}") from None
    assert status in (None, done.returncode), f"exit {done.returncode}, not {status}:\n{done.stderr[-4000:]}"
    assert "Traceback" not in done.stderr, done.stderr[-4000:]
    return done


class Replica:
    """`kreservoir run ARGS` in the background, on a free port. Leaving its `with` block kills it."""

    def __init__(
        self,
        *args: object,
        directory: Path,
        env: Mapping[str, str] | None = None,
        command: Sequence[str] = COMMAND,
    ):
        self.address = f"127.0.0.1:{free_port()}"
        self.log_path = directory / f"replica-{self.address.partition(':')[2]}.log"
        argv = [*command, "run", "--listen", self.address, *map(str, args)]
        # A killed replica cannot remove its temporary store, so that goes where the test's files go.
        env = environment({"TMPDIR": str(directory), **(env or {})})
        with self.log_path.open("wb") as log:
            self.process = subprocess.Popen(argv, env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def __enter__(self) -> "Replica":
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    @property
    def log(self) -> str:
        return self.log_path.read_text(errors="replace")

    @property
    def alive(self) -> bool:
        return self.process.poll() is None

    def require_alive(self) -> None:
        assert self.alive, f"the replica exited with {self.process.returncode}:\n{self.log[-4000:]}"

    def get(self, path: str) -> tuple[int | None, str]:
        """The status and body. The status is None when nothing answers."""
        try:
            with _HTTP.open(f"http://{self.address}{path}", timeout=10) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return None, ""

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the series of `kreservoir_NAME` that have these labels. There must be one."""

        def scraped() -> str:
            self.require_alive()
            return self.get("/metrics")[1]

        values = [
            sample.value
            for family in text_string_to_metric_families(wait_for(scraped, "/metrics"))
            for sample in family.samples
            if sample.name == f"kreservoir_{name}" and labels.items() <= sample.labels.items()
        ]
        assert values, f"no series kreservoir_{name}{labels}"
        return sum(values)

    def wait_until_ready(self) -> "Replica":
        def is_ready() -> bool:
            self.require_alive()
            return self.get("/readyz")[0] == 200

        wait_for(is_ready, f"/readyz (see {self.log_path})")
        return self

    def wait_for_exit(self, status: int = 0) -> None:
        wait_for(lambda: not self.alive, f"the replica to exit (see {self.log_path})", every_s=0.05)
        assert self.process.returncode == status, f"exit {self.process.returncode}:\n{self.log[-4000:]}"
        assert "Traceback" not in self.log, self.log[-4000:]

    def stop(self) -> None:
        """SIGTERM, which must end in exit 0."""
        self.require_alive()
        self.process.terminate()
        self.wait_for_exit()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def freeze(self) -> None:
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self.process.send_signal(signal.SIGCONT)
