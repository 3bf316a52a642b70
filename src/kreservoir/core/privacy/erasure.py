"""Standing orders to forget a reservoir's key, or the records that have some value. None holds the value."""

import hashlib
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields import document
from kreservoir.core.fields.notation import QUOTED, unquote
from kreservoir.core.fields.payload import document_of
from kreservoir.core.fields.payload_reader import headers_of
from kreservoir.core.formats.record import RecordContent
from kreservoir.core.privacy import walk
from kreservoir.core.privacy.hashing import fingerprint, require_secret
from kreservoir.core.privacy.selector import Path, Paths, Selector, advance, fold_case, paths_into
from kreservoir.core.privacy.walk import DEBEZIUM_OTHER_IMAGE
from kreservoir.core.records import Key, Record

_RULE = re.compile(rf'((?:{QUOTED}|[^="])*+)=(.*)', re.DOTALL)
_Wanted = dict[bytes, set[str]]
"""Digests, by the prefix that they were made with."""

# After a name: a string that holds no document, or a number or a literal. Both groups are empty for any other
# value, and for what only looks like a member, within a string.
_SCALAR = rb"""(?:"\s*:\s*(?:"(?!\s*[\[{])([^"\n]*)"|([^\s"\[{,}\]]+)|)|["']{0,16}\s{0,16}[:=])"""


class ErasureRule(msgspec.Struct, frozen=True, kw_only=True):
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


def parse_rule(text: str) -> tuple[Selector, bytes]:
    """`SOURCE=VALUE`. No error repeats the value."""
    form = "write it as SOURCE=VALUE, such as value:email=a@example.com"
    if (parts := _RULE.fullmatch(text)) is None:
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


class ErasureRules:
    """A sampler's orders. They share a salt, so a value costs one hash however many there are."""

    def __init__(self, rules: Sequence[ErasureRule], salt: str, secret: str | None) -> None:
        self._secret = secret or None
        self._prefixes = {False: _prefix(salt, "")} | ({True: _prefix(salt, secret)} if secret else {})
        self._keys: _Wanted = {}
        self._fields: dict[Selector, _Wanted] = {}
        for rule in rules:
            if rule.keyed:
                require_secret(secret, rule.fingerprint, f"the order {rule.id}")
            wanted = self._keys
            if rule.source is not None:
                wanted = self._fields.setdefault(_place(rule.source), {})
            wanted.setdefault(self._prefixes[rule.keyed], set()).update(rule.digests)
        self.has_key_rules, self.has_record_rules = bool(self._keys), bool(self._fields)

    def new_rule(self, selector: Selector | None, values: Collection[bytes]) -> ErasureRule:
        keyed = self._secret is not None
        digests = sorted(set(_digests(self._prefixes[keyed], values)))
        source = str(selector) if selector else None
        return ErasureRule(
            id=hashlib.sha256(msgspec.json.encode([source and str(_place(source)), digests])).hexdigest()[
                :12
            ],
            source=source,
            digests=tuple(digests),
            keyed=keyed,
            fingerprint=self._secret and fingerprint(self._secret),
        )

    def new_key_rule(self, keys: Collection[Key]) -> ErasureRule:
        return self.new_rule(None, list(map(_tagged, keys)))

    def matches_key(self, key: Key) -> bool:
        return self.has_key_rules and bool(_found([_tagged(key)], self._keys))

    def matches_record(self, content: RecordContent, *, partial: bool = False) -> bool:
        """Also if that cannot be told: the field is unreadable, or a `partial` record may have lost it."""
        return any(_names(content, *each, partial=partial) for each in self._fields.items())

    def prefilter(self, values: Sequence[bytes], records: Sequence[Record] | None = None) -> set[int]:
        """All that `name_record` may be true of, and few others.

        Each of the values is a line of JSON that holds a record's value. Without the `records`, an order for
        a key or a header makes all of them suspect.
        """
        rows: set[int] = set()
        lines = JsonLinePrefilter(values)
        for selector, wanted in self._fields.items():
            if selector.part == "value":
                found, places, undecided_rows = lines.search(selector.path)
                rows |= undecided_rows | lines.rows(places[index] for index in _found(found, wanted))
            elif records is None:
                return set(range(len(values)))
            else:
                contents = (RecordContent(record.key(), None, headers_of(record), 0) for record in records)
                rows.update(row for row, content in enumerate(contents) if _names(content, selector, wanted))
        return rows


@lru_cache(maxsize=256)
def _place(source: str) -> Selector:
    selector = Selector.parse(source)
    return Selector(selector.part, selector.folded_path)


def _prefix(salt: str, secret: str) -> bytes:
    return hashlib.sha256(msgspec.json.encode([salt, secret.encode(errors="surrogateescape")])).digest()


def _digests(prefix: bytes, values: Iterable[bytes]) -> list[str]:
    """BLAKE2 is safe to key by a prefix."""
    return [hashlib.blake2s(prefix + value, digest_size=16).hexdigest() for value in values]


def _tagged(key: Key) -> bytes:
    return b"" if key is None else b"=" + key


def _found(values: Sequence[bytes], wanted: _Wanted) -> list[int]:
    """The indexes of the values that an order is for."""
    return [
        index
        for prefix, digests in wanted.items()
        if not digests.isdisjoint(found := _digests(prefix, values))
        for index, digest in enumerate(found)
        if digest in digests
    ]


def _names(content: RecordContent, selector: Selector, wanted: _Wanted, *, partial: bool = False) -> bool:
    values = list(_values(content, selector))
    readable = [value for value in values if value is not None]
    return len(readable) < len(values) or (partial and not values) or bool(_found(readable, wanted))


def _values(content: RecordContent, selector: Selector) -> Iterator[bytes | None]:
    """What a record has there. None stands for what cannot be read."""
    paths = paths_into(selector.part, [selector])
    if selector.part == "header":
        yield from (
            it for name, it in content.headers or () if it is not None and advance(paths, fold_case(name))
        )
    elif (payload := content.key if selector.part == "key" else content.value) is not None:
        yield from _fields(payload, paths) if selector.path else [payload]


def _fields(payload: bytes, paths: Paths) -> Iterator[bytes | None]:
    if (found := document_of(payload, unambiguous=True)) is None:
        is_binary = b"\0" in payload or not document.is_text(payload)
        if is_binary or walk.may_contain(payload.decode(), paths, as_member=False):
            yield None
        return
    if found != payload and walk.drops_repeated_name(payload, found, paths):
        yield None
    for field in walk.find(found.decode().strip(), paths):
        if field is None:
            yield None
        elif field[0] == "[":
            yield from walk.scalars(field)
        elif (value := walk.scalar(field)) is not None:
            yield value


class PrefilterResult(NamedTuple):
    values: list[bytes]
    """Of every member whose name ends as the path does, wherever it is."""
    places: list[int]
    """Where each of them is, for `JsonLinePrefilter.rows`."""
    undecided_rows: set[int]
    """The documents in which a walk might find more."""


class JsonLinePrefilter:
    """What is said of a payload that is not JSON means nothing."""

    def __init__(self, payloads: Sequence[bytes]) -> None:
        self._payloads = payloads
        self._joined = b"\n".join(payloads)

    def search(self, path: Path) -> PrefilterResult:
        """The path's names are folded."""
        name = path[-1] if path else None
        if not isinstance(name, str) or not name.isascii() or name in DEBEZIUM_OTHER_IMAGE:
            return PrefilterResult([], [], set(range(len(self._payloads))))
        joined, plain = self._joined, name.encode()
        members = list(re.finditer(re.escape(plain) + _SCALAR, self._lowered))
        spans = [member.span(member.lastindex) for member in members if member.lastindex]
        undecided_rows = self.rows(member.start() for member in members if not member.lastindex)
        if b"\\" in joined or not joined.isascii():
            undecided_rows.update(
                row for row, payload in enumerate(self._payloads) if _disguises(payload, plain)
            )
        return PrefilterResult(
            [joined[start:stop] for start, stop in spans], [start for start, _ in spans], undecided_rows
        )

    def rows(self, places: Iterable[int]) -> set[int]:
        found = list(places)
        return set(self._ends.searchsorted(found, side="right").tolist()) if found else set()

    @cached_property
    def _lowered(self) -> bytes:
        return self._joined.lower()

    @cached_property
    def _ends(self) -> NDArray[np.int64]:
        return np.cumsum([len(payload) + 1 for payload in self._payloads])


def _disguises(payload: bytes, name: bytes) -> bool:
    """Whether an escape, or a letter such as ß that folds to others, may hide a name or a value."""
    if b"\\" in payload:
        return True
    if payload.isascii():
        return False
    folded = fold_case(payload.decode(errors="replace")).encode()
    return folded.count(name) != payload.lower().count(name)
