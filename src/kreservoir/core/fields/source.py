"""Sources: the places in a record that keys, times, weights and filters name."""

import difflib
import re
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

from kreservoir.core.fields import document, notation, number, payload
from kreservoir.core.fields.document import Field, Path
from kreservoir.core.records import Headers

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
    def parse(cls, text: str) -> "Source":
        """Raise `BadSettings` unless `text` is a source."""
        with notation.parsing(text, "source"):
            return cls._parse(text.lstrip())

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
                return cls(part, header=notation.parse_name(rest))
            case "match":
                raise ValueError("it needs a regular expression, such as 'match:user=(\\w+)'")
            case "key" | "value" | "header":
                raise ValueError(f"it needs a name, such as {part}:tenant")
        raise ValueError(f"use {_FORMS}{_suggestion(text.strip())}")

    def __str__(self) -> str:
        if self.part == "header":
            return notation.format_header(self.header)
        return f"match:{self.pattern}" if self.pattern else notation.format_path(self.part, self.path)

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
        return payload.extract([whole or b""], [self.path], Counter())[self.path][0] if self.path else whole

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

    def text(
        self, topic: str, key: bytes | None, headers: Headers | None, value: bytes | None
    ) -> bytes | None:
        """`text_of` what one record holds here."""
        return self.text_of(self.field(topic, key, headers, value))

    def number(
        self, topic: str, key: bytes | None, headers: Headers | None, value: bytes | None
    ) -> float | None:
        """The finite number that one record holds or spells here, else None."""
        return number.as_float(self.text(topic, key, headers, value))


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


def _parse_path(text: str) -> Path:
    steps = notation.parse_path(text)
    path = tuple(step for step in steps if isinstance(step, str | int) and step != notation.EVERY_ELEMENT)
    if path != steps:
        raise ValueError(
            f"{notation.PATH_FORM}, and {text!r} does not. "
            "[*], * and .. work only in --redact, --hash and --keep"
        )
    return path


def _suggestion(text: str) -> str:
    part, rest = re.fullmatch(r"([^:.]*)[:.]?(.*)", text, re.DOTALL).groups()  # type: ignore[union-attr]
    parts = ["key", "value", "header", "match"] if rest else ["key", "topic"]
    if near := difflib.get_close_matches(part.lower(), parts, 1, 0.7):
        return f". Did you mean {near[0] + (':' + rest if rest else '')!r}?"
    return f". Did you mean {'value:' + text!r}?" if text and ":" not in text else ""
