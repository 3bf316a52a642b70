"""What is published, and when."""

from kreservoir.edges.config import kinds
from kreservoir.edges.config.commands import ALL, CONSUME, PUBLISH, SAMPLE
from kreservoir.edges.config.flag import Flag, Group


class Output(Group):
    title = "Output"

    output_topic = Flag(kinds.TOPIC, "where snapshots go; by default, NAME.samples", ALL)
    interval = Flag(kinds.PERIOD, "how often changed reservoirs are published", PUBLISH, "10s")
    refresh = Flag(
        kinds.PERIOD,
        "let a small change wait this long; one that renews a tenth of a sample does not",
        PUBLISH,
    )
    final_only = Flag(kinds.SWITCH, "publish a window only once, when it is final", PUBLISH)
    idle_timeout = Flag(
        kinds.PERIOD_OR_NEVER,
        "how long a caught-up partition is silent before windows close without it, or never",
        PUBLISH,
        "1m",
    )
    records_topic = Flag(kinds.TOPIC, "also write each final window's sampled records here", PUBLISH)
    max_record_bytes = Flag(
        kinds.size("1KiB", "4MiB"), "a larger record is cut short and marked, 1KiB to 4MiB", SAMPLE, "256KiB"
    )
    omit_offsets = Flag(kinds.SWITCH, "leave offsets out of snapshots; verify needs them", PUBLISH)
    replication_factor = Flag(
        kinds.whole("N", 1, 32), "of the topics that are created; by default, the brokers' own", CONSUME
    )
