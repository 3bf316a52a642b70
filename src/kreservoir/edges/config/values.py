"""Parsers for the values of settings. Each returns a canonical form, or raises `ValueError` with the reason.

A value is text from a flag or a variable, or any value from the TOML file. `--help` loads this module, so
the parsers of sources, filters and times, which need numpy, are imported only when they are used.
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
from kreservoir.core.units import parse_duration

_MAX_TOPIC_CHARS = 249
"""Kafka's limit on the length of a topic name."""
_MAX_NAME_CHARS = 200
"""A sampler's name must leave room for the suffixes of its topics, groups and transactional ids."""

_ON = ("true", "t", "yes", "y", "on", "1")
_OFF = ("false", "f", "no", "n", "off", "0")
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
        # In an ASCII locale, Python turns the other bytes of an argument into surrogates.
        return str(value).encode(errors="surrogateescape").decode()
    except UnicodeError:
        raise ValueError(f"{value!r} is not valid UTF-8") from None


def lower(value: object) -> str:
    return text(value).strip().lower()


def as_list(value: object) -> list[object]:
    """Return a repeatable flag's values. A variable holds either one value or a JSON array."""
    if isinstance(value, list):
        return value
    if isinstance(value, str) and value.lstrip().startswith("["):
        try:
            return list(json.loads(value))
        except (ValueError, RecursionError):
            raise ValueError(f'{value!r} is not a JSON array, such as ["a", "b"]') from None
    return [value]


def whole_number(value: object) -> int:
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
    if not value:  # An unset shell variable gives this, and `Path` would read it as the current directory.
        raise ValueError("the path is empty")
    return Path(value).expanduser()


def paths(value: object) -> list[Path]:
    return [path(item) for item in as_list(value)]


def duration(value: object) -> int:
    return parse_duration(str(value))


def period(value: object) -> int:
    if not (ms := duration(value)):
        raise ValueError("must be longer than 0s")
    return ms


def period_or_never(value: object) -> int | None:
    return None if str(value).strip().lower() == "never" else period(value)


def moment(value: object) -> int:
    """Return epoch milliseconds. The value is a time that `--time-by` could read, or a duration ago."""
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
    """Parse a plain name, or the full name of a deployment's sampler, such as `platform/orders`."""
    parts = name.strip().split("/")
    if len(parts) != 2 or not all(parts):
        return plain_name(name.strip())
    return "/".join(_kafka_name(part, _MAX_NAME_CHARS) for part in parts)


def plain_name(name: str) -> str:
    return _kafka_name(name, _MAX_NAME_CHARS)


def topic_name(name: str) -> str:
    return _kafka_name(name.strip(), _MAX_TOPIC_CHARS)


def topics(given: list[str]) -> list[str]:
    """Commas separate topics, up to the first regular expression, which may need commas of its own."""
    found = []
    for entry in given:
        names, *patterns = re.split(r"(?:^|,)\s*(?=\^)", entry.strip())
        found += [_input_name(name.strip()) for name in names.split(",") if name.strip()]
        found += map(_pattern, patterns)
    return list(dict.fromkeys(found))


def brokers(value: object) -> str:
    listed = as_list(value) if isinstance(value, list) or re.match(r'\s*\[\s*"', str(value)) else [value]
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
    """A URL may hold a password, so the error does not repeat it."""
    for address in value.split(","):
        try:
            parts = urlsplit(address.strip())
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


def token(value: object) -> str:
    """A token is a secret, so the error does not repeat it."""
    if not isinstance(value, str) or not re.fullmatch(r"[!-~]+", value.strip()):
        raise ValueError("must be ASCII text without spaces; `openssl rand -hex 24` makes one")
    return value.strip()


def host_names(given: list[str]) -> list[str]:
    names = [name.strip().lower() for entry in given for name in entry.split(",") if name.strip()]
    for name in names:
        if not re.fullmatch(r"\*|(\*\.)?[a-z0-9_-]+(\.[a-z0-9_-]+)*", name):
            raise ValueError(f"{name!r} is not a host's name without a port, such as samples.example.com")
    return names


def time_format(value: str) -> str:
    from kreservoir.core.fields.times import validate_format

    return validate_format(value)


def source(value: str) -> str:
    from kreservoir.core.fields.source import Source

    return _canonical(Source.parse, value)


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
    from kreservoir.core.fields.filter import Filter

    return _canonical_set(Filter.parse, given)


def selectors(given: list[str]) -> list[str]:
    from kreservoir.core.privacy.selector import Selector

    return _canonical_set(Selector.parse, given)


def _canonical_set(parse: Callable[[str], object], given: list[str]) -> list[str]:
    """The result is sorted, so that giving the flags in another order does not define another sample."""
    return sorted({_canonical(parse, value) for value in given})


def _canonical(parse: Callable[[str], object], value: str) -> str:
    try:
        return str(parse(value))
    except BadSettings as error:
        raise ValueError(str(error)) from None


def _kafka_name(name: str, max_chars: int) -> str:
    if not _LEGAL_NAME.fullmatch(name) or name in (".", ".."):
        raise ValueError(f"{name!r} is not a name that Kafka allows; use letters, digits, '.', '_' and '-'")
    if len(name) > max_chars:
        raise ValueError(f"a name has at most {max_chars} characters, not {len(name)}")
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
