"""Loading a command's settings from its flags, the `KRESERVOIR_*` variables and the TOML file.

Flags beat variables, which beat the TOML file, which beats the `bootstrap.servers` client property.
pydantic-settings stacks these layers and validates the result. Each layer records where its values came from,
for `check` and for error messages. A layer offers only the settings that the command accepts, because one
file or one environment may serve several commands.
"""

import logging
import os
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, PlainValidator, ValidationError, create_model
from pydantic_settings import BaseSettings, EnvSettingsSource, InitSettingsSource, SettingsConfigDict

from kreservoir.core.errors import BadSettings
from kreservoir.edges.config import deployment
from kreservoir.edges.config.commands import COMMANDS
from kreservoir.edges.config.flag import ENV_PREFIX, AnyFlag
from kreservoir.edges.config.flags import FLAGS, SETTINGS, flags_of
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.client_config import java, properties, properties_file
from kreservoir.edges.kafka.client_config.properties_file import PropertyEntry
from kreservoir.edges.text import textfile
from kreservoir.edges.text.terminal import closest_name, did_you_mean
from kreservoir.stages.sampler_logs import SamplerFaults

log = logging.getLogger(__name__)

_KAFKA_PREFIX = f"{ENV_PREFIX}KAFKA_"
_NOT_SETTINGS = re.compile(
    rf"^{ENV_PREFIX}TEST_|_SERVICE_HOST$|_SERVICE_PORT_|_PORT$|_PORT_[0-9]+_(TCP|UDP|SCTP)(_[A-Z]+)?$"
)
"""The variables of our tests, and those that Kubernetes sets for a Service whose name starts like ours."""
_TOML_KEY = re.compile(r'^[ \xa0]*[\w."-]+[ \xa0]*=[ \xa0]*', re.MULTILINE)


def load(command: str, arguments: Mapping[str, Any]) -> Settings:
    """Raises `BadSettings`, naming the flag.

    `arguments` are the flags that were given, by attribute name. A list holds every value of one flag.
    """
    _refuse_mistyped_variables()
    flags = flags_of(command)
    layers = _Layers(flags, arguments, takes_many_names=command == "serve")

    class Stack(BaseSettings):
        model_config = SettingsConfigDict(env_prefix=ENV_PREFIX, env_ignore_empty=True, enable_decoding=False)

        @classmethod
        def settings_customise_sources(cls, settings_cls: type[BaseSettings], *_: Any, **__: Any) -> Any:
            return layers.stack(settings_cls)

    all_flags = {flag.name: flag for flag in FLAGS} | flags
    fields = {name: _field(flag, COMMANDS[command].defaults.get(name)) for name, flag in all_flags.items()}
    try:
        values = dict(create_model("Values", __base__=Stack, **fields)())
    except ValidationError as error:
        problems = list(_describe_errors(error, flags, layers.origins))
        layers.faults.messages += problems if layers.tables else ["; ".join(problems)]
        # The tables are still parsed, so that their faults are reported together with these.
        values = {name: flag.default_value for name, flag in all_flags.items()}
        values |= {"name": str(layers.given.get("name", "")), "topic": ["^"] * ("topic" in layers.given)}
    if not layers.tables:
        layers.faults.raise_if_any()
    elif not values["name"] and "name" in COMMANDS[command].needs:
        layers.faults.add("", f'{layers.path} needs a name above its first table, such as name = "platform"')
    elif not layers.faults.messages:
        with layers.faults.noting(""):
            _require_flags(command, flags, values | {"topic": True})
    settings = Settings(values, layers.origins)
    settings.all_names = list(dict.fromkeys([*layers.earlier_names, *settings.all_names]))
    _refuse_full_name(command, settings.name)
    if layers.tables:
        tables = deployment.SamplerTables(str(layers.path), layers.tables, layers.name_in_file, layers.masks)
        return deployment.settings_for(command, settings, tables, layers.faults)
    _require_flags(command, flags, values)
    settings.check()
    return settings


def _refuse_full_name(command: str, name: str) -> None:
    """Replicas divide the input among them, so one that ran a single sampler would starve the others."""
    prefix, slash, own_name = name.partition("/")
    if slash and command in ("run", "demo"):
        raise BadSettings(
            f"`{command}` cannot start one sampler of a deployment. `kreservoir run --name {prefix} "
            f"--config FILE` starts all those in the file, such as [samplers.{own_name}]."
        )


def _field(flag: AnyFlag, default: str | None) -> Any:
    given: Any = default or flag.kind.default
    field = Field(given or flag.kind.unset, validate_default=bool(given))
    return Annotated[Any, PlainValidator(flag.kind.parse)], field


class _Layers:
    def __init__(
        self, flags: Mapping[str, AnyFlag], arguments: Mapping[str, Any], *, takes_many_names: bool
    ) -> None:
        self.origins: dict[str, str] = {}
        self.faults = SamplerFaults()
        self.earlier_names: list[str] = []
        """The values of `--name` before the last, for a command that takes several."""
        self.path: Path | None = None
        self.tables: dict[str, Any] = {}
        """The file's `[samplers.NAME]` tables."""
        self.name_in_file: object = None
        self.masks: dict[str, list[Any]] = {}
        """What each layer gives for each mask setting, the weakest layer first."""
        self._takes_many_names = takes_many_names
        self._flags = flags
        self._setting_names = {name for name, flag in flags.items() if SETTINGS.get(name) is flag} - {"kafka"}
        self._arguments = arguments
        self.given: dict[str, Any] = {}
        self._toml_properties: Sequence[PropertyEntry] = ()

    def stack(self, model: type[BaseSettings]) -> tuple[InitSettingsSource, ...]:
        """Return the layers, strongest first. A layer may name the file that a later layer reads."""
        layers = (self._command_line(), self._environment(model), self._file(), self._properties())
        return tuple(InitSettingsSource(model, dict(self._record_origins(layer))) for layer in layers)

    def _record_origins(self, layer: Iterator[tuple[str, Any, str]]) -> Iterator[tuple[str, Any]]:
        for name, value, origin in layer:
            self.origins.setdefault(name, origin)
            self.given.setdefault(name, value)
            if name in deployment.MASKS:
                self.masks.setdefault(name, []).insert(0, value)
            yield name, value

    def _command_line(self) -> Iterator[tuple[str, Any, str]]:
        for name, value in self._arguments.items():
            flag = self._flags[name]
            if name == "name" and self._takes_many_names and isinstance(value, list):
                self.earlier_names, value = list(map(_parse_name, value[:-1])), value[-1]
            elif isinstance(value, list) and not flag.kind.repeatable:
                _warn_if_repeated("/".join(flag.spellings), len(value))
                value = value[-1]
            if name != "kafka":
                yield name, value, flag.label

    def _environment(self, model: type[BaseSettings]) -> Iterator[tuple[str, Any, str]]:
        found = EnvSettingsSource(model)()
        for name in self._setting_names:
            variable = self._flags[name].variable
            if self._flags[name].secret and f"{variable}_FILE" in _variables():
                yield name, _read_secret(f"{variable}_FILE"), f"{variable}_FILE"
            elif name in found:
                yield name, found[name], variable

    def _file(self) -> Iterator[tuple[str, Any, str]]:
        if file := self.given.get("config"):
            path = self.path = Path(file).expanduser()
            document = _read_toml(path, self.faults)
            self.name_in_file = document.get("name")
            for name, value in document.items():
                if name == "samplers":
                    self.tables = value
                elif name in self._setting_names:
                    yield name, value, str(path)
                elif name == "kafka" and name in self._flags:
                    self._toml_properties = list(_toml_entries(value, "", str(path)))

    def _properties(self) -> Iterator[tuple[str, Any, str]]:
        if "kafka" not in self._flags:
            return
        file = str(self.given.get("command_config", ""))
        entries = _gather_properties(self._toml_properties, file, self._arguments.get("kafka", ()))
        if brokers := entries.pop("bootstrap.servers", None):
            yield "bootstrap_server", brokers.value, brokers.origin
        self.origins |= {f"-X {name}": entry.origin for name, entry in entries.items()}
        yield "kafka", {name: entry.value for name, entry in entries.items()}, "-X"


def _warn_if_repeated(flag: str, times: int) -> None:
    """It is no error, as scripts append a flag to override one. Values may be secret, so none is shown."""
    if times > 1:
        log.warning("%s takes one value but was given %d times, so only the last is used", flag, times)


def _parse_name(text: str) -> str:
    try:
        return str(SETTINGS["name"].kind.parse(text))
    except ValueError as error:
        raise BadSettings(f"--name: {error}") from None


def _read_toml(path: Path, faults: SamplerFaults) -> dict[str, Any]:
    """The reader in pydantic-settings would refuse a byte order mark or UTF-16, and ignore a mistyped key."""
    # Text copied from a web page often has no-break spaces around its equals signs.
    text = _TOML_KEY.sub(lambda key: key[0].replace("\xa0", " "), _read_file(path, "--config"))
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "; a file of client properties goes with -F" * (path.suffix == ".properties")
        raise BadSettings(f"--config: {path} is not valid TOML: {error}{hint}") from None
    known = [name for name in SETTINGS if name != "config"] + ["samplers"]
    found: dict[str, Any] = {}
    for key, value in document.items():
        name = key.lower().replace("-", "_")
        if name not in known:
            hint = did_you_mean(key, known) or "; client properties go under [kafka]" * ("." in key)
            if isinstance(value, dict) and "topic" in value:
                hint = f"; a sampler's table is written [samplers.{key}]"
            faults.add("", f"--config: {path}: {key!r} is not a setting{hint}")
        elif name in found:
            faults.add("", f"--config: {path}: {name} is set twice")
        elif name == "samplers" and not (value and isinstance(value, dict)):
            faults.add(
                "", f"--config: {path}: samplers must hold a table for each sampler, as in [samplers.NAME]"
            )
        else:
            found[name] = value
    return found


def _describe_errors(
    error: ValidationError, flags: Mapping[str, AnyFlag], origins: Mapping[str, str]
) -> Iterator[str]:
    for detail in error.errors():
        name = str(detail["loc"][0])
        label = flags[name].label
        where = "" if origins[name] == label else f" (from {origins[name]})"
        yield f"{label}{where}: {detail['ctx']['error']}"


def _require_flags(command: str, flags: Mapping[str, AnyFlag], values: Mapping[str, Any]) -> None:
    def describe(name: str) -> str:
        short = [spelling for spelling in flags[name].spellings if not spelling.startswith("--")]
        return "/".join([*short, flags[name].label])

    needs = [need.split("|") for need in COMMANDS[command].needs]
    if missing := [" or ".join(map(describe, need)) for need in needs if not any(map(values.get, need))]:
        file = ", or a deployment's file with --config" * (command == "run" and missing == ["-t/--topic"])
        raise BadSettings(f"`{command}` needs {', '.join(missing)}{file}; see `kreservoir {command} --help`")


def _gather_properties(
    table: Iterable[PropertyEntry], file: str | None, arguments: Iterable[str]
) -> dict[str, PropertyEntry]:
    """Return the client properties. `-X` beats variables, which beat `-F`, which beats the TOML table."""
    entries = list(table)
    if file:
        entries += java.translate(properties_file.parse(_read_file(Path(file), "-F"), file), file)
    entries += _variable_entries()
    for argument in arguments:
        name, equals, value = argument.partition("=")
        if not equals:
            raise BadSettings("-X takes PROP=VALUE, such as -X security.protocol=SSL")
        entries.append(PropertyEntry(name, value, "-X"))

    found = {}
    for name, value, origin in entries:
        name = properties.canonical(name)
        # In an ASCII locale, Python turns the other bytes of an argument into surrogates.
        value = value.encode(errors="surrogateescape").decode(errors="surrogateescape")
        properties.validate(name, value, origin)
        found[name] = PropertyEntry(name, value.upper() if name == "sasl.mechanism" else value, origin)
    repeats = Counter(properties.canonical(entry.name) for entry in entries if entry.origin == "-X")
    for name, times in repeats.items():
        _warn_if_repeated(f"-X {name}", times)
    properties.validate_together({name: entry.value for name, entry in found.items()})
    return found


def _toml_entries(table: object, prefix: str, origin: str) -> Iterator[PropertyEntry]:
    """TOML reads `sasl.mechanism = ...` as nested tables, unless the name is quoted."""
    if not isinstance(table, dict):
        raise BadSettings(f"{origin}: kafka must be a table of client properties, under [kafka]")
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _toml_entries(value, f"{prefix}{key}.", origin)
        elif not prefix and key.replace("-", "_") in SETTINGS:
            raise BadSettings(f"{origin}: {key} is not a client property; move it above [kafka]")
        elif isinstance(value, list):
            yield PropertyEntry(prefix + key, ",".join(map(str, value)), origin)
        else:
            text = str(value).lower() if isinstance(value, bool) else str(value)
            yield PropertyEntry(prefix + key, text, origin)


def _variable_entries() -> Iterator[PropertyEntry]:
    for variable, value in _variables().items():
        if variable.startswith(_KAFKA_PREFIX):
            name = variable.removeprefix(_KAFKA_PREFIX).lower().replace("_", ".")
            if name.endswith(".file") and name not in properties.FILE_PATH_PROPERTIES:
                name, value = name.removesuffix(".file"), _read_secret(variable)
            yield PropertyEntry("log_level" if name == "log.level" else name, value, variable)


def _variables() -> dict[str, str]:
    """Return our environment variables, with their names in upper case. An empty variable counts as unset."""
    variables = {name.upper(): value for name, value in os.environ.items() if value}
    ours = [name for name in variables if name.startswith(ENV_PREFIX) and not _NOT_SETTINGS.search(name)]
    return {name: variables[name] for name in ours}


def _refuse_mistyped_variables() -> None:
    """A name that is close to no setting only gets a warning, since a deployment may share our prefix."""
    known = [flag.variable for flag in SETTINGS.values() if flag.name != "kafka"]
    known += [f"{flag.variable}_FILE" for flag in SETTINGS.values() if flag.secret]
    for variable in _variables():
        if variable in known or variable.startswith(_KAFKA_PREFIX):
            continue
        name = variable.removeprefix(ENV_PREFIX)
        is_property = name.startswith(("SECURITY_", "SSL_", "SASL_"))
        if meant := _KAFKA_PREFIX + name if is_property else closest_name(variable, known, 0.75):
            raise BadSettings(f"the variable {variable} is not a setting; did you mean {meant}?")
        log.warning("ignoring the variable %s, which is not a setting", variable)


def _read_secret(variable: str) -> str:
    """Read the file that a `_FILE` variable names, without the final newline that editors add."""
    if (plain := variable.removesuffix("_FILE")) in _variables():
        raise BadSettings(f"both {plain} and {variable} are set; keep one")
    return _read_file(Path(_variables()[variable]), variable).rstrip("\n")


def _read_file(path: Path, origin: str) -> str:
    try:
        return textfile.read_text(path.expanduser())
    except BadSettings as error:
        raise BadSettings(f"{origin}: {error}") from None
