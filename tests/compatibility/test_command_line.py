"""Commands, flags, variables, TOML keys and exit statuses: what a release took is still taken."""

import json
import re

import pytest

from tests.compatibility.comparison import in_parallel, json_lines
from tests.e2e.sampler import orders
from tests.support.kafka import unique
from tests.support.process import kreservoir
from tests.support.registry import FakeRegistry
from tests.support.release import CURRENT

_COMMAND = re.compile(r"^  ([a-z]+)  ", re.MULTILINE)
_FLAG = re.compile(r"^ {2,6}(-[\w-]+(?:, -[\w-]+)*)( \S)?", re.MULTILINE)


def flags_of(version, command):
    """Every spelling in the help, with a value if it takes one."""
    text = kreservoir(command, "--help", command=version.command).stdout
    return [flag + "=1" * bool(value) for flags, value in _FLAG.findall(text) for flag in flags.split(", ")]


def complaint(command, *flags):
    """What the current code says about these flags, followed by one that does not exist.

    The help leaves out some flags that are accepted, so it cannot tell. But the parser names the first
    mistake that it finds. If the complaint is the same as with no `flags`, it has accepted all of them.
    """
    return json.loads(kreservoir(command, *flags, "--zzzzzz", status=2).stderr)["message"]


def test_every_command_accepts_its_flags_in_every_spelling(released):
    commands = _COMMAND.findall(kreservoir("--help", command=released.command).stdout)
    assert {"run", "estimate", "reset"} <= set(commands)
    for command in commands:
        flags = flags_of(released, command)
        assert "--log-level=1" in flags
        assert complaint(command, *flags) == complaint(command)


@pytest.mark.parametrize("flag", ["--removed=1", "-Z", "--gauge=1", "--yes=1", "-y=1", "--name", "-b"])
def test_an_unknown_flag_or_a_wrong_number_of_values_changes_the_complaint(flag):
    assert complaint("reset", "--config=1", flag, "--log-level=1") != complaint("reset")


def in_force(version, *args, env=None):
    """The settings that `check` reports, without the origin that follows a value in brackets."""
    return {
        (finding["subject"], finding["detail"].partition(" (")[0])
        for finding in json_lines(kreservoir("check", *args, env=env, command=version.command).stdout)
        if finding["status"] in ("set", "default")
    }


def in_force_in_both(released, *args, env=None):
    return in_parallel(lambda version: in_force(version, *args, env=env), [released, CURRENT])


def test_the_defaults_are_the_same(released, kafka):
    promised, current = in_force_in_both(released, "-b", kafka.bootstrap, "--name", unique(), "--window=1h")
    assert {("--size", "100"), ("--grace", "30s")} <= promised
    assert not promised - current


SINCE_FORMAT_2 = {
    "key-format": "text",
    "value-format": "json",
    "time-format": "ms",
    "redact-pattern": ["email", "[0-9]{9}"],
    "keep": ["value:user", "value:a"],
    "hash": ["value:user"],
    "erase-within": "2h",
    "refresh": "10m",
    "final-only": True,
    "replication-factor": 1,
}


@pytest.fixture(scope="module")
def every_setting(kafka, format_version, tmp_path_factory):
    """A value other than the default for each setting of `check` but --expire, which excludes --window."""
    directory, name = tmp_path_factory.mktemp("settings"), unique("s")
    (directory / "client.properties").write_text("client.rack=east\n")
    with FakeRegistry() as registry:
        settings = {
            "bootstrap-server": kafka.bootstrap,
            "command-config": str(directory / "client.properties"),
            "schema-registry": registry.url,
            "schema-registry-auth": "user:secret",
            "name": name,
            "topic": [kafka.create_topic(partitions=1), kafka.create_topic(partitions=1)],
            "start": "latest",
            "exit-at-end": True,
            "size": 7,
            "key-by": ["header:region", "value:a.b[0]"],
            "seed": "pepper",
            "shards": 3,
            "where": ["value:status>=500", "key~^a"],
            "redact": ["header:token"],
            "weight-by": "bytes",
            "half-life": "7d",
            "window": "1h",
            "slide": "5m",
            "grace": "500ms",
            "time-by": "value:at",
            "output-topic": f"{name}.out",
            "interval": "3s",
            "idle-timeout": "never",
            "records-topic": f"{name}.rows",
            "max-record-bytes": "64KiB",
            "omit-offsets": True,
            "format": "json",
            "listen": "127.0.0.1:0",
            "top-keys": 4,
            "state-dir": str(directory / "store"),
            "memory": "1G",
            "log-level": "warning",
        }
        if format_version >= 2:
            settings |= SINCE_FORMAT_2
            del settings["records-topic"]  # With a schema registry, it excludes --hash and --keep.
        yield settings


def as_flags(settings, _):
    flags = ["-Xclient.id=mine"]
    for name, value in settings.items():
        values = value if isinstance(value, list) else [value]
        flags += [f"--{name}" if each is True else f"--{name}={each}" for each in values]
    return flags, {}


def as_variables(settings, _):
    return [], {
        f"KRESERVOIR_{name.upper().replace('-', '_')}": value if isinstance(value, str) else json.dumps(value)
        for name, value in (settings | {"kafka-client-id": "mine"}).items()
    }


def as_variables_that_name_files(settings, directory):
    _, variables = as_variables(settings, directory)
    for variable in ("KRESERVOIR_KAFKA_CLIENT_ID", "KRESERVOIR_SCHEMA_REGISTRY_AUTH"):
        (directory / variable).write_text(variables.pop(variable) + "\n")
        variables[f"{variable}_FILE"] = str(directory / variable)
    return [], variables


def as_toml(settings, directory):
    lines = [f"{name} = {json.dumps(value)}" for name, value in settings.items()]
    (directory / "sampler.toml").write_text("\n".join([*lines, "[kafka]", 'client.id = "mine"']))
    return ["--config", directory / "sampler.toml"], {}


def as_toml_with_underscores(settings, directory):
    (_, path), _ = as_toml({name.replace("-", "_"): value for name, value in settings.items()}, directory)
    return [], {"KRESERVOIR_CONFIG": str(path)}


@pytest.mark.parametrize(
    "spell", [as_flags, as_variables, as_variables_that_name_files, as_toml, as_toml_with_underscores]
)
def test_every_setting_is_read_as_the_release_read_it(released, every_setting, tmp_path, spell):
    args, env = spell(every_setting, tmp_path)
    if "hash" in every_setting:
        env["KRESERVOIR_HASH_SECRET"] = "0123456789abcdef" * 2
    promised, current = in_force_in_both(released, *args, env=env)
    assert {f"--{name}" for name in every_setting} | {"-X client.id"} <= dict(promised).keys()
    assert not promised - current


@pytest.mark.parametrize("spell", [as_variables, as_toml])
def test_expiry_is_read_from_a_variable_or_the_file(kafka, tmp_path, spell):
    args, env = spell({"bootstrap-server": kafka.bootstrap, "name": unique(), "expire": "30d"}, tmp_path)
    assert ("--expire", "30d") in in_force(CURRENT, *args, env=env)


def test_flags_beat_variables_which_beat_the_file(kafka, tmp_path):
    args, _ = as_toml({"size": 1, "shards": 1, "top-keys": 1}, tmp_path)
    env = {"KRESERVOIR_SIZE": "2", "KRESERVOIR_SHARDS": "2"}
    found = in_force(CURRENT, *args, "-b", kafka.bootstrap, "--name", unique("s"), "--size=3", env=env)
    assert {("--size", "3"), ("--shards", "2"), ("--top-keys", "1")} <= found


def test_the_demo_reads_its_duration_from_a_variable_or_the_file(tmp_path):
    args, _ = as_toml({"duration": "soon"}, tmp_path)
    assert "'soon'" in kreservoir("demo", *args, status=2).stderr
    assert "'soon'" in kreservoir("demo", env={"KRESERVOIR_DURATION": "soon"}, status=2).stderr


@pytest.mark.parametrize(
    ("args", "status"),
    [
        (["--version"], 0),
        (["--help"], 0),
        (["help", "run"], 0),
        ([], 2),
        (["nonsense"], 2),
        (["run"], 2),
        (["run", "--size=0"], 2),
        (["sample"], 2),
        (["serve"], 2),
        (["list"], 2),
        (["forget"], 2),
    ],
)
def test_usage_ends_with_the_released_status(args, status):
    kreservoir(*args, status=status)


def test_a_released_sampler_ends_each_command_with_the_released_status(sampler, released):
    sampler.command("check", "-t", unique("absent"), status=1)
    sampler.feed(orders(100))
    sampler.run_to_end(command=released.command)
    sampler.run_to_end("--size=6", status=2)
    kreservoir("verify", *sampler.flags, status=0)

    [message, *_] = sampler.kafka.read(sampler.output)
    wrong = json.loads(message.value)
    wrong |= {"seen": wrong["seen"] + 1, "sequence": wrong["sequence"] + 100}
    sampler.kafka.produce(sampler.output, [message._replace(value=json.dumps(wrong).encode())])
    [difference] = json_lines(kreservoir("verify", *sampler.flags, status=1).stdout)
    assert difference.keys() >= {"key", "key_encoding", "window", "difference"}
    assert difference["key"] == wrong["key"]
    sampler.command("reset", status=2)
    sampler.command("reset", "-y", status=0)
