"""The kinds of value that flags hold. Durations become milliseconds, and sizes bytes."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from kreservoir.edges.config import values
from kreservoir.edges.config.flag import FlagType, Schema
from kreservoir.edges.text.units import format_address, format_duration, format_size, format_time, parse_size

T = TypeVar("T")

WORD: Schema = {"type": "string", "minLength": 1}
_DURATION = r"0|([0-9.]+ ?(ms|s|m|h|d) ?)+"


def matching(pattern: str) -> Schema:
    return {"type": "string", "pattern": pattern}


def integers(minimum: int, maximum: int = 2**53) -> Schema:
    return {"type": "integer", "minimum": minimum, "maximum": maximum}


def parsed(metavar: str, parse: Callable[[str], T], schema: Schema = WORD) -> FlagType[T, None]:
    return FlagType(metavar, lambda value: parse(values.text(value)), None, schema)


def text(metavar: str) -> FlagType[str, None]:
    return parsed(metavar, str)


def or_empty(kind: FlagType[str, None]) -> FlagType[str, str]:
    """For what the commands that use it require."""
    return FlagType(kind.metavar, kind.parse, "", kind.schema)


def several(metavar: str, parse: Callable[[list[str]], list[T]]) -> FlagType[list[T], list[T]]:
    def parse_all(value: object) -> list[T]:
        return parse(list(map(values.text, values.several(value))))

    return FlagType(metavar, parse_all, [], WORD, lambda all: "  ".join(map(str, all)), repeatable=True)


def path(metavar: str) -> FlagType[Path, None]:
    return FlagType(metavar, values.path, None, WORD)


def choice(*words: T, metavar: str | None = None) -> FlagType[T, None]:
    def parse(value: object) -> T:
        for word in words:
            if word == values.lower(value):
                return word
        raise ValueError(f"must be {', '.join(map(repr, words[:-1]))} or {words[-1]!r}, not {value!r}")

    return FlagType(metavar or "|".join(map(str, words)), parse, None, {"enum": list(words)})


def whole(metavar: str, least: int, most: int) -> FlagType[int, None]:
    def parse(value: object) -> int:
        if not least <= (number := values.count(value)) <= most:
            raise ValueError(f"must be from {least:,} to {most:,}, not {number:,}")
        return number

    return FlagType(metavar, parse, None, integers(least, most))


def size(least: str, most: str | None = None) -> FlagType[int, None]:
    def parse(value: object) -> int:
        given = parse_size(str(value))
        if given < parse_size(least) or (most and given > parse_size(most)):
            allowed = f"from {least} to {most}" if most else f"at least {least}"
            raise ValueError(f"must be {allowed}, not {format_size(given)}")
        return given

    schema = {"anyOf": [integers(1), matching(r"^[0-9.]+ ?([kKMGT]i?)?B?$")]}
    return FlagType("SIZE", parse, None, schema, format_size)


SWITCH = FlagType(None, values.switch, False, {"type": "boolean"}, lambda on: "on" if on else "off")
DURATION = FlagType("DURATION", values.duration, None, matching(f"^({_DURATION})$"), format_duration)
PERIOD = replace(DURATION, parse=values.period)
"""A duration that is not zero."""
PERIOD_OR_NEVER = FlagType(
    "DURATION",
    values.period_or_never,
    None,
    matching(f"^(never|{_DURATION})$"),
    lambda ms: "never" if ms is None else format_duration(ms),
)
MOMENT = FlagType("TIME", values.moment, None, WORD, format_time)
"""A time, or `1h` for an hour ago, in epoch milliseconds."""
ADDRESS = FlagType("HOST:PORT", values.address, None, matching(r":[1-9][0-9]{0,4}$"), format_address)
TOPIC = parsed("TOPIC", values.topic_name)
SOURCE = parsed("SOURCE", values.source)
FILTERS = several("FILTER", values.filters)
