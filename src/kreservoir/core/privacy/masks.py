"""A sampler's masks, applied to one record. Applying them again changes nothing.

If several masks name a field, `--redact` wins over `--hash`, and `--hash` over `--redact-pattern`. `--keep`
is applied last. If a mask names a field of a payload that cannot be parsed, the payload is withheld.
If a record needs more work than its `Budget` allows, its key and headers are withheld too, since they may
hold copies of values that the masks did not reach.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from kreservoir.core.fields.budget import Budget, OverBudgetError, check_size
from kreservoir.core.fields.payload import document_of
from kreservoir.core.fields.payload_reader import PayloadReader
from kreservoir.core.formats.record import RecordContent
from kreservoir.core.privacy import embedded, walk
from kreservoir.core.privacy.hashing import Hasher
from kreservoir.core.privacy.paths import Paths, advance
from kreservoir.core.privacy.patterns import REDACTED, Patterns
from kreservoir.core.privacy.selector import Selector, fold_case, parse_selectors, paths_into
from kreservoir.core.records import Headers
from kreservoir.core.sampler import Definition

_REDACTED = f'"{REDACTED.decode()}"'
_WHOLE: Paths = frozenset([()])
# If the key or a header repeats a masked value, that copy is masked too. Short values would match by chance.
_MIN_COPY_BYTES = 4
_MIN_PARTIAL_COPY_BYTES = 8
_MAX_DIRECT_SEARCHES = 32
"""With more removed values than this, it is faster to look each part of a header up in an index of them."""


class Masking:
    """The state of masking one record."""

    def __init__(self) -> None:
        self.budget = Budget()
        self.removed: dict[bytes, bytes] = {}
        """The strings and numbers that were masked, each with its replacement."""

    def possible_copies(self, data: bytes) -> list[bytes]:
        """Return at least the removed values that are part of `data`. Nothing may be removed after this."""
        if len(self.removed) <= _MAX_DIRECT_SEARCHES:
            return [value for value in self.removed if len(value) >= _MIN_PARTIAL_COPY_BYTES]
        self.budget.spend(len(data) // 16)
        order, lengths = self._index
        found = set()
        for start in range(len(data) - _MIN_PARTIAL_COPY_BYTES + 1):
            for length in lengths.get(data[start : start + _MIN_PARTIAL_COPY_BYTES], ()):
                self.budget.spend(0, length)
                if (part := data[start : start + length]) in order:
                    found.add(part)
        self.budget.spend(0, len(found) * len(data))
        return sorted(found, key=order.__getitem__)

    @cached_property
    def _index(self) -> tuple[dict[bytes, int], dict[bytes, set[int]]]:
        """The position of each long value in `removed`, and the values' lengths by their first bytes."""
        order = {value: n for n, value in enumerate(self.removed) if len(value) >= _MIN_PARTIAL_COPY_BYTES}
        lengths = defaultdict(set)
        for value in order:
            lengths[value[:_MIN_PARTIAL_COPY_BYTES]].add(len(value))
        return order, lengths


class MaskedRecord(NamedTuple):
    content: RecordContent
    withheld: bool
    masking: Masking | None
    """This is None if the record was over its budget."""


@dataclass(frozen=True, slots=True)
class _MaskPaths:
    """The paths that the masks name in one part of a record: its key, its value or its headers."""

    name: str
    redact: Paths
    hash: Paths
    keep: Paths


class _UnreadableError(Exception):
    """A mask names a field of a payload that cannot be parsed."""


class Masks:
    def __init__(self, definition: Definition, hasher: Hasher | None) -> None:
        redact, hashed, keep = map(parse_selectors, (definition.redact, definition.hash, definition.keep))
        if keep and "key" in definition.key_by:  # Every snapshot shows the Kafka key anyway.
            keep.append(Selector("key"))

        def paths(part: str) -> _MaskPaths:
            kept = paths_into(part, keep, flattened=False) if keep else _WHOLE
            return _MaskPaths(part, paths_into(part, redact), paths_into(part, hashed), kept)

        self._key, self._value, self._header = map(paths, ("key", "value", "header"))
        self._payload_reader = PayloadReader(definition)
        self._hasher = hasher
        self.patterns = Patterns(definition.redact_pattern, hasher)
        self.active = definition.has_masks
        self.change_payloads = bool(keep or self.patterns) or any(m.part != "header" for m in redact + hashed)
        self.over_budget = 0
        """How many records `apply` has withheld because they needed too much work."""
        self.has_met_unparsable = False
        """Whether `apply` has withheld a payload because it could not be parsed."""

    def apply(self, content: RecordContent) -> MaskedRecord:
        try:
            return self._apply(content, Masking())
        except OverBudgetError:
            self.over_budget += 1
            return MaskedRecord(RecordContent(None, None, None, content.timestamp), True, None)

    def _apply(self, content: RecordContent, masking: Masking) -> MaskedRecord:
        key, value, headers, timestamp = content
        withheld = False
        try:
            value = self._mask_payload(value, self._value, masking)
        except _UnreadableError:
            value, withheld = None, True
        headers = headers and self._mask_headers(headers, masking)
        try:
            key = self._mask_payload(key, self._key, masking) if self._key.keep else None
        except _UnreadableError:
            key, value, withheld = None, None, True
        self.has_met_unparsable |= withheld
        if masking.removed:
            key = self.mask_copies(key, masking)
            headers = headers and [(name, self.mask_copies(data, masking)) for name, data in headers]
        return MaskedRecord(RecordContent(key, value, headers, timestamp), withheld, masking)

    def document(self, part: str, payload: bytes | None) -> str | None:
        """Return a key or a value as JSON, or None if that JSON might miss some of its fields."""
        check_size(payload or b"")
        found = payload and self._payload_reader.document(part, payload)
        return found.decode().strip() if found else None

    def _mask_headers(self, headers: Headers, masking: Masking) -> Headers:
        masked: Headers = []
        paths = self._header
        masking.budget.spend(len(headers))
        for name, data in headers:
            step = fold_case(name)
            if advance(paths.keep, step):
                part = _MaskPaths("header", advance(paths.redact, step), advance(paths.hash, step), _WHOLE)
                shown = REDACTED if data is None and part.redact else self._mask_payload(data, part, masking)
                masked.append((self._mask_patterns(name, masking), shown))
        return masked

    def _mask_payload(self, payload: bytes | None, part: _MaskPaths, masking: Masking) -> bytes | None:
        if payload is None:
            return None
        if () in part.redact or (() in part.hash and () in part.keep):
            return self._mask_whole(payload, masking, hashed=() not in part.redact)
        keeps_all = () in part.keep
        names_fields = part.redact or part.hash or not keeps_all
        if not (names_fields or self.patterns):
            return payload
        if not part.keep:
            return b"{}" if payload.lstrip().startswith(b"{") else REDACTED
        if names_fields:
            if (text := self.document(part.name, payload)) is None:
                raise _UnreadableError
        else:
            check_size(payload)
            masking.budget.spend(2, len(payload) if part.name == "header" else 0)
            text = (document_of(payload, logfmt=False) or b"").decode().strip()
            if not text.startswith(("{", "[", '"')):  # A bare number, such as a key, is treated as text.
                return self.patterns.mask_within(payload, masking.budget)
        masked = self._mask_field(text, part.redact, part.hash, masking, 0)
        if not keeps_all:
            masked = _keep_only(masked, part.keep, Budget(), 0) or {"{": "{}", "[": "[]"}.get(
                text[0], _REDACTED
            )
        if payload.strip() != (plain := text.encode()):
            # Show the converted JSON: the original may be logfmt with a repeated name that was not masked.
            return masked.encode()
        return payload if masked == text else payload.replace(plain, masked.encode(), 1)

    def _mask_field(self, text: str, redact: Paths, hashed: Paths, masking: Masking, depth: int) -> str:
        if not (redact or hashed or self.patterns.may_match_in(text)):
            return text
        if () in redact or depth > walk.MAX_DEPTH:
            masking.removed.update(dict.fromkeys(walk.scalars(text, masking.budget, set()), REDACTED))
            return _REDACTED
        if () in hashed and text[0] != "[":  # An array's elements are hashed one by one.
            value = walk.scalar(text, masking.budget)
            return text if value is None else f'"{self._mask_whole(value, masking, hashed=True).decode()}"'
        if text[0] == '"':
            return self._mask_str(text, redact, hashed, masking, depth)
        if text[0] not in "{[":
            return _REDACTED if self.patterns.is_card(text.encode()) else text

        container, edits = walk.parse_container(text, masking.budget), []
        for child in container.children:
            if isinstance(old := child.name, str) and (name := self._mask_patterns(old, masking)) != old:
                edits.append((child.opening, child.start, f"{walk.quote(name)}:"))
            field = text[child.start : child.stop]
            below = container.below(redact, child), container.below(hashed, child)
            if (masked := self._mask_field(field, *below, masking, depth + 1)) != field:
                edits.append((child.start, child.stop, masked))
        return walk.splice(text, edits)

    def _mask_str(self, text: str, redact: Paths, hashed: Paths, masking: Masking, depth: int) -> str:
        string = walk.unquote(text)
        depth += walk.STRING_DEPTH
        if (nested := walk.nested_document(string, masking.budget)) is not None:
            masked = string.replace(nested, self._mask_field(nested, redact, hashed, masking, depth), 1)
        elif (redact or hashed) and embedded.may_hold_fields(string, redact | hashed):
            masked = self._mask_embedded(string, redact, hashed, masking, depth)
        else:
            masked = self._mask_patterns(string, masking)
        return text if masked == string else walk.quote(masked)

    def _mask_embedded(self, string: str, redact: Paths, hashed: Paths, masking: Masking, depth: int) -> str:
        """Mask the JSON documents in a string. If the rest mentions a masked name, redact all of it."""
        budget, edits = masking.budget, []
        documents = embedded.documents(string, budget)
        for each in documents:
            text = string[each.start : each.stop]
            masked = self._mask_field(text, each.paths(redact), each.paths(hashed), masking, depth)
            edits.append((each.start, each.stop, masked))
        if embedded.is_mentioned(string, documents, redact | hashed, budget):
            return REDACTED.decode()
        spliced = walk.splice(string, edits)
        masked = self._mask_patterns(spliced, masking)
        # A pattern may have broken a document. The next sweep would then redact the string, so do it now.
        if documents and masked != spliced:
            documents = embedded.documents(masked, budget)
            if embedded.is_mentioned(masked, documents, redact | hashed, budget):
                return REDACTED.decode()
        return masked

    def _mask_patterns(self, text: str, masking: Masking) -> str:
        if not self.patterns:
            return text
        data = walk.as_bytes(text)
        masked = self.patterns.mask_within(data, masking.budget)
        return text if masked == data else masked.decode(errors="replace")

    def _mask_whole(self, value: bytes, masking: Masking, *, hashed: bool) -> bytes:
        mask = self._hasher(value) if hashed and self._hasher and value != REDACTED else REDACTED
        masking.budget.spend(2)
        masking.removed.setdefault(value, mask)
        return mask

    def mask_copies(self, data: bytes | None, masking: Masking) -> bytes | None:
        """Mask the copies of removed values in a key or a header."""
        if data is None or len(data) < _MIN_COPY_BYTES or (self._hasher and self._hasher.is_own_hash(data)):
            return data
        if data in masking.removed:
            return masking.removed[data]
        for value in masking.possible_copies(data):
            if value in data:
                mask = masking.removed[value]
                masking.budget.spend(4, len(data) + data.count(value) * len(mask))
                is_json = walk.json_text(data) is not None
                data = data.replace(value, mask)
                if is_json and walk.json_text(data) is None:  # The mask replaced a JSON number.
                    return REDACTED
        return data


def _keep_only(text: str, paths: Paths, budget: Budget, depth: int) -> str | None:
    """Return only the fields at the paths, or None if there are none. An array element keeps its index."""
    if () in paths:
        return text
    if not paths or depth > walk.MAX_DEPTH:
        return None
    if text[0] == '"':
        nested = walk.nested_document(walk.unquote(text), budget)
        kept = nested and _keep_only(nested, paths, budget, depth + walk.STRING_DEPTH)
        return kept and walk.quote(kept)
    if text[0] not in "{[":
        return None
    container, pieces, found = walk.parse_container(text, budget), [], False
    for child in container.children:
        below = container.below(paths, child, "keep")
        kept = _keep_only(text[child.start : child.stop], below, budget, depth + 1)
        found = found or kept is not None
        if kept or text[0] == "[" or container.is_envelope:
            pieces.append(text[child.opening : child.start] + (kept or "null"))
    return text[0] + ",".join(pieces) + text[-1] if found else None
