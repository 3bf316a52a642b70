"""Keyed hashes, which stand in for values so that samples can still be joined and grouped.

    hash:   24 hex digits of HMAC-SHA256(secret, value)   8 hex digits of HMAC-SHA256(secret, all before)

The last 8 digits let the holder of the secret tell a hash from a value that only looks like one. So a hash
is never hashed again, however often a stored record is masked.
"""

import hashlib
import hmac
import re
from collections.abc import Collection
from contextlib import suppress
from functools import lru_cache
from itertools import product

import msgspec

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.source import Source
from kreservoir.core.formats.message import parse_key_text
from kreservoir.core.privacy.selector import Selector, is_covered
from kreservoir.core.records import Key
from kreservoir.core.sampler import Definition

SECRET_VARIABLE = "KRESERVOIR_HASH_SECRET"
HASH = re.compile(rb"hash:[0-9a-f]{32}")

_MAX_SOURCES = 10
_decode_key_parts = msgspec.json.Decoder(list[str | None]).decode


@lru_cache(maxsize=4)
def fingerprint(secret: str) -> str:
    """Return an id of the secret. Others can read it in Kafka, so a slow hash is used to hinder guessing."""
    secret_bytes = secret.encode(errors="surrogateescape")
    return hashlib.pbkdf2_hmac("sha256", secret_bytes, b"kreservoir fingerprint", 50_000).hex()[:16]


def require_secret(secret: str | None, expected: str | None, needed_by: str) -> None:
    """Raise `BadSettings` if the secret is missing, or does not have the `expected` fingerprint."""
    if not secret:
        which = "the same secret as before" if expected else "a long random text, and keep that"
        variables = f"{SECRET_VARIABLE} or {SECRET_VARIABLE}_FILE"
        raise BadSettings(f"{needed_by} needs a secret: set {variables} to {which}")
    if expected and fingerprint(secret) != expected:
        raise BadSettings(
            f"{SECRET_VARIABLE} is not the secret that {needed_by} was made with. Set the earlier secret "
            "again, which keeps the counts. If that secret is lost, use a new --name."
        )


class Hasher:
    def __init__(self, secret: str) -> None:
        self._secret = secret.encode(errors="surrogateescape")

    def __call__(self, value: bytes) -> bytes:
        return value if self.is_own_hash(value) else self._signed(b"hash:" + self._hex(value)[:24])

    def is_own_hash(self, value: bytes) -> bool:
        return HASH.fullmatch(value) is not None and self._signed(value[:-8]) == value

    def _signed(self, head: bytes) -> bytes:
        return head + self._hex(head)[:8]

    def _hex(self, data: bytes) -> bytes:
        return hmac.digest(self._secret, data, "sha256").hex().encode()


def hashed_sources(definition: Definition) -> list[bool]:
    """Return, for each source of `--key-by`, whether `--hash` covers it."""
    return [is_covered(Selector.of(Source.parse(text)), definition.hash) for text in definition.key_by]


def hashed_key(key: Key, hashed: list[bool], hasher: Hasher) -> Key:
    """A key of several sources is a JSON array. Any other key names no reservoir, and is left unchanged."""
    if key is None or not any(hashed):
        return key
    if len(hashed) == 1:
        return hasher(key)
    with suppress(ValueError):
        pairs = zip(_decode_key_parts(key), hashed, strict=True)
        parts = [hasher(parse_key_text(p)).decode() if hide and p is not None else p for p, hide in pairs]
        return msgspec.json.encode(parts)
    return key


def possible_stored_keys(plain: Collection[Key], secret: str | None) -> frozenset[Key]:
    """Return every form in which the keys may be stored, for a caller who cannot see `--hash`."""
    found = set(plain)
    if secret:
        hasher = Hasher(secret)
        for key in filter(None, plain):
            found.add(hasher(key))
            with suppress(ValueError):
                if 1 < (sources := len(_decode_key_parts(key))) <= _MAX_SOURCES:
                    choices = product((False, True), repeat=sources)
                    found.update(hashed_key(key, list(hashed), hasher) for hashed in choices)
    return frozenset(found)
