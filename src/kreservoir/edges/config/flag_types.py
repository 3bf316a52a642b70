"""The types of value that flags hold. Durations are parsed into milliseconds, and sizes into bytes."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar, cast

from kreservoir.core.units import format_address, format_duration, format_size, format_time, parse_size
from kreservoir.edges.config import values
from kreservoir.edges.config.flag import FlagType, JsonSchema

T = TypeVar("T")

WORD: JsonSchema = {"type": "string", "minLength": 1}
_DURATION = r"0|([0-9.]+ ?(ms|s|m|h|d) ?)+"


def matching(pattern: str) -> JsonSchema:
    return {"type": "string", "pattern": pattern}


def integers(minimum: int, maximum: int = 2**53) -> JsonSchema:
    return {"type": "integer", "minimum": minimum, "maximum": maximum}


def parsed(metavar: str, parse: Callable[[str], T], schema: JsonSchema = WORD) -> FlagType[T, None]:
    return FlagType(metavar, lambda value: parse(values.text(value)), None, schema)


def text(metavar: str) -> FlagType[str, None]:
    return parsed(metavar, str)


def required(kind: FlagType[str, None]) -> FlagType[str, str]:
    """Return the type for a flag that its commands require. It is "" when unset, so it is never None."""
    return FlagType(kind.metavar, kind.parse, "", kind.schema)


def repeatable(metavar: str, parse: Callable[[list[str]], list[T]]) -> FlagType[list[T], list[T]]:
    def parse_all(value: object) -> list[T]:
        return parse(list(map(values.text, values.as_list(value))))

    return FlagType(metavar, parse_all, [], WORD, lambda items: "  ".join(map(str, items)), repeatable=True)


def path(metavar: str) -> FlagType[Path, None]:
    return FlagType(metavar, values.path, None, WORD)


def choice(*words: T, metavar: str | None = None) -> FlagType[T, None]:
    def parse(value: object) -> T:
        for word in words:
            if word == values.lower(value):
                return word
        raise ValueError(f"must be {', '.join(map(repr, words[:-1]))} or {words[-1]!r}, not {value!r}")

    return FlagType(metavar or "|".join(map(str, words)), parse, None, {"enum": list(words)})


def whole_number(metavar: str, minimum: int, maximum: int) -> FlagType[int, None]:
    def parse(value: object) -> int:
        number = values.whole_number(value)
        if not minimum <= number <= maximum:
            raise ValueError(f"must be from {minimum:,} to {maximum:,}, not {number:,}")
        return number

    return FlagType(metavar, parse, None, integers(minimum, maximum))


def size(minimum: str, maximum: str | None = None) -> FlagType[int, None]:
    def parse(value: object) -> int:
        given = parse_size(str(value))
        if given < parse_size(minimum) or (maximum and given > parse_size(maximum)):
            allowed = f"from {minimum} to {maximum}" if maximum else f"at least {minimum}"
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
TIME = FlagType("TIME", values.moment, None, WORD, format_time)
"""A time, or `1h` for an hour ago. It is parsed into epoch milliseconds."""
ADDRESS = FlagType("HOST:PORT", values.address, None, matching(r":[1-9][0-9]{0,4}$"), format_address)
KEY_FORMAT = choice(
    *("auto", "text", "long", "int", "uuid", "bytes", "schema"),
    *(
        window + key
        for window in ("windowed", "session")
        for key in ("", "-long", "-int", "-uuid", "-schema")
    ),
    metavar="FORMAT",
)
TOPIC = parsed("TOPIC", values.topic_name)
SOURCE = parsed("SOURCE", values.source)
FILTERS = repeatable("FILTER", values.filters)
WEIGHT_SOURCE = parsed("SOURCE", values.weight_source)
KEY_SOURCES = replace(
    repeatable("SOURCE", values.key_sources), format=lambda items: "  ".join(items) or "none"
)
SELECTORS = repeatable("SOURCE", values.selectors)
# Helm would round a longer number, and so change the sample. A longer seed must be quoted.
SEED = parsed("TEXT", str, {"anyOf": [WORD, integers(0, 2**53 - 1)]})
START = FlagType(
    "earliest|latest|TIME",
    values.start,
    None,
    {"anyOf": [{"enum": ["earliest", "latest"]}, matching("^(now|-?[0-9].*)$")]},
    lambda start: start if isinstance(start, str) else format_time(start),
)
FILES = FlagType("[FILE...]", values.paths, list[Path](), WORD, repeatable=True)
PROPERTIES = FlagType(
    "PROP=VALUE", lambda properties: cast(dict[str, str], properties), dict[str, str](), WORD, repeatable=True
)
"""Kafka client properties. sources.py has already gathered and validated them, so they need no parsing."""
