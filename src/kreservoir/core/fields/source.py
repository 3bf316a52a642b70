"""A source names the place in a record that a key, time, weight or filter reads, such as `value:user.id`."""

import difflib
import re
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

from kreservoir.core.fields import document, java, notation, number, payload
from kreservoir.core.fields.document import Field, Path
from kreservoir.core.fields.typed import number_behind
from kreservoir.core.records import Headers, Key


@dataclass(frozen=True, slots=True)
class Source:
    """A parsed source. `str(source)` gives its canonical form."""

    part: Literal["key", "value", "topic", "header"]
    path: Path = ()
    """The path into the JSON of the key or the value. It is empty for the whole key."""
    header: str = ""
    pattern: str = ""
    """The regular expression of `match:`. It searches the whole value, so it overlaps every field."""
    header_format: str = ""
    """`int` or `long`, if the header holds such a number as Java writes it."""

    @classmethod
    def parse(cls, text: str) -> "Source":
        """Raise `BadSettings` unless `text` is a source."""
        with notation.parsing(text, "source"):
            part, colon, rest = text.lstrip().partition(":")
            if part == "match" and rest:  # Spaces around a pattern are part of it.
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
                case "header-int" | "header-long" if rest:
                    return cls(
                        "header", header=notation.parse_name(rest), header_format=part.partition("-")[2]
                    )
                case "match":
                    raise ValueError("it needs a regular expression, such as 'match:user=(\\w+)'")
                case "key" | "value" | "header" | "header-int" | "header-long":
                    raise ValueError(f"it needs a name, such as {part}:tenant")
            suggestion = _suggestion(text.strip())
            raise ValueError(f"use key, topic, header:NAME, value:PATH, key:PATH or match:REGEX{suggestion}")

    def __str__(self) -> str:
        if self.part == "header":
            prefix = f"header-{self.header_format}" if self.header_format else "header"
            return prefix + notation.format_header(self.header).removeprefix("header")
        return f"match:{self.pattern}" if self.pattern else notation.format_path(self.part, self.path)

    def field(self, topic: str, key: Key, headers: Headers | None, value: bytes | None) -> Field | None:
        """Return the record's field: JSON text if the source has a path, or else the plain bytes."""
        if self.part == "topic":
            return topic.encode()
        if self.part == "header":
            return self.decode_header(dict(headers or ()).get(self.header))
        whole = key if self.part == "key" else value
        if self.pattern:
            return self.search(whole or b"")
        return payload.extract([whole or b""], [self.path], Counter())[self.path][0] if self.path else whole

    def decode_header(self, data: bytes | None) -> bytes | None:
        """A header that does not fit `header_format` stays as it is, since some producers may write text."""
        return (self.header_format and data and java.decode(data, self.header_format)) or data

    def search(self, value: bytes) -> bytes | None:
        """Return the first group of the pattern's first match, or the whole match if it has no group."""
        pattern = regex(self.pattern)
        found = pattern.search(value) if value else None
        return None if found is None else found.group(min(1, pattern.groups))

    def text_of(self, field: Field | None) -> bytes | None:
        """Return a field of this source as a key, or None if it is missing, null or unreadable."""
        if field is None:
            return None
        return document.text_of(field) if self.path else bytes(field)

    def text(self, topic: str, key: Key, headers: Headers | None, value: bytes | None) -> bytes | None:
        return self.text_of(self.field(topic, key, headers, value))

    def number(self, topic: str, key: Key, headers: Headers | None, value: bytes | None) -> float | None:
        """Return the record's field as a finite number, even if it is quoted, or else None."""
        field = self.field(topic, key, headers, value)
        return number.as_float(number_behind(field) or self.text_of(field))


@lru_cache(maxsize=256)
def regex(pattern: str, *, groups: bool = True) -> Any:
    """Compile for bytes, or raise `ValueError`. RE2 runs in linear time, so no record can stall a scan."""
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
            "[*], * and .. work only in --redact, --hash, --keep and `forget`"
        )
    return path


def _suggestion(text: str) -> str:
    part, rest = re.fullmatch(r"([^:.]*)[:.]?(.*)", text, re.DOTALL).groups()  # type: ignore[union-attr]
    parts = ["key", "value", "header", "match"] if rest else ["key", "topic"]
    if near := difflib.get_close_matches(part.lower(), parts, 1, 0.7):
        return f". Did you mean {near[0] + (':' + rest if rest else '')!r}?"
    return f". Did you mean {'value:' + text!r}?" if text and ":" not in text else ""
