"""The masks and orders in force, for a record on its way into a sample and for one that is already there."""

from collections.abc import Collection, Sequence

from kreservoir.core.fields.batch import MAX_KEY_BYTES, shortened
from kreservoir.core.fields.parts import Parts
from kreservoir.core.formats import candidate as candidates
from kreservoir.core.formats import record
from kreservoir.core.formats.candidate import Packed
from kreservoir.core.formats.record import Content
from kreservoir.core.log import Key, Record
from kreservoir.core.privacy import keys as reservoir_keys
from kreservoir.core.privacy import walk
from kreservoir.core.privacy.hashing import Hasher, require_secret
from kreservoir.core.privacy.masks import Masks
from kreservoir.core.privacy.orders import Order, Orders, parse
from kreservoir.core.privacy.selector import Selector
from kreservoir.core.sampler.definition import Definition

Encoded = tuple[bytes, bytes | None]
"""A candidate's body and its original."""


class Censor:
    """Raises `BadSettings` if `--hash` or an order needs a secret that is missing, or is another one."""

    def __init__(
        self,
        definition: Definition,
        secret: str | None = None,
        orders: Sequence[Order] = (),
        salt: str = "",
        max_record_bytes: int = 256 << 10,
    ) -> None:
        if definition.hash:
            require_secret(secret, definition.hash_fingerprint, "this sampler's --hash")
        self._definition = definition
        self._encoding = Parts(definition).value_encoding
        self._limit = max_record_bytes
        self._hasher = Hasher(secret) if secret else None
        self._hashed_sources = reservoir_keys.hashed_sources(definition)
        self._orders = Orders(orders, salt, secret)
        self.masks = Masks(definition, self._hasher)
        # Avro or Protobuf can hold more than its decoded fields show, so masks cannot vouch for it.
        self._keeps_originals = not (definition.schema_registry and self.masks.change_payloads)
        self.hashes_keys = any(self._hashed_sources)
        self.forgets_keys = self._orders.on_keys
        self.changes_records = self.masks.active or self._orders.on_records
        self.active = self.changes_records or self.forgets_keys

    def key(self, plain: Key) -> Key:
        """A reservoir's key as it is stored. One that is stored already stays itself."""
        if self._hasher:
            plain = reservoir_keys.hashed_key(plain, self._hashed_sources, self._hasher)
        return shortened([plain])[0] if plain and len(plain) > MAX_KEY_BYTES else plain

    def key_order(self, keys: Collection[Key]) -> Order:
        return self._orders.for_keys([self.key(key) for key in keys])

    def record_order(self, text: str) -> Order:
        """From `SOURCE=VALUE`. Raises `BadSettings`."""
        selector, value = parse(text)
        # Stored records may hold the value's hash in its place, now or after a later change.
        return self._orders.make(selector, [value, self._hasher(value)] if self._hasher else [value])

    def cannot_find(self, text: str) -> bool:
        """Whether masks have taken what `SOURCE=VALUE` names out of the stored records."""
        (place, value), definition = parse(text), self._definition

        def named_by(texts: Sequence[str]) -> bool:
            return any(Selector.parse(each).covers(place) for each in texts)

        is_kept = not definition.keep or named_by([*definition.keep, *{"key"} & {*definition.key_by}])
        is_legible = named_by(definition.hash) or self.masks.text(value) == value
        return named_by(definition.redact) or not (is_kept and is_legible)

    def forgets(self, key: Key) -> bool:
        """`key` is a reservoir's, as it is stored."""
        return self._orders.name_key(key)

    def suspects(self, records: Sequence[Record]) -> set[int]:
        """Without masks, only these need `encode`, of records whose values are each a line of JSON."""
        if not self._orders.on_records:
            return set()
        return self._orders.suspects([each.value() or b"" for each in records], records)

    def encode(self, raw: Content, decoded: Content) -> Encoded:
        """A consumed record: mask, then cut."""
        if self._orders.name_record(decoded):
            return _erased(raw.timestamp)
        return self._settled(self._encode(raw, decoded, withheld=False))

    def stored(self, candidate: Packed) -> Packed:
        """A candidate that was encoded under older masks and orders. The same object if nothing changes."""
        if not self.changes_records:
            return candidate
        old = candidates.unpack(candidate)
        body, original = self._revise(old.body, old.original)
        if (body, original) == (old.body, old.original):
            return candidate
        return candidates.pack(old._replace(body=body, original=original))

    def all_stored(self, sample: list[Packed]) -> list[Packed]:
        """`stored` of each. Without masks, a glance clears most of them."""
        if self.masks.active or not self._orders.on_records:
            return list(map(self.stored, sample))
        texts = candidates.texts(sample)
        suspects = self._orders.suspects(texts)
        return [
            each if row not in suspects and texts[row].endswith(record.WHOLE_JSON) else self.stored(each)
            for row, each in enumerate(sample)
        ]

    def published(self, text: bytes) -> bytes:
        """`stored`, for a record's JSON object as a snapshot holds it."""
        if not self.changes_records:
            return text
        start, stop = text.index(b'"timestamp":'), text.rindex(b',"probability":')
        body = self._revise(text[start:stop], None)[0]
        return text if body == text[start:stop] else text[:start] + body + text[stop:]

    def _encode(self, raw: Content, decoded: Content, *, withheld: bool) -> Encoded:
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
        return body, record.original(exact, body) if wants_original else None

    def _cut(self, content: Content, value_bytes: int, *, withheld: bool) -> bytes:
        return record.encode_cut(
            content, self._limit, value_bytes, withheld=withheld, encoding=self._encoding
        )

    def _revise(self, body: bytes, original: bytes | None) -> Encoded:
        shown = record.shown(body)
        content = shown.content
        if self._is_ordered(shown):
            return _erased(content.timestamp)
        if shown.value_bytes is not None:
            return self._settled((self._revise_cut(body, shown), None))

        masked = self.masks.apply(content)
        if masked.content == content and (shown.withheld or not masked.withheld):
            return body, original if self._keeps_originals else None
        raw = (original and record.restore(body, original)) or content
        return self._settled(self._encode(raw, content, withheld=shown.withheld))

    def _revise_cut(self, body: bytes, shown: record.Shown) -> bytes:
        """Its value is judged as far as it goes, and withheld if a mask has anything to do there."""
        content = shown.content
        whole = content._replace(value=content.value and walk.completed(content.value, with_cut_string=True))
        masked, withheld, _ = self.masks.apply(whole)
        if masked == whole and (shown.withheld or not withheld):
            return body
        withheld = withheld or shown.withheld or masked.value != whole.value
        masked = masked._replace(value=None if withheld else content.value)
        return self._cut(masked, shown.value_bytes or 0, withheld=withheld)

    def _settled(self, encoded: Encoded) -> Encoded:
        """What the masks or the cut have left may fall under an order, and the next sweep would say so."""
        if self._orders.on_records and self._is_ordered(shown := record.shown(encoded[0])):
            return _erased(shown.content.timestamp)
        return encoded

    def _is_ordered(self, shown: record.Shown) -> bool:
        if not self._orders.on_records:
            return False
        content, is_cut = shown.content, shown.value_bytes is not None
        if is_cut and content.value:
            content = content._replace(value=walk.completed(content.value, with_cut_string=False))
        return self._orders.name_record(content, partial=is_cut or shown.withheld)


def _erased(timestamp: int) -> Encoded:
    return record.erased(timestamp), None
