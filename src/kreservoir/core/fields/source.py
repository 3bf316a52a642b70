"""Sources: the places in a record that keys, times, weights, filters and redaction name."""

import difflib
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import msgspec

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields import document, number, payload
from kreservoir.core.fields.document import Field, Path
from kreservoir.core.log import Headers

EVERY = -1
"""The step `[*]` in a path."""

QUOTED = r'"(?:[^"\\]|\\.)*+"'

_STEP = re.compile(rf'\.(?P<quoted>{QUOTED})|\.(?P<bare>[^.\[\]"]+)|\[(?P<index>[0-9]{{1,9}}|\*)\]')
_PLAIN_NAME = re.compile(r"[\w@#/:+-][\w@#/:+$-]*|\$[\w$]+")
_PLAIN_HEADER = re.compile(r"[\w@#/:+$.-]+")
_FORMS = "key, topic, header:NAME, value:PATH, key:PATH or match:REGEX"


@dataclass(frozen=True, slots=True)
class Source:
    """`str(source)` is its one canonical spelling."""

    part: Literal["key", "value", "topic", "header"]
    path: Path = ()
    """Into the JSON of the key or the value. Empty for the key as a whole."""
    header: str = ""
    pattern: str = ""
    """Of `match:`, which reads the value as a whole, and so overlaps each of its fields."""

    @classmethod
    def parse(cls, text: str, *, wildcards: bool = False) -> "Source":
        """Raise `BadSettings` unless `text` is a source. `wildcards` allows `[*]` in its path."""
        try:
            text.encode()
            source = cls._parse(text.lstrip())
            if source.pattern and wildcards:
                raise ValueError("a mask cannot name match:; use --redact-pattern")
            if EVERY in source.path and not wildcards:
                raise ValueError("[*] works only in --redact; name one element, such as [0]")
        except UnicodeEncodeError:
            raise BadSettings(f"{text!r} is not a source: it is not valid UTF-8") from None
        except ValueError as error:
            raise BadSettings(f"{text!r} is not a source: {error}") from None
        return source

    @classmethod
    def _parse(cls, text: str) -> "Source":
        part, colon, rest = text.partition(":")
        if part == "match" and rest:  # Its spaces count.
            regex(rest)
            return cls("value", pattern=rest)
        part, rest = part if colon else part.strip(), rest.strip()
        match part:
            case "key" | "topic" if not colon:
                return cls(part)
            case "key" | "value" if rest:
                return cls(part, _parse_path(rest))
            case "header" if rest:
                return cls(part, header=unquote(rest) if rest.startswith('"') else _bare(rest))
            case "match":
                raise ValueError("it needs a regular expression, such as 'match:user=(\\w+)'")
            case "key" | "value" | "header":
                raise ValueError(f"it needs a name, such as {part}:tenant")
        raise ValueError(f"use {_FORMS}{_suggestion(text.strip())}")

    def __str__(self) -> str:
        if self.part == "header":
            return f"header:{self.header if _PLAIN_HEADER.fullmatch(self.header) else quote(self.header)}"
        if self.pattern:
            return f"match:{self.pattern}"
        if not self.path:
            return self.part
        return f"{self.part}:{''.join(map(_spell_step, self.path)).removeprefix('.')}"

    def overlaps(self, other: "Source") -> bool:
        """Whether one of the two can hold the other, or be it."""
        return (self.part, self.header) == (other.part, other.header) and all(
            a == b or (EVERY in (a, b) and isinstance(a, int) and isinstance(b, int))
            for a, b in zip(self.path, other.path, strict=False)
        )

    def field(
        self, topic: str, key: bytes | None, headers: Headers | None, value: bytes | None
    ) -> Field | None:
        """What one record holds here: JSON text if the source has a path, else the bytes themselves."""
        if self.part == "topic":
            return topic.encode()
        if self.part == "header":
            return dict(headers or ()).get(self.header)
        whole = key if self.part == "key" else value
        if self.pattern:
            return self.search(whole or b"")
        return payload.pick([whole or b""], [self.path])[self.path][0] if self.path else whole

    def search(self, value: bytes) -> bytes | None:
        """The first group of the pattern's first match, or all of the match if it has no group."""
        pattern = regex(self.pattern)
        found = pattern.search(value) if value else None
        return None if found is None else found.group(min(1, pattern.groups))

    def text_of(self, field: Field | None) -> bytes | None:
        """One of this source's fields as a key. None if it is absent, null or unreadable."""
        if field is None:
            return None
        return document.text_of(field) if self.path else bytes(field)

    def number(
        self, topic: str, key: bytes | None, headers: Headers | None, value: bytes | None
    ) -> float | None:
        """The finite number that one record holds or spells here, else None."""
        return number.finite(self.text_of(self.field(topic, key, headers, value)))


@lru_cache(maxsize=256)
def regex(pattern: str, *, groups: bool = True) -> Any:
    """For bytes. RE2 matches in linear time, so no record can stall the sampler. Raises `ValueError`."""
    import re2

    options = re2.Options()
    options.log_errors = False
    options.never_capture = not groups
    try:
        return re2.compile(pattern.encode(), options)
    except re2.error as error:
        reason = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else error
        raise ValueError(f"RE2, which has no look-around or back-references, says {reason!r}") from None


def quote(text: str) -> str:
    """A JSON string that is safe to print."""
    quoted = msgspec.json.encode(text).decode()
    return "".join(c if c.isprintable() or ord(c) > 0xFFFF else f"\\u{ord(c):04x}" for c in quoted)


def unquote(text: str) -> str:
    try:
        return msgspec.json.decode(text, type=str)
    except msgspec.DecodeError:
        raise ValueError("text in double quotes must be a JSON string, with \\\\ for a backslash") from None


def _parse_path(text: str) -> Path:
    rest = text if text.startswith("[") else f".{text}"
    steps: list[str | int] = []
    while rest:
        step = _STEP.match(rest)
        if step is None or step["bare"] in ("*", "$"):
            raise ValueError(f'a path looks like a.b[0]."name.with.dots", and {rest!r} does not')
        if step["index"]:
            steps.append(EVERY if step["index"] == "*" else int(step["index"]))
        else:
            steps.append(unquote(step["quoted"]) if step["quoted"] else _bare(step["bare"]))
        rest = rest[step.end() :]
    if len(steps) > document.MAX_DEPTH:
        raise ValueError(f"a path has at most {document.MAX_DEPTH} steps")
    return tuple(steps)


def _bare(name: str) -> str:
    # Read as one name, a list such as `value:a,value:b` would match nothing, and so redact nothing.
    if "," in name or name != name.strip():
        raise ValueError(f"repeat the flag for several sources, or put the name {name!r} in double quotes")
    return name


def _spell_step(step: str | int) -> str:
    if isinstance(step, int):
        return "[*]" if step == EVERY else f"[{step}]"
    return f".{step if _PLAIN_NAME.fullmatch(step) else quote(step)}"


def _suggestion(text: str) -> str:
    part, rest = re.fullmatch(r"([^:.]*)[:.]?(.*)", text, re.DOTALL).groups()  # type: ignore[union-attr]
    parts = ["key", "value", "header", "match"] if rest else ["key", "topic"]
    if near := difflib.get_close_matches(part.lower(), parts, 1, 0.7):
        return f". Did you mean {near[0] + (':' + rest if rest else '')!r}?"
    return f". Did you mean {'value:' + text!r}?" if text and ":" not in text else ""
