"""Every command and flag, as the user reads about them: the source of `--help` and of docs/settings.md.

`settings.Settings` gives each flag its type. This table is kept apart from it, and imports nothing,
because loading pydantic would take `--help` several times as long.
"""

from typing import Literal, NamedTuple

ENV_PREFIX = "KRESERVOIR_"


class Command(NamedTuple):
    summary: str
    examples: tuple[str, ...]


class Flag(NamedTuple):
    name: str
    """As an attribute of `Settings`."""
    metavar: str | None
    """None for a switch."""
    help: str
    commands: tuple[str, ...]
    default: str | None = None
    """As a user would write it."""
    aliases: tuple[str, ...] = ()
    repeatable: bool = False
    kind: Literal["setting", "option", "argument"] = "setting"
    """A setting may also come from the environment or a file. An argument is positional."""

    @property
    def label(self) -> str:
        if self.kind == "argument":
            return self.name.upper()
        return "-X" if self.name == "kafka" else "--" + self.name.replace("_", "-")

    @property
    def spellings(self) -> list[str]:
        return sorted((self.label, *self.aliases), key=lambda spelling: spelling.startswith("--"))

    @property
    def variable(self) -> str:
        return ENV_PREFIX + self.name.upper()


COMMANDS = {
    "run": Command(
        "sample topics and publish snapshots, until stopped",
        (
            "run -b kafka:9092 -t orders --name orders",
            "run -b kafka:9092 -t orders --name tenants --key-by value:tenant.id --size 500",
            "run -F client.properties -t '^logs\\.' --name errors --where 'value:status>=500' --window 1h",
        ),
    ),
    "demo": Command(
        "run on an embedded broker, with generated traffic or a CSV or JSON Lines file",
        ("demo", "demo flights.csv --key-by value:carrier --size 5"),
    ),
    "show": Command(
        "print the latest snapshots",
        ("show -b kafka:9092 --name orders", "show -b kafka:9092 --name orders tenant-7 --format csv"),
    ),
    "tail": Command("follow snapshots as they are published", ("tail -b kafka:9092 --name orders",)),
    "estimate": Command(
        "estimate a count, sum, mean or percentile, with a confidence interval",
        (
            "estimate -b kafka:9092 --name orders p99 value:total",
            "estimate -b kafka:9092 --name orders count --where 'value:status>=500' --total",
        ),
    ),
    "verify": Command(
        "recompute the samples from the input and compare them with the published ones",
        ("verify -b kafka:9092 -t orders --name orders",),
    ),
    "check": Command(
        "try the settings, connection, permissions and topics, changing nothing",
        ("check -b kafka:9092 -t orders --name orders", "check --config sampler.toml"),
    ),
    "reset": Command(
        "delete a sampler's internal topics and groups, and tombstone its snapshots",
        ("reset -b kafka:9092 --name orders",),
    ),
}

ALL = tuple(COMMANDS)
CONNECT = tuple(command for command in ALL if command != "demo")
CONSUME = ("run", "verify", "check")
SAMPLE = (*CONSUME, "demo")
PRINT = ("demo", "show", "tail", "estimate", "verify", "check")

DEMO_DEFAULTS = {"name": "demo", "topic": "demo", "shards": "4"}
"""The embedded broker gives every topic four partitions."""

# fmt: off
GROUPS = {
    "Question": (
        Flag("stat", "STAT", "count, sum, mean, or a percentile such as p99", ("estimate",), kind="argument"),
        Flag("source", "[SOURCE]", "the number to sum, average or rank", ("estimate",), kind="argument"),
        Flag("key", "[KEY]", "only this key", ("show", "tail"), kind="argument"),
        Flag("key", "KEY", "only this key", ("estimate",), kind="option"),
        Flag("where", "FILTER", "only the sampled records that match", ("estimate",),
             repeatable=True, kind="option"),
        Flag("total", None, "one figure over all keys", ("estimate",), kind="option"),
        Flag("confidence", "LEVEL", "of the interval", ("estimate",), "0.95", kind="option"),
    ),
    "Traffic": (
        Flag("file", "[FILE]", "a CSV or JSON Lines file, in place of generated traffic", ("demo",),
             kind="argument"),
        Flag("encoding", "NAME", "the file's character set, such as cp1252, if it is not Unicode", ("demo",),
             kind="option"),
        Flag("decimal", "point|comma", "the decimal mark of a CSV file, if its numbers leave doubt",
             ("demo",), kind="option"),
        Flag("duration", "DURATION", "how long to generate traffic", ("demo",), "20s"),
    ),
    "Cluster": (
        Flag("bootstrap_server", "HOST:PORT", "brokers, separated by commas", CONNECT,
             aliases=("-b", "--brokers")),
        Flag("kafka", "PROP=VALUE", "a Kafka client property, by its librdkafka name", CONNECT,
             repeatable=True),
        Flag("command_config", "FILE", "a librdkafka or Java client.properties file", CONNECT,
             aliases=("-F",)),
        Flag("schema_registry", "URL", "decode Avro, Protobuf and JSON Schema payloads", CONSUME),
        Flag("schema_registry_auth", "USER:PASSWORD",
             "the registry's login; prefer the variable, or the variable with _FILE added", CONSUME),
    ),
    "Sampler": (
        Flag("name", "NAME", "the sampler; replicas share it, and its groups and topics start with it", ALL),
        Flag("topic", "TOPIC", "input; ^ starts a regular expression", CONSUME,
             aliases=("-t",), repeatable=True),
        Flag("start", "earliest|latest", "where to begin, at the sampler's first start only", CONSUME,
             "earliest"),
        Flag("exit_at_end", None, "process the input up to its end as of the start, publish, and exit",
             CONSUME, aliases=("-e",)),
    ),
    "Sample (fixed for a name)": (
        Flag("size", "K", "records kept for each key, 1 to 100,000", SAMPLE, "100"),
        Flag("key_by", "SOURCE", "what to keep a reservoir for, or none for a single one", SAMPLE, "key",
             repeatable=True),
        Flag("seed", "TEXT", "picks the sample; by default, the name", SAMPLE),
        Flag("shards", "N", "partitions of the internal topics, 1 to 256", CONSUME, "8"),
        Flag("where", "FILTER", "sample only the records that match", SAMPLE, repeatable=True),
        Flag("redact", "SOURCE", 'replace with "[redacted]" before a record is stored; [*] is every element',
             SAMPLE, repeatable=True),
        Flag("weight_by", "SOURCE", "sample in proportion to this number, or to bytes", SAMPLE),
        Flag("half_life", "DURATION", "prefer recent records: a record's weight halves in this time", SAMPLE),
        Flag("window", "DURATION", "a sample for each window of this length; by default, all time", SAMPLE),
        Flag("slide", "DURATION", "how often a window starts; by default, the window's length", SAMPLE),
        Flag("grace", "DURATION", "how long a window waits for stragglers", SAMPLE, "30s"),
        Flag("time_by", "SOURCE", "epoch time or ISO 8601; by default, the record's timestamp", SAMPLE),
    ),
    "Output": (
        Flag("output_topic", "TOPIC", "where snapshots go; by default, NAME.samples", ALL),
        Flag("interval", "DURATION", "how often changed reservoirs are published", SAMPLE, "10s"),
        Flag("idle_timeout", "DURATION",
             "how long a caught-up partition is silent before windows close without it, or never",
             SAMPLE, "1m"),
        Flag("records_topic", "TOPIC", "also write each final window's sampled records here", SAMPLE),
        Flag("max_record_bytes", "SIZE", "a larger record is cut short and marked, 1KiB to 4MiB", SAMPLE,
             "256KiB"),
        Flag("omit_offsets", None, "leave offsets out of snapshots; verify needs them", SAMPLE),
        Flag("format", "table|json|csv", "by default, a table on a terminal and JSON Lines elsewhere", PRINT),
    ),
    "Process": (
        Flag("listen", "HOST:PORT", "serves /metrics, /healthz and /readyz", SAMPLE, "127.0.0.1:9464"),
        Flag("top_keys", "N", "export the counts of this many of the busiest keys as metrics, up to 1,000",
             SAMPLE, "0"),
        Flag("state_dir", "DIR", "keep the local store here; by default, it is temporary", SAMPLE),
        Flag("memory", "SIZE", "the budget for the whole process, at least 192MiB", SAMPLE, "512MiB"),
        Flag("yes", None, "do not ask for confirmation", ("reset",), aliases=("-y",), kind="option"),
        Flag("config", "FILE", "a TOML file of settings", ALL),
        Flag("log_level", "LEVEL", "debug, info, warning or error", ALL, "info"),
    ),
}
# fmt: on

FLAGS = tuple(flag for group in GROUPS.values() for flag in group)
SETTINGS = {flag.name: flag for flag in FLAGS if flag.kind == "setting"}


def flags_of(command: str) -> dict[str, Flag]:
    return {flag.name: flag for flag in FLAGS if command in flag.commands}
