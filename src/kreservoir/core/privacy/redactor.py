"""Applying masks and erasure rules, both to a record that enters a sample and to one that is stored."""

from collections.abc import Collection, Sequence

from kreservoir.core.fields import connect, typed
from kreservoir.core.fields.batch import MAX_KEY_BYTES, shorten_keys
from kreservoir.core.fields.payload_reader import PayloadReader
from kreservoir.core.formats import candidate as candidates
from kreservoir.core.formats import record
from kreservoir.core.formats.candidate import ORIGINAL_NOT_KEPT, PackedCandidate
from kreservoir.core.formats.record import WHOLE_JSON, RecordContent
from kreservoir.core.privacy import walk
from kreservoir.core.privacy.erasure import ErasureRule, ErasureRules, parse_rule
from kreservoir.core.privacy.hashing import Hasher, hashed_key, hashed_sources, require_secret
from kreservoir.core.privacy.masks import MaskedRecord, Masks
from kreservoir.core.privacy.selector import is_covered
from kreservoir.core.records import Key, Record
from kreservoir.core.sampler import Definition

EncodedRecord = tuple[bytes, bytes | None]
"""A record's JSON as a snapshot shows it, and what `--records-topic` needs to restore its exact bytes."""


class Redactor:
    """The constructor raises `BadSettings` if `--hash` or a rule needs a secret that is missing or wrong."""

    def __init__(
        self,
        definition: Definition,
        secret: str | None = None,
        rules: Sequence[ErasureRule] = (),
        salt: str = "",
        max_record_bytes: int = 256 << 10,
    ) -> None:
        if definition.hash:
            require_secret(secret, definition.hash_fingerprint, "this sampler's --hash")
        self._definition = definition
        self._encoding = PayloadReader(definition).value_encoding
        self._max_bytes = max_record_bytes
        self._hasher = Hasher(secret) if secret else None
        self._hashed_sources = hashed_sources(definition)
        self._rules = ErasureRules(rules, salt, secret)
        self.masks = Masks(definition, self._hasher)
        # Avro or Protobuf can hold more than its decoded fields show, so with masks its bytes are dropped.
        self._keeps_originals = not (definition.schema_registry and self.masks.change_payloads)
        self.hashes_keys = any(self._hashed_sources)
        self.has_key_rules = self._rules.has_key_rules
        self.changes_records = self.masks.active or self._rules.has_record_rules
        self.active = self.changes_records or self.has_key_rules

    @property
    def over_budget(self) -> int:
        """How many records were withheld because the masks or the rules needed too much work for them."""
        return self.masks.over_budget + self._rules.over_budget

    def stored_key(self, plain: Key) -> Key:
        """Return a reservoir's key as it is stored: hashed and shortened. Doing so twice changes nothing."""
        if self._hasher:
            plain = hashed_key(plain, self._hashed_sources, self._hasher)
        return shorten_keys([plain])[0] if plain and len(plain) > MAX_KEY_BYTES else plain

    def rule_for_keys(self, keys: Collection[Key]) -> ErasureRule:
        return self._rules.new_key_rule([self.stored_key(key) for key in keys])

    def rule_for_value(self, text: str) -> ErasureRule:
        """Return the rule for `SOURCE=VALUE`, or raise `BadSettings`."""
        selector, value = parse_rule(text)
        # Stored records may hold the value's hash in its place, now or after a later change.
        return self._rules.new_rule(selector, [value, self._hasher(value)] if self._hasher else [value])

    def is_masked_away(self, text: str) -> bool:
        """Return whether masks remove the value of `SOURCE=VALUE`, so no stored record can match it."""
        place, value = parse_rule(text)
        definition = self._definition
        kept = [*definition.keep, "key"] if "key" in definition.key_by else definition.keep
        is_kept = not definition.keep or is_covered(place, kept)
        is_hashed = is_covered(place, definition.hash, flattened=True)
        is_legible = is_hashed or self.masks.patterns.mask(value) == value
        return is_covered(place, definition.redact, flattened=True) or not (is_kept and is_legible)

    def erases_key(self, stored_key: Key) -> bool:
        return self._rules.matches_key(stored_key)

    def prefilter(self, records: Sequence[Record]) -> set[int]:
        """Return the rows that a rule may erase. The answer holds for values that are one line of JSON."""
        if not self._rules.has_record_rules:
            return set()
        return self._rules.prefilter([consumed.value() or b"" for consumed in records], records)

    def encode(self, raw: RecordContent, decoded: RecordContent) -> EncodedRecord:
        """Erase a consumed record if a rule matches. Otherwise mask it, and then truncate it if need be."""
        if self._rules.matches_record(decoded):
            return _erased(raw.timestamp)
        return self._erase_if_matched(self._encode_masked(raw, decoded, withheld=False))

    def redact_candidate(self, candidate: PackedCandidate) -> PackedCandidate:
        """Apply the masks and rules to a stored candidate. If unchanged, it is the same object."""
        if not self.changes_records:
            return candidate
        old = candidates.unpack(candidate)
        body, original = self._redact_stored(old.body, old.original)
        if (body, original) == (old.body, old.original):
            return candidate
        return candidates.pack(old._replace(body=body, original=original))

    def redact_candidates(self, sample: list[PackedCandidate]) -> list[PackedCandidate]:
        """Apply `redact_candidate` to a sample. Without masks, the prefilter skips most candidates."""
        if self.masks.active or not self._rules.has_record_rules:
            return list(map(self.redact_candidate, sample))
        texts = candidates.json_texts(sample)
        suspects = self._rules.prefilter(texts)
        return [
            old if row not in suspects and texts[row].endswith(WHOLE_JSON) else self.redact_candidate(old)
            for row, old in enumerate(sample)
        ]

    def redact_published(self, text: bytes) -> bytes:
        """Apply the current masks and rules to a record's JSON object from a published snapshot."""
        if not self.changes_records:
            return text
        start, stop = text.index(b'"timestamp":'), text.rindex(b',"probability":')
        body = self._redact_stored(text[start:stop], None)[0]
        return text if body == text[start:stop] else text[:start] + body + text[stop:]

    def _encode_masked(self, raw: RecordContent, decoded: RecordContent, *, withheld: bool) -> EncodedRecord:
        shown, unreadable, _ = self.masks.apply(decoded) if self.masks.active else (decoded, False, None)
        if stricter := self._mask_logical_types(shown, decoded):
            shown, unreadable = stricter.content, unreadable or stricter.withheld
        withheld |= unreadable
        # `exact` is what `--records-topic` writes: each payload as it came, unless a mask has changed it.
        exact = shown
        if self._keeps_originals:
            key = raw.key if shown.key == decoded.key else shown.key
            exact = shown._replace(key=key, value=raw.value if shown.value == decoded.value else shown.value)
        shown = shown if stricter else _with_logical_types(shown, decoded)

        body = None
        if exact.size <= self._max_bytes:
            body = record.encode(shown, self._max_bytes, withheld=withheld, encoding=self._encoding)
        if body is None:
            return self._truncate(shown, len(raw.value or b""), withheld=withheld), None
        wants_original = self._definition.window_ms and self._keeps_originals and not withheld
        return body, record.encode_original(exact, body) if wants_original else None

    def _mask_logical_types(self, shown: RecordContent, decoded: RecordContent) -> MaskedRecord | None:
        """Return the record decoded and masked if only then a pattern matches, as in a decimal card."""
        if not self.masks.patterns:
            return None
        key, value, headers, timestamp = _with_logical_types(shown, decoded)
        plain = RecordContent(
            key and connect.decode(key), value and connect.decode(value), headers, timestamp
        )
        return masked if plain != shown and (masked := self.masks.apply(plain)).content != plain else None

    def _truncate(self, content: RecordContent, value_bytes: int, *, withheld: bool) -> bytes:
        limit, encoding = self._max_bytes, self._encoding
        return record.encode_truncated(content, limit, value_bytes, withheld=withheld, encoding=encoding)

    def _redact_stored(self, body: bytes, original: bytes | None) -> EncodedRecord:
        shown = record.decode(body)
        content = shown.content
        if self._matches_rule(shown):
            return _erased(content.timestamp)
        if shown.value_bytes is not None:
            return self._erase_if_matched((self._redact_truncated(body, shown), None))

        masked = self._mask_logical_types(content, content) or self.masks.apply(content)
        if masked.content == content and (shown.withheld or not masked.withheld):
            return body, original if self._keeps_originals else None
        raw = (original and record.restore(body, original)) or content
        body, kept = self._erase_if_matched(self._encode_masked(raw, content, withheld=shown.withheld))
        return body, original if original == ORIGINAL_NOT_KEPT else kept

    def _redact_truncated(self, body: bytes, shown: record.DecodedBody) -> bytes:
        """Apply the masks to what is left of a truncated value, and withhold it if they would change it."""
        content = shown.content
        closed_value = content.value and walk.close_truncated(content.value, keep_last_string=True)
        whole = content._replace(value=closed_value)
        masked, withheld, _ = self.masks.apply(whole)
        if masked == whole and (shown.withheld or not withheld):
            return body
        withheld = withheld or shown.withheld or masked.value != whole.value
        masked = masked._replace(value=None if withheld else content.value)
        return self._truncate(masked, shown.value_bytes or 0, withheld=withheld)

    def _erase_if_matched(self, encoded: EncodedRecord) -> EncodedRecord:
        """Masking or truncation can make a record match a rule. Erase it now, as the next sweep would."""
        if self._rules.has_record_rules and self._matches_rule(shown := record.decode(encoded[0])):
            return _erased(shown.content.timestamp)
        return encoded

    def _matches_rule(self, shown: record.DecodedBody) -> bool:
        if not self._rules.has_record_rules:
            return False
        content, is_truncated = shown.content, shown.value_bytes is not None
        if is_truncated and content.value:
            content = content._replace(value=walk.close_truncated(content.value, keep_last_string=False))
        return self._rules.matches_record(content, partial=is_truncated or shown.withheld)


def _with_logical_types(masked: RecordContent, unmasked: RecordContent) -> RecordContent:
    """Decode Avro's logical types. That follows the masks, which may name a part of a written value."""
    key_types, value_types = typed.types_of(unmasked.key), typed.types_of(unmasked.value)
    if not (key_types or value_types):
        return masked
    key, value = masked.key, masked.value
    return masked._replace(
        key=key and bytes(typed.decode_key(key, key_types)), value=value and typed.decode(value, value_types)
    )


def _erased(timestamp: int) -> EncodedRecord:
    return record.erased_body(timestamp), None
