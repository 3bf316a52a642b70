"""Standing orders to forget a reservoir's key, or the records that have some value. None holds the value."""

import hashlib
import re
from collections.abc import Collection, Iterable, Iterator, Sequence

import msgspec

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields import document
from kreservoir.core.fields.source import QUOTED, unquote
from kreservoir.core.formats.record import Content
from kreservoir.core.log import Key
from kreservoir.core.privacy import walk
from kreservoir.core.privacy.hashing import Hasher, fingerprint, require_secret
from kreservoir.core.privacy.selector import Paths, Selector, advance, fold, paths_into

_ORDER = re.compile(rf'((?:{QUOTED}|[^="])*+)=(.*)', re.DOTALL)


class Order(msgspec.Struct, frozen=True, kw_only=True):
    id: str
    """The same whenever the same order is given."""
    source: str | None
    """Where it looks in a record. None for a reservoir's key."""
    digests: tuple[str, ...]
    """Salted hashes of what it looks for."""
    keyed: bool = False
    """Whether they are keyed by the hash secret, so that nobody without it can test a guess."""
    fingerprint: str | None = None
    """Of that secret."""


def parse(text: str) -> tuple[Selector, bytes]:
    """`SOURCE=VALUE`. No error repeats the value."""
    form = "write it as SOURCE=VALUE, such as value:email=a@example.com"
    if (parts := _ORDER.fullmatch(text)) is None:
        raise BadSettings(f"an order names a field and its value: {form}; for a reservoir's key, use --key")
    source, value = parts[1].strip(), parts[2].strip()
    if source.endswith(("!", "<", ">", "~")) or value.startswith("="):
        raise BadSettings(f"an order matches one exact value: {form}")
    if not value:
        raise BadSettings(f'the order has no value: {form}, with "" for the empty text')
    try:
        value = unquote(value) if value.startswith('"') else value
    except ValueError as error:
        raise BadSettings(f"the order's value cannot be read: {error}") from None
    selector = Selector.parse(source)
    return Selector(selector.part, selector.path), value.encode(errors="surrogateescape")


class Orders:
    """A sampler's orders. They share a salt, so a value costs one hash however many there are."""

    def __init__(self, orders: Sequence[Order], salt: str, secret: str | None) -> None:
        self._salt = hashlib.sha256(salt.encode()).digest()
        self._secret = secret or None
        self._hasher = Hasher(secret) if secret else None
        self._keys: dict[bool, set[str]] = {}
        self._fields: dict[Selector, dict[bool, set[str]]] = {}
        for order in orders:
            if order.keyed:
                require_secret(secret, order.fingerprint, f"the order {order.id}")
            wanted = self._keys
            if order.source is not None:
                selector = Selector.parse(order.source)
                wanted = self._fields.setdefault(Selector(selector.part, selector.folded), {})
            wanted.setdefault(order.keyed, set()).update(order.digests)
        self.on_keys, self.on_records = bool(self._keys), bool(self._fields)

    def make(self, selector: Selector | None, values: Collection[Key]) -> Order:
        keyed = self._secret is not None
        digests = sorted({self._digest(value, keyed=keyed) for value in values})
        place = selector and str(Selector(selector.part, selector.folded))
        return Order(
            id=hashlib.sha256(msgspec.json.encode([place, digests])).hexdigest()[:12],
            source=str(selector) if selector else None,
            digests=tuple(digests),
            keyed=keyed,
            fingerprint=self._secret and fingerprint(self._secret),
        )

    def name_key(self, key: Key) -> bool:
        return self._any([key], self._keys)

    def name_record(self, content: Content, *, partial: bool = False) -> bool:
        """Also if that cannot be told: the field is unreadable, or a `partial` record may have lost it."""
        for selector, wanted in self._fields.items():
            values = list(_values(content, selector))
            if None in values or (partial and not values) or self._any(values, wanted):
                return True
        return False

    def _any(self, values: Iterable[Key], wanted: dict[bool, set[str]]) -> bool:
        return any(self._digest(it, keyed=keyed) in wanted[keyed] for it in values for keyed in wanted)

    def _digest(self, value: Key, *, keyed: bool) -> str:
        """A keyed one goes by way of the value's hash, so it also finds what `--hash` has replaced."""
        if value is not None and keyed and self._hasher:
            value = self._hasher(value)
        return hashlib.sha256(self._salt + (b"" if value is None else b"=" + value)).hexdigest()[:32]


def _values(content: Content, selector: Selector) -> Iterator[bytes | None]:
    """What a record has there. None stands for what cannot be read."""
    paths = paths_into(selector.part, [selector])
    if selector.part == "header":
        yield from (it for name, it in content.headers or () if it is not None and advance(paths, fold(name)))
    elif (payload := content.key if selector.part == "key" else content.value) is not None:
        yield from _fields(payload, paths) if selector.path else [payload]


def _fields(payload: bytes, paths: Paths) -> Iterator[bytes | None]:
    if (text := walk.text_of(payload)) is None:
        if b"\0" in payload or not document.is_text(payload) or walk.mentions(payload.decode(), paths):
            yield None
        return
    for field in walk.find(text, paths):
        if field is None:
            yield None
        elif field[0] == "[":
            yield from walk.scalars(field)
        elif (value := walk.scalar(field)) is not None:
            yield value
