"""What is asked of the snapshots."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, cast

from kreservoir.edges.config import flag_types, values
from kreservoir.edges.config.commands import ALL, CONNECT, CONSUME, PRINT, PUBLISH, READ, SAMPLE
from kreservoir.edges.config.flag import Flag, FlagGroup, FlagType
from kreservoir.edges.text.units import format_time

_ESTIMATE = ("estimate",)
_ORDERS: tuple[Literal["key", "seen"], ...] = ("key", "seen")
_CHOOSE = ("show", "estimate")
_LIST = ("show", "sample")

_MARKS: tuple[Literal["point", "comma"], ...] = ("point", "comma")
_FORMATS = ("auto", "csv", "jsonl", "json", "text")
_READ_FILES = ("demo", "sample")
_SAMPLE = ("sample",)
_FILES: FlagType[list[Path], list[Path]] = FlagType(
    "[FILE...]",
    lambda given: list(map(values.path, values.several(given))),
    [],
    flag_types.WORD,
    repeatable=True,
)

_SERVE = ("serve", "demo", "sample")

_PROPERTIES: FlagType[dict[str, str], dict[str, str]] = FlagType(
    "PROP=VALUE", lambda gathered: cast(dict[str, str], gathered), {}, flag_types.WORD, repeatable=True
)
"""`client_properties` has gathered and checked them, from `-X` and wherever else they were set."""

# Helm would round a longer number, and so change the sample. Quote it.
_SEED = flag_types.parsed("TEXT", str, {"anyOf": [flag_types.WORD, flag_types.integers(0, 2**53 - 1)]})
_KEY_SOURCES = replace(
    flag_types.several("SOURCE", values.key_sources), format=lambda all: "  ".join(all) or "none"
)
_START: FlagType[str | int, None] = FlagType(
    "earliest|latest|TIME",
    values.start,
    None,
    {"anyOf": [{"enum": ["earliest", "latest"]}, flag_types.matching("^(now|-?[0-9].*)$")]},
    lambda start: start if isinstance(start, str) else format_time(start),
)

_FORGET = ("forget",)


class QuestionFlags(FlagGroup):
    title = "Question"

    stat = Flag(
        flag_types.or_empty(flag_types.text("STAT")),
        "count, share, sum, mean, or a percentile such as p99",
        _ESTIMATE,
        place="argument",
    )
    source = Flag(
        replace(flag_types.SOURCE, metavar="[SOURCE]"),
        "the number to sum, average or rank",
        _ESTIMATE,
        place="argument",
    )
    key = Flag(flag_types.text("KEY"), "only this key", _ESTIMATE, place="option")
    by = Flag(flag_types.SOURCE, "a figure for each value of this source", _ESTIMATE, place="option")
    total = Flag(flag_types.SWITCH, "one figure over all keys", _ESTIMATE, place="option")
    confidence = Flag(
        flag_types.parsed("LEVEL", values.confidence), "of the interval", _ESTIMATE, "0.95", place="option"
    )
    from_file = Flag(
        flag_types.path("FILE"),
        "read snapshots that show or sample saved as JSON Lines; - is standard input",
        _ESTIMATE,
        place="option",
        label="--from",
    )


class SelectionFlags(FlagGroup):
    title = "Selection"

    key = Flag(flag_types.text("[KEY]"), "only this key", ("show", "tail"), place="argument")
    where = Flag(flag_types.FILTERS, "only the sampled records that match", _CHOOSE, place="option")
    since = Flag(
        flag_types.MOMENT,
        "only windows that end after this time, or 1h for an hour ago",
        _CHOOSE,
        place="option",
    )
    until = Flag(flag_types.MOMENT, "only windows that start before this time", _CHOOSE, place="option")
    merge = Flag(flag_types.SWITCH, "join each key's windows into one exact sample", _CHOOSE, place="option")
    records = Flag(
        flag_types.SWITCH, "one sampled record a line, with its value whole", _LIST, place="option"
    )
    sort = Flag(flag_types.choice(*_ORDERS), "seen puts the busiest first", _LIST, "key", place="option")
    limit = Flag(
        flag_types.whole("N", 1, 2**53),
        "at most so many snapshots, or records with --records",
        _LIST,
        place="option",
    )
    format = Flag(
        flag_types.choice("table", "json", "csv", "parquet"),
        "by default, a table on a terminal and JSON Lines elsewhere",
        PRINT,
    )
    output = Flag(
        flag_types.path("FILE"),
        "write there, all or nothing; .csv and .parquet imply their format",
        (*_LIST, "estimate", "demo"),
        aliases=("-o",),
        place="option",
    )


class InputFlags(FlagGroup):
    title = "Input"

    files = Flag(
        _FILES,
        "CSV, JSON or logs, in place of a topic; - is standard input",
        _SAMPLE,
        place="argument",
        label="FILE",
    )
    since = Flag(flag_types.MOMENT, "only the records stamped at this time or later", _SAMPLE, place="option")
    until = Flag(flag_types.MOMENT, "only the records stamped before this time", _SAMPLE, place="option")
    file = Flag(
        flag_types.path("[FILE]"),
        "a CSV, JSON or log file, in place of generated traffic",
        ("demo",),
        place="argument",
    )
    encoding = Flag(
        flag_types.parsed("NAME", values.encoding),
        "the file's character set, such as cp1252, if it is not Unicode",
        _READ_FILES,
        place="option",
    )
    decimal = Flag(
        flag_types.choice(*_MARKS),
        "the decimal mark of a CSV file, if its numbers leave doubt",
        _READ_FILES,
        place="option",
    )
    file_format = Flag(
        flag_types.choice(*_FORMATS, metavar="FORMAT"),
        "auto, csv, jsonl, json (an array) or text (a record a line)",
        _READ_FILES,
        "auto",
        place="option",
    )
    duration = Flag(flag_types.PERIOD, "how long to generate traffic", ("demo",), "20s")


def _hosts(given: list[str]) -> list[str]:
    names = [name.strip().lower() for entry in given for name in entry.split(",") if name.strip()]
    for name in names:
        if not re.fullmatch(r"\*|(\*\.)?[a-z0-9_-]+(\.[a-z0-9_-]+)*", name):
            raise ValueError(f"{name!r} is not a host's name without a port, such as samples.example.com")
    return names


def _token(value: object) -> str:
    """It is a secret, so it is not repeated in the message."""
    if not isinstance(value, str) or not re.fullmatch(r"[!-~]+", value.strip()):
        raise ValueError("must be ASCII text without spaces; `openssl rand -hex 24` makes one")
    return value.strip()


class WebFlags(FlagGroup):
    title = "Web"

    web = Flag(
        flag_types.SWITCH,
        "show the samples on a web page, at --listen or else 127.0.0.1:8080, until Ctrl-C",
        ("demo", "sample"),
        place="option",
    )
    gauge = Flag(
        flag_types.several("GAUGE", list),
        "export 'NAME=STAT [SOURCE] [where FILTER]' as the metric kreservoir_estimate",
        ("serve",),
    )
    web_token = Flag(
        replace(flag_types.text("TOKEN"), parse=_token),
        "what the page, the API and /metrics ask for",
        _SERVE,
        place="variable",
        secret=True,
    )
    proxy_login = Flag(
        flag_types.SWITCH,
        "a proxy does the login, so listen off loopback without KRESERVOIR_WEB_TOKEN",
        _SERVE,
    )
    allow_host = Flag(
        flag_types.several("HOST", _hosts),
        "a name that the page is reached by, besides localhost and addresses; or *.DOMAIN",
        _SERVE,
    )


class ClusterFlags(FlagGroup):
    title = "Cluster"

    bootstrap_server = Flag(
        FlagType("HOST:PORT", values.brokers, "", flag_types.WORD),
        "brokers, separated by commas",
        CONNECT,
        aliases=("-b", "--brokers"),
    )
    kafka = Flag(_PROPERTIES, "a Kafka client property, by its librdkafka name", CONNECT, label="-X")
    command_config = Flag(
        flag_types.path("FILE"), "a librdkafka or Java client.properties file", CONNECT, aliases=("-F",)
    )
    schema_registry = Flag(
        flag_types.parsed("URL", values.url), "decode Avro, Protobuf and JSON Schema payloads", READ
    )
    schema_registry_auth = Flag(
        FlagType("USER:PASSWORD", values.login, None, flag_types.WORD),
        "the registry's login; prefer the variable, or the variable with _FILE added",
        READ,
        secret=True,
    )


class SamplerFlags(FlagGroup):
    title = "Sampler"

    name = Flag(
        flag_types.or_empty(flag_types.parsed("NAME", values.sampler_name)),
        "the sampler; replicas share it, and its groups and topics start with it",
        ALL,
    )
    topic = Flag(
        flag_types.several("TOPIC", values.topics),
        "input; ^ starts a regular expression",
        READ,
        aliases=("-t",),
    )
    start = Flag(
        _START,
        "where to begin, at the sampler's first start only",
        CONSUME,
        "earliest",
    )
    exit_at_end = Flag(
        flag_types.SWITCH,
        "process the input up to its end as of the start, publish, and exit",
        CONSUME,
        aliases=("-e",),
    )


class SampleFlags(FlagGroup):
    title = "Sample (fixed for a name)"

    # A reservoir is held in memory, and may be written in one transaction.
    size = Flag(flag_types.whole("K", 1, 100_000), "records kept for each key, 1 to 100,000", SAMPLE, "100")
    key_by = Flag(_KEY_SOURCES, "what to keep a reservoir for, or none for a single one", SAMPLE, "key")
    seed = Flag(_SEED, "picks the sample; by default, the name", SAMPLE)
    shards = Flag(flag_types.whole("N", 1, 256), "partitions of the internal topics, 1 to 256", CONSUME, "8")
    where = Flag(flag_types.FILTERS, "sample only the records that match", SAMPLE)
    weight_by = Flag(
        flag_types.parsed("SOURCE", values.weight_source),
        "sample in proportion to this number, or to bytes",
        SAMPLE,
    )
    half_life = Flag(
        flag_types.PERIOD, "prefer recent records: a record's weight halves in this time", SAMPLE
    )
    window = Flag(flag_types.PERIOD, "a sample for each window of this length; by default, all time", SAMPLE)
    slide = Flag(flag_types.PERIOD, "how often a window starts; by default, the window's length", SAMPLE)
    grace = Flag(flag_types.DURATION, "how long a window waits for stragglers", SAMPLE, "30s")
    time_by = Flag(flag_types.SOURCE, "the source of a record's time; by default, its timestamp", SAMPLE)


def _time_format(text: str) -> str:
    from kreservoir.core.fields.times import validate_format

    return validate_format(text)


class FormatFlags(FlagGroup):
    title = "Formats (fixed for a name)"

    key_format = Flag(
        flag_types.choice("auto", "text", "long", "int", "uuid", "bytes", "schema", metavar="FORMAT"),
        "auto, text, long, int, uuid, bytes or schema",
        SAMPLE,
        "auto",
    )
    value_format = Flag(
        flag_types.choice("auto", "json", "text", "bytes", "schema", metavar="FORMAT"),
        "auto, json, text, bytes or schema",
        SAMPLE,
        "auto",
    )
    time_format = Flag(
        flag_types.parsed("FORMAT", _time_format),
        "of --time-by: a strptime pattern, s, ms, us, ns, excel or ticks",
        SAMPLE,
    )


def _selectors(given: list[str]) -> list[str]:
    """Sorted, so that giving them in another order does not define another sample."""
    from kreservoir.core.privacy.selector import Selector

    return sorted({values.canonical(Selector.parse, value) for value in given})


class PrivacyFlags(FlagGroup):
    title = "Privacy"

    redact = Flag(
        flag_types.several("SOURCE", _selectors),
        'replace with "[redacted]" before a record is stored; * is any name, ..NAME any depth',
        SAMPLE,
    )
    redact_pattern = Flag(
        flag_types.several("REGEX", sorted), "mask its matches in every text; or email, card or jwt", SAMPLE
    )
    keep = Flag(flag_types.several("SOURCE", _selectors), "drop every other field and header", SAMPLE)
    hash = Flag(flag_types.several("SOURCE", _selectors), "replace with a keyed hash", SAMPLE)
    hash_secret = Flag(
        flag_types.text("SECRET"),
        "the key of --hash and of orders to forget",
        ALL,
        place="variable",
        secret=True,
    )


class ErasureFlags(FlagGroup):
    title = "Erasure"

    erase_within = Flag(
        flag_types.PERIOD,
        "how long a superseded or erased record may still be readable",
        (*CONSUME, "reset"),
        "24h",
    )
    expire = Flag(flag_types.PERIOD, "drop a key that has had no record for this long", CONSUME)
    condition = Flag(
        flag_types.text("[SOURCE=VALUE]"),
        "withhold every record that holds this value",
        _FORGET,
        place="argument",
        secret=True,
    )
    key = Flag(
        flag_types.text("KEY"),
        "erase this key's reservoirs, and skip its records",
        _FORGET,
        place="option",
        secret=True,
    )
    list = Flag(flag_types.SWITCH, "print the standing orders", _FORGET, place="option")
    lift = Flag(
        flag_types.text("ID"),
        "end the order that --list calls so; what it has erased stays erased",
        _FORGET,
        place="option",
    )


class OutputFlags(FlagGroup):
    title = "Output"

    output_topic = Flag(flag_types.TOPIC, "where snapshots go; by default, NAME.samples", ALL)
    interval = Flag(flag_types.PERIOD, "how often changed reservoirs are published", PUBLISH, "10s")
    refresh = Flag(
        flag_types.PERIOD,
        "let a small change wait this long; one that renews a tenth of a sample does not",
        PUBLISH,
    )
    final_only = Flag(flag_types.SWITCH, "publish a window only once, when it is final", PUBLISH)
    idle_timeout = Flag(
        flag_types.PERIOD_OR_NEVER,
        "how long a caught-up partition is silent before windows close without it, or never",
        PUBLISH,
        "1m",
    )
    records_topic = Flag(flag_types.TOPIC, "also write each final window's sampled records here", PUBLISH)
    max_record_bytes = Flag(
        flag_types.size("1KiB", "4MiB"),
        "a larger record is cut short and marked, 1KiB to 4MiB",
        SAMPLE,
        "256KiB",
    )
    omit_offsets = Flag(flag_types.SWITCH, "leave offsets out of snapshots; verify needs them", PUBLISH)
    replication_factor = Flag(
        flag_types.whole("N", 1, 32), "of the topics that are created; by default, the brokers' own", CONSUME
    )


class ProcessFlags(FlagGroup):
    title = "Process"

    listen = Flag(
        flag_types.ADDRESS, "serves /metrics, /healthz and /readyz", (*SAMPLE, "serve"), "127.0.0.1:9464"
    )
    top_keys = Flag(
        flag_types.whole("N", 0, 1000),
        "export the counts of this many of the busiest keys as metrics, up to 1,000",
        (*PUBLISH, "serve"),
        "0",
    )
    state_dir = Flag(
        flag_types.path("DIR"), "keep the local store here; by default, it is temporary", PUBLISH
    )
    memory = Flag(
        flag_types.size("192MiB"),
        "the budget for the whole process, at least 192MiB",
        (*SAMPLE, "serve"),
        "512MiB",
    )
    yes = Flag(
        flag_types.SWITCH, "do not ask for confirmation", ("reset", "forget"), aliases=("-y",), place="option"
    )
    config = Flag(flag_types.path("FILE"), "a TOML file of settings", ALL)
    log_level = Flag(
        flag_types.choice("debug", "info", "warning", "error", metavar="LEVEL"),
        "debug, info, warning or error",
        ALL,
        "info",
    )


class Flags(
    QuestionFlags,
    SelectionFlags,
    InputFlags,
    WebFlags,
    ClusterFlags,
    SamplerFlags,
    SampleFlags,
    FormatFlags,
    PrivacyFlags,
    ErasureFlags,
    OutputFlags,
    ProcessFlags,
):
    """In the order of `--help`. Two groups may declare one name, for different commands."""


def _declared(group: type[FlagGroup]) -> list[Flag[Any]]:
    return [flag for flag in vars(group).values() if isinstance(flag, Flag)]


GROUPS = {group.title: _declared(group) for group in Flags.__bases__ if issubclass(group, FlagGroup)}
FLAGS = [flag for group in GROUPS.values() for flag in group]
SETTINGS = {flag.name: flag for flag in FLAGS if flag.place in ("setting", "variable")}


def flags_of(command: str) -> dict[str, Flag[Any]]:
    return {flag.name: flag for flag in FLAGS if command in flag.commands}
