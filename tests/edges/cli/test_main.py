import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys

import pytest

from kreservoir.core.errors import BadSettings
from kreservoir.edges.cli import main
from kreservoir.edges.config.commands import COMMANDS
from kreservoir.edges.config.flags import flags_of
from tests.support.process import COMMAND, environment, kreservoir
from tests.support.settings import load


@pytest.fixture
def help_of(capsys):
    def read(command):
        with pytest.raises(SystemExit, match="0"):
            main.parse([command, "--help"])
        return capsys.readouterr().out

    return read


def listed_flags(text):
    """Return the spellings that start an entry of the help, without those that a description mentions."""
    entries = re.findall(r"^  (-[\w-]+(?:, -[\w-]+)*)", text, re.MULTILINE)
    return {spelling for entry in entries for spelling in entry.split(", ")}


@pytest.mark.parametrize("command", COMMANDS)
def test_help_lists_the_flags_that_matter_to_a_command_and_its_examples(command, help_of):
    text = help_of(command)
    flags = [flag for flag in flags_of(command).values() if command in flag.commands]
    assert all(flag.label in text for flag in flags)
    assert listed_flags(text) == {spelling for flag in flags for spelling in flag.spellings}
    assert f"Examples:\n  kreservoir {command}" in text


@pytest.mark.parametrize(
    ("command", "listed", "unlisted"),
    [
        ("verify", "--schema-registry --output-topic --max-record-bytes", "--listen --interval --size -t"),
        ("check", "--size --interval --memory --replication-factor", "--listen --state-dir --top-keys -e"),
        ("list", "--name", "--output-topic"),
        ("forget", "--lift", "--output-topic"),
        ("demo", "--interval --listen", "--output-topic --records-topic"),
        ("sample", "--listen --memory", "--output-topic"),
    ],
)
def test_help_leaves_out_accepted_flags_that_do_not_matter(command, listed, unlisted, help_of):
    found = listed_flags(help_of(command))
    accepted = {spelling for flag in flags_of(command).values() for spelling in flag.spellings}
    assert set(listed.split()) <= found
    assert set(unlisted.split()) <= accepted - found


@pytest.mark.parametrize("command", ["verify", "check"])
def test_verify_and_check_accept_every_setting_of_run_from_anywhere(command, tmp_path):
    assert flags_of("run").keys() <= flags_of(command).keys()
    (tmp_path / "sampler.toml").write_text('idle_timeout = "5s"')
    settings = load(f"{command} -b k --name s --listen 81 --config {tmp_path}/sampler.toml", TOP_KEYS=3)
    assert (settings.listen, settings.idle_timeout, settings.top_keys) == (("127.0.0.1", 81), 5000, 3)


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        ("run --ke-format", "--key-format"),
        ("verify --ke-format", "--format"),
        ("verify --intervall", "--interval"),
    ],
)
def test_a_mistyped_flag_gets_a_listed_flag_if_one_is_close(line, meant):
    with pytest.raises(BadSettings, match=f"did you mean {meant}\\?"):
        main.parse(line.split())


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("run", "except that --size can be lowered"),
        ("run", "masks can be added"),
        ("run", "records to this topic; needs --window"),
        ("run", "(default: 127.0.0.1:9464)"),
        ("serve", "(default: 127.0.0.1:8080)"),
        ("reset", "an output topic that only this sampler writes to is deleted and created again"),
    ],
)
def test_help_states_what_the_command_really_does(command, words, help_of, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    assert words in " ".join(help_of(command).split())


@pytest.mark.parametrize(
    "example", [example for command in COMMANDS.values() for example in command.examples]
)
def test_the_examples_are_valid(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "client.properties").write_text("bootstrap.servers=kafka:9092")
    (tmp_path / "sampler.toml").write_text('bootstrap_server = "kafka:9092"\nname = "orders"')
    nameless = example.startswith(("list", "estimate --from"))
    assert load(example).name in (*shlex.split(example), "" if nameless else "orders")


def test_help_imports_no_library():
    imports = kreservoir("run", "--help", command=(sys.executable, "-X", "importtime", *COMMAND[1:])).stderr
    modules = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "argparse" in modules
    assert not modules & {"confluent_kafka", "msgspec", "numpy", "pydantic", "rich"}


def test_version():
    assert kreservoir("--version").stdout == "kreservoir 0.3.0\n"


def test_no_command_is_wrong_usage():
    assert "Commands:" in kreservoir(status=2).stderr


def test_a_wrong_setting_exits_2_with_one_line_of_json():
    done = kreservoir("run", "-b", "127.0.0.1:1", "-t", "t", "--name", "\x1b[2J", status=2)
    assert not done.stdout
    assert json.loads(done.stderr)["message"].startswith("--name: ")


def test_on_a_terminal_an_error_is_plain_text_without_control_characters():
    ours, theirs = os.openpty()
    subprocess.run([*COMMAND, "show", "--\x1b[2J"], stderr=theirs, env=environment())
    assert os.read(ours, 1000).startswith(rb"kreservoir: --\x1b[2J is not a flag of `show`")
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize("line", ["forget --key k --yes", "verify", "check", "list", "tail"])
def test_a_format_that_cannot_be_printed_is_refused_before_the_cluster_is_touched(line):
    with socket.create_server(("127.0.0.1", 0)) as broker:
        address = f"127.0.0.1:{broker.getsockname()[1]}"
        done = kreservoir(*line.split(), "-b", address, "--name", "s", "--format", "parquet", status=2)
        assert "use table, json or csv" in done.stderr
        broker.setblocking(False)
        with pytest.raises(BlockingIOError):
            broker.accept()


def test_a_flag_of_another_command_is_named_as_such():
    assert "--size is not a flag of `show`, only of run" in kreservoir("show", "--size", 5, status=2).stderr


def test_a_closed_pipe_ends_it_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, "--help"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_it_quietly(tmp_path, number):
    os.mkfifo(pipe := tmp_path / "client.properties")
    process = subprocess.Popen(
        [*COMMAND, "show", "-F", pipe],
        stderr=subprocess.PIPE,
        env=environment(),
        # A shell starts its background jobs with Ctrl-C ignored, and children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    with pipe.open("w"):  # Returns once the command is waiting to read it.
        process.send_signal(number)
        assert process.communicate(timeout=60)[1] == b""
    assert process.returncode == 128 + number


@pytest.mark.parametrize("command", ["sample", "demo", "estimate count --from"])
def test_the_output_file_may_not_be_the_input_file(command, tmp_path):
    rows, saved, link = tmp_path / "rows.jsonl", tmp_path / "saved.jsonl", tmp_path / "link"
    rows.write_text('{"n":1}\n')
    kreservoir("sample", rows, "-o", saved)
    file = saved if "--from" in command else rows
    link.symlink_to(file)
    before = file.read_bytes()
    assert "would overwrite the input" in kreservoir(*command.split(), file, "-o", link, status=2).stderr
    assert file.read_bytes() == before
