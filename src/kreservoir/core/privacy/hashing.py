"""Keyed hashes, which stand in for values so that samples can still be joined and grouped.

    hash:   24 hex digits of HMAC-SHA256(secret, value)   8 hex digits of HMAC-SHA256(secret, all before)

The last digits let the holder of the secret tell a hash from a value that only looks like one. So a hash is
never hashed again, however often a stored record is swept.
"""

import hashlib
import hmac
import re
from functools import lru_cache

from kreservoir.core.errors import BadSettings

SECRET = "KRESERVOIR_HASH_SECRET"
HASH = re.compile(rb"hash:[0-9a-f]{32}")


@lru_cache(maxsize=4)
def fingerprint(secret: str) -> str:
    """Tells one secret from another. It is stored where others can read it, so it is slow to guess from."""
    return hashlib.pbkdf2_hmac("sha256", _bytes(secret), b"kreservoir fingerprint", 50_000).hex()[:16]


def require_secret(secret: str | None, expected: str | None, user: str) -> None:
    """Raise `BadSettings` unless there is a secret, with the fingerprint that `user` was made with."""
    if not secret:
        which = "the secret that it was made with" if expected else "a long random text, and keep that"
        raise BadSettings(f"{user} needs a secret: set {SECRET} or {SECRET}_FILE to {which}")
    if expected and fingerprint(secret) != expected:
        raise BadSettings(
            f"{SECRET} is not the secret that {user} was made with. Set the earlier secret again, "
            "use a new --name, or start again with `kreservoir reset`."
        )


class Hasher:
    def __init__(self, secret: str) -> None:
        self._secret = _bytes(secret)

    def __call__(self, value: bytes) -> bytes:
        if self.made(value):
            return value
        return self._signed(b"hash:" + self._hex(value)[:24])

    def made(self, value: bytes) -> bool:
        return HASH.fullmatch(value) is not None and self._signed(value[:-8]) == value

    def _signed(self, head: bytes) -> bytes:
        return head + self._hex(head)[:8]

    def _hex(self, data: bytes) -> bytes:
        return hmac.digest(self._secret, data, "sha256").hex().encode()


def _bytes(secret: str) -> bytes:
    return secret.encode(errors="surrogateescape")
