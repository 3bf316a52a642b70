"""Redaction: fields are replaced in place, and every other byte of the record stays as it was."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields import document
from kreservoir.core.fields.document import Path
from kreservoir.core.fields.source import EVERY, Source
from kreservoir.core.formats.record import Content
from kreservoir.core.sampler.definition import Definition

REDACTED = b"[redacted]"

_SEPARATORS = re.compile(r"[ \t\r\n,:]*")
_read_value = json.JSONDecoder(parse_int=str, parse_float=str).raw_decode


def check(definition: Definition, *, records_topic: bool = False) -> None:
    """Raise `BadSettings` if the sampler would reveal what it redacts, or could not do the redacting."""
    weight_by = None if definition.weight_by == "bytes" else definition.weight_by
    revealed = [("--key-by", text, "every snapshot shows its key") for text in definition.key_by]
    if weight_by:
        revealed.append(("--weight-by", weight_by, "a record's weight is stored with it"))
    if definition.time_by:
        revealed.append(("--time-by", definition.time_by, "records' times are stored"))

    for source in (Source.parse(text, wildcards=True) for text in definition.redact):
        if source.part == "topic":
            raise BadSettings("--redact topic cannot work: a sampled record is identified by its topic")
        for flag, text, reason in revealed:
            if source.overlaps(Source.parse(text)):
                raise BadSettings(
                    f"--redact {source} overlaps {flag} {text}, and {reason}. "
                    f"Choose another source for {flag}, or do not redact this one."
                )
        if records_topic and definition.schema_registry and source.part != "header":
            raise BadSettings(
                f"--redact {source} cannot be combined with both --schema-registry and --records-topic: "
                "a redacted payload no longer fits its schema. Leave out --records-topic."
            )


class Redaction:
    def __init__(self, sources: Iterable[Source]) -> None:
        self.sources = tuple(sources)
        self._headers = {source.header for source in self.sources if source.part == "header"}
        self._key_paths = [source.path for source in self.sources if source.part == "key"]
        self._value_paths = [source.path for source in self.sources if source.part == "value"]

    @property
    def changes_payloads(self) -> bool:
        return bool(self._key_paths or self._value_paths)

    def apply(self, content: Content) -> tuple[Content, bool]:
        """The record redacted, and whether it is withheld because a payload could not be parsed."""
        key, value = redact(content.key, self._key_paths), redact(content.value, self._value_paths)
        withheld = (key is None) != (content.key is None) or (value is None) != (content.value is None)
        headers = content.headers and [
            (name, REDACTED if name in self._headers else data) for name, data in content.headers
        ]
        return Content(key, None if withheld else value, headers, content.timestamp), withheld


def redact(payload: bytes | None, paths: Sequence[Path]) -> bytes | None:
    """None if the paths lead into a payload that is not JSON."""
    if payload is None or not paths:
        return payload
    if () in paths:
        return REDACTED
    if not document.is_json(payload):
        return None
    text = payload.decode()
    kept, position = [], 0
    for start, end in _spans(text, _skip(text, 0), paths):
        kept.append(text[position:start].encode())
        position = end
    return (b'"%b"' % REDACTED).join([*kept, text[position:].encode()])


def reaches(payload: bytes, path: Path) -> bool:
    """Whether the payload has anything at the path, even a null."""
    if not document.is_json(payload):
        return False
    text = payload.decode()
    return any(_spans(text, _skip(text, 0), [path]))


def _spans(text: str, start: int, paths: Sequence[Path]) -> Iterator[tuple[int, int]]:
    """Where the paths lead from the value at `start`, through every occurrence of a repeated name."""
    if text[start] not in "{[":
        return
    position, index = _skip(text, start + 1), 0
    while text[position] not in "}]":
        if text[start] == "{":
            name, position = _read_value(text, position)
            position, steps = _skip(text, position), (name, name)
        else:
            steps = (index, EVERY)
        end = _read_value(text, position)[1]
        below = [path[1:] for path in paths if path[0] in steps]
        if () in below:
            yield position, end
        elif below:
            yield from _spans(text, position, below)
        position, index = _skip(text, end), index + 1


def _skip(text: str, position: int) -> int:
    return _SEPARATORS.match(text, position).end()  # type: ignore[union-attr]
