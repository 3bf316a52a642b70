"""Reaching the brokers and the schema registry."""

from typing import cast

from kreservoir.edges.config import kinds, values
from kreservoir.edges.config.commands import CONNECT, READ
from kreservoir.edges.config.flag import Flag, Group, Kind

_PROPERTIES: Kind[dict[str, str], dict[str, str]] = Kind(
    "PROP=VALUE", lambda gathered: cast(dict[str, str], gathered), {}, kinds.WORD, repeatable=True
)
"""`client_properties` has gathered and checked them, from `-X` and wherever else they were set."""


class Cluster(Group):
    title = "Cluster"

    bootstrap_server = Flag(
        Kind("HOST:PORT", values.brokers, "", kinds.WORD),
        "brokers, separated by commas",
        CONNECT,
        aliases=("-b", "--brokers"),
    )
    kafka = Flag(_PROPERTIES, "a Kafka client property, by its librdkafka name", CONNECT, label="-X")
    command_config = Flag(
        kinds.path("FILE"), "a librdkafka or Java client.properties file", CONNECT, aliases=("-F",)
    )
    schema_registry = Flag(
        kinds.parsed("URL", values.url), "decode Avro, Protobuf and JSON Schema payloads", READ
    )
    schema_registry_auth = Flag(
        Kind("USER:PASSWORD", values.login, None, kinds.WORD),
        "the registry's login; prefer the variable, or the variable with _FILE added",
        READ,
        secret=True,
    )
