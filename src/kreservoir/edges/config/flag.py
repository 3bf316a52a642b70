"""What a declaration says. The flag, variable, TOML key, help, docs row and chart schema all follow from it.

    class Sample(Group):
        size = Flag(whole("K", 1, 100_000), "records kept for each key", SAMPLE, "100")

is also all that it takes for `settings.size` to be an `int`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, TypedDict, TypeVar, Unpack, overload

ENV_PREFIX = "KRESERVOIR_"

Value = TypeVar("Value", covariant=True)
Given = TypeVar("Given", covariant=True)
Unset = TypeVar("Unset", covariant=True)

Schema = Mapping[str, Any]
"""JSON Schema."""

Place = Literal["setting", "variable", "option", "argument"]
"""A setting may come from a flag, a variable or the file. An option is only ever a flag, and an argument is
positional. A variable has no flag, which would show it in the list of processes."""


@dataclass(frozen=True, slots=True)
class FlagType(Generic[Given, Unset]):
    """What a flag holds when it is given, and when it is not."""

    metavar: str | None
    """None for a switch."""
    parse: Callable[[object], Given]
    """From text, or from whatever TOML made of it. Raises `ValueError`."""
    unset: Unset
    schema: Schema
    """Of one value, as the chart takes it."""
    format: Callable[[Any], str] = str
    repeatable: bool = False


class FlagGroup:
    """Flags that `--help` lists together. On an instance, each is its value."""

    title: ClassVar[str]
    _values: Mapping[str, Any]


class _Options(TypedDict, total=False):
    aliases: tuple[str, ...]
    place: Place
    label: str
    """Where the attribute cannot be named after the flag."""
    secret: bool
    """It is never shown, and its variable with `_FILE` added names a file that holds it."""


class Flag(Generic[Value]):
    @overload
    def __init__(
        self: "Flag[Given | Unset]",
        kind: FlagType[Given, Unset],
        help: str,
        commands: tuple[str, ...],
        /,
        **options: Unpack[_Options],
    ) -> None: ...

    @overload
    def __init__(
        self: "Flag[Given]",
        kind: FlagType[Given, Any],
        help: str,
        commands: tuple[str, ...],
        default: str,
        /,
        **options: Unpack[_Options],
    ) -> None: ...

    def __init__(
        self,
        kind: FlagType[Any, Any],
        help: str,
        commands: tuple[str, ...],
        default: str | None = None,
        /,
        **options: Unpack[_Options],
    ) -> None:
        """`default` is as a user would write it."""
        self.kind, self.help, self.commands, self.default = kind, help, commands, default
        self.place = options.get("place", "setting")
        self.secret = options.get("secret", False)
        self._options = options

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name
        self.variable = ENV_PREFIX + name.upper()
        usual = {"argument": name.upper(), "variable": self.variable}
        self.label = self._options.get("label", usual.get(self.place, "--" + name.replace("_", "-")))
        spellings = () if self.place in usual else (self.label, *self._options.get("aliases", ()))
        self.spellings = sorted(spellings, key=lambda spelling: spelling.startswith("--"))

    def __get__(self, settings: FlagGroup, _: type) -> Value:
        value: Value = settings._values[self.name]
        return value
