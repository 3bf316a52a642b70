"""A definition's masks, applied to one record. Applying them again changes nothing.

A field is redacted rather than hashed, and hashed rather than searched for patterns. `--keep` goes last.
"""

import json
from dataclasses import dataclass
from typing import NamedTuple

from kreservoir.core.fields.payload import document_of
from kreservoir.core.fields.payload_reader import PayloadReader
from kreservoir.core.formats.record import RecordContent
from kreservoir.core.privacy import walk
from kreservoir.core.privacy.hashing import Hasher
from kreservoir.core.privacy.patterns import REDACTED, Patterns
from kreservoir.core.privacy.selector import Paths, Selector, advance, fold_case, paths_into
from kreservoir.core.records import Headers
from kreservoir.core.sampler import Definition

_REDACTED = f'"{REDACTED.decode()}"'
_WHOLE: Paths = frozenset([()])
# A shorter value turns up in a key or a header by chance.
_MIN_COPY_BYTES = 4
_MIN_COPY_WITHIN_BYTES = 8

RemovedValues = dict[bytes, bytes]
"""The strings and numbers that were taken out of a record, each with what now stands for it."""


class MaskedRecord(NamedTuple):
    content: RecordContent
    withheld: bool
    """A mask names a part of a payload that cannot be parsed."""
    hidden: RemovedValues


@dataclass(frozen=True, slots=True)
class _MaskPaths:
    """What the masks name in the key, in the value or among the headers."""

    name: str
    redact: Paths
    hash: Paths
    keep: Paths


class _UnreadableError(Exception):
    pass


class Masks:
    def __init__(self, definition: Definition, hasher: Hasher | None) -> None:
        redact, hashed, keep = (
            [Selector.parse(text) for text in texts]
            for texts in (definition.redact, definition.hash, definition.keep)
        )
        if keep and "key" in definition.key_by:  # Every snapshot shows it anyway.
            keep.append(Selector("key"))
        self._key, self._value, self._header = (
            _MaskPaths(
                it, paths_into(it, redact), paths_into(it, hashed), paths_into(it, keep) if keep else _WHOLE
            )
            for it in ("key", "value", "header")
        )
        self._payload_reader = PayloadReader(definition)
        self._hasher = hasher
        self._patterns = Patterns(definition.redact_pattern, hasher)
        self.active = definition.has_masks
        self.change_payloads = bool(keep or self._patterns) or any(
            selector.part != "header" for selector in redact + hashed
        )

    def apply(self, content: RecordContent) -> MaskedRecord:
        key, value, headers, timestamp = content
        hidden: RemovedValues = {}
        withheld = False
        try:
            value = self._payload(value, self._value, hidden)
        except _UnreadableError:
            value, withheld = None, True
        headers = headers and self._headers(headers, hidden)
        try:
            key = self._payload(key, self._key, hidden) if self._key.keep else None
        except _UnreadableError:
            key, value, withheld = None, None, True
        if hidden:
            key = self.mask_copies(key, hidden)
            headers = headers and [(name, self.mask_copies(data, hidden)) for name, data in headers]
        return MaskedRecord(RecordContent(key, value, headers, timestamp), withheld, hidden)

    def document(self, part: str, payload: bytes | None) -> str | None:
        """The JSON in which a path finds the fields of a key or a value. None if some might be missed."""
        found = payload and self._payload_reader.document(part, payload)
        return found.decode().strip() if found else None

    def mask_text(self, data: bytes) -> bytes:
        """Without the matches of the patterns."""
        return self._patterns.mask(data)

    def _headers(self, headers: Headers, hidden: RemovedValues) -> Headers:
        masked: Headers = []
        for name, data in headers:
            folded, named = fold_case(name), self._header
            if advance(named.keep, folded):
                part = _MaskPaths(
                    "header", advance(named.redact, folded), advance(named.hash, folded), _WHOLE
                )
                shown = REDACTED if data is None and part.redact else self._payload(data, part, hidden)
                masked.append((self.mask_text(name.encode()).decode(errors="replace"), shown))
        return masked

    def _payload(self, payload: bytes | None, part: _MaskPaths, hidden: RemovedValues) -> bytes | None:
        if payload is None:
            return None
        if () in part.redact or (() in part.hash and () in part.keep):
            return self._hide(payload, hidden, hashed=() not in part.redact)
        keeps_all = () in part.keep
        names_fields = part.redact or part.hash or not keeps_all
        if not (names_fields or self._patterns):
            return payload
        if not part.keep:
            return b"{}" if payload.lstrip().startswith(b"{") else REDACTED
        if names_fields:
            if (text := self.document(part.name, payload)) is None:
                raise _UnreadableError
        else:
            text = (document_of(payload, logfmt=False) or b"").decode().strip()
            if not text.startswith(("{", "[", '"')):  # A key of digits is text as much as it is a number.
                return self.mask_text(payload)
        masked = self._field(text, part.redact, part.hash, hidden, 0)
        if not keeps_all:
            masked = _kept(masked, part.keep, 0) or {"{": "{}", "[": "[]"}.get(text[0], _REDACTED)
        if payload.strip() != (plain := text.encode()):
            # Logfmt may repeat a name, and its document has only the last. So only the document is shown.
            return masked.encode()
        return payload if masked == text else payload.replace(plain, masked.encode(), 1)

    def _field(self, text: str, redact: Paths, hashed: Paths, hidden: RemovedValues, depth: int) -> str:
        if not (redact or hashed or self._patterns.may_match_in(text)):
            return text
        if () in redact or depth > walk.MAX_DEPTH:
            hidden.update(dict.fromkeys(walk.scalars(text), REDACTED))
            return _REDACTED
        if () in hashed and text[0] != "[":  # An array's elements are hashed one by one.
            value = walk.scalar(text)
            return text if value is None else f'"{self._hide(value, hidden, hashed=True).decode()}"'
        if text[0] == '"':
            return self._string(text, redact, hashed, hidden, depth)
        if text[0] not in "{[":
            return _REDACTED if self._patterns.is_card(text.encode()) else text

        container, edits = walk.parse_container(text), []
        for child in container.children:
            if isinstance(child.name, str) and (name := self._searched(child.name)) != child.name:
                edits.append((child.opening, child.start, f"{_quote(name)}:"))
            field = text[child.start : child.stop]
            below = container.below(redact, child), container.below(hashed, child)
            if (masked := self._field(field, *below, hidden, depth + 1)) != field:
                edits.append((child.start, child.stop, masked))
        return walk.splice(text, edits)

    def _string(self, text: str, redact: Paths, hashed: Paths, hidden: RemovedValues, depth: int) -> str:
        held = masked = walk.unquote(text)
        if (nested := walk.nested_document(held)) is not None:
            masked = held.replace(
                nested, self._field(nested, redact, hashed, hidden, depth + walk.STRING_DEPTH), 1
            )
        elif walk.looks_like_json(held) and walk.may_contain(held, redact | hashed):
            return _REDACTED
        else:
            masked = self._searched(held)
        return text if masked == held else _quote(masked)

    def _searched(self, text: str) -> str:
        if not self._patterns:
            return text
        data = walk.as_bytes(text)
        return text if (masked := self.mask_text(data)) == data else masked.decode(errors="replace")

    def _hide(self, value: bytes, hidden: RemovedValues, *, hashed: bool) -> bytes:
        mask = self._hasher(value) if hashed and self._hasher and value != REDACTED else REDACTED
        hidden.setdefault(value, mask)
        return mask

    def mask_copies(self, data: bytes | None, hidden: RemovedValues) -> bytes | None:
        """A key or a header often repeats a field."""
        if data is None or len(data) < _MIN_COPY_BYTES or (self._hasher and self._hasher.is_own_hash(data)):
            return data
        if data in hidden:
            return hidden[data]
        for value, mask in hidden.items():
            if len(value) >= _MIN_COPY_WITHIN_BYTES and value in data:
                is_json = walk.json_text(data) is not None
                data = data.replace(value, mask)
                if is_json and walk.json_text(data) is None:  # It was a number.
                    return REDACTED
        return data


def _kept(text: str, paths: Paths, depth: int) -> str | None:
    """Only what the paths lead to, or None if that is nothing. An element keeps its index."""
    if () in paths:
        return text
    if not paths or depth > walk.MAX_DEPTH:
        return None
    if text[0] == '"':
        nested = walk.nested_document(walk.unquote(text))
        kept = nested and _kept(nested, paths, depth + walk.STRING_DEPTH)
        return kept and _quote(kept)
    if text[0] not in "{[":
        return None
    container, pieces, found = walk.parse_container(text), [], False
    for child in container.children:
        below = container.below(paths, child, both_images=False)
        kept = _kept(text[child.start : child.stop], below, depth + 1)
        found = found or kept is not None
        if kept or text[0] == "[" or container.is_envelope:
            pieces.append(text[child.opening : child.start] + (kept or "null"))
    return text[0] + ",".join(pieces) + text[-1] if found else None


def _quote(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).encode(errors="backslashreplace").decode()
