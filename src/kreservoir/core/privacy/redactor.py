"""The masks and orders in force, for a record on its way into a sample and for one that is already there."""

from collections.abc import Collection, Sequence

from kreservoir.core.fields.batch import MAX_KEY_BYTES, shorten_keys
from kreservoir.core.fields.payload_reader import PayloadReader
from kreservoir.core.formats import candidate as candidates
from kreservoir.core.formats import record
from kreservoir.core.formats.candidate import PackedCandidate
from kreservoir.core.formats.record import RecordContent
from kreservoir.core.privacy import hashing as reservoir_keys
from kreservoir.core.privacy import walk
from kreservoir.core.privacy.erasure import ErasureRule, ErasureRules, parse_rule
from kreservoir.core.privacy.hashing import Hasher, require_secret
from kreservoir.core.privacy.masks import Masks
from kreservoir.core.privacy.selector import Selector
from kreservoir.core.records import Key, Record
from kreservoir.core.sampler import Definition

Encoded = tuple[bytes, bytes | None]
"""A candidate's body and its original."""


class Redactor:
    """Raises `BadSettings` if `--hash` or an order needs a secret that is missing, or is another one."""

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
        self._limit = max_record_bytes
        self._hasher = Hasher(secret) if secret else None
        self._hashed_sources = reservoir_keys.hashed_sources(definition)
        self._rules = ErasureRules(rules, salt, secret)
        self.masks = Masks(definition, self._hasher)
        # Avro or Protobuf can hold more than its decoded fields show, so masks cannot vouch for it.
        self._keeps_originals = not (definition.schema_registry and self.masks.change_payloads)
        self.hashes_keys = any(self._hashed_sources)
        self.has_key_rules = self._rules.has_key_rules
        self.changes_records = self.masks.active or self._rules.has_record_rules
        self.active = self.changes_records or self.has_key_rules

    def stored_key(self, plain: Key) -> Key:
        """A reservoir's key as it is stored. One that is stored already stays itself."""
        if self._hasher:
            plain = reservoir_keys.hashed_key(plain, self._hashed_sources, self._hasher)
        return shorten_keys([plain])[0] if plain and len(plain) > MAX_KEY_BYTES else plain

    def rule_for_keys(self, keys: Collection[Key]) -> ErasureRule:
        return self._rules.new_key_rule([self.stored_key(key) for key in keys])

    def rule_for_value(self, text: str) -> ErasureRule:
        """From `SOURCE=VALUE`. Raises `BadSettings`."""
        selector, value = parse_rule(text)
        # Stored records may hold the value's hash in its place, now or after a later change.
        return self._rules.new_rule(selector, [value, self._hasher(value)] if self._hasher else [value])

    def is_masked_away(self, text: str) -> bool:
        """Whether masks have taken what `SOURCE=VALUE` names out of the stored records."""
        (place, value), definition = parse_rule(text), self._definition

        def named_by(texts: Sequence[str]) -> bool:
            return any(Selector.parse(each).covers(place) for each in texts)

        is_kept = not definition.keep or named_by([*definition.keep, *{"key"} & {*definition.key_by}])
        is_legible = named_by(definition.hash) or self.masks.mask_text(value) == value
        return named_by(definition.redact) or not (is_kept and is_legible)

    def erases_key(self, key: Key) -> bool:
        """`key` is a reservoir's, as it is stored."""
        return self._rules.matches_key(key)

    def prefilter(self, records: Sequence[Record]) -> set[int]:
        """Without masks, only these need `encode`, of records whose values are each a line of JSON."""
        if not self._rules.has_record_rules:
            return set()
        return self._rules.prefilter([each.value() or b"" for each in records], records)

    def encode(self, raw: RecordContent, decoded: RecordContent) -> Encoded:
        """A consumed record: mask, then cut."""
        if self._rules.matches_record(decoded):
            return _erased(raw.timestamp)
        return self._settled(self._encode(raw, decoded, withheld=False))

    def redact_candidate(self, candidate: PackedCandidate) -> PackedCandidate:
        """A candidate that was encoded under older masks and orders. The same object if nothing changes."""
        if not self.changes_records:
            return candidate
        old = candidates.unpack(candidate)
        body, original = self._revise(old.body, old.original)
        if (body, original) == (old.body, old.original):
            return candidate
        return candidates.pack(old._replace(body=body, original=original))

    def redact_candidates(self, sample: list[PackedCandidate]) -> list[PackedCandidate]:
        """`stored` of each. Without masks, a glance clears most of them."""
        if self.masks.active or not self._rules.has_record_rules:
            return list(map(self.redact_candidate, sample))
        texts = candidates.json_texts(sample)
        suspects = self._rules.prefilter(texts)
        return [
            each
            if row not in suspects and texts[row].endswith(record.WHOLE_JSON)
            else self.redact_candidate(each)
            for row, each in enumerate(sample)
        ]

    def redact_published(self, text: bytes) -> bytes:
        """`stored`, for a record's JSON object as a snapshot holds it."""
        if not self.changes_records:
            return text
        start, stop = text.index(b'"timestamp":'), text.rindex(b',"probability":')
        body = self._revise(text[start:stop], None)[0]
        return text if body == text[start:stop] else text[:start] + body + text[stop:]

    def _encode(self, raw: RecordContent, decoded: RecordContent, *, withheld: bool) -> Encoded:
        shown, unreadable, _ = self.masks.apply(decoded) if self.masks.active else (decoded, False, None)
        withheld |= unreadable
        # What `--records-topic` would write: each payload as it came, unless a mask has changed it.
        exact = shown
        if self._keeps_originals:
            key = raw.key if shown.key == decoded.key else shown.key
            exact = shown._replace(key=key, value=raw.value if shown.value == decoded.value else shown.value)

        limit, encoding = self._limit, self._encoding
        body = (
            record.encode(shown, limit, withheld=withheld, encoding=encoding) if exact.size <= limit else None
        )
        if body is None:
            return self._cut(shown, len(raw.value or b""), withheld=withheld), None
        wants_original = self._definition.window_ms and self._keeps_originals and not withheld
        return body, record.encode_original(exact, body) if wants_original else None

    def _cut(self, content: RecordContent, value_bytes: int, *, withheld: bool) -> bytes:
        return record.encode_truncated(
            content, self._limit, value_bytes, withheld=withheld, encoding=self._encoding
        )

    def _revise(self, body: bytes, original: bytes | None) -> Encoded:
        shown = record.decode(body)
        content = shown.content
        if self._matches_rule(shown):
            return _erased(content.timestamp)
        if shown.value_bytes is not None:
            return self._settled((self._revise_cut(body, shown), None))

        masked = self.masks.apply(content)
        if masked.content == content and (shown.withheld or not masked.withheld):
            return body, original if self._keeps_originals else None
        raw = (original and record.restore(body, original)) or content
        return self._settled(self._encode(raw, content, withheld=shown.withheld))

    def _revise_cut(self, body: bytes, shown: record.DecodedBody) -> bytes:
        """Its value is judged as far as it goes, and withheld if a mask has anything to do there."""
        content = shown.content
        whole = content._replace(
            value=content.value and walk.close_truncated(content.value, with_cut_string=True)
        )
        masked, withheld, _ = self.masks.apply(whole)
        if masked == whole and (shown.withheld or not withheld):
            return body
        withheld = withheld or shown.withheld or masked.value != whole.value
        masked = masked._replace(value=None if withheld else content.value)
        return self._cut(masked, shown.value_bytes or 0, withheld=withheld)

    def _settled(self, encoded: Encoded) -> Encoded:
        """What the masks or the cut have left may fall under an order, and the next sweep would say so."""
        if self._rules.has_record_rules and self._matches_rule(shown := record.decode(encoded[0])):
            return _erased(shown.content.timestamp)
        return encoded

    def _matches_rule(self, shown: record.DecodedBody) -> bool:
        if not self._rules.has_record_rules:
            return False
        content, is_cut = shown.content, shown.value_bytes is not None
        if is_cut and content.value:
            content = content._replace(value=walk.close_truncated(content.value, with_cut_string=False))
        return self._rules.matches_record(content, partial=is_cut or shown.withheld)


def _erased(timestamp: int) -> Encoded:
    return record.erased_body(timestamp), None
