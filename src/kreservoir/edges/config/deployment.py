"""Turns the `[samplers.NAME]` tables of a deployment's file into the settings of each sampler.

The settings at the top of the file, in variables and in flags are defaults, which a table may replace, or
undo with `false`. Masks are the exception: those at the top hold for every sampler, which may only add
to them.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from kreservoir.core.errors import BadSettings
from kreservoir.core.privacy.selector import Selector, is_covered
from kreservoir.edges.config import values
from kreservoir.edges.config.flag import AnyFlag
from kreservoir.edges.config.flags import SAMPLER_SETTINGS, SETTINGS, flags_of
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.service.samplers import inputs_of
from kreservoir.edges.text.terminal import did_you_mean, some_names
from kreservoir.stages.positions import Positions
from kreservoir.stages.sampler_logs import SamplerFaults

MASKS = ("redact", "redact_pattern", "hash", "keep")
_FOR_READING = ("schema_registry", "schema_registry_auth")
"""The defaults in a file that also serve a sampler which has left that file."""


class SamplerTables(NamedTuple):
    path: str
    tables: Mapping[str, Any]
    name: object
    """The deployment's name in the file, if any. `--name` overrides it."""
    top_masks: Mapping[str, Sequence[Any]]
    """For each mask setting, its unparsed values in the file, the variables and the flags, in that order."""


def settings_for(command: str, top: Settings, file: SamplerTables, faults: SamplerFaults) -> Settings:
    """Return the settings of the sampler that `--name` names, or else of the deployment, with its samplers.

    `faults` may already hold faults of the settings at the top. All of them are raised together.
    """
    deployment, _, wanted = top.name.partition("/")
    if top.name in file.tables and file.name not in (None, top.name):
        raise BadSettings(
            f"{top.name!r} is a sampler in {file.path}, so its full name is {file.name}/{top.name}. "
            f"For the whole deployment, leave --name out."
        )
    if command in ("sample", "demo") and not wanted:
        choices = some_names(f"{deployment}/{name}" for name in file.tables)
        remedy = f"choose one of {choices} with --name" if command == "sample" else "give it flags instead"
        raise BadSettings(
            f"{file.path} has [samplers.NAME] tables, but `{command}` runs one sampler: {remedy}"
        )
    if wanted and wanted not in file.tables:
        if command in ("sample", "check"):
            raise BadSettings(
                f"{file.path} has no table [samplers.{wanted}]{did_you_mean(wanted, file.tables)}"
            )
        faults.raise_if_any()
        return without_file(top, top.name)

    is_top_valid = not faults.messages
    samplers = []
    for name, table in file.tables.items():
        if wanted in ("", name):
            full_name, before = f"{deployment or 'DEPLOYMENT'}/{name}", len(faults.messages)
            sampler = _Table(command, top, file, faults, full_name).parse(name, table)
            samplers.append(sampler)
            # A value that could not be parsed would make up further faults.
            for check in sampler.checks if is_top_valid and len(faults.messages) == before else ():
                with faults.noting(full_name):
                    check()
    for name, fault in _conflicts(samplers):
        faults.add(name, fault)
    faults.raise_if_any()
    if wanted and len(top.all_names) == 1:
        return samplers[0]
    top.adopt(samplers)
    return top


def without_file(top: Settings, name: str) -> Settings:
    """Return the settings for a sampler that is not in the file, about which the defaults say nothing.

    A flag is a default too, unless `--name` names this very sampler.
    """
    flags = [
        flag
        for key, flag in SAMPLER_SETTINGS.items()
        if key not in _FOR_READING and (name != top.name or top.origins.get(key) != flag.label)
    ]
    return top.of_sampler(name, {it.name: it.default_value for it in flags}, {it.name: None for it in flags})


def stored_settings(top: Settings, positions: Positions) -> Settings:
    """Return the settings that a deployment's sampler has stored, with the topics that it has read."""
    stored, definition = positions.sampler, positions.policy.definition
    given = {"topic": inputs_of(positions), "output_topic": stored.manifest.output_topic}
    sampler = top.of_sampler(positions.name, given | {"records_topic": stored.records_topic}, {})
    sampler.definition = definition
    return sampler


class _Table:
    def __init__(
        self, command: str, top: Settings, file: SamplerTables, faults: SamplerFaults, name: str
    ) -> None:
        self._command, self._top, self._file, self._faults, self._name = command, top, file, faults, name
        self._accepted = flags_of(command)
        self._values: dict[str, Any] = {}
        self._origins: dict[str, str | None] = {}

    def parse(self, own_name: str, table: object) -> Settings:
        try:
            values.plain_name(own_name)
        except ValueError as error:
            self._fault(str(error))
        if not isinstance(table, dict):
            self._fault(f"{own_name} is directly under [samplers], which holds only [samplers.NAME] tables")
            return self._top.of_sampler(self._name, {}, {})
        seen = set()
        for key, value in table.items():
            if (setting := key.lower().replace("-", "_")) in seen:
                self._fault(f"{setting} is set twice")
            elif setting not in SAMPLER_SETTINGS:
                self._fault(_describe_unknown(key, setting, value, own_name))
            elif self._accepted.get(setting) is SAMPLER_SETTINGS[setting]:
                self._set(SAMPLER_SETTINGS[setting], value, f"{self._file.path} [samplers.{own_name}]")
            seen.add(setting)
        for setting in MASKS:
            self._add_top_masks(setting)
        sampler = self._top.of_sampler(self._name, self._values, self._origins)
        if self._command in ("run", "check") and not (sampler.topic or "topic" in seen - self._values.keys()):
            self._fault('it has no topic. Add one, such as topic = "orders"')
        return sampler

    def _set(self, flag: AnyFlag, value: object, origin: str) -> None:
        is_empty_mask = flag.name in MASKS and value in (False, [])
        if is_empty_mask and self._file.top_masks.get(flag.name):
            self._fault(f"{flag.name} cannot be turned off, because masks at the top hold for every sampler")
        elif value is False and flag.kind.metavar is not None:
            self._values[flag.name], self._origins[flag.name] = flag.default_value, None
        else:
            try:
                self._values[flag.name], self._origins[flag.name] = flag.kind.parse(value), origin
            except ValueError as error:
                self._fault(f"{flag.name}: {error}")

    def _add_top_masks(self, setting: str) -> None:
        """`keep` lists what is not masked, so there a sampler masks more by listing less."""
        try:
            lists = [SETTINGS[setting].kind.parse(each) for each in self._file.top_masks.get(setting, ())]
        except ValueError:
            return  # That is already among the faults of the top.
        if not (lists := list(filter(None, [*lists, self._values.get(setting)]))):
            return
        self._values[setting] = lists[-1] if setting == "keep" else sorted(set().union(*lists))
        for kept in lists[-1] if setting == "keep" else ():
            if not all(is_covered(Selector.parse(kept), allowed) for allowed in lists[:-1]):
                self._fault(f"keep: {kept} is dropped by the keep at the top, which holds for every sampler")

    def _fault(self, message: str) -> None:
        self._faults.add(self._name, message)


def _describe_unknown(key: str, setting: str, value: object, own_name: str) -> str:
    if setting in SETTINGS:
        return f"{key} belongs to the whole deployment, so move it above the first [samplers.NAME] table"
    if isinstance(value, dict):
        return (
            f'{key!r} is not a setting; a name with a dot needs quotes, as in [samplers."{own_name}.{key}"]'
        )
    return f"{key!r} is not a setting{did_you_mean(key, SAMPLER_SETTINGS)}"


def _conflicts(samplers: Sequence[Settings]) -> Iterator[tuple[str, str]]:
    """Yield each sampler that would read what the deployment writes, or mix records with snapshots."""
    writers = {topic: each.name for each in reversed(samplers) for topic in each.names.outputs}
    outputs = {topic for each in samplers for topic in (each.names.output, each.names.default_output)}
    for sampler in samplers:
        names = sampler.names
        for topic in sampler.topic:
            if topic not in names.own_topics and (topic in writers or topic in outputs):
                writer = writers.get(topic, names.deployment)
                yield sampler.name, f"topic: {topic} is written by {writer}, so it cannot be an input"
        if names.records in outputs - {names.output}:
            yield sampler.name, f"records_topic: {names.records} is a topic for the deployment's snapshots"
