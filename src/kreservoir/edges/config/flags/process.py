"""The process itself."""

from kreservoir.edges.config import kinds
from kreservoir.edges.config.commands import ALL, PUBLISH, SAMPLE
from kreservoir.edges.config.flag import Flag, Group


class Process(Group):
    title = "Process"

    listen = Flag(
        kinds.ADDRESS, "serves /metrics, /healthz and /readyz", (*SAMPLE, "serve"), "127.0.0.1:9464"
    )
    top_keys = Flag(
        kinds.whole("N", 0, 1000),
        "export the counts of this many of the busiest keys as metrics, up to 1,000",
        (*PUBLISH, "serve"),
        "0",
    )
    state_dir = Flag(kinds.path("DIR"), "keep the local store here; by default, it is temporary", PUBLISH)
    memory = Flag(
        kinds.size("192MiB"),
        "the budget for the whole process, at least 192MiB",
        (*SAMPLE, "serve"),
        "512MiB",
    )
    yes = Flag(
        kinds.SWITCH, "do not ask for confirmation", ("reset", "forget"), aliases=("-y",), place="option"
    )
    config = Flag(kinds.path("FILE"), "a TOML file of settings", ALL)
    log_level = Flag(
        kinds.choice("debug", "info", "warning", "error", metavar="LEVEL"),
        "debug, info, warning or error",
        ALL,
        "info",
    )
