"""Gathers a command's settings: flags beat the environment, which beats the TOML file."""

import logging
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError
from pydantic_settings import EnvSettingsSource

from kreservoir.core.errors import BadSettings
from kreservoir.edges.config.flags import CONNECT, DEMO_DEFAULTS, ENV_PREFIX, FLAGS, SETTINGS, Flag, flags_of
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.client_config import java, properties, properties_file
from kreservoir.edges.kafka.client_config.properties_file import Entry
from kreservoir.edges.text import textfile
from kreservoir.edges.text.hints import did_you_mean, nearest

log = logging.getLogger(__name__)

KAFKA_PREFIX = f"{ENV_PREFIX}KAFKA_"
AUTH_FILE = f"{SETTINGS['schema_registry_auth'].variable}_FILE"

_NOT_SETTINGS = re.compile(
    rf"^{ENV_PREFIX}TEST_|_SERVICE_HOST$|_SERVICE_PORT_|_PORT$|_PORT_[0-9]+_(TCP|UDP|SCTP)(_[A-Z]+)?$"
)
"""Our tests' variables, and those that Kubernetes makes for a Service whose name starts like ours."""

_TOML_KEY = re.compile(r'^[ \xa0]*[\w."-]+[ \xa0]*=[ \xa0]*', re.MULTILINE)


class Given(NamedTuple):
    value: Any
    origin: str


def load(command: str, arguments: Mapping[str, Any]) -> Settings:
    """`arguments` are the flags that were given, by attribute name. Raises `BadSettings`, naming the flag.

    The environment and the file may be shared between commands, so each takes only the settings it has.
    """
    flags = flags_of(command)
    variables = {name.upper(): value for name, value in os.environ.items() if _is_ours(name.upper(), value)}
    from_flags = {name: Given(value, flags[name].label) for name, value in arguments.items()}
    for name, (value, label) in from_flags.items():
        # As from an unset shell variable. It would mean the current directory.
        if value == "" and flags[name].metavar in ("FILE", "[FILE]", "DIR"):
            raise BadSettings(f"{label}: the path is empty")
    from_environment = _environment(variables)
    config = from_flags.get("config") or from_environment.get("config")
    from_file = _toml(Path(config.value).expanduser()) if config else {}

    shared = from_file | from_environment
    given = {name: shared[name] for name, flag in flags.items() if name in shared and flag.kind == "setting"}
    given |= from_flags
    origins = {name: origin for name, (_, origin) in given.items()}
    if command in CONNECT:
        entries = _properties(from_file.get("kafka"), given.get("command_config"), variables, arguments)
        if brokers := entries.pop("bootstrap.servers", None):
            given.setdefault("bootstrap_server", Given(brokers.value, brokers.origin))
            origins.setdefault("bootstrap_server", brokers.origin)
        given["kafka"] = Given({name: entry.value for name, entry in entries.items()}, "-X")
        origins |= {name: entry.origin for name, entry in entries.items()}

    values = {flag.name: flag.default for flag in FLAGS if flag.default}
    values |= DEMO_DEFAULTS if command == "demo" else {}
    values |= {name: value for name, (value, _) in given.items()}
    try:
        settings = Settings(**values, origins=origins)  # type: ignore[arg-type]
    except ValidationError as error:
        raise BadSettings("; ".join(_complaints(error, flags, origins))) from None
    _require(command, settings)
    _warn_of_idle(settings)
    return settings


def _is_ours(variable: str, value: str) -> bool:
    return variable.startswith(ENV_PREFIX) and value != "" and not _NOT_SETTINGS.search(variable)


def _environment(variables: Mapping[str, str]) -> dict[str, Given]:
    known = [AUTH_FILE, *(flag.variable for flag in SETTINGS.values() if flag.name != "kafka")]
    for variable in variables:
        if variable in known or variable.startswith(KAFKA_PREFIX):
            continue
        # Only a near miss stops us: a deployment may have variables of its own that start like ours.
        name = variable.removeprefix(ENV_PREFIX)
        is_property = name.startswith(("SECURITY_", "SSL_", "SASL_"))
        if meant := KAFKA_PREFIX + name if is_property else nearest(variable, known, 0.75):
            raise BadSettings(f"the variable {variable} is not a setting; did you mean {meant}?")
        log.warning("ignoring the variable %s, which is not a setting", variable)

    found = {
        name: Given(value, SETTINGS[name].variable)
        for name, value in EnvSettingsSource(Settings)().items()
        if name in SETTINGS and name != "kafka"
    }
    if AUTH_FILE in variables:
        found["schema_registry_auth"] = Given(_secret(AUTH_FILE, variables), AUTH_FILE)
    return found


def _secret(variable: str, variables: Mapping[str, str]) -> str:
    """The content of the file that a `_FILE` variable names, less the line end that editors add."""
    if (plain := variable.removesuffix("_FILE")) in variables:
        raise BadSettings(f"both {plain} and {variable} are set; keep one")
    return _read(Path(variables[variable]), variable).rstrip("\n")


def _read(path: Path, origin: str) -> str:
    try:
        return textfile.read_text(path.expanduser())
    except BadSettings as error:
        raise BadSettings(f"{origin}: {error}") from None


def _toml(path: Path) -> dict[str, Given]:
    # Text copied from a web page often has no-break spaces around its equals signs.
    text = _TOML_KEY.sub(lambda key: key[0].replace("\xa0", " "), _read(path, "--config"))
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "; a file of client properties goes with -F" * (path.suffix == ".properties")
        raise BadSettings(f"--config: {path} is not valid TOML: {error}{hint}") from None
    known = [name for name in SETTINGS if name != "config"]
    found: dict[str, Given] = {}
    for key, value in document.items():
        name = key.lower().replace("-", "_")
        if name not in known:
            hint = did_you_mean(key, known) or "; client properties go under [kafka]" * ("." in key)
            raise BadSettings(f"--config: {path}: {key!r} is not a setting{hint}")
        if name in found:
            raise BadSettings(f"--config: {path}: {name} is set twice")
        found[name] = Given(value, str(path))
    return found


def _properties(
    table: Given | None, file: Given | None, variables: Mapping[str, str], arguments: Mapping[str, Any]
) -> dict[str, Entry]:
    """Client properties. Each beats those before it: the TOML table, the `-F` file, variables, `-X`."""
    entries: list[Entry] = []
    if table:
        entries += _table_entries(table.value, "", table.origin)
    if file:
        name = str(file.value)
        entries += java.translate(properties_file.parse(_read(Path(name), "-F"), name), name)
    entries += _variable_entries(variables)
    for argument in arguments.get("kafka", ()):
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


def _table_entries(table: object, prefix: str, origin: str) -> Iterator[Entry]:
    """TOML reads `sasl.mechanism = ...` as nested tables, unless the name is quoted."""
    if not isinstance(table, dict):
        raise BadSettings(f"{origin}: kafka must be a table of client properties, under [kafka]")
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _table_entries(value, f"{prefix}{key}.", origin)
        elif not prefix and key.replace("-", "_") in SETTINGS:
            raise BadSettings(f"{origin}: {key} is not a client property; move it above [kafka]")
        elif isinstance(value, list):
            yield Entry(prefix + key, ",".join(map(str, value)), origin)
        else:
            yield Entry(prefix + key, str(value).lower() if isinstance(value, bool) else str(value), origin)


def _variable_entries(variables: Mapping[str, str]) -> Iterator[Entry]:
    for variable, value in variables.items():
        if variable.startswith(KAFKA_PREFIX):
            name = variable.removeprefix(KAFKA_PREFIX).lower().replace("_", ".")
            if name.endswith(".file") and name not in properties.NAMED_FILE:
                name, value = name.removesuffix(".file"), _secret(variable, variables)
            yield Entry("log_level" if name == "log.level" else name, value, variable)


def _complaints(
    error: ValidationError, flags: Mapping[str, Flag], origins: Mapping[str, str]
) -> Iterator[str]:
    for detail in error.errors():
        name = str(detail["loc"][0])
        label = flags[name].label
        where = "" if origins[name] == label else f" (from {origins[name]})"
        if detail["type"] == "value_error":
            yield f"{label}{where}: {detail['ctx']['error']}"
        else:
            shown = "" if name == "schema_registry_auth" else f", not {detail['input']!r}"
            rule = detail["msg"].partition(", unable")[0].replace("Input should", "must")
            yield f"{label}{where}: {rule}{shown}"


def _require(command: str, settings: Settings) -> None:
    missing = []
    if command in CONNECT and not settings.bootstrap_server:
        missing.append("-b/--bootstrap-server")
    if command == "run" and not settings.topic:
        missing.append("-t/--topic")
    if command in ("show", "tail", "estimate"):
        if not settings.name and not settings.output_topic:
            missing.append("--name or --output-topic")
    elif not settings.name:
        missing.append("--name")
    if missing:
        raise BadSettings(f"`{command}` needs {', '.join(missing)}; see `kreservoir {command} --help`")


def _warn_of_idle(settings: Settings) -> None:
    if settings.window is None and "grace" in settings.origins:
        log.warning("--grace has no effect without --window")
    if settings.time_by and not settings.definition.needs_time:
        log.warning("--time-by has no effect without --window or --half-life")
