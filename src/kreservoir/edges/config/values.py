"""What one setting may hold. Each function returns its canonical form, or raises `ValueError` saying why not.

A value is text from a flag or a variable, or whatever TOML made of it. `--help` loads this module, so
sources and filters, which need numpy, are imported only when one is parsed.
"""

import io
import json
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from kreservoir.core.errors import BadSettings
from kreservoir.edges.text.units import parse_duration

MAX_TOPIC_CHARS = 249
"""Kafka's limit."""
MAX_NAME_CHARS = 200
"""Leaves room for the endings of topics, groups and transactional ids."""

_ON, _OFF = ("true", "t", "yes", "y", "on", "1"), ("false", "f", "no", "n", "off", "0")
_LEGAL_NAME = re.compile(r"[A-Za-z0-9._-]+")
_HOST = r"(?P<host>\[[0-9A-Za-z:.%]+\]|[\w.-]*)"
_BROKER = re.compile(
    rf"(?:(?:sasl_)?(?:plaintext|ssl)://)?{_HOST}(?::(?P<port>[0-9]{{1,5}}))?", re.IGNORECASE
)
_ADDRESS = re.compile(rf"(?:{_HOST}:)?(?P<port>[0-9]{{1,5}})")


def text(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"expected text, not {value!r}")
    try:
        return str(value).encode(errors="surrogateescape").decode()  # Undoes an ASCII locale's damage.
    except UnicodeError:
        raise ValueError(f"{value!r} is not valid UTF-8") from None


def lower(value: object) -> str:
    return text(value).strip().lower()


def several(value: object) -> list[object]:
    """One value, or a JSON array of them, as a variable holds it."""
    if isinstance(value, list):
        return value
    if isinstance(value, str) and value.lstrip().startswith("["):
        try:
            return list(json.loads(value))
        except (ValueError, RecursionError):
            raise ValueError(f'{value!r} is not a JSON array, such as ["a", "b"]') from None
    return [value]


def count(value: object) -> int:
    if not re.fullmatch(r"[-+]?[0-9]+(_[0-9]+)*", str(value).strip()):
        raise ValueError(f"{value!r} is not a whole number")
    return int(str(value))


def switch(value: object) -> bool:
    word = str(value).strip().lower()
    if word not in _ON + _OFF:
        raise ValueError(f"must be true or false, not {value!r}")
    return word in _ON


def path(value: object) -> Path:
    if not isinstance(value, str):
        raise ValueError(f"expected a path, not {value!r}")
    if not value:  # As from an unset shell variable. It would mean the current directory.
        raise ValueError("the path is empty")
    return Path(value).expanduser()


def duration(value: object) -> int:
    return parse_duration(str(value))


def period(value: object) -> int:
    if not (ms := duration(value)):
        raise ValueError("must be longer than 0s")
    return ms


def period_or_never(value: object) -> int | None:
    return None if str(value).strip().lower() == "never" else period(value)


def moment(value: object) -> int:
    """Epoch milliseconds, from a time as `--time-by` reads one, or from a duration: that long ago."""
    from kreservoir.core.fields import times

    given = str(value).strip()
    if re.fullmatch(r"[-+]?[0-9]{1,8}(\.[0-9]*)?", given):  # As an epoch time, it would be in the 1970s.
        raise ValueError(f"{given!r} needs a unit, such as 5m or 1h, or write a date like 2026-03-01")
    with suppress(ValueError):
        ago = 0 if given.lower() == "now" else parse_duration(given.removeprefix("-").removesuffix(" ago"))
        return int(time.time() * 1000) - ago
    if (at := times.parse_ms(given.encode(errors="replace"))) == times.NO_TIME:
        raise ValueError(f"{given!r} is not a time; write it like 2026-03-01T09:30Z, or 1h for an hour ago")
    return at


def start(value: object) -> str | int:
    """`earliest`, `latest`, or a `moment`."""
    if (word := str(value).strip().lower()) in ("earliest", "latest"):
        return word
    try:
        return moment(value)
    except ValueError:
        raise ValueError(
            f"must be 'earliest', 'latest', a time such as 2026-03-01T09:30Z, "
            f"or 1h for an hour ago, not {value!r}"
        ) from None


def confidence(value: str) -> float:
    try:
        level = float(value)
    except ValueError:
        raise ValueError(f"must be a number, such as 0.95, not {value!r}") from None
    if not 0 < level < 1:
        raise ValueError(f"must lie between 0 and 1, such as 0.95, not {level:g}")
    return level


def encoding(name: str) -> str:
    try:
        return io.TextIOWrapper(io.BytesIO(), name).encoding
    except (LookupError, ValueError):
        raise ValueError(f"{name!r} is not a character set, such as cp1252 or shift_jis") from None


def sampler_name(name: str) -> str:
    return _legal(name.strip(), MAX_NAME_CHARS)


def topic_name(name: str) -> str:
    return _legal(name.strip(), MAX_TOPIC_CHARS)


def topics(given: list[str]) -> list[str]:
    """Commas separate topics, up to the first regular expression, which may need commas of its own."""
    found = []
    for entry in given:
        names, *patterns = re.split(r"(?:^|,)\s*(?=\^)", entry.strip())
        found += [_input_name(name.strip()) for name in names.split(",") if name.strip()]
        found += map(_pattern, patterns)
    return list(dict.fromkeys(found))


def brokers(value: object) -> str:
    listed = several(value) if isinstance(value, list) or re.match(r'\s*\[\s*"', str(value)) else [value]
    addresses = [address for entry in listed for address in re.split(r"[,\s]+", text(entry)) if address]
    for address in addresses:
        match = _BROKER.fullmatch(address)
        if not match or not match["host"] or not 0 < int(match["port"] or 9092) < 2**16:
            raise ValueError(f"{address.rpartition('@')[2]!r} is not a broker's address, such as kafka:9092")
    return ",".join(addresses)


def address(value: object) -> tuple[str, int]:
    """A bare port is on loopback, and `:PORT` is on every address."""
    match = _ADDRESS.fullmatch(str(value).strip())
    if not match or int(match["port"]) >= 2**16:
        raise ValueError(f"{value!r} is not an address, such as 127.0.0.1:9464 or [::]:9464")
    host = "127.0.0.1" if match["host"] is None else match["host"].strip("[]") or "0.0.0.0"
    return host, int(match["port"])


def url(value: str) -> str:
    """It may hold a password, so it is not repeated in the message."""
    for one in value.split(","):
        try:
            parts = urlsplit(one.strip())
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid:
            raise ValueError("expected a URL, such as https://registry:8081")
    return value.strip()


def login(value: object) -> str:
    if not isinstance(value, str) or ":" not in value:
        raise ValueError("expected USER:PASSWORD")
    return value


def source(value: str) -> str:
    from kreservoir.core.fields.source import Source

    return canonical(Source.parse, value)


def key_sources(given: list[str]) -> list[str]:
    if not given:
        raise ValueError("name a source, or none")
    if not any(lower(value) == "none" for value in given):
        return [source(value) for value in given]
    if len(given) > 1:
        raise ValueError("none means one reservoir, so it cannot be combined with a source")
    return []


def weight_source(value: str) -> str:
    return "bytes" if lower(value) == "bytes" else source(value)


def filters(given: list[str]) -> list[str]:
    """Sorted, so that giving them in another order does not define another sample."""
    from kreservoir.core.fields.filter import Filter

    return sorted({canonical(Filter.parse, value) for value in given})


def canonical(parse: Callable[[str], object], value: str) -> str:
    try:
        return str(parse(value))
    except BadSettings as error:
        raise ValueError(str(error)) from None


def _legal(name: str, most: int) -> str:
    if not _LEGAL_NAME.fullmatch(name) or name in (".", ".."):
        raise ValueError(f"{name!r} is not a name that Kafka allows; use letters, digits, '.', '_' and '-'")
    if len(name) > most:
        raise ValueError(f"a name has at most {most} characters, not {len(name)}")
    return name


def _input_name(name: str) -> str:
    if re.search(r"[*+?|\[]", name):
        raise ValueError(f"{name!r} is not a topic's name; a regular expression starts with ^")
    return topic_name(name)


def _pattern(pattern: str) -> str:
    try:
        re.compile(pattern)
    except (re.error, OverflowError, RecursionError) as error:
        raise ValueError(f"{pattern!r} is not a regular expression: {error}") from None
    return pattern
