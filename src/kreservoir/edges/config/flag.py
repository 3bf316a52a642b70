"""How a flag is declared.

    class SampleFlags(FlagGroup):
        size = Flag(whole_number("K", 1, 100_000).with_default("100"), "records kept for each key", SAMPLE)

That one line gives the flag `--size`, the variable `KRESERVOIR_SIZE`, the TOML key, the help, the row in
docs/settings.md and the entry in the chart's schema. It also tells mypy that `settings.size` is an `int`.
"""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Generic, Literal, TypeVar, cast

ENV_PREFIX = "KRESERVOIR_"

Given = TypeVar("Given", covariant=True)
Unset = TypeVar("Unset", covariant=True)

JsonSchema = Mapping[str, Any]


@dataclass(frozen=True, slots=True)
class FlagType(Generic[Given, Unset]):
    """How a flag's value is parsed and shown, and what the flag holds when it is not given."""

    metavar: str | None
    """The placeholder for the value in the help, or None for a switch."""
    parse: Callable[[object], Given]
    """Parses text, or a value from the TOML file. Raises `ValueError`."""
    unset: Unset
    schema: JsonSchema
    """The schema of one value in the Helm chart."""
    format: Callable[[Any], str] = str
    repeatable: bool = False
    default: str | None = None

    def with_default(self, default: str) -> "FlagType[Given, Given]":
        """Return this type with a default, which is written as a user would write it."""
        return cast("FlagType[Given, Given]", replace(self, default=default))


class FlagGroup:
    """Flags that `--help` lists under one title. On an instance, a flag's attribute gives its value."""

    title: ClassVar[str]
    _values: Mapping[str, Any]


@dataclass(eq=False)
class Flag(Generic[Given, Unset]):
    """A setting that may be given as a flag, as a variable or in the TOML file."""

    place: ClassVar[Literal["setting", "variable", "option", "argument"]] = "setting"
    kind: FlagType[Given, Unset]
    help: str
    commands: tuple[str, ...]
    """The commands to which the flag matters. Only their `--help` lists it."""
    _: KW_ONLY
    also_accepted_by: tuple[str, ...] = ()
    """Further commands that accept the flag, although it does nothing for them."""
    aliases: tuple[str, ...] = ()
    label: str = ""
    """The flag's name in help and messages. By default, it is derived from the attribute's name."""
    secret: bool = False
    """The value is never shown. The variable with `_FILE` added may name a file that holds the value."""

    @property
    def default_value(self) -> Given | Unset:
        return self.kind.parse(self.kind.default) if self.kind.default else self.kind.unset

    def is_accepted_by(self, command: str) -> bool:
        """`verify` and `check` accept every flag of `run`, so that one set of flags serves all three."""
        if command in ("verify", "check") and "run" in self.commands:
            return True
        return command in self.commands or command in self.also_accepted_by

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name
        self.variable = ENV_PREFIX + name.upper()
        labels = {"argument": name.upper(), "variable": self.variable}
        self.label = self.label or labels.get(self.place, "--" + name.replace("_", "-"))
        spellings = () if self.place in labels else (self.label, *self.aliases)
        self.spellings = sorted(spellings, key=lambda spelling: spelling.startswith("--"))

    def __get__(self, settings: FlagGroup, _: type) -> Given | Unset:
        value: Given | Unset = settings._values[self.name]
        return value


class Variable(Flag[Given, Unset]):
    """A setting that has no flag, because a flag would show its value in the list of processes."""

    place = "variable"


class Option(Flag[Given, Unset]):
    """A flag that has no variable and no TOML key."""

    place = "option"


class Argument(Flag[Given, Unset]):
    """A positional argument."""

    place = "argument"


AnyFlag = Flag[Any, Any]
