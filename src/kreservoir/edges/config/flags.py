"""Every flag of every command, in the groups that `--help` shows. flag.py explains a declaration."""

from dataclasses import replace
from typing import Literal

from kreservoir.edges.config import flag_types as types
from kreservoir.edges.config import values
from kreservoir.edges.config.commands import ALL, CHECKED, CONNECT, PRINT, PUBLISH, READ, SAMPLE, SERVICE
from kreservoir.edges.config.flag import AnyFlag, Argument, Flag, FlagGroup, FlagType, Option, Variable

_ESTIMATE = ("estimate",)
_FORGET = ("forget",)
_SELECT = ("show", "estimate")
_LIST = ("show", "sample")
_READ_FILES = ("demo", "sample")
_SERVE = ("serve", "demo", "sample")

_SORT_ORDERS: tuple[Literal["key", "seen"], ...] = ("key", "seen")
_DECIMAL_MARKS: tuple[Literal["point", "comma"], ...] = ("point", "comma")


class QuestionFlags(FlagGroup):
    title = "Estimate"

    stat = Argument(
        types.required(types.text("STAT")),
        "count, share, sum, mean, median, or a percentile like p99",
        _ESTIMATE,
    )
    source = Argument(
        replace(types.SOURCE, metavar="[SOURCE]"),
        "the number whose sum, mean or percentile is estimated",
        _ESTIMATE,
    )
    key = Option(types.text("KEY"), "estimate only for this key", _ESTIMATE)
    by = Option(types.SOURCE, "give an estimate for each value of this source", _ESTIMATE)
    total = Option(types.SWITCH, "give one estimate over all keys", _ESTIMATE)
    confidence = Option(
        types.parsed("LEVEL", values.confidence).with_default("0.95"),
        "the confidence level of the interval",
        _ESTIMATE,
    )
    from_file = Option(
        types.path("FILE"),
        "read snapshots that show or sample saved as JSON Lines; - is standard input",
        _ESTIMATE,
        label="--from",
    )


class SelectionFlags(FlagGroup):
    title = "Selection"

    key = Argument(types.text("[KEY]"), "print only this key", ("show", "tail"))
    where = Option(types.FILTERS, "use only the sampled records that match", _SELECT)
    since = Option(types.TIME, "use only windows that end after this time", _SELECT)
    until = Option(types.TIME, "use only windows that start before this time", _SELECT)
    merge = Option(types.SWITCH, "join each key's windows into one exact sample", _SELECT)
    records = Option(types.SWITCH, "print a line for each sampled record, in full", _LIST)
    sort = Option(
        types.choice(*_SORT_ORDERS).with_default("key"),
        "the order of the snapshots; seen puts the busiest key first",
        _LIST,
    )
    limit = Option(
        types.whole_number("N", 1, 2**53), "print at most N snapshots, or N records with --records", _LIST
    )
    format = Flag(
        types.choice("table", "json", "csv", "parquet", metavar="FORMAT"),
        "table (the default on a terminal), json (JSON Lines, the default elsewhere) or csv; "
        "commands that have --output can also write parquet",
        PRINT,
    )
    output = Option(
        types.path("FILE"),
        "write to this file, which appears only when complete; .csv and .parquet imply their format",
        (*_LIST, "estimate", "demo"),
        aliases=("-o",),
    )


class InputFlags(FlagGroup):
    title = "Input"

    files = Argument(
        types.FILES,
        "CSV, JSON or log files to read in place of a topic; - is standard input",
        ("sample",),
        label="FILE",
    )
    since = Option(types.TIME, "sample only records from this time or later", ("sample",))
    until = Option(types.TIME, "sample only records from before this time", ("sample",))
    file = Argument(
        types.path("[FILE]"), "a CSV, JSON or log file to read in place of generated traffic", ("demo",)
    )
    encoding = Option(
        types.parsed("NAME", values.encoding),
        "the file's character set, such as cp1252, if it is not Unicode",
        _READ_FILES,
    )
    decimal = Option(
        types.choice(*_DECIMAL_MARKS),
        "the decimal mark of a CSV file, if its numbers are ambiguous",
        _READ_FILES,
    )
    file_format = Option(
        types.choice("auto", "csv", "jsonl", "json", "text", metavar="FORMAT").with_default("auto"),
        "auto, csv, jsonl, json (an array) or text (one record on each line)",
        _READ_FILES,
    )
    duration = Flag(types.PERIOD.with_default("20s"), "how long to generate traffic", ("demo",))


class WebFlags(FlagGroup):
    title = "Web"

    web = Option(
        types.SWITCH,
        "show the samples on a web page, at --listen or else 127.0.0.1:8080, until Ctrl-C",
        ("demo", "sample"),
    )
    gauge = Flag(
        types.repeatable("GAUGE", list),
        "export 'NAME=STAT [SOURCE] [where FILTER]' as the metric kreservoir_estimate",
        ("serve",),
    )
    web_token = Variable(
        replace(types.text("TOKEN"), parse=values.token),
        "the token that the page, the API and /metrics require",
        _SERVE,
        secret=True,
    )
    proxy_login = Flag(
        types.SWITCH, "allow a public --listen without a token, because a proxy logs users in", _SERVE
    )
    allow_host = Flag(
        types.repeatable("HOST", values.host_names),
        "a host name or *.DOMAIN by which the page may be reached, besides localhost and IP addresses",
        _SERVE,
    )


class ClusterFlags(FlagGroup):
    title = "Cluster"

    bootstrap_server = Flag(
        FlagType("HOST:PORT", values.brokers, "", types.WORD),
        "the brokers, separated by commas",
        CONNECT,
        aliases=("-b", "--brokers"),
    )
    kafka = Flag(types.PROPERTIES, "a Kafka client property, by its librdkafka name", CONNECT, label="-X")
    command_config = Flag(
        types.path("FILE"), "a librdkafka or Java client.properties file", CONNECT, aliases=("-F",)
    )
    schema_registry = Flag(
        types.parsed("URL", values.url), "decode Avro, Protobuf and JSON Schema with this registry", READ
    )
    schema_registry_auth = Flag(
        FlagType("USER:PASSWORD", values.login, None, types.WORD),
        "the registry's login; to keep it off the command line, set KRESERVOIR_SCHEMA_REGISTRY_AUTH",
        READ,
        secret=True,
    )


class SamplerFlags(FlagGroup):
    title = "Sampler"

    name = Flag(
        types.required(types.parsed("NAME", values.sampler_name)),
        "the name of the sampler or deployment, which is the prefix of its topics and groups; "
        "DEPLOYMENT/SAMPLER names one sampler of a deployment",
        ALL,
    )
    topic = Flag(
        types.repeatable("TOPIC", values.topics),
        "an input topic, or a regular expression that starts with ^",
        (*CHECKED, "sample"),
        aliases=("-t",),
    )
    exclude_topic = Flag(
        types.repeatable("TOPIC", values.topics),
        "a topic that the regular expressions of --topic must not match; this too may start with ^",
        (*CHECKED, "sample"),
    )
    start = Flag(types.START.with_default("earliest"), "where a new sampler begins in its input", CHECKED)
    exit_at_end = Flag(
        types.SWITCH,
        "process the records that exist at startup, publish, and exit",
        ("run",),
        aliases=("-e",),
    )


class SampleFlags(FlagGroup):
    title = "Sample (fixed once a sampler has counted records, except that --size can be lowered)"

    # The size has a limit because a reservoir is held in memory, and may be written in one transaction.
    size = Flag(
        types.whole_number("K", 1, 100_000).with_default("100"),
        "records kept for each key, 1 to 100,000; a sampler's size can be lowered later, but not raised",
        SAMPLE,
    )
    key_by = Flag(
        types.KEY_SOURCES.with_default("key"),
        "keep a sample for each value of this source; `none` keeps one sample of all records",
        SAMPLE,
    )
    seed = Flag(types.SEED, "the seed that picks the sample; by default, the sampler's name", SAMPLE)
    shards = Flag(
        types.whole_number("N", 1, 256).with_default("8"),
        "partitions of the internal topics, 1 to 256",
        CHECKED,
    )
    where = Flag(types.FILTERS, "sample only the records that match", SAMPLE)
    weight_by = Flag(
        types.WEIGHT_SOURCE,
        "give each record a chance in proportion to this number; `bytes` means its size",
        SAMPLE,
    )
    half_life = Flag(types.PERIOD, "prefer recent records: a record's weight halves in this time", SAMPLE)
    window = Flag(types.PERIOD, "keep a sample for each window of this length; by default, all time", SAMPLE)
    slide = Flag(types.PERIOD, "how often a window starts; by default, the window's length", SAMPLE)
    grace = Flag(
        types.DURATION.with_default("30s"),
        "how long a window waits for late records; if you set it, `sample` stops this far past --until",
        SAMPLE,
    )
    time_by = Flag(types.SOURCE, "the source of a record's time; by default, its timestamp", SAMPLE)
    max_time_ahead = Flag(
        types.DURATION, "skip a record whose --time-by is more than this after its Kafka timestamp", SAMPLE
    )


class FormatFlags(FlagGroup):
    title = "Formats (fixed once a sampler has counted records)"

    key_format = Flag(
        types.KEY_FORMAT.with_default("auto"),
        "auto, text, long, int, uuid, bytes or schema; for Kafka Streams, windowed or session",
        SAMPLE,
    )
    value_format = Flag(
        types.choice("auto", "json", "text", "bytes", "schema", metavar="FORMAT").with_default("auto"),
        "auto, json, text, bytes or schema",
        SAMPLE,
    )
    time_format = Flag(
        types.parsed("FORMAT", values.time_format),
        "the format of --time-by: a strptime pattern, s, ms, us, ns, excel or ticks",
        SAMPLE,
    )


class PrivacyFlags(FlagGroup):
    title = "Privacy (masks can be added to a sampler later, but not removed)"

    redact = Flag(
        types.SELECTORS,
        'replace this field with "[redacted]" before a record is stored; '
        "in a path, * matches any field, and ..email matches email at any depth",
        SAMPLE,
    )
    redact_pattern = Flag(
        types.repeatable("REGEX", sorted),
        "mask this pattern's matches in all text; the built-in patterns are email, card and jwt",
        SAMPLE,
    )
    keep = Flag(types.SELECTORS, "keep this field, and drop every other field and header", SAMPLE)
    hash = Flag(types.SELECTORS, "replace this field with a keyed hash", SAMPLE)
    hash_secret = Variable(
        types.text("SECRET"),
        "the secret key for --hash and for erasure rules",
        (*SAMPLE, "show", "tail", "estimate", "verify", "forget"),
        also_accepted_by=ALL,
        secret=True,
    )


class ErasureFlags(FlagGroup):
    title = "Erasure"

    erase_within = Flag(
        types.PERIOD.with_default("24h"),
        "how long a superseded or erased record may still be readable",
        (*CHECKED, "reset"),
    )
    expire = Flag(types.PERIOD, "drop a key that has had no record for this long; not with --window", CHECKED)
    condition = Argument(
        types.text("[SOURCE=VALUE]"),
        "erase the content of every sampled record in which this field has this value",
        _FORGET,
        label="SOURCE=VALUE",
        secret=True,
    )
    key = Option(types.text("KEY"), "erase this key's samples, and skip its records", _FORGET, secret=True)
    list = Option(types.SWITCH, "print the active erasure rules and their ids", _FORGET)
    lift = Option(types.text("ID"), "cancel this rule; what it has erased stays erased", _FORGET)


class OutputFlags(FlagGroup):
    title = "Output"

    output_topic = Flag(
        types.TOPIC,
        "the topic for snapshots; by default NAME.samples in run and check, and otherwise the sampler's own",
        (*CHECKED, "show", "tail", "estimate", "serve", "verify", "reset"),
        also_accepted_by=ALL,
    )
    interval = Flag(types.PERIOD.with_default("10s"), "how often changed samples are published", PUBLISH)
    refresh = Flag(
        types.PERIOD,
        "delay a key's next snapshot by up to this long, unless a tenth of its sample is new",
        PUBLISH,
    )
    final_only = Flag(types.SWITCH, "publish a window only once, when it is final; needs --window", PUBLISH)
    idle_timeout = Flag(
        types.PERIOD_OR_NEVER.with_default("1m"),
        "windows stop waiting for a partition that has had no record for this long; `never` always waits",
        SERVICE,
    )
    records_topic = Flag(
        types.TOPIC,
        "also write each final window's sampled records to this topic; needs --window",
        CHECKED,
        also_accepted_by=("demo",),
    )
    max_record_bytes = Flag(
        types.size("1KiB", "4MiB").with_default("256KiB"),
        "the largest record that is stored whole, from 1KiB to 4MiB; larger ones are truncated",
        (*SAMPLE, "verify"),
    )
    omit_offsets = Flag(types.SWITCH, "leave offsets out of snapshots; verify needs them", SERVICE)
    replication_factor = Flag(
        types.whole_number("N", 1, 32),
        "the replication factor of the topics that are created; by default, the brokers' own",
        CHECKED,
    )


class ProcessFlags(FlagGroup):
    title = "Process"

    listen = Flag(
        types.ADDRESS.with_default("127.0.0.1:9464"),
        "the address of /metrics, /healthz and /readyz; with serve or --web, that of the page (port 8080)",
        ("run", *_SERVE),
    )
    top_keys = Flag(
        types.whole_number("N", 0, 1000).with_default("0"),
        "export the counts of the N busiest keys as metrics, up to 1,000",
        (*SERVICE, "serve"),
    )
    state_dir = Flag(
        types.path("DIR"),
        "the directory for the local copy of the state; by default, a temporary one",
        SERVICE,
    )
    memory = Flag(
        types.size("192MiB").with_default("512MiB"),
        "the memory budget for the whole process, at least 192MiB",
        (*SAMPLE, "serve"),
    )
    yes = Option(types.SWITCH, "do not ask for confirmation", ("reset", "forget"), aliases=("-y",))
    config = Flag(types.path("FILE"), "a TOML file of settings, which may have [samplers.NAME] tables", ALL)
    log_level = Flag(
        types.choice("debug", "info", "warning", "error", metavar="LEVEL").with_default("info"),
        "debug, info, warning or error",
        ALL,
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
    """All the groups, in the order of `--help`. Two groups may declare one name, for different commands."""


def _declared_in(group: type[FlagGroup]) -> list[AnyFlag]:
    return [flag for flag in vars(group).values() if isinstance(flag, Flag)]


GROUPS = {group.title: _declared_in(group) for group in Flags.__bases__ if issubclass(group, FlagGroup)}
FLAGS = [flag for group in GROUPS.values() for flag in group]
SETTINGS = {flag.name: flag for flag in FLAGS if flag.place in ("setting", "variable")}

_OF_SAMPLER = {
    *(flag.name for group in (SampleFlags, FormatFlags, OutputFlags) for flag in _declared_in(group)),
    *("topic", "exclude_topic", "start", "redact", "redact_pattern", "keep", "hash", "expire", "top_keys"),
    *("schema_registry", "schema_registry_auth"),
} - {"shards", "replication_factor"}
SAMPLER_SETTINGS = {name: flag for name, flag in SETTINGS.items() if name in _OF_SAMPLER}
"""The settings that a `[samplers.NAME]` table may have. The others belong to the whole deployment."""


def flags_of(command: str) -> dict[str, AnyFlag]:
    """Return every flag that the command accepts, including those that its `--help` leaves out."""
    return {flag.name: flag for flag in FLAGS if flag.is_accepted_by(command)}
