"""Loading a command's settings. Flags beat variables, which beat the TOML file, which beats `-F`'s brokers.

pydantic-settings stacks the sources and validates the result. Each source here notes where its values came
from, for `check` and for messages, and offers only what the command takes: a file or an environment may serve
several commands.
"""

import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, PlainValidator, ValidationError, create_model
from pydantic_settings import BaseSettings, EnvSettingsSource, InitSettingsSource, SettingsConfigDict

from kreservoir.core.errors import BadSettings
from kreservoir.edges.config import environment
from kreservoir.edges.config.commands import COMMANDS
from kreservoir.edges.config.environment import KAFKA_PREFIX
from kreservoir.edges.config.flag import ENV_PREFIX, Flag
from kreservoir.edges.config.flags import FLAGS, SETTINGS, flags_of
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.client_config import java, properties, properties_file
from kreservoir.edges.kafka.client_config.properties_file import PropertyEntry
from kreservoir.edges.text.terminal import did_you_mean

_TOML_KEY = re.compile(r'^[ \xa0]*[\w."-]+[ \xa0]*=[ \xa0]*', re.MULTILINE)


def load(command: str, arguments: Mapping[str, Any]) -> Settings:
    """`arguments` are the flags that were given, by attribute name. Raises `BadSettings`, naming the flag."""
    environment.refuse_near_misses()
    flags = flags_of(command)
    sources = _Sources(flags, arguments)

    class Stack(BaseSettings):
        model_config = SettingsConfigDict(env_prefix=ENV_PREFIX, env_ignore_empty=True, enable_decoding=False)

        @classmethod
        def settings_customise_sources(cls, settings_cls: type[BaseSettings], *_: Any, **__: Any) -> Any:
            return sources.stack(settings_cls)

    every = {flag.name: flag for flag in FLAGS} | flags
    fields = {name: _field(flag, COMMANDS[command].defaults.get(name)) for name, flag in every.items()}
    try:
        values = dict(create_model("Values", __base__=Stack, **fields)())
    except ValidationError as error:
        raise BadSettings("; ".join(_complaints(error, flags, sources.origins))) from None
    _require(command, flags, values)
    settings = Settings(values, sources.origins)
    settings.check()
    return settings


def _field(flag: Flag[Any], default: str | None) -> Any:
    given: Any = default or flag.default
    field = Field(given or flag.kind.unset, validate_default=bool(given))
    return Annotated[Any, PlainValidator(flag.kind.parse)], field


class _Sources:
    def __init__(self, flags: Mapping[str, Flag[Any]], arguments: Mapping[str, Any]) -> None:
        self.origins: dict[str, str] = {}
        self._flags = flags
        self._shared = {name for name, flag in flags.items() if SETTINGS.get(name) is flag} - {"kafka"}
        self._arguments = arguments
        self._given: dict[str, Any] = {}
        self._table: Sequence[PropertyEntry] = ()

    def stack(self, model: type[BaseSettings]) -> tuple[InitSettingsSource, ...]:
        """The strongest first. A source may name the file of a later one."""
        layers = (self._command_line(), self._environment(model), self._file(), self._properties())
        return tuple(InitSettingsSource(model, dict(self._noting(layer))) for layer in layers)

    def _noting(self, layer: Iterator[tuple[str, Any, str]]) -> Iterator[tuple[str, Any]]:
        for name, value, origin in layer:
            self.origins.setdefault(name, origin)
            self._given.setdefault(name, value)
            yield name, value

    def _command_line(self) -> Iterator[tuple[str, Any, str]]:
        for name, value in self._arguments.items():
            if name != "kafka":
                yield name, value, self._flags[name].label

    def _environment(self, model: type[BaseSettings]) -> Iterator[tuple[str, Any, str]]:
        found = EnvSettingsSource(model)()
        for name in self._shared:
            variable = self._flags[name].variable
            if self._flags[name].secret and f"{variable}_FILE" in environment.variables():
                yield name, environment.secret(f"{variable}_FILE"), f"{variable}_FILE"
            elif name in found:
                yield name, found[name], variable

    def _file(self) -> Iterator[tuple[str, Any, str]]:
        if file := self._given.get("config"):
            path = Path(file).expanduser()
            for name, value in _read_toml(path).items():
                if name in self._shared:
                    yield name, value, str(path)
                elif name == "kafka" and name in self._flags:
                    self._table = list(table_entries(value, "", str(path)))

    def _properties(self) -> Iterator[tuple[str, Any, str]]:
        if "kafka" not in self._flags:
            return
        file = str(self._given.get("command_config", ""))
        entries = gather(self._table, file, self._arguments.get("kafka", ()))
        if brokers := entries.pop("bootstrap.servers", None):
            yield "bootstrap_server", brokers.value, brokers.origin
        self.origins |= {f"-X {name}": entry.origin for name, entry in entries.items()}
        yield "kafka", {name: entry.value for name, entry in entries.items()}, "-X"


def _read_toml(path: Path) -> dict[str, Any]:
    """Not pydantic-settings' reader, which takes only UTF-8 without a mark, and ignores a mistyped key."""
    # Text copied from a web page often has no-break spaces around its equals signs.
    text = _TOML_KEY.sub(lambda key: key[0].replace("\xa0", " "), environment.read(path, "--config"))
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "; a file of client properties goes with -F" * (path.suffix == ".properties")
        raise BadSettings(f"--config: {path} is not valid TOML: {error}{hint}") from None
    known = [name for name in SETTINGS if name != "config"]
    found: dict[str, Any] = {}
    for key, value in document.items():
        name = key.lower().replace("-", "_")
        if name not in known:
            hint = did_you_mean(key, known) or "; client properties go under [kafka]" * ("." in key)
            raise BadSettings(f"--config: {path}: {key!r} is not a setting{hint}")
        if name in found:
            raise BadSettings(f"--config: {path}: {name} is set twice")
        found[name] = value
    return found


def _complaints(
    error: ValidationError, flags: Mapping[str, Flag[Any]], origins: Mapping[str, str]
) -> Iterator[str]:
    for detail in error.errors():
        name = str(detail["loc"][0])
        label = flags[name].label
        where = "" if origins[name] == label else f" (from {origins[name]})"
        yield f"{label}{where}: {detail['ctx']['error']}"


def _require(command: str, flags: Mapping[str, Flag[Any]], values: Mapping[str, Any]) -> None:
    def spelled(name: str) -> str:
        spellings = flags[name].spellings
        return "/".join([it for it in spellings if not it.startswith("--")] + [flags[name].label])

    needs = [need.split("|") for need in COMMANDS[command].needs]
    if missing := [" or ".join(map(spelled, need)) for need in needs if not any(map(values.get, need))]:
        raise BadSettings(f"`{command}` needs {', '.join(missing)}; see `kreservoir {command} --help`")


def gather(
    table: Iterable[PropertyEntry], file: str | None, arguments: Iterable[str]
) -> dict[str, PropertyEntry]:
    """Each beats those before it: the TOML table, the `-F` file, variables, `-X`."""
    entries = list(table)
    if file:
        entries += java.translate(properties_file.parse(environment.read(Path(file), "-F"), file), file)
    entries += _variable_entries()
    for argument in arguments:
        name, equals, value = argument.partition("=")
        if not equals:
            raise BadSettings("-X takes PROP=VALUE, such as -X security.protocol=SSL")
        entries.append(PropertyEntry(name, value, "-X"))

    found = {}
    for name, value, origin in entries:
        name = properties.canonical(name)
        value = value.encode(errors="surrogateescape").decode(errors="surrogateescape")  # For ASCII locales.
        properties.validate(name, value, origin)
        found[name] = PropertyEntry(name, value.upper() if name == "sasl.mechanism" else value, origin)
    properties.validate_together({name: entry.value for name, entry in found.items()})
    return found


def table_entries(table: object, prefix: str, origin: str) -> Iterator[PropertyEntry]:
    """TOML reads `sasl.mechanism = ...` as nested tables, unless the name is quoted."""
    if not isinstance(table, dict):
        raise BadSettings(f"{origin}: kafka must be a table of client properties, under [kafka]")
    for key, value in table.items():
        if isinstance(value, dict):
            yield from table_entries(value, f"{prefix}{key}.", origin)
        elif not prefix and key.replace("-", "_") in SETTINGS:
            raise BadSettings(f"{origin}: {key} is not a client property; move it above [kafka]")
        elif isinstance(value, list):
            yield PropertyEntry(prefix + key, ",".join(map(str, value)), origin)
        else:
            yield PropertyEntry(
                prefix + key, str(value).lower() if isinstance(value, bool) else str(value), origin
            )


def _variable_entries() -> Iterator[PropertyEntry]:
    for variable, value in environment.variables().items():
        if variable.startswith(KAFKA_PREFIX):
            name = variable.removeprefix(KAFKA_PREFIX).lower().replace("_", ".")
            if name.endswith(".file") and name not in properties.NAMED_FILE:
                name, value = name.removesuffix(".file"), environment.secret(variable)
            yield PropertyEntry("log_level" if name == "log.level" else name, value, variable)
