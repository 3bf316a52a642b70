"""Which sampler, what it reads, and what defines its sample."""

from dataclasses import replace

from kreservoir.edges.config import kinds, values
from kreservoir.edges.config.commands import ALL, CONSUME, READ, SAMPLE
from kreservoir.edges.config.flag import Flag, Group, Kind
from kreservoir.edges.text.units import spell_time

# Helm would round a longer number, and so change the sample. Quote it.
_SEED = kinds.parsed("TEXT", str, {"anyOf": [kinds.WORD, kinds.integers(0, 2**53 - 1)]})
_KEY_SOURCES = replace(
    kinds.several("SOURCE", values.key_sources), spell=lambda all: "  ".join(all) or "none"
)
_START: Kind[str | int, None] = Kind(
    "earliest|latest|TIME",
    values.start,
    None,
    {"anyOf": [{"enum": ["earliest", "latest"]}, kinds.matching("^(now|-?[0-9].*)$")]},
    lambda start: start if isinstance(start, str) else spell_time(start),
)


class Sampler(Group):
    title = "Sampler"

    name = Flag(
        kinds.or_empty(kinds.parsed("NAME", values.sampler_name)),
        "the sampler; replicas share it, and its groups and topics start with it",
        ALL,
    )
    topic = Flag(
        kinds.several("TOPIC", values.topics),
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
        kinds.SWITCH,
        "process the input up to its end as of the start, publish, and exit",
        CONSUME,
        aliases=("-e",),
    )


class Sample(Group):
    title = "Sample (fixed for a name)"

    # A reservoir is held in memory, and may be written in one transaction.
    size = Flag(kinds.whole("K", 1, 100_000), "records kept for each key, 1 to 100,000", SAMPLE, "100")
    key_by = Flag(_KEY_SOURCES, "what to keep a reservoir for, or none for a single one", SAMPLE, "key")
    seed = Flag(_SEED, "picks the sample; by default, the name", SAMPLE)
    shards = Flag(kinds.whole("N", 1, 256), "partitions of the internal topics, 1 to 256", CONSUME, "8")
    where = Flag(kinds.FILTERS, "sample only the records that match", SAMPLE)
    weight_by = Flag(
        kinds.parsed("SOURCE", values.weight_source),
        "sample in proportion to this number, or to bytes",
        SAMPLE,
    )
    half_life = Flag(kinds.PERIOD, "prefer recent records: a record's weight halves in this time", SAMPLE)
    window = Flag(kinds.PERIOD, "a sample for each window of this length; by default, all time", SAMPLE)
    slide = Flag(kinds.PERIOD, "how often a window starts; by default, the window's length", SAMPLE)
    grace = Flag(kinds.DURATION, "how long a window waits for stragglers", SAMPLE, "30s")
    time_by = Flag(kinds.SOURCE, "the source of a record's time; by default, its timestamp", SAMPLE)
