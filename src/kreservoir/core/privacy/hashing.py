"""Keyed hashes, which stand in for values so that samples can still be joined and grouped.

    hash:   24 hex digits of HMAC-SHA256(secret, value)   8 hex digits of HMAC-SHA256(secret, all before)

The last digits let the holder of the secret tell a hash from a value that only looks like one. So a hash is
never hashed again, however often a stored record is swept.
"""

import hashlib
import hmac
import re
from base64 import b64decode
from collections.abc import Collection
from contextlib import suppress
from functools import lru_cache
from itertools import product

import msgspec

from kreservoir.core.errors import BadSettings
from kreservoir.core.fields.source import Source
from kreservoir.core.privacy.selector import Selector
from kreservoir.core.records import Key
from kreservoir.core.sampler import Definition

SECRET_VARIABLE = "KRESERVOIR_HASH_SECRET"
HASH = re.compile(rb"hash:[0-9a-f]{32}")

_MAX_SOURCES = 10
_parts = msgspec.json.Decoder(list[str | None]).decode


@lru_cache(maxsize=4)
def fingerprint(secret: str) -> str:
    """Tells one secret from another. It is stored where others can read it, so it is slow to guess from."""
    return hashlib.pbkdf2_hmac("sha256", _bytes(secret), b"kreservoir fingerprint", 50_000).hex()[:16]


def require_secret(secret: str | None, expected: str | None, user: str) -> None:
    """Raise `BadSettings` unless there is a secret, with the fingerprint that `user` was made with."""
    if not secret:
        which = "the secret that it was made with" if expected else "a long random text, and keep that"
        raise BadSettings(
            f"{user} needs a secret: set {SECRET_VARIABLE} or {SECRET_VARIABLE}_FILE to {which}"
        )
    if expected and fingerprint(secret) != expected:
        raise BadSettings(
            f"{SECRET_VARIABLE} is not the secret that {user} was made with. Set the earlier secret again, "
            "use a new --name, or start again with `kreservoir reset`."
        )


class Hasher:
    def __init__(self, secret: str) -> None:
        self._secret = _bytes(secret)

    def __call__(self, value: bytes) -> bytes:
        if self.is_own_hash(value):
            return value
        return self._signed(b"hash:" + self._hex(value)[:24])

    def is_own_hash(self, value: bytes) -> bool:
        return HASH.fullmatch(value) is not None and self._signed(value[:-8]) == value

    def _signed(self, head: bytes) -> bytes:
        return head + self._hex(head)[:8]

    def _hex(self, data: bytes) -> bytes:
        return hmac.digest(self._secret, data, "sha256").hex().encode()


def _bytes(secret: str) -> bytes:
    return secret.encode(errors="surrogateescape")


def hashed_sources(definition: Definition) -> list[bool]:
    """For each source of `--key-by`, whether it is hashed."""
    hashes = [Selector.parse(text) for text in definition.hash]
    places = [Selector.of(Source.parse(text)) for text in definition.key_by]
    return [place is not None and any(it.covers(place) for it in hashes) for place in places]


def hashed_key(key: Key, hashed: list[bool], hasher: Hasher) -> Key:
    """A key of several sources is a JSON array. One of another shape names no reservoir, and stays itself."""
    if key is None or not any(hashed):
        return key
    if len(hashed) == 1:
        return hasher(key)
    with suppress(ValueError):
        parts = zip(_parts(key), hashed, strict=True)
        return msgspec.json.encode(
            [hasher(_key_part_bytes(it)).decode() if hide and it is not None else it for it, hide in parts]
        )
    return key


def _key_part_bytes(part: str) -> bytes:
    if part.startswith("base64:"):
        with suppress(ValueError):
            return b64decode(part.removeprefix("base64:"), validate=True)
    return part.encode()


def possible_stored_keys(plain: Collection[Key], secret: str | None) -> frozenset[Key]:
    """Every way that these keys may be stored, for a reader who does not know which sources are hashed."""
    found = set(plain)
    if secret:
        hasher = Hasher(secret)
        for key in filter(None, plain):
            found.add(hasher(key))
            with suppress(ValueError):
                if 1 < (sources := len(_parts(key))) <= _MAX_SOURCES:
                    choices = product((False, True), repeat=sources)
                    found.update(hashed_key(key, list(hashed), hasher) for hashed in choices)
    return frozenset(found)
