"""The kinds of value that flags hold. Durations become milliseconds, and sizes bytes."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from kreservoir.edges.config import values
from kreservoir.edges.config.flag import Kind, Schema
from kreservoir.edges.text.units import parse_size, spell_address, spell_duration, spell_size, spell_time

T = TypeVar("T")

WORD: Schema = {"type": "string", "minLength": 1}
_DURATION = r"0|([0-9.]+ ?(ms|s|m|h|d) ?)+"


def matching(pattern: str) -> Schema:
    return {"type": "string", "pattern": pattern}


def integers(minimum: int, maximum: int = 2**53) -> Schema:
    return {"type": "integer", "minimum": minimum, "maximum": maximum}


def parsed(metavar: str, parse: Callable[[str], T], schema: Schema = WORD) -> Kind[T, None]:
    return Kind(metavar, lambda value: parse(values.text(value)), None, schema)


def text(metavar: str) -> Kind[str, None]:
    return parsed(metavar, str)


def or_empty(kind: Kind[str, None]) -> Kind[str, str]:
    """For what the commands that use it require."""
    return Kind(kind.metavar, kind.parse, "", kind.schema)


def several(metavar: str, parse: Callable[[list[str]], list[T]]) -> Kind[list[T], list[T]]:
    def parse_all(value: object) -> list[T]:
        return parse(list(map(values.text, values.several(value))))

    return Kind(metavar, parse_all, [], WORD, lambda all: "  ".join(map(str, all)), repeatable=True)


def path(metavar: str) -> Kind[Path, None]:
    return Kind(metavar, values.path, None, WORD)


def choice(*words: T, metavar: str | None = None) -> Kind[T, None]:
    def parse(value: object) -> T:
        for word in words:
            if word == values.lower(value):
                return word
        raise ValueError(f"must be {', '.join(map(repr, words[:-1]))} or {words[-1]!r}, not {value!r}")

    return Kind(metavar or "|".join(map(str, words)), parse, None, {"enum": list(words)})


def whole(metavar: str, least: int, most: int) -> Kind[int, None]:
    def parse(value: object) -> int:
        if not least <= (number := values.count(value)) <= most:
            raise ValueError(f"must be from {least:,} to {most:,}, not {number:,}")
        return number

    return Kind(metavar, parse, None, integers(least, most))


def size(least: str, most: str | None = None) -> Kind[int, None]:
    def parse(value: object) -> int:
        given = parse_size(str(value))
        if given < parse_size(least) or (most and given > parse_size(most)):
            allowed = f"from {least} to {most}" if most else f"at least {least}"
            raise ValueError(f"must be {allowed}, not {spell_size(given)}")
        return given

    schema = {"anyOf": [integers(1), matching(r"^[0-9.]+ ?([kKMGT]i?)?B?$")]}
    return Kind("SIZE", parse, None, schema, spell_size)


SWITCH = Kind(None, values.switch, False, {"type": "boolean"}, lambda on: "on" if on else "off")
DURATION = Kind("DURATION", values.duration, None, matching(f"^({_DURATION})$"), spell_duration)
PERIOD = replace(DURATION, parse=values.period)
"""A duration that is not zero."""
PERIOD_OR_NEVER = Kind(
    "DURATION",
    values.period_or_never,
    None,
    matching(f"^(never|{_DURATION})$"),
    lambda ms: "never" if ms is None else spell_duration(ms),
)
MOMENT = Kind("TIME", values.moment, None, WORD, spell_time)
"""A time, or `1h` for an hour ago, in epoch milliseconds."""
ADDRESS = Kind("HOST:PORT", values.address, None, matching(r":[1-9][0-9]{0,4}$"), spell_address)
TOPIC = parsed("TOPIC", values.topic_name)
SOURCE = parsed("SOURCE", values.source)
FILTERS = several("FILTER", values.filters)
