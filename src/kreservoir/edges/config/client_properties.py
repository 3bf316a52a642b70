"""Kafka client properties, from the four places where a user may set them."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from kreservoir.core.errors import BadSettings
from kreservoir.edges.config import environment
from kreservoir.edges.config.environment import KAFKA_PREFIX
from kreservoir.edges.config.flags import SETTINGS
from kreservoir.edges.kafka.client_config import java, properties, properties_file
from kreservoir.edges.kafka.client_config.properties_file import Entry


def gather(table: Iterable[Entry], file: str | None, arguments: Iterable[str]) -> dict[str, Entry]:
    """Each beats those before it: the TOML table, the `-F` file, variables, `-X`."""
    entries = list(table)
    if file:
        entries += java.translate(properties_file.parse(environment.read(Path(file), "-F"), file), file)
    entries += _variable_entries()
    for argument in arguments:
        name, equals, value = argument.partition("=")
        if not equals:
            raise BadSettings("-X takes PROP=VALUE, such as -X security.protocol=SSL")
        entries.append(Entry(name, value, "-X"))

    found = {}
    for name, value, origin in entries:
        name = properties.canonical(name)
        value = value.encode(errors="surrogateescape").decode(errors="surrogateescape")  # For ASCII locales.
        properties.validate(name, value, origin)
        found[name] = Entry(name, value.upper() if name == "sasl.mechanism" else value, origin)
    properties.validate_together({name: entry.value for name, entry in found.items()})
    return found


def table_entries(table: object, prefix: str, origin: str) -> Iterator[Entry]:
    """TOML reads `sasl.mechanism = ...` as nested tables, unless the name is quoted."""
    if not isinstance(table, dict):
        raise BadSettings(f"{origin}: kafka must be a table of client properties, under [kafka]")
    for key, value in table.items():
        if isinstance(value, dict):
            yield from table_entries(value, f"{prefix}{key}.", origin)
        elif not prefix and key.replace("-", "_") in SETTINGS:
            raise BadSettings(f"{origin}: {key} is not a client property; move it above [kafka]")
        elif isinstance(value, list):
            yield Entry(prefix + key, ",".join(map(str, value)), origin)
        else:
            yield Entry(prefix + key, str(value).lower() if isinstance(value, bool) else str(value), origin)


def _variable_entries() -> Iterator[Entry]:
    for variable, value in environment.variables().items():
        if variable.startswith(KAFKA_PREFIX):
            name = variable.removeprefix(KAFKA_PREFIX).lower().replace("_", ".")
            if name.endswith(".file") and name not in properties.NAMED_FILE:
                name, value = name.removesuffix(".file"), environment.secret(variable)
            yield Entry("log_level" if name == "log.level" else name, value, variable)
