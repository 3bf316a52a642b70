"""The commands, in a Python that lacks what Windows lacks."""

import json
import subprocess
import sys
import urllib.request
from functools import partial
from pathlib import Path

import pytest

from tests.e2e.sampler import orders
from tests.support import like_windows
from tests.support.broker import free_port
from tests.support.kafka import unique
from tests.support.process import environment, kreservoir
from tests.support.waiting import wait_for

PYTHON = (sys.executable, like_windows.__file__)
COMMAND = (*PYTHON, "-m", "kreservoir")
on_windows = partial(kreservoir, command=COMMAND)


def counts(lines):
    return {each["key"]: each["seen"] for each in map(json.loads, lines)}


@pytest.mark.parametrize("command", ["sample", "demo"])
def test_a_file_is_sampled_saved_and_estimated_and_nothing_is_left_behind(tmp_path, command):
    (temporary := tmp_path / "temporary").mkdir()
    (table := tmp_path / "a.csv").write_bytes("city,total\r\nŁódź,1\r\nŁódź,2\r\n".encode())
    sample = partial(on_windows, command, table, "--key-by=value:city", env={"TMPDIR": str(temporary)})

    assert counts(sample().stdout.splitlines()) == {"Łódź": 2}
    sample("-o", saved := tmp_path / "saved.jsonl")
    assert json.loads(on_windows("estimate", "sum", "value:total", "--from", saved).stdout)["estimate"] == 3
    assert not list(temporary.iterdir())


def test_the_commands_that_read_a_cluster_and_the_library_work(kafka):
    kafka.produce(topic := kafka.create_topic(), orders(200))
    name = unique("s")
    sampler = ["-b", kafka.bootstrap, "--name", name]
    kreservoir("run", *sampler, "-t", topic, "-e", "--listen=127.0.0.1:0")
    expected = counts(kreservoir("show", *sampler).stdout.splitlines())

    assert sum(expected.values()) == 200
    assert counts(on_windows("sample", *sampler, "-t", topic).stdout.splitlines()) == expected
    assert counts(on_windows("show", *sampler).stdout.splitlines()) == expected
    assert json.loads(on_windows("estimate", "count", "--total", *sampler).stdout)["estimate"] == 200
    assert name in on_windows("list", "-b", kafka.bootstrap).stdout
    assert topic in on_windows("check", *sampler, "-t", topic).stdout
    assert "equal the input" in on_windows("verify", *sampler).stderr
    program = (
        "import sys; from kreservoir import latest, subscribe; where = sys.argv[1:];"
        "print(sum(each.seen for each in latest(*where)), next(subscribe(*where)).sampler)"
    )
    assert kreservoir("-c", program, kafka.bootstrap, name, command=PYTHON).stdout.split() == ["200", name]

    address = f"127.0.0.1:{free_port()}"
    start = partial(subprocess.Popen, env=environment(), stdout=subprocess.PIPE)
    with (
        start([*COMMAND, "tail", *sampler]) as tail,
        start([*COMMAND, "serve", *sampler, "--listen", address]) as serve,
    ):
        try:
            assert counts(tail.stdout.readline() for _ in expected) == expected
            wait_for(lambda: seen_by_page(address) == 200, "the page to load")
        finally:
            tail.terminate()
            serve.terminate()


def seen_by_page(address):
    try:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{address}/api/status", timeout=10) as response:
            return json.load(response)["seen"]
    except OSError:
        return None


def test_without_flock_a_directory_is_still_locked_and_only_an_abandoned_one_is_removed(tmp_path):
    hold = (
        "import os, sys; from kreservoir.edges.store.sqlite import state_directory\n"
        "with state_directory(None) as directory:\n"
        "    [os.utime(each, (0, 0)) for each in directory.iterdir()]; print(directory, flush=True); input()"
    )
    env, pipes = {"TMPDIR": str(tmp_path)}, {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    sample = partial(on_windows, "sample", "-", input="{}\n", env=env)
    with subprocess.Popen([*PYTHON, "-c", hold], env=environment(env), text=True, **pipes) as holder:
        directory = Path(holder.stdout.readline().strip())
        sample()
        assert list(tmp_path.iterdir()) == [directory]
        run = ["run", "-b", "127.0.0.1:1", "-t", "t", "--name=n", "--listen=127.0.0.1:0"]
        assert "in use by another process" in on_windows(*run, "--state-dir", directory, status=2).stderr
        holder.kill()
    sample()
    assert not list(tmp_path.iterdir())
