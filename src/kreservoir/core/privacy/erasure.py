"""Erasure rules, which `kreservoir forget` creates.

A key rule drops the reservoirs of one key. A record rule erases every record that has a given value in a
given field. A rule is stored in Kafka, so it holds only salted hashes of what it looks for.
"""

import hashlib
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache

import msgspec
import numpy as np

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields import connect, document, typed
from kreservoir.core.fields.budget import Budget, OverBudgetError, check_size
from kreservoir.core.fields.notation import QUOTED, unquote
from kreservoir.core.fields.payload import document_of
from kreservoir.core.fields.payload_reader import headers_of
from kreservoir.core.formats.record import RecordContent
from kreservoir.core.privacy import embedded, walk
from kreservoir.core.privacy.hashing import fingerprint, require_secret
from kreservoir.core.privacy.paths import Path, Paths, advance
from kreservoir.core.privacy.selector import Selector, fold_case
from kreservoir.core.records import Key, Record

_RULE = re.compile(rf'((?:{QUOTED}|[^="])*+)=(.*)', re.DOTALL)
_MAX_PREFILTERED_BYTES = 256 << 10
"""The prefilter has no budget, so it leaves a longer value to `matches_record`."""
_Digests = dict[bytes, set[str]]
"""The digests that some rules look for, by the prefix that they were hashed with."""

# This looks at what follows a name. At the end of a member's name, it captures a string that holds no JSON,
# or a number or literal. It matches but captures no value for any other member, for an index in a flattened
# name, and for a mention of the name inside a string.
_AFTER_NAME = (
    rb"""(?=[.\[\]]*+"\s*:\s*(?:"(?!\s*[\[{])(?P<string>[^"\n]*)"|(?P<literal>[^\s"\[{,}\]]+)|)"""
    rb"|[.\[\]]++[0-9]|%b)" % embedded.AFTER_MENTIONED_NAME.encode()
)
_VALUE_GROUPS = ("string", "literal")


class ErasureRule(msgspec.Struct, frozen=True, kw_only=True):
    id: str
    """The id is derived from the rule, so creating the same rule twice gives the same id."""
    source: str | None
    """The field that a record rule looks at, or None for a key rule."""
    digests: tuple[str, ...]
    keyed: bool = False
    """Whether the digests are keyed by the hash secret, so that nobody without it can test a guess."""
    fingerprint: str | None = None
    """The fingerprint of the hash secret."""


def parse_rule(text: str) -> tuple[Selector, bytes]:
    """Parse `SOURCE=VALUE`. No error message repeats the value."""
    form = "write it as SOURCE=VALUE, such as value:email=a@example.com"
    if (parts := _RULE.fullmatch(text)) is None:
        raise BadSettings(f"an erasure rule needs a field and a value: {form}; to forget a key, use --key")
    source, value = parts[1].strip(), parts[2].strip()
    if source.endswith(("!", "<", ">", "~")) or value.startswith("="):
        raise BadSettings(f"an erasure rule matches one exact value: {form}")
    if not value:
        raise BadSettings(f'the erasure rule has no value: {form}, with "" for the empty text')
    try:
        value = unquote(value) if value.startswith('"') else value
    except ValueError as error:
        raise BadSettings(f"the erasure rule's value cannot be read: {error}") from None
    selector = Selector.parse(source)
    return Selector(selector.part, selector.path), value.encode(errors="surrogateescape")


class ErasureRules:
    """A sampler's rules. They share a salt, so a value is hashed once however many rules there are."""

    def __init__(self, rules: Sequence[ErasureRule], salt: str, secret: str | None) -> None:
        self._secret = secret or None
        self._prefixes = {False: _prefix(salt, "")} | ({True: _prefix(salt, secret)} if secret else {})
        self._keys: _Digests = {}
        self._fields: dict[Selector, _Digests] = {}
        for rule in rules:
            if rule.keyed:
                require_secret(secret, rule.fingerprint, f"the erasure rule {rule.id}")
            wanted = self._keys if rule.source is None else self._fields.setdefault(_folded(rule.source), {})
            wanted.setdefault(self._prefixes[rule.keyed], set()).update(rule.digests)
        self.has_key_rules, self.has_record_rules = bool(self._keys), bool(self._fields)
        self.over_budget = 0
        """How many records have matched only because searching them needed too much work."""

    def new_rule(self, selector: Selector | None, values: Collection[bytes]) -> ErasureRule:
        keyed = self._secret is not None
        digests = tuple(sorted(set(_digests(self._prefixes[keyed], values))))
        source = str(selector) if selector else None
        rule_id = hashlib.sha256(msgspec.json.encode([source and str(_folded(source)), digests])).hexdigest()
        secret_id = self._secret and fingerprint(self._secret)
        return ErasureRule(
            id=rule_id[:12], source=source, digests=digests, keyed=keyed, fingerprint=secret_id
        )

    def new_key_rule(self, keys: Collection[Key]) -> ErasureRule:
        return self.new_rule(None, list(map(_key_bytes, keys)))

    def matches_key(self, key: Key) -> bool:
        return self.has_key_rules and bool(_matching_indexes([_key_bytes(key)], self._keys))

    def matches_record(self, content: RecordContent, *, partial: bool = False) -> bool:
        """A record also matches if its field is unreadable, or if it is `partial` and may have lost it."""
        try:
            return any(_matches(content, *rule, partial=partial) for rule in self._fields.items())
        except OverBudgetError:
            self.over_budget += 1
            return True

    def prefilter(self, values: Sequence[bytes], records: Sequence[Record] | None = None) -> set[int]:
        """Return every row that may hold a rule's value, and few others, without parsing any JSON.

        Each of `values` is a line of JSON that contains a record's value. A rule on a key or a header needs
        the `records` too; without them it selects every row.
        """
        rows: set[int] = set()
        if max(map(len, values), default=0) > _MAX_PREFILTERED_BYTES:
            rows = {row for row, value in enumerate(values) if len(value) > _MAX_PREFILTERED_BYTES}
            values = [b"" if row in rows else value for row, value in enumerate(values)]
        lines = _JsonLines(values)
        for selector, wanted in self._fields.items():
            if selector.part == "value":
                rows |= lines.rows_that_may_match(selector.nested_path, wanted)
            elif records is None:
                return set(range(len(values)))
            else:
                rows.update(row for row, it in enumerate(records) if _may_match(it, selector, wanted))
        return rows


@lru_cache(maxsize=256)
def _folded(source: str) -> Selector:
    selector = Selector.parse(source)
    return Selector(selector.part, selector.folded_path)


def _prefix(salt: str, secret: str) -> bytes:
    return hashlib.sha256(msgspec.json.encode([salt, secret.encode(errors="surrogateescape")])).digest()


def _digests(prefix: bytes, values: Iterable[bytes]) -> list[str]:
    # BLAKE2 is safe to key by a prefix.
    return [hashlib.blake2s(prefix + value, digest_size=16).hexdigest() for value in values]


def _key_bytes(key: Key) -> bytes:
    return b"" if key is None else b"=" + key


def _matching_indexes(values: Sequence[bytes], wanted: _Digests) -> list[int]:
    return [
        index
        for prefix, digests in wanted.items()
        if not digests.isdisjoint(found := _digests(prefix, values))
        for index, digest in enumerate(found)
        if digest in digests
    ]


def _may_match(record: Record, selector: Selector, wanted: _Digests) -> bool:
    try:
        return _matches(RecordContent(record.key(), None, headers_of(record), 0), selector, wanted)
    except OverBudgetError:
        return True


def _matches(content: RecordContent, selector: Selector, wanted: _Digests, *, partial: bool = False) -> bool:
    values = list(_selected_values(content, selector, partial=partial))
    readable = [value for value in values if value is not None]
    return None in values or (partial and not values) or bool(_matching_indexes(readable, wanted))


def _selected_values(content: RecordContent, selector: Selector, *, partial: bool) -> Iterator[bytes | None]:
    """Yield the values that the selector finds in a record, and None for each that cannot be read."""
    paths = selector.paths()
    if selector.part == "header":
        headers = content.headers or ()
        yield from (data for name, data in headers if data is not None and advance(paths, fold_case(name)))
    elif (payload := content.key if selector.part == "key" else content.value) is not None:
        is_truncated = partial and selector.part == "value"
        # A rule may name a decimal or a date as it was written, or as filters and exports show it.
        decode = typed.decode_key if selector.part == "key" else typed.decode
        decoded = connect.decode(decode(payload, typed.types_of(payload)))
        for form in [payload] if decoded == payload else [payload, decoded]:
            yield from _field_values(form, paths, is_truncated=is_truncated) if selector.path else [form]


def _field_values(payload: bytes, paths: Paths, *, is_truncated: bool) -> Iterator[bytes | None]:
    check_size(payload)
    budget = Budget()
    if (json := document_of(payload, unambiguous=True)) is None:
        is_binary = b"\0" in payload or not document.is_text(payload)
        if is_binary or embedded.has_name(payload.decode(), paths, budget):
            yield None
        return
    if json != payload and walk.drops_repeated_name(payload, json, paths):
        yield None
    text = json.decode().strip()
    if is_truncated and walk.may_have_lost_field(text, paths, budget):
        yield None
    visited: set[str] = set()  # With `..`, one array that the selector finds can lie inside another.
    for field in walk.find(text, paths, budget, "rule"):
        if field is None:
            yield None
        elif field[0] == "[":
            yield from walk.scalars(field, budget, visited)
        elif (value := walk.scalar(field, budget)) is not None:
            yield value


class _JsonLines:
    """Searches many lines of JSON with one regular expression. The result holds only for valid JSON."""

    def __init__(self, lines: Sequence[bytes]) -> None:
        self._lines = lines
        self._joined = b"\n".join(lines)

    def rows_that_may_match(self, nested_path: Path, wanted: _Digests) -> set[int]:
        """Look at every member, at any depth, whose name ends with the last name of the path."""
        last = nested_path[-1] if nested_path else None
        if not isinstance(last, str) or not last.isascii() or last.startswith(walk.DEBEZIUM_IMAGES):
            return set(range(len(self._lines)))
        joined, name = self._joined, last.encode()
        members = list(re.finditer(re.escape(name) + _AFTER_NAME, self._lowered))
        spans = [
            member.span(member.lastindex or 0) for member in members if member.lastgroup in _VALUE_GROUPS
        ]
        values = [joined[start:stop] for start, stop in spans]
        positions = [spans[index][0] for index in _matching_indexes(values, wanted)]
        # Only a full parse can decide about a value that was not captured.
        positions += [member.start() for member in members if member.lastgroup not in _VALUE_GROUPS]
        rows = set()
        if positions:
            line_ends = np.cumsum([len(line) + 1 for line in self._lines])
            rows.update(line_ends.searchsorted(positions, side="right").tolist())
        if connect.may_have_types(joined):
            rows.update(row for row, line in enumerate(self._lines) if connect.may_have_types(line))
        if b"\\" in joined or not joined.isascii():
            rows.update(row for row, line in enumerate(self._lines) if _may_disguise(line, name))
        return rows

    @cached_property
    def _lowered(self) -> bytes:
        return self._joined.lower()


def _may_disguise(line: bytes, name: bytes) -> bool:
    """Return whether an escape, or a letter such as ß that folds to others, may hide a name or a value."""
    if b"\\" in line:
        return True
    if line.isascii():
        return False
    return fold_case(line.decode(errors="replace")).encode().count(name) != line.lower().count(name)
