"""Every command, and the sets of commands that flags are declared for."""

from collections.abc import Mapping
from typing import NamedTuple


class Command(NamedTuple):
    summary: str
    examples: tuple[str, ...]
    needs: tuple[str, ...] = ("bootstrap_server", "name")
    """The flags that the command requires. `a|b` means that either one is enough."""
    defaults: Mapping[str, str] = {}
    """The command's own defaults, which replace the defaults of the flags."""


WEB_ADDRESS = "127.0.0.1:8080"
_SUBSCRIBER_NEEDS = ("bootstrap_server", "name|output_topic")

COMMANDS = {
    "run": Command(
        "sample topics and publish snapshots, until stopped",
        (
            "run -b kafka:9092 -t orders --name orders",
            "run -b kafka:9092 -t orders --name tenants --key-by value:tenant.id --size 500",
            "run -F client.properties -t '^logs\\.' --name errors --where 'value:status>=500' --window 1h",
        ),
        needs=("bootstrap_server", "topic", "name"),
    ),
    "sample": Command(
        "sample a topic or files once, read-only, and print the result",
        (
            "sample -b kafka:9092 -t orders --since 1h --size 5",
            "sample access.jsonl.gz --key-by value:tenant --records",
        ),
        needs=(),
        defaults={"name": "sample", "listen": WEB_ADDRESS},
    ),
    "demo": Command(
        "run on an embedded broker, with generated traffic or a CSV, JSON or log file",
        ("demo", "demo flights.csv --key-by value:carrier --size 5"),
        needs=(),
        # The embedded broker gives every topic four partitions.
        defaults={"name": "demo", "topic": "demo", "shards": "4"},
    ),
    "show": Command(
        "print the latest snapshots",
        ("show -b kafka:9092 --name orders", "show -b kafka:9092 --name orders tenant-7 --format csv"),
        _SUBSCRIBER_NEEDS,
    ),
    "tail": Command(
        "follow snapshots as they are published", ("tail -b kafka:9092 --name orders",), _SUBSCRIBER_NEEDS
    ),
    "estimate": Command(
        "estimate a count, share, sum, mean or percentile, with a confidence interval",
        (
            "estimate -b kafka:9092 --name orders p99 value:total",
            "estimate -b kafka:9092 --name orders count --where 'value:status>=500' --total",
            "estimate --from saved.jsonl share --where 'value:status>=500' --by value:region",
        ),
        needs=("bootstrap_server|from_file", "name|output_topic|from_file"),
    ),
    "serve": Command(
        "serve a web page and a JSON API over the samples",
        ("serve -b kafka:9092 --name orders", "serve -b kafka:9092 --name platform --name orders"),
        _SUBSCRIBER_NEEDS,
        defaults={"listen": WEB_ADDRESS},
    ),
    "list": Command("list the samplers on a cluster", ("list -b kafka:9092",), ("bootstrap_server",)),
    "verify": Command(
        "recompute the samples from the input and compare them with the published ones",
        ("verify -b kafka:9092 --name orders",),
    ),
    "check": Command(
        "check the settings, connection, ACLs and topics that run needs, and change nothing",
        ("check -b kafka:9092 -t orders --name orders", "check --config sampler.toml"),
    ),
    "forget": Command(
        "erase a key, or every record in which a field has a given value, and keep them out in future",
        (
            "forget -b kafka:9092 --name orders --key tenant-7",
            "forget -b kafka:9092 --name orders value:email=a@example.com",
        ),
    ),
    "reset": Command(
        "delete a sampler's internal topics, groups and snapshots; an output topic that only this "
        "sampler writes to is deleted and created again; one sampler of a deployment is erased while the "
        "others run",
        ("reset -b kafka:9092 --name orders", "reset -b kafka:9092 --name platform/errors"),
    ),
}

ALL = tuple(COMMANDS)
CONNECT = tuple(command for command in ALL if command != "demo")
SERVICE = ("run", "demo")
"""The commands that run a replica."""
CHECKED = ("run", "check")
"""The commands for a flag of `run` that `check` tests against the cluster or the other flags."""
PUBLISH = (*CHECKED, "demo")
"""The commands that publish snapshots, or forecast how many will be published."""
SAMPLE = (*PUBLISH, "sample")
"""The commands that take a sample's definition from their flags. `verify` reads it from the cluster."""
READ = (*CHECKED, "verify", "sample")
"""The commands that read input topics."""
PRINT = ("sample", "demo", "show", "tail", "estimate", "list", "verify", "check", "forget")
